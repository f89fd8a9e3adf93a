"""A design matrix, with the places in a sparse factor that its rows add to."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.types import Floats, Ints
from ..linalg.pattern import kernel_matrix
from ..linalg.supernodal import SparseAnalysis
from ._design import Design


@dataclass(frozen=True)
class DesignTable:
    """Columns are in the factor's order. Pairs are the lower triangle of a row's outer product."""

    matrix: sparse.csr_array
    pair_starts: Ints  # by row
    pair_targets: Ints  # among the factor's values
    pair_products: Floats

    def kernel(self) -> Design:
        return Design(self)


def design_table(design: sparse.csr_array, analysis: SparseAnalysis) -> DesignTable:
    """For a factor whose pattern includes that of design.T @ design."""
    design = kernel_matrix(design[:, analysis.order])
    counts = np.diff(design.indptr)
    row_start = np.repeat(design.indptr[:-1], counts)
    partners = np.arange(design.nnz) - row_start + 1
    first = np.repeat(np.arange(design.nnz), partners)
    second = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners - row_start, partners)
    return DesignTable(
        matrix=design,
        pair_starts=np.r_[0, np.cumsum(counts * (counts + 1) // 2)].astype(np.intc),
        pair_targets=analysis.locate(design.indices[first], design.indices[second]),
        pair_products=design.data[first] * design.data[second],
    )


def plain_table(matrix: sparse.csr_array) -> DesignTable:
    """For products alone, with no pairs."""
    return DesignTable(
        kernel_matrix(matrix), np.zeros(1, np.intc), np.zeros(0, np.int64), np.zeros(0)
    )
