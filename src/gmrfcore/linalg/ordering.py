"""Orderings that reduce fill: SuperLU's minimum degree, and METIS's nested dissection."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from .._support.types import Ints
from . import metis, suitesparse
from .pattern import Pattern

Orderer = Callable[[Pattern], Ints]


def minimum_degree(pattern: Pattern) -> Ints:
    return _crowded_last(pattern, _minimum_degree)


def nested_dissection(pattern: Pattern) -> Ints:
    return _crowded_last(pattern, _nested_dissection)


def has_metis() -> bool:
    """It is installed wherever pymetis has a wheel."""
    with contextlib.suppress(ImportError, ValueError):
        return importlib.util.find_spec("pymetis") is not None
    return False


def former_orderers() -> Iterator[Orderer]:
    """Those that checkpoints of format version 1 may have in their identity."""
    yield minimum_degree
    if suitesparse.is_usable():
        yield lambda pattern: _crowded_last(pattern, suitesparse.order)


def _crowded_last(pattern: Pattern, order: Callable[[sparse.csc_matrix], Ints]) -> Ints:
    """Nodes that are linked to very many others come last."""
    degrees = np.diff(pattern.indptr)
    crowded = degrees > max(16, 10 * np.sqrt(pattern.n))
    rest = np.flatnonzero(~crowded)
    matrix = pattern.matrix(np.ones(len(pattern.indices)))
    if crowded.any():
        matrix = matrix[rest][:, rest]
    if len(rest) > 1:
        rest = rest[order(sparse.csc_matrix(matrix.T))]
    return np.r_[rest, np.flatnonzero(crowded)].astype(np.intc)


def _nested_dissection(matrix: sparse.csc_matrix) -> Ints:
    n = matrix.shape[0]
    links = matrix.indices != np.repeat(np.arange(n, dtype=np.intc), np.diff(matrix.indptr))
    if not links.any():
        return np.arange(n)
    return metis.nested_dissection(matrix.indptr - np.arange(n + 1), matrix.indices[links])


def _minimum_degree(matrix: sparse.csc_matrix) -> Ints:
    """SciPy gives SuperLU's ordering only with a factor, so ask for one that drops everything."""
    matrix.setdiag(4.0 * matrix.shape[0])
    incomplete = spilu(
        matrix,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(incomplete.perm_c)
