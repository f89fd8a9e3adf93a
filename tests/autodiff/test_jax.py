import functools
import gc
import subprocess
import sys

import numpy as np
import pytest
import small_precisions as small
from backends import library
from numpy.testing import assert_allclose
from small_precisions import POINTS, SIDES, VALUES, Dense

import gmrfcore as gm
from gmrfcore._support import memory

jax = library("jax")
precision = gm.jax.Precision(small.Q)
everything = functools.partial(small.everything, precision)


def set_x64(enabled):
    jax.config.update("jax_enable_x64", enabled)


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    set_x64(True)
    yield
    set_x64(before)


def assert_everything_agrees(dtype, tolerance):
    both = jax.jit(jax.value_and_grad(lambda *arrays: everything(*arrays), (0, 1, 2)))
    value, gradients = both(VALUES, SIDES, POINTS)
    assert_allclose(value, small.everything(Dense(), VALUES, SIDES, POINTS), tolerance)
    for ours, reference in zip(gradients, small.gradients_of_everything(), strict=True):
        assert ours.dtype == dtype
        assert_allclose(ours, reference, atol=tolerance * abs(reference).max())


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-5)])
def test_values_and_gradients_agree_with_dense_algebra_and_differences(dtype, tolerance):
    set_x64(dtype == "float64")
    assert_everything_agrees(dtype, tolerance)


def test_forward_mode_and_second_derivatives():
    def of_values(values):
        return everything(values, SIDES, POINTS)

    gradient = jax.jit(jax.jacfwd(of_values))
    assert_allclose(gradient(VALUES), small.gradients_of_everything()[0], atol=1e-5)
    reference = small.differences(gradient, VALUES)
    for outer in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(outer(jax.grad(of_values)))(VALUES), reference, 1e-6, 1e-5)


def test_second_derivatives_that_cannot_fit_are_refused(monkeypatch):
    Q = gm.precisions.ar1(3000, 0.5)
    long = gm.jax.Precision(Q)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e8)
    with pytest.raises(MemoryError, match="second derivative"):
        jax.eval_shape(jax.hessian(lambda scale: long.logdet(scale * long.values(Q))), 1.0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_nested_vmap_over_any_arguments(dtype):
    """The axes are of the values alone, of the sides alone, and of both."""
    scales = np.arange(1, 9).reshape(2, 4)
    values = (VALUES[:, None, None] * scales).astype(dtype)
    sides = (SIDES.T[:, None] * np.arange(1, 5)[:, None]).astype(dtype)

    def solve_and_inverse(values, b):
        return precision.solve(values, b), jax.grad(precision.logdet)(values)

    batched = jax.vmap(jax.vmap(jax.vmap(solve_and_inverse, (1, 0)), (None, 0)), (1, None))
    x, selected = jax.jit(batched)(values, sides)
    assert x.dtype == dtype
    for i, j, k in np.ndindex(2, 3, 4):
        inverse = np.linalg.inv(small.dense(values[:, i, k]))
        assert_allclose(x[i, j, k], inverse @ sides[j, k], atol=1e-6)
        assert_allclose(selected[i, j, k], inverse[small.ROWS, small.COLUMNS], atol=1e-6)


def test_one_factorisation_serves_every_call_and_gradient():
    batched = jax.vmap(jax.value_and_grad(everything), (0, None, None))
    program = jax.jit(batched).lower(np.stack([VALUES] * 2), SIDES, POINTS).compile().as_text()
    assert program.count("step = 0 :") == program.count("step = 3 :") == 1


def test_a_bad_matrix_spoils_only_its_own_results():
    def results(values):
        x = SIDES[:, 0]
        return precision.logdet(values), precision.solve(values, x), precision.logpdf(values, x)

    logdet, x, density = jax.jit(jax.vmap(results))(np.r_[small.bad_values(), [VALUES]])
    assert np.isnan(logdet[:-1]).all() and np.isnan(x[:-1]).all()
    assert (np.asarray(density)[:-1] == -np.inf).all()
    assert_allclose(density[-1], Dense().logpdf(VALUES, SIDES[:, 0]))


def test_integers_and_no_columns():
    whole, b = np.rint(10 * small.Q.data).astype(int), list(range(small.N))
    assert_allclose(precision.solve(whole, b), Dense().solve(whole, b))
    assert precision.solve(VALUES, SIDES[:, :0]).shape == (small.N, 0)


def test_wrong_arrays_are_refused_when_tracing():
    for method, arrays, error, message in [
        (precision.logdet, [VALUES[1:]], ValueError, "pattern's 19 entries"),
        (precision.logdet, [VALUES[None]], ValueError, "must be a vector"),
        (precision.logdet, [VALUES + 0j], TypeError, "real numbers"),
        (precision.solve, [VALUES, POINTS], ValueError, "7 rows"),
        (precision.logpdf, [VALUES, SIDES], ValueError, "last axis"),
    ]:
        with pytest.raises(error, match=message):
            jax.eval_shape(method, *arrays)
    with pytest.raises(TypeError, match=r"Precision\.values"):
        precision.logdet(small.Q)


def test_a_program_outlives_its_precision():
    Q = gm.precisions.ar1(11, 0.6)
    program = jax.jit(lambda values: gm.jax.Precision(Q).logdet(values)).lower(Q.data).compile()
    gc.collect()
    assert_allclose(program(Q.data), np.linalg.slogdet(Q.toarray())[1])


def test_calls_go_through_python_if_xla_refuses_the_handler(monkeypatch):
    from gmrfcore.autodiff import jax_calls

    monkeypatch.setattr(jax_calls, "_TARGET", "gmrfcore_refused")
    monkeypatch.setattr(jax_calls, "_MINOR_VERSIONS", (1000,))
    fresh = functools.cache(jax_calls._is_registered.__wrapped__)
    monkeypatch.setattr(jax_calls, "_is_registered", fresh)
    jax.clear_caches()
    try:
        with pytest.warns(UserWarning, match="through Python"):
            assert_everything_agrees("float64", 1e-7)
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_a_refusal_does_not_keep_jax_from_starting():
    program = """
import jax, gmrfcore.jax
from gmrfcore.autodiff import jax_calls
jax_calls._MINOR_VERSIONS = (1000, *jax_calls._MINOR_VERSIONS)
logdet = gmrfcore.jax.Precision([[1]]).logdet
print(jax.jit(logdet).lower(jax.ShapeDtypeStruct((1,), "float32")).compile()(jax.numpy.ones(1)))
"""
    command = [sys.executable, "-W", "error::UserWarning", "-c", program]
    assert float(subprocess.check_output(command)) == 0
