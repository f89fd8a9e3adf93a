"""Set-up and post-processing at a usual size, and at ten times that: python benchmarks/sizes.py"""

import tempfile
import time
import warnings

import geopandas
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import xarray
from threadpoolctl import threadpool_limits

import gmrfcore as gm
from gmrfcore import effects

SHORT = {"draws": 50, "warmup": 10, "chains": 1, "rng": 1}


def squares(n):
    return [shapely.box(k % 20, k // 20, k % 20 + 1, k // 20 + 1) for k in range(n)]


def long_table(size, timed):
    """300 areas by 10 years by 2 sexes, and a type I interaction."""
    rng, n = np.random.default_rng(0), 300 * size
    index = pd.MultiIndex.from_product([range(n), range(10), ["F", "M"]])
    table = index.to_frame(index=False, name=["area", "year", "sex"])
    table = table.assign(people=rng.uniform(500, 5000, len(table)), x=rng.normal(size=len(table)))
    table["cases"] = rng.poisson(0.01 * table.people)
    terms = {
        "u": effects.BYM2(gm.Graph.from_polygons(squares(n)), index="area"),
        "g": effects.RandomWalk(index="year"),
        "w": effects.Interaction(effects.IID(index="area"), effects.IID(index="year")),
    }
    options = {"covariates": "sex * x", "data": table}
    model = timed("ArealModel", lambda: gm.ArealModel("cases", "people", terms, **options))
    strata = {"area": table.area, "stratum": table.sex}
    timed("expected_counts", lambda: gm.expected_counts(table.people, table.cases, **strata))
    posterior = model.sample(**SHORT)
    timed("select", lambda: posterior.select(year=3, sex="F"))
    timed("aggregate by columns", lambda: posterior.aggregate(by=["area", "year"]))
    labels = table.area.astype(str).astype("category")
    timed("aggregate by a categorical", lambda: posterior.aggregate(by=labels))
    timed("predict", lambda: posterior.predict(table[table.year == 9].assign(year=10), rng=1))
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/fit"
        timed("save and load", lambda: (posterior.save(path), gm.Posterior.load(path)))


def periods(size, timed):
    """100 areas by 16 periods."""
    n = 16 * size
    lattice = gm.Lattice.from_polygons(squares(100) * n, cell_size=1, buffer=0)
    rng, times = np.random.default_rng(0), np.repeat(range(n), 100)
    y, e, x = rng.poisson(20, 100 * n), np.full(100 * n, 20.0), rng.normal(size=100 * n)
    timed(
        "LatticeModel by period", lambda: gm.LatticeModel(y, e, lattice, time=times, covariates=x)
    )


def rasters(size, timed):
    """100 areas, and 100,000 pixels."""
    rng, per = np.random.default_rng(0), round((1000 * size) ** 0.5)
    coords = {"y": (np.arange(5 * per)[::-1] + 0.5) / per, "x": (np.arange(20 * per) + 0.5) / per}
    layer = xarray.DataArray(rng.uniform(1, 2, (5 * per, 20 * per)), coords).rio.write_crs(32633)
    polygons = geopandas.GeoSeries(squares(100), crs=32633)
    lattice = timed("Lattice", lambda: gm.Lattice.from_polygons(polygons, population=layer))
    y, people = rng.poisson(20, 100), lattice.population
    model = timed("LatticeModel", lambda: gm.LatticeModel(y, people, lattice, covariates=layer))
    posterior = model.sample(**SHORT)
    timed("Surface.predict", posterior.surface.predict)
    timed("aggregate to polygons", lambda: posterior.aggregate(polygons.translate(0.3, 0.3)))


def main():
    seconds = {}

    def timed(name, work):
        start = time.process_time()
        result = work()
        seconds.setdefault(name, []).append(time.process_time() - start)
        return result

    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for case in long_table, periods, rasters:
            for size in 1, 1, 10:  # the first pays for imports
                case(size, timed)
    print("| work | CPU s | at ten times the size | ratio |\n| --- | --- | --- | --- |")
    for name, (_, usual, large) in seconds.items():
        print(f"| {name} | {usual:.3f} | {large:.2f} | {large / usual:.0f} |")


if __name__ == "__main__":
    main()
