"""Read the arguments of one source: its rows, where they are, and the layers at those places."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from .. import priors
from .._support.types import Floats
from ..effects._base import Effect, inputs_of, on_table
from ..effects._single import Nugget
from ..effects._smooth import Smooth
from ..inputs import matching
from ..inputs.columns import Column, Names, UsedColumns, column_names, pick, pick_bounds
from ..inputs.covariates import Covariate, by_row, given_covariates, is_path, read_covariate
from ..lattice.kinds import ByRow, Kind, Spatial, read_kind, read_kinds
from ..lattice.mesh import Mesh
from ..lattice.periods import Periods, read_periods
from ..model.levels import read_levels
from ..model.observations import Observations, read_observations
from ..model.splines import SmoothLayer
from .canvas import Canvas, canvas_of
from .covariates import Samples, at_points, read_samples
from .events import Events, count_events
from .places import Places, read_places, width_of
from .source import Arguments, pick_time

Smooths = dict[str, tuple[Smooth, Spatial]]


@dataclass(frozen=True)
class Shared:
    """The layers that every source has."""

    covariates: dict[str, Spatial]
    smooths: Smooths


@dataclass(frozen=True)
class Labels:
    """What a posterior needs of a source's rows, beside its problem."""

    places: Places
    names: Names
    area: str  # the keys of these three columns
    time: str | None
    outcome: str | None
    at: str | None  # the name that the places came under


@dataclass
class Reading:
    """Of events, the rows are the map's regions."""

    arguments: Arguments
    labels: Labels
    observations: Observations
    periods: Periods
    intercept: bool | priors.Normal
    used: UsedColumns
    covariates: dict[str, Covariate]  # the shared ones first, and without the smooths
    effects: dict[str, Effect]  # of the rows
    smooths: Smooths
    canvas: Canvas
    samples: Samples
    at_points: dict[str, Floats]  # each layer's values, if the rows are points
    events: Events | None

    def scales(self) -> tuple[float, float]:
        """See `Places.scales`."""
        places = self.labels.places
        width, diagonal = places.scales()
        return width_of(len(self.events.row), places.map) if self.events else width, diagonal

    def weighted(self, layer: str) -> tuple[Floats, Floats]:
        """Its values on the map and at the points, and weights that sum to one in each row."""
        own, samples = self.at_points.get(layer, np.zeros(0)), self.samples
        weights = samples.weight * (samples.region < self.canvas.n_rows)
        return np.r_[samples.values[layer], own], np.r_[weights, np.ones(len(own))]

    def smooth(self, layer: SmoothLayer) -> None:
        """Put its basis functions in the place of a layer."""
        self.samples = self.samples.smoothed(layer)
        if self.at_points:
            self.at_points |= layer.of_values(self.at_points.pop(layer.name))


def read_shared(covariates: Any, effects: Any, mesh: Mesh, has_time: bool) -> Shared:
    covariates = [covariates] if isinstance(covariates, str) else covariates
    kinds, (smooths, others) = read_kinds(covariates, mesh, has_time), _split(effects, None, mesh)
    for name in [*(k for k, own in kinds.items() if isinstance(own, ByRow)), *others]:
        raise ValueError(
            f"{name!r} is not a raster or a Smooth of one, and the sources share only those. Give "
            "it to its own Source."
        )
    return Shared(_spatial(kinds), smooths)


