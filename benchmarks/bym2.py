"""The models that are raced with R-INLA, alone: python benchmarks/bym2.py [NAME ...]"""

import harness  # isort: skip
import sys
from typing import NamedTuple

import datasets
import geopandas
import numpy as np
import pandas as pd

import gmrfcore as gm
from gmrfcore import effects


class Case(NamedTuple):
    """A table of `cases` and `expected`, in the graph's order. With a `year` it is type IV."""

    table: pd.DataFrame
    graph: gm.Graph
    family: str = "poisson"

    def model(self):
        """With the default priors."""
        table = self.table
        if "year" in table:
            return datasets.knorr_held(table, self.graph, 4)
        data = table.cases.to_numpy(), table.expected.to_numpy()
        return gm.ArealModel(*data, {"u": effects.BYM2(self.graph)}, family=self.family)


def _case(cases, expected, graph, family="poisson"):
    return Case(pd.DataFrame({"cases": cases, "expected": expected}), graph, family)


def _by_population(cases, people, graph):
    return _case(cases, people * cases.sum() / people[cases.notna()].sum(), graph)


def _simulated_effect(graph, rng, sd=1.5, share=0.8):
    """A draw of BYM2, by dense algebra so that it is the same in every release."""
    values, vectors = (part[..., 1:] for part in np.linalg.eigh(graph.laplacian().toarray()))
    root = vectors / np.sqrt(values) @ vectors.T
    root /= np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
    spatial, independent = rng.standard_normal((2, graph.n_nodes))
    return sd * (np.sqrt(share) * root @ spatial + np.sqrt(1 - share) * independent)


def germany():
    table = datasets.counts("germany_oral")
    return _case(table.observed, table.expected, datasets.graph("germany_oral/germany.graph"))


def counties():
    """Men's deaths. The suppressed counts are missing."""
    table = datasets.counts("us_counties")
    return _by_population(table.deaths_male, table.person_years_male, datasets.us_counties())


def spain():
    towns = geopandas.read_file(datasets.path("spain/municipalities.gpkg"))
    return _case(towns.obs, towns.exp, gm.Graph.from_polygons(towns, link_islands=True))


def ohio():
    return Case(*datasets.ohio())


def binary():
    """One simulated trial in each German district."""
    graph, rng = germany().graph, np.random.default_rng(1)
    chance = 1 / (1 + np.exp(-_simulated_effect(graph, rng)))
    return _case(rng.binomial(1, chance), 1, graph, "binomial")


def zeros():
    """A simulated disease so rare that about 82% of German districts have no case."""
    (table, graph, _), rng = germany(), np.random.default_rng(1)
    expected = table.expected / 190
    return _case(rng.poisson(expected * np.exp(_simulated_effect(graph, rng))), expected, graph)


def england():
    table = datasets.counts("england_wales")
    return _by_population(table.irish, table.people, datasets.graph("england_wales/lsoa.graph"))


CASES = {case.__name__: case for case in (germany, counties, spain, ohio, binary, zeros, england)}


def chosen():
    """The cases that the command line names, or all."""
    if unknown := [name for name in sys.argv[1:] if name not in CASES]:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(CASES)}.")
    return sys.argv[1:] or list(CASES)


def printed_fit(model):
    """A default run, and the CPU seconds to sample it and to print it."""
    posterior, sampling = harness.cpu_seconds(lambda: model.sample(rng=1, n_jobs=1))
    return posterior, sampling, harness.cpu_seconds(lambda: str(posterior))[1]


def report(name):
    model, building = harness.cpu_seconds(CASES[name]().model)
    posterior, sampling, printing = printed_fit(model)
    size = " x ".join(map(str, posterior["intercept"].shape))
    harness.row(
        name,
        size,
        building,
        sampling,
        printing,
        sampling + printing,
        min(harness.worst(posterior)[0].values()),
    )


if __name__ == "__main__":
    names = chosen()
    harness.header(
        "model", "draws", "CPU s to build", "to sample", "to print", "sample and print", "least ESS"
    )
    for name in names:
        report(name)
