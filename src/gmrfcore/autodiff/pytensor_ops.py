"""The steps as PyTensor's Ops, with their gradients.

With V the matrix of `values`, Q = (V + V^T) / 2. An Op that uses the factor also takes the values,
only so that its gradient can go to them. PyTensor merges the factorisations of the same values.
"""

import importlib
import importlib.util
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter

from .._support.types import Array
from ..linalg._steps import Step
from .analysis import Analysed

Tensor = Any  # PyTensor's own annotations do not follow its operators
Tensors = Any  # a list of them


class StepOp(Op):
    """Two are equal if they are the same step on the same pattern."""

    __props__ = ("key",)
    step: ClassVar[Step]
    pullback: Any

    def __init__(self, analysed: Analysed) -> None:
        self.analysed = analysed

    @property
    def key(self) -> int:
        return self.analysed.key

    def __str__(self) -> str:
        return f"Precision{type(self).__name__}"

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Nothing goes through the factor, which is the second input."""
        return [[place != 1] for place in range(len(node.inputs))]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3

        def L_op(self, inputs: Tensors, outputs: Tensors, output_grads: Tensors) -> Tensors:
            return self.pullback(inputs, outputs, output_grads)

    def _symmetric(self, values: Tensor) -> Tensor:
        return (values + values[self.analysed.pattern.mirror]) / 2


class Factorize(StepOp):
    """values -> factor. Its doubles are typed as integers, so no check for NaN objects to them."""

    step, gufunc_signature = Step.FACTOR, "(m)->(f)"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [pt.vector(dtype="int64")])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        values = _flat(inputs[0], float)
        output_storage[0][0] = self.analysed.run(self.step, values, values).view(np.int64)

    def infer_shape(self, *context: Any) -> Any:
        return [(pt.constant(self.analysed.n_factor, dtype="int64"),)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return [DisconnectedType()()]


class FactorOp(StepOp):
    """(values, factor), and for a solve b -> a result. All but the factor are of one type."""

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        values, factor, *sides = inputs
        given = sides[0] if sides else values
        if sides and len(given) != self.analysed.n:
            self.analysed.check_sides(given.shape)
        result = self.analysed.run(
            self.step, _flat(factor, np.int64).view(float), _flat(given, float)
        )
        shape = () if self.step == Step.LOGDET else given.shape
        output_storage[0][0] = result.reshape(shape).astype(values.dtype, copy=False)


class LogDet(FactorOp):
    step, gufunc_signature = Step.LOGDET, "(m),(f)->()"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [pt.scalar(dtype=inputs[0].dtype)])

    def infer_shape(self, *context: Any) -> Any:
        return [()]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return [cotangents[0] * Inverse(self.analysed)(*inputs), DisconnectedType()()]


class Inverse(FactorOp):
    """Q^-1 on the pattern."""

    step, gufunc_signature = Step.INVERSE, "(m),(f)->(m)"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(
            self, inputs, [pt.vector(dtype=inputs[0].dtype, shape=(self.analysed.n_values,))]
        )

    def infer_shape(self, *context: Any) -> Any:
        return [(pt.constant(self.analysed.n_values, dtype="int64"),)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        """-Q^-1 G Q^-1 on the pattern, for the symmetric part G of the cotangent."""
        analysed, solve = self.analysed, Solve(self.analysed)
        analysed.check_dense()
        entries, zeros = (
            (analysed.rows, analysed.columns),
            pt.zeros((analysed.n,) * 2, inputs[0].dtype),
        )
        dense: Tensor = pt.set_subtensor(
            zeros[entries], self._symmetric(cotangents[0]).astype(zeros.dtype)
        )
        half: Tensor = solve(*inputs, dense)
        both_sides: Tensor = solve(*inputs, half.T)
        return [-both_sides[entries], DisconnectedType()()]


class Solve(FactorOp):
    """Q^-1 b, for a matrix b."""

    step, gufunc_signature = Step.SOLVE, "(m),(f),(n,k)->(n,k)"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [inputs[2].type()])

    def infer_shape(self, *context: Any) -> Any:
        return [context[-1][2]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        """With x = Q^-1 b and y = Q^-1 (its cotangent): y for b, and -y x^T for Q."""
        y: Tensor = self(*inputs[:2], cotangents[0].astype(inputs[0].dtype))
        outer = (y[self.analysed.rows] * outputs[0][self.analysed.columns]).sum(axis=1)
        return [-self._symmetric(outer), DisconnectedType()(), y]


def _flat(array: Array, dtype: type) -> Array:
    return np.ascontiguousarray(array, dtype).reshape(-1)


class _LoadJax(GraphRewriter):
    """Loading PyTensor's JAX mode sets JAX's precision, so it waits for a graph in that mode."""

    def apply(self, fgraph: Any) -> None:
        importlib.import_module(".pytensor_jax", __package__)


# This is here because unpickling a function imports only this module, and rewrites nothing.
optdb.register("gmrfcore_load_jax", _LoadJax(), "jax", position=100)
if importlib.util.find_spec("numba"):
    importlib.import_module(".pytensor_numba", __package__)