def read_source(given: Arguments, mesh: Mesh, shared: Shared) -> Reading:
    given, events = count_events(given, mesh) if given.are_events else (given, None)
    data, censored = given.data, pick_bounds(given.censored, given.data)
    observed = pick(given.observed, data, "observed")[0]
    expected, expected_name = pick(given.expected, data, "expected")
    covariates, intercept = given_covariates(given.covariates, data, given.intercept)
    at, at_name = pick(given.at, data, "at")
    places = read_places(at, observed, mesh)
    mesh, ids = places.mesh, places.mesh.regions.ids
    time, time_name = pick_time(given, len(ids))
    outcome, outcome_name = pick(given.outcome, data, "outcome")
    kinds = read_kinds(covariates, mesh, time is not None)
    smooths, effects = _split(given.effects, data, mesh)
    effects = on_table(effects, data)
    by_region = {name: own.values for name, own in kinds.items() if isinstance(own, ByRow)}
    inputs: dict[str, object] = {"observed": observed, "expected": expected, "time": time, "at": at}
    if events:
        observations = Observations(
            "poisson", 1.0 * observed, expected, np.full((2, len(ids)), np.nan)
        )
    else:
        inputs |= {"outcome": outcome} | by_row(by_region, censored) | inputs_of(effects)
        matching.check_order(mesh.regions.rows, inputs)
        observations = read_observations(observed, expected, ids, given.family, censored)
    if given.unstructured is not False and given.unstructured is not None:
        precision = None if given.unstructured is True else given.unstructured
        effects = _joined({"unstructured": Nugget(precision=precision)}, effects)
    periods, used = read_periods(time, mesh), UsedColumns(ids, data)
    if outcome is not None:
        column = read_levels(outcome, ids, observations.informative, "outcome")
        periods = periods.by_outcome(column)
        outcome_name = used.add(replace(column, dims=("outcome",)), outcome_name, "outcome")

    kinds, smooths = _joined(shared.covariates, kinds), _joined(shared.smooths, smooths)
    _joined(_joined(kinds, smooths), dict.fromkeys(effects.keys() - kinds.keys()))
    canvas, layers = canvas_of(places, periods, observations), _spatial(kinds)
    layers |= {name: kind for name, (_, kind) in smooths.items()}
    samples = read_samples(layers, canvas.mesh, canvas.periods, canvas.n_rows)
    terms = {
        name: read_covariate(name, own.values, used)
        if isinstance(own, ByRow)
        else samples.covariates[name]
        for name, own in kinds.items()
    }
    series = samples.layers if places.kind == "points" else {}
    values = {name: at_points(own, places, periods, name) for name, own in series.items()}
    area = used.add(places.areas, at_name if places.kind == "ids" else None, "area")
    if periods.times is not None:
        column = Column(
            periods.times, periods.of_row // periods.n_outcomes, role="time", dims=("time",)
        )
        time_name = used.add(column, time_name, "time")
    names = Names.of(expected, expected_name, ids, data)
    return Reading(
        arguments=given,
        labels=Labels(
            places, names, area, None if time is None else time_name, outcome_name, at_name
        ),
        observations=observations,
        periods=periods,
        intercept=intercept,
        used=used,
        covariates=terms,
        effects=effects,
        smooths=smooths,
        canvas=canvas,
        samples=samples,
        at_points=values,
        events=events,
    )


def _spatial(kinds: dict[str, Kind]) -> dict[str, Spatial]:
    return {name: own for name, own in kinds.items() if not isinstance(own, ByRow)}


def _joined(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    for name in first.keys() & second.keys():
        raise ValueError(f"Two of the covariates and effects are named {name!r}; rename one.")
    return {**first, **second}


def _split(effects: Any, data: Any, mesh: Mesh) -> tuple[Smooths, Any]:
    """The smooths of layers, and the other effects."""
    if not isinstance(effects, Mapping):
        return {}, on_table({} if effects is None else effects, data)
    smooths = Smooths()
    for name, effect in effects.items():
        if not isinstance(effect, Smooth) or not isinstance(name, str):
            continue
        x = effect._index
        if isinstance(x, str | PathLike) and (x in column_names(data) or not is_path(str(x))):
            continue
        if not isinstance(kind := read_kind(x, mesh, f"The raster of {name!r}"), ByRow):
            smooths[name] = effect, kind
    return smooths, {name: effect for name, effect in effects.items() if name not in smooths}
