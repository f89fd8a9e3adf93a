"""A surface for each of several diseases."""

import diseases
import numpy as np
import pandas as pd
import pytest
import shapely
import small_lattices as small
from montecarlo import (
    assert_converged,
    assert_matches_weighted,
    assert_mean,
    assert_same_means,
    assert_uniform,
    short_run,
)
from scipy import special, stats
from small_lattices import FEW, INTERCEPT, PRECISION, RANGE, SMALL

import gmrfcore as gm
from gmrfcore import priors


@pytest.fixture(params=["as chosen", "every move"])
def moves(request, monkeypatch):
    if request.param == "every move":
        small.every_move(monkeypatch)


def long_table(n_times=1, sites="ab", cases=40):
    index = pd.MultiIndex.from_product([2000 + np.arange(n_times), list(sites), range(5)])
    table = index.to_frame(index=False, name=["year", "site", "area"]).assign(e=float(cases))
    rng = np.random.default_rng(1)
    table["y"] = rng.poisson(
        cases * np.exp(0.5 * np.sin(table.area) + rng.normal(0, 0.2, len(table)))
    )
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def model_of(table, **options):
    time = "year" if table.year.nunique() > 1 else None
    options = {"at": "area", "outcome": "site", "time": time, "data": table} | options
    return gm.LatticeModel("y", "e", SMALL, **options)


def fit(model, draws=150, **options):
    with short_run():
        return model.sample(draws, **{"chains": 2, "rng": 1, "n_jobs": 1} | options)


@pytest.mark.parametrize(("n_times", "sites"), [(1, "ab"), (1, "abcd"), (2, "abc")])
def test_forces_are_the_gradient(n_times, sites, monkeypatch):
    small.every_move(monkeypatch)
    model = model_of(long_table(n_times, sites), unstructured=n_times > 1)
    small.assert_forces_are_the_gradient(small.warmed_chain(model, rng=np.random.default_rng(1)))


@pytest.mark.quick("every")
def test_it_matches_importance_sampling(moves):
    table, rng = long_table(cases=1).drop(index=4), np.random.default_rng(2)
    table["y"] = table.y.mask(table.index == 2)
    options = {"precision": PRECISION, "range": RANGE, "intercept": INTERCEPT}
    posterior = fit(model_of(table, outcome_correlation=priors.LKJ(2), **options), 3000)

    (first, ranges, a), (second, _, b) = (small.prior_draws(SMALL, rng) for _ in range(2))
    r = 2 * rng.beta(2, 2, (len(a), 1)) - 1
    b = r * a * np.sqrt(first / second)[:, None] + np.sqrt(1 - r**2) * b
    levels = rng.normal(0.2, 0.4, (len(a), 2))
    risks = np.exp(levels)[..., None] * np.stack(
        [np.exp(own) @ SMALL.weights.T for own in (a, b)], 1
    )
    risk = risks[:, 1 * (table.site == "b"), table.area]
    logs = np.nansum(stats.poisson.logpmf(table.y, risk), axis=1)
    for name, truth in {"precision": np.c_[first, second], "range": ranges, "risk": risk}.items():
        assert_matches_weighted(np.log(posterior[name]), np.log(truth), logs, name=name)
    assert_matches_weighted(posterior["outcome_correlation"][..., 0, 1], r[:, 0], logs)
    assert_matches_weighted(posterior["intercept"], levels, logs, name="intercept")


