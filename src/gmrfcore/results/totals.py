"""What each chain gathers of the risk surface."""

import sys
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._support.archive import record
from .._support.types import Floats


@record("SurfaceTotals")
class SurfaceTotals:
    """Running moments at the nodes inside, and a few evenly spaced whole draws. See `Kept`."""

    # For each kept draw: the betas, the field at the outer nodes, and the `level` and then the
    # hyperparameters; and the rows' effects, if they are kept. Format version 2 has only the first
    # two, and version 1 none.
    extras: Sequence[tuple[Floats, ...]] = ()

    def __init__(self, n_nodes: int, most_kept: int) -> None:
        self.most_kept = most_kept
        self.count, self.spacing = 0, 1
        self.mean, self.squares, self.above_one = np.zeros((3, n_nodes))
        self.fields: list[Floats] = []
        self.factors: list[Floats] = []

    def until_kept(self) -> int:
        """How many more draws to count before one is due to be kept, that one included."""
        return -self.count % self.spacing + 1 if self.most_kept else sys.maxsize

    @property
    def is_due(self) -> bool:
        """Whether the draw that was counted last is to be kept."""
        return bool(self.most_kept) and (self.count - 1) % self.spacing == 0

    def keep(
        self,
        field: ArrayLike,
        factor: ArrayLike,
        betas: ArrayLike,
        outer: ArrayLike,
        scalars: ArrayLike,
        *effects: ArrayLike,
    ) -> None:
        if len(self.extras) == len(self.fields):
            extra = np.array(betas), np.array(outer, np.float32), np.array(scalars)
            self.extras = [*self.extras, (*extra, *(np.array(own, np.float32) for own in effects))]
        self.fields.append(np.array(field, np.float32))
        self.factors.append(np.array(factor))
        if len(self.fields) > self.most_kept:
            self.spacing *= 2
            self.extras = self.extras[::2]
            del self.fields[1::2], self.factors[1::2]


def pooled_moments(chains: Sequence[SurfaceTotals]) -> Floats:
    """The mean, the sd and the probability of exceeding 1."""
    count = sum(chain.count for chain in chains)
    mean = sum(chain.count * chain.mean for chain in chains) / count
    squares = sum(chain.squares + chain.count * (chain.mean - mean) ** 2 for chain in chains)
    above_one = sum(chain.above_one for chain in chains) / count
    return np.array([mean, np.sqrt(squares / max(count - 1, 1)), above_one])
