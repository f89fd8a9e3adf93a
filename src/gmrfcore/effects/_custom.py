"""An effect with the user's own precision matrix."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse import csgraph

from .._support import checks
from .._support.types import Array, Floats, Ints, Label, Matrix
from ..inputs import matching
from ..linalg.errors import NotPositiveDefiniteError
from ..linalg.field import GMRF
from ..linalg.pattern import Pattern, as_matrix, kernel_matrix
from ..model.components import Block, Term
from ..model.hyperparameters import Spread
from ..model.mappers import Indexed, Labelled
from ._base import ByRow, Effect, Given, Reading, one_node_a_row


class Custom(Effect):
    """An effect whose precision matrix is ``precision * structure``.

    Parameters
    ----------
    structure : sparse or dense matrix
        Symmetric, and positive definite apart from `null_space`. `index` holds the numbers of its
        rows from 0, or the labels of a DataFrame: those of its index, or else of its header.
    null_space : array, optional
        Columns that span the null space. The effect is orthogonal to them. They may be redundant.
    scale : bool
        Make the geometric mean of the variances ``1 / precision``.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> gm.effects.Custom(gm.precisions.random_walk(4), null_space=[1, 1, 1, 1], sd=0.5)
    Custom(sd=0.5)
    """

    def __init__(
        self,
        structure: Matrix,
        *,
        null_space: ArrayLike | None = None,
        scale: bool = False,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        index: ByRow = None,
        weights: ByRow = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), None, index, weights)
        self._is_labelled = matching.has_labels(structure)
        self._ids = (
            matching.rows_of_table(structure, "structure").ids
            if self._is_labelled
            else np.arange(as_matrix(structure, "structure").shape[0])
        )
        header = list(getattr(structure, "columns", ()))
        is_named = not self._is_labelled and header not in ([], self._ids.tolist())
        self._header = matching.distinct(header, "structure") if is_named else None
        matrix = as_matrix(
            structure if is_named else matching.align_square(structure, self._ids, "structure"),
            "structure",
        )
        pattern = Pattern(matrix)
        matrix = kernel_matrix(pattern.matrix(pattern.values(matrix, "structure")))
        n = matrix.shape[0]
        null = np.zeros((n, 0))
        if null_space is not None:
            given = (
                sparse.coo_array(null_space).toarray()
                if sparse.issparse(null_space)
                else null_space
            )
            own = list(getattr(given, "index", ())) if matching.has_labels(given) else []
            null = checks.finite(
                matching.align(given, self._labels_for(own), "null_space"), "null_space"
            )
            null = _independent(null[:, None] if null.ndim == 1 else null)
        if null.ndim != 2 or not null.shape[1] < len(null) == n:
            raise ValueError(
                f"null_space must have {n} rows, and fewer columns; it is {null.shape}."
            )
        try:
            field = GMRF.intrinsic(matrix, null_space=null) if null.size else GMRF(matrix)
        except NotPositiveDefiniteError as error:
            raise ValueError(
                f"structure is singular or indefinite at node {error.node}. If it is singular, "
                "give all of its null space with null_space=."
            ) from None
        if checks.flag(scale, "scale"):
            variances = field.variance()
            matrix = matrix * np.exp(np.log(variances[variances > 1e-12 * variances.max()]).mean())
        sums = _free_levels(matrix) if null.size else []
        if len(sums) == null.shape[1]:
            self._block = Block([Term(matrix)], n - len(sums), sums)
        else:
            self._block = Block([Term(matrix)], n - null.shape[1], normals=np.linalg.qr(null)[0].T)

    def _labels_for(self, wanted: Iterable[Label]) -> Array:
        """Those of its rows. A header that the data do not go by, such as V1, V2, is no label."""
        if self._header is None:
            return self._ids
        by_header, by_place = (matching.lookup(wanted, ids) for ids in (self._header, self._ids))
        is_used = max(by_header, default=-1) >= 0 and (-1 not in by_header or -1 in by_place)
        return self._header if is_used else self._ids

    def _inputs(self, name: str) -> dict[str, object]:
        is_bare = self._index is None and not self._is_labelled and self._header is None
        return super()._inputs(name) | (
            {f"the structure of {name!r}": self._ids} if is_bare else {}
        )

    def _read(self, index: list[Label], name: str) -> Reading:
        ids = self._labels_for(index)
        return one_node_a_row(Labelled("", ids), matching.positions(index, ids, name))

    def _read_own(self, ids: Array, name: str) -> Reading:
        if len(ids) != len(self._ids):
            raise ValueError(
                f"The structure of {name!r} has {len(self._ids)} rows, but the data {len(ids)}. "
                "Give each row's node with index=."
            )
        has_labels = self._is_labelled or self._labels_for(ids.tolist()) is self._header
        if has_labels and ids.tolist() != list(range(len(ids))):
            return self._read(ids.tolist(), f"observed, unlike the structure of {name!r},")
        nodes = self._ids if self._is_labelled else ids
        return one_node_a_row(Labelled("", nodes), np.arange(len(ids)))

    def _blocks(self, mapper: Indexed) -> list[Block]:
        return [dataclasses.replace(self._block)]


def _independent(columns: Floats) -> Floats:
    """Those that are not combinations of the others."""
    if columns.ndim != 2 or not columns.size:
        return columns
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    triangle, order = linalg.qr(columns / sizes, mode="r", pivoting=True)
    return columns[:, np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-10)])]


def _free_levels(matrix: sparse.csr_array) -> list[Ints]:
    """The components of several nodes on which a constant is in the null space."""
    component = csgraph.connected_components(matrix, directed=False)[1]
    held = np.bincount(component, np.abs(matrix.sum(axis=1)) > 1e-10 * matrix.diagonal())
    free = np.flatnonzero((held == 0) & (np.bincount(component) > 1))
    return [np.flatnonzero(component == k) for k in free]
