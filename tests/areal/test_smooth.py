"""Smooths: against SciPy's splines, dense algebra and quadrature, and beside the other features."""

import datasets
import geopandas
import numpy as np
import pandas as pd
import pytest
import small_areal as small
from geweke import joint_distribution
from montecarlo import assert_converged, assert_mean, assert_uniform, short_run
from scipy import interpolate, linalg, stats

import gmrfcore as gm
from gmrfcore import effects, priors
from gmrfcore.areal.joint import LatentSampler
from gmrfcore.model.splines import Spline

pytestmark = pytest.mark.filterwarnings("ignore::gmrfcore.ConvergenceWarning")
SHORT = {"draws": 40, "warmup": 60, "chains": 2, "n_jobs": 1, "rng": 1}
X = np.random.default_rng(0).gamma(3, size=30)


def reference(x, n_knots, period):
    """SciPy's basis, and the scaled penalty, for coefficients in the spline's own order."""
    low, high = (0, period) if period else (x.min(), x.max())
    n_gaps = n_knots - (not period)
    knots = low + (high - low) * np.arange(-3, n_gaps + 4) / n_gaps
    n = n_knots if period else n_knots + 2
    fold = np.eye(n)[(np.arange(n_gaps + 3) - bool(period)) % n]
    spline = interpolate.BSpline(knots, fold, 3, "periodic" if period else True)
    differences = np.diff(fold[: n + 2], 2, axis=0)
    penalty = differences.T @ differences
    at = spline(knots[3 : 3 + n_knots])
    return spline, penalty * stats.gmean(np.diag(at @ np.linalg.pinv(penalty, 1e-12) @ at.T))


@pytest.mark.parametrize("period", [None, 4.0])
@pytest.mark.parametrize("n_knots", [4, 9, 200])
def test_the_basis_and_the_penalty_are_the_textbooks(period, n_knots):
    ours, (spline, penalty) = Spline.over(X, n_knots, period), reference(X, n_knots, period)
    np.testing.assert_allclose(ours.basis(X).toarray(), spline(X), atol=1e-11)
    np.testing.assert_allclose(ours.penalty().toarray(), penalty, rtol=1e-6)
    for end, step in (X.min(), -3.0), (X.max(), 7.0):
        beyond = spline(end + step) if period else spline(end) + step * spline(end, 1)
        np.testing.assert_allclose(ours.basis(np.r_[end + step]).toarray()[0], beyond, atol=1e-9)


@pytest.mark.parametrize("period", [None, 4.0])
def test_gaussian_data_match_dense_algebra_and_quadrature(period):
    y = np.sin(X) + np.random.default_rng(1).normal(0, 0.4, len(X))
    terms = {"f": effects.Smooth(X, n_knots=7, period=period, precision=priors.Gamma(2, rate=0.5))}
    model = gm.ArealModel(y, None, terms, family=gm.families.Gaussian(sd=0.4))
    posterior = model.sample(4000, chains=2, rng=1, n_jobs=1)

    (spline, penalty), at = reference(X, 7, period), np.linspace(X.min(), X.max(), 5)
    free = linalg.null_space(spline(X).mean(axis=0)[None])
    design, prior = np.c_[np.ones(len(X)), spline(X) @ free] / 0.4, free.T @ penalty @ free
    rank, curve = np.linalg.matrix_rank(prior), np.c_[0 * at, spline(at) @ free]
    logs, rows = np.linspace(-7, 5, 400), []
    for precision in np.exp(logs):
        matrix = design.T @ design + linalg.block_diag(0, precision * prior)
        mean = np.linalg.solve(matrix, design.T @ y / 0.4)
        density = rank * np.log(precision) - np.linalg.slogdet(matrix)[1] + mean @ matrix @ mean
        density = density / 2 + 2 * np.log(precision) - 0.5 * precision
        variances = np.diag(curve @ np.linalg.solve(matrix, curve.T))
        rows.append([density, *curve @ mean, *(variances + (curve @ mean) ** 2)])
    table = np.array(rows)
    weights = np.exp(table[:, 0] - table[:, 0].max())
    weights /= weights.sum()
    for power in 1, 2:
        assert_mean(np.log(posterior["f_precision"]) ** power, weights @ logs**power)
        truth = weights @ table[:, 5 * power - 4 : 5 * power + 1]
        assert_mean(posterior.curve("f", at)["f"] ** power, truth)


