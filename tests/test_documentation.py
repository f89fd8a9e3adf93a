"""The manual's code runs, the public interface is the recorded one, and the layers hold."""

import ast
import inspect
import re

import pytest
from datasets import ROOT

import gmrfcore as gm
from gmrfcore.results.comparison import Comparison
from gmrfcore.results.surface import Surface
from gmrfcore.results.table import Table

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    {"_support"},
    {"priors"},
    {"_band"},
    {"_mh"},
    {"linalg"},
    {"inputs"},
    {"geometry", "correlation", "cython_api"},
    {"graph", "lattice"},
    {"model"},
    {"families", "precisions"},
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
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert all(
        (page.parent / link).exists() for link in re.findall(r"\]\((?!https:)([\w/.-]+)", text)
    )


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
    for key, member in inspect.getmembers(thing) if inspect.isclass(thing) else []:
        ours = isinstance(member, property) or (getattr(member, "__module__", "") or "").startswith(
            "gmrfcore"
        )
        if ours and not key.startswith("_"):
            lines += describe(f"{name}.{key}", member)
    return lines


def public_interface():
    returned = [
        line for kind in (Comparison, Surface, Table) for line in describe(kind.__name__, kind)[1:]
    ]
    made_by_others = ("gm.Factor(", "gm.Graph(", "gm.Lattice(", "gm.Posterior(")
    return [line for line in describe("gm", gm) + returned if not line.startswith(made_by_others)]


def test_the_public_interface_is_the_recorded_one():
    """Lines may be added to the record, and keywords to a line. Nothing may be taken away."""
    assert public_interface() == (ROOT / "tests/public_interface.txt").read_text().splitlines()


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


def test_every_kernel_has_its_annotations():
    kernels = list((ROOT / "src").rglob("*.pyx"))
    assert kernels and all(kernel.with_suffix(".pyi").exists() for kernel in kernels)
