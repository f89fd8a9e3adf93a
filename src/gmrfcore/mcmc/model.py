"""What the models share."""

import copy
import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from .._support.checks import warn
from .._support.types import Array, Bools
from ..inputs import doubles
from ..inputs.columns import Column
from ..model.components import is_identity
from ..model.mappers import ByLevel, Product, without_levels
from ..model.observations import Observations
from ..model.problem import Problem
from ..model.regression import Regression
from ..model.splines import Spline
from ..results import convergence
from ..results.posterior import Context, Posterior
from . import runner
from .chain import Sampler
from .checkpoint import holds
from .folds import Sites

_RESERVED = ("risk", "intercept", "coef", "region", "row", "covariate", "chain", "draw")


class Model:
    """A model holds a frozen dataclass that describes its posterior to the samplers."""

    _problem: Any
    sample: Callable[..., Posterior]

    # The problem under the default priors of format version 1, where those were different.
    _former: Any = None

    def _problem_for(self, settings: runner.Settings, sampler: Callable[[Any], Sampler]) -> Any:
        """The present one, unless the run is to resume a checkpoint of the former."""
        path = settings.checkpoint
        if self._former and path and os.path.exists(path) and holds(path, sampler(self._former)):
            warn(
                f"{os.fspath(path)} was begun under default priors that have since been corrected, "
                "and keeps them. Give another path to use the present ones."
            )
            return self._former
        return self._problem

    @property
    def _observations(self) -> Observations:
        return self._problem.observations

    def _without(self, rows: Bools) -> Self:
        """The same model and priors, with these rows missing."""
        twin = copy.copy(self)
        twin._problem = self._problem.observing(self._observations.without(rows))
        twin._former = None
        twin._require_proper()
        return twin

    def _table(self) -> tuple[Array, Mapping[str, Column]]:
        """The labels along the first dimension of `risk`, and the columns that the model used."""
        raise NotImplementedError

    def _sites(self) -> Sites:
        raise NotImplementedError

    def _check_rows(self, columns: Mapping[str, Column], ids: Array) -> None:
        """Warn of people who are counted twice."""
        if (data := self._observations).is_count:
            doubles.check_rows(columns, data.observed, data.expected, ids)

    def _require_proper(self) -> None:
        """Refuse data that leave the posterior improper under a flat prior."""
        require_level(self._problem.regression, self._observations)


def require_level(fixed: Regression, data: Observations) -> None:
    """A flat intercept needs data that bound it."""
    cells = np.arange(len(data.values)).reshape(len(fixed.design), -1)
    for disease in cells.T if fixed.has_intercept and fixed.precision[0] == 0 else []:
        if not (own := data.take(disease)).bounds_level():
            fault = "no cases (or nothing but cases)"
            fault = fault if own.informative.any() else "only missing values, or empty rows"
            raise ValueError(
                f"observed has {fault}, so a flat intercept has no posterior. Give intercept a "
                "Normal prior, or set it to False."
            )


def check_distinct(names: list[str], problem: Problem) -> None:
    """Refuse an effect whose draws or dimensions would have one of these names, or a usual one."""
    effects = [own.name for own in problem.components]
    effects += [own.name for own in problem.loadings if own.parts]
    by_level = [own.name for own in problem.components if own.covariance]
    by_level += [own.name for own in problem.loadings]
    names = [
        *names,
        *effects,
        *(own + dim for own in effects for dim in ("_id", "_id1", "_id2")),
        *(own + dim for own in by_level for dim in ("_level", "_level2")),
        *_RESERVED,
    ]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"The name {name!r} would mean two things; rename that effect.")


def sample(
    sampler: Sampler,
    context: Callable[[runner.Run], Context],
    info: dict[str, str],
    settings: runner.Settings,
) -> Posterior:
    """Run a sampler and warn of its faults."""

    def describe(run: runner.Run) -> Posterior:
        stats = {name: run.trace.pop(name) for name in sampler.stats if name in run.trace}
        return Posterior(run.trace, context(run), stats, info | run.info)

    posterior = runner.run(sampler, describe, settings)
    convergence.warn_unless_converged(
        posterior, "" if info["method"] == "joint" else ', or method="joint"'
    )
    return posterior


def basic_context(
    observations: Observations,
    rows: Mapping[str, Array],
    fixed: Iterable[str],
    regression: Regression,
) -> Context:
    """The labels of `risk`, by the dimensions in `rows`, and of `coef`."""
    context = Context({"risk": tuple(rows)}, dict(rows), observations, tuple(fixed))
    if regression.names:
        context.dims["coef"] = ("covariate",)
        context.coords["covariate"] = np.array(regression.names, object)
    return context


def label_components(context: Context, problem: Problem) -> None:
    """Give the context the problem's columns, and the labels of its components' nodes."""
    context.columns = columns = dict(problem.data.columns)
    rows = context.dims["risk"]

    def label(dim: str, labels: Array, keys: list[str]) -> str:
        context.coords[dim] = labels
        for key in columns.keys() & set(keys):
            columns[key] = dataclasses.replace(columns[key], dims=(*columns[key].dims, dim))
        return dim

    for component in problem.components:
        name, mapper = component.name, without_levels(component.mapper)
        is_own = is_identity(problem.loading(component)) and len(component.shape) == 1
        if is_own and component.nodes.tolist() == context.coords[rows[0]].tolist():
            context.dims[name] = rows
            continue
        own = "knot" if isinstance(mapper, Spline) else "id"
        parts = (
            zip("12", mapper.factors, strict=True)
            if isinstance(mapper, Product)
            else [("", mapper)]
        )
        context.dims[name] = tuple(
            label(f"{name}_{own}{side}", part.nodes, part.inputs * part.has_levels)
            for side, part in parts
        )
        if component.covariance and isinstance(by := component.mapper, ByLevel):
            level, other = (
                label(f"{name}_level", by.levels, [by.column]),
                label(f"{name}_level2", by.levels, []),
            )
            context.dims[name] += (level,)
            context.dims |= zip(component.covariance.names, [(level,), (level, other)], strict=True)
    for shared in problem.loadings:
        level = label(f"{shared.name}_level", shared.levels, [shared.column])
        context.dims |= dict.fromkeys(shared.arrays, (level,))
        if shared.parts:
            context.dims[shared.name] = context.dims[shared.like] if shared.like else rows
