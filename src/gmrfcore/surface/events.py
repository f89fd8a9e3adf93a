"""Located cases. They are Poisson counts in the parts of the map where the intensity is constant.

Such a part is a region's share of a cell. With rasters, each pixel that holds an event is one too,
and the rest of the cell has a count of zero. The user sees the counts of the map's regions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, spatial

from .. import geometry
from .._support.checks import warn
from .._support.extras import require
from .._support.types import Floats, Ints
from ..inputs import matching
from ..inputs.times import read_times
from ..lattice.frame import Frame, moved
from ..lattice.mesh import Mesh
from ..lattice.periods import Periods, areas_of
from ..lattice.points import Points, read_points
from ..model.mappers import one_each
from ..model.observations import Observations
from .canvas import sizes_of
from .covariates import Samples
from .source import Arguments, pick_time

_NEAR = 0.25  # of a cell: how far outside the regions an event may be, as on a coarse coastline
_HEAP = 10  # events at the very same place


@dataclass(frozen=True)
class Events:
    points: Points
    row: Ints  # each one's region, period after period


@dataclass(frozen=True)
class Parts:
    """The rows that are fitted."""

    of_sample: Ints
    mesh: Mesh
    periods: Periods
    observations: Observations
    pooling: sparse.csr_array  # regions by parts


def count_events(given: Arguments, mesh: Mesh) -> tuple[Arguments, Events]:
    """Their counts by region and period, as the arguments of a source of areas."""
    shapely, points, ids = (
        require("shapely"),
        read_points(given.at, mesh, "points"),
        mesh.regions.ids,
    )
    if len(areas_of(mesh).levels) < len(ids):
        raise ValueError("Events need a lattice that has each polygon once, and this repeats some.")
    tree, row = shapely.STRtree(mesh.outlines().shapes), np.full(len(points.ids), -1)
    shapes = shapely.points(points.xy)
    region, point = shapely.STRtree(shapes).query(tree.geometries, "intersects")
    row[point] = region
    strays = np.flatnonzero(row < 0)
    point, region = tree.query_nearest(
        shapes[strays], _NEAR * mesh.grid.cell_size, all_matches=False
    )
    row[strays[point]] = region
    if len(outside := points.ids[row < 0].tolist()):
        others = f", as are {len(outside) - 1:,} more" * (len(outside) > 1)
        raise ValueError(
            f"Row {outside[0]!r} of points is outside the lattice's regions{others}. Those must be "
            "the window in which all cases were recorded: clip the points to it."
        )
    _warn_of_heaps(points.xy, mesh)
    if given.time is None:
        counts = np.bincount(row, minlength=len(ids))
        return replace(given, observed=counts, expected=sizes_of(mesh), at=None), Events(
            points, row
        )
    time = pick_time(given, len(row))[0]
    times = read_times(matching.column(time, points.ids, "time"), "time")
    row, n = row + len(ids) * times.codes, len(times.labels)
    counts, expected = np.bincount(row, minlength=n * len(ids)), np.tile(sizes_of(mesh), n)
    at, time = ids.tolist() * n, times.labels.repeat(len(ids))
    own = replace(given, observed=counts, expected=expected, at=at, time=time, data=None)
    return own, Events(points, row)


def _warn_of_heaps(xy: Floats, mesh: Mesh) -> None:
    """Heaps with empty cells between them call for a field of cliffs, on which chains stick."""
    counts = np.unique(xy[:, 0] + 1j * xy[:, 1], return_counts=True)[1]
    heaps = counts[counts >= _HEAP]
    if heaps.sum() > len(xy) / 2 and len(counts) < np.count_nonzero(mesh.inside) / 2:
        warn(
            f"{heaps.sum():,} of the {len(xy):,} events are heaped at {len(heaps):,} places, as if "
            "they were placed at clinics or villages. A smooth intensity cannot explain that, and "
            "may not converge. Give counts for the area that each place serves instead."
        )


def parts_of(events: Events, samples: Samples, counts: Observations) -> Parts:
    mesh, hits = samples.mesh, _samples_of(events, samples)
    keys = samples.region * np.int64(mesh.grid.size) + samples.node
    keys[hits] = -1 - hits
    _, firsts, part = np.unique(keys, return_index=True, return_inverse=True)
    region, node, n = samples.region[firsts], samples.node[firsts], len(firsts)
    shares, weights = np.bincount(part, samples.weight), one_each(node, mesh.grid.size)
    regions = geometry.Regions(np.empty(0, object), np.arange(n), mesh.regions.crs)
    area = np.unique(node, return_inverse=True)[1]
    observed, expected = (
        np.bincount(part[hits], minlength=n) * 1.0,
        shares * counts.expected[region],
    )
    return Parts(
        of_sample=part,
        mesh=Mesh(mesh.grid, regions, weights, weights, mesh.source_crs, mesh.has_default_buffer),
        periods=replace(samples.periods, of_row=samples.periods.of_row[region], area=area),
        observations=counts.replaced(observed, expected, np.full((2, n), np.nan)),
        pooling=sparse.csr_array((shares, (region, np.arange(n))), (len(counts.values), n)),
    )


def _samples_of(events: Events, samples: Samples) -> Ints:
    """The one that holds each event; or where nobody lives, the nearest of its region."""
    grid, crs = samples.mesh.grid, samples.mesh.regions.crs
    frame, xy = samples.frame or Frame.of_grid(grid, crs), events.points.xy
    keys, pixel = samples.region * np.int64(frame.size) + samples.pixel, frame.pixels_at(xy, crs)
    order, wanted = np.argsort(keys), events.row * np.int64(frame.size) + pixel
    hits = order[np.searchsorted(keys, wanted, sorter=order).clip(None, len(keys) - 1)]
    if not len(strays := np.flatnonzero((keys[hits] != wanted) | (pixel < 0))):
        return hits

    def placed(xy: Floats, region: Ints) -> Floats:
        return np.c_[grid.to_cells(xy), 2.0 * sum(grid.shape) * region]

    near = np.flatnonzero(np.isin(samples.region, events.row[strays]))
    centres = moved(frame.centres(samples.pixel[near]), frame.crs, crs)
    tree = spatial.KDTree(placed(centres, samples.region[near]))
    gaps, found = tree.query(placed(xy[strays], events.row[strays]))
    hits[strays] = near[found]
    if len(far := events.points.ids[strays[gaps > 2]].tolist()):
        warn(
            f"Row {far[0]!r} of points is over two cells from where anybody lives, as are "
            f"{len(far) - 1:,} more. They count at the nearest place that has people."
        )
    return hits
