"""`Posterior`: the draws of any model."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.checks import warn
from .._support.types import Array, Axes, DataFrame, FilePath, Floats, Panels, Polygons, Seed
from ..graph import Graph
from ..model.observations import Observations
from . import (
    aggregation,
    check_plots,
    checking,
    criteria,
    curves,
    derived,
    deriving,
    diagnostics,
    effect_plots,
    export,
    leaving,
    period_plots,
    plots,
    predicting,
    report,
    saving,
)
from .context import Context
from .derived import Drawn
from .legend import STATISTICS, Legend
from .quantity import Quantity
from .surface import Surface
from .table import Table


class Posterior(Mapping[str, Array]):
    """Draws from a posterior. ``posterior[name]`` is an array (chain, draw, ...).

    A model's ``sample`` returns one. Print it for an overview; ``list(posterior)`` has the names.
    Methods such as `Posterior.select` return a new posterior, and leave this one as it is.

    Attributes
    ----------
    stats : dict of arrays (chain, draw, ...)
        What the sampler reports, such as ``acceptance``.
    info : dict
        The model, the method, the length of warm-up and the seconds that sampling took.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> posterior = gm.ArealModel([200, 200], [100, 100], {}).sample(rng=1)
    >>> posterior["risk"].shape
    (4, 1000, 2)
    >>> posterior.mean("risk").round(1)
    array([2., 2.])
    """

    def __init__(
        self,
        draws: Mapping[str, Drawn],
        context: Context,
        stats: dict[str, Array] | None = None,
        info: dict[str, Any] | None = None,
    ) -> None:
        self._draws, self._context = dict(draws), context
        self.stats, self.info = stats or {}, info or {}
        self._suspects: dict[str, tuple[Array, Floats, Floats]] = {}
        self._whole: Posterior | None = None  # if this is one of its several sources
        self._screens: dict[str, diagnostics.Screen] = {}
        self._diagnostics: dict[str, tuple[Floats, Floats]] = {}

    def __getitem__(self, name: str) -> Array:
        self._draws[name] = whole = np.asarray(self._drawn(name))
        return whole

    def __contains__(self, name: object) -> bool:
        return name in self._draws

    def _drawn(self, name: str) -> Drawn:
        """The draws, without computing any that are derived."""
        if name not in self._draws:
            is_own = any(name in names for names, _ in self._context.sources.values())
            mend = f" {self._context.choice}" * is_own
            raise KeyError(f"No draws of {name!r}; there are {', '.join(self)}.{mend}")
        return self._draws[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._draws)

    def __len__(self) -> int:
        return len(self._draws)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def coords(self) -> dict[str, Array]:
        """The labels along each dimension, such as ``region`` and ``covariate``."""
        return dict(self._context.coords)

    @property
    def surface(self) -> Surface:
        """The risk surface of a `LatticeModel`."""
        if self._context.sources:
            raise AttributeError(f"This posterior has several surfaces. {self._context.choice}")
        if self._context.surfaces and len(self._context.surfaces) == 1:
            return self._context.surfaces[0]
        if self._context.surfaces:
            each = "period" if "time" in self._context.stack else "outcome"
            raise AttributeError(
                f"Each {each} has a surface; choose one with {self._context.surface_choice}."
            )
        if self._context.surface is None:
            raise AttributeError(
                "This posterior has no surface; a LatticeModel gives one. It is of all the rows, "
                "so a selection by anything but time or outcome has none, nor have totals or new "
                "rows."
            )
        return self._context.surface

    def mean(self, name: str = "risk") -> Floats:
        """The posterior mean of a quantity: an array with the shape of one draw."""
        return derived.mean(self._drawn(name))

    def exceedance(self, threshold: float | None = None, name: str = "risk") -> Floats:
        """The posterior probability of exceeding a threshold. It is NaN where the value is.

        By default that is 1; but for a rate, a probability or a mean, the level of the whole map.
        """
        return self._above("exceedance", threshold, name)

    def excursion(self, threshold: float | None = None, name: str = "risk") -> Floats:
        """The excursion function (Bolin and Lindgren 2015), for a threshold as in `exceedance`.

        The places where it is at least 0.95 all exceed the threshold at once, with probability
        0.95; and so for any other level. It is over all the rows, so `select` a period first.
        """
        return self._above("excursion", threshold, name)

    def rhat(self, name: str) -> Floats:
        """Rank-normalised split R-hat. It is NaN for a constant, or with under four draws."""
        return self._convergence(name)[0].copy()[()]

    def ess(self, name: str) -> Floats:
        """Bulk effective sample size, over all chains."""
        return self._convergence(name)[1].copy()[()]

    def mcse(self, name: str) -> Floats:
        """The Monte Carlo standard error of the posterior mean."""
        return diagnostics.standard_error(self._drawn(name))[()]

    def summary(self, names: str | Sequence[str] | None = None, *, level: float = 0.95) -> Table:
        """Mean, sd, median, central interval, ESS and R-hat, with a row for each number.

        For one name given as a string, the rows have that quantity's own labels. The ends of the
        interval are named by their quantiles: ``2.5%`` and ``97.5%`` for a `level` of 0.95.
        """
        if not 0 < (tail := round((1 - checks.number(level, "level")) / 2, 12)) < 0.5:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level}.")
        index: list[Any] = []
        blocks = []
        for name in [names] if isinstance(names, str) else self if names is None else names:
            described = diagnostics.describe(self._columns(name), tail=tail)
            blocks.append(
                np.vstack([described, np.ravel(self.ess(name)), np.ravel(self.rhat(name))])
            )
            index += self._context.labels(name, bare=isinstance(names, str))
        lower, upper = (f"{100 * own:.12g}%" for own in (tail, 1 - tail))
        columns = ("mean", "sd", lower, "median", upper, "ess", "r_hat")
        values = dict(zip(columns, np.hstack([np.zeros((7, 0)), *blocks]), strict=True))
        dims = self._context.dims.get(names, ()) if isinstance(names, str) else ()
        return Table(index, values, dims)

    def join(self, frame: DataFrame, name: str = "risk") -> DataFrame:
        """A copy of a DataFrame or GeoDataFrame of the regions, with a summary in new columns.

        Its rows are matched as the model's data were: by label, or with the default index by
        position. The columns are ``risk_mean``, ``risk_sd`` and so on.
        """
        if not hasattr(frame, "columns"):
            raise TypeError(f"frame must be a DataFrame; got {type(frame).__name__}.")
        table, rows = self.summary(name), self._context.match(frame, name, "frame")
        values = np.full((len(table), len(frame)), np.nan)  # an area may have no row in a period
        values[:, rows] = list(table.values())
        columns = dict(zip((f"{name}_{key}" for key in table), values, strict=True))
        for taken in columns.keys() & set(frame.columns):
            raise ValueError(f"frame already has a column {taken!r}; drop or rename it.")
        return (frame.with_columns if checks.is_polars(frame) else frame.assign)(**columns)

    def select(self, **labels: object) -> Posterior:
        """The posterior of the rows that have these values, in columns that the model used.

        So ``posterior.select(year=2020, sex="F").plot_regions(polygons=districts)`` maps one
        period and stratum. A dimension that runs over such a column is dropped. ``area``, ``time``,
        ``outcome`` and ``group`` stand for a column where only one can be meant. ``source`` chooses
        one of those that `LatticeModel.from_sources` was given.
        """
        context = self._context
        if "source" in labels and (
            context.sources
            or context.source == labels["source"]
            or (context.source and "source" not in context.columns)
        ):
            source = labels.pop("source")
            (draws, own), (stats, _) = (context.of_source(k, source) for k in (self, self.stats))
            chosen = Posterior(draws, own, stats, dict(self.info))
            chosen._whole = self if context.sources else self._whole
            return chosen.select(**labels) if labels else chosen
        arrays, context = self._context.select(self.stats | self._draws, labels)
        draws, stats = ({name: arrays[name] for name in part} for part in (self, self.stats))
        return Posterior(draws, context, stats, dict(self.info))

    def predict(self, data: DataFrame, *, rng: Seed = None) -> Posterior:
        """The posterior of new rows: other covariates, new levels, or later times.

        A node that was fitted keeps its draws. A new level or time is drawn from its effect's
        prior, given the fitted nodes, so a forecast cannot change the fit.

        Parameters
        ----------
        data : DataFrame or dict of columns
            It has the columns that the model used, under their names. An index that had no name
            goes by its effect's, or by ``area`` or ``time``. Where the model's rows were regions,
            the table's index or a column ``region`` says which each row is.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Posterior
            With ``risk``, and ``cases`` if `data` has the column of expected counts, or one named
            ``expected``. That of a `LatticeModel` has a draw for each surface that was kept.

        Examples
        --------
        >>> import gmrfcore as gm
        >>> table = {"year": [1, 2, 3, 4], "cases": [52, 47, 55, 49], "people": [1000] * 4}
        >>> terms = {"g": gm.effects.RandomWalk(index="year", sd=0.01)}
        >>> posterior = gm.ArealModel("cases", "people", terms, data=table).sample(rng=1)
        >>> posterior.predict({"year": [5], "people": [2000]}, rng=1).mean("cases").round(-1)
        array([100.])
        """
        self._context.require_one_source()
        draws, context = predicting.predict(self, self._context, data, checks.generator(rng))
        return Posterior(draws, context, info=dict(self.info))

    def curve(self, name: str, at: ArrayLike | None = None) -> Posterior:
        """The posterior of a smooth, a walk or an autoregression at some values of its column.

        It has the same name, is on the link's scale, and leaves out any `weights`. By default a
        smooth is taken at 101 even steps, and the others at their nodes. A time that was not fitted
        is drawn as in `predict`, always with the same seed.
        """
        own, name = self._holder(name)
        draws, context = curves.curve(own, own._context, name, at)
        return Posterior(draws, context, info=dict(self.info))

    def derive(
        self, name: str, draws: ArrayLike, *, dims: str | Sequence[str] | None = None
    ) -> Posterior:
        """The same posterior with one more quantity, such as a rank or a ratio of rates.

        Parameters
        ----------
        name : str
        draws : array_like
            An array (chain, draw, ...) that was computed from this posterior's draws.
        dims : str or list of str, optional
            Those of `coords` that its other axes run over. They are found by their lengths, among
            those of ``risk`` first, so give them only if that leaves a choice. Axes that are like
            no other are labelled by position.

        Examples
        --------
        >>> import gmrfcore as gm
        >>> fit = gm.ArealModel([100, 200], [100, 100], {"v": gm.effects.IID()}).sample(rng=1)
        >>> fit = fit.derive("ratio", fit["risk"][..., 1] / fit["risk"][..., 0])
        >>> print(fit.mean("ratio").round())
        2.0
        """
        taken = [*self, *self.stats]
        values, context = deriving.derive(name, draws, dims, self._size, taken, self._context)
        result = Posterior(self._draws | {name: values}, context, dict(self.stats), dict(self.info))
        result._whole = self._whole
        return result

    def aggregate(
        self,
        polygons: Polygons | None = None,
        *,
        by: ArrayLike | str | Sequence[str] | None = None,
        weights: str | None = None,
        standard: Mapping[str, Any] | None = None,
    ) -> Posterior:
        """The risks and the cases of other polygons, or of groups of rows.

        Risks are weighted by the cases expected. Measurements are weighted by `expected`, or on a
        lattice by the people or else the land.

        Parameters
        ----------
        polygons : optional
            For a `LatticeModel`, from the surfaces that were kept. They need not nest in the
            model's regions, and any part outside those is left out. Periods and outcomes add
            dimensions.
        by : str, list of str or array_like, optional
            For any model: the names of columns, as in `select`, which become the dimensions. Or a
            label for each row; if ``risk`` has several dimensions, one for each area keeps the
            others.
        weights : {"expected", "population", "area"}, optional
            For `polygons`: what the risk is averaged by. The cases are the same with each. A
            model of points has no cases, and goes by the population, or else by area.
        standard : dict, optional
            With `by`, for directly standardised rates: ``{"age": weights}``, where the weights are
            a dict or a Series by that column's levels. They take the place of each group's own
            populations. Those of several columns are multiplied. The cases are the same.

        Returns
        -------
        Posterior
            With ``risk`` and, for counts, the ``cases`` that it implies. Those are NaN, with a
            warning, where an expected count is unknown.
        """
        self._context.require_one_source()
        if (polygons is None) == (by is None):
            raise TypeError("Give aggregate either polygons or by=.")
        if weights is not None:
            checks.choice(weights, "weights", ("expected", "population", "area"))
        if by is not None and weights not in (None, "expected"):
            raise ValueError(f"weights={weights!r} is for polygons. Rows go by expected counts.")
        if by is None and standard is not None:
            raise ValueError("standard= goes with by=, and not with polygons.")
        if by is not None:
            draws, context = aggregation.to_groups(self._draws, by, self._context, standard)
        elif self._context.surfaces:
            draws, context = aggregation.by_period(polygons, self._context, weights)
        else:
            draws, context = aggregation.to_polygons(self.surface, polygons, self._context, weights)
        return Posterior(draws, context, info=dict(self.info))

    def lognormal_check(self) -> Table:
        """How far exp(mean of the log surface) is from the mean of the surface, by region.

        Area-level models take the two as equal (Follestad and Rue 2003, equations 60 to 62).
        The columns are each region's effective number of nodes, the posterior means of its risk
        and of the approximation, their ratio (at most 1), and the least ratio in any draw.
        """
        weights = self.surface.lattice.weights
        if "lognormal_ratio" not in self.stats:
            raise ValueError(
                "This check needs a log link, and lognormal_ratio among the draws kept."
            )
        ratios = self.stats["lognormal_ratio"]
        weights = weights[: ratios.shape[2]]
        approximation = (ratios * self["risk"]).mean(axis=(0, 1))
        columns = {
            "n_nodes": 1 / weights.power(2).sum(axis=1),
            "risk": self.mean(),
            "approximation": approximation,
            "ratio": approximation / self.mean(),
            "least_ratio": ratios.min(axis=(0, 1)),
        }
        return Table(self._context.labels("risk", bare=True), columns)

    def log_likelihood(self) -> Floats:
        """The log likelihood of each observation (0 if it is missing), shaped like ``risk``."""
        return self._by_row(self._data().log_likelihood)

    def predictive(self, rng: Seed = None) -> Floats:
        """Posterior predictive draws of every observation, missing ones included.

        They are new counts, so those of censored rows need not lie within the bounds.
        """
        generator = checks.generator(rng)
        return self._by_row(
            lambda risk, parameters: self._data().simulate(risk, parameters, generator)
        )

    def loo(self) -> Table:
        """Each row's prediction from all the others, without refits.

        With several sources, a row's label is (source, row). Events are scored as the counts of the
        map's regions.

        Returns
        -------
        Table
            For each row that has data: its ``log_score``; its ``pit``, the chance of a lower value,
            with ties split at random; its predictive ``mean``; and whether those are ``reliable``.
            It warns if some are not.
        """
        leaving.warn_of_doubts(table := leaving.loo(self))
        return table

    def check(
        self,
        *,
        graph: Graph | None = None,
        area: ArrayLike | str | None = None,
        time: ArrayLike | str | None = None,
    ) -> Table:
        """Look for what is wrong with the fit, and say what to try.

        It checks convergence; the calibration, dispersion, zeros and outliers of the predictions
        of `loo`; correlation left over space and time; and whether a prior drives its quantity.
        A posterior knows only the map and the columns that its model used, so to find an effect
        that was left out, give those that it lacks.

        Parameters
        ----------
        graph : Graph, optional
            The neighbours of the areas.
        area, time : str or array_like, optional
            The name of a column that the model used, or a label for each row.

        Returns
        -------
        Table
            A row for each check that applies: its ``value``, whether it is ``ok``, and if not,
            ``advice``.

        Examples
        --------
        >>> import gmrfcore as gm
        >>> cases = [22, 31, 18, 25, 27, 19, 250, 24, 21, 29]
        >>> checks = gm.ArealModel(cases, [25] * 10, {}).sample(rng=1).check()
        >>> checks.row("convergence")["ok"], checks.row("dispersion")["ok"]
        (True, False)
        """
        return checking.check(self, graph, area, time)

    def dic(self) -> dict[str, float]:
        """``dic``, and the effective number of parameters ``p_dic`` at the mean predictor."""
        parts = [criteria.dic(own._data(), own._batches()) for own in self._each_source()]
        return {key: sum(own[key] for own in parts) for key in parts[0]}

    def waic(self) -> dict[str, float]:
        """``waic`` on the deviance scale, its standard error ``se``, and ``p_waic``.

        It warns if any observation adds more than 0.4 to ``p_waic``, which makes WAIC unreliable
        (Vehtari, Gelman and Gabry 2017).
        """
        sources = self._each_source()
        parts, each = zip(*(criteria.waic(k._data(), k._batches()) for k in sources), strict=True)
        result, penalties = (
            {key: sum(own[key] for own in parts) for key in parts[0]},
            np.hstack(each),
        )
        result["se"] = math.hypot(*(own["se"] for own in parts))
        n_all = sum(own._data().informative.sum() for own in sources)
        better = "compare_models" if leaving.has_loo(self) else "cross_validate"
        if n_rows := np.count_nonzero(penalties > 0.4):
            warn(
                f"WAIC is unreliable here: the variance of the log likelihood exceeds 0.4 for "
                f"{n_rows:,} of {n_all:,} observations. Compare models with gmrfcore.{better}."
            )
        return result

    def to_arviz(self, rng: Seed = 0) -> Any:
        """An ArviZ ``InferenceData``, or for ArviZ 1 an xarray ``DataTree``.

        Its log likelihood, predictive draws and data are named ``observed``, and cover the rows
        that have data. `rng` seeds the predictive draws.
        """
        pointwise = (
            (self.log_likelihood(), self.predictive(rng))
            if "risk" in self and self._context.observations
            else None
        )
        return export.to_arviz(dict(self), self.stats, self._context, pointwise)

    def save(self, path: FilePath) -> None:
        """Write everything to one file, atomically. Later releases will open it."""
        saving.save(path, self._draws, self._context, self.stats, self.info)

    @classmethod
    def load(cls, path: FilePath) -> Posterior:
        """Read a file from `save`. No code in it is run."""
        return cls(*saving.load(path))

    def plot_surface(
        self,
        statistic: str = "mean",
        *,
        threshold: float | None = None,
        ax: Axes | None = None,
        **style: object,
    ) -> Axes:
        """Map the surface's "mean", "sd", "exceedance" or "excursion", and return the Axes.

        The threshold is by default 1 for a relative risk, and else the level of the whole map.
        Points are marked, on a map of the mean by their raw values. Other keywords go to
        Matplotlib's ``imshow``.
        """
        checks.choice(statistic, "statistic", STATISTICS)
        legend = Legend(self._context.quantity, statistic, threshold)
        self._context.require_one_source()
        values = plots.surface_values(self.surface, legend)
        ax = plots.surface_map(self.surface, values, legend, ax, style)
        plots.mark_points(ax, self._context, statistic == "mean")
        return ax

    def plot_regions(
        self,
        statistic: str = "mean",
        *,
        polygons: Polygons | None = None,
        name: str = "risk",
        threshold: float | None = None,
        ax: Axes | None = None,
        **style: object,
    ) -> Axes:
        """Map a quantity's "mean", "sd", "exceedance" or "excursion", or the "raw" ratios.

        An area-level model needs `polygons`, which are matched to the regions as a Series would
        be. Returns the Axes. Other keywords go to Matplotlib's ``PatchCollection``.
        """
        checks.choice(statistic, "statistic", (*STATISTICS, "raw"))
        name = "risk" if statistic == "raw" else name
        regions = self._context.outlines(polygons, name)
        quantity = self._context.quantity if name == "risk" else Quantity(name, 0.0)
        legend = Legend(quantity, statistic, threshold)
        values = self._data().raw() if statistic == "raw" else legend.values(self._drawn(name))
        return plots.region_map(regions, values, legend, ax, style)

    def plot_smoothing(
        self, *, polygons: Polygons | None = None, ax: Panels | None = None
    ) -> Array:
        """Map the raw ratios beside the posterior mean risks, on one scale. `ax` is two Axes."""
        regions, quantity = self._context.outlines(polygons, "risk"), self._context.quantity
        return plots.smoothing_maps(regions, self._data().raw(), self.mean(), quantity, ax)

    def plot_periods(
        self,
        statistic: str = "mean",
        *,
        polygons: Polygons | None = None,
        times: ArrayLike | None = None,
        threshold: float | None = None,
        ax: Panels | None = None,
    ) -> Array:
        """Map the risk's "mean", "sd", "exceedance" or "excursion" in each period, on one scale.

        By default at most 12 `times` are shown, evenly spread. Returns an array of Axes.
        """
        checks.choice(statistic, "statistic", STATISTICS)
        legend = Legend(self._context.quantity, statistic, threshold)
        self._context.require_one_source()
        return period_plots.maps(
            self._drawn("risk"), self._context, polygons, "time", times, legend, ax
        )

    def plot_outcomes(
        self,
        statistic: str = "mean",
        *,
        polygons: Polygons | None = None,
        threshold: float | None = None,
        ax: Panels | None = None,
    ) -> Array:
        """Map each disease's "mean", "sd", "exceedance" or "excursion". Returns the Axes.

        The diseases are the `outcome` of a `LatticeModel`, or the `by` of an effect. Relative risks
        have one scale. By area, periods and strata are pooled.
        """
        checks.choice(statistic, "statistic", STATISTICS)
        legend = Legend(self._context.quantity, statistic, threshold)
        self._context.require_one_source()
        return period_plots.maps(
            self._drawn("risk"), self._context, polygons, "outcome", None, legend, ax
        )

    def plot_trends(self, areas: ArrayLike | None = None, *, ax: Panels | None = None) -> Array:
        """Plot areas' risks through time, with 95% intervals. Returns an array of Axes.

        By default six are shown, from the one that falls most to the one that rises most.
        """
        self._context.require_one_source()
        return period_plots.trends(self._drawn("risk"), self._context, areas, ax)

    def plot_effect(self, name: str, *, ax: Axes | None = None) -> Axes:
        """Plot an effect on the link's scale, with 95% intervals. Returns the Axes.

        A smooth or an effect through time is a curve. The nodes of any other are sorted by mean.
        `name` may also be that of the correlations or the loadings of several diseases.
        """
        own, name = self._holder(name)
        return effect_plots.plot(own, own._context, name, ax)

    def plot_fit(self, *, ax: Axes | None = None) -> Axes:
        """Plot fitted against observed counts, with 95% intervals of the fit. Returns the Axes."""
        self._context.require_one_source()
        mean, _, lower, _, upper = diagnostics.describe(
            self._columns("risk"), self._data().share(self)[..., None]
        )
        return plots.fit(self._data(), np.array([lower, mean, upper]), ax)

    def plot_check(
        self,
        *,
        graph: Graph | None = None,
        area: ArrayLike | str | None = None,
        time: ArrayLike | str | None = None,
        ax: Panels | None = None,
    ) -> Array:
        """Draw each row of `check` on one sheet. Returns an array of Axes, one for each."""
        self._context.require_one_source()
        return check_plots.sheet(checking.findings(self, graph, area, time)[0], ax)

    def plot_trace(
        self, names: str | Sequence[str] | None = None, *, ax: Panels | None = None
    ) -> Array:
        """Plot the chains, and return an array of Axes, one for each name.

        By default every scalar is shown, and ``risk``. Of an array, the element with the least
        ESS is shown.
        """
        if names is None:
            names = [name for name in self._sampled() if name == "risk" or self[name].ndim == 2]
        traces = {}
        for name in [names] if isinstance(names, str) else names:
            slowest = int(np.argmin(np.nan_to_num(self.ess(name))))
            traces[self._context.labels(name)[slowest]] = self._columns(name)[:, :, slowest]
        return plots.traces(traces, ax)

    def __repr__(self) -> str:
        heading, table, notes = self._report()
        return "\n".join([heading, *([repr(table)] if table.index else []), *notes])

    def _repr_html_(self) -> str:
        heading, table, notes = self._report()
        first, *rest = (f"<p>{html.escape(line)}</p>" for line in [heading, *notes])
        return first + table._repr_html_() + "".join(rest)

    def _report(self) -> tuple[str, Table, list[str]]:
        return report.report(self)

    def _above(self, statistic: str, threshold: float | None, name: str) -> Floats:
        quantity = self._context.quantity if name == "risk" else Quantity(name)
        return Legend(quantity, statistic, threshold).values(self._drawn(name))

    def _sampled(self) -> list[str]:
        return [name for name in self if name not in self._context.fixed]

    def _columns(self, name: str) -> Drawn:
        return self._drawn(name).reshape(*self._size, -1)

    def _convergence(self, name: str) -> tuple[Floats, Floats]:
        if name not in self._diagnostics:
            self._diagnostics[name] = diagnostics.convergence(self._drawn(name))
        return self._diagnostics[name]

    def _screen(self, name: str) -> diagnostics.Screen:
        if name not in self._screens:
            self._screens[name] = diagnostics.screen(self._columns(name))
        return self._screens[name]

    def _worst(self, name: str) -> tuple[Floats, Floats]:
        """The R-hats and the ESS of all elements; or of very many, of those that look worst."""
        columns = None if name in self._diagnostics else self._screen(name).worst()
        if columns is None or len(columns) == self._columns(name).shape[2]:
            return self._convergence(name)
        rhat, ess = diagnostics.convergence(self._columns(name)[:, :, columns])
        _, *others = self._suspects.get(name, ([], [], []))
        return np.r_[rhat, others[0]], np.r_[ess, others[1]]

    def _each_source(self) -> list[Posterior]:
        return [self.select(source=name) for name in self._context.sources] or [self]

    def _holder(self, name: str) -> tuple[Posterior, str]:
        """That of a source which has these draws, and its name for them."""
        for source, (names, _) in self._context.sources.items():
            for own in (own for own, key in names.items() if key == name):
                return self.select(source=source), own
        return self, name

    def _data(self) -> Observations:
        self._context.require_one_source()
        if self._context.observations is None:
            raise ValueError("These regions have no observations of their own.")
        return self._context.observations

    def _by_row(self, function: Callable[[Floats, Floats], Floats]) -> Floats:
        return function(*risk_rows(self)).reshape(self["risk"].shape)

    def _batches(self) -> Iterator[tuple[Floats, Floats]]:
        """`risk_rows`, a few draws at a time."""
        parameters = _parameters(self)
        for risk in derived.blocks(self._columns("risk")):
            yield risk, parameters[: len(risk)]
            parameters = parameters[len(risk) :]

    @property
    def _size(self) -> tuple[int, ...]:
        return next(iter({**self._draws, **self.stats}.values())).shape[:2]


def context_of(posterior: Posterior) -> Context:
    """Its labels, data and outlines."""
    return posterior._context


def risk_rows(posterior: Posterior) -> tuple[Floats, Floats]:
    """The risks and the family's parameters, with a draw in each row."""
    parameters = _parameters(posterior)
    return posterior["risk"].reshape(len(parameters), -1), parameters


def _parameters(posterior: Posterior) -> Floats:
    n, names = math.prod(posterior._size), posterior._data().parameter_names
    return np.reshape([posterior[name] for name in names], (len(names), n)).T
