"""Weights for a second set of polygons, which need not nest in the lattice's regions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import geometry
from .._support.extras import require
from .._support.types import Array, Floats, Ints, Polygons
from .frame import Frame
from .mesh import Mesh
from .pixels import Pixels, drawn_regions


@dataclass(frozen=True)
class Overlay:
    """Entries that each give a target part of a piece."""

    targets: geometry.Regions
    target: Ints
    piece: Ints
    share: Floats


def cells_of(mesh: Mesh) -> Pixels:
    """The pieces of a lattice without rasters: each region's part of each cell."""
    cover = mesh.cover.tocoo()
    region, node = cover.row.astype(np.intp), cover.col.astype(np.intp)
    frame = Frame.of_grid(mesh.grid, mesh.regions.crs)
    return Pixels(frame, region, node, node, cover.data, mesh.weights[region, node])


def overlay(mesh: Mesh, pixels: Pixels, polygons: Polygons, partial: bool = False) -> Overlay:
    """A piece is shared among the targets by area.

    A target that gets none is refused, unless the mesh is `partial`, as that of one period is.
    """
    shapely, frame = require("shapely"), pixels.frame
    given = geometry.read_polygons(polygons)
    given = geometry.Regions(given.shapes, given.ids, given.crs or mesh.source_crs)
    targets = geometry.reproject(given, mesh.regions.crs, mesh.outlines().shapes)
    is_lattice = frame == Frame.of_grid(mesh.grid, mesh.regions.crs)
    if is_lattice:
        shapes = frame.drawn(mesh.outlines().shapes, frame.crs)
        drawn = frame.drawn(targets.shapes, frame.crs)
    else:
        shapes, drawn = drawn_regions(mesh, frame), frame.drawn(given.shapes, given.crs)
    shapes, drawn = geometry.repair(shapes, mesh.regions.ids), geometry.repair(drawn, targets.ids)
    target, region = shapely.STRtree(shapes).query(drawn, "intersects")
    parts = shapely.intersection(drawn[target], shapes[region])
    least = np.minimum(shapely.area(drawn[target]), shapely.area(shapes[region]))
    solid = shapely.area(parts) > 1e-9 * least
    target, region = target[solid], region[solid]
    absent = np.setdiff1d(np.arange(len(drawn)), target)
    if not partial:
        refuse_absent(targets.ids[absent])
    if not len(target):
        return Overlay(targets, target, region, np.zeros(0))

    # Each part's share of its region's part of a pixel.
    overlap = frame.overlap(geometry.repair(parts[solid], targets.ids[target])).tocoo()
    covered = frame.overlap(shapes)[region[overlap.row], overlap.col]
    shares = np.minimum(overlap.data / np.maximum(covered, 1e-300), 1)
    keys, slots = np.unique(
        np.r_[region[overlap.row], pixels.region] * np.int64(frame.size)
        + np.r_[overlap.col, pixels.pixel],
        return_inverse=True,
    )
    by_key = sparse.csr_array(
        (shares, (target[overlap.row], slots[: len(shares)])), (len(drawn), len(keys))
    )
    entries = by_key[:, slots[len(shares) :]].tocoo()
    for label in np.delete(targets.ids, np.r_[entries.row, absent]).tolist():
        raise ValueError(f"polygons has {label!r}, which covers no node; use weights='area'.")
    return Overlay(targets, entries.row, entries.col, entries.data)


def refuse_absent(labels: Array) -> None:
    """Those of the polygons that lie off the map."""
    for label in labels.tolist():
        raise ValueError(
            f"polygons has {label!r}, which overlaps no region of the model. Drop it, or check "
            "that both sets have the same coordinates."
        )
