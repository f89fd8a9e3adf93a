"""Real data, read in place from GMRFCORE_DATA. Tests and benchmarks share this module."""

import functools
import os
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gmrfcore as gm
from gmrfcore import effects, priors

ROOT = Path(__file__).parents[1]
GERMAN_CELL = 46.0


def path(name):
    """A file of the data. Without it a test is skipped, or in CI it fails."""
    file = Path(os.environ.get("GMRFCORE_DATA", ROOT.parent / "shared/data")) / name
    if not file.exists():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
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
