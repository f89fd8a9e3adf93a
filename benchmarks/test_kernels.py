"""The band Cholesky against dpbtrf, and the block sweep against NumPy: pytest benchmarks/"""

import datasets
import numpy as np
import pytest
from reference_sweep import ReferenceSweep
from scipy.linalg import lapack

from gmrfcore import _band
from gmrfcore._support.memory import aligned_zeros
from gmrfcore.surface.block.sampler import BlockSampler


@pytest.mark.parametrize("bandwidth", [1, 4, 16, 32, 64, 102, 200, 256, 257, 400, 600, 1000])
def test_band_cholesky(against, bandwidth):
    """Each side copies the matrix into its own storage, then factorises it in place."""
    n = 4000
    band = np.asfortranarray(np.random.default_rng(0).random((bandwidth + 1, n)))
    band[0] = 2 * bandwidth + 2
    band[np.add.outer(np.arange(bandwidth + 1), np.arange(n)) >= n] = 0
    stride, size = _band.layout(n, bandwidth)
    padded, ours, theirs = aligned_zeros(size), aligned_zeros(size), band.copy(order="F")
    padded.reshape(n, stride + 1)[:, : bandwidth + 1] = band.T

    def factor():
        ours[:] = padded
        _band.factor(ours, n, bandwidth)

    def dpbtrf():
        theirs[:] = band
        lapack.dpbtrf(theirs, lower=1, overwrite_ab=1)

    against(factor, dpbtrf)
    np.testing.assert_allclose(ours.reshape(n, -1)[:, : bandwidth + 1], theirs.T, atol=1e-12)


@pytest.mark.parametrize("order", [0, 1])
def test_block_sweep(against, order):
    """One sweep of the German map, with the blocks already set up on both sides."""
    model, rng = datasets.german_model(precision=17, range=1400), np.random.default_rng(0)
    sampler = BlockSampler(model._problem, order)
    chain = sampler.start(rng, 100)
    chain.advance(5, {})
    stencil, field = chain.stencil.reshape(5, 5), chain.field.copy()
    reference = ReferenceSweep(sampler.layout, chain.sweep, stencil, model.lattice.shape)
    against(
        lambda: chain.sweep.run(chain.field, stencil.ravel(), 0, chain.work, rng),
        lambda: reference.run(field, 0, rng),
    )
    assert np.corrcoef(field, chain.field)[0, 1] > 0.5
