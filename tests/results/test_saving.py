"""Saved posteriors and checkpoints."""

import datetime
import json
import os
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_runs
from every_model import CASES, IDS, SQUARES, E, Y, assert_identical, sample

import gmrfcore as gm
from gmrfcore._support import archive
from gmrfcore.mcmc import checkpoint, jobs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KEPT = Path(__file__).parents[1] / "files"


@pytest.mark.parametrize("name", CASES)
def test_a_saved_posterior_opens_whole(name, tmp_path):
    posterior = sample(name)
    posterior.save(tmp_path / "fit")
    loaded = gm.Posterior.load(tmp_path / "fit")
    assert_identical(loaded, posterior)
    assert (str(loaded), loaded.info, loaded.waic()) == (
        str(posterior),
        posterior.info,
        posterior.waic(),
    )
    if name == "lattice":
        assert loaded.surface.crs == posterior.surface.crs
        loaded.aggregate(SQUARES[:2]).save(tmp_path / "fit")
        assert_identical(gm.Posterior.load(tmp_path / "fit"), posterior.aggregate(SQUARES[:2]))


def test_labels_keep_their_types(tmp_path):
    labels = [("a", 1), datetime.date(2020, 1, 2), 2.5, "007"]
    posterior = gm.ArealModel(pd.Series(Y, labels), E, {}).sample(5, rng=1)
    posterior.save(tmp_path / "fit")
    assert gm.Posterior.load(tmp_path / "fit").coords["row"].tolist() == labels


def test_version_1_files_open_for_good():
    """These files must never be made again."""
    posterior = gm.Posterior.load(KEPT / "posterior-v1.gmrf")
    known = json.loads((KEPT / "posterior-v1.json").read_text())
    assert posterior.coords["region"].tolist() == known["regions"]
    assert {name: posterior.mean(name).sum() for name in posterior} == pytest.approx(known["means"])
    assert np.nanmean(posterior.surface.exceedance(1.2)) == pytest.approx(known["exceedance"])
    assert posterior.waic() == pytest.approx(known["waic"])
    assert posterior.surface.crs.is_projected and posterior.aggregate(SQUARES)["risk"].shape[2] == 4


def test_a_version_1_checkpoint_resumes_for_good(tmp_path):
    (tmp_path / "run").write_bytes((KEPT / "checkpoint-v1.gmrf").read_bytes())
    model = gm.ArealModel(Y, E, {"v": gm.effects.IID()})
    resumed = model.sample(20, warmup=20, chains=1, checkpoint=tmp_path / "run")
    assert resumed["risk"][0, 0] == pytest.approx(
        json.loads((KEPT / "posterior-v1.json").read_text())["checkpoint"]
    )
    assert resumed["risk"].shape == (1, 20, 4)


@pytest.mark.parametrize("name", released_runs.RUNS)
def test_version_1_checkpoints_keep_their_draws_and_go_on(name, tmp_path):
    path = tmp_path / "run"
    path.write_bytes((KEPT / f"checkpoint-v1-{name}.gmrf").read_bytes())
    model, options, iterations = released_runs.RUNS[name]
    chains = archive.read(path, "checkpoint")["chains"]
    if iterations:
        assert [chain["state"] and chain["state"]["iteration"] for chain in chains] == iterations
    elif not isinstance(model, gm.WishartModel):
        pytest.importorskip("sksparse.cholmod")
    resumed, again = (
        model.sample(**released_runs.OPTIONS | options, checkpoint=path) for _ in range(2)
    )
    assert_identical(resumed, again)
    for key, draws in chains[0]["draws"].items():
        assert len(draws) >= 12
        if key in resumed or key in resumed.stats:
            kept = (resumed.stats | dict(resumed))[key][0, : len(draws)]
            np.testing.assert_array_equal(kept.reshape(draws.shape), draws)
    assert resumed["risk"].shape[1] == 30 and np.ptp(resumed["risk"][:, 12:], axis=1).all()
    if not hasattr(resumed, "surface"):
        return
    if not resumed.coords.get("covariate", np.array([])).size:
        regional = model.lattice.weights @ np.nan_to_num(resumed.surface.mean).ravel()
        np.testing.assert_allclose(regional, resumed.mean(), rtol=1e-4)
    assert np.isfinite(resumed.surface.draws()[..., model.lattice.inside]).all()


