"""What a few draws say of the posterior: where the likelihood is, and how nearly linear."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._support.archive import record
from ..._support.types import Array, Floats
from ...mcmc.adaptation import SD_LIMITS
from ...model.observations import Observations
from ...model.regression import Regression
from ._cosine import Transform
from ._modes import normals
from ._pixels import PixelSums
from .betas import BetaBasis
from .chart import Places
from .domain import Domain
from .held import Held

N_SAMPLES = 16  # whole draws for a fit; their mean is then within a quarter of an sd


@record("Sample")
@dataclass(frozen=True)
class Sample:
    """One draw."""

    field: Array  # at the nodes inside
    betas: Floats
    predictor: Floats


@record("StandIn3")
@dataclass(frozen=True)
class StandIn:
    """Gaussian pseudo-data for the predictors, at this value of the family's dispersion."""

    pseudo: Floats
    curvature: Floats  # their precisions
    dispersed: Floats  # the part of each variance that is inverse to that
    dispersion: float

    def information(self, scales: Floats, places: Places) -> Floats:
        """The precision that each datum gives the predictor less its unstructured effect."""
        ratio = self.dispersion * math.exp(-scales[places.dispersion])
        curvature = self.curvature / (1 - self.dispersed + self.dispersed * ratio)
        return curvature / (1 + places.has_effect * curvature * math.exp(-scales[places.effect]))


def stand_in_for(data: Observations, mean: Floats, sd: Floats, scales: Floats) -> StandIn:
    """For predictors with this mean and sd, and these logs of the family's parameters."""
    parameters = [math.exp(scale) for scale in scales]
    sd = sd.clip(*data.scale * np.array(SD_LIMITS))
    pseudo, curvature = data.kernel().expand(mean, sd, np.array(parameters))
    dispersion = parameters[-1] if parameters else 1.0
    return StandIn(pseudo, curvature, data.dispersed(mean, dispersion), dispersion)


class Survey:
    """A linear model of the predictors: offset + sum slopes * value over a region's pieces.

    Parameters
    ----------
    history : array
        The scales of recent draws, in rows.
    samples : list of Sample
        If there are none, draws of the prior's field about the raw risks serve.
    """

    def __init__(
        self,
        domain: Domain,
        history: Floats,
        samples: list[Sample],
        held: Held | None,
        rng: np.random.Generator,
    ) -> None:
        self.domain, self.history, self.held, self.rng = domain, history, held, rng
        self.scales = history.mean(axis=0)
        self.transform, self.sds = Transform(domain.layout), domain.sds(self.scales)
        data, self.covariates = domain.problem.observations, domain.pieces.covariates
        if samples:
            predictors = np.array([sample.predictor for sample in samples])
            mean, sd = predictors.mean(axis=0), predictors.std(axis=0)
            values = [self._values(sample) for sample in samples]
            self.covariates = self._on_pieces(samples[-1])[1]
        else:
            mean, sd = data.guess()[0], np.full(len(data.values), 0.1 * data.scale)
            values = [self._prior_values(mean) for _ in range(N_SAMPLES)]
        self.stand_in = stand_in_for(data, mean, sd, self.scales[domain.places.parameters])

        predicted, slopes = zip(*map(self._predict, values), strict=True)
        self._sample_slopes = [part / domain.by_piece(domain.by_region(part)) for part in slopes]
        # The weights count for one draw, in case the chain has not moved.
        self.slopes = (sum(slopes) + domain.pieces.weights) / (len(slopes) + 1)
        mean_value, mean_predictor = np.mean(values, axis=0), np.mean(predicted, axis=0)
        self.offset = mean_predictor - domain.by_region(self.slopes * mean_value)
        # The part of the offset that grows with the variance within a region (Jensen's inequality).
        self.convexity = mean_predictor - self._predict(mean_value)[0]
        self.on_given = np.zeros((len(mean), 0))  # the derivatives in the entries of `held`
        if held:
            draws, totals = np.array([own.betas for own in samples]), domain.by_region(self.slopes)
            constant, columns = held.linearised(domain.problem.regression, draws)
            self.offset, self.on_given = self.offset + totals * constant, totals[:, None] * columns

    def beta_basis(self, make: Callable[[Regression, Observations], BetaBasis]) -> BetaBasis:
        """`make` is for the coefficients that are not held."""
        fixed, data = self.domain.problem.regression, self.domain.problem.observations
        if not self.held:
            return make(fixed, data)
        return self.held.embedded(make(self.held.others(fixed), data), fixed)

    def unexplained(self, n_modes: int) -> Floats:
        """The variance of a prior field's pull on each region that the linear model misses.

        That model has only the lowest modes. A draw's own slopes act on all of them.
        """
        domain, total = self.domain, np.zeros(len(self.offset))
        block = domain.layout.coefficient_index(domain.low_modes[:n_modes])
        usual = domain.on_pieces(self.slopes / domain.by_piece(domain.by_region(self.slopes)))
        for k in range(N_SAMPLES):
            whole = self._prior_coefficients()
            low = np.zeros_like(whole)
            low[:, block] = whole[:, block]
            own = domain.on_pieces(self._sample_slopes[k % len(self._sample_slopes)])
            pull = own @ domain.field(self.transform, whole.ravel())
            total += (pull - usual @ domain.field(self.transform, low.ravel())) ** 2
        area = domain.periods.area
        return (np.bincount(area, total) / np.bincount(area))[area] / N_SAMPLES

    def _prior_coefficients(self) -> Array:
        """By period. Only each period's own variance matters here, so they are independent."""
        noise = np.empty((self.domain.periods.n, len(self.sds)), np.float32)
        normals(self.rng, noise.ravel())
        return self.sds * noise

    def _prior_values(self, level: Floats) -> Floats:
        domain = self.domain
        field = domain.field(self.transform, self._prior_coefficients().ravel())
        return field[domain.weights.indices] + domain.by_piece(level - domain.weights @ field)

    def _values(self, sample: Sample) -> Floats:
        return self._on_pieces(sample)[0]

    def _on_pieces(self, sample: Sample) -> tuple[Floats, Floats]:
        """The pieces' values on the link's scale, and their derivatives in the layers' betas."""
        domain, pieces = self.domain, self.domain.pieces
        values = sample.field[domain.weights.indices] + domain.by_piece(
            pieces.design @ sample.betas
        )
        betas = sample.betas[pieces.betas_on_pieces]
        if pieces.pixels is None:
            return values + betas @ pieces.covariates, pieces.covariates
        sums = PixelSums(pieces.pixels, pieces.link == "logit")
        tilted = sums.tilted(values, betas)
        rest = values if pieces.link == "log" else -np.log(sums.complement)
        return np.log(sums.risk) + rest, tilted

    def _predict(self, values: Floats) -> tuple[Floats, Floats]:
        """The regions' predictors, and their derivatives in the pieces' values."""
        domain, weights = self.domain, self.domain.pieces.weights
        if domain.pieces.link == "identity":
            return domain.by_region(weights * values), weights
        if domain.pieces.link == "log":
            risks = weights * np.exp(values.clip(-300, 300))
            totals = domain.by_region(risks)
            return np.log(totals), risks / domain.by_piece(totals)
        p, q = special.expit(np.outer([1, -1], values.clip(-300, 300)))
        success, failure = domain.by_region(weights * [p, q])
        return np.log(success / failure), weights * p * q / domain.by_piece(success * failure)
