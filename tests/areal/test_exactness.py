"""The area-level samplers against answers that they could not have produced."""

import datasets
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
from scipy import stats
from small_areal import CONNECTED, GAMMA, PIECES

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.areal import classic, latent
from gmrfcore.areal.joint import LatentSampler

OBSERVED, EXPECTED = np.array([6, 3, 0, np.nan, 2, 4]), np.array([3, 2, 2, 1, 3, 2])
INTERCEPT = priors.Normal(0.2, 0.4)
METHODS = [
    {"method": "joint"},
    *({"method": method} for method in classic.METHODS),
    {"method": "structured", "pilot": True, "block_size": 2, "oversample": 2},
    {"method": "taylor", "block_size": 2},
]


def check(posterior, truths, log_weights):
    for name, truth in truths.items():
        scale = np.log if name.endswith(("precision", "size")) else np.asarray
        assert_matches_weighted(scale(posterior[name]), scale(truth), log_weights, name=name)


def fit(model, draws=8000, **options):
    with short_run():
        return model.sample(draws, chains=2, rng=1, n_jobs=1, **options)


@pytest.mark.parametrize("kind", [kind for kind in small.KINDS if kind != "RW2"])
@pytest.mark.parametrize("constraints", ["basis", "kriging"])
@pytest.mark.quick("basis-BYM2", "kriging-ICAR")
def test_each_effect_matches_importance_sampling(kind, constraints, monkeypatch):
    if constraints == "kriging":
        monkeypatch.setattr(latent, "_LEAST_CONSTRAINED", 3)
    rng, x = np.random.default_rng(1), np.array([1, 0, 2, -1, 0.5, -1])
    weights = np.array([1, -1, 2, 1, 0, 0.5]) if constraints == "kriging" else np.ones(6)
    terms = {"u": small.effect(kind, precision=GAMMA, weights=weights)}
    model = gm.ArealModel(
        OBSERVED, EXPECTED, terms, intercept=INTERCEPT, covariates=x, coef=priors.Normal(0, 0.3)
    )
    posterior = fit(model, 32_000)

    precision, rho, u = small.prior_draws(kind, PIECES, rng)
    intercept, coef = rng.normal(0.2, 0.4, len(u)), rng.normal(0, 0.3, (len(u), 1))
    predictor = intercept[:, None] + coef * x + u * weights
    log_weights = np.nansum(stats.poisson.logpmf(OBSERVED, EXPECTED * np.exp(predictor)), axis=1)
    truths = {"u_precision": precision, "intercept": intercept, "coef": coef}
    check(posterior, truths | ({"u_rho": rho} if "u_rho" in posterior else {}), log_weights)
    assert_matches_weighted(np.log(posterior["risk"]), predictor, log_weights)
    assert_matches_weighted(
        posterior["u"][..., small.TIMES if kind == "AR1" else slice(None)], u, log_weights
    )


@pytest.mark.parametrize("kind", ["ICAR", "BYM2"])
@pytest.mark.parametrize("rest", ["a basis", "a constraint", "missing"])
@pytest.mark.parametrize("level", ["flat", "normal"])
@pytest.mark.quick("flat-a basis-BYM2", "normal-a constraint-ICAR", "flat-missing-ICAR")
def test_a_mainland_that_carries_the_intercept_matches_importance_sampling(
    kind, rest, level, monkeypatch
):
    monkeypatch.setattr(latent, "_LEAST_CONSTRAINED", 2 if rest == "a constraint" else 3)
    graph = gm.Graph.from_edges([(0, 1), (1, 2), (2, 3), (4, 5)], weights=[1, 2, 1, 1])
    rng, x = np.random.default_rng(1), np.array([3, 2, 4, 1, 2.5, 1])
    observed = np.where((np.arange(6) > 3) & (rest == "missing"), np.nan, OBSERVED)
    options = {"covariates": x, "coef": priors.Normal(0, 0.1)}
    options |= {"intercept": INTERCEPT} if level == "normal" else {}
    model = gm.ArealModel(observed, EXPECTED, {"u": small.effect(kind, graph)}, **options)
    is_held = level == "normal" or rest != "missing"
    assert len(LatentSampler(model._problem).latent.carriers) == 4 * is_held
    posterior = fit(model, 16_000)

    precision, _, u = small.prior_draws(kind, graph, rng)
    coef = rng.normal(0, 0.1, (len(u), 1))
    intercept = rng.normal(0.2, 0.4, len(u)) if level == "normal" else rng.uniform(-3, 3, len(u))
    predictor = intercept[:, None] + coef * x + u
    log_weights = np.nansum(stats.poisson.logpmf(observed, EXPECTED * np.exp(predictor)), axis=1)
    truths = {"u_precision": precision, "intercept": intercept, "coef": coef, "u": u}
    check(posterior, truths, log_weights)
    assert_matches_weighted(np.log(posterior["risk"]), predictor, log_weights)


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize(
    ("kind", "graph"), [("ICAR", CONNECTED), ("ICAR", PIECES), ("Leroux", PIECES)]
)
@pytest.mark.quick("graph0.*single-site'", "graph1.*pilot", "graph2.*taylor.*block")
def test_each_method_matches_importance_sampling(options, kind, graph):
    terms = {"u": small.effect(kind, graph), "v": effects.IID(sd=priors.Uniform(0.25, 0.7))}
    posterior = fit(gm.ArealModel(OBSERVED, EXPECTED, terms), 8000, **options)

    rng = np.random.default_rng(2)
    precision, rho, u = small.prior_draws(kind, graph, rng)
    sd = rng.uniform(0.25, 0.7, len(u))
    v = rng.standard_normal(u.shape) * sd[:, None]
    # Under its flat prior exp(intercept) is Gamma, so it can be summed out and then drawn.
    known, total = ~np.isnan(OBSERVED), np.nansum(OBSERVED)
    rate = np.exp(u + v)[:, known] @ EXPECTED[known]
    log_weights = (u + v)[:, known] @ OBSERVED[known] - total * np.log(rate)
    intercept = np.log(rng.gamma(total, 1 / rate))
    check(
        posterior, {"u_precision": precision, "u": u, "v": v, "intercept": intercept}, log_weights
    )
    assert_matches_weighted(posterior["v_precision"] ** -0.5, sd, log_weights)
    if kind == "Leroux":
        check(posterior, {"u_rho": rho}, log_weights)


