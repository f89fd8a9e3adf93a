"""The default sampler of the lattice model: the field moves with its hyperparameters.

One short pilot chain finds the posterior, and with it the padding and a first transport. Each
chain starts from a scattered draw under that transport, and fits its own in warm-up. Nothing
adapts afterwards. _density.pyx has the map from a position to the field, and _trajectories.pyx
the iterations.
"""

import copy
from collections.abc import Sequence

import numpy as np

from ..._support.types import Array, Identity
from ...mcmc.chain import Chain, State, Trace
from ...model.problem import Problem
from .. import legacy
from .._totals import Totals
from ..padding import Padding
from ..sampler import LatticeSampler
from ._recorder import Recorder
from ._trajectories import Batch
from .cosine import Synthesis
from .domain import Domain
from .warmup import Kernels, Pilot

_MOST_ROWS = 16  # in a batch; more would save no time, and leave the cache
_LEAST_TO_REFIT = 60  # a shorter warm-up has too few draws to better the pilot's transport


class JointSampler(LatticeSampler):
    default_warmup = 300
    default_draws = (1000, 2000, 4000, 8000)
    has_short_stage = True

    def __init__(self, problem: Problem, surface_draws: int | None = 0, chains: int = 1) -> None:
        stats: dict[str, tuple[int, ...]] = {
            "acceptance": (),
            "hyper_acceptance": (),
            "n_steps": (),
        }
        super().__init__(problem, stats, surface_draws, chains)

    def identity(self) -> Identity:
        return "JointSampler", *self._identity()

    def prepare(self, states: Sequence[State | None], warmup: int) -> None:
        legacy.upgrade(states, self.problem.observations.link)
        stored = [state for state in states if state]
        if stored:
            self.padding = stored[0]["padding"]
        if all(state and state.get("position") for state in states):
            self.domain = Domain(self.padded())
            return
        pilot = Pilot(self.problem, warmup)
        if not stored:
            self.padding = pilot.padding_needed()
        self.domain = pilot.domain if self.padding == Padding() else Domain(self.padded())
        self.first_position = pilot.position_on(self.domain)

    def new_chain(self, rng: np.random.Generator, warmup: int) -> Chain:
        return JointChain(self, rng, warmup)

    def resume(self, snapshot: State) -> Chain:
        if snapshot.get("position"):
            return super().resume(snapshot)
        # It is of an earlier sampler. Its draws are kept, and this one warms up again.
        chain = self.start(self.stored_generator(snapshot), snapshot["warmup"])
        chain.iteration = snapshot["iteration"]
        chain.surface = copy.deepcopy(snapshot["surface"])
        chain.restore()
        return chain


class JointChain(Chain):
    """It fits its transport after a third of warm-up, and its chart again after three quarters."""

    STATE = ("padding", "position", "surface")
    sampler: JointSampler

    def begin(self) -> None:
        sampler = self.sampler
        self.padding, self.surface = sampler.padding, sampler.new_totals()
        self.position = sampler.first_position.scattered(sampler.domain, self.rng, self.warmup // 3)
        self.restore()

    def restore(self) -> None:
        self.kernels = Kernels(self.sampler.domain, self.position, self.rng)
        self.totals = Totals(self.surface)
        self.outer_nodes = Synthesis(self.sampler.domain.layout, self.sampler.outer_nodes())
        self.batch = Batch(_MOST_ROWS, self.kernels.density)
        self.recorder = Recorder(
            self.sampler.domain.surface, self.kernels.density.pieces, self.totals
        )

    def advance(self, n: int, trace: Trace) -> None:
        position = self.position
        while n and position.age < self.warmup:
            self.kernels.tune()
            if self.warmup >= _LEAST_TO_REFIT and position.age == self.warmup // 3:
                self.kernels.refit_or_keep(np.r_[position.settled, position.window()])
            elif self.warmup >= _LEAST_TO_REFIT and position.age == self.warmup * 3 // 4:
                self.kernels.rechart(np.r_[position.settled, position.history])
            self.iteration, n = max(self.iteration, position.age), n - 1
        while n:
            count = 1 if position.transport.held else min(n, _MOST_ROWS, self.surface.until_kept())
            self.kernels.move_held()
            self.kernels.trajectories.run(
                count, position.control, self.rng, self.batch, self.recorder
            )
            self.totals.flush()
            if self.surface.is_due:
                self._keep()
            self.store(trace, count, self.draws(count))
            n -= count

    def _keep(self) -> None:
        point, recorder = self.kernels.trajectories.point, self.recorder
        outer = self.outer_nodes.field(point.coefficients) + np.float32(recorder.level)
        if self.sampler.problem.observations.link != "identity":
            outer = np.exp(outer.clip(None, 88))
        betas = np.asarray(point.betas)[: self.batch.betas.shape[1]]
        values = self.sampler.domain.scales.reported(np.asarray(point.scales)).values()
        self.surface.keep(recorder.field, recorder.factor, betas, outer, [recorder.level, *values])

    def draws(self, count: int) -> dict[str, Array]:
        """The first rows of the last batch, by name."""
        problem, rows = self.sampler.problem, self.batch
        acceptance = np.asarray(rows.acceptance)[:count]
        return {
            **self.sampler.domain.scales.reported(np.asarray(rows.scales)[:count]),
            **problem.regression.split(np.asarray(rows.betas)[:count]),
            "unstructured": np.asarray(rows.effect)[:count],
            "risk": problem.observations.risk(np.asarray(rows.predictor)[:count]),
            "lognormal_ratio": np.asarray(rows.lognormal_ratio)[:count],
            "acceptance": acceptance,
            "hyper_acceptance": acceptance,
            "n_steps": np.asarray(rows.n_steps)[:count],
        }
