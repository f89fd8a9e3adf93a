"""North Carolina's rates of sudden infant death in NumPyro, with the field summed out.

The transformed rates are y = intercept + u + error, with u a Leroux field. Both are Gaussian, so u
can be integrated out exactly, and the sampler has four parameters however large the map is.
"""

import geopandas
import jax
import libpysal
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from scipy import sparse

import gmrfcore as gm
from gmrfcore.jax import Precision

counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_crs("NAD27")
graph = gm.Graph.from_polygons(counties)
deaths, thousands = counties.SID74.to_numpy(), counties.BIR74.to_numpy() / 1000
# After Freeman and Tukey's transformation, a rate's variance is about 1 / thousands of births.
y = np.sqrt(deaths / thousands) + np.sqrt((deaths + 1) / thousands)

structure = gm.precisions.icar(graph)
precision = Precision(structure)
spatial = precision.values(structure)
independent = precision.values(sparse.eye_array(graph.n_nodes))
weights = precision.values(sparse.diags_array(thousands))


def model():
    flat = distributions.ImproperUniform(distributions.constraints.real, (), ())
    intercept = numpyro.sample("intercept", flat)
    sd = numpyro.sample("sd", distributions.Exponential(1))
    rho = numpyro.sample("rho", distributions.Beta(2, 2))
    error_sd = numpyro.sample("error_sd", distributions.Gamma(10, 10))

    # The precision of u before and after seeing y, and its mean after.
    before = (rho * spatial + (1 - rho) * independent) / sd**2
    after = before + weights / error_sd**2
    u = precision.solve(after, thousands * (y - intercept) / error_sd**2)
    numpyro.deterministic("fitted", intercept + u)

    # p(y) = p(y | u) p(u) / p(u | y) at any u, and so at that mean.
    numpyro.sample("y", distributions.Normal(intercept + u, error_sd / thousands**0.5), obs=y)
    numpyro.factor("field", precision.logpdf(before, u) - precision.logpdf(after, np.zeros(len(y))))


def sample(draws=1000):
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=draws, **options)
    mcmc.run(jax.random.key(1))
    return mcmc


if __name__ == "__main__":
    numpyro.enable_x64()
    sample().print_summary()
