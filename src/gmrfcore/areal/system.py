"""The latent model in the order of its sparse factor, as _transport.pyx reads it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._support.memory import require_memory
from .._support.types import Floats, Ints
from ..linalg._sparse import Structure
from ..linalg.ordering import Orderer
from ..linalg.pattern import Pattern, kernel_matrix
from ..linalg.supernodal import SparseAnalysis
from ..mcmc.adaptation import Reference
from ..model._likelihood import Likelihood
from ._transport import Factorizer, Placer
from .design import DesignTable, design_table
from .latent import Arrangement, Latent
from .stack import StackedAnalysis
from .terms import TermTable

_PIN = 1e-6


@dataclass(frozen=True)
class Entries:
    """Of a lower triangle: each adds value * its term's coefficient."""

    terms: Ints
    rows: Ints
    columns: Ints
    targets: Ints  # among the factor's values
    values: Floats

    def within(self, start: int, end: int) -> "Entries":
        """Those whose targets are in this range."""
        own = np.flatnonzero((start <= self.targets) & (self.targets < end))
        return Entries(*(array[own] for array in vars(self).values()))


@dataclass(frozen=True)
class System:
    """What a chain needs of any map from (theta, z) to the latent vector."""

    position: Ints  # of each latent node in the kernels' order
    size: int  # of z
    n_bytes: float  # that a chain needs
    terms: TermTable
    level: float
    has_parameter: bool
    offsets: sparse.csr_array  # one-sided coefficients by rows
    offset_means: Floats

    def kernels(self, likelihood: Likelihood, reference: Reference) -> tuple[Factorizer, Placer]:
        raise NotImplementedError


def common_to(latent: Arrangement) -> dict[str, Any]:
    """The fields of a System that follow from the arrangement alone."""
    return {
        "terms": latent.table,
        "level": latent.level,
        "has_parameter": bool(latent.problem.data.parameters),
        "offsets": kernel_matrix(latent.offsets.T),
        "offset_means": latent.offset_means,
    }


@dataclass(frozen=True)
class FactoredSystem(System):
    """With one sparse factor."""

    structure: Structure
    design: DesignTable
    prior: Entries  # the pins included
    prior_pull: Floats
    constraints: Floats  # rows that are orthogonal to x
    pins: Entries  # they make the factor definite along the directions that those remove
    has_noise: bool

    def kernels(self, likelihood: Likelihood, reference: Reference) -> tuple[Factorizer, Placer]:
        return Factorizer(self, likelihood, reference), Placer(self, likelihood)


def entries_of(
    pieces: list[tuple[int, sparse.coo_array]], analysis: SparseAnalysis | StackedAnalysis
) -> Entries:
    """From symmetric matrices, each with the number of its term."""
    position = np.argsort(analysis.order)
    table = np.hstack(
        [np.zeros((4, 0))]
        + [[np.full(m.nnz, k), position[m.row], position[m.col], m.data] for k, m in pieces]
    )
    table = table[:, (table[1] >= table[2]) & (table[3] != 0)]
    terms, rows, columns = table[:3].astype(np.intc, order="C")
    targets = analysis.locate(rows, columns)
    order = np.lexsort((targets, terms))  # so that each term is one pass through the factor
    return Entries(terms[order], rows[order], columns[order], targets[order], table[3, order])


def system_of(latent: Latent, orderer: Orderer | None = None) -> FactoredSystem:
    """Order the model, and find where each entry goes."""
    n_pairs, n_rows = (
        float((np.diff(latent.design.indptr).astype(float) ** 2).sum()),
        len(latent.offsets),
    )
    require_memory(40 * n_pairs, "This design", "Use fewer covariates.")
    squares = abs(latent.design).T @ abs(latent.design)
    matrices = list(latent.term_matrices())
    magnitudes = squares + sum(abs(m) for m in matrices)
    analysis = SparseAnalysis(Pattern(sparse.csr_array(magnitudes)), orderer)
    n_bytes = 2 * analysis.n_bytes + 200.0 * (n_rows + latent.n)
    n_bytes += 24.0 * len(latent.constraints) * latent.n
    require_memory(n_bytes, "The factor of this model", "Use a sparser graph.")
    position = np.argsort(analysis.order).astype(np.intc)

    constraints, pins = np.zeros((len(latent.constraints), latent.n)), []
    diagonals = {term: matrices[term].diagonal() for term in {c.term for c in latent.constraints}}
    for row, constraint in zip(constraints, latent.constraints, strict=True):
        row[position[constraint.columns]] = constraint.weights
        if constraint.pin is None:
            continue
        node = np.array([constraint.pin])
        own, greatest = diagonals[constraint.term][node], diagonals[constraint.term].max()
        weight = _PIN * np.where(own > 1e-9 * greatest, own, greatest)  # an island has no entry
        pins.append((constraint.term, sparse.coo_array((weight, (node, node)))))
    return FactoredSystem(
        **common_to(latent),
        size=latent.n + n_rows * (latent.noise_owner is not None),
        structure=analysis.structure,
        position=position,
        n_bytes=n_bytes,
        design=design_table(latent.design, analysis, latent.scale_terms),
        prior=entries_of([*pins, *enumerate(matrices)], analysis),
        prior_pull=latent.prior_pull[analysis.order],
        constraints=constraints,
        pins=entries_of(pins, analysis),
        has_noise=latent.noise_owner is not None,
    )
