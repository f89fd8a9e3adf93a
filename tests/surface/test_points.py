"""Rows at points and at ids: their exactness, their surface, and what follows a fit."""

import geopandas
import numpy as np
import pytest
import shapely
import small_lattices as small
from montecarlo import (
    assert_matches_weighted,
    assert_mean,
    assert_uniform,
)
from scipy import special, stats
from small_lattices import FEW, SMALL, interpolated
from small_rasters import CRS, SOUTH, WEST, boxes, raster, smooth

import gmrfcore as gm
from gmrfcore import priors

pytestmark = pytest.mark.filterwarnings(
    "ignore::gmrfcore.ConvergenceWarning", "ignore:The (range|cells)", "ignore:.*the same cells"
)
RUN = {"draws": 20, "warmup": 30, "chains": 2, "n_jobs": 1, "rng": 1}
PRIORS = {"precision": small.PRECISION, "range": small.RANGE, "intercept": small.INTERCEPT}


def small_model(family, observed):
    options = {"family": family, "unstructured": small.PRECISION, "censored": (0, 1)} | PRIORS
    return gm.LatticeModel(observed, [6, 3, 4, 5, 2, 4], SMALL, at=FEW, **options)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("moves", ["usual", "every"])
@pytest.mark.quick("every-binomial")
def test_rows_and_surface_match_importance_sampling(family, moves, monkeypatch):
    if moves == "every":
        small.every_move(monkeypatch)
    observed, rng = np.array([5, 2, np.nan, 1, 2, 4]), np.random.default_rng(1)
    posterior = small_model(family, observed).sample(
        2000, chains=2, rng=1, n_jobs=1, surface_draws=2000
    )
    precision, range_, field = small.prior_draws(SMALL, rng)
    field, nugget = field + rng.normal(0.2, 0.4, (len(field), 1)), rng.gamma(5, size=len(field))
    predictor = interpolated(field) + rng.normal(size=(len(field), 6)) / np.sqrt(nugget)[:, None]
    sizes, link = np.array([6, 3, 4, 5, 2, 4]), special.logit if family == "binomial" else np.log
    law = stats.binom(sizes, special.expit(predictor))
    law = law if family == "binomial" else stats.poisson(sizes * np.exp(predictor))
    logs = np.where(np.isnan(observed), law.logcdf(1), law.logpmf(np.nan_to_num(observed))).sum(
        axis=1
    )
    truths = {"precision": precision, "range": range_, "unstructured_precision": nugget}
    for name, truth in truths.items():
        assert_matches_weighted(np.log(posterior[name]), np.log(truth), logs, name=name)
    assert_matches_weighted(link(posterior["risk"]), predictor, logs, name="risk")
    nodes = link(posterior.surface.draws()[..., SMALL.inside].astype(float))
    assert_matches_weighted(nodes, field[:, SMALL.inside.ravel()], logs, name="surface")


def test_gaussian_data_and_a_layer_match_dense_algebra():
    y, layer = np.array([1.0, 0.6, -0.4, 0.2, 0.9, -1]), np.add.outer(SMALL.y, np.sin(SMALL.x)) / 3
    options = {"precision": 2, "range": 3, "intercept": priors.Normal(0, 1), "at": FEW}
    options |= {"covariates": {"z": layer}, "coef": priors.Normal(0, 1)}
    model = gm.LatticeModel(y, None, SMALL, family=gm.families.Gaussian(sd=0.3), **options)
    posterior = model.sample(1500, chains=2, rng=1, n_jobs=1, surface_draws=1500)
    own = layer[np.abs(SMALL.y - FEW[:, 1:]).argmin(1), np.abs(SMALL.x - FEW[:, :1]).argmin(1)]
    field, n = np.linalg.inv(2 * small.dense_precision(SMALL.shape, 3)), layer.size
    prior = np.block([[field, np.zeros((n, 2))], [np.zeros((2, n)), np.eye(2)]])
    rows, nodes = (
        np.c_[interpolated(np.eye(n)).T, np.ones(6), own],
        np.c_[np.eye(n), np.ones(n), layer.ravel()],
    )
    gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T + 0.09 * np.eye(6))
    mean, covariance = gain @ y, prior - gain @ rows @ prior
    for draws, matrix in [
        (posterior["risk"], rows),
        (posterior.surface.at(FEW)["risk"], rows),
        (posterior.surface.draws()[..., SMALL.inside].astype(float), nodes[SMALL.inside.ravel()]),
    ]:
        assert_mean(draws, matrix @ mean)
        assert_mean((draws - matrix @ mean) ** 2, np.diag(matrix @ covariance @ matrix.T))


