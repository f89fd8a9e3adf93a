"""Map the risk of sudden infant death in North Carolina, 1974-78, from counts by county."""

import sys

import geopandas
import libpysal
import matplotlib.pyplot as plt

import gmrfcore as gm

# The shapefile is in longitude and latitude, but does not say so.
counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_crs("NAD27")
counties = counties.set_index("NAME")
expected = counties.BIR74 * counties.SID74.sum() / counties.BIR74.sum()

lattice = gm.Lattice.from_polygons(counties, n_nodes=5_000)
posterior = gm.LatticeModel(counties.SID74, expected, lattice).sample(rng=1)
print(posterior)

figure, axes = plt.subplots(2, 2, figsize=(12, 4.6), layout="constrained")
figure.suptitle("Sudden infant deaths in North Carolina, 1974-78")
posterior.plot_regions("raw", ax=axes[0, 0])
posterior.plot_surface(ax=axes[0, 1])
posterior.plot_surface("sd", ax=axes[1, 0])
posterior.plot_surface("exceedance", ax=axes[1, 1])
path = sys.argv[1] if len(sys.argv) > 1 else "north_carolina.png"
figure.savefig(path, dpi=110)
print(f"Wrote {path}")
