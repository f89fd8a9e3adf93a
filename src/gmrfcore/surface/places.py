"""Where a lattice model's rows are: at the lattice's regions, at other polygons, or at points."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .. import geometry
from .._support.checks import is_pandas
from .._support.extras import require
from ..inputs import matching
from ..inputs.columns import Column
from ..lattice.areas import holds_polygons, read_areas
from ..lattice.mesh import Mesh
from ..lattice.periods import areas_of
from ..lattice.points import holds_points, read_points


@dataclass(frozen=True)
class Places:
    mesh: Mesh  # its regions are the rows
    map: Mesh  # as the user made it
    areas: Column
    kind: Literal["regions", "ids", "polygons", "points"]

    @property
    def dimension(self) -> str:
        return "region" if self.kind == "regions" else "row"

    def scales(self) -> tuple[float, float]:
        """The width of the land that a typical place stands for, and the map's diagonal."""
        width, diagonal = self.map.scales()
        if self.kind == "points":
            width = width_of(len(self.areas.levels), self.map)
        elif self.kind == "polygons":
            width = self.mesh.scales()[0]
        return width, diagonal


def width_of(n_points: int, mesh: Mesh) -> float:
    """Of the land that each of so many points stands for."""
    return math.sqrt(max(np.count_nonzero(mesh.inside) / n_points, 1)) * mesh.grid.cell_size


def read_places(at: Any, observed: Any, mesh: Mesh) -> Places:
    """With `at`, the rows have the labels of `observed`, or else its own."""
    if at is None:
        return Places(mesh, mesh, areas_of(mesh), "regions")
    for name, values in {"observed": observed, "at": at}.items():
        if not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"{name} must have a value for each row; got {values!r}.")
    observed = matching.labelled(observed)
    rows = matching.rows_of_table(observed if is_pandas(observed) else at, "observed")
    at = matching.align(at, rows.ids, "at")
    if len(at) != len(observed):
        raise ValueError(f"at has {len(at):,} rows, but observed has {len(observed):,}.")
    if not holds_points(at, mesh.regions.ids):
        ids = mesh.regions.ids
        codes = matching.positions(matching.column(at, rows.ids, "at"), ids, "at")
        own = mesh.take(codes, rows.ids)
        own = dataclasses.replace(own, regions=dataclasses.replace(own.regions, origin=rows.origin))
        return Places(own, mesh, Column(ids, codes, role="area"), "ids")
    if holds_polygons(at):
        own = read_areas(at, rows.ids, mesh, "at")
        own = dataclasses.replace(own, regions=dataclasses.replace(own.regions, origin=rows.origin))
        return Places(own, mesh, areas_of(own), "polygons")
    points = read_points(at, mesh, "at")
    shapes, weights = require("shapely").points(points.xy), points.weights(mesh.grid)
    regions = geometry.Regions(shapes, rows.ids, mesh.regions.crs, rows.origin)
    own = Mesh(mesh.grid, regions, weights, weights, mesh.source_crs, mesh.has_default_buffer)
    return Places(own, mesh, areas_of(own), "points")
