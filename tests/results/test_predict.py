"""New rows: against dense algebra, against a fit with missing rows, and after saving."""

import datetime
import functools
import json
import zipfile

import numpy as np
import pandas as pd
import polars
import pytest
import shapely
import small_areal as small
import small_lattices
from montecarlo import assert_mean, assert_same_means
from scipy import special, stats

import gmrfcore as gm
from gmrfcore import effects, priors

pytestmark = pytest.mark.filterwarnings("ignore::gmrfcore.ConvergenceWarning", "ignore:The range")
SHORT = {"draws": 50, "warmup": 50, "chains": 2, "n_jobs": 1, "rng": 1}
LONG = SHORT | {"draws": 1500, "warmup": 200}
GRAPH, YEARS = small.PIECES, np.arange(2001, 2006)


def grid(years=YEARS, **more):
    index = pd.MultiIndex.from_product([range(6), years, *more.values()])
    return index.to_frame(index=False, name=["county", "year", *more]).assign(people=100.0)


def observed(table, seed=0):
    rng = np.random.default_rng(seed)
    table["x"] = rng.normal(size=len(table))
    return table.assign(cases=rng.poisson(30 * np.exp(0.2 * table.x + 0.1 * table.county)))


TABLE = observed(grid(sex=["F", "M"]))


def fit(terms, table=TABLE, options=SHORT, **more):
    return gm.ArealModel("cases", "people", terms, data=table, **more).sample(**options)


def every_effect():
    space, walk = effects.ICAR(GRAPH, index="county"), effects.RandomWalk(2, index="year")
    return {
        "u": effects.BYM2(GRAPH, index="county"),
        "g": effects.AR1(index="year"),
        "s": effects.IID(index="county", weights="x"),
        "w": effects.Interaction(space, walk),
        "v": effects.IID(),
    }


@pytest.mark.parametrize("family", ["poisson", "beta-binomial", "student-t", "gamma"])
def test_the_fitted_rows_keep_their_draws(family, tmp_path):
    posterior = fit(every_effect(), covariates="sex * center(x) + I(x**2)", family=family)
    posterior.save(tmp_path / "fit")
    for own in posterior, gm.Posterior.load(tmp_path / "fit"):
        for table in TABLE, polars.DataFrame(TABLE.to_dict("list")), TABLE.to_dict("list"):
            np.testing.assert_allclose(own.predict(table)["risk"], posterior["risk"], rtol=1e-9)
        some = own.predict(TABLE.iloc[[17, 3]])
        np.testing.assert_allclose(some["risk"], posterior["risk"][..., [17, 3]], rtol=1e-9)
    assert ("cases" in some) == (family in ("poisson", "beta-binomial"))
    assert some.coords["row"].tolist() == [17, 3] and some.predictive(1).shape == (2, 50, 2)


def test_new_covariates_move_the_predictor_by_their_coefficients():
    posterior = fit({"v": effects.IID()}, covariates=["sex", "x"], family="zero-inflated-poisson")
    new = posterior.predict(TABLE.assign(x=TABLE.x + 1, sex="M"))
    male, slope = np.moveaxis(posterior["coef"][..., None], 2, 0)
    ratios = np.exp(slope + male * (TABLE.sex == "F").to_numpy())
    np.testing.assert_allclose(new["risk"], posterior["risk"] * ratios)
    present = 1 - posterior["zero_probability"][..., None]
    np.testing.assert_allclose(new["cases"], 100 * present * new["risk"])
    assert "cases" not in posterior.predict(TABLE.drop(columns="people"))


def test_a_forecast_matches_the_fit_with_missing_rows():
    table, prior = observed(grid(range(2001, 2008))), {"precision": small.GAMMA}
    terms = {
        "u": effects.ICAR(GRAPH, index="county", **prior),
        "g": effects.RandomWalk(index="year", scale=False, **prior),
        "v": effects.IID(**prior),
    }
    later = (table.year > 2005).to_numpy()
    whole = fit(terms, table.assign(cases=table.cases.mask(later)), LONG)["risk"][..., later]
    ours = fit(terms, table[~later], LONG).predict(table[later], rng=2)["risk"]
    for power in 1, 2:
        assert_same_means((np.log(ours) + 1) ** power, (np.log(whole) + 1) ** power)


