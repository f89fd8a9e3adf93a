"""A log determinant with its gradient, beside the peers: python benchmarks/gradients.py [all]

It needs JAX, PyTensor and Numba. The peers are sparsax and scikit-sparse 0.4, if installed.
scikit-sparse takes minutes on the lattice, so it runs there only with "all", and once.
"""

import harness  # isort: skip
import functools
import importlib.util
import itertools
import sys

harness.one_core()  # before JAX starts its threads

import datasets  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402
from scipy import sparse  # noqa: E402

import gmrfcore as gm  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

PROBLEMS = {
    "US counties": lambda: gm.precisions.leroux(
        datasets.graph("us_counties/us_counties.graph"), 0.9
    ),
    "160x200, 5x5": lambda: gm.precisions.lattice((160, 200), 10),
}
SCALES = (1.0, 1.1, 1.2)  # calls take turns among these, since sparsax keeps its last factor

# A way is a function of Q. It returns the argument for a multiple of Q, and the call on that.


def bare(Q):
    factor = gm.cholesky(Q, n_jobs=1)
    return lambda scale: scale * Q, lambda M: (
        factor.refactor(M).logdet(),
        factor.selected_inverse().data,
    )


def in_jax(logdet, values):
    both = jax.jit(jax.value_and_grad(logdet))
    return lambda scale: jax.device_put(scale * values), lambda v: jax.block_until_ready(both(v))


def ours_in_jax(Q):
    return in_jax(gm.jax.Precision(Q).logdet, Q.data)


def ours_in_pytensor(mode, Q):
    values = pt.dvector()
    logdet = gm.pytensor.Precision(Q).logdet(values)
    both = pytensor.function([values], [logdet, pt.grad(logdet, values)], mode=mode)
    return lambda scale: scale * Q.data, both


def with_sparsax(Q):
    """It takes the upper triangle alone."""
    import sparsax

    upper = sparse.triu(Q, format="coo")
    return in_jax(lambda v: sparsax.logdet(upper.row, upper.col, v, Q.shape[0]), upper.data)


def with_scikit_sparse(Q):
    """It has no selected inverse, so the gradient takes a solve for each column."""
    from sksparse.cholmod import analyze

    n, Q = Q.shape[0], sparse.csc_matrix((Q.data, Q.indices, Q.indptr))  # 32-bit indices
    factor, columns = analyze(Q), np.repeat(np.arange(n), np.diff(Q.indptr))

    def both(M):
        factor.cholesky_inplace(M)
        gradient = np.empty(Q.nnz)
        for first in range(0, n, 128):
            last = min(first + 128, n)
            own = slice(Q.indptr[first], Q.indptr[last])
            inverse = factor(np.eye(n, last - first, -first, order="F"))
            gradient[own] = inverse[Q.indices[own], columns[own] - first]
        return factor.logdet(), gradient

    return lambda scale: scale * Q, both


WAYS = {
    "factor and selected inverse": bare,
    "gmrfcore.jax": ours_in_jax,
    "gmrfcore.pytensor, default mode": functools.partial(ours_in_pytensor, None),
    "gmrfcore.pytensor, Numba": functools.partial(ours_in_pytensor, "NUMBA"),
}
PEERS = {"sparsax": with_sparsax, "sksparse": with_scikit_sparse}


def compare(label, Q):
    ways = WAYS | {name: way for name, way in PEERS.items() if importlib.util.find_spec(name)}
    calls, once, truth = {}, {}, gm.cholesky(Q).logdet()
    for name, way in ways.items():
        is_slow = name == "sksparse" and Q.shape[0] > 10_000
        if is_slow and "all" not in sys.argv:
            continue
        argument, call = way(Q)
        arguments = [argument(scale) for scale in SCALES]
        (logdet, gradient), seconds = harness.cpu_seconds(functools.partial(call, arguments[0]))
        values = arguments[0].data if sparse.issparse(arguments[0]) else arguments[0]
        # The gradient times the values is the trace of the identity.
        np.testing.assert_allclose([logdet, gradient @ values], [truth, Q.shape[0]], 1e-8)
        if is_slow:
            once[name] = seconds
        else:
            calls[name] = functools.partial(next, map(call, itertools.cycle(arguments[::-1])))
    best = harness.race(calls, 4, 4) | once
    for name, seconds in best.items():
        over = (seconds / best[other] for other in ("factor and selected inverse", "gmrfcore.jax"))
        harness.row(label, name, 1e3 * seconds, *over)


if __name__ == "__main__":
    harness.header("problem", "way", "ms", "over the bare time", "over gmrfcore.jax")
    for label, build in PROBLEMS.items():
        compare(label, build())
