"""ArealModel's input, likelihoods, criteria and checking tools."""

import datasets
import numpy as np
import pandas as pd
import pytest
import small_areal as small
from montecarlo import assert_converged, short_run
from scipy import stats

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.areal.joint import LatentSampler
from gmrfcore.model.observations import read_observations

PATH = gm.Graph.from_edges([("a", "b"), ("b", "c")])


def fit(model, draws=100, **options):
    with short_run():
        return model.sample(draws, **{"warmup": 100, "chains": 2, "rng": 1} | options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", small.FAMILIES)
@pytest.mark.parametrize("kind", small.KINDS)
def test_every_effect_converges_with_every_likelihood(kind, family):
    terms = {"u": small.effect(kind, weights=None)}
    posterior = gm.ArealModel([9, 14, 20, np.nan, 31, 45], [60] * 6, terms, family=family).sample(
        rng=1
    )
    assert posterior.mean()[0] < posterior.mean()[5]


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative-binomial"])
@pytest.mark.parametrize("seed", range(3))
def test_likelihoods_and_their_gradients_equal_scipys(family, seed):
    rng, n = np.random.default_rng(seed), 60
    expected, predictor = rng.integers(60, 200, n), rng.normal(-1.5, 0.7, n)
    size = [0.4, 30, 1e5][seed]
    law = small.distribution(family, expected, predictor, size)
    observed, low = law.rvs(random_state=rng).astype(float), rng.integers(0, 40, n)
    high = np.where(np.arange(n) % 4 == 0, np.inf, low + rng.integers(0, 20, n))
    observed[::2], low[0] = np.nan, 1
    data = read_observations(observed, expected, np.arange(n), family, (low, high))
    within = np.where(
        law.cdf(low) > 0.5, law.sf(low - 1) - law.sf(high), law.cdf(high) - law.cdf(low - 1)
    )
    truth = np.where(np.isnan(observed), np.log(within), law.logpmf(observed))
    below, ours, above = data.log_likelihood(
        data.risk(np.add.outer([-1e-4, 0, 1e-4], predictor)), [[size]] * 3
    )
    np.testing.assert_allclose(ours, truth, atol=1e-7)
    pseudo, curvature = data.kernel().expand(predictor, np.full(n, 1e-4), size)
    np.testing.assert_allclose(curvature * (pseudo - predictor), (above - below) / 2e-4, atol=1e-4)


def test_rows_shuffled_under_their_labels_give_the_same_fit():
    table, graph = (
        datasets.counts("scotland_lip").set_index("region"),
        datasets.graph("scotland_lip/scotland_islands.graph"),
    )
    fits = [
        fit(
            gm.ArealModel(
                t.observed,
                t.expected.sample(frac=1),
                {"u": effects.BYM2(graph)},
                covariates=t[["aff"]],
            )
        )
        for t in (table, table.sample(frac=1, random_state=1))
    ]
    np.testing.assert_array_equal(fits[0]["risk"], fits[1]["risk"])
    assert fits[1].summary("u").index == list(table.index)


def test_graphs_in_different_orders_are_matched_by_label():
    terms = {"u": effects.ICAR(PATH), "w": effects.Leroux(PATH.subgraph(["c", "a", "b"]))}
    posterior = fit(gm.ArealModel([5, 20, 9], [10] * 3, terms, intercept=False))
    np.testing.assert_allclose(
        posterior["u"] + posterior["w"][..., [1, 2, 0]], np.log(posterior["risk"]), atol=1e-12
    )
    assert posterior.summary("w").index == ["c", "a", "b"]


@pytest.mark.filterwarnings("error")
def test_hundreds_of_components_sum_to_zero_exactly():
    sizes = [40] * 10 + [2] * 150 + [1] * 20
    component = np.repeat(np.arange(len(sizes)), sizes)
    graph = gm.Graph.from_edges(
        [(k, k + 1) for k in np.flatnonzero(np.diff(component) == 0)], range(720)
    )
    observed = np.random.default_rng(0).poisson(20 * np.exp(0.4 * np.sin(np.arange(720) / 3)))
    u = gm.ArealModel(observed, [20] * 720, {"u": effects.ICAR(graph)}).sample(rng=1)["u"][0]
    sums = np.add.reduceat(u, np.cumsum([0, *sizes[:-1]]), axis=1)
    np.testing.assert_allclose(sums[:, :160], 0, atol=1e-9)
    assert sums[:, 160:].std(axis=0).min() > 0.01


def test_fixed_values_and_other_scales():
    terms = {"u": effects.Leroux(PATH, sd=0.5, rho=0), "v": effects.IID(variance=0.1)}
    posterior = fit(gm.ArealModel([np.nan] * 3, [1] * 3, terms, intercept=False), 4000)
    assert (posterior["u_precision"] == 4).all() and "u_rho is fixed at 0" in str(posterior)
    assert np.log(posterior["risk"]).var() == pytest.approx(0.35, rel=0.05)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"observed": pd.Series([1, 2, 3], list("abx"))}, "'x' is not among"),
        ({"observed": [1, 2]}, "length 2"),
        ({"observed": [0, 0, 0]}, "no cases"),
        ({"observed": [1, 2, 9], "family": "binomial"}, "region 'c'.*trials"),
        ({"expected": [3, 3.5, 3], "family": "binomial"}, "trials"),
        ({"family": "weibull"}, "family must be one of"),
        ({"observed": [1, np.nan, 3], "censored": (5, 2)}, "high end.*'b'"),
        ({"censored": 9}, "pair"),
        ({"effects": [effects.IID()]}, "dict by name"),
        ({"effects": {"u": effects.IID}}, "gmrfcore.effects"),
        ({"effects": {"risk": effects.IID()}}, "rename"),
        ({"effects": {"u": effects.IID(), "u_precision": effects.IID()}}, "rename"),
        ({"effects": {"u": effects.ICAR(PATH, index=["a", "b", "z"])}}, "'z'"),
        ({"effects": {"u": effects.IID(index=[1, np.nan, 2])}}, "no label for row 1"),
        ({"effects": {"u": effects.IID(index=[1, "a", 2])}}, "mixes"),
        ({"effects": {"u": effects.IID(weights=[1, np.inf, 2])}}, "weight of 'u'"),
        ({"effects": {"u": effects.AR1(index=[0, 0.5, 1])}}, "whole numbers"),
        ({"effects": {"u": effects.RandomWalk(2, index=[0, 0, 1])}}, "3 distinct"),
        ({"effects": {}, "intercept": False}, "empty"),
    ],
)
def test_bad_models(change, words):
    arguments = {"observed": [1, 2, 3], "expected": [3, 3, 3], "effects": {"u": effects.ICAR(PATH)}}
    with pytest.raises((ValueError, TypeError), match=words):
        gm.ArealModel(**arguments | change)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: effects.IID(sd=1, precision=1), "not both"),
        (lambda: effects.IID(sd=priors.PCPrecision()), "precision="),
        (lambda: effects.ICAR(PATH.adjacency), "Graph.from_adjacency"),
        (lambda: effects.Leroux(PATH, rho=1), "between 0 and 1"),
        (lambda: effects.BYM2(PATH, rho=priors.Uniform(-1, 0)), "lies in"),
        (
            lambda: gm.ArealModel([1], [1], {"v": effects.IID()}).sample(method="taylor"),
            "spatial effect",
        ),
        (lambda: gm.ArealModel([1], [1], {}).sample(block_size=3), "do not apply"),
    ],
)
def test_bad_effects_and_methods(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_criteria_and_predictions():
    observed = np.array([9, 14, 20, np.nan, 31, 45])
    posterior = fit(gm.ArealModel(observed, [20] * 6, {"u": small.effect("Leroux")}), 3000)
    pointwise = stats.poisson.logpmf(observed, 20 * posterior["risk"])
    np.testing.assert_allclose(posterior.log_likelihood(), np.nan_to_num(pointwise))
    best = np.nansum(stats.poisson.logpmf(observed, 20 * stats.gmean(posterior["risk"], (0, 1))))
    assert posterior.dic()["p_dic"] == pytest.approx(2 * (best - np.nansum(pointwise, 2).mean()))
    mean = 20 * posterior["risk"]
    assert ((posterior.predictive(1) - mean) ** 2 / mean).mean((0, 1)) == pytest.approx(
        [1] * 6, 0.1
    )


def test_expected_counts():
    table = datasets.counts("new_mexico_lung").sample(frac=1, random_state=0)
    rates = table.groupby("age").cases.sum() / table.groupby("age").population.sum()
    truth = (table.population * table.age.map(rates)).groupby(table.region).sum()
    wide = table.pivot_table(["cases", "population"], "region", "age", "sum")
    long = {"area": table.region.sample(frac=1), "stratum": table.age}
    for expected in (
        gm.expected_counts(table.population, table.cases, **long),
        gm.expected_counts(table.population, rates=rates.iloc[::-1], **long),
        gm.expected_counts(wide.population, wide.cases.iloc[::-1, ::-1]),
    ):
        pd.testing.assert_series_equal(expected, truth, check_names=False)
    assert gm.expected_counts([10, 20, 30], [1, np.nan, 3]).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="population is -1"):
        gm.expected_counts([10, -1], rates=0.1)


