"""A design matrix, with the places in a sparse factor that its rows add to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.types import Ints
from ..linalg.pattern import kernel_matrix
from ..linalg.supernodal import SparseAnalysis
from ._design import Design


@dataclass(frozen=True)
class DesignTable:
    """Columns are in the factor's order. Pairs are the lower triangle of a row's outer product."""

    matrix: sparse.csr_array
    pair_targets: Ints  # among the factor's values
    scaled: Ints  # the entries that a term multiplies, as a shared effect's loading does
    scale_terms: Ints

    def kernel(self) -> Design:
        return Design(self)


def design_table(
    design: sparse.csr_array,
    analysis: SparseAnalysis,
    terms_of: Callable[[Ints, Ints], Ints] | None = None,
) -> DesignTable:
    """For a factor whose pattern includes that of design.T @ design.

    `terms_of` takes the rows and the columns of entries, and gives each one's term or -1.
    """
    design = kernel_matrix(design[:, analysis.order])
    counts = np.diff(design.indptr)
    row_start = np.repeat(design.indptr[:-1], counts)
    partners = np.arange(design.nnz) - row_start + 1
    first = np.repeat(np.arange(design.nnz), partners)
    second = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners - row_start, partners)
    rows = np.repeat(np.arange(len(counts)), counts)
    terms = terms_of(rows, analysis.order[design.indices]) if terms_of else rows[:0]
    return DesignTable(
        matrix=design,
        pair_targets=analysis.locate(design.indices[first], design.indices[second]),
        scaled=np.flatnonzero(terms >= 0),
        scale_terms=terms[terms >= 0].astype(np.intp),
    )


def plain_table(matrix: sparse.csr_array) -> DesignTable:
    """For products alone, with no pairs."""
    return DesignTable(kernel_matrix(matrix), np.zeros(0, np.int64), *np.zeros((2, 0), np.intp))
