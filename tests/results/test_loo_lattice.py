"""Leave-one-out predictions of surfaces against dense algebra and refits."""

import numpy as np
import pandas as pd
import pytest
import small_lattices as small
from montecarlo import short_run
from refits import errors, held_out_score
from scipy import linalg, sparse, special, stats
from small_lattices import FEW, SMALL, interpolated

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.correlation.averages import ManyAverages, thinned
from gmrfcore.correlation.spectrum import Spectrum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RANGE, RNG, RUN = np.exp(1.2), np.random.default_rng(0), {"draws": 200, "chains": 1, "rng": 1}
FIELD, NOISE = {"precision": 2, "range": RANGE}, gm.families.Gaussian(sd=0.1)
COVARIANCE = np.linalg.inv(small.dense_precision(SMALL.shape, RANGE)) / 2
AREAS, POINTS = SMALL.weights.toarray(), interpolated(np.eye(SMALL.weights.shape[1])).T
LEVEL, LAYER = {"intercept": priors.Normal(0, 2)}, np.add.outer(SMALL.y, np.sin(SMALL.x)) / 3


def assert_exact(table, y, covariance):
    """For zero-mean normal rows, with the noise of NOISE."""
    rows = np.flatnonzero(~np.isnan(y))
    precision = np.linalg.inv(covariance[rows][:, rows] + 0.01 * np.eye(len(rows)))
    mean = y[rows] - precision @ y[rows] / precision.diagonal()
    exact = stats.norm(mean, precision.diagonal() ** -0.5)
    np.testing.assert_allclose(table["log_score"], exact.logpdf(y[rows]), atol=2e-4, rtol=1e-4)
    np.testing.assert_allclose(table["mean"], mean, atol=1e-4)
    np.testing.assert_allclose(table["pit"], exact.cdf(y[rows]), atol=0.02)


def test_areas_through_time_and_outcomes_match_dense_algebra(tmp_path):
    table = pd.MultiIndex.from_product([[1, 2, 4], ["a", "b"], range(5)]).to_frame(
        False, ["year", "site", "area"]
    )
    table = table.assign(y=RNG.normal(size=30), x=RNG.normal(size=30)).sample(27, random_state=1)
    table.iloc[3, 3] = np.nan
    model = gm.LatticeModel(
        "y",
        None,
        SMALL,
        at="area",
        time="year",
        time_rho=0.7,
        outcome="site",
        outcome_correlation=0.5,
        covariates=["x"],
        coef=priors.Normal(0, 0.5),
        effects={"v": effects.IID(index="area", sd=0.3)},
        family=NOISE,
        data=table,
        **FIELD | LEVEL,
    )
    model.sample(**RUN).save(tmp_path / "a")
    area, year, site, x = (table[key].to_numpy() for key in ("area", "year", "site", "x"))
    gaps, is_same = np.abs(year - year[:, None]), site == site[:, None]
    covariance = AREAS[area] @ COVARIANCE @ AREAS[area].T * 0.7**gaps * np.where(is_same, 1, 0.5)
    covariance += 4 * (is_same & (gaps == 0)) + np.outer(x, x) / 4 + 0.09 * (area == area[:, None])
    found = gm.Posterior.load(tmp_path / "a").loo()
    assert found.index == table.dropna().index.tolist()
    assert_exact(found, table.y.to_numpy(), covariance)


def test_sources_with_a_loading_and_a_shared_layer_match_dense_algebra(tmp_path):
    y, options = RNG.normal(size=11), {"family": NOISE} | LEVEL
    sources = {
        "a": gm.Source(y[:5], **options),
        "b": gm.Source(y[5:], at=FEW, loading=-0.6, **options),
    }
    shared = {"covariates": {"z": LAYER}, "coef": priors.Normal(0, 0.5)}
    posterior = gm.LatticeModel.from_sources(sources, SMALL, **shared | FIELD).sample(**RUN)
    nearest = np.abs(SMALL.y - FEW[:, 1:]).argmin(1), np.abs(SMALL.x - FEW[:, :1]).argmin(1)
    weights, z = np.r_[AREAS, -0.6 * POINTS], np.r_[AREAS @ LAYER.ravel(), -0.6 * LAYER[nearest]]
    covariance = weights @ COVARIANCE @ weights.T + np.outer(z, z) / 4
    posterior.save(tmp_path / "a")
    found = gm.Posterior.load(tmp_path / "a").loo()
    assert_exact(found, y, covariance + 4 * linalg.block_diag(np.ones((5, 5)), np.ones((6, 6))))
    assert found.to_pandas().loc["b"].index.tolist() == list(range(6))

    one = posterior.select(source="b")
    np.testing.assert_allclose(one.loo()["log_score"], found["log_score"][5:])
    alone = gm.LatticeModel(y[5:], None, SMALL, at=FEW, **options).sample(**RUN)
    assert set(gm.compare_models({"joint": one, "alone": alone}).index) == {"joint", "alone"}
    with pytest.raises(ValueError, match="different data"):
        gm.compare_models({"both": posterior, "alone": alone})
    one.save(tmp_path / "b")
    with pytest.raises(ValueError, match="every source, and this one was saved alone"):
        gm.Posterior.load(tmp_path / "b").loo()


