"""Totals are conserved and weighted, and what is unknown is not zero."""

import numpy as np
import pandas as pd
import pytest
import shapely

import gmrfcore as gm
from gmrfcore import effects

pytestmark = pytest.mark.filterwarnings(
    "ignore::gmrfcore.ConvergenceWarning", "ignore:The range", "ignore:The cells"
)
SHORT = {"draws": 40, "warmup": 100, "chains": 1, "rng": 1}
SQUARES = [shapely.box(i, j, i + 1, j + 1) for i in range(3) for j in range(3)]
GRAPH = gm.Graph.from_polygons(SQUARES)
TABLE = pd.DataFrame({"area": np.repeat(range(9), 3), "year": [1, 2, 3] * 9})
TABLE["people"] = np.where(TABLE.area == 0, 1e6, 1e3)
TABLE["cases"] = TABLE.people * np.where(TABLE.area == 0, 0.002, 0.008)
TERMS = {"u": effects.BYM2(GRAPH, index="area"), "g": effects.RandomWalk(index="year")}


def fit(table=TABLE):
    return gm.ArealModel("cases", "people", TERMS, data=table).sample(**SHORT)


@pytest.mark.parametrize("family", ["poisson", "binomial", "zero-inflated-poisson", "gaussian"])
@pytest.mark.parametrize("seed", range(2))
def test_the_total_does_not_depend_on_borders_groups_or_the_order_of_rows(family, seed):
    rng = np.random.default_rng(seed)
    shapes = [shapely.box(0, 0, 3, 1.5), *(shapely.box(k, 1.5, k + 1, 3) for k in range(3))] * 2
    order = rng.permutation(8)
    lattice = gm.Lattice.from_polygons([shapes[k] for k in order], cell_size=0.7)
    sizes, times = rng.integers(50, 200, 8), np.repeat([1, 2], 4)[order]
    observed = rng.poisson(0.2 * sizes) * (np.arange(8) > 0)
    model = gm.LatticeModel(observed, sizes, lattice, time=times, family=family)
    posterior = model.sample(**SHORT)
    weights = shapely.area(np.array(shapes))[order] if family == "gaussian" else sizes
    right = np.average(posterior["risk"], 2, weights)
    cut = rng.uniform(0.5, 2.5)
    halves = [shapely.box(-1, -1, cut, 4), shapely.box(cut, -1, 4, 4)]
    steps = [posterior.aggregate(halves), posterior.aggregate(SQUARES)]
    steps += [
        posterior.aggregate(by=by) for by in ("area", ["time", "area"], rng.integers(3, size=8))
    ]
    for step in steps:
        whole = step.aggregate(by=["all"] * step["risk"].shape[2])
        whole = whole.aggregate(by="region")
        np.testing.assert_allclose(whole["risk"][..., 0], right, rtol=1e-4, atol=1e-4)
        if family != "gaussian":
            cases = right * sizes.sum() * (1 - posterior.get("zero_probability", 0))
            np.testing.assert_allclose(whole["cases"][..., 0], cases, rtol=1e-4)


def test_an_unknown_population_leaves_its_totals_unknown():
    table = TABLE.copy()
    table.loc[5, ["cases", "people"]] = np.nan
    posterior = fit(table)
    with pytest.warns(UserWarning, match="unknown for part of 3"):
        totals = posterior.aggregate(by="year")
    assert np.isnan(totals.mean("cases")).tolist() == [False, False, True]
    assert totals.mean()[2] == pytest.approx(0.00204, rel=0.1)
    with pytest.warns(UserWarning, match="unknown"):
        assert np.isnan(totals.aggregate(by=[0] * 3)["cases"]).all()


def test_an_absent_cell_is_not_zero_and_spoils_no_total():
    totals = fit(TABLE.drop(5)).aggregate(by=["area", "year"])
    for values in totals.mean(), totals.mean("cases"), totals.exceedance():
        assert np.argwhere(np.isnan(values)).tolist() == [[1, 2]]
    years = totals.aggregate(by="year").mean("cases")
    np.testing.assert_allclose(years, np.nansum(totals.mean("cases"), axis=0))


def test_the_line_of_all_areas_is_their_rate(pyplot):
    posterior = fit()
    years = posterior.aggregate(by="year")
    for own in posterior, posterior.aggregate(by=["area", "year"]):
        np.testing.assert_allclose(
            own.plot_trends([4])[0].lines[1].get_ydata(), 1000 * years.mean()
        )
    np.testing.assert_allclose(years.plot_trends()[0].lines[0].get_ydata(), 1000 * years.mean())


def test_a_rate_is_compared_with_that_of_the_whole_map():
    posterior = fit()
    assert posterior.exceedance()[3:].min() > 0.9 and not posterior.exceedance(1).any()
    np.testing.assert_array_equal(posterior.exceedance(), posterior.exceedance(0.00205))


def test_every_period_is_joined_by_area_though_the_rows_are_numbered_from_one():
    ids = np.arange(1, 7)
    graph = gm.Graph.from_edges([(k, k + 1) for k in range(1, 6)], ids=ids)
    table = pd.DataFrame({"area": [3, 1, 6, 2, 5, 4] * 2, "time": [1] * 6 + [2] * 6}, range(1, 13))
    terms = {"u": effects.ICAR(graph, index="area"), "g": effects.RandomWalk(index="time")}
    model = gm.ArealModel(400 * table.area, 0 * table.area + 400, terms, data=table)
    first = model.sample(**SHORT).select(time=1)
    assert first.join(pd.DataFrame(index=ids)).risk_mean.round().tolist() == ids.tolist()
    assert first.join(table[:6]).risk_mean.round().tolist() == table.area[:6].tolist()


def test_small_polygons_in_one_cell_stay_distinct_areas():
    lattice = gm.Lattice.from_polygons(SQUARES * 2, cell_size=3)
    model = gm.LatticeModel([20] * 18, [20] * 18, lattice, time=np.repeat([1, 2], 9))
    assert model.sample(**SHORT).aggregate(by="area").coords["area"].tolist() == list(range(9))
