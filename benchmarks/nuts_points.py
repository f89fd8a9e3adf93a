"""The peer for surveys at points: NumPyro's NUTS on a dense Gaussian process, in float64.

The nugget is part of the covariance, so there is one latent value for each survey.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import optimize, spatial, special

numpyro.enable_x64()
REACH = optimize.brentq(lambda x: x * special.k1(x) - 0.05, 1, 9)
SD = dist.Exponential(-np.log(0.05))


def sample(positive, tested, xy, *, centred, warmup, draws):
    """Return one chain's draws, and the CPU seconds that they took after warm-up."""
    logs = np.log(spatial.distance_matrix(xy, xy) + 1e-3)
    grid = np.linspace(-22, 7, 4000)  # JAX has no Bessel function, so it is tabulated
    table, n = jnp.asarray(np.exp(grid) * special.k1(np.exp(grid))), len(xy)

    def model():
        log_range = numpyro.sample("log_range", dist.Uniform(np.log(1e4), np.log(1e6)))
        sd, nugget = numpyro.sample("sd", SD), numpyro.sample("nugget", SD)
        level = numpyro.sample("intercept", dist.Normal(0, 30))
        place = (logs + np.log(REACH) - log_range - grid[0]) / (grid[1] - grid[0])
        knot = place.astype(int)
        correlation = table[knot] + (place - knot) * (table[knot + 1] - table[knot])
        root = jnp.linalg.cholesky(sd**2 * correlation + (nugget**2 + 1e-6) * jnp.eye(n))
        if centred:
            logit = numpyro.sample("logit", dist.MultivariateNormal(level, scale_tril=root))
        else:
            z = numpyro.sample("z", dist.Normal().expand([n]).to_event(1))
            logit = numpyro.deterministic("logit", level + root @ z)
        numpyro.sample("positive", dist.Binomial(tested, logits=logit), obs=positive)

    kernel = numpyro.infer.NUTS(model)
    state, seconds, kept = kernel.init(jax.random.key(1), warmup, None, (), {}), 0.0, []
    step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    describe = jax.jit(kernel.postprocess_fn((), {}))
    for iteration in range(warmup + draws):
        started = time.process_time()
        state = jax.block_until_ready(step(state))
        if iteration >= warmup:
            seconds += time.process_time() - started
            kept.append({k: np.asarray(v) for k, v in describe(state.z).items() if k != "z"})
    return {name: np.array([[draw[name] for draw in kept]]) for name in kept[0]}, seconds
