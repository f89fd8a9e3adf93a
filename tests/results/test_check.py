"""Each check passes on data from the model, and finds its own fault."""

import collections

import every_model
import numpy as np
import pandas as pd
import pytest
import small_lattices as small
from scipy import sparse, stats

import gmrfcore as gm
from gmrfcore import effects, priors

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIDE, N_YEARS = 8, 6
PATH = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(SIDE, SIDE))
GRID = gm.Graph.from_adjacency(sparse.kronsum(PATH, PATH))
CELLS = pd.MultiIndex.from_product([range(SIDE**2), 2001 + np.arange(N_YEARS)]).to_frame(
    False, ["area", "year"]
)
CELLS["e"] = np.random.default_rng(0).gamma(4, 4, SIDE**2)[CELLS.area]
TERMS = {"u": effects.BYM2(GRID, index="area"), "g": effects.RandomWalk(index="year")}


def counts(rng):
    """A smooth map, a little noise by area, and a walk through time."""
    area = gm.GMRF.intrinsic(gm.precisions.icar(GRID)).sample(rng=rng) * 0.4
    area += rng.normal(0, 0.05, SIDE**2)
    walk = np.cumsum(rng.normal(0.1, 0.05, N_YEARS) * rng.choice([-1, 1]))
    return rng.poisson(CELLS.e * np.exp(area[CELLS.area] + walk[CELLS.year - 2001])) + 0.0


def fitted(y, rng, terms=TERMS, **options):
    return gm.ArealModel("y", "e", terms, data=CELLS.assign(y=y), **options).sample(rng=rng)


def planted(fault, rng):
    """The checks of a fit that has this fault."""
    y, terms, options = counts(rng), TERMS, {}
    if fault == "dispersion":
        y = rng.poisson(y * rng.gamma(20, 1 / 20, len(y)))
    elif fault == "zeros":
        y *= rng.random(len(y)) > 0.05
    elif fault == "outliers":
        y[100] = 3 * y[100] + 20
    elif fault == "spatial correlation":
        terms, options = {"g": TERMS["g"]}, {"graph": GRID, "area": CELLS.area}
    elif fault == "temporal correlation":
        terms, options = {"u": TERMS["u"]}, {"time": CELLS.year}
    elif fault == "priors":
        terms = TERMS | {"u": effects.BYM2(GRID, index="area", sd=priors.HalfNormal(0.02))}
    return fitted(y, rng, terms).check(**options)


FAULTS = "dispersion", "zeros", "outliers", "spatial correlation", "temporal correlation", "priors"


def test_a_true_model_passes_and_every_check_is_drawn(pyplot, tmp_path):
    rng = np.random.default_rng(4)
    y = counts(rng)
    y[[5, 70]] = np.nan
    fitted(y, rng).save(tmp_path / "a")
    posterior = gm.Posterior.load(tmp_path / "a")
    table = posterior.check()
    assert table.index == ["convergence", "calibration", *FAULTS]
    assert table["ok"].all(), table
    assert not table["advice"].any()
    pit = posterior.loo()["pit"]
    assert table.row("calibration")["value"] == pytest.approx(stats.kstest(pit, "uniform")[0])
    assert table.row("dispersion")["value"] == pytest.approx(np.mean(stats.norm.ppf(pit) ** 2))
    assert [ax.get_title() for ax in posterior.plot_check()] == [
        f"{name.capitalize()}: ok" for name in table.index
    ]


@pytest.mark.parametrize("fault", FAULTS)
def test_each_check_finds_its_fault_and_says_what_to_try(fault):
    table = planted(fault, np.random.default_rng(2))
    row = table.row(fault)
    assert not row["ok"]
    words = (
        "negative-binomial",
        "zero-inflated",
        "predict: 100.",
        "BYM2",
        "RandomWalk",
        "u_precision up",
    )
    assert words[FAULTS.index(fault)] in row["advice"]
    assert row["advice"] in " ".join(repr(table).replace("-\n", "-").split())


