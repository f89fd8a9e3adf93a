"""The lattice model through time."""

from pathlib import Path

import datasets
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import small_lattices as small
import xarray
from montecarlo import (
    assert_converged,
    assert_matches_weighted,
    assert_mean,
    assert_uniform,
    short_run,
)
from scipy import stats
from small_lattices import INTERCEPT, PRECISION, RANGE
from small_rasters import boxes, raster, smooth, sums

import gmrfcore as gm
from gmrfcore import priors
from gmrfcore.lattice import mesh_of

# The borders move, the rows are out of order, and the gaps are 1 and 2.5 units.
TIME = np.array([10, 12, 17, 10, 17, 12, 17])
PERIOD, DISTANCE = np.unique(TIME, return_inverse=True)[1], np.array([0, 1, 3.5])
OBSERVED, EXPECTED = np.array([6, 5, 1, 0, np.nan, 2, 3]), np.array([2.5, 2, 3, 1.5, 1, 2, 1])
RHO = priors.Beta(3, 2)


def moving_lattice():
    west, east = shapely.box(0, 0, 1.5, 2), shapely.box(1.5, 0, 4, 2)
    later = [shapely.box(0, 0, 2.4, 1), shapely.box(0, 1, 2.4, 2), shapely.box(2.4, 0, 3, 2)]
    shapes = [west, west, later[0], east, later[1], east, later[2]]
    return gm.Lattice.from_polygons(shapes, cell_size=1, buffer=0)


def small_model(observed=OBSERVED, **options):
    usual = {"precision": PRECISION, "range": RANGE, "intercept": INTERCEPT, "time_rho": RHO}
    return gm.LatticeModel(observed, EXPECTED, moving_lattice(), time=TIME, **usual | options)


def fit(model, draws=150, **options):
    with short_run():
        return model.sample(draws, **{"chains": 2, "rng": 1, "n_jobs": 1} | options)


@pytest.fixture(params=["as chosen", "every move"])
def moves(request, monkeypatch):
    if request.param == "every move":
        small.every_move(monkeypatch)


@pytest.mark.parametrize("options", [{}, {"unstructured": True}, {"family": "binomial"}], ids=str)
def test_forces_are_the_gradient(options, monkeypatch):
    small.every_move(monkeypatch)
    lattice, rng = moving_lattice(), np.random.default_rng(1)
    covariates = {"a": rng.normal(size=7), "b": rng.normal(size=(3, *lattice.shape))}
    model = gm.LatticeModel(
        [70, 44, 30, 55, 12, 25, 40], [90] * 7, lattice, covariates=covariates, time=TIME, **options
    )
    small.assert_forces_are_the_gradient(small.warmed_chain(model, rng=rng))


@pytest.mark.quick("every")
def test_it_matches_importance_sampling(moves):
    lattice, rng = moving_lattice(), np.random.default_rng(1)
    layer, x = rng.normal(size=(3, *lattice.shape)), rng.normal(size=7)
    model = small_model(covariates={"x": x, "layer": layer}, coef=priors.Normal(0.1, 0.2))
    posterior = fit(model, 4000)

    draws = [small.prior_draws(lattice, rng, 200, 2000) for _ in range(3)]
    (precision, range_, field), n = draws[0], len(draws[0][0])
    rho, fields = rng.beta(3, 2, (n, 1)), [field]
    for gap, (other, _, fresh) in zip(np.diff(DISTANCE), draws[1:], strict=True):
        fresh = fresh * np.sqrt(other / precision)[:, None]
        fields.append(rho**gap * fields[-1] + np.sqrt(1 - rho ** (2 * gap)) * fresh)
    levels, coef = rng.normal(0.2, 0.4, (n, 3)), rng.normal(0.1, 0.2, (n, 2))
    surfaces = [np.exp(fields[t] + np.outer(coef[:, 1], layer[t])) for t in range(3)]
    weights = lattice.weights.toarray()
    risk = np.transpose([surfaces[t] @ row for t, row in zip(PERIOD, weights, strict=True)])
    risk *= np.exp(levels[:, PERIOD] + np.outer(coef[:, 0], x))
    log_weights = np.nansum(stats.poisson.logpmf(OBSERVED, EXPECTED * risk), axis=1)
    for name, truth in {"precision": precision, "range": range_, "risk": risk}.items():
        assert_matches_weighted(np.log(posterior[name]), np.log(truth), log_weights, name=name)
    for name, truth in {"time_rho": rho[:, 0], "intercept": levels, "coef": coef}.items():
        assert_matches_weighted(posterior[name], truth, log_weights, name=name)


