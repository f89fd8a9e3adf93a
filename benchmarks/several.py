"""Several diseases: python benchmarks/several.py [peer | growth | STUDY ...]

A study is one of those in tests/diseases.py, and is run with three seeds.
"""

import harness  # isort: skip
import sys

import areal
import diseases

from gmrfcore.results.convergence import faults


def default_run(label, model, seed):
    posterior, seconds = harness.cpu_seconds(lambda: model.sample(rng=seed, n_jobs=1))
    ess, greatest = harness.worst(posterior)
    verdict = "; ".join(faults(posterior)) or "converged"
    harness.row(
        label, seed, posterior._size[1], seconds, min(ess.values()), f"{greatest:.3f}", verdict
    )


def peer():
    import nutpie_areal

    table = diseases.german().sort_values(["place", "site"])
    data = (table[name].to_numpy().reshape(-1, 4) for name in "ye")
    harness.header(*areal.COLUMNS)
    other = nutpie_areal.multivariate(*data, diseases.german_graph())
    areal.versus("four cancers", diseases.multivariate(table), other, 4000)


def growth():
    for n in 2, 4:
        default_run(f"{n} diseases", diseases.counties(n), 1)


if __name__ == "__main__":
    harness.header("study", "seed", "draws a chain", "CPU s", "least ESS", "R-hat", "verdict")
    for name in sys.argv[1:] or [*diseases.STUDIES, "growth", "peer"]:
        if name in diseases.STUDIES:
            model = diseases.STUDIES[name]()
            for seed in 1, 2, 3:
                default_run(name, model, seed)
        else:
            {"peer": peer, "growth": growth}[name]()
