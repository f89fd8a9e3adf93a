"""Which rows each fold of a cross-validation holds out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._support import checks
from .._support.types import Bools, Floats, Ints, Label
from ..inputs.columns import Column
from ..model.observations import Observations
from ..results.leaving import LeftOut

N_BLOCKS = 10


@dataclass(frozen=True)
class Sites:
    """The areas or points of the rows."""

    of_row: Ints
    order: Callable[[Ints], Ints]  # puts some of them in a line, from one end of them to the other

    @classmethod
    def of_graph(cls, nodes: Ints, adjacency: sparse.csr_array) -> "Sites":
        def order(own: Ints) -> Ints:
            # The links of a node to itself keep islands from coming between the others.
            part = adjacency[own][:, own] + sparse.eye_array(len(own))
            return csgraph.reverse_cuthill_mckee(sparse.csr_array(part), True)

        return cls(nodes, order)

    @classmethod
    def of_places(cls, xy: Floats) -> "Sites":
        places, of_row = np.unique(xy.round(6), axis=0, return_inverse=True)

        def order(own: Ints) -> Ints:
            return np.argsort(places[own, np.argmax(places[own].std(axis=0))], kind="stable")

        return cls(of_row.ravel(), order)

    def blocks(self, has_data: Bools) -> Ints:
        """Each row's. The sites are halved again and again."""

        def split(own: Ints, n: int) -> list[Ints]:
            if n == 1:
                return [own]
            first, second = np.split(own[self.order(own)], [len(own) * (n // 2) // n])
            return split(first, n // 2) + split(second, n - n // 2)

        used, block = np.unique(self.of_row[has_data]), np.full(self.of_row.max() + 1, -1)
        for k, own in enumerate(split(used, min(N_BLOCKS, len(used)))):
            block[own] = k
        return block[self.of_row]


def at_random(folds: object, is_scored: Bools, rng: np.random.Generator) -> Column:
    """Of the rows that can be scored. The others are in none."""
    cells, n = np.flatnonzero(is_scored), checks.integer(folds, "folds")
    if not 2 <= n <= len(cells):
        raise ValueError(f"folds must be from 2 to the {len(cells)} observations; got {folds}.")
    fold_of = np.full(len(is_scored), -1)
    fold_of[rng.permutation(cells)] = np.arange(len(cells)) % n
    return Column(np.arange(n), fold_of)


def of_doubts(table: LeftOut, data: Observations) -> Column:
    """A fold for each row that `Posterior.loo` cannot vouch for."""
    scored, *others = table.sources
    if others or not np.array_equal(scored.data.intervals, data.intervals, equal_nan=True):
        raise ValueError("folds is the loo of a fit to other data than this model's.")
    rows, codes = np.flatnonzero(~table["reliable"]), np.full(len(data.values), -1)
    codes[scored.cells[rows]] = np.arange(len(rows))
    return Column(np.fromiter((table.index[k] for k in rows), object), codes)


def held_out(folds: Column, is_scored: Bools) -> list[tuple[Label, Bools]]:
    """The label and the rows of each fold that has something to score."""
    used = np.unique(folds.codes[is_scored & (folds.codes >= 0)])
    labels = folds.levels[used].tolist()
    found = [(label, folds.codes == k) for label, k in zip(labels, used, strict=True)]
    if not found:
        raise ValueError("folds holds out no row that can be scored, so there is nothing to refit.")
    if found[0][1][is_scored].all():
        raise ValueError(f"folds must give at least two folds with data; it gives {labels}.")
    if "all" in labels:
        raise ValueError("No fold may be called 'all', which is the label of the last row.")
    return found
