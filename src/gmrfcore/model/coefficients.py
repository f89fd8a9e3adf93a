"""Coordinates for the intercept and the coefficients, in which the default samplers are at ease.

A covariate far from zero is nearly the intercept over again, and rounding then spoils the factor,
so it is centred. And the data may bound a coefficient on one side only, as when a level of a factor
has no cases. No Gaussian stands in for that, so such directions are kept apart.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from .._support.types import Bools, Floats
from .regression import Regression


class Seen(Protocol):
    """Rows, as an `Observations` describes them."""

    @property
    def informative(self) -> Bools: ...

    @property
    def two_sided(self) -> Bools: ...


@dataclass(frozen=True)
class Coordinates:
    """betas = basis @ a + one_sided @ b, where a and b are independent under the prior.

    Each of b is normal with unit variance. An intercept with a flat prior stays the first of a.
    """

    basis: Floats
    one_sided: Floats


def plain(regression: Regression) -> Coordinates:
    """The betas as they are."""
    n = len(regression.mean)
    return Coordinates(np.eye(n), np.zeros((n, 0)))


def centred(regression: Regression, data: Seen, separate: bool) -> Coordinates:
    """`separate` asks for the one-sided directions to be kept apart."""
    design, basis = regression.design, plain(regression).basis
    means, sds = design.mean(axis=0), design.std(axis=0)
    if regression.has_intercept:  # a column of mostly zeros stays sparse
        basis[0, 1:] = np.where((np.abs(means) > sds) & (sds > 0), -means, 0)[1:]
    if not separate or not design.size or (data.two_sided == data.informative).all():
        return Coordinates(basis, basis[:, :0])
    directions, pivots = _unseen(design[data.two_sided] @ basis, design @ basis)
    directions = basis @ directions
    precision = directions.T @ (regression.precision[:, None] * directions)
    if not pivots or np.linalg.matrix_rank(precision / _sizes(precision)) < len(pivots):
        return Coordinates(basis, basis[:, :0])
    one_sided = np.linalg.solve(np.linalg.cholesky(precision), directions.T).T
    if np.abs(design[data.informative] @ one_sided).max(initial=0) < 2:
        return Coordinates(basis, basis[:, :0])  # the prior holds them, so they are near normal
    basis = np.delete(basis, pivots, axis=1)
    basis -= one_sided @ (one_sided.T @ (regression.precision[:, None] * basis))
    return Coordinates(basis, one_sided)


def _sizes(matrix: Floats) -> Floats:
    roots = np.sqrt(np.diag(matrix)) + 1e-150
    return np.outer(roots, roots)


def _unseen(seen: Floats, whole: Floats) -> tuple[Floats, list[int]]:
    """Sparse directions, in columns, that change no row of `seen`; and a pivot for each.

    Each is a column less its fit by the earlier ones, so the first column is a pivot only if no
    row is seen at all.
    """
    sizes = np.abs(whole).max(axis=0) + 1e-300
    scaled = np.asarray(np.linalg.qr(seen / sizes, mode="r"))
    kept: list[int] = []
    pivots, directions = [], []
    for k in range(len(sizes) if len(seen) else 0):
        fit = linalg.lstsq(scaled[:, kept], scaled[:, k])[0] if kept else np.zeros(0)
        if np.linalg.norm(scaled[:, k] - scaled[:, kept] @ fit) > 1e-9:
            kept.append(k)
            continue
        direction = np.zeros(len(sizes))
        direction[kept], direction[k] = np.where(np.abs(fit) > 1e-9, -fit, 0), 1
        pivots.append(k)
        directions.append(direction / sizes)
    return np.reshape(directions, (-1, len(sizes))).T, pivots
