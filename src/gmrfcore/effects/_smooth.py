"""A smooth function of a covariate."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Floats, Label, RasterLike
from ..inputs.covariates import read_numbers
from ..model.components import Block, Component, Term
from ..model.hyperparameters import Spread
from ..model.splines import Spline
from ._base import ByRow, Effect, Given, Reading

_USUAL_KNOTS, _MOST_KNOTS = 20, 200
_USUAL_KNOTS_OF_RASTERS = 10  # each is evaluated at every pixel


class Smooth(Effect):
    """A penalised cubic spline of a covariate, which averages zero over the rows.

    Its straight line is not penalised, so it needs no linear term beside it. The rest has
    variances with a geometric mean of ``1 / precision``, whatever the units of `x`. The draws are
    the spline's coefficients; `Posterior.curve` gives its values.

    Parameters
    ----------
    x : array_like, str or raster
        A number for each row. In a `LatticeModel` it may be a raster, which is smoothed pixel by
        pixel.
    n_knots : int, optional
        From 4 to 200; by default 20, or 10 for a raster. They are evenly spaced from the least `x`
        to the greatest, and beyond those the curve is straight.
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
        x: ArrayLike | RasterLike | str,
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
        super().__init__(Spread(precision, variance, sd), None, cast(ArrayLike, x), weights)
        self._n_knots = None if n_knots is None else checks.integer(n_knots, "n_knots", 4)
        if (self._n_knots or 0) > _MOST_KNOTS:
            raise ValueError(f"n_knots must be at most {_MOST_KNOTS}; got {n_knots}.")
        self._period = None if period is None else checks.positive(period, "period")

    def _read(self, index: list[Label], name: str) -> Reading:
        column = read_numbers(index, np.arange(len(index)), name)
        spline = self._spline(column.levels, None, _USUAL_KNOTS, name)
        return spline, column, spline.basis(column.levels)

    def _of_layer(
        self, name: str, x: Floats, weights: Floats, scale: float, typical: float
    ) -> tuple[Component, Spline]:
        """It averages zero under these weights. `typical` is the precision of all the variation."""
        if self._weights is not None:
            raise ValueError(f"The smooth {name!r} is of a raster, and so takes no weights.")
        spline = self._spline(x, weights, _USUAL_KNOTS_OF_RASTERS, f"The raster of {name!r}")
        spline, typical = replace(spline, column=name), self._first_guess * typical
        precision = self._spread.hyperparameter(f"{name}_precision", scale, typical)
        return Component(name, spline, self._blocks(spline), precision, None), spline

    def _spline(self, values: Floats, weights: Floats | None, n_knots: int, name: str) -> Spline:
        x = values % self._period if self._period else values
        if len(np.unique(x)) < 3 or np.ptp(x) <= 1e-12 * np.abs(values).max():
            within = " within the period" * bool(self._period)
            raise ValueError(f"{name} needs at least 3 distinct values{within} to be smoothed.")
        return Spline.over(values, self._n_knots or n_knots, self._period, weights)

    def _blocks(self, mapper: Spline) -> list[Block]:
        n, means = len(mapper.nodes), mapper.means
        lines: list[Floats] = [] if mapper.is_cyclic else [np.arange(n) - means @ np.arange(n)]
        normals = means[None] / np.linalg.norm(means)
        return [Block([Term(mapper.penalty())], n - 1 - len(lines), [], False, lines, normals)]
