"""Which column and which region `predict` takes a new row's values from."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import small_areal as small

import gmrfcore as gm
from gmrfcore import effects

pytestmark = pytest.mark.filterwarnings(
    "ignore::gmrfcore.ConvergenceWarning", "ignore:The (range|cells)", "ignore:.*share the same"
)
RUN = {"draws": 20, "warmup": 20, "chains": 1, "n_jobs": 1, "rng": 1}
INDEX = pd.MultiIndex.from_product([range(1, 7), [2001, 2002, 2003], ["F", "M"]])
RNG = np.random.default_rng(0)
LONG = INDEX.to_frame(index=False, name=["region", "year", "sex"]).assign(
    expected=RNG.uniform(20, 60, 36), x=RNG.uniform(1, 9, 36), cases=RNG.poisson(40, 36)
)
SHORT = LONG.drop_duplicates("region").reset_index(drop=True)
SQUARES = geopandas.GeoSeries([shapely.box(k, 0, k + 1, 1) for k in range(6)])


def by_area(observed="cases", expected="expected", **options):
    terms = {"u": effects.IID(index="region"), "g": effects.RandomWalk(index="year")}
    return gm.ArealModel(observed, expected, terms, **{"data": LONG} | options).sample(**RUN)


@pytest.fixture(scope="module")
def on_lattice():
    shapes = SQUARES[LONG.region - 1].reset_index(drop=True)
    lattice = gm.Lattice.from_polygons(shapes, cell_size=0.5)
    model = gm.LatticeModel("cases", "expected", lattice, time="year", covariates="sex", data=LONG)
    return model.sample(**RUN)


def test_a_column_region_that_counts_from_one_is_not_taken_for_the_ids():
    terms = {"u": effects.BYM2(small.PIECES)}
    posterior = gm.ArealModel("cases", "expected", terms, data=SHORT).sample(**RUN)
    np.testing.assert_allclose(posterior.predict(SHORT[1:4])["risk"], posterior["risk"][..., 1:4])
    with pytest.raises(ValueError, match="Say which region each is"):
        posterior.predict(SHORT.head(4))
    np.testing.assert_allclose(posterior.predict({"row": [5]})["risk"], posterior["risk"][..., 5:])
    posterior = gm.ArealModel(SHORT.cases, SHORT.expected, terms).sample(**RUN)
    for rows in SHORT.head(4), SHORT.loc[[3, 1]]:
        with pytest.raises(ValueError, match="name different regions"):
            posterior.predict(rows)


def test_nor_is_it_on_a_lattice(on_lattice):
    for rows in LONG, LONG[LONG.year == 2003]:
        found = on_lattice.predict(rows).mean()
        np.testing.assert_allclose(found, on_lattice.mean()[rows.index], rtol=1e-4)


def test_as_many_rows_in_another_order_are_not_matched_by_position(on_lattice):
    last = LONG[LONG.year == 2003]
    later = pd.concat([last.assign(year=year) for year in (2004, 2005, 2006)], ignore_index=True)
    with pytest.raises(ValueError, match="times of data do not follow"):
        on_lattice.predict(later)
    assert on_lattice.predict(LONG.assign(year=LONG.year + 3), rng=1).mean().shape == (36,)


def test_new_rows_and_selections_keep_their_outlines(on_lattice, tmp_path):
    later = on_lattice.predict(LONG[LONG.year == 2003].assign(year=2004)[::-1], rng=1)
    later.save(tmp_path / "later.gmrf")
    later = gm.Posterior.load(tmp_path / "later.gmrf")
    with pytest.raises(ValueError, match="several rows"):
        later.plot_regions()
    for part, lefts in [
        (later.select(sex="F"), range(5, -1, -1)),
        (on_lattice.select(sex="M").select(year=2002), range(6)),
    ]:
        paths = np.ravel(part.plot_regions())[-1].collections[0].get_paths()
        assert [path.vertices[:, 0].min() for path in paths] == list(lefts)


@pytest.mark.parametrize("form", [lambda x: {"x": x}, lambda x: x, pd.DataFrame])
def test_a_changed_covariate_is_not_replaced_by_the_raw_column(form):
    posterior = by_area(covariates=form(np.log(LONG.x)))
    with pytest.raises(ValueError, match="no column 'x_covariate'"):
        posterior.predict(LONG)
    found = posterior.predict(LONG.assign(x_covariate=np.log(LONG.x)))
    np.testing.assert_allclose(found["risk"], posterior["risk"])


def test_nor_are_changed_expected_counts():
    posterior = by_area(expected=0.8 * LONG.expected)
    assert "cases" not in posterior.predict(LONG)
    found = posterior.predict(LONG.assign(expected_=0.8 * LONG.expected))
    np.testing.assert_allclose(found["cases"], posterior["risk"] * 0.8 * LONG.expected.to_numpy())


def test_a_series_with_a_gap_is_still_its_column():
    data = LONG.assign(people=LONG.expected.mask(LONG.index == 3), cases=LONG.cases.drop(3))
    assert "cases" in by_area(data.cases, data.people, data=data).predict(data[4:])


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
def test_a_model_without_expected_counts_reads_none(family):
    posterior = by_area("x", None, family=family)
    found = posterior.predict(LONG).predictive(rng=1)
    np.testing.assert_allclose(found, posterior.predictive(rng=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"year": 4}, "'year' has values about 4"),
        ({"expected": LONG.expected * 1000}, "'expected' has values about"),
        ({"expected": LONG.expected.mask(LONG.index == 3, 99999999)}, "no-data value"),
    ],
)
def test_other_units_and_marks_warn(change, message):
    posterior = by_area()
    with pytest.warns(UserWarning, match=message):
        posterior.predict(LONG.assign(**change), rng=1)


def test_a_mark_among_the_times_warns():
    with pytest.warns(UserWarning, match="holds 9999"):
        by_area(data=LONG.assign(year=LONG.year.mask(LONG.index == 5, 9999)))


def test_a_total_with_a_number_for_its_code_warns():
    parts = LONG.assign(sex=np.where(LONG.sex == "F", 1, 2), expected=LONG.expected * LONG.x)
    both = parts.groupby(["region", "year"], as_index=False).sum().assign(sex=0)
    with pytest.warns(UserWarning, match="everybody counts twice"):
        by_area(data=pd.concat([parts, both], ignore_index=True), covariates="C(sex)")


def test_strata_that_are_equal_by_chance_are_no_copies(recwarn):
    data = LONG.copy()
    data.loc[1, ["cases", "expected"]] = data.loc[0, ["cases", "expected"]]
    by_area(data=data, covariates="log(expected)")
    assert not [own for own in recwarn if "repeats" in str(own.message)]


def test_a_named_series_pools_as_a_column_does():
    posterior = by_area()
    found = posterior.aggregate(by=[LONG.sex, "year"])
    assert list(found.coords) == ["sex", "year"]
    women = posterior.select(year=2002).aggregate(by=LONG.sex[LONG.year == 2002]).select(sex="F")
    rows = (LONG.sex == "F") & (LONG.year == 2002)
    total = posterior["risk"][..., rows] @ LONG.expected[rows].to_numpy()
    np.testing.assert_allclose(found["cases"][..., 0, 1], total)
    np.testing.assert_allclose(women["cases"], total)


def test_a_space_time_forecast_has_the_tables_own_names():
    table = LONG.assign(region=LONG.region - 1, age="young")
    names = {"area": "region", "time": "year", "group": ["sex", "age"], "population": "expected"}
    model = gm.SpaceTimeModel(table, small.PIECES, **names)
    later = model.predict(model.sample(**RUN), [2004, 2005], rng=1)
    found = later.select(year=2005, sex="M", region=2)["risk"]
    np.testing.assert_array_equal(found.ravel(), later["risk"][..., 2, 1, 1].ravel())
    assert later.aggregate(by="year").coords["year"].tolist() == [2004, 2005]