@pytest.mark.parametrize("name", released_runs.SECOND_RUNS)
def test_version_2_checkpoints_keep_their_draws_and_go_on(name, tmp_path):
    """One chain has 12 draws, and the other is in warm-up."""
    path = tmp_path / "run"
    path.write_bytes((KEPT / f"checkpoint-v2-{name}.gmrf").read_bytes())
    (model, options), stored = released_runs.SECOND_RUNS[name], archive.read(path, "checkpoint")
    resumed = model.sample(**released_runs.SECOND_OPTIONS | options, checkpoint=path)
    risk = stored["chains"][0]["draws"]["risk"]
    np.testing.assert_array_equal(resumed["risk"][0, :12].reshape(risk.shape), risk)
    assert resumed["risk"].shape[:2] == (2, 30) and np.ptp(resumed["risk"][:, 12:], axis=1).all()
    if isinstance(model, gm.LatticeModel):
        own = resumed.select(time=2001) if name == "periods" else resumed
        assert np.isfinite(own.surface.predict()["mean"]).any()


def test_version_2_posteriors_keep_their_rows():
    def load(name):
        return gm.Posterior.load(KEPT / f"posterior-v2-{name}.gmrf")

    long, areas = released_runs.LONG, pd.DataFrame(index=IDS)
    fit = load("interaction")
    year = fit.select(year=2001)
    assert year["w"].shape == (2, 12, 4) and fit.select(time=2001).mean("g") == year.mean("g")
    np.testing.assert_allclose(year.join(areas).risk_mean, fit.mean()[4:8][::-1])
    totals = fit.aggregate(by=["area", "time"])
    for name, draws in load("totals").items():
        np.testing.assert_allclose(totals[name], draws, rtol=1e-12)
    assert load("totals").select(time=2003).mean().shape == (4,)
    assert load("indexed").join(areas).risk_mean.tolist() == pytest.approx(
        load("indexed").mean()[::-1]
    )
    fit = load("surfaces")
    assert fit.select(time=2003).surface.draws().shape[:2] == (2, 12)
    by_year = pd.Series(fit.mean()).groupby(long.year).mean()
    np.testing.assert_allclose(fit.aggregate(by="time").mean(), by_year)
    fit = load("space-time")
    by_row = fit.aggregate(by=[0] * 4 + [1] * 4)
    np.testing.assert_allclose(by_row["cases"], fit.aggregate(by="time")["cases"])
    assert load("diseases").select(outcome=1)["risk"].shape == (2, 12, 4)


@pytest.mark.parametrize("name", released_runs.THIRD_RUNS)
def test_version_3_files_go_on_and_predict(name, tmp_path):
    path = tmp_path / "run"
    path.write_bytes((KEPT / f"checkpoint-v3-{name}.gmrf").read_bytes())
    risk = archive.read(path, "checkpoint")["chains"][0]["draws"]["risk"]
    resumed = released_runs.THIRD_RUNS[name].sample(**released_runs.SECOND_OPTIONS, checkpoint=path)
    np.testing.assert_array_equal(resumed["risk"][0, :12].reshape(risk.shape), risk)
    assert resumed["risk"].shape[:2] == (2, 30) and np.ptp(resumed["risk"][:, 12:], axis=1).all()

    fit = gm.Posterior.load(KEPT / f"posterior-v3-{name}.gmrf")
    again = fit.predict(released_runs.TABLE).aggregate(by="time")
    np.testing.assert_allclose(again["risk"], fit.aggregate(by="time")["risk"], rtol=1e-4)
    assert np.isfinite(fit.predict(released_runs.LATER, rng=1)["risk"]).all()


