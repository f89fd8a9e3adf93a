"""The numbers that files and agencies use to mark a gap, and others that are out of place."""

import numpy as np

from .._support.checks import warn
from .._support.types import Floats

_FAR = 3  # times the span of the fitted values, beyond them
_NO_DATA = (
    -999,
    -9999,
    -99999,
    -999999,
    -32767,
    -32768,
    -(2**31),
    1 - 2**31,
    255,
    9999,
    32767,
    65535,
    2**31 - 1,
    2**32 - 1,
)


def check_no_data(values: Floats, name: str) -> None:
    """Look for the numbers that files use to mark a gap, and others that are out of place."""
    mend = "Set those to NaN, and fill them in."
    for value in values[np.abs(values) > 1e30][:1]:
        if np.abs(values).min() < 1e-12 * abs(value):
            raise ValueError(f"{name} holds {value:.3g}, which is a no-data value. {mend}")
    marks = np.isin(values, _NO_DATA)
    if marks.any() and not marks.all():
        rest = values[~marks]
        gaps = np.maximum(rest.min() - values[marks], values[marks] - rest.max())
        if gaps.max() > np.ptp(rest) * (0.5 if values[marks].min() < 0 <= rest.min() else 5):
            warn(
                f"{name} holds {values[marks][gaps.argmax()]:g}, far from its other values. It is "
                f"read as data, but looks like a no-data value. {mend}"
            )


def warn_if_far(values: Floats, fitted: Floats, label: str) -> None:
    """Values far outside those that were fitted are more often in other units than meant."""
    low, high, middle = fitted.min(), fitted.max(), np.median(values)
    if low < high and not low - _FAR * (high - low) <= middle <= high + _FAR * (high - low):
        warn(
            f"{label} has values about {middle:.6g}, far from the {low:.6g} to {high:.6g} that "
            "were fitted. Check that it has the same units and origin."
        )
