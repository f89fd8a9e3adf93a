"""Save and load a posterior. docs/files.md describes the tree."""

import math
import os
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from .. import geometry
from .._support import archive
from .._support.extras import require
from .._support.types import CRS, Array, FilePath, Tree
from ..lattice import Lattice
from ..lattice.frame import Frame
from ..lattice.grid import Grid
from ..lattice.layers import Design, Layer
from ..lattice.mesh import Mesh, Raster
from ..model.observations import Observations
from . import legacy
from .context import Context
from .derived import Drawn
from .kept import Kept
from .pooling import row_weights
from .quantity import Quantity
from .surface import Surface, scene_of

_Arrays = dict[str, Array]


def save(
    path: FilePath,
    draws: Mapping[str, Drawn],
    context: Context,
    stats: _Arrays,
    info: Tree,
) -> None:
    """Write the parts of a Posterior."""
    tree: Tree = {"draws": draws, "stats": stats, "info": info}
    archive.write(path, "posterior", tree | _context_tree(context))


def _context_tree(context: Context) -> Tree:
    tree: Tree = {"dims": context.dims, "coords": context.coords, "fixed": context.fixed}
    tree |= {"columns": context.columns, "weights": context.weights}
    tree |= {"is_selection": context.is_selection, "description": context.description}
    if data := context.observations:
        names = "family", "observed", "expected", "bounds"
        tree["observations"] = dict(zip(names, data.identity(), strict=True))
    if context.regions:
        tree["regions"] = _regions_tree(context.regions)
    if context.surfaces:
        tree["surfaces"] = [_surface_tree(surface) for surface in context.surfaces]
    if context.meaning:
        tree["quantity"] = vars(context.meaning)
    if context.surface:
        tree["surface"] = _surface_tree(context.surface)
    if context.sources:
        tree["sources"] = [[k, own, _context_tree(c)] for k, (own, c) in context.sources.items()]
    return tree | {"source": context.source}


def load(path: FilePath) -> tuple[_Arrays, Context, _Arrays, Tree]:
    """The parts of a Posterior."""
    tree = archive.read(path, "posterior")
    try:
        context = _read_context(tree)
        for name, values in tree["draws"].items():
            if values.shape[2:] != tuple(
                len(context.coords[d]) for d in context.dims.get(name, ())
            ):
                raise ValueError(f"{name} does not match its labels")
        return tree["draws"], context, tree["stats"], tree["info"]
    except archive.DAMAGE as error:
        raise archive.damaged(os.fspath(path), error) from error


def _read_context(tree: Tree) -> Context:
    context = Context(tree["dims"], tree["coords"], fixed=tree["fixed"], source=tree.get("source"))
    context.columns = tree["columns"] if "columns" in tree else legacy.columns_of(tree)
    context.weights, context.is_selection = tree.get("weights"), tree.get("is_selection", False)
    context.description = tree.get("description")
    context.meaning = Quantity(**tree["quantity"]) if "quantity" in tree else None
    context.sources = {k: (names, _read_context(own)) for k, names, own in tree.get("sources", [])}
    if "observations" in tree:
        context.observations = Observations(**tree["observations"])
    if "regions" in tree:
        context.regions = _read_regions(tree["regions"])
    if "surface" in tree:
        context.surface = _read_surface(tree["surface"], context)
    if "surfaces" in tree:
        context.surfaces = [_read_surface(part, context) for part in tree["surfaces"]]
    if "columns" not in tree:
        legacy.weigh(context)
    for name, column in context.columns.items():
        is_whole = column.codes.shape == (math.prod(context.shape),)
        if not is_whole or column.codes.max() >= len(column.levels):
            raise ValueError(f"the column {name!r} does not match the rows")
    return context


