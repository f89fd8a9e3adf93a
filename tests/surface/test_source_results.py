"""What follows a fit with effects, other polygons, events or several sources."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special
from small_rasters import CRS, SOUTH, WEST, boxes, raster, smooth, sums

import gmrfcore as gm
from gmrfcore import effects, priors

pytestmark = pytest.mark.filterwarnings(
    "ignore::gmrfcore.ConvergenceWarning", "ignore:The (range|cells)", "ignore:.*the same cells"
)
RUN = {"draws": 20, "warmup": 30, "chains": 2, "n_jobs": 1, "rng": 1}
RNG = np.random.default_rng(0)
PEOPLE, HEIGHT, RAIN = RNG.integers(50, 900, (12, 12)), *(smooth((12, 12), 2, RNG) for _ in "hr")
DISTRICTS = boxes(3, 4).set_axis(list("abcdefghi"))
LATTICE = gm.Lattice.from_polygons(DISTRICTS, cell_size=1500, population=raster(PEOPLE))
XY = np.array([WEST, SOUTH]) + RNG.uniform(200, 11_800, (60, 2))
POINTS = geopandas.GeoSeries.from_xy(*XY.T, crs=CRS)
REPORTS = pd.DataFrame(
    {
        "district": list("abcdefghi") * 2,
        "year": np.repeat([2001, 2003], 9),
        "cases": RNG.poisson(40, 18) * 1.0,
        "people": np.tile(sums(PEOPLE, 3), 2),
        "x": RNG.normal(size=18),
        "team": list("uvw") * 6,
    }
)
SURVEYS = geopandas.GeoDataFrame(
    {
        "year": [2002, 2003] * 6,
        "sex": list("FFM") * 4,
        "positive": RNG.poisson(6, 12),
        "tested": 40,
    },
    geometry=POINTS[:12].to_crs(4326),
)


def study(time=None, **options):
    by_team = {"team": effects.IID(index="team")}
    sources = {
        "reports": gm.Source(
            "cases",
            "people",
            at="district",
            covariates="x",
            effects=by_team,
            time=time,
            censored=(0, 60),
            data=REPORTS.assign(cases=REPORTS.cases.drop(4)),
        ),
        "surveys": gm.Source(
            "positive",
            "tested",
            at="geometry",
            family="beta-binomial",
            covariates="sex",
            unstructured=True,
            time=time,
            loading=priors.Normal(1, 0.5),
            data=SURVEYS,
        ),
        "cases": gm.Source.events(POINTS, time=time and [2001, 2002] * 30, loading=0.5),
    }
    options = {
        "covariates": {"height": raster(HEIGHT)},
        "effects": {"f": effects.Smooth(raster(RAIN))},
    } | options
    return gm.LatticeModel.from_sources(sources, LATTICE, **options)


@pytest.fixture(scope="module", params=[None, "year"])
def posterior(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "fit"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        study(request.param).sample(**RUN).save(path)
    return gm.Posterior.load(path)


def last(posterior, source, year=2003):
    own = posterior.select(source=source)
    return own.select(time=year) if "time" in own.coords else own


def test_a_source_is_an_ordinary_posterior(posterior, tmp_path):
    own = posterior.select(source="surveys")
    names = {
        "precision",
        "range",
        "f",
        "f_precision",
        "intercept",
        "coef",
        "loading",
        "risk",
        "size",
    }
    assert set(own) - {"time_rho"} == names | {"unstructured", "unstructured_precision"}
    assert own.coords["covariate"].tolist() == ["height", "sex[M]"]
    np.testing.assert_array_equal(
        own["coef"], np.dstack([posterior["coef"], posterior["surveys_coef"]])
    )
    assert (posterior.select(source="cases")["loading"] == 0.5).all()
    assert (
        "surveys_coef[sex[M]]" in repr(posterior) and "surveys_loading" in posterior.summary().index
    )
    own.save(tmp_path / "own")
    assert gm.Posterior.load(tmp_path / "own").select(source="surveys").dic() == own.dic()
    parts = [posterior.select(source=name).dic()["dic"] for name in ("reports", "surveys", "cases")]
    assert posterior.dic()["dic"] == pytest.approx(sum(parts))
    assert (
        "observed" in own.to_arviz().log_likelihood
        and "cases_risk" in posterior.to_arviz().posterior
    )
    assert posterior.select(source="surveys", sex="M")["risk"].shape == (2, 20, 4)
    for call in posterior.plot_surface, posterior.plot_fit, posterior.predictive, posterior.mean:
        with pytest.raises((ValueError, KeyError), match=r"select\(source="):
            call()
    with pytest.raises(ValueError, match="'reports'"):
        posterior.select(source="report")


def test_each_surface_is_its_own_terms_and_its_loading_times_the_shared_part(posterior):
    reports, surveys = last(posterior, "reports"), last(posterior, "surveys")
    shared = np.log(reports.surface.at(POINTS)["risk"]) - reports["intercept"][..., None]
    row = LATTICE.ids.tolist().index
    districts = [row(DISTRICTS.index[DISTRICTS.contains(point)][0]) for point in POINTS]
    x = REPORTS.x.to_numpy().reshape(2, 9)
    if "time" not in posterior.select(source="reports").coords:  # two rows are pooled in a district
        shared = np.log(
            np.exp(shared) / np.exp(reports["coef"][..., 1:, None] * x[:, districts]).mean(axis=2)
        )
    else:
        shared -= reports["coef"][..., 1:] * x[1, districts]
    own = surveys["intercept"] + surveys["coef"][..., 1] / 3
    found = special.logit(surveys.surface.at(POINTS)["risk"])
    np.testing.assert_allclose(
        found, own[..., None] + surveys["loading"][..., None] * shared, atol=2e-3
    )


def test_rows_are_the_means_of_their_pixels(posterior):
    for own in last(posterior, "reports"), last(posterior, "cases", 2002):
        pooled, drawn = own.aggregate(by="area"), own.aggregate(DISTRICTS)
        np.testing.assert_allclose(drawn["cases"], pooled["cases"], rtol=1e-3)
        total = float(own.surface.predict()["cases"].sum())
        assert total == pytest.approx(pooled.mean("cases").sum(), rel=1e-3)


def test_fitted_rows_are_predicted_as_they_were(posterior):
    for name, table in {"reports": REPORTS, "surveys": SURVEYS}.items():
        own = posterior.select(source=name)
        np.testing.assert_allclose(own.predict(table)["risk"], own["risk"], rtol=2e-3)
        if "time" in own.coords:
            assert np.isfinite(own.predict(table.assign(year=2005), rng=1)["risk"]).all()
    moved = own.predict(SURVEYS.set_index(np.arange(12) + 50), rng=1)
    assert not np.allclose(moved["risk"], own["risk"], rtol=2e-3)
    np.testing.assert_allclose(moved["cases"], 40 * moved["risk"])
    if "time" in own.coords:
        with pytest.raises(ValueError, match="another source goes on"):
            posterior.select(source="cases").predict({"area": ["a"], "time": [2004]})


def test_a_smooth_of_a_raster_is_its_curve_at_each_pixel(posterior):
    own, values = last(posterior, "reports"), np.array([-1.0, 0.7])
    first, second = (own.surface.predict({"f": value})["mean"] for value in values)
    same = own.surface.predict({"f": raster(np.full((12, 12), 0.7))})["mean"]
    np.testing.assert_allclose(same, second, rtol=1e-4)
    assert not np.allclose(first, second)
    assert posterior.curve("f", values)["f"].shape == (2, 20, 2)
    assert posterior.plot_effect("f").lines and posterior.plot_effect("reports_team").lines


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_with_no_field_a_row_is_its_pixels_curve(family):
    terms = {
        "f": effects.Smooth(raster(RAIN)),
        "g": effects.Smooth(REPORTS.x[:9].to_numpy(), period=1),
    }
    options = {
        "effects": terms,
        "precision": 1e12,
        "family": family,
        "unstructured": family != "gaussian",
    }
    fit = gm.LatticeModel(REPORTS.cases[:9].to_numpy(), [90] * 9, LATTICE, **options).sample(**RUN)
    own = (
        fit["intercept"][..., None]
        + fit.curve("g", REPORTS.x[:9])["g"]
        + fit.get("unstructured", 0)
    )
    district = np.arange(9).reshape(3, 3).repeat(4, 0).repeat(4, 1).ravel()
    weights = np.eye(9)[district] * PEOPLE.reshape(-1, 1) / sums(PEOPLE, 3)
    curve = fit.curve("f", RAIN.ravel())["f"]
    np.testing.assert_allclose(
        fit["risk"], fit._data().risk(curve + own[..., district]) @ weights, rtol=1e-3
    )
    np.testing.assert_allclose((curve @ weights).mean(axis=2), 0, atol=1e-4)
    np.testing.assert_allclose(fit.aggregate(DISTRICTS)["risk"], fit["risk"], rtol=1e-3)


def test_other_polygons_leave_the_rest_of_the_map_free_of_their_effects():
    quarters = boxes(2, 6)[:3].set_axis(list("pqr"))
    counts, options = pd.Series([30, 90, 50], quarters.index), {"unstructured": True}
    model = gm.LatticeModel(counts, [50] * 3, LATTICE, at=quarters.to_crs(4326), **options)
    fit = model.sample(**RUN)
    assert fit.coords["row"].tolist() == list("pqr") and len(fit.lognormal_check().index) == 3
    assert np.isfinite(fit.surface.mean[LATTICE.inside]).all()
    inner = quarters.buffer(-1)
    np.testing.assert_allclose(fit.aggregate(inner)["risk"], fit["risk"], rtol=2e-3)
    np.testing.assert_allclose(fit.aggregate(inner)["cases"], 50 * fit["risk"], rtol=5e-3)
    node = shapely.Point(LATTICE.x[-4], LATTICE.y[-4])
    bare = fit.aggregate([node.buffer(50)], weights="area")
    np.testing.assert_allclose(bare["risk"], fit.surface.at([node])["risk"], rtol=1e-3)
    assert np.isnan(bare["cases"]).all()
    assert len(fit.plot_regions().collections[0].get_paths()) == 3 and fit.plot_surface().images


def test_the_lattices_own_polygons_give_its_draws():
    arguments = REPORTS.cases[:9].to_numpy(), [40] * 9, LATTICE
    first, second = (gm.LatticeModel(*arguments, at=at).sample(**RUN) for at in (None, DISTRICTS))
    np.testing.assert_allclose(first["risk"], second["risk"], rtol=1e-4)
    np.testing.assert_allclose(first.surface.mean, second.surface.mean, rtol=1e-4)


def test_one_source_needs_no_selecting():
    lattice = gm.Lattice.from_polygons(DISTRICTS, cell_size=1500)
    fit = gm.LatticeModel.from_sources({"s": gm.Source.events(XY)}, lattice).sample(
        200, chains=1, rng=1
    )
    np.testing.assert_array_equal(fit.select(source="s").surface.mean, fit.surface.mean)
    assert fit.mean().sum() * 16e6 == pytest.approx(60, rel=0.05)  # for each square metre
    assert fit._data().observed.tolist() == [POINTS.within(own).sum() for own in DISTRICTS]


@pytest.mark.slow
def test_a_checkpoint_and_an_executor_give_the_same_draws(tmp_path):
    run = RUN | {"checkpoint": tmp_path / "run", "keep": ["risk"]}
    first, again = (study("year").sample(**run) for _ in range(2))
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        sent = study("year").sample(**RUN, executor=executor)
    for other in again, sent:
        np.testing.assert_array_equal(other["surveys_risk"], first["surveys_risk"])
        np.testing.assert_array_equal(*(last(k, "surveys").surface.mean for k in (first, other)))
    assert "f" not in first and "coef" not in first.select(source="reports")
    with pytest.raises(ValueError, match="other data"):
        study("year", effects={"f": effects.Smooth(raster(RAIN**2))}).sample(**run)


GRAPH, PLAIN = gm.Graph.from_polygons(DISTRICTS), gm.Source([40] * 9, [40] * 9)


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([PLAIN], {}, "must be a dict"),
        ({}, {}, "is empty"),
        ({"a": PLAIN, "b": gm.Source([1] * 8, [1] * 8)}, {}, "In the source 'b'"),
        ({"a": PLAIN, "b": gm.Source.events(XY, time=2001)}, {}, "'a' has no time"),
        ({"a": gm.Source.events(XY - 1000)}, {}, "outside the lattice's regions"),
        ({"a": gm.Source([4] * 9, [4] * 9, loading=0)}, {}, "Every loading is 0"),
        ({"a": PLAIN}, {"covariates": {"x": np.arange(9)}}, "'x' is not a raster"),
        ({"a": PLAIN}, {"effects": {"v": effects.IID()}}, "'v' is not a raster"),
        ({"a": PLAIN}, {"coef": {"x": priors.Normal(0, 1)}}, "coef has a prior for 'x'"),
        ({"a": PLAIN}, {"effects": {"range": effects.Smooth(raster(RAIN))}}, "two things"),
        (
            {"a": PLAIN, "b": PLAIN},
            {"covariates": {"x": raster(RAIN), "y": raster(2 * RAIN)}},
            "collinear",
        ),
        ({"a": gm.Source([4] * 9, [4] * 9, effects={"u": effects.BYM2(GRAPH)})}, {}, "effect 'u'"),
        (
            {"a": gm.Source([4] * 9, family="gaussian", effects={"u": effects.IID()})},
            {},
            "'u' does not apply",
        ),
    ],
)
def test_bad_sources_are_refused(sources, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gm.LatticeModel.from_sources(sources, LATTICE, **options)


def test_free_loadings_need_an_anchor_and_a_proper_prior():
    with pytest.warns(UserWarning, match="No loading is fixed"):
        gm.LatticeModel.from_sources(
            {"a": gm.Source([4] * 9, [4] * 9, loading=priors.HalfNormal(1))}, LATTICE
        )
    with pytest.raises(ValueError, match="proper prior"):
        gm.Source([4], [4], loading=priors.Improper())
    with pytest.raises(ValueError, match="neither several sources"):
        gm.cross_validate(gm.LatticeModel.from_sources({"a": PLAIN, "b": PLAIN}, LATTICE))


def test_one_date_in_text_stands_for_a_sources_rows():
    sources = {
        "surveys": gm.Source(
            "positive", "tested", at="geometry", time="2002-06-01", family="binomial", data=SURVEYS
        ),
        "events": gm.Source.events(XY, time="2002-07-01"),
    }
    fit = gm.LatticeModel.from_sources(sources, LATTICE).sample(**RUN)
    for name, month in ("surveys", 6), ("events", 7):
        own = fit.select(source=name)
        (time,) = own.coords["time"]
        assert pd.Timestamp(time) == pd.Timestamp(2002, month, 1)
        np.testing.assert_array_equal(own.surface.mean, own.select(time=time).surface.mean)


def test_a_source_with_no_values_is_told_so():
    source = gm.Source([np.nan] * 3, [40] * 3, at=POINTS[:3], family="binomial")
    with pytest.raises(ValueError, match="only missing values"):
        gm.LatticeModel.from_sources({"surveys": source}, LATTICE).sample(**RUN)


def test_heaped_events_get_a_warning_and_a_tame_start():
    with pytest.warns(UserWarning, match="200 of the 200 events are heaped at 2 places"):
        model = gm.LatticeModel.from_sources(
            {"e": gm.Source.events(XY[:2].repeat(100, 0))}, LATTICE
        )
    assert (model.sample(**RUN)["risk"] @ LATTICE.population).max() < 10_000
