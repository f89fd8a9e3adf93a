"""Multivariate and shared effects, against answers that the sampler could not have produced."""

import diseases
import numpy as np
import pandas as pd
import pytest
import small_areal as small
from geweke import joint_distribution
from montecarlo import (
    assert_converged,
    assert_matches_weighted,
    assert_mean,
    assert_same_means,
    assert_uniform,
    short_run,
)
from scipy import special, stats
from small_areal import GAMMA, PIECES

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.areal import separable, turned
from gmrfcore.areal.joint import LatentSampler

INTERCEPT, COEF = priors.Normal(0.2, 0.4), priors.Normal(0.1, 0.3)
# Shuffled, with one cell absent and one repeated.
AREA, LEVEL = np.divmod(np.r_[np.random.default_rng(0).permutation(18)[:-1], 4], 3)
X = np.cos(AREA + 2.0 * LEVEL)


@pytest.fixture(params=["Latent", "Turned"])
def route(request, monkeypatch):
    if request.param == "Turned":
        monkeypatch.setattr(turned, "FEW_NODES", 0)
        monkeypatch.setattr(turned, "_OUT_OF_REACH", 0)
    return request.param


def inner(kind, index=AREA, **options):
    if kind.startswith("RW") or kind == "AR1":
        make = effects.AR1 if kind == "AR1" else lambda **k: effects.RandomWalk(int(kind[2]), **k)
        return make(index=small.TIMES[index], **options)
    return getattr(effects, kind)(*[PIECES] * (kind != "IID"), index=index, **options)


def fit(model, route="Latent", draws=3000):
    assert type(LatentSampler(model._problem).latent).__name__ == route
    with short_run():
        return model.sample(draws, chains=2, rng=1, n_jobs=1)


def unit_copies(kind, n_copies, rng, n_each=1000):
    """Each draw's rho, and copies of the effect with unit precision: (draw, node, copy)."""
    parts = [small.prior_draws(kind, PIECES, rng, n_each=n_each) for _ in range(n_copies)]
    return parts[0][1], np.stack([own[2] * np.sqrt(own[0])[:, None] for own in parts], -1)


def lkj(eta, n_levels, n, rng):
    """The correlations of a Wishart matrix."""
    matrices = stats.wishart(2 * eta + n_levels - 1, np.eye(n_levels)).rvs(n, rng)
    sds = np.sqrt(np.diagonal(matrices, 0, 1, 2))
    return matrices / sds[:, None] / sds[:, :, None]


def counts():
    observed = np.random.default_rng(1).poisson(0.7 * np.exp(np.sin(AREA))).astype(float)
    observed[[3, 8]] = np.nan
    return observed, np.full(18, 0.6)


def log_likelihood(predictor, censored=False):
    observed, expected = counts()
    mean = expected * np.exp(predictor)
    total = np.nansum(stats.poisson.logpmf(observed, mean), axis=1)
    return total + censored * np.sum(np.log1p(mean[:, [3, 8]]) - mean[:, [3, 8]], axis=1)


@pytest.mark.parametrize("kind", ["BYM2", "ICAR", "Leroux", "ProperCAR", "IID", "RW1", "AR1"])
@pytest.mark.quick("BYM2")
def test_multivariate_matches_importance_sampling(kind, route):
    rng, effect = np.random.default_rng(2), inner(kind)
    terms = {
        "u": effects.Multivariate(effect, by=LEVEL, correlation=priors.LKJ(1.5), precision=GAMMA)
    }
    options = {"covariates": {"x": X, "last": 1.0 * (LEVEL == 2)}, "censored": (0, 1)}
    posterior = fit(
        gm.ArealModel(*counts(), terms, intercept=INTERCEPT, coef=COEF, **options), route
    )

    rhos, copies = unit_copies(kind, 3, rng, {"BYM2": 2000, "ProperCAR": 9000}.get(kind, 4000))
    correlations, precisions = lkj(1.5, 3, len(rhos), rng), rng.gamma(5, size=(len(rhos), 3))
    u = copies @ np.linalg.cholesky(correlations).swapaxes(1, 2) / np.sqrt(precisions)[:, None]
    betas = rng.normal([0.2, 0.1, 0.1], [0.4, 0.3, 0.3], (len(rhos), 3))
    predictor = u[:, AREA, LEVEL] + betas @ [X**0, X, LEVEL == 2]
    logs, pairs = log_likelihood(predictor, True), np.triu_indices(3, 1)
    nodes = small.TIMES if kind == "AR1" else range(6)  # it has a node for every step
    checks = [
        (np.log(posterior["u_precision"]), np.log(precisions)),
        (posterior["u_correlation"][:, :, *pairs], correlations[:, *pairs]),
        (posterior["u"][:, :, nodes].reshape(2, -1, 18), u.reshape(-1, 18)),
        (posterior["coef"], betas[:, 1:]),
        (np.log(posterior["risk"]), predictor),
    ] + ([(posterior["u_rho"], rhos)] if "u_rho" in posterior else [])
    for k, (draws, reference) in enumerate(checks):
        assert_matches_weighted(draws, reference, logs, name=str(k))


