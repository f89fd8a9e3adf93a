"""What a posterior keeps of its model: enough to add a row or leave one out. None of it runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy import sparse

from .._support.archive import record
from .._support.types import Array, Floats, Ints
from ..inputs.columns import Column, Names
from ..inputs.covariates import Covariate, Number
from ..inputs.times import Calendar
from ..lattice.lattice import mesh_of
from .components import Block, Component
from .mappers import Mapper
from .problem import Problem
from .regression import Regression
from .splines import SmoothLayer
from .stated import StatedPrior, stated_priors
from .study import Study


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


@record("Support")
@dataclass(frozen=True)
class Support:
    """Where a source's rows are, in the stack of a study's fields."""

    kind: str  # as in a DataSet; the rows of events are the map's regions
    weights: sparse.csr_array  # rows by the nodes of one lattice
    area: Ints  # rows with the same polygon have the same number
    period: Ints  # of each row, among the study's
    gaps: Floats  # between the study's times
    n_outcomes: int
    shared: list[str]  # the columns and the components that the source's loading multiplies
    n_sources: int

    @classmethod
    def of(cls, study: Study, source: str) -> "Support":
        problem, periods = study.sources[source], study.periods
        field, data = problem.reported.field, problem.data
        return cls(
            data.kind,
            mesh_of(field.lattice).weights,
            field.periods.area,
            study.periods_of(source)[field.periods.of_row],
            periods.gaps,
            periods.n_outcomes,
            sorted(data.shared),
            len(study.sources),
        )


@record("LatentPrior")
@dataclass(frozen=True)
class LatentPrior:
    """The prior of the predictor, given the hyperparameters. A lattice's field is not in it."""

    regression: Regression
    # For each block: what names its hyperparameters, and the matrix from its nodes to the rows.
    parts: list[tuple[Summand, Block, sparse.csr_array]]

    @classmethod
    def of(cls, problem: Problem) -> "LatentPrior":
        parts = [
            (Summand.of(own), block, problem.reported.loading(own))
            for own in problem.components
            for block in own.blocks
        ]
        return cls(problem.reported.regression, parts)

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
    # For `loo` and `check`.
    latent_prior: LatentPrior | None = None
    support: Support | None = None
    stated: list[StatedPrior] | None = None
    neighbours: tuple[str, sparse.csr_array] | None = None  # between the levels of this column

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
            latent_prior=LatentPrior.of(problem),
            stated=stated_priors(problem.hyper, problem.regression),
        )
