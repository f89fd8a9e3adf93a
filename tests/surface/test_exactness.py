"""Both lattice samplers against answers that they could not have produced."""

import datasets
import numpy as np
import pytest
import small_lattices as small
from montecarlo import (
    assert_matches_weighted,
    assert_mean,
    assert_same_means,
    assert_uniform,
    short_run,
)
from scipy import stats
from small_areal import FAMILIES, distribution
from small_lattices import INTERCEPT, PRECISION, RANGE

import gmrfcore as gm
from gmrfcore import priors
from gmrfcore.surface.joint import chart

METHODS = [
    ("joint", None, "as chosen"),
    ("joint", None, "every move"),
    ("joint", None, "every tile"),
    ("block", 0, "as chosen"),
    ("block", 0, "every move"),
    pytest.param("block", 1, "as chosen", marks=pytest.mark.slow),
]
OBSERVED = np.array([7, 0, 3, np.nan, 2])
EXPECTED = np.array([2.5, 2, 3, 1, 1.5])


@pytest.fixture(params=["as chosen", "every move"])
def moves(request, monkeypatch):
    if request.param == "every move":
        small.every_move(monkeypatch)
    if request.param == "every tile":
        small.with_tiles(monkeypatch)


def log_likelihood(risk):
    return np.nansum(stats.poisson.logpmf(OBSERVED, EXPECTED * risk), axis=1)


@pytest.mark.parametrize("method", ["joint", "block"])
def test_two_nodes_match_quadrature(method):
    lattice = gm.Lattice.from_labels([[0, 0]])
    model = gm.LatticeModel([9], [2], lattice, precision=PRECISION, range=2, intercept=False)
    posterior = model.sample(3000, chains=2, method=method, rng=1, n_jobs=1)

    x = np.stack(np.meshgrid(*[np.linspace(-9, 6, 500)] * 2), axis=-1).reshape(-1, 2)
    # Given x the precision is Gamma(5 + 1, rate), which sums it out.
    rate = 1 + np.sum(x @ small.dense_precision((1, 2), 2) * x, axis=1) / 2
    risk = np.exp(x).mean(axis=1)
    weights = rate**-6 * stats.poisson.pmf(9, 2 * risk)
    assert_mean(posterior["risk"], np.average(risk, weights=weights))
    assert_mean(posterior["risk"] ** 2, np.average(risk**2, weights=weights))
    assert_mean(posterior["precision"], np.average(6 / rate, weights=weights))


@pytest.mark.slow
def test_large_counts_match_quadrature(moves):
    """Two regions of two nodes each. The counts fix each one's sum, and the prior its split."""
    observed, expected = np.array([90_000, 4_000]), np.array([2e4, 2e4])
    lattice = gm.Lattice.from_labels([[0, 0, 1, 1]])
    model = gm.LatticeModel(
        observed, expected, lattice, precision=PRECISION, range=RANGE, intercept=False
    )
    with short_run():
        posterior = model.sample(4000, chains=2, rng=1, n_jobs=1)

    # In each region's log risk and the difference of its nodes, the Jacobian is 1.
    errors, splits = np.linspace(-5, 5, 13), np.linspace(-9, 9, 61)
    grid = np.stack(np.meshgrid(errors, errors, splits, splits), axis=-1).reshape(-1, 4)
    log_risk, half = np.log(observed / expected) + grid[:, :2] / observed**0.5, grid[:, 2:] / 2
    middle = log_risk - np.log(np.cosh(half))
    x = np.stack([middle + half, middle - half], axis=-1).reshape(-1, 4)
    likelihood = stats.poisson.pmf(observed, expected * np.exp(log_risk)).prod(axis=1)
    sums = 0
    for range_ in RANGE.quantile((np.arange(30) + 0.5) / 30):
        matrix = small.dense_precision((1, 4), range_)
        rate = 1 + np.sum(x @ matrix * x, axis=1) / 2  # the precision is Gamma(5 + 2, rate)
        weights = likelihood * np.linalg.det(matrix) ** 0.5 * rate**-7
        values = [rate**0, 7 / rate, np.log(range_) + 0 * rate, *grid.T[:2], *grid.T[:2] ** 2]
        sums += np.array([*values, half[:, 0] ** 2]) @ weights
    truth = sums[1:] / sums[0]
    scores = np.log(posterior["risk"] * expected / observed) * observed**0.5
    nodes = np.log(posterior.surface.draws()[:, :, 0].astype(float))
    assert_mean(posterior["precision"], truth[0], name="precision")
    assert_mean(np.log(posterior["range"]), truth[1], name="range")
    assert_mean(np.concatenate([scores, scores**2], axis=2), truth[2:6], name="risk")
    assert_mean((nodes[..., 0] - nodes[..., 1]) ** 2 / 4, truth[6], name="the split")


