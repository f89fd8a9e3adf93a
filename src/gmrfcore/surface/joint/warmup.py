"""How the default lattice sampler finds the posterior, and learns its transport there.

    pilot   | 8 | 16 | 60 | 60 ...    a new transport after each window, until it has settled
    chain   | a third | to three quarters | the last quarter | draws
                      ^ a new transport   ^ a new chart

The step is tuned throughout. docs/lattice-sampler.md says what each fit uses.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from ..._support.archive import record
from ..._support.memory import aligned_zeros
from ..._support.types import Array, Floats
from ...lattice.lattice import mesh_of
from ...lattice.padding import Padding
from ...model.study import Study
from ..padding import first_padding, packing_for, padding_for
from . import chart
from ._density import Density
from ._modes import normals
from ._trajectories import Batch, Trajectories
from .domain import Domain
from .held import held_among
from .survey import N_SAMPLES, Sample
from .transport import TransportPlan, fit_transport

# The mean length of a trajectory. A quarter turn, 1.57, would give independent noise; a little more
# offsets the correlation that rejections leave.
_ANGLE = 1.85
_MOST_STEPS, _FIRST_STEP, _LONGEST_STEP = 400, 0.2, 0.8
_TARGET = 0.87  # high, because the largest of many R-hats passes only if most draws are fresh
_SPEED_LIMIT = 3.5  # a standard normal momentum exceeds it once in 2,000 draws
_SCATTER = 1.2  # of a chain's first hyperparameters, in posterior sds
_CALM = 15  # updates that a step is taken to have had, where the transport has hardly changed

# The pilot's windows. Short ones carry it towards the posterior, and it stops after the first long
# one in which it has settled. A short warm-up gets a short pilot.
_PILOT_WINDOWS, _SHORT_PILOT_WINDOWS, _SHORT_WARMUP = (8, 16, *[60] * 6), (8, 16, 16), 100
# It has settled if each scale has drifted less than this much plus this many of its sds,
_DRIFT, _DRIFT_SDS = 0.2, 1.5
# and the squares of its n normal noises, which should sum to n, are under this many n plus this.
_MOST_SQUARES, _SQUARES_MARGIN = 1.6, 20
# It pads for the log range this many sds above its mean, plus a margin: about its 99% quantile.
_PADDED_SDS, _PADDED_MARGIN = 2.2, 0.05
# A fresh point is drawn in while its log density is below the centre's by this much, plus this
# much for each new noise and each row. A typical draw is lower by a half for each.
_WILD, _WILD_EACH = 100, 5
# A chain can move if this many of so many trajectories have this chance of being accepted.
_N_LIKELY, _N_TRIES, _LIKELY = 3, 12, 0.2


class StepControl(TypedDict):
    """The leapfrog step, and what steers it in warm-up."""

    step: float
    angle: float  # the mean length of a trajectory, as an angle of the rotation
    target: float  # the acceptance rate
    least: float
    greatest: float
    # In warm-up only. Far from the posterior, it sheds the energy that would fling the
    # hyperparameters as far out on the other side.
    speed_limit: float
    count: int  # of updates; later ones are smaller


@record("Position")
@dataclass
class Position:
    """A position, its transport, and what it has seen since that was fitted."""

    transport: TransportPlan
    settled: Floats  # the scales that it was fitted to, in rows
    control: StepControl
    noise: Array
    others: Floats
    held: Floats  # the coefficients that trajectories do not move
    length: int  # of the present window
    age: int = 0  # iterations of warm-up
    history: list[Floats] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)

    def window(self) -> Floats:
        """The window's scales, less the first quarter, which goes to settling."""
        return np.array(self.history[self.length // 4 :])

    def wants_sample(self) -> bool:
        """Whether the last iteration is one of a few, evenly spaced, that end with the window."""
        spacing = max(self.length * 3 // 4 // N_SAMPLES, 1)
        left = self.length - len(self.history)
        return left in range(0, min(N_SAMPLES * spacing, self.length * 3 // 4), spacing)

    def scattered(self, domain: Domain, rng: np.random.Generator, length: int) -> "Position":
        """A new position, a little more dispersed than the posterior seems to be."""
        noise, others = np.empty_like(self.noise), rng.standard_normal(len(self.others))
        normals(rng, noise)
        others[len(others) - len(domain.axes) :] *= _SCATTER / chart.WIDENING
        return Position(
            self.transport,
            self.settled,
            self.control | {"count": 0},
            noise,
            others,
            self.held.copy(),
            length,
        )


def _position_at(
    domain: Domain, transport: TransportPlan, settled: Floats, step: float
) -> Position:
    """At the origin."""
    control = StepControl(
        step=step,
        angle=_ANGLE,
        target=_TARGET,
        least=_ANGLE / _MOST_STEPS,
        greatest=_LONGEST_STEP,
        speed_limit=_SPEED_LIMIT,
        count=0,
    )
    noise = np.zeros(domain.layout.n_coefficients, np.float32)
    return Position(
        transport, settled, control, noise, np.zeros(transport.n_others(domain)), np.zeros(0), 0
    )


class Kernels:
    """The kernels that move a position."""

    def __init__(self, domain: Domain, position: Position, rng: np.random.Generator) -> None:
        self.domain, self.position, self.rng = domain, position, rng
        stored, position.noise = position.noise, aligned_zeros(len(position.noise), np.float32)
        position.noise[:] = stored
        self._build(len(position.others) * (position.age == 0 < position.length))

    def _build(self, n_fresh: int) -> None:
        """The first of `others` have just been drawn, with no test that could reject them."""
        self.density: Density = self.position.transport.density(self.domain)
        self.batch = Batch(1, self.density)
        self._give_held()
        if n_fresh:
            self._draw_in(n_fresh)
        self.trajectories = Trajectories(
            self.density, self.position.noise, self.position.others, self.position.transport.jitter
        )
        if not math.isfinite(self.trajectories.point.density):
            values = self.domain.scales.reported(np.asarray(self.trajectories.point.scales))
            raise ValueError(f"The posterior is degenerate at {values}.")

    def _draw_in(self, n_fresh: int) -> None:
        """Halve them while the point is far less probable than at 0: a chain may stick there."""
        noise, others = self.position.noise, self.position.others
        centre = self.density.point(noise, np.r_[np.zeros(n_fresh), others[n_fresh:]]).density
        least = centre - _WILD - _WILD_EACH * (n_fresh + self.domain.weights.shape[0])
        for _ in range(10):
            if least < self.density.point(noise, others).density < math.inf:
                break
            others[:n_fresh] /= 2
        # If the field is very wide, as around a few clusters of cases, its noise can be wild too.
        calm = self.density.point(aligned_zeros(len(noise), np.float32), others).density
        least = calm - _WILD - _WILD_EACH * self.domain.weights.shape[0] - len(noise)
        for _ in range(10):
            if not self.density.point(noise, others).density < least:
                break
            noise /= 2

    def _give_held(self) -> None:
        if held := self.position.transport.held:
            np.asarray(self.density.given)[:] = held.entries(self.position.held)

    def move_held(self) -> None:
        """A slice step for each coefficient that is held, if there are any."""

        def log_density() -> float:
            self._give_held()
            return self.trajectories.refresh()

        if held := self.position.transport.held:
            held.step(self.position.held, log_density, self.rng)

    def tune(self) -> None:
        """One iteration of warm-up."""
        position, point = self.position, self.trajectories.point
        self.move_held()
        position.control = self.trajectories.run(1, position.control, self.rng, self.batch, None)
        position.age += 1
        position.history.append(np.array(point.scales))
        if position.wants_sample():
            values = np.take(point.field, self.domain.window_nodes).astype(np.float32)
            position.samples.append(
                Sample(values, np.array(self.batch.betas[0]), np.array(point.predictor))
            )

    def refit(self, history: Floats, length: int) -> None:
        """Fit the transport to these scales and the samples, and begin a window of this length.

        The hyperparameters and the modes' noise stay as they are, and other noise is drawn anew.
        """
        position = self.position
        position.transport = fit_transport(
            self.domain, history, position.samples, position.transport.held, self.rng
        )
        position.others = self.rng.standard_normal(position.transport.n_others(self.domain))
        position.settled, position.length, position.history, position.samples = (
            history,
            length,
            [],
            [],
        )
        self._keep_scales(count=0, n_fresh=len(position.others) - len(self.domain.axes))

    def refit_or_keep(self, history: Floats) -> None:
        """Refit, but go back if the chain could move before and cannot afterwards.

        Where the posterior bends sharply, new noise may land on a cliff beside it.
        """
        position, before = self.position, copy.copy(self.position)
        before.noise, before.control = position.noise.copy(), position.control.copy()
        moved = np.diff(position.window(), axis=0).any(axis=1)
        self.refit(history, 0)
        if (moved.mean() > 0.5 or not self.domain.axes) and not self._can_move():
            position.transport, position.others, position.control = (
                before.transport,
                before.others,
                before.control,
            )
            position.noise[:] = before.noise
            self._build(0)

    def _can_move(self) -> bool:
        position, n_likely = self.position, 0
        for _ in range(_N_TRIES):
            position.control = self.trajectories.run(
                1, position.control, self.rng, self.batch, None
            )
            n_likely += self.batch.acceptance[0] > _LIKELY
            if n_likely == _N_LIKELY:
                return True
        return False

    def rechart(self, history: Floats) -> None:
        """Fit the hyperparameters' coordinates alone. The point stays where it is."""
        self.position.transport = self.position.transport.with_chart(self.domain, history)
        self._keep_scales(count=_CALM, n_fresh=0)

    def _keep_scales(self, count: int, n_fresh: int) -> None:
        position, domain, scales = (
            self.position,
            self.domain,
            np.asarray(self.trajectories.point.scales),
        )
        coordinates = position.transport.chart.position(domain.scales, scales)
        position.others[len(position.others) - len(coordinates) :] = coordinates
        position.control["count"] = count
        self._build(n_fresh)


class Pilot:
    """A short chain, run until its transport fits where it is.

    Its seed is fixed, so that what it decides follows from the data alone.
    """

    def __init__(self, study: Study, warmup: int) -> None:
        self.domain = domain = Domain(study, first_padding(study))
        self.rng = np.random.Generator(np.random.SFC64(0))
        first, *lengths = _PILOT_WINDOWS if warmup >= _SHORT_WARMUP else _SHORT_PILOT_WINDOWS
        scales = domain.scales.first_guess()[0][None]
        origin = _position_at(
            domain, fit_transport(domain, scales, [], None, self.rng), scales, _FIRST_STEP
        )
        self.position = position = origin.scattered(domain, self.rng, first)
        kernels = Kernels(domain, position, self.rng)
        for length in [*lengths, 0]:
            for _ in range(position.length):
                kernels.tune()
            if not length or (position.length == lengths[-1] and self._has_settled()):
                break
            kernels.refit(position.window(), length)

    def _has_settled(self) -> bool:
        """Whether the window has no trend, and is where its transport was fitted."""
        position, window = self.position, self.position.window()
        early, late = (part.mean(axis=0) for part in np.array_split(window, 2))
        reach = _DRIFT + _DRIFT_SDS * window.std(axis=0)
        gap = np.maximum(np.abs(late - early), np.abs(late - position.settled.mean(axis=0)) / 1.5)
        noise = position.others[: len(position.others) - len(self.domain.axes)]
        return bool(
            (gap < reach).all() and noise @ noise < _MOST_SQUARES * len(noise) + _SQUARES_MARGIN
        )

    def padding_needed(self, may_pack: bool = True) -> Padding:
        """For the longest range that the draws make plausible."""
        study, ranges = self.domain.study, self.position.window()[:, self.domain.places.range]
        if not mesh_of(study.field.lattice).has_default_buffer:
            return Padding()
        longest = self.domain.scales.range_bounds[1]
        cells = math.exp(min(ranges.mean() + _PADDED_SDS * ranges.std() + _PADDED_MARGIN, longest))
        spectrum = study.field.spectrum
        return (packing_for if may_pack else padding_for)(
            study.inside, spectrum.name, spectrum.proxy, cells
        )

    def position_on(self, domain: Domain) -> Position:
        """One with a transport fitted to the last window, on a domain that may be padded."""
        window, samples = self.position.window(), self.position.samples
        held = held_among(domain.study, np.array([sample.betas for sample in samples]))
        transport = fit_transport(domain, window, samples, held, self.rng)
        position = _position_at(domain, transport, window, self.position.control["step"])
        if held:
            position.held = samples[-1].betas[held.betas].clip(*held.grids[:, [1, -2]].T)
        return position
