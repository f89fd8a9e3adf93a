"""What a lattice model refuses or warns of, once its problems are built."""

from dataclasses import replace

import numpy as np

from .._support.checks import warn
from ..inputs import doubles
from ..mcmc.model import check_distinct, require_level
from ..model.components import is_identity
from ..model.identifiability import check_identified
from ..model.problem import Problem
from ..model.study import Study
from .joint.coefficients import MOST_NODES, nugget_of

_RESERVED = ("loading", "level", "time", "source", "acceptance", "n_steps", "lognormal_ratio")


def check_source(problem: Problem, is_alone: bool) -> None:
    """Among several sources, what they share need not be identified by each."""
    data, fixed, lines = problem.observations, problem.regression, problem.free_lines()
    _check_effects(problem)
    require_proper(problem)
    if data.is_count and problem.data.kind != "events":
        doubles.check_rows(
            problem.data.columns, data.observed, data.expected, problem.field.lattice.ids
        )
    if not is_alone:
        shared, n = problem.data.shared, fixed.n_intercepts
        own = np.r_[np.ones(n, bool), [name not in shared for name in fixed.names]].astype(bool)
        fixed = replace(
            fixed,
            design=fixed.design[:, own],
            mean=fixed.mean[own],
            precision=fixed.precision[own],
            names=[name for name in fixed.names if name not in shared],
        )
        lines = {name: line for name, line in lines.items() if name not in shared}
    check_identified(fixed, data, lines)
    periods = problem.field.periods
    if periods.axes and fixed.has_intercept and data.informative.any():
        is_empty = np.bincount(periods.of_row, data.informative) == 0
        for period in np.flatnonzero(is_empty)[:1]:
            own = periods.told(period)
            warn(
                f"{own[0].upper()}{own[1:]} has no data, so its level is only the intercept's "
                "prior. To forecast from the fitted levels, leave it out and use Posterior.predict."
            )


def require_proper(problem: Problem) -> None:
    """A flat intercept needs cases in each period."""
    fixed, periods = problem.regression, problem.field.periods
    if periods.axes and fixed.has_intercept and fixed.precision[0] == 0:
        for period, rows in enumerate(periods.rows()):
            if not problem.observations.take(rows).bounds_level():
                raise ValueError(
                    f"observed has no cases (or nothing but cases) at {periods.told(period)}, so "
                    "a flat intercept has no posterior there. To forecast, leave that period out "
                    "and use Posterior.predict. Or give intercept a Normal prior, or False."
                )
    require_level(fixed, problem.observations)


def _check_effects(problem: Problem) -> None:
    for own in problem.row_effects:
        if own.covariance or own.loadings:
            raise ValueError(
                f"A LatticeModel cannot take the effect {own.name!r}, because Multivariate and "
                "Shared are for ArealModel. For a surface of each disease, use outcome=."
            )
        if own.factors or own.rho or len(own.blocks) > 1 or own.blocks[0].basis is not None:
            raise ValueError(
                f"A LatticeModel cannot take the effect {own.name!r}. It takes IID, RandomWalk, "
                "Smooth, ICAR and Custom, but no Interaction, and no effect that has a rho."
            )
        is_by_row = own.blocks[0].independent and is_identity(problem.loading(own))
        if is_by_row and problem.observations.family_name == "gaussian":
            what = own.name if own.name == "unstructured" else f"The effect {own.name!r}"
            raise ValueError(
                f"{what} does not apply to family='gaussian', whose error it already is."
            )
    sizes = {own.name: own.shape[0] for own in problem.components if own is not nugget_of(problem)}
    if sum(sizes.values()) > MOST_NODES:
        name = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"A LatticeModel cannot take the effect {name!r}, which has {sizes[name]:,} nodes. "
            f"Beside one IID effect of any size, the effects may have {MOST_NODES} in all."
        )


def check_names(study: Study) -> None:
    everything = dict[str, str]()
    for source, problem in study.sources.items():
        names = [own.name for own in problem.hyper.members if own is not problem.data.field_loading]
        if problem.field.covariance:
            names += [*problem.field.covariance.names, "outcome", "outcome2"]
        check_distinct([*names, *_RESERVED], problem)
        names = [own.name for own in problem.hyper.members]
        for name in [
            *names,
            *(own.name for own in problem.components),
            "risk",
            "intercept",
            "coef",
        ]:
            key = study.name(source, name)
            if everything.setdefault(key, name) != name:
                raise ValueError(f"The name {key!r} would mean two things; rename a source.")
