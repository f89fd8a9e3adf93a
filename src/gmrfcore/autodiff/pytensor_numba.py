"""The Ops under Numba. They call cython_api without the GIL, by a symbol, so they can be cached."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from .._support.types import Array
from ..linalg._steps import Status, Step
from .analysis import MISMATCH
from .pytensor_ops import StepOp

_REVISION = 1  # PyTensor keeps what it compiled on disk: raise this after any change to this file
_SYMBOL = "gmrfcore_run_step"
_NO_MEMORY, _DONE = int(Status.NO_MEMORY), int(Status.DONE)

llvmlite.binding.add_symbol(
    _SYMBOL, get_cython_function_address("gmrfcore.cython_api", "_run_step")
)
_run_step = types.ExternalFunction(
    _SYMBOL, types.intc(types.int64, types.intc, *[types.voidptr, types.intp] * 3)
)


@numba_njit
def _fill(key: int, step: int, factor: Array, given: Array, result: Array) -> Array:
    """The arrays are contiguous. As arguments, they live until the call returns."""
    status = _run_step(
        key, step, factor.ctypes, factor.size, given.ctypes, given.size, result.ctypes, result.size
    )
    if status == _NO_MEMORY:
        raise MemoryError
    if status != _DONE:
        raise ValueError(MISMATCH)
    return result


@register_funcify_default_op_cache_key(StepOp)
def _funcify(op: StepOp, **_: Any) -> tuple[Callable[..., Array], int]:
    key, step, n, length = op.key, int(op.step), op.analysed.n, op.analysed.length(op.step) or 0

    def factorize(values: Array) -> Array:
        given = np.ascontiguousarray(np.asarray(values, np.float64))
        return _fill(key, step, given, given, np.empty(length, np.int64))

    def logdet(values: Array, factor: Array) -> Array:
        result = np.empty((), np.float64)
        _fill(key, step, np.ascontiguousarray(factor), result, result)
        return np.asarray(result, values.dtype)

    def inverse(values: Array, factor: Array) -> Array:
        result = np.empty(length)
        _fill(key, step, np.ascontiguousarray(factor), result, result)
        return np.asarray(result, values.dtype)

    def solve(values: Array, factor: Array, b: Array) -> Array:
        if len(b) != n:
            raise ValueError(MISMATCH)
        given = np.ascontiguousarray(np.asarray(b, np.float64))
        result = np.empty(b.shape)
        _fill(key, step, np.ascontiguousarray(factor), given, result)
        return np.asarray(result, values.dtype)

    functions = {Step.FACTOR: factorize, Step.LOGDET: logdet, Step.INVERSE: inverse}
    return numba_njit(functions.get(op.step, solve)), _REVISION
