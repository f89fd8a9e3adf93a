import numpy as np
import pytest
from scipy import integrate, stats

from gmrfcore import priors

PAIRS = [
    (priors.Gamma(0.7, rate=3), stats.gamma(0.7, scale=1 / 3)),
    (priors.Gamma(2, scale=5), stats.gamma(2, scale=5)),
    (priors.InverseGamma(2, scale=3), stats.invgamma(2, scale=3)),
    (priors.Exponential(4), stats.expon(scale=0.25)),
    (priors.Normal(1, 2), stats.norm(1, 2)),
    (priors.HalfNormal(2), stats.halfnorm(scale=2)),
    (priors.Beta(2, 0.5), stats.beta(2, 0.5)),
    (priors.Uniform(-1, 3), stats.uniform(-1, 4)),
    (priors.LogUniform(0.1, 3), stats.loguniform(0.1, 3)),
]


@pytest.mark.parametrize(("prior", "peer"), PAIRS, ids=lambda value: type(value).__name__)
def test_equal_scipy(prior, peer):
    x, p = np.array([-2, 0.05, 0.3, 0.9, 2.5, 7]), [0.01, 0.4, 0.99]
    np.testing.assert_allclose(prior.logpdf(x), peer.logpdf(x))
    np.testing.assert_allclose(prior.quantile(p), peer.ppf(p))
    assert prior.support == peer.support()


@pytest.mark.parametrize(
    ("prior", "bound"), [(priors.PCPrecision(0.5, 0.1), 4), (priors.PCRange(7, 0.1), 7)]
)
def test_penalised_complexity_priors_have_the_tail_asked_for(prior, bound):
    assert integrate.quad(lambda x: np.exp(prior.logpdf(x)), 0, bound)[0] == pytest.approx(0.1)
    assert prior.quantile([0, 0.1, 1]) == pytest.approx([0, bound, np.inf])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: priors.Gamma(1), "rate= and scale="),
        (lambda: priors.Gamma(1, rate=1, scale=1), "exactly one"),
        (lambda: priors.Gamma(0, rate=1), "shape must be positive"),
        (lambda: priors.Normal(np.nan, 1), "mean must be finite"),
        (lambda: priors.HalfNormal("1"), "sd must be a number"),
        (lambda: priors.Uniform(2, 1), "low must be below high"),
        (lambda: priors.LogUniform(0, 1), "low must be positive"),
        (lambda: priors.PCPrecision(1, 1), "probability"),
    ],
)
def test_bad_parameters(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()
