"""Points and events: python benchmarks/points.py peer [loa|benin] | points [n] | events [n]

`peer` races NumPyro on a dense Gaussian process. The others are default runs of simulated data; run
each size on its own, for its peak memory.
"""

import harness  # isort: skip
import sys

import numpy as np
import shapely
import studies

import gmrfcore as gm


def peer(name="loa", draws="500"):
    harness.one_core()
    import nuts_points

    options = {"correlation": "matern", "range": gm.priors.LogUniform(1e4, 1e6)}
    if name == "loa":
        model, table = studies.loa_loa(**options), studies.loa_loa_villages()
        counts = table.NO_INF.to_numpy(), table.NO_EXAM.to_numpy()
    else:
        model, table = studies.benin(rasters=False, **options), studies.benin_clusters()
        counts = table.indicator.to_numpy(), table.samplesize.to_numpy()
    xy = shapely.get_coordinates(table.to_crs(model.lattice.crs).geometry)
    harness.header("sampler", "range in km", "least ESS", "of", "CPU s", "ESS/s", "ours over it")
    posterior, seconds = harness.cpu_seconds(lambda: model.sample(rng=1, n_jobs=1))
    ours = None

    def report(label, draws, logs, seconds):
        ess = harness.least_ess(draws, list(draws))
        slowest = min(ess, key=ess.get)
        speed = ess[slowest] / seconds
        centre, ratio = float(np.exp(logs.mean()) / 1000), (ours or speed) / speed
        harness.row(label, centre, ess[slowest], slowest, seconds, speed, ratio)
        return speed

    ours = report("gmrfcore, with warm-up", posterior, np.log(posterior["range"]), seconds)
    for centred in True, False:
        found, seconds = nuts_points.sample(
            *counts, xy, centred=centred, warmup=300, draws=int(draws)
        )
        report(f"NUTS, {'centred' if centred else 'whitened'}", found, found["log_range"], seconds)


def size(kind, n):
    rng, n = np.random.default_rng(0), int(n)
    lattice, field = studies.invented(rng, n_nodes=5000)
    if kind == "points":
        source = studies.surveys(lattice, field, n, 10, rng, nugget=0.3)
    else:
        source = studies.events(lattice, field, n, rng)
    posterior, seconds = harness.cpu_seconds(
        lambda: gm.LatticeModel.from_sources({kind: source}, lattice).sample(rng=1, n_jobs=1)
    )
    harness.header("data", "draws a chain", "gradients a draw", "ESS of range", "CPU s", "peak GB")
    harness.row(
        f"{n:,} {kind}",
        posterior["range"].shape[1] * posterior.info["thin"],
        posterior.stats["n_steps"].mean(),
        float(posterior.ess("range")),
        seconds,
        harness.peak_gigabytes(),
    )


if __name__ == "__main__":
    peer(*sys.argv[2:]) if sys.argv[1] == "peer" else size(*sys.argv[1:])
