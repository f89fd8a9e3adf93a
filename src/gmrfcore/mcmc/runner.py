"""Run any sampler: settings, seeds, progress, and how long to go on."""

import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._support import checks
from .._support.blas import one_blas_thread
from .._support.checks import warn
from .._support.cores import n_threads
from .._support.types import FilePath, Seed
from ..results.posterior import Posterior
from .chain import Sampler, Trace
from .checkpoint import Checkpoint, has_warmup
from .draws import Storage
from .jobs import Job, as_executor, take_turns
from .stages import Doubling, Stage, Target, first_draws, warmup_for


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that every `sample` method has, as the user gave them."""

    draws: int | None
    ess: int | None
    warmup: int | None
    chains: int
    thin: int | None
    keep: Sequence[str] | None
    rng: Seed
    n_jobs: int | None
    progress: bool | None
    executor: Executor | None
    checkpoint: FilePath | None


@dataclass
class Run:
    """Arrays (chain, draw, ...) by name, the chains, and facts about the run."""

    trace: dict[str, Any]
    jobs: list[Job]
    info: dict[str, Any]


def chain_seeds(rng: Seed, n: int) -> list[np.random.SeedSequence]:
    """Independent seeds. A Generator is advanced, as by any other draw from it."""
    entropy = checks.generator(rng).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(n)


def progress_bar(progress: bool | None, label: str) -> tqdm:
    """By default it shows in a terminal or a notebook, and stays out of logs."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(desc=label, disable=not checks.flag(progress, "progress"))


def run(sampler: Sampler, describe: Callable[[Run], Posterior], settings: Settings) -> Posterior:
    """Sample, and label the result with `describe`.

    After Ctrl-C the result has the draws that every chain has made, if there are any.
    """
    draws, warmup, thin = settings.draws, settings.warmup, settings.thin
    if draws is not None and settings.ess is not None:
        raise ValueError("Give draws or ess, not both.")
    ess = None if settings.ess is None else checks.integer(settings.ess, "ess")
    stages = sampler.default_draws if draws is None else (checks.integer(draws, "draws"),)
    warmup = warmup_for(sampler, ess) if warmup is None else checks.integer(warmup, "warmup", 0)
    if settings.warmup is None and has_warmup(settings.checkpoint, sampler.former_warmup):
        warmup = sampler.former_warmup or warmup
    thin = sampler.default_thin if thin is None else checks.integer(thin, "thin")
    chains, executor = checks.integer(settings.chains, "chains"), as_executor(settings.executor)
    width = min(n_threads(settings.n_jobs), chains)
    storage = Storage(
        sampler, settings.keep, chains, first_draws(sampler, ess, chains) if ess else stages[0]
    )
    jobs = [Job(sampler, seed, warmup) for seed in chain_seeds(settings.rng, chains)]
    for job in jobs:
        job.trace = Trace({}, thin)
    file = None
    if settings.checkpoint is not None:
        chosen = {"draws": stages, "warmup": warmup, "chains": chains, "thin": thin}
        seed = None if settings.rng is None else jobs[0].seed.entropy
        file = Checkpoint(
            settings.checkpoint,
            sampler,
            ({"ess": ess} if ess else {}) | chosen | {"keep": storage.kept, "rng": seed},
        )
        file.load(jobs)
        storage.follow(jobs)
    started = time.perf_counter()

    def result(kept: int) -> Posterior:
        seconds = time.perf_counter() - started
        info = {"warmup": warmup, "thin": jobs[0].trace.thin, "seconds": seconds}
        info |= {"ess": ess} if ess else {}
        return describe(Run(storage.draws(kept), jobs, info))

    def report() -> bool:
        bar.total = chains * jobs[0].total
        bar.update(sum(job.done for job in jobs) - bar.n)
        return bool(file and file.due)

    def save() -> None:
        if file:
            file.save(jobs)

    def reach(draws: int, thin: int) -> Posterior:
        storage.prepare(jobs, draws, thin)
        take_turns(jobs, width, executor, report, save)
        save()
        return result(draws)

    plan = Target(storage, ess, thin, jobs) if ess else Doubling(storage, stages, thin, jobs)
    try:
        with one_blas_thread(), progress_bar(settings.progress, "Sampling") as bar:
            sampler.prepare([job.stored for job in jobs], warmup)
            stage: Stage | None = plan.first()
            while stage:
                posterior = reach(*stage)
                if stage := plan.after(stage, posterior):
                    del posterior  # so that its draws are freed when the arrays grow
            return posterior
    except KeyboardInterrupt:
        if any(job.busy for job in jobs):  # a second Ctrl-C did not wait for the turns in hand
            raise
        save()
        kept = min(job.n_draws for job in jobs) if storage.arrays else 0
        if not kept:
            raise
        warn(f"Interrupted: each chain has {kept} draws.")
        posterior = result(kept)
        posterior.info["interrupted"] = True
        return posterior
