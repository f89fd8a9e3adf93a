"""The examples give the posterior that our own sampler gives."""

import runpy

import numpy as np
import pytest
from datasets import ROOT
from montecarlo import assert_same_means

import gmrfcore as gm
from gmrfcore import effects, families, priors

pytestmark = pytest.mark.slow


def assert_same_moments(theirs, ours, name):
    centre = ours.mean(axis=(0, 1))
    for power in (1, 2):
        pair = ((np.asarray(draws) - centre) ** power for draws in (theirs, ours))
        assert_same_means(*pair, name=f"moment {power} of {name}")


@pytest.mark.filterwarnings("error:.*object mode", "ignore::RuntimeWarning")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
def test_leroux_in_pymc(sampler):
    """PyMC's own chains are in spawned processes, and nutpie's on threads."""
    pm = pytest.importorskip("pymc")
    pytest.importorskip(sampler)
    example = runpy.run_path(ROOT / "examples/leroux_pymc.py")
    options = {"chains": 4, "cores": 2, "target_accept": 0.9, "progressbar": False}
    options |= {"mp_ctx": "spawn"} if sampler == "pymc" else {}
    theirs = pm.sample(model=example["model"], nuts_sampler=sampler, random_seed=1, **options)

    u = effects.Leroux(example["graph"], sd=priors.Exponential(3), rho=priors.Beta(2, 2))
    ours = gm.ArealModel(example["observed"], example["expected"], {"u": u}).sample(ess=3000, rng=1)
    draws = {name: ours[name] for name in ("intercept", "risk")}
    for name, own in (draws | {"sd": ours["u_precision"] ** -0.5, "rho": ours["u_rho"]}).items():
        assert_same_moments(theirs.posterior[name], own, name)


@pytest.mark.parametrize("is_double", [True, False])
def test_summed_out_field_in_numpyro(is_double):
    pytest.importorskip("numpyro")
    config = pytest.importorskip("jax").config
    example, before = runpy.run_path(ROOT / "examples/marginal_numpyro.py"), config.jax_enable_x64
    config.update("jax_enable_x64", is_double)
    try:
        draws = example["sample"](2000).get_samples(group_by_chain=True)
        theirs = {name: np.asarray(own, float) for name, own in draws.items()}
    finally:
        config.update("jax_enable_x64", before)

    u = effects.Leroux(example["graph"], sd=priors.Exponential(1), rho=priors.Beta(2, 2))
    family = families.Gaussian(sd=priors.Gamma(10, rate=10))
    model = gm.ArealModel(example["y"], example["thousands"], {"u": u}, family=family)
    ours = model.sample(ess=3000, rng=1)
    for name, own in {
        "intercept": ours["intercept"],
        "rho": ours["u_rho"],
        "sd": ours["u_precision"] ** -0.5,
        "error_sd": ours["error_precision"] ** -0.5,
    }.items():
        assert_same_moments(theirs[name], own, name)
    assert_same_means(theirs["fitted"], ours["risk"], name="the fitted rates")
