"""Coordinates for the intercept and the coefficients, in which they are standard normal noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._support.archive import record
from ..._support.types import Floats
from ...model import coefficients
from ...model.regression import Regression
from .coefficients import Beliefs

WIDTH = 5  # of the belief that the regression is near the data's level, in the data's scale


@record("BetaBasis")
@dataclass(frozen=True)
class BetaBasis:
    """betas = centre + basis @ white. White noise then covers the prior, or what is plausible."""

    centre: Floats
    basis: Floats
    prior_mean: Floats
    prior_precision: Floats
    n_given: int = 0  # the last columns are for the entries of held.py, and not for noise
    # The last coefficients are the last of the noise as it is, with the precisions at these scales.
    scales: tuple[int, ...] = ()

    @property
    def n_white(self) -> int:
        return self.basis.shape[1] - self.n_given

    def with_scaled(self, scales: list[int]) -> "BetaBasis":
        """With more coefficients, whose precisions are hyperparameters."""
        n, white = len(scales), self.n_white
        basis = np.insert(np.pad(self.basis, [(0, n), (0, 0)]), [white] * n, 0, axis=1)
        basis[len(self.basis) :, white : white + n] = np.eye(n)
        centre = np.pad(self.centre, (0, n))
        return replace(self, centre=centre, basis=basis, scales=tuple(scales))


def beta_basis(fixed: Regression, data: Beliefs) -> BetaBasis:
    """The prior, times a weak belief that the regression is near the data's level."""
    one_sided = coefficients.centred(fixed, data, separate=True).one_sided
    offsets = (fixed.design @ one_sided)[data.informative]
    offsets *= np.abs(offsets) > 1e-9 * np.abs(offsets).max(axis=0, initial=0)
    rows = np.flatnonzero(data.informative)[~offsets.any(axis=1)]
    counts, roots = np.bincount(data.source[rows])[data.source[rows]], np.sqrt(fixed.precision)
    weights = 1 / (WIDTH * data.scale[rows] * np.sqrt(counts))
    # A coefficient that is bounded on one side is believed to be well out on the other.
    empty = data.empty[data.informative]
    sides = np.sign(np.where(empty, -1, 1) @ np.sign(offsets))
    leaning = 3 * one_sided.T * fixed.precision
    q, r = np.linalg.qr(np.vstack([weights[:, None] * fixed.design[rows], np.diag(roots), leaning]))
    basis = np.ascontiguousarray(linalg.solve_triangular(r, np.eye(len(r))) if len(r) else r)
    targets = np.r_[
        weights * data.level[rows],
        roots * fixed.mean,
        leaning @ fixed.mean + 3.3 * sides,
    ]
    return BetaBasis(basis @ (targets @ q), basis, fixed.mean, fixed.precision)