@pytest.mark.quick("every")
def test_gaussian_data_match_dense_algebra(moves):
    """Sharp data, with the field and the flat intercepts summed out, on a grid of time_rho."""
    y, lattice = np.array([0.9, 1.1, 0.2, -0.4, 0.6, 0.1, -0.3]), moving_lattice()
    options = {"precision": 2, "range": 4, "family": gm.families.Gaussian(sd=0.03)}
    posterior = fit(gm.LatticeModel(y, None, lattice, time=TIME, **options), 3000)

    weights = lattice.weights.toarray()
    spatial = weights @ np.linalg.solve(2 * small.dense_precision(lattice.shape, 4), weights.T)
    rhos, design = (np.arange(1000) + 0.5) / 1000, np.eye(3)[PERIOD]
    lags = np.abs(np.subtract.outer(DISTANCE[PERIOD], DISTANCE[PERIOD]))
    inverses = np.linalg.inv(spatial * rhos[:, None, None] ** lags + 0.03**2 * np.eye(7))
    information = design.T @ inverses @ design
    levels = np.linalg.solve(information, (design.T @ inverses @ y)[..., None])[..., 0]
    residuals = y - levels @ design.T
    pulls = np.einsum("rij,rj->ri", inverses, residuals)
    log_weights = np.linalg.slogdet(inverses)[1] - np.linalg.slogdet(information)[1]
    mass = np.exp((log_weights - np.vecdot(pulls, residuals)) / 2)
    for power in (1, 2):
        assert_mean(posterior["time_rho"] ** power, np.average(rhos**power, weights=mass))
    assert_mean(posterior["intercept"], np.average(levels, 0, mass))
    assert_mean(posterior["risk"], np.average(y - 0.03**2 * pulls, 0, mass))


@pytest.mark.slow
def test_joint_distribution(moves):
    model, rng = small_model([3, 2, 3, 1, 2, 2, 1]), np.random.default_rng(2)
    chain = small.warmed_chain(model, rng=rng)

    def redraw(risk):
        model._problem.observations.values[:] = rng.poisson(EXPECTED * risk)
        chain.restore()

    draws = small.draws_of(chain, 8000, redraw)
    assert_uniform(stats.gamma(5).cdf(draws["precision"]), name="precision")
    assert_uniform(stats.loguniform(1.5, 8).cdf(draws["range"]), name="range")
    assert_uniform(stats.beta(3, 2).cdf(draws["time_rho"]), name="time_rho")
    assert_uniform(stats.norm(0.2, 0.4).cdf(draws["intercept"]), name="intercept")


@pytest.fixture(scope="module")
def redrawn():
    """Nine squares in 2000 and 2001, and four in 2005, with a covariate that changes."""
    rng, years = np.random.default_rng(1), [2000, 2001, 2005]
    people, layers = rng.gamma(4, 500, (12, 12)), [smooth((12, 12), 1.5, rng) for _ in years]
    tables = []
    for year, layer, n, level in zip(years, layers, [3, 3, 2], [0.01, 0.02, 0.04], strict=True):
        cases = rng.poisson(sums(people * level * np.exp(0.5 * layer), n))
        columns = {"year": year, "cases": cases}
        tables.append(geopandas.GeoDataFrame(columns, geometry=boxes(n, 12 / n)))
    table = pd.concat(tables, ignore_index=True).sample(frac=1, random_state=1)
    lattice = gm.Lattice.from_polygons(table, n_nodes=100, population=raster(people))
    cube = xarray.concat(map(raster, layers), pd.Index(years, name="time"))

    def model(rain=cube, **options):
        options = {"covariates": {"rain": rain}, "time": table.year} | options
        return gm.LatticeModel(table.cases, lattice.population, lattice, **options)

    return table, cube, model, fit(model(), 300)


