"""Excursion functions (Bolin and Lindgren 2015): where the risk is high in many places at once."""

import numpy as np

from .._support.types import Floats
from .derived import Drawn

_BLOCK = 2**20  # numbers


class Excursions:
    """The first half of the draws ranks the places, and the second half is counted.

    To do both with the same draws would be too bold. A place's value is the share of the counted
    draws that exceed the threshold there, and wherever the rank is as high.
    """

    def __init__(self, threshold: float, n_draws: int) -> None:
        self.threshold, self.half = threshold, max(n_draws // 2, 1)
        # For each counted draw, the highest rank of a place where it falls short.
        self.failures = np.full(max(n_draws // 2 + n_draws % 2, 1), -np.inf, np.float32)

    def add(self, values: Floats) -> Floats:
        """Take some places' draws, in rows, and return their ranks. Those of NaN are NaN."""
        first, counted = values[:, : self.half], values[:, -len(self.failures) :]
        margin = np.arctan2(first.mean(axis=1) - self.threshold, first.std(axis=1)) / 4  # for ties
        ranks = (np.count_nonzero(first > self.threshold, axis=1) + margin).astype(np.float32)
        short = np.where(counted <= self.threshold, ranks[:, None], -np.inf)
        np.fmax(self.failures, short.max(axis=0), out=self.failures)
        return ranks

    def at(self, ranks: Floats) -> Floats:
        """The function at these ranks, once every place has been added."""
        shares = np.searchsorted(np.sort(self.failures), ranks) / len(self.failures)
        return np.where(np.isnan(ranks), np.nan, shares)


def excursion(draws: Drawn, threshold: float) -> Floats:
    """Of an array (chain, draw, ...)."""
    columns, n = draws.reshape(*draws.shape[:2], -1), draws.shape[0] * draws.shape[1]
    found, step = Excursions(threshold, n), max(_BLOCK // n, 1)
    ranks = [
        found.add(columns[:, :, first : first + step].reshape(n, -1).T)
        for first in range(0, columns.shape[2], step)
    ]
    return found.at(np.concatenate(ranks)).reshape(draws.shape[2:])[()]
