"""The observations, checked, and their distribution given the linear predictor."""

from typing import Any

import numpy as np

from . import _checks, _likelihood
from ._typing import Array, Floats


class Poisson:
    """observed ~ Poisson(expected * exp(predictor)). NaN is a missing count."""

    def __init__(self, observed: Any, expected: Any, ids: Array) -> None:
        self.observed = y = _checks.per_region(observed, ids, "observed")
        self.expected = e = _checks.per_region(expected, ids, "expected")
        missing = np.isnan(y)
        rule = "counts are whole numbers from 0 to 1e15, or NaN if missing"
        whole = (y >= 0) & (y <= 1e15) & (np.floor(y) == y)
        _checks.refuse_rows(~whole & ~missing, y, ids, "observed", rule)
        usable = (e >= 0) & (e < np.inf) | missing & np.isnan(e)
        _checks.refuse_rows(~usable, e, ids, "expected", "it must be finite and not negative")
        rule = "cases were observed there, so it must be positive, or the count missing (NaN)"
        _checks.refuse_rows((e == 0) & (y > 0), e, ids, "expected", rule)
        # With these two, a missing row drops out of every formula.
        self.counts = np.where(missing, 0.0, y)
        self.exposure = np.where(missing, 0.0, e)

    def kernel(self) -> _likelihood.Likelihood:
        """The compiled log likelihood."""
        return _likelihood.Likelihood(self.counts, self.exposure)

    def guess(self) -> tuple[Floats, Floats]:
        """A rough predictor for each row, and its precision."""
        level = (self.counts.sum() + 0.5) / self.exposure.sum() if self.exposure.any() else 1.0
        shrunk = (self.counts + 1) / (self.exposure + 1 / level)
        return np.log(shrunk), self.exposure * shrunk

    def curvature(self, predictor: Floats) -> Floats:
        """Minus the second derivative of the log likelihood."""
        return self.exposure * np.exp(np.minimum(predictor, 300))
