"""Information criteria, from draws of the risks (in rows) and of the family's parameters."""

from collections.abc import Iterable

import numpy as np
from scipy import special

from .._support.types import Floats
from ..model.observations import Observations

Batches = Iterable[tuple[Floats, Floats]]


def dic(data: Observations, batches: Batches) -> dict[str, float]:
    """Spiegelhalter and others (2002)."""
    n, total, predictor, logs = 0, 0.0, np.zeros(len(data.values)), []
    for risk, parameters in batches:
        n, total = n + len(risk), total + data.log_likelihood(risk, parameters).sum()
        predictor += data.predictor(risk).sum(axis=0)
        logs.append(np.log(parameters))
    mean, typical = total / n, np.exp(np.vstack(logs).mean(axis=0, keepdims=True))
    best = data.log_likelihood(data.risk(predictor[None] / n), typical).sum()
    return {"dic": float(2 * best - 4 * mean), "p_dic": float(2 * (best - mean))}


def waic(data: Observations, batches: Batches) -> tuple[dict[str, float], Floats]:
    """Watanabe (2010). Also returns its penalties: the variance of each log likelihood."""
    sums, squares = np.zeros((2, len(data.values)))
    n, log_total = 0, np.full(len(data.values), -np.inf)
    for risk, parameters in batches:
        n, values = n + len(risk), data.log_likelihood(risk, parameters)
        log_total = np.logaddexp(log_total, special.logsumexp(values, axis=0))
        sums += values.sum(axis=0)
        squares += (values**2).sum(axis=0)
    penalty = squares / n - (sums / n) ** 2
    scores = -2 * (log_total - np.log(n) - penalty)[data.informative]
    error = np.sqrt(len(scores) * scores.var()) if len(scores) else 0
    return {
        "waic": float(scores.sum()),
        "se": float(error),
        "p_waic": float(penalty.sum()),
    }, penalty
