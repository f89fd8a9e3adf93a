"""What the samplers learn in warm-up: a proposal for the hyperparameters, and step sizes."""

import math

import numpy as np

from .._typing import Floats

_DEGREES_OF_FREEDOM = 6


def window_ends(warmup: int) -> list[int]:
    """Iterations after which to refit. The last tenth of warm-up only settles the step sizes."""
    ends = [round(warmup * share) for share in (0.03, 0.08, 0.18, 0.4, 0.9)]
    return sorted({end for end in ends if end >= 5})


class Tuner:
    """A step size, steered to an acceptance rate by stochastic approximation."""

    def __init__(self, value: float, target: float, least: float, greatest: float) -> None:
        self.value = value
        self.target, self.least, self.greatest = target, least, greatest
        self.count = 0

    def update(self, acceptance: float) -> None:
        self.count += 1
        change = math.exp(2 * (acceptance - self.target) / (self.count + 3) ** 0.7)
        self.value = min(max(self.value * change, self.least), self.greatest)


class StudentProposal:
    """An autoregressive step that leaves a fitted Student-t invariant.

    With a step of 1 it is an independent draw from the t; a small step is a random walk.
    """

    def __init__(self, centre: Floats) -> None:
        self.centre = centre.copy()
        self.root = self.inverse_root = np.eye(len(centre))
        self.step = Tuner(0.3, 0.35, 1e-4, 1.0)

    def fit(self, history: Floats) -> None:
        """Fit to draws in rows. The old shape counts for a few draws, so none can collapse it."""
        n = len(history)
        self.centre = history.mean(axis=0)
        deviations = history - self.centre
        reach = self.step.value * self.root
        self.root = np.linalg.cholesky((deviations.T @ deviations + 3 * reach @ reach.T) / (n + 2))
        self.inverse_root = np.linalg.inv(self.root)
        self.step.value, self.step.count = max(self.step.value, 0.7), 0

    def draw(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        """A proposal, and its log Hastings ratio."""
        white = self.inverse_root @ (theta - self.centre)
        shape = (_DEGREES_OF_FREEDOM + len(theta)) / 2
        before = _DEGREES_OF_FREEDOM + white @ white
        step = self.step.value
        spread = step * math.sqrt(before / (2 * rng.standard_gamma(shape)))
        white = math.sqrt(1 - step * step) * white + spread * rng.standard_normal(len(theta))
        after = _DEGREES_OF_FREEDOM + white @ white
        return self.centre + self.root @ white, shape * math.log(after / before)
