"""Match the layers of a series to the periods. Both may go by numbers, dates or pandas periods."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.types import Array, Ints, Label

_DATE = r"(?<!\d)((?:1[6-9]|2[0-2])\d\d)(?:[-_.]?(0[1-9]|1[0-2])(?:[-_.]?([0-3]\d))?)?(?!\d)"
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
# Dates that are this many days apart stand for a year, a quarter or a month, in months.
_MONTHS_BY_GAP = {360: 12, 89: 3, 28: 1}


def times_in(labels: Sequence[Label]) -> list[Any] | None:
    """The labels as times. Text must spell numbers, or differ in a date alone: rain_2001."""
    texts = [label for label in labels if isinstance(label, str)]
    if len(texts) < len(labels):
        is_time = [_is_number(label) or _is_date(label) for label in labels]
        return [float(k) if _is_number(k) else k for k in labels] if all(is_time) else None  # type: ignore[arg-type]
    if all(map(_is_number, texts)):
        return [float(text) for text in texts]
    found = [re.search(_DATE, text) for text in texts]
    if not all(found) or len(set(map(without_date, texts))) > 1:
        return None
    dates = ["-".join(filter(None, match.groups())) for match in found if match]
    try:
        return [float(date) if len(date) == 4 else np.datetime64(date) for date in dates]
    except ValueError:
        return None


def without_date(text: str) -> str:
    """What is left of a name such as rain_2001."""
    return re.sub(_DATE, "", text, count=1)


def match(times: Array, labels: Sequence[Label], name: str) -> Ints:
    """For each period, the place of its layer among the labels."""
    stamps, wanted = times_in(labels), list(times) if times.dtype.kind == "M" else times.tolist()
    if stamps is None:
        raise ValueError(
            f"{name} must be labelled by time; it has {labels[0]!r}. Give a dict of layers by "
            "their value of time=."
        )
    if not any(map(_is_date, [*stamps, *wanted])):
        numbers = times.astype(float)
        slack = np.minimum(1e-6 * np.abs(numbers), np.diff(numbers).min(initial=np.inf) / 100)
        fits = np.abs(np.subtract.outer(numbers, stamps)) <= slack[:, None]
    else:
        # The longer of two spans must hold the middle of the shorter.
        (start, end), (first, last) = _spans(wanted)[:, :, None], _spans(stamps)
        own, theirs = start + (end - start) // 2, first + (last - first) // 2
        is_longer = last - first >= end - start
        fits = np.where(
            is_longer, (first <= own) & (own < last), (start <= theirs) & (theirs < end)
        )
    for k in np.flatnonzero(fits.sum(axis=1) != 1):
        if not fits[k].any():
            raise ValueError(
                f"{name} has no layer for time {wanted[k]}; its labels run from {labels[0]} to "
                f"{labels[-1]}. Label each layer with its value of time=."
            )
        one, other = (labels[j] for j in np.flatnonzero(fits[k])[:2])
        raise ValueError(
            f"{name} has several dates or layers for time {wanted[k]}, such as {one} and {other}. "
            "Average them, as with resample, or select one for each period."
        )
    return fits.argmax(axis=1)


def _is_number(label: Any) -> bool:
    if isinstance(label, str):
        return bool(re.fullmatch(r"\s*[-+]?\d+\.?\d*(e[-+]?\d+)?\s*", label, re.I))
    return hasattr(label, "__float__") and not isinstance(label, np.datetime64 | np.timedelta64)


def _is_date(label: object) -> bool:
    return isinstance(label, np.datetime64) or hasattr(label, "year")


def _spans(times: list[Any]) -> Array:
    """Their starts and ends. A number is a year, and a date lasts as long as their gaps suggest."""
    if all(hasattr(time, "start_time") for time in times):  # pandas periods
        return np.array([[_instant((time + k).start_time) for time in times] for k in (0, 1)])
    starts = np.array([_instant(time) for time in times])
    gaps = np.diff(np.unique(starts[~np.isnat(starts)]))
    gap = gaps.min() if len(gaps) else _DAY
    is_years = not any(map(_is_date, times))
    months = next((n for days, n in _MONTHS_BY_GAP.items() if is_years or gap >= days * _DAY), 0)
    if months:
        starts = starts.astype("M8[M]")
        starts -= starts.astype(np.int64) % months * _MONTH
        return np.array([starts, starts + months * _MONTH]).astype("M8[s]")
    starts = starts.astype("M8[D]") if gap >= _DAY else starts
    return np.array([starts, starts + gap]).astype("M8[s]")


def _instant(time: Any) -> np.datetime64:
    """By the clock's face, so that time zones and the calendars of climate models do not matter."""
    if isinstance(time, np.datetime64):
        return time.astype("M8[s]")
    if not _is_date(time):
        is_year = time % 1 == 0 and 0 < time < 10_000
        return np.datetime64(f"{int(time):04}" if is_year else "NaT", "s")
    if time != time:  # pandas' NaT
        return np.datetime64("NaT", "s")
    month = np.datetime64(f"{time.year:04}-{time.month:02}")
    day = min(month + (time.day - 1) * _DAY, (month + _MONTH) - _DAY)
    hour, minute, second = (getattr(time, key, 0) for key in ("hour", "minute", "second"))
    return day + np.timedelta64(3600 * hour + 60 * minute + second, "s")
