"""Large factors, on any number of threads."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from backends import every_backend
from scipy import sparse

import gmrfcore as gm
from gmrfcore import precisions


def uneven(matrix, seed):
    scales = sparse.diags_array(np.random.default_rng(seed).uniform(0.5, 2, matrix.shape[0]))
    return sparse.csr_array(scales @ matrix @ scales)


MATRICES = {
    "lattice": lambda: precisions.lattice((100, 120), 6),
    "cube": lambda: precisions.kronecker(*[precisions.ar1(n, 0.5) for n in (19, 20, 21)]),
    "pieces": lambda: sparse.block_diag(
        [precisions.lattice((n, 60), 4) for n in (1, 90, 3, 80, 60)]
    ),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_result_does_not_depend_on_the_threads(name):
    Q = uneven(MATRICES[name](), 0)
    b = np.random.default_rng(1).normal(size=(Q.shape[0], 3))
    first, *others = (gm.cholesky(Q, "sparse", n_jobs=n) for n in (1, 2, 5))
    assert first._analysis.structure.is_large
    np.testing.assert_allclose(Q @ first.solve(b), b, atol=1e-9)
    for other in others:
        np.testing.assert_array_equal(other.refactor(2 * Q).refactor(Q).L.data, first.L.data)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(other)).refactor(Q).solve(b), first.solve(b)
    )


def test_a_bad_pivot_names_its_node_and_leaves_the_factor():
    Q = MATRICES["lattice"]()
    factor, b = gm.cholesky(Q, "sparse", n_jobs=3), np.ones(Q.shape[0])
    solution, order = factor.solve(b), factor.permutation
    for places in ([0], [5000], [-1], [-300], [9000, 700, -2]):
        bad = sparse.csr_array((np.full(len(places), -1e4), (order[places],) * 2), Q.shape)
        with pytest.raises(gm.NotPositiveDefiniteError) as caught:
            factor.refactor(Q + bad)
        assert caught.value.node == order[min(place % len(b) for place in places)]
        np.testing.assert_array_equal(factor.solve(b), solution)


def test_storage_is_not_reused_while_a_field_or_a_reader_holds_it():
    Q = MATRICES["lattice"]()
    factor, b = gm.cholesky(Q, "sparse", n_jobs=2), np.ones(Q.shape[0])
    field, solution = gm.GMRF(factor), factor.solve(b)
    draw = field.sample(rng=1)
    with ThreadPoolExecutor(2) as pool:
        refactors = pool.submit(lambda: [factor.refactor(scale * Q) for scale in (4, 1, 4, 4)])
        while not refactors.done():
            ratios = factor.solve(b) / solution
            assert (ratios == 1).all() or (ratios == 0.25).all()
    refactors.result()
    np.testing.assert_array_equal(field.sample(rng=1), draw)


def out_of_band(thing):
    buffers = []
    return pickle.loads(pickle.dumps(thing, 5, buffer_callback=buffers.append), buffers=buffers)


@pytest.mark.parametrize("duplicate", [out_of_band, copy.copy, copy.deepcopy])
@every_backend
def test_copies_outlive_the_values_of_their_original(backend, duplicate):
    Q = MATRICES["lattice"]()
    factor, x = gm.cholesky(Q, backend, n_jobs=1), np.ones(Q.shape[0])
    twin, draw = duplicate(factor), gm.GMRF(factor).sample(rng=1)
    field = duplicate(gm.GMRF(factor.refactor(4 * Q)))
    factor.refactor(2 * Q).refactor(3 * Q).refactor(5 * Q)
    np.testing.assert_allclose(twin.solve(Q @ x), x)
    np.testing.assert_allclose(field.sample(rng=1), draw / 2)
    twin.refactor(2 * Q).refactor(3 * Q)
    np.testing.assert_allclose(factor.solve(Q @ x), x / 5)


def test_storage_is_reused_only_after_its_last_view():
    Q = MATRICES["lattice"]()
    factor = gm.cholesky(Q, "sparse", n_jobs=1)
    view = factor._triangle._storage[1:][:99]
    before = view.copy()
    addresses = [factor.refactor(k * Q)._triangle._storage.ctypes.data for k in (2, 3, 4, 5)]
    np.testing.assert_array_equal(view, before)
    assert addresses[:2] == addresses[2:]
