"""A sparse log determinant, solve and Gaussian density for JAX, with gradients."""

from typing import Any

from ._support.extras import require

require("jax")

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from jax.typing import ArrayLike  # noqa: E402

from .autodiff import jax_rules  # noqa: E402
from .autodiff.analysis import OnPattern, refuse_sparse  # noqa: E402

__all__ = ["Precision"]


def _floats(**named: Any) -> list[jax.Array]:
    """The arrays in their common floating type, which is at least single precision."""
    arrays = []
    for name, array in named.items():
        refuse_sparse(array, name)
        arrays.append(jnp.asarray(array))
        if jnp.iscomplexobj(arrays[-1]):
            raise TypeError(f"{name} must hold real numbers; its type is {arrays[-1].dtype}.")
    dtype = jnp.promote_types(jnp.result_type(*arrays, float), jnp.float32)
    return [array.astype(dtype) for array in arrays]


class Precision(OnPattern):
    """Precision matrices with one sparse pattern, as differentiable functions of their entries.

    The methods work under ``jit``, ``vmap``, ``grad`` and ``jvp``, on the CPU. Their `values` are a
    vector of the entries of both triangles, as `values` gives it, and the matrix is the symmetric
    part of those. Single precision is factorised in double.

    Parameters
    ----------
    Q : sparse or dense square matrix
        Only its pattern counts: its stored entries, their transposes and the diagonal.

    Examples
    --------
    >>> import jax
    >>> from gmrfcore import precisions
    >>> from gmrfcore.jax import Precision
    >>> Q = precisions.ar1(10, 0.5)
    >>> precision = Precision(Q)
    >>> values = precision.values(Q)
    >>> slope = jax.grad(lambda tau: precision.logdet(tau * values))(2.0)
    >>> round(float(slope), 4)
    5.0
    """

    def logdet(self, values: ArrayLike) -> jax.Array:
        """Return the log determinant, or NaN if the matrix is not positive definite.

        Parameters
        ----------
        values : vector
            The matrix's entries on the pattern.
        """
        (entries,) = _floats(values=values)
        self._analysed.check_values(entries.shape)
        return jax_rules.logdet(self._analysed, entries)

    def solve(self, values: ArrayLike, b: ArrayLike) -> jax.Array:
        """Return ``Q^-1 b``, which is all NaN if the matrix is not positive definite.

        Parameters
        ----------
        values : vector
            The matrix's entries on the pattern.
        b : vector or matrix
            A matrix has a right-hand side in each column.
        """
        entries, sides = _floats(values=values, b=b)
        self._analysed.check_values(entries.shape)
        self._analysed.check_sides(sides.shape)
        return jax_rules.solve(self._analysed, entries, sides)

    def logpdf(self, values: ArrayLike, x: ArrayLike) -> jax.Array:
        """Return the log density of a Gaussian field with mean zero and this precision matrix.

        It is minus infinity if the matrix is not positive definite.

        Parameters
        ----------
        values : vector
            The matrix's entries on the pattern.
        x : array
            A point, or points with the nodes on the last axis, each of which gets a density.
        """
        entries, points = _floats(values=values, x=x)
        self._analysed.check_values(entries.shape)
        self._analysed.check_points(points.shape)
        return jax_rules.logpdf(self._analysed, entries, points)
