"""Layers of 0s and 1s, whose coefficient's likelihood levels off."""

import warnings

import geopandas
import numpy as np
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray
from montecarlo import assert_converged, assert_matches_weighted
from scipy import stats
from small_lattices import dense_precision

import gmrfcore as gm
from gmrfcore import priors

BOXES = [shapely.box(k, 0, k + 1, 1) for k in range(4)]
FOREST = 1.0 * (np.arange(16).reshape(4, 4, 1) < np.array([2, 7, 4, 10])).transpose(0, 2, 1)
FOREST = FOREST.reshape(4, 16)
SHARES = np.array([2, 7, 4, 10]) / 16


def raster(values, side):
    height, width = values.shape
    coords = {"y": side * (height - 0.5 - np.arange(height)), "x": side * (np.arange(width) + 0.5)}
    return xarray.DataArray(values, coords, ("y", "x")).rio.write_crs(32633)


@pytest.mark.parametrize("case", ["plain", "other origin", "periods", "no intercept"])
@pytest.mark.quick("plain", "periods")
def test_both_the_peak_and_the_plateau_match_importance_sampling(case):
    n, origin, rng = (
        1 + (case == "periods"),
        0.5 * (case == "other origin"),
        np.random.default_rng(1),
    )
    lattice = gm.Lattice.from_polygons(
        geopandas.GeoSeries(BOXES * n, crs=32633), cell_size=1, buffer=0
    )
    y, has_level = np.array([5, 2, 4, 2, 3, 3, 5, 1])[: 4 * n], case != "no intercept"
    options = {"time": np.repeat([1, 2], 4), "time_rho": 0.5} if n > 1 else {}
    options |= {
        "intercept": priors.Normal(0, 1) if has_level else False,
        "coef": priors.Normal(0, 8),
    }
    layer = {"forest": raster(FOREST + origin, 0.25)}
    model = gm.LatticeModel(
        y, np.full(4 * n, 4), lattice, covariates=layer, precision=9, range=2, **options
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = model.sample(2000, chains=2, rng=1, n_jobs=1)

    covariance = np.kron([[1, 0.5], [0.5, 1]], np.linalg.inv(9 * dense_precision((1, 4), 2)))
    field = rng.multivariate_normal(np.zeros(4 * n), covariance[: 4 * n, : 4 * n], 400_000)
    coef, levels = rng.normal(0, 8, (400_000, 1)), has_level * rng.normal(size=(400_000, n))
    shares = np.tile(SHARES, n)
    predictor = field + levels.repeat(4, 1) + origin * coef + np.log1p(shares * np.expm1(coef))
    log_weights = stats.poisson.logpmf(y, 4 * np.exp(predictor)).sum(axis=1)
    assert_matches_weighted(posterior["coef"], coef, log_weights, name="coef")
    assert_matches_weighted(np.log(posterior["risk"]), predictor, log_weights, name="risk")
    assert any("the prior rules" in str(w.message) for w in caught) or origin


def forest_map(seed, effect, expected, **options):
    rng = np.random.default_rng(seed)
    shares = rng.beta(1, 6, 36)
    forest = 1.0 * (rng.random((30, 30)) < np.kron(shares.reshape(6, 6), np.ones((5, 5))))
    boxes = [shapely.box(j, 5 - i, j + 1, 6 - i) for i in range(6) for j in range(6)]
    lattice = gm.Lattice.from_polygons(geopandas.GeoSeries(boxes, crs=32633), cell_size=0.4)
    risk = np.exp(effect * forest).reshape(6, 5, 6, 5).mean((1, 3)).ravel()
    risk *= gm.simulate(np.ones(36), lattice, precision=60, range=3, rng=rng).risk
    y, covariates = rng.poisson(expected * risk), {"forest": raster(forest, 0.2)}
    return gm.LatticeModel(y, np.full(36, expected), lattice, covariates=covariates, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("expected", [10, 100, 5000])
@pytest.mark.parametrize("effect", [-3, -0.7, 0.7])
def test_a_free_field_beside_it_converges(effect, expected):
    assert_converged(forest_map(0, effect, expected).sample(rng=1))


def test_a_flat_prior_on_a_plateau_is_refused():
    with pytest.raises(ValueError, match="'forest' levels off"):
        forest_map(0, -3, 10, coef=priors.Improper()).sample(rng=1)
