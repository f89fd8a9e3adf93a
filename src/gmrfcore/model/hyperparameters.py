"""Hyperparameters as the samplers see them: free ones on the real line, fixed ones left out."""

import enum
import math
from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np
from scipy import special

from .._support import checks
from .._support.types import Draws, Floats, Identity
from ..priors import LKJ, Improper, PCPrecision, PCShare, Prior, Uniform, is_flat
from ._hyperparameters import Table

# Positive quantities stay within exp(+-60) of 1 or of their typical size, so that their squares
# and inverses are still numbers.
_LOG_LIMIT = 60.0
# Correlations stay 1.5e-8 short of their ends, where precision matrices become singular.
LOGIT_LIMIT = 18.0
_Numbers = TypeVar("_Numbers", float, Floats)


class Coding(enum.IntEnum):
    """How a quantity follows from its coordinate. _hyperparameters.pyx has the priors of each."""

    LOG, LOGIT, LOG_TIME, LINEAR = range(4)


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
    power : float
        The draws are of the quantity to this power: -1 turns a variance into a precision.
    """

    coding = Coding.LOG
    floor = 0.0  # the lower end of a correlation, or the unit of a loading
    standing_for: Prior | None = None  # the true prior, if the effect adds its density

    def __init__(
        self, name: str, given: object, typical: float, greatest: float = math.inf, power: float = 1
    ) -> None:
        self.name, self.power = name, power
        self.prior = _prior_or_none(given, name)
        if self.prior is None:
            self.fixed = checks.positive(given, name) ** power
            return
        low, high = self.prior.support
        if high <= 0:
            raise ValueError(f"{name} is positive, but its prior {self.prior} is not.")
        typical **= 1 / power
        size = min(max(math.log(typical), -_LOG_LIMIT * 2), _LOG_LIMIT * 2)
        self.low = math.log(low) if low > 0 else min(size, 0) - _LOG_LIMIT
        self.high = min(math.log(min(high, greatest)), max(size, 0) + _LOG_LIMIT)
        if not isinstance(self.prior, Improper):
            first, last = self.prior.quantile([0.1, 0.9])
            typical = min(max(typical, first), last if last > 1e-6 * typical else typical)
        self.centre = math.log(typical)

    def coordinate(self, value: _Numbers) -> _Numbers:
        """The inverse of `value`."""
        return np.log(value) / self.power

    def value(self, coordinate: _Numbers) -> _Numbers:
        """What is reported."""
        return np.exp(self.power * coordinate)

    def start(self, rng: np.random.Generator) -> float:
        """A coordinate scattered about the typical value, so that R-hat means something."""
        centre = min(max(self.centre, self.low), self.high)
        return rng.uniform(max(centre - 0.7, self.low), min(centre + 0.7, self.high))

    def __repr__(self) -> str:
        return (
            f"{self.name}={self.fixed:.10g}"
            if self.prior is None
            else f"{self.name}~{self.standing_for or self.prior}"
        )


class Correlation(Hyperparameter):
    """A quantity between `floor` and 1. Its coordinate is the logit of its place in between."""

    coding = Coding.LOGIT

    def __init__(
        self,
        name: str,
        given: object,
        floor: float,
        floor_allowed: bool = False,
        standing_for: Prior | None = None,
    ) -> None:
        self.standing_for = standing_for
        self.name, self.floor, self.power = name, floor, 1
        self.prior = _prior_or_none(given, name)
        if self.prior is None:
            self.fixed = checks.number(given, name)
            if not (floor < self.fixed < 1 or (floor_allowed and self.fixed == floor)):
                raise ValueError(
                    f"{name} must lie between {floor:g} and 1, short of the ends; got {given}. "
                    "The limits are the ICAR and IID effects."
                )
            return
        if is_flat(given):
            self.prior = Uniform(floor, 1)
        low, high = np.clip(self.prior.support, floor, 1)
        if low >= high:
            raise ValueError(f"{name} lies in ({floor:g}, 1), but its prior {self.prior} does not.")
        self.low, self.high = self.coordinate(np.array([low, high])).clip(-LOGIT_LIMIT, LOGIT_LIMIT)
        self.centre = 0.7

    def coordinate(self, value: _Numbers) -> _Numbers:
        return special.logit((value - self.floor) / (1 - self.floor))

    def value(self, coordinate: _Numbers) -> _Numbers:
        return self.floor + (1 - self.floor) * special.expit(coordinate)


class Persistence(Hyperparameter):
    """A correlation over a unit of time, from 0 to 1.

    Its coordinate is the log of the time over which the correlation falls by a factor of e.
    """

    coding = Coding.LOG_TIME

    def __init__(self, name: str, given: object) -> None:
        self.name, self.power = name, 1
        self.prior = _prior_or_none(
            Uniform(0, 1) if given is None or is_flat(given) else given, name
        )
        if self.prior is None:
            self.fixed = checks.number(given, name)
            if not 0 <= self.fixed < 1:
                raise ValueError(f"{name} must be at least 0 and below 1; got {given}.")
            return
        low, high = np.clip(self.prior.support, 0, 1)
        if low >= high or isinstance(self.prior, Improper):
            raise ValueError(f"{name} needs a proper prior on (0, 1); got {self.prior}.")
        self.low, self.high = self.coordinate(np.array([low, high]))
        self.centre = 1.5

    def coordinate(self, value: _Numbers) -> _Numbers:
        return -np.log(-np.log(np.clip(value, 1e-12, 1 - 1e-8)))

    def value(self, coordinate: _Numbers) -> _Numbers:
        return np.exp(-np.exp(-coordinate))


class Loading(Hyperparameter):
    """A factor of either sign. Its coordinate is in units of its prior's spread."""

    coding = Coding.LINEAR

    def __init__(self, name: str, given: object) -> None:
        self.name, self.power, self.floor = name, 1, 1.0
        self.prior = _prior_or_none(given, name)
        if self.prior is None:
            self.fixed = checks.number(given, name)
            return
        if isinstance(self.prior, Improper):
            raise ValueError(f"{name} needs a proper prior, such as Normal(1, 1).")
        first, last = self.prior.quantile([0.1, 0.9])
        self.floor = min(last - first, max(abs(first), 1))
        self.low, self.high = np.clip(np.divide(self.prior.support, self.floor), -1e9, 1e9)
        # Chains start as near to 0 as is plausible, so that the other sources decide its sign.
        self.centre = min(max(0, first), last) / self.floor

    def coordinate(self, value: _Numbers) -> _Numbers:
        return value / self.floor

    def value(self, coordinate: _Numbers) -> _Numbers:
        return self.floor * coordinate