@pytest.fixture(scope="module")
def comparison():
    """The planted error is Gerber and Furrer's: the precision's Gamma shape is off by one."""
    table, graph = (
        datasets.counts("scotland_lip"),
        datasets.graph("scotland_lip/scotland_connected.graph"),
    )
    right, wrong = (
        gm.ArealModel(
            table.observed,
            table.expected,
            {"u": effects.ICAR(graph, precision=priors.Gamma(shape, rate=0.5))},
        )
        for shape in (2, 1)
    )
    gibbs = {"method": "taylor", "block_size": 10, "thin": 3, "warmup": 500}
    runs = {"joint": fit(right, 4000), "taylor": fit(right, 4000, **gibbs)}
    assert gm.compare(runs).differing == []
    return gm.compare(runs | {"planted": dict(fit(wrong, 4000, **gibbs))})


def test_compare_catches_a_planted_error(comparison):
    assert comparison.differing[0] == "u_precision"
    flagged = np.array(comparison.table.index)[comparison.table["differs"]]
    assert set(flagged[:, 2]) == {"planted"} and "u_precision" in str(comparison)


@pytest.mark.parametrize("kind", ["ecdf", "difference", "qq", "dendrogram", "rhat", "geweke"])
def test_comparison_plots_show_every_run(comparison, kind, pyplot):
    ax = comparison.plot("u_precision", kind)
    ax.figure.canvas.draw()
    texts = ax.get_xticklabels() if kind == "dendrogram" else ax.get_legend().get_texts()
    assert {text.get_text() for text in texts} >= {"joint", "taylor", "planted"}


