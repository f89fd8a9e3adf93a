"""The regions that a surface is drawn on: the rows that are areas, and then the rest of the map."""

from dataclasses import dataclass, replace

import numpy as np

from .._support.types import Floats, Ints
from ..lattice import areas
from ..lattice.mesh import Mesh
from ..lattice.periods import Periods
from ..model.observations import Observations
from .places import Places


@dataclass(frozen=True)
class Canvas:
    mesh: Mesh
    periods: Periods
    observations: Observations  # of the regions beyond the rows, only what weighs them
    n_rows: int  # of its first regions, which are the rows


def sizes_of(mesh: Mesh) -> Floats:
    """The people of each region, or else its land in square map units."""
    return mesh.cover.sum(axis=1) * mesh.grid.cell_size**2 if mesh.people is None else mesh.people


def canvas_of(places: Places, periods: Periods, data: Observations) -> Canvas:
    """Each period's covers the whole map, unless the rows are the map's own regions."""
    whole, n = places.map, len(data.values)
    if places.kind == "points":
        period, region = np.divmod(
            np.arange(periods.n * len(whole.regions.ids)), len(whole.regions.ids)
        )
        mesh = whole.take(region, whole.regions.ids[region])
        own = replace(periods, of_row=period, area=region)
        return Canvas(mesh, own, Observations.unobserved(data.family, sizes_of(mesh)), 0)
    left = [] if places.kind == "regions" else _left_over(places, periods)
    if not left:
        return Canvas(places.mesh, periods, data, n)
    mesh = areas.joined([places.mesh, *(own for _, own, _ in left)])
    of_row = np.concatenate([periods.of_row, *(np.full(len(shares), k) for k, _, shares in left)])
    own = replace(periods, of_row=of_row, area=np.arange(len(of_row)))
    # How many cases the rest of the map expects is not known, but a sliver's are next to none.
    expected = [np.where(shares > areas.SLIVER, np.nan, 0) for _, _, shares in left]
    weights = Observations.unobserved(data.family, np.concatenate([data.expected, *expected]))
    return Canvas(mesh, own, weights, n)


def _left_over(places: Places, periods: Periods) -> list[tuple[int, Mesh, Floats]]:
    """For each period that has any: the parts of regions that no row covers, and their shares."""
    whole, found, result = places.map, dict[bytes, tuple[Mesh | None, Floats]](), []
    for period, rows in enumerate(periods.rows()):
        used, firsts = np.unique(places.areas.codes[rows], return_index=True)
        if (key := used.tobytes()) not in found and places.kind == "ids":
            found[key] = _without_rows(whole, used)
        elif key not in found:
            found[key] = areas.remainder(whole, places.mesh.take(rows[firsts], rows[firsts]))
        mesh, shares = found[key]
        if mesh:
            labels = np.array([f"{label} (no row)" for label in mesh.regions.ids.tolist()], object)
            result.append((period, mesh.take(np.arange(len(labels)), labels), shares))
    return result


def _without_rows(whole: Mesh, used: Ints) -> tuple[Mesh | None, Floats]:
    """Regions may overlap, as those of two periods do. One that rows mostly cover is left out."""
    cover = whole.cover.copy()
    cover.data = np.minimum(cover.data, whole.cover[used].sum(axis=0)[cover.indices])
    is_bare = (cover.sum(axis=1) < 0.5 * whole.cover.sum(axis=1)) | (
        whole.cover.sum(axis=0).max() < 1.05
    )
    regions = np.setdiff1d(np.flatnonzero(is_bare), used)
    return whole.take(regions, whole.regions.ids[regions]) if len(regions) else None, np.ones(
        len(regions)
    )
