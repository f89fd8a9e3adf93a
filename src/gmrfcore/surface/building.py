"""From the arguments of a lattice model's sources to its study."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import priors
from .._support import checks
from .._support.checks import warn
from ..correlation import functions
from ..correlation.spectrum import Spectrum
from ..inputs.covariates import sources_of
from ..lattice import Lattice
from ..lattice.lattice import mesh_of
from ..lattice.mesh import check_length
from ..lattice.padding import mainland
from ..model.components import Component
from ..model.field import Field
from ..model.hyperparameters import Hyperparameter, Persistence, Spread
from ..model.levels import Covariance, Spreads
from ..model.regression import Coef, by_column, regression
from ..model.splines import SmoothLayer
from ..model.study import Study
from . import checking
from .problems import Draft, draft_of, problem_of
from .reading import Labels, Reading, read_shared, read_source
from .source import Arguments


@dataclass(frozen=True)
class Options:
    """The arguments that the sources share."""

    correlation: str
    precision: Any
    range: priors.Prior | float | None
    coef: Coef | None
    proxy: bool
    time_rho: priors.Prior | float | None
    covariates: Any = None
    effects: Any = None
    outcome_correlation: priors.LKJ | float | None = None


def build(
    sources: Mapping[str, Arguments], lattice: Lattice, options: Options
) -> tuple[Study, dict[str, Labels], Hyperparameter]:
    """Also returns the range as format versions 1 and 2 had it by default."""
    mesh, has_time = mesh_of(lattice), _has_time(sources, options)
    shared, readings = read_shared(options.covariates, options.effects, mesh, has_time), {}
    for name, given in sources.items():
        with _in_source(name):
            readings[name] = read_source(given, mesh, shared)
    scale, typical = _scale_of_the_field(list(readings.values()), options)
    between = _covariance(next(iter(readings.values())), options)
    field = Field(
        lattice,
        Spectrum(options.correlation, lattice.shape, checks.flag(options.proxy, "proxy")),
        next(iter(readings.values())).periods,
        between.precisions[0]
        if between
        else Spread(options.precision).hyperparameter("precision", scale, typical),
        _range_parameter(options.range, list(readings.values())),
        Persistence("time_rho", options.time_rho) if has_time else None,
        between,
    )
    smooths = {k: _smooth(k, list(readings.values()), scale, typical) for k in shared.smooths}
    drafts, problems = dict[str, Draft](), {}
    for name, own in readings.items():
        with _in_source(name):
            sizes = own.observations.scale, own.observations.typical_precision()
            drafts[name] = draft_of(
                own, [smooths.get(k) or _smooth(k, [own], *sizes) for k in own.smooths]
            )
    origins = {
        k: v for own in readings.values() for k, v in sources_of(own.covariates.values()).items()
    }
    coef = by_column(options.coef, origins)
    common = [k for k, origin in origins.items() if origin in shared.covariates]
    if len(sources) > 1:
        coef |= _shared_priors(common, list(drafts.values()), coef, scale)
    for name, draft in drafts.items():
        with _in_source(name):
            problems[name] = problem = problem_of(
                draft, field, coef, frozenset([*common, *smooths])
            )
            checking.check_source(problem, is_alone=len(sources) == 1)
    checking.check_names(study := Study(problems))
    _ = study.periods  # times of unlike kinds are refused here
    former = field.range if options.range else _range_parameter(None, list(readings.values()), True)
    return study, {name: own.labels for name, own in readings.items()}, former


@contextlib.contextmanager
def _in_source(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        if name and error.args and isinstance(error.args[0], str):
            error.args = f"In the source {name!r}: {error.args[0]}", *error.args[1:]
        raise


def _has_time(sources: Mapping[str, Arguments], options: Options) -> bool:
    lacking = [name for name, own in sources.items() if own.time is None]
    if 0 < len(lacking) < len(sources):
        raise ValueError(
            f"The source {lacking[0]!r} has no time, but others have. Give it time=; one value may "
            "stand for all its rows."
        )
    if lacking and options.time_rho is not None:
        raise ValueError("time_rho needs time=, with each row's time.")
    return not lacking


def _covariance(reading: Reading, options: Options) -> Covariance | None:
    """Between the outcomes, if there are any. Each one's default prior suits its own data."""
    if (levels := reading.periods.outcomes) is None:
        if options.outcome_correlation is not None:
            raise ValueError("outcome_correlation needs outcome=, with each row's disease.")
        return None
    precisions = []
    for k, spread in enumerate(Spreads(options.precision).each(levels, "precision")):
        own = reading.observations.take(np.flatnonzero(reading.periods.of_row % len(levels) == k))
        name = f"precision[{levels[k]}]"
        precisions.append(spread.hyperparameter(name, own.scale, own.typical_precision()))
    names = "precision", "outcome_correlation"
    return Covariance.of(names, precisions, options.outcome_correlation)


