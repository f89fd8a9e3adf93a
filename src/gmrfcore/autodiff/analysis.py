"""A pattern, analysed once for the whole process, and the checks on what goes with it."""

import hashlib
import threading
from typing import Any

import numpy as np
from scipy import sparse

from .._support.memory import require_memory
from .._support.types import Array, Floats, Matrix
from ..linalg import _steps
from ..linalg._steps import Status, Step
from ..linalg.factor import analyze
from ..linalg.pattern import Pattern, as_matrix

MISMATCH = "The values or the right-hand side have the wrong length for this Precision."
_ANALYSED: dict[int, "Analysed"] = {}
_LOCK = threading.Lock()


def _digest(*arrays: Array) -> int:
    """A number that fits an int64, and is the same in every process."""
    digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def analysed(pattern: Pattern) -> "Analysed":
    """The one analysis of this pattern. So a model may make its Precision whenever it runs."""
    name = _digest(pattern.indptr, pattern.indices)
    with _LOCK:
        if name not in _ANALYSED:
            _ANALYSED[name] = Analysed(pattern)
        return _ANALYSED[name]


class Analysed:
    """Compiled programs find its steps by `key`. A factor is `n_factor` doubles."""

    def __init__(self, pattern: Pattern) -> None:
        analysis = analyze(pattern, "auto")
        steps = _steps.Steps(analysis)
        self.pattern, self.rows, self.columns = pattern, pattern.rows(), pattern.indices
        self.n, self.n_values, self.n_factor = pattern.n, steps.n_values, steps.n_factor
        self.key = _digest(pattern.indptr, pattern.indices, analysis.order, np.array(self.n_factor))
        steps.register(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return analysed, (self.pattern,)

    def length(self, step: Step) -> int | None:
        """Of a step's result. None stands for that of what is given."""
        return {Step.FACTOR: self.n_factor, Step.LOGDET: 1, Step.INVERSE: self.n_values}.get(step)

    def run(self, step: Step, factor: Floats, given: Floats) -> Floats:
        """A step, on contiguous vectors of doubles."""
        result = np.empty(self.length(step) or len(given))
        status = _steps.run(self.key, step, factor, given, result)
        if status == Status.NO_MEMORY:
            raise MemoryError
        if status == Status.MISMATCH:
            raise ValueError(MISMATCH)
        return result

    # In the shapes below, None is a length that is not known yet.

    def check_values(self, shape: tuple[int | None, ...]) -> None:
        if shape not in ((self.n_values,), (None,)):
            raise ValueError(
                f"values must be a vector of the pattern's {self.n_values} entries; its shape is "
                f"{shape}. Make it from those that Precision.values gives."
            )

    def check_sides(self, shape: tuple[int | None, ...]) -> None:
        if len(shape) not in (1, 2) or shape[0] not in (self.n, None):
            raise ValueError(
                f"b must be a vector or a matrix with {self.n} rows; its shape is {shape}."
            )

    def check_points(self, shape: tuple[int | None, ...]) -> None:
        if shape[-1:] not in ((self.n,), (None,)):
            raise ValueError(f"x must have {self.n} values on its last axis; its shape is {shape}.")

    def check_dense(self) -> None:
        require_memory(
            32.0 * self.n**2,
            "The second derivative of this log determinant, which is found through dense matrices,",
            "Take finite differences of its gradient.",
        )


def refuse_sparse(array: Any, name: str) -> None:
    if sparse.issparse(array):
        mend = "Pass it through Precision.values." if name == "values" else "Use its toarray()."
        raise TypeError(f"{name} must be a dense array, and not a sparse matrix. {mend}")


class OnPattern:
    """What the Precision of either library has."""

    def __init__(self, Q: Matrix) -> None:
        self._analysed = analysed(Pattern(as_matrix(Q, "Q")))

    def values(self, M: Matrix) -> Floats:
        """Return a symmetric matrix's entries on the pattern.

        It is linear in `M`, so a model can take the values of its fixed matrices once, and weight
        them by its parameters.

        Parameters
        ----------
        M : sparse or dense matrix
            Both triangles must be given. It may lack entries of the pattern, which count as zero.

        Returns
        -------
        ndarray
            The entries of both triangles, row by row, and within a row by column.

        Raises
        ------
        ValueError
            If `M` is not symmetric and finite, or has a non-zero entry outside the pattern.
        """
        pattern, matrix = self._analysed.pattern, as_matrix(M, "M")
        if matrix.shape[0] != pattern.n:
            raise ValueError(f"M has {matrix.shape[0]} rows, but the pattern has {pattern.n}.")
        rows, columns = (np.ascontiguousarray(axis, np.intc) for axis in matrix.nonzero())
        for k in np.flatnonzero(pattern.locate(rows, columns) < 0):
            raise ValueError(
                f"M[{rows[k]}, {columns[k]}] is outside the pattern. Make the Precision from a "
                "matrix that has every entry that you need, such as abs(Q) + abs(M)."
            )
        return pattern.values(matrix, "M").copy()

    def __repr__(self) -> str:
        return f"Precision(n={self._analysed.n}, n_values={self._analysed.n_values})"
