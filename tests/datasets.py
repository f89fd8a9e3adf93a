"""Real data, read in place from GMRFCORE_DATA. Tests and benchmarks share this module."""

import functools
import os
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse, spatial

import gmrfcore as gm
from gmrfcore import effects, priors

ROOT = Path(__file__).parents[1]
GERMAN_CELL = 46.0


def path(name):
    """A file of the data. Without it a test is skipped, or in CI it fails.

    A CI that has no data says so with GMRFCORE_DATA=none.
    """
    folder = os.environ.get("GMRFCORE_DATA", ROOT.parent / "shared/data")
    file = Path(folder) / name
    if not file.exists():
        stop = pytest.fail if os.environ.get("CI") and folder != "none" else pytest.skip
        stop(f"{name} is not in GMRFCORE_DATA")
    return file


def counts(folder):
    return pd.read_csv(path(f"{folder}/counts.csv"), dtype={"fips": str})


def planar_districts(folder):
    districts = geopandas.read_file(path(f"{folder}/districts.geojson"))
    return districts.set_crs(None, allow_override=True)


def north_carolina():
    return geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_crs("NAD27")


def adjacency(name):
    """An INLA graph file numbered from 1, read without the library."""
    _, *lines = path(name).read_text().strip().splitlines()
    rows = [[int(word) - 1 for word in line.split()] for line in lines]
    pairs = np.array([(row[0], other) for row in rows for other in row[2:]])
    return sparse.csr_array((np.ones(len(pairs)), pairs.T), (len(rows), len(rows)))


@functools.cache
def german_lattice(weights="centre", cell_size=GERMAN_CELL):
    districts = planar_districts("germany_oral")
    return gm.Lattice.from_polygons(districts, cell_size=cell_size, weights=weights)


def german_model(observed=None, lattice=None, **options):
    """The oral cavity data under the priors of Follestad and Rue."""
    table = counts("germany_oral")
    paper = {
        "intercept": False,
        "precision": priors.Gamma(0.2, rate=0.0002),
        "range": priors.LogUniform(4 * GERMAN_CELL, 100 * GERMAN_CELL),
    }
    observed = table.observed if observed is None else observed
    return gm.LatticeModel(observed, table.expected, lattice or german_lattice(), **paper | options)


def _pixels(name):
    """One of Madagascar's rasters: longitudes, latitudes and values of the pixels with data."""
    import rasterio

    with rasterio.open(path(f"madagascar/{name}.tif")) as raster:
        values = raster.read(1, masked=True)
        rows, columns = np.nonzero(~values.mask)
        return *raster.xy(rows, columns), values[rows, columns].data.astype(float)


def madagascar(published=False):
    """Malaria, with the population as points. The published model adds covariates and an effect."""
    districts = geopandas.read_file(path("madagascar/districts.gpkg"))
    x, y, people = _pixels("population")
    point, district = shapely.STRtree(districts.geometry).query(shapely.points(x, y), "within")
    lattice = gm.Lattice.from_polygons(
        districts, n_nodes=5000, population=np.c_[x, y, people][point]
    )
    observed, population = districts.inc.round(), np.bincount(district, people[point])
    if not published:
        return gm.LatticeModel(observed, gm.expected_counts(population, observed), lattice)
    covariates, nodes = {}, np.stack(np.meshgrid(lattice.x, lattice.y), axis=-1)
    for name in ("Elevation", "EVI", "LSTmean"):
        x, y, values = _pixels(name)
        pixels = geopandas.GeoSeries.from_xy(x, y, crs=districts.crs).to_crs(lattice.crs)
        covariates[name] = values[spatial.KDTree(np.c_[pixels.x, pixels.y]).query(nodes)[1]]
    return _as_published(observed, population, lattice, covariates)


def madagascar_rasters():
    """The published model, from the files as they stand."""
    districts = geopandas.read_file(path("madagascar/districts.gpkg"))
    lattice = gm.Lattice.from_polygons(districts, population=path("madagascar/population.tif"))
    covariates = {name: path(f"madagascar/{name}.tif") for name in ("Elevation", "EVI", "LSTmean")}
    return _as_published(districts.inc, lattice.population, lattice, covariates)


def _as_published(observed, population, lattice, covariates):
    return gm.LatticeModel(
        observed,
        population,
        lattice,
        correlation="matern",
        covariates=covariates,
        intercept=priors.Normal(-4, 2),
        coef=priors.Normal(0, 0.5),
        precision=priors.PCPrecision(1.04, 0.1),
        range=priors.PCRange(790e3, 0.1),
        unstructured=priors.PCPrecision(0.1, 0.01),
    )


