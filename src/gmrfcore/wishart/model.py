"""`WishartModel`: the disease-mapping models of Smith, Wakefield and Dobra (2015)."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .. import priors
from .._support import checks, cores
from .._support.blas import one_blas_thread
from .._support.types import (
    Array,
    Axes,
    Bools,
    Covariates,
    FilePath,
    Floats,
    Matrix,
    Polygons,
    Seed,
)
from ..graph import Graph, check_graph
from ..graph.graph import rows_of
from ..inputs import levels, matching
from ..inputs.columns import Column, UsedColumns
from ..inputs.covariates import by_row, design_of, named_columns, read_covariate, sources_of
from ..mcmc import model as base
from ..mcmc import runner
from ..mcmc.folds import Sites
from ..mcmc.runner import Settings
from ..model import regression
from ..model.identifiability import check_identified
from ..model.observations import Observations, read_observations
from ..model.regression import Coef
from ..results.posterior import Context, Posterior
from ..results.table import Table
from . import constants, plots, scale, version1
from .distribution import check_df
from .joint import WishartSampler
from .matrices import BandedGraph
from .problem import WishartProblem

MOST_NODES_FOR_RHO = 200
MOST_OUTCOMES, MOST_OUTCOMES_FOR_GRAPH = 50, 12
LEAST_OUTCOME_SCALE = 1e-6


class WishartModel(base.Model):
    """Log risks whose spatial precision matrix has a G-Wishart prior.

    The prior's mode is the proper CAR ``D - rho W``. With one disease the log risks have precision
    ``precision * K``, and the first area's entry of K is fixed. With several they are matrix
    normal, and the first disease's entry of ``outcome_precision`` is ``1 / outcome_scale``, unless
    `spatial` is "car". See sections 3.3 and 3.4 of Smith, Wakefield and Dobra (2015).

    Parameters
    ----------
    observed, expected : array_like
        Vectors, or areas by diseases. NaN in `observed` is missing, and is imputed.
    graph : Graph
        With at most 2,000 nodes, and no island.
    spatial : {"truncated", "gwishart", "car"}
        "truncated" keeps partial correlations positive; "car" fixes K at the mode.
    outcomes : {"gwishart", "wishart"}
        For several diseases: sample the graph between them (at most 12), or keep it complete.
    rho : float or sequence of float, optional
        Fixed, or uniform on these values; by default on the paper's 31, from 0 to 0.99. Beyond
        200 areas it must be fixed, unless `spatial` is "car".
    precision : Gamma or float, optional
        For one disease. By default ``Gamma(0.5, rate=0.0015)``.
    df : float
        Of both G-Wishart priors.
    covariates, coef, intercept
        As in `ArealModel`, with coefficients for each disease. The intercept is by default
        normal with a standard deviation of 1 about the log of the disease's overall ratio, where
        the covariates are at their means.
    outcome_scale : float
        For several diseases: the prior's mode of ``outcome_precision`` is the identity over this
        variance. The paper's 1 is large for most diseases, and then hides their correlations.
        `sample` warns, and suggests a value, if it is far from what the counts show.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> graph = gm.Graph.from_edges([(0, 1), (1, 2)])
    >>> posterior = gm.WishartModel([8, 14, 30], [17] * 3, graph, rho=0.9).sample(rng=1)
    >>> bool((posterior["partial_correlation"] > 0).all())
    True
    """

    def __init__(
        self,
        observed: ArrayLike,
        expected: ArrayLike,
        graph: Graph,
        *,
        spatial: str = "truncated",
        outcomes: str = "gwishart",
        rho: float | Sequence[float] | None = None,
        precision: priors.Gamma | float | None = None,
        df: float = 3,
        covariates: Covariates | None = None,
        coef: Coef | None = None,
        intercept: bool | priors.Normal | None = None,
        outcome_scale: float = 1.0,
    ) -> None:
        banded, self._graph = BandedGraph(check_graph(graph)), graph
        for island in graph.ids[np.diff(graph.adjacency.indptr) == 0].tolist():
            raise ValueError(
                f"Area {island!r} is an island, for which D - rho W is singular. Link it to a "
                "neighbour, or use ArealModel."
            )
        observed, expected = matching.labelled(observed), matching.labelled(expected)
        given, used = named_columns(covariates), UsedColumns(graph.ids)
        inputs = {"observed": observed, "expected": expected} | by_row(given)
        matching.check_order(rows_of(graph), inputs)
        self._rows, observations = _read_counts(observed, expected, graph.ids)
        single, n_outcomes = len(self._rows) == 1, len(observations.values) // graph.n_nodes
        sample_links = checks.choice(outcomes, "outcomes", ("gwishart", "wishart")) == "gwishart"
        if n_outcomes > (MOST_OUTCOMES_FOR_GRAPH if sample_links else MOST_OUTCOMES):
            raise ValueError(
                f"observed has {n_outcomes} diseases. The limit is {MOST_OUTCOMES_FOR_GRAPH}, or "
                f'{MOST_OUTCOMES} with outcomes="wishart".'
            )
        rhos = _read_rhos(rho)
        checks.choice(spatial, "spatial", ("truncated", "gwishart", "car"))
        if len(rhos) > 1 and spatial != "car" and graph.n_nodes > MOST_NODES_FOR_RHO:
            raise ValueError(
                f"rho can be sampled on at most {MOST_NODES_FOR_RHO} areas, and graph has "
                f'{graph.n_nodes}. Fix it, as in rho=0.99, or use spatial="car" or ArealModel.'
            )
        by_default = intercept is None
        intercept = priors.Normal(0, 1) if intercept is None else intercept  # see _centred
        terms = [read_covariate(name, values, used) for name, values in given.items()]
        columns = design_of(terms, used)
        if not (intercept or columns):
            raise ValueError("WishartModel needs an intercept or a covariate.")
        informative = observations.informative.reshape(-1, n_outcomes).sum(axis=1) > 0
        self._problem = WishartProblem(
            observations,
            n_outcomes,
            single,
            banded,
            regression.regression(columns, intercept, coef, informative, sources_of(terms)),
            spatial,
            sample_links and n_outcomes > 1,
            check_df(df),
            _read_precision(precision, single),
            rhos,
            _read_outcome_scale(outcome_scale, single),
        )
        self._require_proper()
        self._problem = dataclasses.replace(self._problem, pins_outcome=single or spatial != "car")
        self._former = version1.former_problem(self._problem, by_default)
        if by_default:
            self._problem = _centred(self._problem)
        cells = np.repeat(np.arange(graph.n_nodes), n_outcomes)
        self._columns = {key: column.take(cells) for key, column in used.items()}
        check_identified(self._problem.regression, observations)
        self._estimate: constants.Estimate | None = None

    def normalizing_constants(
        self,
        path: FilePath | None = None,
        *,
        n_sweeps: int | None = None,
        n_jobs: int | None = None,
    ) -> Table:
        """The log normalising constant of the prior of K at each `rho`, less that at the first.

        `sample` calls this if need be. The default estimate depends only on the graph and the
        prior, and is kept for every model in this process that shares them.

        Parameters
        ----------
        path : path, optional
            Read the estimate from this file if it exists, and otherwise write it there.
        n_sweeps : int, optional
            Estimate anew, with this many sweeps at each `rho` (10,000).

        Returns
        -------
        Table
            ``log_constant``; and the ``step`` from the row before, with its Monte Carlo ``error``.
        """
        n_sweeps = None if n_sweeps is None else checks.integer(n_sweeps, "n_sweeps")
        if path is not None and n_sweeps is None and os.path.exists(path):
            self._estimate = constants.read(path, self._problem)
        else:
            if n_sweeps is not None or self._estimate is None:
                n_threads = cores.n_threads(n_jobs)
                self._estimate = constants.estimate(self._problem, n_sweeps, n_threads)
            if path is not None:
                constants.write(path, self._problem, self._estimate)
        constants.warn_if_rough(self._estimate)
        steps, errors = (np.r_[0, column] for column in self._estimate)
        return Table(
            self._problem.rhos.tolist(),
            {"log_constant": steps.cumsum(), "step": steps, "error": errors},
        )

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
        ess: int | None = None,
    ) -> Posterior:
        """Draw from the posterior. The options are those of `LatticeModel.sample`.

        By default `thin` is 20 where `rho` has a G-Wishart's constants to cross, and otherwise 5.

        Returns
        -------
        Posterior
            With ``risk``, ``rho``, ``intercept``, ``coef``, and ``partial_correlation`` by border;
            and ``precision``, or ``outcome_precision`` and ``outcome_graph``.
        """
        checks.choice(method, "method", ("joint",))
        constants = self.normalizing_constants(n_jobs=n_jobs)["log_constant"]

        def sampler(problem: WishartProblem) -> WishartSampler:
            with one_blas_thread():
                return WishartSampler(problem, constants)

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
        chosen = sampler(self._problem_for(settings, sampler))
        if not chosen.problem.single:
            with one_blas_thread():
                scale.warn_if_far(chosen.problem, chosen.system, self._rows["outcome"].tolist())
        info = {"model": "WishartModel", "method": method}
        return base.sample(chosen, self._context, info, settings)

    def plot_outcome_graph(self, posterior: Posterior, *, ax: Axes | None = None) -> Axes:
        """Draw the diseases, with each edge as heavy as its inclusion probability."""
        if not self._problem.sample_links:
            raise ValueError(
                'The graph between diseases needs several diseases, and outcomes="gwishart".'
            )
        labels = posterior.coords["outcome"].tolist()
        return plots.inclusion_graph(labels, posterior.mean("outcome_graph"), ax)

    def plot_borders(
        self, posterior: Posterior, polygons: Polygons, *, ax: Axes | None = None
    ) -> Axes:
        """Map the posterior mean of the partial correlation across each border."""
        regions = Context({"risk": ("region",)}, {"region": self._graph.ids}).outlines(
            polygons, "risk"
        )
        return plots.border_map(regions, self._borders(), posterior.mean("partial_correlation"), ax)

    def __repr__(self) -> str:
        problem, n = self._problem, self._graph.n_nodes
        return f"WishartModel({n} areas x {problem.n_outcomes}, spatial={problem.spatial!r})"

    def _without(self, rows: Bools) -> Self:
        self.normalizing_constants()  # once, and not in every fold
        return super()._without(rows)

    def _table(self) -> tuple[Array, Mapping[str, Column]]:
        return self._graph.ids, self._columns

    def _sites(self) -> Sites:
        nodes = np.arange(self._graph.n_nodes).repeat(self._problem.n_outcomes)
        return Sites.of_graph(nodes, self._graph.adjacency)

    def _borders(self) -> Array:
        pairs = np.transpose(self._graph.adjacency.nonzero())
        return pairs[pairs[:, 0] < pairs[:, 1]]

    def _context(self, run: runner.Run) -> Context:
        problem = self._problem
        fixed = ["rho"] * (len(problem.rhos) == 1)
        fixed += ["precision"] * (
            problem.single and not isinstance(problem.precision, priors.Gamma)
        )
        context = base.basic_context(problem.observations, self._rows, fixed, problem.regression)
        context.columns = self._columns
        context.dims["partial_correlation"] = ("border",)
        context.coords["border"] = matching.distinct(
            map(tuple, self._graph.ids[self._borders()].tolist()), "ids"
        )
        if not problem.single:
            context.coords["other_outcome"] = context.coords["outcome"]
            context.dims |= dict.fromkeys(
                ["outcome_precision", "outcome_graph"], ("outcome", "other_outcome")
            )
            context.dims |= {"intercept": ("outcome",), "coef": ("outcome", "covariate")}
        return context


def _centred(problem: WishartProblem) -> WishartProblem:
    """Put the intercept's prior at each disease's overall ratio and at the covariates' means."""
    fixed, data = problem.regression, problem.observations
    cells = np.arange(len(data.values)).reshape(-1, problem.n_outcomes).T
    cases, expected = data.values[cells].sum(axis=1), data.exposure[cells].sum(axis=1)
    ratios = np.divide(np.maximum(cases, 0.5), expected, np.ones(len(cells)), where=expected > 0)
    origins = np.r_[0, fixed.design[:, 1:].mean(axis=0)]
    fixed = dataclasses.replace(fixed, design=fixed.design - origins, mean=np.r_[0, fixed.mean[1:]])
    return dataclasses.replace(problem, regression=fixed, levels=np.log(ratios), origins=origins)