@pytest.mark.quick("every")
def test_points_that_differ_between_outcomes_match_dense_algebra_through_time(moves):
    time, site, place = np.unravel_index([0, 2, 3, 7, 9, 10, 12, 14, 15, 20, 22, 23], (2, 2, 6))
    y = np.sin(place) * (1 + site) + 0.3 * np.cos(5.0 * np.arange(12))
    options = {"precision": {0: 2, 1: 0.5}, "range": 4, "time_rho": 0.6, "intercept": False}
    family = gm.families.Gaussian(sd=0.3)
    model = gm.LatticeModel(
        y, None, SMALL, at=FEW[place], outcome=site, time=time, family=family, **options
    )
    posterior = fit(model, 3000)

    weights = small.interpolated(np.eye(np.prod(SMALL.shape)))[:, place]
    common = weights.T @ np.linalg.inv(small.dense_precision(SMALL.shape, 4)) @ weights
    common *= 0.6 ** np.abs(np.subtract.outer(time, time))
    grid = np.linspace(-0.9975, 0.9975, 400)
    signals = [common * np.array([[0.5, r], [r, 2]])[np.ix_(site, site)] for r in grid]
    totals = [own + 0.09 * np.eye(12) for own in signals]
    shares = special.softmax([stats.multivariate_normal(cov=own).logpdf(y) for own in totals])
    means = [own @ np.linalg.solve(total, y) for own, total in zip(signals, totals, strict=True)]
    assert_mean(posterior["outcome_correlation"][..., 0, 1], shares @ grid)
    assert_mean(posterior["risk"], shares @ means)

    # A new point is where a fitted one of the other outcome is, and then a step later.
    new = posterior.predict(
        {"at": shapely.points(FEW[[2, 2]]), "outcome": 1, "time": [1, 2]}, rng=1
    )
    now, later = new["risk"].reshape(-1, 2).T
    assert np.polyfit(now, later, 1)[0] == pytest.approx(0.6, abs=0.15)
    assert np.var(later - 0.6 * now) == pytest.approx(2 * 0.64 * common[1, 1], rel=0.2)


@pytest.mark.slow
def test_joint_distribution(moves):
    options = {"precision": PRECISION, "range": RANGE, "intercept": INTERCEPT}
    model, rng = model_of(long_table(cases=1), **options), np.random.default_rng(3)
    chain = small.warmed_chain(model, rng=rng)

    def redraw(risk):
        model._problem.observations.values[:] = rng.poisson(risk)
        chain.restore()

    draws = small.draws_of(chain, 8000, redraw)
    assert_uniform(stats.gamma(5).cdf(draws["precision"]), name="precision")
    assert_uniform((1 + draws["outcome_correlation"][:, 0, 1]) / 2, name="correlation")
    assert_uniform(np.log(draws["range"] / 1.5) / np.log(8 / 1.5), name="range")


def test_the_order_of_the_diseases_does_not_matter():
    table, found = long_table(sites="abc"), []
    for order in "abc", "cab":
        own = table.assign(site=pd.Categorical(table.site, list(order)))
        posterior, back = fit(model_of(own, range=3), 4000), np.argsort(list(order))
        pairs = posterior["outcome_correlation"][:, :, back][..., back][..., *np.triu_indices(3, 1)]
        logs = np.log([*posterior["risk"].T, *posterior["precision"][..., back].T]).T
        found.append(np.concatenate([logs, pairs], -1))
    assert_same_means(*found)


def test_each_outcome_and_period_is_an_ordinary_posterior(pyplot, tmp_path):
    table = long_table(2, "abc").assign(e=lambda own: own.e * np.where(own.site == "c", 1e4, 100))
    fit(model_of(table, covariates={"x": np.cos(table.area)})).save(tmp_path / "fit")
    posterior = gm.Posterior.load(tmp_path / "fit")
    assert posterior["intercept"].shape == (2, 150, 2, 3)
    assert str(posterior).count("outcome_correlation") == 3
    shapes = [shapely.box(0, 0, 2.5, 3), shapely.box(2.5, 0, 6, 1.6)]
    totals = posterior.aggregate(shapes)
    assert totals["risk"].shape[2:] == (2, 2, 3)
    for one in (
        posterior.select(outcome="c").select(time=2001),
        posterior.select(year=2001).select(site="c"),
    ):
        rows = (table.site == "c") & (table.year == 2001)
        np.testing.assert_array_equal(one["risk"], posterior["risk"][..., rows])
        np.testing.assert_array_equal(one["precision"], posterior["precision"][..., 2])
        np.testing.assert_array_equal(one["intercept"], posterior["intercept"][..., 1, 2])
        np.testing.assert_array_equal(
            one.aggregate(shapes)["risk"], totals.select(outcome="c", time=2001)["risk"]
        )
        assert one.surface.mean[SMALL.inside].mean() == pytest.approx(1e-4, rel=0.5)
        assert 0.1 < one.exceedance().mean() < 0.9  # against its own level
        one.plot_surface(), one.plot_regions()
    assert len(posterior.select(year=2000).plot_outcomes("exceedance")) == 3
    assert len(posterior.select(site="a").plot_periods()) == 2
    posterior.plot_effect("outcome_correlation"), posterior.to_arviz()
    with pytest.raises(ValueError, match=r"select\(time=...\)"):
        posterior.plot_outcomes()
    with pytest.raises(AttributeError, match=r"select\(time=..., outcome=...\)"):
        _ = posterior.surface

    again = posterior.predict(table.assign(x=np.cos(table.area)).iloc[::-1], rng=1)
    np.testing.assert_allclose(again.mean()[::-1], posterior.mean(), rtol=0.05)
    later = posterior.predict(table[table.year == 2001].assign(year=2002, x=0.0), rng=1)
    medians = [np.median(later.select(outcome=site)["risk"]) for site in "ac"]
    np.testing.assert_allclose(medians, [1e-2, 1e-4], rtol=0.6)


