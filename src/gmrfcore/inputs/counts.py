"""Tell counts from the rates and ratios that are mistaken for them."""

import math
import re

import numpy as np

from .._support import checks
from .._support.types import Array, Floats
from . import matching

_RATIOS = r"(^|[^a-z])(rates?|ratios?|s[mi]r|rr|risk|per|pct|percent|prop|proportion)($|[^a-z])"


def check_fractions(y: Floats, e: Floats, ids: Array, column: str) -> None:
    """Adjusted counts need not be whole. Rates and ratios are small, or ignore a row's size."""
    fractional = y % 1 > 0
    if not fractional.any():
        return
    counts, sizes = y[y > 0], e[y > 0]
    is_ratio = bool(re.search(_RATIOS, column, re.IGNORECASE))
    if fractional.sum() > len(counts) / 2:
        x, z = (logs - logs.mean() for logs in np.log([sizes, counts]))
        growth = x @ z / (math.sqrt((x @ x) * (z @ z)) + 1e-12)  # correlations with the size
        fall = x @ (z - x) / (math.sqrt((x @ x) * ((z - x) @ (z - x))) + 1e-12)
        is_small = np.median(counts) < 3 and sizes.sum() > 2.5 * counts.sum()
        is_ratio |= bool(counts.max() <= 1 or (is_small and (growth < 0.5 or len(counts) < 8)))
        is_ratio |= len(counts) >= 8 and x.std() > 0.2 and fall < -0.7 and x @ z < 0.35 * (x @ x)
    rule = (
        "the column looks like rates or ratios, and not like counts. Multiply it back to cases; "
        "if it does hold counts, round them to whole numbers"
    )
    matching.refuse_rows(fractional & is_ratio, y, ids, "observed", rule)
    checks.warn(
        f"observed is not a whole number in {fractional.sum():,} of {len(y):,} rows, such as "
        f"{y[fractional][0]:.10g}. They are fitted as adjusted counts, by the Poisson formula."
    )
