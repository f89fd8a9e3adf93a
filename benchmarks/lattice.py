"""The lattice samplers on the German map: python benchmarks/lattice.py [peers|block|scaling]"""

import harness  # isort: skip
import multiprocessing
import sys
import time
import tracemalloc

import datasets
import numpy as np

from gmrfcore.correlation import spectrum
from gmrfcore.mcmc.chain import Trace
from gmrfcore.surface.block import sampler as block
from gmrfcore.surface.joint.sampler import JointSampler

NAMES = ("precision", "range", "risk")


def peers():
    """Effective draws per CPU second. Takes about a quarter of an hour."""
    model, table = datasets.german_model(), datasets.counts("germany_oral")
    print(f"A default run on every core: {model.sample(rng=2).info['seconds']:.0f} s")
    harness.one_core()
    import nuts_lattice

    harness.header("sampler", "draws", "CPU s", *(f"ESS {name}" for name in NAMES), "ESS/s")

    def report(label, draws, seconds):
        ess = harness.least_ess(draws, NAMES)
        size = " x ".join(map(str, draws["range"].shape))
        harness.row(label, size, seconds, *ess.values(), min(ess.values()) / seconds)

    report("joint", *harness.cpu_seconds(lambda: model.sample(rng=1, n_jobs=1)))
    options = {"warmup": 200, "chains": 2, "method": "block", "rng": 1, "n_jobs": 1}
    report("block", *harness.cpu_seconds(lambda: model.sample(500, **options)))
    counts = table.observed.to_numpy(), table.expected.to_numpy()
    draws, warmup, sampling = nuts_lattice.sample(
        *counts, model.lattice, chains=1, warmup=200, draws=600
    )
    report("NUTS", draws, warmup + sampling)
    report("NUTS, warm-up left out", draws, sampling)
    print(f"NUTS took {draws['n_steps'].mean():.0f} gradients a draw.")


def block_run():
    """Where the time of a block run goes, and its memory."""
    spent = {}

    def timed(owner, name, label):
        function = getattr(owner, name)

        def wrapper(*arguments):
            started = time.perf_counter()
            result = function(*arguments)
            spent[label] = spent.get(label, 0) + time.perf_counter() - started
            return result

        setattr(owner, name, wrapper)

    timed(block.BlockSampler, "__init__", "set-up, once")
    timed(block.BlockChain, "_set_blocks", "setting up blocks")
    timed(spectrum, "stencil", "forming precision matrices")
    timed(block.Boundary, "entries", "forming precision matrices")
    timed(block.BlockChain, "_move_theta_and_boundary", "hyperparameters and boundary")
    model = datasets.german_model()
    posterior, seconds = harness.cpu_seconds(
        lambda: model.sample(400, warmup=100, chains=2, method="block", rng=1, n_jobs=1)
    )
    harness.header("part", "share of the run")
    for label, part in spent.items():
        harness.row(label, f"{part / seconds:.1%}")
    risk = posterior.mean()
    print(
        f"{model.lattice}: {seconds:.0f} ms an iteration, peak {harness.peak_gigabytes():.2f} GB, "
        f"risks {risk.min():.3f} to {risk.max():.3f}"
    )


def scaling():
    """An iteration of the joint sampler, with the cells shrunk for ten times the nodes."""
    harness.header("nodes inside", "ms an iteration", "gradients", "MB a chain")
    for cell_size in datasets.GERMAN_CELL / np.sqrt([1, 10]):
        model = datasets.german_model(lattice=datasets.german_lattice("centre", cell_size))
        tracemalloc.start()
        sampler = JointSampler(model._problem)
        sampler.prepare([None], 200)
        trace = Trace({name: np.empty((100, *shape)) for name, shape in sampler.shapes.items()})
        chain = sampler.start(np.random.Generator(np.random.SFC64(1)), 200)
        chain.advance(200, trace)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        _, seconds = harness.cpu_seconds(lambda c=chain, t=trace: c.advance(100, t))
        harness.row(
            f"{model.lattice.n_nodes:,}", 10 * seconds, trace.arrays["n_steps"].mean(), peak / 1e6
        )


if __name__ == "__main__":
    parts = {"block": block_run, "scaling": scaling, "peers": peers}
    for name in sys.argv[1:] or parts:
        process = multiprocessing.Process(target=parts[name])
        process.start()
        process.join()
