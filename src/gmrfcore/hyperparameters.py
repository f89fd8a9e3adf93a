"""Hyperparameters as the samplers see them: free ones on a log scale, fixed ones left out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _checks
from ._typing import Floats
from .priors import Prior

# Positive quantities stay within exp(+-60), where their squares and inverses are still numbers.
_LOG_LIMIT = 60.0


class Hyperparameter:
    """A positive quantity with a prior, or a fixed value. Its coordinate is its logarithm.

    Parameters
    ----------
    name : str
        Of its draws.
    given : Prior or float
    typical : float
        Chains start near here if the prior allows it.
    greatest : float
        The prior is truncated here.
    """

    def __init__(self, name: str, given: Any, typical: float, greatest: float = math.inf) -> None:
        self.name = name
        self.prior: Prior | None = given if isinstance(given, Prior) else None
        if self.prior is None:
            try:
                self.typical = _checks.positive(given, name)
            except TypeError:
                raise TypeError(
                    f"{name} must be a number or a prior from gmrfcore.priors; got {given!r}."
                ) from None
            return
        low, high = self.prior.support
        if high <= 0:
            raise ValueError(f"{name} is positive, but its prior {self.prior} is not.")
        self.low = math.log(low) if low > 0 else -_LOG_LIMIT
        self.high = min(math.log(min(high, greatest)), _LOG_LIMIT)
        first, last = self.prior.quantile([0.1, 0.9])
        self.typical = min(max(typical, first), last if last > 0 else min(typical, high / 2))

    def log_prior(self, coordinate: float) -> float:
        """The log density of the coordinate, Jacobian included."""
        if self.prior is None or not self.low < coordinate < self.high:
            return -math.inf
        return float(self.prior._logpdf(math.exp(coordinate))) + coordinate

    def start(self, rng: np.random.Generator) -> float:
        """A coordinate scattered about the typical value, so that R-hat means something."""
        centre = min(max(math.log(self.typical), self.low), self.high)
        return rng.uniform(max(centre - 0.7, self.low), min(centre + 0.7, self.high))


class Hyperparameters:
    """The hyperparameters of a model. `theta` is the vector of the free ones' coordinates."""

    def __init__(self, members: Sequence[Hyperparameter]) -> None:
        self.members = list(members)
        self.free = [member for member in members if member.prior is not None]

    def values(self, theta: Floats) -> dict[str, float]:
        """Every hyperparameter by name, on its own scale."""
        values = {member.name: member.typical for member in self.members}
        values.update({m.name: math.exp(t) for m, t in zip(self.free, theta, strict=True)})
        return values

    def log_prior(self, theta: Floats) -> float:
        """The log density of theta."""
        return sum(m.log_prior(t) for m, t in zip(self.free, theta.tolist(), strict=True))

    def start(self, rng: np.random.Generator) -> Floats:
        """A first theta."""
        return np.array([member.start(rng) for member in self.free])
