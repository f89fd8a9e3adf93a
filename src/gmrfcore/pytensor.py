"""A sparse log determinant, solve and Gaussian density for PyTensor and PyMC, with gradients."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._support.extras import require

if [int(part) for part in re.findall(r"\d+", require("pytensor").__version__)] < [2, 36]:
    raise ImportError("This needs PyTensor 2.36 or later. Run: pip install --upgrade pymc pytensor")

import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .autodiff import pytensor_ops as ops
from .autodiff.analysis import OnPattern, refuse_sparse

__all__ = ["Precision"]


def _floats(**named: Any) -> list[ops.Tensor]:
    """The tensors in their common floating type, which is at least single precision."""
    tensors = []
    for name, array in named.items():
        refuse_sparse(array, name)
        tensors.append(pt.as_tensor_variable(array))
        if tensors[-1].dtype.startswith("complex"):
            raise TypeError(f"{name} must hold real numbers; its type is {tensors[-1].dtype}.")
    floats = [tensor.dtype for tensor in tensors if tensor.dtype.startswith("float")]
    dtype = np.result_type("float32", *floats).name if floats else pytensor.config.floatX
    return [tensor.astype(dtype) for tensor in tensors]


class Precision(OnPattern):
    """Precision matrices with one sparse pattern, as differentiable functions of their entries.

    The methods return tensors, for PyTensor's C, Numba and JAX modes. Their `values` are a vector
    of the entries of both triangles, as `values` gives it, and the matrix is the symmetric part of
    those. Single precision is factorised in double.

    Parameters
    ----------
    Q : sparse or dense square matrix
        Only its pattern counts: its stored entries, their transposes and the diagonal.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> from gmrfcore import precisions
    >>> from gmrfcore.pytensor import Precision
    >>> Q = precisions.ar1(10, 0.5)
    >>> precision, tau = Precision(Q), pt.dscalar("tau")
    >>> slope = pt.grad(precision.logdet(tau * precision.values(Q)), tau)
    >>> round(float(slope.eval({tau: 2.0}, mode="FAST_COMPILE")), 4)
    5.0
    """

    def logdet(self, values: TensorVariable | ArrayLike) -> TensorVariable:
        """Return the log determinant, or NaN if the matrix is not positive definite.

        Parameters
        ----------
        values : vector
            The matrix's entries on the pattern.
        """
        (entries,) = _floats(values=values)
        return self._apply(ops.LogDet, entries)

    def solve(
        self, values: TensorVariable | ArrayLike, b: TensorVariable | ArrayLike
    ) -> TensorVariable:
        """Return ``Q^-1 b``, which is all NaN if the matrix is not positive definite.

        Parameters
        ----------
        values : vector
            The matrix's entries on the pattern.
        b : vector or matrix
            A matrix has a right-hand side in each column.
        """
        entries, sides = _floats(values=values, b=b)
        self._analysed.check_sides(sides.type.shape)
        if sides.ndim == 1:
            return self._apply(ops.Solve, entries, sides[:, None]).squeeze(1)
        return self._apply(ops.Solve, entries, sides)

    def logpdf(
        self, values: TensorVariable | ArrayLike, x: TensorVariable | ArrayLike
    ) -> TensorVariable:
        """Return the log density of a Gaussian field with mean zero and this precision matrix.

        It is minus infinity if the matrix is not positive definite.

        Parameters
        ----------
        values : vector
            The matrix's entries on the pattern.
        x : tensor
            A point, or points with the nodes on the last axis, each of which gets a density.
        """
        entries, points = _floats(values=values, x=x)
        analysed, determinant = self._analysed, self._apply(ops.LogDet, entries)
        analysed.check_points(points.type.shape)
        points = pt.specify_shape(points, (*[None] * (points.ndim - 1), analysed.n))
        squares = (points[..., analysed.rows] * points[..., analysed.columns] * entries).sum(-1)
        constant = np.array(analysed.n * np.log(2 * np.pi), entries.dtype)
        density = (determinant - squares - constant) / 2
        return pt.switch(pt.isnan(determinant), -np.inf, density)

    def _apply(self, op: type[ops.FactorOp], values: ops.Tensor, *sides: ops.Tensor) -> ops.Tensor:
        self._analysed.check_values(values.type.shape)
        return op(self._analysed)(values, ops.Factorize(self._analysed)(values), *sides)
