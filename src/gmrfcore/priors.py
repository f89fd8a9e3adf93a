"""Prior distributions.

A prior is on the quantity whose keyword it is given to: ``precision=Gamma(1, rate=0.01)`` is a
prior on a precision, ``sd=HalfNormal(1)`` one on a standard deviation. A plain number in place of
a prior fixes the quantity.

Examples
--------
>>> from gmrfcore import priors
>>> priors.Gamma(1, scale=100)
Gamma(shape=1, rate=0.01)
>>> round(float(priors.PCPrecision(sd=1, probability=0.05).quantile(0.05)), 6)
1.0
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ._support import checks
from ._support.types import Floats

__all__ = [
    "LKJ",
    "Beta",
    "Exponential",
    "Gamma",
    "HalfNormal",
    "Improper",
    "InverseGamma",
    "LogUniform",
    "Normal",
    "PCPrecision",
    "PCRange",
    "PCShare",
    "Prior",
    "Uniform",
]


@dataclass(frozen=True)
class LogTerms:
    """Every log density here is a sum of these, a form that the compiled samplers also read."""

    constant: float
    square: float = 0  # times (x - centre)^2
    centre: float = 0
    linear: float = 0
    log: float = 0
    inverse: float = 0
    inverse_root: float = 0
    log_complement: float = 0  # times log(1 - x)

    def at(self, x: Any) -> Any:
        """The sum, whatever the support."""
        total = self.constant + self.square * (x - self.centre) ** 2 + self.linear * x
        if self.log:
            total = total + self.log * np.log(x)
        if self.inverse or self.inverse_root:
            total = total + self.inverse / x + self.inverse_root / np.sqrt(x)
        return total + self.log_complement * np.log1p(-x) if self.log_complement else total


class Prior(ABC):
    """A distribution of one number. Use one of the subclasses in this module."""

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value. Most priors run from 0 to infinity."""
        return 0.0, math.inf

    def logpdf(self, x: ArrayLike) -> Any:
        """The normalised log density, and minus infinity outside the support."""
        x = np.asarray(x, float)
        low, high = self.support
        with np.errstate(all="ignore"):
            density = self._terms().at(x)
        outside = (x < low) | (x > high) | (np.isnan(density) & ~np.isnan(x))
        return np.where(outside, -np.inf, density)[()]

    def quantile(self, probability: ArrayLike) -> Any:
        """The value below which the prior has this probability."""
        with np.errstate(divide="ignore", over="ignore"):
            return self._quantile(np.asarray(probability, float))[()]

    @abstractmethod
    def _terms(self) -> LogTerms: ...

    @abstractmethod
    def _quantile(self, p: Floats) -> Floats: ...

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value:.10g}" for name, value in vars(self).items())
        return f"{type(self).__name__}({arguments})"


class Gamma(Prior):
    """Density proportional to ``x^(shape-1) exp(-rate x)``. Give the `rate` or the `scale`."""

    def __init__(
        self, shape: float, *, rate: float | None = None, scale: float | None = None
    ) -> None:
        if (rate is None) == (scale is None):
            raise TypeError("Gamma takes exactly one of rate= and scale= (which is 1 / rate).")
        self.shape = checks.positive(shape, "shape")
        self.rate = (
            checks.positive(rate, "rate") if scale is None else 1 / checks.positive(scale, "scale")
        )

    def _terms(self) -> LogTerms:
        return LogTerms(
            self.shape * math.log(self.rate) - math.lgamma(self.shape),
            log=self.shape - 1,
            linear=-self.rate,
        )

    def _quantile(self, p: Floats) -> Floats:
        return special.gammaincinv(self.shape, p) / self.rate


