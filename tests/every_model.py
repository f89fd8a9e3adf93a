"""One small model of each kind, with the options of each sampler."""

import geopandas
import numpy as np
import pandas as pd
from shapely import box

import gmrfcore as gm
from gmrfcore import effects

IDS = ["Köln", "<b>", "01001", "a/b"]
SQUARES = geopandas.GeoSeries([box(7 + k, 50, 8 + k, 51) for k in range(4)], IDS, crs=4326)
GRAPH = gm.Graph.from_polygons(SQUARES)
Y, E = np.array([4, 9, np.nan, 20]), np.full(4, 11.0)
TABLE = pd.DataFrame(
    {"area": IDS * 2, "time": np.repeat([1, 2], 4), "cases": [*Y, *Y[::-1]], "population": 11}
)
BYM = gm.ArealModel(
    Y, E, {"u": effects.ICAR(GRAPH), "v": effects.IID(sd=0.2)}, covariates=[1, 0, 2, 5]
)
LATTICE = gm.Lattice.from_polygons(SQUARES, n_nodes=40)

CASES = {
    "lattice": (gm.LatticeModel(Y, E, LATTICE, unstructured=True, family="negative-binomial"), {}),
    "block": (gm.LatticeModel(Y, E, LATTICE), {"method": "block"}),
    "areal": (BYM, {"thin": 3}),
    "censored": (gm.ArealModel(Y, E, {"u": effects.BYM2(GRAPH)}, censored=(0, 9)), {}),
    "single-site": (BYM, {"method": "single-site"}),
    "structured": (BYM, {"method": "structured", "pilot": True}),
    "space-time": (gm.SpaceTimeModel(TABLE, GRAPH, group=None), {}),
    "one disease": (gm.WishartModel(Y, E, GRAPH, rho=[0.5, 0.9]), {"thin": 3}),
    "diseases": (gm.WishartModel(np.c_[Y, Y[::-1], E], np.c_[E, E, E], GRAPH, rho=0.9), {}),
}


def sample(name, **options):
    model, own = CASES[name]
    return model.sample(**{"draws": 40, "warmup": 110, "chains": 2, "rng": 1} | own | options)


def assert_identical(first, second):
    np.testing.assert_equal(dict(first), dict(second))
    np.testing.assert_equal(first.stats, second.stats)
    np.testing.assert_equal(first.coords, second.coords)
    if hasattr(first, "surface"):
        np.testing.assert_array_equal(first.surface.sd, second.surface.sd)
        np.testing.assert_array_equal(first.surface.draws(), second.surface.draws())
