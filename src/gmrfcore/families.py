"""Likelihoods with a parameter of their own, for ``family=``.

``family`` also takes the names "poisson", "binomial", "negative-binomial",
"zero-inflated-poisson" and "gaussian", which give the default priors.

Examples
--------
>>> from gmrfcore import families, priors
>>> families.NegativeBinomial(size=priors.Gamma(2, rate=0.1))
NegativeBinomial(size=Gamma(shape=2, rate=0.1))
"""

import numpy as np

from ._support.types import Array, Floats
from .model import _families
from .model.family import Counts, Measurements
from .model.hyperparameters import Hyperparameter, Spread
from .priors import PCPrecision, Prior, Uniform, is_flat

__all__ = ["Gaussian", "NegativeBinomial", "ZeroInflatedPoisson"]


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