def test_forces_are_the_gradient(monkeypatch):
    small.every_move(monkeypatch)
    model = small_model("binomial", [5, 2, np.nan, 1, 2, 4])
    small.assert_forces_are_the_gradient(small.warmed_chain(model, rng=np.random.default_rng(1)))


@pytest.mark.slow
def test_joint_distribution():
    options = {"family": "binomial", "unstructured": small.PRECISION, "at": FEW} | PRIORS
    model, rng = gm.LatticeModel([1] * 6, [4] * 6, SMALL, **options), np.random.default_rng(2)
    chain, rows = small.warmed_chain(model, rng=rng), []
    for _ in range(8000):
        rows.append({name: own[0] for name, own in small.draws_of(chain, 1).items()})
        model._observations.values[:] = rng.binomial(4, rows[-1]["risk"])
        chain.restore()
    laws = dict.fromkeys(["precision", "unstructured_precision"], stats.gamma(5))
    for name, law in (
        laws | {"intercept": stats.norm(0.2, 0.4), "range": stats.loguniform(1.5, 8)}
    ).items():
        assert_uniform(law.cdf([row[name] for row in rows]), name=name)


RNG = np.random.default_rng(0)
PEOPLE, HEIGHT, DISTRICTS = RNG.integers(50, 900, (12, 12)), smooth((12, 12), 2, RNG), boxes(3, 4)
DISTRICTS.index = list("abcdefghi")
LATTICE = gm.Lattice.from_polygons(DISTRICTS, cell_size=1500, population=raster(PEOPLE))
XY = np.array([WEST, SOUTH]) + RNG.uniform(200, 11_800, (9, 2))
TABLE = geopandas.GeoDataFrame(
    {
        "year": np.repeat([2001, 2003], 18),
        "sex": np.tile(np.repeat(["F", "M"], 9), 2),
        "district": list("abcdefghi") * 4,
        "x": RNG.normal(size=36),
        "cases": RNG.poisson(12, 36) + 1.0,
        "tested": RNG.integers(60, 90, 36),
    },
    geometry=geopandas.points_from_xy(*np.tile(XY, (4, 1)).T, crs=CRS),
).set_index(np.arange(36) + 100)


def fit(data=TABLE, run=RUN, **options):
    options = {"at": "geometry", "family": "binomial", "data": data} | options
    return gm.LatticeModel("cases", "tested", LATTICE, **options).sample(**run)


@pytest.mark.parametrize("family", ["beta-binomial", "zero-inflated-poisson", "student-t", "gamma"])
def test_a_row_is_the_surface_at_its_point_and_its_own_terms(family, tmp_path):
    data = TABLE.to_crs(4326).assign(cases=TABLE.cases.drop(103))
    covariates = {"sex": "sex", "height": raster(HEIGHT)}
    options = {"time": "year", "unstructured": True, "family": family, "covariates": covariates}
    fit(data, **options).save(tmp_path / "fit")
    posterior = gm.Posterior.load(tmp_path / "fit")
    assert posterior.coords["covariate"].tolist() == ["sex[M]", "height"]
    year, rows = posterior.select(year=2003), data[data.year == 2003]
    link = posterior._data().predictor
    own = year["unstructured"] + year["coef"][..., :1] * ((rows.sex == "M").to_numpy() - 0.5)
    np.testing.assert_allclose(
        link(year["risk"]), link(year.surface.at(rows)["risk"]) + own, atol=1e-3
    )
    np.testing.assert_allclose(year.join(rows[::-1]).risk_mean, year.mean()[::-1])
    assert np.isfinite(posterior.predictive()).all()


