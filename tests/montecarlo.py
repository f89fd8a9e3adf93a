"""Comparisons within Monte Carlo error."""

import contextlib
import warnings

import numpy as np

from gmrfcore.results.diagnostics import convergence, standard_error

LEAST_ESS = 100


def assert_mean(draws, truth, truth_error=0.0, *, limit=4.5, name=""):
    """The mean of an array (chain, draw, ...) is within `limit` standard errors of the truth.

    Chains that are stuck have a large standard error, so they are refused first.
    """
    assert_mixes(draws, name)
    error = np.hypot(standard_error(draws), truth_error)
    scores = np.abs(draws.mean(axis=(0, 1)) - truth) / error
    assert np.all(scores < limit), f"{name} is {np.max(scores):.1f} standard errors off"


def assert_mixes(draws, name=""):
    ess = np.min(convergence(np.asarray(draws, float))[1])
    assert ess >= LEAST_ESS, f"{name} has an ESS of {ess:.0f}, too few to test anything"


def assert_same_means(first, second, **options):
    assert_mixes(second, options.get("name", ""))
    assert_mean(first, second.mean(axis=(0, 1)), standard_error(second), **options)


def assert_matches_weighted(draws, reference, log_weights, *, name=""):
    """The first two moments agree with an importance sample, which has draws in rows."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    assert 1 / (weights @ weights) > 2000, "the reference is too noisy to test anything"
    centre = weights @ reference
    for power in (1, 2):
        values = (reference - centre) ** power
        truth = weights @ values
        error = np.sqrt(weights**2 @ (values - truth) ** 2)
        assert_mean((draws - centre) ** power, truth, error, name=f"moment {power} of {name}")


def assert_uniform(probabilities, *, name=""):
    """A chain of probability transforms has the first two moments of a uniform."""
    centred = np.asarray(probabilities)[None] - 0.5
    assert standard_error(centred).max() < 0.025, f"{name} mixes too slowly to test anything"
    assert_mean(centred, 0, name=name)
    assert_mean(centred**2, 1 / 12, name=f"the spread of {name}")


def assert_converged(posterior):
    for name in posterior._sampled():
        assert np.nanmax(posterior.rhat(name)) <= 1.01, name
        assert posterior.ess(name).min() >= 400, name


@contextlib.contextmanager
def short_run():
    """Silence the warnings of a run that is too short or too coarse on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
