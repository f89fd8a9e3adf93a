"""The lie of the hyperparameters' posterior, from its Laplace approximation.

Two variances that explain the same thing give it arms, or two humps. A chain's short warm-up can
miss those, so they are sought once, by adaptive importance sampling (Cornuet and others 2012).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .._support.archive import record
from .._support.types import Floats
from ..mcmc.adaptation import MOST_BEND, bend

LogDensity = Callable[[Floats], Floats]  # of points in rows
_N_COMPONENTS, _N_ROUNDS = 6, 7
# The most hyperparameters whose covariance warm-up can learn, and that a mixture is fitted to.
FEW, _MOST_FOR_A_MIXTURE = 6, 16
# With more, the mixture is refitted until this share of a round's points is effective.
_MOST_ROUNDS, _ENOUGH = 16, 0.3
_MOST_MISFIT = 0.3  # of a bent normal, in the log density


@record("Mixture")
@dataclass(frozen=True)
class Mixture:
    """Of Student-t distributions. The roots are the lower Cholesky factors of their scales."""

    weights: Floats
    centres: Floats
    roots: Floats
    degrees: float = 5.0

    def log_heights(self) -> Floats:
        """Each component's part of the log density at its centre, less a common constant."""
        return np.log(self.weights) - np.log(np.diagonal(self.roots, 0, 1, 2)).sum(axis=1)

    def log_parts(self, points: Floats) -> Floats:
        """Components by points."""
        white = np.linalg.inv(self.roots) @ (points - self.centres[:, None]).swapaxes(1, 2)
        falls = np.log1p((white**2).sum(axis=1) / self.degrees)
        return self.log_heights()[:, None] - (self.degrees + points.shape[1]) / 2 * falls

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self.log_parts(points))

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        chosen = rng.choice(len(self.weights), n, p=self.weights)
        white = rng.standard_normal((n, self.centres.shape[1]))
        white *= np.sqrt(self.degrees / rng.chisquare(self.degrees, (n, 1)))
        return self.centres[chosen] + np.vecdot(self.roots[chosen], white[:, None])

    def moments(self) -> tuple[Floats, Floats]:
        """The centre and the root of one Student-t that covers it, apart from the two wide
        components that `explore` puts last.
        """
        weights = np.r_[self.weights[:-2], 0, 0] / self.weights[:-2].sum()
        centre = weights @ self.centres
        gaps = (self.centres - centre)[..., None]
        parts = self.roots @ self.roots.swapaxes(1, 2) + gaps * gaps.swapaxes(1, 2)
        return centre, np.linalg.cholesky(np.tensordot(weights, parts, 1))

    def blend(self, other: "Mixture", share: float) -> "Mixture":
        """With this share of the other."""
        return Mixture(
            np.r_[(1 - share) * self.weights, share * other.weights],
            np.r_[self.centres, other.centres],
            np.r_[self.roots, other.roots],
        )


def laplace(
    log_density: LogDensity, start: Floats, is_rough: bool, is_last: bool
) -> tuple[Floats, Floats]:
    """A mode, and the Cholesky factor of the covariance that its curvature gives.

    A rough one is for a warm-up to improve on. Any other is diagonal unless it is the last.
    """

    def cost(theta: Floats) -> float:
        return min(1e100, -log_density(theta[None])[0])

    axes = np.eye(len(start))
    if is_rough:
        simplex = start + 0.5 * np.vstack([0 * axes[0], axes])
        options = {"initial_simplex": simplex, "xatol": 0.3, "fatol": 0.2, "maxfev": 60 * len(axes)}
        mode = optimize.minimize(cost, start, method="Nelder-Mead", options=options).x
        steps = 0.3 * axes
    else:
        mode, sds = _quasi_newton(cost, start)
        if not is_last:
            return mode, np.diag(sds)
        steps = np.diag(sds.clip(None, 0.3))
    hessian, least, sizes = np.zeros_like(axes), cost(mode), steps.diagonal()
    for i, j in zip(*np.tril_indices(len(axes)), strict=True):
        step = np.maximum(steps[i], steps[j])
        hessian[i, j] = cost(mode + step) + cost(mode - step) - 2 * least
    hessian /= np.outer(sizes, sizes)
    hessian = np.where(np.abs(hessian) < 1e50, hessian, 10 * axes)  # beside a bound
    ratios = np.diag(hessian) * sizes / sizes[:, None]
    hessian = np.where(axes, hessian, (hessian - ratios - ratios.T) / 2)
    curvatures, directions = np.linalg.eigh(hessian)
    covariance = directions / np.maximum(np.abs(curvatures), 0.3) @ directions.T
    return mode, np.linalg.cholesky(covariance)


def _quasi_newton(cost: Callable[[Floats], float], start: Floats) -> tuple[Floats, Floats]:
    """A minimum, and the sds along the axes there. The search is scaled by those at the start."""

    def sds(at: Floats) -> Floats:
        own = cost(at)
        rises = [cost(at + step) + cost(at - step) - 2 * own for step in 0.2 * np.eye(len(at))]
        return (np.abs(rises) / 0.04).clip(0.3, 1e6) ** -0.5

    scales = sds(start).clip(None, 0.5)
    options = {"eps": 0.01, "gtol": 0.1, "ftol": 0, "maxiter": 60, "maxcor": 30}
    best = optimize.minimize(
        lambda white: cost(start + scales * white), 0 * start, method="L-BFGS-B", options=options
    )
    return start + scales * best.x, sds(start + scales * best.x)


