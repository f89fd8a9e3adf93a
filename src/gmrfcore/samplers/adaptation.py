"""What the samplers learn in warm-up: proposals for the hyperparameters, steps and expansions."""

import math

import numpy as np
from scipy import special

from .. import _hyper
from .._archive import record
from .._typing import Floats
from ..observations import Observations

# Nearer -1, the distance from the mean would mix slowly.
_RELAXATION = -0.75


def window_ends(warmup: int, shares: tuple[float, ...]) -> list[int]:
    """Iterations after which to refit, at these shares of warm-up. Tiny windows are dropped."""
    return sorted({end for share in shares if (end := round(warmup * share)) >= 5})


def fit_student(history: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """The mean and the Cholesky factor of the covariance of draws in rows.

    The last proposal's `reach` counts for a few draws, so that a stuck chain cannot collapse it.
    """
    centre = history.mean(axis=0)
    deviations = np.vstack([history - centre, math.sqrt(3) * reach.T])
    return centre, np.linalg.cholesky(deviations.T @ deviations / (len(history) + 2))


def bend(deviations: Floats, bends: Floats) -> Floats:
    """expm1(bends * deviations) / bends, which is a Box-Cox transform of the exponentials.

    A variance that may be near zero has a long tail on the log scale, where a symmetric proposal
    would stick. Bending that scale folds the tail into a finite interval.
    """
    return deviations * special.exprel(bends * deviations)


def unbend(bent: Floats, bends: Floats) -> Floats:
    """The inverse of `bend`; NaN outside its range."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(bends == 0, bent, np.log1p(bends * bent) / bends)


def fit_bends(deviations: Floats) -> Floats:
    """The bends that make columns with a mean of zero most nearly normal."""
    if len(deviations) < 50:
        return np.zeros(deviations.shape[1])
    options = np.r_[0, 1:11, -1:-11:-1] / 20
    return options[bend(deviations, options[:, None, None]).var(axis=1).argmin(axis=0)]


@record
class Reference:
    """Where the likelihood is linearised: the predictor's mean and sd in the last window.

    Kernels read the arrays, and add to `sums` the predictor less the mean, and its square.
    """

    def __init__(self, observations: Observations) -> None:
        self.scale = observations.scale
        self.mean = observations.guess()[0]
        self.sd = np.full(len(self.mean), 0.1 * self.scale)
        self.sums = np.zeros((2, len(self.mean)))

    def add(self, predictor: Floats) -> None:
        self.sums += (predictor - self.mean) ** [[1], [2]]

    def update(self, count: int) -> None:
        shift, squares = self.sums / count
        self.mean += shift
        sd = np.sqrt(np.maximum(squares - shift**2, 0))
        self.sd[:] = sd.clip(1e-3 * self.scale, 1.5 * self.scale)
        self.sums[:] = 0


@record
class Tuner:
    """A step size, steered to an acceptance rate by stochastic approximation."""

    def __init__(self, value: float, target: float, least: float, greatest: float) -> None:
        self.value = value
        self.target, self.least, self.greatest = target, least, greatest
        self.count = 0

    def update(self, acceptance: float) -> None:
        self.count += 1
        value = _hyper.tuned(self.value, acceptance - self.target, self.count)
        self.value = min(max(value, self.least), self.greatest)


@record
class StudentProposal:
    """An autoregressive step that leaves a fitted Student-t invariant.

    With a step of 1 it is an independent draw from the t; a small step is a random walk.
    """

    def __init__(self, centre: Floats) -> None:
        self.centre = centre.copy()
        self.root: Floats = np.eye(len(centre))
        self.step = Tuner(0.3, 0.35, 1e-4, 1.0)

    def fit(self, history: Floats) -> None:
        self.centre, self.root = fit_student(history, self.step.value * self.root)
        self.step.value, self.step.count = max(self.step.value, 0.7), 0

    def draw(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        """A proposal, and its log Hastings ratio."""
        return _hyper.propose(theta, self.centre, self.root, math.sqrt(1 - self.step.value**2), rng)


@record
class RelaxedProposal:
    """A jump across the conditional mean of theta, which a regression on features predicts.

    Over-relaxation (Adler 1981) undoes the random walk that two correlated blocks make when they
    are updated in turn. It is exact for any features that do not depend on the current theta.
    """

    def __init__(self, features: Floats, history: Floats) -> None:
        design = np.c_[np.ones(len(features)), features]
        self.slopes = np.ascontiguousarray(np.linalg.lstsq(design, history)[0])
        residuals = history - design @ self.slopes
        # A t is wider than its scale matrix.
        covariance = 0.85 * residuals.T @ residuals / (len(design) - design.shape[1])
        self.root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))

    def draw(
        self, theta: Floats, features: Floats, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """A proposal, and its log Hastings ratio."""
        centre = self.slopes[0] + features @ self.slopes[1:]
        return _hyper.propose(theta, centre, self.root, _RELAXATION, rng)

    def walk(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """A symmetric step of random length, which still moves where the regression is poor."""
        return theta + self.root @ rng.normal(0, 1.8 * 0.2 ** rng.random(), len(theta))
