"""Covariates that act at their own pixels, and predictions there."""

from pathlib import Path

import datasets
import numpy as np
import pytest
import rasterio
import small_lattices as small
from montecarlo import assert_converged, assert_matches_weighted, short_run
from scipy import special, stats
from small_rasters import CRS, boxes, raster, smooth, sums

import gmrfcore as gm
from gmrfcore import priors

RNG = np.random.default_rng(0)
PEOPLE, HEIGHT = raster(RNG.gamma(3, 20, (24, 24))), raster(smooth((24, 24), 1, RNG))
DISTRICTS = boxes(4, 5, margin=2).drop(5)  # which leaves a gap
WET = np.array(["dry", "wet", "mixed"] * 5)


def fit():
    lattice = gm.Lattice.from_polygons(DISTRICTS, cell_size=2500, buffer=2500, population=PEOPLE)
    observed = np.random.default_rng(1).poisson(0.02 * lattice.population)
    covariates = {"height": HEIGHT, "soil": WET}
    model = gm.LatticeModel(
        observed, lattice.population, lattice, covariates=covariates, unstructured=True
    )
    with short_run():
        return model.sample(200, chains=2, rng=1)


@pytest.fixture(scope="module")
def posterior():
    return fit()


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_pixels_match_importance_sampling(family, monkeypatch):
    """Four districts of 4 x 4 pixels, on 4 x 4 cells."""
    small.every_move(monkeypatch)
    rng = np.random.default_rng(2)
    people, height = rng.gamma(2, size=(8, 8)), rng.normal(0.5, 1.2, (8, 8))
    lattice = gm.Lattice.from_polygons(
        boxes(2, 4), cell_size=2000, buffer=0, population=raster(people)
    )
    observed, expected = np.array([7, 1, 3, 5]), np.array([8, 4, 5, 6])
    model = gm.LatticeModel(
        observed / 4 if family == "gaussian" else observed,
        expected,
        lattice,
        covariates={"height": raster(height)},
        precision=small.PRECISION,
        range=6000,
        intercept=small.INTERCEPT,
        coef=priors.Normal(0, 0.7),
        family=gm.families.Gaussian(sd=2) if family == "gaussian" else family,
    )
    with short_run():
        posterior = model.sample(3000, chains=2, rng=1, n_jobs=1)

    n = 150_000
    precision, intercept, coef = (
        rng.gamma(5, size=n),
        rng.normal(0.2, 0.4, n),
        rng.normal(0, 0.7, n),
    )
    covariance = np.linalg.inv(small.dense_precision((4, 4), 3))
    field = rng.multivariate_normal(np.zeros(16), covariance, n) / precision[:, None] ** 0.5
    values = field.reshape(n, 4, 4).repeat(2, 1).repeat(2, 2)
    values += intercept[:, None, None] + coef[:, None, None] * height
    pixels = {"poisson": np.exp, "binomial": special.expit, "gaussian": np.array}[family](values)
    risk = (pixels * people).reshape(n, 2, 4, 2, 4).sum(axis=(2, 4)).reshape(n, 4) / sums(people, 2)
    log_weights = {
        "poisson": lambda: stats.poisson.logpmf(observed, expected * risk),
        "binomial": lambda: stats.binom.logpmf(observed, expected, risk),
        "gaussian": lambda: stats.norm.logpdf(observed / 4, risk, 2 / expected**0.5),
    }[family]().sum(axis=1)
    truths = {"precision": precision, "intercept": intercept, "coef": coef[:, None], "risk": risk}
    for name, truth in truths.items():
        assert_matches_weighted(posterior[name], truth, log_weights, name=name)
    maps = posterior.surface.predict()
    mean = np.average(pixels, 0, np.exp(log_weights))
    assert (abs(maps["mean"] - mean) < 0.25 * maps.sd).all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_forces_on_pixel_coefficients_are_the_gradient(family, monkeypatch):
    small.every_move(monkeypatch)
    lattice = gm.Lattice.from_polygons(DISTRICTS, cell_size=3000, population=PEOPLE)
    covariates = {"a": HEIGHT, "b": np.arange(15) % 4, "c": PEOPLE}
    model = gm.LatticeModel(
        30 + np.arange(15), [90] * 15, lattice, covariates=covariates, family=family
    )
    chain = small.warmed_chain(model, rng=np.random.default_rng(1))
    density, noise, rest = chain.kernels.density, chain.position.noise, chain.position.others
    steps = np.eye(len(rest))[:8] / 512
    values = [[density.point(noise, rest + s * h).density for h in steps] for s in (1, -1)]
    gradient = (density.forces(noise, rest)[1] - rest)[:8]
    np.testing.assert_allclose(gradient, np.subtract(*values) * 256, atol=5e-3)


