"""Set up and tune the sampler of `WishartModel`. _joint.pyx has the method."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.archive import record
from .._support.types import Array, Floats, Identity, Ints
from ..linalg.pattern import Pattern
from ..mcmc.adaptation import Reference
from ..mcmc.chain import Chain, CompiledChain, Sampler, Trace
from ..model.observations import Observations
from ..priors import Gamma
from . import version1
from ._joint import MatrixNormal
from .matrices import PriorChain
from .problem import WishartProblem


@dataclass(frozen=True)
class MatrixPrior:
    pattern: Pattern
    df: float
    pinned: int  # the node whose diagonal entry is fixed, or -1


@dataclass(frozen=True)
class WishartSystem:
    """What _joint.pyx reads. Areas are in the order of the band."""

    columns: list[Observations]  # by disease
    design: Floats  # coefficients by areas
    beta_mean: Floats  # diseases by coefficients
    beta_precision: Floats
    spatial: MatrixPrior
    truncated: bool
    is_car: bool
    by_rho: Floats  # the CAR's precision matrices, or else the prior's scale matrices
    rho_weights: Floats  # the logs of their normalising factors
    outcomes: MatrixPrior
    outcome_scale: float  # the prior's scale matrix is this times the identity
    n_edge_moves: int


@dataclass(frozen=True)
class Batch:
    """What a batch of iterations reports, with a row for each. See `WishartState`."""

    acceptance: Floats
    rho: Ints
    predictor: Floats
    betas: Floats
    outcomes: Floats
    spatial: Floats


class WishartSampler(Sampler):
    default_warmup = 2000
    default_draws = (1000, 2000, 4000, 8000)

    def __init__(self, problem: WishartProblem, log_constants: Floats) -> None:
        self.problem, graph, m = problem, problem.graph, problem.n_outcomes
        is_car, fixed = problem.spatial == "car", problem.regression
        self.default_thin = 5 if is_car or len(problem.rhos) == 1 else 20
        by_rho, logdets = problem.matrices()
        df, scale, pinned = problem.df, (problem.df - 2) * problem.outcome_scale, 0
        if not (problem.single or problem.pins_outcome):
            pinned = -1
        if problem.single and isinstance(problem.precision, Gamma):
            df, scale, pinned = 2 * problem.precision.shape, 2 * problem.precision.rate, -1
        cells = np.arange(len(graph.order) * m).reshape(-1, m)[graph.order].T
        self.observations = problem.observations.take(cells.ravel())
        beta_mean = np.tile(fixed.mean, (m, 1))
        if problem.levels is not None:
            beta_mean[:, 0] += problem.levels
        self.system = WishartSystem(
            columns=[problem.observations.take(column) for column in cells],
            design=fixed.design[graph.order].T.copy(),
            beta_mean=beta_mean,
            beta_precision=fixed.precision,
            spatial=MatrixPrior(graph.pattern, problem.df, (problem.pinned or [-1])[0]),
            truncated=problem.spatial == "truncated",
            is_car=is_car,
            by_rho=by_rho,
            rho_weights=m * logdets / 2 if is_car else -log_constants,
            outcomes=MatrixPrior(Pattern(sparse.csr_array(np.ones((m, m)))), df, pinned),
            outcome_scale=scale,
            n_edge_moves=m // 2 if problem.sample_links else 0,
        )
        first, second = graph.order[graph.rows], graph.order[graph.columns]
        borders = np.flatnonzero(first < second)
        self.borders = borders[np.lexsort((second[borders], first[borders]))]
        self.stats = {"acceptance": ()}
        self.shapes = {name: draws.shape[1:] for name, draws in self.unpack(self.rows(0)).items()}

    def rows(self, count: int) -> Batch:
        """Room for this many draws."""
        m, (n_betas, n) = self.problem.n_outcomes, self.system.design.shape
        return Batch(
            acceptance=np.empty(count),
            rho=np.empty(count, np.intc),
            predictor=np.empty((count, m, n)),
            betas=np.empty((count, m, n_betas)),
            outcomes=np.empty((count, m * m)),
            spatial=np.empty((count, self.system.by_rho.shape[1])),
        )

    def unpack(self, rows: Batch) -> dict[str, Array]:
        """Named draws."""
        problem, graph, m = self.problem, self.problem.graph, self.problem.n_outcomes
        predictor = rows.predictor[:, :, graph.position].swapaxes(1, 2)
        betas, outcomes, spatial = rows.betas, rows.outcomes.reshape(-1, m, m), rows.spatial
        if problem.origins is not None:
            betas = betas.copy()
            betas[:, :, 0] -= np.vecdot(betas, problem.origins)
        draws: dict[str, Array] = {"rho": problem.rhos[rows.rho]}
        if problem.single:
            draws["precision"] = outcomes[:, 0, 0]
            predictor, betas = predictor[:, :, 0], betas[:, 0]
        else:
            draws["outcome_precision"] = outcomes
        if problem.sample_links:
            draws["outcome_graph"] = (outcomes != 0) * (1 - np.eye(m))
        roots = np.sqrt(spatial[:, graph.pattern.diagonal])
        scales = roots[:, graph.rows[self.borders]] * roots[:, graph.columns[self.borders]]
        draws |= problem.regression.split(betas)
        draws["partial_correlation"] = -spatial[:, self.borders] / scales
        return draws | {"risk": problem.observations.risk(predictor), "acceptance": rows.acceptance}

    def new_chain(self, rng: np.random.Generator, warmup: int) -> Chain:
        return WishartChain(self, rng, warmup)

    def identity(self) -> Identity:
        return (
            self._identity(self.system.beta_mean),
            self.system.outcomes.pinned,
            self.problem.origins,
        )

    def former_identities(self) -> Iterator[Identity]:
        if version1.is_former(self.problem):
            yield self._identity(self.system.beta_mean[0])

    def _identity(self, beta_mean: Floats) -> Identity:
        problem = self.problem
        options = (
            problem.spatial,
            problem.sample_links,
            problem.df,
            problem.precision,
            problem.single,
            *([problem.outcome_scale] if problem.outcome_scale != 1 else []),
        )
        graph = problem.graph.adjacency, problem.graph.order
        regression = self.system.design, beta_mean, self.system.beta_precision
        data = self.observations.identity(), regression, graph
        return options, data, problem.rhos, self.system.rho_weights


@record("WishartState")
@dataclass
class WishartState:
    """The arrays that the kernel updates in place. Areas are in the order of the band."""

    predictor: Floats  # diseases by areas
    betas: Floats
    outcomes: Floats
    links: Array
    spatial: Floats
    rho: Array  # its place in the grid
    steps: Floats  # for each disease: of the log risks, of each coefficient and of the scale

    @property
    def field_steps(self) -> Floats:
        return self.steps[:, 0]

    @property
    def beta_steps(self) -> Floats:
        return self.steps[:, 1:-1]

    @property
    def scale_steps(self) -> Floats:
        return self.steps[:, -1]


class WishartChain(CompiledChain):
    WINDOWS = (0.02, 0.05, 0.15, 0.4, 0.8)
    STATE = ("state", "reference")
    sampler: WishartSampler

    def begin(self) -> None:
        sampler, problem, rng = self.sampler, self.sampler.problem, self.rng
        m, system = problem.n_outcomes, sampler.system
        design, precisions = system.design, system.beta_precision
        self.reference = Reference(sampler.observations)
        rho = rng.integers(len(problem.rhos), size=1, dtype=np.intc)
        spatial = system.by_rho[rho[0]].copy()
        if not system.is_car:
            prior = PriorChain(
                problem.graph, problem.df, spatial, system.truncated, problem.pinned, rng
            )
            spatial = prior.draw(30)[-1].copy()
        precision = 1.0 if isinstance(problem.precision, Gamma) else problem.precision
        outcomes = np.eye(m) * precision / problem.outcome_scale  # a pinned entry keeps this value
        predictor = self.reference.mean.reshape(m, -1) + rng.normal(0, 0.01, (m, design.shape[1]))
        betas = np.linalg.lstsq(design.T, predictor.T)[0].T.copy()
        curvature = sampler.observations.guess()[1].reshape(m, -1)
        steps = np.c_[
            np.full(m, 0.4), 2 / np.sqrt(curvature @ design.T**2 + precisions), np.full(m, 0.1)
        ]
        links = np.ones(m * m, np.uint8)
        self.state = WishartState(predictor, betas, outcomes.ravel(), links, spatial, rho, steps)
        self.restore()

    def restore(self) -> None:
        self.kernel = MatrixNormal(self.sampler.system, self.state, self.reference)

    def tune(self, n: int) -> None:
        self._run(1, n)

    def learn(self, start: int, end: int) -> None:
        self.reference.update(end - start)

    def draw(self, n: int, trace: Trace) -> None:
        """The kernel does the thinning, so that only the draws that are kept are unpacked."""
        row, past = divmod(self.iteration - self.warmup, trace.thin)
        length = min(trace.thin - past, n)
        count = min(
            n // length, 1 + 30_000 // (self.state.predictor.size + self.state.spatial.size)
        )
        rows = self._run(count if length == trace.thin else 1, length)
        if past + length == trace.thin:
            Trace(trace.arrays, 1, trace.first).put(row, len(rows.rho), self.sampler.unpack(rows))

    def _run(self, count: int, thin: int) -> Batch:
        rows = self.sampler.rows(count)
        if not self.kernel.run(self.iteration if self.tuning else -1, thin, self.rng, rows):
            raise np.linalg.LinAlgError("A precision matrix became singular up to rounding.")
        self.iteration += count * thin
        return rows
