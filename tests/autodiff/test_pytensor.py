import pickle
import subprocess
import sys

import numpy as np
import pytest
import small_precisions as small
from backends import library
from numpy.testing import assert_allclose
from small_precisions import POINTS, SIDES, VALUES, Dense

import gmrfcore as gm

pytensor, pt = library("pytensor"), library("pytensor.tensor")
pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link", "error:.*object mode")
precision = gm.pytensor.Precision(small.Q)
values, b = pt.dvector("values"), pt.dmatrix("b")


@pytest.fixture(autouse=True)
def jax_precision_is_restored():
    """Loading PyTensor's JAX mode turns on double precision."""
    was_double = "jax" in sys.modules and sys.modules["jax"].config.jax_enable_x64
    yield
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", was_double)


def compiled(inputs, outputs, mode="FAST_COMPILE"):
    """The default here compiles no C, and so takes no time."""
    if mode == "JAX":
        library("jax").config.update("jax_enable_x64", True)
    return pytensor.function(inputs, outputs, mode=mode)


def count(function, name):
    return sum(str(node.op) == f"Precision{name}" for node in function.maker.fgraph.apply_nodes)


@pytest.mark.quick("FAST_COMPILE", "JAX")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", None, "NUMBA", "JAX"], ids=str)
def test_values_and_gradients_agree_with_dense_algebra_and_differences(mode):
    values, b, x = (pt.tensor(shape=array.shape) for array in (VALUES, SIDES, POINTS))
    total = small.everything(precision, values, b, x)
    function = compiled([values, b, x], [total, *pt.grad(total, [values, b, x])], mode)
    value, *gradients = function(VALUES, SIDES, POINTS)
    assert_allclose(value, small.everything(Dense(), VALUES, SIDES, POINTS))
    for ours, reference in zip(gradients, small.gradients_of_everything(), strict=True):
        assert_allclose(ours, reference, atol=1e-7 * abs(reference).max())
    assert count(function, "Factorize") == count(function, "Inverse") == 1
    for bad in small.bad_values():
        with np.errstate(all="ignore"):
            assert np.isnan(function(bad, SIDES, POINTS)[0])


@pytest.mark.parametrize("mode", [None, "NUMBA"], ids=str)
def test_each_step_in_the_compiled_modes(mode):
    """On strided arrays, on bad matrices, and on lengths that were unknown when tracing."""
    logdet = precision.logdet(values)
    outputs = [logdet, pt.grad(logdet, values), precision.solve(values, b)]
    function, inverse = compiled([values, b], outputs, mode), np.linalg.inv(small.dense(VALUES))
    references = [Dense().logdet(VALUES), inverse[small.ROWS, small.COLUMNS], inverse @ POINTS.T]
    for ours, reference in zip(function(VALUES.repeat(2)[::2], POINTS.T), references, strict=True):
        assert_allclose(ours, reference)
    assert count(function, "Factorize") == 1
    for bad in small.bad_values():
        assert all(np.isnan(result).all() for result in function(bad, POINTS.T))
    for wrong in [(VALUES.repeat(2)[2::2], POINTS.T), (VALUES.repeat(2)[::2], np.ones((7, 2)).T)]:
        with pytest.raises(ValueError, match=r"wrong length|7 rows"):
            function(*wrong)


def test_a_bad_matrix_has_no_density_in_a_pickled_function():
    function = compiled([values], precision.logpdf(values, POINTS[0]))
    function = pickle.loads(pickle.dumps(function))
    assert_allclose(function(VALUES), Dense().logpdf(VALUES, POINTS[0]))
    with np.errstate(all="ignore"):
        assert all(function(bad) == -np.inf for bad in small.bad_values())


def test_second_derivatives():
    gradient = pt.grad(small.everything(precision, values, SIDES, POINTS), values)
    direction = np.cos(np.arange(len(VALUES)))
    function = compiled([values], [gradient, pt.grad((gradient * direction).sum(), values)])
    reference = direction @ small.differences(lambda at: function(at)[0], VALUES)
    assert_allclose(function(VALUES)[1], reference, 1e-6, 1e-5)


@pytest.mark.quick("FAST_COMPILE")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", None, "NUMBA", "JAX"], ids=str)
def test_vectorize(mode):
    def total(values):
        return precision.logdet(values) + precision.solve(values, POINTS[0]).sum()

    batch, rows = np.array([VALUES, 2 * small.Q.data]), pt.tensor(shape=(2, len(VALUES)))
    totals = pt.vectorize(total, "(m)->()")(rows)
    ours, gradients = compiled([rows], [totals, pt.grad(totals.sum(), rows)], mode)(batch)

    def reference(values):
        return Dense().logdet(values) + Dense().solve(values, POINTS[0]).sum()

    assert_allclose(ours, [reference(row) for row in batch])
    assert_allclose(gradients, [small.differences(reference, row) for row in batch], atol=1e-6)


@pytest.mark.quick("FAST_COMPILE")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", None, "NUMBA"], ids=str)
def test_single_precision_and_integers(mode):
    single, whole = pt.fvector(), np.arange(small.N)
    solved = precision.solve(single, whole)
    outputs = [solved, precision.logpdf(single, whole), pt.grad(precision.logdet(single), single)]
    results = compiled([single], outputs, mode)(VALUES.astype("float32"))
    assert [result.dtype for result in results] == [np.float32] * 3
    assert_allclose(results[0], Dense().solve(VALUES, whole), 1e-5)
    assert precision.logdet(pt.lvector()).dtype == pytensor.config.floatX


def test_wrong_arrays_are_refused_when_tracing():
    for method, arrays, error, message in [
        (precision.logdet, [pt.dscalar() * VALUES[1:]], ValueError, "pattern's 19 entries"),
        (precision.logdet, [b], ValueError, "must be a vector"),
        (precision.logdet, [pt.zvector()], TypeError, "real numbers"),
        (precision.logdet, [small.Q], TypeError, r"Precision\.values"),
        (precision.solve, [values, POINTS], ValueError, "7 rows"),
        (precision.logpdf, [values, SIDES], ValueError, "last axis"),
    ]:
        with pytest.raises(error, match=message):
            method(*arrays)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "NUMBA"], ids=str)
def test_a_function_runs_in_another_process(mode):
    sent = pickle.dumps((compiled([values], precision.logdet(values), mode), VALUES))
    program = (
        "import pickle, sys, warnings; warnings.filterwarnings('error', '.*object mode');"
        "function, values = pickle.load(sys.stdin.buffer); print(function(values));"
        "assert 'jax' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], input=sent)
    assert float(printed) == pytest.approx(Dense().logdet(VALUES))
