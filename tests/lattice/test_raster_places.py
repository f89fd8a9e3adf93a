"""Files and arrays are placed where they belong, and so is what we write."""

import itertools

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray
from small_rasters import boxes, raster, sums

import gmrfcore as gm
from gmrfcore.lattice.frame import Frame
from gmrfcore.lattice.rasters import read_frame
from gmrfcore.results.georeference import raster_dataset

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HALVES = geopandas.GeoSeries([shapely.box(-2, 40, 0, 42), shapely.box(0, 40, 2, 42)], crs=4326)
LATTICE = gm.Lattice.from_polygons(HALVES, n_nodes=30)
LAT, LON = np.arange(30.5, 50), np.arange(-9.5, 10)
PEOPLE = xarray.DataArray(np.add.outer(10 * LAT, LON), {"lat": LAT, "lon": LON}, name="v")
RIGHT = [1636, 1644]


def people(population, lattice=LATTICE):
    return lattice.with_population(population).population


def with_units(array, north, east):
    array = array.rename(lat="j", lon="i")
    return array.assign_coords(
        j=array.j.assign_attrs(units=north), i=array.i.assign_attrs(units=east)
    )


FORMS = {
    "south first": PEOPLE,
    "north first": PEOPLE[::-1],
    "longitude first": with_units(PEOPLE.T, "degrees_north", "degrees_east"),
    "other units": with_units(PEOPLE, "degree_N", "degreesE"),
    "east first": PEOPLE[:, ::-1],
    "across the seam": PEOPLE.assign_coords(lon=LON % 360).sortby("lon"),
    "transform": PEOPLE.rename(lat="y", lon="x").rio.write_crs(4326).rio.write_transform(),
    "one date": PEOPLE.expand_dims(time=pd.to_datetime(["2020-07-01"])),
    "months": PEOPLE.expand_dims(time=[3]).assign_coords(
        time=("time", [3], {"units": "months since 2000-01-01"})
    ),
}


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("form", FORMS)
def test_netcdf_is_placed_by_its_coordinates(form, engine, tmp_path):
    FORMS[form].to_netcdf(path := tmp_path / "people.data", engine=engine)
    for given in (FORMS[form], path, f'NETCDF:"{path}":v'):
        np.testing.assert_allclose(people(given), RIGHT)
    FORMS[form].to_netcdf(path, engine=engine)  # it is not left open


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_variables_groups_and_open_datasets(tmp_path):
    path = tmp_path / "two.nc"
    xarray.Dataset({"a": FORMS["longitude first"], "b": 2 * FORMS["longitude first"]}).to_netcdf(
        path
    )
    (3 * PEOPLE).to_netcdf(path, "a", group="inner")
    np.testing.assert_allclose(people(f"netcdf:{path}:b") / 2, RIGHT)
    np.testing.assert_allclose(people(f"netcdf:{path}:/inner/v") / 3, RIGHT)
    with rasterio.open(f"netcdf:{path}:a") as dataset:
        np.testing.assert_allclose(people(dataset), RIGHT)
    with pytest.raises(ValueError, match=r"several variables, \['a', 'b'\]"):
        people(path)
    with pytest.raises(ValueError, match=r"variable 'c'.*\['a', 'b'\]"):
        people(f"netcdf:{path}:c")


def test_netcdf_has_a_default_fill_value_and_unsigned_bytes(tmp_path):
    unwritten = PEOPLE.where(PEOPLE.lat != 40.5, 9.969209968386869e36).astype("float32")
    unwritten.to_netcdf(tmp_path / "a.nc", encoding={"v": {"_FillValue": None}})
    np.testing.assert_allclose(people(tmp_path / "a.nc"), [828, 832])
    signed = xarray.full_like(PEOPLE, -56, "int8").assign_attrs(_Unsigned="true")
    signed.to_netcdf(tmp_path / "b.nc", engine="scipy")
    np.testing.assert_allclose(people(tmp_path / "b.nc"), 800)


