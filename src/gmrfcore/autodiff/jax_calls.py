"""The steps as calls that JAX can compile and batch. They have no derivatives of their own."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from .._support.types import Array
from ..linalg._steps import Step
from . import _xla
from .analysis import Analysed

_TARGET = "gmrfcore_step"
_MINOR_VERSIONS = (5, 4, 3, 2, 1)  # of XLA's interface, whose structs are those of _xla.pyx


@functools.cache
def _is_registered() -> bool:
    """Whether XLA accepts the handler, as one of the versions that it suits."""
    # Until the back end has started, JAX only queues a handler, and a refusal would stop the start.
    jax.devices("cpu")
    for minor in _MINOR_VERSIONS:
        try:
            jax.ffi.register_ffi_target(_TARGET, _xla.handler(minor), platform="cpu")
        except (AttributeError, RuntimeError):  # a JAX without jax.ffi; a refusal
            continue
        return True
    warnings.warn(
        f"JAX {jax.__version__} does not accept gmrfcore's compiled calls, so they go through "
        "Python, which is slower. A newer gmrfcore or another JAX may mend that.",
        stacklevel=2,
    )
    return False


def call(analysed: Analysed, step: Step, factor: jax.Array, given: jax.Array) -> jax.Array:
    """A step on vectors. A factor is 32-bit words, and any other result has the type of `given`."""
    length = analysed.length(step) or len(given)
    if step == Step.FACTOR:
        result = jax.ShapeDtypeStruct((2 * length,), jnp.uint32)
    else:
        result = jax.ShapeDtypeStruct((length,), given.dtype)
    if _is_registered():
        compiled = jax.ffi.ffi_call(_TARGET, result, vmap_method="expand_dims")
        return compiled(factor, given, key=np.int64(analysed.key), step=np.int64(step))

    def through_python(factor: Array, given: Array) -> Array:
        found = analysed.run(step, np.array(factor).view(float), np.array(given, float))
        return found.view(np.uint32) if step == Step.FACTOR else found.astype(result.dtype)

    return jax.pure_callback(through_python, result, factor, given, vmap_method="sequential")
