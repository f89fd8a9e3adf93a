"""The peer for the lattice model: NumPyro's NUTS on the whitened cosine coefficients, in float64.

It targets the same posterior as `datasets.german_model()`, with the same stencil table. The
transform is two matrix products restricted to the study area, which JAX runs faster than its
own cosine transform at this size.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import fft

from gmrfcore.correlation import spectrum

numpyro.enable_x64()


def sample(observed, expected, lattice, *, chains, warmup, draws):
    """Return the draws, and the CPU seconds of warm-up and of sampling, compilation left out."""
    rows, columns = (np.flatnonzero(lattice.inside.any(axis=axis)) for axis in (1, 0))
    left, right = (fft.idct(np.eye(n), axis=0, norm="ortho") for n in lattice.shape)
    window = np.ravel_multi_index(np.ix_(rows, columns), lattice.shape).ravel()
    weights = lattice.weights[:, window].tocoo()
    a, b = (np.vander(2 - 2 * np.cos(np.pi * np.arange(n) / n), 3, True) for n in lattice.shape)
    spline = spectrum._coefficient_spline("exponential")

    def model():
        precision = numpyro.sample("precision", dist.Gamma(0.2, 0.0002))
        log_range = numpyro.sample("log_range", dist.Uniform(np.log(4), np.log(100)))
        numpyro.deterministic("range", lattice.cell_size * jnp.exp(log_range))
        knot = jnp.searchsorted(spline.x, log_range) - 1
        terms = jnp.polyval(jnp.asarray(spline.c)[:, knot], log_range - jnp.asarray(spline.x)[knot])
        eigenvalues = a @ terms[spectrum._TERMS] @ b.T
        z = numpyro.sample("z", dist.Normal().expand(lattice.shape).to_event(2))
        field = left[rows] @ (z * jax.lax.rsqrt(precision * eigenvalues)) @ right[columns].T
        shares = weights.data * jnp.exp(field).ravel()[weights.col]
        risk = jax.ops.segment_sum(shares, weights.row, len(observed), indices_are_sorted=True)
        numpyro.deterministic("risk", risk)
        numpyro.sample("observed", dist.Poisson(expected * risk), obs=observed)

    kernel = numpyro.infer.NUTS(model)
    seconds, kept = np.zeros(2), []
    step = describe = None
    for key in jax.random.split(jax.random.key(1), chains):
        state = kernel.init(key, warmup, None, (), {})
        if step is None:
            step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
            describe = jax.jit(kernel.postprocess_fn((), {})).lower(state.z).compile()
        for iteration in range(warmup + draws):
            started = time.process_time()
            state = jax.block_until_ready(step(state))
            seconds[int(iteration >= warmup)] += time.process_time() - started
            if iteration >= warmup:
                draw = describe(state.z) | {"n_steps": state.num_steps}
                kept.append({name: np.asarray(draw[name]) for name in draw if name != "z"})
    stacked = {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
    return {k: v.reshape(chains, draws, *v.shape[1:]) for k, v in stacked.items()}, *seconds
