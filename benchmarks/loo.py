"""The cost of `loo` beside that of the fit: python benchmarks/loo.py [NAME ...]"""

import harness  # isort: skip
import sys
import tracemalloc
import warnings

import bym2
import datasets
import maps

MODELS = {f"BYM2, {name}": lambda case=case: case().model() for name, case in bym2.CASES.items()}
MODELS["type IV, Ohio"] = MODELS.pop("BYM2, ohio")
MODELS["type IV, Spain"] = lambda: datasets.knorr_held(*datasets.spain_by_year(), 4)
MODELS |= maps.MAPS
USUAL = "BYM2, germany", "BYM2, spain", "type IV, Ohio", "German oral", "Madagascar", "Loa loa"


def report(name, posterior, fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        table, seconds = harness.cpu_seconds(posterior.loo)
        tracemalloc.start()
        posterior.loo()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    harness.row(name, fit, seconds, peak / 1e6, float(table["reliable"].mean()))


if __name__ == "__main__":
    harness.header("model", "CPU s to fit", "for loo", "its MB", "share reliable")
    for name in sys.argv[1:] or USUAL:
        model = MODELS[name]()
        report(name, *harness.cpu_seconds(lambda model=model: model.sample(rng=1, n_jobs=1)))