def _read_counts(
    observed: ArrayLike, expected: ArrayLike, ids: Array
) -> tuple[dict[str, Array], Observations]:
    if np.ndim(observed) != 2:
        return {"region": ids}, read_observations(observed, expected, ids)
    names = matching.distinct(
        getattr(observed, "columns", range(np.shape(observed)[1])), "observed.columns"
    )
    if hasattr(observed, "columns"):
        expected = matching.align_columns(expected, names, "expected")
    tables = []
    for name, table in (("observed", observed), ("expected", expected)):
        tables.append(checks.floats(matching.align(table, ids, name), name))
        if tables[-1].shape != (len(ids), len(names)) or not len(names):
            raise ValueError(
                f"{name} has shape {tables[-1].shape}, but must be {len(ids)} areas by diseases."
            )
    cells = matching.distinct(
        ((area, name) for area in ids.tolist() for name in names.tolist()), "cells"
    )
    return {"region": ids, "outcome": names}, read_observations(
        tables[0].ravel(), tables[1].ravel(), cells
    )


def _read_rhos(rho: ArrayLike | None) -> Floats:
    if isinstance(rho, priors.Prior):
        raise TypeError(
            "rho has a discrete prior here: give a number, or a list of equally likely ones."
        )
    rhos = (
        constants.PAPER_RHOS if rho is None else levels.times(np.ravel(rho), "rho")[0].astype(float)
    )
    if not 0 < len(rhos) <= 200 or rhos[0] < 0 or rhos[-1] >= 1:
        raise ValueError(f"rho must be 1 to 200 values, each at least 0 and below 1; got {rho}.")
    return rhos


def _read_precision(precision: Matrix, single: bool) -> priors.Gamma | float:
    if not single and precision is not None:
        raise ValueError("precision applies to one disease; several have outcome_precision.")
    if precision is None:
        return priors.Gamma(0.5, rate=0.0015) if single else 1.0
    if isinstance(precision, priors.Prior) and not isinstance(precision, priors.Gamma):
        raise TypeError(f"precision must be a Gamma prior or a number; got {precision}.")
    return (
        precision
        if isinstance(precision, priors.Gamma)
        else checks.positive(precision, "precision")
    )


def _read_outcome_scale(outcome_scale: float, single: bool) -> float:
    value = checks.positive(outcome_scale, "outcome_scale")
    if single and value != 1:
        raise ValueError("outcome_scale applies to several diseases; for one, give precision.")
    if not LEAST_OUTCOME_SCALE <= value <= 1 / LEAST_OUTCOME_SCALE:
        raise ValueError(
            f"outcome_scale is a variance of log risks, from {LEAST_OUTCOME_SCALE:g} to "
            f"{1 / LEAST_OUTCOME_SCALE:g}; got {outcome_scale}."
        )
    return value