class InverseGamma(Prior):
    """Density proportional to ``x^(-shape-1) exp(-scale / x)``."""

    def __init__(self, shape: float, *, scale: float) -> None:
        self.shape = checks.positive(shape, "shape")
        self.scale = checks.positive(scale, "scale")

    def _terms(self) -> LogTerms:
        return LogTerms(
            self.shape * math.log(self.scale) - math.lgamma(self.shape),
            log=-self.shape - 1,
            inverse=-self.scale,
        )

    def _quantile(self, p: Floats) -> Floats:
        return self.scale / special.gammainccinv(self.shape, p)


class Improper(Prior):
    """The density ``x^power exp(-scale / x)``, not normalised. ``Improper()`` is flat.

    The posterior may then be improper too, and only `SpaceTimeModel` checks that.
    """

    def __init__(self, power: float = 0.0, *, scale: float = 0.0) -> None:
        self.power = checks.number(power, "power")
        self.scale = checks.positive(scale, "scale") if scale != 0 else 0.0

    def _terms(self) -> LogTerms:
        return LogTerms(0, log=self.power, inverse=-self.scale)

    def _quantile(self, p: Floats) -> Floats:
        raise ValueError("An improper prior has no quantiles.")


class Exponential(Prior):
    """Density ``rate exp(-rate x)``. On a standard deviation it penalises complexity."""

    def __init__(self, rate: float) -> None:
        self.rate = checks.positive(rate, "rate")

    def _terms(self) -> LogTerms:
        return LogTerms(math.log(self.rate), linear=-self.rate)

    def _quantile(self, p: Floats) -> Floats:
        return -np.log1p(-p) / self.rate


class Normal(Prior):
    """The normal distribution. On a bounded quantity it is truncated."""

    def __init__(self, mean: float, sd: float) -> None:
        self.mean = checks.number(mean, "mean")
        self.sd = checks.positive(sd, "sd")

    @property
    def support(self) -> tuple[float, float]:
        """The whole real line."""
        return -math.inf, math.inf

    def _terms(self) -> LogTerms:
        return LogTerms(
            -math.log(self.sd * math.sqrt(2 * math.pi)), square=-0.5 / self.sd**2, centre=self.mean
        )

    def _quantile(self, p: Floats) -> Floats:
        return self.mean + self.sd * special.ndtri(p)


class HalfNormal(Prior):
    """The absolute value of a normal with mean 0 and this `sd`."""

    def __init__(self, sd: float) -> None:
        self.sd = checks.positive(sd, "sd")

    def _terms(self) -> LogTerms:
        return LogTerms(-math.log(self.sd * math.sqrt(math.pi / 2)), square=-0.5 / self.sd**2)

    def _quantile(self, p: Floats) -> Floats:
        return self.sd * math.sqrt(2) * special.erfinv(p)


class Beta(Prior):
    """Density proportional to ``x^(a-1) (1-x)^(b-1)`` on (0, 1)."""

    def __init__(self, a: float, b: float) -> None:
        self.a = checks.positive(a, "a")
        self.b = checks.positive(b, "b")

    @property
    def support(self) -> tuple[float, float]:
        """From 0 to 1."""
        return 0.0, 1.0

    def _terms(self) -> LogTerms:
        return LogTerms(-special.betaln(self.a, self.b), log=self.a - 1, log_complement=self.b - 1)

    def _quantile(self, p: Floats) -> Floats:
        return special.betaincinv(self.a, self.b, p)


class _Interval(Prior):
    def __init__(self, low: float, high: float) -> None:
        self.low = checks.number(low, "low")
        self.high = checks.number(high, "high")
        if not self.low < self.high:
            raise ValueError(f"low must be below high; got {low} and {high}.")

    @property
    def support(self) -> tuple[float, float]:
        """From `low` to `high`."""
        return self.low, self.high


class Uniform(_Interval):
    """Constant density between `low` and `high`."""

    def _terms(self) -> LogTerms:
        return LogTerms(-math.log(self.high - self.low))

    def _quantile(self, p: Floats) -> Floats:
        return self.low + p * (self.high - self.low)


