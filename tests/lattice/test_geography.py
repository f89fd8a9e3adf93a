"""Coordinates, projections and gaps are not taken at face value."""

import datasets
import geopandas
import libpysal
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray
from montecarlo import short_run
from shapely import MultiPolygon, Point, Polygon, box

import gmrfcore as gm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LATTICE = gm.Lattice.from_polygons([box(0, 0, 3, 2), box(0, 2, 3, 3)], cell_size=1, buffer=0)
VALUES = np.arange(1.0, 10).reshape(3, 3)
RASTER = xarray.DataArray(VALUES, {"y": LATTICE.y, "x": LATTICE.x}, ("y", "x"))


def degrees(*shapes):
    return geopandas.GeoSeries(shapes, crs=4326)


def mean_latitude(lattice):
    to_degrees = pyproj.Transformer.from_crs(lattice.crs, 4326, always_xy=True)
    return lattice.weights @ to_degrees.transform(*np.meshgrid(lattice.x, lattice.y))[1].ravel()


@pytest.mark.parametrize(
    "raster",
    [
        RASTER.sortby("y"),
        RASTER.T,
        RASTER[::-1, ::-1].expand_dims("band"),
        RASTER.sortby("y").to_pandas(),
    ],
)
def test_a_raster_is_placed_by_its_coordinates(raster):
    right = LATTICE.with_population(VALUES).weights.toarray()
    np.testing.assert_array_equal(LATTICE.with_population(raster).weights.toarray(), right)
    model = gm.LatticeModel([3, 4], [3, 3], LATTICE, covariates={"z": raster})
    np.testing.assert_array_equal(model._problem.data.layers.on_nodes[0], VALUES.ravel())


@pytest.mark.parametrize(
    ("raster", "words"),
    [
        (RASTER.assign_coords(x=RASTER.x + 1000), "does not overlap"),
        (RASTER.assign_attrs(_FillValue=5), "nan"),
        (np.where(VALUES == 5, 3.4e38, VALUES), "no-data"),
    ],
)
def test_a_raster_that_is_elsewhere_or_has_gaps_is_refused(raster, words):
    with pytest.raises(ValueError, match=words):
        LATTICE.with_population(raster)
    with pytest.raises(ValueError, match=words):
        gm.LatticeModel([3, 4], [3, 3], LATTICE, covariates={"z": raster})


def test_a_population_follows_the_coordinates_of_an_array_of_labels():
    labels = RASTER.copy(data=np.zeros((3, 3))).sortby("y")
    weights = gm.Lattice.from_labels(labels, population=RASTER).weights.toarray()
    np.testing.assert_allclose(45 * weights.reshape(3, 3), VALUES[::-1])


def test_points_are_read_by_their_columns_names():
    right = LATTICE.with_population(
        [[0.5, 0.5, 1], [2.5, 1.5, 3], [1.5, 2.5, 2], [1, 1, 0]]
    ).weights
    table = pd.DataFrame(
        {"pop": [1, 3, 2], "Y": [0.5, 1.5, 2.5], "fid": [7, 8, 9], "X": [0.5, 2.5, 1.5]}
    )
    assert (LATTICE.with_population(table).weights != right).nnz == 0
    points = geopandas.GeoDataFrame(table[["fid"]], geometry=list(map(Point, table.X, table.Y)))
    with pytest.warns(UserWarning, match="'fid' is taken for ids"):
        assert LATTICE.with_population(points).weights.data.tolist() == [0.5, 0.5, 1]
    with pytest.warns(UserWarning, match="'height' is taken for the people"):
        LATTICE.with_population(points.rename(columns={"fid": "height"}))


def test_area_on_the_ground_is_kept_in_degrees_and_in_mercator():
    wide = gm.Lattice.from_polygons(degrees(box(-20, 40, 20, 50)), n_nodes=2000)
    assert mean_latitude(wide) == pytest.approx(44.854, abs=0.01)
    with pytest.warns(UserWarning, match="Mercator.*distorts"):
        mercator = gm.Lattice.from_polygons(degrees(box(10, 40, 20, 50)).to_crs(3857), n_nodes=2000)
    assert mean_latitude(mercator) == pytest.approx(44.854, abs=0.02)


