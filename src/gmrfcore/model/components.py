"""A random effect as the samplers see it: Gaussian blocks, hyperparameters and a mapper."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._support.archive import record
from .._support.types import Array, Floats, Ints, Sparse
from ..inputs.covariates import Number
from .hyperparameters import Correlation, Hyperparameter
from .levels import Covariance, Loadings
from .mappers import Mapper


class Powers(NamedTuple):
    """Stands for rho^value (1 - rho)^below (1 + rho)^above."""

    value: int = 0
    below: int = 0
    above: int = 0


NO_POWERS = Powers()


@record("Term")
@dataclass(frozen=True)
class Term:
    matrix: Sparse
    powers: Powers = NO_POWERS
    second_powers: Powers = NO_POWERS  # of an interaction's second rho
    pair: tuple[int, int] | None = (
        None  # the entry of a precision between levels that multiplies it
    )


@record("Block")
@dataclass(frozen=True)
class Block:
    """A Gaussian vector over an effect's nodes. An effect is the sum of its blocks.

    The precision matrix is the effect's precision times the sum of the terms.
    """

    terms: list[Term]
    rank: int
    sums: list[Ints] = field(default_factory=list)  # sets of nodes that sum to zero
    independent: bool = False  # whether its one matrix is the identity
    unpenalised: list[Floats] = field(default_factory=list)  # directions that those sums leave free
    normals: Floats | None = None  # rows that it is orthogonal to, if it has no `sums`
    # If there is one, the fields above are of coordinates, and the nodes' values are basis @ those.
    basis: "Sparse | None" = None

    @property
    def size(self) -> int:
        return self.terms[0].matrix.shape[0]


@dataclass(frozen=True)
class Rho:
    parameter: Correlation
    # Makes the function of it that is added to the log determinant of the precision matrix.
    logdet: Callable[[], Callable[[float], float]]
    # And that of a log prior, where the parameter's own stands for one that depends on a graph.
    log_prior: Callable[[], Callable[[float], float]] | None = None
    copies: int = 1  # of the matrix that `logdet` is of

    def repeated(self, times: int) -> "Rho":
        return replace(self, copies=self.copies * times)

    def function(self) -> Callable[[float], float]:
        """All that it adds to the log determinant."""
        logdet, prior = self.logdet(), self.log_prior and self.log_prior()
        return lambda rho: self.copies * logdet(rho) + (2 * prior(rho) if prior else 0)


@dataclass(frozen=True)
class Component:
    """A latent vector with a sparse prior."""

    name: str
    mapper: Mapper
    blocks: list[Block]
    precision: Hyperparameter
    rho: Rho | None
    weights: Number | None = None  # that multiply it, row by row
    factors: "tuple[Component, ...]" = ()  # of an interaction; `rho` is then the first's
    covariance: Covariance | None = None  # between its levels; `precision` is then fixed at 1
    copy: "Component | None" = None  # then, that of one level
    loadings: Loadings | None = None  # that multiply it, by the level of each row

    @property
    def nodes(self) -> Array:
        return self.mapper.nodes

    @property
    def rhos(self) -> tuple[Rho | None, Rho | None]:
        return self.rho, self.factors[1].rho if self.factors else None

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        sizes = self.covariance.members if self.covariance else [self.precision]
        own = [*sizes, *(rho.parameter for rho in self.rhos if rho)]
        return own + (self.loadings.members if self.loadings else [])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mapper.shape


def is_identity(loading: sparse.csr_array) -> bool:
    """Whether row i is node i."""
    n = loading.shape[0]
    in_order = loading.shape[1] == n and np.array_equal(loading.indices, np.arange(n))
    return in_order and bool((loading.data == 1).all())
