"""`SpaceTimeModel`: the model of Sun, Tsutakawa, Kim and He (1999), from a long table."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import effects
from .._support import checks
from .._support.types import (
    Array,
    Bounds,
    Covariates,
    DataFrame,
    Floats,
    Panels,
    Polygons,
    Seed,
)
from ..effects import Effect
from ..graph import Graph, check_graph
from ..inputs import matching
from ..inputs.columns import Column, Names, pick_bounds
from ..inputs.covariates import Number, add_columns, given_covariates, named_columns, sources_of
from ..mcmc.runner import Run
from ..model import regression
from ..model.components import Rho
from ..model.description import Description, Summand
from ..model.family import Family
from ..model.hyperparameters import Correlation
from ..model.mappers import Labelled, NewRows
from ..model.problem import Problem
from ..model.regression import Coef
from ..priors import Improper, Normal, Prior
from ..results.legend import Legend
from ..results.posterior import Context, Posterior, context_of
from ..results.predicting import predictor_of
from ..results.quantity import Quantity
from ..results.table import Table, rescaled
from . import cells, plots, spacetime_priors
from .evidence import log_evidence
from .model import ArealModel


class SpaceTimeModel(ArealModel):
    """Rates by area, group and time, with a spatial pattern in their level and in their trend.

    ``log rate = level[group] + area_effect + (trend[group] + area_slope) (t - mean t) + noise``,
    where `area_effect` and `area_slope` are proper CARs, each with a variance and a correlation.
    This is the model of Sun, Tsutakawa, Kim and He (1999), which is "the paper" below.

    Parameters
    ----------
    table : DataFrame or dict of columns
        A row for each cell, in any order. A cell may be absent, have NaN cases, or have no
        population; its rate is still estimated.
    graph : Graph
        Its ids are the values of the area column.
    area, group, time, cases, population : str
        The names of the columns. Times are numbers, dates or pandas periods. `group`
        may be None, or a list of columns. Groups are sorted, or in a categorical's order.
    priors : {"default", "informative", "noninformative"} or dict
        The last two are the sets of the paper's Table 1; "informative" is for its four age groups
        and times in years. A dict changes the default: its keys are ``level`` and ``trend`` (a
        Normal, ``Improper()``, or a list by group), ``area_effect_variance``,
        ``area_slope_variance``, ``noise_variance``, ``area_effect_rho`` and ``area_slope_rho``.
    covariates : list of str, or as in `ArealModel`, optional
        The names of columns of `table`, a formula of them, or values for its rows. They add to the
        log rate, with the prior `coef`.
    family, censored
        As in `ArealModel`. A bound is a number, or has a value for each row of `table`.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> table = {"area": [0, 1, 0, 1], "time": [2000, 2000, 2005, 2005], "cases": [9, 14, 11, 20]}
    >>> table["population"] = [1e4] * 4
    >>> model = gm.SpaceTimeModel(table, gm.Graph.from_edges([(0, 1)]), group=None)
    >>> model.rates(model.sample(rng=1)).index[0]
    (0, 'all', 2000)
    """

    _STORED_AS: ClassVar = {"level": "coef", "trend": "coef"}

    def __init__(
        self,
        table: DataFrame | Mapping[str, ArrayLike],
        graph: Graph,
        *,
        area: str = "area",
        group: str | list[str] | None = "group",
        time: str = "time",
        cases: str = "cases",
        population: str = "population",
        priors: str | Mapping[str, Any] = "default",
        family: str | Family = "poisson",
        censored: Bounds | None = None,
        covariates: str | Sequence[str] | Covariates | None = None,
        coef: Coef | None = None,
    ) -> None:
        data = table
        given = named_columns(
            given_covariates(covariates, table)[0] if matching.column_names(table) else None
        )
        censored = pick_bounds(censored, table) if matching.column_names(table) else censored
        table = cells.read_table(table, [area, *checks.names(group or []), time, cases, population])
        axes, cell, found = cells.read_cells(table, check_graph(graph), area, group, time)
        shape = tuple(map(len, axes.values()))
        keys = matching.distinct(
            itertools.product(*(axis.tolist() for axis in axes.values())), "cells"
        )
        observed, exposure = np.full((2, len(keys)), np.nan)
        for grid, name in ((observed, cases), (exposure, population)):
            grid[cell] = checks.floats(table[name], name)
        for bad in keys[~(exposure > 0) & (observed > 0) | (exposure < 0)][:1].tolist():
            raise ValueError(
                f"Column {population!r} must be positive where cases were observed, and never "
                f"negative; see the cell {bad}."
            )
        observed[np.isnan(exposure)] = np.nan
        if isinstance(censored, tuple | list):
            censored = [cells.bound_by_cell(end, table, cell, exposure) for end in censored]
        areas, groups, periods = np.unravel_index(np.arange(len(keys)), shape)
        times, centred = found.steps, (found.steps - found.steps.mean())[periods]

        self._priors = chosen = spacetime_priors.choose(priors, shape[1])
        design = {f"level {k}": 1.0 * (groups == k) for k in range(shape[1])}
        design |= {f"trend {k}": centred * (groups == k) for k in range(shape[1])}
        vague = [Normal(0, 100)] * shape[1] + [Normal(0, 10 / times.std())] * shape[1]
        by_group = zip(design, chosen["level"] + chosen["trend"], vague, strict=True)
        priors_of = {name: given or default for name, given, default in by_group}
        self._covariates, terms, columns = cells.covariates_by_cell(given, table, cell, shape, data)
        columns |= cells.key_columns(
            table, {"area": area, "group": group, "time": time}, axes, cell
        )
        add_columns(design, {k: v.ravel() for k, v in self._covariates.items()})
        shared = regression.by_column(coef, sources_of(terms))
        spatial = {
            name: effects.ProperCAR(
                graph,
                variance=chosen[f"{name}_variance"],
                rho=chosen[f"{name}_rho"],
                index=graph.ids[areas],
                weights=weights,
            )
            for name, weights in (("area_effect", None), ("area_slope", centred))
        }
        self._row_ids, self._shape, self._columns = keys, shape, columns
        super().__init__(
            observed,
            exposure,
            spatial | {"noise": effects.IID(variance=chosen["noise_variance"])},
            covariates=design,
            coef={name: prior for name, prior in {**shared, **priors_of}.items() if prior},
            intercept=False,
            family=family,
            censored=censored,
        )
        self._rows, self._problem = axes, self._problem.with_data(columns=columns, covariates=terms)
        lead = Number("lead", time, found.calendar, times.mean())
        self._names = Names.of(table[population], population, keys, data)
        self._description = self._described(area, group, lead)
        if self._observations.link == "identity":
            self._former = self._problem
            self._problem = _in_units_of_the_data(self._problem, chosen["level"] + chosen["trend"])
        if not isinstance(priors, str) or priors == "informative":
            cells.warn_of_sorted_groups(table, group, axes["group"], chosen)

    def _described(self, area: str, group: str | list[str] | None, lead: Number) -> Description:
        """In the table's own columns, and with the draws' own names."""
        whole, key = (
            Description.of(self._problem, self._names, None),
            group if isinstance(group, str) else "group",
        )
        areas, groups = Labelled(area, self._rows["area"]), Labelled(key, self._rows["group"])
        summands = [
            Summand("level", groups),
            Summand("trend", groups, lead),
            Summand("area_effect", areas),
            Summand("area_slope", areas, lead),
            whole.summands[-1],
        ]
        codes = np.indices(self._shape)[1].ravel()
        return dataclasses.replace(
            whole,
            summands=summands,
            neighbours=self._neighbours(),
            columns={**whole.columns, key: Column(groups.nodes, codes, dims=("group",))},
            joined={} if isinstance(group, str) else {key: list(group or [])},
        )

    def rates(self, posterior: Posterior, per: float = 100_000) -> Table:
        """A summary of the rates for `per` people, with a row for each (area, group, time)."""
        return rescaled(posterior.summary("risk"), checks.positive(per, "per"))

    def predict(
        self,
        posterior: Posterior,
        time: ArrayLike,
        rng: Seed = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> Posterior:
        """Draws of ``risk`` by area and group at other times, with fresh extra variation.

        `covariates` gives each that changes with time: a number, a value for each area, or an
        array (area, group, time). For a factor, give each of its columns. Totals weigh the rates by
        the latest populations. `Posterior.predict` takes a table, with populations of its own.
        """
        given = np.atleast_1d(time)
        times = matching.distinct(matching.column(given, np.arange(len(given)), "time"), "time")
        context = Context({"risk": tuple(self._rows)}, self._rows | {"time": times})
        (_, trend, effect, *_), grid = self._description.summands, context.grid()
        keys = *effect.inputs, *trend.inputs  # of the area, the group and the time
        columns = dict(zip(keys, grid.values(), strict=True))
        for (
            key,
            own,
        ) in self._columns.items():  # the table's names for the axes, and a group's parts
            if own.dims:
                context.columns[key] = grid[own.dims[0]]
            elif key in self._description.joined.get("group", []):
                context.columns[key] = own.take(grid["group"].codes * self._shape[2])
        grids = self._covariates_at(covariates or {}, len(times))
        terms = [Number(name, f"design {k}") for k, name in enumerate(self._covariates)]
        for term, values in zip(terms, grids, strict=True):
            columns[term.column] = Column.of_numbers(values.ravel())
        ids = np.arange(np.prod(context.shape))
        predictor = predictor_of(
            posterior,
            dataclasses.replace(self._description, covariates=list(terms)),
            NewRows(columns, ids, np.full(len(ids), -1)),
            checks.generator(rng),
        )
        sizes = np.nan_to_num(self._observations.expected).reshape(self._shape)[..., ::-1]
        latest = np.take_along_axis(sizes, (sizes > 0).argmax(axis=2)[..., None], 2)
        context.weights = np.broadcast_to(latest, context.shape).ravel()
        context.meaning = context_of(posterior).quantity
        risk = self._observations.risk(predictor).reshape(*predictor.shape[:2], *context.shape)
        return Posterior({"risk": risk}, context, info=dict(posterior.info))

    def _covariates_at(self, given: Mapping[str, ArrayLike], n_times: int) -> list[Floats]:
        grids, shape = [], (*self._shape[:2], n_times)
        for name in given.keys() - self._covariates.keys():
            raise ValueError(
                f"covariates has {name!r}, but the model's are {list(self._covariates)}."
            )
        for name, fitted in self._covariates.items():
            label, values = f"covariates[{name!r}]", given.get(name, fitted[..., :1])
            if name not in given and np.ptp(fitted, axis=2).any():
                raise ValueError(
                    f"{name!r} changes with time, so give its new values in covariates=."
                )
            if np.ndim(values) == 1:
                values = matching.per_region(values, self._rows["area"], label)[:, None, None]
            elif np.shape(values) not in ((), shape, (*shape[:2], 1)):
                raise ValueError(f"{label} has shape {np.shape(values)}, and not {shape}.")
            grids.append(np.broadcast_to(checks.finite(values, label), shape))
        return grids

    def bayes_factors(
        self, draws: int = 4000, *, rng: Seed = None, n_jobs: int | None = None
    ) -> Table:
        """Bayes factors for this model against those with one or both correlations zero.

        Each model's evidence comes from bridge sampling, with four chains of `draws` draws.

        Returns
        -------
        Table
            ``bayes_factor``, its logarithm, and the Monte Carlo ``error`` of that logarithm.
        """
        names = [
            name
            for name in ("area_effect", "area_slope")
            if isinstance(self._priors[f"{name}_rho"], Prior)
        ]
        if not names:
            raise ValueError("Both correlations are fixed, so there is no reduced model.")
        for key in (f"{name}_{part}" for name in names for part in ("variance", "rho")):
            if isinstance(self._priors[key], Improper):
                raise ValueError(
                    f"{key} has an improper prior. Its arbitrary constant does not cancel, because "
                    "it means something else in the reduced model, so the Bayes factor is "
                    "meaningless. Use a proper prior."
                )
        rng, draws = checks.generator(rng), checks.integer(draws, "draws", 100)
        reductions = [(name,) for name in names] + [tuple(names)] * (len(names) > 1)
        estimates = []
        for zeroed in [(), *reductions]:
            components = [
                dataclasses.replace(c, rho=Rho(Correlation(f"{c.name}_rho", 0, -1), c.rho.logdet))
                if c.rho and c.name in zeroed
                else c
                for c in self._problem.components
            ]
            problem = dataclasses.replace(self._problem, components=components)
            estimates.append(log_evidence(problem, draws, rng, n_jobs))
        (full, full_error), (reduced, errors) = estimates[0], np.transpose(estimates[1:])
        return Table(
            [" = ".join([*(f"{name}_rho" for name in zeroed), "0"]) for zeroed in reductions],
            {
                "bayes_factor": np.exp(np.minimum(full - reduced, 709)),
                "log_bayes_factor": full - reduced,
                "error": np.hypot(full_error, errors),
            },
        )

    def plot_maps(
        self,
        posterior: Posterior,
        polygons: Polygons,
        panel: str = "rates",
        *,
        ax: Panels | None = None,
    ) -> Array:
        """The paper's panels of maps, as an array of Axes.

        "rates", their "sd", and the extra variation "noise" have a map for each
        group and time. "effects" has two: exp(area_effect), and area_slope.
        """
        checks.choice(panel, "panel", ("rates", "sd", "noise", "effects"))
        regions = context_of(posterior).outlines(polygons, "area_effect")
        if panel == "effects":
            effect, slopes = posterior["area_effect"], posterior.mean("area_slope")
            return plots.effect_maps(regions, effect, slopes, self._observations.link, ax)
        name, quantity = "risk", context_of(posterior).quantity
        if panel == "noise":
            name, quantity = "noise", Quantity("extra variation")
        values = posterior[name].std(axis=(0, 1)) if panel == "sd" else posterior.mean(name)
        legend = Legend(quantity, "sd" if panel == "sd" else "mean")
        labels = [posterior.coords[dim].tolist() for dim in ("group", "time")]
        return plots.grid_of_maps(regions, values, labels[0], labels[1], legend, ax)

    def _check_rows(self, columns: Mapping[str, Column], ids: Array) -> None:
        """By the table's own columns."""
        super()._check_rows(self._columns, ids)

    def _require_proper(self) -> None:
        data = self._observations
        least = np.where(data.censored, data.bounds[0], data.values)
        spacetime_priors.check_propriety(self._priors, least.reshape(self._shape))

    def _label_rows(
        self, observed: ArrayLike, effects: Mapping[str, Effect]
    ) -> tuple[str, matching.Rows]:
        return "cell", matching.Rows(self._row_ids)

    def _context(self, run: Run) -> Context:
        """Also reshapes the draws: the engine's rows are the cells, and its betas `coef`."""
        trace, shape = run.trace, self._shape
        if "coef" in trace:
            parts = np.split(trace.pop("coef"), [shape[1], 2 * shape[1]], axis=2)
            trace.update(
                zip(["level", "trend", *["coef"] * bool(self._covariates)], parts, strict=False)
            )
        for name in trace.keys() & {"risk", "noise"}:
            trace[name] = trace[name].reshape(*trace[name].shape[:2], *shape)
        dims = dict.fromkeys(["risk", "noise"], tuple(self._rows))
        dims |= dict.fromkeys(["level", "trend"], ("group",))
        dims |= dict.fromkeys(["area_effect", "area_slope"], ("area",))
        fixed, coords = tuple(self._problem.hyper.fixed), dict(self._rows)
        if self._covariates:
            dims["coef"], coords["covariate"] = (
                ("covariate",),
                np.array(list(self._covariates), object),
            )
        return Context(
            dims,
            coords,
            self._observations,
            fixed,
            columns=self._problem.data.columns,
            description=self._description,
        )


def _in_units_of_the_data(problem: Problem, given: list[Prior | None]) -> Problem:
    """The default priors of the levels and trends, moved and scaled to suit measurements."""
    fixed, data = problem.regression, problem.observations
    default = np.array(
        [prior is None for prior in given] + [False] * (len(fixed.mean) - len(given))
    )
    is_level = np.arange(len(default)) < len(given) // 2
    mean = np.where(default & is_level, data.level(), fixed.mean)
    precision = np.where(default, fixed.precision / data.scale**2, fixed.precision)
    regression = dataclasses.replace(fixed, mean=mean, precision=precision)
    return problem.with_data(regression=regression)
