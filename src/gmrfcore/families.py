"""Likelihoods with a parameter of their own, for ``family=``.

``family`` also takes the names "poisson", "negative-binomial", "zero-inflated-poisson", "binomial",
"beta-binomial", "gaussian", "student-t" and "gamma", which give the default priors.

Examples
--------
>>> from gmrfcore import families, priors
>>> families.NegativeBinomial(size=priors.Gamma(2, rate=0.1))
NegativeBinomial(size=Gamma(shape=2, rate=0.1))
"""

from __future__ import annotations

import numpy as np

from . import priors
from ._support.types import Array, Bools, Floats
from .inputs.matching import refuse_rows
from .model import _families
from .model.family import Counts, Measurements, Trials
from .model.hyperparameters import Hyperparameter, Spread
from .model.observations import Observations
from .priors import PCPrecision, Prior, Uniform, is_flat

__all__ = [
    "BetaBinomial",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "StudentT",
    "ZeroInflatedPoisson",
]


class NegativeBinomial(Counts):
    """Counts with mean ``m = expected * risk`` and variance ``m + m**2 / size``.

    The default prior is ``PCPrecision(1, 0.05)``, which shrinks towards the Poisson. The draws
    are called ``size``.
    """

    _name, _kernel = "negative-binomial", _families.NegativeBinomial
    _is_overdispersed = True

    def __init__(self, *, size: Prior | float | None = None) -> None:
        self._size = PCPrecision(1, 0.05) if size is None else size
        super().__init__()

    def _parameters(self, scale: float) -> list[Hyperparameter]:
        return [Hyperparameter("size", self._size, 20)]

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        (size,) = parameters
        return self._poisson(rng.gamma(size, expected * risk / size), rng)

    def _dispersed(self, risk: Floats, expected: Floats, dispersion: float) -> Floats:
        return expected * risk / (expected * risk + dispersion)

    def __repr__(self) -> str:
        return f"NegativeBinomial(size={self._size})"


class Gaussian(Measurements):
    """Measurements with mean ``risk`` and precision ``expected * error_precision``.

    So `expected` is a weight, such as a sample size; None means 1. Give at most one of
    `precision`, `variance` and `sd`. By default the error's standard deviation is exponential,
    and exceeds three times that of the data with probability 0.05.
    """

    _name, _kernel = "gaussian", _families.Gaussian
    _is_quadratic = True

    def __init__(
        self,
        *,
        precision: Prior | float | None = None,
        variance: Prior | float | None = None,
        sd: Prior | float | None = None,
    ) -> None:
        self._spread = Spread(precision, variance, sd)
        super().__init__()

    def _parameters(self, scale: float) -> list[Hyperparameter]:
        return [self._spread.hyperparameter("error_precision", scale)]

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        return rng.normal(risk, (parameters[0] * expected) ** -0.5)

    def __repr__(self) -> str:
        return f"Gaussian({self._spread})"


class ZeroInflatedPoisson(Counts):
    """A count is zero with some probability, and otherwise Poisson with mean ``expected * risk``.

    That probability is uniform by default. Its draws are called ``zero_probability``.
    """

    _name, _kernel = "zero-inflated-poisson", _families.ZeroInflatedPoisson

    def __init__(self, *, probability: Prior | float | None = None) -> None:
        is_default = probability is None or is_flat(probability)
        self._probability = Uniform(0, 1) if is_default else probability
        super().__init__()

    def _parameters(self, scale: float) -> list[Hyperparameter]:
        zero = Hyperparameter("zero_probability", self._probability, 0.1, greatest=1 - 1e-9)
        if not (zero.low < zero.high if zero.prior else zero.fixed < 1):
            raise ValueError(f"zero_probability must lie between 0 and 1; got {self._probability}.")
        return [zero]

    def _bounded(self, data: Observations) -> tuple[Bools, Bools]:
        """A zero may be structural at any risk."""
        below, above = super()._bounded(data)
        return below, below & above

    def _shrunk(self, y: Floats, e: Floats) -> tuple[Floats, Floats]:
        """A zero where many are expected says little."""
        return super()._shrunk(y, np.where(y > 0, e, e * np.exp(-self._overall(y, e) * e)))

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        return self._poisson(expected * risk * (rng.random(risk.shape) >= parameters[0]), rng)

    def _share(self, parameters: Floats) -> Floats:
        return 1 - parameters[0]

    def __repr__(self) -> str:
        return f"ZeroInflatedPoisson(probability={self._probability})"


