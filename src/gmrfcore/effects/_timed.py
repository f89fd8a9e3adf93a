"""The effects that run through time."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .. import precisions
from .._support import checks
from .._support.types import Array, Bools, Floats, Label
from ..inputs import levels, matching
from ..inputs.columns import Column
from ..inputs.times import read_times
from ..linalg.field import GMRF
from ..model import walks
from ..model.components import Block, Powers, Term
from ..model.hyperparameters import Spread
from ._base import ByRow, Effect, Given, Reading, one_node_a_row

# A walk's variance grows as its span to the power 2 order - 1. Empty rows may raise it this much.
_MOST_STRETCH = 1.6


class RandomWalk(Effect):
    """A random walk over the numbers, dates or periods in `index`, at any spacing.

    It sums to zero. Where values of a measured covariate nearly coincide, order 2 has at most 400
    of them as nodes, and is linear in between.

    Parameters
    ----------
    order : {1, 2}
        Order 1 penalises steps, and order 2 changes of slope. Order 2 leaves a straight line
        unpenalised, so it needs no linear term beside it.
    scale : bool
        Make the geometric mean of its variances ``1 / precision``, whatever the unit of time.
    precision, variance, sd, index, weights
        As for every effect: see `gmrfcore.effects`.
    """

    _role = "time"

    def __init__(
        self,
        order: int = 1,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        scale: bool = True,
        index: ByRow = None,
        weights: ByRow = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), None, index, weights)
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2; got {order!r}.")
        self._order, self._scale = order, checks.flag(scale, "scale")

    def _read(self, index: list[Label], name: str) -> Reading:
        times, order = read_times(index, name), self._order
        if len(times.steps) <= order:
            raise ValueError(f"{name} needs at least {order + 1} distinct times.")
        kept = walks.knots_among(times.steps, order)
        steps, scale = times.steps[kept], 1.0
        levels.refuse_close(steps, order, name)
        if self._scale:
            null_space = np.vander((steps - steps.mean()) / steps.std(), order)
            field = GMRF.intrinsic(walks.walk_structure(steps, order), null_space=null_space)
            scale = np.exp(np.log(field.variance()).mean())
        is_thinned = len(kept) < len(times.steps)
        mapper = walks.Walk("", times.labels[kept], steps, times.calendar, order, scale, is_thinned)
        loading = walks.interpolation(times.steps, steps)[times.codes]
        return mapper, Column(times.labels, times.codes), loading

    def _check_reach(self, name: str, mapper: walks.Walk, has_data: Bools, is_factor: bool) -> None:
        """Its scale, and an interaction's constraints, are taken over all the nodes."""
        seen = mapper.steps[has_data]
        if len(seen) < 2 or not (self._scale or is_factor):
            return
        if (np.ptp(mapper.steps) / np.ptp(seen)) ** (2 * self._order - 1) > _MOST_STRETCH:
            first, last = mapper.nodes[has_data][[0, -1]].tolist()
            checks.warn(
                f"The walk in {name!r} reaches far beyond its data, which run from {first} to "
                f"{last}. That changes its prior, and so the fitted past. To forecast, leave out "
                "the empty rows and use Posterior.predict."
            )

    def _blocks(self, mapper: walks.Walk) -> list[Block]:
        steps, n = mapper.steps, len(mapper.steps)
        structure = walks.walk_structure(steps, self._order) * mapper.scale
        line = [steps - steps.mean()] * (self._order == 2)
        return [Block([Term(structure)], n - self._order, [np.arange(n)], unpenalised=line)]


class AR1(Effect):
    """An autoregression over the whole numbers, dates or periods in `index`, gaps included.

    The marginal variance is ``1 / precision``.

    Parameters
    ----------
    rho : Prior or float, optional
        The correlation at a lag of one step. By default it is uniform on -1 to 1.
    stationary : bool
        If False it starts from zero, as in CARBayesST, and `precision` is that of each step.
    precision, variance, sd, index, weights
        As for every effect: see `gmrfcore.effects`.
    """

    _role = "time"
    _floor = -1.0

    def __init__(
        self,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        rho: Given = None,
        stationary: bool = True,
        index: ByRow = None,
        weights: ByRow = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), rho, index, weights)
        self._stationary = checks.flag(stationary, "stationary")

    def _read(self, index: list[Label], name: str) -> Reading:
        times = read_times(index, name)
        steps = checks.whole(times.steps)
        if (steps % 1).any() or np.ptp(steps) > 100 * len(index) + 1000:
            raise ValueError(
                f"{name} must count steps: whole numbers with few gaps, such as years, or dates."
            )
        every = range(int(steps[0]), int(steps[-1]) + 1)
        given = (
            dict(zip(steps.tolist(), times.labels.tolist(), strict=True))
            if times.calendar.unit
            else {}
        )
        nodes = matching.distinct([given.get(k) or times.calendar.label(k) for k in every], name)
        mapper = walks.Autoregression(
            "", nodes, np.array(every, float), times.calendar, self._stationary
        )
        return one_node_a_row(mapper, (steps - steps[0]).astype(np.intp)[times.codes])

    def _blocks(self, mapper: walks.Autoregression) -> list[Block]:
        n = len(mapper.nodes)
        path = precisions.path(n)
        inner: Floats = path.sum(axis=1) - 1
        inner[0] += not self._stationary
        power = -self._stationary
        matrices = [sparse.eye_array(n), -path, sparse.diags_array(inner)]
        terms = [Term(m, Powers(value=k, below=power, above=power)) for k, m in enumerate(matrices)]
        return [Block(terms, n)]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        times = (1 - len(nodes)) * self._stationary
        return lambda rho: times * (math.log1p(rho) + math.log1p(-rho))
