"""Models that one Student-t and one Gaussian stand-in do not cover."""

import datasets
import geopandas
import numpy as np
import pandas as pd
import pytest
import small_areal as small
from montecarlo import assert_converged, assert_matches_weighted, assert_mean, short_run
from scipy import special, stats

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.areal import joint
from gmrfcore.areal.survey import bent_normal
from gmrfcore.mcmc.adaptation import bend

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def grid(n):
    across = [(k, k + 1) for k in range(n * n) if (k + 1) % n]
    return gm.Graph.from_edges(across + [(k, k + n) for k in range(n * n - n)])


@pytest.mark.parametrize("coding", ["own level", "reference level", "far origin"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_level_without_cases_matches_quadrature(coding, family):
    observed, expected, level = np.array([0, 0, 7, 12]), np.full(4, 20), np.array([1.0, 1, 0, 0])
    x = {"own level": level, "reference level": 1 - level, "far origin": level + 3}[coding]
    options = {"intercept": priors.Normal(-1, 30), "coef": priors.Normal(1, 15), "family": family}
    model = gm.ArealModel(observed, expected, {}, covariates=x, **options)
    assert joint.LatentSampler(model._problem).system.offsets.shape[0] == 1
    posterior = model.sample(2000, chains=2, rng=1, n_jobs=1)

    # The grid is of the two levels' predictors.
    empty, other = np.meshgrid(np.linspace(-120, 3, 2500), np.linspace(-2.5, 1.5, 200))
    coef = (empty - other) / (x[0] - x[2])
    intercept = other - coef * x[2]
    logs = stats.norm(-1, 30).logpdf(intercept) + stats.norm(1, 15).logpdf(coef)
    for count, predictor in zip(observed, [empty, empty, other, other], strict=True):
        total = np.exp(predictor) if family == "poisson" else np.logaddexp(0, predictor)
        logs += count * predictor - 20 * total
    weights = special.softmax(logs)
    for name, truth in {"intercept": intercept, "coef": coef}.items():
        for power in (1, 2):
            assert_mean(posterior[name] ** power, np.sum(weights * truth**power), name=name)
    assert_mean(model._observations.predictor(posterior["risk"])[..., 0], np.sum(weights * empty))


def test_chains_start_near_the_data_when_the_stand_in_drifts():
    terms = {"u": small.effect("Leroux"), "v": small.effect("IID")}
    model = gm.ArealModel(
        [0, 0, 0, 2, 2, 16], [3, 2, 2, 1, 3, 2], terms, intercept=priors.Normal(0.2, 0.4)
    )
    sampler = joint.LatentSampler(model._problem)
    sampler.prepare([None], 100)
    assert sampler.first[0].drift is not None
    for seed in range(200):
        chain = sampler.start(np.random.Generator(np.random.SFC64(seed)), 100)
        np.testing.assert_allclose(chain.reference.mean, sampler.first[1].mean, atol=0.1)


def test_a_beta_binomial_predictor_past_the_range_of_exp_is_no_false_mode():
    observed = np.random.default_rng(1).binomial(40, stats.beta(3, 9).rvs(48, random_state=1))
    areas = np.random.RandomState(0).permutation(48) // 8
    terms = {"u": effects.ICAR(small.PIECES, index=areas), "v": effects.IID()}
    model = gm.ArealModel(observed, [40] * 48, terms, family="beta-binomial")
    with short_run():
        posterior = model.sample(200, chains=2, rng=1)
    assert posterior.mean("intercept") == pytest.approx(
        special.logit(observed.mean() / 40), abs=0.2
    )


def test_every_move_together_matches_importance_sampling(monkeypatch):
    def explore(chain):
        state = chain.state
        state.mixture = joint.explore(chain.log_densities, state.origin, state.root, chain.rng)[0]
        state.mixture_rate, state.n_searches, state.n_sweeps = 1, 1, 2
        state.drift = chain._fit_drift()

    monkeypatch.setattr(joint.LatentChain, "_explore", explore)
    observed, x = np.array([0, 1, 6, 2]), np.array([1.0, 0, 0, 0])
    model = gm.ArealModel(
        observed,
        [2] * 4,
        {"v": effects.IID(precision=priors.Gamma(1, rate=0.3))},
        covariates=x,
        intercept=priors.Normal(0, 0.5),
        coef=priors.Normal(0, 5),
        family=gm.families.NegativeBinomial(size=priors.Gamma(1, rate=0.2)),
    )
    posterior = model.sample(8000, chains=2, rng=1, n_jobs=1)
    rng, n = np.random.default_rng(2), 400_000
    precision, size = rng.gamma(1, [[1 / 0.3], [5]], (2, n))
    intercept, coef = rng.normal(0, [[0.5], [5]], (2, n))
    predictor = (intercept + np.outer(x, coef) + rng.normal(size=(4, n)) / precision**0.5).clip(
        None, 50
    )
    logs = stats.nbinom.logpmf(observed[:, None], size, size / (size + 2 * np.exp(predictor))).sum(
        axis=0
    )
    for name, truth in {
        "v_precision": np.log(precision),
        "size": np.log(size),
        "risk": predictor.T,
    }.items():
        assert_matches_weighted(np.log(posterior[name]), truth, logs, name=name)
    assert_matches_weighted(posterior["coef"], coef[:, None], logs, name="coef")


def test_a_level_without_cases_converges_beside_a_spatial_effect():
    rng, level = np.random.default_rng(0), np.arange(36) % 6 == 0
    observed = rng.poisson(5 * np.exp(rng.normal(0, 0.3, 36))) * ~level
    terms = {"u": effects.BYM2(grid(6))}
    assert_converged(gm.ArealModel(observed, [5] * 36, terms, covariates=1.0 * level).sample(rng=2))


def test_overdispersion_beside_bym2_converges():
    rng = np.random.default_rng(0)
    observed = rng.poisson(50 * rng.gamma(3, 1 / 3, 64))
    terms = {"u": effects.BYM2(grid(8))}
    assert_converged(
        gm.ArealModel(observed, [50] * 64, terms, family="negative-binomial").sample(rng=1)
    )


def test_both_humps_of_bym_on_pennsylvania_are_found():
    counties = geopandas.read_file(datasets.path("pennsylvania/counties.geojson")).set_index(
        "county"
    )
    table = pd.read_csv(datasets.path("pennsylvania/strata.csv"))
    strata = table[["race", "gender", "age"]]
    expected = gm.expected_counts(table.population, table.cases, area=table.county, stratum=strata)
    prior, graph = priors.Gamma(1, rate=5e-4), gm.Graph.from_polygons(counties)
    terms = {"u": effects.ICAR(graph, precision=prior), "v": effects.IID(precision=prior)}
    model = gm.ArealModel(
        table.groupby("county").cases.sum(), expected, terms, covariates=counties.smoking
    )
    posterior = model.sample(rng=1)
    assert_converged(posterior)
    assert (posterior["u_precision"] > 500).mean() == pytest.approx(0.12, abs=0.03)


def test_rounding_never_lifts_the_density():
    rng = np.random.default_rng(0)
    year = rng.integers(2000, 2025, 49)
    observed = 0.05 * year + rng.normal(0, 0.5, 49)
    model = gm.ArealModel(
        observed, None, {"u": effects.BYM2(grid(7))}, covariates=year, family="gaussian"
    )
    chain = joint.LatentSampler(model._problem).new_chain(rng, 0)
    with short_run():
        chain.survey()
    logs = np.arange(10, 59, 0.25)
    thetas = np.c_[logs, np.tile(chain.state.origin[1:], (len(logs), 1))]
    # Under the default prior, the tail falls as the square root of the precision.
    levelled = chain.log_densities(thetas) + logs / 2
    assert (
        np.isfinite(levelled[logs < 24]).all() and levelled.max() < levelled[logs < 24].max() + 0.5
    )


def test_a_bent_normal_is_recovered_from_its_densities_and_a_poor_fit_is_refused():
    bends, centre, root = (
        np.array([0.3, -0.4]),
        np.array([0.1, -0.2]),
        np.array([[0.5, 0], [0.2, 0.4]]),
    )
    points = np.random.default_rng(0).normal(0, 0.6, (100, 2))
    values = stats.multivariate_normal(centre, root @ root.T).logpdf(bend(points, bends))
    found = bent_normal(points, values + points @ bends)
    for own, truth in zip(found, (bends, centre, root), strict=True):
        np.testing.assert_allclose(own, truth, atol=0.01)
    assert bent_normal(points, values + np.sin(8 * points[:, 0])) is None
    assert bent_normal(points[:8], values[:8]) is None
