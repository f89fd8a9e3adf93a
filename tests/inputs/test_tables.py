"""Columns by name, formulas, dates, and selecting and pooling by them."""

import datetime
import sys

import formulaic
import numpy as np
import pandas as pd
import polars
import pytest
import shapely
from every_model import assert_identical

import gmrfcore as gm
from gmrfcore import effects, priors

pytestmark = pytest.mark.filterwarnings(
    "ignore::gmrfcore.ConvergenceWarning", "ignore:The range", "ignore:The cells"
)
SHORT = {"draws": 20, "warmup": 30, "chains": 1, "rng": 1}
SQUARES = [shapely.box(k, 0, k + 1, 1) for k in range(3)]
GRAPH = gm.Graph.from_polygons(SQUARES)
RNG = np.random.default_rng(0)
TABLE = pd.MultiIndex.from_product(
    [range(3), [1, 2, 3], range(2001, 2005), ["F", "M"]], names=["county", "age", "year", "sex"]
).to_frame(index=False)
TABLE = TABLE.assign(people=RNG.uniform(50, 150, 72), x=RNG.uniform(1, 3, 72), low=0, high=9)
TABLE = TABLE.assign(cases=RNG.poisson(20, 72) * np.where(TABLE.index == 5, np.nan, 1))
TABLE["pm2.5 level"] = np.exp(TABLE.x)
WALKS = {
    "u": effects.ICAR(GRAPH, index="county"),
    "a": effects.RandomWalk(index="age"),
    "g": effects.RandomWalk(index="year"),
}


def model(terms=WALKS, table=TABLE, **options):
    return gm.ArealModel("cases", "people", terms, data=table, **options)


def test_names_give_the_model_that_their_columns_do():
    terms = {
        "u": effects.ICAR(GRAPH, index=TABLE.county),
        "s": effects.IID(index=TABLE.year, weights=TABLE.x),
    }
    options = {"covariates": TABLE[["sex", "pm2.5 level"]], "censored": (TABLE.low, TABLE.high)}
    direct = gm.ArealModel(TABLE.cases, TABLE.people, terms, **options).sample(**SHORT)
    terms = {"u": WALKS["u"], "s": effects.IID(index="year", weights="x")}
    columns = TABLE.to_dict("list")
    for table in TABLE, polars.DataFrame(columns), columns:
        named = model(terms, table, covariates=["sex", "pm2.5 level"], censored=("low", "high"))
        assert_identical(named.sample(**SHORT), direct)


@pytest.mark.parametrize(
    "text",
    [
        "sex * C(age)",
        "log(x) + I(x**2):sex + center(`pm2.5 level`)",
        "bs(x, df=4) + poly(year, 2)",
        "C(sex, contr.treatment('M')) + C(age, Sum) + I(x > 2)",
        "0 + sex + sex:scale(x)",
    ],
)
def test_a_formula_has_formulaics_columns(text):
    theirs = formulaic.model_matrix(text, TABLE, context={})
    for table in TABLE, polars.DataFrame(TABLE.to_dict("list")):
        fixed = model({}, table, covariates=text)._problem.regression
        assert ["Intercept"] * fixed.has_intercept + fixed.names == list(theirs.columns)
        np.testing.assert_allclose(fixed.design, theirs, atol=1e-12)


