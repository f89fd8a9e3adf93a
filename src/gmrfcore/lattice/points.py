"""Points on a lattice: where they are, and their bilinear weights on the nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .. import geometry
from .._support import checks
from .._support.extras import require
from .._support.types import CRS, Array, Floats, Polygons
from ..inputs import matching
from .grid import Grid
from .mesh import Mesh

_FOR_AREAS = "Areas are fitted as a Source of their own, and predicted by Posterior.aggregate."
_MARGIN = 0.03  # round the points of a map that has no border, as a share of its diagonal


@dataclass(frozen=True)
class Points:
    xy: Floats  # in the lattice's own system
    ids: Array

    def weights(self, grid: Grid) -> sparse.csr_array:
        """Points by nodes. The field is mirrored at the edge, so it is flat beyond the last."""
        x, y = (self.xy - [grid.x[0], grid.y[0]]).T / grid.cell_size
        places = np.clip([-y, x], 0, np.subtract(grid.shape, 1)[:, None])
        shares = places % 1
        corners = places.astype(np.intp)[:, :, None] + [[[0, 0, 1, 1]], [[0, 1, 0, 1]]]
        down, across = np.stack([1 - shares, shares], axis=2)
        values = (down[:, :, None] * across[:, None]).ravel()
        nodes = np.ravel_multi_index(tuple(corners), grid.shape, "clip").ravel()
        rows, used = np.arange(len(x)).repeat(4), values > 0
        return sparse.csr_array((values[used], (rows[used], nodes[used])), (len(x), grid.size))


def holds_points(values: Any, ids: Array) -> bool:
    """Whether these are geometries or rows of numbers, and not among such ids."""
    if hasattr(values, "geometry") or any(hasattr(own, "geom_type") for own in values):
        return True
    return not isinstance(ids[0], tuple) and np.ndim(values) == 2


def coordinates_of(points: Any, name: str) -> tuple[Floats, Array]:
    """Rows of (x, y) and their labels, from geometries or from such rows."""
    geometries = getattr(points, "geometry", points)
    if hasattr(geometries, "geom_type") and not hasattr(geometries, "index"):
        points = geometries = [geometries]
    if not hasattr(geometries, "__len__") or isinstance(points, str) or not len(geometries):
        raise ValueError(f"{name} must hold at least one point; got {points!r}.")
    ids = matching.rows_of_table(points, name).ids
    if geometries is not points or any(hasattr(own, "geom_type") for own in geometries):
        shapely, shapes = require("shapely"), np.asarray(geometries, object)
        for label in ids[(shapely.get_type_id(shapes) != 0) | shapely.is_empty(shapes)].tolist():
            raise ValueError(f"Row {label!r} of {name} is not a point. {_FOR_AREAS}")
        xy = shapely.get_coordinates(shapes)
    elif matching.column_names(points) is not None:
        raise TypeError(f"{name} has no geometry. Make one with geopandas.points_from_xy.")
    elif (xy := checks.floats(points, name)).shape != (len(ids), 2):
        raise ValueError(f"{name} must be points, or rows of (x, y); its shape is {xy.shape}.")
    for label in ids[~np.isfinite(xy).all(axis=1)].tolist():
        raise ValueError(f"Row {label!r} of {name} has no coordinates.")
    return xy, ids


def source_of(shapes: Any, mesh: Mesh, name: str) -> CRS | None:
    """Those that cannot have a CRS are in the system that the polygons came in."""
    source = getattr(shapes, "crs", mesh.source_crs)
    if (source is None) != (mesh.source_crs is None):
        lacking, other = (name, "the lattice") if source is None else ("The lattice", name)
        raise ValueError(f"{lacking} has no CRS, but {other} has one. Give it one with set_crs.")
    return source


def read_points(points: Any, mesh: Mesh, name: str) -> Points:
    (xy, ids), source = coordinates_of(points, name), source_of(points, mesh, name)
    moved, bounds = geometry.transform_points(xy, source, mesh.regions.crs, name), mesh.grid.bounds
    if (is_off := ((moved < bounds[:2]) | (moved > bounds[2:])).any(axis=1)).any():
        (x, y), label = xy[is_off][0], ids[is_off].tolist()[0]
        others = f", as are {is_off.sum() - 1:,} more" * bool(is_off.sum() > 1)
        raise ValueError(
            f"Row {label!r} of {name}, at ({x:.7g}, {y:.7g}), is off the lattice{others}. Check "
            "its CRS, and that x or longitude comes first."
        )
    return Points(moved, ids)


def hull_of(points: Any) -> Polygons:
    """One polygon round the points, with their CRS."""
    shapely, crs = require("shapely"), getattr(points, "crs", None)
    xy = coordinates_of(points, "points")[0].copy()
    if crs and crs.is_geographic and np.ptp(xy[:, 0] % 360) < np.ptp(xy[:, 0]) - 1:
        xy[:, 0] %= 360  # across the 180th meridian
    if not (diagonal := np.hypot(*np.ptp(xy, axis=0))):
        raise ValueError("points must lie in at least two places.")
    hull = shapely.multipoints(xy).convex_hull.buffer(_MARGIN * diagonal)
    hull = hull.segmentize(_MARGIN * diagonal)  # so that its sides bend when it is projected
    return require("geopandas").GeoSeries([hull], crs=crs) if crs else [hull]
