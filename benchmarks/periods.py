"""Risk through time: python benchmarks/periods.py [NAME ...], with the names in `PARTS`."""

import harness  # isort: skip
import sys
from functools import partial

import datasets
import numpy as np
import pandas as pd
from areal import COLUMNS, versus
from scipy import sparse

import gmrfcore as gm
from gmrfcore import effects
from gmrfcore.results.convergence import faults


def default_run(label, model, **options):
    posterior, seconds = harness.cpu_seconds(lambda: model.sample(rng=1, **options))
    ess, rhat = harness.worst(posterior)
    harness.row(
        label,
        f"{posterior._size[1] * posterior.info['thin']} draws",
        f"{posterior.stats['n_steps'].mean():.1f} gradients",
        f"{seconds:.1f} CPU s",
        f"ESS {min(ess.values()):.0f} ({min(ess, key=ess.get)})",
        f"R-hat {rhat:.3f}",
        "; ".join(faults(posterior)) or "converged",
        f"peak {harness.peak_gigabytes():.2f} GB",
    )
    return posterior


def ohio():
    """Type IV, beside nutpie."""
    import nutpie_areal

    table, graph = datasets.ohio()
    data = (table[name].to_numpy().reshape(88, 21) for name in ("cases", "expected"))
    harness.header(*COLUMNS)
    versus("Ohio", datasets.knorr_held(table, graph, 4), nutpie_areal.type_four(*data, graph))


def types():
    for name in ("ohio", "new_mexico"):
        for kind in range(1, 5):
            default_run(
                f"{name}, type {kind}", datasets.knorr_held(*getattr(datasets, name)(), kind)
            )
    default_run("Glasgow", datasets.glasgow())


def simulated(graph, n_periods):
    """A table for type IV, with about 20 cases a cell."""
    rng, n = np.random.default_rng(1), graph.n_nodes
    fields = gm.GMRF.intrinsic(graph).sample(n_periods + 1, rng=rng)
    walks = 0.03 * fields[1:].cumsum(axis=0).T
    trend = rng.normal(0, 0.03, n_periods).cumsum()
    predictor = 0.25 * fields[0][:, None] + trend + walks - walks.mean(axis=1, keepdims=True)
    expected = rng.lognormal(2.5, 1, n).repeat(n_periods)
    columns = {"region": graph.ids.repeat(n_periods), "year": np.tile(np.arange(n_periods), n)}
    columns |= {"expected": expected, "cases": rng.poisson(expected * np.exp(predictor.ravel()))}
    return pd.DataFrame(columns)


def counties():
    graph = datasets.us_counties()
    default_run("US counties by 20 years", datasets.knorr_held(simulated(graph, 20), graph, 4))


def iteration():
    """Of type IV on the US counties by 20 years."""
    graph = datasets.us_counties()
    harness.header("ms an iteration", "gradients")
    harness.row(*_cost(datasets.knorr_held(simulated(graph, 20), graph, 4), 600))


def spain():
    posterior = default_run("Spain by 25 years", datasets.knorr_held(*datasets.spain_by_year(), 4))
    for name in "ugw":
        print(name, np.quantile(posterior[f"{name}_precision"], [0.5, 0.025, 0.975]))


