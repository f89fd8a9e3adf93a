"""The log determinant and the solve in JAX, with their derivatives.

With V the matrix of `values`, Q = (V + V^T) / 2. Then d log det Q = sum(Q^-1 * dV) on the pattern,
and d(Q^-1) = -Q^-1 dQ Q^-1. The factor goes beside the values as a constant, so every derivative
uses it again. XLA merges the factorisations of the same values in one program.
"""

import functools

import jax
import jax.numpy as jnp

from ..linalg._steps import Step
from .analysis import Analysed
from .jax_calls import call

Pair = tuple[jax.Array, jax.Array]
_compiled = functools.partial(jax.jit, static_argnums=0)
_with_rule = functools.partial(jax.custom_jvp, nondiff_argnums=(0,))


@_compiled
def logdet(analysed: Analysed, values: jax.Array) -> jax.Array:
    return _logdet(analysed, values, _factorize(analysed, values))


@_compiled
def solve(analysed: Analysed, values: jax.Array, b: jax.Array) -> jax.Array:
    sides = b[:, None] if b.ndim == 1 else b
    return _solve(analysed, values, _factorize(analysed, values), sides).reshape(b.shape)


@_compiled
def logpdf(analysed: Analysed, values: jax.Array, x: jax.Array) -> jax.Array:
    squares = (x[..., analysed.rows] * x[..., analysed.columns]) @ values
    determinant = logdet(analysed, values)
    density = (determinant - squares - analysed.n * jnp.log(2 * jnp.pi)) / 2
    return jnp.where(jnp.isnan(determinant), -jnp.inf, density)


def _factorize(analysed: Analysed, values: jax.Array) -> jax.Array:
    return call(analysed, Step.FACTOR, jnp.zeros(2, jnp.uint32), jax.lax.stop_gradient(values))


def _symmetric(analysed: Analysed, values: jax.Array) -> jax.Array:
    return (values + values[analysed.pattern.mirror]) / 2


def _solve(analysed: Analysed, values: jax.Array, factor: jax.Array, b: jax.Array) -> jax.Array:
    def times(x: jax.Array) -> jax.Array:
        terms = _symmetric(analysed, values)[:, None] * x[analysed.columns]
        return jax.ops.segment_sum(terms, analysed.rows, analysed.n, indices_are_sorted=True)

    def divide(_: object, b: jax.Array) -> jax.Array:
        return call(analysed, Step.SOLVE, factor, b.ravel()).reshape(b.shape) if b.size else b

    return jax.lax.custom_linear_solve(times, b, divide, symmetric=True)


@_with_rule
def _logdet(analysed: Analysed, values: jax.Array, factor: jax.Array) -> jax.Array:
    return call(analysed, Step.LOGDET, factor, jnp.zeros(1, values.dtype))[0]


@_logdet.defjvp
def _logdet_change(analysed: Analysed, at: Pair, changes: Pair) -> Pair:
    return _logdet(analysed, *at), _inverse(analysed, *at) @ changes[0]


@_with_rule
def _inverse(analysed: Analysed, values: jax.Array, factor: jax.Array) -> jax.Array:
    return call(analysed, Step.INVERSE, factor, jnp.zeros(1, values.dtype))


@_inverse.defjvp
def _inverse_change(analysed: Analysed, at: Pair, changes: Pair) -> Pair:
    analysed.check_dense()
    entries, change = (analysed.rows, analysed.columns), _symmetric(analysed, changes[0])
    dense = jnp.zeros((analysed.n, analysed.n), change.dtype).at[entries].add(change)
    both_sides = _solve(analysed, *at, _solve(analysed, *at, dense).T)
    return _inverse(analysed, *at), -both_sides[entries]
