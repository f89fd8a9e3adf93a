"""The mappers of random walks and autoregressions, which go on to times that were not fitted."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support import checks
from .._support.archive import record
from .._support.types import Array, Floats, Ints
from ..inputs.times import Calendar
from ..linalg.factor import cholesky
from .mappers import Indexed, NewRows, Placement, one_each

# A second-order walk's matrix has a condition number of about n^2 (span / least gap)^2 / 500. Past
# this its factor may fail, so its nodes are thinned to at most so many, and the rows between them
# are interpolated.
_WORST_CONDITION, _MOST_KNOTS = 3e13, 400
_MOST_NEW_STEPS = 5000


def walk_structure(positions: Floats, order: int) -> sparse.csr_array:
    """At rising positions. Order 2 is that of Lindgren and Rue (2008)."""
    n, gaps = len(positions), np.diff(positions)
    differences = sparse.diags_array(
        [-1 / gaps, 1 / gaps], offsets=[0, 1], shape=(n - 1, n)
    ).tocsr()
    weights = gaps
    if order == 2:
        differences, weights = differences[1:] - differences[:-1], 2 / (gaps[1:] + gaps[:-1])
    return sparse.csr_array(differences.T @ sparse.diags_array(weights) @ differences)


def knots_among(steps: Floats, order: int) -> Ints:
    """Which of some rising times are to be a walk's nodes: all, unless rounding forbids it."""
    gaps, span = np.diff(steps), steps[-1] - steps[0]
    is_even = gaps.min() > gaps.mean() / 10
    if order == 1 or is_even or (len(steps) * span / gaps.min()) ** 2 < 500 * _WORST_CONDITION:
        return np.arange(len(steps))
    ends = steps[[0, -1]]
    inner = _apart(steps, ends, span / _MOST_KNOTS)
    if not len(inner):  # too few are left for a walk, so they stay to be refused
        return np.arange(len(steps))
    return np.searchsorted(steps, np.sort(np.r_[ends, inner]))


def _apart(wanted: Floats, fixed: Floats, least: float) -> Floats:
    """Those of some rising times that are this far from the fixed ones, and from each other."""
    after = np.searchsorted(fixed, wanted).clip(1, len(fixed) - 1)
    distances = np.minimum(np.abs(wanted - fixed[after - 1]), np.abs(wanted - fixed[after]))
    chosen: list[float] = []
    for time in wanted[distances >= least].tolist():
        if not chosen or time - chosen[-1] >= least:
            chosen.append(time)
    return np.array(chosen)


def interpolation(times: Floats, knots: Floats) -> sparse.csr_array:
    """Times by knots, which need not be in order. A time at a knot has one entry."""
    order = np.argsort(knots)
    left = (np.searchsorted(knots[order], times, "right") - 1).clip(0, len(knots) - 2)
    pairs = order[np.c_[left, left + 1]]
    share = (times - knots[pairs[:, 0]]) / (knots[pairs[:, 1]] - knots[pairs[:, 0]])
    entries = np.c_[1 - share, share].ravel(), pairs.ravel(), 2 * np.arange(len(times) + 1)
    matrix = sparse.csr_array(entries, (len(times), len(knots)))
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class Timed(Indexed):
    steps: Floats  # of the nodes
    calendar: Calendar

    def _steps_of(self, rows: NewRows) -> tuple[Floats, Ints]:
        """Those of the column's levels, and its codes."""
        column = rows.columns[self.column]
        return self.calendar.steps(column.levels.tolist(), f"Column {self.column!r}"), column.codes

    def _beyond(self, times: Floats, step: float) -> Floats | None:
        """Every step from the fitted nodes out to these times. None if they are too many."""
        first, last = self.steps[[0, -1]]
        before, after = (
            int(max(gap / step + 1e-6, 0)) for gap in (first - times.min(), times.max() - last)
        )
        if before + after > _MOST_NEW_STEPS:
            return None
        return np.r_[first - step * np.arange(before, 0, -1), last + step * np.arange(1, after + 1)]


@record("Walk")
@dataclass(frozen=True)
class Walk(Timed):
    order: int
    scale: float  # multiplies the structure. New nodes leave it as it was fitted.
    is_thinned: bool

    @property
    def has_levels(self) -> bool:
        return not self.is_thinned

    def place(self, rows: NewRows, name: str) -> Placement:
        (times, codes), gaps = self._steps_of(rows), np.diff(self.steps)
        wanted, span = np.unique(times), np.ptp(np.r_[times, self.steps])
        if self.is_thinned:
            wanted = wanted[(wanted < self.steps[0]) | (wanted > self.steps[-1])]
        least = 1e-7 * span if self.order == 1 else 0.99 * min(np.median(gaps), span / _MOST_KNOTS)
        # A second-order walk depends on its nodes, so a forecast takes the steps that the fit did.
        is_even = self.order == 2 and np.ptp(gaps) < 1e-6 * gaps[0]
        regular = self._beyond(times, gaps[0]) if is_even else None
        new = np.zeros(0) if regular is None else regular
        new = np.sort(np.r_[new, _apart(wanted, np.sort(np.r_[self.steps, new]), float(least))])
        return Placement(interpolation(times, np.r_[self.steps, new])[codes], new)

    def extend(self, known: Floats, noise: Floats, new: Array, rho: Floats | None) -> Floats:
        steps, n = np.r_[self.steps, new], len(self.steps)
        places = np.argsort(np.argsort(steps))
        rows = self.scale * walk_structure(np.sort(steps), self.order)[places[n:]]
        factor = cholesky(rows[:, places[n:]], n_jobs=1)
        mean = -factor.solve(rows[:, places[:n]] @ known.reshape(-1, n).T)
        return (mean + factor.solve_upper(noise.reshape(-1, len(new)).T)).T.reshape(noise.shape)


@record("Autoregression")
@dataclass(frozen=True)
class Autoregression(Timed):
    is_stationary: bool

    def place(self, rows: NewRows, name: str) -> Placement:
        times, codes = self._steps_of(rows)
        times, labels = checks.whole(times), rows.columns[self.column].levels
        new, is_early = self._beyond(times, 1), (times < self.steps[0]) & (not self.is_stationary)
        faults = {
            "not a whole number of steps from the fitted times": times % 1 != 0,
            "before the start of a process that is not stationary": is_early,
            f"over {_MOST_NEW_STEPS:,} steps away": (new is None) & ~np.isin(times, self.steps),
        }
        for fault, bad in faults.items():
            for label in labels[bad].tolist():
                raise ValueError(f"Column {self.column!r} has {label!r}, which is {fault}.")
        assert new is not None
        steps = np.r_[self.steps, new]
        nodes = np.argsort(steps)[(times - steps.min()).astype(np.intp)]
        return Placement(one_each(nodes[codes], len(steps)), new)

    def extend(self, known: Floats, noise: Floats, new: Array, rho: Floats | None) -> Floats:
        """A stationary one is the same backwards."""
        assert rho is not None
        rho, n_before = rho[:, None], np.count_nonzero(new < self.steps[0])
        values = noise * (np.sqrt(1 - rho**2)[..., None] if self.is_stationary else 1)
        for end, nodes in (0, range(n_before - 1, -1, -1)), (-1, range(n_before, len(new))):
            last = known[..., end]
            for node in nodes:
                last = values[..., node] = rho * last + values[..., node]
        return values