def test_a_disease_is_predicted_where_only_the_other_is_recorded():
    lattice, rng = small.checkerboard(6, 2), np.random.default_rng(0)
    risk = np.exp(0.5 * rng.normal(size=36))
    observed = rng.poisson(400 * np.tile(risk, 2)).astype(float)
    observed[36::4] = np.nan
    at, outcome = np.tile(lattice.ids, 2), np.repeat(["common", "patchy"], 36)
    model = gm.LatticeModel(observed, [400] * 72, lattice, at=at, outcome=outcome)
    found = fit(model, 200).select(outcome="patchy").mean()
    assert np.corrcoef(found[::4], risk[::4])[0, 1] > 0.95


def test_a_checkpoint_knows_the_outcomes(tmp_path):
    table = long_table()
    first = fit(model_of(table), 20, checkpoint=tmp_path / "run")
    again = fit(model_of(table), 20, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(first["intercept"], again["intercept"])
    with pytest.raises(ValueError, match="other data"):
        fit(model_of(table.assign(site=np.roll(table.site, 1))), 20, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(site="a"), {}, "single level, 'a'"),
        (lambda t: t.assign(y=t.y.where(t.site == "a")), {}, "level 'b', but no data"),
        (lambda t: t.assign(site=t.index), {}, "20 levels, and the limit is 16"),
        (
            lambda t: t[(t.site == "a") | (t.year == 2000)],
            {},
            "no row for time 2001 and outcome 'b'",
        ),
        (lambda t: t.assign(y=t.y * (t.site == "a")), {}, "no cases.*time 2000 and outcome 'b'"),
        (lambda t: t, {"outcome": None, "outcome_correlation": 0.5}, "needs outcome="),
        (lambda t: t, {"outcome_correlation": 1}, "between -1 and 1"),
        (lambda t: t, {"precision": {"c": 1}}, "prior for 'c'"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(change(long_table(2)), **options)


def test_the_block_sampler_refuses_outcomes():
    with pytest.raises(ValueError, match="does not support outcome"):
        model_of(long_table()).sample(method="block")


@pytest.mark.slow
def test_the_halves_of_one_disease_are_alike():
    posterior = diseases.surfaces(diseases.halves()).sample(rng=1)
    assert_converged(posterior)
    print(median := np.median(posterior["outcome_correlation"][..., 0, 1]))
    assert median > 0.95


@pytest.mark.slow
def test_independent_surfaces_agree_with_a_fit_of_each_alone():
    table, lattice = (
        diseases.german(["oral", "larynx"]),
        diseases.datasets.german_lattice("area", 150),
    )
    at = lattice.ids[table.place]
    both = gm.LatticeModel(
        "y", "e", lattice, at=at, outcome="site", outcome_correlation=0, range=1500, data=table
    )
    both = fit(both, 1500)
    for site, own in table.groupby("site"):
        alone = fit(gm.LatticeModel(own.y.to_numpy(), own.e.to_numpy(), lattice, range=1500), 1500)
        for name in "precision", "intercept", "risk":
            assert_same_means(both.select(outcome=site)[name], alone[name], name=name)
