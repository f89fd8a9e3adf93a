"""Share the pieces of the regions among the pixels of another grid, by area."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import geometry
from .._support.types import Floats, Ints
from .frame import Frame
from .grid import expand
from .mesh import Mesh
from .pixels import Pixels, drawn_regions

_SLIVER = 1e-6  # of a pixel's side
_BLOCK = 2**18  # pixels
_SWEEPS = 20  # of proportional fitting


@dataclass(frozen=True)
class Sharing:
    """Entries that each give a pixel part of a piece. A piece's shares add up to one."""

    piece: Ints
    pixel: Ints
    share: Floats


def regrid(mesh: Mesh, pieces: Pixels, frame: Frame) -> Sharing:
    """The frame must hold the regions. A pixel gets nothing from a region that misses it."""
    everyone, own = np.arange(len(pieces.pixel)), pieces.frame
    if _nests(own, frame):
        return Sharing(everyone, pieces.where_in(frame), np.ones(len(everyone)))
    cover = frame.overlap(geometry.repair(drawn_regions(mesh, frame), mesh.regions.ids))
    if cover.nnz > len(everyone):  # then the frame has the smaller pixels
        shared = _shared(frame, np.flatnonzero(np.bincount(cover.indices)), own).T.tocsr()
    else:
        shared = _shared(own, np.flatnonzero(np.bincount(pieces.pixel)), frame)
    entries = shared[pieces.pixel].tocoo()
    covered = cover[pieces.region[entries.row], entries.col]
    piece, pixel, area, covered = (
        part[covered > 0] for part in (entries.row, entries.col, entries.data, covered)
    )
    # On a border it is unknown where in a pixel the region lies. But its area is known in each
    # pixel of both grids, so the entries are scaled to add up to the one and the other in turn.
    slot = np.unique(pieces.region[piece] * np.int64(frame.size) + pixel, return_inverse=True)[1]
    for _ in range(_SWEEPS):
        area *= covered / np.bincount(slot, area)[slot]
        area *= pieces.area[piece] / np.bincount(piece, area)[piece]
    specks = np.flatnonzero(np.bincount(piece, minlength=len(everyone)) == 0)
    return Sharing(
        np.r_[piece, specks],
        np.r_[pixel, frame.pixels_at(own.centres(pieces.pixel[specks]), own.crs)],
        np.r_[area / pieces.area[piece], np.ones(len(specks))],
    )


def _nests(small: Frame, large: Frame) -> bool:
    """Whether each pixel of one lies within a pixel of the other."""
    if small.crs != large.crs:
        return False
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * large.shape[::-1]
    xy = large.coordinates(np.r_[corners, [[1, 0], [0, 1]]])
    places = small.places(xy, small.crs)
    is_parallel = np.count_nonzero((places[4:] - places[0]).round()) == 2
    return is_parallel and np.abs(places - places.round()).max() < 1e-4


def _shared(small: Frame, pixels: Ints, large: Frame) -> sparse.csr_array:
    """The share of these pixels of one frame (rows) that is in each pixel of another (columns).

    A small pixel is taken for an upright box on the large grid, which is exact if the two grids
    are parallel. The more it is turned, the more boxes it is cut into.
    """
    rows, columns, shares = [], [], []
    for block in np.array_split(pixels, math.ceil(len(pixels) / _BLOCK)):
        corners = np.c_[np.divmod(block, small.shape[1])[::-1]]
        middle, right, below = (
            large.places(small.coordinates(corners + place), small.crs)
            for place in ([0.5, 0.5], [1, 0.5], [0.5, 1])
        )
        across, down = 2 * (right - middle), 2 * (below - middle)
        slant = np.minimum(np.abs(across), np.abs(down)).max(initial=0)
        parts = min(math.ceil(8 * slant + _SLIVER), 4)
        found = sparse.csr_array((len(block), large.size))
        for u, v in (np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts - 0.5:
            found += _boxes(middle + u * across + v * down, np.hypot(across, down) / parts, large)
        entries = found.tocoo()
        rows.append(block[entries.row])
        columns.append(entries.col)
        shares.append(entries.data / parts**2)
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(shares), places), (small.size, large.size))


def _boxes(middles: Floats, sides: Floats, frame: Frame) -> sparse.csr_array:
    """The share of each upright box in each pixel. They are given in columns and rows."""
    low, high = middles - sides / 2, middles + sides / 2
    first = np.floor(low + _SLIVER * sides).clip(0, frame.shape[::-1]).astype(np.intp)
    counts = np.ceil(high - _SLIVER * sides).clip(0, frame.shape[::-1]).astype(np.intp) - first
    box, step = expand(counts.prod(axis=1))
    places = first[box] + np.c_[np.divmod(step, counts[box, 0])[::-1]]
    shares = (np.minimum(high[box], places + 1) - np.maximum(low[box], places)) / sides[box]
    pixel = places @ [1, frame.shape[1]]
    return sparse.csr_array((shares.prod(axis=1), (box, pixel)), (len(middles), frame.size))
