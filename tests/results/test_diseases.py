"""What becomes of a fit of several diseases by area, and what is refused before it."""

import numpy as np
import pandas as pd
import pytest
import shapely
from montecarlo import short_run

import gmrfcore as gm
from gmrfcore import effects, priors

POLYGONS = [shapely.box(k % 3, k // 3, k % 3 + 1, k // 3 + 1) for k in range(6)]
GRAPH = gm.Graph.from_polygons(POLYGONS)
SPACE, TIME = effects.BYM2(GRAPH, index="area"), effects.RandomWalk(index="year")


def long_table():
    index = pd.MultiIndex.from_product([range(6), [2000, 2001, 2002], ["$a", "b", "c"]])
    table, rng = (
        index.to_frame(index=False, name=["area", "year", "site"]),
        np.random.default_rng(0),
    )
    table = table.assign(
        e=30.0, x=rng.normal(size=len(table)), y=rng.poisson(30 * np.exp(table.area / 9))
    )
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def fit(terms, table=None, draws=100, **options):
    table = long_table() if table is None else table
    with short_run():
        return gm.ArealModel("y", "e", terms, covariates="C(site)", data=table).sample(
            draws, chains=2, warmup=50, rng=1, **options
        )


@pytest.fixture(scope="module")
def posterior(tmp_path_factory):
    pair = effects.Interaction(effects.ICAR(GRAPH, index="area"), TIME)
    terms = {
        "u": effects.Multivariate(SPACE, by="site"),
        "w": effects.Multivariate(pair, by="site", correlation=0),
        "f": effects.Multivariate(
            effects.Smooth("x", n_knots=5), by="site", correlation=0.3, sd=0.1
        ),
        "s": effects.Shared({"t": TIME, "v": effects.IID(index="area")}, by="site"),
    }
    path = tmp_path_factory.mktemp("diseases") / "fit"
    fit(terms).save(path)
    return gm.Posterior.load(path)


def test_the_draws_add_up_to_the_risks(posterior):
    table = long_table()
    area, year, site = table.area, table.year - 2000, pd.factorize(table.site, sort=True)[0]
    np.testing.assert_allclose(
        posterior["s"], posterior["s_t"][..., year] + posterior["s_v"][..., area]
    )
    levels = posterior["intercept"][..., None] + np.pad(posterior["coef"], [(0, 0), (0, 0), (1, 0)])
    total = (
        levels[..., site] + posterior["u"][..., area, site] + posterior["w"][..., area, year, site]
    )
    total += posterior.curve("f", table.x)["f"][..., table.index, site]
    total += posterior["s_loading"][..., site] * posterior["s"]
    np.testing.assert_allclose(np.log(posterior["risk"]), total, atol=1e-9)
    np.testing.assert_allclose(posterior.predict(table)["risk"], posterior["risk"], rtol=1e-8)


def test_each_correlation_is_printed_once(posterior):
    text = str(posterior)
    assert "u_correlation[$a, b]" in text and text.count("u_correlation") == 3
    assert "w_correlation is fixed at 0\n" in text and "f_correlation is fixed at 0.3\n" in text
    np.testing.assert_allclose(posterior["f_correlation"][1, 5], 0.3 + 0.7 * np.eye(3))
    assert posterior.to_arviz().constant_data["f_correlation"].shape == (3, 3)


def test_one_disease_is_selected_joined_and_mapped(posterior, pyplot):
    one, table = posterior.select(outcome="b", year=2001), long_table()
    np.testing.assert_array_equal(one["u"], posterior["u"][..., 1])
    np.testing.assert_array_equal(one["w"], posterior["w"][..., 1, 1])
    np.testing.assert_array_equal(one["s_loading"], posterior["s_loading"][..., 1])
    np.testing.assert_array_equal(one["u_correlation"], posterior["u_correlation"][:, :, 1])
    rows = table[(table.site == "b") & (table.year == 2001)].sort_values("area").index
    with short_run():
        joined = one.join(pd.DataFrame({"name": list("ABCDEF")}))
    np.testing.assert_allclose(joined.risk_mean, posterior.mean()[rows])
    axes = posterior.plot_outcomes(polygons=POLYGONS)
    pooled = posterior.aggregate(by=["area", "site"]).mean()
    for k, ax in enumerate(axes):
        np.testing.assert_allclose(ax.collections[0].get_array(), pooled[:, k])
    for name in "u", "w", "f", "s_t", "s", "u_correlation", "s_loading", "u_precision":
        posterior.plot_effect(name).figure.canvas.draw()
    assert len(posterior.plot_effect("f").get_legend().texts) == 3


def test_new_nodes_have_the_covariance_between_the_diseases():
    sds = {"$a": 0.1, "b": 0.2, "c": 0.4}
    terms = {
        "g": effects.Multivariate(effects.IID(index="year"), by="site", correlation=-0.4, sd=sds)
    }
    posterior = fit(terms, draws=2000)
    new = np.log(posterior.predict({"year": 2003, "site": list(sds)}, rng=1)["risk"])
    new -= posterior["intercept"][..., None] + np.pad(posterior["coef"], [(0, 0), (0, 0), (1, 0)])
    np.testing.assert_allclose(new.std(axis=(0, 1)), list(sds.values()), rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(new.reshape(-1, 3).T), 1.4 * np.eye(3) - 0.4, atol=0.05)
    with pytest.raises(ValueError, match="'d'"):
        posterior.predict({"year": 2001, "site": "d"})


def test_a_checkpoint_knows_each_rows_disease(tmp_path):
    table, path = long_table(), tmp_path / "run"
    first = fit({"s": effects.Shared(SPACE, by=table.site.to_numpy())}, checkpoint=path)
    again = fit({"s": effects.Shared(SPACE, by=table.site.to_numpy())}, checkpoint=path)
    np.testing.assert_array_equal(first["s_loading"], again["s_loading"])
    with pytest.raises(ValueError, match="other data"):
        fit({"s": effects.Shared(SPACE, by=np.roll(table.site, 1))}, checkpoint=path)


@pytest.mark.parametrize("kind", [effects.Multivariate, effects.Shared])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(site="b"), "single level, 'b'"),
        (lambda t: t.assign(y=t.y.where(t.site != "c")), "level 'c', but no data"),
        (lambda t: t.assign(site=t.index % 17), "17 levels, and the limit is 16"),
        (lambda t: t.assign(site=t.site.where(t.index > 0)), "by of 'u'"),
    ],
)
def test_bad_levels_are_refused(kind, change, message):
    with pytest.raises(ValueError, match=message):
        gm.ArealModel("y", "e", {"u": kind(SPACE, by="site")}, data=change(long_table()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: effects.Multivariate(effects.BYM2(GRAPH), by="site"), "needs index="),
        (lambda: effects.Multivariate(effects.Shared(SPACE, by="site"), by="site"), "cannot hold"),
        (lambda: effects.Multivariate(SPACE, by="site", correlation=priors.Beta(2, 2)), "LKJ"),
        (lambda: effects.Multivariate(SPACE, by="site", correlation=-0.6), "cannot all have"),
        (lambda: effects.Multivariate(SPACE, by="site", sd={"d": 1}), "prior for 'd'"),
        (
            lambda: effects.Multivariate(effects.IID(index="area", sd=1), by="site", sd=1),
            "only one",
        ),
        (lambda: effects.Interaction(effects.Multivariate(TIME, by="site"), TIME), "inside it"),
        (lambda: effects.Shared(SPACE, by="site", loading=priors.Beta(1, 1)), "Normal"),
        (lambda: effects.Shared({}, by="site"), "at least one"),
        (lambda: effects.IID(precision=priors.LKJ(1)), "correlations between levels"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gm.ArealModel("y", "e", {"u": make()}, data=long_table())


def test_an_effect_cannot_have_the_name_of_the_levels():
    with pytest.raises(ValueError, match="'u_level' would mean two things"):
        fit({"u": effects.Multivariate(SPACE, by="site"), "u_level": TIME})


def test_the_hyperparameters_are_always_kept():
    posterior = fit({"u": effects.Multivariate(SPACE, by="site")}, draws=10, keep=["risk"])
    assert set(posterior) == {"u_precision", "u_correlation", "u_rho", "intercept", "risk"}


def test_other_samplers_and_the_lattice_refuse_them():
    terms, table = {"u": effects.Shared(effects.IID(index="area"), by="site")}, long_table()
    with pytest.raises(ValueError, match="Multivariate or Shared"):
        gm.ArealModel("y", "e", terms, data=table).sample(method="taylor")
    with pytest.raises(ValueError, match="use outcome="):
        gm.LatticeModel(
            "y", "e", gm.Lattice.from_polygons(POLYGONS), at="area", effects=terms, data=table
        )