@functools.cache
def structure(kind, times, rho):
    """Of the effect on all these nodes, by dense algebra."""
    if kind in small.SPATIAL:
        return np.linalg.pinv(small.covariance(kind, GRAPH, rho), 1e-10)
    if kind == "IID":
        return np.eye(len(times))
    if kind == "AR1":
        return np.linalg.inv(rho ** np.abs(np.subtract.outer(times, times)))
    if kind == "AR0":
        steps = np.eye(len(times)) - rho * np.eye(len(times), k=-1)
        return steps.T @ steps
    order = int(kind[2])
    fitted = gm.precisions.random_walk(YEARS, order).toarray()
    size = stats.gmean(np.diag(np.linalg.pinv(fitted, 1e-10)))
    return size * gm.precisions.random_walk(times, order).toarray()


def timed(kind, **options):
    if kind.startswith("AR"):
        return effects.AR1(index="year", stationary=kind == "AR1", **options)
    if kind == "IID":
        return effects.IID(index="year", **options)
    return effects.RandomWalk(int(kind[2]), index="year", **options)


def whitened(known, new, Q, is_new, other=None):
    """Standard normal, if the new columns of one draw follow their prior given the known ones."""
    inner = Q[np.ix_(is_new, is_new)]
    noise = (new + known @ np.linalg.solve(inner, Q[np.ix_(is_new, ~is_new)]).T) @ (
        np.linalg.cholesky(inner)
    )
    if other is None:
        return noise.ravel()
    values, vectors = np.linalg.eigh(other)
    np.testing.assert_allclose(vectors[:, values < 1e-8].T @ noise, 0, atol=1e-8)
    return ((vectors * np.sqrt(values.clip(0)))[:, values > 1e-8].T @ noise).ravel()


def assert_standard_normal(rows):
    rows = np.array(rows)
    assert np.abs(rows.mean(axis=0)).max() < 4.5 / np.sqrt(len(rows))
    errors = rows.T @ rows / len(rows) - np.eye(rows.shape[1])
    assert np.abs(errors).max() < 4.5 * np.sqrt(2 / len(rows))


@pytest.mark.parametrize("kind", ["IID", "RW1", "RW2", "AR1", "AR0"])
@pytest.mark.parametrize("space", [None, "ICAR", "Leroux", "ProperCAR", "reversed"])
@pytest.mark.quick("None", "ICAR-RW", "Leroux-AR1", "reversed-RW2")
def test_new_times_follow_their_prior_given_the_fitted_ones(kind, space):
    times = np.arange(2001 if kind == "AR0" else 2000, 2009)
    is_new, rho_name = ~np.isin(times, YEARS), "w_rho2" if space else "w_rho"
    term, area = timed(kind, precision=small.GAMMA), space and space.replace("reversed", "ICAR")
    if space:
        factors = getattr(effects, area)(GRAPH, index="county"), timed(kind)
        term = effects.Interaction(*factors[:: 1 if area == space else -1], precision=small.GAMMA)
    posterior = fit({"w": term}, observed(grid()), SHORT | {"draws": 500})
    found = posterior.predict(grid(times), rng=3)
    values = np.log(found["risk"]) - posterior["intercept"][..., None]
    values, rows = values.reshape(1000, 6, len(times))[:, : 6 if space else 1], []
    for k, draw in enumerate(values):
        first, second = (posterior.get(n, np.zeros(1000)).flat[k] for n in ("w_rho1", rho_name))
        second = first if space == "reversed" else second
        Q = posterior["w_precision"].flat[k] * structure(kind, tuple(times), second)
        other = structure(area, None, first) if space else None
        rows.append(whitened(draw[:, ~is_new], draw[:, is_new], Q, is_new, other))
    assert_standard_normal(rows)


