"""What the samplers learn in warm-up: a proposal for the hyperparameters, and step sizes."""

import math

import numpy as np

from .._typing import Floats

_DEGREES_OF_FREEDOM = 6
# Nearer -1, the distance from the mean would mix slowly.
_RELAXATION = -0.75


def window_ends(warmup: int, shares: tuple[float, ...]) -> list[int]:
    """Iterations after which to refit, at these shares of warm-up. Tiny windows are dropped."""
    return sorted({end for share in shares if (end := round(warmup * share)) >= 5})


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
        persistence = math.sqrt(1 - self.step.value**2)
        return _student_step(theta, self.centre, self.root, self.inverse_root, persistence, rng)


class RelaxedProposal:
    """A jump across the conditional mean of theta, which a regression on features predicts.

    Over-relaxation (Adler 1981) undoes the random walk that two correlated blocks make when they
    are updated in turn. It is exact for any features that do not depend on the current theta.
    """

    def __init__(self, features: Floats, history: Floats) -> None:
        design = np.c_[np.ones(len(features)), features]
        self.slopes = np.linalg.lstsq(design, history)[0]
        residuals = history - design @ self.slopes
        # A t is wider than its scale matrix.
        covariance = 0.85 * residuals.T @ residuals / (len(design) - design.shape[1])
        self.root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))
        self.inverse_root = np.linalg.inv(self.root)

    def draw(
        self, theta: Floats, features: Floats, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """A proposal, and its log Hastings ratio."""
        centre = self.slopes[0] + features @ self.slopes[1:]
        return _student_step(theta, centre, self.root, self.inverse_root, _RELAXATION, rng)

    def walk(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """A symmetric step of random length, which still moves where the regression is poor."""
        return theta + self.root @ rng.normal(0, 1.8 * 0.2 ** rng.random(), len(theta))


def _student_step(
    theta: Floats,
    centre: Floats,
    root: Floats,
    inverse_root: Floats,
    persistence: float,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Draw the t's scale given theta, then take an autoregressive step under that normal."""
    white = inverse_root @ (theta - centre)
    shape = (_DEGREES_OF_FREEDOM + len(theta)) / 2
    before = _DEGREES_OF_FREEDOM + white @ white
    spread = math.sqrt((1 - persistence**2) * before / (2 * rng.standard_gamma(shape)))
    white = persistence * white + rng.normal(0, spread, len(theta))
    return centre + root @ white, shape * math.log((_DEGREES_OF_FREEDOM + white @ white) / before)