def test_a_version_3_checkpoint_of_a_large_interaction_goes_on(tmp_path):
    path = tmp_path / "run"
    path.write_bytes((KEPT / "checkpoint-v3-many-cells.gmrf").read_bytes())
    stored, model = archive.read(path, "checkpoint")["chains"][0]["draws"], released_runs.MANY_CELLS
    resumed = model.sample(**released_runs.SECOND_OPTIONS, keep=[], checkpoint=path)
    for name in "intercept", "w_precision":
        np.testing.assert_array_equal(resumed[name][0, :12], stored[name].ravel())
        later = resumed[name][:, 12:]
        assert later.shape == (2, 18) and np.ptp(later, axis=1).all()
        assert abs(later.mean() - stored[name].mean()) < 2 * later.std()


def test_damaged_and_newer_files_are_refused(tmp_path):
    posterior, path, rng = sample("block", draws=5), tmp_path / "fit", np.random.default_rng(0)
    posterior.save(path)
    whole = path.read_bytes()
    for damaged in (b"", b"not a zip", whole[:-30], whole[100:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            gm.Posterior.load(path)
    for place in rng.integers(len(whole), size=150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = gm.Posterior.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # the byte was one that zip ignores
            assert_identical(loaded, posterior)
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("header.json", '{"format": "gmrfcore", "version": 4, "content": "posterior"}')
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        gm.Posterior.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sample("areal").save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


class Killed(Exception):
    pass


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick("lattice", "areal", "one disease", "structured")
def test_a_run_killed_again_and_again_resumes_to_the_same_draws(name, tmp_path, monkeypatch):
    whole, save, deaths = sample(name), checkpoint.Checkpoint.save, 0

    def short_turn(job):
        job.wake().advance(min(13, job.total - job.done), job.trace)

    def save_then_die(file, chains):
        save(file, chains)
        file.next_time = 0
        file.count = getattr(file, "count", 0) + 1
        if file.count == 4:
            raise Killed

    monkeypatch.setattr(jobs.Job, "take_turn", short_turn)
    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_then_die)
    while True:
        try:
            resumed = sample(name, checkpoint=tmp_path / "run", n_jobs=1)
            break
        except Killed:
            deaths += 1
    assert deaths > 5
    assert_identical(resumed, whole)


@pytest.mark.slow
def test_a_process_that_is_killed_resumes(tmp_path):
    path = tmp_path / "run"
    program = f"from every_model import *; sample('lattice', draws=500, checkpoint={str(path)!r})"
    prelude = "import gmrfcore.mcmc.checkpoint as c; c.INTERVAL_SECONDS = 0; "
    with subprocess.Popen(
        [sys.executable, "-c", prelude + program], cwd=Path(__file__).parents[1]
    ) as child:
        while child.poll() is None and not (path.exists() and path.stat().st_size > 60_000):
            time.sleep(0.01)
        child.kill()
    assert child.returncode != 0
    assert_identical(sample("lattice", draws=500, checkpoint=path), sample("lattice", draws=500))


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run"
    first = sample("areal", checkpoint=path, rng=None)
    for change in (
        {"draws": 41},
        {"warmup": 5},
        {"chains": 3},
        {"rng": 2},
        {"thin": 2},
        {"method": "taylor"},
    ):
        with pytest.raises(ValueError, match=f"other .*{next(iter(change))}"):
            sample("areal", checkpoint=path, **{"rng": None} | change)
    with pytest.raises(ValueError, match="other data"):
        CASES["areal"][0]._without(Y == 4).sample(checkpoint=path)
    with pytest.raises(ValueError, match="holds a checkpoint"):
        gm.Posterior.load(path)
    assert_identical(sample("areal", checkpoint=path, rng=None), first)


def test_keep_and_thin_store_less_of_the_same_run():
    for name in ("areal", "one disease", "block"):
        whole, less = sample(name, draws=60, thin=1), sample(name, draws=20, thin=3, keep=["risk"])
        np.testing.assert_array_equal(less["risk"], whole["risk"][:, 2::3])
        assert "u" not in less and "partial_correlation" not in less
    with pytest.raises(MemoryError, match=r"thin=.*keep="):
        sample("areal", draws=10**11)
    slopes = sample("space-time", keep="trend")
    assert "trend" in slopes and "risk" not in slopes
