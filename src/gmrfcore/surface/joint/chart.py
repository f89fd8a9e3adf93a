"""Coordinates in which the hyperparameters' posterior is nearly standard normal.

A hyperparameter's scale is its logarithm: for the range in cells, for a variance that of the
precision, and for the correlation between periods that of the correlation time. That of a loading
is linear, and that of a partial correlation its logit. From a position, _chart.pyx reaches the
scales in four maps:

    linear   centre + root @ position
    bend     a standard deviation that may be near 0 has a long tail on the log scale, and a wall
             on the other side. On that side of a crossover the standard deviation itself is
             made linear, and on the other the tail is folded to a normal one.
    ridge    the data fix the field's variance at their own frequencies, so the precision follows
             the range along a curve
    clamp    softly into the prior's support
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._support.archive import record
from ..._support.types import Draws, Floats
from ...correlation import functions
from ...mcmc.adaptation import fit_student
from ...model.components import Component
from ...model.hyperparameters import Hyperparameter, Loading
from ...model.problem import Problem
from ...model.study import Study
from ...priors import Improper

_KNOT_SPACING = 0.25  # in the log range; a spectrum's shape changes little over it
_NO_CROSSOVER = -math.inf
# The linear map is this much wider than the posterior, as the noise holds the hyperparameters back.
WIDENING = 1.3
# A bend is fitted only from this many draws, and to a log scale with at least this sd.
_LEAST_TO_BEND, _LEAST_BENT_SD = 30, 0.4


@dataclass(frozen=True)
class Places:
    """Where the hyperparameters are among the scales. One that a model lacks is `spare`."""

    range: int
    precision: int
    time: int
    spare: int  # the last scale, which stays at zero
    precisions: list[int]  # by outcome, from `precision` on
    partials: list[int]  # of the correlations between those


@dataclass(frozen=True)
class SourcePlaces:
    """The same for those of one source."""

    effect: int  # the precision of its nugget
    parameters: list[int]  # the family's
    loading: int
    spare: int

    @property
    def dispersion(self) -> int:
        """That of the family's parameters which scales the precision of its noise."""
        return self.parameters[-1] if self.parameters else self.spare


@dataclass(frozen=True)
class Axis:
    """A free scale. Its hyperparameter's coordinate is scale / power + origin."""

    scale: int
    member: Hyperparameter
    origin: float
    low: float
    high: float
    softness: float  # of the clamp


@dataclass(frozen=True)
class Knots:
    """Log ranges, evenly spaced."""

    first: float
    spacing: float
    count: int

    @property
    def values(self) -> Floats:
        return self.first + self.spacing * np.arange(self.count)

    def blend(self, log_range: float | Floats) -> Floats:
        """The weights of a quadratic B-spline, with the knots on the last axis."""
        inner = np.clip((log_range - self.first) / self.spacing, 0.5, self.count - 1.5)
        gaps = np.abs(np.subtract.outer(inner, np.arange(self.count)))
        return np.where(gaps < 0.5, 0.75 - gaps**2, np.maximum(1.5 - gaps, 0) ** 2 / 2)


@record("ChartPlan3")
@dataclass(frozen=True)
class ChartPlan:
    """What warm-up learns of the maps. The first three are by axis, and `ridge` is by knot."""

    centre: Floats
    root: Floats
    crossovers: Floats
    ridge: Floats

    def position(self, table: "ScaleTable", scales: Floats) -> Floats:
        """The inverse of the maps."""
        bent = _unbend_all(_straighten(table, self.ridge, scales[None]), self.crossovers)[0]
        return np.linalg.solve(self.root, bent - self.centre)


