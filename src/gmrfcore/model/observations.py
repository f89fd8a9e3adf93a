"""The values of a data set, checked, and all that their family says of them."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._support.types import Array, Bools, Bounds, Floats, Identity, Ints
from ..inputs import matching
from ..inputs.marks import check_no_data, check_thousands
from ._likelihood import Likelihood
from .family import Family, Poisson, family_of
from .hyperparameters import Hyperparameter
from .links import LINKS


class Observations:
    """`observed` is NaN where a value is missing, or known only to lie within `bounds`.

    Where a method takes `parameters`, they are the family's: in columns, with a row for each draw.
    """

    def __init__(
        self, family: Family | str, observed: Floats, expected: Floats, bounds: Floats
    ) -> None:
        self.family = family = family_of(family)
        self.observed, self.expected, self.bounds = observed, expected, bounds
        self.family_name, self.link, self.is_count = family._name, family._link, family._is_count
        self.parameter_names = [member.name for member in family._parameters(1)]
        missing = np.isnan(observed)
        self.censored = missing & ~np.isnan(bounds[0])
        # With these two, a row without a value drops out of every formula.
        self.values = np.where(missing, 0.0, observed)
        self.exposure = np.where(missing, 0.0, expected)

    @classmethod
    def unobserved(cls, family: Family | str, expected: Floats) -> "Observations":
        """Rows whose values are all missing."""
        n = len(expected)
        return cls(family, np.full(n, np.nan), expected, np.full((2, n), np.nan))

    def replaced(self, observed: Floats, expected: Floats, bounds: Floats) -> "Observations":
        """Others of the same family."""
        return Observations(self.family, observed, expected, bounds)

    def without(self, rows: Bools) -> "Observations":
        """The same, with these rows missing."""
        observed, bounds = (np.where(rows, np.nan, part) for part in (self.observed, self.bounds))
        return self.replaced(observed, self.expected, bounds)

    def take(self, rows: Ints) -> "Observations":
        """Only these rows, in this order."""
        return self.replaced(self.observed[rows], self.expected[rows], self.bounds[:, rows])

    def identity(self) -> Identity:
        """For checkpoints."""
        return self.family_name, self.observed, self.expected, self.bounds

    @property
    def informative(self) -> Bools:
        """The rows that say something."""
        return (self.exposure > 0) | self.censored

    @property
    def intervals(self) -> Floats:
        """The least and the greatest value of each row; NaN if it is missing."""
        return np.where(self.censored, self.bounds, self.observed)

    @property
    def ends(self) -> tuple[Floats | float, Floats | float]:
        """The least and the greatest value that a row can have."""
        return self.family._ends(self.expected)

    @property
    def bounded(self) -> tuple[Bools, Bools]:
        """The rows that rule out a very low predictor, and those that rule out a very high one."""
        below, above = self.family._bounded(self)
        return self.informative & below, self.informative & above

    @property
    def two_sided(self) -> Bools:
        """The rows that rule out both."""
        below, above = self.bounded
        return below & above

    def bounds_level(self) -> bool:
        """Whether the data bound a common level on both sides, as a flat prior needs."""
        return all(rows.any() for rows in self.bounded)

    @property
    def is_quadratic(self) -> bool:
        """Whether a Gaussian stand-in is the likelihood itself."""
        return self.family._is_quadratic and not self.censored.any()

    @property
    def is_overdispersed(self) -> bool:
        """Whether the precisions of `guess` may be far too high."""
        return self.family._is_overdispersed

    def beyond_poisson(self) -> dict[str, bool]:
        """What the papers' samplers lack, and whether these rows need it."""
        return {
            f"family={self.family_name!r}": not isinstance(self.family, Poisson),
            "censored counts": bool(self.censored.any()),
        }

    @property
    def scale(self) -> float:
        """The size of a large effect on the predictor."""
        return self.family._scale(self)

    @property
    def factor(self) -> Floats:
        """By row, the mean of a value over its risk, apart from `share`."""
        return self.family._factor(self.expected)

    def share(self, draws: Mapping[str, Array]) -> Floats:
        """By draw, the share of rows that are not structural zeros. Without those, just 1."""
        return np.asarray(self.family._share(np.array([draws[k] for k in self.parameter_names])))

    def dispersed(self, predictor: Floats, dispersion: float) -> Floats:
        """The share of each row's variance that is inverse to the family's last parameter."""
        expected = np.nan_to_num(self.expected)
        return self.family._dispersed(self.risk(predictor), expected, dispersion)

    def unit_variance(self) -> float:
        """Roughly, the variance that the family's last parameter gives a predictor when it is 1."""
        risk, rows = self.risk(np.array([self.level()])), self.informative
        if not self.family._dispersed(risk, np.array([1e6]), 1).any():
            return 0.0
        if self.link == "identity":
            return float(np.mean(1 / self.expected[rows]))
        return 1 / float(risk[0] * (1 - risk[0])) if self.link == "logit" else 1.0

    def hyperparameters(self) -> list[Hyperparameter]:
        """The family's, with default priors that suit these values."""
        weights = self.expected[self.informative]
        return self.family._parameters(
            self.scale * math.sqrt(weights.mean() if len(weights) else 1)
        )

    def kernel(self) -> Likelihood:
        """The compiled log likelihood, for one thread."""
        return self.family._kernel(self)

    def risk(self, predictor: Floats) -> Floats:
        """The inverse of the link."""
        return LINKS[self.link].risk(predictor)

    def predictor(self, risk: Floats) -> Floats:
        """The link, as a new array."""
        return LINKS[self.link].predictor(np.array(risk, float, order="C"))

    def raw(self) -> Floats:
        """The risks that the rows would have on their own."""
        return self.observed / np.where(self.factor > 0, self.factor, np.nan)

    def guess(self) -> tuple[Floats, Floats]:
        """A rough predictor for each row, and its precision: up to a factor, unless of counts."""
        return self.family._guess(self)

    def level(self) -> float:
        """A typical predictor."""
        predictor, weight = self.guess()
        return float(np.average(predictor, weights=weight + 1e-300))

    def typical_precision(self) -> float:
        """Of an effect: from the variance of the rough predictors, less that of the counts."""
        predictor, weight = self.guess()
        if not self.is_count or np.count_nonzero(weight) < 2:
            return 20 / self.scale**2
        excess = (
            weight @ (predictor - self.level()) ** 2 - np.count_nonzero(weight)
        ) / weight.sum()
        return 1 / min(max(excess, 0.01), 4)

    def log_likelihood(self, risk: Floats, parameters: Floats) -> Floats:
        """Row by row, for draws in rows. It is 0 where there is no datum."""
        values = self.predictor(risk)
        self.kernel().pointwise(values, parameters)
        return values

    def simulate(self, risk: Floats, parameters: Floats, rng: np.random.Generator) -> Floats:
        """New values, for draws in rows. They are NaN where `expected` is."""
        known = ~np.isnan(self.expected) & ((self.expected > 0) | self.is_count)
        expected = np.where(known, self.expected, 1)
        values = self.family._simulate(risk, expected, parameters.T[:, :, None], rng)
        return np.where(known, values, np.nan)


