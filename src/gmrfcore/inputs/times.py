"""Times, which are numbers, dates or pandas periods. Models count the last two in steps."""

import calendar
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import checks
from .._support.archive import record
from .._support.types import Array, Floats, Ints, Label
from . import levels, matching
from .marks import check_no_data

# The lengths that a step may have, longest first: in months, and in microseconds.
_MONTHS = 12, 3, 1
_MICROSECONDS = tuple(10**6 * n for n in (7 * 86_400, 86_400, 3600, 60, 1))


@record("Calendar")
@dataclass(frozen=True)
class Calendar:
    """Step k is `origin` plus k times `size` units. With no unit, times are their own steps."""

    unit: str = ""  # "M" for months, "us" for microseconds, or "period"
    size: int = 1
    origin: Any = None

    def steps(self, labels: Sequence[Any], name: str) -> Floats:
        """Of any times of this kind."""
        labels = parsed(labels, any_text=bool(self.unit))
        for label in labels:
            if is_dated(label) != bool(self.unit):
                kind = "dates or periods" if self.unit else "numbers"
                raise TypeError(f"{name} holds {label!r}, but its times must all be {kind}.")
        if not self.unit:
            return checks.finite(labels, name)
        if self.unit == "period":
            return np.array([self._ordinal(label, name) for label in labels]) / self.origin.freq.n
        counts = starts([self.origin, *labels]).astype(f"M8[{self.unit}]").astype(np.int64)
        return (counts[1:] - counts[0]) / self.size

    def _ordinal(self, label: Any, name: str) -> int:
        if _is_period(label) and label.freq != self.origin.freq:
            raise ValueError(
                f"{name} has periods of {label.freqstr} and of {self.origin.freqstr}; use one kind."
            )
        return type(self.origin)(label, self.origin.freq).ordinal - self.origin.ordinal

    def label(self, step: int) -> Label:
        """Of a whole step."""
        origin = self.origin
        if self.unit in ("", "period"):
            return origin + step if self.unit else step
        if self.unit == "us":
            later = origin.replace(tzinfo=None) if hasattr(origin, "tzinfo") else origin
            later += datetime.timedelta(microseconds=step * self.size)  # by the clock on the wall
            return later.replace(tzinfo=origin.tzinfo) if hasattr(origin, "tzinfo") else later
        year, month = divmod(12 * origin.year + origin.month - 1 + step * self.size, 12)
        last = calendar.monthrange(year, month + 1)[1]
        day = last if _ends_month(origin) else min(origin.day, last)
        return origin.replace(year=year, month=month + 1, day=day)


@dataclass(frozen=True)
class Times:
    """The distinct times of a column, rising."""

    labels: Array
    steps: Floats
    codes: Ints  # of each row
    calendar: Calendar


def read_times(items: Sequence[Any], name: str) -> Times:
    """A step of dates is the longest of a year, a quarter, a month, a week and so on that fits."""
    found = parsed(list(dict.fromkeys(items)))
    if not any(map(is_dated, found)):
        labels, codes = levels.times(items, name)
        _warn_of_codes(labels, name)
        if len(labels) > 2:
            check_no_data(labels.astype(float), name)
        return Times(labels, labels.astype(float), codes, Calendar())
    own = _calendar_of([label for label in found if is_dated(label)])
    steps, firsts, places = np.unique(own.steps(found, name), True, True)
    place = dict(zip(dict.fromkeys(items), places.tolist(), strict=True))
    labels = matching.distinct([found[k] for k in firsts], name)
    return Times(labels, steps, np.array([place[item] for item in items]), own)


def _calendar_of(labels: list[Any]) -> Calendar:
    moments = starts(labels)
    origin = labels[int(np.argmin(moments))]
    if _is_period(origin):
        return Calendar("period", 1, origin)
    moments = np.unique(moments)
    months = moments.astype("M8[M]")
    days = (moments - months).astype("m8[D]").astype(int)
    # The same day of each month, its end, or its middle as climate files have it.
    is_monthly = not np.ptp(days) or ((days >= 13) & (days <= 15)).all()
    is_monthly |= all(not _is_period(label) and _ends_month(label) for label in labels)
    if is_monthly and len(np.unique(months)) == len(moments):
        unit, counts, sizes = "M", months, tuple[int, ...](_MONTHS)
    else:
        unit, counts, sizes = "us", moments, (*_MICROSECONDS, 1)
    gaps: Array = np.diff(counts.astype(np.int64))
    return Calendar(unit, next(size for size in sizes if not (gaps % size).any()), origin)


def _ends_month(date: datetime.date) -> bool:
    return date.day == calendar.monthrange(date.year, date.month)[1]


def _is_period(label: object) -> bool:
    return type(label).__name__ == "Period"


def is_dated(label: object) -> bool:
    """Whether this is a date, a moment or a pandas period."""
    return isinstance(label, datetime.date | np.datetime64) or _is_period(label)


def parsed(labels: Sequence[Any], any_text: bool = False) -> list[Any]:
    """Text in the form 2020-01-31 is a date. "2010-11" may be a season, unless dates are due."""
    form = r"\d{4}-\d\d(-\d\d)?" if any_text else r"\d{4}-\d\d-\d\d"
    return [
        np.datetime64(label, "D").item()
        if isinstance(label, str) and re.fullmatch(form, label)
        else label.astype("M8[us]").item()
        if isinstance(label, np.datetime64)
        else label
        for label in labels
    ]


def _span(label: Any) -> tuple[np.datetime64, np.datetime64]:
    """Its start and its end, by the clock on the wall. Midnight stands for its day."""
    if _is_period(label):
        return _span(label.start_time)[0], _span((label + 1).start_time)[0]
    if isinstance(label, datetime.datetime):
        label = label.date() if label.time() == datetime.time() else label.replace(tzinfo=None)
    start = np.datetime64(str(label) if isinstance(label, int | np.integer) else label)
    unit: Any = np.datetime_data(start.dtype)[0]
    return start.astype("M8[us]"), (start + np.timedelta64(1, unit)).astype("M8[us]")


def starts(labels: Sequence[Any]) -> Array:
    """Of dates or periods, as NumPy's datetime64."""
    return np.array([_span(label)[0] for label in labels], "M8[us]")


def overlapping(label: Any, known: Sequence[Any]) -> Ints:
    """Which of some dates or periods share time with one. That may be a year, or "2020-03"."""
    try:
        start, end = _span(label)
    except (TypeError, ValueError):
        return np.zeros(0, np.intp)
    spans = np.array([_span(own) for own in known])
    return np.flatnonzero((spans[:, 0] < end) & (start < spans[:, 1]))


def _warn_of_codes(times: Array, name: str) -> None:
    """A year with its week, month, day or quarter after it jumps at each new year."""
    if times.dtype.kind != "i" or len(times) < 2:
        return
    for size, most in (10, 4), (100, 53), (10_000, 1231):
        years, parts = np.divmod(times, size)
        is_coded = ((years >= 1800) & (years <= 2200) & (parts >= 1) & (parts <= most)).all()
        turns = np.flatnonzero(np.diff(times // min(size, 100)))
        if is_coded and len(turns) and len(set(parts.tolist())) > 1:
            first, second = times[turns[0] :][:2].tolist()
            checks.warn(
                f"{name} looks like years with a week, month, day or quarter after them, but is "
                f"read as numbers: {first} to {second} is {second - first} steps. Give dates or "
                "pandas periods."
            )
