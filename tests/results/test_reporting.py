"""Standardised rates, derived quantities, other intervals and excursion sets."""

import numpy as np
import pandas as pd
import pytest
import shapely
from montecarlo import short_run
from scipy import stats

import gmrfcore as gm
from gmrfcore import effects
from gmrfcore.mcmc import draws as storing
from gmrfcore.results import excursions

POLYGONS = [shapely.box(k % 3, k // 3, k % 3 + 1, k // 3 + 1) for k in range(6)]
STANDARD = {"young": 50, "middle": 35, "old": 15}


def long_table():
    keys = [range(6), [2000, 2001], list(STANDARD), ["F", "M"]]
    table = pd.MultiIndex.from_product(keys).to_frame(False, ["area", "year", "age", "sex"])
    rng = np.random.default_rng(0)
    table["people"] = rng.integers(5000, 90_000, len(table))
    rate = table.age.map({"young": 1e-4, "middle": 5e-4, "old": 2e-3}) * np.exp(table.area / 9)
    table["deaths"] = rng.poisson(table.people * rate)
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def fit(table):
    space = effects.BYM2(gm.Graph.from_polygons(POLYGONS), index="area")
    terms = {"u": space, "g": effects.RandomWalk(index="year")}
    model = gm.ArealModel("deaths", "people", terms, covariates=["age", "sex"], data=table)
    with short_run():
        return model.sample(100, chains=2, warmup=60, rng=1)


@pytest.fixture(scope="module")
def posterior():
    return fit(long_table())


def by_hand(posterior, table, by, weights):
    rows = table.assign(cases=posterior["risk"][1, 7] * table.people)
    cells = rows.groupby([*by, "age"])[["cases", "people"]].sum()
    rates = (cells.cases / cells.people).unstack("age")
    return (rates[list(weights)] @ pd.Series(weights) / sum(weights.values())).to_numpy()


@pytest.mark.parametrize("by", [["area"], ["area", "year"], ["sex"]])
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_standardised_rates_match_a_calculation_by_hand(posterior, by, kind):
    result = posterior.aggregate(by=by, standard={"age": kind(STANDARD)})
    expected = by_hand(posterior, long_table(), by, STANDARD)
    np.testing.assert_allclose(result["risk"][1, 7].ravel(), expected)
    np.testing.assert_allclose(result["cases"], posterior.aggregate(by=by)["cases"])


def test_the_weights_of_two_columns_are_multiplied(posterior):
    both = posterior.aggregate(by="area", standard={"age": STANDARD, "sex": {"M": 1, "F": 3}})
    each = [
        posterior.select(sex=sex).aggregate(by="area", standard={"age": STANDARD})["risk"]
        for sex in "MF"
    ]
    np.testing.assert_allclose(both["risk"], (each[0] + 3 * each[1]) / 4)


def test_a_group_that_lacks_a_stratum_is_unknown_until_it_is_predicted(monkeypatch):
    monkeypatch.setattr(storing, "MOST_STORED_RISKS", 0)
    whole = long_table()
    own = fit(whole.query("area != 2 or age != 'old'").reset_index(drop=True))
    with pytest.warns(UserWarning, match="2 has no row for some of the standard's strata"):
        partial = own.aggregate(by="area", standard={"age": STANDARD}).mean()
    mended = own.predict(whole).aggregate(by="area", standard={"age": STANDARD}).mean()
    assert np.isfinite(mended).all()
    np.testing.assert_allclose(partial, np.where(np.arange(6) == 2, np.nan, mended))
    young = own.aggregate(by="area", standard={"age": STANDARD | {"old": 0}})
    assert np.isfinite(young["risk"]).all()


def test_a_standard_with_more_strata_is_truncated_with_a_warning(posterior):
    with pytest.warns(UserWarning, match="'child'.*truncated"):
        result = posterior.aggregate(by="sex", standard={"age": STANDARD | {"child": 20}})
    expected = by_hand(posterior, long_table(), ["sex"], STANDARD)
    np.testing.assert_allclose(result["risk"][1, 7], expected)


@pytest.mark.parametrize(
    ("standard", "message"),
    [
        ({"age": {"young": 1, "old": 1}}, r"no weight for \['middle'\]"),
        ({"age": STANDARD | {"old": -1}}, "negative weight for 'old'"),
        ({"age": STANDARD | {"old": np.nan}}, "at 'old'"),
        ({"age": dict.fromkeys(STANDARD, 0)}, "only weights of zero"),
        ({"age": [1, 2, 3]}, "a dict or a Series"),
        ({"age": pd.Series([1, 2], ["old", "old"])}, "more than once"),
        ({"race": STANDARD}, "got 'race'"),
        ({"area": dict.fromkeys(range(6), 1)}, "cannot be in by"),
        (pd.Series(STANDARD), "a column's name"),
    ],
)
def test_bad_standards_are_refused(posterior, standard, message):
    with pytest.raises((ValueError, TypeError), match=message):
        posterior.aggregate(by="area", standard=standard)


def test_maps_and_trends_say_that_they_are_standardised(posterior, pyplot, tmp_path):
    posterior.aggregate(by=["area", "year"], standard={"age": STANDARD}).save(tmp_path / "a")
    result = gm.Posterior.load(tmp_path / "a")
    assert "standardised" in repr(result)
    assert result.plot_trends()[0].get_ylabel() == "standardised rate per 100,000"
    for statistic in "mean", "sd", "exceedance", "excursion":
        ax = result.select(year=2001).plot_regions(statistic, polygons=POLYGONS)
        assert "standardised rate" in ax.get_title()
    means, sure = result.mean(), result.exceedance()
    assert sure.flat[means.argmax()] > 0.95 > 0.05 > sure.flat[means.argmin()]


def test_derived_quantities_are_labelled_mapped_selected_and_saved(posterior, pyplot, tmp_path):
    rates = posterior.aggregate(by=["area", "year"])
    ranks, change = stats.rankdata(rates["risk"], axis=2), np.diff(rates["risk"])[..., 0]
    own = rates.derive("rank", ranks).derive("change", change).derive("most", change.max(axis=2))
    assert "rank" not in rates
    own.derive("three", change[..., :3] > 0).save(tmp_path / "a")
    own = gm.Posterior.load(tmp_path / "a")
    assert own.summary("three").index == [0, 1, 2]
    assert "most" in repr(own)
    np.testing.assert_array_equal(own.select(year=2001)["rank"], ranks[..., 1])
    joined = own.join(pd.DataFrame(index=[5, 4, 3, 2, 1, 0]), "change")
    np.testing.assert_allclose(joined.change_mean, change.mean(axis=(0, 1))[::-1])
    ax = own.plot_regions(polygons=POLYGONS, name="change")
    np.testing.assert_allclose(ax.collections[0].get_array(), own.mean("change"))
    assert own.to_arviz().posterior["rank"].dims == ("chain", "draw", "area", "year")
    by_area = posterior.derive("ratio", np.exp(posterior["u"]))
    np.testing.assert_allclose(by_area.select(area=4)["ratio"], np.exp(posterior["u"][..., 4]))


def test_a_choice_of_dimensions_is_not_guessed(posterior):
    rates = posterior.aggregate(by=["sex", "year"])
    with pytest.raises(ValueError, match="say which with dims="):
        rates.derive("gap", rates["risk"][..., 0])
    assert rates.derive("gap", rates["risk"][..., 0], dims="sex").summary("gap").index == ["F", "M"]
    with pytest.raises(ValueError, match="must agree"):
        rates.derive("gap", rates["risk"], dims="sex")


@pytest.mark.parametrize(
    ("name", "draws", "message"),
    [
        ("a", np.ones((200, 6)), r"'a' have the shape \(200, 6\).*\(2, 100\)"),
        ("a", 1.0, "shape"),
        ("a", np.full((2, 100), np.inf), "infinite"),
        ("a", np.where(np.eye(2, 100), np.nan, 1), "NaN"),
        ("a", np.full((2, 100), "x"), "real numbers"),
        ("u", np.ones((2, 100)), "two things"),
        (3, np.ones((2, 100)), "text"),
    ],
)
def test_bad_draws_are_refused(posterior, name, draws, message):
    with pytest.raises((ValueError, TypeError), match=message):
        posterior.derive(name, draws)


def test_intervals_of_any_level(posterior):
    table = posterior.summary("u", level=0.8)
    assert list(table) == ["mean", "sd", "10%", "median", "90%", "ess", "r_hat"]
    ends = np.quantile(posterior["u"], [0.1, 0.9], axis=(0, 1))
    np.testing.assert_allclose([table["10%"], table["90%"]], ends)
    for level in 0, 1, 95:
        with pytest.raises(ValueError, match="level must lie"):
            posterior.summary(level=level)


def test_the_excursion_function_of_independent_places_is_a_product(monkeypatch):
    monkeypatch.setattr(excursions, "_BLOCK", 1)
    means = np.array([1.0, 3, np.nan, -1, 2])
    draws = np.random.default_rng(0).normal(means, 1, (4, 10_000, 5))
    a, b, c, d = np.cumprod(stats.norm.cdf([3, 2, 1, -1]))
    np.testing.assert_allclose(excursions.excursion(draws, 0), [c, a, np.nan, d, b], atol=0.01)


def test_excursion_sets_cover_where_exceedance_does_not():
    """Exact posteriors of 150 correlated values, each of which is seen with noise."""
    rng, n, whole = np.random.default_rng(1), 150, []
    prior = 0.8 ** np.abs(np.subtract.outer(range(n), range(n)))
    after = np.linalg.inv(np.linalg.inv(prior) + 9 * np.eye(n))
    for _ in range(400):
        truth = np.linalg.cholesky(prior) @ rng.normal(size=n)
        mean = after @ (9 * truth + 3 * rng.normal(size=n))
        draws = mean + rng.normal(size=(2, 300, n)) @ np.linalg.cholesky(after).T
        sets = excursions.excursion(draws, 0) >= 0.95, (draws > 0).mean(axis=(0, 1)) >= 0.95
        whole.append([(truth[own] > 0).all() for own in sets])
    joint, marginal = np.mean(whole, axis=0)
    print(joint, marginal)
    assert 0.925 < joint < 0.98
    assert marginal < 0.8


def test_excursions_of_pixels_are_those_of_the_kept_surfaces(pyplot):
    lattice = gm.Lattice.from_polygons(POLYGONS, n_nodes=96)
    model = gm.LatticeModel([300, 200, 100, 90, 60, 50], [100] * 6, lattice, precision=10)
    with short_run():
        own = model.sample(60, rng=1)
    maps, draws = own.surface.predict(threshold=1.1), own.surface.draws()
    found = own.plot_surface("excursion", threshold=1.1).images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(found, excursions.excursion(draws, 1.1))
    for values in found, maps["excursion"].to_numpy():
        is_sure = (values >= 0.9) & lattice.inside
        assert is_sure.sum() > 2
        assert (draws[2:, :, is_sure] > 1.1).all(axis=2).mean() >= 0.9
    np.testing.assert_array_equal(maps["excursion"].isnull(), maps["mean"].isnull())
    assert own.excursion(1.1)[[0, 5]].tolist() == [1, 0]
