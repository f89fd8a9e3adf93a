"""The numbers that files and agencies use to mark a gap."""

import numpy as np

from .._support.checks import warn
from .._support.types import Floats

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
    """Look for the numbers that files use to mark a gap."""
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
