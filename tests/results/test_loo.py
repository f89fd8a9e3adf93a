"""Leave-one-out predictions against dense algebra and refits."""

import datasets
import numpy as np
import pandas as pd
import pytest
import small_areal as small
import studies
from montecarlo import assert_mean, short_run
from refits import errors
from scipy import stats
from small_areal import PIECES

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.results import marginals

RNG = np.random.default_rng(0)
TABLE = pd.MultiIndex.from_product([range(6), [1, 2, 3, 5], ["a", "b"]]).to_frame(
    False, ["area", "year", "site"]
)
TABLE = TABLE.assign(x=2000 + RNG.normal(size=48), y=RNG.normal(size=48)).sample(
    frac=1, random_state=0
)
SPACE, WALK = effects.ICAR(PIECES, index="area"), effects.RandomWalk(2, index="year")
EFFECTS = {
    "BYM2": effects.BYM2(PIECES, index="area", weights=TABLE.x - 2000),
    "walk": WALK,
    "smooth": effects.Smooth(TABLE.x**2),
    "type IV": effects.Interaction(SPACE, WALK),
    "two rhos": effects.Interaction(
        effects.Leroux(PIECES, index="area"), effects.AR1(index="year")
    ),
    "multivariate": effects.Multivariate(effects.BYM2(PIECES, index="area"), by="site"),
    "shared": effects.Shared({"a": SPACE, "b": effects.IID(index="year")}, by="site"),
}


@pytest.mark.parametrize("kind", EFFECTS)
def test_marginals_are_those_of_the_sampler(kind, tmp_path):
    """For Gaussian rows they are exact, so each draw's standardised predictor is a unit normal."""
    family, covariates = gm.families.Gaussian(sd=0.8), "site" if kind == "smooth" else ["site", "x"]
    model = gm.ArealModel(
        "y",
        None,
        {"u": EFFECTS[kind]},
        covariates=covariates,
        coef=priors.Normal(0.2, 0.3),
        family=family,
        data=TABLE,
    )
    with short_run():
        model.sample(700, chains=1, rng=1).save(tmp_path / "a")
    posterior = gm.Posterior.load(tmp_path / "a")
    prior, data = posterior._context.description.latent_prior, posterior._data()
    latents = marginals.latents_of(prior, posterior._context.columns, data)
    found, z = marginals.Marginals([own for _, own in latents]), []
    for k, risk in enumerate(posterior["risk"][0]):
        draw = {name: posterior[name][0, k] for name in prior.needs}
        mean, variance = found.at([draw], data.values, np.full(48, 0.8**-2))
        z.append((risk - mean) / np.sqrt(variance))
    assert_mean(np.array([z]), 0)
    assert_mean(np.square([z]).mean(axis=2), 1)


def test_gaussian_rows_match_dense_algebra():
    y = np.array([0.3, 1.2, np.nan, -1.5, 2.0, 1.1])
    terms, family = {"u": effects.BYM2(PIECES, sd=1, rho=0.6)}, gm.families.Gaussian(sd=0.1)
    model = gm.ArealModel(y, None, terms, intercept=priors.Normal(0, 2), family=family)
    table, rows = model.sample(rng=1).loo(), [0, 1, 3, 4, 5]
    assert table.index == rows
    covariance = 4 + small.covariance("BYM2", PIECES, 0.6) + 0.01 * np.eye(6)
    precision = np.linalg.inv(covariance[rows][:, rows])
    exact = stats.norm(
        y[rows] - precision @ y[rows] / precision.diagonal(), precision.diagonal() ** -0.5
    )
    np.testing.assert_allclose(table["log_score"], exact.logpdf(y[rows]), atol=1e-7)
    np.testing.assert_allclose(table["mean"], exact.mean(), atol=1e-7)
    np.testing.assert_allclose(table["pit"], exact.cdf(y[rows]), atol=0.05)


@pytest.mark.parametrize(
    "family",
    [
        *("poisson", "binomial", "negative-binomial", "zero-inflated-poisson", "beta-binomial"),
        *("gaussian", "student-t", "gamma", "censored", "trends"),
    ],
)
@pytest.mark.quick("censored", "trends")
def test_each_family_matches_refits(family):
    y = np.random.default_rng(1).binomial(40, stats.beta(3, 9).rvs(48, random_state=1)) + 0.0
    table, rows = TABLE.assign(y=y + (family == "gamma"), e=40), np.argsort(y)[[1, 24, -2]]
    options = {"family": family}
    if family == "censored":
        table, options = table.assign(y=table.y.where(y > 4)), {"censored": (0, 4)}
    if family == "trends":
        names = {"group": "site", "time": "year", "cases": "y", "population": "e"}
        model = gm.SpaceTimeModel(table, PIECES, **names)
    else:
        model = gm.ArealModel("y", "e", {"u": SPACE, "v": effects.IID()}, data=table, **options)
    gaps, is_reliable, _ = errors(model, rows, 1500)
    print(gaps, is_reliable)
    assert is_reliable.sum() >= 2
    assert gaps[is_reliable].max() < 0.2