def _regions_tree(regions: geometry.Regions) -> Tree:
    shapes = require("shapely").to_wkb(regions.shapes) if len(regions.shapes) else []
    return {
        "ids": regions.ids,
        "crs": regions.crs and regions.crs.to_wkt(),
        "wkb": np.frombuffer(b"".join(shapes), np.uint8),
        "ends": np.cumsum([len(shape) for shape in shapes], dtype=np.int64),
    }


def _read_crs(text: str | None) -> CRS | None:
    return require("pyproj").CRS.from_wkt(text) if text else None


def _read_regions(tree: Tree) -> geometry.Regions:
    pieces = [piece.tobytes() for piece in np.split(tree["wkb"], tree["ends"])[:-1]]
    shapes = require("shapely").from_wkb(pieces) if pieces else np.empty(0, object)
    return geometry.Regions(shapes, tree["ids"], _read_crs(tree["crs"]))


def _layer_tree(layer: Layer | None) -> Tree | Array | None:
    if not isinstance(layer, Raster):
        return layer
    frames = {"whole": layer.whole, "window": layer.window}
    return {
        **{key: (frame.shape, frame.transform) for key, frame in frames.items()},
        "crs": layer.whole.crs and layer.whole.crs.to_wkt(),
        "values": layer.values,
    }


def _read_raster(tree: Tree) -> Raster:
    crs = _read_crs(tree["crs"])
    whole, window = (Frame(tree[key][0], tree[key][1], crs) for key in ("whole", "window"))
    return Raster(whole, window, tree["values"].reshape(window.shape))


def _surface_tree(surface: Surface) -> Tree:
    mesh, kept = scene_of(surface).mesh, scene_of(surface).kept
    tree = vars(kept) | {
        "moments": surface._of_every_draw,
        "default_buffer": mesh.has_default_buffer,
        "grid": vars(mesh.grid),
        "regions": _regions_tree(mesh.regions),
        "source_crs": mesh.source_crs and mesh.source_crs.to_wkt(),
        "cover": (mesh.cover.data, mesh.cover.indices, mesh.cover.indptr),
        "weights": (mesh.weights.data, mesh.weights.indices, mesh.weights.indptr),
        "expected": scene_of(surface).expected,
        "people": mesh.people,
        "population": _layer_tree(mesh.population),
    }
    if kept.design:
        layers = {name: _layer_tree(layer) for name, layer in kept.design.layers.items()}
        tree["design"] = vars(kept.design) | {"layers": layers}
    return {key: part for key, part in tree.items() if not key.startswith("_")}


def _read_surface(tree: Tree, context: Context) -> Surface:
    grid, regions = Grid(**tree["grid"]), _read_regions(tree["regions"])
    cover, weights = (
        sparse.csr_array(tree[k], (len(regions.ids), grid.size)) for k in ("cover", "weights")
    )
    for matrix in (cover, weights):
        matrix.check_format(full_check=True)
    mesh = Mesh(
        grid,
        regions,
        cover,
        weights,
        source_crs=_read_crs(tree["source_crs"]),
        has_default_buffer=tree.get("default_buffer", False),
        people=tree.get("people"),
    ).with_raster(_read_raster(tree["population"]) if tree.get("population") else None)
    design = None
    if stored := tree.get("design"):
        layers = stored["layers"].items()
        layers = {k: _read_raster(v) if isinstance(v, dict) else v for k, v in layers}
        design = Design(**legacy.design_of(stored | {"layers": layers}))
    kept = Kept(
        tree.get("link", "log"),
        tree["fields"],
        tree["factors"],
        design,
        tree.get("betas"),
        tree.get("outer_fields", tree.get("outskirts")),
        tree.get("scalars", {}),
        tree.get("share"),
        tree.get("has_rows", True),
        tree.get("n_rows"),
        tree.get("effects", {}),
    )
    assert context.observations is not None
    expected = tree.get("expected", context.observations.expected)
    if "scalars" not in tree and not context.observations.is_count:
        expected = row_weights(context.observations, mesh)
    return Surface(Lattice(mesh), tree["moments"], kept, expected, context.quantity)
