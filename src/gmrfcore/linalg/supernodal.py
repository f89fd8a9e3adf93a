"""The sparse back end: a supernodal Cholesky that needs no system library."""

import collections
import functools
import weakref

import numpy as np
from scipy import sparse

from .._support.types import Floats, Ints
from . import _inverse, _symbolic, schedule
from ._schedule import Schedule
from ._sparse import Structure
from .backend import Analysis, Triangle
from .errors import NotPositiveDefiniteError
from .ordering import Orderer
from .pattern import Pattern
from .tree import Tree, best_tree


class SparseAnalysis(Analysis):
    """The order is the one that needs the least work, unless `orderer` says how to find it."""

    name = "sparse"

    def __init__(self, pattern: Pattern, orderer: Orderer | None = None) -> None:
        self._tree = tree = Tree(pattern, orderer(pattern)) if orderer else best_tree(pattern)
        self.pattern, self.order, self.n_flops = pattern, tree.order, tree.n_flops
        self._owner = np.empty(pattern.n, np.intc)
        shortest = 14 if tree.counts.sum() < 800_000 else 0  # see simd/column.h
        _symbolic.supernodes(tree.parent, tree.counts, shortest, self._owner)
        self._first = np.flatnonzero(np.diff(self._owner, prepend=-1, append=-1)).astype(np.intc)
        last, widths = self._first[1:] - 1, np.diff(self._first).astype(np.int64)
        parents = tree.parent[last]
        self._above = np.where(parents < 0, -1, self._owner[parents]).astype(np.intc)
        self._heights = widths + tree.counts[last] - 1

        n_values = float(self._heights @ widths)
        self.n_bytes = 8 * n_values + 16.0 * self._heights.sum()
        scattered = float(((tree.counts[last] - 1.0) ** 2).sum()) / 2
        self.seconds = (40 * pattern.n + 5 * n_values + 0.8 * scattered + self.n_flops / 35) * 1e-9

    @functools.cached_property
    def _layout(self) -> tuple[Structure, Ints, Ints]:
        """Made on first use, after the factor's size has been checked."""
        row_start = np.r_[0, np.cumsum(self._heights)]
        rows, seen = np.empty(row_start[-1], np.intc), np.empty_like(self._above)
        _symbolic.supernode_rows(
            *self._tree.reordered(), self._owner, self._above, row_start[:-1].copy(), rows, seen
        )
        slots, *entries = self.pattern.lower_triangle(self.order)
        targets = np.empty(len(slots), np.int64)
        structure = Structure(self.order, self._owner, self._first, row_start, rows, slots, targets)
        structure.locate(entries[0], entries[1], targets)
        return structure, slots, targets

    @property
    def structure(self) -> Structure:
        return self._layout[0]

    @functools.cached_property
    def _large(self) -> tuple[Schedule, collections.deque[Floats]]:
        """The schedule, and the storage of the last factor that was dropped, to be used again."""
        work = (self._heights + 50.0) ** 2 * (np.diff(self._first) + 4)
        entry_starts = np.searchsorted(self._layout[1], self.pattern.indptr)
        tasks = schedule.tasks_of(self._above, work, entry_starts)
        return Schedule(self.structure, tasks), collections.deque(maxlen=1)

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "_large"}

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        offsets = np.empty(len(rows), np.int64)
        self.structure.locate(rows, columns, offsets)
        return offsets

    def factorize(self, values: Floats, n_threads: int = 1) -> Triangle:
        structure = self._layout[0]
        if structure.is_large:
            plan, spares = self._large
            storage = _borrow(spares, structure.size)
            pivots: Floats = np.empty(structure.n)
            n_threads = schedule.useful_threads(self.n_flops, n_threads)
            failed = schedule.factorize(plan, values, storage, pivots, n_threads)
        else:
            failed, storage, pivots = structure.factorize(values)
        if failed:
            raise NotPositiveDefiniteError(int(self.order[failed - 1]))
        return SparseTriangle(self, storage, pivots)


def _borrow(spares: collections.deque[Floats], size: int) -> Floats:
    """An array whose memory joins the spares once no factor, copy, view or pickle refers to it."""
    try:
        memory = spares.pop()
    except IndexError:
        memory = np.zeros(size)
    storage = np.frombuffer(memory.data)  # views of a plain view would refer to `memory` instead
    weakref.finalize(storage, spares.append, memory).atexit = False
    return storage


class SparseTriangle(Triangle):
    def __init__(self, analysis: SparseAnalysis, storage: Floats, pivots: Floats) -> None:
        self.order, self.pivots, self._pattern = analysis.order, pivots, analysis.pattern
        self._storage, (self._structure, self._slots, self._targets) = storage, analysis._layout

    def forward(self, b: Floats) -> Floats:
        return self._structure.solve(self._storage, np.ascontiguousarray(b, float), True, False)

    def backward(self, z: Floats) -> Floats:
        return self._structure.solve(self._storage, np.ascontiguousarray(z, float), False, True)

    def solve(self, b: Floats) -> Floats:
        return self._structure.solve(self._storage, np.ascontiguousarray(b, float), True, True)

    def matrix(self) -> sparse.csc_array:
        return sparse.csc_array(
            self._structure.lower_triangle(self._storage), (len(self.order),) * 2
        )

    def inverse(self, whole: bool) -> Floats:
        inverse, diagonal = _inverse.invert(self._structure, self._storage)
        return self._pattern.symmetric(self._slots, inverse[self._targets]) if whole else diagonal
