"""Real and simulated studies of several diseases. Tests and benchmarks share this module."""

import functools

import datasets
import geopandas
import numpy as np
import pandas as pd

import gmrfcore as gm
from gmrfcore import effects, priors

SITES = ("oral", "oesophagus", "larynx", "lung")


def german_graph():
    return datasets.graph("germany_oral/germany.graph")


def german(sites=SITES):
    """A row for each district and site. `place` is the district's position."""
    wide, ids = datasets.counts("germany_cancers"), german_graph().ids
    parts = [
        {"area": ids, "place": range(len(ids)), "site": site}
        | {"y": wide[f"{site}_observed"], "e": wide[f"{site}_expected"]}
        for site in sites
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def halves():
    """The lung deaths, split at random."""
    lung = german(["lung"]).assign(e=lambda own: own.e / 2)
    first = np.random.default_rng(0).binomial(lung.y, 0.5)
    parts = lung.assign(y=first, site="first"), lung.assign(y=lung.y - first, site="second")
    return pd.concat(parts, ignore_index=True)


def by_area(table, terms, **options):
    return gm.ArealModel("y", "e", terms, covariates="C(site)", data=table, **options)


def multivariate(table=None, graph=None):
    effect = effects.BYM2(graph or german_graph(), index="area")
    return by_area(
        german() if table is None else table, {"u": effects.Multivariate(effect, by="site")}
    )


def shared():
    """With an effect for each site besides."""
    effect = effects.BYM2(german_graph(), index="area")
    own = effects.Multivariate(effect, by="site", correlation=0)
    return by_area(german(), {"s": effects.Shared(effect, by="site"), "u": own})


def as_in_bugs():
    """A shared BYM and one for each of two sites, with six vague precisions."""
    vague, graph = priors.Gamma(0.5, rate=0.0005), german_graph()
    parts = {
        "u": effects.ICAR(graph, index="area", precision=vague),
        "v": effects.IID(index="area", precision=vague),
    }
    own = {
        name: effects.Multivariate(part, by="site", correlation=0) for name, part in parts.items()
    }
    return by_area(german(SITES[:2]), {"s": effects.Shared(parts, by="site"), **own})


def surfaces(table=None):
    table, lattice = german() if table is None else table, datasets.german_lattice("area")
    return gm.LatticeModel(
        "y", "e", lattice, at=lattice.ids[table.place], outcome="site", data=table
    )


def ohio():
    """By sex and year, with a type IV interaction."""
    table = datasets.counts("ohio_lung")
    totals = table.groupby(["sex", "race"])[["deaths", "population"]].transform("sum")
    table = table.assign(
        y=table.deaths, e=table.population * totals.deaths / totals.population, site=table.sex
    )
    table = table.groupby(["region", "year", "site"], as_index=False)[["y", "e"]].sum()
    space = effects.ICAR(datasets.graph("ohio_lung/ohio.graph"), index="region", scale=True)
    time = effects.RandomWalk(index="year")
    parts = {"u": space, "g": time, "w": effects.Interaction(space, time)}
    return by_area(
        table, {name: effects.Multivariate(own, by="site") for name, own in parts.items()}
    )


def spain():
    """Three cancers, under bigDM's priors."""
    towns = geopandas.read_file(datasets.path("spain/municipalities.gpkg")).set_index("ID")
    table = pd.read_csv(datasets.path("spain/three_cancers.csv"), dtype={"ID": str})
    effect = effects.Multivariate(
        effects.ICAR(gm.Graph.from_polygons(towns, link_islands=True), index="ID"),
        by="site",
        correlation=priors.LKJ(1.5),
        variance=priors.Gamma(2.5, rate=0.5),
    )
    table = table.rename(columns={"obs": "y", "exp": "e", "disease": "site"})
    return by_area(table, {"u": effect}, coef=priors.Improper())


def counties(n):
    """Simulated diseases, from common to rare. Each has a correlation of 0.6 with the next."""
    graph, rng = datasets.us_counties(), np.random.default_rng(0)
    expected = np.geomspace(2, 0.3, n)[:, None] * rng.lognormal(2.5, 1.3, graph.n_nodes)
    fields = gm.GMRF.intrinsic(graph).sample(n, rng=rng)
    fields = 0.85 * fields / fields.std() + 0.5 * rng.normal(size=fields.shape)
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(n), range(n))))
    observed = rng.poisson(expected * np.exp(np.linspace(0.15, 0.35, n)[:, None] * (root @ fields)))
    labels = {"area": np.tile(graph.ids, n), "site": np.arange(n).repeat(graph.n_nodes)}
    return multivariate(
        pd.DataFrame(labels | {"y": observed.ravel(), "e": expected.ravel()}), graph
    )


STUDIES = {
    "multivariate": multivariate,
    "shared": shared,
    "bugs": as_in_bugs,
    "ohio": ohio,
    "spain": spain,
    "eight": functools.partial(counties, 8),
    "surfaces": surfaces,
}