@pytest.mark.slow
def test_refined_trajectories_keep_the_prior(monkeypatch):
    """With no data, and steps far too long for the hyperparameters, most moves are refined."""
    monkeypatch.setattr(chart, "WIDENING", 5)
    precision = priors.Gamma(0.7, rate=1)
    model = gm.LatticeModel(
        [np.nan], [1], gm.Lattice.from_labels([[0]]), precision=precision, range=2, intercept=False
    )
    chain = small.warmed_chain(model, rng=np.random.default_rng(1))
    chain.position.control["step"] = 0.6
    draws = small.draws_of(chain, 40_000)
    assert np.mean(draws["n_steps"] > 6) > 0.4
    assert_uniform(stats.gamma(0.7).cdf(draws["precision"]))


@pytest.mark.parametrize(("method", "order", "moves"), METHODS, indirect=["moves"])
@pytest.mark.quick("every")
def test_weighted_model_matches_importance_sampling(method, order, moves):
    lattice, rng = small.awkward_lattice(), np.random.default_rng(2)
    model = gm.LatticeModel(
        OBSERVED, EXPECTED, lattice, precision=PRECISION, range=RANGE, intercept=INTERCEPT
    )
    with short_run():
        posterior = model.sample(3000, chains=2, method=method, block_order=order, rng=3, n_jobs=1)

    precision, range_, field = small.prior_draws(lattice, rng)
    intercept = rng.normal(INTERCEPT.mean, INTERCEPT.sd, len(field))
    surface = np.exp(field + intercept[:, None])
    risk = surface @ lattice.weights.T
    log_weights = log_likelihood(risk)
    for name, truth in {"precision": precision, "range": range_, "risk": risk}.items():
        assert_matches_weighted(np.log(posterior[name]), np.log(truth), log_weights, name=name)
    assert_matches_weighted(posterior["intercept"], intercept, log_weights, name="intercept")
    inside, weights = lattice.inside, np.exp(log_weights)
    mean = np.average(surface, axis=0, weights=weights).reshape(lattice.shape)
    np.testing.assert_allclose(posterior.surface.mean[inside], mean[inside], rtol=0.1)


@pytest.mark.quick("every")
def test_covariates_and_unstructured_effect_match_importance_sampling(moves):
    lattice, rng = small.awkward_lattice(), np.random.default_rng(4)
    on_nodes, by_region = rng.normal(0.5, 1, lattice.shape), rng.normal(size=5)
    model = gm.LatticeModel(
        OBSERVED,
        EXPECTED,
        lattice,
        precision=PRECISION,
        range=RANGE,
        intercept=INTERCEPT,
        covariates={"income": by_region, "radon": on_nodes},
        coef=priors.Normal(0.1, 0.3),
        unstructured=priors.Gamma(3, rate=0.5),
    )
    with short_run():
        posterior = model.sample(3000, chains=2, rng=5, n_jobs=1)

    precision, range_, field = small.prior_draws(lattice, rng)
    intercept = rng.normal(INTERCEPT.mean, INTERCEPT.sd, len(field))
    coef, kappa = rng.normal(0.1, 0.3, (len(field), 2)), rng.gamma(3, 2, len(field))
    effect = rng.standard_normal((len(field), 5)) / np.sqrt(kappa)[:, None]
    risk = np.exp(field + np.outer(coef[:, 1], on_nodes)) @ lattice.weights.T
    risk *= np.exp(intercept[:, None] + np.outer(coef[:, 0], by_region) + effect)
    log_weights = log_likelihood(risk)
    logged = {
        "precision": precision,
        "range": range_,
        "unstructured_precision": kappa,
        "risk": risk,
    }
    for name, truth in logged.items():
        assert_matches_weighted(np.log(posterior[name]), np.log(truth), log_weights, name=name)
    for name, truth in {"intercept": intercept, "coef": coef, "unstructured": effect}.items():
        assert_matches_weighted(posterior[name], truth, log_weights, name=name)