def test_each_period_is_an_ordinary_posterior(redrawn, pyplot, tmp_path):
    table, _, _, posterior = redrawn
    assert posterior.mean("coef")[0] == pytest.approx(0.5, abs=0.05)
    assert posterior.summary("intercept").index == [2000, 2001, 2005]
    np.testing.assert_allclose(np.exp(posterior.mean("intercept")), [0.01, 0.02, 0.04], rtol=0.1)
    with pytest.raises(AttributeError, match=r"select\(time="):
        _ = posterior.surface
    posterior.save(tmp_path / "whole")
    for year, rows in table.groupby("year"):
        own = gm.Posterior.load(tmp_path / "whole").select(time=year)
        assert own["intercept"].shape == (2, 300)
        assert own.coords["region"].tolist() == rows.index.tolist()
        np.testing.assert_array_equal(own.surface.mean, posterior.select(time=year).surface.mean)
        np.testing.assert_allclose(own.aggregate(rows).mean(), own.mean(), rtol=0.01)
        assert own.surface.predict().cases.sum() == pytest.approx(rows.cases.sum(), rel=0.02)
        np.testing.assert_allclose(
            own.join(rows).risk_mean, posterior.join(table).risk_mean[rows.index]
        )
        assert len(own.lognormal_check().index) == len(rows)
        assert own.plot_surface().images and own.plot_regions().collections
    own.save(tmp_path / "one")
    np.testing.assert_array_equal(gm.Posterior.load(tmp_path / "one").surface.sd, own.surface.sd)


def test_polygons_in_another_order_than_a_periods_rows_warn(redrawn):
    with pytest.warns(UserWarning, match="polygons of frame lie in another region"):
        redrawn[-1].select(time=2000).join(geopandas.GeoDataFrame(geometry=boxes(3, 4)))


@pytest.mark.parametrize("form", ["points", "array", "raster"])
def test_each_copy_of_a_polygon_has_all_its_people(form):
    lattice = gm.Lattice.from_polygons(
        pd.concat([boxes(2, 2)] * 3, ignore_index=True), cell_size=1000, buffer=0
    )
    people = raster(np.arange(16).reshape(4, 4))
    forms = {"array": people.values, "raster": people}
    forms["points"] = np.c_[np.tile(people.x, 4), people.y.values.repeat(4), range(16)]
    np.testing.assert_allclose(
        lattice.with_population(forms[form]).population, [10, 18, 42, 50] * 3
    )


def test_every_period_on_one_set_of_borders(redrawn, pyplot):
    table, _, _, posterior = redrawn
    today = table[table.year == 2005]
    result = posterior.aggregate(today)
    assert result["risk"].shape[2:] == (4, 3)
    np.testing.assert_allclose(
        result.mean("cases").sum(axis=0), table.groupby("year").cases.sum(), rtol=0.02
    )
    first = posterior.select(time=2000).aggregate(today)
    np.testing.assert_array_equal(result.select(time=2000)["risk"], first["risk"])
    assert [ax.get_title() for ax in posterior.plot_periods()] == ["2000", "2001", "2005"]
    assert len(result.plot_periods()) == 3 and len(result.plot_trends()) == 4


@pytest.mark.parametrize("form", ["shuffled", "dates", "files", "Dataset"])
def test_a_time_axis_is_read_by_its_labels(redrawn, form, tmp_path):
    _, cube, model, _ = redrawn
    options = {"rain": cube.isel(time=[2, 0, 1]).transpose("y", "time", "x")}
    if form == "dates":
        options["rain"] = cube.assign_coords(time=pd.to_datetime(["2000-07", "2001-07", "2005-07"]))
    elif form == "files":
        options["rain"] = {year: tmp_path / f"{year}.tif" for year in (2005, 2001, 2000)}
        for year, file in options["rain"].items():
            cube.sel(time=year).rio.to_raster(file)
    elif form == "Dataset":
        options = {"covariates": cube.to_dataset(name="rain")}
    ours, theirs = (m._problem.regression.design for m in (model(**options), model()))
    np.testing.assert_allclose(ours, theirs)


def test_a_time_axis_that_does_not_fit_is_refused(redrawn):
    table, cube, model, _ = redrawn
    with pytest.raises(ValueError, match="no layer for time 2005"):
        model(cube.isel(time=[0, 1]))
    with pytest.raises(ValueError, match="no times along 'time'"):
        model(cube.drop_vars("time"))
    with pytest.raises(ValueError, match=r"several layers.*time="):
        model({2000: cube[0], 2001: cube[1]}, time=None)
    with pytest.raises(ValueError, match="'rain' is zero or follows from the periods' intercepts"):
        model(table.year)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": TIME[:-1]}, "time has length 6"),
        ({"time": np.where(TIME == 17, np.nan, TIME)}, "time has no label for row 2"),
        ({"time": pd.to_timedelta(TIME, unit="D")}, "time must hold real numbers"),
        ({"time": None, "time_rho": 0.5}, "time_rho needs time="),
        ({"time_rho": 1}, "time_rho must be at least 0 and below 1"),
        ({"observed": np.where(TIME == 12, np.nan, 3)}, "no cases.*at time 12"),
    ],
)
def test_bad_input_is_refused(change, message):
    usual = {"observed": OBSERVED, "expected": EXPECTED, "lattice": moving_lattice(), "time": TIME}
    with pytest.raises((ValueError, TypeError), match=message):
        gm.LatticeModel(**usual | change)


