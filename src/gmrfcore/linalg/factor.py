"""`cholesky` and the `Factor` that it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._support import checks
from .._support.cores import n_threads
from .._support.memory import require_memory
from .._support.types import Floats, Ints, Matrix
from . import _pattern
from .backend import Analysis, Triangle
from .band import BandAnalysis
from .cholmod import CholmodAnalysis
from .errors import NotPositiveDefiniteError
from .pattern import Pattern, as_matrix
from .supernodal import SparseAnalysis

_BACKENDS: dict[str, Callable[[Pattern], Analysis]] = {
    "band": BandAnalysis,
    "sparse": SparseAnalysis,
    "cholmod": CholmodAnalysis,
}
# Below this, the least eigenvalue of the matrix scaled to a unit diagonal is rounding noise.
_SINGULAR = 16 * np.finfo(float).eps


def cholesky(Q: Matrix, backend: str = "auto", *, n_jobs: int | None = None) -> Factor:
    """Factorise a symmetric positive definite matrix.

    Parameters
    ----------
    Q : sparse or dense matrix
        Both triangles must be given. Stored zeros count as part of the pattern.
    backend : {"auto", "band", "sparse", "cholmod"}
        "auto" takes the one with the least estimated cost. "cholmod" needs scikit-sparse.
    n_jobs : int, optional
        The most threads for a large sparse factor, here and in `Factor.refactor`; by default one
        for each core. The result does not depend on it.

    Returns
    -------
    Factor
        It solves, gives the log determinant and the variances, and takes new values.

    Raises
    ------
    NotPositiveDefiniteError
        If `Q` is indefinite or singular up to rounding.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> factor = gm.cholesky([[2, -1], [-1, 2]])
    >>> factor.solve([1, 1]).round(12)
    array([1., 1.])
    """
    n_threads(n_jobs)
    matrix = as_matrix(Q, "Q")
    pattern = Pattern(matrix)
    values = pattern.values(matrix, "Q")
    return Factor(analyze(pattern, backend), values, n_jobs)


def analyze(pattern: Pattern, backend: str) -> Analysis:
    """Order a pattern for a back end, and refuse a factor that would not fit in memory."""
    if checks.choice(backend, "backend", ("auto", *_BACKENDS)) != "auto":
        analysis = _BACKENDS[backend](pattern)
    else:
        # CHOLMOD is no faster, so it is no candidate. Nothing beats a band that the matrix fills.
        analysis = BandAnalysis(pattern)
        if analysis.bandwidth < 8 or len(pattern.indices) < pattern.n * analysis.bandwidth:
            analysis = min(analysis, SparseAnalysis(pattern), key=lambda option: option.seconds)
    require_memory(
        analysis.n_bytes,
        f"The {analysis.name} factor of this matrix",
        "Try another backend, or a sparser matrix.",
    )
    return analysis


class Factor:
    """A Cholesky factor, made by `cholesky`. Results are in the order of the caller's matrix.

    It can be pickled, and read from several threads, even while one of them refactors it.
    """

    def __init__(self, analysis: Analysis, values: Floats, n_jobs: int | None = 1) -> None:
        self._analysis = analysis
        # Asking for the cores would show in the time of a small factor.
        self._n_jobs = n_jobs if analysis.n_bytes > 8e6 else 1
        self._diagonal = analysis.pattern.diagonal[analysis.order]
        self._set(values)

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._analysis.name

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return (self._analysis.pattern.n,) * 2

    @property
    def L(self) -> sparse.csc_array:
        """A new sparse lower triangle. With p the `permutation`, ``Q[p][:, p] = L @ L.T``."""
        require_memory(3 * self._analysis.n_bytes, "A copy of the factor", "Use solve_lower.")
        matrix = self._triangle.matrix()
        matrix.eliminate_zeros()
        return matrix

    @property
    def permutation(self) -> Ints:
        """The node of each row of `L`. `refactor` keeps it."""
        return self._analysis.order.astype(np.intp)

    def refactor(self, Q: Matrix) -> Factor:
        """Factorise new values on the same pattern, in place, and return this factor.

        Entries that `Q` lacks count as zero. After an error the factor is as it was before.
        """
        self._set(self._analysis.pattern.values(Q, "Q"))
        return self

    def solve(self, b: Matrix) -> Floats:
        """Return ``Q^-1 b``, for a vector or for a matrix with a right-hand side in each column."""
        b = self._sides(b)
        return self._state[1].solve(b) if b.size else b.copy()

    def solve_lower(self, b: Matrix) -> Floats:
        """Return the first half of a solve: the y for which ``L @ y[p] = b[p]``."""
        b, triangle = self._sides(b), self._triangle
        y = np.empty(b.shape)
        y[triangle.order] = triangle.forward(b) if b.size else b
        return y

    def solve_upper(self, b: Matrix) -> Floats:
        """Return the second half: the x for which ``L.T @ x[p] = b[p]``.

        If `b` is standard normal, x has the precision matrix Q.
        """
        b, triangle = self._sides(b), self._triangle
        return triangle.backward(b[triangle.order]) if b.size else b.copy()

    def logdet(self) -> float:
        """Return the log determinant of the matrix."""
        return self._state[2]

    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of ``Q^-1``, by Takahashi's recursions."""
        diagonal = np.empty(self.shape[0])
        diagonal[self._analysis.order] = self._inverse(whole=False)
        return diagonal

    def selected_inverse(self) -> sparse.csr_array:
        """Return the entries of ``Q^-1`` on the pattern of Q, its stored zeros included."""
        return self._analysis.pattern.matrix(self._inverse(whole=True)).copy()

    def _inverse(self, whole: bool) -> Floats:
        require_memory(2 * self._analysis.n_bytes, "The partial inverse", "Try another backend.")
        return self._triangle.inverse(whole)

    def _sides(self, b: Any) -> Floats:
        if not _pattern.is_finite(b):
            b = checks.finite(b.toarray() if sparse.issparse(b) else b, "b")
        if b.ndim not in (1, 2) or len(b) != len(self._diagonal):
            raise ValueError(f"b must have {self.shape[0]} rows; its shape is {b.shape}.")
        return b

    def __repr__(self) -> str:
        return f"Factor(n={self.shape[0]}, backend={self.backend!r})"

    @property
    def _triangle(self) -> Triangle:
        return self._state[1]

    def _matrix(self) -> sparse.csr_array:
        return self._analysis.pattern.matrix(self._state[0])

    def _snapshot(self) -> Factor:
        """A factor that keeps these values when this one is refactored."""
        twin = object.__new__(Factor)
        twin.__dict__ = self.__dict__.copy()
        return twin

    def _quadratic_forms(self, x: Floats) -> Any:
        pattern = self._analysis.pattern
        return _pattern.quadratic_forms(
            pattern.indptr, pattern.indices, pattern.diagonal, self._state[0], x
        )

    def _set(self, values: Floats) -> None:
        triangle = self._analysis.factorize(
            values, 1 if self._n_jobs == 1 else n_threads(self._n_jobs)
        )
        logdet, weakest = _pattern.read_pivots(triangle.pivots, values, self._diagonal)
        if weakest < 1e-2:
            self._refuse_singular(triangle, values)
        self._state = (values, triangle, logdet)

    def _refuse_singular(self, triangle: Triangle, values: Floats) -> None:
        """Rounding can leave a small positive pivot where the true one is zero.

        One step of inverse iteration from the weakest pivot bounds the least eigenvalue from above.
        """
        weakest = np.argmin(triangle.pivots**2 / values[self._diagonal])
        unit = np.zeros(self.shape[0])
        unit[weakest] = 1
        x = triangle.backward(unit)  # x^T Q x = 1
        with np.errstate(over="ignore", invalid="ignore"):
            size = (x * values[self._analysis.pattern.diagonal]) @ x
        if not size * _SINGULAR < 1:
            raise NotPositiveDefiniteError(int(self._analysis.order[weakest]))


def triangle_of(factor: Factor) -> Triangle:
    """Its present L."""
    return factor._triangle


def matrix_of(factor: Factor) -> sparse.csr_array:
    """The matrix that was factorised, as it was checked."""
    return factor._matrix()
