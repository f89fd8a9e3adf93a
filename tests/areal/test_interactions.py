"""Interactions of two effects, against dense algebra and published fits."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import datasets
import geopandas
import numpy as np
import pandas as pd
import pytest
import released_runs
import shapely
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
from small_areal import GAMMA, PIECES

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.areal import separable
from gmrfcore.areal.joint import LatentSampler

YEARS = np.array([0, 1, 2, 4])
# Shuffled, with one cell absent and one repeated.
CELLS = np.r_[np.random.default_rng(0).permutation(24)[:-1], 5]
AREA, PERIOD = np.divmod(CELLS, 4)
YEAR = YEARS[PERIOD]


def factor(kind, index):
    if kind == "IID":
        return effects.IID(index=index)
    if kind.startswith("RW"):
        return effects.RandomWalk(int(kind[2]), index=index)
    if kind.endswith("AR1"):
        return effects.AR1(index=index, stationary=kind == "AR1")
    return getattr(effects, kind)(PIECES, index=index)


def in_time(kind, rho=0.0):
    """The covariance at YEARS."""
    if kind == "AR1":
        return rho ** np.abs(np.subtract.outer(YEARS, YEARS))
    if kind == "started AR1":
        root = np.linalg.inv(np.eye(5) - rho * np.eye(5, k=-1))[YEARS]
        return root @ root.T
    if kind == "IID":
        return np.eye(4)
    covariance = np.linalg.pinv(gm.precisions.random_walk(YEARS, int(kind[2])).toarray(), 1e-10)
    return covariance / stats.gmean(np.diag(covariance))


def fit(model, draws=4000):
    with short_run():
        return model.sample(draws, chains=2, rng=1, n_jobs=1)


@pytest.fixture(params=["factor", "modes"])
def route(request, monkeypatch):
    if request.param == "modes":
        for name in ("FEW_CELLS", "MANY_CELLS", "MOST_CELLS"):
            monkeypatch.setattr(separable, name, 0)
    return request.param


@pytest.mark.parametrize("space", ["IID", "ICAR"])
@pytest.mark.parametrize("time", ["IID", "RW1", "RW2"])
@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.quick("False-RW.-ICAR", "modes-True-IID-ICAR", "factor-True-RW1-IID")
def test_knorr_helds_types_match_dense_algebra(route, flipped, space, time):
    rng = np.random.default_rng(1)
    y, weights = rng.normal(size=24), rng.uniform(1, 6, 24)
    y[3], factors = np.nan, (factor(space, AREA), factor(time, YEAR))
    terms = {
        "u": effects.ICAR(PIECES, precision=2, index=AREA),
        "g": effects.RandomWalk(precision=3, index=YEAR),
        "w": effects.Interaction(*factors[:: -1 if flipped else 1], precision=GAMMA),
    }
    family, level = gm.families.Gaussian(sd=1), priors.Normal(0, 1)
    model = gm.ArealModel(y, weights, terms, family=family, intercept=level)
    assert bool(separable.separable(model._problem)) == (route != "factor" and space != "IID")
    posterior = fit(model)

    own = np.kron(small.covariance(space, PIECES, 0), in_time(time))
    seen, grid = ~np.isnan(y), np.linspace(0.02, 25, 800)[:, None, None]
    rest = 1 + small.covariance("ICAR", PIECES, 0)[np.ix_(AREA, AREA)] / 2 + np.diag(1 / weights)
    rest += in_time("RW1")[np.ix_(PERIOD, PERIOD)] / 3
    inverses = np.linalg.inv((rest + own[np.ix_(CELLS, CELLS)] / grid)[:, seen][:, :, seen])
    logs = (np.linalg.slogdet(inverses)[1] - inverses @ y[seen] @ y[seen]) / 2
    mass, crossed = np.exp(logs + GAMMA.logpdf(grid.ravel())), own[:, CELLS[seen]] / grid
    means = crossed @ inverses @ y[seen]
    variances = np.diag(own) / grid[:, 0] - np.sum(crossed @ inverses * crossed, axis=2)
    w = (posterior["w"].swapaxes(2, 3) if flipped else posterior["w"]).reshape(2, -1, 24)
    assert_mean(posterior["w_precision"], np.average(grid.ravel(), weights=mass))
    assert_mean(w, np.average(means, 0, mass))
    assert_mean(w**2, np.average(means**2 + variances, 0, mass))
    np.testing.assert_allclose(w @ (own @ np.linalg.pinv(own, 1e-10)), w, atol=1e-8)


@pytest.mark.parametrize(
    ("space", "time"),
    [
        ("Leroux", "AR1"),
        ("ProperCAR", "started AR1"),
        ("ICAR", "AR1"),
        ("Leroux", "RW1"),
        ("Leroux", "RW2"),
    ],
)
@pytest.mark.quick("modes-Leroux-AR1", "factor-.*started")
def test_factors_with_a_rho_match_dense_algebra(route, space, time):
    rng = np.random.default_rng(2)
    y = rng.normal(size=6)[AREA] + rng.normal(0, 0.4, 24)
    w = effects.Interaction(factor(space, AREA), factor(time, YEAR), precision=2)
    family = gm.families.Gaussian(sd=0.4)
    posterior = fit(gm.ArealModel(y, None, {"w": w}, family=family, intercept=False))

    nodes, widths = np.polynomial.legendre.leggauss(80)
    middles = (nodes + 1) / 2
    first = middles if space == "Leroux" else 2 * middles - 1
    rhos = np.stack(np.meshgrid(first, 2 * middles - 1, indexing="ij"), -1).reshape(-1, 2)
    parts = [small.covariance(space, PIECES, rho)[np.ix_(AREA, AREA)] for rho in first]
    others = [in_time(time, rho)[np.ix_(PERIOD, PERIOD)] for rho in 2 * middles - 1]
    inverses = np.linalg.inv([a * b / 2 + 0.16 * np.eye(24) for a in parts for b in others])
    mass = np.exp((np.linalg.slogdet(inverses)[1] - inverses @ y @ y) / 2)
    mass *= np.outer(widths, widths).ravel()
    assert ("w_rho1" in posterior, "w_rho2" in posterior) == (space != "ICAR", "AR1" in time)
    for name, values in zip(("w_rho1", "w_rho2"), rhos.T, strict=True):
        for power in (1, 2) if name in posterior else ():
            assert_mean(posterior[name] ** power, np.average(values**power, weights=mass))
    assert_mean(posterior["risk"], np.average(y - 0.16 * inverses @ y, 0, mass))


@pytest.mark.parametrize("time", ["RW1", "RW2", "IID"])
@pytest.mark.quick("modes-RW1")
def test_several_interactions_with_strata_weights_and_slopes_match_dense_algebra(route, time):
    rng, cells, sex = np.random.default_rng(4), np.tile(CELLS, 2), np.repeat([0.0, 1.0], 24)
    area, period = np.divmod(cells, 4)
    y, weights, x = rng.normal(size=48), rng.uniform(1, 6, 48), np.c_[sex, rng.normal(size=48)]
    y[period == 3], year = np.nan, YEARS[period]
    space, walk = factor("ICAR", area), factor(time, year)
    terms = {
        "u": effects.ICAR(PIECES, precision=2, index=area),
        "s": effects.IID(precision=4, index=area, weights=sex - 0.5),
        "g": effects.RandomWalk(precision=3, index=year),
        "w": effects.Interaction(space, walk, precision=GAMMA, weights=sex),
        "v": effects.Interaction(walk, space, precision=3, weights=2 - 2 * sex),
        "e": effects.Interaction(factor("IID", area), factor("IID", year), precision=6),
    }
    normal, family = priors.Normal(0, 1), gm.families.Gaussian(sd=1)
    model = gm.ArealModel(
        y, weights, terms, covariates=x, family=family, intercept=normal, coef=normal
    )
    assert bool(separable.separable(model._problem)) == (route == "modes")
    posterior = fit(model, 3000)

    in_space = small.covariance("ICAR", PIECES, 0)
    own = np.kron(in_space, in_time(time))[np.ix_(cells, cells)]
    rest = 1 + x @ x.T + in_space[np.ix_(area, area)] / 2 + np.equal.outer(cells, cells) / 6
    rest += np.equal.outer(area, area) * np.outer(sex - 0.5, sex - 0.5) / 4
    rest += in_time("RW1")[np.ix_(period, period)] / 3 + own * np.outer(1 - sex, 1 - sex) * 4 / 3
    seen, grid = ~np.isnan(y), np.linspace(0.02, 25, 800)
    prior = rest + own * np.outer(sex, sex) / grid[:, None, None]
    inverses = np.linalg.inv((prior + np.diag(1 / weights))[:, seen][:, :, seen])
    logs = (np.linalg.slogdet(inverses)[1] - inverses @ y[seen] @ y[seen]) / 2
    mass, crossed = np.exp(logs - logs.max() + GAMMA.logpdf(grid)), prior[:, :, seen]
    means = crossed @ inverses @ y[seen]
    variances = np.diagonal(prior, 0, 1, 2) - np.sum(crossed @ inverses * crossed, axis=2)
    assert_mean(posterior["w_precision"], np.average(grid, weights=mass))
    assert_mean(posterior["coef"], np.average(inverses @ y[seen] @ x[seen], 0, mass))
    assert_mean(posterior["risk"], np.average(means, 0, mass))
    assert_mean(posterior["risk"] ** 2, np.average(means**2 + variances, 0, mass))


def test_counts_that_are_missing_or_censored_match_importance_sampling(route):
    rng, expected = np.random.default_rng(3), np.full(24, 0.8)
    observed, high = rng.poisson(expected).astype(float), np.full(24, np.nan)
    observed[:4], high[:2] = np.nan, 1
    w = effects.Interaction(factor("ICAR", AREA), factor("RW1", YEAR), precision=GAMMA)
    options = {"intercept": priors.Normal(0, 0.3), "censored": (0 * high, high)}
    posterior = fit(gm.ArealModel(observed, expected, {"w": w}, **options))

    covariance = np.kron(small.covariance("ICAR", PIECES, 0), in_time("RW1"))
    precision = rng.gamma(5, size=200_000)
    w = rng.multivariate_normal(np.zeros(24), covariance, 200_000) / precision[:, None] ** 0.5
    law = stats.poisson(expected * np.exp(w[:, CELLS] + rng.normal(0, 0.3, (len(w), 1))))
    log_weights = np.nansum(law.logpmf(observed), axis=1) + law.logcdf(1)[:, :2].sum(axis=1)
    assert_matches_weighted(np.log(posterior["w_precision"]), np.log(precision), log_weights)
    assert_matches_weighted(posterior["w"].reshape(2, -1, 24), w, log_weights)


def test_modes_give_the_same_draws_in_another_process():
    model, options = released_runs.MANY_CELLS, {"draws": 10, "warmup": 20, "chains": 1, "rng": 1}
    assert separable.separable(model._problem)
    with short_run(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        here, there = model.sample(**options), model.sample(**options, executor=pool)
    np.testing.assert_array_equal(here["w"], there["w"])


@pytest.mark.slow
@pytest.mark.parametrize(("space", "time"), [("ICAR", "RW1"), ("Leroux", "RW2")])
def test_joint_distribution(route, space, time):
    area, period = np.divmod(np.arange(24), 4)
    w = effects.Interaction(factor(space, area), factor(time, YEARS[period]), precision=GAMMA)
    model = gm.ArealModel(
        [1] * 24, [2] * 24, {"w": w}, intercept=priors.Normal(0.2, 0.4), family="binomial"
    )

    def redraw(draw, rng):
        data.values[:] = rng.binomial(2, draw["risk"])

    sampler = LatentSampler(model._problem)
    data = sampler.latent.problem.observations
    draws = joint_distribution(sampler, redraw, 2000)
    assert_uniform(stats.gamma(5).cdf(draws["w_precision"]), name="precision")
    assert_uniform(stats.norm(0.2, 0.4).cdf(draws["intercept"]), name="intercept")
    if "w_rho1" in draws:
        assert_uniform(draws["w_rho1"], name="rho")


@pytest.mark.parametrize(
    ("first", "words"),
    [
        (lambda: effects.IID(sd=1, index=AREA), "first factor, IID, has its own sd="),
        (lambda: effects.IID(weights=AREA, index=AREA), "its own weights="),
        (lambda: effects.BYM2(PIECES, index=AREA), "first factor, BYM2, has no single structure"),
        (lambda: effects.ICAR(PIECES), "ICAR, needs index="),
        (lambda: PIECES, "Graph, is not one of"),
    ],
)
def test_a_factor_that_cannot_be_used_is_named(first, words):
    with pytest.raises((ValueError, TypeError), match=words):
        effects.Interaction(first(), factor("RW1", YEAR))


def test_one_period_is_selected_joined_mapped_and_saved(pyplot, tmp_path):
    table = pd.DataFrame(
        {"region": np.tile(range(6), 4), "year": np.repeat([2001, 2002, 2003, 2004], 6)}
    )
    table["expected"], risks = 200.0, np.exp(0.2 * table.region + 0.1 * (table.year - 2001))
    table["cases"] = (200 * risks).round().where(table.year < 2004)
    table = table.sample(frac=1, random_state=1).reset_index(drop=True)
    fit(datasets.knorr_held(table, small.CONNECTED, 4), 500).save(tmp_path / "fit")
    posterior = gm.Posterior.load(tmp_path / "fit")
    areas = geopandas.GeoDataFrame(geometry=[shapely.box(k, 0, k + 1, 1) for k in range(6)])

    last, forecast = (posterior.select(time=year) for year in (2003, 2004))
    assert last["w"].shape[2:] == (6,) and last["g"].shape[2:] == ()
    joined = last.join(areas)
    np.testing.assert_allclose(joined.risk_mean, np.exp(0.2 * np.arange(6) + 0.2), rtol=0.05)
    patches = last.plot_regions(polygons=areas).collections[0]
    order = np.argsort([path.vertices[:, 0].min() for path in patches.get_paths()])
    np.testing.assert_allclose(patches.get_array()[order], joined.risk_mean)
    assert (forecast.join(areas).risk_sd > 2 * joined.risk_sd).all()
    np.testing.assert_allclose(forecast.join(areas).risk_mean, joined.risk_mean, rtol=0.1)
    assert [ax.get_title() for ax in posterior.plot_periods(polygons=areas)][::3] == [
        "2001",
        "2004",
    ]
    mean, _, observed = posterior.plot_trends([5])[0].lines
    assert mean.get_ydata()[2] == pytest.approx(joined.risk_mean[5])
    assert np.isnan(observed.get_ydata()).tolist() == [False, False, False, True]
    with pytest.raises(ValueError, match=r"select\(time="):
        posterior.plot_regions(polygons=areas)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_ohio_reference_values():
    posterior = datasets.knorr_held(*datasets.ohio(), 4).sample(rng=1)
    assert_converged(posterior)
    reference = {"u": [10.0, 14.1, 19.3], "g": [63, 138, 253], "w": [325, 600, 1250]}
    for name, values in reference.items():
        found = np.quantile(posterior[f"{name}_precision"], [0.025, 0.5, 0.975])
        assert found == pytest.approx(values, rel=0.08)
    assert_mean(posterior["intercept"], -0.123, 0.0005)


@pytest.mark.slow
def test_spain_reference_values():
    model = datasets.knorr_held(*datasets.spain_by_year(), 4)
    with short_run():
        posterior = model.sample(300, warmup=150, chains=2, rng=1, keep=[])
    print(posterior, posterior.stats["n_steps"].mean())
    reference = {"u": [15.7, 17.3, 18.7], "g": [550, 1180, 2600], "w": [310, 390, 530]}
    for name, (low, median, high) in reference.items():
        logs, sd = np.log(posterior[f"{name}_precision"]), np.log(high / low) / 3.92
        assert abs(np.median(logs) - np.log(median)) < 0.3 * sd
        assert logs.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.slow
def test_the_two_routes_agree_on_real_counts(monkeypatch):
    first = fit(datasets.knorr_held(*datasets.ohio(), 4), 1000)
    monkeypatch.setattr(separable, "FEW_CELLS", 10**9)
    second = fit(datasets.knorr_held(*datasets.ohio(), 4), 1000)
    for name in ("w_precision", "u_precision", "risk"):
        assert_same_means(np.log(first[name]), np.log(second[name]), name=name, limit=5)


@pytest.mark.slow
def test_an_outbreak_in_one_cell_converges():
    table, counties = datasets.ohio()
    table.loc[(table.region == 5) & (table.year == 1980), "cases"] = 1500
    assert_converged(datasets.knorr_held(table, counties, 4).sample(rng=1))


@pytest.mark.slow
def test_glasgow_has_the_published_slopes():
    posterior = datasets.glasgow().sample(rng=1)
    print(posterior)
    assert_converged(posterior)
    low, high = np.transpose([(0.0570, 0.0773), (-0.2357, -0.1538), (0.0217, 0.0445)])
    assert ((low < posterior.mean("coef")) & (posterior.mean("coef") < high)).all()
