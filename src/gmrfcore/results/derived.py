"""Risks that are not stored, because they follow cheaply from the effects and the coefficients."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._support.memory import require_memory
from .._support.types import Array, Floats, Ints
from ..linalg.pattern import kernel_matrix
from ..model.links import LINKS
from ._derived import add_product

_BLOCK = 2**17  # numbers, that stay in the cache


@dataclass(frozen=True)
class Recipe:
    """risk = the inverse link of the sum of matrix @ draws, over these names."""

    link: str
    matrices: dict[str, sparse.csr_array]

    def of(self, draws: Mapping[str, Array], dtype: str) -> "Derived":
        arrays = [draws[name].reshape(*draws[name].shape[:2], -1) for name in self.matrices]
        matrices = [kernel_matrix(own) for own in self.matrices.values()]
        rows = np.arange(matrices[0].shape[0])
        return Derived(self.link, arrays, matrices, rows, np.dtype(dtype))


@dataclass(frozen=True, eq=False)
class Derived:
    """Stands for an array (chain, draw, ...). An index gives an array, and computes only that."""

    link: str
    arrays: list[Array]
    matrices: list[sparse.csr_array]
    rows: Ints  # of the matrices, in the shape of one draw
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrays[0].shape[:2] + self.rows.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def reshape(self, *shape: int) -> "Derived":
        """The first two lengths stay."""
        return dataclasses.replace(self, rows=self.rows.reshape(shape[2:]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[:, :].astype(dtype or self.dtype, copy=False)

    def __getitem__(self, key: Any) -> Array:
        """Each of the chain, the draw and the rest is indexed on its own."""
        key = (np.s_[:], np.s_[:], *key) if key[0] is Ellipsis else key
        chains, draws = (np.arange(n)[own] for n, own in zip(self.shape, key[:2], strict=False))
        rows = self.rows[key[2:]]
        n_bytes = float(self.dtype.itemsize) * chains.size * draws.size * rows.size
        require_memory(n_bytes, "An array of the risks", "Take a part with select or aggregate.")
        result = np.empty((chains.size, draws.size, rows.size), self.dtype)
        matrices = self._of_rows(rows) if key[2:] else self._whole
        is_run, step = isinstance(key[1], slice), max(_BLOCK // max(rows.size, 1), 1)
        for chain, own in zip(chains.ravel(), result, strict=True):
            parts = [array[chain, key[1] if is_run else draws.ravel()] for array in self.arrays]
            for first in range(0, draws.size, step):
                predictor = np.zeros(own[first : first + step].shape)
                for part, matrix in zip(parts, matrices, strict=True):
                    add_product(part[first : first + step], matrix, predictor)
                own[first : first + step] = LINKS[self.link].risk(predictor)
        return result.reshape(*chains.shape, *draws.shape, *rows.shape)

    @functools.cached_property
    def _whole(self) -> list[sparse.csr_array]:
        return self._of_rows(self.rows)

    def _of_rows(self, rows: Ints) -> list[sparse.csr_array]:
        return [kernel_matrix(matrix[np.ravel(rows)]) for matrix in self.matrices]

    def blocks(self) -> Iterator[Array]:
        """For `archive`, which stores it as the array."""
        return blocks(self)


Drawn = Array | Derived


def blocks(draws: Drawn) -> Iterator[Array]:
    """Arrays (draw, ...) of a few draws each, chain after chain."""
    step = max(4 * _BLOCK // max(n_columns(draws), 1), 1)
    for chain in range(draws.shape[0]):
        for first in range(0, draws.shape[1], step):
            yield draws[chain, first : first + step]


def n_columns(draws: Drawn) -> int:
    """The size of one draw."""
    return int(np.prod(draws.shape[2:]))


def mean(draws: Drawn, function: Any = np.asarray) -> Floats:
    """Over the chains and the draws, of an element-wise function."""
    total: Any = sum(function(block).sum(axis=0, dtype=float) for block in blocks(draws))
    return total / (draws.shape[0] * draws.shape[1])