class LogUniform(_Interval):
    """Density proportional to ``1 / x`` between `low` and `high`."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__(checks.positive(low, "low"), high)

    def _terms(self) -> LogTerms:
        return LogTerms(-math.log(math.log(self.high / self.low)), log=-1)

    def _quantile(self, p: Floats) -> Floats:
        return self.low * (self.high / self.low) ** p


def _tail_probability(probability: float) -> float:
    if not 0 < checks.number(probability, "probability") < 1:
        raise ValueError(f"probability must lie strictly between 0 and 1; got {probability}.")
    return float(probability)


class PCPrecision(Prior):
    """The penalised-complexity prior of a precision (Simpson and others, 2017).

    The standard deviation is exponential, and exceeds `sd` with this `probability`.

    ``PCPrecision(1, 0.05)`` is the default of most precisions.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> gm.effects.IID(precision=gm.priors.PCPrecision(sd=0.5, probability=0.01))
    IID(precision=PCPrecision(sd=0.5, probability=0.01))
    """

    def __init__(self, sd: float = 1.0, probability: float = 0.01) -> None:
        self.sd = checks.positive(sd, "sd")
        self.probability = _tail_probability(probability)

    def _terms(self) -> LogTerms:
        rate = -math.log(self.probability) / self.sd
        return LogTerms(math.log(rate / 2), log=-1.5, inverse_root=-rate)

    def _quantile(self, p: Floats) -> Floats:
        return (math.log(self.probability) / self.sd / np.log(p)) ** 2


class PCRange(Prior):
    """The penalised-complexity prior of a range in the plane (Fuglstad and others, 2019).

    One over the range is exponential, and the range is below `range` with this `probability`.

    `range` is in map units, which are metres for longitude and latitude.
    """

    def __init__(self, range: float, probability: float = 0.05) -> None:
        self.range = checks.positive(range, "range")
        self.probability = _tail_probability(probability)

    def _terms(self) -> LogTerms:
        rate = -math.log(self.probability) * self.range
        return LogTerms(math.log(rate), log=-2, inverse=-rate)

    def _quantile(self, p: Floats) -> Floats:
        return math.log(self.probability) * self.range / -np.abs(np.log(p))


class PCShare(Prior):
    """The penalised-complexity prior of `effects.BYM2`'s `rho` (Riebler and others, 2016).

    `rho` is below `share` with this `probability`. The density depends on the graph, so this has
    no `logpdf` or `quantile` of its own.
    """

    def __init__(self, share: float, probability: float) -> None:
        if not 1e-6 <= checks.number(share, "share") <= 1 - 1e-6:
            raise ValueError(f"share must lie strictly between 0 and 1; got {share}.")
        self.share, self.probability = float(share), _tail_probability(probability)

    @property
    def support(self) -> tuple[float, float]:
        """From 0 to 1."""
        return 0.0, 1.0

    def _terms(self) -> LogTerms:
        raise ValueError("PCShare has a density only as the rho of effects.BYM2, on its graph.")

    def _quantile(self, p: Floats) -> Floats:
        raise ValueError("PCShare has quantiles only as the rho of effects.BYM2, on its graph.")


def log_terms(prior: Prior) -> LogTerms:
    """Its log density, as the samplers read it."""
    return prior._terms()


def is_flat(prior: object) -> bool:
    """Whether this is ``Improper()``."""
    return isinstance(prior, Improper) and not (prior.power or prior.scale)


class LKJ:
    """For a correlation matrix, with density proportional to its determinant to the ``eta - 1``.

    ``eta=1`` is uniform over such matrices, and a larger one favours weak correlations
    (Lewandowski, Kurowicka and Joe 2009).

    Examples
    --------
    >>> from gmrfcore import priors
    >>> priors.LKJ(2)
    LKJ(eta=2)
    """

    def __init__(self, eta: float) -> None:
        self.eta = checks.positive(eta, "eta")

    def __repr__(self) -> str:
        return f"LKJ(eta={self.eta:.10g})"
