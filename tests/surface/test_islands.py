"""Far groups of regions, which get windows of their own."""

import numpy as np
import pytest
import shapely
from montecarlo import assert_mean, short_run
from scipy import spatial

import gmrfcore as gm
from gmrfcore import priors
from gmrfcore.lattice.padding import Padding, mainland, packed
from gmrfcore.surface.model import _choose_sampler

SQUARES = [shapely.box(x, y, x + 4, y + 4) for x in range(0, 16, 4) for y in range(0, 16, 4)]
LATTICE = gm.Lattice.from_polygons([*SQUARES, shapely.box(300, 260, 304, 264)], cell_size=1)
COUNTS = np.random.default_rng(0).poisson(30 * np.exp(0.5 * np.sin(np.arange(17))))


@pytest.mark.parametrize("seed", range(20))
def test_packing_keeps_near_nodes_as_they_are_and_far_ones_far(seed):
    rng = np.random.default_rng(seed)
    inside, gap = np.zeros((300, 200), bool), int(rng.integers(8, 40))
    for top, left in rng.integers(0, 190, (rng.integers(1, 9), 2)):
        inside[top : top + rng.integers(1, 9), left : left + rng.integers(1, 9)] = True
    own = packed(inside, gap)
    padding = Padding(2, 3, 4, 1, own.windows, own.gap)
    width, moved = padding.shape(inside.shape)[1], padding.moved(np.arange(60_000), inside.shape)
    assert len(np.unique(moved[moved >= 0])) == np.sum(moved >= 0)
    before = spatial.distance.pdist(np.argwhere(inside))
    after = spatial.distance.pdist(np.transpose(np.divmod(moved[inside.ravel()], width)))
    np.testing.assert_allclose(np.minimum(after, gap), np.minimum(before, gap))


def test_an_island_costs_its_own_cells_and_leaves_the_default_range():
    model = gm.LatticeModel(COUNTS, [30] * 17, LATTICE)
    sampler = _choose_sampler(model._problem, "joint", None)
    sampler.prepare([None], 300)
    assert np.prod(sampler.domain.shape) < 4000 < 100_000 < np.prod(LATTICE.shape)
    assert model._problem.field.range.prior.support[1] == pytest.approx(16 * 2**0.5)
    halves = np.zeros((9, 300), bool)
    halves[:, :9] = halves[:, -9:] = True
    assert mainland(halves).sum() == 162


def test_windows_match_dense_algebra():
    """Against the exponential correlation itself, which knows of no window and no mirror."""
    y, family = np.log(COUNTS / 30), gm.families.Gaussian(sd=0.2)
    options = {"precision": 4, "range": 10, "proxy": False, "intercept": priors.Normal(0, 1)}
    posterior = gm.LatticeModel(y, None, LATTICE, family=family, **options).sample(
        600, chains=2, rng=1, n_jobs=1
    )
    nodes, weights = (
        np.argwhere(LATTICE.inside),
        LATTICE.weights[:, LATTICE.inside.ravel()].toarray(),
    )
    prior = 1 + 0.05 ** (spatial.distance.cdist(nodes, nodes) / 10) / 4
    gain = prior @ weights.T @ np.linalg.inv(weights @ prior @ weights.T + 0.04 * np.eye(17))
    surface, sd = posterior.surface, np.sqrt(np.diag(prior - gain @ weights @ prior))
    assert surface.mean.shape == LATTICE.shape
    assert_mean(posterior["risk"], weights @ gain @ y, 0.003)
    np.testing.assert_allclose(surface.mean[LATTICE.inside], gain @ y, atol=0.06)
    np.testing.assert_allclose(surface.sd[LATTICE.inside], sd, rtol=0.2)


def test_windows_are_stored_predicted_and_forecast(tmp_path):
    rows = {"y": np.tile(COUNTS, 2), "at": np.tile(np.arange(17), 2), "t": np.repeat([1, 2], 17)}
    model = gm.LatticeModel("y", [30] * 34, LATTICE, at="at", time="t", data=rows)
    run = {"warmup": 30, "chains": 1, "rng": 1, "checkpoint": tmp_path / "run"}
    with short_run():
        first, again = model.sample(20, **run), model.sample(20, **run)
    again.save(tmp_path / "fit")
    posterior = gm.Posterior.load(tmp_path / "fit")
    np.testing.assert_array_equal(posterior["risk"], first["risk"])
    year = posterior.select(t=2)
    np.testing.assert_allclose(year.aggregate(SQUARES).mean(), year.mean()[:16], rtol=1e-4)
    assert np.isfinite(year.surface.at([[17, 8], [299, 262]]).mean()).all()
    assert np.isfinite(posterior.predict({"at": [3, 16], "t": 3}, rng=1)["risk"]).all()
    with pytest.raises(ValueError, match="too far from the regions"):
        year.surface.at([[150, 130]])
