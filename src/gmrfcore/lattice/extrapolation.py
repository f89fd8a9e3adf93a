"""Signs that a scenario's covariate is not in the units of the fitted one."""

import re

import numpy as np

from .._support.checks import warn
from .._support.types import Floats

_MOST_SPANS = 2  # of the fitted values, by which a scenario's may lie beyond them
_LEAST_SHARE = 0.1  # of the people, for that to matter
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


def warn_of_units(new: str, fitted: str, name: str) -> bool:
    """Return whether both declare their units, and they differ."""
    differ = bool(new and fitted) and _spelled(new) != _spelled(fitted)
    if differ:
        warn(
            f"{name} has the units {new!r}, but the model was fitted in {fitted!r}. Nothing is "
            "converted, so convert it first, and set its attribute units to match."
        )
    return differ


def warn_of_values(new: Floats, fitted: Floats, weights: Floats, name: str) -> None:
    """The arrays are by piece of the map. Only those where people live count."""
    lived_in = (weights > 1e-200) & np.isfinite(new) & np.isfinite(fitted)
    new, fitted, weights = new[lived_in], fitted[lived_in], weights[lived_in]
    if not (len(new) and np.ptp(fitted)):
        return
    low, high = fitted.min(), fitted.max()
    is_far = np.maximum(low - new, new - high) > _MOST_SPANS * (high - low)
    if weights[is_far].sum() > _LEAST_SHARE * weights.sum():
        warn(
            f"{name} runs from {new.min():.4g} to {new.max():.4g}, far outside the fitted values "
            f"({low:.4g} to {high:.4g}), so the prediction extrapolates. Check its units."
        )
    elif np.ptp(new) and _is_shrunken(new, fitted):
        warn(
            f"{name} is the fitted map, but {new.std() / fitted.std():.2g} times as large. If it "
            "is in other units, as a fraction for a percentage, convert it."
        )


def _is_shrunken(new: Floats, fitted: Floats) -> bool:
    return _MOST_SHRINKAGE * new.std() < fitted.std() and np.corrcoef(new, fitted)[0, 1] > 0.9


def _spelled(units: str) -> str:
    """So that "kg/m^2" is "kg m-2", and "degC" is "Celsius"."""
    text = units.lower().translate(str.maketrans("²³⁻µμ", "23-uu", "^*°_. "))
    text = re.sub(r"/([a-z]+)(\d?)", lambda found: f"{found[1]}-{found[2] or 1}", text)
    return next((word for pattern, word in _SPELLINGS.items() if re.fullmatch(pattern, text)), text)
