"""The toolkit beside GMRFLib: python benchmarks/gmrflib.py [germany|counties|lattice ...]

GMRFLIB_PREFIX is where GMRFLib is installed, with include/GMRFLib and lib. A small driver is
compiled against it with CC, CFLAGS and LDFLAGS; GMRFLIB_LIBS replaces the libraries to link.

A cycle is new values, a draw and its log density. Both sides reuse their ordering and symbolic
analysis, and GMRFLib is credited with the fastest of several orderings. Its cycle also solves for
a mean, and it stores covariances beside the variances.
"""

import harness  # isort: skip
import ctypes
import os
import shlex
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import datasets
import numpy as np
from scipy import sparse

import gmrfcore as gm
from gmrfcore import precisions

RNG = np.random.default_rng(0)
LIBS = "-lGMRFLib -ltaucs -lgsl -lmetis -lopenblas -lgfortran -lcrypto -lz -lstdc++ -lm"
ORDERINGS = {"band": ("band", "identity"), "sparse": ("metis", "amdc", "identity")}
PROBLEMS = {
    "germany": lambda: precisions.leroux(datasets.graph("germany_oral/germany.graph"), 0.9),
    "counties": lambda: precisions.leroux(datasets.us_counties(), 0.9),
    "lattice": lambda: precisions.lattice((160, 200), 10),
}


def load_driver(prefix, folder):
    def setting(name, default=""):
        return shlex.split(os.environ.get(name, default))

    source, target = Path(__file__).with_name("gmrflib_driver.c"), folder / "driver.so"
    command = [*setting("CC", "cc"), "-O3", "-fopenmp", "-fPIC", "-shared", *setting("CFLAGS")]
    command += [f"-I{prefix}/include", source, "-o", target, f"-L{prefix}/lib"]
    subprocess.run([*command, *setting("LDFLAGS"), *setting("GMRFLIB_LIBS", LIBS)], check=True)
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # its OpenBLAS chooses its own kernels
        os.environ.pop(name, None)
    # The library names some functions of the inla program that are never called here. So bind
    # lazily, which ctypes would not do.
    libc = ctypes.CDLL(None)
    libc.dlopen.restype = ctypes.c_void_p
    driver = ctypes.CDLL(str(target), handle=libc.dlopen(bytes(target), os.RTLD_LAZY))
    driver.create.restype, driver.cycle.restype = ctypes.c_void_p, ctypes.c_double
    driver.start()
    return driver


class Ours:
    def __init__(self, Q, backend):
        self.Q, self.factor = Q, gm.cholesky(Q, backend, n_jobs=1)
        self.field = gm.GMRF(self.factor)

    def cycle(self):
        self.field = gm.GMRF(self.factor.refactor(self.Q))
        return self.field.logpdf(self.field.sample(rng=RNG))

    def variances(self):
        return self.field.variance()


class Peer:
    """The ordering "identity" is given a matrix that is already in our order."""

    def __init__(self, driver, folder, ours, ordering):
        n = ours.Q.shape[0]
        self.order = ours.factor.permutation if ordering == "identity" else np.arange(n)
        Q = sparse.csr_array(ours.Q)[self.order][:, self.order]
        lines = [[i, len(row) - 1, *sorted(set(row) - {i})] for i, row in enumerate(Q.tolil().rows)]
        graph = folder / "nodes.graph"
        graph.write_text("".join(" ".join(map(str, line)) + "\n" for line in [[n], *lines]))
        upper = sparse.triu(Q, format="csr").sorted_indices()
        self.arrays = upper.indptr.astype(np.intc), upper.indices.astype(np.intc), upper.data
        pointers, band = [array.ctypes for array in self.arrays], ours.factor.backend == "band"
        self.field = ctypes.c_void_p(
            driver.create(bytes(graph), *pointers, band, ordering.encode())
        )
        self.driver, self.cycle = driver, partial(driver.cycle, self.field)
        self.buffer = np.empty(n)
        self.variances = partial(driver.variances, self.field, self.buffer.ctypes)
        self.cycle()

    def result(self):
        """The buffer, in the matrix's own order."""
        return self.buffer[np.argsort(self.order)]

    def density_gap(self, ours):
        """Between the two log densities of its draw."""
        density = self.cycle()
        self.driver.last_draw(self.field, self.buffer.ctypes)
        return abs(density - ours.field.logpdf(self.result()))

    def variance_gap(self, ours):
        """The largest relative one."""
        self.variances()
        return abs(self.result() / ours.variances() - 1).max()


def versus(name, backend, driver, folder):
    ours = Ours(PROBLEMS[name](), backend)
    peers = {ordering: Peer(driver, folder, ours, ordering) for ordering in ORDERINGS[backend]}
    works = {"cycle": Peer.density_gap}
    if backend == "sparse":
        works["variances"] = Peer.variance_gap
    for work, gap in works.items():
        worst = max(float(gap(peer, ours)) for peer in peers.values())
        best = harness.race({k: getattr(side, work) for k, side in (peers | {"": ours}).items()}, 2)
        fastest = min(peers, key=best.get)
        times = 1e3 * best[fastest], 1e3 * best[""], best[fastest] / best[""]
        ordering = fastest.replace("identity", "ours")
        harness.row(name, f"{work}, {backend}", ordering, *times, worst)


def main():
    if unknown := [name for name in sys.argv[1:] if name not in PROBLEMS]:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(PROBLEMS)}.")
    prefix = os.environ.get("GMRFLIB_PREFIX")
    if not (prefix and Path(prefix, "include/GMRFLib/GMRFLib.h").exists()):
        return print("Skipped: GMRFLIB_PREFIX does not name a folder with include/GMRFLib.")
    harness.one_core()
    with tempfile.TemporaryDirectory() as folder:
        driver = load_driver(prefix, Path(folder))
        times = "GMRFLib (ms)", "ours (ms)", "times as fast"
        harness.header("problem", "work", "its ordering", *times, "largest gap")
        for name in sys.argv[1:] or PROBLEMS:
            for backend in ORDERINGS:
                versus(name, backend, driver, Path(folder))


if __name__ == "__main__":
    main()