def test_a_turned_effect_with_its_noise_summed_out_matches_dense_algebra(route):
    """One row a cell, and a prior of rho that the copies must not count twice."""
    area, level = np.divmod(np.arange(12), 2)
    y, share = np.sin(area) + 0.5 * level * np.cos(3.0 * area), priors.PCShare(0.5, 0.8)
    effect = effects.Multivariate(inner("BYM2", area, rho=share), by=level, sd={0: 0.5, 1: 0.8})
    family = gm.families.Gaussian(sd=0.3)
    model = gm.ArealModel(y, 1.0 + level, {"u": effect}, intercept=INTERCEPT, family=family)
    posterior = fit(model, route)

    (component,) = model._problem.components
    prior, rhos = component.copy.rho.log_prior(), special.expit(np.linspace(-12, 17, 60))
    grid = np.linspace(-0.99, 0.99, 100)
    between = [[[0.25, 0.4 * r], [0.4 * r, 0.64]] for r in grid]
    signals = (
        np.vstack([np.kron(small.covariance("BYM2", PIECES, k), between) for k in rhos]) + 0.16
    )
    inverses = np.linalg.inv(signals + np.diag(0.09 / (1.0 + level)))
    logs = (np.linalg.slogdet(inverses)[1] - inverses @ (y - 0.2) @ (y - 0.2)) / 2
    logs += np.repeat([prior(rho) + np.log(rho * (1 - rho)) for rho in rhos], len(grid))
    points = np.c_[rhos.repeat(len(grid)), np.tile(grid, len(rhos))]
    weights, means = special.softmax(logs), 0.2 + signals @ inverses @ (y - 0.2)
    found = np.stack([posterior["u_rho"], posterior["u_correlation"][..., 0, 1]], -1)
    assert_mean(found, weights @ points)
    assert_mean(found**2, weights @ np.square(points))
    assert_mean(posterior["risk"], weights @ means)


def test_shared_matches_importance_sampling():
    rng = np.random.default_rng(3)
    parts = {"u": inner("ICAR", precision=GAMMA), "v": inner("IID", precision=GAMMA)}
    terms = {"s": effects.Shared(parts, by=LEVEL, loading=priors.Normal(3, 0.6))}
    posterior = fit(gm.ArealModel(*counts(), terms, intercept=INTERCEPT))

    (precisions, _, u), (_, _, v) = (
        small.prior_draws(kind, PIECES, rng, n_each=3000) for kind in ("ICAR", "IID")
    )
    logs = rng.normal(0, 0.6, (len(u), 3))
    logs -= logs.mean(axis=1, keepdims=True)
    predictor = rng.normal(0.2, 0.4, (len(u), 1)) + np.exp(logs)[:, LEVEL] * (u + v)[:, AREA]
    weights = log_likelihood(predictor)
    np.testing.assert_allclose(posterior["s_loading"].prod(axis=2), 1)
    assert_matches_weighted(np.log(posterior["s_loading"]), logs, weights, name="loadings")
    assert_matches_weighted(np.log(posterior["s_u_precision"]), np.log(precisions), weights)
    assert_matches_weighted(posterior["s"], u + v, weights, name="s")
    assert_matches_weighted(np.log(posterior["risk"]), predictor, weights, name="risk")


