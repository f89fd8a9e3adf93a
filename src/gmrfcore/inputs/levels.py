"""The levels of a column: groups, strata and times. Every model and effect finds them here."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.checks import finite, is_polars, warn
from .._support.types import Array, Ints, Label
from .matching import distinct, natural, positions, spelling, tidy


def is_categorical(values: object) -> bool:
    """Of pandas or of polars."""
    return type(getattr(values, "dtype", None)).__name__ in (
        "CategoricalDtype",
        "Categorical",
        "Enum",
    )


def categories(values: Any) -> list[Label] | None:
    """Those of a pandas categorical or a polars Enum, in its order."""
    ordered = is_categorical(values) and not (is_polars(values) and "Enum" not in str(values.dtype))
    return list(values.dtype.categories) if ordered else None


def is_factor(values: object, name: str) -> bool:
    """Whether a column is categorical, or text that does not spell numbers."""
    if is_categorical(values):
        return True
    items = np.asarray(values)
    if items.dtype.kind not in "OUT":
        return False
    texts = {item for item in items.ravel().tolist() if isinstance(item, str)}
    words = sorted(text for text in texts if not _is_number(text))
    n_numbers = len(set(map(str, items.ravel().tolist()))) - len(words)
    figures = sum(bool(re.fullmatch(r"\s*[-+]?[\d ]*([,.][\d ]+)+%?|[\d.]+ ?%", w)) for w in words)
    if words and (n_numbers + figures > max(len(words) - figures, 4) or figures == len(words) > 2):
        raise ValueError(
            f"{name} seems to hold numbers, but {words[0]!r} is not one. Convert it and fill in "
            "any gaps; or if it is a factor, make it categorical."
        )
    return bool(words)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def warn_of_codes(values: Any, name: str) -> None:
    """Digits held as text are more often the codes of groups than amounts."""
    items = np.ravel(np.asarray(values))
    if items.dtype.kind in "OUT" and all(
        isinstance(v, str) and v.strip().isdecimal() for v in items
    ):
        warn(
            f"{name} is text, such as {str(items[0])!r}, and is read as a number. If it is one, "
            "convert it. If it codes a factor, make it categorical."
        )


def factor(items: Sequence[Any], name: str, order: list[Any] | None = None) -> tuple[Array, Ints]:
    """The levels that occur, in this order or else sorted, and each item's place among them."""
    found = list(dict.fromkeys(items))
    if order is None and all(isinstance(item, float) for item in found):
        return times(items, name, 1e-12)
    ranks = {label: k for k, label in enumerate(order or ())}
    try:
        levels = distinct(
            _merged(sorted(found, key=ranks.__getitem__ if order else natural), name), name
        )
    except KeyError as error:
        raise ValueError(f"{name} holds {error}, which is not among its levels.") from None
    except TypeError:
        raise TypeError(
            f"{name} mixes labels of different kinds, such as text and numbers."
        ) from None
    return levels, positions(items, levels, name)


def _merged(labels: list[Any], name: str) -> list[Any]:
    """Texts that look the same are one level. Those that may mean the same give a warning."""
    alike: dict[Any, Any] = {}
    for label in labels:
        key = tidy(label) if isinstance(label, str) else label
        if label == key:  # the tidy one keeps its own place
            alike.pop(key, None)
        alike[key] = key if key in alike else label
    seen: dict[str, str] = {}
    for text in (label for label in alike.values() if isinstance(label, str) and len(label) > 1):
        if (first := seen.setdefault(spelling(text).casefold(), text)) != text:
            warn(
                f"{name} has both {first!r} and {text!r}, which are taken as two levels. If they "
                "are one, spell them alike."
            )
            break
    return list(alike.values())


def times(values: object, name: str, tolerance: float = 1e-7) -> tuple[Array, Ints]:
    """The distinct times, rising, and each value's place. Those that differ by rounding are one.

    That is, by `tolerance` of their span, which covers a mix of single and double precision.
    """
    levels, places = np.unique(finite(values, name), return_inverse=True)
    if len(levels):
        sizes, gaps = np.abs(levels[1:]), np.diff(levels)
        same = gaps <= np.minimum(tolerance * np.ptp(levels), 1e-6 * sizes + 1e-15 * np.ptp(levels))
        same |= (gaps <= 1e-15 * sizes) & (gaps < 1)
        same &= (levels[1:] % 1 != 0) | (levels[:-1] % 1 != 0)
        groups = np.split(levels, np.flatnonzero(~same) + 1)
        places = np.r_[0, np.cumsum(~same)][places]
        levels = np.array([min(group.tolist(), key=lambda t: len(repr(t))) for group in groups])
    whole = (levels % 1 == 0).all() and np.abs(levels).max(initial=0) < 2**63
    return distinct(levels.astype(np.int64) if whole else levels, name), places


def refuse_close(times: Array, order: int, name: str) -> None:
    """A random walk's precision matrix is singular up to rounding if two times nearly coincide."""
    gaps = np.diff(times.astype(float))
    k = int(np.argmin(gaps))
    if (gaps[k] / np.median(gaps)) ** order < 1e-10 and gaps[k] < 1e-4 * np.median(gaps):
        first, second = times[k : k + 2].tolist()
        raise ValueError(
            f"{name} has {first!r} and {second!r}, which are too close together for a random walk. "
            "Round the times, so that those are one."
        )
