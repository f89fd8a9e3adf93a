"""The runs whose files of format versions 1 to 3 are in tests/files."""

import numpy as np
import pandas as pd
from every_model import CASES, GRAPH, IDS
from shapely import box

import gmrfcore as gm
from gmrfcore import effects

LATTICE = gm.Lattice.from_polygons([box(k, 0, k + 1, 1) for k in range(4)], cell_size=0.4)
Y, E = np.array([4, 9, np.nan, 20]), np.full(4, 30.0)
COVARIATES = {"a": [1, 0, 2, 5], "b": np.cos(np.arange(40)).reshape(-1)[: LATTICE.x.size]}
COVARIATES["b"] = COVARIATES["b"] * np.ones(LATTICE.shape)
OPTIONS = {"draws": 30, "chains": 3, "rng": 1}

# The model, the options of its run, and the iterations that each chain had made.
RUNS = {
    "finished": (gm.LatticeModel(Y, E, LATTICE), {"chains": 1}, [330]),
    "poisson": (
        gm.LatticeModel(Y, E, LATTICE, covariates=COVARIATES, unstructured=True),
        {},
        [312, 100, None],
    ),
    "gaussian": (
        gm.LatticeModel(Y, E, LATTICE, covariates=COVARIATES, family="gaussian"),
        {"chains": 1, "warmup": 100},
        [112],
    ),
    "block": (gm.LatticeModel(Y, E, LATTICE), {"method": "block", "chains": 2}, [512, None]),
}
# These were written with CHOLMOD's ordering, which version 1 made part of their identity.
RUNS |= {
    name.replace(" ", "-"): (CASES[name][0], CASES[name][1] | {"chains": 2, "warmup": 110}, None)
    for name in (
        "areal",
        "censored",
        "single-site",
        "structured",
        "space-time",
        "one disease",
        "diseases",
    )
}

# Format version 2. Each has an unfinished checkpoint, and some a posterior.
YEARS = np.repeat([2000, 2001, 2003], 4)
LONG = pd.DataFrame({"county": IDS[::-1] * 3, "year": YEARS, "cases": np.r_[Y, Y[::-1], Y + 3]})
SPACE, WALK = effects.ICAR(GRAPH, index=LONG.county), effects.RandomWalk(index=LONG.year)
STACK = gm.Lattice.from_polygons([box(k, 0, k + 1, 1) for k in range(4)] * 3, cell_size=0.5)
MAINLAND = gm.Graph.from_edges([(k, k + 1) for k in range(38) if k != 35], ids=range(40))
SECOND_OPTIONS = {"draws": 30, "chains": 2, "warmup": 110, "rng": 1}
SECOND_RUNS = {name.replace(" ", "-"): case for name, case in CASES.items()} | {
    "covariates": (RUNS["poisson"][0], {}),
    "gaussian": (RUNS["gaussian"][0], {}),
    "periods": (
        gm.LatticeModel(LONG.cases, np.full(12, 11), STACK, time=YEARS, unstructured=True),
        {},
    ),
    "interaction": (
        gm.ArealModel(
            LONG.cases,
            np.full(12, 11),
            {"u": SPACE, "g": WALK, "w": effects.Interaction(SPACE, WALK)},
            covariates={"sex": list("FFM") * 4},
            family="zero-inflated-poisson",
        ),
        {},
    ),
    "indexed": (gm.ArealModel(Y, E, {"u": effects.Leroux(GRAPH, index=IDS[::-1])}), {}),
    "islands": (gm.ArealModel(np.arange(40) // 3, [7] * 40, {"u": effects.BYM2(MAINLAND)}), {}),
}

# Format version 3, with the same options. Each has an unfinished checkpoint and a posterior.
TABLE = LONG.assign(people=40, x=np.arange(1.0, 13) % 5 + 1, sex=list("FFM") * 4)
TABLE["day"] = pd.to_datetime(TABLE.year.astype(str))
LATER = TABLE[-4:].assign(year=2004, day=pd.Timestamp("2004"))
_SIDES = effects.ICAR(GRAPH, index="county"), effects.RandomWalk(index="day")
THIRD_RUNS = {
    "formula": gm.ArealModel(
        "cases",
        "people",
        {"u": _SIDES[0], "g": _SIDES[1], "w": effects.Interaction(*_SIDES)},
        covariates="sex + scale(log(x))",
        family="beta-binomial",
        data=TABLE,
    ),
    "periods": gm.LatticeModel(
        "cases", None, STACK, time="year", covariates=["x"], family="student-t", data=TABLE
    ),
    "space-time": gm.SpaceTimeModel(
        TABLE, GRAPH, area="county", group=None, time="year", population="people"
    ),
}

# Its chains were stored in the eigenvectors of both structures. The file has 12 draws of the first.
_AREA, _PERIOD = np.divmod(np.arange(1020), 34)
_CHAIN = gm.Graph.from_adjacency(np.eye(30, k=1) + np.eye(30, k=-1))
_FACTORS = effects.ICAR(_CHAIN, index=_AREA), effects.RandomWalk(index=_PERIOD)
MANY_CELLS = gm.ArealModel(
    20 + _AREA // 4 + (_AREA * _PERIOD) % 9,
    np.full(1020, 25),
    {"u": _FACTORS[0], "g": _FACTORS[1], "w": effects.Interaction(*_FACTORS)},
)
