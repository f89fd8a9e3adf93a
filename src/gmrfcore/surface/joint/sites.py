"""Gaussian pseudo-data, and how those of the rows at one site are pooled."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._support.types import Floats, Ints


def means_of(groups: Ints, weights: Floats) -> sparse.csr_array:
    """Groups by rows. Where no row of a group has weight, they count equally."""
    weights = weights + (np.bincount(groups, weights) == 0)[groups]
    shares = weights / np.bincount(groups, weights)[groups]
    return sparse.csr_array((shares, (groups, np.arange(len(groups)))))


@dataclass(frozen=True)
class PseudoData:
    """Arrays by row. `fractions` are the shares of its variance, by kind of noise."""

    precision: Floats
    fractions: Floats
    columns: Floats  # the datum, and whatever it is linear in
    source: Ints

    def with_noise(self, variance: Floats, kind: Ints | int) -> "PseudoData":
        excess, fractions = self.precision * variance, self.fractions.copy()
        fractions[np.arange(len(excess)), kind] += excess
        precision, fractions = self.precision / (1 + excess), fractions / (1 + excess[:, None])
        return replace(self, precision=precision, fractions=fractions)

    def pooled(self, groups: Ints) -> tuple["PseudoData", "PseudoData"]:
        """Each group's mean; and a few rows that say all that the gaps from those means do."""
        means, source = means_of(groups, self.precision), np.zeros(groups.max() + 1, np.intp)
        source[groups] = self.source
        precision = np.bincount(groups, self.precision).astype(float)
        pooled = PseudoData(precision, means @ self.fractions, means @ self.columns, source)
        is_shared = (self.precision > 0) & (self.precision < precision[groups])
        gaps = [self.take(np.zeros(0, np.intp))]
        for k in np.unique(self.source[is_shared]):
            rows = np.flatnonzero(is_shared & (self.source == k))
            columns = self.columns[rows] - pooled.columns[groups[rows]]
            columns = np.asarray(np.linalg.qr(np.sqrt(self.precision[rows, None]) * columns, "r"))
            n, fractions = len(columns), self.fractions[rows].mean(axis=0)
            gaps.append(PseudoData(np.ones(n), np.tile(fractions, (n, 1)), columns, np.full(n, k)))
        return pooled, joined(*gaps)

    def take(self, rows: Ints) -> "PseudoData":
        return PseudoData(*(part[rows] for part in vars(self).values()))


def joined(*parts: PseudoData) -> PseudoData:
    return PseudoData(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
