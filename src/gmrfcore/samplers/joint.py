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
from .._typing import Floats
from ..results.surface import SurfaceTotals
from .adaptation import RelaxedProposal, StudentProposal, Tuner, window_ends
from .chain import Chain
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

    def start(self, rng: np.random.Generator, warmup: int) -> Chain:
        return JointChain(self, rng, warmup)


class JointChain(Chain):
    def __init__(self, sampler: JointSampler, rng: np.random.Generator, warmup: int) -> None:
        super().__init__(rng, warmup)
        self.sampler, self.modes = sampler, sampler.modes
        problem, layout = sampler.problem, sampler.modes.layout
        self.hyper = problem.hyper
        self.dynamics = Dynamics(self.modes, problem.likelihood.kernel())
        self.scales, self.trial_scales = self.modes.new_scales(), self.modes.new_scales()
        sizes = (layout.n_window, self.modes.n_dense, problem.lattice.n_regions)
        self.point, self.trial_point = Point(*sizes), Point(*sizes)
        self.surface = sampler.new_totals()
        self.stats: dict[str, float] = {}

        self.theta = self.hyper.start(rng)
        self.proposal = StudentProposal(self.theta)
        self.step_size = Tuner(0.3, 0.87, _TURN / _MOST_STEPS, _TURN)
        self.history = np.zeros((warmup, len(self.theta)))
        self.sums = np.zeros((4, problem.lattice.n_regions))
        self.window_start = 0
        self.anchors: list[Scales] = []
        self.features = np.zeros_like(self.history)
        self.relaxed: RelaxedProposal | None = None
        pseudo, curvature = problem.likelihood.guess()
        self.transport = Transport(
            self.modes, self.theta, 0.5 * self.proposal.root, pseudo, curvature, 0 * pseudo, rng
        )
        rng.standard_normal(out=np.asarray(self.dynamics.z))
        self._refresh()

    def _refresh(self) -> None:
        """Recompute everything that follows from theta, z and the transport."""
        self.constant = self.transport.fill(self.scales, self.theta)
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
        return np.diff([self.dynamics.estimate(anchor) for anchor in self.anchors])

    def _try_theta(self, theta: Floats, hastings: float) -> float:
        density, constant = -math.inf, self.hyper.log_prior(theta)
        if constant > -math.inf:
            constant += self.transport.fill(self.trial_scales, theta)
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
            if not self.anchors:
                self._set_anchors()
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
            self.transport.fill(anchor, self.transport.centre + corner)

    def _learn_transport(self, end: int, refit: bool) -> None:
        point = self.point
        predictor = np.asarray(point.predictor)
        offset = np.log(point.field_risk) - self.modes.weights @ np.asarray(point.log_field)
        curvature = self.sampler.problem.likelihood.curvature(predictor)
        self.sums += [predictor, point.score, curvature, offset]
        if not refit:
            return
        predictor, score, curvature, offset = self.sums / (end - self.window_start)
        pseudo = predictor + score / np.maximum(curvature, 1e-300)
        self.proposal.fit(self.history[min(self.window_start, end // 3) : end])
        self.transport = Transport(
            self.modes,
            self.proposal.centre,
            self.proposal.root,
            pseudo,
            curvature,
            offset,
            self.rng,
        )
        self._keep_field()
        self.sums[:], self.window_start, self.step_size.count = 0, end, 10

    def _keep_field(self) -> None:
        """Solve for the z that gives the present field under a new transport."""
        n, point, scales = self.modes.n_dense, self.point, self.trial_scales
        self.transport.fill(scales, self.theta)
        high, dense, regional = np.split(
            np.asarray(self.dynamics.z), np.cumsum([len(scales.shift), n])
        )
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
        factor = np.exp(point.predictor) / field_risk
        self.surface.add(np.asarray(point.field).take(index), factor)
        betas = np.asarray(point.dense)[len(self.modes.low) : self.modes.n_dense]
        log_field = np.asarray(point.log_field).take(index)
        draw = self.sampler.record(self.theta, betas, log_field, field_risk, factor) | self.stats
        if self.modes.has_unstructured:
            draw["unstructured"] = point.unstructured
        return draw

    def totals(self) -> SurfaceTotals:
        return self.surface
