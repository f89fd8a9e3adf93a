"""What the samplers learn in warm-up: proposals for the hyperparameters, steps and expansions."""

import math

import numpy as np
from scipy import special

from .._support.archive import record
from .._support.types import Floats
from ..model.observations import Observations
from . import _hyper

# A stand-in is a secant over the predictor's sd. That is held within these multiples of the data's
# scale: a shorter one is lost in rounding, and a longer one says little of either end.
SD_LIMITS = 1e-3, 1.5
MOST_BEND = 0.5  # which turns a precision into a standard deviation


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


def blend_normal(
    history: Floats, centre: Floats, root: Floats, weight: float
) -> tuple[Floats, Floats]:
    """The same, where there are too few draws for so many columns to better the last fit by much.

    Its covariance counts for `weight` draws, and its centre for a few for each column.
    """
    (n, n_columns), covariance = history.shape, root @ root.T
    centre = centre + n / (n + 6 * n_columns) * (history.mean(axis=0) - centre)
    squares = (history - centre).T @ (history - centre)
    return centre, np.linalg.cholesky((weight * covariance + squares) / (weight + n))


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
    options = MOST_BEND * np.r_[0, 1:11, -1:-11:-1] / 10
    return options[bend(deviations, options[:, None, None]).var(axis=1).argmin(axis=0)]


@record("Reference")
class Reference:
    """Where the likelihood is linearised: the predictor's mean and sd in the last window.

    Kernels read the arrays, and add to `sums` the predictor less the mean, and its square.
    """

    def __init__(self, observations: Observations) -> None:
        self.scale = observations.scale
        self.mean = observations.guess()[0]
        self.sd = np.full(len(self.mean), 0.1 * self.scale)
        self.sums = np.zeros((2, len(self.mean)))

    def update(self, count: int) -> None:
        shift, squares = self.sums / count
        self.mean += shift
        sd = np.sqrt(np.maximum(squares - shift**2, 0))
        self.sd[:] = sd.clip(*self.scale * np.array(SD_LIMITS))
        self.sums[:] = 0


@record("Tuner")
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