def voronoi(n, rng):
    """A square map whose regions are smaller near a few cities."""
    cities = rng.uniform(0.2, 0.8, (5, 2))[rng.integers(5, size=n // 4)]
    seeds = np.r_[rng.random((n - n // 4, 2)), rng.normal(cities, 0.06).clip(0, 1)]
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds))
    return list(shapely.intersection(shapely.get_parts(cells), shapely.box(0, 0, 1, 1)))


def graph(name):
    return gm.Graph.read(path(name))


def german_bym(observed=None, expected=None):
    """The model of Gerber and Furrer's section 2."""
    table, districts = counts("germany_oral"), graph("germany_oral/germany.graph")
    terms = {
        "u": effects.ICAR(districts, precision=priors.Gamma(1, rate=0.5)),
        "v": effects.IID(precision=priors.Gamma(1, rate=0.01)),
    }
    data = (table.observed, table.expected) if observed is None else (observed, expected)
    return gm.ArealModel(*data, terms)


def german_leroux(power=-1):
    """The model of their section 3, with the prior kappa^power."""
    table, districts = counts("germany_oral"), graph("germany_oral/germany.graph")
    terms = {"u": effects.Leroux(districts, precision=priors.Improper(power))}
    return gm.ArealModel(table.observed, table.expected, terms, intercept=False)


def michigan(**options):
    names = {"area": "region", "group": "age", "time": "year", "cases": "deaths"}
    table, counties = counts("michigan_heart"), graph("michigan_heart/michigan.graph")
    return gm.SpaceTimeModel(table, counties, **names, **options)


def four_cancers():
    """Observed and expected counts, districts by sites."""
    table, sites = (
        counts("germany_cancers").set_index("region"),
        ["oral", "oesophagus", "larynx", "lung"],
    )
    return [
        table[[f"{site}_{kind}" for site in sites]].set_axis(sites, axis=1)
        for kind in ("observed", "expected")
    ]


def by_year(folder, cases, strata):
    """Counties by year, with expected counts by the strata, pooled over all years."""
    table = counts(folder)
    totals = table.groupby(strata)[[cases, "population"]].transform("sum")
    table = table.assign(
        cases=table[cases], expected=table.population * totals[cases] / totals.population
    )
    return table.groupby(["region", "year"], as_index=False)[["cases", "expected"]].sum()


def knorr_held(table, counties, kind, order=1):
    """Scaled main effects, and an interaction of type 1 to 4."""
    space, time = (
        effects.ICAR(counties, scale=True, index=table.region),
        effects.RandomWalk(order, index=table.year),
    )
    factors = (
        space if kind > 2 else effects.IID(index=table.region),
        effects.IID(index=table.year) if kind % 2 else time,
    )
    terms = {"u": space, "g": time, "w": effects.Interaction(*factors)}
    return gm.ArealModel(table.cases, table.expected, terms)


def ohio():
    return by_year("ohio_lung", "deaths", ["sex", "race"]), graph("ohio_lung/ohio.graph")


def new_mexico():
    table = by_year("new_mexico_lung", "cases", ["sex", "age"])
    return table, graph("new_mexico_lung/new_mexico.graph")


def spain_by_year():
    towns = geopandas.read_file(path("spain/municipalities.gpkg")).set_index("ID")
    table = pd.read_csv(path("spain/lung_by_year.csv.gz"), dtype={"ID": str})
    names = {"ID": "region", "obs": "cases", "exp": "expected"}
    return table.rename(columns=names), gm.Graph.from_polygons(towns, link_islands=True)


def glasgow():
    """Leroux by AR(1), as in the vignette of CARBayesST."""
    zones = gm.Graph.from_polygons(geopandas.read_file(path("glasgow/zones.gpkg")).set_index("IZ"))
    table = pd.read_csv(path("glasgow/pollutionhealthdata.csv"))
    years = effects.AR1(index=table.year, stationary=False, rho=priors.Uniform(0, 1))
    w = effects.Interaction(effects.Leroux(zones, index=table.IZ), years)
    covariates = table[["jsa", "price", "pm10"]]
    return gm.ArealModel(table.observed, table.expected, {"w": w}, covariates=covariates)


def surface_by_year(folder, table, **options):
    """Each county's polygon is repeated for its years."""
    counties = geopandas.read_file(path(f"{folder}/counties.geojson")).geometry
    polygons = counties.iloc[table.region - table.region.min()].reset_index(drop=True)
    lattice = gm.Lattice.from_polygons(polygons, **options)
    return gm.LatticeModel(table.cases, table.expected, lattice, time=table.year)


def redrawn(rng, cases, n_regions=40, periods_each=2, n_nodes=600, **truth):
    """A square map whose borders are drawn three times, with a known surface in each period.

    Returns the table, its lattice, and the risks by period and node.
    """
    maps = [voronoi(n_regions, rng) for _ in range(3)]
    shapes = [shape for borders in maps for _ in range(periods_each) for shape in borders]
    time = np.arange(3 * periods_each).repeat(n_regions)
    lattice = gm.Lattice.from_polygons(shapes, n_nodes=n_nodes, buffer=0.2)
    rho, fields = truth.pop("time_rho"), []
    for _ in range(3 * periods_each):
        fresh = np.log(gm.simulate(np.ones(len(time)), lattice, rng=rng, **truth).surface.ravel())
        fields.append(rho * fields[-1] + (1 - rho**2) ** 0.5 * fresh if fields else fresh)
    risks = np.nan_to_num(np.exp(fields + rng.normal(0, 0.3, (len(fields), 1))))
    expected = cases * n_regions * shapely.area(shapes)
    observed = rng.poisson(expected * (lattice.weights @ risks.T)[np.arange(len(time)), time])
    columns = {"time": time, "observed": observed, "expected": expected}
    return geopandas.GeoDataFrame(columns, geometry=shapes), lattice, risks


def us_counties():
    return graph("us_counties/us_counties.graph")