@pytest.mark.parametrize("is_flipped", [False, True])
@pytest.mark.parametrize("route", ["Latent", "Modal"])
@pytest.mark.quick("Modal")
def test_a_multivariate_interaction_matches_dense_algebra(route, is_flipped, monkeypatch):
    monkeypatch.setattr(separable, "_pays", lambda *_: route == "Modal")
    area, year, level = np.unravel_index(np.arange(48), (6, 4, 2))
    y = np.sin(area * year) + 0.4 * np.random.default_rng(0).normal(size=48)
    space, time = effects.ICAR(PIECES, index=area), effects.RandomWalk(index=year)
    pair = (time, space) if is_flipped else (space, time)
    terms = {
        "u": effects.Multivariate(space, by=level, sd=0.3, correlation=0.5),
        "g": effects.Multivariate(time, by=level, sd=0.2, correlation=0),
        "w": effects.Multivariate(effects.Interaction(*pair), by=level, sd={0: 0.9, 1: 0.6}),
    }
    family = gm.families.Gaussian(sd=0.5)
    posterior = fit(gm.ArealModel(y, None, terms, intercept=False, family=family), route)

    in_space = small.intrinsic_covariance(PIECES, False)
    in_time = small.intrinsic_covariance(gm.Graph.from_edges([(0, 1), (1, 2), (2, 3)]), True)
    main = np.kron(np.kron(in_space, np.ones((4, 4))), [[0.09, 0.045], [0.045, 0.09]])
    main += np.kron(np.kron(np.ones((6, 6)), in_time), 0.04 * np.eye(2)) + 0.25 * np.eye(48)
    grid = np.linspace(-0.9975, 0.9975, 400)
    own = [np.kron(np.kron(in_space, in_time), [[0.81, 0.54 * r], [0.54 * r, 0.36]]) for r in grid]
    weights = special.softmax([stats.multivariate_normal(cov=main + w).logpdf(y) for w in own])
    means = weights @ [w @ np.linalg.solve(main + w, y) for w in own]
    assert_mean(posterior["w_correlation"][..., 0, 1], weights @ grid)
    found = posterior["w"].swapaxes(2, 3) if is_flipped else posterior["w"]
    assert_mean(found.reshape(2, -1, 48), means, limit=4.8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Latent", "Turned", "Shared"])
def test_joint_distribution(kind, monkeypatch):
    monkeypatch.setattr(turned, "FEW_NODES", 0 if kind == "Turned" else 100)
    area, level = np.divmod(np.arange(12), 2)
    own = inner("BYM2", area, precision=GAMMA)
    effect = (effects.Shared if kind == "Shared" else effects.Multivariate)(own, by=level)
    model = gm.ArealModel([1] * 12, [0.5] * 12, {"u": effect}, intercept=INTERCEPT)
    data = model._observations

    def redraw(draw, rng):
        data.values[:] = data.simulate(draw["risk"][None], np.zeros((1, 0)), rng)[0]

    draws = joint_distribution(LatentSampler(model._problem), redraw, 2500)
    assert_uniform(stats.gamma(5).cdf(draws["u_precision"]), name="precision")
    assert_uniform(draws["u_rho"], name="rho")
    assert_uniform(stats.norm(0.2, 0.4).cdf(draws["intercept"]), name="intercept")
    if kind == "Shared":
        assert_uniform(stats.norm(0, 0.125**0.5).cdf(np.log(draws["u_loading"][:, 0])))
    else:
        assert_uniform((1 + draws["u_correlation"][:, 0, 1]) / 2, name="correlation")


@pytest.mark.parametrize("effect", [effects.Multivariate, effects.Shared])
def test_the_order_of_the_diseases_does_not_matter(effect):
    observed = np.random.default_rng(1).poisson(8 * np.exp(np.sin(AREA) * (1 - LEVEL)))
    orders, found = ([0, 1, 2], [2, 0, 1]), []
    for order in orders:
        by = pd.Series(pd.Categorical(LEVEL, order))
        posterior = fit(gm.ArealModel(observed, [8] * 18, {"u": effect(inner("Leroux"), by=by)}))
        assert posterior.coords["u_level"].tolist() == order
        back = np.argsort(order)
        own = (
            posterior["u_correlation"][:, :, back][..., back]
            if "u_correlation" in posterior
            else None
        )
        by_level = posterior["u_loading" if own is None else "u_precision"][..., back]
        pairs = [] if own is None else [own[..., *np.triu_indices(3, 1)]]
        found.append(np.concatenate([np.log(posterior["risk"]), np.log(by_level), *pairs], -1))
    assert_same_means(*found)


def test_the_scale_of_one_disease_moves_only_its_own_prior():
    y = np.sin(np.arange(18.0))
    terms = {"u": effects.Multivariate(inner("IID"), by=LEVEL)}
    plain, scaled = (
        gm.ArealModel(own, None, terms, family="gaussian")._problem.hyper.members
        for own in (y, y * np.where(LEVEL == 1, 50, 1))
    )
    ratios = [a.prior.sd / b.prior.sd for a, b in zip(scaled[:3], plain, strict=False)]
    np.testing.assert_allclose(ratios, [1, 50, 1])


@pytest.mark.parametrize("family", ["binomial", "negative-binomial", "gaussian", "student-t"])
@pytest.mark.quick("^binomial", "gaussian")
def test_the_two_routes_agree_in_each_family(family, monkeypatch):
    y = np.random.default_rng(1).binomial(20, special.expit(np.sin(AREA) - 1)).astype(float)
    y[5] = np.nan
    terms = {"u": effects.Multivariate(inner("ICAR"), by=LEVEL, precision=GAMMA)}
    is_count = "binomial" in family
    data = (y, np.full(18, 20)) if is_count else (y / 8, None)
    model = gm.ArealModel(*data, terms, covariates=X, family=family)
    exact = fit(model)
    monkeypatch.setattr(turned, "FEW_NODES", 0)
    monkeypatch.setattr(turned, "_OUT_OF_REACH", 0)
    other = fit(model, "Turned")
    for name in "risk", "coef", "u":
        assert_same_means(exact[name], other[name], name=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multivariate", "shared", "bugs", "ohio", "eight"])
def test_studies_converge(name):
    assert_converged(diseases.STUDIES[name]().sample(rng=4))


@pytest.mark.slow
def test_the_two_routes_agree_on_germany(monkeypatch):
    posterior = diseases.multivariate().sample(rng=1)
    monkeypatch.setattr(turned, "FEW_NODES", 1000)
    exact, pairs = diseases.multivariate().sample(rng=2), np.triu_indices(4, 1)
    for name in "u_precision", "u_rho", "coef", "risk":
        assert_same_means(posterior[name], exact[name], name=name)
    assert_same_means(*(own["u_correlation"][..., *pairs] for own in (posterior, exact)))


@pytest.mark.slow
def test_spain_matches_the_published_fit():
    posterior = diseases.spain().sample(rng=1)
    assert_converged(posterior)
    found = np.r_[
        posterior.mean("u_correlation")[np.triu_indices(3, 1)],
        np.mean(1 / posterior["u_precision"], axis=(0, 1)),
    ]
    published = [0.646, 0.347, 0.463, 0.0759, 0.0333, 0.0866]
    gaps = (found - published) / [0.046, 0.060, 0.069, 0.0051, 0.0035, 0.0102]
    print(found.round(4), gaps.round(2))
    assert np.abs(gaps).max() < 0.5


def test_the_halves_of_one_disease_are_alike():
    posterior = diseases.multivariate(diseases.halves()).sample(rng=1)
    print(median := np.median(posterior["u_correlation"][..., 0, 1]))
    assert median > 0.95


@pytest.mark.slow
def test_the_other_cancers_help_to_predict_the_larynx():
    table = diseases.german()
    is_held = (table.site == "larynx") & (np.random.default_rng(0).random(len(table)) < 0.2)
    hidden, truth = table.assign(y=table.y.mask(is_held)), table[is_held]
    alone = {"u": effects.BYM2(diseases.german_graph(), index="area")}
    models = (
        diseases.multivariate(hidden),
        gm.ArealModel("y", "e", alone, data=hidden[hidden.site == "larynx"]),
    )
    scores = []
    for model in models:
        mean = model.sample(rng=1).predict(truth)["cases"]
        scores.append(np.log(stats.poisson.pmf(truth.y, mean).mean(axis=(0, 1))))
    gain = scores[0] - scores[1]
    print(len(gain), np.sum(scores, axis=1), gain.std() * len(gain) ** 0.5)
    assert gain.sum() > 0
