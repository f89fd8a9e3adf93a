"""Rows reach the right regions, on the way into a model and on the way out."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from shapely import box

import gmrfcore as gm
from gmrfcore import effects

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The run has not converged")
GRAPH = gm.Graph.from_edges([(1, 2), (2, 3), (3, 4)], ids=[1, 2, 3, 4])
RISKS = np.array([1.0, 2, 3, 4])
AREAS = geopandas.GeoDataFrame(
    {"region": [1, 2, 3, 4], "observed": 1e5 * RISKS, "expected": 1e5},
    geometry=[box(k, 0, k + 1, 1) for k in range(4)],
)
SHUFFLED = AREAS.iloc[[2, 0, 3, 1]]
LONG = pd.DataFrame(
    [
        (a, g, t, 1e4 * a * k, 1e4)
        for a in GRAPH.ids
        for k, g in [(1, "m"), (2, "f")]
        for t in (0, 1)
    ],
    columns=["area", "group", "time", "cases", "population"],
)


def fit(model):
    return model.sample(50, warmup=50, chains=1, rng=1)


def mapped(posterior, polygons, *statistic, **options):
    """The values on the map, from west to east."""
    patches = posterior.plot_regions(*statistic, polygons=polygons, **options).collections[0]
    wests = [path.vertices[:, 0].min() for path in patches.get_paths()]
    return np.asarray(patches.get_array())[np.argsort(wests)]


def assert_joins(posterior, frame, factor=1):
    joined = posterior.join(frame)
    assert joined.index.equals(frame.index) and type(joined) is type(frame)
    np.testing.assert_allclose(joined.risk_mean, factor * joined.observed / 1e5, rtol=0.03)


def test_results_join_by_position_or_by_label_as_the_data_did():
    posterior = fit(gm.ArealModel(AREAS.observed, AREAS.expected, {"u": effects.ICAR(GRAPH)}))
    for frame in (
        AREAS,
        SHUFFLED.set_index("region"),
        SHUFFLED.astype({"region": str}).set_index("region"),
    ):
        assert_joins(posterior, frame)
    for frame, words in [
        (SHUFFLED, "its label 0"),
        (AREAS[:3], "3 rows, for 4"),
        (posterior.join(AREAS), "already has"),
    ]:
        with pytest.raises(ValueError, match=words):
            posterior.join(frame)


def test_maps_follow_an_effects_index(pyplot, tmp_path):
    rows = SHUFFLED.reset_index(drop=True)
    terms = {"u": effects.ICAR(GRAPH, index=rows.region)}
    fit(gm.ArealModel(rows.observed, rows.expected, terms)).save(tmp_path / "fit")
    posterior = gm.Posterior.load(tmp_path / "fit")
    for polygons in (AREAS.set_index("region"), rows.set_index("region")):
        assert mapped(posterior, polygons) == pytest.approx(RISKS, rel=0.02)
        assert mapped(posterior, polygons, "raw", name="u") == pytest.approx(RISKS)
        assert_joins(posterior, polygons)
    with pytest.warns(UserWarning, match="graph's order"):
        assert mapped(posterior, AREAS) == pytest.approx(RISKS, rel=0.02)


def test_a_default_index_beside_sorted_polygons_warns():
    terms = {"u": effects.ICAR(gm.Graph.from_polygons(SHUFFLED))}
    with pytest.warns(UserWarning, match="same numbers in another order"):
        gm.ArealModel(AREAS.observed, AREAS.expected, terms)
    assert_joins(fit(gm.ArealModel(SHUFFLED.observed, SHUFFLED.expected, terms)), SHUFFLED)


def test_edges_numbered_from_one_warn():
    with pytest.warns(UserWarning, match="1 of 4 nodes with no edge"):
        gm.Graph.from_edges([(1, 2), (2, 3)])


def test_one_disease_or_one_cell_can_be_selected_and_mapped(pyplot):
    observed = pd.DataFrame({"a": 1e5 * RISKS, "b": 2e5 * RISKS})
    diseases = fit(gm.WishartModel(observed, np.full((4, 2), 1e5), GRAPH, rho=0.9))
    cells = fit(gm.SpaceTimeModel(LONG, GRAPH))
    for one in (diseases.select(outcome="b"), cells.select(group="f", time=1)):
        assert_joins(one, AREAS, 2)
        assert mapped(one, AREAS, "raw") == pytest.approx(2 * RISKS)
        assert one.log_likelihood().shape == (1, 50, 4) and "risk: 4 means" in str(one)
    with pytest.raises(ValueError, match=r"select\(outcome="):
        diseases.plot_regions(polygons=AREAS)
    with pytest.raises(ValueError, match="outcome holds 'c'"):
        diseases.select(outcome="c")


def test_rates_join_onto_the_long_table_and_groups_keep_a_categoricals_order():
    table = LONG.assign(group=pd.Categorical(LONG.group, ["m", "unused", "f"]))
    model = gm.SpaceTimeModel(table, GRAPH)
    posterior = fit(model)
    assert posterior.coords["group"].tolist() == ["m", "f"]
    joined = LONG.set_index(["area", "group", "time"]).join(model.rates(posterior, 1e4).to_pandas())
    np.testing.assert_allclose(joined["mean"], joined.cases, rtol=0.03)


def test_censoring_bounds_follow_the_rows_of_a_long_table():
    table = LONG.iloc[1:].sample(frac=1, random_state=0)
    hidden = table.assign(cases=table.cases.where(table.area != 3))
    model = gm.SpaceTimeModel(hidden, GRAPH, censored=(table.cases.sort_index(), table.cases + 9))
    np.testing.assert_allclose(fit(model).mean()[2], [[6, 6], [3, 3]], rtol=0.03)


@pytest.mark.parametrize("unit", ["D", "ns"])
def test_dates_are_refused_as_amounts(unit):
    dates = np.array(["1990-01-01", "1995-01-01"], f"M8[{unit}]")[LONG.time]
    for covariates in {"when": dates}, LONG.assign(when=dates)[["when"]]:
        with pytest.raises(TypeError, match="such as years"):
            gm.ArealModel(LONG.cases, LONG.population, {}, covariates=covariates)


def test_the_unit_of_time_changes_nothing():
    table = LONG.assign(cases=LONG.cases // 1000, population=10)
    years, tiny = (
        gm.SpaceTimeModel(table.assign(time=table.time * unit), GRAPH).sample(500, chains=2, rng=1)
        for unit in (1, 3e16)
    )
    ratio = np.median(tiny["area_slope_precision"]) / np.median(years["area_slope_precision"])
    assert np.sqrt(ratio) == pytest.approx(3e16, rel=0.3)


def test_strata_may_span_columns_and_wide_tables_may_name_theirs_apart():
    long = gm.expected_counts(
        LONG.population, LONG.cases, area=LONG.area, stratum=LONG[["group", "time"]]
    )
    assert long.tolist() == pytest.approx([15e4] * 4)
    people = pd.DataFrame({"young": [100, 300], "old": [300, 100]})
    for cases in ({"d1": [1, 3], "d2": [9, 7]}, {"old": [9, 7], "young": [1, 3]}):
        assert gm.expected_counts(people, pd.DataFrame(cases)).tolist() == pytest.approx([13, 7])


def test_a_labelled_scale_matrix_is_matched_to_the_graph():
    scale = pd.DataFrame(np.diag([1, 10, 100.0]), list("cba"), list("cba"))
    draws = gm.GWishart(gm.Graph.from_edges([["a", "b"], ["b", "c"]]), 3, scale).sample(2000, rng=1)
    assert draws.mean(axis=0).diagonal() == pytest.approx([0.04, 0.5, 4], rel=0.1)