def test_a_new_level_of_an_interaction_in_a_later_year():
    term = effects.Interaction(effects.IID(index="county"), timed("RW1"), sd=0.5)
    posterior = fit({"w": term}, observed(grid()), SHORT | {"draws": 1000})
    new = posterior.predict({"county": ["new"] * 6, "year": [*YEARS, 2007]}, rng=1)
    values = (np.log(new["risk"]) - posterior["intercept"][..., None]).reshape(-1, 6)
    np.testing.assert_allclose(values[:, :5].sum(axis=1), 0, atol=1e-9)
    sds = 0.5 * np.sqrt(np.array([1, 1, 1, 1, 2]) / structure("RW1", tuple(YEARS), 0)[0, 0])
    assert_standard_normal(np.diff(values) / sds)


def test_a_forecast_does_not_depend_on_which_years_are_asked_for():
    posterior = fit({"g": timed("RW2")})
    alone, all_years = (posterior.predict({"year": y}, rng=1) for y in ([2009], range(2006, 2010)))
    np.testing.assert_allclose(alone["risk"][..., 0], all_years["risk"][..., -1])


def test_rows_share_a_new_level_and_not_a_new_row_effect():
    posterior = fit({"a": effects.IID(index="sex", sd=1)})
    risk = posterior.predict({"sex": ["X", "X", "Y"]})["risk"]
    assert (risk[..., 0] == risk[..., 1]).all() and (risk[..., 0] != risk[..., 2]).all()
    posterior = fit({"v": effects.IID(sd=1)}, covariates="x", options=SHORT | {"draws": 500})
    own = np.log(posterior.predict(pd.DataFrame({"x": [0, 0]}), rng=1)["risk"])
    assert_standard_normal((own - posterior["intercept"][..., None]).reshape(-1, 2))


def test_regions_are_found_by_label_and_unnamed_indices_by_their_role():
    graph = gm.Graph.from_edges([("a", "b"), ("b", "c")])
    terms = {"u": effects.ICAR(graph), "v": effects.IID()}
    table = pd.DataFrame({"cases": [3, 9, 20], "people": 10, "x": [1, 0, 2]}, list("cab"))
    posterior = fit(terms, table, covariates="x")
    for new in table, table.reset_index(names="region"):
        found = posterior.predict(new)
        np.testing.assert_allclose(found["risk"], posterior["risk"][..., [2, 0, 1]])
    joined = found.join(table[[]].sort_index()).risk_mean
    np.testing.assert_allclose(joined, posterior.mean())
    with pytest.raises(ValueError, match="Say which region"):
        posterior.predict({"x": [1, 2]})
    county, year = TABLE.county.to_numpy(), TABLE.year.to_numpy()
    posterior = fit({"u": effects.ICAR(GRAPH, index=county), "g": effects.RandomWalk(index=year)})
    for names in ("u", "g"), ("area", "time"):
        found = posterior.predict(dict(zip(names, (county, year), strict=True)))
        np.testing.assert_allclose(found["risk"], posterior["risk"])


