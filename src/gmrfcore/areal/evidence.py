"""The marginal likelihood of an area-level model, by bridge sampling in (theta, z)."""

import math

import numpy as np
from scipy import optimize

from .._support import cores
from .._support.blas import one_blas_thread
from .._support.threads import Poll, map_on_threads
from .._support.types import Floats
from ..mcmc import runner
from ..mcmc.adaptation import bend, unbend
from ..mcmc.bridge import bridge
from ..mcmc.chain import Trace
from ..model.hyperparameters import Correlation
from ..model.problem import Problem
from ..priors import Prior
from .joint import LatentChain, LatentSampler

_CHAINS = 4
_DEGREES = 6


def log_evidence(
    problem: Problem, draws: int, rng: np.random.Generator, n_jobs: int | None
) -> tuple[float, float]:
    """The log evidence and its standard error, up to a constant that does not depend on any rho.

    The other side of the bridge is a Student-t for theta, fitted in warm-up, times a standard
    normal z. Each chain has its own, and so gives an independent estimate.
    """
    from scipy import stats  # which is slow to import

    sampler, hyper = LatentSampler(problem, separate=False), problem.hyper

    def estimate(seed: np.random.SeedSequence, poll: Poll) -> tuple[float, float]:
        bits = np.random.SFC64(seed)
        chain: LatentChain = sampler.start(
            np.random.Generator(bits), 2 * sampler.default_warmup, poll
        )
        trace = Trace(
            {name: np.empty(draws) for name in ["log_weight", *(m.name for m in hyper.free)]}
        )
        while left := chain.warmup + draws - chain.iteration:
            poll()
            chain.advance(min(left, 50), trace)
        state, coordinates = chain.state, [m.coordinate(trace.arrays[m.name]) for m in hyper.free]
        ours = np.reshape(coordinates, (-1, draws)).T - state.origin
        theirs, densities = np.empty(ours.shape), np.zeros((2, draws))
        if hyper.free:
            fit = stats.multivariate_t(state.centre, state.root @ state.root.T, _DEGREES)
            bent = fit.rvs(draws, chain.rng).reshape(draws, -1)
            theirs[:] = unbend(bent, state.bends)
            densities[0] = fit.logpdf(bent) + np.nan_to_num(theirs) @ state.bends
            densities[1] = fit.logpdf(bend(ours, state.bends)) + ours @ state.bends
        theirs += state.origin
        weights: Floats = np.empty(draws)
        for first in range(0, draws, 100):
            poll()
            chain.at.weigh(theirs[first : first + 100], chain.rng, weights[first:])
        weights = np.nan_to_num(weights, nan=-np.inf, neginf=-np.inf)
        return bridge(weights - densities[0], trace.arrays["log_weight"] - densities[1])

    seeds, n_threads = runner.chain_seeds(rng, _CHAINS), cores.n_threads(n_jobs)
    with one_blas_thread():
        sampler.prepare([None], 0)
        values, errors = np.transpose(map_on_threads(estimate, seeds, n_threads))
    total = values.mean()
    for component in problem.components:
        for rho in filter(None, component.rhos):
            if rho.parameter.prior:  # it is truncated to its range
                total -= math.log(_mass(rho.parameter, rho.parameter.prior))
            else:
                total += rho.function()(rho.parameter.fixed) / 2
    return total, math.sqrt(max(np.mean(errors**2), values.var(ddof=1)) / _CHAINS)


def _mass(rho: Correlation, prior: Prior) -> float:
    """The prior's probability of the range that the sampler covers, by inverting its quantiles."""

    def below(value: float) -> float:
        value = np.clip(value, *prior.quantile([0, 1]))  # against rounding
        return optimize.bisect(lambda p: np.sign(prior.quantile(p) - value), 0, 1, xtol=1e-15)

    mass = below(rho.value(rho.high)) - below(rho.value(rho.low))
    if mass < 1e-9:
        raise ValueError(f"The prior of {rho.name} has almost no mass from {rho.floor:g} to 1.")
    return mass