@pytest.mark.parametrize("family", small.FAMILIES)
@pytest.mark.quick("^binomial")
def test_each_family_matches_importance_sampling_with_censoring(family):
    observed, expected = np.array([6, np.nan, 0, np.nan, np.nan, 4]), np.array([6, 3, 2, 1, 4, 5])
    low, high = np.array([[0, 0, 0, np.nan, 3, 0], [0, 1, 0, np.nan, np.inf, 0]])
    observed = observed / 3 if family == "gaussian" else observed
    model = gm.ArealModel(
        observed,
        expected,
        {"u": small.effect("BYM2")},
        intercept=INTERCEPT,
        family=small.FAMILIES[family],
        censored=None if family == "gaussian" else (low, high),
    )
    posterior, rng = fit(model), np.random.default_rng(3)

    precision, rho, u = small.prior_draws("BYM2", PIECES, rng)
    intercept, parameter = rng.normal(0.2, 0.4, len(u)), rng.gamma(5, size=len(u))
    law = small.distribution(family, expected, intercept[:, None] + u, parameter[:, None])
    truths = {"u_precision": precision, "u_rho": rho, "u": u, "intercept": intercept}
    if family == "gaussian":
        log_weights = np.nansum(law.logpdf(observed), axis=1)
        truths["error_precision"] = parameter / 25
    else:
        log_weights = np.nansum(law.logpmf(observed), axis=1)
        log_weights += np.log((law.cdf(high) - law.cdf(low - 1))[:, [1, 4]]).sum(axis=1)
        truths |= {"size": parameter} if "size" in posterior else {}
    check(posterior, truths, log_weights)


def test_second_order_walk_matches_dense_algebra():
    y, structure = (
        np.array([1, 2.5, 2, 5, 4, 9]),
        gm.precisions.random_walk(small.TIMES, 2).toarray(),
    )
    structure *= stats.gmean(np.diag(np.linalg.pinv(structure, 1e-10)))
    model = gm.ArealModel(y, None, {"u": small.effect("RW2")}, family=gm.families.Gaussian(sd=1))
    posterior, grid = fit(model), np.linspace(0.01, 30, 1500)
    covariances = np.linalg.inv(np.eye(6) + grid[:, None, None] * structure)
    log_weights = (
        GAMMA.logpdf(grid)
        + 2 * np.log(grid)
        + (np.linalg.slogdet(covariances)[1] + covariances @ y @ y) / 2
    )
    weights = np.exp(log_weights - log_weights.max())
    assert_mean(posterior["u_precision"], np.average(grid, weights=weights))
    assert_mean(posterior["risk"], np.average(covariances @ y, 0, weights))
    np.testing.assert_allclose(posterior["u"].sum(axis=2), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "family"),
    [(options, "poisson") for options in METHODS]
    + [(METHODS[0], family) for family in [*list(small.FAMILIES)[1:], "censored"]],
    ids=str,
)
@pytest.mark.quick("joint'}-poisson", "structured-centred")
def test_joint_distribution(options, family):
    terms = {"u": small.effect("Leroux"), "v": small.effect("IID")}
    model = gm.ArealModel(
        [1] * 6, EXPECTED, terms, intercept=INTERCEPT, family=small.FAMILIES.get(family, "poisson")
    )
    settings = {"oversample": None, "block_size": None, "pilot": False} | options
    joint = options["method"] == "joint"
    sampler = (
        LatentSampler(model._problem)
        if joint
        else classic.ClassicSampler(model._problem, **settings)
    )
    data = model._observations

    def redraw(draw, rng):
        parameter = np.array([[draw[name] for name in data.parameter_names]])
        observed = data.simulate(draw["risk"][None], parameter, rng)[0]
        hidden = (observed < 3) & (family == "censored")
        data.values[:] = observed
        if family == "censored":
            data.__init__(
                data.family,
                np.where(hidden, np.nan, observed),
                data.expected,
                np.where(hidden, [[0], [2]], np.nan),
            )

    draws = joint_distribution(
        sampler, redraw, 10_000 if family != "poisson" else 2500 if joint else 3000
    )
    for name in draws.keys() & {"u_precision", "v_precision", "size", "error_precision"}:
        assert_uniform(
            stats.gamma(5, scale=1 / 25 if name[0] == "e" else 1).cdf(draws[name]), name=name
        )
    assert_uniform(draws["u_rho"], name="rho")
    assert_uniform(stats.norm(0.2, 0.4).cdf(draws["intercept"]), name="intercept")
    assert_uniform(stats.norm.cdf(draws["v"] * np.sqrt(draws["v_precision"])[:, None]), name="v")


