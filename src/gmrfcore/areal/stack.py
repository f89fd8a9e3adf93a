"""The factor of a matrix that falls into parts, most of which have one pattern."""

import numpy as np
from scipy import sparse

from .._support.types import Ints
from ..linalg.pattern import Pattern
from ..linalg.supernodal import SparseAnalysis
from ._modal import Stack


class StackedAnalysis:
    """No link joins two `labels`. Parts that are alike share their tables, which stay in cache."""

    def __init__(self, links: sparse.csr_array, labels: Ints) -> None:
        known, orders = dict[tuple[bytes, bytes], SparseAnalysis](), []
        self._parts = list[SparseAnalysis]()
        for label in np.unique(labels):
            nodes = np.flatnonzero(labels == label)
            own = links[nodes][:, nodes].sorted_indices()
            if (key := (own.indptr.tobytes(), own.indices.tobytes())) not in known:
                known[key] = SparseAnalysis(Pattern(own))
            self._parts.append(known[key])
            orders.append(nodes[known[key].order])
        self.order, self._firsts = np.concatenate(orders), np.cumsum([0, *map(len, orders)])
        self.n_bytes = sum(part.n_bytes for part in self._parts)

    @property
    def structure(self) -> Stack:
        return Stack([part.structure for part in self._parts])

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        offsets, start = np.empty(len(rows), np.int64), 0
        for part, first, end in zip(self._parts, self._firsts, self._firsts[1:], strict=False):
            own = np.flatnonzero((first <= columns) & (columns < end))
            ends = ((places[own] - first).astype(np.intc) for places in (rows, columns))
            offsets[own] = start + part.locate(*ends)
            start += part.structure.size
        return offsets
