"""The arrays of a run's draws, which grow with it and are thinned when memory is short."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import checks
from .._support.memory import memory_limit, require_memory
from .._support.threads import thread_pool
from .._support.types import Array
from ..results.derived import Drawn
from .chain import Sampler, Trace
from .jobs import Job

# Past this size, arrays of draws are stored in single precision.
MOST_DOUBLE_BYTES = 1.5e9
# The arrays do not grow past this size unless the user asks for the draws.
MOST_UNASKED_BYTES = 3.5e9
# Past this number, risks that follow from the other draws are computed when they are needed.
MOST_STORED_RISKS = 8e6


class Storage:
    """Arrays (chain, draw, ...) by name, for a run that starts with this many draws."""

    def __init__(
        self, sampler: Sampler, keep: Sequence[str] | None, chains: int, draws: int
    ) -> None:
        self.sampler, self.chains = sampler, chains
        keep = list(sampler.shapes) if keep is None else checks.names(keep)
        for name in keep:
            checks.choice(name, "Each name in keep", list(sampler.shapes))
        keep += sampler.hyperparameters
        self.shapes = {k: shape for k, shape in sampler.shapes.items() if k in keep or not shape}
        self.arrays: dict[str, Array] = {}
        self.kept, self.recipe = list(self.shapes), sampler.recipe
        self.itemsize = 8 if self._n_bytes(draws, 8) < MOST_DOUBLE_BYTES else 4
        if (
            self.recipe
            and {"risk", *self.recipe.matrices} <= self.shapes.keys()
            and chains * draws * math.prod(self.shapes["risk"]) > MOST_STORED_RISKS
        ):
            del self.shapes["risk"]
        require_memory(
            self._n_bytes(draws, self.itemsize),
            f"A run of {chains} chains with {draws:,} draws each",
            "Ask for fewer draws (thin= runs as long and stores less) or chains, or name the "
            "arrays to store with keep=.",
        )

    def follow(self, jobs: list[Job]) -> None:
        """Store all that a checkpoint has."""
        if "risk" in jobs[0].trace.arrays:
            self.shapes = {name: self.sampler.shapes[name] for name in self.kept}

    def draws(self, n: int) -> dict[str, Drawn]:
        """The first n of each chain."""
        draws: dict[str, Any] = {name: rows[:, :n] for name, rows in self.arrays.items()}
        if self.recipe and "risk" in self.kept and "risk" not in draws:
            draws["risk"] = self.recipe.of(draws, f"f{self.itemsize}")
        return {name: draws[name] for name in self.kept}

    def _n_bytes(self, draws: int, itemsize: int) -> float:
        per_draw = itemsize * sum(float(math.prod(shape)) for shape in self.shapes.values())
        return self.chains * (draws * per_draw + self.sampler.chain_bytes(draws))

    def has_room(self, draws: int) -> bool:
        """When the arrays grow, the old draws and the new exist side by side."""
        return self._n_bytes(draws, self.itemsize) < min(MOST_UNASKED_BYTES, memory_limit() / 2)

    def plan(self, stages: tuple[int, ...], thin: int) -> list[tuple[int, int]]:
        """The draws stored and the thinning at each stage, given stages that double."""
        plan = [(stages[0], thin)]
        for stage in stages[1:]:
            draws, spacing = plan[-1]
            has_room = self.has_room(draws + stage)
            if has_room and len(plan) == 1 and self.sampler.has_short_stage:
                plan.append((draws + draws // 4, thin))
            plan.append((stage, thin) if has_room else (draws, 2 * spacing))
        return plan

    def prepare(self, jobs: list[Job], draws: int, thin: int) -> None:
        """Make room for this stage. On a thread of its own, Ctrl-C cannot leave it half done."""
        with thread_pool(1) as pool:
            pool.submit(self._prepare, jobs, draws, thin).result()

    def _prepare(self, jobs: list[Job], draws: int, thin: int) -> None:
        for job in jobs:
            job.busy = True
        for name, shape in self.shapes.items():
            if name not in self.arrays or self.arrays[name].shape[1] != draws:
                dtype = f"f{self.itemsize if shape else 8}"
                self.arrays[name] = np.empty((self.chains, draws, *shape), dtype)
            for job, rows in zip(jobs, self.arrays[name], strict=True):
                if job.n_draws:
                    step = thin // job.trace.thin
                    kept = job.trace.arrays[name][step - 1 : job.n_draws : step]
                    rows[: len(kept)] = kept
                job.trace.arrays = {**job.trace.arrays, name: rows}
        for job in jobs:
            job.trace, job.total = Trace(job.trace.arrays, thin), job.warmup + draws * thin
            job.busy = False


def still_to_run(plan: list[tuple[int, int]], jobs: list[Job]) -> list[tuple[int, int]]:
    """A stored run may be past the first stages, or have been thinned on a smaller machine."""
    made, least_thin = max(job.done for job in jobs) - jobs[0].warmup, jobs[0].trace.thin
    plan = [(draws, thin) for draws, thin in plan if draws * thin >= made]
    draws, thin = plan[0]
    if len(plan) > 1 and draws * thin == made and thin < least_thin:
        del plan[0]  # it had failed, and been thinned for the next
    return [(draws * thin // max(thin, least_thin), max(thin, least_thin)) for draws, thin in plan]