def test_a_prior_goes_by_a_term_or_a_column_and_not_by_a_look_alike():
    coef = {"C(age)": priors.Normal(0, 1), "C(age)[T.3]": priors.Normal(0, 0.5)}
    assert model({}, covariates="C(age)", coef=coef)._problem.regression.precision[1:] == (
        pytest.approx([1, 4])
    )
    lagged = model({}, covariates={"rain": "x", "rain[t-1]": "age"}, coef={"rain": coef["C(age)"]})
    assert lagged._problem.regression.precision[2] < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["sexe"]}, "names 'sexe'"),
        ({"covariates": "sex * agee"}, "names 'agee'"),
        ({"covariates": "sex * (age"}, r"'sex \* \(age'.*does not parse"),
        ({"covariates": "cases ~ age"}, "right-hand side"),
        ({"covariates": "log(x - 2)"}, r"log\(x - 2\) is nan"),
        ({"covariates": "log(sex)"}, "sex holds labels"),
        ({"covariates": "mine(x)"}, r"mine\(x\) is not allowed"),
        ({"covariates": "bs(x, df=10000)"}, "at most 100"),
        ({"covariates": "x - 1", "intercept": priors.Normal(0, 1)}, "no intercept"),
        ({"censored": ("least", 9)}, "names 'least'"),
        ({"terms": {"g": effects.AR1(index="week")}}, "index of 'g' names 'week'"),
        ({"table": TABLE.rename(columns={"x": "people"})}, "several columns"),
        ({"table": TABLE.to_numpy()}, "data must be"),
        ({"table": None}, "give the table with data="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(**options)


def test_a_formula_without_formulaic_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    assert model(covariates=["sex", "x"])._problem.regression.names == ["sex[M]", "x"]
    with pytest.raises(ImportError, match="formulas"):
        model(covariates="sex * x")


@pytest.mark.parametrize("seed", range(3))
def test_selections_and_totals_equal_those_by_hand_in_any_order_of_rows(seed):
    table = TABLE.sample(frac=0.9, random_state=seed)
    posterior = model(table=table, covariates="sex").sample(**SHORT)
    table = table.assign(fitted=table.people * posterior.mean(), risk=posterior.mean())
    for names in ["year"], ["sex", "age"], ["county", "year"]:
        sums, totals = table.groupby(names).sum(numeric_only=True), posterior.aggregate(by=names)
        assert list(totals.coords) == names
        np.testing.assert_allclose(totals.mean("cases").ravel(), sums.fitted)
        np.testing.assert_allclose(totals.mean().ravel(), sums.fitted / sums.people)
        again = totals.aggregate(by=names[-1])
        for name, draws in posterior.aggregate(by=names[-1]).items():
            np.testing.assert_allclose(again[name], draws)
    chosen = posterior.select(sex="M", year=2003)
    rows = table[(table.sex == "M") & (table.year == 2003)]
    assert chosen.coords["row"].tolist() == rows.index.tolist()
    np.testing.assert_allclose(chosen.mean(), rows.risk)
    np.testing.assert_array_equal(chosen["g"], posterior["g"][..., 2])


def test_a_role_that_could_mean_two_columns_is_refused_with_both(pyplot):
    posterior = model().sample(**SHORT)
    calls = lambda: posterior.select(time=2), lambda: posterior.aggregate(by="time")
    for call in (*calls, posterior.plot_trends):
        with pytest.raises(ValueError, match="'age' or 'year'"):
            call()
    with pytest.raises(ValueError, match=r"'county', 'age', 'year'.*got 'sex'"):
        posterior.select(sex="F")
    totals = posterior.aggregate(by=["area", "year"])
    assert totals.select(time=2002).mean().shape == (3,) and len(totals.plot_trends([0])) == 1
    assert totals.select(county=1).mean().shape == (4,)


def test_a_changed_series_does_not_pass_for_its_column():
    terms = {"s": effects.IID(index="county", weights=TABLE.year - 2002)}
    posterior = model(terms).sample(**SHORT)
    with pytest.raises(ValueError, match="no column 's_weights'"):
        posterior.predict(TABLE)
    found = posterior.predict(TABLE.assign(s_weights=TABLE.year - 2002))
    np.testing.assert_allclose(found["risk"], posterior["risk"])


STEPS = np.array([0, 1, 2, 4])
CALENDARS = {
    "days": pd.date_range("2020-02-27", periods=7),
    "days across a change of clocks": pd.date_range("2020-03-27", periods=7, tz="Europe/Paris"),
    "weeks": pd.date_range("2020-12-21", periods=7, freq="W-MON"),
    "months": pd.date_range("2019-12-01", periods=7, freq="MS"),
    "ends of months": pd.date_range("2019-11-30", periods=7, freq="ME"),
    "years": [datetime.date(2019 + k, 7, 1) for k in range(7)],
    "monthly periods": pd.period_range("2019-11", periods=7, freq="M"),
    "weekly periods": pd.period_range("2020-12-21", periods=7, freq="W"),
    "yearly periods": pd.period_range("2019", periods=7, freq="Y"),
}


@pytest.mark.parametrize("kind", ["AR1", "RandomWalk", "lattice", "straight"])
@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.quick("AR1", "^months", "weekly")
def test_dates_fit_and_forecast_as_their_steps_do(name, kind, tmp_path, pyplot):
    def run(labels):
        def rows(steps):
            when = pd.Series([labels[k] for k in np.repeat(steps, 3)])
            return pd.DataFrame({"area": [0, 1, 2] * len(steps), "when": when, "population": 9})

        table = rows(STEPS).assign(cases=np.arange(12) + 5)
        if kind == "lattice":
            lattice = gm.Lattice.from_polygons(SQUARES * 4, cell_size=1)
            own = gm.LatticeModel("cases", "population", lattice, time="when", data=table)
        elif kind == "straight":
            own = gm.SpaceTimeModel(table, GRAPH, group=None, time="when")
        else:
            terms = {"u": effects.ICAR(GRAPH, index="area")}
            terms["g"] = getattr(effects, kind)(index="when")
            own = gm.ArealModel("cases", "population", terms, data=table)
        own.sample(**SHORT).save(tmp_path / "fit")
        posterior = gm.Posterior.load(tmp_path / "fit")
        return posterior, posterior.predict(rows([6]), rng=1)

    dates = list(CALENDARS[name])
    (dated, forecast), (numbered, theirs) = run(dates), run(range(7))
    np.testing.assert_array_equal(dated["risk"], numbered["risk"])
    np.testing.assert_array_equal(forecast["risk"], theirs["risk"])
    expected = dates[:5] if kind == "AR1" else [dates[k] for k in STEPS]
    assert dated.aggregate(by="when").coords["when"].tolist() == expected
    assert forecast.aggregate(by="time").coords["time"].tolist() == [dates[6]]
    for label in dates[2], str(dates[2])[:10]:
        np.testing.assert_array_equal(
            dated.select(when=label).mean(), numbered.select(when=2).mean()
        )
    dated.plot_trends([1])[0].figure.canvas.draw()
    assert len(dated.plot_periods(polygons=SQUARES)) == 4


def test_dates_in_any_container_are_the_same_times():
    days = ["2020-01-31", "2020-02-29", "2020-04-30"]
    forms = days, np.array(days, "M8[ns]"), polars.Series(np.array(days, "M8[D]"))
    for index in forms:
        posterior = gm.ArealModel([3, 4, 9], [5] * 3, {"g": effects.AR1(index=index)}).sample(
            **SHORT
        )
        assert str(posterior.coords["g_id"][2]).startswith("2020-03-31")
        april = posterior.select(time="2020-04")
        np.testing.assert_array_equal(april["risk"], posterior["risk"][..., 2:])
    with pytest.raises(ValueError, match="could mean"):
        posterior.select(time=2020)
    with pytest.raises(TypeError, match="must all be dates"):
        gm.ArealModel([3, 4], [5, 5], {"g": effects.AR1(index=[datetime.date(2020, 1, 1), 3])})
