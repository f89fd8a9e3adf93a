"""The default sampler of the lattice model: the field moves with its hyperparameters.

The state is (theta, z), and `transport` maps it to the field. An iteration has two kinds of exact
Metropolis-Hastings step: theta is proposed with z held, and z moves by split Hamiltonian Monte
Carlo with theta held. Nothing adapts after warm-up.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _band
from .._joint import Dynamics, Point, Scales
from .._memory import aligned_zeros
from .._typing import Floats
from .adaptation import Reference, RelaxedProposal, StudentProposal, Tuner, window_ends
from .chain import Chain, SteppingChain
from .lattice_problem import LatticeProblem, LatticeSampler
from .transport import Modes, Transport

_MOST_STEPS = 256
# A trajectory turns z by about this angle. Directions that the data inform turn faster, and are
# the ones that must forget their past, so it is less than a quarter turn.
_TURN = 1.35
# How often a random walk of theta precedes the over-relaxed step, to get out of the tails.
_WALKS = 0.6
_TRANSPORT_WINDOWS = (0.03, 0.08, 0.2, 0.45)


class JointSampler(LatticeSampler):
    default_warmup = 300
    default_draws = (1000, 2000, 4000, 8000)

    def __init__(self, problem: LatticeProblem) -> None:
        super().__init__(problem, {"acceptance": (), "hyper_acceptance": (), "n_steps": ()})
        self.modes = Modes(problem, self.nodes, self.weights)

    def new_chain(self, rng: np.random.Generator, warmup: int) -> Chain:
        return JointChain(self, rng, warmup)


class JointChain(SteppingChain):
    STATE = (
        *("theta", "z", "surface", "transport", "proposal", "relaxed", "step_size"),
        *("reference", "offsets", "history", "features", "window_start"),
    )
    sampler: JointSampler

    def begin(self) -> None:
        modes, problem = self.sampler.modes, self.sampler.problem
        self.theta = problem.hyper.start(self.rng)
        self.z = self.rng.standard_normal(modes.size)
        self.surface = self.sampler.new_totals()
        self.proposal = StudentProposal(self.theta)
        self.relaxed: RelaxedProposal | None = None
        self.step_size = Tuner(0.3, 0.87, _TURN / _MOST_STEPS, _TURN)
        self.reference = Reference(problem.observations)
        self.offsets = np.zeros(problem.lattice.n_regions)
        self.history, self.features = np.zeros((2, self.warmup, len(self.theta)))
        self.window_start = 0
        self.transport = Transport(
            modes, self.theta, 0.5 * self.proposal.root, self.reference, self.offsets, self.rng
        )
        self.restore()

    def restore(self) -> None:
        self.modes, problem = self.sampler.modes, self.sampler.problem
        self.hyper = problem.hyper
        stored, self.z = self.z, aligned_zeros(len(self.z))
        self.z[:] = stored
        self.dynamics = Dynamics(self.modes, problem.observations.kernel(), self.z)
        self.scales, self.trial_scales = self.modes.new_scales(), self.modes.new_scales()
        sizes = (self.modes.layout.n_window, self.modes.n_dense, problem.lattice.n_regions)
        self.point, self.trial_point = Point(*sizes), Point(*sizes)
        self.anchors: list[Scales] = []
        self.stats: dict[str, float] = {}
        self._refresh()

    def _refresh(self) -> None:
        """Recompute everything that follows from theta, z and the transport."""
        self.constant = self.transport.fill(self.modes, self.scales, self.theta)
        self.constant += self.hyper.log_prior(self.theta)
        if not math.isfinite(self.constant):
            raise ValueError(f"The posterior is degenerate at {self.hyper.values(self.theta)}.")
        self.density = self.dynamics.evaluate(self.scales, self.point)

    def step(self) -> None:
        self._move_field()
        self.stats["hyper_acceptance"] = self._move_theta() if len(self.theta) else 1.0
        if self.tuning:
            self._learn()

    def _move_field(self) -> None:
        length, rounding = self.rng.random(2)
        angle = _TURN * (0.6 + 0.8 * length)
        # More variance in the high frequencies makes the trajectory stiffer.
        step = self.step_size.value / max(self.scales.growth, 0.5) ** 0.7
        n_steps = min(max(1, int(angle / step + rounding)), _MOST_STEPS)
        kinetic = self.dynamics.integrate(self.scales, angle / n_steps, n_steps, self.rng)
        density = self.dynamics.evaluate(self.scales, self.trial_point)
        accepted, probability = self.accept(density - self.density + kinetic)
        if accepted:
            self.density = density
            self.point, self.trial_point = self.trial_point, self.point
        else:
            self.dynamics.undo()
        if self.tuning:
            self.step_size.update(probability)
        self.stats.update(acceptance=probability, n_steps=n_steps)

    def _move_theta(self) -> float:
        if self.relaxed:
            if self.rng.random() < _WALKS:
                self._try_theta(self.relaxed.walk(self.theta, self.rng), 0)
            return self._try_theta(*self.relaxed.draw(self.theta, self._slopes(), self.rng))
        for _ in range(2):
            probability = self._try_theta(*self.proposal.draw(self.theta, self.rng))
            if self.tuning:
                self.proposal.step.update(probability)
        return probability

    def _slopes(self) -> Floats:
        """How the density of z changes between fixed values of theta: a function of z alone."""
        if not self.anchors:
            self._set_anchors()
        return np.diff([self.dynamics.estimate(anchor) for anchor in self.anchors])

    def _try_theta(self, theta: Floats, hastings: float) -> float:
        density, constant = -math.inf, self.hyper.log_prior(theta)
        if constant > -math.inf:
            constant += self.transport.fill(self.modes, self.trial_scales, theta)
        if constant > -math.inf:
            density = self.dynamics.evaluate(self.trial_scales, self.trial_point)
        log_ratio = (density - self.density) + (constant - self.constant) + hastings
        accepted, probability = self.accept(log_ratio)
        if accepted:
            self.theta, self.density, self.constant = theta, density, constant
            self.point, self.trial_point = self.trial_point, self.point
            self.scales, self.trial_scales = self.trial_scales, self.scales
        return probability

    def _learn(self) -> None:
        """Fit the transport in a few windows; then, with it fixed, the proposals for theta."""
        self.history[self.iteration] = self.theta
        end, ends = self.iteration + 1, window_ends(self.warmup, _TRANSPORT_WINDOWS)
        if ends and end <= ends[-1]:
            self._learn_transport(end, end in ends)
        elif len(self.theta) and self.warmup - self.window_start >= 50:
            self.features[self.iteration] = self._slopes()
            if end == self.warmup:
                window = slice(self.window_start, end)
                if np.isfinite(self.features).all():
                    self.relaxed = RelaxedProposal(self.features[window], self.history[window])

    def _set_anchors(self) -> None:
        """The corners of a simplex about the transport's centre."""
        corners = np.vstack([np.zeros(len(self.theta)), self.transport.steps.T])
        self.anchors = [self.modes.new_scales() for _ in corners]
        for anchor, corner in zip(self.anchors, corners - corners.mean(axis=0), strict=True):
            self.transport.fill(self.modes, anchor, self.transport.centre + corner)

    def _learn_transport(self, end: int, refit: bool) -> None:
        point, observations = self.point, self.sampler.problem.observations
        self.reference.add(np.asarray(point.predictor))
        self.offsets += observations.predictor(np.asarray(point.field_risk))
        self.offsets -= self.modes.weights @ np.asarray(point.log_field)
        if not refit:
            return
        self.reference.update(end - self.window_start)
        self.proposal.fit(self.history[min(self.window_start, end // 3) : end])
        offset = self.offsets / (end - self.window_start)
        self.transport = Transport(
            self.modes, self.proposal.centre, self.proposal.root, self.reference, offset, self.rng
        )
        self._keep_field()
        self.offsets[:], self.window_start, self.step_size.count = 0, end, 10

    def _keep_field(self) -> None:
        """Solve for the z that gives the present field under a new transport."""
        n, point, scales = self.modes.n_dense, self.point, self.trial_scales
        self.transport.fill(self.modes, scales, self.theta)
        high, dense, regional = np.split(self.z, np.cumsum([len(scales.shift), n]))
        high += np.asarray(self.scales.shift) - np.asarray(scales.shift)
        stride, _ = _band.layout(n, n - 1)
        upper = np.triu(np.asarray(scales.factor)[: n * stride].reshape(n, stride)[:, :n])
        dense[:] = upper @ point.dense[:n] - scales.dense_shift[:n]
        if len(regional):
            effect = np.asarray(point.unstructured)
            gap = np.asarray(scales.pseudo) - point.predictor + effect
            regional[:] = (effect - gap * scales.gain) / scales.spread
        self._refresh()

    def record(self) -> Mapping[str, Any]:
        point, index = self.point, self.modes.window_index
        field_risk: Floats = np.asarray(point.field_risk)
        factor = (
            np.exp(point.predictor) / field_risk if self.sampler.log_link else 1 + 0 * field_risk
        )
        self.surface.add(np.asarray(point.field).take(index), factor, self.sampler.shares)
        betas = np.asarray(point.dense)[len(self.modes.low) : self.modes.n_dense]
        log_field = np.asarray(point.log_field).take(index)
        draw = self.sampler.record(self.theta, betas, log_field, field_risk, factor) | self.stats
        if self.modes.has_unstructured:
            draw["unstructured"] = point.unstructured
        return draw
