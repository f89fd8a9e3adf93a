"""`Lattice`: the nodes of the risk surface, and each region's weights on them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, sparse

from .. import geometry
from .._support import checks
from .._support.extras import require
from .._support.memory import require_memory
from .._support.types import CRS, Array, Bools, Floats, GeoSeries, Ints, Label, Polygons, RasterLike
from ..inputs import matching
from . import weights as weighting
from .axes import is_labelled
from .description import describe_array
from .grid import Grid
from .mesh import Mesh, check_length
from .points import hull_of
from .population import with_people

# What a run of four chains needs for each node.
_BYTES_PER_NODE = 1000
Population: TypeAlias = ArrayLike | RasterLike | Mapping[Label, ArrayLike | RasterLike]


class NoPopulationError(ValueError, AttributeError):
    """So that `hasattr` can ask whether there is one."""


class Lattice:
    """A grid of square cells over a set of regions, with a node at the centre of each cell.

    It is the map of a `LatticeModel`. Make one with `Lattice.from_polygons`, `Lattice.from_points`
    or `Lattice.from_labels`. Arrays on the lattice are north-up: row 0 is at the top, as in a
    raster.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> lattice = gm.Lattice.from_labels([[0, 0, 1], [-1, 1, 1]])
    >>> lattice.shape, lattice.n_regions, lattice.n_nodes
    ((2, 3), 2, 5)
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh

    @classmethod
    def from_polygons(
        cls,
        polygons: Polygons,
        *,
        n_nodes: int | None = None,
        cell_size: float | None = None,
        buffer: float | None = None,
        population: ArrayLike | RasterLike | None = None,
        weights: str = "area",
    ) -> Lattice:
        """Lay a lattice over polygons.

        Parameters
        ----------
        polygons : GeoDataFrame, GeoSeries or list of shapely shapes
            They may have holes or several pieces, overlap, or leave gaps. Invalid rings are
            repaired. Longitude and latitude are projected, and map units are then metres.
        n_nodes : int, optional
            The rough number of nodes inside the regions. By default 30 for each region, but
            between 5,000 and 250,000. A map that is repeated for several periods counts once.
        cell_size : float, optional
            The side of a cell in map units, in place of `n_nodes`.
        buffer : float, optional
            The least margin round the regions, in map units. By default a tenth of the longer
            side of the study area. It keeps the lattice's mirror boundary away from the data. A
            model widens the default as far as its range needs, but never a buffer that is given.
        population : raster, array or GeoDataFrame, optional
            See `with_population`. By default people are spread evenly.
        weights : {"area", "centre"}
            Weigh a node by the share of its cell that the region covers, or, as Follestad and
            Rue (2003) do, equally if the region holds its centre.
        """
        shapely = require("shapely")
        checks.choice(weights, "weights", ("area", "centre"))
        given = geometry.read_polygons(polygons)
        regions = geometry.planar(given)
        if cell_size is None:
            covered = _covered_area(regions.shapes)
            n_maps = max(round(shapely.area(regions.shapes).sum() / covered), 1)
            default = min(max(30 * len(regions.ids) // n_maps, 5_000), 250_000)
            n_nodes = default if n_nodes is None else checks.integer(n_nodes, "n_nodes")
            cell_size = math.sqrt(covered / n_nodes)
        elif n_nodes is not None:
            raise ValueError("Give n_nodes or cell_size, not both.")
        elif given.crs != regions.crs:
            _refuse_degrees(checks.positive(cell_size, "cell_size"), regions.shapes)
        grid = _grid_over(
            shapely.total_bounds(regions.shapes), checks.positive(cell_size, "cell_size"), buffer
        )
        _require_nodes(shapely.area(regions.shapes).sum() / grid.cell_size**2)
        cover = grid.overlap(regions.shapes)
        if weights == "centre":
            cover = weighting.centres_inside(grid, regions.shapes, cover)
        shares = weighting.normalize(weighting.true_areas(cover, grid, regions), regions.ids)
        lattice = cls(Mesh(grid, regions, cover, shares, given.crs, buffer is None))
        check_length(buffer or 0, "buffer", lattice._mesh)
        return lattice if population is None else lattice.with_population(population)

    @classmethod
    def from_points(
        cls,
        points: ArrayLike | GeoSeries,
        *,
        n_nodes: int | None = None,
        cell_size: float | None = None,
        buffer: float | None = None,
        population: ArrayLike | RasterLike | None = None,
    ) -> Lattice:
        """Lay a lattice round points that have no border. Give a model the points with `at=`.

        Its one region is their convex hull, widened by 3% of its diagonal. `points` is a GeoSeries,
        a GeoDataFrame, shapely points or rows of (x, y). The rest is as in `from_polygons`.
        """
        sizes: dict[str, Any] = {"n_nodes": n_nodes, "cell_size": cell_size, "buffer": buffer}
        return cls.from_polygons(hull_of(points), population=population, **sizes)

    @classmethod
    def from_labels(
        cls, array: ArrayLike, *, cell_size: float = 1.0, population: ArrayLike | None = None
    ) -> Lattice:
        """Make a lattice from the region of each cell.

        Parameters
        ----------
        array : 2-D array of int
            Each cell's region, or -1 outside. Regions are taken in the order of their labels.
            No buffer is added: pad with -1 for one.
        cell_size : float
            The side of a cell. The bottom left corner of the lattice is at (0, 0).
        population : array, optional
            See `with_population`.
        """
        shape = np.shape(array)
        if len(shape) != 2:
            raise ValueError(f"array must have two dimensions; its shape is {shape}.")
        _require_nodes(math.prod(shape))
        if is_labelled(array):
            population = _like(population, array) if is_labelled(population) else population
            values = describe_array(array).mask(checks.floats(array, "array"), "array")
            array = np.nan_to_num(values, nan=-1)
        labels = checks.whole(checks.finite(array, "array")).ravel()
        bad = (labels < -1) | (labels % 1 != 0)
        if bad.any():
            raise ValueError(
                f"array holds {labels[bad][0]:g}: labels are whole numbers from 0, or -1 outside."
            )
        nodes = np.flatnonzero(labels >= 0)
        if not len(nodes):
            raise ValueError("array has no region: every label is -1.")
        ids, region = np.unique(labels[nodes].astype(np.int64), return_inverse=True)
        cell_size = checks.positive(cell_size, "cell_size")
        grid = Grid((shape[0], shape[1]), cell_size, 0.0, shape[0] * cell_size)
        cover = sparse.csr_array((np.ones(len(nodes)), (region, nodes)), (len(ids), grid.size))
        regions = geometry.Regions(np.empty(0, object), matching.distinct(ids, "array"), None)
        lattice = cls(Mesh(grid, regions, cover, weighting.normalize(cover, regions.ids)))
        return lattice if population is None else lattice.with_population(population)

    def with_population(self, population: Population, *, time: ArrayLike | None = None) -> Lattice:
        """Return this lattice with the nodes of each region weighted by their people.

        Parameters
        ----------
        population : raster, array or GeoDataFrame
            A raster of the people in each pixel: a path, an open rasterio dataset or a
            georeferenced DataArray. Or an array of the lattice's shape. Or points: rows of (x, y)
            or (x, y, people) in the coordinates that the polygons were given in, a table with
            columns so named, a GeoSeries, or a GeoDataFrame with a column ``population``.
        time : array_like, optional
            Each region's time, as in `LatticeModel`. The population may then have a layer for each
            period: a dict by time, or a raster or an array with a time axis.
        """
        return Lattice(with_people(self._mesh, population, time))

    @property
    def population(self) -> Floats:
        """The people in each region, if the lattice was given a population."""
        if self._mesh.people is None:
            raise NoPopulationError("This lattice has no population; give it with population=.")
        return self._mesh.people.copy()

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns, the buffer included."""
        return self._mesh.grid.shape

    @property
    def cell_size(self) -> float:
        """The side of a cell, in map units."""
        return self._mesh.grid.cell_size

    @property
    def x(self) -> Floats:
        """The coordinate of each column of nodes, west to east."""
        return self._mesh.grid.x

    @property
    def y(self) -> Floats:
        """The coordinate of each row of nodes, north to south."""
        return self._mesh.grid.y

    @property
    def crs(self) -> CRS | None:
        """The pyproj.CRS of `x` and `y`, or None."""
        return self._mesh.regions.crs

    @property
    def ids(self) -> Array:
        """The regions' labels: the index of the polygons, or the labels of the cells."""
        return self._mesh.regions.ids

    @property
    def n_regions(self) -> int:
        """The number of regions."""
        return len(self.ids)

    @property
    def n_nodes(self) -> int:
        """The number of nodes that belong to a region."""
        return int(self.inside.sum())

    @property
    def inside(self) -> Bools:
        """Whether each node belongs to a region."""
        return self._mesh.inside

    @property
    def labels(self) -> Ints:
        """The position in `ids` of the region that covers most of each cell, or -1 outside."""
        return weighting.heaviest(self._mesh.cover.T.tocsr()).reshape(self.shape)

    @property
    def weights(self) -> sparse.csr_array:
        """Regions by nodes (row by row). A region's risk is this mean of the risk surface."""
        return self._mesh.weights.copy()

    def __repr__(self) -> str:
        return (
            f"Lattice({self.shape[0]} x {self.shape[1]} cells of {self.cell_size:.4g}, "
            f"{self.n_nodes:,} inside {self.n_regions:,} regions)"
        )


def mesh_of(lattice: Lattice) -> Mesh:
    """What the lattice is made of."""
    return lattice._mesh


def _covered_area(shapes: Array) -> float:
    """The area of the union, roughly. Only shapes that overlap pay for computing it."""
    shapely = require("shapely")
    holders = shapely.STRtree(shapes).query(shapely.point_on_surface(shapes), "intersects")
    if holders.shape[1] > len(shapes):
        return float(shapely.union_all(list(dict.fromkeys(shapes))).area)
    return float(shapely.area(shapes).sum())


def _like(population: Any, labels: Any) -> Any:
    """One DataArray on the cells of another."""
    if set(population.dims) == set(labels.dims):
        population = population.transpose(*labels.dims).reindex_like(labels)
    bare = population.drop_vars(list(population.coords))
    return bare.rename({dim: f"axis {k}" for k, dim in enumerate(bare.dims)})


def _refuse_degrees(cell_size: float, shapes: Array) -> None:
    if cell_size < 10 and require("shapely").area(shapes).sum() > 5e6 * cell_size**2:
        raise ValueError(
            f"cell_size is {cell_size:g}, but longitude and latitude are projected, so sizes are "
            f"in metres. {cell_size:g} degrees is about {111_000 * cell_size:.0f} metres."
        )


def _require_nodes(n_nodes: float) -> None:
    require_memory(
        _BYTES_PER_NODE * n_nodes,
        f"A lattice of {n_nodes:,.0f} nodes",
        "Use fewer n_nodes, a larger cell_size or a smaller buffer, or leave out remote islands.",
    )


def _grid_over(bounds: Floats, cell_size: float, buffer: float | None) -> Grid:
    left, bottom, right, top = bounds.tolist()
    if buffer is None:
        buffer = 0.1 * max(right - left, top - bottom)
    elif checks.number(buffer, "buffer") < 0:
        raise ValueError(f"buffer must not be negative; got {buffer}.")
    height, width = (top - bottom) / cell_size, (right - left) / cell_size
    _require_nodes((height + 2 * buffer / cell_size + 1) * (width + 2 * buffer / cell_size + 1))
    margin = math.ceil(buffer / cell_size - 1e-9)
    inner = [max(math.ceil(side - 1e-9), 1) for side in (height, width)]
    # A buffer is widened to sides with small prime factors, for fast cosine transforms.
    rows, columns = (fft.next_fast_len(n + 2 * margin, real=True) if margin else n for n in inner)
    return Grid(
        (rows, columns),
        cell_size,
        left - (columns - inner[1]) // 2 * cell_size,
        top + (rows - inner[0]) // 2 * cell_size,
    )