def test_compare_seldom_raises_a_false_alarm():
    from scipy.signal import lfilter

    draws = lfilter(
        [1], [1, -0.9], np.random.default_rng(0).normal(size=(60, 2, 2, 700, 10)), axis=3
    )
    assert (
        sum(bool(gm.compare([{"x": a}, {"x": b}]).differing) for a, b in draws[..., 100:, :]) <= 2
    )


def test_cross_validation_prefers_the_model_that_made_the_data():
    table, graph = (
        datasets.counts("scotland_lip"),
        datasets.graph("scotland_lip/scotland_connected.graph"),
    )
    with short_run():
        spatial, plain = (
            gm.cross_validate(
                gm.ArealModel(table.observed, table.expected, terms), 5, rng=1, draws=500, chains=2
            )
            for terms in ({"u": effects.BYM2(graph)}, {})
        )
    assert spatial.row("all")["squared_bias"] < 0.6 * plain.row("all")["squared_bias"]
    assert spatial.row("all")["coverage"] > 0.88 > plain.row("all")["coverage"]
    assert plain["p_dic"] == pytest.approx([1] * 6, abs=0.2)
    np.testing.assert_allclose(spatial["mse"], spatial["squared_bias"] + spatial["variance"])


@pytest.mark.slow
@pytest.mark.parametrize("censored", [None, (0, 9)])
def test_us_counties_converge(censored):
    table, graph = datasets.counts("us_counties"), datasets.graph("us_counties/us_counties.graph")
    model = gm.ArealModel(
        table.deaths_female,
        table.person_years_female,
        {"u": effects.BYM2(graph)},
        censored=censored,
    )
    posterior = model.sample(rng=1)
    assert_converged(posterior)
    hidden = table.deaths_female.isna()
    means = (posterior.mean() * table.person_years_female)[hidden]
    print(
        posterior,
        posterior.info,
        f"{hidden.sum()} suppressed: {means.mean():.2f} expected, {(means > 9).sum()} above 9",
    )
    assert (means.max() < 20) == bool(censored)


def test_a_fold_that_leaves_no_posterior_is_refused():
    model = gm.ArealModel([0, 0, 0, 0, 0, 4], [1] * 6, {"u": effects.IID()})
    with pytest.raises(ValueError, match=r"With fold \d held out: observed has no cases"):
        gm.cross_validate(model, 3, rng=1)


@pytest.mark.parametrize("size", [1e-3, 1e-7, 1e-10])
def test_an_open_interval_with_a_very_long_tail(size):
    data = read_observations([np.nan], [20], np.arange(1), "negative-binomial", (5, np.inf))
    truth = stats.nbinom(size, size / (size + 20)).logsf(4)
    assert data.log_likelihood(np.ones((1, 1)), [[size]]) == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize("kind", ["ICAR", "Leroux", "RW1", "RW2"])
def test_the_density_of_a_huge_error_precision_is_not_lost_in_rounding(kind):
    """The effect can fit every value, so the likelihood levels off and leaves the prior's tail."""
    model = gm.ArealModel(
        [9, 14, 20, np.nan, 31, 45],
        None,
        {"u": small.effect(kind, precision=0.01, **{"rho": 0.5} if kind == "Leroux" else {})},
        family="gaussian",
        intercept=priors.Normal(10, 30),
    )
    chain = LatentSampler(model._problem).new_chain(np.random.default_rng(1), 0)
    chain.survey()
    logs = np.arange(8, 59, 2.0)
    densities = chain.log_densities(logs[:, None]) + logs / 2
    np.testing.assert_allclose(densities[logs < 24], densities[0], atol=0.02)
    assert densities.max() < densities[0] + 5
