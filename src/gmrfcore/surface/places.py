"""Where a lattice model's rows are: at the lattice's regions, or at points."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import geometry
from .._support.checks import is_pandas
from .._support.extras import require
from ..inputs import matching
from ..inputs.columns import Column
from ..lattice.mesh import Mesh
from ..lattice.periods import Periods, areas_of
from ..lattice.points import holds_points, read_points


@dataclass(frozen=True)
class Places:
    mesh: Mesh  # its regions are the rows
    map: Mesh  # as the user made it
    areas: Column
    dimension: str = "row"
    are_points: bool = False

    def scales(self) -> tuple[float, float]:
        """The width of the land that a typical place stands for, and the map's diagonal."""
        width, diagonal = self.map.scales()
        if self.are_points:
            cells = np.count_nonzero(self.map.inside) / len(self.areas.levels)
            width = math.sqrt(max(cells, 1)) * self.map.grid.cell_size
        return width, diagonal

    def map_in(self, periods: Periods) -> tuple[Mesh, Periods]:
        """The map's regions in each period."""
        n = len(self.map.regions.ids)
        period, region = np.divmod(np.arange(periods.n * n), n)
        mesh = self.map.take(region, self.map.regions.ids[region])
        return mesh, dataclasses.replace(periods, of_row=period, area=region)


def read_places(at: Any, observed: Any, mesh: Mesh) -> Places:
    """With `at`, the rows have the labels of `observed`, or else its own."""
    if at is None:
        return Places(mesh, mesh, areas_of(mesh), "region")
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
        return Places(own, mesh, Column(ids, codes, role="area"))
    points = read_points(at, mesh, "at")
    shapes, weights = require("shapely").points(points.xy), points.weights(mesh.grid)
    regions = geometry.Regions(shapes, rows.ids, mesh.regions.crs, rows.origin)
    own = Mesh(mesh.grid, regions, weights, weights, mesh.source_crs, mesh.has_default_buffer)
    return Places(own, mesh, areas_of(own), are_points=True)