def test_a_row_that_rules_the_hyperparameters_is_flagged_and_refitted():
    counts = pd.Series([100, 104, 97, 99, 101, 96, 103, 900], list("abcdefgh"))
    model = gm.ArealModel(counts, [100] * 8, {"v": effects.IID()})
    with pytest.warns(UserWarning, match=r"1 of 8 rows, such as \['h'\].*cross_validate"):
        table = model.sample(rng=1).loo()
    assert gm.cross_validate(model, table, rng=1).index == ["h", "all"]
    with pytest.raises(ValueError, match="other data"):
        gm.cross_validate(gm.ArealModel(counts + 1, [100] * 8, {}), table)


def test_models_are_compared_row_by_row_and_only_on_the_same_data():
    counts = pd.Series(np.random.default_rng(0).negative_binomial(8, 0.3, 40), range(1, 41))

    def fit(y, terms, **options):
        return gm.ArealModel(y, [19] * len(y), terms, **options).sample(rng=1)

    fits = {"plain": fit(counts, {}), "mixed": fit(counts[::-1], {"v": effects.IID()})}
    with short_run():
        found, (plain, mixed) = gm.compare_models(fits), (own.loo() for own in fits.values())
    gaps = plain["log_score"] - mixed["log_score"][::-1]
    assert found.index == ["mixed", "plain"]
    np.testing.assert_allclose(found["elpd"], [mixed["log_score"].sum(), plain["log_score"].sum()])
    np.testing.assert_allclose(found["difference"], [0, gaps.sum()])
    np.testing.assert_allclose(found["se"], [0, 40 * stats.sem(gaps)])
    for other in fit(counts + 1, {}), fit(counts[1:], {}), fit(counts, {}, family="gaussian"):
        with short_run(), pytest.raises(ValueError, match=r"'plain' and 'other'.*different data"):
            gm.compare_models(fits | {"other": other})
    with pytest.raises(TypeError, match="a dict of posteriors"):
        gm.compare_models(list(fits.values()))
    with pytest.raises(ValueError, match="For 'total': loo needs the whole posterior"):
        gm.compare_models({"total": fits["plain"].aggregate(by=[0] * 40)})


def mostly_zeros():
    data, rng = datasets.german_bym()._observations, np.random.default_rng(0)
    return datasets.german_bym(rng.binomial(data.values.astype(int), 1 / 190), data.expected / 190)


def scotland():
    table = datasets.counts("scotland_lip")
    terms = {"u": effects.BYM2(datasets.graph("scotland_lip/scotland_connected.graph"))}
    return gm.ArealModel(table.observed.to_numpy(), table.expected.to_numpy(), terms)


def pooled_ohio():
    table, counties = datasets.ohio()
    y, e = table.groupby("region")[["cases", "expected"]].sum().to_numpy().T
    return gm.ArealModel(y, e, {"u": effects.BYM2(counties)})


# The model, the rows to refit, and the bound on their mean error.
REAL = {
    "Scotland": (scotland, 56, 0.05),
    "Ohio, pooled": (pooled_ohio, 88, 0.05),
    "Ohio, type IV": (lambda: datasets.knorr_held(*datasets.ohio(), 4), 12, 0.05),
    "mostly zeros": (mostly_zeros, 12, 0.05),
    "German surface": (datasets.german_model, 10, 0.08),
    "Madagascar": (datasets.madagascar, 12, 0.08),
    "Loa loa": (studies.loa_loa, 12, 0.08),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL)
def test_real_maps_match_refits(name):
    make, n_rows, bound = REAL[name]
    model = make()
    rows = np.random.default_rng(0).choice(len(model._observations.values), n_rows, False)
    gaps, is_reliable, share = errors(model, rows, 2500, 2)
    print(f"{name}: mean {gaps.mean():.3f}, worst {gaps.max():.3f}, reliable {share:.3f}")
    assert gaps.mean() < bound
    assert share >= 0.9
    assert gaps[is_reliable].max() < 0.4
