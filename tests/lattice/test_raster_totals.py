"""Predicted cases are conserved, and lie where they do whatever the grid."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray
from montecarlo import short_run
from small_rasters import CRS, SOUTH, WEST, boxes, raster, smooth

import gmrfcore as gm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
TOWNS = raster(np.where(RNG.random((24, 24)) < 0.1, RNG.lognormal(7, 1, (24, 24)), 1))
ISLAND = shapely.Point(WEST + 12_000, SOUTH + 12_000).buffer(11_000)
CELLS = shapely.voronoi_polygons(
    shapely.multipoints(np.add([WEST, SOUTH], RNG.uniform(5e3, 19e3, (8, 2))))
)
DISTRICTS = geopandas.GeoSeries(shapely.get_parts(CELLS) & ISLAND, crs=CRS)


def fit(polygons, population=TOWNS, **options):
    lattice = gm.Lattice.from_polygons(polygons, cell_size=2500, population=population)
    counts = np.random.default_rng(1).poisson(0.02 * lattice.population)
    with short_run():
        model = gm.LatticeModel(counts, lattice.population, lattice, range=9000, **options)
        return model.sample(30, warmup=40, chains=1, rng=1)


@pytest.fixture(scope="module")
def posterior():
    height = raster(smooth((40, 40), 3, np.random.default_rng(2)), 700, WEST - 900, SOUTH - 1300)
    return fit(DISTRICTS, covariates={"height": height})


def random_grid(rng, folder):
    """Its file, and the outline of each pixel."""
    crs, side = rng.choice([CRS, CRS, 3035, 4326]).item(), np.exp(rng.uniform(6.3, 9))
    n = int(30_000 / side) + 3
    middle = geopandas.GeoSeries([ISLAND.centroid], crs=CRS).to_crs(crs)[0]
    angle, side = rng.choice([0, 0, rng.uniform(0, 7)]), side / (70_000 if crs == 4326 else 1)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = side * turn * [1, rng.choice([-1, 1, -1.4])]
    corner = [middle.x, middle.y] - matrix @ (n / 2 + rng.uniform(-0.5, 0.5, 2))
    transform = rasterio.Affine(*np.c_[matrix, corner].ravel())
    rasterio.open(folder / "like.tif", "w", "GTiff", n, n, 1, crs, transform, "uint8").close()
    row, column = np.divmod(np.arange(n * n), n)
    squares = shapely.box(column, row, column + 1, row + 1)
    outlines = shapely.transform(squares, lambda xy: xy @ matrix.T + corner)
    return folder / "like.tif", geopandas.GeoSeries(outlines, crs=crs)


@pytest.mark.parametrize("seed", range(10))
def test_any_grid_has_the_cases_of_its_pixels_as_polygons(posterior, seed, tmp_path):
    like, outlines = random_grid(np.random.default_rng(seed), tmp_path)
    cases = posterior.surface.predict(like=like).cases.values.ravel()
    fitted = posterior.mean() @ posterior.surface.lattice.population
    assert np.nansum(cases) == pytest.approx(fitted, rel=1e-5)
    areas = outlines.to_crs(CRS).intersection(ISLAND).area
    assert np.isfinite(cases[areas > 1000]).all() and np.isnan(cases[areas == 0]).mean() > 0.98
    right = posterior.aggregate(outlines[areas > 1000]).mean("cases")
    assert np.abs(cases[areas > 1000] - right).sum() / 2 < 0.015 * fitted


@pytest.mark.parametrize("step", [5, 60, 180])
def test_a_very_coarse_grid_holds_all_the_cases(posterior, step):
    coords = {
        "lat": np.arange(-90, 90, step / 2) + step / 4,
        "lon": np.arange(0, 360, step) + step / 2,
    }
    like = xarray.DataArray(dims=("lat", "lon"), coords=coords)
    fitted = posterior.mean() @ posterior.surface.lattice.population
    assert float(posterior.surface.predict(like=like).cases.sum()) == pytest.approx(fitted, 1e-5)


def test_a_grid_that_ends_at_the_border_loses_nothing():
    posterior = fit(boxes(2, 10.2, margin=1.3))
    like = raster(np.zeros((12, 12)), 1700, WEST + 1300, SOUTH + 1300)
    fitted = posterior.mean() @ posterior.surface.lattice.population
    assert float(posterior.surface.predict(like=like).cases.sum()) == pytest.approx(fitted, 1e-5)


def test_strata_add_up_and_other_overlaps_are_named():
    twice = fit(pd.concat([DISTRICTS, DISTRICTS.reverse()], ignore_index=True))
    fitted = twice.mean() @ twice.surface.lattice.population
    assert float(twice.surface.predict().cases.sum()) == pytest.approx(fitted, 1e-5)
    whole = geopandas.GeoSeries([ISLAND], ["island"], CRS)
    assert twice.aggregate(whole).mean("cases") == pytest.approx(fitted, 1e-5)
    nested = fit(pd.concat([DISTRICTS, whole]))
    for add_up in (nested.surface.predict, lambda: nested.aggregate(whole)):
        with pytest.warns(UserWarning, match="'island' overlaps region 0 and 7 more"):
            add_up()
    with pytest.warns(UserWarning, match="overlaps region"):
        fit(boxes(2, 10, margin=2).buffer(1500)).surface.predict()


@pytest.mark.parametrize("covariates", [{}, {"towns": np.log(TOWNS)}], ids=["nodes", "pixels"])
def test_the_surface_weighs_strata_by_their_people(covariates):
    lattice = gm.Lattice.from_polygons(pd.concat([boxes(3, 8)] * 2, ignore_index=True), n_nodes=36)
    people, old = np.repeat([90_000, 10_000], 9), np.repeat([0, 1], 9)
    options = {"covariates": covariates | {"old": old}, "precision": 1e4, "range": 9000}
    with short_run():
        model = gm.LatticeModel(people * np.where(old, 0.1, 0.01), people, lattice, **options)
        surface = model.sample(50, warmup=100, chains=1, rng=1).surface
    for values in (
        surface.mean,
        surface.draws(),
        surface.predict()["mean"].sel(x=WEST + 9e3, method="nearest"),
    ):
        assert np.nanmedian(values) == pytest.approx(0.019, rel=0.05)
    assert 0.1 < np.nanmean(surface.exceedance()) < 0.9
    np.testing.assert_array_equal(surface.to_xarray().exceedance, surface.exceedance(0.019))


def test_land_in_no_region_has_no_regions_own_effect():
    lattice = gm.Lattice.from_polygons([shapely.box(k, 0, k + 1, 1) for k in (0, 19)], cell_size=1)
    options = {"precision": 1e4, "range": 2, "unstructured": 2, "intercept": False}
    with short_run():
        model = gm.LatticeModel([500, 3000], [1000, 1000], lattice, **options)
        maps = model.sample(100, warmup=100, chains=1, rng=1).surface.predict()
    np.testing.assert_allclose(
        maps["mean"].sel(y=0.5),
        np.interp(maps.x, [-0.5, 0.5, 1.5, 18.5, 19.5, 20.5], [1, 0.5, 1, 1, 3, 1]),
        rtol=0.04,
    )


def test_unknown_cases_are_not_zero():
    lattice = gm.Lattice.from_polygons(boxes(2, 12), cell_size=3000, population=TOWNS)
    with short_run():
        model = gm.LatticeModel([np.nan, 9, 7, 8], [np.nan, 8, 8, 8], lattice, range=9000)
        cases = model.sample(20, warmup=30, chains=1, rng=1).surface.predict().cases.values
    assert np.isnan(cases[:12, :12]).all() and np.isfinite(cases).sum() == 3 * 144


def test_polygons_that_a_period_lacks_are_unknown_in_it():
    squares = boxes(2, 12)
    polygons = pd.concat([squares[:3], squares[2:3]], ignore_index=True)
    posterior = fit(polygons, time=[1, 1, 1, 2])
    result = posterior.aggregate(squares[:3])
    for name in ("risk", "cases"):
        assert np.isnan(result.mean(name)).tolist() == [[False, True], [False, True], [False] * 2]
    assert np.isnan(posterior.aggregate(squares[:1]).mean()).tolist() == [[False, True]]
    with pytest.raises(ValueError, match="3, which overlaps no region"):
        posterior.aggregate(squares)
