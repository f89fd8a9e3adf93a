"""How long a run goes on. A stage is the draws that each chain stores, and their thinning."""

import math

from ..results import convergence
from ..results.posterior import Posterior
from .chain import Sampler
from .draws import Storage, still_to_run
from .jobs import Job

Stage = tuple[int, int]

_LEAST_DRAWS = 50  # of a chain; fewer say little of their own autocorrelation
# A run for a given ESS grows by at least the first factor and at most the second. It gives up when
# it has this many times the draws asked for, or the most of a default run if that is more.
_LEAST_GROWTH, _MOST_GROWTH, _MOST_DRAWS_EACH = 1.1, 2.5, 40


class Doubling:
    """The draws that were asked for, or the sampler's own stages until the run has converged."""

    def __init__(
        self, storage: Storage, draws: tuple[int, ...], thin: int, jobs: list[Job]
    ) -> None:
        self.plan = still_to_run(storage.plan(draws, thin), jobs)

    def first(self) -> Stage:
        return self.plan.pop(0)

    def after(self, stage: Stage, posterior: Posterior) -> Stage | None:
        is_over = not self.plan or not convergence.faults(posterior)
        return None if is_over or convergence.frozen_chains(posterior) else self.plan.pop(0)


class Target:
    """Each stage is as long as the last suggests that the slowest quantity needs."""

    def __init__(self, storage: Storage, ess: int, thin: int, jobs: list[Job]) -> None:
        sampler, job = storage.sampler, jobs[0]
        self.storage, self.start = storage, (first_draws(sampler, ess, len(jobs)), thin)
        if job.total > job.warmup:  # a checkpoint goes on to the end of the stage that it was in
            self.start = (job.total - job.warmup) // job.trace.thin, job.trace.thin
        self.most = thin * max(sampler.default_draws[-1], _MOST_DRAWS_EACH * ess // len(jobs))

    def first(self) -> Stage:
        return self.start

    def after(self, stage: Stage, posterior: Posterior) -> Stage | None:
        (draws, thin), growth = stage, convergence.shortfall(posterior)
        if growth <= 1 or draws * thin >= self.most or convergence.frozen_chains(posterior):
            return None
        growth = min(max(_LEAST_GROWTH * growth**0.8, _LEAST_GROWTH), _MOST_GROWTH)
        longer = min(math.ceil(growth * draws), math.ceil(self.most / thin))
        return (longer, thin) if self.storage.has_room(draws + longer) else (draws, 2 * thin)


def first_draws(sampler: Sampler, ess: int, chains: int) -> int:
    """Even for independent draws, the least of many estimates of ESS is below their number."""
    n_quantities = sum(math.prod(v) for k, v in sampler.shapes.items() if k not in sampler.stats)
    return max(
        math.ceil((ess + 2 * math.log(n_quantities) * math.sqrt(ess)) / chains), _LEAST_DRAWS
    )


def warmup_for(sampler: Sampler, ess: int | None) -> int:
    """A short run cannot repay the last of the tuning."""
    share = 1 if ess is None else min(max(ess / 1000, sampler.least_warmup), 1)
    return round(share * sampler.default_warmup)
