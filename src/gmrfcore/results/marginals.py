"""The predictor of an area-level model, given hyperparameters and Gaussian stand-ins for the rows.

The latent vector has each block's coordinates, and then the coefficients. A pin on one node for
each constraint makes its precision definite. Conditioning then adds the constraints and takes the
pins out.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse

from .._support.memory import require_memory
from .._support.types import Array, Floats, Ints
from ..inputs.columns import Column
from ..linalg.factor import Factor, analyze
from ..linalg.pattern import Pattern
from ..model.coefficients import centred
from ..model.components import Block, Term
from ..model.description import LatentPrior, Summand
from ..model.observations import Observations


class Marginals:
    """The pattern is analysed once."""

    def __init__(
        self, prior: LatentPrior, columns: Mapping[str, Column], data: Observations
    ) -> None:
        pairs, fixed = [(own, block) for own, block, _ in prior.parts], prior.regression
        basis = centred(fixed, data, False).basis
        starts = np.cumsum([0, *(block.size for _, block in pairs)])
        designs = [own if b.basis is None else own @ b.basis for _, b, own in prior.parts]
        self.design = sparse.hstack([*designs, sparse.csr_array(fixed.design @ basis)], "csr")
        self.pull = np.r_[np.zeros(starts[-1]), (fixed.precision * fixed.mean) @ basis]
        self.terms = [(own, term) for own, block in pairs for term in block.terms]
        self._unscaled, n = self.design.data.copy(), len(self.pull)

        rows = np.repeat(np.arange(len(data.values)), np.diff(self.design.indptr))
        owners = np.searchsorted(starts, self.design.indices, "right") - 1
        self._shared = list[
            tuple[str, Ints, Ints]
        ]()  # loadings, their entries, and each one's level
        for k, (own, _) in enumerate(pairs):
            if own.loading:
                (name, key, levels), entries = own.loading, np.flatnonzero(owners == k)
                self._shared.append(
                    (name, entries, columns[key].among(levels, name)[rows[entries]])
                )
        self._pairs, counts = _pairs(self.design.indptr, rows)
        parts = [
            (sparse.coo_array(term.matrix), start)
            for (_, block), start in zip(pairs, starts, strict=False)
            for term in block.terms
        ]
        of_betas = basis.T @ (fixed.precision[:, None] * basis)
        parts.append((sparse.coo_array((of_betas + of_betas.T) / 2), starts[-1]))
        places = [np.add(own.coords, start) for own, start in parts]
        row, column = np.hstack([*places, self.design.indices[self._pairs]]).astype(np.intc)
        self.pattern = Pattern(sparse.coo_array((np.ones(len(row)), (row, column)), (n, n)))
        self.analysis = analyze(self.pattern, "auto")

        def to_slots(values: Floats, slots: Ints, lengths: Ints) -> sparse.csr_array:
            shape = len(lengths), len(self.pattern.indices)
            return sparse.csr_array((values, slots, np.r_[0, np.cumsum(lengths)]), shape)

        values, slots = np.hstack([own.data for own, _ in parts]), self.pattern.locate(row, column)
        lengths = np.array([own.nnz for own, _ in parts])
        self._prior = to_slots(values.astype(float), slots[: len(values)], lengths)
        self._squares = to_slots(self._products(), slots[len(values) :], counts)
        self._ties, self._pins = _ties([block for _, block in pairs], starts, n)

    def _products(self) -> Floats:
        return self.design.data[self._pairs].prod(axis=0)

    def at(self, draw: Mapping[str, Array], pseudo: Floats, weight: Floats) -> Floats:
        """Each row's mean and variance. Its stand-in is a value `pseudo` with this precision."""
        for name, entries, levels in self._shared:
            self.design.data[entries] = self._unscaled[entries] * draw[name][levels]
        if self._shared:
            self._squares.data = self._products()
        values = np.array([*(_coefficient(*own, draw) for own in self.terms), 1]) @ self._prior
        values += weight @ self._squares
        pins = self.pattern.diagonal[self._pins]
        slack = np.r_[np.zeros(len(pins)), 1 / values[pins]]
        values[pins] *= 2
        factor = Factor(self.analysis, values)
        x = factor.solve(self.pull + (weight * pseudo) @ self.design)
        mean, variance = self.design @ x, self._squares @ factor.selected_inverse().data
        if len(pins):
            solved = factor.solve(self._ties.T)
            between, links = self._ties @ solved - np.diag(slack), self.design @ solved
            gains = links @ np.linalg.inv(between)
            mean, variance = mean - gains @ (self._ties @ x), variance - np.vecdot(gains, links)
        return np.array([mean, variance])


def _coefficient(summand: Summand, term: Term, draw: Mapping[str, Array]) -> float:
    value = draw[str(summand.precision)]
    if term.pair:
        inverse = np.linalg.inv(draw[str(summand.correlation)])
        value = np.sqrt(value[list(term.pair)].prod()) * inverse[term.pair]
    for name, powers in zip(summand.rhos, (term.powers, term.second_powers), strict=True):
        if name:
            value = value * np.prod(
                np.array([draw[name], 1 - draw[name], 1 + draw[name]]) ** powers
            )
    return float(value)


def _pairs(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """All pairs of a design's entries that share a row, and how many each row has."""
    lengths = np.diff(starts).astype(np.intp)
    require_memory(90 * float(lengths @ lengths), "loo of this model", "Use cross_validate.")
    repeats = lengths[rows]
    first = np.repeat(np.arange(len(rows)), repeats)
    within = np.arange(len(first)) - (np.cumsum(repeats) - repeats)[first]
    return np.array([first, starts[rows[first]] + within]), lengths**2


def _ties(blocks: list[Block], starts: Ints, n: int) -> tuple[sparse.csr_array, Ints]:
    """In rows, the constraints and then the pins; and the pins' nodes."""
    rows, pins = list[tuple[Ints, Floats]](), list[int]()
    for block, start in zip(blocks, starts, strict=False):
        rows += [(start + nodes, np.ones(len(nodes))) for nodes in block.sums]
        pins += [start + nodes[0] for nodes in block.sums]
        if block.normals is not None:
            rows += [(start + np.arange(block.size), own) for own in block.normals]
            pins += [*start + linalg.qr(block.normals, mode="r", pivoting=True)[1]][
                : len(block.normals)
            ]
    rows += [(np.array([pin]), np.ones(1)) for pin in pins]
    require_memory(40.0 * len(rows) * n, "loo with so many constraints", "Use cross_validate.")
    nodes, values = (np.hstack([[], *(own[k] for own in rows)]) for k in (0, 1))
    ends = np.cumsum([0, *(len(own) for own, _ in rows)])
    ties = sparse.csr_array((values, nodes.astype(np.intp), ends), (len(rows), n))
    return ties, np.array(pins, np.intp)