def test_coordinates_in_kilometres_on_a_plane_in_metres():
    array = raster(np.arange(16).reshape(4, 4))
    coords = {k: (array[k] / 1000).assign_attrs(units="km") for k in "xy"}
    lattice = gm.Lattice.from_polygons(boxes(2, 2), n_nodes=9)
    np.testing.assert_allclose(people(array.assign_coords(coords), lattice), sums(array, 2))


def test_only_the_window_of_a_lazy_array_is_computed():
    dask, sizes = pytest.importorskip("dask.array"), []
    world = PEOPLE.reindex(lat=np.arange(-89.5, 90), lon=np.arange(-179.5, 180))

    def counted(block):
        sizes.append(block.size)
        return block

    lazy = dask.from_array(world.values, 10).map_blocks(counted, meta=np.empty((0, 0)))
    np.testing.assert_allclose(people(lazy := world.copy(data=lazy)), RIGHT)
    gm.LatticeModel([3, 4], [3, 3], LATTICE, covariates=lazy)
    assert sum(sizes) <= 1200


def test_a_rotated_array_follows_its_crop(tmp_path):
    transform, path = rasterio.Affine(0.245, 0.05, -7, 0.05, -0.245, 45), tmp_path / "turned.tif"
    with rasterio.open(path, "w", "GTiff", 50, 50, 1, 4326, transform, "float64") as file:
        file.write(np.add.outer(np.arange(50.0), np.arange(50.0)), 1)
    with rioxarray.open_rasterio(path) as array:
        for part in (array, array[:, 5:, 3:], array[:, ::-1].transpose("x", "y", "band")):
            np.testing.assert_allclose(people(part), people(path))


@pytest.mark.parametrize("crs", [27572, 27561, 31281, 2154])
def test_lon_and_lat_are_degrees_from_greenwich(crs):
    """These planes go by grads from Paris, and by degrees from Ferro."""
    middle = 10 if crs == 31281 else 3
    halves = [shapely.box(middle - 3, 46, middle, 50), shapely.box(middle, 46, middle + 3, 50)]
    lattice = gm.Lattice.from_polygons(
        geopandas.GeoSeries(halves, crs=4326).to_crs(crs), n_nodes=99
    )
    towns = {"lon": middle + np.array([-2, -1, 1, 2]), "lat": 48, "population": [1, 10, 100, 1000]}
    np.testing.assert_allclose(people(pd.DataFrame(towns), lattice), [11, 1100])


@pytest.mark.parametrize(
    ("terms", "shape"),
    [
        *itertools.product([(1, 0, 0, -1), (1, 0, 0, 1), (-1, 0, 0, 1)], [(4, 5), (1, 5), (4, 1)]),
        ((1, 0.2, 0.2, -1), (4, 5)),
    ],
    ids=str,
)
def test_what_we_write_is_placed_by_gdal_and_by_xarray(terms, shape, tmp_path):
    frame = Frame(shape, (*terms[:2], 10, *terms[2:], 45), pyproj.CRS(4326))
    numbers = np.arange(frame.size).reshape(shape)
    maps = raster_dataset(frame, frame, {"a": numbers, "b": numbers}, {"a": "", "b": ""})
    maps.to_netcdf(tmp_path / "maps.nc")
    maps.rio.to_raster(tmp_path / "maps.tif", recalc_transform=not terms[1])
    for path in (f"netcdf:{tmp_path / 'maps.nc'}:a", tmp_path / "maps.tif"):
        with rasterio.open(path) as file:
            found = Frame(file.shape, tuple(file.transform)[:6], None).centres(numbers.ravel())
            np.testing.assert_allclose(found, frame.centres(file.read(1).ravel().astype(int)))
    for like in (maps, tmp_path / "maps.nc"):
        np.testing.assert_allclose(read_frame(like, "like").transform, frame.transform)


@pytest.mark.parametrize("suffix", ["tif", "nc", "cdf"])
def test_a_file_that_is_cut_short_is_refused(suffix, tmp_path):
    array, path = FORMS["transform"], tmp_path / f"people.{suffix}"
    if suffix == "tif":
        array.rio.to_raster(path)
    else:
        array.to_netcdf(path, engine="h5netcdf" if suffix == "nc" else "scipy")
    path.write_bytes(path.read_bytes()[:-2500])
    with pytest.raises(ValueError, match="population"):
        people(path)
