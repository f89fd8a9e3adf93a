"""The GMRF routines beside their peers: python benchmarks/toolkit.py [table|million] [side ...]"""

import harness  # isort: skip
import functools
import sys

import datasets
import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu, spsolve_triangular

import gmrfcore as gm
from gmrfcore import precisions
from gmrfcore.linalg.factor import analyze
from gmrfcore.linalg.pattern import Pattern

RNG = np.random.default_rng(0)
STEPS = ("order", "factorise", "solve", "draw", "density", "variances", "cycle")


class Ours:
    def __init__(self, Q):
        self.Q, self.factor = Q, gm.cholesky(Q)
        self.field = gm.GMRF(self.factor)

    def order(self):
        analysis = analyze(Pattern(self.Q), "auto")
        return getattr(analysis, "structure", None)

    def factorise(self):
        self.field = gm.GMRF(self.factor.refactor(self.Q))

    def solve(self, b):
        return self.factor.solve(b)

    def draw(self):
        return self.field.sample(rng=RNG)

    def density(self, x):
        return self.field.logpdf(x)

    def variances(self):
        return self.field.variance()


class Peer:
    def __init__(self, Q):
        self.Q, self.n = Q, Q.shape[0]
        self.order()
        self.factorise()

    def density(self, x):
        return (self.logdet() - x @ (self.Q @ x) - self.n * np.log(2 * np.pi)) / 2

    def restore(self, permuted):
        x = np.empty(self.n)
        x[self.permutation] = permuted
        return x


class BandRecipe(Peer):
    """GMRFLib's band path, with our ordering and the assembly indices worked out in advance."""

    def order(self):
        self.permutation = gm.reverse_cuthill_mckee(self.Q)
        entries, position = self.Q.tocoo(), np.argsort(self.permutation)
        rows, columns = position[entries.row], position[entries.col]
        self.lower = np.flatnonzero(rows >= columns)
        self.width = (rows - columns).max()
        self.targets = (columns * self.width + rows)[self.lower]
        self.storage = np.zeros(self.n * (self.width + 1))

    def factorise(self):
        self.storage[:] = 0
        self.storage[self.targets] = self.Q.data[self.lower]
        self.band = lapack.dpbtrf(self.storage.reshape(self.n, -1).T, lower=1, overwrite_ab=1)[0]

    def solve(self, b):
        half = blas.dtbsv(self.width, self.band, b[self.permutation], lower=1)
        return self.restore(blas.dtbsv(self.width, self.band, half, lower=1, trans=1))

    def draw(self):
        z = RNG.standard_normal(self.n)
        return self.restore(blas.dtbsv(self.width, self.band, z, lower=1, trans=1, overwrite_x=1))

    def logdet(self):
        return 2 * np.log(self.band[0]).sum()


class Cholmod(Peer):
    def __init__(self, Q, mode, ordering):
        self.options = {"mode": mode, "ordering_method": ordering}
        super().__init__(sparse.csc_matrix(Q))

    def order(self):
        from sksparse.cholmod import analyze

        self.factor = analyze(self.Q, **self.options)
        self.permutation = self.factor.P()

    def factorise(self):
        self.factor.cholesky_inplace(self.Q)

    def solve(self, b):
        return self.factor(b)

    def draw(self):
        z = RNG.standard_normal(self.n)
        return self.restore(self.factor.solve_Lt(z, use_LDLt_decomposition=False))

    def logdet(self):
        return self.factor.logdet()


class SuperLU(Peer):
    """Symmetric mode without pivoting, so that U = D L^T. It orders anew each time."""

    def order(self):
        self.Q = sparse.csc_array(self.Q)

    def factorise(self):
        self.factor = splu(self.Q, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        self.upper = self.factor.U

    def solve(self, b):
        return self.factor.solve(b)

    def draw(self):
        noise = RNG.standard_normal(self.n) * np.sqrt(self.upper.diagonal())
        return spsolve_triangular(self.upper, noise, lower=False)[self.factor.perm_c]

    def logdet(self):
        return np.log(self.upper.diagonal()).sum()


def cycle(solver):
    solver.factorise()
    return solver.density(solver.draw())


def square_lattice(side, neighbourhood):
    if neighbourhood == 5:
        return precisions.lattice((side, side), 10)
    return precisions.kronecker(*[precisions.ar1(side, 0.8)] * 2)


def problems(sides):
    for label, name in [("Germany", "germany_oral/germany"), ("US", "us_counties/us_counties")]:
        yield label, precisions.leroux(gm.Graph.read(datasets.path(f"{name}.graph")), 0.9)
    for neighbourhood in (3, 5):
        for side in sides:
            yield (
                f"{side}x{side}, {neighbourhood}x{neighbourhood}",
                square_lattice(side, neighbourhood),
            )


def table(*sides):
    """Milliseconds. A cycle is one refactorisation, one draw and its log density."""
    harness.header("problem", "back end", *STEPS, "band recipe", "CHOLMOD", "splu", "lead")
    for label, Q in problems(sides or (50, 100, 200, 500)):
        ours, x = Ours(Q), RNG.standard_normal(Q.shape[0])
        modes = ["supernodal"] + ["simplicial"] * (len(x) < 20_000)
        options = [Cholmod(Q, mode, order) for mode in modes for order in ("default", "nesdis")]
        peers = dict(enumerate(options)) | {"band": BandRecipe(Q), "splu": SuperLU(Q)}
        for peer in peers.values():
            np.testing.assert_allclose(peer.density(x), ours.density(x))
            np.testing.assert_allclose(peer.solve(x), ours.solve(x), atol=1e-6)
        # The slowest peer runs once, and the others take turns.
        best = harness.race({"splu": functools.partial(cycle, peers.pop("splu"))}, 0.2, 1)
        racers = {name: lambda s=s: cycle(s) for name, s in (peers | {"cycle": ours}).items()}
        best |= harness.race(racers, 2)
        del peers, racers
        steps = {name: getattr(ours, name) for name in ("factorise", "draw", "variances")}
        steps |= {
            "solve": lambda s=ours, x=x: s.solve(x),
            "density": lambda s=ours, x=x: s.density(x),
        }
        best |= harness.race(steps, 1, 2) | harness.race({"order": ours.order}, 0.2, 1)
        rivals = [best["band"], min(best[k] for k in range(len(options))), best["splu"]]
        milliseconds = [1e3 * t for t in [*(best[step] for step in STEPS), *rivals]]
        harness.row(label, ours.factor.backend, *milliseconds, min(rivals) / best["cycle"])


def million(neighbourhood=5):
    field, seconds = harness.cpu_seconds(lambda: gm.GMRF(square_lattice(1000, neighbourhood)))
    draw, more = harness.cpu_seconds(field.sample)
    print(
        f"{field}: {seconds:.0f} s to order and factorise, {more:.2f} s to draw (variance "
        f"{draw.var():.3f}), peak {harness.peak_gigabytes():.2f} GB"
    )


if __name__ == "__main__":
    command, *numbers = sys.argv[1:] or ["table"]
    {"table": table, "million": million}[command](*map(int, numbers))