@pytest.mark.filterwarnings("error")
def test_german_bym_reference_values():
    posterior = datasets.german_bym().sample(rng=1)
    assert_converged(posterior)
    assert_mean(posterior["u_precision"], 13.60, 0.02)
    assert_mean(posterior["v_precision"], 229.5, 1)
    quantiles = np.quantile(posterior["u_precision"], [0.025, 0.5, 0.975])
    assert quantiles == pytest.approx([9.85, 13.39, 18.5], rel=0.04)
    np.testing.assert_allclose(posterior["u"].sum(axis=2), 0, atol=1e-9)


@pytest.mark.parametrize(("power", "precision", "rho"), [(-1, 12.62, 0.9757), (-2, 12.33, 0.9752)])
@pytest.mark.quick("^-1")
def test_german_leroux_reference_values(power, precision, rho):
    posterior = datasets.german_leroux(power).sample(3000, rng=1)
    assert_mean(posterior["u_precision"], precision, 0.005)
    assert_mean(posterior["u_rho"], rho, 0.00005)


@pytest.mark.parametrize("options", METHODS[1:], ids=str)
@pytest.mark.quick("taylor.*block")
def test_the_papers_samplers_agree_with_the_default_on_real_counts(options):
    table = (
        datasets.counts("ohio_lung")
        .query("year == 1988")
        .groupby("region")[["deaths", "population"]]
        .sum()
    )
    terms = {
        "u": effects.ICAR(
            datasets.graph("ohio_lung/ohio.graph"), precision=priors.Gamma(2, scale=25)
        )
    }
    model = gm.ArealModel(
        table.deaths,
        table.population,
        terms | {"v": effects.IID(precision=priors.Gamma(2, scale=50))},
    )
    ours, theirs = (
        fit(model, 2000),
        fit(model, 2000, thin=10 if "single" in options["method"] else 4, **options),
    )
    assert theirs.ess("u_precision") > 50
    for name in ("u_precision", "v_precision", "risk"):
        assert_same_means(np.log(ours[name]), np.log(theirs[name]), name=name, limit=5)


def test_scotland_matches_geobugs_once_its_islands_are_fixed_at_zero():
    table, graph = (
        datasets.counts("scotland_lip"),
        datasets.graph("scotland_lip/scotland_geobugs.txt"),
    )
    published = pd.read_csv(datasets.path("scotland_lip/geobugs_posterior.csv"), index_col=0)
    mainland = graph.adjacency.sum(axis=1) > 0

    def scotland(weights, shape):
        terms = {
            "b": effects.ICAR(graph, precision=priors.Gamma(shape, rate=0.0005), weights=weights)
        }
        options = {"covariates": table.aff / 10, "coef": priors.Normal(0, 1e5**0.5)}
        posterior = gm.ArealModel(table.observed, table.expected, terms, **options).sample(
            4000, rng=1
        )
        return {
            "alpha0": posterior["intercept"],
            "alpha1": posterior["coef"],
            "sigma": posterior["b_precision"] ** -0.5,
        }

    for label, weights, shape in [("islands free", None, 0.5), ("islands zero", mainland, 0.5)]:
        draws = scotland(weights, shape)
        print(
            label,
            {
                name: (values.mean().round(3), values.std().round(3))
                for name, values in draws.items()
            },
        )
    for name, values in draws.items():  # the example leaves the power of tau unsaid
        assert abs(values.mean() - published["mean"][name]) < 0.16 * published.sd[name]
        assert values.std() == pytest.approx(published.sd[name], rel=0.06)
