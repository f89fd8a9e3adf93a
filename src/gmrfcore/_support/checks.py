"""Checks of users' arguments. Each error names the argument, the place and the mend."""

import inspect
import math
import numbers
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .types import Floats, Seed


def number(value: object, name: str) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite; got {value}.")
    return float(value)


def positive(value: object, name: str) -> float:
    """A finite number above zero."""
    if (found := number(value, name)) <= 0:
        raise ValueError(f"{name} must be positive; got {value}.")
    return found


def integer(value: Any, name: str, least: int = 1) -> int:
    """A whole number, at least `least`."""
    if number(value, name) != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value}.")
    return int(value)


def choice(value: object, name: str, options: Sequence[str]) -> str:
    """One of some strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def names(value: str | Iterable[str]) -> list[str]:
    """One name or several, as a list."""
    return [value] if isinstance(value, str) else list(value)


def flag(value: object, name: str) -> bool:
    """True or False, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def is_pandas(values: object) -> bool:
    """Whether this is a Series or a DataFrame, without importing pandas."""
    return hasattr(values, "iloc") and hasattr(values, "index")


def floats(values: Any, name: str) -> Floats:
    """A new float64 array. None, masked entries and pandas' NA become NaN."""
    try:
        if is_pandas(values):
            values = np.where(values.isna(), np.nan, values.to_numpy(dtype=object)).tolist()
        elif is_polars(values):
            values = values.to_numpy()
        kind = np.asanyarray(values).dtype.kind
        if kind in "cmM":
            raise TypeError("they are complex" if kind == "c" else "they are dates or durations")
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        dates = re.search("dates|date'|[Tt]ime(stamp|delta|')|Period", str(error))
        mend = " Give dates as numbers here, such as years." if dates else ""
        raise TypeError(f"{name} must hold real numbers: {error}.{mend}") from None


def finite(values: object, name: str) -> Floats:
    """A new float64 array with no NaN or infinity."""
    array = floats(values, name)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name}{place} is {np.atleast_1d(array)[*place]}; it must be finite.")
    return array


def generator(rng: Seed) -> np.random.Generator:
    """The generator for a seed, or the generator itself."""
    if isinstance(rng, np.random.Generator):
        return rng
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be None, a whole number from 0, or a numpy.random.Generator; got {rng!r}."
        ) from None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "gmrfcore":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def whole(values: Floats) -> Floats:
    """The values, with those that are whole up to rounding made so."""
    nearest = np.round(values) + 0.0
    with np.errstate(invalid="ignore"):
        close = np.abs(values - nearest) <= np.clip(2e-7 * np.abs(values), 1e-6, 1e-2)
    return np.where(close, nearest, values)


def is_polars(values: object) -> bool:
    """Whether this is of polars, without importing it."""
    return type(values).__module__.partition(".")[0] == "polars"
