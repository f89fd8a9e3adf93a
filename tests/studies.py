"""Real studies with points, events, strata and smooths, each with the default settings."""

import datasets
import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy import cluster, interpolate, special

import gmrfcore as gm
from gmrfcore import effects

PREVALENCE = {"family": "binomial", "unstructured": True}


def _points(name, x, y, crs):
    table = pd.read_csv(datasets.path(name))
    return geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy(table[x], table[y]), crs=crs
    )


def loa_loa_villages():
    return _points("loaloa/villages.csv", "LONGITUDE", "LATITUDE", 4326)


def loa_loa(n_nodes=None, **options):
    table = loa_loa_villages()
    lattice = gm.Lattice.from_points(table, n_nodes=n_nodes)
    options = {"at": "geometry", "data": table} | PREVALENCE | options
    return gm.LatticeModel("NO_INF", "NO_EXAM", lattice, **options)


def benin_clusters():
    return _points("benin_stunting/child_stunting.csv", "x", "y", 4326)


def benin(n_nodes=None, rasters=True, table=None, **options):
    communes = geopandas.read_file(datasets.path("benin_stunting/Benin_communes.gpkg"))
    lattice = gm.Lattice.from_polygons(communes, n_nodes=n_nodes)
    names = ["access", "evi", "temperature"] * rasters
    layers = {name: datasets.path(f"benin_stunting/{name}.tif") for name in names}
    table = benin_clusters() if table is None else table
    options = {"at": "geometry", "data": table, "covariates": layers} | PREVALENCE | options
    return gm.LatticeModel("indicator", "samplesize", lattice, **options)


def gambia():
    """The model of Diggle and others (2002), with a row for each child."""
    table = _points("gambia/children.csv", "x", "y", 32628)
    table = table.assign(village=table.groupby(["x", "y"]).ngroup(), children=1)
    return gm.LatticeModel(
        "pos",
        "children",
        gm.Lattice.from_points(table),
        at="geometry",
        family="binomial",
        covariates=["age", "netuse", "treated", "green", "phc"],
        effects={"v": effects.IID(index="village")},
        data=table,
    )


def _newcastle():
    areas = geopandas.read_file(datasets.path("newcastle_pbc/lsoa.gpkg"))
    points = _points("newcastle_pbc/points.csv", "x", "y", 27700)
    points = points[points.intersects(areas.union_all())]
    people = datasets.path("newcastle_pbc/population.tif")
    return areas, points, gm.Lattice.from_polygons(areas, population=people)


def newcastle_events():
    _, points, lattice = _newcastle()
    return gm.LatticeModel.from_sources(
        {"cases": gm.Source.events(points[points["type"] == "case"])}, lattice
    )


def newcastle_sources(loading=1.0):
    """Counts in 40 merged districts, beside a third of the cases and controls as points."""
    areas, points, lattice = _newcastle()
    centres = shapely.get_coordinates(areas.centroid)
    groups = cluster.hierarchy.fcluster(cluster.hierarchy.ward(centres), 40, "maxclust")
    districts = areas[["X", "pop", "geometry"]].dissolve(groups, "sum")
    sample = points.sample(frac=1 / 3, random_state=1)
    is_case, ones = 1 * (sample["type"] == "case"), pd.Series(1, sample.index)
    sources = {
        "districts": gm.Source("X", "pop", at="geometry", data=districts),
        "sample": gm.Source(is_case, ones, at=sample.geometry, family="binomial", loading=loading),
    }
    return gm.LatticeModel.from_sources(sources, lattice)


def pennsylvania_strata():
    counties = geopandas.read_file(datasets.path("pennsylvania/counties.geojson"))
    lattice = gm.Lattice.from_polygons(counties.set_index("county"))
    table = pd.read_csv(datasets.path("pennsylvania/strata.csv"))
    options = {"at": "county", "covariates": ["race", "gender", "age"], "data": table}
    return gm.LatticeModel("cases", "population", lattice, **options)


def glasgow_prices():
    zones = geopandas.read_file(datasets.path("glasgow/zones.gpkg")).set_index("IZ")
    table = pd.read_csv(datasets.path("glasgow/pricedata.csv"), index_col="IZ")
    return gm.LatticeModel(
        np.log(table.price),
        None,
        gm.Lattice.from_polygons(zones),
        at=zones.centroid[table.index],
        family="gaussian",
        covariates=["crime", "rooms", "sales", "type", "driveshop"],
        data=table,
    )


def madagascar_smooths():
    districts = geopandas.read_file(datasets.path("madagascar/districts.gpkg"))
    people = datasets.path("madagascar/population.tif")
    lattice = gm.Lattice.from_polygons(districts, population=people)
    names = "Elevation", "EVI", "LSTmean"
    smooths = {name: effects.Smooth(datasets.path(f"madagascar/{name}.tif")) for name in names}
    return gm.LatticeModel(districts.inc, lattice.population, lattice, effects=smooths)


STUDIES = {
    "Loa loa": loa_loa,
    "Benin": benin,
    "Gambia, by child": gambia,
    "Newcastle, events": newcastle_events,
    "Newcastle, districts and points": newcastle_sources,
    "Pennsylvania, by strata": pennsylvania_strata,
    "Glasgow, prices": glasgow_prices,
    "Madagascar, smooths": madagascar_smooths,
}


def invented(rng, n_regions=16, precision=2.0, range_=0.4, n_nodes=2500):
    """A square map, and a true log relative risk at its nodes."""
    lattice = gm.Lattice.from_polygons(datasets.voronoi(n_regions, rng), n_nodes=n_nodes)
    options = {"precision": precision, "range": range_, "rng": rng}
    return lattice, np.log(gm.simulate(np.ones(n_regions), lattice, **options).surface)


def districts(lattice, field, cases, rng, **options):
    risk = lattice.weights @ np.nan_to_num(np.exp(field)).ravel()
    return gm.Source(rng.poisson(cases * risk), np.full(len(risk), cases), **options)


def surveys(lattice, field, n, tested, rng, factor=1.0, nugget=0.0, **options):
    """Between the nodes, where the field is interpolated."""
    xy = rng.uniform(0.03, 0.97, (n, 2))
    values = interpolate.interpn((lattice.y, lattice.x), field, xy[:, ::-1])
    positive = rng.binomial(tested, special.expit(factor * values - 1 + rng.normal(0, nugget, n)))
    options = {"at": xy, "family": "binomial", "unstructured": nugget > 0} | options
    return gm.Source(positive, np.full(n, tested), **options)


def events(lattice, field, n, rng, **options):
    weights = np.nan_to_num(np.exp(field)).ravel()
    row, column = np.divmod(rng.choice(field.size, n, p=weights / weights.sum()), field.shape[1])
    xy = np.c_[lattice.x[column], lattice.y[row]] + lattice.cell_size * rng.uniform(
        -0.5, 0.5, (n, 2)
    )
    return gm.Source.events(xy.clip(0, 1), **options)
