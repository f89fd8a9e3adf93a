"""Coefficients of layers whose likelihood levels off, as that of a raster of 0s and 1s does.

A region's risk is a sum over pixels. As the coefficient falls, only the pixels at the layer's least
value are left in it. If every region with cases has some, the likelihood is flat from there on.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._support.types import Floats, Ints
from ..model.problem import Problem

LEVELLED = 6  # a pixel whose risk is exp(-6) of the others' no longer counts


@dataclass(frozen=True)
class Plateau:
    layer: int
    beta: int
    # For each flat side, as a sign: the mean distance of the other pixels from that end.
    reaches: dict[int, float]


def pixels_of(problem: Problem, layer: int) -> tuple[Floats, Ints, Floats]:
    """For each pixel, or else each piece: the layer's value, the row, and the weight in that."""
    data, weights = problem.data, problem.field.lattice.weights
    rows = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
    means = data.design[rows, data.layer_betas[layer]]
    if (table := data.layers.pixels) is None:
        return means + data.layers.on_pieces[layer], rows, weights.data
    is_first = np.diff(table.pieces.ravel(), prepend=-1).reshape(table.pieces.shape) != 0
    depths = np.diff(table.starts)
    used = (table.weights > 0) & np.repeat(is_first, depths, axis=0)
    pieces = np.repeat(table.pieces, depths, axis=0)[used]
    values = means[pieces] + table.covariates[:, layer][used]
    return values, rows[pieces], weights.data[pieces] * table.weights[used]


def plateaus(problem: Problem) -> Iterator[Plateau]:
    data = problem.observations
    for layer, beta in enumerate(
        problem.data.layer_betas.tolist() if data.link != "identity" else []
    ):
        if beta >= len(problem.regression.mean):  # it is of a smooth, whose prior holds it
            continue
        values, rows, weights = pixels_of(problem, layer)
        reaches, tolerance = {}, 1e-5 * np.ptp(values)
        for sign in -1, 1:
            gaps = np.max(sign * values) - sign * values
            at_end = gaps <= tolerance
            has_some = np.bincount(rows, at_end * weights) > 1e-9
            if has_some[data.bounded[0]].all() and not at_end.all():
                reaches[sign] = float(np.average(gaps[~at_end], weights=weights[~at_end] + 1e-300))
        if reaches:
            yield Plateau(layer, beta, reaches)
