"""`outcome_scale`, and the warning when it is far from the data's."""

import re
import warnings

import numpy as np
import pytest
from montecarlo import assert_matches_weighted, short_run
from scipy import optimize, stats

import gmrfcore as gm
from gmrfcore import precisions, priors
from gmrfcore.wishart import scale
from gmrfcore.wishart.joint import WishartSampler

PAIR = gm.Graph.from_edges([(0, 1)])
GRID = gm.Graph.from_edges(
    [(k, k + 1) for k in range(100) if k % 10 < 9] + [(k, k + 10) for k in range(90)]
)


def prior_draws(spatial, outcomes, df, variance, rng, n):
    """The precisions of two areas and of two diseases, by Bartlett's decomposition."""
    car, spread = precisions.proper_car(PAIR, 0.5).toarray(), (df - 2) * variance
    K = np.tile(car, (n, 1, 1))
    if spatial != "car":
        K = stats.wishart(df + 1, car / (df - 2)).rvs(2 * n, rng)
        K = K[(K[:, 0, 1] < 0) | (spatial == "gwishart")][:n]
    linked = (rng.random(n) < 0.5) | (outcomes == "wishart")
    root = np.zeros((n, 2, 2))
    root[:, 0, 0] = np.sqrt(rng.chisquare(df + linked) if spatial == "car" else df - 2)
    root[:, 1, 0], root[:, 1, 1] = linked * rng.normal(size=n), np.sqrt(rng.chisquare(df, n))
    return K, root @ root.mT / spread


@pytest.mark.parametrize("outcomes", ["gwishart", "wishart"])
@pytest.mark.parametrize("spatial", ["truncated", "gwishart", "car"])
@pytest.mark.quick("truncated-gwishart", "car-wishart")
def test_the_posterior_matches_importance_sampling(spatial, outcomes):
    rng, n = np.random.default_rng(1), 200_000
    observed, expected = np.array([[9, 11], [2, 1]]), np.full((2, 2), 5)
    options = {"spatial": spatial, "outcomes": outcomes, "intercept": priors.Normal(0, 0.3)}
    model = gm.WishartModel(observed, expected, PAIR, rho=0.5, df=5, outcome_scale=0.2, **options)
    posterior = model.sample(4000, thin=3, rng=1)
    assert posterior.ess("risk").min() > 2000

    K, C = prior_draws(spatial, outcomes, 5, 0.2, rng, n)
    left, right = (np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in (K, C))
    predictor = rng.normal(0, 0.3, (n, 1, 2)) + left.mT @ rng.normal(size=(n, 2, 2)) @ right
    log_weights = (observed * predictor - expected * np.exp(predictor.clip(None, 50))).sum((1, 2))
    free = ([0, 1, 1], [0, 0, 1]) if spatial == "car" else ([1, 1], [0, 1])
    ours = posterior["outcome_precision"]
    assert spatial == "car" or (ours[..., 0, 0] == 5).all()
    assert_matches_weighted(ours[..., *free], C[:, *free], log_weights)
    logs = np.log(posterior["risk"]).reshape(4, -1, 4)
    assert_matches_weighted(logs, predictor.reshape(n, 4), log_weights)
    if outcomes == "gwishart":
        links = posterior["outcome_graph"][..., 0, 1]
        assert_matches_weighted(links, 1.0 * (C[:, 0, 1] != 0), log_weights)


def counts(variances, expected, seed=0):
    """Diseases whose log risks are multiples of one field."""
    rng = np.random.default_rng(seed)
    field = gm.GMRF(precisions.proper_car(GRID, 0.99)).sample(rng=rng)
    expected = np.full((100, len(variances)), float(expected))
    return 1.0 * rng.poisson(expected * np.exp(np.outer(field, np.sqrt(variances)))), expected


