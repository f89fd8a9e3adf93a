"""`ArealModel`: counts by area, and a list of random effects."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import priors
from .._support import checks
from .._support.types import Array, Bounds, Covariates, DataFrame, FilePath, Seed
from ..effects._base import Effect, attach, graph_of_rows, inputs_of, on_table
from ..graph.graph import rows_of
from ..inputs import matching
from ..inputs.columns import Column, Names, UsedColumns, pick, pick_bounds
from ..inputs.covariates import (
    by_row,
    design_of,
    given_covariates,
    named_columns,
    read_covariate,
    sources_of,
)
from ..mcmc import model as base
from ..mcmc.chain import Sampler
from ..mcmc.folds import Sites
from ..mcmc.runner import Run, Settings
from ..model import regression
from ..model.description import Description
from ..model.family import Family
from ..model.identifiability import check_identified
from ..model.observations import read_observations
from ..model.problem import DataSet, Problem
from ..model.regression import Coef
from ..results.posterior import Context, Posterior
from . import classic
from .joint import LatentSampler


class ArealModel(base.Model):
    """A regression with random effects: BYM, Leroux, space-time models and their kin.

    The log risk of each row is an intercept, plus covariates, plus the effects.

    Parameters
    ----------
    observed, expected : array_like
        One number for each row. NaN in `observed` is missing, and is predicted. `expected` may be
        a population, and ``risk`` is then a rate. If an effect on a graph has no `index`, the
        rows are that graph's nodes, and a labelled Series is matched to its ids.
    effects : dict
        Effects from `gmrfcore.effects` by name. One named ``u`` gives the draws ``u``,
        ``u_precision`` and, where it has one, ``u_rho``.
    covariates : dict, DataFrame or array, optional
        Numbers or categories for each row, by name.
        With `data`, also a list of names, or a formula such as ``"sex * C(age)"``.
    intercept : bool or Normal
        True gives it a flat prior.
    coef : Normal or dict of Normal, optional
        By default a normal with mean 0 and standard deviation 10 / sd(covariate).
        ``Improper()`` is flat.
    family : str or one of `families`
        "poisson", "negative-binomial", "zero-inflated-poisson", "binomial", "beta-binomial",
        "gaussian", "student-t" or "gamma".
        For the binomial, `expected` is the number of trials and ``risk`` a probability.
    censored : (low, high), optional
        Missing values are known to lie from `low` to `high`, both included. Each is a number or
        an array by row; NaN in both leaves a value plainly missing.
    data : DataFrame of pandas or polars, optional
        Wherever a value for each row is wanted, the name of one of its columns then does.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> from gmrfcore import effects
    >>> graph = gm.Graph.from_edges([(0, 1), (1, 2), (2, 3)])
    >>> model = gm.ArealModel([4, 9, 14, 30], [14] * 4, {"u": effects.BYM2(graph)})
    >>> list(model.sample(rng=1))
    ['u_precision', 'u_rho', 'intercept', 'u', 'risk']
    """

    _STORED_AS: ClassVar[dict[str, str]] = {}  # draws that the sampler knows by another name

    def __init__(
        self,
        observed: ArrayLike | str,
        expected: ArrayLike | str | None,
        effects: Mapping[str, Effect],
        *,
        covariates: Covariates | str | Sequence[str] | None = None,
        intercept: bool | priors.Normal = True,
        coef: Coef | None = None,
        family: str | Family = "poisson",
        censored: Bounds | None = None,
        data: DataFrame | None = None,
    ) -> None:
        effects, censored = on_table(effects, data), pick_bounds(censored, data)
        observed = matching.labelled(pick(observed, data, "observed")[0])
        expected, expected_name = pick(expected, data, "expected")
        covariates, intercept = given_covariates(covariates, data, intercept)
        dimension, rows = self._label_rows(observed, effects)
        ids = rows.ids
        given = named_columns(covariates)
        inputs = {"observed": observed, "expected": expected} | by_row(given, censored)
        matching.check_order(rows, inputs | inputs_of(effects))
        observations = read_observations(observed, expected, ids, family, censored)
        if not (effects or given or intercept):
            raise ValueError("The model is empty: give it effects, covariates or an intercept.")
        used, self._rows = UsedColumns(ids, data), {dimension: ids}
        self._graphs = [graph for own in effects.values() for graph in own._graphs()]
        self._names = Names.of(expected, expected_name, ids, data)
        components, loadings = attach(effects, used, observations)
        terms = [read_covariate(name, values, used) for name, values in given.items()]
        fixed = regression.regression(
            design_of(terms, used),
            intercept,
            coef,
            observations.informative,
            sources_of(terms),
            observations.scale,
        )
        if dimension == "region":
            used.add(
                Column(ids, np.arange(len(ids)), role="area", dims=("region",)), None, "region"
            )
        parameters = observations.hyperparameters()
        data_set = DataSet(observations, parameters, fixed, loadings, dict(used), terms)
        self._problem = Problem(data_set, components)
        self._require_proper()
        self._check_rows(used, ids)
        check_identified(fixed, observations, self._problem.free_lines())
        base.check_distinct(list(self._problem.hyper.shapes), self._problem)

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
        oversample: int | None = None,
        block_size: int | None = None,
        pilot: bool = False,
        ess: int | None = None,
    ) -> Posterior:
        """Draw from the posterior, and return a `Posterior`.

        The options that every model has, such as `draws`, `ess`, `chains`, `rng` and `checkpoint`,
        are those of `LatticeModel.sample`. By default each chain makes 1,000 draws, and the run
        is doubled, up to 16,000, while the chains have not converged. The papers' samplers make
        5,000.

        Parameters
        ----------
        method : str
            "joint" suits every model. The papers' samplers are for Poisson counts with one
            effect on a graph and at most one IID effect, a row to an area: "single-site",
            "single-site-centred", "structured" and "structured-centred" (Haran, Hodges and
            Carlin 2003), and "taylor" (Gerber and Furrer 2015).
        oversample : int, optional
            For those, the updates of the field for each one of the hyperparameters. By default
            10 for the structured methods, and otherwise 1.
        block_size : int, optional
            For "structured" and "taylor": update about this many nearby areas at a time, in
            place of all at once.
        pilot : bool
            For "structured": fix the proposal at the mean precisions of warm-up, in four
            iterations of five.
        """
        checks.choice(method, "method", ("joint", *classic.METHODS))
        if method == "joint" and (oversample is not None or block_size is not None or pilot):
            raise ValueError('oversample, block_size and pilot do not apply to method="joint".')

        def sampler(problem: Problem) -> Sampler:
            if method == "joint":
                return LatentSampler(problem)
            return classic.ClassicSampler(problem, method, oversample, block_size, pilot)

        if keep is not None:
            keep = [self._STORED_AS.get(name, name) for name in checks.names(keep)]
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
        info = {"model": type(self).__name__, "method": method}
        return base.sample(
            sampler(self._problem_for(settings, sampler)), self._context, info, settings
        )

    def __repr__(self) -> str:
        observations, members = self._observations, self._problem.hyper.members
        parts = [
            f"{len(observations.values):,} rows",
            observations.family_name,
            *map(repr, members),
        ]
        return f"{type(self).__name__}({', '.join(parts)})"

    def _label_rows(
        self, observed: Any, effects: Mapping[str, Effect]
    ) -> tuple[str, matching.Rows]:
        """The name of the rows' dimension, and their labels."""
        if graph := graph_of_rows(effects.values()):
            return "region", rows_of(graph)
        if np.ndim(observed) != 1 or not len(observed):
            raise ValueError(f"observed must be a vector; its shape is {np.shape(observed)}.")
        return "row", matching.rows_of_table(observed, "observed")

    def _table(self) -> tuple[Array, Mapping[str, Column]]:
        return next(iter(self._rows.values())), self._problem.data.columns

    def _neighbours(self) -> tuple[str, sparse.csr_array] | None:
        """The key of the first column that runs over a graph, and that graph's adjacency."""
        for graph, (key, own) in itertools.product(self._graphs, self._table()[1].items()):
            if own.role == "area" and own.levels.tolist() == graph.ids.tolist():
                return key, graph.adjacency
        return None

    def _sites(self) -> Sites:
        if not (found := self._neighbours()):
            raise ValueError(
                'folds="spatial" needs an effect with a graph. Give a label for each row instead.'
            )
        return Sites.of_graph(self._table()[1][found[0]].codes, found[1])

    def _context(self, run: Run) -> Context:
        problem = self._problem
        context = base.basic_context(
            self._observations, self._rows, problem.hyper.constants, problem.regression
        )
        description = Description.of(problem, self._names, next(iter(self._rows.values())))
        context.description = dataclasses.replace(description, neighbours=self._neighbours())
        base.label_components(context, problem)
        return context
