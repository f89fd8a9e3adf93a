"""The default lattice sampler's kernels, its padding and its warnings."""

import shutil
import warnings

import numpy as np
import pytest
import released_runs
import shapely
import small_lattices as small
from datasets import ROOT
from montecarlo import assert_converged, assert_mean, short_run
from scipy import special, stats

import gmrfcore as gm
from gmrfcore import priors
from gmrfcore.lattice import mesh_of
from gmrfcore.surface import padding
from gmrfcore.surface.joint import _modes, sampler

SQUARE = shapely.box(0, 0, 20, 20)


def test_normals_are_standard_and_independent():
    values = np.empty(4_000_000, np.float32)
    _modes.normals(np.random.default_rng(1), values)
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert stats.binomtest(int((abs(values) > 4).sum()), len(values), 6.334e-5).pvalue > 0.01
    # Each word of bits gives two values, 256 places apart.
    for power in (1, 2):
        assert abs(np.corrcoef(values[256:] ** power, values[:-256] ** power)[0, 1]) < 2e-3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"unstructured": True, "family": "negative-binomial"},
        {"family": "binomial"},
        {"family": "gaussian"},
        {"correlation": "matern32", "proxy": False},
    ],
    ids=str,
)
def test_forces_are_the_gradient(options, monkeypatch):
    small.every_move(monkeypatch)
    lattice, rng = small.awkward_lattice(), np.random.default_rng(1)
    covariates = {"a": rng.normal(size=5), "b": rng.normal(size=lattice.shape)}
    model = gm.LatticeModel(
        [70, 4, 30, 55, 12], [90] * 5, lattice, covariates=covariates, **options
    )
    chain = small.warmed_chain(model, rng=rng)
    assert len(chain.position.transport.slack.chosen) == 5
    small.assert_forces_are_the_gradient(chain)


@pytest.mark.parametrize("options", [{"unstructured": True}, {"family": "gaussian"}], ids=str)
def test_forces_are_the_gradient_with_tiles(options, monkeypatch):
    small.with_tiles(monkeypatch)
    model = gm.LatticeModel([70, 4, 30, 55, 12], [90] * 5, small.SMALL, **options)
    chain = small.warmed_chain(model, rng=np.random.default_rng(1))
    assert chain.position.transport.slack.informants is not None
    small.assert_forces_are_the_gradient(chain)


def test_a_checkpoint_keeps_the_default_warmup_of_its_release(monkeypatch, tmp_path):
    monkeypatch.setattr(sampler, "_MANY_ROWS", 1)
    model, options = released_runs.RUNS["poisson"][0], released_runs.OPTIONS
    shutil.copy(ROOT / "tests/files/checkpoint-v1-poisson.gmrf", tmp_path / "old")
    with short_run():
        runs = [model.sample(checkpoint=tmp_path / name, **options) for name in ("old", "new")]
    assert [own.info["warmup"] for own in runs] == [300, 150]


def test_the_chart_is_inverted():
    model = gm.LatticeModel([7, 4, 3, 5, 1], [4] * 5, small.awkward_lattice(), unstructured=True)
    chain = small.warmed_chain(model, rng=np.random.default_rng(1))
    own, domain = chain.position, chain.sampler.domain
    assert np.isfinite(own.transport.chart.crossovers).any()
    for position in np.random.default_rng(2).normal(size=(20, 3)):
        point = chain.kernels.density.point(own.noise, np.r_[own.others[:-3], position])
        found = own.transport.chart.position(domain.scales, np.array(point.scales))
        np.testing.assert_allclose(found, position, atol=1e-6)