def test_a_forecast_is_selected_pooled_plotted_and_saved(pyplot, tmp_path):
    new = observed(grid([2006, 2007], sex=["F", "M"])).assign(people=lambda t: 50.0 + t.index)
    forecast = fit(every_effect(), covariates=["sex"]).predict(new, rng=1)
    forecast.save(tmp_path / "fit")
    totals = gm.Posterior.load(tmp_path / "fit").aggregate(by=["county", "year"])
    by_hand = (new.people * forecast.mean()).groupby([new.county, new.year]).sum()
    np.testing.assert_allclose(totals.mean("cases").ravel(), by_hand)
    squares = [shapely.box(k, 0, k + 1, 1) for k in range(6)]
    ax = forecast.select(year=2007, sex="M").plot_regions(polygons=squares)
    rows = ((new.year == 2007) & (new.sex == "M")).to_numpy()
    np.testing.assert_allclose(ax.collections[0].get_array(), forecast.mean()[rows])
    assert len(forecast.plot_periods(polygons=squares)) == 2 and len(forecast.plot_trends([1])) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"county": 9}, "'county' holds 9"),
        ({"sex": "X"}, "'sex' holds 'X'"),
        ({"year": 2006.5}, "'year' has 2006.5"),
        ({"year": 10**9}, "'year' has 1000000000"),
        ({"year": datetime.date(2006, 1, 1)}, "'year' holds datetime"),
        ({"x": np.nan}, "'x' is nan"),
        ({"people": -1}, "expected is -1"),
        ({"x": None}, "no column 'x'"),
    ],
    ids=str,
)
def test_a_row_that_cannot_be_mapped_is_named(change, message):
    posterior = fit(every_effect(), covariates=["sex"])
    row = {"county": 1, "year": 2006, "sex": "F", "x": 0, "people": 9} | change
    with pytest.raises((ValueError, TypeError), match=message):
        posterior.predict({key: [value] for key, value in row.items() if value is not None})


def test_posteriors_that_cannot_predict_say_why():
    terms = {"g": timed("RW1")}
    with pytest.raises(ValueError, match="before select"):
        fit(terms).select(year=2002).predict(TABLE)
    with pytest.raises(ValueError, match="draws of 'g'"):
        fit(terms, options=SHORT | {"keep": ["risk"]}).predict(TABLE)
    with pytest.warns(UserWarning, match="'x' has values about 273.*same units"):
        fit({}, covariates="x").predict({"x": [273]})


def test_a_file_has_no_unused_column_and_its_formula_is_never_run(tmp_path):
    path, marker = tmp_path / "fit", tmp_path / "ran"
    fit({}, TABLE.assign(secret="Mrs Smith"), covariates="center(x)").save(path)
    assert b"Smith" not in path.read_bytes() and b"county" not in path.read_bytes()
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    writing = f"I(open({str(marker)!r}, 'w'))"
    for text in writing, "I(x.__class__)", "I(np.load(x))", "I([k for k in x])":
        header = members["header.json"].replace(b'"center(x)"', json.dumps(text).encode())
        with zipfile.ZipFile(path, "w") as file:
            for name, content in (members | {"header.json": header}).items():
                file.writestr(name, content)
        with pytest.raises(ValueError, match="not allowed"):
            gm.Posterior.load(path).predict(TABLE)
    assert not marker.exists()


@pytest.mark.parametrize("group", ["sex", ["sex"], None])
def test_straight_trends_predict_from_their_own_table(group):
    table = TABLE if group else TABLE[TABLE.sex == "F"]
    names = {"area": "county", "time": "year", "population": "people"}
    model = gm.SpaceTimeModel(table, GRAPH, group=group, covariates="x + I(x**2)", **names)
    posterior = model.sample(**SHORT)
    found = posterior.predict(table).aggregate(by=["county", "year"])
    np.testing.assert_allclose(found["cases"], posterior.aggregate(by=["area", "time"])["cases"])
    later = table[table.year == 2001].assign(year=2010, x=0.0)
    theirs = model.predict(posterior, 2010, rng=1, covariates={"x": 0, "I(x ** 2)": 0})
    ours = posterior.predict(later, rng=1)["risk"]
    np.testing.assert_allclose(ours.reshape(theirs["risk"].shape), theirs["risk"])
    np.testing.assert_allclose(theirs.aggregate(by="time").mean(), ours.mean())


CELLS = [shapely.box(k, 0, k + 1, 1) for k in range(6)]


def surfaces(table=None, options=SHORT, **more):
    table = observed(grid([2001, 2002, 2004])) if table is None else table
    lattice = gm.Lattice.from_polygons([CELLS[k] for k in table.county], cell_size=1, buffer=1)
    model = gm.LatticeModel("cases", "people", lattice, time="year", data=table, **more)
    return table, model.sample(**options)


