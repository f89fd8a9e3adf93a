"""G-Wishart models on the Washington graph (invented counts): python benchmarks/wishart.py"""

import harness  # isort: skip
import datasets
import numpy as np
import numpy_wishart

import gmrfcore as gm
from gmrfcore.linalg.ordering import minimum_degree
from gmrfcore.linalg.pattern import Pattern

NAMES = ["risk", "intercept", "precision", "partial_correlation"]


def main():
    rng, graph = np.random.default_rng(1), datasets.graph("washington_counties/washington.graph")
    graph = graph.subgraph(graph.ids[minimum_degree(Pattern(graph.adjacency))])  # for the peer
    expected = np.outer(np.exp(rng.normal(3, 1.2, 39)), np.geomspace(1, 8, 10))
    fields = gm.GMRF(10 * gm.precisions.proper_car(graph, 0.95)).sample(11, rng).T
    observed = rng.poisson(expected * np.exp(fields[:, 1:] + 0.7 * fields[:, :1]))
    single, run = (observed[:, 0], expected[:, 0], graph), {"chains": 1, "rng": 1, "n_jobs": 1}

    harness.header(
        "sampler, rho = 0.9", "iterations", "CPU s", "slowest quantity", "its ESS", "ESS/s"
    )
    fits = []
    for label, iterations, call in [
        ("gmrfcore", 102_000, lambda: gm.WishartModel(*single, rho=0.9).sample(20_000, **run)),
        (
            "NumPy",
            42_000,
            lambda: numpy_wishart.sample(*single, 0.9, warmup=2000, draws=40_000, rng=rng),
        ),
    ]:
        draws, seconds = harness.cpu_seconds(call)
        ess = harness.least_ess(draws, NAMES)
        slowest = min(ess, key=ess.get)
        harness.row(
            label, f"{iterations:,}", seconds, slowest, ess[slowest], ess[slowest] / seconds
        )
        fits.append(draws)
    print(gm.compare(fits, NAMES))

    harness.header(
        "diseases",
        "iterations",
        "CPU s",
        "CPU s for the constants",
        "largest step error",
        "least ESS",
    )
    for data, draws in [(single, 4900), ((observed, expected, graph), 9900)]:
        model = gm.WishartModel(*data)
        table, once = harness.cpu_seconds(lambda m=model: m.normalizing_constants(n_jobs=1))
        fit, seconds = harness.cpu_seconds(lambda m=model, n=draws: m.sample(n, **run))
        harness.row(
            data[0].size // 39,
            f"{2000 + 20 * draws:,}",
            seconds,
            once,
            table["error"].max(),
            min(harness.least_ess(fit, [*NAMES[:2], "rho"]).values()),
        )


if __name__ == "__main__":
    main()