class BetaBinomial(Trials):
    """Successes among `expected` trials, whose probability is beta with mean ``risk``.

    `size` is the sum of the beta's two parameters, so two trials of a row have the correlation
    ``1 / (size + 1)``. Its default prior is ``PCPrecision(1, 0.05)``, which shrinks towards the
    binomial. The draws are called ``size``. A censored count may span at most 100,000 values.
    """

    _name, _kernel = "beta-binomial", _families.BetaBinomial
    _is_overdispersed = True

    def __init__(self, *, size: Prior | float | None = None) -> None:
        self._size = PCPrecision(1, 0.05) if size is None else size
        super().__init__()

    def _parameters(self, scale: float) -> list[Hyperparameter]:
        return [Hyperparameter("size", self._size, 20)]

    def _checked(self, data: Observations, ids: Array, column: str) -> Observations:
        widths = np.minimum(data.bounds[1], data.expected) - data.bounds[0]
        rule = "the beta-binomial sums its terms, and takes at most 100,000"
        refuse_rows(widths > 1e5, widths, ids, "The width of censored", rule)
        return super()._checked(data, ids, column)

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        a, b = (np.maximum(parameters[0] * p, 1e-300) for p in (risk, 1 - risk))
        return rng.binomial(expected.astype(np.int64), rng.beta(a, b))

    def _dispersed(self, risk: Floats, expected: Floats, dispersion: float) -> Floats:
        return np.maximum(expected - 1, 0) / (expected + dispersion)

    def __repr__(self) -> str:
        return f"BetaBinomial(size={self._size})"


class Gamma(Measurements):
    """Positive measurements with mean ``m = expected * risk`` and variance ``m**2 / shape``.

    None for `expected` means 1. The default prior is ``PCPrecision(1, 0.05)``: the coefficient of
    variation is exponential, and exceeds 1 with probability 0.05. The draws are called ``shape``.
    """

    _name, _kernel, _link = "gamma", _families.Gamma, "log"

    def __init__(self, *, shape: Prior | float | None = None) -> None:
        self._shape = PCPrecision(1, 0.05) if shape is None else shape
        super().__init__()

    def _parameters(self, scale: float) -> list[Hyperparameter]:
        return [Hyperparameter("shape", self._shape, 5)]

    def _checked(self, data: Observations, ids: Array, column: str) -> Observations:
        rule = "the gamma's values are positive. Give one below a limit as NaN, with censored="
        refuse_rows(data.observed <= 0, data.observed, ids, "observed", rule)
        high = data.bounds[1]
        refuse_rows(high <= 0, high, ids, "The high end of censored", "it must be positive")
        return super()._checked(data, ids, column)

    def _ends(self, expected: Floats) -> tuple[Floats | float, Floats | float]:
        return 0, np.inf

    def _scale(self, data: Observations) -> float:
        return 1.0

    def _guess(self, data: Observations) -> tuple[Floats, Floats]:
        """Halfway to the overall mean, because the log of a value has a long lower tail."""
        seen = data.informative
        ratios = self._rough(data) / np.where(seen, data.expected, 1)
        level = ratios[seen].mean() if seen.any() else 1.0
        return np.log(np.where(seen, (ratios + level) / 2, level)), 1.0 * seen

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        return rng.gamma(parameters[0], expected * risk / parameters[0])

    def _factor(self, expected: Floats) -> Floats:
        return expected

    def __repr__(self) -> str:
        return f"Gamma(shape={self._shape})"


class StudentT(Measurements):
    """Measurements with heavy tails: ``risk + t / sqrt(expected * error_precision)``.

    The t has `df` degrees of freedom, by default ``priors.Gamma(2, rate=0.1)``. `sd` is its scale,
    which is below the standard deviation; that and `expected` are otherwise as in `Gaussian`. The
    draws are called ``df`` and ``error_precision``.
    """

    _name, _kernel = "student-t", _families.StudentT

    def __init__(self, *, df: Prior | float | None = None, sd: Prior | float | None = None) -> None:
        self._df = priors.Gamma(2, rate=0.1) if df is None else df
        self._spread = Spread(None, None, sd)
        super().__init__()

    def _parameters(self, scale: float) -> list[Hyperparameter]:
        error = self._spread.hyperparameter("error_precision", scale)
        return [Hyperparameter("df", self._df, 10), error]

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        df, precision = parameters
        return risk + rng.standard_t(df, risk.shape) * (precision * expected) ** -0.5

    def __repr__(self) -> str:
        return f"StudentT({', '.join(filter(None, [f'df={self._df}', str(self._spread)]))})"