def explore(
    log_density: LogDensity, mode: Floats, root: Floats, rng: np.random.Generator
) -> tuple[Mixture, bool]:
    """A mixture that covers the density, and whether one Student-t at the mode would do."""
    n = 70 * len(mode)
    near = Mixture(np.ones(1), mode[None], 1.2 * root[None])
    far = Mixture(
        np.full(2, 0.5), np.array([mode, mode]), np.array([3 * root, 3 * np.eye(len(mode))])
    )
    if len(mode) > _MOST_FOR_A_MIXTURE:
        return near.blend(far, 0.3), True
    mixture, proposals = near, []
    points, values = np.zeros((0, len(mode))), np.zeros(0)
    for round_ in range(_N_ROUNDS if len(mode) <= FEW else _MOST_ROUNDS):
        proposals.append(mixture.blend(far, 0.25 if round_ else 0.75))
        new = proposals[-1].draw(n if round_ else 3 * n // 2, rng)
        points, values = np.r_[points, new], np.r_[values, log_density(new)]
        logs = [proposal.log_density(points) for proposal in proposals]
        pooled = np.logaddexp.reduce([logs[0] + np.log(1.5), *logs[1:]])
        if not np.isfinite(values).any():
            return proposals[0], True
        weights = special.softmax(values - pooled)
        if not round_ and _inefficiency(near, points, weights, pooled) < 2.5:
            return near.blend(far, 0.3), True
        # While a few points have all the weight, flatter weights let the search spread.
        power = next(p for p in 0.8 ** np.arange(60) if _count(weights**p) > n / 6 or p < 1e-4)
        mixture = _fit(points, weights**power / np.sum(weights**power), root, rng)
        if (
            len(mode) > FEW
            and round_ > 2
            and _count(special.softmax((values - logs[-1])[-n:])) > _ENOUGH * n
        ):
            break
    return mixture.blend(far, 0.04), False


def bent_normal(deviations: Floats, values: Floats) -> tuple[Floats, Floats, Floats] | None:
    """The bends, and the centre and the root of a normal after them, that fit these log densities.

    A few dozen values tell them better than a few hundred draws. It is None if the fit is poor.
    """
    n, rows, columns = deviations.shape[1], *np.tril_indices(deviations.shape[1])
    is_near = values > values.max() - 4 - n
    deviations, values = deviations[is_near], values[is_near] - values.max()
    if len(values) < 2 * len(rows) + 4 * n:
        return None
    weights = np.exp(values / (2 + n))

    def solve(bends: Floats) -> tuple[Floats, Floats]:
        bent = bend(deviations, bends)
        design = (
            weights[:, None] * np.c_[np.ones(len(bent)), bent, bent[:, rows] * bent[:, columns]]
        )
        target = weights * (values - deviations @ bends)
        terms = np.linalg.lstsq(design, target)[0]
        return terms, design @ terms - target

    limits = -MOST_BEND, MOST_BEND
    bends = optimize.least_squares(
        lambda own: solve(own)[1], np.zeros(n), bounds=limits, ftol=0.01
    ).x
    (terms, errors), precision = solve(bends), np.zeros((n, n))
    precision[rows, columns] = -terms[1 + n :]
    precision += precision.T
    if (
        errors @ errors > _MOST_MISFIT**2 * (weights @ weights)
        or np.linalg.eigvalsh(precision)[0] <= 0
    ):
        return None
    covariance = np.linalg.inv(precision)
    return bends, covariance @ terms[1 : 1 + n], np.linalg.cholesky(covariance)


def _count(weights: Floats) -> float:
    """The effective number of points."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _inefficiency(proposal: Mixture, points: Floats, weights: Floats, pooled: Floats) -> float:
    """The mean, under the target, of its density over the proposal's. It is 1 at best."""
    shares = special.softmax(proposal.log_density(points) - pooled)
    return float(np.sum(weights**2 / (shares + 1e-300)))


def _fit(points: Floats, weights: Floats, root: Floats, rng: np.random.Generator) -> Mixture:
    """By weighted expectation-maximisation, from centres that are far apart."""
    centres, gaps = [], np.ones(len(points))
    for _ in range(_N_COMPONENTS):
        chances = weights * gaps + 1e-300
        centres.append(points[rng.choice(len(points), p=chances / chances.sum())])
        gaps = ((points - np.array(centres)[:, None]) ** 2).sum(axis=2).min(axis=0)
    count, shrink = _count(weights), 2 + points.shape[1]
    mixture = Mixture(
        np.full(len(centres), 1 / len(centres)), np.array(centres), np.array([root] * len(centres))
    )
    for _ in range(12):
        shares = special.softmax(mixture.log_parts(points), axis=0) * weights * count + 1e-12
        sizes = shares.sum(axis=1)
        means = shares @ points / sizes[:, None]
        deviations = points - means[:, None]
        scatter = (
            shares[:, None] * deviations.swapaxes(1, 2)
        ) @ deviations + shrink * root @ root.T
        roots = np.linalg.cholesky(scatter / (sizes + shrink)[:, None, None])
        mixture = Mixture((sizes + 1) / (sizes + 1).sum(), means, roots)
    return mixture
