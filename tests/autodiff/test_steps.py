"""What both libraries call. These tests need neither."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import small_precisions as small
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import gmrfcore as gm
from gmrfcore import precisions
from gmrfcore.autodiff.analysis import OnPattern
from gmrfcore.linalg import _steps
from gmrfcore.linalg._steps import Status, Step


def banded(n, width):
    rng = np.random.default_rng(width)
    lower = np.triu(np.tril(rng.uniform(-1, 1, (n, n)), -1), -width)
    return sparse.csr_array(lower + lower.T + 2 * width * np.eye(n))


def hub():
    """A lattice, and a node beside every other, which leaves no narrow band."""
    links = np.full((1, 400), 0.01)
    return sparse.block_array([[precisions.lattice((20, 20), 5), links.T], [links, [[9.0]]]])


MATRICES = {
    "one node": (lambda: sparse.csr_array([[3.0]]), "band"),
    "narrow band": (lambda: banded(61, 9), "band"),
    "band in blocks": (lambda: banded(150, 55), "band"),
    "sparse": (lambda: sparse.block_diag([hub(), banded(120, 119), small.Q]), "sparse"),
}


@pytest.mark.parametrize("name", MATRICES)
def test_steps_agree_with_dense_algebra(name):
    build, backend = MATRICES[name]
    Q = build()
    assert name == "one node" or gm.cholesky(Q).backend == backend
    precision, inverse = OnPattern(Q), np.linalg.inv(Q.toarray())
    analysed, values = precision._analysed, precision.values(Q)
    factor = analysed.run(Step.FACTOR, values, values)
    factor = np.r_[0, factor][1:]  # a program may move it to any address
    assert_allclose(analysed.run(Step.LOGDET, factor, values), np.linalg.slogdet(Q.toarray())[1])
    selected = inverse[analysed.rows, analysed.columns]
    assert_allclose(analysed.run(Step.INVERSE, factor, values), selected, atol=1e-11)
    for width in (0, 1, 3, 32, 70):
        b = np.random.default_rng(width).normal(size=(analysed.n, width))
        x = analysed.run(Step.SOLVE, factor, b.ravel())
        assert_allclose(x.reshape(b.shape), inverse @ b, atol=1e-10)


@pytest.mark.parametrize("side", [3, 25])
def test_what_is_singular_up_to_rounding_is_refused_as_by_cholesky(side):
    walk, identity = precisions.random_walk(side), sparse.eye_array(side)
    structure = precisions.kronecker(walk, identity) + precisions.kronecker(identity, walk)
    precision = OnPattern(structure)
    for scale in np.linspace(0.1, 3, 12):
        values = precision.values(scale * structure)
        assert np.isnan(precision._analysed.run(Step.FACTOR, values, values)[0])
    nearly = structure + 1e-9 * sparse.eye_array(side**2)
    values = precision.values(nearly)
    logdet = precision._analysed.run(Step.FACTOR, values, values)[0]
    assert logdet == pytest.approx(gm.cholesky(nearly).logdet())


def test_threads_share_a_pattern():
    Q = precisions.lattice((25, 25), 5)
    precision = OnPattern(Q)
    analysed, values = precision._analysed, precision.values(Q)

    def inverse(scale):
        factor = analysed.run(Step.FACTOR, values, scale * values)
        return analysed.run(Step.INVERSE, factor, values)

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(inverse, range(1, 40))), list(map(inverse, range(1, 40))))


def test_wrong_lengths_and_keys_reach_no_kernel():
    analysed, values = OnPattern(small.Q)._analysed, small.VALUES
    factor = analysed.run(Step.FACTOR, values, values)
    for step, *arrays in [
        (Step.FACTOR, values, values[1:]),
        (Step.FACTOR, values, values[:0]),
        (Step.INVERSE, factor[1:], values),
        (Step.SOLVE, factor, np.ones(small.N + 1)),
    ]:
        with pytest.raises(ValueError, match="wrong length"):
            analysed.run(step, *arrays)
    assert _steps.run(analysed.key + 1, Step.LOGDET, factor, values, np.ones(1)) == Status.MISMATCH


def test_a_pattern_is_analysed_once():
    first = OnPattern(small.Q)
    for other in (OnPattern(sparse.triu(small.Q, 1)), pickle.loads(pickle.dumps(first))):
        assert other._analysed is first._analysed
    assert OnPattern(np.eye(small.N))._analysed.key != first._analysed.key


def test_values_of_other_matrices():
    precision, structure = OnPattern(small.Q), precisions.icar(small.GRAPH)
    identity = precision.values(np.eye(small.N, dtype=int))
    assert_array_equal(identity, small.ROWS == small.COLUMNS)
    assert_allclose(0.7 * precision.values(structure.tocsc()) + 0.3 * identity, small.Q.data)
    assert not np.shares_memory(precision.values(small.Q), small.Q.data)
    for matrix, message in [
        (np.ones((small.N, small.N)), r"M\[0, 1\] is outside the pattern"),
        (sparse.tril(small.Q), "not symmetric"),
        (np.eye(3), "M has 3 rows"),
        (np.nan * small.Q, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            precision.values(matrix)


def test_neither_library_is_loaded_or_needed():
    program = """
import sys, gmrfcore
assert not {"jax", "pytensor", "numba"} & set(sys.modules)
for name in ("jax", "pytensor"):
    sys.modules[name] = None
    try:
        getattr(gmrfcore, name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "pip install jax" in printed and "pip install pytensor" in printed
