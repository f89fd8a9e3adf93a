"""The beta-binomial, gamma, Student-t and censored measurements, in both default samplers."""

import datasets
import geopandas
import numpy as np
import pandas as pd
import pytest
import small_areal
import small_lattices as small
from geweke import joint_distribution
from montecarlo import (
    assert_converged,
    assert_matches_weighted,
    assert_same_means,
    assert_uniform,
    short_run,
)
from scipy import special, stats

import gmrfcore as gm
from gmrfcore import effects, families, priors
from gmrfcore.areal.joint import LatentSampler
from gmrfcore.model.observations import read_observations

GAMMA, INTERCEPT = small_areal.GAMMA, small.INTERCEPT
FAMILIES = {
    "beta-binomial": families.BetaBinomial(size=GAMMA),
    "gamma": families.Gamma(shape=GAMMA),
    "student-t": families.StudentT(df=GAMMA, sd=priors.LogUniform(0.5, 2)),
    "gaussian": families.Gaussian(sd=priors.LogUniform(0.5, 2)),
}
NEW = list(FAMILIES)[:3]
PRIORS = dict.fromkeys(["size", "shape", "df"], stats.gamma(5))
PRIORS["error_precision"] = stats.loguniform(0.25, 4)


def law(family, expected, predictor, parameters):
    """SciPy's."""
    if family == "beta-binomial":
        p, (size,) = special.expit(predictor), parameters
        return stats.betabinom(expected, size * p, size * (1 - p))
    if family == "gamma":
        return stats.gamma(parameters[0], scale=expected * np.exp(predictor) / parameters[0])
    scale = (parameters[-1] * expected) ** -0.5
    return (
        stats.norm(predictor, scale)
        if family == "gaussian"
        else stats.t(parameters[0], predictor, scale)
    )


def log_likelihood(own, observed, low, high):
    if isinstance(own.dist, stats.rv_continuous):
        exact = own.logpdf(observed)
        within = np.where(
            own.cdf(low) > 0.5, own.sf(low) - own.sf(high), own.cdf(high) - own.cdf(low)
        )
    else:
        exact, counts = own.logpmf(observed), range(int(np.max(own.args[0])) + 1)
        within = sum(own.pmf(k) * ((low <= k) & (k <= high)) for k in counts)
    with np.errstate(divide="ignore"):
        censored = np.where(np.isnan(low), 0, np.log(within))
    return np.where(np.isnan(observed), censored, exact)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("size", [0.4, 7, 300, 3e4])
def test_densities_intervals_and_scores_equal_scipys(family, size):
    rng, n = np.random.default_rng(1), 60
    expected, predictor = rng.integers(20, 90, n), rng.normal(-0.5, 0.7, n)
    parameters = {"student-t": [size, 0.01], "gaussian": [size]}.get(family, [size])
    own = law(family, expected, predictor, parameters)
    observed = own.rvs(random_state=rng).astype(float)
    low, high = np.sort([own.ppf(p) for p in rng.uniform(0.001, 0.999, (2, n))], axis=0)
    high[::4], low[2::8] = np.inf, 0 if family == "beta-binomial" else -np.inf
    observed[::2] = np.nan
    data = read_observations(observed, expected, np.arange(n), family, (low, high))
    step = 1e-4 * min(own.std().min() if family == "gaussian" else size**-0.5, 1)
    risks = data.risk(np.add.outer([-step, 0, step], predictor))
    below, ours, above = data.log_likelihood(risks, [parameters] * 3)
    np.testing.assert_allclose(ours, log_likelihood(own, observed, low, high), atol=1e-7)
    pseudo, curvature = data.kernel().expand(predictor, np.full(n, step), parameters)
    scores = (above - below) / (2 * step)
    np.testing.assert_allclose(curvature * (pseudo - predictor), scores, atol=1e-3, rtol=1e-4)


def test_an_interval_far_out_in_a_tail_keeps_its_probability():
    data = read_observations(
        [np.nan] * 2, None, np.arange(2), "gaussian", ([60, -np.inf], [np.inf, -9])
    )
    found = data.log_likelihood(np.zeros((1, 2)), [[1.0]])[0]
    assert found == pytest.approx(stats.norm.logsf([60, 9]), abs=1e-3)


def small_data(family, n):
    """One row is missing, one is censored on each side, and the t has an outlier."""
    observed = np.array([6, np.nan, 1, np.nan, np.nan, 4])[:n] / (1 if family[0] == "b" else 2.5)
    observed[0] += 3 * (family == "student-t")
    low, high = np.array([[0, 0, 0, np.nan, 3, 0], [0, 1, 0, np.nan, np.inf, 0]])[:, :n]
    low[1] = -np.inf if family in ("student-t", "gaussian") else 0
    expected = np.array([2, 1, 0.6, 1, 2, 1.5] if family == "gamma" else [7, 3, 2, 1, 4, 5])
    return observed, expected[:n] / (4 if family == "gaussian" else 1), (low, high)


