"""From the columns of any rows to the nodes of a component, and from fitted nodes to new ones.

Arrays of draws are (draw, copy, node). A copy is a node of an interaction's other factor.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._support.archive import record
from .._support.types import Array, Floats, Ints
from ..inputs import matching
from ..inputs.columns import Column
from ..linalg.factor import cholesky
from ..linalg.field import GMRF

Rhos = Sequence[Floats | None]  # the draws of each factor's, if it has one


@dataclass(frozen=True)
class NewRows:
    columns: Mapping[str, Column]
    ids: Array
    fitted: Ints  # the row of the fit that each one is, or -1


class Placement(NamedTuple):
    loading: sparse.csr_array  # rows by the fitted nodes, and then the new ones
    new: Any  # an entry for each of those, as the mapper's `extend` needs it


class Mapper:
    nodes: Array  # their labels

    @property
    def inputs(self) -> list[str]:
        """The keys of the columns that it reads."""
        return []

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.nodes),)

    @property
    def has_levels(self) -> bool:
        """Whether each value of its columns is a node."""
        return True

    def place(self, rows: NewRows, name: str) -> Placement:
        """`name` is the effect's."""
        raise NotImplementedError

    def extend(self, known: Floats, noise: Floats, new: Array, rho: Floats | None) -> Floats:
        """The new nodes, given the fitted ones. The noise has the effect's sd."""
        return noise

    def extended(self, known: Floats, noise: Floats, new: Any, rho: Floats | None) -> Floats:
        """The fitted nodes, and then those."""
        if not len(new):
            return known
        return np.concatenate([known, self.extend(known, noise, new, rho)], axis=2)

    def complete(
        self, known: Floats, sd: Floats, new: Any, rhos: Rhos, rng: np.random.Generator
    ) -> Floats:
        """All the nodes of a placement, from the fitted ones as the posterior has them."""
        noise = sd * rng.standard_normal((len(known), 1, len(new)))
        return self.extended(known[:, None], noise, new, rhos[0])


@dataclass(frozen=True)
class Indexed(Mapper):
    """A column says where each row is."""

    column: str
    nodes: Array

    @property
    def inputs(self) -> list[str]:
        return [self.column]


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
class Labelled(Indexed):
    """The nodes of a graph or of a matrix, to which none can be added."""

    def place(self, rows: NewRows, name: str) -> Placement:
        places = rows.columns[self.column].among(self.nodes, f"Column {self.column!r}")
        return Placement(one_each(places, len(self.nodes)), np.zeros(0))


@record("Independent")
class Independent(Indexed):
    """Each new label is a new node."""

    def place(self, rows: NewRows, name: str) -> Placement:
        column = rows.columns[self.column]
        nodes = np.array(matching.lookup(column.levels.tolist(), self.nodes), np.intp)
        return _with_new(nodes, column.codes, len(self.nodes))


@record("Own")
@dataclass(frozen=True)
class Own(Mapper):
    """An effect with no index. If it is independent, a row that was not fitted is a new node."""

    nodes: Array
    of_row: Ints
    is_independent: bool

    def place(self, rows: NewRows, name: str) -> Placement:
        for row in [] if self.is_independent else rows.ids[rows.fitted < 0].tolist():
            raise ValueError(
                f"Row {row!r} of data is not among those fitted, and the effect {name!r} has no "
                "index= to place it by. Give data the fitted rows' labels as its index."
            )
        nodes = np.where(rows.fitted < 0, -1, self.of_row[rows.fitted])
        return _with_new(nodes, np.arange(len(nodes)), len(self.nodes))


def _with_new(nodes: Ints, codes: Ints, n_fitted: int) -> Placement:
    new = np.flatnonzero(nodes < 0)
    nodes[new] = n_fitted + np.arange(len(new))
    return Placement(one_each(nodes[codes], n_fitted + len(new)), new)


