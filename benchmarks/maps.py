"""Unlike maps for the lattice sampler: real ones, and simulated ones that are hard in one way each.

It uses only the public interface, so that any release can be timed on it.
"""

import functools

import datasets
import geopandas
import numpy as np
import pandas as pd
import studies
from scipy import special

import gmrfcore as gm

CORRELATIONS = ("exponential", "matern", "matern32", "matern52", "gaussian", "spherical")


def pooled(folder, strata):
    """All years together, standardised by the strata."""
    table = datasets.counts(folder)
    totals = table.groupby(strata)[["deaths", "population"]].transform("sum")
    table["expected"] = table.population * totals.deaths / totals.population
    table = table.groupby("region")[["deaths", "expected"]].sum().to_numpy()
    counties = geopandas.read_file(datasets.path(f"{folder}/counties.geojson"))
    return gm.LatticeModel(*table.T, gm.Lattice.from_polygons(counties))


def glasgow():
    zones = geopandas.read_file(datasets.path("glasgow/zones.gpkg")).set_index("IZ")
    table = pd.read_csv(datasets.path("glasgow/pollutionhealthdata.csv"), index_col="IZ")
    table = table[table.year == 2010]
    return gm.LatticeModel(table.observed, table.expected, gm.Lattice.from_polygons(zones))


def pennsylvania():
    counties = geopandas.read_file(datasets.path("pennsylvania/counties.geojson"))
    counties = counties.set_index("county")
    table = pd.read_csv(datasets.path("pennsylvania/strata.csv"))
    totals = table.groupby(["race", "gender", "age"])[["cases", "population"]].transform("sum")
    table["expected"] = table.population * totals.cases / totals.population
    table = table.groupby("county")[["cases", "expected"]].sum()
    lattice = gm.Lattice.from_polygons(counties)
    return gm.LatticeModel(table.cases, table.expected, lattice, covariates=counties[["smoking"]])


def german_lung():
    table, lattice = datasets.counts("germany_cancers"), datasets.german_lattice("area")
    return gm.LatticeModel(table.lung_observed, table.lung_expected, lattice)


def scotland():
    table, districts = datasets.counts("scotland_lip"), datasets.planar_districts("scotland_lip")
    return gm.LatticeModel(table.observed, table.expected, gm.Lattice.from_polygons(districts))


def north_carolina():
    counties = datasets.north_carolina()
    expected = gm.expected_counts(counties.BIR74, counties.SID74)
    lattice = gm.Lattice.from_polygons(counties, n_nodes=1000)
    return gm.LatticeModel(counties.SID74, expected, lattice)


def spain():
    towns = geopandas.read_file(datasets.path("spain/municipalities.gpkg"))
    return gm.LatticeModel(towns.obs, towns.exp, gm.Lattice.from_polygons(towns))


def england():
    """Regions far smaller than a cell."""
    table, areas = (
        datasets.counts("england_wales"),
        geopandas.read_file(datasets.path("england_wales/lsoa.gpkg.zip")),
    )
    expected, lattice = (
        gm.expected_counts(table.people, table.irish),
        gm.Lattice.from_polygons(areas, n_nodes=100_000),
    )
    return gm.LatticeModel(table.irish, expected, lattice, unstructured=True)


def invented(cases, precision=4.0, range_=0.3, **options):
    """80 regions of uneven size and population: their lattice, expected counts and true risks."""
    rng = np.random.default_rng(0)
    lattice = gm.Lattice.from_polygons(datasets.voronoi(80, rng), n_nodes=2000)
    expected = cases * rng.gamma(2, 0.5, 80)
    # The truth is drawn with an explicit buffer, so that it is the same in every release.
    plain = gm.Lattice.from_polygons(
        datasets.voronoi(80, np.random.default_rng(0)), n_nodes=2000, buffer=0.3
    )
    risk = gm.simulate(expected, plain, precision=precision, range=range_, rng=rng, **options).risk
    return lattice, expected, risk, rng


def poisson(cases, precision=4.0, **options):
    lattice, expected, risk, rng = invented(cases, precision)
    return gm.LatticeModel(rng.poisson(expected * risk), expected, lattice, **options)


def outbreak():
    lattice, expected, _, rng = invented(20)
    observed = rng.poisson(expected)
    observed[14] = 30 * expected[14]
    return gm.LatticeModel(observed, expected, lattice)


def binomial():
    lattice, expected, risk, rng = invented(2000, 2.0)
    trials, x = np.ceil(expected).astype(int), rng.normal(size=len(risk))
    observed = rng.binomial(trials, special.expit(np.log(risk) - 1 + 0.5 * x))
    return gm.LatticeModel(observed, trials, lattice, family="binomial", covariates={"x": x})


def negative_binomial():
    lattice, expected, risk, rng = invented(200)
    observed = rng.poisson(expected * risk * rng.gamma(20, 1 / 20, len(risk)))
    return gm.LatticeModel(observed, expected, lattice, family="negative-binomial")


def gaussian(known):
    lattice, _, risk, rng = invented(1)
    sd = 0.01 if known else 0.1
    family = gm.families.Gaussian(sd=sd) if known else "gaussian"
    return gm.LatticeModel(rng.normal(np.log(risk), sd), None, lattice, family=family)


def correlated(correlation, proxy, unstructured):
    options = {"correlation": correlation, "proxy": proxy}
    lattice, expected, risk, rng = invented(100, **options)
    observed = rng.poisson(expected * risk * np.exp(rng.normal(0, 0.1 * unstructured, len(risk))))
    return gm.LatticeModel(observed, expected, lattice, unstructured=unstructured, **options)


REAL = {
    "Madagascar": datasets.madagascar,
    "Madagascar, as published": functools.partial(datasets.madagascar, published=True),
    "Madagascar, from rasters": datasets.madagascar_rasters,
    "Ohio": functools.partial(pooled, "ohio_lung", ["sex", "race"]),
    "Michigan": functools.partial(pooled, "michigan_heart", ["age"]),
    "Glasgow": glasgow,
    "Pennsylvania": pennsylvania,
    "German oral": datasets.german_model,
    "German lung": german_lung,
    "Scotland": scotland,
    "North Carolina": north_carolina,
    "Spain": spain,
    "England and Wales": england,
}
SIMULATED = {
    "outbreak": outbreak,
    "20,000 cases a region": functools.partial(poisson, 20_000),
    "mostly zeros": functools.partial(poisson, 0.3),
    "no signal": functools.partial(poisson, 50, 1e12),
    "binomial": binomial,
    "negative binomial": negative_binomial,
    "Gaussian, known noise": functools.partial(gaussian, True),
    "Gaussian, unknown noise": functools.partial(gaussian, False),
} | {
    name + ", exact" * (not proxy) + ", unstructured" * unstructured: functools.partial(
        correlated, name, proxy, unstructured
    )
    for name in CORRELATIONS
    for proxy in (True, False)
    for unstructured in (False, True)
}
MAPS = REAL | studies.STUDIES | SIMULATED