def test_the_unit_and_origin_of_time_do_not_matter():
    fits = [
        fit(gm.LatticeModel(OBSERVED, EXPECTED, moving_lattice(), time=time), 20, warmup=20)
        for time in (TIME, pd.Series(TIME * 64 - 2000)[::-1].set_axis(range(6, -1, -1)))
    ]
    np.testing.assert_array_equal(fits[0]["risk"], fits[1]["risk"])


@pytest.mark.parametrize("rho", [0, 0.9])
def test_a_period_without_counts_is_a_forecast(rho):
    lattice = gm.Lattice.from_polygons([shapely.box(0, 0, 1, 1)] * 3, cell_size=1, buffer=0)
    options = {"precision": 1, "range": 1, "intercept": False, "time_rho": rho}
    model = gm.LatticeModel([3e5, 2e5, np.nan], [1e5] * 3, lattice, time=[0, 1, 3], **options)
    forecast = np.log(fit(model, 2000)["risk"][:, :, 2])
    assert_mean(forecast, rho**2 * np.log(2))
    variance = (1 - rho**4) / small.dense_precision((1, 1), 1).item()
    assert_mean((forecast - rho**2 * np.log(2)) ** 2, variance)


def test_a_checkpoint_and_one_period_work(tmp_path):
    first, again = (fit(small_model(), 30, checkpoint=tmp_path / "run") for _ in range(2))
    np.testing.assert_array_equal(*(p.select(time=12).surface.mean for p in (first, again)))
    alone = gm.LatticeModel(OBSERVED, EXPECTED, moving_lattice(), time=[5] * 7)
    assert fit(alone, 30).select(time=5)["intercept"].shape == (2, 30)
    with pytest.raises(ValueError, match='"block" does not support time'):
        small_model().sample(method="block")


def test_a_saved_posterior_of_format_version_2_opens():
    posterior = gm.Posterior.load(Path(__file__).parents[1] / "files/posterior-v2-periods.gmrf")
    assert posterior.coords["time"].tolist() == [10, 12, 17]
    last = posterior.select(time=17)
    shapes = mesh_of(last.surface.lattice).regions.shapes
    np.testing.assert_allclose(last.aggregate(list(shapes))["risk"], last["risk"], rtol=1e-5)


def test_repeating_a_map_leaves_its_default_lattice_alone():
    squares = list(boxes(15, 1))
    once, thrice = (gm.Lattice.from_polygons(squares * n) for n in (1, 3))
    assert once.shape == thrice.shape


@pytest.mark.slow
@pytest.mark.parametrize("cases", [10, 5000])
def test_redrawn_borders_converge(cases):
    truth = {"precision": 6, "range": 0.4, "time_rho": 0.8}
    table, lattice, _ = datasets.redrawn(np.random.default_rng(1), cases, **truth)
    model = gm.LatticeModel(table.observed, table.expected, lattice, time=table.time)
    assert_converged(model.sample(rng=1))


@pytest.mark.slow
def test_the_first_period_is_recovered_on_the_last_borders():
    rng, covered, errors = np.random.default_rng(1), [], []
    for _ in range(60):
        truth = {"precision": 6, "range": 0.4, "time_rho": 0.8}
        table, lattice, risks = datasets.redrawn(rng, 30, **truth)
        first, last = (table[table.time == time] for time in (0, 5))
        true = (lattice.weights @ risks[0])[last.index]
        own = gm.Lattice.from_polygons(first, cell_size=lattice.cell_size, buffer=0.2)
        joint = gm.LatticeModel(table.observed, table.expected, lattice, time=table.time)
        alone = gm.LatticeModel(first.observed, first.expected, own)
        joint, alone = (fit(m, 400, chains=1, warmup=150, rng=rng) for m in (joint, alone))
        results = [p.aggregate(last) for p in (joint.select(time=0), alone)]
        low, high = np.quantile(results[0]["risk"], [0.025, 0.975], (0, 1), method="hazen")
        covered.append(np.mean((low < true) & (true < high)))
        errors.append([np.mean(np.log(result.mean() / true) ** 2) for result in results])
    together, apart = np.mean(errors, axis=0) ** 0.5
    print(
        f"coverage {np.mean(covered):.3f} ({stats.sem(covered):.3f}) {together=:.3f} {apart=:.3f}"
    )
    assert abs(np.mean(covered) - 0.95) < 0.02 and together < 0.95 * apart
