"""The grid that a sampler works on: the lattice with room round it, or windows of it side by side.

Groups of nodes that are many ranges apart are independent. So each may be moved, as a whole, to
anywhere that is as good as that far from the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._support.archive import record
from .._support.types import Bools, Ints

Box = tuple[int, int, int, int]  # the first row and column, and those after the last
_FAR_SHARE = 0.8  # of the nodes, that a mainland has


@record("Padding")
@dataclass(frozen=True)
class Padding:
    """Cells added on each side: of the lattice, or of its windows once they are packed."""

    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0
    windows: tuple[tuple[Box, tuple[int, int]], ...] = ()  # each box, and where its corner goes
    gap: int = 0  # the least number of cells between two of them

    @property
    def sides(self) -> dict[str, int]:
        return {"top": self.top, "bottom": self.bottom, "left": self.left, "right": self.right}

    def shape(self, own: tuple[int, ...]) -> tuple[int, int]:
        """That of a lattice once it is padded."""
        ends = [np.add(corner, box[2:]) - box[:2] for box, corner in self.windows] or [own]
        height, width = np.max(ends, axis=0).tolist()
        return height + self.top + self.bottom, width + self.left + self.right

    def moved(self, nodes: Ints, own: tuple[int, ...]) -> Ints:
        """From nodes of a stack of lattices to those of the padded ones; -1 if in no window."""
        period, cell = np.divmod(nodes.astype(np.intp), own[0] * own[1])
        places, shape = np.array(np.divmod(cell, own[1])).T, self.shape(own)
        moved = np.full_like(places, -sum(shape)) if self.windows else places
        for box, corner in self.windows:
            reach = (self.gap - 1) // 2
            is_near = ((places + reach >= box[:2]) & (places - reach < box[2:])).all(axis=1)
            moved[is_near] = places[is_near] - box[:2] + corner
        moved += [self.top, self.left]
        is_held = ((moved >= 0) & (moved < shape)).all(axis=1)
        return np.where(is_held, (period * shape[0] + moved[:, 0]) * shape[1] + moved[:, 1], -1)

    def apply(self, inside: Bools) -> Bools:
        """These nodes, on the padded lattice."""
        padded = np.zeros(self.shape(inside.shape), bool)
        padded.flat[self.moved(np.flatnonzero(inside), inside.shape)] = True
        return padded


def packed(inside: Bools, gap: int) -> Padding:
    """With no room round it. If no group is so far from the others, it has no windows."""
    boxes = np.array(list(_groups(inside, gap, (0, 0))))
    if len(boxes) < 2:
        return Padding()
    options = []
    for axes in [0, 1], [1, 0]:
        sizes = (boxes[:, 2:] - boxes[:, :2])[:, axes]
        corners, down, across, width = np.zeros_like(sizes), 0, 0, 0
        for k in np.argsort(-sizes[:, 0], kind="stable"):  # in columns as tall as the tallest
            if down + sizes[k, 0] > sizes[:, 0].max():
                down, across, width = 0, across + width + gap, 0
            corners[k], down, width = (
                (down, across),
                down + sizes[k, 0] + gap,
                max(width, sizes[k, 1]),
            )
        pairs = zip(map(tuple, boxes.tolist()), map(tuple, corners[:, axes].tolist()), strict=True)
        options.append(Padding(windows=tuple(pairs), gap=gap))
    return min(options, key=lambda own: np.prod(np.add(own.shape(inside.shape), gap)))


def mainland(inside: Bools) -> Bools:
    """The nodes inside, less a few that are further from the rest than those are across."""
    rows, columns = np.nonzero(inside)
    for gap in np.hypot(np.ptp(rows) + 1, np.ptp(columns) + 1) / 2 ** np.arange(1, 8, 0.5):
        for top, left, bottom, right in _groups(inside, max(gap, 2), (0, 0)):
            part = np.s_[top:bottom, left:right]
            if inside[part].sum() >= _FAR_SHARE * len(rows) and np.hypot(*inside[part].shape) < gap:
                own = np.zeros_like(inside)
                own[part] = inside[part]
                return own
    return inside


def _groups(inside: Bools, gap: float, corner: tuple[int, int]) -> Iterator[Box]:
    """They are cut apart at bands of so many empty rows or columns."""
    rows, columns = (np.flatnonzero(inside.any(axis=axis)) for axis in (1, 0))
    down, across = (
        np.split(own, np.flatnonzero(np.diff(own) > gap) + 1) for own in (rows, columns)
    )
    if len(down) == len(across) == 1:
        first, last = np.add(
            corner, [[rows[0], columns[0]], [rows[-1] + 1, columns[-1] + 1]]
        ).tolist()
        yield first[0], first[1], last[0], last[1]
        return
    for own in down if len(down) > 1 else [rows]:
        for other in [columns] if len(down) > 1 else across:
            part = inside[own[0] : own[-1] + 1, other[0] : other[-1] + 1]
            yield from _groups(part, gap, (corner[0] + own[0], corner[1] + other[0]))
