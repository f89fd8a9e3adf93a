"""`LatticeModel`: a continuous risk surface from data by region or at points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import priors
from .._support import checks
from .._support.checks import warn
from .._support.types import Array, Bounds, Covariates, DataFrame, FilePath, GeoSeries, Seed
from ..effects._base import Effect
from ..inputs.columns import Column
from ..lattice import Lattice
from ..lattice.lattice import mesh_of
from ..mcmc import model as base
from ..mcmc.folds import Sites
from ..mcmc.runner import Run, Settings
from ..model.family import Family
from ..model.observations import Observations
from ..model.problem import Problem
from ..model.regression import Coef
from ..model.study import Study
from ..results.posterior import Context, Posterior
from . import cautions, checking
from .block.sampler import BlockSampler
from .building import Options, build
from .joint.sampler import JointSampler
from .labelling import context_of
from .sampler import LatticeSampler
from .source import Arguments, Source, read_sources


class LatticeModel(base.Model):
    """A continuous risk surface from data by region or at points (Follestad and Rue 2003).

    A Gaussian field x lives on the lattice. The count in region i is Poisson with mean
    ``expected[i] * risk[i]``, where ``risk[i]`` is the weighted mean of exp(x) over the region.

    Parameters
    ----------
    observed, expected : array_like
        One number for each region. NaN in `observed` is a missing count. A labelled Series is
        matched to ``lattice.ids``.
    lattice : Lattice
        The map, as from `Lattice.from_polygons`.
    correlation : {"exponential", "matern", "matern32", "matern52", "gaussian", "spherical"}
        The Matern smoothness is 1, 3/2 or 5/2.
    precision : Prior or float, optional
        One over the marginal variance of x. By default ``PCPrecision(1, 0.05)``.
    range : Prior or float, optional
        The distance in map units at which the correlation falls to 0.05 (to 0 for the
        spherical). By default log-uniform from half the width of a typical region to the
        diagonal of the study area, less any far islands.
    intercept : bool or Normal
        True gives it a flat prior.
    covariates : dict, DataFrame or array, optional
        Each has a number or a category for each region, or is an array of the lattice's shape, or
        a raster: a path, an open rasterio dataset or a DataArray. A Dataset, a stack of bands or a
        list of files is several rasters, and one with classes is a factor.
    coef : Normal or dict of Normal, optional
        By default a normal with mean 0 and standard deviation 10 / sd(covariate).
    unstructured : bool, Prior or float
        Add an independent normal effect to each row's predictor, for any family but the Gaussian.
        A prior or a number is for its precision; True means ``PCPrecision(1, 0.05)``.
    proxy : bool
        Use the fitted 5x5 stencil, as the paper does. False uses the exact correlation.
    family, censored
        As in `ArealModel`. The binomial averages probabilities over a region, and the Gaussian
        the field itself.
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
        Where each row is: an id of the lattice's regions, or a point or a polygon in any CRS. Rows
        may share a place. A point may be (x, y) in the lattice's polygons' system; it has the field
        there, and the covariates of its own pixel. By default the rows are the regions, in order.
    effects : dict, optional
        As in `ArealModel`: `IID`, `RandomWalk`, `Smooth`, `ICAR` and `Custom`. A `Smooth` may be
        of a raster. Beside one `IID` of any size, they may have 600 nodes in all.
    outcome : array_like or str, optional
        Each row's disease, of 2 to 16. Each has a surface, an intercept and a precision, and all
        have one range: see `Posterior.select`. `precision` may then be a dict by disease.
    outcome_correlation : priors.LKJ or float, optional
        Between those surfaces. By default ``LKJ(1)``; a number fixes it for every pair.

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
        effects: Mapping[str, Effect] | None = None,
        outcome: ArrayLike | str | None = None,
        outcome_correlation: priors.LKJ | float | None = None,
    ) -> None:
        given = Arguments(
            observed=observed,
            expected=expected,
            at=at,
            family=family,
            censored=censored,
            covariates=covariates,
            effects=effects,
            unstructured=unstructured,
            intercept=intercept,
            time=time,
            data=data,
            outcome=outcome,
        )
        options = Options(correlation, precision, range, coef, proxy, time_rho)
        self._build({"": given}, lattice, replace(options, outcome_correlation=outcome_correlation))

    @classmethod
    def from_sources(
        cls,
        sources: Mapping[str, Source],
        lattice: Lattice,
        *,
        covariates: Covariates | str | Sequence[str] | None = None,
        effects: Mapping[str, Effect] | None = None,
        correlation: str = "exponential",
        precision: priors.Prior | float | None = None,
        range: priors.Prior | float | None = None,
        coef: Coef | None = None,
        proxy: bool = True,
        time_rho: priors.Prior | float | None = None,
    ) -> LatticeModel:
        """One surface from several data sets, each at its own level.

        ``posterior.select(source=name)`` is an ordinary posterior, with that source's ``risk``,
        ``intercept``, ``loading`` and surface. Before that, a source's own draws have its name in
        front, as in ``surveys_intercept``. With one source, no selecting is needed.

        Parameters
        ----------
        sources : dict of Source
            The data sets, by name.
        covariates, effects : optional
            Rasters, and smooths of rasters. The sources share them as they do the field.
        coef : Normal or dict of Normal, optional
            For those covariates, and for the sources' own.

        Examples
        --------
        >>> import gmrfcore as gm
        >>> lattice = gm.Lattice.from_labels([[0, 0, 1, 1], [2, 2, 3, 3]])
        >>> sources = {
        ...     "reports": gm.Source([5, 9, 14, 30], [14] * 4),
        ...     "surveys": gm.Source([2, 9], [20, 20], at=[[1, 1.5], [3, 0.5]], family="binomial"),
        ... }
        >>> model = gm.LatticeModel.from_sources(sources, lattice, precision=2, range=3)
        >>> model.sample(1000, rng=1).select(source="surveys")["risk"].shape
        (4, 1000, 2)
        """
        model = cls.__new__(cls)
        options = Options(correlation, precision, range, coef, proxy, time_rho, covariates, effects)
        model._build(read_sources(sources), lattice, options)
        return model

    def _build(self, sources: Mapping[str, Arguments], lattice: Lattice, options: Options) -> None:
        self.lattice = check_lattice(lattice)
        study, self._labels, former = build(sources, lattice, options)
        self._problem = study if len(sources) > 1 else study.first
        if len(sources) == 1 and repr(former) != repr(study.field.range):
            self._former = replace(study.first, lattice_field=replace(study.field, range=former))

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
        ess: int | None = None,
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
            Independent runs, which are compared to check convergence.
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
        ess : int, optional
            In place of `draws`: run just until every quantity has this bulk ESS and the chains
            agree. Below 1,000 the default warm-up is shorter too.

        Returns
        -------
        Posterior
            With ``precision``, ``range`` and ``risk``, and where the model has them
            ``intercept``, ``coef``, ``unstructured``, ``unstructured_precision``, ``time_rho``,
            ``outcome_correlation`` and each effect's draws. For several sources, see
            `from_sources`.
        """
        chains = checks.integer(chains, "chains")

        def choose(problem: Problem | Study) -> LatticeSampler:
            return _choose_sampler(problem, method, block_order, surface_draws, chains)

        sampler = choose(self._problem)
        if keep is not None:
            study, keep = sampler.study, checks.names(keep)
            found = {k: [study.name(source, k) for source in study.sources] + [k] for k in keep}
            keep = [
                own for k in keep for own in [*filter(sampler.shapes.__contains__, found[k])] or [k]
            ]
        settings = Settings(
            draws=draws,
            ess=ess,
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
        if self._former:
            sampler = choose(self._problem_for(settings, choose))
        info = {"model": "LatticeModel", "method": method}
        posterior = base.sample(sampler, self._context, info, settings)
        for message in cautions.cautions(sampler.study, sampler.padding, posterior):
            warn(message)
        return posterior

    def __repr__(self) -> str:
        study = Study.of(self._problem)
        members = [name + repr(own)[len(own.name) :] for name, own in study.hyperparameters.items()]
        return f"LatticeModel({self.lattice}, {', '.join([study.field.spectrum.name, *members])})"

    def _context(self, run: Run) -> Context:
        return context_of(Study.of(self._problem), self._labels, self.lattice, run)

    @property
    def _observations(self) -> Observations:
        if isinstance(self._problem, Study) or self._problem.data.kind == "events":
            raise ValueError(
                "cross_validate takes neither several sources nor events. Leave rows out yourself, "
                "as NaN in a source's observed."
            )
        return self._problem.observations

    def _table(self) -> tuple[Array, Mapping[str, Column]]:
        (labels,) = self._labels.values()
        return labels.places.mesh.regions.ids, self._problem.data.columns

    def _sites(self) -> Sites:
        mesh = mesh_of(self._problem.field.lattice)
        return Sites.of_places(mesh.weights @ np.indices(mesh.grid.shape).reshape(2, -1).T)

    def _require_proper(self) -> None:
        checking.require_proper(self._problem)


def check_lattice(lattice: object) -> Lattice:
    """Return the argument if it is a Lattice."""
    if not isinstance(lattice, Lattice):
        raise TypeError(
            f"lattice must be a Lattice; got {type(lattice).__name__}. Use Lattice.from_polygons."
        )
    return lattice


def _choose_sampler(
    given: Problem | Study,
    method: str,
    order: int | None,
    surface_draws: int | None = 0,
    chains: int = 1,
) -> LatticeSampler:
    if checks.choice(method, "method", ("joint", "block")) == "joint":
        if order is not None:
            raise ValueError('block_order applies to method="block" only.')
        return JointSampler(given, surface_draws, chains)
    problem = Study.of(given).first
    unsupported = {
        "sources": bool(problem.data.field_loading),
        " or ".join(problem.field.periods.axes): bool(problem.field.periods.axes),
        "points, or rows that leave part of the map": bool(problem.canvas),
        "covariates": bool(problem.regression.names),
        "an unstructured effect or other effects": bool(problem.components),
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
