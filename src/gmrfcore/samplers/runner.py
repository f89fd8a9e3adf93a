"""Run the chains of any sampler: seeds, threads, progress and Ctrl-C."""

import math
import os
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from .. import _checks
from .._memory import require_memory
from .._typing import Array, Seed
from ..results.posterior import Posterior
from .chain import Chain, Sampler

# Chains take turns of about this long, so that an interrupted run has draws from all of them.
_TURN_SECONDS = 0.15
# A run is not lengthened past this unless the user asks for the draws.
_MOST_UNASKED_BYTES = 4e9


@dataclass
class Run:
    """Arrays (chain, draw, ...) by name, each chain's totals, and facts about the run."""

    trace: dict[str, Array]
    totals: list[Any]
    info: dict[str, Any]


class _Job:
    """A chain, started on its first turn, and its rows of the trace."""

    def __init__(self, sampler: Sampler, seed: np.random.SeedSequence, warmup: int) -> None:
        self.sampler = sampler
        self.arguments = (np.random.Generator(np.random.SFC64(seed)), warmup)
        self.trace: dict[str, Array] = {}
        self.total = warmup
        self.chain: Chain | None = None
        self.batch = 1

    @property
    def done(self) -> int:
        return self.chain.iteration if self.chain else 0

    def take_turn(self) -> None:
        self.chain = self.chain or self.sampler.start(*self.arguments)
        started = time.perf_counter()
        self.chain.advance(min(self.batch, self.total - self.done), self.trace)
        pace = _TURN_SECONDS / (time.perf_counter() - started + 1e-6)
        self.batch = max(1, int(self.batch * min(pace, 4)))


def chain_seeds(rng: Seed, n: int) -> list[np.random.SeedSequence]:
    """Independent seeds. A Generator is advanced, as by any other draw from it."""
    entropy = _checks.generator(rng).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(n)


def run(
    sampler: Sampler,
    describe: Callable[[Run], Posterior],
    *,
    draws: int | None,
    warmup: int | None,
    chains: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Posterior:
    """Sample, and label the result with `describe`.

    After Ctrl-C the result has the draws that every chain has made, if there are any.
    """
    stages = sampler.default_draws if draws is None else (_checks.integer(draws, "draws"),)
    warmup = sampler.default_warmup if warmup is None else _checks.integer(warmup, "warmup", 0)
    chains = _checks.integer(chains, "chains")
    n_jobs = _n_cores() if n_jobs in (None, -1) else _checks.integer(n_jobs, "n_jobs")
    require_memory(
        _run_bytes(sampler, chains, stages[0]),
        f"A run of {chains} chains with {stages[0]:,} draws each",
        "Ask for fewer draws or chains.",
    )
    jobs = [_Job(sampler, seed, warmup) for seed in chain_seeds(rng, chains)]
    trace: dict[str, Array] = {}
    started = time.perf_counter()

    def result(kept: int) -> Posterior:
        totals = [job.chain.totals() for job in jobs if job.chain]
        info = {"warmup": warmup, "seconds": time.perf_counter() - started}
        return describe(Run({name: rows[:, :kept] for name, rows in trace.items()}, totals, info))

    try:
        with threadpool_limits(1), _progress_bar(progress) as bar:
            for stage in stages:
                _lengthen(trace, sampler, chains, stage)
                for k, job in enumerate(jobs):
                    job.trace, job.total = {name: trace[name][k] for name in trace}, warmup + stage
                bar.total = chains * (warmup + stage)
                _take_turns(jobs, min(n_jobs, chains), bar)
                posterior = result(stage)
                has_room = _run_bytes(sampler, chains, 3 * stage) < _MOST_UNASKED_BYTES
                if stage == stages[-1] or not has_room or not posterior._faults():
                    break
                del posterior
    except KeyboardInterrupt:
        kept = min(job.done for job in jobs) - warmup
        if kept <= 0:
            raise
        warnings.warn(f"Interrupted: each chain has {kept} draws.", stacklevel=3)
        return result(kept)
    return posterior


def _run_bytes(sampler: Sampler, chains: int, draws: int) -> float:
    per_draw = 8.0 * sum(math.prod(shape) for shape in sampler.shapes.values())
    return chains * (draws * per_draw + sampler.chain_bytes(draws))


def _lengthen(trace: dict[str, Array], sampler: Sampler, chains: int, draws: int) -> None:
    for name, shape in sampler.shapes.items():
        rows = np.empty((chains, draws, *shape))
        if name in trace:
            rows[:, : trace[name].shape[1]] = trace[name]
        trace[name] = rows


def _take_turns(jobs: list[_Job], n_threads: int, bar: Any) -> None:
    waiting = deque(jobs)
    running: dict[futures.Future[None], _Job] = {}
    # Leaving this block waits for the turns in hand, and no longer.
    with futures.ThreadPoolExecutor(n_threads, "gmrfcore") as pool:
        while waiting or running:
            while waiting and len(running) < n_threads:
                job = waiting.popleft()
                running[pool.submit(job.take_turn)] = job
            for future in futures.wait(running, 0.2, futures.FIRST_COMPLETED).done:
                job = running.pop(future)
                if error := future.exception():
                    error.add_note(f"In chain {jobs.index(job)}, at iteration {job.done}.")
                    raise error
                if job.done < job.total:
                    waiting.append(job)
            bar.update(sum(job.done for job in jobs) - bar.n)


def _progress_bar(progress: bool | None) -> Any:
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(desc="Sampling", disable=not _checks.flag(progress, "progress"))


def _n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