@pytest.mark.slow
def test_joint_distribution():
    """It is cyclic, because a free line has no prior to draw from."""
    terms = {"f": effects.Smooth(X[:8], n_knots=5, period=4, precision=small.GAMMA)}
    model = gm.ArealModel([1] * 8, np.arange(1, 9), terms, intercept=priors.Normal(0.2, 0.4))
    data = model._observations

    def redraw(draw, rng):
        data.values[:] = rng.poisson(data.expected * draw["risk"])

    draws = joint_distribution(LatentSampler(model._problem), redraw, 2500)
    assert_uniform(stats.gamma(5).cdf(draws["f_precision"]))
    assert_uniform(stats.norm(0.2, 0.4).cdf(draws["intercept"]))
    penalty = reference(X[:8], 5, 4)[1]
    squares = draws["f_precision"] * np.vecdot(draws["f"] @ penalty, draws["f"])
    assert_uniform(stats.chi2(4).cdf(squares))


def table():
    index = pd.MultiIndex.from_product([range(6), range(2001, 2006), ["F", "M"]])
    data, rng = index.to_frame(False, ["county", "year", "sex"]), np.random.default_rng(2)
    data = data.assign(x=rng.uniform(0, 6, 60), w=rng.uniform(1, 2, 60), people=200)
    return data.assign(cases=rng.binomial(200, 0.15 * np.exp(0.4 * np.sin(data.x))) + 1.0)


def fit(data, family="poisson", **terms):
    terms = {"u": effects.BYM2(small.PIECES, index="county"), "f": effects.Smooth("x")} | terms
    options = {"covariates": "sex", "family": family, "data": data}
    return gm.ArealModel("cases", "people", terms, **options).sample(**SHORT)


@pytest.mark.parametrize("family", ["poisson", "beta-binomial", "gamma", "student-t"])
def test_it_averages_zero_and_predicts_its_own_rows_after_saving(family, tmp_path):
    data = table()
    data.loc[7, "cases"] = np.nan
    fit(data, family, g=effects.Smooth("year", n_knots=4, weights="w")).save(tmp_path / "fit")
    posterior = gm.Posterior.load(tmp_path / "fit")
    curve = posterior.curve("f", data.x)
    np.testing.assert_allclose(curve["f"].mean(axis=2), 0, atol=1e-7)
    np.testing.assert_allclose(posterior.predict(data)["risk"], posterior["risk"], rtol=1e-7)
    parts = curve["f"] + posterior.curve("g", data.year)["g"] * data.w.to_numpy()
    parts += posterior["u"][..., data.county] + posterior["intercept"][..., None]
    parts += posterior["coef"] * (data.sex == "M").to_numpy()
    np.testing.assert_allclose(posterior._data().risk(parts), posterior["risk"], rtol=1e-7)
    curve.save(tmp_path / "curve")
    assert gm.Posterior.load(tmp_path / "curve").summary("f").index == data.x.tolist()
    assert "60 means" in repr(curve)


def test_a_column_may_be_smoothed_and_be_an_index():
    data = table()
    posterior = fit(data, f=effects.Smooth("year"), v=effects.IID(index="year"))
    year = posterior.select(year=2003)
    assert year["v"].ndim == 2 and year["f"].shape == posterior["f"].shape
    assert posterior.aggregate(by="year").mean().shape == (5,)
    later = posterior.predict(data[:2].assign(year=2006, sex="F"), rng=1)["risk"]
    np.testing.assert_array_equal(later[..., 0], later[..., 1])


