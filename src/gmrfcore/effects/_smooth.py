"""A smooth function of a covariate."""

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Floats, Label
from ..inputs.covariates import read_numbers
from ..model.components import Block, Term
from ..model.hyperparameters import Spread
from ..model.splines import Spline
from ._base import ByRow, Effect, Given, Reading

_USUAL_KNOTS, _MOST_KNOTS = 20, 200


class Smooth(Effect):
    """A penalised cubic spline of a covariate, which averages zero over the rows.

    Its straight line is not penalised, so it needs no linear term beside it. The rest has
    variances with a geometric mean of ``1 / precision``, whatever the units of `x`. The draws are
    the spline's coefficients; `Posterior.curve` gives its values.

    Parameters
    ----------
    x : array_like or str
        A number for each row.
    n_knots : int, optional
        From 4 to 200; by default 20. They are evenly spaced from the least `x` to the greatest,
        and beyond those the curve is straight.
    period : float, optional
        It makes the curve repeat, as with 12 for months. It then has no straight line.

    Examples
    --------
    >>> from gmrfcore import effects
    >>> effects.Smooth("month", period=12, sd=0.2)
    Smooth(sd=0.2)
    """

    def __init__(
        self,
        x: ArrayLike | str,
        *,
        n_knots: int | None = None,
        period: float | None = None,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        weights: ByRow = None,
    ) -> None:
        if x is None:
            raise TypeError("x must have a number for each row, or name a column.")
        super().__init__(Spread(precision, variance, sd), None, x, weights)
        self._n_knots = _USUAL_KNOTS if n_knots is None else checks.integer(n_knots, "n_knots", 4)
        if self._n_knots > _MOST_KNOTS:
            raise ValueError(f"n_knots must be at most {_MOST_KNOTS}; got {n_knots}.")
        self._period = None if period is None else checks.positive(period, "period")

    def _read(self, index: list[Label], name: str) -> Reading:
        column = read_numbers(index, np.arange(len(index)), name)
        x = column.levels % self._period if self._period else column.levels
        if len(np.unique(x)) < 3 or np.ptp(x) <= 1e-12 * np.abs(column.levels).max():
            within = " within the period" * bool(self._period)
            raise ValueError(f"{name} needs at least 3 distinct values{within} to be smoothed.")
        spline = Spline.over(column.levels, self._n_knots, self._period)
        return spline, column, spline.basis(column.levels)

    def _blocks(self, mapper: Spline) -> list[Block]:
        n, means = len(mapper.nodes), mapper.means
        lines: list[Floats] = [] if mapper.is_cyclic else [np.arange(n) - means @ np.arange(n)]
        normals = means[None] / np.linalg.norm(means)
        return [Block([Term(mapper.penalty())], n - 1 - len(lines), [], False, lines, normals)]
