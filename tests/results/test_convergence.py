"""Warnings are given when they are true, and only then."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import signal

import gmrfcore as gm
from gmrfcore import effects
from gmrfcore.areal.joint import LatentChain
from gmrfcore.results import diagnostics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNTS = np.random.default_rng(0).poisson(
    100 * np.exp(np.random.default_rng(1).normal(0, [[0], [0.7]], (2, 30)))
)


def test_the_screen_passes_nothing_that_breaks_the_rule():
    rng = np.random.default_rng(0)
    columns = []
    for rho in (0.8, 0.95, 0.99):
        drift = signal.lfilter(
            [(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=(4, 1500, 400)), axis=1
        )
        share = rng.uniform(0, 2 * (1 - rho) ** 0.6, 400)
        columns.append(
            share**0.5 * drift[:, 500:] + (1 - share) ** 0.5 * rng.normal(size=(4, 1000, 400))
        )
    draws = np.concatenate(columns, axis=2)
    rhat, ess = diagnostics.convergence(draws)
    bad, suspects = (
        np.flatnonzero((rhat > 1.01) | (ess < 400)),
        diagnostics.screen(draws).suspects(),
    )
    assert len(bad) > 100 and set(bad) <= set(suspects) and len(suspects) < 1100


def test_frozen_chains_stop_early_and_are_called_that(monkeypatch):
    def stay(chain, n, trace):
        chain.store(trace, n, dict.fromkeys(chain.sampler.shapes, chain.state.theta[0]))

    monkeypatch.setattr(LatentChain, "draw", stay)
    with pytest.warns(gm.ConvergenceWarning, match="4 of 4 chains are frozen"):
        posterior = gm.ArealModel(COUNTS[0], [100] * 30, {"v": effects.IID()}).sample(rng=1)
    assert posterior["risk"].shape[1] == 1000


def test_only_an_unreliable_waic_warns():
    assert gm.ArealModel(COUNTS[0], [100] * 30, {}).sample(rng=1).waic()["p_waic"] < 2
    posterior = gm.ArealModel(COUNTS[1], [100] * 30, {"v": effects.IID()}).sample(rng=1)
    with pytest.warns(UserWarning, match="unreliable.*compare_models"):
        posterior.waic()


@pytest.mark.slow
def test_folds_on_other_processes_warn_here():
    model = gm.ArealModel(COUNTS[1], [100] * 30, {"v": effects.IID()})
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, pytest.warns(gm.ConvergenceWarning):
        gm.cross_validate(model, 2, draws=10, executor=pool, rng=1)
