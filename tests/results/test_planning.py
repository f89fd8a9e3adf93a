"""The risk at points, the burden, and other weights: against the kept surfaces, by hand."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import interpolate, special
from small_rasters import CRS, SOUTH, WEST, boxes, raster, smooth, sums

import gmrfcore as gm

pytestmark = pytest.mark.filterwarnings("ignore::gmrfcore.ConvergenceWarning", "ignore:The ")
RUN = {"draws": 20, "warmup": 30, "chains": 2, "n_jobs": 1, "rng": 1}
RNG = np.random.default_rng(0)
PEOPLE, HEIGHT = RNG.integers(50, 900, (12, 12)), smooth((12, 12), 2, RNG)
DISTRICTS, CASES, TESTED = boxes(3, 4), RNG.poisson(30, 9), np.arange(100, 280, 20)
LATTICE = gm.Lattice.from_polygons(DISTRICTS, cell_size=2000, population=raster(PEOPLE))
XY = np.array([WEST, SOUTH]) + RNG.uniform(1000, 11_000, (25, 2))
LINKS = {"poisson": np.log, "binomial": special.logit, "gaussian": np.asarray}


def fit(family="binomial", **options):
    return gm.LatticeModel(CASES, TESTED, LATTICE, family=family, **options).sample(**RUN)


def between(nodes):
    """From an array (chain, draw, row, column)."""
    values = np.nan_to_num(np.moveaxis(nodes, (2, 3), (0, 1)))
    found = interpolate.RegularGridInterpolator((LATTICE.y, LATTICE.x), values)(XY[:, ::-1])
    return np.moveaxis(found, 0, 2)


@pytest.mark.parametrize("family", LINKS)
def test_a_point_interpolates_the_nodes_on_the_links_scale(family, tmp_path):
    fit(family).save(tmp_path / "fit")
    surface, link = gm.Posterior.load(tmp_path / "fit").surface, LINKS[family]
    found = surface.at(XY)
    np.testing.assert_allclose(link(found["risk"]), between(link(surface.draws())), atol=1e-4)
    points = geopandas.GeoSeries.from_xy(*XY.T, crs=CRS, index=range(100, 125)).to_crs(4326)
    for form in points, points.to_frame("geometry"):
        np.testing.assert_allclose(surface.at(form)["risk"], found["risk"], rtol=1e-6)
    assert surface.at(points).summary("risk").index == list(range(100, 125))
    np.testing.assert_array_equal(surface.at(shapely.Point(XY[0]))["risk"], found["risk"][..., :1])
    found.save(tmp_path / "points")
    assert "25 means" in repr(gm.Posterior.load(tmp_path / "points"))


def test_a_point_has_its_own_pixel_and_region_and_no_effect_of_its_own():
    x, layer = np.arange(9.0) % 4, np.add.outer(np.sin(LATTICE.y), np.cos(LATTICE.x))
    posterior = fit("poisson", covariates={"x": x, "z": layer}, unstructured=True)
    coef, labels = posterior["coef"], LATTICE.labels
    field = np.log(posterior.surface.draws()) - posterior["unstructured"][..., labels]
    field -= coef[..., :1, None] * x[labels] + coef[..., 1:, None] * layer
    rows, columns = np.abs(LATTICE.y - XY[:, 1:]).argmin(1), np.abs(LATTICE.x - XY[:, :1]).argmin(1)
    expected = between(field) + coef @ [x[labels[rows, columns]], layer[rows, columns]]
    np.testing.assert_allclose(np.log(posterior.surface.at(XY)["risk"]), expected, atol=1e-4)

    posterior = fit("poisson", covariates={"height": raster(HEIGHT)})
    pair = posterior.surface.at([[WEST + 3000 + step, SOUTH + 11_500] for step in (-0.01, 0.01)])
    steps = np.diff(np.log(pair["risk"]))
    np.testing.assert_allclose(steps, posterior["coef"] * (HEIGHT[0, 3] - HEIGHT[0, 2]), atol=1e-4)
    with pytest.raises(ValueError, match=r"Row 1 .* 'height' has no data"):
        posterior.surface.at([XY[0], [WEST - 500, SOUTH]])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (XY[:, ::-1], "off the lattice, as are 24 more"),
        (geopandas.GeoSeries.from_xy([13.8], [45.2]), "points has no CRS"),
        (DISTRICTS, "Row 0 of points is not a point"),
        (geopandas.GeoSeries([shapely.Point(XY[0]), None]), "Row 1 of points is not a point"),
        ([XY[0], [np.nan, 0]], "Row 1 of points has no coordinates"),
        (pd.DataFrame(XY, columns=["y", "x"]), "no geometry"),
        (XY.T, "rows of"),
        ([], "at least one"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit().surface.at(points)


def test_the_burden_and_the_weights_are_those_of_the_pixels():
    posterior, quarters = fit(covariates={"height": raster(HEIGHT)}), boxes(2, 6)
    maps = posterior.surface.predict()
    risk = maps["mean"].to_numpy()
    np.testing.assert_allclose(maps["burden"], risk * PEOPLE, rtol=1e-4)
    coarse = posterior.surface.predict(like=raster(np.zeros((2, 2)), 6000))
    np.testing.assert_allclose(np.ravel(coarse["burden"]), sums(risk * PEOPLE, 2), rtol=1e-4)
    for name, mass in {"population": PEOPLE, "area": np.ones((12, 12))}.items():
        found = posterior.aggregate(quarters, weights=name)
        np.testing.assert_allclose(found.mean(), sums(risk * mass, 2) / sums(mass, 2), rtol=1e-4)
        np.testing.assert_array_equal(found["cases"], posterior.aggregate(quarters)["cases"])
        whole = found.aggregate(by=[0] * 4).mean()
        np.testing.assert_allclose(whole, np.average(risk, weights=mass), rtol=1e-4)
    relative = gm.LatticeModel(CASES, np.full(9, 30.5), LATTICE).sample(**RUN)
    assert "burden" not in relative.surface.predict()


@pytest.mark.filterwarnings("ignore:.*share the same cells")
def test_strata_and_periods_count_their_people_once():
    polygons = pd.concat([DISTRICTS] * 4, ignore_index=True)
    lattice = gm.Lattice.from_polygons(polygons, cell_size=2000, population=raster(PEOPLE))
    options = {
        "time": np.repeat([1, 2], 18),
        "covariates": {"sex": np.tile(np.repeat([0, 1], 9), 2)},
    }
    cases = np.tile(np.r_[CASES, 2 * CASES], 2)
    model = gm.LatticeModel(cases, np.tile(np.r_[TESTED, 3 * TESTED], 2), lattice, **options)
    posterior = model.sample(**RUN)
    surface = posterior.select(time=2).surface
    maps = surface.predict()
    np.testing.assert_allclose(maps["burden"], maps["mean"] * PEOPLE, rtol=1e-4)
    found = posterior.aggregate(boxes(1, 12), weights="population").mean()[0, 1]
    assert found == pytest.approx(float(maps["burden"].sum()) / PEOPLE.sum(), rel=1e-4)
    row, column = np.argwhere(lattice.inside)[7]
    at = surface.at([[lattice.x[column], lattice.y[row]]])["risk"]
    np.testing.assert_allclose(at[..., 0], surface.draws()[..., row, column], rtol=1e-4)


def test_weights_that_do_not_apply_are_refused():
    lattice = gm.Lattice.from_polygons(DISTRICTS, cell_size=2000)
    posterior = gm.LatticeModel(CASES, TESTED, lattice).sample(**RUN)
    for options, message in [
        ({"polygons": DISTRICTS, "weights": "population"}, "no population"),
        ({"polygons": DISTRICTS, "weights": "people"}, "weights"),
        ({"by": [0] * 9, "weights": "area"}, "is for polygons"),
    ]:
        with pytest.raises(ValueError, match=message):
            posterior.aggregate(**options)