def test_predictions_add_up_and_cover_gaps(posterior):
    maps = posterior.surface.predict(threshold=0.02)
    assert list(maps) == [
        "mean",
        "sd",
        "lower",
        "upper",
        "residual",
        "cases",
        "burden",
        "exceedance",
        "excursion",
    ]
    fitted = posterior.mean() * posterior.surface.lattice.population
    np.testing.assert_allclose(np.delete(sums(maps.cases[2:22, 2:22], 4), 5), fitted, rtol=1e-4)
    np.testing.assert_allclose(posterior.aggregate(DISTRICTS).mean("cases"), fitted, rtol=1e-4)
    np.testing.assert_allclose(maps.cases[2:7, 2:22], (maps["mean"] * PEOPLE)[2:7, 2:22], rtol=1e-4)
    assert np.isfinite(maps["mean"]).all() and np.isnan(maps.cases[7:12, 7:12]).all()
    assert ((maps.lower < maps["mean"]) & (maps["mean"] < maps.upper)).all()
    assert abs(np.log(maps.residual)).max() < 0.5
    weights = posterior.surface.lattice.weights
    np.testing.assert_allclose(
        weights @ np.nan_to_num(posterior.surface.mean).ravel(), posterior.mean(), rtol=1e-4
    )


def test_other_polygons_and_grids_use_the_pixels(posterior):
    maps, patch = posterior.surface.predict(), boxes(1, 3, margin=3)
    cases = posterior.aggregate(patch.to_crs(4326)).mean("cases")
    assert cases == pytest.approx(float(maps.cases[18:21, 3:6].sum()), rel=1e-3)
    coarse = posterior.surface.predict(like=PEOPLE.coarsen(x=2, y=2).sum()[::-1])
    np.testing.assert_allclose(
        coarse.cases.fillna(0)[::-1], maps.cases.coarsen(x=2, y=2).sum(), rtol=1e-4
    )
    degrees = posterior.surface.predict(like=PEOPLE.rio.reproject(4326, resolution=0.005))
    assert degrees.rio.crs == 4326 and abs(degrees.cases.sum() / maps.cases.sum() - 1) < 0.01


def test_scenarios(posterior):
    plain = posterior.surface.predict()
    np.testing.assert_allclose(
        posterior.surface.predict({"height": HEIGHT, "soil": WET})["mean"], plain["mean"], rtol=1e-5
    )
    raised = posterior.surface.predict({"height": HEIGHT + 1, "soil": "dry"})
    np.testing.assert_array_equal(raised.residual, plain.residual)
    # The first district is dry already.
    cases = posterior["risk"][..., 0] * np.exp(posterior["coef"][..., 0])
    cases = cases.mean() * posterior.surface.lattice.population[0]
    assert raised.cases[2:7, 2:7].sum() == pytest.approx(cases, rel=1e-4)
    for covariates, message in [({"depth": 1}, "model's are"), ({"soil": "damp"}, "not seen")]:
        with pytest.raises(ValueError, match=message):
            posterior.surface.predict(covariates)


def test_the_geotiff_and_a_saved_posterior(posterior, tmp_path):
    posterior.save(tmp_path / "fit")
    maps = gm.Posterior.load(tmp_path / "fit").surface.predict()
    assert maps.identical(posterior.surface.predict())
    maps.rio.to_raster(tmp_path / "maps.tif")
    with rasterio.open(tmp_path / "maps.tif") as file:
        assert (file.crs, file.transform) == (CRS, PEOPLE.rio.transform())
        assert file.descriptions == tuple(maps) and np.isnan(file.nodata)
        np.testing.assert_array_equal(file.read(6), maps.cases)


