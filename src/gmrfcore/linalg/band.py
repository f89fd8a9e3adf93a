"""The band back end: reverse Cuthill-McKee, then a band Cholesky."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .. import _band
from .._support.memory import aligned_zeros
from .._support.types import Floats, Ints, Matrix
from .backend import Analysis, Triangle
from .errors import NotPositiveDefiniteError
from .pattern import Pattern, as_matrix


def reverse_cuthill_mckee(Q: Matrix) -> Ints:
    """Order the nodes of a matrix so that its bandwidth is small.

    Several starting nodes are tried. The given order is kept unless another is narrower.

    Parameters
    ----------
    Q : sparse or dense square matrix
        Only the positions of its non-zero entries count, and they are made symmetric.

    Returns
    -------
    p : ndarray of int
        A permutation such that ``Q[p][:, p]`` has a small bandwidth.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> gm.reverse_cuthill_mckee([[1, 0, 1], [0, 1, 1], [1, 1, 1]]).tolist()
    [1, 2, 0]
    """
    matrix = as_matrix(Q, "Q").tocsr(copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return _order(Pattern(matrix)).astype(np.intp)


def _order(pattern: Pattern) -> Ints:
    order, work = np.empty(pattern.n, np.intc), np.empty(3 * pattern.n, np.intc)
    _band.reverse_cuthill_mckee(pattern.indptr, pattern.indices, order, work)
    return order


class BandAnalysis(Analysis):
    name = "band"

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.order = _order(pattern)
        self._slots, rows, columns = pattern.lower_triangle(self.order)
        self.bandwidth = int((rows - columns).max())
        self.stride, self.size = _band.layout(pattern.n, self.bandwidth)
        self._targets = self.locate(rows, columns)
        self.n_bytes = 8.0 * self.size
        self.seconds = pattern.n * (30 + 2.5 * self.stride + self.bandwidth**2 / 30) * 1e-9

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        return columns.astype(np.int64) * self.stride + rows

    def factorize(self, values: Floats, n_threads: int = 1) -> Triangle:
        storage = aligned_zeros(self.size)
        storage[self._targets] = values.take(self._slots)
        failed = _band.factor(storage, self.pattern.n, self.bandwidth)
        if failed:
            raise NotPositiveDefiniteError(int(self.order[failed - 1]))
        return BandTriangle(self, storage)


class BandTriangle(Triangle):
    def __init__(self, analysis: BandAnalysis, storage: Floats) -> None:
        self.order, self._analysis = analysis.order, analysis
        self._band = (storage, len(self.order), analysis.bandwidth)
        self._diagonal = slice(0, len(self.order) * (analysis.stride + 1), analysis.stride + 1)
        self.pivots = storage[self._diagonal].copy()

    def _solve(self, b: Floats, transpose: bool) -> Floats:
        n, width = len(b), b.size // len(b)
        work = np.zeros((-(-n // 8) * 8, 1 if width == 1 else -(-width // 8) * 8))
        work[:n, :width] = b.reshape(n, width)
        _band.solve(*self._band, work, transpose)
        return work[:n, :width].reshape(b.shape)

    def forward(self, b: Floats) -> Floats:
        return self._solve(b.take(self.order, axis=0), False)

    def backward(self, z: Floats) -> Floats:
        x = np.empty(z.shape)
        x[self.order] = self._solve(z, True)
        return x

    def matrix(self) -> sparse.csc_array:
        storage, n, bandwidth = self._band
        columns = storage.reshape(-1, self._analysis.stride + 1)[:n, : bandwidth + 1]
        return sparse.dia_array((columns.T, -np.arange(bandwidth + 1)), (n, n)).tocsc()

    def inverse(self, whole: bool) -> Floats:
        analysis, inverse = self._analysis, np.zeros_like(self._band[0])
        _band.invert(*self._band, inverse)
        if not whole:
            return inverse[self._diagonal]
        return analysis.pattern.symmetric(analysis._slots, inverse[analysis._targets])
