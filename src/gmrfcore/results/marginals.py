"""The rows' predictors, given hyperparameters and a Gaussian stand-in for each row.

The latent vector is made of parts: the effects' blocks, the coefficients and a lattice's field. A
pin on one node for each constraint makes its precision definite. Conditioning then adds the
constraints and takes the pins out.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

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

Draw = Sequence[Mapping[str, Array]]  # of the hyperparameters, under each source's names for them


@dataclass(frozen=True)
class Latent:
    """A part of the latent vector, and its prior."""

    design: sparse.csr_array  # rows by its coordinates
    places: Ints  # the rows and the columns of its precision's entries, which may repeat
    entries: Callable[[Draw], Floats]
    block: Block | None = None  # that has its constraints
    pull: Floats | None = None  # its precision times its mean
    loading: Callable[[Draw], Floats] | None = None  # what multiplies it in each row
    # From its coordinates to each regression coefficient, by source and by place among the betas.
    betas: dict[tuple[int, int], Floats] = field(default_factory=dict)


def latents_of(
    prior: LatentPrior,
    columns: Mapping[str, Column],
    data: Observations,
    source: int = 0,
    shared: Sequence[str] = (),
) -> list[tuple[str | None, Latent]]:
    """One source's effects and coefficients. A part has a name if it is among those `shared`."""
    fixed, found = prior.regression, list[tuple[str | None, Latent]]()
    for summand, block, design in prior.parts:
        latent = _of_block(summand, block, design, columns, source)
        found.append((summand.name if summand.name in shared else None, latent))
    names, basis = [None] * fixed.n_intercepts + fixed.names, centred(fixed, data, False).basis
    own = [k for k, name in enumerate(names) if name not in shared]
    for name, used in [(None, own), *((k, [names.index(k)]) for k in fixed.names if k in shared)]:
        part = basis[np.ix_(used, used)] if fixed.n_intercepts < 2 else np.eye(len(used))
        square = part.T @ (fixed.precision[used, None] * part)
        entries = sparse.coo_array((square + square.T) / 2)
        latent = Latent(
            sparse.csr_array(fixed.design[:, used] @ part),
            np.array(entries.coords),
            lambda _, values=entries.data: values,  # type: ignore[misc]
            pull=(fixed.precision * fixed.mean)[used] @ part,
            betas={(source, k): row for k, row in zip(used, part, strict=True)},
        )
        found.append((name, latent))
    return found


def _of_block(
    summand: Summand,
    block: Block,
    design: sparse.csr_array,
    columns: Mapping[str, Column],
    source: int,
) -> Latent:
    terms = [sparse.coo_array(term.matrix) for term in block.terms]

    def entries(draw: Draw) -> Floats:
        pairs = zip(block.terms, terms, strict=True)
        return np.hstack([_coefficient(summand, t, draw[source]) * own.data for t, own in pairs])

    design = design if block.basis is None else sparse.csr_array(design @ block.basis)
    latent = Latent(design, np.hstack([own.coords for own in terms]), entries, block)
    if not summand.loading:
        return latent
    name, key, levels = summand.loading
    level = columns[key].among(levels, name)
    return replace(latent, loading=lambda draw: draw[source][name][level])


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


class Marginals:
    """The pattern is analysed once."""

    def __init__(self, latents: Sequence[Latent]) -> None:
        self.latents, sizes = latents, [own.design.shape[1] for own in latents]
        starts, n = np.cumsum([0, *sizes]), sum(sizes)
        self._starts = starts
        self.design = design = sparse.hstack([own.design for own in latents], "csr")
        pulls = zip(latents, sizes, strict=True)
        self.pull = np.hstack([np.zeros(k) if own.pull is None else own.pull for own, k in pulls])
        self._unscaled = design.data.copy()
        self._rows = np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))
        owners = np.searchsorted(starts, design.indices, "right") - 1
        self._loaded = [
            (own.loading, np.flatnonzero(owners == k))
            for k, own in enumerate(latents)
            if own.loading
        ]
        self._pairs, counts = _pairs(design.indptr, self._rows)
        places = [own.places + start for own, start in zip(latents, starts, strict=False)]
        row, column = np.hstack([*places, design.indices[self._pairs]]).astype(np.intc)
        self.pattern = Pattern(sparse.coo_array((np.ones(len(row)), (row, column)), (n, n)))
        self.analysis = analyze(self.pattern, "auto")
        self._slots, of_rows = np.split(self.pattern.locate(row, column), [len(row) - counts.sum()])
        self._squares = sparse.csr_array(
            (self._products(), of_rows, np.r_[0, np.cumsum(counts)]),
            (len(counts), len(self.pattern.indices)),
        )
        blocks = [(own.block, k) for own, k in zip(latents, starts, strict=False) if own.block]
        self._ties, self._pins = _ties(blocks, n)

    def _products(self) -> Floats:
        return self.design.data[self._pairs].prod(axis=0)

    def at(self, draw: Draw, pseudo: Floats, weight: Floats) -> Floats:
        """Each row's mean and variance. Its stand-in is a value `pseudo` with this precision."""
        for loading, entries in self._loaded:
            self.design.data[entries] = self._unscaled[entries] * loading(draw)[self._rows[entries]]
        if self._loaded:
            self._squares.data = self._products()
        values, prior = weight @ self._squares, [own.entries(draw) for own in self.latents]
        values += np.bincount(self._slots, np.hstack(prior), len(values))
        pins = self.pattern.diagonal[self._pins]
        slack = np.r_[np.zeros(len(pins)), 1 / values[pins]]
        values[pins] *= 2
        self._factor = factor = Factor(self.analysis, values)
        self._mean = factor.solve(self.pull + (weight * pseudo) @ self.design)
        if len(pins):
            self._solved = factor.solve(self._ties.T)
            self._gain = np.linalg.inv(self._ties @ self._solved - np.diag(slack))
        return self._tied(self.design, self._squares @ factor.selected_inverse().data)

    def of_beta(self, source: int, place: int) -> Floats | None:
        """The same for a coefficient, at the last draw. A shared one is its first source's."""
        for own, start in zip(self.latents, self._starts, strict=False):
            if (part := own.betas.get((source, place))) is not None:
                row = np.zeros(len(self.pull))
                row[start : start + len(part)] = part
                return self._tied(row[None], np.array([row @ self._factor.solve(row)]))[:, 0]
        return None

    def _tied(self, design: sparse.csr_array | Floats, variance: Floats) -> Floats:
        """Means and variances with the constraints, from variances with the pins."""
        mean = design @ self._mean
        if len(self._pins):
            gains = (links := design @ self._solved) @ self._gain
            mean = mean - gains @ (self._ties @ self._mean)
            variance = variance - np.vecdot(gains, links)
        return np.array([mean, variance])


def _pairs(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """All pairs of a design's entries that share a row, and how many each row has."""
    lengths = np.diff(starts).astype(np.intp)
    require_memory(90 * float(lengths @ lengths), "loo of this model", "Use cross_validate.")
    repeats = lengths[rows]
    first = np.repeat(np.arange(len(rows)), repeats)
    within = np.arange(len(first)) - (np.cumsum(repeats) - repeats)[first]
    return np.array([first, starts[rows[first]] + within]), lengths**2


def _ties(blocks: list[tuple[Block, int]], n: int) -> tuple[sparse.csr_array, Ints]:
    """In rows, the constraints and then the pins; and the pins' nodes. A block has its start."""
    rows, pins = list[tuple[Ints, Floats]](), list[int]()
    for block, start in blocks:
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
