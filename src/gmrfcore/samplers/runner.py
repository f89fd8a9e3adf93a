"""Run any sampler: settings, seeds, storage, progress, and how long to go on."""

import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from .. import _checks
from .._memory import memory_limit, require_memory
from .._typing import Array, Seed
from ..results.posterior import Posterior
from .chain import Sampler, Trace
from .checkpoint import Checkpoint
from .jobs import Job, as_executor, take_turns

# Past this size, arrays of draws are stored in single precision.
_MOST_DOUBLE_BYTES = 1.5e9
# A run is not lengthened past this size unless the user asks for the draws.
_MOST_UNASKED_BYTES = 3.5e9


@dataclass
class Run:
    """Arrays (chain, draw, ...) by name, the chains, and facts about the run."""

    trace: dict[str, Array]
    jobs: list[Job]
    info: dict[str, Any]


def chain_seeds(rng: Seed, n: int) -> list[np.random.SeedSequence]:
    """Independent seeds. A Generator is advanced, as by any other draw from it."""
    entropy = _checks.generator(rng).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(n)


def n_threads(n_jobs: int | None) -> int:
    """The argument, or the number of cores that this process may use."""
    if n_jobs not in (None, -1):
        return _checks.integer(n_jobs, "n_jobs")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def progress_bar(progress: bool | None, label: str) -> Any:
    """By default it shows in a terminal or a notebook, and stays out of logs."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(desc=label, disable=not _checks.flag(progress, "progress"))


class _Storage:
    """The arrays of draws, which grow with the run."""

    def __init__(self, sampler: Sampler, keep: Any, chains: int, draws: int) -> None:
        self.sampler, self.chains = sampler, chains
        keep = sampler.shapes if keep is None else [keep] if isinstance(keep, str) else list(keep)
        for name in keep:
            _checks.choice(name, "Each name in keep", list(sampler.shapes))
        self.shapes = {k: shape for k, shape in sampler.shapes.items() if k in keep or not shape}
        self.arrays: dict[str, Array] = {}
        self.itemsize = 8
        self.itemsize = 8 if self.n_bytes(draws) < _MOST_DOUBLE_BYTES else 4
        require_memory(
            self.n_bytes(draws),
            f"A run of {chains} chains with {draws:,} draws each",
            "Ask for fewer draws (thin= runs as long and stores less) or chains, or name the "
            "arrays to store with keep=.",
        )

    def n_bytes(self, draws: int) -> float:
        per_draw = self.itemsize * sum(float(math.prod(shape)) for shape in self.shapes.values())
        return self.chains * (draws * per_draw + self.sampler.chain_bytes(draws))

    def lengthen(self, jobs: list[Job], draws: int) -> None:
        for name, shape in self.shapes.items():
            self.arrays[name] = np.empty(
                (self.chains, draws, *shape), f"f{self.itemsize if shape else 8}"
            )
            for job, rows in zip(jobs, self.arrays[name], strict=True):
                if job.n_draws:
                    rows[: job.n_draws] = job.trace.arrays[name][: job.n_draws]
                job.trace.arrays = {**job.trace.arrays, name: rows}
        for job in jobs:
            job.total = job.warmup + draws * job.trace.thin


def run(
    sampler: Sampler,
    describe: Callable[[Run], Posterior],
    *,
    draws: int | None,
    warmup: int | None,
    chains: int,
    thin: int | None,
    keep: Sequence[str] | None,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
    executor: Any,
    checkpoint: str | os.PathLike[str] | None,
) -> Posterior:
    """Sample, and label the result with `describe`.

    After Ctrl-C the result has the draws that every chain has made, if there are any.
    """
    stages = sampler.default_draws if draws is None else (_checks.integer(draws, "draws"),)
    warmup = sampler.default_warmup if warmup is None else _checks.integer(warmup, "warmup", 0)
    thin = sampler.default_thin if thin is None else _checks.integer(thin, "thin")
    chains, executor = _checks.integer(chains, "chains"), as_executor(executor)
    width, storage = min(n_threads(n_jobs), chains), _Storage(sampler, keep, chains, stages[0])
    jobs = [Job(sampler, seed, warmup) for seed in chain_seeds(rng, chains)]
    for job in jobs:
        job.trace = Trace({}, thin)
    file = None
    if checkpoint is not None:
        settings = {"draws": stages, "warmup": warmup, "chains": chains, "thin": thin}
        seed = None if rng is None else jobs[0].seed.entropy
        file = Checkpoint(
            checkpoint, sampler.identity(), settings | {"keep": list(storage.shapes), "rng": seed}
        )
        file.load(jobs)
    started = time.perf_counter()

    def result(kept: int) -> Posterior:
        info = {"warmup": warmup, "thin": thin, "seconds": time.perf_counter() - started}
        return describe(Run({k: rows[:, :kept] for k, rows in storage.arrays.items()}, jobs, info))

    def report() -> bool:
        bar.total = chains * jobs[0].total
        bar.update(sum(job.done for job in jobs) - bar.n)
        return bool(file and file.due)

    def save() -> None:
        if file:
            file.save(jobs)

    try:
        with threadpool_limits(1), progress_bar(progress, "Sampling") as bar:
            for stage in stages:
                if any(job.n_draws > stage for job in jobs):
                    continue  # the stored run had gone past this stage
                storage.lengthen(jobs, stage)
                take_turns(jobs, width, executor, report, save)
                save()
                posterior = result(stage)
                has_room = storage.n_bytes(3 * stage) < min(_MOST_UNASKED_BYTES, memory_limit() / 2)
                if stage == stages[-1] or not has_room or not posterior._faults():
                    return posterior
                del posterior  # so that its draws are freed when the arrays grow
    except KeyboardInterrupt:
        save()
        kept = min(job.n_draws for job in jobs)
        if not kept:
            raise
        warnings.warn(f"Interrupted: each chain has {kept} draws.", stacklevel=4)
        posterior = result(kept)
        posterior.info["interrupted"] = True
        return posterior
    raise AssertionError("unreachable")