def test_the_map_has_no_cases_and_is_weighed_by_people():
    posterior = fit(covariates={"sex": "sex", "height": raster(HEIGHT)}, unstructured=True)
    maps, whole = posterior.surface.predict(), posterior.aggregate(boxes(1, 12))
    assert "cases" not in maps and "cases" not in whole and posterior.surface.lattice is LATTICE
    np.testing.assert_allclose(maps["burden"], maps["mean"] * PEOPLE, rtol=1e-4)
    assert whole.mean()[0] == pytest.approx(np.average(maps["mean"], weights=PEOPLE), rel=1e-4)
    women, men = (posterior.surface.predict({"sex": sex})["mean"] for sex in "FM")
    ratios = special.logit(men) - special.logit(women)
    np.testing.assert_allclose(ratios, posterior.mean("coef")[0], atol=0.02)
    by_sex = posterior.aggregate(by="sex").mean("cases")
    np.testing.assert_allclose(by_sex, (posterior.mean() * TABLE.tested).groupby(TABLE.sex).sum())
    for call, message in [
        (lambda: posterior.aggregate(DISTRICTS, weights="expected"), "no expected counts"),
        (lambda: posterior.predict({"sex": ["F"]}), "needs a geometry"),
        (lambda: posterior.plot_regions(), "several rows"),
        (lambda: fit(covariates="sex * x").surface.predict({"x": 1}), "'sex' is known only"),
        (lambda: fit(run={"method": "block"}, family="poisson"), "does not support points"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_maps_show_the_points():
    posterior = fit(time="year", covariates="sex")
    year = posterior.select(year=2001)
    places = year.aggregate(by="area")
    for ax in [
        year.plot_surface(),
        year.plot_surface("sd"),
        posterior.plot_periods()[1],
        places.plot_regions(),
        year.select(sex="M").plot_smoothing()[0],
    ]:
        found = ax.collections[-1].get_offsets()
        np.testing.assert_allclose(np.unique(found, axis=0), np.unique(XY, axis=0))
    np.testing.assert_allclose(places.plot_regions().collections[-1].get_array(), places.mean())
    assert len(posterior.plot_trends()) == 6


def test_a_checkpoint_and_a_refit_without_rows_keep_the_map(tmp_path):
    first = fit(run=RUN | {"checkpoint": tmp_path / "run"})
    again = fit(run=RUN | {"checkpoint": tmp_path / "run"})
    np.testing.assert_array_equal(first.surface.mean, again.surface.mean)
    with pytest.raises(ValueError, match="other data"):
        fit(TABLE.set_geometry(TABLE.translate(50, 0)), RUN | {"checkpoint": tmp_path / "run"})
    model = gm.LatticeModel("cases", "tested", LATTICE, at="geometry", data=TABLE)
    twin = model._without(np.arange(36) < 9).sample(**RUN)
    assert np.isfinite(twin.surface.mean[LATTICE.inside]).all()


def test_ids_give_the_draws_of_repeated_polygons():
    options = {"time": "year", "covariates": "sex", "unstructured": True, "data": TABLE}
    polygons = DISTRICTS[TABLE.district].set_axis(TABLE.index)
    lattice = gm.Lattice.from_polygons(polygons, cell_size=1500, population=raster(PEOPLE))
    stacked = gm.LatticeModel("cases", "tested", lattice, **options).sample(**RUN)
    posterior = gm.LatticeModel("cases", "tested", LATTICE, at="district", **options).sample(**RUN)
    np.testing.assert_allclose(posterior["risk"], stacked["risk"], rtol=1e-4)
    maps = [own.select(year=2003).surface.predict()["cases"] for own in (posterior, stacked)]
    np.testing.assert_allclose(*maps, rtol=1e-4)

    rows = TABLE[(TABLE.district == "c") & (TABLE.sex == "M")]
    chosen = posterior.select(district="c", sex="M")
    np.testing.assert_allclose(posterior.predict(rows)["risk"], chosen["risk"], rtol=1e-4)
    later = posterior.predict({"district": ["c", "a"], "sex": "M", "year": 2004}, rng=1)
    same = stacked.predict(TABLE.loc[[129, 127]].assign(year=2004), rng=1)
    np.testing.assert_allclose(later["risk"], same["risk"], rtol=1e-3)
    by_district = posterior.select(year=2001).aggregate(by="district")
    np.testing.assert_allclose(by_district.join(DISTRICTS.to_frame()).risk_mean, by_district.mean())
    assert len(by_district.plot_regions().collections[0].get_paths()) == 9


def test_a_region_with_no_row_is_on_the_map():
    posterior = fit(TABLE[TABLE.district != "e"], at="district", family="poisson")
    assert np.isfinite(posterior.surface.mean[LATTICE.inside]).all()
    assert np.isfinite(posterior.surface.predict()["mean"]).all()
    with pytest.raises(ValueError, match="must have had rows"):
        posterior.predict({"district": ["e"]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": TABLE.geometry.translate(9e4, 0)}, "Row 100 of at.* off the lattice"),
        ({"at": np.tile(XY, (4, 1))[:, ::-1]}, "x or longitude comes first"),
        ({"at": TABLE.geometry.set_crs(None, allow_override=True)}, "at has no CRS"),
        ({"at": [*TABLE.buffer(9)[:1], *TABLE.geometry[1:]]}, "Row 101 .* point among polygons"),
        ({"at": TABLE.buffer(9000)}, "Row 100 of at reaches off the lattice"),
        ({"at": XY}, "at has 9 rows"),
        ({"at": 3}, "a value for each row"),
        ({"at": TABLE.district.replace("c", "z")}, "'z'"),
        ({"family": "gaussian", "unstructured": True}, "whose error it already is"),
    ],
)
def test_bad_places_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_a_point_off_a_raster_takes_a_near_pixel_or_is_refused():
    def model(x):
        xy = np.r_[XY, [[x, SOUTH + 500]]]
        layers = {
            "height": raster(
                np.pad(HEIGHT, 9, constant_values=np.nan), west=WEST - 9000, south=SOUTH - 9000
            )
        }
        lattice = gm.Lattice.from_polygons(DISTRICTS, cell_size=1500, buffer=8000)
        return gm.LatticeModel([3] * 10, [9] * 10, lattice, at=xy, covariates=layers)

    with pytest.warns(UserWarning, match="no data at the point of row 9"):
        assert model(WEST - 500)._problem.regression.design[9, 1] == pytest.approx(HEIGHT[-1, 0])
    with pytest.raises(ValueError, match="no data at or near the point of row 9"):
        model(WEST - 6000)


def test_a_map_round_points_holds_them_all():
    fiji = geopandas.GeoSeries.from_xy([178, 179.5, -179.2], [-17, -18.5, -16.5], crs=4326)
    named = TABLE.assign(name=TABLE.district)
    for points in XY, named, list(shapely.points(XY)), fiji, [(0, 0), (500, 0)]:
        lattice = gm.Lattice.from_points(points, n_nodes=400)
        assert lattice.n_regions == 1 and 400 < lattice.n_nodes < 650 and max(lattice.shape) < 150
        model = gm.LatticeModel([2] * len(points), [5] * len(points), lattice, at=points)
        assert lattice.inside.ravel()[model._problem.field.lattice.weights.argmax(axis=1)].all()
    with pytest.raises(ValueError, match="two places"):
        gm.Lattice.from_points([[1, 1], [1, 1]])
