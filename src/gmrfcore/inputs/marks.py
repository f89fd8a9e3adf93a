"""The numbers that files and agencies use to mark a gap, and others that are out of place."""

import numpy as np

from .._support.checks import warn
from .._support.types import Floats

# A digit repeated, with or without decimals; nines that end in another digit; and types' limits.
_SIZES = [int(str(digit) * n) for digit in range(1, 10) for n in range(3, 13)]
_SIZES += [10**n - k for n in range(3, 13) for k in (2, 3, 4)] + [99]
_SIZES += [10**n - 10**-k for n in range(2, 8) for k in (1, 2, 3)]
_SIZES += [2**n - k for n in (15, 16, 31, 32) for k in (0, 1)]
_MARKS = np.array([255, *_SIZES, *(-size for size in _SIZES)], float)
_MARKS = np.unique(np.r_[_MARKS, _MARKS.astype(np.float32)])
_MARKS = _MARKS[
    ~np.isin(_MARKS, 10.0 ** np.arange(2, 9))
]  # those nines, rounded, are plain numbers


def check_no_data(values: Floats, name: str, least: float = 0) -> None:
    """Look for a mark of at least this size, which is far from the other values."""
    mend = "Set those to NaN, and fill them in if they are needed."
    for value in values[np.abs(values) > 1e30][:1]:
        if np.abs(values).min() < 1e-12 * abs(value):
            raise ValueError(f"{name} holds {value:.3g}, which is a no-data value. {mend}")
    known = _MARKS[np.abs(_MARKS) >= least]
    if not values.size or not np.isin([values.min(), values.max()], known).any():
        return
    marks = np.isin(values, known)
    if marks.any() and not marks.all():
        rest = values[~marks]
        gaps = np.maximum(rest.min() - values[marks], values[marks] - rest.max())
        if gaps.max() > np.ptp(rest) * (0.5 if values[marks].min() < 0 <= rest.min() else 5):
            warn(
                f"{name} holds {values[marks][gaps.argmax()]:.12g}, far from its other values. It "
                f"is read as data, but looks like a no-data value. {mend}"
            )


def check_thousands(cases: Floats, people: Floats, name: str) -> None:
    """Where 2.512 means 2512, the rows with decimals have a thousand times the others' rate."""
    known = ~np.isnan(cases) & (people > 0)
    cases, people = cases[known], people[known]
    is_cut = people % 1 != 0
    if is_cut.all() or not is_cut.any() or people.max() >= 1000 or people[is_cut].min() < 1:
        return
    ratios = [(cases[rows].sum() + 0.5) / people[rows].sum() for rows in (is_cut, ~is_cut)]
    if ratios[0] > 100 * ratios[1] and np.allclose(people.round(3), people, 0, 1e-4):
        warn(
            f"The rows of {name} with decimals, such as {people[is_cut][0]:g}, have "
            f"{ratios[0] / ratios[1]:,.0f} times the rate of the others. If the dot is a separator "
            "of thousands, read the file with thousands='.'."
        )


def warn_if_far(values: Floats, fitted: Floats, label: str, spans: float = 3) -> None:
    """Values many `spans` of the fitted ones beyond those are more often in other units."""
    if not (len(values) and len(fitted)):
        return
    low, high, middle = fitted.min(), fitted.max(), np.median(values)
    if low < high and not low - spans * (high - low) <= middle <= high + spans * (high - low):
        warn(
            f"{label} has values about {middle:.6g}, far from the {low:.6g} to {high:.6g} that "
            "were fitted. Check that it has the same units and origin."
        )
