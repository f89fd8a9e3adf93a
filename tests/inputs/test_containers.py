"""The order, the labels and the container of an input either do not matter, or are reported."""

import geopandas
import networkx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray
from montecarlo import short_run
from shapely import box

import gmrfcore as gm
from gmrfcore import effects

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PATH = np.eye(5, k=1) + np.eye(5, k=-1)
COLUMNS = {
    "y": [3, 9, 14, 2, 30],
    "e": [5.0, 8, 9, 6, 11],
    "x": [0.3, -1, 2, 0.5, 0],
    "g": [1, 1, 2, 2, 3],
}
IDS = [
    list("edcba"),
    [51003, 51001, 51009, 51005, 51007],
    ["01", "02", "03", "04", "05"],
    list(range(5)),
]


def contained(values, ids, rng):
    """The values in some container, which is shuffled only if it has labels."""
    series = pd.Series(values, ids)
    shuffled = series.iloc[rng.permutation(5)]
    if not isinstance(ids[0], str) or ids[0].isdigit():
        shuffled = shuffled.rename(rng.choice([int, float, str]))
    options = [list(values), np.array(values), pl.Series(values), series, shuffled]
    options += [xarray.DataArray(shuffled), series.convert_dtypes()]
    return options[rng.integers(len(options))]


def build(kind, ids, y, e, x, g):
    shapes = geopandas.GeoSeries([box(k, 0, k + 1, 1) for k in range(5)], ids)
    if kind == "lattice":
        return gm.LatticeModel(
            y, e, gm.Lattice.from_polygons(shapes, n_nodes=20), covariates={"x": x}
        )
    graph = gm.Graph.from_polygons(shapes)
    if kind == "wishart":
        return gm.WishartModel(y, e, graph, rho=0.9, covariates={"x": x})
    terms = {"u": effects.ICAR(graph), "v": effects.IID(index=g, weights=x)}
    return gm.ArealModel(y, e, terms, covariates={"x": x})


def contents(model):
    problem = model._problem
    loadings = [problem.loading(c).toarray() for c in getattr(problem, "components", [])]
    return [
        problem.observations.observed,
        problem.observations.expected,
        problem.regression.design,
        *loadings,
    ]


@pytest.mark.parametrize("kind", ["areal", "lattice", "wishart"])
def test_shuffling_relabelling_and_containers_leave_the_model_unchanged(kind):
    rng, right = np.random.default_rng(0), contents(build(kind, IDS[3], **COLUMNS))
    for _ in range(40):
        ids = IDS[rng.integers(4)]
        with short_run():
            model = build(kind, ids, **{k: contained(v, ids, rng) for k, v in COLUMNS.items()})
        np.testing.assert_equal(contents(model), right)


@pytest.mark.parametrize("kind", ["areal", "lattice", "wishart"])
def test_a_shuffled_table_that_loses_some_labels_is_reported(kind):
    rng = np.random.default_rng(1)
    for ids in IDS:
        table = pd.DataFrame(COLUMNS, ids).iloc[[2, 0, 4, 1, 3]]
        np.testing.assert_equal(
            contents(build(kind, ids, **table)), contents(build(kind, ids, **COLUMNS))
        )
        for name in "yex" + "g" * (kind == "areal"):
            bare = rng.choice([np.array, list, pl.Series])(table[name].to_numpy())
            with pytest.warns(UserWarning, match="has no labels and keeps its positions"):
                build(kind, ids, **dict(table) | {name: bare})


def test_regions_without_labels_or_in_an_incidental_order_are_reported():
    table = pd.DataFrame(COLUMNS).sort_values("y")
    lattice = gm.Lattice.from_polygons([box(k, 0, k + 1, 1) for k in range(5)], n_nodes=20)
    for make in (
        lambda: gm.ArealModel(table.y, table.e, {"u": effects.ICAR(gm.Graph.from_adjacency(PATH))}),
        lambda: gm.LatticeModel(table.y, table.e, lattice),
        lambda: gm.simulate(table.e, lattice, precision=1, range=2),
    ):
        with pytest.warns(UserWarning, match="regions have no labels"):
            make()
    edges = [(2, 1), (0, 1), (2, 3), (3, 4)]
    for graph in (
        gm.Graph.from_networkx(networkx.Graph(edges)),
        gm.Graph.from_edges(np.array(edges, str)),
    ):
        with pytest.warns(UserWarning, match="order in which the graph met"):
            gm.ArealModel(COLUMNS["y"], COLUMNS["e"], {"u": effects.ICAR(graph)})


@pytest.mark.parametrize("form", [dict, pd.DataFrame, pl.DataFrame])
def test_edges_and_adjacency_in_any_table(form):
    edges = form({"from": [2.0, 0.0, 3.0, 4.0], "to": [1, 1, 2, 3]})
    graph = gm.Graph.from_edges(zip(*edges.values(), strict=True) if form is dict else edges)
    assert graph.ids.tolist() == [0, 1, 2, 3, 4] and (graph.adjacency == PATH).all()
    if form is not dict:
        graph = gm.Graph.from_adjacency(form(dict(zip("badce", PATH, strict=True))), list("abcde"))
        assert graph.subgraph(list("badce")).adjacency.toarray().tolist() == PATH.tolist()


