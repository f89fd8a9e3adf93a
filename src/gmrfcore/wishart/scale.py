"""Warn when `outcome_scale` is far from the variance that the counts show.

The posterior cannot tell, since the prior in question pulls it. So each disease is fitted alone,
at the mode of the spatial prior: log risk = X beta + u, where u has the precision (D - rho W) / v.
Laplace's approximation gives the likelihood of v, which is what `outcome_scale` stands for.
"""

import contextlib

import numpy as np
from scipy import sparse

from .._support.checks import warn
from .._support.types import Bools, Floats
from ..linalg.factor import cholesky
from .joint import WishartSystem
from .problem import WishartProblem

_VARIANCES = np.logspace(-6, 3, 28)
_FAR = 10  # times; under the default prior, 3% of variances are as far from its scale
_EVIDENCE = 4.5  # a fall in the log likelihood: three standard errors
_NEWTON_STEPS, _NEWTON_TOLERANCE = 100, 0.01


def warn_if_far(problem: WishartProblem, system: WishartSystem, names: list[object]) -> None:
    """For the diseases of these names. Counts that say little give no warning."""
    curves = {}
    for disease, name in enumerate(names):
        with contextlib.suppress(np.linalg.LinAlgError):  # its coefficients are not identified
            curves[name] = log_likelihoods(problem, system, disease)
    far = [
        f"{_estimate(logs):.2g} for {name!r}"
        for name, logs in curves.items()
        if _is_far(problem.outcome_scale, logs)
    ]
    if not far:
        return
    suits_all = ~np.any([_is_far(_VARIANCES, logs) for logs in curves.values()], axis=0)
    mend = "The diseases differ too much for any one outcome_scale; fit them apart."
    if suits_all.any():
        pooled = np.where(suits_all, sum(curves.values()), -np.inf)
        mend = f"Try outcome_scale={_estimate(pooled):.2g}."
    warn(
        f"The prior of outcome_precision is centred on a variance of {problem.outcome_scale:g}, "
        f"but the counts show about {', '.join(far)}. So that prior distorts the correlations "
        f"between diseases, and the smoothing. {mend}"
    )


def _estimate(logs: Floats) -> float:
    """The variance's geometric mean, under a flat prior on its root."""
    weights = np.exp(logs - logs.max()) * np.sqrt(_VARIANCES)
    return float(np.exp(np.average(np.log(_VARIANCES), weights=weights)))


def _is_far(scales: Floats | float, logs: Floats) -> Bools:
    """Whether the counts rule a scale out, and by a wide margin."""
    fall = logs.max() - np.interp(np.log(scales), np.log(_VARIANCES), logs)
    return (fall > _EVIDENCE) & (np.abs(np.log(scales / _estimate(logs))) > np.log(_FAR))


def log_likelihoods(problem: WishartProblem, system: WishartSystem, disease: int) -> Floats:
    """Of each of the variances, less a constant, at the greatest rho."""
    data, design, graph = system.columns[disease], system.design.T, problem.graph
    diagonal, degrees = graph.pattern.diagonal, graph.adjacency.sum(axis=1)
    car = graph.pattern.matrix(-problem.rhos[-1] * graph.adjacency[graph.rows, graph.columns])
    car.data[diagonal] = degrees
    hessian = sparse.csr_array(car, copy=True)
    factor = cholesky(hessian, "band")
    prior_mean, prior_precision = system.beta_mean[disease], system.beta_precision
    # The first fit starts from the crude level, and each later one from the fit before.
    beta = np.linalg.lstsq(design, np.full(len(design), data.level()))[0]
    u, logs = np.zeros(len(design)), []
    for variance in _VARIANCES:
        for _ in range(_NEWTON_STEPS):
            predictor = design @ beta + u
            means = data.exposure * data.risk(predictor)
            pull, beta_pull = car @ u / variance, prior_precision * (beta - prior_mean)
            density = data.values @ predictor - means.sum()
            density -= (u @ pull + (beta - prior_mean) @ beta_pull) / 2
            gradient = data.values - means - pull
            beta_gradient = design.T @ (data.values - means) - beta_pull

            # Newton's step, with u eliminated from the equations of beta.
            hessian.data[:] = car.data / variance
            hessian.data[diagonal] += means
            cross = means[:, None] * design
            gains = factor.refactor(hessian).solve(cross)
            schur = np.diag(prior_precision) + gains.T @ (car @ design) / variance
            beta_step = np.linalg.solve(schur, beta_gradient - gains.T @ gradient)
            step = factor.solve(gradient) - gains @ beta_step
            if gradient @ step + beta_gradient @ beta_step < _NEWTON_TOLERANCE:
                break
            length = max(1, np.abs(design @ beta_step + step).max())  # exp() punishes long steps
            u, beta = u + step / length, beta + beta_step / length
        logdet = len(u) * np.log(variance) + factor.logdet() + np.linalg.slogdet(schur)[1]
        logs.append(density - logdet / 2)
    return np.array(logs)
