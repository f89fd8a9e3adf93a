"""Effects at their edges, and priors that decide the answer."""

import numpy as np
import pandas as pd
import pytest
import shapely
from montecarlo import assert_converged, assert_mean, short_run
from scipy import special

import gmrfcore as gm
from gmrfcore import effects, families, priors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RUN = {"chains": 2, "n_jobs": 1, "rng": 1}
GRAPH = gm.Graph.from_polygons(
    [shapely.box(i, j, i + 1, j + 1) for i in range(4) for j in range(4)]
)


def assert_gaussian_posterior(effect, prior, y):
    model = gm.ArealModel(y, None, {"w": effect}, intercept=False, family=families.Gaussian(sd=0.5))
    right = prior @ np.linalg.solve(prior + 0.25 * np.eye(len(y)), y)
    assert_mean(model.sample(**RUN)["risk"], right, 1e-9)


def test_a_redundant_null_space_adds_no_constraint():
    structure = np.kron(*(gm.precisions.random_walk(n).toarray() for n in (4, 3)))
    null = np.c_[np.kron(np.ones((4, 1)), np.eye(3)), np.kron(np.eye(4), np.ones((3, 1)))]
    effect, y = effects.Custom(structure, null_space=np.c_[null, null], sd=1), np.cos(np.arange(12))
    assert_gaussian_posterior(effect, np.linalg.pinv(structure, hermitian=True), y)


@pytest.mark.parametrize("indexed", [False, True])
def test_a_structure_goes_by_its_header_if_the_data_do(indexed):
    structure, order = (
        gm.precisions.ar1(4, 0.8).toarray() * np.outer(*[[1, 2, 3, 4]] * 2),
        [2, 0, 3, 1],
    )
    y = pd.Series([2, -1, 0.5, 3], list("abcd"))
    shuffled = pd.DataFrame(structure[np.ix_(order, order)], columns=y.index[order])
    options = {"index": list(y.index)} if indexed else {}
    assert_gaussian_posterior(
        effects.Custom(shuffled, sd=1, **options), np.linalg.inv(structure), y
    )
    as_r_writes = pd.DataFrame(structure, columns=["V1", "V2", "V3", "V4"])
    options = {"index": range(4)} if indexed else {}
    assert_gaussian_posterior(
        effects.Custom(as_r_writes, sd=1, **options), np.linalg.inv(structure), y
    )


def test_a_structure_without_labels_beside_rows_that_move_warns():
    y = pd.Series(range(16), range(15, -1, -1))
    terms = {"u": effects.ICAR(GRAPH), "c": effects.Custom(np.eye(16))}
    with pytest.warns(UserWarning, match="structure of 'c' has no labels"):
        gm.ArealModel(y, y + 1, terms)


def test_a_structure_with_an_island_holds_it_at_zero():
    laplacian = np.pad(gm.precisions.random_walk(4).toarray(), (0, 1))
    area, year = np.divmod(np.arange(15), 3)
    space = effects.Custom(
        laplacian, null_space=np.c_[[1, 1, 1, 1, 0], [0, 0, 0, 0, 1]], index=area
    )
    terms = {"u": space, "w": effects.Interaction(space, effects.IID(index=year))}
    posterior = gm.ArealModel(200 + 9 * area, np.full(15, 200), terms).sample(**RUN)
    assert np.abs(posterior["w"][:, :, 4]).max() + np.abs(posterior["u"][:, :, 4]).max() < 1e-6


@pytest.mark.parametrize("x", ["normal", "lognormal", "twins"])
@pytest.mark.quick("^normal")
def test_a_second_order_walk_on_a_measured_covariate(x):
    rng = np.random.default_rng(0)
    x = {
        "normal": rng.normal(12, 2, 1000),
        "lognormal": rng.lognormal(2, 0.4, 1000),
        "twins": np.add.outer(np.linspace(5, 20, 200), [0, 1e-5]).ravel(),
    }[x]
    table = {"x": x, "y": rng.poisson(50 * np.exp(0.3 * np.sin(x / 2))), "e": np.full(len(x), 50)}
    model = gm.ArealModel("y", "e", {"f": effects.RandomWalk(2, index="x")}, data=table)
    posterior = model.sample(**RUN)
    assert np.abs(np.log(posterior.mean()) - 0.3 * np.sin(x / 2)).mean() < 0.02
    # Two of the lognormal values differ only by rounding, and share a node.
    np.testing.assert_allclose(posterior.predict(table)["risk"], posterior["risk"], rtol=1e-6)
    between = posterior.predict({"x": np.linspace(8, 16, 3000)}, rng=1).mean()
    np.testing.assert_allclose(np.log(between), 0.3 * np.sin(np.linspace(4, 8, 3000)), atol=0.05)
    assert np.isfinite(posterior.predict({"x": x + np.ptp(x) / 4}, rng=1)["risk"]).all()


