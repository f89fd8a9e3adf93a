"""Posteriors in ArviZ, of either series."""

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray
from every_model import CASES, sample

import gmrfcore as gm
from gmrfcore import effects

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
IS_OLD = arviz.__version__.startswith("0.")
RUN = {"draws": 40, "warmup": 40, "chains": 2, "rng": 1}


def groups(data):
    return set(data.groups() if IS_OLD else data.children)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick("lattice", "space-time", "diseases")
def test_arviz_works_for_every_model(name, pyplot, tmp_path):
    posterior = sample(name)
    data = posterior.to_arviz()
    table = arviz.summary(data, round_to="none")
    ours = posterior.summary([k for k in posterior._sampled() if k != "partial_correlation"])
    assert table["mean"][ours.index].to_numpy() == pytest.approx(ours["mean"])
    assert arviz.loo(data).n_data_points == CASES[name][0]._observations.informative.sum()
    assert data.posterior_predictive["observed"].shape[2:] == data.observed_data["observed"].shape
    assert data.posterior_predictive["observed"].dtype.kind == "i"
    assert "acceptance" in data.sample_stats
    arviz.plot_trace(data)
    assert any(ax.lines for ax in pyplot.gcf().axes)
    data.to_netcdf(str(tmp_path / "fit.nc"))


@pytest.mark.skipif(not IS_OLD, reason="ArviZ 1 has no WAIC")
def test_waic_is_arvizs():
    posterior = sample("areal")
    theirs = arviz.waic(posterior.to_arviz(), scale="deviance")
    assert list(posterior.waic().values()) == pytest.approx(
        [theirs.elpd_waic, theirs.se, theirs.p_waic]
    )


@pytest.mark.parametrize(
    ("options", "first", "kinds"),
    [
        ({}, np.nan, "ii"),
        ({"family": "binomial"}, 0, "ii"),
        ({"family": "negative-binomial"}, 3, "ii"),
        ({"family": "zero-inflated-poisson"}, 0, "ii"),
        ({"family": "gaussian"}, 3, "ff"),
        ({"censored": (0, 3)}, np.nan, "fi"),
    ],
)
def test_counts_are_integers(options, first, kinds):
    observed = np.array([first, 4, 12, 25])
    posterior = gm.ArealModel(observed, [30] * 4, {"u": effects.IID()}, **options).sample(**RUN)
    data = posterior.to_arviz(rng=2)
    ours, new = data.observed_data["observed"], data.posterior_predictive["observed"]
    assert ours.dtype.kind + new.dtype.kind == kinds
    np.testing.assert_array_equal(ours, observed[-len(ours) :])
    np.testing.assert_array_equal(new, posterior.predictive(2)[..., -len(ours) :])


def test_the_plot_of_counts_works(pyplot):
    plot = arviz.plot_ppc if IS_OLD else arviz.plot_ppc_rootogram
    plot(sample("areal").to_arviz())
    assert pyplot.gcf().axes


@pytest.mark.parametrize(
    "months",
    [
        pd.date_range("2020-01", periods=4, freq="MS"),
        pd.date_range("2020-01", periods=4, freq="MS", tz="Asia/Tokyo"),
        pd.date_range("2020-01", periods=4, freq="MS").date,
        pd.period_range("2020-01", periods=4, freq="M"),
    ],
    ids=["moments", "zoned", "dates", "periods"],
)
def test_dates_are_coordinates(months, tmp_path):
    table = pd.MultiIndex.from_product([["a", "b"], months], names=["area", "month"]).to_frame(
        False
    )
    table = table.assign(cases=[np.nan, 5, 7, 9, 4, 6, 8, 12], people=100)
    past = table[table.month != months[3]]
    terms = {"u": effects.IID(index="area"), "g": effects.RandomWalk(index="month")}
    posterior = gm.ArealModel("cases", "people", terms, data=past).sample(**RUN)
    starts = np.arange("2020-01", "2020-05", dtype="M8[M]")
    walk = posterior.to_arviz().posterior["g"]
    np.testing.assert_array_equal(walk[walk.dims[2]], starts[:3])

    forecast = posterior.predict(table, rng=1)
    assert groups(forecast.to_arviz()) == {"posterior"}
    pooled = forecast.aggregate(by=["area", "month"])
    pooled.to_arviz().to_netcdf(str(tmp_path / "fit.nc"))
    with xarray.open_dataset(tmp_path / "fit.nc", group="posterior") as stored:
        np.testing.assert_array_equal(stored["month"], starts)
        april = stored["risk"].sel(area="b", month="2020-04-01")
        np.testing.assert_array_equal(april, pooled["risk"][..., 1, 3])


def test_rows_with_data_are_named_by_area_and_date():
    table = pd.MultiIndex.from_product(
        [[0, 1], pd.date_range("2020", periods=2, freq="YS")], names=["area", "time"]
    ).to_frame(False)
    table = table.assign(cases=[np.nan, 5, 7, 9], population=100)
    model = gm.SpaceTimeModel(table, gm.Graph.from_edges([(0, 1)]), group=None)
    labels = model.sample(**RUN).to_arviz().observed_data["observation"].values.tolist()
    assert labels == ["0 / all / 2021-01-01", "1 / all / 2020-01-01", "1 / all / 2021-01-01"]


def test_an_effect_may_have_the_name_of_its_column():
    table = {"year": [1, 2, 3], "cases": [4, 12, 25], "people": [13] * 3}
    terms = {"year": effects.RandomWalk(index="year")}
    posterior = gm.ArealModel("cases", "people", terms, data=table).sample(**RUN)
    np.testing.assert_array_equal(posterior.to_arviz().posterior["year"], posterior["year"])
