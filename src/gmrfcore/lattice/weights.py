"""Where a region's people are: sparse matrices of regions by nodes."""

import re
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from .. import geometry
from .._support import checks
from .._support.checks import warn
from .._support.extras import require
from .._support.types import CRS, Array, DataFrame, Floats, Ints, Label
from ..inputs import matching
from ..inputs.marks import check_no_data
from .grid import Grid
from .mesh import Mesh

_AXES = (r"(.*_)?(x|lon|long|lng|longitude|easting)", r"(.*_)?(y|lat|latitude|northing)")
_NUMBERING = (
    r"(.*[_ ])?([fgou]?id|objectid|index|code|fips|geoid|cat)(_?\d*|_right|_left)|Unnamed: 0"
)
_PEOPLE = r"pop|people|person|resid|inhab|count|weight|birth|house|total|value|^[nw]$"


def normalize(mass: sparse.csr_array, ids: Array) -> sparse.csr_array:
    """Scale each row to sum to one."""
    totals = mass.sum(axis=1)
    rule = "every region needs some, so add a little there, or drop the region"
    matching.refuse_rows(~(totals > 0), totals, ids, "population", rule)
    weights = sparse.csr_array(sparse.diags_array(1 / totals) @ mass)
    weights.eliminate_zeros()
    weights.sort_indices()
    return weights


def true_areas(cover: sparse.csr_array, grid: Grid, regions: geometry.Regions) -> sparse.csr_array:
    """The cover, by area on the ground if the projection distorts that, as Mercator's does."""
    if regions.crs is None or not regions.crs.is_projected:
        return cover
    # The scale is smooth, so a coarse grid of it will do.
    rows, columns = np.divmod(cover.indices, grid.shape[1])
    knots = [np.linspace(axis.min(), axis.max() + 1, 17) for axis in (rows, columns)]
    x, y = np.meshgrid(grid.x[0] + grid.cell_size * knots[1], grid.y[0] - grid.cell_size * knots[0])
    scales = geometry.areal_scale(x, y, regions.crs)
    places = [
        np.interp(axis, knot, np.arange(17))
        for axis, knot in zip((rows, columns), knots, strict=True)
    ]
    scales = ndimage.map_coordinates(scales, places, order=1, mode="nearest")
    if not np.isfinite(scales).all():
        return cover
    lengths = np.sqrt([scales.min(), scales.max()])
    if np.abs(np.log(lengths)).max() > 0.1:
        warn(
            f"The projection of polygons ({regions.crs.name}) distorts lengths by {lengths[0]:.2f} "
            f"to {lengths[1]:.2f} times, and so the range. Weights allow for it. For true "
            "distances, pass polygons.to_crs(4326), which is then put on an equal-area plane."
        )
    most, least = (f.reduceat(scales, cover.indptr[:-1]) for f in (np.maximum, np.minimum))
    if (most < 1.02 * least).all():
        return cover
    return sparse.csr_array((cover.data / scales, cover.indices, cover.indptr), cover.shape)


def heaviest(matrix: sparse.csr_array) -> Ints:
    """The column of each row's greatest entry, or -1 for an empty row."""
    entries = matrix.tocoo()
    order = np.lexsort((entries.data, entries.row))
    filled = np.diff(matrix.indptr) > 0
    columns = np.full(matrix.shape[0], -1, np.intp)
    columns[filled] = entries.col[order[matrix.indptr[1:][filled] - 1]]
    return columns


def centres_inside(grid: Grid, shapes: Array, overlap: sparse.csr_array) -> sparse.csr_array:
    """Ones for the nodes whose centres a region holds, or else for the cell it covers most."""
    shapely = require("shapely")
    entries = overlap.tocoo()
    row, column = np.divmod(entries.col, grid.shape[1])
    shapely.prepare(shapes)
    held = shapely.intersects_xy(shapes[entries.row], grid.x[column], grid.y[row])
    bare = np.setdiff1d(np.arange(len(shapes)), entries.row[held])
    regions = np.r_[entries.row[held], bare]
    nodes = np.r_[entries.col[held], heaviest(overlap)[bare]]
    return sparse.csr_array((np.ones(len(nodes)), (regions, nodes)), shape=overlap.shape)


