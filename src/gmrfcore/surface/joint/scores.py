"""The mean score of each mode that the kriging leaves to the noise. See `Modes.forward`.

Where thousands of modes are each informed a little, as by events, the posterior mean of each one's
noise is its sd times its score. Together they would hold the hyperparameters back, so the noise is
centred there. Only the speed of the sampler depends on this.
"""

import math

import numpy as np
from scipy import fft, linalg

from ..._support.types import Array, Floats
from .kriging import KrigingPlan
from .survey import Survey

# The noise's variance from following the hyperparameters, above which the extra passes pay.
_LEAST_DRIFT = 1.0
_N_SCALES = 8  # draws from which that is judged


def plan_scores(survey: Survey, unexplained: Floats, kriging: KrigingPlan) -> Array | None:
    """In the layout of the noise."""
    domain, n_periods = survey.domain, survey.domain.periods.n
    # A site's score falls as the variance that it sees grows, and at a ratio of 1 cancels it.
    ratios = survey.sites.precision * unexplained
    on_nodes = (survey.scores * ((1 - ratios) / (1 + ratios)).clip(0)) @ survey.slopes
    if not on_nodes.any():
        return None
    grids = np.zeros((n_periods, *domain.shape), np.float32)
    grids.flat[domain.padded(domain.nodes)] = on_nodes
    scores = np.array([domain.layout.in_strips(fft.dctn(own, norm="ortho")) for own in grids])

    sds, by_pattern = survey.sds[kriging.block], kriging.patterns.T @ scores[:, kriging.block]
    for own, part in zip(by_pattern, kriging.parts, strict=True):
        signals = (part.functionals * sds).astype(float)
        gram = signals @ signals.T
        gram += 1e-6 * (np.trace(gram) / len(gram) + 1e-30) * np.eye(len(gram))
        own -= linalg.solve(gram, signals @ (sds * own), assume_a="pos") @ part.functionals
    scores[:, kriging.block] = kriging.inverse.T @ by_pattern
    root = np.linalg.cholesky(domain.correlations(survey.scales) + 1e-9 * np.eye(n_periods))
    scores = root.T.astype(np.float32) @ scores

    chosen = survey.history[:: math.ceil(len(survey.history) / _N_SCALES)]
    drift = np.var([domain.sds(own) for own in chosen], axis=0) @ np.sum(scores**2, axis=0)
    return scores.ravel() if drift > _LEAST_DRIFT else None
