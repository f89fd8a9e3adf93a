"""The compiled sweep: its blocks, and its arithmetic against the NumPy version."""

import datasets
import numpy as np
import pytest
import small_lattices as small
from montecarlo import assert_same_means, short_run
from reference_sweep import ReferenceSweep
from scipy.sparse import csgraph

import gmrfcore as gm
from gmrfcore._mh import Sweep
from gmrfcore.correlation import spectrum
from gmrfcore.surface.block.sampler import BlockSampler


def partition(model, order, rng):
    layout = BlockSampler(model._problem, order).layout
    sweep, block_of = Sweep(layout), np.zeros(model.lattice.n_regions, np.intc)
    sweep.blocks.draw_blocks(order, rng, block_of)
    sweep.blocks.set_blocks(block_of)
    return layout, sweep, block_of, np.zeros(sweep.work_needed())


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("precision", [10, 0.05], ids=["smooth", "clipped"])
@pytest.mark.parametrize(
    "lattice",
    [small.awkward_lattice(), small.checkerboard(5, 3, 0), gm.Lattice.from_labels([[0, 1, 1]])],
    ids=["awkward", "no buffer", "one row"],
)
def test_sweep_equals_the_numpy_version(lattice, precision, order):
    rng = np.random.default_rng(order)
    observed = rng.poisson(rng.gamma(0.7, 20, lattice.n_regions)).astype(float)
    observed[1] = np.nan
    model = gm.LatticeModel(observed, np.full(len(observed), 9), lattice, intercept=False)
    layout, sweep, _, work = partition(model, order, rng)
    stencil = precision * spectrum.stencil("exponential", 6)
    reference = ReferenceSweep(layout, sweep, stencil, lattice.shape)
    ours = rng.normal(0, 0.1, lattice.shape).ravel()
    theirs = ours.copy()
    for seed in range(5):
        sweep.run(ours, stencil.ravel(), 0.3, work, np.random.default_rng(seed))
        acceptance = reference.run(theirs, 0.3, np.random.default_rng(seed))
        np.testing.assert_allclose(sweep.acceptance[: sweep.blocks.n_blocks], acceptance, atol=1e-7)
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("order", range(4))
def test_blocks_are_disjoint_neighbourhoods(order):
    model, rng = datasets.german_model(), np.random.default_rng(1)
    layout, sweep, block_of, _ = partition(model, order, rng)
    assert sorted(sweep.blocks.members) == list(range(model.lattice.n_nodes))
    single = np.flatnonzero(np.diff(layout.adjacency.indptr) == 1)
    assert len(single) > 20
    neighbor = layout.adjacency.indices[layout.adjacency.indptr[single]]
    assert (block_of[single] == block_of[neighbor]).all()
    hosts, radii = layout.host == np.arange(544), []
    for block in range(sweep.blocks.n_blocks):
        members = np.flatnonzero((block_of == block) & hosts)
        distances = csgraph.shortest_path(layout.adjacency[members][:, members], unweighted=True)
        radii.append(distances.max(axis=1).min())
    assert max(radii) == order
    assert (partition(model, order, rng)[2] != block_of).any()


def test_blocks_are_redrawn_every_tenth_sweep():
    model = gm.LatticeModel(np.arange(16), np.full(16, 8), small.checkerboard())
    chain = BlockSampler(model._problem, 1).start(np.random.default_rng(1), 40)
    history = []
    for _ in range(31):
        chain.advance(1, {})
        history.append(chain.block_of.copy())
    assert np.flatnonzero(np.diff(history, axis=0).any(axis=1)).tolist() == [9, 19, 29]


@pytest.mark.slow
def test_german_map_at_the_papers_resolution():
    model = datasets.german_model(precision=17, range=31 * datasets.GERMAN_CELL)
    assert model.lattice.n_nodes == pytest.approx(16_824, rel=0.005)
    with short_run():
        posterior = model.sample(1000, warmup=200, method="block", rng=1)
    assert_same_means(posterior["risk"], model.sample(rng=1)["risk"])
    risk = posterior.mean()
    assert (risk.min(), risk.max()) == pytest.approx((0.57, 1.54), abs=0.07)
    assert posterior.stats["acceptance"].shape == (4, 1000, 544)
    assert np.median(posterior.stats["acceptance"].mean(axis=1)) > 0.5
    x, y = (
        datasets.planar_districts("germany_oral").centroid.get_coordinates().rank(pct=True).T.values
    )
    south_west, north_east = (x < 0.25) & (y < 0.35), (x > 0.7) & (y > 0.85)
    assert min(risk[south_west].mean(), risk[north_east].mean()) > 1.1
