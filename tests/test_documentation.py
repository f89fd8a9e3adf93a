"""The manual's code runs, the public interface is the recorded one, and the layers hold."""

import ast
import inspect
import re
import subprocess
import sys
from importlib.util import find_spec

import pytest
from backends import library
from datasets import ROOT

import gmrfcore as gm
from gmrfcore.results.comparison import Comparison
from gmrfcore.results.surface import Surface
from gmrfcore.results.table import Table

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RETURNED = (Comparison, Surface, Table)
LAYERS = [
    {"_support"},
    {"priors"},
    {"_band"},
    {"_mh"},
    {"linalg"},
    {"inputs"},
    {"geometry", "correlation", "cython_api"},
    {"graph", "lattice", "autodiff"},
    {"model"},
    {"families", "precisions", "jax", "pytensor"},
    {"effects"},
    {"results"},
    {"mcmc"},
    {"surface", "areal", "wishart"},
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_lead_somewhere(page, tmp_path, monkeypatch, pyplot):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    for name in re.findall(r"^import (jax|pymc)\b", text, re.MULTILINE):
        library(name)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert all(
        (page.parent / link).exists() for link in re.findall(r"\]\((?!https:)([\w/.-]+)", text)
    )


def own_members(thing):
    """The public methods and properties of a class, but not those from other packages."""
    for key, member in inspect.getmembers(thing) if inspect.isclass(thing) else []:
        module = getattr(member, "__module__", "") or ""
        if (isinstance(member, property) or module.startswith("gmrfcore")) and key[0] != "_":
            yield key, member


def describe(name, thing):
    if inspect.ismodule(thing):
        return [
            line for key in thing.__all__ for line in describe(f"{name}.{key}", getattr(thing, key))
        ]
    lines = [name]
    if inspect.isroutine(thing) or (inspect.isclass(thing) and inspect.isfunction(thing.__init__)):
        signature = inspect.signature(thing)
        bare = [
            parameter.replace(annotation=parameter.empty)
            for parameter in signature.parameters.values()
        ]
        lines = [f"{name}{inspect.Signature(bare)}"]
    for key, member in own_members(thing):
        lines += describe(f"{name}.{key}", member)
    return lines


def public_interface():
    returned = [line for kind in RETURNED for line in describe(kind.__name__, kind)[1:]]
    made_by_others = ("gm.Factor(", "gm.Graph(", "gm.Lattice(", "gm.Posterior(")
    return [line for line in describe("gm", gm) + returned if not line.startswith(made_by_others)]


def recorded(*prefixes):
    lines = (ROOT / "tests/public_interface.txt").read_text().splitlines()
    return [line for line in lines if line.startswith(prefixes)]


def test_the_public_interface_is_the_recorded_one():
    """Lines may be added to the record, and keywords to a line. Nothing may be taken away."""
    optional = recorded("gm.jax.", "gm.pytensor.")
    assert public_interface() == [line for line in recorded("") if line not in optional]


@pytest.mark.parametrize("name", ["jax", "pytensor"])
def test_the_interface_for_another_library_is_the_recorded_one(name):
    library(name)
    assert describe(f"gm.{name}", getattr(gm, name)) == recorded(f"gm.{name}.")


def public_objects(name="gmrfcore", thing=gm):
    """Each public module, class, function, method and property, by its full name."""
    yield name, thing
    if thing is gm:
        for kind in RETURNED:
            yield from public_objects(f"{kind.__module__}.{kind.__name__}", kind)
    if inspect.ismodule(thing):
        for key in thing.__all__:
            yield from public_objects(f"{name}.{key}", getattr(thing, key))
    for key, member in own_members(thing):
        yield f"{name}.{key}", member


def test_every_public_name_has_a_docstring():
    assert [name for name, thing in public_objects() if not thing.__doc__] == []


def test_the_site_builds_and_has_every_public_name(tmp_path):
    pytest.importorskip("mkdocstrings_handlers.python", reason="needs the docs extra")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert built.returncode == 0, built.stderr.decode(errors="replace")
    html = "".join(page.read_text("utf-8") for page in tmp_path.rglob("*.html"))
    optional = [name for name in ("jax", "pytensor") if find_spec(f"gmrfcore.{name}")]
    names = {name for name, _ in public_objects()} - {"gmrfcore"}
    names |= {f"gmrfcore.{name}.Precision.logdet" for name in optional}
    assert not names - set(re.findall(r'<h\d id="([\w.]+)"', html))
    assert not re.search(r'<(script|link|img)[^>]+="(https?:)?//', html), "it must work offline"


def test_help_prints_signatures_that_can_be_read():
    """A module that does not postpone its annotations has its type aliases printed in full."""
    routines = (
        (name, thing.__init__ if inspect.isclass(thing) else thing)
        for name, thing in public_objects()
    )
    for name, routine in routines:
        if inspect.isfunction(routine) or inspect.ismethod(routine):
            signature = inspect.signature(routine)
            assert len(str(signature)) < 900, name
            hints = [own.annotation for own in signature.parameters.values()]
            assert all(isinstance(h, str) or h is signature.empty for h in hints), name


def imports_of(file, depth):
    """The folders and top modules of the package that a source file imports."""
    text = file.read_text("utf-8")
    if file.suffix != ".py":
        return set(re.findall(r"^from gmrfcore\.(\w+)", text, re.MULTILINE))
    nodes = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.ImportFrom)]
    names = (
        [n.module] if n.module else [a.name for a in n.names] for n in nodes if n.level == depth
    )
    return {name.split(".")[0] for group in names for name in group}


def test_imports_point_down():
    """Strictly, so no family imports another, and mcmc imports none of them."""
    package = ROOT / "src/gmrfcore"
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    files = {file for suffix in ("py", "pyx", "pxd") for file in package.rglob(f"*.{suffix}")}
    for file in files - {package / "__init__.py", package / "__init__.pxd"}:
        own, *rest = file.relative_to(package).with_suffix("").parts
        for target in imports_of(file, 1 + len(rest)) - {own}:
            assert height[target] < height[own], f"{file} imports {target}"


def test_the_benchmarks_import_what_exists():
    """They take too long to run here, and they reach into private modules."""
    for file in ROOT.glob("benchmarks/*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gmrfcore."):
                module = __import__(node.module, fromlist=[own.name for own in node.names])
                assert all(hasattr(module, own.name) for own in node.names), file.name


def test_every_kernel_has_its_annotations():
    kernels = list((ROOT / "src").rglob("*.pyx"))
    assert kernels and all(kernel.with_suffix(".pyi").exists() for kernel in kernels)