def read_expected(expected: ArrayLike | None, ids: Array, family: Family) -> Floats:
    """NaN is unknown."""
    if expected is None and not family._is_count:
        return np.ones(len(ids))
    e = matching.per_region(expected, ids, "expected")
    matching.refuse_rows((e < 0) | np.isinf(e), e, ids, "expected", _FINITE)
    check_no_data(e[~np.isnan(e)], "expected", 99_999)
    return e


_FINITE = "it must be finite and not negative"


def read_observations(
    observed: ArrayLike,
    expected: ArrayLike | None,
    ids: Array,
    family: str | Family = "poisson",
    censored: Bounds | None = None,
) -> Observations:
    """Check a model's arguments."""
    family, y = family_of(family), matching.per_region(observed, ids, "observed")
    e = read_expected(expected, ids, family)
    data = Observations(family, y, e, _read_bounds(censored, ids, np.isnan(y)))
    matching.refuse_rows(np.isnan(e) & ~np.isnan(data.intervals[0]), e, ids, "expected", _FINITE)
    data = family._checked(data, ids, str(getattr(observed, "name", "")))
    # A count or a population of a few thousand is no mark, however odd.
    check_no_data(y[~np.isnan(y)], "observed", 9999 * family._is_count)
    if family._is_count:
        check_thousands(y, e, "expected")
    least, most = data.ends
    low, high = np.maximum(data.bounds[0], least), np.minimum(data.bounds[1], most)
    says_nothing = (data.expected == 0) | (low == least) & (high == most)
    return data.replaced(data.observed, data.expected, np.where(says_nothing, np.nan, [low, high]))


def _read_bounds(censored: Bounds | None, ids: Array, missing: Bools) -> Floats:
    """Least and greatest values in two rows, NaN except where a missing value has them."""
    if censored is None:
        return np.full((2, len(ids)), np.nan)
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise ValueError(
            "censored must be a pair (low, high) of numbers or of arrays, as in (0, 9)."
        )
    low, high = (
        matching.per_region(np.full(len(ids), end) if np.ndim(end) == 0 else end, ids, "censored")
        for end in censored
    )
    used = missing & ~(np.isnan(low) & np.isnan(high))
    rule = "a row needs both bounds or neither, with low <= high; an open end is infinite"
    matching.refuse_rows(used & np.isnan(low), low, ids, "The low end of censored", rule)
    matching.refuse_rows(used & ~(high >= low), high, ids, "The high end of censored", rule)
    return np.where(used, [low, high], np.nan)
