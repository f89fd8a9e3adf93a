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
from ...model.study import Study
from ...results.totals import SurfaceTotals
from .. import legacy
from ..sampler import LatticeSampler
from ._trajectories import Batch
from .domain import Domain
from .records import Record, draws_of
from .warmup import Kernels, Pilot

_MOST_ROWS = 16  # in a batch; more would save no time, and leave the cache
_MANY_ROWS = 2000  # leave the hyperparameters nearly normal, so that little warm-up is needed
_LEAST_TO_REFIT = 60  # a shorter warm-up has too few draws to better the pilot's transport


class JointSampler(LatticeSampler):
    default_warmup, least_warmup = 300, 0.5
    default_draws = (1000, 2000, 4000, 8000)
    has_short_stage = True

    def __init__(
        self, problem: Problem | Study, surface_draws: int | None = 0, chains: int = 1
    ) -> None:
        stats: dict[str, tuple[int, ...]] = {
            "acceptance": (),
            "hyper_acceptance": (),
            "n_steps": (),
        }
        super().__init__(problem, stats, surface_draws, chains)
        if len(self.study.periods.of_row) >= _MANY_ROWS:
            self.former_warmup, self.default_warmup, self.least_warmup = 300, 150, 0.7

    def identity(self) -> Identity:
        return "JointSampler", *self._identity()

    def prepare(self, states: Sequence[State | None], warmup: int) -> None:
        legacy.upgrade(states, self.problem.observations.link)
        stored = [state for state in states if state]
        if stored:
            self.padding = stored[0]["padding"]
        if all(state and state.get("position") for state in states):
            self.domain = Domain(self.study, self.padding)
            return
        pilot = Pilot(self.study, warmup)
        if not stored:
            self.padding = pilot.padding_needed()
        is_same = self.padding == pilot.domain.padding
        self.domain = pilot.domain if is_same else Domain(self.study, self.padding)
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

    STATE = ("padding", "position", "surface", "other_surfaces")
    sampler: JointSampler
    other_surfaces: Sequence[SurfaceTotals] = ()  # of the sources after the first

    def begin(self) -> None:
        sampler = self.sampler
        self.padding = sampler.padding
        self.surface, *self.other_surfaces = map(sampler.new_totals, sampler.study.sources)
        self.position = sampler.first_position.scattered(sampler.domain, self.rng, self.warmup // 3)
        self.restore()

    def restore(self) -> None:
        self.kernels = Kernels(self.sampler.domain, self.position, self.rng)
        self.batch, self.records = Batch(_MOST_ROWS, self.kernels.density), list[Record]()

    def _begin_records(self) -> None:
        sampler, surfaces = self.sampler, [self.surface, *self.other_surfaces]
        for source, surface in zip(sampler.domain.sources[::-1], surfaces[::-1], strict=True):
            outer, later = sampler.outer_nodes(source.name), next(iter(self.records), None)
            self.records.insert(0, Record(sampler.domain, source, surface, outer, later))

    def advance(self, n: int, trace: Trace) -> None:
        position = self.position
        while n and position.age < self.warmup:
            self.kernels.tune()
            if self.warmup >= _LEAST_TO_REFIT and position.age == self.warmup // 3:
                self.kernels.refit_or_keep(np.r_[position.settled, position.window()])
            elif self.warmup >= _LEAST_TO_REFIT and position.age == self.warmup * 3 // 4:
                self.kernels.rechart(np.r_[position.settled, position.history])
            self.iteration, n = max(self.iteration, position.age), n - 1
        if n and not self.records:
            self._begin_records()
        for first in range(0, n, _MOST_ROWS):
            count = min(n - first, _MOST_ROWS)
            self._fill_batch(count)
            self.store(trace, count, self.draws(count))

    def _fill_batch(self, n_rows: int) -> None:
        """The kernel stops for each surface that is kept, and for coefficients that are held."""
        position, row, recorder = self.position, 0, self.records[0].recorder
        while row < n_rows:
            count = 1 if position.transport.held else min(n_rows - row, self.surface.until_kept())
            self.kernels.move_held()
            trajectories = self.kernels.trajectories
            trajectories.run(count, position.control, self.rng, self.batch, recorder, row)
            for record in self.records:
                record.update(trajectories.point)
            row += count

    def draws(self, count: int) -> dict[str, Array]:
        """The first rows of the last batch, by name."""
        domain, rows = self.sampler.domain, self.batch
        acceptance, study = np.asarray(rows.acceptance)[:count], domain.study
        betas, effects = np.asarray(rows.betas)[:count], np.asarray(rows.effect)[:count]
        draws = domain.scales.reported(np.asarray(rows.scales)[:count])
        draws = study.first.hyper.gathered(draws, (count,))
        for source in domain.sources:
            problem, own = source.problem, draws_of(source, betas, effects)
            risk = problem.observations.risk(np.asarray(rows.predictor)[:count, source.rows])
            own["risk"] = risk if problem.pooling is None else (problem.pooling @ risk.T).T
            own["lognormal_ratio"] = np.asarray(rows.lognormal_ratio)[:count, source.rows]
            if "coef" in own:
                is_own = study.own_columns(source.name)
                draws["coef"], own["coef"] = own["coef"][:, ~is_own], own["coef"][:, is_own]
            draws |= {study.name(source.name, name): values for name, values in own.items()}
        stats = {"acceptance": acceptance, "hyper_acceptance": acceptance}
        return {**draws, **stats, "n_steps": np.asarray(rows.n_steps)[:count]}
