"""Whole studies with the default settings: real ones against references, and a simulated one."""

import numpy as np
import pytest
import studies
from montecarlo import assert_converged, short_run
from scipy import special, stats

import gmrfcore as gm
from gmrfcore import priors

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*gaps are filled")]


def fitted(model, seed=1, **run):
    with short_run():
        return model.sample(rng=seed, n_jobs=1, **run)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("name", studies.STUDIES)
def test_the_defaults_converge(name, seed):
    assert_converged(fitted(studies.STUDIES[name](), seed))


@pytest.mark.parametrize("n_nodes", [5000, 20_000])
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("loa loa", [(129e3, 0.22), (1.48, 0.12), (0.35, 0.22)]),
        ("benin", [(173e3, 0.55), (0.39, 0.25), (0.38, 0.09)]),
    ],
)
def test_surveys_match_a_dense_gaussian_process(name, reference, n_nodes):
    options = {"correlation": "matern", "range": priors.LogUniform(1e4, 1e6), "n_nodes": n_nodes}
    model = (
        studies.benin(rasters=False, **options) if name == "benin" else studies.loa_loa(**options)
    )
    posterior = fitted(model)
    assert_converged(posterior)
    sds = (posterior[key] ** -0.5 for key in ("precision", "unstructured_precision"))
    for draws, (centre, sd) in zip([posterior["range"], *sds], reference, strict=True):
        print(name, n_nodes, np.exp(np.log(draws).mean()), np.log(draws / centre).mean() / sd)
        assert abs(np.log(draws / centre).mean()) < sd / 2


def test_gambias_slopes_are_the_published_ones():
    table = fitted(studies.gambia()).summary("coef")
    published = {"age": 0.000677, "netuse": -0.384, "treated": -0.356, "phc": -0.325}
    for name, value in published.items():
        row = table.index.index(name)
        print(name, table["mean"][row], (table["mean"][row] - value) / table["sd"][row])
        assert abs(table["mean"][row] - value) < table["sd"][row] / 2


def test_benins_held_out_clusters_are_predicted_as_well_as_published():
    table = studies.benin_clusters()
    folds, total = np.random.default_rng(1).permutation(len(table)) % 10, 0.0
    for fold in range(10):
        left = table.assign(indicator=table.indicator.where(folds != fold))
        posterior = fitted(studies.benin(table=left, correlation="matern"), draws=500)
        held = table[folds == fold]
        risk = posterior["risk"][..., folds == fold].reshape(2000, -1)
        logs = stats.binom.logpmf(held.indicator, held.samplesize, risk)
        total += special.logsumexp(logs, axis=0, b=1 / 2000).sum()
    print("log predictive density", total)
    assert total > -1238.9 - 10


def test_districts_and_surveys_together_beat_either_and_cover_the_truth():
    """Errors are taken about their mean, because the sources' levels differ."""
    errors, covered = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        lattice, field = studies.invented(rng)
        sources = {
            "districts": studies.districts(lattice, field, 300, rng),
            "surveys": studies.surveys(lattice, field, 30, 100, rng),
        }
        truth = field[lattice.inside]
        for names in ["districts"], ["surveys"], list(sources):
            model = gm.LatticeModel.from_sources({k: sources[k] for k in names}, lattice)
            own = fitted(model, draws=400, chains=2).select(source=names[0])
            draws = own._data().predictor(own.surface.draws()[..., lattice.inside])
            errors.append(np.std(draws.mean(axis=(0, 1)) - truth))
        low, high = np.log(own.surface.quantile([0.025, 0.975])[:, lattice.inside])
        covered.append(np.mean((low < truth) & (truth < high)))
    districts, surveys, both = np.reshape(errors, (-1, 3)).mean(axis=0)
    print("errors", districts, surveys, both, "coverage", np.mean(covered))
    assert both < 0.95 * min(districts, surveys)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)