class ScaleTable:
    """A study's hyperparameters as scales: the free ones' axes, and the values of the others."""

    def __init__(self, study: Study, n_rows: int) -> None:
        field, self.names, self.n_rows = study.field, list(study.hyperparameters), n_rows
        self.members, spare = list(study.hyperparameters.values()), len(self.names)
        between = field.covariance
        self.places = places = Places(
            self.place(field.range),
            self.place(field.precision),
            self.place(field.persistence),
            spare,
            list(map(self.place, between.precisions if between else [field.precision])),
            list(map(self.place, between.partials if between else [])),
        )
        self.n_nodes = {
            self.place(own.precision): len(own.nodes)
            for problem in study.sources.values()
            for own in problem.components
        }
        self.origins = math.log(field.lattice.cell_size) * (np.arange(spare + 1) == places.range)
        self.axes, self.fixed = list[Axis](), np.zeros(spare + 1)
        # The range comes first, because the ridge depends on it.
        for scale in sorted(range(spare), key=lambda k: (k != places.range, k == places.time)):
            member = self.members[scale]
            if member.prior is None:
                self.fixed[scale] = self._scale(scale, member.coordinate(member.fixed))
                continue
            low, high = sorted(self._scale(scale, end) for end in (member.low, member.high))
            softness = min((high - low) / 4, 0.5)
            self.axes.append(Axis(scale, member, self.origins[scale], low, high, softness))
        self.knots = self._knots()

    def place(self, member: Hyperparameter | None) -> int:
        return self.members.index(member) if member else len(self.members)

    def places_of(self, problem: Problem, nugget: Component | None) -> SourcePlaces:
        return SourcePlaces(
            effect=self.place(nugget.precision if nugget else None),
            parameters=list(map(self.place, problem.data.parameters)),
            loading=self.place(problem.data.field_loading),
            spare=self.places.spare,
        )

    def _scale(self, place: int, coordinate: float) -> float:
        return self.members[place].power * (coordinate - self.origins[place])

    @property
    def range_bounds(self) -> tuple[float, float]:
        """The least and the greatest log range."""
        if self.axes and self.axes[0].scale == self.places.range:
            return self.axes[0].low, self.axes[0].high
        return self.fixed[self.places.range], self.fixed[self.places.range]

    def _knots(self) -> Knots:
        """Their spline covers the ranges that the prior allows."""
        low, high = (max(end, math.log(functions.SHORTEST_RANGE)) for end in self.range_bounds)
        n_pieces = max(math.ceil((high - low) / _KNOT_SPACING - 1e-6), 1)
        spacing = max((high - low) / n_pieces, 1e-3)
        return Knots(low - spacing / 2, spacing, n_pieces + 2)

    def first_guess(self) -> tuple[Floats, Floats]:
        """Typical scales, and a cautious guess at their posterior standard deviations."""
        scales, sds = self.fixed.copy(), np.zeros(len(self.fixed))
        for axis in self.axes:
            member = axis.member
            margin = min((member.high - member.low) / 4, 0.2)
            centre = min(max(member.centre, member.low + margin), member.high - margin)
            scales[axis.scale] = self._scale(axis.scale, centre)
            n = min(self.n_rows, self.n_nodes.get(axis.scale, self.n_rows))
            sds[axis.scale] = min(2 / math.sqrt(n + 8), prior_sd(member), margin * 2)
        return scales, sds

    def reported(self, scales: Floats) -> Draws:
        """The hyperparameters by name, from scales on the last axis."""
        return {
            name: member.value(own / member.power + origin) if member.prior else member.fixed
            for name, member, own, origin in zip(
                self.names, self.members, scales.T, self.origins, strict=False
            )
        }


def prior_sd(member: Hyperparameter) -> float:
    """Roughly, of a free scale."""
    if member.prior is None or isinstance(member.prior, Improper):
        return math.inf
    low, high = member.prior.quantile([0.16, 0.84])
    if not (0 < low < high or isinstance(member, Loading)):
        return math.inf
    return abs(member.power**2 * (member.coordinate(high) - member.coordinate(low))) / 2


def fit_chart(table: ScaleTable, history: Floats, ridge: Floats) -> ChartPlan:
    """From scales in rows. The first guess at their sds counts for a few draws."""
    values = _straighten(table, ridge, history)
    crossovers = np.array(
        [
            _NO_CROSSOVER
            if axis.scale == table.places.range or isinstance(axis.member, Loading)
            else _fit_crossover(column)
            for axis, column in zip(table.axes, values.T, strict=True)
        ]
    )
    reach = np.diag(table.first_guess()[1][[axis.scale for axis in table.axes]])
    centre, root = fit_student(_unbend_all(values, crossovers), reach)
    return ChartPlan(centre, np.ascontiguousarray(WIDENING * root), crossovers, ridge)


def _straighten(table: ScaleTable, ridge: Floats, history: Floats) -> Floats:
    """Undo the clamps and the ridge. The columns become those of the axes."""
    values = np.empty((len(history), len(table.axes)))
    for column, axis in zip(values.T, table.axes, strict=True):
        scale = history[:, axis.scale]
        above, below = np.maximum([scale - axis.low, axis.high - scale], 1e-14) / axis.softness
        column[:] = scale + axis.softness * np.log(np.expm1(-above) / np.expm1(-below))
        if axis.scale in table.places.precisions:
            column -= table.knots.blend(history[:, table.places.range]) @ ridge
    return values


def _unbend(values: Floats, crossover: float) -> tuple[Floats, Floats]:
    """The inverse of the bend, and its derivative."""
    if crossover == _NO_CROSSOVER:
        return values, np.ones_like(values)
    log_sds = np.minimum((crossover - values) / 2, 700)
    flat = special.exprel(-np.exp(log_sds))
    x = log_sds + np.exp(log_sds) + np.log(flat)
    speed = np.sqrt(1 - 4 * np.minimum(x, 0))
    return crossover - np.where(x < 0, 1 - speed, 2 * x), 1 / (flat * speed)


def _unbend_all(values: Floats, crossovers: Floats) -> Floats:
    bent = values.copy()
    for column, crossover in zip(bent.T, crossovers, strict=True):
        column[:] = _unbend(column, crossover)[0]
    return bent


def _fit_crossover(values: Floats) -> float:
    """The crossover that makes these log precisions most nearly normal."""
    if len(values) < _LEAST_TO_BEND or values.std() < _LEAST_BENT_SD:
        return _NO_CROSSOVER

    def misfit(crossover: float) -> float:
        bent, slopes = _unbend(values, crossover)
        return math.log(bent.std()) - np.log(slopes).mean()

    return min([_NO_CROSSOVER, *(np.median(values) + np.arange(-3, 1.1, 0.5))], key=misfit)
