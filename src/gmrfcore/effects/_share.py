"""The penalised-complexity prior of BYM2's spatial share (Riebler and others 2016)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse, special

from .._support.checks import warn
from ..linalg.factor import cholesky
from ..linalg.field import GMRF
from ..model.components import Block
from ..model.hyperparameters import LOGIT_LIMIT
from ..priors import PCShare

_LEAST_LOGIT = -9.0  # below it the distance is linear in rho, and a difference would be rounding


def log_share_prior(prior: PCShare, block: Block) -> Callable[[float], float]:
    """The log density of rho, less a constant. The distance from rho = 0 is exponential.

    With g the eigenvalues of the scaled ICAR's covariance, its square is the sum of
    rho (g - 1) - log(1 + rho (g - 1)).
    """
    from scipy.interpolate import CubicSpline

    structure, n = sparse.csr_array(block.terms[0].matrix), block.size
    null = np.zeros((n, len(block.sums)))
    for column, nodes in zip(null.T, block.sums, strict=True):
        column[nodes] = 1
    if not block.sums:
        raise ValueError("PCShare needs a graph with edges.")
    field, identity = GMRF.intrinsic(structure, null_space=null), sparse.eye_array(n)
    excess = field.variance().sum() - n
    pseudo_logdet = 2 * field.logpdf(np.zeros(n)) + block.rank * math.log(2 * math.pi)
    factor = cholesky(structure + identity)
    logits, squares = np.arange(_LEAST_LOGIT, LOGIT_LIMIT + 1, 0.25), []
    for logit in logits:
        rho, rest = special.expit([logit, -logit])
        logs = factor.refactor(rest * structure + rho * identity).logdet() - pseudo_logdet
        squares.append(rho * excess - logs + len(block.sums) * logit)
    curve = CubicSpline(logits, np.log(squares) / 2 - special.log_expit(logits))

    def distance(logit: float) -> float:
        return math.exp(curve(max(logit, _LEAST_LOGIT))) * special.expit(logit)

    # The samplers stop just short of 1, so the rate makes the statement true of what is left.
    near, far = distance(special.logit(prior.share)), distance(LOGIT_LIMIT)

    def excess_probability(rate: float) -> float:
        return (
            near * special.exprel(-rate * near) / (far * special.exprel(-rate * far))
            - prior.probability
        )

    rate = optimize.brentq(excess_probability, -600 / far, 50 / near)
    if rate < 0:
        warn(
            f"On this graph {prior} needs a negative rate, so it favours a spatial share near 1 "
            f"and does not shrink. To shrink, give a probability over {near / far:.2f}."
        )

    def log_density(rho: float) -> float:
        logit = special.logit(rho)
        held = max(logit, _LEAST_LOGIT)
        slope = 1 + curve(held, 1) / (1 - rho)
        return float(curve(held) + math.log(slope) - rate * distance(logit))

    return log_density
