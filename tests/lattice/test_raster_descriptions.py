"""A raster's scale, no-data value, valid range and units hold until arithmetic outdates them."""

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray
from small_rasters import boxes, raster, smooth, sums

import gmrfcore as gm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WAVE = smooth((20, 20), 2, np.random.default_rng(0))
STORED = np.round(15_000 + 100 * WAVE)
LATTICE = gm.Lattice.from_polygons(boxes(2, 10), cell_size=1000, buffer=0)


@pytest.fixture(autouse=True)
def attributes_outlive_arithmetic():
    with xarray.set_options(keep_attrs=True):
        yield


def described(values, dtype="uint16", **attributes):
    return raster(values).astype(dtype).assign_attrs(attributes).rename("v")


def stored_as(form, array, folder):
    if form in ("array", "on the lattice"):
        return array if form == "array" else array.drop_vars("spatial_ref").copy()
    if "netCDF" in form:
        array.to_netcdf(path := folder / "v.nc")
        return xarray.load_dataset(path, decode_coords="all").v if "decoded" in form else path
    array.rio.to_raster(path := folder / "v.tif")
    options = {"masked": {"masked": True}, "unpacked": {"mask_and_scale": True}, "raw": {}}
    return rioxarray.open_rasterio(path, **options[form]).load() if form in options else path


def people(population):
    return LATTICE.with_population(population).population


def means(covariate):
    """Over each region, as a model has them."""
    model = gm.LatticeModel([5] * 4, [5] * 4, LATTICE, covariates={"v": covariate})
    return model._problem.regression.design[:, 1]


FILES = ["GeoTIFF", "raw", "masked", "unpacked", "netCDF", "decoded netCDF"]


@pytest.mark.parametrize("form", ["array", "on the lattice", *FILES])
def test_a_scale_is_applied_once(form, tmp_path):
    given = stored_as(form, described(STORED, scale_factor=0.02, add_offset=-100.0), tmp_path)
    right = sums(STORED * 0.02 - 100, 2)
    np.testing.assert_allclose(people(given), right, rtol=1e-6)
    np.testing.assert_allclose(means(given), right / 100, rtol=1e-6)


@pytest.mark.parametrize("form", ["array", "GeoTIFF"])
def test_values_that_were_unpacked_by_hand_are_not_scaled_again(form, tmp_path):
    celsius = described(STORED, "float32", scale_factor=0.02) * 0.02 - 273.15
    with pytest.warns(UserWarning, match="scale_factor.*unpacked already"):
        found = means(stored_as(form, celsius, tmp_path))
    np.testing.assert_allclose(found, sums(celsius, 2) / 100, rtol=1e-6)


def test_a_mean_of_packed_values_is_still_packed(tmp_path):
    packed = described(STORED + WAVE, float, scale_factor=0.02)
    right = 0.02 * sums(packed, 2)
    with pytest.warns(UserWarning, match="are applied.*mask_and_scale"):
        np.testing.assert_allclose(people(packed), right)
    np.testing.assert_allclose(people(stored_as("GeoTIFF", packed, tmp_path)), right)


def test_each_band_has_its_own_scale(tmp_path):
    described(STORED).expand_dims(band=[1, 2]).rio.to_raster(tmp_path / "two.tif")
    with rasterio.open(tmp_path / "two.tif", "r+") as file:
        file.scales = 0.1, 0.5
    with pytest.warns(UserWarning, match="Scales differ"):
        array = rioxarray.open_rasterio(tmp_path / "two.tif")
    with array:
        np.testing.assert_allclose(people(array.sel(band=2)), sums(STORED, 2) / 2)


@pytest.mark.parametrize("dtype", [bool, "uint8", float])
def test_a_comparison_inherits_nothing(dtype):
    cover = described(np.where(WAVE > 0, 40, 10), _FillValue=0, scale_factor=2, valid_min=10)
    np.testing.assert_allclose(means((cover == 40).astype(dtype)), sums(WAVE > 0, 2) / 100)