def test_more_points_than_nodes_match_dense_algebra():
    xy, y = RNG.uniform(0, 5, (90, 2)), RNG.normal(0, 0.3, 90)
    posterior = gm.LatticeModel(y, None, SMALL, at=xy, family=NOISE, **FIELD | LEVEL).sample(**RUN)
    weights = interpolated(np.eye(len(COVARIANCE)), xy=xy).T
    assert_exact(posterior.loo(), y, 4 + weights @ COVARIANCE @ weights.T)


@pytest.mark.parametrize(("name", "n_tiers"), [("exponential", 2), ("matern", 1)])
def test_the_sparse_precision_of_many_averages_predicts_as_the_dense_one_does(name, n_tiers):
    lattice = small.checkerboard(15, 2, 1)
    weights, spectrum = lattice.weights, Spectrum(name, lattice.shape)
    averages = ManyAverages(weights, spectrum, np.arange(225) % n_tiers)
    found = sparse.coo_array((averages.precision(9.5), averages.places)).toarray()
    precision = small.dense_precision(lattice.shape, 9.5, name)
    exact = weights @ np.linalg.solve(precision, weights.T.toarray())
    z, exact = np.linalg.cholesky(exact) @ RNG.standard_normal(225), np.linalg.inv(exact)
    np.testing.assert_allclose(found.diagonal(), exact.diagonal(), rtol=0.1)
    assert np.std((found - exact) @ z / np.sqrt(exact.diagonal())) < 0.1


def test_thinning_keeps_a_large_regions_weight_and_centre():
    weights = small.checkerboard(2, 30).with_population(RNG.gamma(1, size=(64, 64))).weights
    few, places = thinned(weights, 64, 4), np.indices((64, 64)).reshape(2, -1).T
    assert np.diff(few.indptr).max() <= 100
    np.testing.assert_allclose(few.sum(axis=1), 1)
    np.testing.assert_allclose(few @ places, weights @ places, atol=0.5)


@pytest.mark.parametrize(
    "family",
    [
        *("poisson", "binomial", "negative-binomial", "zero-inflated-poisson", "beta-binomial"),
        *("student-t", "gamma", "censored"),
    ],
)
@pytest.mark.quick("^binomial")
def test_each_family_matches_refits_on_a_rough_field_with_large_counts(family):
    lattice, rng = small.checkerboard(5, 3), np.random.default_rng(1)
    layer = rng.normal(size=lattice.shape) + np.arange(19) / 6
    risk = gm.simulate(np.ones(25), lattice, precision=0.7, range=6, rng=rng).risk
    y = (
        rng.binomial(300, special.expit(np.log(risk) - 1 + lattice.weights @ layer.ravel() / 3))
        + 0.0
    )
    rows, options = np.argsort(y)[[2, 12, 21]], {"family": family}
    if family == "censored":
        y, options = np.where(y > y[rows[0]], y, np.nan), {"censored": (0, y[rows[0]])}
    model = gm.LatticeModel(y, [300] * 25, lattice, covariates={"z": layer}, **options)
    gaps, is_reliable, share = errors(model, rows, 2000, 2)
    assert share >= 0.8
    assert gaps[is_reliable].max() < 0.25


def test_events_are_scored_as_the_counts_of_the_regions():
    lattice, rng = small.checkerboard(4, 3, 0), np.random.default_rng(2)
    xy = np.c_[12 * rng.beta(1, 1.5, 300), rng.uniform(0, 12, 300)]
    events = gm.LatticeModel.from_sources({"a": gm.Source.events(xy)}, lattice, **FIELD)
    posterior = events.sample(500, chains=2, rng=1)
    data, table = posterior._data(), posterior.loo()
    counts = gm.LatticeModel(data.observed, data.expected, lattice, **FIELD)
    refit = counts._without(np.arange(16) == 5).sample(2000, chains=2, rng=1)
    assert table["log_score"][5] == pytest.approx(held_out_score(refit, data, 5), abs=0.15)
    assert table["reliable"].mean() > 0.8


def test_what_it_lacks_is_named():
    model = gm.LatticeModel([5, 9, 14, 3, 1], [6] * 5, SMALL, **FIELD)
    with short_run():
        with pytest.raises(ValueError, match="surface_draws above 0"):
            model.sample(surface_draws=0, **RUN).loo()
        with pytest.raises(ValueError, match="add it to keep="):
            model.sample(keep=[], **RUN).loo()
        assert len(model.sample(method="block", **RUN).loo().index) == 5
