"""Regions that overlap: strata with one outline, and others that may count people twice."""

import numpy as np
from scipy import sparse

from .._support.checks import warn
from .._support.extras import require
from .._support.types import Floats, Ints
from .mesh import Mesh
from .periods import areas_of

_SLIVER = 0.05  # of a cell, or of the smaller region; neighbours overlap by less when drawn badly
_SAME = 0.98  # of the larger region


def strata_shares(mesh: Mesh, weights: Floats, period: Ints | int = 0) -> Floats:
    """Each row's share of the weight of the rows with its outline and its period."""
    groups = np.unique(areas_of(mesh).codes + len(weights) * period, return_inverse=True)[1]
    known = np.nan_to_num(weights)
    mass = np.where(np.bincount(groups, known)[groups] > 0, known, 1)
    return mass / np.bincount(groups, mass)[groups]


def warn_of_overlaps(mesh: Mesh) -> None:
    """For one period's regions. Those with the same outline are strata, whose cases add up."""
    if len(mesh.regions.shapes) < 2:
        return
    shapely = require("shapely")
    rows = np.unique(areas_of(mesh).codes, return_index=True)[1]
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