@record("Structure")
@dataclass(frozen=True)
class Structure:
    """A precision matrix: the sum of these, each times rho^a (1 - rho)^b (1 + rho)^c."""

    matrices: list[sparse.csr_array]
    powers: Ints
    null_space: Floats  # in columns

    def draw(self, shape: tuple[int, ...], rho: Floats | None, rng: np.random.Generator) -> Floats:
        """For a shape (draw, copy)."""
        if rho is None:
            (matrix,), null = self.matrices, self.null_space
            field = GMRF.intrinsic(matrix, null_space=null) if null.size else GMRF(matrix)
            return field.sample(shape, rng)
        work = sparse.csr_array(sum(abs(matrix) for matrix in self.matrices))
        entries = np.array([matrix[work.nonzero()] for matrix in self.matrices])
        factor, draws = None, []
        for value in rho:
            work.data = (
                np.prod(np.array([value, 1 - value, 1 + value]) ** self.powers, axis=1) @ entries
            )
            factor = factor.refactor(work) if factor else cholesky(work, n_jobs=1)
            draws.append(GMRF(factor).sample(shape[1], rng))
        return np.array(draws)


@record("Product")
@dataclass(frozen=True)
class Product(Mapper):
    """Its nodes are the pairs of two others' nodes, and its precision the product of theirs."""

    factors: tuple[Mapper, Mapper]
    structures: tuple[Structure, Structure]

    @property
    def inputs(self) -> list[str]:
        return [key for factor in self.factors for key in factor.inputs]

    @property
    def nodes(self) -> Array:  # type: ignore[override]
        return np.arange(math.prod(self.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.nodes) for factor in self.factors)

    def place(self, rows: NewRows, name: str) -> Placement:
        """Its loading is on the grid that `complete` makes."""
        first, second = (factor.place(rows, name) for factor in self.factors)
        return Placement(row_products(first.loading, second.loading), (first.new, second.new))

    def complete(
        self, known: Floats, sd: Floats, new: Any, rhos: Rhos, rng: np.random.Generator
    ) -> Floats:
        """One factor is extended at a time, with noise that has the other's covariance."""
        (first, second), n_draws = self.factors, len(known)
        if n_new := len(new[0]):
            noise = self.structures[1].draw((n_draws, n_new), rhos[1], rng).swapaxes(1, 2)
            known = first.extended(known.swapaxes(1, 2), sd * noise, new[0], rhos[0]).swapaxes(1, 2)
        if n_new := len(new[1]):
            noise = self.structures[0].draw((n_draws, n_new), rhos[0], rng)
            more = rng.standard_normal((n_draws, n_new, len(new[0])))
            noise = first.extended(noise, more, new[0], rhos[0]).swapaxes(1, 2)
            known = second.extended(known, sd * noise, new[1], rhos[1])
        return known


@record("ByLevel")
@dataclass(frozen=True)
class ByLevel(Mapper):
    """A copy of another's nodes for each level of a column. The level is the last axis."""

    inner: Mapper
    column: str
    levels: Array

    @property
    def inputs(self) -> list[str]:
        return [*self.inner.inputs, self.column]

    @property
    def nodes(self) -> Array:  # type: ignore[override]
        return np.arange(math.prod(self.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.inner.shape, len(self.levels)

    def place(self, rows: NewRows, name: str) -> Placement:
        loading, new = self.inner.place(rows, name)
        codes = rows.columns[self.column].among(self.levels, f"Column {self.column!r}")
        return Placement(row_products(loading, one_each(codes, len(self.levels))), new)

    def complete(
        self, known: Floats, sd: Floats, new: Any, rhos: Rhos, rng: np.random.Generator
    ) -> Floats:
        """`sd` has each draw's root of the covariance, which mixes independent copies."""
        n, n_levels = len(known), len(self.levels)
        white = np.linalg.solve(sd, known.reshape(n, -1, n_levels).swapaxes(1, 2))
        copies = [
            self.inner.complete(own.reshape(known.shape[:-1]), np.ones((n, 1, 1)), new, rhos, rng)
            for own in white.swapaxes(0, 1)
        ]
        return np.stack(copies, -1).reshape(n, -1, n_levels) @ sd.swapaxes(1, 2)


def without_levels(mapper: Mapper) -> Mapper:
    return mapper.inner if isinstance(mapper, ByLevel) else mapper