@pytest.mark.parametrize(("method", "order", "moves"), METHODS, indirect=["moves"])
@pytest.mark.slow
def test_joint_distribution(method, order, moves):
    """Geweke (2004): with the counts redrawn after each step, the chain follows the prior."""
    lattice, rng = small.awkward_lattice(), np.random.default_rng(6)
    model = gm.LatticeModel(
        [3, 2, 3, 1, 2], EXPECTED, lattice, precision=PRECISION, range=RANGE, intercept=INTERCEPT
    )
    chain = small.warmed_chain(model, method, order, rng=rng)

    def redraw(risk):
        model._problem.observations.values[:] = rng.poisson(EXPECTED * risk)
        if method == "joint":
            chain.restore()

    draws = small.draws_of(chain, 10_000, redraw)
    precision, range_, intercept, risk = map(draws.get, ("precision", "range", "intercept", "risk"))
    assert_uniform(stats.gamma(5).cdf(precision), name="precision")
    assert_uniform(stats.loguniform(1.5, 8).cdf(range_), name="range")
    assert_uniform(stats.norm(0.2, 0.4).cdf(intercept), name="intercept")
    # The speck has one node, so its log risk is normal given the hyperparameters.
    node, ranges = lattice.weights[[4]].indices[0], np.geomspace(1.5, 8, 30)
    variances = [np.linalg.inv(small.dense_precision(lattice.shape, r))[node, node] for r in ranges]
    sd = np.sqrt(np.interp(range_, ranges, variances) / precision)
    assert_uniform(stats.norm(intercept, sd).cdf(np.log(risk[:, 4])), name="the field")


@pytest.mark.slow
def test_the_samplers_agree_on_real_counts():
    table = datasets.north_carolina()
    lattice = gm.Lattice.from_polygons(table, n_nodes=100, buffer=30_000)
    expected = table.BIR74 * table.SID74.sum() / table.BIR74.sum()
    model = gm.LatticeModel(table.SID74, expected, lattice, range=priors.LogUniform(5e4, 5e5))
    with short_run():
        joint = model.sample(1000, chains=2, rng=7, n_jobs=1)
        block = model.sample(9000, chains=2, method="block", rng=8, n_jobs=1)
    for name in ("precision", "range", "risk"):
        assert_same_means(np.log(joint[name]), np.log(block[name]), name=name)
    assert_same_means(joint["intercept"], block["intercept"])


@pytest.mark.parametrize("family", ["binomial", "negative-binomial", "gaussian"])
@pytest.mark.quick("every move-binomial")
def test_other_likelihoods_match_importance_sampling(family, moves):
    lattice, rng, trials = (
        small.awkward_lattice(),
        np.random.default_rng(9),
        np.array([7, 2, 4, 3, 3]),
    )
    observed = OBSERVED / 3 if family == "gaussian" else OBSERVED
    options = {"precision": PRECISION, "range": RANGE, "intercept": INTERCEPT}
    x = rng.normal(size=5)
    options |= {"covariates": {"x": x}, "coef": priors.Normal(0.1, 0.3)}
    censored = None if family == "gaussian" else (2, 3)
    model = gm.LatticeModel(
        observed, trials, lattice, family=FAMILIES[family], censored=censored, **options
    )
    with short_run():
        posterior = model.sample(1500, chains=2, rng=10, n_jobs=1)

    precision, range_, field = small.prior_draws(lattice, rng)
    intercept, parameter = (
        rng.normal(INTERCEPT.mean, INTERCEPT.sd, len(field)),
        rng.gamma(5, size=len(field)),
    )
    data = model._observations
    coef = rng.normal(0.1, 0.3, (len(field), 1))
    risks = [
        data.risk(field[:, row.indices] + intercept[:, None] + coef * x[i]) @ row.data
        for i, row in enumerate(lattice.weights[[k]] for k in range(5))
    ]
    predictor = data.predictor(np.transpose(risks))
    law = distribution(family, trials, predictor, parameter[:, None])
    log_weights = np.nansum((law.logpmf if censored else law.logpdf)(observed), axis=1)
    log_weights += np.log((law.cdf(3) - law.cdf(1))[:, 3]) if censored else 0
    truths = {
        "precision": precision,
        "range": range_,
        "size": parameter,
        "error_precision": parameter / 25,
    }
    for name in truths.keys() & posterior.keys():
        assert_matches_weighted(
            np.log(posterior[name]), np.log(truths[name]), log_weights, name=name
        )
    assert_matches_weighted(posterior["coef"], coef, log_weights, name="coef")
    assert_matches_weighted(data.predictor(posterior["risk"]), predictor, log_weights)