@pytest.mark.parametrize(
    ("order", "n_empty", "warns"), [(1, 3, 0), (1, 9, 1), (2, 1, 0), (2, 4, 1)]
)
def test_empty_years_warn_if_they_change_the_prior(order, n_empty, warns, recwarn):
    y = np.r_[np.arange(10.0) + 5, np.full(n_empty, np.nan)]
    gm.ArealModel(y, np.full(len(y), 9), {"g": effects.RandomWalk(order)})
    assert sum("Posterior.predict" in str(w.message) for w in recwarn) == warns


def test_a_level_of_structural_zeros_has_both_sides_and_warns():
    y, level = np.array([0, 0, 9, 12, 0, 8]), np.arange(6) < 2
    options = {"family": families.ZeroInflatedPoisson(probability=0.4), "intercept": False}
    with pytest.warns(UserWarning, match="'island' sets apart. So the prior rules"):
        model = gm.ArealModel(
            y,
            np.full(6, 10),
            {},
            covariates={"island": level},
            coef=priors.Normal(0, 20),
            **options,
        )
    grid = np.linspace(-100, 100, 4001)
    weights = np.exp(-(grid**2) / 800) * (0.4 + 0.6 * np.exp(-10 * np.exp(grid))) ** 2
    coef = model.sample(2000, **RUN)["coef"][..., 0]
    assert_mean(coef, np.average(grid, weights=weights))
    assert_mean(1.0 * (coef > 0), np.average(grid > 0, weights=weights))


def test_a_share_prior_that_does_not_shrink_warns():
    def fit(probability):
        terms = {"u": effects.BYM2(GRAPH, rho=priors.PCShare(0.5, probability))}
        return gm.ArealModel(np.arange(16) + 20, np.full(16, 25), terms).sample(**RUN)

    assert fit(2 / 3)["u_rho"].size
    with pytest.warns(UserWarning, match="negative rate.*probability over 0.[0-5]"):
        fit(0.05)


@pytest.mark.parametrize("kind", ["IID", "BYM2"])
def test_variances_that_explain_the_same_thing_match_quadrature(kind):
    y = np.random.default_rng(0).normal(size=16)
    spread = {"sd": priors.Exponential(1)}
    effect = effects.IID(**spread) if kind == "IID" else effects.BYM2(GRAPH, **spread)
    family = families.Gaussian(variance=priors.Exponential(2))
    model = gm.ArealModel(y, np.full(16, 2), {"u": effect}, intercept=False, family=family)
    with short_run():
        posterior = model.sample(4000, **RUN)
    covariance = np.linalg.pinv(GRAPH.laplacian().toarray())
    values, vectors = np.linalg.eigh(covariance / np.exp(np.log(np.diag(covariance)).mean()))
    steps = (np.arange(100) + 0.5) / 100
    sd, error, rho = np.meshgrid(3 * steps, 5 * steps, steps[2::5] * (kind == "BYM2"))
    variances = (sd**2 * (1 - rho) + error / 2)[..., None] + (sd**2 * rho)[..., None] * values
    logs = -(np.log(variances) + (y @ vectors) ** 2 / variances).sum(axis=3) / 2 - sd - 2 * error
    weights = special.softmax(logs)
    assert_mean(posterior["u_precision"] ** -0.5, np.sum(weights * sd), 1e-3)
    assert_mean(1 / posterior["error_precision"], np.sum(weights * error), 1e-3)
    if kind == "BYM2":
        assert_mean(posterior["u_rho"], np.sum(weights * rho), 1e-3)


@pytest.mark.parametrize("family", ["gaussian", "negative-binomial"])
@pytest.mark.quick("gaussian")
def test_an_independent_effect_beside_the_familys_own_noise_converges(family):
    rng = np.random.default_rng(2)
    y = rng.normal(size=900)
    y = rng.poisson(500 * np.exp(0.2 * y)) if family == "negative-binomial" else y
    model = gm.ArealModel(y, np.full(900, 500), {"v": effects.IID()}, family=family)
    assert_converged(model.sample(rng=1, n_jobs=1))
