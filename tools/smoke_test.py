"""Run the main job and each kernel on an installed gmrfcore that has no extras."""

import os
import tempfile
from pathlib import Path

import numpy as np

import gmrfcore as gm
from gmrfcore._band import VECTOR_BYTES

assert "site-packages" in gm.__file__, "this is the checkout, and not an installed copy"
print(f"Vectors have {VECTOR_BYTES} bytes")
assert (VECTOR_BYTES == 8) == (os.environ.get("GMRFCORE_PLAIN_C") == "1"), "the wrong kind of build"
labels = np.kron(np.arange(36).reshape(6, 6), np.ones((3, 3), int))
lattice = gm.Lattice.from_labels(np.pad(labels, 3, constant_values=-1))
expected = np.full(36, 200.0)
truth = gm.simulate(expected, lattice, precision=4, range=9, rng=1)
graph = gm.Graph.from_adjacency(gm.precisions.kronecker(*[gm.precisions.ar1(6, 0.5)] * 2) < 0)
for model in (
    gm.LatticeModel(truth.observed, expected, lattice, range=9),
    gm.ArealModel(truth.observed, expected, {"u": gm.effects.BYM2(graph)}),
    gm.WishartModel(truth.observed, expected, graph, rho=0.9),
):
    with tempfile.TemporaryDirectory() as folder:
        model.sample(chains=2, rng=1).save(Path(folder) / "fit")
        risk = gm.Posterior.load(Path(folder) / "fit").mean()
    assert np.corrcoef(risk, truth.risk)[0, 1] > 0.95
    print(f"{type(model).__name__} works")