def _prior_or_none(given: object, name: str) -> Prior | None:
    if isinstance(given, PCShare):
        raise ValueError(f"PCShare is a prior for the rho of effects.BYM2, and not for {name}.")
    if isinstance(given, LKJ):
        raise ValueError(f"LKJ is a prior for the correlations between levels, and not for {name}.")
    if isinstance(given, Prior):
        return given
    try:
        checks.number(given, name)
    except TypeError:
        message = f"{name} must be a number or a prior from gmrfcore.priors; got {given!r}."
        raise TypeError(message) from None
    return None


class Spread:
    """A prior or a value for one of a precision, a variance and a standard deviation."""

    def __init__(
        self,
        precision: Prior | float | None,
        variance: Prior | float | None = None,
        sd: Prior | float | None = None,
    ) -> None:
        options = [("precision", precision, 1), ("variance", variance, -1), ("sd", sd, -2)]
        given = [option for option in options if option[1] is not None]
        if len(given) > 1:
            raise TypeError(f"Give {given[0][0]}= or {given[1][0]}=, not both.")
        self.keyword, self.given, self.power = given[0] if given else options[0]
        if isinstance(self.given, PCPrecision) and self.power != 1:
            raise ValueError(f"PCPrecision is a prior for precision=, not for {self.keyword}=.")
        self.hyperparameter(self.keyword, 1)

    def hyperparameter(
        self, name: str, scale: float, typical: float | None = None
    ) -> Hyperparameter:
        """Its precision. By default the standard deviation exceeds `scale` one time in twenty."""
        given = PCPrecision(scale, 0.05) if self.given is None else self.given
        return Hyperparameter(name, given, typical or 20 / scale**2, power=self.power)

    def __repr__(self) -> str:
        return "" if self.given is None else f"{self.keyword}={self.given}"


class Group(Protocol):
    """Hyperparameters that are drawn as arrays, and not one by one. See levels.py."""

    @property
    def members(self) -> list[Hyperparameter]: ...

    @property
    def arrays(self) -> dict[str, tuple[tuple[int, ...], list[Hyperparameter]]]: ...

    def draws(self, values: Floats) -> Draws: ...


class Hyperparameters:
    """A model's table of them. `theta` is the vector of the free ones' coordinates."""

    def __init__(self, members: Sequence[Hyperparameter], groups: Sequence[Group] = ()) -> None:
        self.members, self.groups = list(members), list(groups)
        self.free = [member for member in members if member.prior is not None]
        self.fixed = {member.name: member.fixed for member in members if member.prior is None}

    def identity(self) -> Identity:
        """For checkpoints."""
        return [(repr(member), member.power) for member in self.members], self.fixed

    def values(self, theta: Floats) -> Draws:
        """Every hyperparameter by name, on its own scale, from one theta or several in rows."""
        values = {m.name: m.value(t) for m, t in zip(self.free, theta.T, strict=True)}
        return self.gathered(self.fixed | values, theta.shape[:-1])

    def gathered(self, values: Draws, shape: tuple[int, ...]) -> Draws:
        """With each group's arrays in the place of its members, whose draws have this shape."""
        values = dict(values)
        for group in self.groups:
            columns = [np.broadcast_to(values.pop(own.name), shape) for own in group.members]
            values |= group.draws(np.stack(columns, -1))
        return values

    @property
    def arrays(self) -> dict[str, tuple[tuple[int, ...], list[Hyperparameter]]]:
        """The shape of each of the draws, and the members that they follow from."""
        owners = {own: group.arrays for group in self.groups for own in group.members}
        parts = (owners.get(own) or {own.name: ((), [own])} for own in self.members)
        return {name: own for part in parts for name, own in part.items()}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape for name, (shape, _) in self.arrays.items()}

    @property
    def constants(self) -> list[str]:
        """The draws that are wholly fixed."""
        return [k for k, (_, own) in self.arrays.items() if not any(m.prior for m in own)]

    def kernel(self) -> Table:
        """The priors of the free ones."""
        return Table(self.free)

    def start(self, rng: np.random.Generator) -> Floats:
        """A first theta."""
        return np.array([member.start(rng) for member in self.free])
