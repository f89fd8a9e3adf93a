"""MkDocs hooks that add the pages which docs/ does not hold. See mkdocs.yml.

The front page is the README. The reference has a page for each public name, and a link to a file
outside docs/ leads to a listing of it. The package is parsed and never imported, so the manual
builds without a compiler, JAX or PyTensor.
"""

import functools
import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File
from mkdocs.utils import get_relative_url

ROOT = Path(__file__).resolve().parents[1]
# Public, though not in gmrfcore.__all__, because each imports its library.
OPTIONAL_MODULES = ("jax", "pytensor")
RETURNED = (
    "results.comparison.Comparison",
    "surface.simulation.Simulation",
    "results.surface.Surface",
    "results.table.Table",
)
# Users never call these classes, so their pages show no constructor.
MADE_BY_OTHERS = ("Factor", "Graph", "Lattice", "Posterior", *RETURNED)

LINK = re.compile(r"(?<=\]\()(?!\w+:)[\w/.-]+")
# A name in code type. Links, listings and headings match first, so that they are left alone.
CODE = re.compile(r"<(a|pre|h\d)\b.*?</\1>|<code>([\w.]+)(?:\([^<]*\))?</code>", re.DOTALL)
LANGUAGES = {".py": "python", ".pyx": "cython", ".pxd": "cython", ".toml": "toml", ".R": "r"}


class Docstrings(griffe.Extension):
    """Shows parameters as they are written: Griffe splits ``a, b : type``, and parses prose."""

    def on_object(self, *, obj, **kwargs):
        for section in obj.docstring.parsed if obj.docstring else []:
            if section.kind.value in ("parameters", "other parameters"):
                joined = []
                for entry in section.value:
                    entry.value = None  # the signature shows the default
                    if entry.annotation is not None:
                        kind = str(entry.annotation).replace("`", "")
                        entry.annotation = re.sub(r"^\((.*)\)$", r"\1", kind)
                    if joined and entry.description and entry.description == joined[-1].description:
                        joined[-1].name += f", {entry.name}"
                    else:
                        joined.append(entry)
                section.value = joined


@functools.cache
def reference():
    """The public objects by their paths under gmrfcore, in sections."""
    package = griffe.load("gmrfcore", search_paths=[ROOT / "src"], allow_inspection=False)
    names = sorted(map(str, package.exports), key=str.lower)
    modules = [name for name in names if package[name].is_module]
    sections = {
        "Classes": [name for name in names if package[name].is_class],
        "Functions": [name for name in names if package[name].is_function],
        "Returned objects": RETURNED,
    }
    for module in modules + [name for name in OPTIONAL_MODULES if name in package.members]:
        exports = sorted(map(str, package[module].exports or ["Precision"]), key=str.lower)
        sections[module] = [module, *(f"{module}.{name}" for name in exports)]
    return {title: {path: package[path] for path in paths} for title, paths in sections.items()}


def public_objects():
    return {path: own for section in reference().values() for path, own in section.items()}


def page_of(path):
    """Each module has a folder, so `Lattice` and `precisions.lattice` differ on any file system."""
    own = public_objects()[path]
    if path in RETURNED:
        return f"reference/{own.name}.md"
    return f"reference/{path.replace('.', '/')}{'/index' * own.is_module}.md"


def listing(paths, start):
    """A table of names, each with the first paragraph of its docstring."""
    rows = ["| name | summary |", "| --- | --- |"]
    for path in paths:
        own = public_objects()[path]
        summary = own.docstring.value.split("\n\n")[0].replace("\n", " ") if own.docstring else ""
        rows.append(f"| [`{own.name}`]({posixpath.relpath(page_of(path), start)}) | {summary} |")
    return "\n".join(rows)


def reference_pages():
    overview = [
        "# Reference",
        "Every public name, from its docstring. The examples assume `import gmrfcore as gm`.",
    ]
    for title, section in reference().items():
        members = [path for path, own in section.items() if not own.is_module]
        heading = f"[{title}]({title}/index.md)" if title in section else title
        overview += [f"## {heading}", listing(members, "reference")]
        for path, own in section.items():
            options = {
                "merge_init_into_class": path not in MADE_BY_OTHERS,
                "show_root_full_path": path not in RETURNED,
                **({"members": False} if own.is_module else {}),
            }
            text = f"::: gmrfcore.{path}\n    options: {options}\n\n"
            if own.is_module:
                text += listing(members, f"reference/{path}")
            yield page_of(path), text
    yield "reference/index.md", "\n\n".join(overview)


def source_page(path):
    """A listing of a file of the repository, or of the source files in a folder."""
    target = ROOT / path
    files = [target] if target.is_file() else sorted(target.iterdir())
    parts = [f"# {path}"]
    for file in files:
        if file == target or file.suffix in LANGUAGES:
            title = "" if file == target else f' title="{file.name}"'
            text = file.read_text(encoding="utf-8")
            parts.append(f"````{LANGUAGES.get(file.suffix, 'text')}{title}\n{text}\n````")
    return "\n\n".join(parts)


def relink(text, folder, sources):
    """Make the links of a page in this folder relative to docs/. Adds other files to `sources`."""

    def moved(link):
        path = posixpath.normpath(posixpath.join(folder, link[0]))
        if path == "README.md":
            return "index.md"
        if path.startswith("docs/"):
            return path.removeprefix("docs/")
        if not (ROOT / path).exists():
            return link[0]  # MkDocs reports it
        sources.add(path)
        return f"source/{path}.md"

    return LINK.sub(moved, text)


def on_config(config):
    reference.cache_clear()  # `mkdocs serve` builds again when the source changes
    link_targets.cache_clear()
    entries = next(item["Reference"] for item in config.nav if "Reference" in item)
    entries[:] = ["reference/index.md"]
    for title, section in reference().items():
        pages = [{own.name: page_of(path)} for path, own in section.items()]
        entries.append({title: pages})


def on_files(files, config):
    sources = set()
    for file in files.documentation_pages():
        file.content_string = relink(file.content_string, "docs", sources)
    pages = {"index.md": relink((ROOT / "README.md").read_text(encoding="utf-8"), "", sources)}
    pages |= {f"source/{path}.md": source_page(path) for path in sources}
    for uri, text in (pages | dict(reference_pages())).items():
        files.append(File.generated(config, uri, content=text))


@functools.cache
def link_targets():
    """Where each name in code type leads. A word in lower case may be an argument, and is left."""
    found = {}
    for path, own in public_objects().items():
        url = page_of(path).removesuffix(".md") + ".html"
        names = {f"gm.{path}", f"gmrfcore.{path}"}
        names |= {name for name in (path, own.name) if not name.isalpha() or not name.islower()}
        for name in names:
            found.setdefault(name, []).append(url)
            for key, member in own.all_members.items() if own.is_class else []:
                if member.docstring and not key.startswith("_"):
                    found.setdefault(f"{name}.{key}", []).append(f"{url}#gmrfcore.{path}.{key}")
    return {name: urls[0] for name, urls in found.items() if len(urls) == 1}


def on_page_content(html, page, **kwargs):
    def linked(code):
        url = link_targets().get(code[2], page.url)
        return (
            code[0]
            if url == page.url
            else f'<a href="{get_relative_url(url, page.url)}">{code[0]}</a>'
        )

    return CODE.sub(linked, html)