def test_released_files_predict():
    files = Path(__file__).parents[1] / "files"
    old = gm.Posterior.load(files / "posterior-v1.gmrf").surface
    np.testing.assert_allclose(old.predict()["mean"], old.draws().mean(axis=(0, 1)), rtol=1e-5)
    new = gm.Posterior.load(files / "posterior-v2-rasters.gmrf")
    fitted = new.mean() @ new.surface.lattice.population
    assert new.surface.predict({"height": HEIGHT}).cases.sum() == pytest.approx(fitted, rel=1e-4)


@pytest.mark.parametrize("method", ["joint", "block"])
def test_the_field_goes_on_outside_the_regions(method):
    lattice = gm.Lattice.from_labels([[0, 0, -1, -1, -1, -1]])
    model = gm.LatticeModel([4000], [1000], lattice, precision=4, range=8, intercept=False)
    with short_run():
        posterior = model.sample(1000, chains=2, rng=1, method=method, surface_draws=1000)
    maps = posterior.surface.predict()
    covariance = np.linalg.inv(4 * small.dense_precision((1, 6), 8))
    gain = covariance[2:, :2] @ np.linalg.inv(covariance[:2, :2])
    inner = np.log(posterior.surface.draws()[..., 0, :2])
    variances = np.diag(covariance[2:, 2:] - gain @ covariance[:2, 2:])
    truth = np.exp(inner @ gain.T + variances / 2).mean(axis=(0, 1))
    np.testing.assert_allclose(maps["mean"][0, 2:], truth, rtol=0.06)
    np.testing.assert_allclose(maps.residual, maps["mean"], rtol=1e-4)


@pytest.mark.parametrize("n_maps", [1, pytest.param(40, marks=pytest.mark.slow)])
def test_a_covariate_that_varies_within_cells_is_recovered(n_maps):
    rng, results = np.random.default_rng(3), []
    for _ in range(n_maps):
        people = rng.gamma(2, 15, (96, 96))
        height = smooth((96, 96), 6, rng) * 0.7 + rng.normal(size=(96, 96)) * np.exp(
            smooth((96, 96), 8, rng) / 3
        )
        lattice = gm.Lattice.from_polygons(
            boxes(8, 12), cell_size=4000, buffer=8000, population=raster(people)
        )
        truth = gm.simulate(np.ones(64), lattice, precision=10, range=30_000, rng=rng).surface
        risk = (
            0.01
            * truth[lattice.inside].reshape(24, 24).repeat(4, 0).repeat(4, 1)
            * np.exp(0.8 * height)
        )
        model = gm.LatticeModel(
            rng.poisson(sums(risk * people, 8)),
            lattice.population,
            lattice,
            covariates={"height": raster(height)},
        )
        with short_run():
            posterior = model.sample(300, chains=2, rng=rng)
        maps, coef = posterior.surface.predict(), posterior["coef"]
        results.append(
            [coef.mean(), coef.std(), ((maps.lower < risk) & (risk < maps.upper)).mean()]
        )
    coef, sd, coverage = np.mean(results, axis=0)
    print(f"{coef=:.3f} {sd=:.3f} {coverage=:.3f}")
    assert abs(coef - 0.8) < 3 * sd / n_maps**0.5 and abs(coverage - 0.95) < 0.1 / n_maps**0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:observed is not a whole", "ignore:covariates.*nearest pixel")
def test_madagascar_from_its_files():
    posterior = datasets.madagascar_rasters().sample(rng=1)
    print(posterior)
    assert_converged(posterior)
    assert (abs(posterior.mean("coef") - [-0.47, 0.41, 0.21]) < [0.40, 0.46, 0.62]).all()
    fitted = posterior.mean() @ posterior.surface.lattice.population
    assert posterior.surface.predict().cases.sum() == pytest.approx(fitted, rel=1e-3)
