"""A Leroux model of sudden infant deaths in North Carolina, in PyMC.

python examples/leroux_pymc.py [pymc | nutpie | numpyro] chooses the sampler.
"""

import sys

import arviz
import geopandas
import libpysal
import pymc as pm
from scipy import sparse

import gmrfcore as gm
from gmrfcore.pytensor import Precision

counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_crs("NAD27")
graph = gm.Graph.from_polygons(counties)
observed = counties.SID74.to_numpy()
expected = counties.BIR74.to_numpy() * observed.sum() / counties.BIR74.sum()

# The precision matrix is rho (D - W) + (1 - rho) I, so its values are that sum of two vectors.
structure = gm.precisions.icar(graph)
precision = Precision(structure)
spatial = precision.values(structure)
independent = precision.values(sparse.eye_array(graph.n_nodes))

with pm.Model() as model:
    level = pm.Flat("level")
    sd = pm.Exponential("sd", 3)
    rho = pm.Beta("rho", 2, 2)
    field = pm.Flat("field", shape=graph.n_nodes)
    pm.Potential("leroux", precision.logpdf(rho * spatial + (1 - rho) * independent, field))
    # The data fix the mean log risk, and not the intercept apart from the field. So sample that.
    intercept = pm.Deterministic("intercept", level - sd * field.mean())
    risk = pm.Deterministic("risk", pm.math.exp(intercept + sd * field))
    pm.Poisson("deaths", expected * risk, observed=observed)

if __name__ == "__main__":
    sampler = sys.argv[1] if len(sys.argv) > 1 else "pymc"
    trace = pm.sample(model=model, nuts_sampler=sampler, chains=4, target_accept=0.9, random_seed=1)
    print(arviz.summary(trace, var_names=["intercept", "sd", "rho"]))
