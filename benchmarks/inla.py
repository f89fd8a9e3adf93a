"""Area-level models beside R-INLA: python benchmarks/inla.py [NAME ...], with `bym2.CASES`.

It needs an Rscript that can load INLA. INLA_PROGRAM may name another build of the inla program.
Both sides have our default priors and one thread, and INLA's other options are its defaults.

Times are CPU seconds. A gap is the worst over the 2.5% and 97.5% quantiles of all risks, in
posterior sds, from a longer run of ours. Our own gap is thus Monte Carlo error, and INLA's
includes that of the longer run. The sd is the posterior median for the areas' effect.
"""

import harness  # isort: skip
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import bym2
import numpy as np
import pandas as pd

TAILS = 0.025, 0.975
MOST_VALUES = 100_000_000  # of risks in a chain of the longer run, which is else ten times as long


def rscript(*arguments):
    """OpenBLAS is left to choose its own kernels."""
    held = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"
    environment = {name: value for name, value in os.environ.items() if name not in held}
    return subprocess.run(["Rscript", *arguments], env=environment, capture_output=True, text=True)


def inla(case):
    """The quantiles of its risks (tail, row), and its times and sd."""
    table, graph = case.table.copy(), case.graph
    if "year" in table:
        table["area"] = pd.Index(graph.ids).get_indexer(table.region) + 1
        table["period"] = pd.factorize(table.year, sort=True)[0] + 1
        table["cell"] = (table.area - 1) * table.period.max() + table.period
    else:
        table["area"] = np.arange(len(table)) + 1
    lines = [[graph.n_nodes]]
    for area, others in enumerate(graph.adjacency.tolil().rows, 1):
        lines.append([area, len(others), *(other + 1 for other in others)])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.to_csv(folder / "table.csv", index=False)
        (folder / "areas.graph").write_text("".join(" ".join(map(str, x)) + "\n" for x in lines))
        run = rscript(Path(__file__).with_suffix(".R"), folder, case.family)
        if run.returncode:
            raise RuntimeError(f"R-INLA failed:\n{run.stdout}{run.stderr}")
        return pd.read_csv(folder / "risks.csv").to_numpy().T, pd.read_csv(folder / "fit.csv").loc[
            0
        ]


def tails(posterior):
    """The quantiles of the risks (tail, row), and their sds. In pieces, to spare memory."""
    risks = posterior["risk"].reshape(-1, posterior["risk"].shape[-1])
    pieces = np.array_split(risks, 50, axis=1)
    return (
        np.hstack([np.quantile(piece, TAILS, axis=0) for piece in pieces]),
        np.hstack([piece.std(axis=0) for piece in pieces]),
    )


def versus(name):
    case = bym2.CASES[name]()
    theirs, fit = inla(case)
    model = case.model()
    posterior, *seconds = bym2.printed_fit(model)
    ours, sd = tails(posterior)[0], float(np.median(posterior["u_precision"]) ** -0.5)
    size, thin = posterior["risk"].shape[1], posterior.info["thin"]
    del posterior
    draws = min(10 * size, MOST_VALUES // len(case.table))
    longer = model.sample(draws, thin=thin, rng=2, n_jobs=1, keep=["risk"])
    reference, spread = tails(longer)
    gaps = [float(np.max(abs(quantiles - reference) / spread)) for quantiles in (theirs, ours)]
    times = fit.seconds, fit.program, sum(seconds), fit.seconds / sum(seconds)
    harness.row(name, *times, *gaps, draws / size, fit.sd, sd)


def main():
    names = bym2.chosen()
    if not shutil.which("Rscript"):
        return print("Skipped: there is no Rscript on the PATH.")
    probe = rscript("-e", 'library(INLA); cat(getNamespaceVersion("INLA"))')
    if probe.returncode:
        return print(f"Skipped: R cannot load INLA.\n{probe.stderr.strip()}")
    print("R-INLA", probe.stdout)
    harness.one_core()
    times = "R-INLA", "its program alone", "ours", "times as fast"
    gaps = "INLA's gap", "our gap", "longer run, times ours"
    harness.header("model", *times, *gaps, "INLA's sd", "our sd")
    for name in names:
        versus(name)


if __name__ == "__main__":
    main()
