"""Default runs of the lattice sampler on unlike maps: python benchmarks/suite.py [pattern] [seeds]

The pattern picks maps by name, and the seeds are as in 1,2,3. With several seeds a row has the
worst draws, ESS and R-hat of them, and the mean of the rest. To time another release, put it
first on PYTHONPATH. A third argument is passed on as `ess`.
"""

import harness  # isort: skip
import re
import sys
import warnings

import maps
import numpy as np


def measure(model, seed, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior, seconds = harness.cpu_seconds(
            lambda: model.sample(rng=seed, n_jobs=1, **options)
        )
    ess, rhat = harness.worst(posterior)
    slowest = min(ess, key=ess.get)
    return {
        "draws": posterior["range"].shape[1] * posterior.info["thin"],
        "gradients": posterior.stats["n_steps"].mean(),
        "ess": ess[slowest],
        "slowest": slowest,
        "rhat": rhat,
        "seconds": seconds,
        "warnings": {" ".join(str(warning.message).split()[:4]) for warning in caught},
    }


def main(pattern="", seeds="1", ess=None):
    options = {"ess": int(ess)} if ess else {}
    harness.header(
        *("map", "draws a chain", "gradients a draw", "least ESS", "of", "R-hat", "CPU s"),
        *("ESS/s", "warnings"),
    )
    for name, build in maps.MAPS.items():
        if re.search(pattern, name):
            model = build()
            runs = [measure(model, int(seed), **options) for seed in seeds.split(",")]
            worst = min(runs, key=lambda run: run["ess"])
            harness.row(
                name,
                max(run["draws"] for run in runs),
                np.mean([run["gradients"] for run in runs]),
                worst["ess"],
                worst["slowest"],
                f"{max(run['rhat'] for run in runs):.3f}",
                np.mean([run["seconds"] for run in runs]),
                np.mean([run["ess"] / run["seconds"] for run in runs]),
                "; ".join(sorted(set().union(*(run["warnings"] for run in runs)))),
            )
    print(f"Peak memory: {harness.peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main(*sys.argv[1:])
