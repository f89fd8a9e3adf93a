"""Coefficients that are held during trajectories, and take slice steps between them.

No Gaussian stands in for a peak beside a plateau (see plateaus.py). But a row's predictor is nearly
linear in how far the coefficients tilt the mean of their layers over the whole map:

    log mean_i exp(layers @ betas) = level + log(1 + (row i's means - the map's) @ tilt)

That is exact for the indicators of one factor. The kriging is given the tilt, and the intercepts
give up the level, so the field and the other coefficients follow a step to any distance.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._support.archive import record
from ..._support.types import Floats, Ints
from ...model.regression import Regression
from ...model.study import Study
from ..plateaus import pixels_of, plateaus
from .betas import BetaBasis

# A plateau is out of reach if a coefficient times its layer's reach has an sd below the first, and
# a size below the second: the likelihood there is then lower by a factor of about exp(-20).
_SHARP, _NEAR = 0.15, 3
_N_PIXELS = 4000  # that stand for the whole map
_LEAST_RATIO = 0.05  # of a row's mean risk to the map's, where it is linearised


@record("Held")
@dataclass(frozen=True)
class Held:
    """The entries that a transport is given are the coefficients, the level and the tilt."""

    betas: Ints
    kinds: Floats  # distinct pixels by layers
    shares: Floats  # of the map, by kind
    grids: Floats  # for each coefficient, rising values between which its slices are spread evenly

    @property
    def means(self) -> Floats:
        return self.shares @ self.kinds

    def entries(self, values: Floats) -> Floats:
        logs, centred = self.kinds @ values + np.log(self.shares), self.kinds - self.means
        level = np.logaddexp.reduce(logs)
        covariance = centred.T @ (self.shares[:, None] * centred)
        tilt = np.linalg.lstsq(covariance, np.exp(logs - level) @ centred, 1e-9)[0]
        return np.r_[values, level, tilt]

    def others(self, fixed: Regression) -> Regression:
        """The regression without them."""
        kept = np.delete(np.arange(len(fixed.mean)), self.betas)
        names = [fixed.names[k - fixed.n_intercepts] for k in kept[fixed.n_intercepts :]]
        design, mean, precision = fixed.design[:, kept], fixed.mean[kept], fixed.precision[kept]
        return dataclasses.replace(
            fixed, design=design, mean=mean, precision=precision, names=names
        )

    def embedded(self, basis: BetaBasis, fixed: Regression) -> BetaBasis:
        """From a basis of the others, one of all. It has a last column for each entry."""
        n, (m,) = len(fixed.mean), self.betas.shape
        others, given = np.delete(np.eye(n), self.betas, axis=1), np.zeros((n, 2 * m + 1))
        given[self.betas, np.arange(m)], given[: fixed.n_intercepts, m] = 1, -1
        columns = np.ascontiguousarray(np.c_[others @ basis.basis, given])
        return BetaBasis(others @ basis.centre, columns, fixed.mean, fixed.precision, 2 * m + 1)

    def linearised(self, fixed: Regression, draws: Floats) -> tuple[Floats, Floats]:
        """What they add to the predictors, as a constant and a column for each entry."""
        m, gaps = len(self.betas), fixed.design[:, self.betas] - self.means
        tilt = np.mean([self.entries(betas[self.betas])[m + 1 :] for betas in draws], axis=0)
        ratios = np.maximum(1 + gaps @ tilt, _LEAST_RATIO)
        slopes, level = gaps / ratios[:, None], np.full(len(gaps), float(not fixed.has_intercept))
        return np.log(ratios) - slopes @ tilt, np.c_[0 * gaps, level, slopes]

    def step(
        self, values: Floats, log_density: Callable[[], float], rng: np.random.Generator
    ) -> None:
        """Neal's (2003) shrinkage for each, in place, by its place along the grid.

        `log_density` is of `values` as they then are, and its last call is at the result.
        """
        for k, grid in enumerate(self.grids):
            steps, widths = np.arange(len(grid)), np.log(np.diff(grid))
            first, start = values[k], np.interp(values[k], grid, steps)
            floor = log_density() + widths[min(int(start), len(widths) - 1)] - rng.exponential()
            low, high = 0.0, float(len(widths))
            while True:
                place = rng.uniform(low, high)
                values[k] = np.interp(place, steps, grid) if high - low > 1e-9 else first
                if log_density() + widths[int(place)] > floor or values[k] == first:
                    break
                low, high = (place, high) if place < start else (low, place)


def held_among(study: Study, draws: Floats) -> Held | None:
    """Those whose plateau is within reach of these draws of the betas, if there are any."""
    problem, loading = study.first, study.first.data.field_loading
    if len(study.sources) > 1 or (loading and (loading.prior or loading.fixed != 1)):
        return None
    fixed, data, found, grids = problem.regression, problem.observations, [], []
    for plateau in plateaus(problem):
        reach, own = min(plateau.reaches.values()), draws[:, plateau.beta]
        if own.std() * reach < _SHARP and np.abs(own).max() * reach < _NEAR:
            continue
        if not fixed.precision[plateau.beta]:
            raise ValueError(
                f"The likelihood of {fixed.names[plateau.beta - fixed.n_intercepts]!r} levels off "
                "on one side, so a flat prior leaves no posterior. Give it a Normal with coef=."
            )
        found.append(plateau)
        # Half of the grid follows the prior, and half lies where a peak may be.
        chances = (np.arange(100) + 0.5) / 100
        prior = np.r_[-12, special.ndtri(chances), 12] * fixed.precision[plateau.beta] ** -0.5
        grids.append(
            np.sort(np.r_[fixed.mean[plateau.beta] + prior, special.logit(chances) / reach])
        )
    if not found:
        return None
    layers = [pixels_of(problem, plateau.layer) for plateau in found]
    _, rows, weights = layers[0]
    totals = np.cumsum(weights * (data.guess()[1][rows] + 1e-9))
    chosen = np.searchsorted(totals, totals[-1] * (np.arange(_N_PIXELS) + 0.5) / _N_PIXELS)
    pixels = np.transpose([values[chosen] for values, _, _ in layers])
    sizes = np.array([np.ptp(values) for values, _, _ in layers])
    kinds, counts = np.unique((pixels / sizes).round(3), axis=0, return_counts=True)
    betas = np.array([plateau.beta for plateau in found])
    return Held(betas, kinds * sizes, counts / _N_PIXELS, np.array(grids))