def _scale_of_the_field(readings: list[Reading], options: Options) -> tuple[float, float]:
    """The size of a large effect on the shared part, and a typical precision of it."""
    loadings = [own.arguments.loading for own in readings]
    sizes = [1.0 if own is None else 0.0 if own.prior else abs(own.fixed) for own in loadings]
    if not any(sizes):
        if not any(own and own.prior for own in loadings):
            raise ValueError("Every loading is 0, so the sources have no field. Give one another.")
        if options.precision is None or isinstance(options.precision, priors.Prior):
            warn(
                "No loading is fixed, so only the priors tell the loadings from the size and the "
                "sign of the field. Leave one source's loading at 1."
            )
        sizes = [own.floor if own and own.prior else 0.0 for own in loadings]
    return max(
        (own.observations.scale / size, own.observations.typical_precision() * size**2)
        for own, size in zip(readings, sizes, strict=True)
        if size
    )


def _range_parameter(
    given: priors.Prior | float | None, readings: list[Reading], counts_islands: bool = False
) -> Hyperparameter:
    (width, diagonal), mesh = min(own.scales() for own in readings), readings[0].labels.places.map
    longest = functions.LONGEST_RANGE * mesh.grid.cell_size
    if not counts_islands:  # a few far ones say nothing of the range
        diagonal = (
            math.hypot(*np.ptp(np.nonzero(mainland(mesh.inside)), axis=1) + 1) * mesh.grid.cell_size
        )
    if given is None:
        given = priors.LogUniform(width / 2, min(diagonal, longest))
    if isinstance(given, priors.Improper):
        raise ValueError("range needs a proper prior.")
    upper = given.quantile(0.9) if isinstance(given, priors.Prior) else given
    parameter = Hyperparameter("range", given, math.sqrt(width * diagonal), longest)
    check_length(upper, "range", mesh)
    if upper > longest:
        raise ValueError(
            f"range reaches {upper:g}, beyond the limit of {functions.LONGEST_RANGE:g} cells "
            f"({longest:g}). It is in map units; shorten it, or use larger cells."
        )
    return parameter


def _smooth(name: str, readings: list[Reading], scale: float, typical: float) -> Component:
    """Of a layer that these sources have. Its basis functions take its place in them."""
    first = readings[0].samples.covariates[name]
    if first.levels:
        raise ValueError(f"The raster of {name!r} has classes. Give it as a covariate.")
    x, weights = map(np.concatenate, zip(*(own.weighted(name) for own in readings), strict=True))
    component, spline = readings[0].smooths[name][0]._of_layer(name, x, weights, scale, typical)
    for own in readings:
        own.smooth(SmoothLayer(name, first.units, spline=spline))
    return component


def _shared_priors(
    names: list[str], drafts: list[Draft], coef: Mapping[str, priors.Prior | None], scale: float
) -> dict[str, priors.Prior | None]:
    """Their defaults follow from all the sources' rows, and so does whether they are collinear."""
    for name in (name for name in names for own in drafts if name not in own.design):
        raise ValueError(
            f"The class {name!r} lies under some sources' rows but not on the map. Make the "
            "lattice from polygons that hold every row."
        )
    rows = [own.observations.informative for own in drafts]
    fixed = regression(
        {name: np.concatenate([own.design[name] for own in drafts]) for name in names},
        all(own.reading.intercept is True for own in drafts),
        {name: prior for name in names if (prior := coef[name])},
        np.concatenate(rows),
        {},
        scale,
        {name: max(own.on_map.spreads.get(name, 0) for own in drafts) for name in names},
        np.repeat(np.arange(len(rows)), [len(own) for own in rows]),
    )
    precisions = fixed.precision[fixed.n_intercepts :]
    return {
        k: coef[k] or priors.Normal(0, own**-0.5) for k, own in zip(names, precisions, strict=True)
    }
