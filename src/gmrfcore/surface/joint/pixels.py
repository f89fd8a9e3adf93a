"""The pixels of each piece, laid out for _pixels.pyx."""

import numpy as np

from ..._support.types import Floats, Ints
from ...model.field import PixelTable
from ._pixels import N_LANES


def pixel_table(piece: Ints, weights: Floats, covariates: Floats) -> PixelTable:
    """From arrays by pixel, which is the last axis. Every piece has at least one."""
    counts = np.bincount(piece)
    order = np.argsort(-counts, kind="stable")
    pieces = np.pad(order, (0, -len(order) % N_LANES), "edge").reshape(-1, N_LANES)
    starts = np.r_[0, np.cumsum(counts[pieces[:, 0]])].astype(np.int64)
    group, lane = np.divmod(np.argsort(order)[piece], N_LANES)
    row = starts[group] - (np.cumsum(counts) - counts)[piece]
    row[np.argsort(piece, kind="stable")] += np.arange(len(piece))

    table = np.zeros((starts[-1], N_LANES), np.float32)
    values = np.zeros((starts[-1], len(covariates), N_LANES), np.float32)
    table[row, lane] = weights / np.bincount(piece, weights)[piece]
    values[row, :, lane] = covariates.T
    last = (len(order) - 1) % N_LANES
    for array in (table, values):
        array[starts[-2] :, ..., last:] = array[starts[-2] :, ..., last, None]
    return PixelTable(starts, pieces.astype(np.intc), table, values)
