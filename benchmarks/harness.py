"""Shared by the benchmarks. Import it first: it limits every library to one thread."""

import os
import resource
import sys
import time
import warnings
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ.setdefault("OMP_THREAD_LIMIT", "1")
os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the data and the references
warnings.filterwarnings("ignore", "The run has not converged")


def one_core():
    """Pin this process to one core, for peers that start threads of their own."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def cpu_seconds(function):
    """The result of a call, and the CPU time that it took."""
    started = time.process_time()
    return function(), time.process_time() - started


def race(functions, seconds=1.0, least=3):
    """The best wall time of each function. They take turns, so that noise hits all alike."""
    best = dict.fromkeys(functions, float("inf"))
    rounds, deadline = 0, time.perf_counter() + seconds
    while rounds < least or time.perf_counter() < deadline:
        for name, function in functions.items():
            for _ in range(10 if best[name] < 2e-3 else 1):
                started = time.perf_counter()
                function()
                best[name] = min(best[name], time.perf_counter() - started)
        rounds += 1
    return best


def peak_gigabytes():
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def least_ess(draws, names):
    """The bulk ESS of the slowest element of each array (chain, draw, ...)."""
    from gmrfcore.results.diagnostics import convergence

    return {name: float(convergence(draws[name])[1].min()) for name in names}


def worst(posterior):
    """The least ESS by name, and the greatest R-hat. Of very many, a screen picks the worst."""
    import numpy as np

    found = {}
    for name in posterior._sampled():
        is_large = hasattr(posterior, "_worst") and posterior._columns(name).shape[2] > 10_000
        found[name] = (
            posterior._worst(name) if is_large else (posterior.rhat(name), posterior.ess(name))
        )
    rhat = max(float(np.nanmax(own[0])) for own in found.values())
    return {name: float(np.min(own[1])) for name, own in found.items()}, rhat


def greatest_rhat(posterior):
    return worst(posterior)[1]


def row(*cells):
    """Print a row of a Markdown table."""

    def text(cell):
        if not isinstance(cell, float):
            return str(cell)
        return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"

    print("|", " | ".join(map(text, cells)), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))
