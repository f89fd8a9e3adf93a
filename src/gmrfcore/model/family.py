"""What a family must tell, and the kinds of value that several families share.

Other files ask an `Observations`. The members are private because some subclasses are public.
"""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from .._support import checks
from .._support.types import Array, Bools, Floats
from ..inputs import counts
from ..inputs.matching import refuse_rows
from . import _families
from ._likelihood import Likelihood
from .hyperparameters import Hyperparameter

if TYPE_CHECKING:
    from .observations import Observations

_NAMED: dict[str, type["Family"]] = {}


class Family:
    """The distribution of a row's value, given its risk and its `expected`.

    A subclass with a `_name` can be asked for by it. Its kernel has its density and its
    distribution function.
    """

    _name: ClassVar[str]
    _link: ClassVar[str]
    _kernel: ClassVar[type[Likelihood]]
    _is_count: ClassVar[bool]  # then expected * risk are cases; else `expected` may be None
    _is_quadratic = False  # whether the log density is so in the predictor
    _is_overdispersed = False  # whether large counts say far less than `_guess` supposes

    def __init_subclass__(cls) -> None:
        if "_name" in vars(cls):
            _NAMED[cls._name] = cls

    def __init__(self) -> None:
        self._parameters(1)  # so that a bad prior is refused where it is given

    def _parameters(self, scale: float) -> list[Hyperparameter]:
        """Its own, all positive. `scale` is the size of a large effect on the predictor."""
        return []

    def _checked(self, data: "Observations", ids: Array, column: str) -> "Observations":
        """Refuse values that it cannot have. `column` is the name that they came under."""
        raise NotImplementedError

    def _ends(self, expected: Floats) -> tuple[Floats | float, Floats | float]:
        """The least and the greatest value."""
        raise NotImplementedError

    def _bounded(self, data: "Observations") -> tuple[Bools, Bools]:
        """The rows that would rule out a very low predictor, and those a very high one."""
        (low, high), (least, most) = data.intervals, self._ends(data.expected)
        return low > least, high < most

    def _scale(self, data: "Observations") -> float:
        """The size of a large effect on the predictor."""
        return 1.0

    def _guess(self, data: "Observations") -> tuple[Floats, Floats]:
        """A rough predictor for each row, and its precision: up to a factor, unless of counts."""
        raise NotImplementedError

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        """New values, for draws in rows. Each of `parameters` is a column of draws."""
        raise NotImplementedError

    def _factor(self, expected: Floats) -> Floats:
        """By row, the mean of a value over its risk."""
        return expected

    def _share(self, parameters: Floats) -> Floats | float:
        """By draw, a further factor of every mean."""
        return 1.0

    def _dispersed(self, risk: Floats, expected: Floats, dispersion: float) -> Floats:
        """The share of each row's variance that is inverse to the last parameter."""
        return np.zeros(len(risk))


def family_of(given: "str | Family") -> Family:
    """A name stands for the family with its default priors."""
    if isinstance(given, Family):
        return given
    name = given.replace("_", "-") if isinstance(given, str) else given
    return _NAMED[checks.choice(name, "family", list(_NAMED))]()


class Counts(Family):
    """Whole numbers, whose mean is expected * risk."""

    _link, _is_count = "log", True
    _takes_fractions = False

    def _checked(self, data: "Observations", ids: Array, column: str) -> "Observations":
        y, e, (low, high) = checks.whole(data.observed), data.expected, checks.whole(data.bounds)
        rule = "bounds are whole numbers from 0 to 1e9, with low <= high; high may be infinite"
        for name, end, good in [
            ("The low end of censored", low, (low >= 0) & (low <= 1e9)),
            ("The high end of censored", high, (high <= 1e9) | (high == np.inf)),
        ]:
            refuse_rows(data.censored & ~(good & (np.floor(end) == end)), end, ids, name, rule)
        rule = "counts are whole numbers from 0 to 1e15, or NaN if missing"
        whole = (y >= 0) & (y <= 1e15) & ((np.floor(y) == y) | self._takes_fractions)
        refuse_rows(~whole & ~np.isnan(y), y, ids, "observed", rule)
        rule = "cases were observed there, so it must be positive, or the count missing (NaN)"
        refuse_rows((e == 0) & (np.fmax(y, low) > 0), e, ids, "expected", rule)
        counts.check_fractions(y, e, ids, column)
        return data.replaced(y, e, np.array([low, high]))

    def _ends(self, expected: Floats) -> tuple[Floats | float, Floats | float]:
        return 0, np.inf

    def _guess(self, data: "Observations") -> tuple[Floats, Floats]:
        """A censored count stands at the middle of its interval, or near the foot of a long one."""
        middle = (data.bounds[0] + np.minimum(data.bounds[1], 2 * data.bounds[0] + 10)) / 2
        y = np.where(data.censored, middle, data.values)
        return self._shrunk(y, np.where(data.censored, data.expected, data.exposure))

    def _shrunk(self, y: Floats, e: Floats) -> tuple[Floats, Floats]:
        """`_guess`, by one more case at the overall rate."""
        shrunk = (y + 1) / (e + 1 / self._overall(y, e))
        return np.log(shrunk), e * shrunk

    @staticmethod
    def _overall(y: Floats, e: Floats) -> float:
        return (y.sum() + 0.5) / e.sum() if e.any() else 1.0

    @staticmethod
    def _poisson(mean: Floats, rng: np.random.Generator) -> Array:
        return rng.poisson(mean.clip(None, 1e18))