def test_a_file_of_zeros_and_ones_keeps_its_zeros(tmp_path):
    path = stored_as("GeoTIFF", described(WAVE > 0, "uint8", _FillValue=0), tmp_path)
    with pytest.warns(UserWarning, match="no-data value 0 is read as data"):
        np.testing.assert_allclose(means(path), sums(WAVE > 0, 2) / 100)


def test_a_no_data_value_that_arithmetic_has_moved_is_named():
    kelvins = described(np.where(WAVE > 2, 0, STORED), _FillValue=0) / 50
    with pytest.warns(UserWarning, match="-273.15.*after arithmetic"):
        means(kelvins - 273.15)


@pytest.mark.parametrize("form", ["array", *FILES])
@pytest.mark.parametrize("limits", [{"valid_range": [0, 100]}, {"valid_max": 100}])
def test_codes_outside_the_valid_range_are_no_data(form, limits, tmp_path):
    values = np.round(30 + 8 * WAVE)
    values[3:5, 3:5], values[15, 12:16] = 254, 250
    given = stored_as(form, described(values, "uint8", scale_factor=0.1, **limits), tmp_path)
    np.testing.assert_allclose(people(given), sums(values * (values < 101), 2) / 10, rtol=1e-6)


def test_a_valid_range_may_be_unpacked_or_stale():
    right = sums(STORED, 2) / 50
    unpacked = described(STORED, scale_factor=0.02, valid_range=[150.0, 400.0])
    np.testing.assert_allclose(people(unpacked), right)
    np.testing.assert_allclose(people(described(STORED, valid_range=[7500, 65535]) / 50), right)
    with pytest.warns(UserWarning, match="outside its valid_range, which are read as data"):
        np.testing.assert_allclose(people(described(STORED, valid_max=300) / 50), right)


@pytest.mark.parametrize("form", ["array", "netCDF"])
def test_flags_beside_amounts_are_no_data(form, tmp_path):
    values = np.round(30 + 8 * WAVE)
    values[0, 0] = 120
    given = described(values, "int8", flag_values=[120, 121], flag_meanings="lake coast")
    with pytest.warns(UserWarning, match="filled from the nearest"):
        found = means(stored_as(form, given, tmp_path))
    assert found[0] == pytest.approx(values[:10, :10].ravel()[1:].mean(), abs=0.2)


@pytest.mark.parametrize(
    ("units", "factor"),
    [
        ("Persons per square kilometer", 1),
        ("km-2", 1),
        ("people/km^2", 1),
        ("hab / km²", 1),
        ("1/ha", 100),
        ("m**-2", 1e6),
        ("people per sq. mile", 1 / 2.589988),
        ("people per pixel", 0.25),
    ],
)
def test_a_density_is_multiplied_by_the_area(units, factor, tmp_path):
    path = tmp_path / "v.tif"
    raster(np.full((10, 10), 7.0), 2000).assign_attrs(units=units).rio.to_raster(path)
    np.testing.assert_allclose(people(path), 700 * factor, rtol=1e-3)


@pytest.mark.parametrize("crs", [4326, 3857])
def test_the_area_is_that_on_the_ground(crs):
    region = geopandas.GeoSeries([shapely.box(10, 55, 12, 65).segmentize(0.1)], crs=4326)
    west, south, east, north = region.to_crs(crs).total_bounds
    places = (np.arange(100) + 0.5) / 100
    coords = {"y": south + (north - south) * places, "x": west + (east - west) * places}
    density = xarray.DataArray(np.ones((100, 100)), coords, attrs={"units": "km-2"})
    with pytest.warns(UserWarning, match="multiplied by each pixel's area"):
        lattice = gm.Lattice.from_polygons(
            region, n_nodes=50, population=density.rio.write_crs(crs)
        )
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(region[0])[0])
    assert lattice.population[0] == pytest.approx(area / 1e6, rel=1e-4)


def test_a_density_without_a_unit_is_named(tmp_path):
    described(STORED).rio.to_raster(tmp_path / "density_2020.tif")
    with pytest.warns(UserWarning, match="called a density"):
        people(tmp_path / "density_2020.tif")
    with pytest.warns(UserWarning, match="called a density"):
        people(described(STORED, long_name="Population density"))
    people(described(STORED, long_name="Population density", units="people"))
