"""Small area-level models, and draws from their priors by dense algebra."""

import numpy as np
from scipy import special, stats

import gmrfcore as gm
from gmrfcore import effects, families, priors

CONNECTED = gm.Graph.from_edges(
    [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 2)], weights=[1, 2, 1, 1, 3, 1]
)
PIECES = gm.Graph.from_edges([(0, 1), (1, 2), (3, 4)], ids=range(6), weights=[1, 2, 1])
TIMES = np.array([0, 1, 2, 4, 5, 7])
GAMMA = priors.Gamma(5, rate=1)
SPATIAL = ["ICAR", "BYM2", "Leroux", "ProperCAR"]
KINDS = [*SPATIAL, "IID", "RW1", "RW2", "AR1"]
FAMILIES = {
    "poisson": "poisson",
    "binomial": "binomial",
    "negative-binomial": families.NegativeBinomial(size=GAMMA),
    "gaussian": families.Gaussian(precision=priors.Gamma(5, rate=25)),
}


def effect(kind, graph=PIECES, **options):
    options = options or {"precision": GAMMA}
    if kind in SPATIAL:
        return getattr(effects, kind)(graph, **options)
    if kind.startswith("RW"):
        return effects.RandomWalk(int(kind[2]), index=TIMES, **options)
    return effects.AR1(index=TIMES, **options) if kind == "AR1" else effects.IID(**options)


def intrinsic_covariance(graph, scale):
    covariance = np.linalg.pinv(graph.laplacian().toarray(), 1e-10)
    covariance += np.diag(graph.adjacency.sum(axis=1) == 0)
    for component in set(graph.components) if scale else []:
        nodes = np.ix_(*[graph.components == component] * 2)
        covariance[nodes] /= stats.gmean(np.diag(covariance[nodes]))
    return covariance


def covariance(kind, graph, rho):
    W = graph.adjacency.toarray()
    degrees, identity = W.sum(axis=1), np.eye(len(W))
    walk = gm.Graph.from_edges(np.c_[0:5, 1:6], weights=1 / np.diff(TIMES))
    return {
        "ICAR": lambda: intrinsic_covariance(graph, False),
        "BYM2": lambda: rho * intrinsic_covariance(graph, True) + (1 - rho) * identity,
        "Leroux": lambda: np.linalg.inv(rho * (np.diag(degrees) - W) + (1 - rho) * identity),
        "ProperCAR": lambda: np.linalg.inv(np.diag(degrees + (degrees == 0)) - rho * W),
        "IID": lambda: identity,
        "RW1": lambda: intrinsic_covariance(walk, True),
        "AR1": lambda: rho ** np.abs(np.subtract.outer(TIMES, TIMES)),
    }[kind]()


def prior_draws(kind, graph, rng, n_rhos=200, n_each=1000):
    """Precisions, correlations (a midpoint rule) and effects."""
    low = -1 if kind in ("ProperCAR", "AR1") else 0
    rhos = low + (1 - low) * (np.arange(n_rhos) + 0.5) / n_rhos
    zero = np.zeros(graph.n_nodes)
    units = [rng.multivariate_normal(zero, covariance(kind, graph, rho), n_each) for rho in rhos]
    precisions = rng.gamma(5, size=n_rhos * n_each)
    return precisions, rhos.repeat(n_each), np.vstack(units) / np.sqrt(precisions)[:, None]


def distribution(family, expected, predictor, parameter):
    """SciPy's version of each family. `parameter` is Gamma(5) under the prior."""
    mean = expected * np.exp(predictor)
    if family == "gaussian":
        return stats.norm(predictor, (parameter / 25 * expected) ** -0.5)
    if family == "negative-binomial":
        return stats.nbinom(parameter, parameter / (parameter + mean))
    return (
        stats.poisson(mean)
        if family == "poisson"
        else stats.binom(expected, special.expit(predictor))
    )
