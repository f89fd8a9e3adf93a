"""Information criteria, from draws of the risks (in rows) and of the family's parameters."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._support.types import Floats
from ..model.observations import Observations


def _batches(risk: Floats) -> Iterator[slice]:
    step = max(1, 2_000_000 // risk.shape[1])
    return (slice(first, first + step) for first in range(0, len(risk), step))


def dic(data: Observations, risk: Floats, parameters: Floats) -> dict[str, float]:
    """Spiegelhalter and others (2002)."""
    mean = sum(data.log_likelihood(risk[k], parameters[k]).sum() for k in _batches(risk)) / len(
        risk
    )
    predictor = np.sum([data.predictor(risk[k]).sum(axis=0) for k in _batches(risk)], axis=0)
    typical = np.exp(np.log(parameters).mean(axis=0, keepdims=True))
    best = data.log_likelihood(data.risk(predictor[None] / len(risk)), typical).sum()
    return {"dic": float(2 * best - 4 * mean), "p_dic": float(2 * (best - mean))}


def waic(data: Observations, risk: Floats, parameters: Floats) -> tuple[dict[str, float], Floats]:
    """Watanabe (2010). Also returns its penalties: the variance of each log likelihood."""
    sums, squares = np.zeros((2, risk.shape[1]))
    log_total = np.full(risk.shape[1], -np.inf)
    for k in _batches(risk):
        values = data.log_likelihood(risk[k], parameters[k])
        log_total = np.logaddexp(log_total, special.logsumexp(values, axis=0))
        sums += values.sum(axis=0)
        squares += (values**2).sum(axis=0)
    penalty = squares / len(risk) - (sums / len(risk)) ** 2
    scores = -2 * (log_total - np.log(len(risk)) - penalty)[data.informative]
    error = np.sqrt(len(scores) * scores.var()) if len(scores) else 0
    return {
        "waic": float(scores.sum()),
        "se": float(error),
        "p_waic": float(penalty.sum()),
    }, penalty
