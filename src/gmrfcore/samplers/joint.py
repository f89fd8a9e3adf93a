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
from .adaptation import StudentProposal, Tuner, window_ends
from .chain import Chain
from .lattice_problem import LatticeProblem, LatticeSampler
from .transport import Modes, Transport

_MOST_STEPS = 256
TURN = math.pi / 2
TARGET = 0.8
MOVES = 2


class JointSampler(LatticeSampler):
    default_warmup = 300
    default_draws = 1000

    def __init__(self, problem: LatticeProblem) -> None:
        super().__init__(problem, {"acceptance": (), "hyper_acceptance": (), "n_steps": ()})
        self.modes = Modes(problem, self.nodes, self.weights)

    def start(self, rng: np.random.Generator, warmup: int, draws: int) -> Chain:
        return JointChain(self, rng, warmup, draws)


class JointChain(Chain):
    def __init__(
        self, sampler: JointSampler, rng: np.random.Generator, warmup: int, draws: int
    ) -> None:
        super().__init__(rng, warmup, draws)
        self.sampler, self.modes = sampler, sampler.modes
        problem, layout = sampler.problem, sampler.modes.layout
        self.hyper = problem.hyper
        self.dynamics = Dynamics(self.modes, problem.likelihood.kernel())
        self.scales, self.trial_scales = (Scales(layout.n_coefficients) for _ in range(2))
        sizes = (layout.n_window, self.modes.n_dense, problem.lattice.n_regions)
        self.point, self.trial_point = Point(*sizes), Point(*sizes)
        self.surface = sampler.new_totals(draws)
        self.stats: dict[str, float] = {}

        self.theta = self.hyper.start(rng)
        self.proposal = StudentProposal(self.theta)
        self.step_size = Tuner(0.3, TARGET, TURN / _MOST_STEPS, TURN)
        self.history = np.zeros((warmup, len(self.theta)))
        self.sums = np.zeros((4, problem.lattice.n_regions))
        self.window_start = 0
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
        moves = [self._move_theta() for _ in range(MOVES if len(self.theta) else 0)]
        self.stats["hyper_acceptance"] = sum(moves) / len(moves) if moves else 1.0
        if self.tuning:
            self._learn()

    def _move_field(self) -> None:
        length, rounding = self.rng.random(2)
        angle = TURN * (0.8 + 0.4 * length)
        n_steps = max(1, int(angle / self.step_size.value + rounding))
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
        theta, hastings = self.proposal.draw(self.theta, self.rng)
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
        if self.tuning:
            self.proposal.step.update(probability)
        return probability

    def _learn(self) -> None:
        """Average the pseudo-observations over a window, and refit at its end."""
        point = self.point
        predictor = np.asarray(point.predictor)
        offset = np.log(point.field_risk) - self.modes.weights @ np.asarray(point.log_field)
        curvature = self.sampler.problem.likelihood.curvature(predictor)
        self.sums += [predictor, point.score, curvature, offset]
        self.history[self.iteration] = self.theta
        end = self.iteration + 1
        if end not in window_ends(self.warmup):
            return
        predictor, score, curvature, offset = self.sums / (end - self.window_start)
        pseudo = predictor + score / np.maximum(curvature, 1e-300)
        self.proposal.fit(self.history[min(self.window_start, end // 3) : end])
        self.transport = Transport(
            self.modes, self.proposal.centre, self.proposal.root, pseudo, curvature, offset, self.rng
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