@pytest.mark.filterwarnings("ignore:The cells")
@pytest.mark.parametrize(
    "options", [{"unstructured": True}, {"family": "binomial"}, {"family": "gaussian"}], ids=str
)
def test_a_lattice_predicts_its_own_rows_with_other_covariates(options, tmp_path):
    layer = np.random.default_rng(0).normal(size=(3, 8))
    table, posterior = surfaces(covariates={"x": "x", "layer": layer}, **options)
    posterior.save(tmp_path / "fit")
    new = gm.Posterior.load(tmp_path / "fit").predict(table.assign(x=table.x + 1).iloc[::-1])
    link = {"binomial": special.logit, "gaussian": np.asarray}.get(options.get("family"), np.log)
    change = link(new["risk"][..., ::-1]) - link(posterior["risk"])
    np.testing.assert_allclose(change - posterior["coef"][..., :1], 0, atol=2e-5)
    for year, message in (2003, "its own periods"), (2000, "its own periods"):
        with pytest.raises(ValueError, match=message):
            posterior.predict(table.assign(year=year))


@pytest.mark.parametrize("unstructured", [False, 9.0])
def test_a_later_period_continues_the_field_and_the_levels(unstructured):
    layer = np.random.default_rng(0).normal(size=(3, 8))
    options = {"precision": small.GAMMA, "range": 3.0, "unstructured": unstructured}
    run = SHORT | {"draws": 500, "thin": 2, "surface_draws": 1000}
    table, posterior = surfaces(options=run, covariates={"x": "x", "layer": layer}, **options)
    last = table[table.year == 2004]
    found = posterior.predict(last.assign(year=2006), rng=1)
    assert found["risk"].shape == (2, 1000, 6)

    levels, (slope, of_layer) = posterior["intercept"], np.moveaxis(posterior["coef"], 2, 0)
    fixed = slope[..., None] * last.x.to_numpy() + of_layer[..., None] * layer[1, 1:-1]
    fixed += levels[..., -1:]
    field = np.log(posterior["risk"][..., last.index]) - fixed
    field -= posterior["unstructured"][..., last.index] if unstructured else 0
    carried = posterior["time_rho"] ** 2
    gaps = (np.log(found["risk"][:, 1::2]) - fixed - carried[..., None] * field).reshape(-1, 6)
    covariance = np.linalg.inv(small_lattices.dense_precision((3, 8), 3.0))[9:15, 9:15]
    steps = 2 * np.mean(np.diff(levels) ** 2 / [1, 2], axis=2)
    sizes = (1 - carried**2) / posterior["precision"]
    totals = np.multiply.outer(sizes.ravel(), covariance) + steps.reshape(-1, 1, 1)
    totals += np.eye(6) / unstructured if unstructured else 0
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(totals), gaps[..., None])[..., 0])


@pytest.mark.filterwarnings("ignore:The cells")
def test_a_lattice_forecast_stays_at_the_fitted_rate():
    table = grid(range(4)).assign(people=1e4, cases=np.random.default_rng(0).poisson(50, 24))
    forecast = surfaces(table, SHORT | {"draws": 300})[1].predict({"year": [4] * 6, "people": 1e4})
    assert forecast.aggregate(by="year").mean() == pytest.approx([0.005], rel=0.15)
    empty = table.assign(cases=table.cases.mask(table.year == 3))
    with pytest.warns(UserWarning, match="Time 3 has no data.*Posterior.predict"):
        surfaces(empty, intercept=priors.Normal(-5, 3))


def test_new_levels_have_the_mean_of_their_prior():
    posterior = fit({"a": effects.IID(index="county", sd=0.3)}, options=LONG)
    ratio = posterior.predict({"county": [77]}, rng=1)["risk"][..., 0]
    assert_mean(ratio / np.exp(posterior["intercept"]), np.exp(0.045))
