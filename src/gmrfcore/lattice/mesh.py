"""What a `Lattice` is made of, for the models and the results that build on one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage, sparse

from .. import geometry
from .._support.checks import warn
from .._support.extras import require
from .._support.types import CRS, Array, Bools, Floats, Ints, Label
from .frame import Frame
from .grid import Grid


@dataclass(frozen=True)
class Raster:
    """The part of a raster that lies over a lattice. NaN is no data."""

    whole: Frame
    window: Frame
    values: Floats


@dataclass(frozen=True)
class Mesh:
    """The matrices are regions by nodes."""

    grid: Grid
    regions: geometry.Regions
    cover: sparse.csr_array  # the share of each cell that belongs to each region
    weights: sparse.csr_array
    source_crs: CRS | None = None  # that the polygons came in
    has_default_buffer: bool = False  # if so, a model may pad it further
    people: Floats | None = None  # by region, if a population was given
    populations: Mapping[Label, Raster] = field(default_factory=dict)  # by id, if it was a raster

    @property
    def population(self) -> Raster | None:
        """The first region's raster of people. In one period, all regions have the same."""
        return self.populations.get(self.regions.ids[0])

    def with_raster(self, population: Raster | None) -> "Mesh":
        """The same, with this raster of people for every region. The weights do not change."""
        ids = self.regions.ids.tolist()
        return replace(self, populations=dict.fromkeys(ids, population) if population else {})

    def take(self, rows: Ints, ids: Array) -> "Mesh":
        """These regions, which may repeat, under new labels."""
        old, shapes = self.regions.ids[rows].tolist(), self.regions.shapes
        pairs = zip(ids.tolist(), old, strict=True)
        shapes = shapes[rows] if len(shapes) else shapes
        return replace(
            self,
            regions=replace(self.regions, shapes=shapes, ids=ids, origin="given"),
            cover=self.cover[rows],
            weights=self.weights[rows],
            people=None if self.people is None else self.people[rows],
            populations={new: self.populations[key] for new, key in pairs if self.populations},
        )

    @property
    def inside(self) -> Bools:
        return (
            np.bincount(self.cover.indices, minlength=self.grid.size).reshape(self.grid.shape) > 0
        )

    def outer_nodes(self, n_periods: int = 1) -> Ints:
        """The other nodes; or if they are very many, those nearest to the regions."""
        distances = ndimage.distance_transform_edt(~self.inside).ravel()
        outside = np.flatnonzero(distances)
        most = max(60_000 // n_periods, (self.grid.size - len(outside)) // 5)
        if len(outside) <= most:
            return outside
        return outside[distances[outside] < np.partition(distances[outside], most)[most]]

    def extended(self, top: int, bottom: int, left: int, right: int) -> "Mesh":
        """The same regions and weights, with this many more cells on each side."""
        old = self.grid
        shape = old.shape[0] + top + bottom, old.shape[1] + left + right
        corner = old.left - left * old.cell_size, old.top + top * old.cell_size

        def moved(matrix: sparse.csr_array) -> sparse.csr_array:
            row, column = np.divmod(matrix.indices.astype(np.intp), old.shape[1])
            nodes = (row + top) * shape[1] + column + left
            return sparse.csr_array(
                (matrix.data, nodes, matrix.indptr), (matrix.shape[0], math.prod(shape))
            )

        grid = Grid(shape, old.cell_size, *corner)
        return replace(self, grid=grid, cover=moved(self.cover), weights=moved(self.weights))

    def shares(self, scales: Floats) -> sparse.csr_array:
        """The nodes inside, by regions: each region's part of a cell, as its scale weighs it."""
        cover = self.cover.T.tocsr()[np.flatnonzero(self.inside)]
        cover.data *= scales[cover.indices]
        return sparse.csr_array(sparse.diags_array(1 / cover.sum(axis=1)) @ cover)

    def outlines(self) -> geometry.Regions:
        """The regions' polygons. Those of a lattice from labels are unions of cells."""
        if len(self.regions.shapes):
            return self.regions
        shapely = require("shapely")
        row, column = np.divmod(self.cover.indices, self.grid.shape[1])
        x = self.grid.left + self.grid.cell_size * np.array([column, column + 1])
        y = self.grid.top - self.grid.cell_size * np.array([row + 1, row])
        cells = np.split(shapely.box(x[0], y[0], x[1], y[1]), self.cover.indptr[1:-1])
        shapes = np.array([shapely.coverage_union_all(group) for group in cells])
        return geometry.Regions(geometry.repair(shapes, self.regions.ids), self.regions.ids, None)

    def scales(self) -> tuple[float, float]:
        """The width of a typical region and the diagonal of the study area, in map units."""
        rows, columns = np.nonzero(self.inside)
        width = math.sqrt(np.median(self.cover.sum(axis=1)))
        diagonal = math.hypot(np.ptp(rows) + 1, np.ptp(columns) + 1)
        return width * self.grid.cell_size, diagonal * self.grid.cell_size


def check_length(length: float, name: str, mesh: Mesh) -> None:
    """Warn of a length that seems to be in degrees or kilometres, on a map that is in metres."""
    if mesh.source_crs and mesh.source_crs.is_geographic and 0 < length < mesh.grid.cell_size / 20:
        warn(
            f"{name} is {length:g}, a sliver of a cell ({mesh.grid.cell_size:.4g}). Longitude and "
            "latitude are projected, so sizes are in metres, and not in degrees or kilometres."
        )