def told(observed, expected, **options):
    model = gm.WishartModel(observed, expected, GRID, rho=0.99, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", gm.ConvergenceWarning)
        model.sample(2, warmup=0, chains=1, rng=1)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("spatial", ["truncated", "car"])
@pytest.mark.parametrize(("variance", "given"), [(0.03, 1), (0.5, 0.002)])
def test_a_far_scale_warns_and_its_advice_works(variance, given, spatial):
    data = counts([variance] * 2, 300)
    text = told(*data, spatial=spatial, outcome_scale=given)
    advice = float(re.search(r"prior .* Try outcome_scale=(.*)\.$", text)[1])
    assert advice == pytest.approx(variance, rel=0.4)
    assert not told(*data, spatial=spatial, outcome_scale=advice)


def test_the_right_scale_shows_the_correlation():
    model = gm.WishartModel(
        *counts([0.03] * 2, 300), GRID, spatial="car", rho=0.99, outcome_scale=0.03
    )
    with short_run():
        K = model.sample(300, warmup=300, chains=1, rng=1)["outcome_precision"]
    assert np.median(-K[..., 0, 1] / np.sqrt(K[..., 0, 0] * K[..., 1, 1])) > 0.85


def test_what_the_warning_looks_at():
    assert not told(*counts([0.3, 1], 50))
    assert not told(*counts([0.01] * 2, 0.2)), "counts that say little"
    observed, expected = counts([0.5, 0.5, 0.5], 300)
    observed[:, 1], observed[:, 2], observed[:9, 0] = np.nan, 0, np.nan
    assert not told(observed, expected)
    observed, expected = counts([0.003, 0.003], 1e4)
    observed[:, 1], expected[:, 1] = np.arange(100) == 0, 0.01
    assert "Try outcome_scale=0.00" in told(observed, expected), "beside one that says little"
    assert "fit them apart" in told(*counts([0.001, 1], 1e5))
    observed, expected = counts([0.5] * 2, 3000)
    assert not told(observed, 1e6 * expected), "populations in place of expected counts"
    assert "outcome_scale" in told(observed, expected, covariates=np.log(observed.sum(axis=1)))


def test_the_likelihood_of_the_variance_is_laplaces():
    observed, expected, x = np.array([[9.0], [2]]), np.full((2, 1), 4), np.array([1.0, -2])
    prior = {"intercept": priors.Normal(0.5, 1), "coef": priors.Normal(0, 1)}
    problem = gm.WishartModel(observed, expected, PAIR, rho=0.5, covariates=x, **prior)._problem
    system, right = WishartSampler(problem, np.zeros(1)).system, []
    for variance in scale._VARIANCES[9:]:
        covariance = variance * np.linalg.inv([[1, -0.5], [-0.5, 1]]) + 1 + np.outer(x, x)
        normal = stats.multivariate_normal([0.5, 0.5], covariance)
        best = optimize.minimize(
            lambda z, normal=normal: 4 * np.exp(z).sum() - z @ [9, 2] - normal.logpdf(z), [0, 0]
        )
        hessian = np.linalg.inv(covariance) + np.diag(4 * np.exp(best.x))
        right.append(-best.fun - np.linalg.slogdet(hessian)[1] / 2)
    assert np.ptp(scale.log_likelihoods(problem, system, 0)[9:] - right) < 0.1


def test_a_checkpoint_belongs_to_its_scale(tmp_path):
    def run(**options):
        model = gm.WishartModel(np.ones((2, 2)), np.ones((2, 2)), PAIR, rho=0.5, **options)
        with short_run():
            model.sample(4, warmup=4, chains=1, rng=1, checkpoint=tmp_path / "run")

    run()
    run(outcome_scale=1)
    with pytest.raises(ValueError, match="other data"):
        run(outcome_scale=0.5)


@pytest.mark.parametrize(
    ("shape", "value", "words"),
    [((2,), 0.1, "give precision"), ((2, 2), 0, "positive"), ((2, 2), 1e-300, "from 1e-06")],
)
def test_bad_scales(shape, value, words):
    with pytest.raises(ValueError, match=f"outcome_scale.*{words}"):
        gm.WishartModel(np.ones(shape), np.ones(shape), PAIR, outcome_scale=value)