def variations(table, graph):
    """Models of one table in which each cell has two sexes. The first is a plain type IV."""
    rng = np.random.default_rng(2)
    men = table.assign(sex=1.0, cases=rng.binomial(table.cases, 0.6), expected=0.6 * table.expected)
    women = table.assign(sex=0.0, cases=table.cases - men.cases, expected=0.4 * table.expected)
    table = pd.concat([men, women], ignore_index=True)
    space = effects.ICAR(graph, scale=True, index=table.region)
    time, sexes = effects.RandomWalk(index=table.year), (table.sex, 1 - table.sex)

    def model(cases=table.cases, covariates=None, **terms):
        terms = {"u": space, "g": time, "w": effects.Interaction(space, time)} | terms
        terms = {name: term for name, term in terms.items() if term}
        return gm.ArealModel(cases, table.expected, terms, covariates=covariates)

    yield "type IV", model()
    yield "type III", model(w=effects.Interaction(space, effects.IID(index=table.year)))
    yield "type II", model(w=effects.Interaction(effects.IID(index=table.region), time))
    yield "with BYM2", model(u=effects.BYM2(graph, index=table.region))
    pair = effects.Leroux(graph, index=table.region), effects.AR1(index=table.year)
    yield "Leroux by AR(1)", model(w=effects.Interaction(*pair), u=None, g=None)
    each = [effects.Interaction(space, time, weights=own) for own in sexes]
    yield "one for each sex", model(w=each[0], v=each[1])
    cells = effects.Interaction(effects.IID(index=table.region), effects.IID(index=table.year))
    yield "with type I", model(v=cells)
    noise = pd.DataFrame(rng.normal(size=(len(table), 2)), columns=["a", "b"])
    yield "three covariates", model(covariates=noise.assign(sex=table.sex))
    yield "an empty year", model(table.cases.where(table.year < table.year.max()))
    yield "a tenth missing", model(table.cases.where(np.tile(rng.random(len(men)) > 0.1, 2)))
    kept = table[np.tile(rng.random(len(men)) > 0.1, 2)].reset_index(drop=True)
    yield "a tenth absent", datasets.knorr_held(kept, graph, 4)


def kinds():
    """Variations on type IV, with two rows a cell."""
    counties = _first_counties(750)
    for table, graph in datasets.ohio(), (simulated(counties, 20), counties):
        harness.header("model", "ms an iteration", "gradients", "least ESS a draw", "over type IV")
        plain = None
        for label, model in variations(table, graph):
            options = {"warmup": 150, "chains": 1, "rng": 1, "keep": []}
            posterior, seconds = harness.cpu_seconds(partial(model.sample, 350, **options))
            ess = min(posterior.ess(name) for name in posterior if "_" in name) / 350
            plain, steps = plain or seconds, float(posterior.stats["n_steps"].mean())
            harness.row(label, 2 * seconds, steps, float(ess), seconds / plain)


def _first_counties(n):
    whole = datasets.us_counties().adjacency
    order = sparse.csgraph.breadth_first_order(whole, 0)[0][:n]
    return gm.Graph.from_adjacency(whole[order][:, order])


def _cost(model, draws):
    """Of an iteration after warm-up, from two runs that differ in length."""
    options = {"warmup": 60, "chains": 1, "rng": 1, "keep": []}
    (_, short), (posterior, long) = (
        harness.cpu_seconds(lambda n=n: model.sample(n, **options)) for n in (1, draws + 1)
    )
    each, gradients = 1e3 * (long - short) / draws, float(posterior.stats["n_steps"].mean())
    return each, gradients


def growth():
    """Type IV on the first counties."""
    harness.header("areas", "periods", "ms an iteration", "gradients")
    for n, n_periods in [(750, 20), (1500, 20), (3000, 20), (750, 10), (750, 40)]:
        graph = _first_counties(n)
        model = datasets.knorr_held(simulated(graph, n_periods), graph, 4)
        harness.row(n, n_periods, *_cost(model, 300_000 // n))


def surface():
    print(default_run("Ohio", datasets.surface_by_year("ohio_lung", datasets.ohio()[0])))


def stack():
    """A surface whose borders are redrawn twice."""
    harness.header("periods", "ms an iteration", "gradients")
    for each in (1, 2, 4, 8, 16):
        truth = {"precision": 6, "range": 0.4, "time_rho": 0.8, "n_nodes": 2500}
        table, lattice, _ = datasets.redrawn(np.random.default_rng(1), 20, 40, each, **truth)
        model = gm.LatticeModel(table.observed, table.expected, lattice, time=table.time)
        harness.row(3 * each, *_cost(model, 3200 // each))


PARTS = "ohio", "types", "kinds", "counties", "iteration", "spain", "growth", "surface", "stack"

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        globals()[name]()
