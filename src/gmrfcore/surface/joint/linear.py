"""A linear model of one source's predictors, from a few draws of its pieces' values."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ..._support.types import Floats
from ._pixels import PixelSums
from .tables import PieceTable


@dataclass(frozen=True)
class Tangents:
    """predictor = offset + sum slopes * field over a region's pieces + design @ betas."""

    offset: Floats
    # The part of the offset that grows with the variance within a region (Jensen's inequality).
    convexity: Floats
    sd: Floats  # of the predictor
    slopes: Floats
    design: sparse.csr_array
    shares: list[Floats]  # the slopes, and then each draw's, scaled to a sum of one in each region


def tangents(pieces: PieceTable, values: list[Floats], covariates: Floats) -> Tangents:
    """`covariates` are the derivatives of the pieces' values in the layers' betas."""
    predicted, drawn = zip(*(_predict(pieces, own) for own in values), strict=True)
    # The weights count for one draw, in case the chain has not moved.
    slopes = (sum(drawn) + pieces.weights) / (len(drawn) + 1)
    mean_value, mean_predictor = np.mean(values, axis=0), np.mean(predicted, axis=0)
    layers = sparse.eye_array(pieces.design.shape[1], format="csr")[pieces.betas_on_pieces]
    design = sparse.diags_array(pieces.by_region(slopes)) @ pieces.design
    design += sparse.csr_array(pieces.by_region(slopes * covariates).T) @ layers
    return Tangents(
        offset=mean_predictor - pieces.by_region(slopes * mean_value),
        convexity=mean_predictor - _predict(pieces, mean_value)[0],
        sd=np.std(predicted, axis=0),
        slopes=slopes,
        design=sparse.csr_array(design),
        shares=[own / pieces.by_piece(pieces.by_region(own)) for own in (slopes, *drawn)],
    )


def values_of(pieces: PieceTable, field: Floats, betas: Floats) -> tuple[Floats, Floats]:
    """The pieces' values on the link's scale, and their derivatives in the layers' betas."""
    values, betas = field + pieces.by_piece(pieces.design @ betas), betas[pieces.betas_on_pieces]
    if pieces.pixels is None:
        return values + betas @ pieces.covariates, pieces.covariates
    sums = PixelSums(pieces.pixels, pieces.link == "logit")
    tilted = sums.tilted(values, betas)
    rest = values if pieces.link == "log" else -np.log(sums.complement)
    return np.log(sums.risk) + rest, tilted


def _predict(pieces: PieceTable, values: Floats) -> tuple[Floats, Floats]:
    """The regions' predictors, and their derivatives in the pieces' values."""
    weights = pieces.weights
    if pieces.link == "identity":
        return pieces.by_region(weights * values), weights
    if pieces.link == "log":
        risks = weights * np.exp(values.clip(-300, 300))
        totals = pieces.by_region(risks)
        return np.log(totals), risks / pieces.by_piece(totals)
    p, q = special.expit(np.outer([1, -1], values.clip(-300, 300)))
    success, failure = pieces.by_region(weights * [p, q])
    return np.log(success / failure), weights * p * q / pieces.by_piece(success * failure)
