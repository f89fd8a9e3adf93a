"""A lattice whose rows belong to periods.

The periods' lattices are stacked: node j of period t is number t * size + j. With several outcomes,
each time has a period for each of them, one after another.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._support.extras import require
from .._support.types import Array, Floats, Ints
from ..inputs import matching
from ..inputs.columns import Column
from ..inputs.times import Calendar, read_times
from .mesh import Mesh

MOST_PERIODS = 400


@dataclass(frozen=True)
class Periods:
    """A model without time has no `times`, and one period."""

    times: Array | None  # rising: numbers, dates or pandas periods
    of_row: Ints
    area: Ints  # rows that cover the same cells in the same shares have the same number
    calendar: Calendar = field(default_factory=Calendar)
    outcomes: Array | None = None

    @property
    def axes(self) -> dict[str, Array]:
        """The labels of the periods, which are in row-major order."""
        axes = {"time": self.times, "outcome": self.outcomes}
        return {name: labels for name, labels in axes.items() if labels is not None}

    @property
    def n_outcomes(self) -> int:
        return 1 if self.outcomes is None else len(self.outcomes)

    def told(self, period: int) -> str:
        """In words."""
        places = np.unravel_index(period, [len(own) for own in self.axes.values()])
        pairs = zip(self.axes.items(), places, strict=True)
        return " and ".join(f"{name} {own.tolist()[k]!r}" for (name, own), k in pairs)

    def by_outcome(self, column: Column) -> "Periods":
        """Each of these periods split by a column's levels."""
        n = len(column.levels)
        own = replace(self, of_row=self.of_row * n + column.codes, outcomes=column.levels)
        if own.n > MOST_PERIODS:
            raise ValueError(
                f"There are {self.n} times by {n} outcomes, and the limit is {MOST_PERIODS} "
                "surfaces. Pool periods."
            )
        for period in np.setdiff1d(np.arange(own.n), own.of_row):
            raise ValueError(
                f"There is no row for {own.told(period)}, and every outcome needs one at every "
                "time. Add one with a missing value, and give intercept a Normal prior."
            )
        return own

    @property
    def n(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def gaps(self) -> Floats:
        """In units of the smallest."""
        gaps = np.diff(
            [0.0] if self.times is None else self.calendar.steps(self.times.tolist(), "time")
        )
        return gaps / gaps.min(initial=np.inf)

    def rows(self) -> list[Ints]:
        """Those of each period."""
        order = np.argsort(self.of_row, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.of_row))[:-1])

    def stacked(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """From rows by nodes, to rows by the nodes of the stack."""
        n_rows, size = matrix.shape
        nodes = matrix.indices + size * np.repeat(self.of_row, np.diff(matrix.indptr))
        return sparse.csr_array((matrix.data, nodes, matrix.indptr), (n_rows, self.n * size))

    def inside(self, mesh: Mesh) -> Ints:
        """The nodes of the stack that belong to a region."""
        return np.unique(self.stacked(mesh.cover).indices)

    def meshes(self, mesh: Mesh) -> list[Mesh]:
        """Each period's own."""
        if not self.axes:
            return [mesh]
        return [mesh.take(rows, mesh.regions.ids[rows]) for rows in self.rows()]


def read_periods(time: ArrayLike | None, mesh: Mesh) -> Periods:
    """From a time for each row."""
    ids = mesh.regions.ids
    if time is None:
        return Periods(None, np.zeros(len(ids), np.intp), same_cover(mesh.cover))
    found = read_times(matching.column(time, ids, "time"), "time")
    times, of_row = found.labels, found.codes
    if len(times) > MOST_PERIODS:
        raise ValueError(
            f"time has {len(times):,} values, and the limit is {MOST_PERIODS}. Round the times, or "
            "pool periods."
        )
    return Periods(times, of_row, same_cover(mesh.cover), found.calendar)


def same_cover(cover: sparse.csr_array) -> Ints:
    """A number for each row, which equal rows share."""
    numbers, shares = dict[bytes, int](), cover.data.round(6)
    ends = zip(cover.indptr[:-1].tolist(), cover.indptr[1:].tolist(), strict=True)
    keys = (cover.indices[a:b].tobytes() + shares[a:b].tobytes() for a, b in ends)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def areas_of(mesh: Mesh) -> Column:
    """Rows with the same polygon are one area, which has the label of the first of them."""
    ids, shapes, size = mesh.regions.ids, mesh.regions.shapes, mesh.grid.cell_size
    if not len(shapes):
        return Column(ids, np.arange(len(ids)), role="area")
    shapely = require("shapely")
    centres = shapely.get_coordinates(shapely.centroid(shapes))
    marks = np.c_[shapely.bounds(shapes), centres, np.sqrt(shapely.area(shapes))] / size
    seen: dict[bytes, int] = {}
    rows = [seen.setdefault(mark.tobytes(), k) for k, mark in enumerate(marks.round(5) + 0.0)]
    firsts, codes = np.unique(rows, return_inverse=True)
    return Column(ids[firsts], codes, role="area")