def test_siblings_in_edges_and_adjacency():
    assert gm.Graph.from_edges([(0, "1"), (1, 2)]).ids.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="missing id"):
        gm.Graph.from_edges([(0, 1), (1, np.nan)])
    by_index_alone = gm.Graph.from_adjacency(pd.DataFrame(PATH, list("badce")), list("abcde"))
    assert by_index_alone.adjacency[[1]].indices.tolist() == [0]
    edges = pd.DataFrame({"a": [0, 1], "b": [1, 2]}, ["p", "q"])
    graph = gm.Graph.from_edges(edges, weights=pd.Series({"q": 5, "p": 2}))
    assert graph.adjacency[1, 2] == 5


def test_a_long_table_in_any_container():
    table = {
        "area": [0, 0, 1, 1],
        "time": [1, 2, 1, 2],
        "cases": [5, 6, 7, 8],
        "population": [9] * 4,
    }
    frame, graph = pd.DataFrame(table, list("pqrs")), gm.Graph.from_edges([(0, 1)])
    for given in (table, pl.DataFrame(table), {**frame, "cases": frame.cases[::-1]}):
        assert gm.SpaceTimeModel(given, graph, group=None)._observations.observed.tolist() == [
            5,
            6,
            7,
            8,
        ]


def test_results_join_a_polars_frame():
    frame = pl.DataFrame(COLUMNS)
    with short_run():
        posterior = gm.ArealModel(frame["y"], frame["e"], {}, covariates=frame[["x"]]).sample(
            9, rng=1
        )
    assert posterior.coords["covariate"].tolist() == ["x"]
    assert posterior.join(frame)["risk_mean"].to_list() == pytest.approx(posterior.mean())


def test_rates_follow_the_order_that_strata_were_given():
    ages, people, rates = ["young", "middle", "old"], [100, 10, 1], [1, 2, 3]
    for stratum in (pd.Series(pd.Categorical(ages, ages)), pl.Series(ages, dtype=pl.Enum(ages))):
        assert gm.expected_counts(people, rates=rates, stratum=stratum).tolist() == [100, 20, 3]
        assert gm.expected_counts(
            people[1:],
            rates=rates,
            stratum=stratum[1:].reset_index(drop=True)
            if hasattr(stratum, "index")
            else stratum[1:],
        ).tolist() == [20, 3]
    both = pd.DataFrame({"sex": [1, 1, 1], "age": pd.Categorical(ages, ages)})
    assert gm.expected_counts(people, rates=rates, stratum=both).tolist() == [100, 20, 3]
    for stratum in (ages, pd.Series(ages, dtype="category")):
        with pytest.warns(UserWarning, match="sorted order"):
            gm.expected_counts(people, rates=rates, stratum=stratum)
    assert (
        gm.expected_counts(people, rates=dict(zip(ages, rates, strict=True)), stratum=ages)[2] == 3
    )


@pytest.mark.parametrize(
    ("values", "words"),
    [(["01", "06", "48", "01", "06"], "is text"), ([2, 5, -9999, 3, 1], "no-data")],
)
def test_codes_are_not_taken_for_amounts_in_silence(values, words):
    with pytest.warns(UserWarning, match=words):
        gm.ArealModel(COLUMNS["y"], COLUMNS["e"], {}, covariates={"z": values})


def test_rounding_has_no_meaning():
    nearly = np.array([3, 0, np.nan, 7]) + np.array([1e-10, -1e-15, 0, -1e-9])
    model = gm.ArealModel(
        nearly, [0.1 * 3 / 0.03] * 4, {}, family="binomial", censored=(0, 4 + 1e-12)
    )
    np.testing.assert_array_equal(model._observations.observed, [3, 0, np.nan, 7])
    with pytest.raises(ValueError, match=r"3\.0001"):
        gm.ArealModel([3.0001], [9], {}, family="binomial")
    times = np.array([0.1, 0.2, 0.1 + 0.2, 0.3, float(np.float32(0.4)), 0.4])
    for effect, nodes in [
        (effects.RandomWalk(2, index=times), [0.1, 0.2, 0.3, 0.4]),
        (effects.AR1(index=10 * times), [1, 2, 3, 4]),
        (effects.IID(index=times[[0, 1, 2, 3, 5, 5]]), [0.1, 0.2, 0.3, 0.4]),
    ]:
        model = gm.ArealModel([5] * 6, [5] * 6, {"t": effect})
        assert model._problem.components[0].nodes.tolist() == nodes
    table = {
        "area": [0, 1] * 3,
        "time": [0.1, 0.1, 0.1 + 0.2, 0.3, 1, 1],
        "cases": [5] * 6,
        "population": [9] * 6,
    }
    assert gm.SpaceTimeModel(table, gm.Graph.from_edges([(0, 1)]), group=None)._shape == (2, 1, 3)
    with pytest.raises(ValueError, match=r"2\.0 and 2\.000001.*too close"):
        gm.ArealModel([5] * 4, [5] * 4, {"t": effects.RandomWalk(2, index=[1, 2, 2.000001, 3])})
