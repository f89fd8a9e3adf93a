"""Precision matrices of common fields, as sparse arrays.

Each is for a precision of 1: multiply it by your own. A function's pattern does not depend on
`rho` or `range`, so its results can go to `Factor.refactor`. The singular ones go to
`GMRF.intrinsic`.

Examples
--------
>>> from gmrfcore import precisions
>>> precisions.random_walk(3).toarray()
array([[ 1., -1.,  0.],
       [-1.,  2., -1.],
       [ 0., -1.,  1.]])
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._support import checks
from ._support.memory import require_memory
from ._support.types import Floats, Matrix
from .correlation import functions, spectrum
from .graph import Graph, check_graph
from .inputs import levels
from .linalg.field import GMRF, geometric_means
from .linalg.pattern import as_matrix
from .model.walks import walk_structure

__all__ = [
    "ar1",
    "icar",
    "kronecker",
    "lattice",
    "leroux",
    "proper_car",
    "random_walk",
    "scaling_factor",
]


def _combine(diagonal: Floats, adjacency: Matrix, weight: float) -> sparse.csr_array:
    """diag(diagonal) - weight * adjacency, with any zeros stored."""
    links, nodes = sparse.coo_array(adjacency), np.arange(len(diagonal))
    positions = (np.r_[nodes, links.row], np.r_[nodes, links.col])
    return sparse.csr_array((np.r_[diagonal, -weight * links.data], positions))


def _correlation(rho: float) -> float:
    if not -1 < checks.number(rho, "rho") < 1:
        raise ValueError(f"rho must lie strictly between -1 and 1; got {rho}.")
    return float(rho)


def icar(graph: Graph) -> sparse.csr_array:
    """The intrinsic CAR, ``D - W``, for the adjacency W and its row sums D. It is singular."""
    return check_graph(graph).laplacian()


def scaling_factor(graph: Graph) -> Floats:
    """For each node, the geometric mean of the intrinsic CAR's variances in its component.

    The field has the precision matrix `icar` and sums to zero on each component. Divided by the
    square root of this factor, it has a typical variance of 1, as the BYM2 model needs.

    Parameters
    ----------
    graph : Graph

    Returns
    -------
    ndarray
        In the order of ``graph.ids``. A node with no neighbour gets 1.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> pair_and_island = gm.Graph.from_edges([(0, 1)], ids=[0, 1, 2])
    >>> gm.precisions.scaling_factor(pair_and_island).round(12)
    array([0.25, 0.25, 1.  ])
    """
    return geometric_means(GMRF.intrinsic(check_graph(graph)).variance(), graph.components)


def proper_car(graph: Graph, rho: float) -> sparse.csr_array:
    """The proper CAR, ``D - rho W``, for -1 < rho < 1.

    W is the graph's adjacency, and D has its row sums. A node with no neighbour gets a precision
    of 1.
    """
    degrees = check_graph(graph).adjacency.sum(axis=1)
    return _combine(np.where(degrees > 0, degrees, 1), graph.adjacency, _correlation(rho))


def leroux(graph: Graph, rho: float) -> sparse.csr_array:
    """Leroux's CAR, ``rho (D - W) + (1 - rho) I``, for 0 <= rho <= 1. It is singular at 1.

    W is the graph's adjacency, and D has its row sums.
    """
    if not 0 <= checks.number(rho, "rho") <= 1:
        raise ValueError(f"rho must lie between 0 and 1; got {rho}.")
    degrees = check_graph(graph).adjacency.sum(axis=1)
    return _combine(rho * degrees + (1 - rho), graph.adjacency, rho)


def random_walk(positions: ArrayLike, order: int = 1) -> sparse.csr_array:
    """A random walk of order 1 or 2, on n equal steps or at increasing positions.

    It is singular: the null space is the constants, and for order 2 also the positions. With
    uneven positions, order 2 is that of Lindgren and Rue (2008).
    """
    if np.ndim(positions) == 0:
        positions = np.arange(checks.integer(positions, "positions"))
    positions = checks.finite(positions, "positions")
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2; got {order!r}.")
    if positions.ndim != 1 or len(positions) <= order or (np.diff(positions) <= 0).any():
        raise ValueError(f"positions must be more than {order} increasing numbers.")
    levels.refuse_close(positions, order, "positions")
    return walk_structure(positions, order)


def path(n: int) -> sparse.csr_array:
    """The adjacency of n nodes in a row."""
    forward = sparse.csr_array((np.ones(n - 1), (np.arange(n - 1), np.arange(1, n))), (n, n))
    return forward + forward.T


def ar1(n: int, rho: float) -> sparse.csr_array:
    """A stationary autoregression of length n, with unit marginal variance.

    `rho`, between -1 and 1, is the correlation of successive values.
    """
    n, rho = checks.integer(n, "n"), _correlation(rho)
    links = path(n)
    return _combine(1 + rho**2 * (links.sum(axis=1) - 1), links, rho) / (1 - rho**2)


def lattice(
    shape: tuple[int, int], range: float, correlation: str = "exponential"
) -> sparse.csr_array:
    """The 5x5 stencil fitted to a correlation function, with `range` in cells.

    Nodes are in row-major order. The variance is 1 away from the boundary, which is a mirror.

    `shape` is (rows, columns), and `correlation` is as in `LatticeModel`.
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (rows, columns); got {shape!r}.")
    rows, columns = (checks.integer(side, "shape") for side in shape)
    if checks.positive(range, "range") > functions.LONGEST_RANGE:
        raise ValueError(f"range is in cells, and at most {functions.LONGEST_RANGE:g}.")
    require_memory(500.0 * rows * columns, f"A lattice of shape {shape}", "Use fewer cells.")
    stencil = spectrum.stencil(functions.check_name(correlation), range)
    return spectrum.stencil_matrix(stencil, (rows, columns))


def kronecker(first: Matrix, *others: Any) -> sparse.csr_array:
    """The precision of a separable field. The last matrix's index varies fastest."""
    matrices = [sparse.coo_array(as_matrix(m, "matrix"), dtype=float) for m in (first, *others)]
    n_entries = np.prod([float(matrix.nnz) for matrix in matrices])
    require_memory(40 * n_entries, "The Kronecker product", "Use smaller factors.")
    return sparse.csr_array(functools.reduce(lambda a, b: sparse.kron(a, b, "coo"), matrices))