@pytest.mark.parametrize("case", ["outbreak", "large counts", "Gaussian"])
@pytest.mark.slow
def test_sharp_data_converge(case):
    rng, family = np.random.default_rng(1), "poisson"
    pattern = 0.4 * np.sin(np.arange(36) // 6) + rng.normal(0, 0.2, 36)
    if case == "outbreak":
        expected = np.full(36, 20)
        observed = np.where(np.arange(36) == 14, 600, rng.poisson(expected))
    elif case == "large counts":
        expected = np.full(36, 2e4)
        observed = rng.poisson(expected * np.exp(pattern))
    else:
        observed, expected, family = pattern, None, gm.families.Gaussian(sd=0.01)
    model = gm.LatticeModel(observed, expected, small.checkerboard(6), family=family)
    with short_run():
        posterior = model.sample(rng=1, n_jobs=1)
    assert_converged(posterior)
    assert posterior.mean()[14] == pytest.approx(
        observed[14] / (1 if expected is None else expected[14]), rel=0.02
    )


@pytest.mark.slow
def test_no_chain_sticks_beside_a_bent_posterior():
    """Three counts leave three coefficients a narrow curve. New noise often misses it."""
    model = released_runs.RUNS["poisson"][0]
    with short_run():
        posterior = model.sample(20, chains=24, warmup=150, rng=1, n_jobs=1)
    assert posterior.stats["acceptance"].mean(axis=1).min() > 0.3


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_regional_covariate_is_not_blurred_over_shared_cells(family):
    squares = [shapely.box(x, y, x + 1, y + 1) for x in range(5) for y in range(5)]
    lattice = gm.Lattice.from_polygons(squares, cell_size=0.42)
    x = np.random.default_rng(0).normal(size=25)
    if family == "binomial":
        risk = special.expit(-2 + 0.5 * x)
        data = np.round(1e5 * risk), np.full(25, 1e5)
    else:
        risk, family = -2 + 0.5 * x, gm.families.Gaussian(sd=1e-3)
        data = risk, None
    model = gm.LatticeModel(*data, lattice, family=family, covariates=x, precision=4000, range=3)
    with short_run():
        posterior = model.sample(200, chains=1, rng=1)
    assert posterior.mean("coef")[0] == pytest.approx(0.5, abs=0.005)
    np.testing.assert_allclose(posterior.aggregate(squares).mean(), risk, rtol=0.02)
    cells = mesh_of(lattice).shares(np.ones(25)) @ risk
    np.testing.assert_allclose(posterior.surface.mean[lattice.inside], cells, rtol=0.05)


def corner_variance(**options):
    corner = shapely.box(0, 0, 1, 1)
    lattice = gm.Lattice.from_polygons([corner, SQUARE - corner], cell_size=1, **options)
    model = gm.LatticeModel([np.nan] * 2, [1, 1], lattice, precision=1, range=20, intercept=False)
    posterior = model.sample(1500, chains=2, rng=1)
    assert posterior.surface.mean.shape == lattice.shape
    return np.log(posterior["risk"][:, :, 0]) ** 2, lattice


@pytest.mark.filterwarnings("error")
def test_the_default_buffer_is_padded_and_an_explicit_one_is_honoured():
    squares, lattice = corner_variance()
    assert padding.inflation(lattice.inside, "exponential", True, 20) > 2
    assert 0.88 < squares.mean() < 1.2
    squares, lattice = corner_variance(buffer=1)
    node = lattice.weights[[0]].indices[0]
    assert_mean(squares, np.linalg.inv(small.dense_precision(lattice.shape, 20))[node, node])


def test_a_range_too_long_to_pad_for_warns(monkeypatch):
    monkeypatch.setattr(padding, "_SMALL", 0)
    with pytest.warns(UserWarning, match="mirror boundary.*buffer="):
        corner_variance()


@pytest.mark.parametrize(
    ("counts", "options", "warns"),
    [([100, 400], {}, True), ([240, 260], {}, False), ([100, 400], {"unstructured": True}, False)],
)
def test_regions_in_one_cell_warn_if_their_counts_differ(counts, options, warns):
    towns = [shapely.box(5.1, 5.1, 5.4, 5.9), shapely.box(5.6, 5.1, 5.9, 5.9)]
    lattice = gm.Lattice.from_polygons([SQUARE - shapely.union_all(towns), *towns], cell_size=1)
    model = gm.LatticeModel(
        [20, *counts], [20, 200, 200], lattice, range=priors.LogUniform(4, 8), **options
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.sample(200, chains=1, rng=1)
    assert any("1 and 2 share the same cells" in str(w.message) for w in caught) == warns
