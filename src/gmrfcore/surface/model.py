"""`LatticeModel`: a continuous risk surface from counts by region."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from .. import priors
from .._support import checks
from .._support.checks import warn
from .._support.types import Bounds, Covariates, DataFrame, FilePath, GeoSeries, Seed
from ..correlation import functions
from ..correlation.spectrum import Spectrum
from ..effects._base import attach
from ..effects._single import Nugget
from ..inputs import matching
from ..inputs.columns import Column, Names, UsedColumns, pick, pick_bounds
from ..inputs.covariates import by_row, given_covariates, sources_of
from ..lattice import Lattice
from ..lattice.kinds import ByRow, read_kinds
from ..lattice.lattice import mesh_of
from ..lattice.mesh import check_length
from ..lattice.periods import Periods, read_periods
from ..mcmc import model as base
from ..mcmc import runner
from ..mcmc.runner import Settings
from ..model import regression
from ..model.description import Description, FieldPrior
from ..model.family import Family
from ..model.field import Field
from ..model.hyperparameters import Hyperparameter, Persistence, Spread
from ..model.identifiability import check_identified
from ..model.observations import Observations, read_observations
from ..model.problem import DataSet, Problem
from ..model.regression import Coef
from ..results.pooling import row_weights
from ..results.posterior import Context, Posterior
from . import cautions
from .block.sampler import BlockSampler
from .canvas import with_canvas
from .covariates import read_at_points, read_covariates
from .joint.sampler import JointSampler
from .places import Places, read_places
from .sampler import LatticeSampler
from .surfaces import surfaces


class LatticeModel(base.Model):
    """The model of Follestad and Rue (2003).

    A Gaussian field x lives on the lattice. The count in region i is Poisson with mean
    ``expected[i] * risk[i]``, where ``risk[i]`` is the weighted mean of exp(x) over the region.

    Parameters
    ----------
    observed, expected : array_like
        One number for each region. NaN in `observed` is a missing count. A labelled Series is
        matched to ``lattice.ids``.
    lattice : Lattice
    correlation : {"exponential", "matern", "matern32", "matern52", "gaussian", "spherical"}
        The Matern smoothness is 1, 3/2 or 5/2.
    precision : Prior or float, optional
        One over the marginal variance of x. By default ``PCPrecision(1, 0.05)``.
    range : Prior or float, optional
        The distance in map units at which the correlation falls to 0.05 (to 0 for the
        spherical). By default log-uniform from half the width of a typical region to the
        diagonal of the study area.
    intercept : bool or Normal
        True gives it a flat prior.
    covariates : dict, DataFrame or array, optional
        Each has a number or a category for each region, or is an array of the lattice's shape, or
        a raster: a path, an open rasterio dataset or a DataArray. A Dataset, a stack of bands or a
        list of files is several rasters, and one with classes is a factor.
    coef : Normal or dict of Normal, optional
        By default a normal with mean 0 and standard deviation 10 / sd(covariate).
    unstructured : bool, Prior or float
        Add an independent normal effect to each region's log risk. A prior or a number is for
        its precision; True means ``PCPrecision(1, 0.05)``.
    proxy : bool
        Use the fitted 5x5 stencil, as the paper does. False uses the exact correlation.
    family, censored
        As in `ArealModel`. The binomial averages probabilities over a region, and the Gaussian
        the field itself; those two take no unstructured effect, but for the binomial at points.
    time : array_like, optional
        A number, date or period for each row of the polygons, which may repeat or change between
        periods. Each period has a surface and an intercept: see `Posterior.select`. A
        covariate may then be a DataArray with a time axis, or a dict of rasters by time.
    time_rho : Prior or float, optional
        The field at two times has correlation ``time_rho ** distance``, in units of the smallest
        gap. By default it is uniform on 0 to 1.
    data : DataFrame, optional
        As in `ArealModel`, with a row for each region. A list of `covariates` may mix names, a
        formula and the paths of rasters.
    at : array_like, GeoSeries or str, optional
        Where each row is: an id of the lattice's regions, or a point. Rows may share a place. A
        point is a geometry in any CRS, or (x, y) in that of the polygons; it has the field there,
        and the covariates of its own pixel. By default the rows are the regions, in order.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> lattice = gm.Lattice.from_labels([[0, 0, 1, 1], [2, 2, 3, 3]])
    >>> model = gm.LatticeModel([5, 9, 14, 30], [14] * 4, lattice, precision=2, range=3)
    >>> posterior = model.sample(1000, rng=1)
    >>> posterior["risk"].shape
    (4, 1000, 4)
    >>> posterior.mean("risk").argsort().tolist()
    [0, 1, 2, 3]
    """

    def __init__(
        self,
        observed: ArrayLike | str,
        expected: ArrayLike | str | None,
        lattice: Lattice,
        *,
        correlation: str = "exponential",
        precision: priors.Prior | float | None = None,
        range: priors.Prior | float | None = None,
        intercept: bool | priors.Normal = True,
        covariates: Covariates | str | Sequence[str] | None = None,
        coef: Coef | None = None,
        unstructured: bool | priors.Prior | float = False,
        proxy: bool = True,
        family: str | Family = "poisson",
        censored: Bounds | None = None,
        time: ArrayLike | str | None = None,
        time_rho: priors.Prior | float | None = None,
        data: DataFrame | None = None,
        at: ArrayLike | GeoSeries | str | None = None,
    ) -> None:
        self.lattice, censored = check_lattice(lattice), pick_bounds(censored, data)
        observed, (time, time_name) = pick(observed, data, "observed")[0], pick(time, data, "time")
        expected, expected_name = pick(expected, data, "expected")
        covariates, intercept = given_covariates(covariates, data, intercept)
        at, at_name = pick(at, data, "at")
        self._places = places = read_places(at, observed, mesh_of(lattice))
        mesh, ids = places.mesh, places.mesh.regions.ids
        given = read_kinds(covariates, mesh, time is not None)
        by_region = {name: own.values for name, own in given.items() if isinstance(own, ByRow)}
        inputs: dict[str, object] = {"observed": observed, "expected": expected, "time": time}
        inputs |= by_row(by_region, censored) | {"at": at}
        matching.check_order(mesh.regions.rows, inputs)
        observations = read_observations(observed, expected, ids, family, censored)
        if time is None and time_rho is not None:
            raise ValueError("time_rho needs time=, with each row's time.")
        periods, used = read_periods(time, mesh), UsedColumns(ids, data)
        self._names = Names.of(expected, expected_name, ids, data)
        if intercept is True:
            _require_cases(observations, periods)
        if places.are_points:
            reading, drawn = read_at_points(given, places, periods, used)
        else:
            reading = read_covariates(given, mesh, periods, used)
        self._area = used.add(places.areas, None if places.are_points else at_name, "area")
        self._time = None
        if periods.times is not None:
            column = Column(periods.times, periods.of_row, role="time", dims=("time",))
            self._time = used.add(column, time_name, "time")
        scale, typical = observations.scale, observations.typical_precision()
        fixed_effects = regression.regression(
            reading.design,
            intercept,
            coef,
            observations.informative,
            sources_of(reading.covariates),
            scale,
            reading.layers.spreads,
            None if time is None else periods.of_row,
        )
        field = Field(
            lattice if reading.mesh is mesh_of(lattice) else Lattice(reading.mesh),
            Spectrum(correlation, lattice.shape, checks.flag(proxy, "proxy")),
            periods,
            Spread(precision).hyperparameter("precision", scale, typical),
            _range_parameter(range, places),
            None if time is None else Persistence("time_rho", time_rho),
        )
        terms = {}
        if unstructured is not False and unstructured is not None:
            _check_nugget(observations, places)
            terms["unstructured"] = Nugget(precision=None if unstructured is True else unstructured)
        components, loadings = attach(terms, used, observations)
        data_set = DataSet(
            observations,
            observations.hyperparameters(),
            fixed_effects,
            loadings,
            dict(used),
            reading.covariates,
            reading.layers,
        )
        self._problem = Problem(data_set, components, field)
        if places.are_points:
            self._problem = with_canvas(self._problem, drawn, places)
        self._require_proper()
        self._check_rows(used, ids)
        check_identified(fixed_effects, observations)
        _warn_of_empty_periods(observations, periods, fixed_effects.has_intercept)

    def sample(
        self,
        draws: int | None = None,
        *,
        warmup: int | None = None,
        chains: int = 4,
        method: str = "joint",
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        executor: Executor | None = None,
        checkpoint: FilePath | None = None,
        thin: int | None = None,
        keep: Sequence[str] | None = None,
        surface_draws: int | None = None,
        block_order: int | None = None,
    ) -> Posterior:
        """Draw from the posterior.

        Parameters
        ----------
        draws : int, optional
            Iterations kept from each chain. By default 1,000; then 1,250, 2,000, 4,000 and 8,000
            while the chains have not converged.
        warmup : int, optional
            Iterations before those, in which the sampler adapts.
        chains : int
        method : {"joint", "block"}
            "block" is the paper's sampler, whose precision and range converge very slowly.
        rng : int or numpy.random.Generator, optional
            The same seed gives the same draws, whatever `n_jobs` or `executor` is.
        n_jobs : int, optional
            Chains that run at once; by default one for each core.
        progress : bool, optional
            By default a bar is shown in a terminal or a notebook.
        executor : concurrent.futures.Executor, optional
            Run the chains on it, in place of this process's threads.
        checkpoint : path, optional
            Store the run there every few seconds. The same call resumes it.
        thin : int, optional
            Iterations for each draw that is kept.
        keep : list of str, optional
            The arrays of draws to store. By default all; scalars are always stored.
        surface_draws : int, optional
            The most whole surfaces to keep from each chain, for quantiles, `Surface.predict` and
            `Posterior.aggregate`. By default enough for 500 to 1,000 in all, within 700 MB.
        block_order : {0, 1, 2, 3}, optional
            For "block": single regions, or neighbourhoods of this order (1).

        Returns
        -------
        Posterior
            With ``precision``, ``range`` and ``risk``, and where the model has them
            ``intercept``, ``coef``, ``unstructured``, ``unstructured_precision`` and ``time_rho``.
        """
        problem, chains = self._problem, checks.integer(chains, "chains")
        sampler = _choose_sampler(problem, method, block_order, surface_draws, chains)
        settings = Settings(
            draws=draws,
            warmup=warmup,
            chains=chains,
            thin=thin,
            keep=keep,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            executor=executor,
            checkpoint=checkpoint,
        )
        info = {"model": "LatticeModel", "method": method}
        posterior = base.sample(sampler, self._context, info, settings)
        for message in cautions.cautions(problem, sampler.padding, posterior):
            warn(message)
        return posterior

    def __repr__(self) -> str:
        parts = [self.lattice, self._problem.field.spectrum.name, *self._problem.hyper.members]
        return f"LatticeModel({', '.join(map(str, parts))})"

    def _context(self, run: runner.Run) -> Context:
        problem, places = self._problem, self._places
        rows = {places.dimension: places.mesh.regions.ids}
        context = base.basic_context(
            problem.observations, rows, problem.hyper.fixed, problem.regression
        )
        context.dims |= dict.fromkeys(["unstructured", "lognormal_ratio"], tuple(rows))
        context.regions = places.mesh.regions if places.are_points else None
        context.columns, field = problem.data.columns, problem.field
        padding = vars(run.jobs[0].state("padding"))
        prior = FieldPrior(
            field.spectrum.name,
            field.spectrum.proxy,
            padding,
            field.periods.calendar,
            self._time,
            self._area,
        )
        description = Description.of(problem, self._names, places.mesh.regions.ids)
        context.description = dataclasses.replace(description, field_prior=prior)
        context.weights = row_weights(problem.observations, mesh_of(problem.field.lattice))
        totals, periods = [job.state("surface") for job in run.jobs], problem.field.periods
        found = surfaces(problem, totals, context.quantity)
        if periods.times is None:
            (context.surface,) = found
            if places.mesh is places.map or places.are_points:
                context.surface.lattice = self.lattice
            return context
        context.surfaces, context.coords["time"] = found, periods.times
        context.dims |= {"intercept": ("time",)} if problem.regression.has_intercept else {}
        return context

    def _require_proper(self) -> None:
        super()._require_proper()
        problem = self._problem
        if problem.regression.has_intercept and problem.regression.precision[0] == 0:
            _require_cases(problem.observations, problem.field.periods)


def _require_cases(data: Observations, periods: Periods) -> None:
    times = [] if periods.times is None else periods.times.tolist()
    for time, rows in zip(times, periods.rows(), strict=False):
        if not data.take(rows).bounds_level():
            raise ValueError(
                f"observed has no cases (or nothing but cases) at time {time!r}, so a flat "
                "intercept has no posterior there. To forecast, leave that period out and use "
                "Posterior.predict. Or give intercept a Normal prior, or False."
            )


def _warn_of_empty_periods(data: Observations, periods: Periods, has_intercept: bool) -> None:
    if periods.times is not None and has_intercept and data.informative.any():
        is_empty = np.bincount(periods.of_row, data.informative) == 0
        for time in periods.times[is_empty][:1].tolist():
            warn(
                f"Time {time!r} has no data, so its level is only the intercept's prior. To "
                "forecast from the fitted levels, leave it out and use Posterior.predict."
            )


def check_lattice(lattice: object) -> Lattice:
    """Return the argument if it is a Lattice."""
    if not isinstance(lattice, Lattice):
        raise TypeError(
            f"lattice must be a Lattice; got {type(lattice).__name__}. Use Lattice.from_polygons."
        )
    return lattice


def _check_nugget(data: Observations, places: Places) -> None:
    """It is added to a region's mean, which only the log link allows."""
    is_gaussian = data.family_name == "gaussian"
    if is_gaussian or not (data.link == "log" or places.are_points):
        where = ", whose error it already is" if is_gaussian else ", except at points"
        raise ValueError(f"unstructured does not apply to family={data.family_name!r}{where}.")