def assert_matches(posterior, family, predictor, truths, rng):
    observed, expected, bounds = small_data(family, predictor.shape[1])
    names = [name for name in PRIORS if name in posterior]
    parameters = [PRIORS[name].rvs((len(predictor), 1), rng) for name in names]
    own = law(family, expected, predictor, parameters)
    log_weights = log_likelihood(own, observed, *bounds).sum(axis=1)
    for name, truth in (truths | dict(zip(names, parameters, strict=True))).items():
        assert_matches_weighted(
            np.log(posterior[name]), np.log(truth).ravel(), log_weights, name=name
        )
    ours = posterior._data().predictor(posterior["risk"])
    assert_matches_weighted(ours, predictor, log_weights, name="risk")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.quick("student", "gamma")
def test_by_area_matches_importance_sampling(family):
    (observed, expected, bounds), rng = small_data(family, 6), np.random.default_rng(3)
    options = {"family": FAMILIES[family], "censored": bounds, "intercept": INTERCEPT}
    model = gm.ArealModel(observed, expected, {"u": small_areal.effect("BYM2")}, **options)
    with short_run():
        posterior = model.sample(4000, chains=2, rng=1, n_jobs=1)
    precision, rho, u = small_areal.prior_draws("BYM2", small_areal.PIECES, rng)
    predictor = u + rng.normal(0.2, 0.4, (len(u), 1))
    assert_matches(posterior, family, predictor, {"u_precision": precision, "u_rho": rho}, rng)


def lattice_model(family, observed, expected, bounds=None):
    options = {"precision": small.PRECISION, "range": small.RANGE, "intercept": INTERCEPT}
    lattice = small.awkward_lattice()
    return gm.LatticeModel(
        observed, expected, lattice, family=FAMILIES[family], censored=bounds, **options
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("moves", ["usual", "every"])
@pytest.mark.quick("every-student")
def test_on_the_lattice_matches_importance_sampling(family, moves, monkeypatch):
    if moves == "every":
        small.every_move(monkeypatch)
    model, rng = lattice_model(family, *small_data(family, 5)), np.random.default_rng(4)
    with short_run():
        posterior = model.sample(2500, chains=2, rng=1, n_jobs=1)
    precision, range_, field = small.prior_draws(model.lattice, rng)
    data, field = model._observations, field + rng.normal(0.2, 0.4, (len(field), 1))
    predictor = data.predictor((model.lattice.weights @ data.risk(field).T).T)
    assert_matches(posterior, family, predictor, {"precision": precision, "range": range_}, rng)


@pytest.mark.parametrize("family", NEW)
def test_forces_are_the_gradient(family, monkeypatch):
    small.every_move(monkeypatch)
    model = lattice_model(family, [70, 4, 30, 55, 12], [90] * 5)
    small.assert_forces_are_the_gradient(small.warmed_chain(model, rng=np.random.default_rng(1)))


@pytest.mark.slow
@pytest.mark.parametrize("family", NEW)
@pytest.mark.parametrize("on_lattice", [False, True])
def test_joint_distribution(family, on_lattice):
    expected, rng = np.array([7, 3, 2, 1, 4, 5]), np.random.default_rng(5)
    terms = {"u": small_areal.effect("Leroux")}
    model = gm.ArealModel([1] * 6, expected, terms, intercept=INTERCEPT, family=FAMILIES[family])
    model = lattice_model(family, [1] * 5, expected[:5]) if on_lattice else model
    data = model._observations

    def redraw(draw, rng):
        parameters = np.array([[draw[name] for name in data.parameter_names]])
        data.values[:] = data.simulate(draw["risk"][None], parameters, rng)[0]

    if on_lattice:
        chain, rows = small.warmed_chain(model, rng=rng), []
        for _ in range(15_000):
            rows.append({name: own[0] for name, own in small.draws_of(chain, 1).items()})
            redraw(rows[-1], rng)
            chain.restore()
        draws = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    else:
        draws = joint_distribution(LatentSampler(model._problem), redraw, 2500)
    laws = PRIORS | dict.fromkeys(["precision", "u_precision"], stats.gamma(5))
    laws |= {"intercept": stats.norm(0.2, 0.4), "range": stats.loguniform(1.5, 8)}
    for name in draws.keys() & laws.keys():
        assert_uniform(laws[name].cdf(draws[name]), name=name)


def real(case):
    """Polygons, values, what is expected, and the family."""
    if case.startswith("glasgow"):
        table = pd.read_csv(datasets.path("glasgow/pricedata.csv"), index_col="IZ")
        polygons = geopandas.read_file(datasets.path("glasgow/zones.gpkg")).set_index("IZ")
        prices = table.price.reindex(polygons.index)
        is_gamma = case.endswith("gamma")
        return polygons, prices if is_gamma else np.log(prices), None, case[8:]
    counties = datasets.north_carolina()
    deaths, births = counties.SID74, counties.BIR74
    return counties, *{
        "rare": (deaths, births, "beta-binomial"),
        "common": (counties.NWBIR74, births, "beta-binomial"),
        "rates gamma": (deaths.where(deaths > 0), births, "gamma"),
        "rates student-t": (1000 * deaths / births, births, "student-t"),
    }[case]


CASES = ["rare", "common", "rates gamma", "rates student-t", "glasgow gamma", "glasgow student-t"]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("on_lattice", [False, True])
def test_unlike_real_data_converge_by_default(case, on_lattice):
    polygons, observed, expected, family = real(case)
    if on_lattice:
        lattice = gm.Lattice.from_polygons(polygons, n_nodes=2000)
        model = gm.LatticeModel(observed, expected, lattice, family=family)
    else:
        terms = {"u": effects.ICAR(gm.Graph.from_polygons(polygons), scale=True)}
        model = gm.ArealModel(observed, expected, terms, family=family)
    with short_run():
        assert_converged(model.sample(rng=1))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["rare", "rates gamma", "rates student-t"])
