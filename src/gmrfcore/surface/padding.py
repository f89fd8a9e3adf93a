"""Room beyond a lattice's own buffer, which keeps the mirror boundary from inflating the variance.

The field is reflected at the edge, so a node's variance grows by its correlation with its images.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from .._support.types import Bools
from ..correlation.spectrum import Spectrum
from ..lattice.lattice import mesh_of
from ..lattice.padding import Padding, packed
from ..model.study import Study

MOST_INFLATION = 1.1
# A padded lattice has at most this many times the cells, unless it stays small.
_MOST_GROWTH, _SMALL = 2.0, 250_000
# Groups get windows if they are so many ranges apart, and that halves a grid of so many cells.
_RANGES_APART, _LEAST_TO_PACK = 1.3, 60_000


def inflation(inside: Bools, correlation: str, proxy: bool, range_: float) -> float:
    """The greatest prior variance of a node inside, times the precision. The range is in cells."""
    spectrum = Spectrum(correlation, inside.shape, proxy)
    rows, columns = np.flatnonzero(inside.any(axis=1)), np.flatnonzero(inside.any(axis=0))
    down, across = (
        np.cos(np.outer(points + 0.5, w)) ** 2 * np.where(w, 2, 1) / len(w)
        for points, w in zip((rows, columns), spectrum.frequencies, strict=True)
    )
    variances = down @ spectrum.variances(range_) @ across.T
    return float(variances[inside[np.ix_(rows, columns)]].max())


def padding_for(inside: Bools, correlation: str, proxy: bool, range_: float) -> Padding:
    """About the least padding that keeps the inflation small, within a limit on its size."""
    most = max(_MOST_GROWTH * inside.size, _SMALL)
    height, width = (np.ptp(np.flatnonzero(inside.any(axis=axis))) + 1 for axis in (1, 0))
    widest = int((math.sqrt((height - width) ** 2 + 4 * most) - height - width) / 4)
    padding, margin = Padding(), math.ceil(range_ / 5)
    while inflation(padding.apply(inside), correlation, proxy, range_) > MOST_INFLATION:
        while margin < widest and _with_margin(inside, margin) == padding:
            margin = math.ceil(1.08 * margin)
        padding = _with_margin(inside, min(margin, widest))
        if margin >= widest:
            break
    return padding


def windows_for(inside: Bools, range_: float) -> Padding | None:
    """With the margin of a lattice's default buffer. None if windows would save little."""
    if inside.size < _LEAST_TO_PACK:
        return None
    windows = packed(inside, max(math.ceil(_RANGES_APART * range_), 8))
    if not windows.windows:
        return None
    margin = math.ceil(0.1 * max(max(np.subtract(box[2:], box[:2])) for box, _ in windows.windows))
    room = _with_margin(windows.apply(inside), margin + 2)
    padding = replace(room, windows=windows.windows, gap=windows.gap)
    return padding if math.prod(padding.shape(inside.shape)) < inside.size / 2 else None


def packing_for(inside: Bools, correlation: str, proxy: bool, range_: float) -> Padding:
    """The same as `padding_for`, with windows where they pay."""
    first = windows_for(inside, range_) or Padding()
    more = padding_for(first.apply(inside), correlation, proxy, range_).sides
    sides: dict[str, Any] = {side: n + more[side] for side, n in first.sides.items()}
    return replace(first, **sides)


def first_padding(study: Study) -> Padding:
    """Before the range is known. It is taken to be the width of the land, were that a square."""
    if not mesh_of(study.field.lattice).has_default_buffer:
        return Padding()
    return windows_for(study.inside, math.sqrt(study.inside.sum())) or Padding()


def _with_margin(inside: Bools, margin: int) -> Padding:
    """At least this many cells round the nodes inside, and sides that transform quickly."""
    sides = []
    for axis, length in zip((1, 0), inside.shape, strict=True):
        used = np.flatnonzero(inside.any(axis=axis))
        before, after = max(margin - used[0], 0), max(margin - (length - 1 - used[-1]), 0)
        spare = fft.next_fast_len(length + before + after, real=True) - length - before - after
        spare *= before + after > 0
        sides += [int(before + spare // 2), int(after + spare - spare // 2)]
    return Padding(sides[0], sides[1], sides[2], sides[3])
