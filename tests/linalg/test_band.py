"""The band kernels against dense algebra, and the ordering."""

import os

import datasets
import numpy as np
import pytest
from numpy._core._multiarray_umath import __cpu_features__
from scipy import sparse

import gmrfcore as gm
from gmrfcore import _band
from gmrfcore.correlation import spectrum

WIDE = _band.WIDEST_NARROW_BAND + 1


def band_matrix(n, bandwidth, rng):
    lower = np.triu(np.tril(rng.normal(size=(n, n)), -1), -bandwidth)
    return lower + lower.T + np.diag(1 + np.abs(lower + lower.T).sum(axis=1))


def bandwidth(matrix, order):
    entries = sparse.coo_array(sparse.csr_array(matrix)[order][:, order])
    return np.abs(entries.row - entries.col).max(initial=0)


def test_kernels_take_the_widest_vectors_that_numpy_finds():
    def has(*features):
        return all(__cpu_features__.get(name) for name in features)

    widest = 64 if has("AVX512F", "AVX512DQ") else 32 if has("AVX2", "FMA3") else 16
    cap = {"baseline": 16, "avx2": 32}.get(os.environ.get("GMRFCORE_SIMD"), 64)
    assert _band.VECTOR_BYTES in (min(widest, cap), 8)  # plain C has one double


@pytest.mark.parametrize(
    "width", [0, 1, 2, 7, 8, 9, 16, 17, 23, 24, 25, 40, 57, 102, WIDE - 1, WIDE]
)
@pytest.mark.parametrize("extra", [1, 2, 8, 61])
def test_kernels_equal_dense_algebra(width, extra):
    n, rng = width + extra, np.random.default_rng([width, extra])
    matrix = band_matrix(n, width, rng)
    factor, inverse = gm.cholesky(matrix, "band"), np.linalg.inv(matrix)
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12, abs=1e-12)
    np.testing.assert_allclose(factor.inverse_diagonal(), np.diag(inverse), rtol=1e-11)
    for shape in [(n,), (n, 1), (n, 3), (n, 8), (n, 21), (n, 0)]:
        b = rng.normal(size=shape)
        np.testing.assert_allclose(factor.solve(b), inverse @ b, atol=1e-12, strict=True)


@pytest.mark.parametrize("width", [0, 3, 30, WIDE])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0, 0.0])
def test_kernel_reports_the_first_bad_pivot(width, bad):
    n = width + 20
    stride, size = _band.layout(n, width)
    for column in (0, 11, n - 1):
        values = np.zeros(size)
        values[:: stride + 1] = 1
        values[column * (stride + 1)] = bad
        assert _band.factor(values, n, width) == column + 1


def test_german_bandwidth():
    graph = datasets.adjacency("germany_oral/germany.graph")
    assert bandwidth(graph, gm.reverse_cuthill_mckee(graph)) <= 44


def test_row_order_of_a_lattice_is_not_made_worse():
    matrix = spectrum.stencil_matrix(np.ones((5, 5)), (30, 20))
    assert bandwidth(matrix, gm.reverse_cuthill_mckee(matrix)) <= 42


@pytest.mark.parametrize("seed", range(60))
def test_ordering_is_a_permutation_no_wider_than_the_given_one(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 80))
    matrix = np.triu(np.tril(rng.random((n, n)) < rng.random() ** 3), -rng.integers(n))
    order = gm.reverse_cuthill_mckee(matrix)
    assert sorted(order) == list(range(n))
    assert bandwidth(matrix, order) <= bandwidth(matrix, np.arange(n))


def test_shuffled_paths_are_unravelled():
    paths = sparse.block_diag([sparse.eye_array(n, k=1) for n in (50, 2, 300)]).tocsr()
    shuffle = np.random.default_rng(0).permutation(352)
    matrix = paths[shuffle][:, shuffle]
    assert bandwidth(matrix, gm.reverse_cuthill_mckee(matrix)) == 1
