"""Share a large factorisation among threads. _schedule.pyx says how."""

import contextlib
from dataclasses import dataclass

import numpy as np

from .._support.threads import thread_pool
from .._support.types import Floats, Ints
from ._schedule import Run, Schedule

_N_SUBTREES = 100  # roughly
_LEAST_FLOPS = 2e7  # that are worth a thread


@dataclass(frozen=True)
class Tasks:
    """Runs of panels, in an order in which none needs a later one."""

    firsts: Ints
    ends: Ints
    task_of: Ints  # by panel
    entry_starts: Ints  # by node, among the structure's slots


def tasks_of(above: Ints, work: Floats, entry_starts: Ints) -> Tasks:
    """For panels in postorder, with these parents."""
    limit, totals, levels = work.sum() / _N_SUBTREES, work.tolist(), [0] * len(above)
    for panel, parent in enumerate(above.tolist()):
        levels[panel] += totals[panel] > limit  # so 0 within the subtrees
        if parent >= 0:
            totals[parent] += totals[panel]
            levels[parent] = max(levels[parent], levels[panel])
    level, before = np.array(levels), np.r_[0, np.cumsum(work)]
    roots = np.flatnonzero((above < 0) | (level[above] > 0))
    small = roots[level[roots] == 0]
    full = small[np.diff(before[small + 1] // (limit / 2), prepend=0) > 0]
    top = np.flatnonzero(level)
    bounds = np.unique(np.r_[0, full + 1, top, top + 1, len(above)])
    order = np.lexsort((-np.diff(before[bounds]), level[bounds[:-1]]))
    task_of = np.repeat(np.argsort(order), np.diff(bounds))
    arrays = bounds[:-1][order], bounds[1:][order], task_of, entry_starts
    return Tasks(*(array.astype(np.intc) for array in arrays))


def factorize(
    schedule: Schedule, entries: Floats, values: Floats, pivots: Floats, n_threads: int
) -> int:
    """Fill the values and the pivots. Return 0, or one plus the first column with a bad pivot."""
    run = Run(schedule, entries, values, pivots)
    with thread_pool(n_threads) as pool:
        with contextlib.suppress(RuntimeError):  # fewer threads do the same work
            for _ in range(n_threads - 1):
                pool.submit(run.work)
        run.work()
    outcomes = np.asarray(run.outcomes)
    return int(outcomes[outcomes > 0].min()) if outcomes.any() else 0


def useful_threads(n_flops: float, most: int) -> int:
    return int(min(most, 1 + n_flops // _LEAST_FLOPS))
