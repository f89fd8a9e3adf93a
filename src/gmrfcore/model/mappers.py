"""From the columns of any rows to the nodes of a component."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.archive import record
from .._support.types import Array, Floats, Ints
from ..inputs.columns import Column

Columns = Mapping[str, Column]


class Mapper:
    nodes: Array  # their labels

    @property
    def inputs(self) -> list[str]:
        """The keys of the columns that it reads."""
        raise NotImplementedError

    def loading(self, columns: Columns) -> sparse.csr_array:
        """Rows by nodes."""
        raise NotImplementedError


def one_each(nodes: Ints, n_nodes: int) -> sparse.csr_array:
    """The loading of rows that each have one node."""
    n = len(nodes)
    return sparse.csr_array((np.ones(n), nodes, np.arange(n + 1)), (n, n_nodes))


def weighted(loading: sparse.csr_array, weights: Floats) -> sparse.csr_array:
    """Each row times its weight. An entry stays though its weight is zero."""
    data = loading.data * np.repeat(weights, np.diff(loading.indptr))
    return sparse.csr_array((data, loading.indices, loading.indptr), loading.shape)


def row_products(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker product of each row of one with that of the other."""
    counts, width = np.diff(second.indptr), second.shape[1]
    rows = np.repeat(np.arange(first.shape[0]), np.diff(first.indptr))
    spread = weighted(second[rows], first.data)
    nodes = np.repeat(first.indices.astype(np.intp), counts[rows]) * width + spread.indices
    shape = first.shape[0], first.shape[1] * width
    return sparse.csr_array((spread.data, nodes, spread.indptr[first.indptr]), shape)


@record("Labelled")
@dataclass(frozen=True)
class Labelled(Mapper):
    """A column names each row's node."""

    column: str
    nodes: Array

    @property
    def inputs(self) -> list[str]:
        return [self.column]

    def loading(self, columns: Columns) -> sparse.csr_array:
        places = columns[self.column].among(self.nodes, f"Column {self.column!r}")
        return one_each(places, len(self.nodes))


@record("Product")
@dataclass(frozen=True)
class Product(Mapper):
    """Its nodes are the pairs of two others' nodes."""

    first: Mapper
    second: Mapper

    @property
    def inputs(self) -> list[str]:
        return self.first.inputs + self.second.inputs

    @property
    def nodes(self) -> Array:  # type: ignore[override]
        return np.arange(len(self.first.nodes) * len(self.second.nodes))

    def loading(self, columns: Columns) -> sparse.csr_array:
        return row_products(self.first.loading(columns), self.second.loading(columns))