class Trials(Counts):
    """Successes among `expected` trials. The risk is their probability."""

    _link = "logit"

    def _checked(self, data: "Observations", ids: Array, column: str) -> "Observations":
        trials = checks.whole(data.expected)
        data = super()._checked(data.replaced(data.observed, trials, data.bounds), ids, column)
        rule = "it is the number of trials, a whole number no less than the count"
        refuse_rows((trials % 1 > 0) | (data.intervals[0] > trials), trials, ids, "expected", rule)
        return data

    def _ends(self, expected: Floats) -> tuple[Floats | float, Floats | float]:
        return 0, expected

    def _shrunk(self, y: Floats, e: Floats) -> tuple[Floats, Floats]:
        level = (y.sum() + 0.5) / (e.sum() + 1)
        strength = 1 / min(level, 1 - level)
        shrunk = (y + strength * level) / (e + strength)
        return special.logit(shrunk), e * shrunk * (1 - shrunk)


class Measurements(Family):
    """Real numbers about the risk. `expected` multiplies a row's precision."""

    _link, _is_count = "identity", False

    def _checked(self, data: "Observations", ids: Array, column: str) -> "Observations":
        y, e = data.observed, data.expected
        low, high = data.bounds
        rule = "a measurement's interval must have some length"
        refuse_rows(data.censored & ~(high > low), high, ids, "The high end of censored", rule)
        refuse_rows(np.isinf(y), y, ids, "observed", "it must be finite, or NaN if missing")
        rule = "it is the weight of a value, so it must be positive, or the value missing (NaN)"
        refuse_rows((e == 0) & ~np.isnan(y), e, ids, "expected", rule)
        return data

    def _ends(self, expected: Floats) -> tuple[Floats | float, Floats | float]:
        return -np.inf, np.inf

    def _scale(self, data: "Observations") -> float:
        values = self._rough(data)[data.informative]
        return 3 * float(values.std() or np.abs(values).max() or 1) if len(values) else 1.0

    def _guess(self, data: "Observations") -> tuple[Floats, Floats]:
        y, e = self._rough(data), np.where(data.informative, data.expected, 0)
        return np.where(e > 0, y, np.average(y, weights=e) if e.any() else 0), e

    @staticmethod
    def _rough(data: "Observations") -> Floats:
        """A censored value stands at the middle of its interval, or at its only end."""
        ends = np.ma.masked_invalid(data.bounds).mean(axis=0).filled(0)
        return np.where(data.censored, ends, data.values)

    def _factor(self, expected: Floats) -> Floats:
        return np.ones(len(expected))

    def _dispersed(self, risk: Floats, expected: Floats, dispersion: float) -> Floats:
        return np.ones(len(risk))


class Poisson(Counts):
    _name, _kernel = "poisson", _families.Poisson
    _takes_fractions = True

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        return self._poisson(expected * risk, rng)


class Binomial(Trials):
    _name, _kernel = "binomial", _families.Binomial

    def _simulate(
        self, risk: Floats, expected: Floats, parameters: Floats, rng: np.random.Generator
    ) -> Array:
        return rng.binomial(expected.astype(np.int64), risk)
