"""What a posterior keeps of its model: enough to add a row or leave one out. None of it runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy import sparse

from .._support.archive import record
from .._support.types import Array
from ..inputs.columns import Column, Names
from ..inputs.covariates import Covariate, Number
from ..inputs.times import Calendar
from .components import Block, Component
from .mappers import Mapper
from .problem import Problem
from .regression import Regression
from .splines import SmoothLayer


@record("Summand")
@dataclass(frozen=True)
class Summand:
    """The draws of this name add weights * (loading @ nodes) to a row's predictor."""

    name: str
    mapper: Mapper
    weights: Number | None = None
    # The names of the draws that new nodes need.
    precision: str | None = None
    rhos: tuple[str | None, str | None] = None, None
    correlation: str | None = None  # between its levels
    loading: tuple[str, str, Array] | None = (
        None  # the draws that multiply it, by a column's levels
    )

    @classmethod
    def of(cls, component: Component) -> "Summand":
        first, second = (rho.parameter.name if rho else None for rho in component.rhos)
        between, by = component.covariance, component.loadings
        precision, correlation = between.names if between else (component.precision.name, None)
        loading = (*by.arrays, by.column, by.levels) if by else None
        own = component.name, component.mapper, component.weights
        return cls(*own, precision, (first, second), correlation, loading)  # type: ignore[arg-type]

    @property
    def needs(self) -> list[str]:
        """The arrays of draws that it takes."""
        between = [self.precision, self.correlation] if self.correlation else []
        return list(filter(None, [self.name, *between, self.loading and self.loading[0]]))

    @property
    def inputs(self) -> list[str]:
        by = [self.loading[1]] if self.loading else []
        return self.mapper.inputs + (self.weights.inputs if self.weights else []) + by


@record("FieldPrior")
@dataclass(frozen=True)
class FieldPrior:
    """What it takes to draw the field of a later period."""

    correlation: str
    proxy: bool
    padding: dict[str, Any]  # the fields of a lattice.padding.Padding
    calendar: Calendar
    time: str | None  # the key of the column of times
    area: str
    at: str | None = None  # the name that the rows' places came under
    all_times: Array | None = None  # of every source, if there are several
    outcome: str | None = None  # the key of the column of diseases


@record("LatentPrior")
@dataclass(frozen=True)
class LatentPrior:
    """The prior of an area-level model's predictor, given its hyperparameters."""

    regression: Regression
    # For each block: what names its hyperparameters, and the matrix from its nodes to the rows.
    parts: list[tuple[Summand, Block, sparse.csr_array]]

    @classmethod
    def of(cls, problem: Problem) -> "LatentPrior":
        parts = [
            (Summand.of(own), block, problem.loading(own))
            for own in problem.components
            for block in own.blocks
        ]
        return cls(problem.regression, parts)

    @property
    def needs(self) -> list[str]:
        """The draws of the hyperparameters."""
        names = (
            (own.precision, *own.rhos, own.correlation, own.loading and own.loading[0])
            for own, _, _ in self.parts
        )
        return [name for own in names for name in own if name]


@record("Description")
@dataclass(frozen=True)
class Description:
    family: str
    names: Names
    has_intercept: bool
    covariates: list[Covariate]
    summands: list[Summand]
    columns: Mapping[str, Column]  # as they were fitted
    ids: Array | None  # the rows' labels, if they tell the rows apart
    field_prior: FieldPrior | None = None
    # Columns that are the labels of several others, with spaces between.
    joined: dict[str, list[str]] = field(default_factory=dict)
    latent_prior: LatentPrior | None = None

    @property
    def row_summands(self) -> dict[str, Summand]:
        """All but the smooths of layers."""
        layers = [own.name for own in self.covariates if isinstance(own, SmoothLayer)]
        return {own.name: own for own in self.summands if own.name not in layers}

    @classmethod
    def of(cls, problem: Problem, names: Names, ids: Array | None) -> "Description":
        return cls(
            problem.observations.family_name,
            names,
            problem.regression.has_intercept,
            problem.data.covariates,
            [Summand.of(component) for component in problem.components],
            problem.data.columns,
            ids,
            latent_prior=None if problem.lattice_field else LatentPrior.of(problem),
        )
