"""Risks that are derived from the other draws are the ones that would have been stored."""

import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import released_runs
import shapely
from datasets import ROOT
from montecarlo import short_run

import gmrfcore as gm
from gmrfcore import effects
from gmrfcore.mcmc import draws
from gmrfcore.results import derived

POLYGONS = [shapely.box(k % 3, k // 3, k % 3 + 1, k // 3 + 1) for k in range(6)]
GRAPH = gm.Graph.from_polygons(POLYGONS)


def long_table(n_strata=2):
    index = pd.MultiIndex.from_product([range(6), range(4), range(n_strata)])
    table, rng = (
        index.to_frame(index=False, name=["area", "year", "group"]),
        np.random.default_rng(0),
    )
    cases = rng.binomial(200, 0.1, len(table))
    return table.assign(population=200, x=rng.normal(size=len(table)), cases=cases)


def model_of(kind, table):
    if kind == "space-time":
        return gm.SpaceTimeModel(table, GRAPH, time="year")
    space, time = effects.ICAR(GRAPH, index="area"), effects.RandomWalk(index="year")
    terms = {
        "u": effects.BYM2(GRAPH, index="area", weights="x"),
        "w": effects.Interaction(space, time),
    }
    return gm.ArealModel(
        "cases", "population", terms, covariates="C(group) + x", family=kind, data=table
    )


def fit(model, n=420, **options):
    with short_run():
        return model.sample(n, **{"chains": 2, "warmup": 50, "rng": 1} | options)


def is_derived(posterior):
    return isinstance(posterior._draws["risk"], derived.Derived)


@pytest.mark.parametrize("kind", ["poisson", "binomial", "student-t", "space-time"])
def test_every_result_is_the_same(kind, monkeypatch, tmp_path, pyplot):
    model = model_of(kind, long_table(3))
    stored = fit(model)
    monkeypatch.setattr(draws, "MOST_STORED_RISKS", 0)
    monkeypatch.setattr(derived, "_BLOCK", 1000)
    posterior = fit(model)
    posterior.save(tmp_path / "fit")
    results = [
        lambda own: own.mean(),
        lambda own: own.exceedance(),
        lambda own: own.mcse("risk"),
        lambda own: list(own.summary("risk").values())[:-1],
        lambda own: own.select(time=2, group=1)["risk"],
        lambda own: own.aggregate(by="time")["risk"],
        lambda own: list(own.dic().values()),
        lambda own: own.plot_periods("sd", polygons=POLYGONS)[1].collections[0].get_array(),
        lambda own: own.plot_trends()[0].lines[0].get_ydata(),
        lambda own: own.plot_fit().collections[1].get_offsets(),
    ]
    for result in results:
        np.testing.assert_allclose(result(posterior), result(stored), rtol=1e-7)
    np.testing.assert_allclose(posterior.rhat("risk"), stored.rhat("risk"), atol=1e-3)  # ties
    assert "risk: 72 means" in str(posterior) and is_derived(posterior) and not is_derived(stored)
    np.testing.assert_array_equal(gm.Posterior.load(tmp_path / "fit")["risk"], posterior["risk"])
    np.testing.assert_allclose(posterior["risk"], stored["risk"], rtol=1e-10)
    assert type(posterior["risk"]) is np.ndarray and list(posterior) == list(stored)


def test_risks_are_stored_if_the_effects_are_not(monkeypatch):
    monkeypatch.setattr(draws, "MOST_STORED_RISKS", 0)
    assert not is_derived(fit(model_of("poisson", long_table()), 20, keep=["risk", "u"]))


def test_a_long_table_is_summarised_without_all_its_draws_in_memory():
    table = long_table(400).assign(group=lambda own: own.group % 2)
    posterior = fit(model_of("poisson", table), 600)
    tracemalloc.start()
    str(posterior), posterior.exceedance(), posterior.aggregate(by="year")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_derived(posterior) and peak < 0.6 * 8 * 1200 * len(table)


def test_checkpoints_go_on_as_they_began(monkeypatch, tmp_path):
    monkeypatch.setattr(draws, "MOST_STORED_RISKS", 0)
    model, options = released_runs.SECOND_RUNS["areal"]
    shutil.copy(ROOT / "tests/files/checkpoint-v2-areal.gmrf", tmp_path / "old")
    with short_run():
        options = released_runs.SECOND_OPTIONS | options
        assert not is_derived(model.sample(checkpoint=tmp_path / "old", **options))
        first, again = (model.sample(checkpoint=tmp_path / "new", **options) for _ in range(2))
    assert is_derived(again)
    np.testing.assert_array_equal(first["risk"], again["risk"])
