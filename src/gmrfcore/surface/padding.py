"""Room beyond a lattice's own buffer, which keeps the mirror boundary from inflating the variance.

The field is reflected at the edge, so a node's variance grows by its correlation with its images.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np
from scipy import fft

from .._support.archive import record
from .._support.types import Bools, Ints
from ..correlation.spectrum import Spectrum

MOST_INFLATION = 1.1
# A padded lattice has at most this many times the cells, unless it stays small.
_MOST_GROWTH, _SMALL = 2.0, 250_000


@record("Padding")
@dataclass(frozen=True)
class Padding:
    """Cells added on each side."""

    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0

    @property
    def sides(self) -> dict[str, int]:
        return {"top": self.top, "bottom": self.bottom, "left": self.left, "right": self.right}

    def apply(self, inside: Bools) -> Bools:
        """An array of the lattice's shape, extended with False."""
        return np.pad(inside, np.reshape(astuple(self), (2, 2)))

    def shape(self, own: tuple[int, int]) -> tuple[int, int]:
        """That of a lattice once it is padded."""
        return own[0] + self.top + self.bottom, own[1] + self.left + self.right

    def moved(self, nodes: Ints, own: tuple[int, int]) -> Ints:
        """From nodes of a stack of lattices of this shape to those of the padded ones."""
        period, cell = np.divmod(nodes.astype(np.intp), own[0] * own[1])
        (row, column), shape = np.divmod(cell, own[1]), self.shape(own)
        return (period * shape[0] + row + self.top) * shape[1] + column + self.left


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


def _with_margin(inside: Bools, margin: int) -> Padding:
    """At least this many cells round the nodes inside, and sides that transform quickly."""
    sides = []
    for axis, length in zip((1, 0), inside.shape, strict=True):
        used = np.flatnonzero(inside.any(axis=axis))
        before, after = max(margin - used[0], 0), max(margin - (length - 1 - used[-1]), 0)
        spare = fft.next_fast_len(length + before + after, real=True) - length - before - after
        spare *= before + after > 0
        sides += [int(before + spare // 2), int(after + spare - spare // 2)]
    return Padding(*sides)
