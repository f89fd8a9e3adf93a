"""Weighted means of risks and totals of cases, for every total and every pooled line."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.types import Bools, Floats, Ints
from ..lattice.mesh import Mesh
from ..linalg.pattern import kernel_matrix
from ..model.observations import Observations
from ._derived import add_product
from .derived import Drawn, blocks


def row_weights(data: Observations, mesh: Mesh) -> Floats:
    """Of a lattice's rows: the cases expected, or for measurements the people or else the land."""
    if data.is_count:
        return data.expected
    return mesh.cover.sum(axis=1) if mesh.people is None else mesh.people


@dataclass(frozen=True)
class Pool:
    """Groups of rows. A weight of NaN is unknown, and so then is its group's size."""

    shares: sparse.csr_array  # groups by rows; a group's sum to one
    members: sparse.csr_array  # the rows that may have cases
    sizes: Floats

    @classmethod
    def of(cls, groups: Ints, n_groups: int, weights: Floats, has_risk: Bools) -> "Pool":
        """Group -1 is none. Where no row of a group has weight, they count equally."""
        rows = np.flatnonzero((groups >= 0) & (has_risk | (weights != 0)))
        groups, weights = groups[rows], weights[rows]
        known = np.where(has_risk[rows], np.nan_to_num(weights), 0)
        mass = np.where(np.bincount(groups, known)[groups] > 0, known, has_risk[rows])

        def matrix(values: Floats) -> sparse.csr_array:
            used, shape = values != 0, (n_groups, len(has_risk))
            return sparse.csr_array((values[used], (groups[used], rows[used])), shape)

        shares = matrix(mass / np.maximum(np.bincount(groups, mass), 1e-300)[groups])
        sizes = np.bincount(groups, weights, n_groups).astype(float)
        return cls(shares, matrix(1.0 * (weights != 0)), sizes)

    def part(self, groups: slice) -> "Pool":
        return Pool(self.shares[groups], self.members[groups], self.sizes[groups])

    def means(self, risk: Drawn) -> Floats:
        """From (chain, draw, ...) to (chain, draw, group). An empty group's is NaN."""
        means = _times(self.shares, risk)
        means[..., np.diff(self.shares.indptr) == 0] = np.nan
        return means

    def totals(self, cases: Drawn) -> Floats:
        """The same, for sums."""
        totals = _times(self.members, cases)
        totals[..., np.diff(self.shares.indptr) == 0] = np.nan
        return totals


def _times(matrix: sparse.csr_array, draws: Drawn) -> Floats:
    draws, used = draws.reshape(*draws.shape[:2], -1), np.unique(matrix.indices)
    if 8 * len(used) < matrix.shape[1]:
        draws, matrix = draws[:, :, used], matrix[:, used]
    result, matrix = np.zeros((*draws.shape[:2], matrix.shape[0])), kernel_matrix(matrix)
    left = result.reshape(draws.shape[0] * draws.shape[1], -1)
    for block in blocks(draws):
        add_product(block, matrix, left[: len(block)])
        left = left[len(block) :]
    return result