@pytest.mark.parametrize(
    "across",
    [
        Polygon([(179, -17), (-179, -17), (-179, -16), (179, -16)]),
        MultiPolygon([box(179, -17, 180, -16), box(-180, -17, -179, -16)]),
        box(179, -17, 181, -16),
    ],
)
def test_the_180th_meridian_is_no_border(across):
    row = degrees(box(178, -17, 179, -16), across, box(-179, -17, -178, -16))
    for contiguity in ("queen", "rook"):
        assert gm.Graph.from_polygons(row, contiguity).adjacency.sum(axis=1).tolist() == [1, 2, 1]
    lattice = gm.Lattice.from_polygons(row, n_nodes=2000)
    spans = [np.ptp(axis) * lattice.cell_size / 1000 for axis in np.nonzero(lattice.inside)]
    assert spans == pytest.approx([111, 427], rel=0.06)


def test_sizes_in_degrees_are_named():
    regions = degrees(box(10, 50, 10.5, 50.5), box(10.5, 50, 11, 50.5))
    with pytest.raises(ValueError, match="in metres"):
        gm.Lattice.from_polygons(regions, cell_size=0.05)
    lattice = gm.Lattice.from_polygons(regions, n_nodes=50)
    for make in (
        lambda: gm.Lattice.from_polygons(regions, n_nodes=50, buffer=0.5),
        lambda: gm.LatticeModel([3, 4], [3, 3], lattice, range=gm.priors.Uniform(10, 100)),
        lambda: gm.simulate([3, 3], lattice, precision=1, range=0.3),
        lambda: gm.Graph.from_polygons(regions, snap=1e-5),
    ):
        with pytest.warns(UserWarning, match="in metres"):
            make()


def test_exported_coordinates_have_their_units():
    regions = geopandas.GeoSeries([box(500, 5000, 510, 5010)], crs="+proj=utm +zone=32 +units=km")
    with short_run():
        posterior = gm.LatticeModel([5], [7], gm.Lattice.from_polygons(regions, n_nodes=9)).sample(
            5, warmup=5
        )
    assert posterior.surface.to_xarray().x.units == "km"


def test_tokyo_keeps_the_borders_that_have_hairline_gaps():
    tokyo = geopandas.read_file(libpysal.examples.get_path("tokyomet262.shp"))
    assert [gm.Graph.from_polygons(tokyo, snap=s).n_edges for s in (0, None, 0.01)] == [
        668,
        695,
        695,
    ]


def test_snap_and_link_islands():
    shapes = [
        box(0, 0, 1, 1),
        box(1.00005, 0, 2, 1),
        box(2.00005, 1.00005, 3, 2),
        box(9, 0, 10, 1),
        box(11, 0, 12, 1),
    ]
    with pytest.warns(UserWarning, match="0 and 1, run side by side"):
        assert gm.Graph.from_polygons(shapes).n_edges == 0
    assert [gm.Graph.from_polygons(shapes, c, snap=1e-3).n_edges for c in ("queen", "rook")] == [
        2,
        1,
    ]
    joined = gm.Graph.from_polygons(shapes, snap=1e-3, link_islands=True)
    np.testing.assert_array_equal(joined.adjacency.toarray(), np.eye(5, k=1) + np.eye(5, k=-1))
    apart = degrees(box(0, 60, 1, 61), box(1.001, 60, 2, 61))  # by 54 metres
    assert [gm.Graph.from_polygons(apart, snap=s).n_edges for s in (40, 70)] == [0, 1]
    with pytest.raises(ValueError, match="snap must not be negative"):
        gm.Graph.from_polygons(shapes, snap=-1)


def test_repeated_polygons_in_a_graph_warn():
    with pytest.warns(UserWarning, match="2 is the same as 0"):
        gm.Graph.from_polygons([box(0, 0, 1, 1), box(1, 0, 2, 1), box(0, 0, 1, 1).reverse()])


@pytest.mark.parametrize(
    "name", ["glasgow/zones.gpkg", "madagascar/districts.gpkg", "michigan_heart/counties.geojson"]
)
def test_real_maps_are_quiet(name):
    polygons = geopandas.read_file(datasets.path(name))
    assert gm.Graph.from_polygons(polygons, link_islands=True).components.max() == 0
    assert gm.Lattice.from_polygons(polygons, n_nodes=500).n_regions == len(polygons)