def _range_parameter(given: priors.Prior | float | None, places: Places) -> Hyperparameter:
    width, diagonal = places.scales()
    longest = functions.LONGEST_RANGE * places.map.grid.cell_size
    if given is None:
        given = priors.LogUniform(width / 2, min(diagonal, longest))
    if isinstance(given, priors.Improper):
        raise ValueError("range needs a proper prior.")
    upper = given.quantile(0.9) if isinstance(given, priors.Prior) else given
    parameter = Hyperparameter("range", given, math.sqrt(width * diagonal), longest)
    check_length(upper, "range", places.map)
    if upper > longest:
        raise ValueError(
            f"range reaches {upper:g}, beyond the limit of {functions.LONGEST_RANGE:g} cells "
            f"({longest:g}). It is in map units; shorten it, or use larger cells."
        )
    return parameter


def _choose_sampler(
    problem: Problem, method: str, order: int | None, surface_draws: int | None = 0, chains: int = 1
) -> LatticeSampler:
    if checks.choice(method, "method", ("joint", "block")) == "joint":
        if order is not None:
            raise ValueError('block_order applies to method="block" only.')
        return JointSampler(problem, surface_draws, chains)
    unsupported = {
        "time": problem.field.periods.times is not None,
        "points": bool(problem.canvas),
        "covariates": bool(problem.regression.names),
        "an unstructured effect": bool(problem.components),
        **problem.observations.beyond_poisson(),
        "proxy=False": not problem.field.spectrum.proxy,
        f"correlation={problem.field.spectrum.name!r}": problem.field.spectrum.name
        != "exponential",
    }
    if any(unsupported.values()):
        features = " or ".join(feature for feature, used in unsupported.items() if used)
        raise ValueError(f'method="block" does not support {features}; use method="joint".')
    order = 1 if order is None else checks.integer(order, "block_order", 0)
    if order > 3:
        raise ValueError(f"block_order must be 0, 1, 2 or 3; got {order}.")
    return BlockSampler(problem, order, surface_draws, chains)
