"""The Ops in PyTensor's JAX mode. They ignore its factor, so that JAX can differentiate them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify

from ..linalg._steps import Step
from . import jax_rules
from .pytensor_ops import StepOp


@jax_funcify.register(StepOp)
def _funcify(op: StepOp, **_: Any) -> Callable[..., jax.Array]:
    analysed = op.analysed

    def run(values: jax.Array, factor: object = None, b: Any = None) -> jax.Array:
        analysed.check_values(values.shape)
        if op.step == Step.FACTOR:
            return jnp.zeros(1, int)
        if op.step == Step.LOGDET:
            return jax_rules.logdet(analysed, values)
        if op.step == Step.INVERSE:
            return jax.grad(jax_rules.logdet, 1)(analysed, values)
        analysed.check_sides(b.shape)
        return jax_rules.solve(analysed, values, b)

    return run