def test_the_two_samplers_agree_on_real_data(case):
    """With a cell for each county, the lattice model is one by area."""
    _, observed, expected, family = real(case)
    lattice = gm.Lattice.from_labels(np.arange(100).reshape(10, 10))
    terms = {"u": effects.Custom(small.dense_precision((10, 10), 4), precision=GAMMA)}
    models = (
        gm.LatticeModel(observed, expected, lattice, precision=GAMMA, range=4, family=family),
        gm.ArealModel(observed, expected, terms, family=family),
    )
    with short_run():
        first, second = (model.sample(2000, rng=1) for model in models)
    assert_same_means(np.log(first["precision"]), np.log(second["u_precision"]))
    assert_same_means(first["risk"], second["risk"], name="risk")
    for name in first.keys() & PRIORS.keys():
        assert_same_means(np.log(first[name]), np.log(second[name]), name=name)


@pytest.mark.parametrize("family", NEW)
def test_results_follow_the_family(family, pyplot, tmp_path):
    model = lattice_model(family, *small_data(family, 5))
    with short_run():
        model.sample(60, warmup=60, chains=1, rng=1).save(tmp_path / "fit")
    posterior, (observed, expected, bounds) = (
        gm.Posterior.load(tmp_path / "fit"),
        small_data(family, 5),
    )
    parameters = [posterior[name][..., None] for name in PRIORS if name in posterior]
    own = law(family, expected, model._observations.predictor(posterior["risk"]), parameters)
    np.testing.assert_allclose(
        posterior.log_likelihood(), log_likelihood(own, observed, *bounds), atol=1e-8
    )
    assert ("cases" in posterior.aggregate(by=[0] * 5)) == (family == "beta-binomial")
    fitted = posterior.plot_fit().collections[1].get_offsets()[0, 1]
    assert fitted == pytest.approx(
        posterior.mean()[0] * (1 if family == "student-t" else expected[0])
    )
    assert np.isfinite([posterior.dic()["dic"], *posterior.predictive(1)[0, 0]]).all()
    assert np.isfinite(posterior.plot_surface("exceedance").images[0].get_array()).any()


@pytest.mark.parametrize(
    ("family", "observed", "options", "message"),
    [
        ("gamma", [1, 0], {}, "observed is 0.*positive"),
        ("gamma", [1, np.nan], {"censored": (-3, 0)}, "high end"),
        ("student-t", [1, np.inf], {}, "finite"),
        ("student-t", [1, np.nan], {"censored": (2, 2)}, "some length"),
        ("beta-binomial", [1, 2e6], {}, "trials"),
        ("beta-binomial", [1, np.nan], {"censored": (5, np.inf)}, "100,000"),
    ],
)
def test_values_that_a_family_cannot_have(family, observed, options, message):
    with pytest.raises(ValueError, match=message):
        gm.ArealModel(observed, [1e6, 1e6], {}, family=family, **options)