@pytest.mark.parametrize(
    ("options", "label"),
    [
        ({"coef": priors.Normal(-1, 0.02)}, "Normal(mean=-1, sd=0.02) holds coef[x]"),
        ({"intercept": priors.Normal(2, 0.001)}, "standard errors above the data"),
        ({"intercept": priors.Normal(0.3, 0.05)}, "intercept"),
        ({"effects": {"v": effects.IID(sd=priors.Uniform(0, 0.05))}}, "pulls v_precision up"),
        ({"effects": {"v": effects.IID(variance=priors.Gamma(200, rate=100))}}, "v_precision down"),
    ],
)
def test_a_prior_in_conflict_is_named_with_its_direction(options, label):
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y, options = rng.poisson(30 * np.exp(x / 2 + rng.normal(0, 0.3, 60))), dict(options)
    terms = options.pop("effects", {"v": effects.IID()})
    posterior = gm.ArealModel(y, [30] * 60, terms, covariates={"x": x}, **options).sample(rng=1)
    assert label in posterior.check().row("priors")["advice"]


def test_the_pull_of_a_normal_prior_is_its_gap_over_its_variance():
    y, family = np.random.default_rng(0).normal(3, 1, 16), gm.families.Gaussian(sd=1)
    model = gm.ArealModel(y, None, {}, intercept=priors.Normal(0, 0.5), family=family)
    pull = 4 * (16 * y.mean() / 20) / np.sqrt(20)
    assert model.sample(rng=1).check().row("priors")["value"] == pytest.approx(pull, rel=0.05)
    model = gm.ArealModel(y, None, {}, intercept=priors.Normal(0, 0.01), family=family)
    gap = y.mean() / np.hypot(0.01, 0.25)
    assert f"{gap:.1f} standard errors below" in model.sample(rng=1).check().row("priors")["advice"]


@pytest.mark.parametrize("family", ["poisson", "gaussian", "gamma", "binomial"])
def test_an_outlier_on_either_side_is_named_in_each_kind_of_family(family):
    y = pd.Series(
        np.random.default_rng(3).binomial(400, 0.25, 200), [f"<r{k}>" for k in range(200)]
    )
    y.iloc[[7, 50]] = 30, 200
    table = gm.ArealModel(y, 0 * y + 400, {}, family=family).sample(rng=1).check()
    assert table.row("outliers")["value"] == 2
    assert "'<r7>'" in table.row("outliers")["advice"]
    assert "&lt;r50&gt;" in table._repr_html_()
    assert "give check(graph=)" in " ".join(repr(table).split())


def test_censored_zeros_are_not_missed_and_a_short_run_fails():
    y = np.random.default_rng(0).poisson(2, 300) + 0.0
    model = gm.ArealModel(np.where(y < 3, np.nan, y), [2] * 300, {}, censored=(0, 2))
    assert model.sample(rng=1).check()["ok"].all()
    assert "draws=" in model.sample(20, rng=1).check().row("convergence")["advice"]
    dropped = gm.ArealModel(y[y > 0], np.full(np.sum(y > 0), 2), {}).sample(rng=1).check()
    assert "dropped" in dropped.row("zeros")["advice"]


def test_a_graph_is_matched_to_the_rows_by_their_labels():
    names = [f"a{k}" for k in range(SIDE**2)]
    graph = gm.Graph.from_adjacency(GRID.adjacency, ids=names)
    y = pd.Series(np.random.default_rng(0).poisson(20 + 5 * np.arange(SIDE).repeat(SIDE)), names)
    values = []
    for own in y, y.sample(frac=1, random_state=0):
        posterior = gm.ArealModel(own, 0 * own + 30, {"v": effects.IID()}).sample(rng=1)
        values.append(posterior.check(graph=graph).row("spatial correlation")["value"])
    assert values[0] > 0.5
    assert values[1] == pytest.approx(values[0], abs=0.02)
    with pytest.raises(TypeError, match="graph must be a Graph"):
        posterior.check(graph=GRID.adjacency)
    with pytest.raises(ValueError, match=r"2 nodes, for 64 rows.*area="):
        posterior.check(graph=gm.Graph.from_adjacency([[0, 1], [1, 0]]))
    with pytest.raises(ValueError, match="area"):
        posterior.check(graph=graph, area=[f"b{k}" for k in range(SIDE**2)])
    with pytest.raises(ValueError, match="check needs the whole posterior"):
        posterior.aggregate(by=[0] * 64).check()


