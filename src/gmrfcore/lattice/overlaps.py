"""Regions that overlap, so that adding them up may count people twice."""

import numpy as np
from scipy import sparse

from .._support.checks import warn
from .._support.extras import require
from .mesh import Mesh

_SLIVER = 0.05  # of a cell, or of the smaller region; neighbours overlap by less when drawn badly
_SAME = 0.98  # of the larger region


def warn_of_overlaps(mesh: Mesh) -> None:
    """For one period's regions. Those with the same outline are strata, whose cases add up."""
    if len(mesh.regions.shapes) < 2:
        return
    shapely = require("shapely")
    outlines = shapely.to_wkb(shapely.normalize(mesh.regions.shapes))
    rows = np.sort(np.unique(outlines, return_index=True)[1])
    shapes, cover = mesh.regions.shapes[rows], mesh.cover[rows]

    # Intersections are slow, so only suspects are measured.
    crowded = cover[:, np.flatnonzero(cover.sum(axis=0) > 1 + _SLIVER)]
    pairs = sparse.triu(crowded @ crowded.T, 1).tocoo()
    held = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "contains")
    suspects = np.unique(np.sort(np.c_[held, [pairs.row, pairs.col]], axis=0), axis=1)
    suspects = suspects[:, suspects[0] != suspects[1]]
    areas = shapely.area(shapes)[suspects]
    shared = shapely.area(shapely.intersection(*shapes[suspects]))
    overlaps = (shared > _SLIVER * areas.min(axis=0)) & (shared < _SAME * areas.max(axis=0))
    if not overlaps.any():
        return
    suspects = suspects[:, overlaps]
    worst = np.bincount(suspects.ravel()).argmax()
    others = suspects[::-1][suspects == worst]
    ids = mesh.regions.ids[rows].tolist()
    more = f" and {len(others) - 1} more" * (len(others) > 1)
    warn(
        f"Region {ids[worst]!r} overlaps region {ids[others.min()]!r}{more}, and their cases are "
        "added up. That is right if they count different people. If one holds the others, or is "
        "their total, people count twice: leave it out of the model."
    )
