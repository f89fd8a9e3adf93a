"""The block sampler of Follestad and Rue (2003).

An iteration sweeps the blocks of inner nodes (compiled, in _mh.pyx), then updates the
hyperparameters jointly with the boundary nodes (section 3.3), then the intercept. That joint update
needs two factorisations, so on a large boundary most iterations do without it: they update the
boundary node by node, and the hyperparameters given the whole field.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..._mh import Sweep
from ..._support.memory import aligned_zeros, require_memory
from ..._support.types import Draws, Floats, Identity, Ints
from ...correlation import spectrum
from ...lattice.lattice import mesh_of
from ...lattice.padding import Padding
from ...lattice.weights import heaviest
from ...linalg.pattern import kernel_matrix
from ...mcmc.adaptation import Tuner
from ...mcmc.chain import Chain, State, SteppingChain
from ...model.problem import Problem
from .. import legacy
from .._totals import Totals
from ..joint.warmup import Pilot
from ..sampler import LatticeSampler
from ._boundary import update_nodes
from .boundary import Boundary, Joint, Marginal, Terms, cosine_power

_SWEEPS_PER_PARTITION = 10  # new blocks move their borders, but cost a new layout
# The iterations between joint updates of the hyperparameters and the boundary.
_SITES_AN_ITERATION, _LONGEST_SPACING = 500, 30
_Terms = TypeVar("_Terms", bound=Terms)


class BlockLayout:
    """What the compiled sweep needs to know of the lattice and the counts."""

    def __init__(self, problem: Problem, nodes: Ints, weights: sparse.csr_array) -> None:
        lattice, likelihood = problem.field.lattice, problem.observations
        labels = lattice.labels
        self.n_sites = labels.size
        self.sites = nodes.astype(np.intc)
        self.stencil_sites = spectrum.stencil_columns(lattice.shape, nodes).astype(np.intc)
        self.by_columns = np.argsort(nodes % lattice.shape[1], kind="stable").astype(np.intc)
        self.owner = labels.ravel()[nodes].astype(np.intc)
        self.observed, self.expected = likelihood.values, likelihood.exposure
        self.by_region = kernel_matrix(sparse.diags_array(1.0 * (self.expected > 0)) @ weights)
        self.by_node = kernel_matrix(self.by_region.T)
        self.guess = likelihood.guess()[0][self.owner]

        # Regions are neighbours if cells that they own share a side.
        first = np.r_[labels[1:].ravel(), labels[:, 1:].ravel()]
        second = np.r_[labels[:-1].ravel(), labels[:, :-1].ravel()]
        border = (first != second) & (first >= 0) & (second >= 0)
        pairs = (first[border], second[border])
        touching = sparse.csr_array((np.ones(border.sum()), pairs), (lattice.n_regions,) * 2)
        self.adjacency = kernel_matrix(touching + touching.T)

        # A region with one neighbour joins that neighbour's block, and so does one that owns
        # no node. Of two regions that have only each other, the first is the host.
        regions = np.arange(lattice.n_regions)
        single = np.diff(self.adjacency.indptr) == 1
        host = np.where(single, heaviest(self.adjacency), regions)
        host = np.where(single[host], np.minimum(host, regions), host)
        owns = np.isin(regions, self.owner)
        self.host = np.where(owns, host, host[self.owner[heaviest(weights)]]).astype(np.intc)


class BlockSampler(LatticeSampler):
    default_warmup = 500
    default_draws = (1000,)

    def __init__(
        self, problem: Problem, order: int, surface_draws: int | None = 0, chains: int = 1
    ) -> None:
        regional = (problem.field.lattice.n_regions,)
        super().__init__(
            problem, {"acceptance": regional, "hyper_acceptance": ()}, surface_draws, chains
        )
        self.order = order
        self._lay_out(Padding())

    def _lay_out(self, padding: Padding) -> None:
        self.padding = padding
        self.widened = (
            self.problem.extended(**padding.sides) if padding != Padding() else self.problem
        )
        self.nodes = np.flatnonzero(self.widened.field.lattice.inside)
        self.weights = self.widened.field.lattice.weights[:, self.nodes]
        self.layout = BlockLayout(self.widened, self.nodes, self.weights)
        self.boundary = Boundary(self.widened)
        self.spacing = min(1 + len(self.boundary.sites) // _SITES_AN_ITERATION, _LONGEST_SPACING)

    def identity(self) -> Identity:
        return ("BlockSampler", *self._identity()), self.order

    def prepare(self, states: Sequence[State | None], warmup: int) -> None:
        """Take the padding that the default sampler would, so that the posterior is the same."""
        legacy.upgrade(states, self.problem.observations.link)
        paddings = [state["padding"] for state in states if state]
        if not paddings and mesh_of(self.problem.field.lattice).has_default_buffer:
            paddings = [Pilot(self.study, warmup).padding_needed(may_pack=False)]
        if paddings and paddings[0] != self.padding:
            self._lay_out(paddings[0])

    def new_chain(self, rng: np.random.Generator, warmup: int) -> Chain:
        return BlockChain(self, rng, warmup)

    def chain_bytes(self, draws: int) -> float:
        factors = 2 * self.boundary.analysis.n_bytes if len(self.boundary.sites) else 0
        return super().chain_bytes(draws) + factors


class BlockChain(SteppingChain):
    STATE = ("padding", "theta", "level", "field", "block_of", "step_size", "surface")
    sampler: BlockSampler

    def begin(self) -> None:
        self.problem = self.sampler.widened
        self.padding = self.sampler.padding
        self.theta = self.problem.hyper.start(self.rng)
        self.level = float(self.sampler.layout.guess.mean()) if self.has_intercept else 0.0
        self.field = self._first_field()
        self.block_of = np.zeros(self.problem.field.lattice.n_regions, np.intc)
        self.step_size = Tuner(2.0, 0.35, 1e-3, 1e3)
        self.surface = self.sampler.new_totals()
        self.restore()

    def restore(self) -> None:
        self.problem, self.hyper = self.sampler.widened, self.sampler.widened.hyper
        self.priors = self.hyper.kernel()
        self.sweep, self.work = Sweep(self.sampler.layout), np.zeros(0)
        self.hyper_acceptance, self.totals = 1.0, Totals(self.surface)
        self.outer_nodes = self.sampler.outer_nodes()
        if self.iteration:
            self._set_blocks()

    @property
    def has_intercept(self) -> bool:
        return self.problem.regression.has_intercept

    def _first_field(self) -> Floats:
        """The log risk, intercept included: the raw ratios, smoothed as the prior would."""
        lattice, sampler = self.problem.field.lattice, self.sampler
        values = self.problem.hyper.values(self.theta)
        eigenvalues = self.problem.field.spectrum.eigenvalues(values["range"] / lattice.cell_size)
        raw = np.zeros(lattice.shape)
        raw.flat[sampler.nodes] = sampler.layout.guess - self.level
        data_precision = self.problem.observations.values.sum() / len(sampler.nodes)
        field = spectrum.draw_field(
            values["precision"] * eigenvalues, self.rng, raw, data_precision
        )
        return field.ravel() + self.level

    def step(self) -> None:
        if self.iteration % _SWEEPS_PER_PARTITION == 0:
            self.sweep.blocks.draw_blocks(self.sampler.order, self.rng, self.block_of)
            self._set_blocks()
        stencil, boundary = self.stencil, self.sampler.boundary
        self.sweep.run(self.field, stencil, self.level, self.work, self.rng)
        if self.iteration % self.sampler.spacing == 0:
            self._move_theta_and_boundary()
        else:
            update_nodes(
                self.field, stencil, self.level, boundary.sites, boundary.neighbours, self.rng
            )
            if len(self.theta):
                power = cosine_power((self.field - self.level).reshape(boundary.shape))
                self._move_theta(functools.partial(Joint, self.problem, power), 2)
        if self.has_intercept:
            self._move_level()

    def _set_blocks(self) -> None:
        self.sweep.blocks.set_blocks(self.block_of)
        needed = self.sweep.work_needed()
        if needed > len(self.work):
            require_memory(16.0 * needed, "A block", "Use a lower block_order or fewer nodes.")
            self.work = aligned_zeros(needed)

    @property
    def stencil(self) -> Floats:
        """At the present hyperparameters."""
        values, problem = self.hyper.values(self.theta), self.problem
        cells = values["range"] / problem.field.lattice.cell_size
        return values["precision"] * spectrum.stencil(problem.field.spectrum.name, cells).ravel()

    def _move_theta_and_boundary(self) -> None:
        """Equation (30): theta given the inner nodes alone, and then the boundary given both."""
        boundary, inner = self.sampler.boundary, self.field - self.level
        inner[boundary.sites] = 0
        inner = inner.reshape(self.problem.field.lattice.shape)
        marginal = self._move_theta(functools.partial(Marginal, self.problem, boundary, inner), 1)
        if marginal.factor:
            sd = self.hyper.values(self.theta)["precision"] ** -0.5
            noise = sd * self.rng.standard_normal(len(boundary.sites))
            self.field[boundary.sites] = self.level + marginal.factor.backward(
                marginal.white + noise
            )

    def _move_theta(self, terms_at: Callable[[float], _Terms], n_rounds: int) -> _Terms:
        """Random walks on the log scale, one for each hyperparameter. Returns the last terms.

        That of the range moves the precision too, to keep precision * squares as it is. That has a
        unit Jacobian and is undone by the reverse move, so it cancels.
        """
        terms, free = terms_at(self.hyper.values(self.theta)["range"]), self.hyper.free
        for k in [*range(len(free))] * n_rounds:
            theta, trial, log_ratio = self.theta.copy(), terms, -math.inf
            is_range = free[k].name == "range"
            step = self.step_size.value if is_range else 2.4
            theta[k] += step * math.sqrt(2 / terms.n) * self.rng.standard_normal()
            if self.priors.log_density(theta) > -math.inf:
                if is_range:
                    trial = terms_at(free[k].value(theta[k]))
                    theta[:k] += math.log(terms.squares / trial.squares)
                log_ratio = self._log_density(theta, trial) - self._log_density(self.theta, terms)
            accepted, self.hyper_acceptance = self.accept(log_ratio)
            if self.tuning and is_range:
                self.step_size.update(self.hyper_acceptance)
            if accepted:
                self.theta, terms = theta, trial
        return terms

    def _log_density(self, theta: Floats, terms: Terms) -> float:
        log_prior = self.priors.log_density(theta)
        if log_prior == -math.inf:
            return log_prior
        precision = self.hyper.values(theta)["precision"]
        return (
            log_prior
            + (terms.n * math.log(precision) + terms.logdet - precision * terms.squares) / 2
        )

    def _move_level(self) -> None:
        """A Gibbs step. The constant field is an eigenvector of the precision matrix."""
        prior = self.problem.regression
        weight = self.stencil.sum()
        precision = weight * len(self.field) + prior.precision[0]
        mean = (weight * self.field.sum() + prior.precision[0] * prior.mean[0]) / precision
        self.level = mean + self.rng.standard_normal() / math.sqrt(precision)

    def record(self) -> Draws:
        log_field = self.field[self.sampler.nodes]
        field, factor = np.exp(log_field), np.ones(len(self.block_of))
        self.totals.add_risks(field)
        if self.surface.is_due:
            outer = np.exp(self.field[self.outer_nodes])
            values = self.hyper.values(self.theta)
            scalars = [self.level, *(values[member.name] for member in self.hyper.members)]
            self.surface.keep(field, factor, [self.level] * self.has_intercept, outer, scalars)
        risk = self.sampler.weights @ field
        return {
            **self.hyper.values(self.theta),
            "intercept": self.level,
            "risk": risk,
            "lognormal_ratio": np.exp(self.sampler.weights @ log_field) / risk,
            "acceptance": np.asarray(self.sweep.acceptance)[self.block_of],
            "hyper_acceptance": self.hyper_acceptance,
        }