def test_it_goes_with_an_interaction():
    sides = effects.ICAR(small.PIECES, index="county"), effects.RandomWalk(index="year")
    posterior = fit(table(), g=sides[1], w=effects.Interaction(*sides))
    np.testing.assert_allclose(posterior.predict(table())["risk"], posterior["risk"], rtol=1e-7)
    np.testing.assert_array_equal(posterior.curve("g")["g"], posterior["g"])
    assert posterior.curve("g", [2002, 2008]).coords["year"].tolist() == [2002, 2008]

    for name, n_points in {"f": 101, "g": 5, "u": 6, "w": 30}.items():
        line = posterior.plot_effect(name).lines[0].get_ydata()
        mean = (
            posterior.curve(name).mean(name)
            if name in "fg"
            else np.sort(posterior.mean(name), None)
        )
        assert len(line) == n_points and line == pytest.approx(mean)
    women = posterior.select(sex="F")
    assert women.plot_effect("g").lines[0].get_xdata().tolist() == list(range(2001, 2006))
    for call, message in [
        (lambda: women.plot_effect("f"), "before select"),
        (lambda: posterior.plot_effect("intercept"), "one number"),
        (lambda: posterior.curve("u"), "not a Smooth"),
        (lambda: posterior.curve("f", []), "no values"),
        (lambda: posterior.curve("f", [1, np.nan]), "at "),
        (lambda: posterior.curve("f").select(x=1), "no rows to select"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_units_and_the_origin_do_not_matter():
    data = table()
    first, second = fit(data), fit(data.assign(x=1e6 + 1e3 * data.x))
    np.testing.assert_allclose(first["risk"][:, 0], second["risk"][:, 0], rtol=1e-4)


def test_bad_input_is_refused_or_warned_of():
    data = table()
    for make, message in [
        (lambda: effects.Smooth("x", n_knots=3), "n_knots"),
        (lambda: effects.Smooth("x", n_knots=10**6), "at most 200"),
        (lambda: effects.Smooth("x", period=0), "period"),
        (lambda: effects.Interaction(effects.IID(index="sex"), effects.Smooth("x")), "cannot be"),
        (lambda: fit(data.assign(x=data.x > 3)), "3 distinct values"),
        (lambda: fit(data, f=effects.Smooth("year", period=1)), "within the period"),
        (lambda: fit(data, f=effects.Smooth("sex")), "'f'"),
        (lambda: fit(data.assign(x=data.x.mask(data.index == 4))), "'f'.* 4"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            make()
    with pytest.warns(UserWarning, match="straight line that the effect 'f'"):
        gm.ArealModel("cases", "people", {"f": effects.Smooth("x")}, covariates="x", data=data)
    with pytest.warns(UserWarning, match="far from"):
        fit(data).predict(data.assign(x=100 * data.x))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("case", ["glasgow", "prices", "ohio"])
def test_unlike_real_data_converge_by_default(case, seed):
    if case == "ohio":
        data = pd.read_csv(datasets.path("ohio_lung/counts.csv")).query("year > 1980")
        terms = {"v": effects.IID(index="region"), "f": effects.Smooth("year")}
        model = gm.ArealModel("deaths", "population", terms, covariates="sex", data=data)
    else:
        zones = geopandas.read_file(datasets.path("glasgow/zones.gpkg")).set_index("IZ")
        spatial = effects.BYM2 if case == "glasgow" else effects.ICAR
        terms = {"u": spatial(gm.Graph.from_polygons(zones), index="IZ")}
        file = "pollutionhealthdata" if case == "glasgow" else "pricedata"
        data = pd.read_csv(datasets.path(f"glasgow/{file}.csv"))
        names = ["pm10", "jsa", "price"] if case == "glasgow" else ["crime", "driveshop"]
        terms |= {f"f_{name}": effects.Smooth(name) for name in names}
        sizes = ("observed", "expected") if case == "glasgow" else ("price", None)
        family = "poisson" if case == "glasgow" else "gamma"
        model = gm.ArealModel(*sizes, terms, family=family, data=data)
    with short_run():
        assert_converged(model.sample(rng=seed, n_jobs=1))