def named_points(population: Any, mesh: Mesh) -> sparse.csr_array | None:
    """People by region and node, if this has a geometry, or columns that are named as coordinates.

    Points without a CRS are in the system that the polygons came in.
    """
    source = mesh.source_crs
    if hasattr(population, "geometry"):
        return of_points(*_read_points(population), population.crs or source, mesh)
    if (table := _read_table(population)) is None:
        return None
    xy, people, in_degrees = table
    if in_degrees and source is not None and not source.is_geographic:
        source = geometry.degrees_of(source)
    return of_points(xy, people, source, mesh)


def of_points(xy: Floats, people: Floats, source: CRS | None, mesh: Mesh) -> sparse.csr_array:
    """People by region and node."""
    grid, overlap, regions = mesh.grid, mesh.cover, mesh.regions
    xy = geometry.transform_points(
        checks.finite(xy, "population"), source, regions.crs, "population"
    )
    people = check_people(people)
    point, region = _regions_of(xy, grid, overlap, regions.shapes)
    lost = 1 - people[np.unique(point)].sum() / max(people.sum(), 1e-300)
    if not len(point):
        raise ValueError(
            "No point of population lies in a region. Check its coordinates and CRS: "
            "x or longitude comes first."
        )
    if lost > 0.01:
        warn(f"{lost:.0%} of population lies in no region and is ignored. Is x or longitude first?")
    return sparse.csr_array((people[point], (region, grid.node_at(xy[point]))), overlap.shape)


def check_people(values: Floats) -> Floats:
    """Return them, if they are counts."""
    bad = ~((values >= 0) & (values < np.inf))
    if bad.any():
        raise ValueError(
            f"population holds {values[bad][0]:g}, but must be finite and not negative. "
            "Use 0 where nobody lives, or declare a raster's no-data value."
        )
    check_no_data(values, "population")
    return values


def _read_points(frame: DataFrame) -> tuple[Floats, Floats]:
    shapely = require("shapely")
    points = np.asarray(frame.geometry)
    if (shapely.get_type_id(points) != 0).any() or shapely.is_empty(points).any():
        raise ValueError("The geometry of population must be points; for areas, pass centroids.")
    columns = [name for name in getattr(frame, "columns", []) if name != frame.geometry.name]
    return shapely.get_coordinates(points), _people_in(frame, columns)


def _read_table(table: Any) -> tuple[Floats, Floats, bool] | None:
    """If columns are named as coordinates: the points, their people, and whether in degrees."""
    names = matching.column_names(table) or []
    found = [[name for name in names if re.fullmatch(axis, str(name), re.I)] for axis in _AXES]
    if [len(axis) for axis in found] != [1, 1]:
        return None
    x, y = (axis[0] for axis in found)
    xy = np.transpose([checks.floats(table[name], f"population[{name!r}]") for name in (x, y)])
    others = [name for name in names if name not in (x, y)]
    people = _people_in(table, others) if others else np.ones(len(xy))
    return xy, people, "lat" in str(y).lower() and geometry.within_degrees(xy)


def _people_in(table: Any, columns: list[Label]) -> Floats:
    """From the column among these that counts people. With none, each point is one."""
    named = [name for name in columns if str(name).lower() == "population"]
    numbering = [name for name in columns if re.fullmatch(_NUMBERING, str(name), re.I)]
    columns = named or [name for name in columns if name not in numbering]
    if len(columns) > 1:
        raise ValueError(
            f"population has the columns {columns}: name the one with the people 'population', "
            "or pass the geometry alone to count each point once."
        )
    mend = "Name the column with the people 'population', or pass the geometry alone."
    if not columns:
        if numbering:
            warn(f"The column {numbering[0]!r} is taken for ids, so each point counts once. {mend}")
        return np.ones(len(table[numbering[0]] if numbering else table))
    if not re.search(_PEOPLE, str(columns[0]), re.I):
        warn(f"The column {columns[0]!r} is taken for the people at each point. {mend}")
    return checks.floats(table[columns[0]], "population")


def _regions_of(
    xy: Floats, grid: Grid, overlap: sparse.csr_array, shapes: Array
) -> tuple[Ints, Ints]:
    """Pairs of a point and a region that holds it."""
    candidates = overlap.T.tocsr()[grid.node_at(xy)].tocoo()
    point, region = candidates.row, candidates.col
    if len(shapes):
        shapely = require("shapely")
        shapely.prepare(shapes)
        held = shapely.intersects_xy(shapes[region], *xy[point].T)
    else:
        held = ((xy[point] >= grid.bounds[:2]) & (xy[point] <= grid.bounds[2:])).all(axis=1)
    return point[held], region[held]
