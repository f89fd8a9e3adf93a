"""Cross-validation by the user's folds and by blocks, and its proper scores."""

import numpy as np
import pandas as pd
import pytest
import shapely
from montecarlo import short_run
from scipy import stats

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.results.layout import column_of

POLYGONS = [shapely.box(k % 10, k // 10, k % 10 + 1, k // 10 + 1) for k in range(100)]
GRAPH = gm.Graph.from_polygons(POLYGONS)


def long_table():
    table = pd.MultiIndex.from_product([range(100), [1, 2]]).to_frame(False, ["area", "year"])
    table = table.assign(e=9, y=np.random.default_rng(0).poisson(9, 200))
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def test_the_scores_of_new_levels_are_those_of_the_exact_predictions():
    table = pd.DataFrame({"y": [0.3, 1.2, -0.8, -1.5, 2.0, 1.1], "clinic": list("bbaacc")})
    model = gm.ArealModel(
        "y",
        None,
        {"v": effects.IID(index="clinic", sd=1)},
        intercept=priors.Normal(0, 2),
        family=gm.families.Gaussian(sd=0.7),
        data=table,
    )
    found = gm.cross_validate(model, "clinic", draws=10_000, rng=1)
    assert found.index == ["a", "b", "c", "all"]
    same = table.clinic.to_numpy()[:, None] == table.clinic.to_numpy()
    covariance, y, logs, crps = 4 + same + 0.49 * np.eye(6), table.y.to_numpy(), [], []
    for row, rest in enumerate(~same):
        slopes = np.linalg.solve(covariance[rest][:, rest], covariance[rest, row])
        sd = np.sqrt(covariance[row, row] - slopes @ covariance[rest, row])
        z = (y[row] - slopes @ y[rest]) / sd
        logs.append(stats.norm.logpdf(z) - np.log(sd))
        crps.append(sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5))
    for name, values in {"log_score": logs, "crps": crps}.items():
        exact = [*pd.Series(values).groupby(table.clinic).mean(), np.mean(values)]
        np.testing.assert_allclose(found[name], exact, atol=0.04)
    assert found["log_score_se"][-1] == pytest.approx(stats.sem(logs), abs=0.02)


def model_of(kind):
    """Also the area of each of its cells."""
    table = long_table()
    if kind == "lattice":
        lattice = gm.Lattice.from_polygons(POLYGONS, n_nodes=400)
        return gm.LatticeModel("y", "e", lattice, at="area", time="year", data=table), table.area
    if kind == "interaction":
        both = effects.Interaction(effects.ICAR(GRAPH, index="area"), effects.IID(index="year"))
        return gm.ArealModel("y", "e", {"w": both}, data=table), table.area
    if kind == "grid":
        model = gm.SpaceTimeModel(table, GRAPH, group=None, time="year", cases="y", population="e")
    else:
        counts = table.pivot_table("y", "area", "year")
        model = gm.WishartModel(counts, 0 * counts + 9, GRAPH, rho=0.9)
    return model, np.arange(200) // 2


@pytest.mark.parametrize("kind", ["lattice", "interaction", "grid", "wishart"])
def test_blocks_are_whole_areas_that_lie_together_and_labels_find_their_rows(kind):
    model, areas = model_of(kind)
    blocks = model._sites().blocks(np.ones(200, bool))
    assert np.bincount(blocks).tolist() == [20] * 10
    cells = pd.DataFrame({"block": blocks, "area": areas, "x": areas % 10, "y": areas // 10})
    assert cells.groupby("area").block.nunique().max() == 1
    assert cells.groupby("block")[["x", "y"]].var().sum(axis=1).mean() < 5  # 16.5 at random
    labels = pd.Series(np.arange(100) % 7) if kind == "wishart" else long_table().area % 7
    found = column_of(labels[::-1], *model._table(), 200, "folds")
    np.testing.assert_array_equal(found.values, areas % 7)


def test_censored_rows_leave_with_their_block_and_are_not_scored(monkeypatch):
    table, seen = long_table().assign(y=lambda own: own.y.where(own.y > 5)), []
    terms = {"u": effects.ICAR(GRAPH, index="area")}
    model = gm.ArealModel("y", "e", terms, censored=(0, 5), data=table)
    without = gm.ArealModel._without
    monkeypatch.setattr(gm.ArealModel, "_without", lambda m, k: seen.append(k) or without(m, k))
    with short_run():
        found = gm.cross_validate(model, "spatial", draws=400, warmup=100, chains=1, rng=1)
    assert found.index == [*range(10), "all"]
    assert np.sum(seen, axis=0).max() == 1
    assert np.any(seen, axis=0)[table.groupby("area").y.transform("count") > 0].all()
    truth = stats.poisson(9).logpmf(table.y.dropna()).mean()
    assert found["log_score"][-1] == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("spatial", "needs an effect with a graph"),
        ("blocks", "besides .spatial."),
        ([1, 2], "length 2"),
        ([1, 1, 1], "at least two folds"),
        ([1, None, 2], "no label for row 1"),
        (["a", "all", "a"], "called 'all'"),
        (2.5, "folds"),
    ],
)
def test_bad_folds_are_refused(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gm.cross_validate(gm.ArealModel([3, 4, 5], [4] * 3, {}), given)
