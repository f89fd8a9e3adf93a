"""`sample(ess=)`."""

import numpy as np
import pytest
import small_lattices as small

import gmrfcore as gm
from gmrfcore import effects
from gmrfcore.mcmc import runner, stages
from gmrfcore.results import convergence
from gmrfcore.results.context import Context

GRAPH = gm.Graph.from_edges([(k, k + 1) for k in range(15)])
COUNTS, EXPECTED = np.random.default_rng(0).poisson(30 * np.exp(np.sin(np.arange(16)))), [30] * 16
MODELS = {
    "areal": lambda: gm.ArealModel(COUNTS, EXPECTED, {"u": effects.BYM2(GRAPH)}),
    "lattice": lambda: gm.LatticeModel(COUNTS, EXPECTED, small.checkerboard(), range=6),
    "wishart": lambda: gm.WishartModel(COUNTS, EXPECTED, GRAPH, rho=0.9),
}


@pytest.mark.filterwarnings("error::gmrfcore.ConvergenceWarning")
@pytest.mark.parametrize("ess", [200, 3000])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.quick("200|areal")
def test_the_run_stops_soon_after_the_slowest_quantity_has_enough(name, ess):
    posterior = MODELS[name]().sample(ess=ess, rng=1)
    assert ess <= min(posterior.ess(key).min() for key in posterior._sampled()) < 2.5 * ess
    assert max(posterior.rhat(key).max() for key in posterior._sampled()) < 1.06
    assert posterior.info["ess"] == ess


def test_a_checkpoint_resumes_in_the_stage_that_it_was_in(tmp_path, monkeypatch):
    model, run = MODELS["areal"](), {"ess": 900, "rng": 1, "checkpoint": tmp_path / "run"}
    monkeypatch.setattr(stages, "first_draws", lambda *_: 100)  # too few, so there is a second
    whole, take_turns, calls = model.sample(ess=900, rng=1, n_jobs=2), runner.take_turns, []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        take_turns(*arguments)

    monkeypatch.setattr(runner, "take_turns", interrupted)
    with pytest.warns(UserWarning) as caught:
        assert model.sample(**run).info["interrupted"]
    assert any("ESS at least 900" in str(own.message) for own in caught)
    for _ in range(2):
        np.testing.assert_array_equal(model.sample(**run)["risk"], whole["risk"])
    for other in {"ess": 901}, {"ess": None}:
        with pytest.raises(ValueError, match="other ess"):
            model.sample(**run | other)


def test_many_quantities_pass_by_chance_and_a_stuck_chain_does_not():
    def faults(draws):
        context = Context({"x": ("k",)}, {"k": np.arange(5000)})
        return convergence.faults(gm.Posterior({"x": draws}, context, info={"ess": 400}))

    draws = np.random.default_rng(1).normal(size=(4, 250, 5000))
    assert not faults(draws)
    draws[2, :, 77] += 1
    assert "x[77] has R-hat" in faults(draws)[0]


def test_a_target_out_of_reach_ends_with_a_warning():
    model = gm.ArealModel(COUNTS, EXPECTED, {"u": effects.ICAR(GRAPH), "v": effects.IID()})
    with pytest.warns(gm.ConvergenceWarning, match="ESS at least 490"):
        posterior = model.sample(ess=490, method="single-site", warmup=50, rng=1)
    assert posterior["risk"].shape[1] == 5000


@pytest.mark.parametrize("options", [{"ess": 0}, {"ess": 2.5}, {"ess": 100, "draws": 100}])
def test_bad_targets_are_refused(options):
    with pytest.raises((ValueError, TypeError), match="ess"):
        MODELS["areal"]().sample(**options)


def test_a_printed_posterior_shows_the_slowest_of_very_many():
    draws = np.random.default_rng(1).normal(size=(4, 500, 2000))
    draws[:, 1::2, 1234] = draws[:, ::2, 1234]
    posterior = gm.Posterior({"x": draws}, Context({"x": ("k",)}, {"k": np.arange(2000)}))
    text = repr(posterior)
    assert f"least ess {posterior.ess('x').min():.0f}," in text
    assert f"r_hat {posterior.rhat('x').max():.3f}" in text
