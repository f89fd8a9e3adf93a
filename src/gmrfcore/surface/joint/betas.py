"""Coordinates for the intercept and the coefficients, in which they are standard normal noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._support.archive import record
from ..._support.types import Floats
from ...model import coefficients
from ...model.observations import Observations
from ...model.regression import Regression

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

    @property
    def n_white(self) -> int:
        return self.basis.shape[1] - self.n_given


def beta_basis(fixed: Regression, data: Observations) -> BetaBasis:
    """The prior, times a weak belief that the regression is near the data's level."""
    one_sided = coefficients.centred(fixed, data, separate=True).one_sided
    offsets = (fixed.design @ one_sided)[data.informative]
    offsets *= np.abs(offsets) > 1e-9 * np.abs(offsets).max(axis=0, initial=0)
    rows = fixed.design[data.informative][~offsets.any(axis=1)]
    weight, roots = (
        1 / (WIDTH * data.scale * math.sqrt(max(len(rows), 1))),
        np.sqrt(fixed.precision),
    )
    # A coefficient that is bounded on one side is believed to be well out on the other.
    empty = ~data.bounded[0][data.informative]
    sides = np.sign(np.where(empty, -1, 1) @ np.sign(offsets))
    leaning = 3 * one_sided.T * fixed.precision
    q, r = np.linalg.qr(np.vstack([weight * rows, np.diag(roots), leaning]))
    basis = np.ascontiguousarray(linalg.solve_triangular(r, np.eye(len(r))) if len(r) else r)
    targets = np.r_[
        np.full(len(rows), weight * data.level()),
        roots * fixed.mean,
        leaning @ fixed.mean + 3.3 * sides,
    ]
    return BetaBasis(basis @ (targets @ q), basis, fixed.mean, fixed.precision)
