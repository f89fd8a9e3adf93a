"""Points on a lattice: where they are, and their bilinear weights on the nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .. import geometry
from .._support import checks
from .._support.extras import require
from .._support.types import Array, Floats
from ..inputs import matching
from .grid import Grid
from .mesh import Mesh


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


def read_points(points: Any, mesh: Mesh, name: str) -> Points:
    """Geometries, or rows of (x, y). Without a CRS they are in the system of the polygons."""
    geometries = getattr(points, "geometry", points)
    if hasattr(geometries, "geom_type") and not hasattr(geometries, "index"):
        points = geometries = [geometries]
    if not hasattr(geometries, "__len__") or isinstance(points, str) or not len(geometries):
        raise ValueError(f"{name} must hold at least one point; got {points!r}.")
    ids = matching.rows_of_table(points, name).ids
    if geometries is not points or any(hasattr(own, "geom_type") for own in geometries):
        shapely, shapes = require("shapely"), np.asarray(geometries, object)
        for label in ids[(shapely.get_type_id(shapes) != 0) | shapely.is_empty(shapes)].tolist():
            raise ValueError(f"Row {label!r} of {name} is not a point. For areas, use aggregate.")
        xy = shapely.get_coordinates(shapes)
    elif matching.column_names(points) is not None:
        raise TypeError(f"{name} has no geometry. Make one with geopandas.points_from_xy.")
    elif (xy := checks.floats(points, name)).shape != (len(ids), 2):
        raise ValueError(f"{name} must be points, or rows of (x, y); its shape is {xy.shape}.")
    for label in ids[~np.isfinite(xy).all(axis=1)].tolist():
        raise ValueError(f"Row {label!r} of {name} has no coordinates.")
    source = getattr(points, "crs", None) or mesh.source_crs
    moved, bounds = geometry.transform_points(xy, source, mesh.regions.crs, name), mesh.grid.bounds
    if (is_off := ((moved < bounds[:2]) | (moved > bounds[2:])).any(axis=1)).any():
        (x, y), label = xy[is_off][0], ids[is_off].tolist()[0]
        others = f", as are {is_off.sum() - 1:,} more" * bool(is_off.sum() > 1)
        raise ValueError(
            f"Row {label!r} of {name}, at ({x:.7g}, {y:.7g}), is off the lattice{others}. Check "
            "its CRS, and that x or longitude comes first."
        )
    return Points(moved, ids)