def test_periods_that_differ_are_found_with_no_column_of_areas():
    year, rng = np.arange(120) % 6, np.random.default_rng(0)
    y = rng.poisson(30 * np.exp(0.2 * (-1) ** year))
    posterior = gm.ArealModel(y, [30] * 120, {}, family="negative-binomial").sample(rng=1)
    assert "Whole periods" in posterior.check(time=year).row("temporal correlation")["advice"]
    assert posterior.check(time=rng.permutation(year)).row("temporal correlation")["ok"]


def test_each_source_of_a_surface_has_its_checks(pyplot):
    lattice, rng = small.checkerboard(5, 2), np.random.default_rng(0)
    surveys = gm.Source(
        rng.binomial(20, 0.3, 30), [20] * 30, at=rng.uniform(2, 12, (30, 2)), family="binomial"
    )
    sources = {"reports": gm.Source(rng.poisson(30, 25), [30] * 25), "surveys": surveys}
    posterior = gm.LatticeModel.from_sources(sources, lattice).sample(rng=1)
    table = posterior.check()
    assert {"reports: zeros", "surveys: spatial correlation", "priors"} < set(table.index)
    assert table["ok"].all(), table
    assert len(posterior.select(source="surveys").plot_check()) == 7
    with pytest.raises(ValueError, match="select"):
        posterior.plot_check()


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_found_nine_times_in_ten(fault):
    rngs = map(np.random.default_rng, range(100))
    n_found = sum(not planted(fault, rng).row(fault)["ok"] for rng in rngs)
    print(fault, n_found)
    assert n_found >= 90


def _by_area(y):
    return gm.ArealModel("y", "e", TERMS, data=CELLS.assign(y=y))


def _one_row_an_area(y):
    return gm.ArealModel(y[: SIDE**2], CELLS.e.to_numpy()[::N_YEARS], {"u": effects.BYM2(GRID)})


def _on_a_lattice(y):
    return gm.LatticeModel(y[: SIDE**2], CELLS.e.to_numpy()[::N_YEARS], small.checkerboard(SIDE, 2))


@pytest.mark.slow
@pytest.mark.parametrize("make", [_by_area, _one_row_an_area, _on_a_lattice])
def test_each_check_fails_at_most_a_tenth_of_the_fitted_models_own_data(make):
    y = counts(np.random.default_rng(0))
    y = y if make is _by_area else y[::N_YEARS]
    failures, new = collections.Counter(), make(y).sample(rng=1).predictive(rng=1)
    for k, own in enumerate(new[:, ::40].reshape(-1, len(y))[:100]):
        table = make(own).sample(rng=k).check()
        failures.update(np.compress(~table["ok"], table.index).tolist())
    print(make.__name__, dict(failures))
    assert max(failures.values(), default=0) <= 10


@pytest.mark.parametrize("name", every_model.CASES)
def test_every_kind_of_posterior_is_checked_or_says_why_not(name, pyplot):
    posterior = every_model.sample(name)
    if "disease" in name:
        with pytest.raises(ValueError, match=r"WishartModel.*cross_validate"):
            posterior.check()
        return
    table = posterior.check()
    assert np.isfinite(table["value"]).all()
    assert len(posterior.plot_check()) == len(table.index)
    assert ("temporal correlation" in table.index) == (name == "space-time")


def test_one_row_absent_cells_and_dates_are_checked():
    alone = gm.ArealModel([3], [2], {}, intercept=priors.Normal(0, 1)).sample(rng=1).check()
    assert alone["ok"].all(), alone
    rng = np.random.default_rng(0)
    table = CELLS.assign(y=counts(rng), day=pd.to_datetime(CELLS.year.astype(str)))
    table = table.sample(frac=0.8, random_state=0)
    model = gm.SpaceTimeModel(table, GRID, group=None, time="day", cases="y", population="e")
    found = model.sample(rng=1).check()
    assert abs(found.row("temporal correlation")["value"]) < 0.3
    assert abs(found.row("spatial correlation")["value"]) < 0.1
