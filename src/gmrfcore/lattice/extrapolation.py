"""Signs that a scenario's covariate is not in the units of the fitted one."""

import re

import numpy as np

from .._support.checks import warn
from .._support.types import Floats
from ..inputs.marks import warn_if_far

_MOST_SHRINKAGE = 20  # of a map that is otherwise the fitted one
_SPELLINGS = {
    r"(deg(rees?)?)?(k|kelvins?)": "k",
    r"(deg(rees?)?)?(c|celsius|centigrade)": "c",
    r"(deg(rees?)?)?(f|fahrenheit)": "f",
    r"percent(age)?": "%",
    r"met(er|re)s?": "m",
    r"millimet(er|re)s?": "mm",
    r"kilomet(er|re)s?": "km",
    r"none|unitless|dimensionless|fraction": "1",
}


def warn_of_units(new: str, fitted: str, name: str) -> None:
    """If both are declared, and they differ."""
    if new and fitted and not are_same_units(new, fitted):
        warn(
            f"{name} has the units {new!r}, but the model was fitted in {fitted!r}. Nothing is "
            "converted, so convert it first, and set its attribute units to match."
        )


def warn_of_values(new: Floats, fitted: Floats, name: str) -> None:
    """Both are of the same places. Smaller units may leave the values within the fitted range."""
    warn_if_far(new, fitted, name)
    is_smaller = np.ptp(new) and _MOST_SHRINKAGE * new.std() < fitted.std()
    if is_smaller and np.corrcoef(new, fitted)[0, 1] > 0.9:
        warn(
            f"{name} is the fitted map, but {new.std() / fitted.std():.2g} times as large. If it "
            "is in other units, as a fraction for a percentage, convert it."
        )


def are_same_units(one: str, other: str) -> bool:
    """However they are spelled."""
    return _spelled(one) == _spelled(other)


def _spelled(units: str) -> str:
    """So that "kg/m^2" is "kg m-2", and "degC" is "Celsius"."""
    text = units.lower().translate(str.maketrans("²³⁻µμ", "23-uu", "^*°_. "))
    text = re.sub(r"/([a-z]+)(\d?)", lambda found: f"{found[1]}-{found[2] or 1}", text)
    return next((word for pattern, word in _SPELLINGS.items() if re.fullmatch(pattern, text)), text)
