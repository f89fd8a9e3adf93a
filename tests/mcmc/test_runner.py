"""Seeds, threads, progress, interrupts and failures."""

import _thread
import itertools
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import small_lattices as small
from montecarlo import short_run

import gmrfcore as gm
from gmrfcore._support.threads import map_on_threads
from gmrfcore.areal.joint import LatentChain
from gmrfcore.mcmc import draws, jobs
from gmrfcore.results import convergence
from gmrfcore.surface.joint.sampler import JointChain, JointSampler

MODEL = gm.LatticeModel(np.arange(16), np.full(16, 8), small.checkerboard())


@pytest.mark.parametrize("method", ["joint", "block"])
def test_draws_depend_on_the_seed_alone(method):
    with short_run():
        one, two, other, generator = (
            MODEL.sample(30, warmup=110, chains=3, method=method, rng=rng, n_jobs=n_jobs)
            for rng, n_jobs in [(1, 1), (1, 3), (2, 1), (np.random.default_rng(1), 2)]
        )
    for same in (two, generator):
        np.testing.assert_array_equal(one["risk"], same["risk"])
        np.testing.assert_array_equal(one.surface.sd, same.surface.sd)
    assert len({chain.tobytes() for chain in [*one["risk"], *other["risk"]]}) == 6


def test_a_short_run_warns_with_the_quantity_and_a_remedy():
    with pytest.warns(gm.ConvergenceWarning, match=r"range has .*Try draws="):
        MODEL.sample(20, warmup=0, rng=1)


@pytest.mark.parametrize("progress", [True, None])
def test_progress_is_shown_when_asked_but_kept_out_of_logs(progress, capsys):
    with short_run():
        MODEL.sample(5, warmup=5, rng=1, progress=progress)
    assert ("40/40" in capsys.readouterr().err) == bool(progress)


@pytest.fixture(autouse=True)
def interruptible():
    """A process started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def at_iteration(monkeypatch, iteration, action, n_chains=1):
    """Act once, when this many chains have got so far. Several then slow down, to stay short."""
    advance, arrivals = JointChain.advance, itertools.count(1)
    done = threading.Event()

    def patched(chain, n, trace):
        for _ in range(n):
            if chain.iteration == iteration and next(arrivals) == n_chains:
                done.set()
                action()
            if done.is_set() and n_chains > 1:
                time.sleep(0.005)
            advance(chain, 1, trace)

    monkeypatch.setattr(JointChain, "advance", patched)


def assert_no_thread_is_left():
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("gmrfcore")]


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    at_iteration(monkeypatch, 30, _thread.interrupt_main, n_chains=2)
    with pytest.warns(UserWarning) as caught:
        partial = MODEL.sample(100_000, warmup=10, chains=2, rng=1, n_jobs=1)
    assert "Interrupted" in str(caught[0].message)
    assert partial.info["interrupted"] and caught[1].category is gm.ConvergenceWarning
    monkeypatch.undo()
    with short_run():
        whole = MODEL.sample(partial["risk"].shape[1], warmup=10, chains=2, rng=1)
    np.testing.assert_array_equal(partial["risk"], whole["risk"])


def test_ctrl_c_in_warm_up_is_raised(monkeypatch):
    at_iteration(monkeypatch, 5, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        MODEL.sample(warmup=100_000, rng=1)


def test_ctrl_c_does_not_wait_for_a_slow_start(monkeypatch):
    def endless(chain):
        threading.Timer(0.1, _thread.interrupt_main).start()
        while True:
            chain.log_densities(chain.state.theta[None])

    monkeypatch.setattr(LatentChain, "_scatter", endless)
    with pytest.raises(KeyboardInterrupt):
        gm.ArealModel([3, 9], [5, 5], {"v": gm.effects.IID()}).sample(rng=1, n_jobs=1)
    assert_no_thread_is_left()


def test_ctrl_c_stops_long_tasks_though_it_wakes_no_lock():
    """As on Windows. A real signal would wake the waiting thread on other systems."""
    finished = []

    def task(_, poll):
        time.sleep(0.1)
        _thread.interrupt_main()
        for _ in range(1000):
            time.sleep(0.01)
            poll()
        finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        map_on_threads(task, [0], 1)
    assert not finished
    assert_no_thread_is_left()


@pytest.mark.parametrize("nth", [1, 2])  # the thread that makes room, and the first for chains
def test_ctrl_c_as_a_thread_starts_leaves_no_thread(monkeypatch, nth):
    start, starts, at_work = threading.Thread.start, itertools.count(1), threading.Event()
    owner, name = (draws.Storage, "_prepare") if nth == 1 else (jobs.Job, "take_turn")

    def interrupted_start(thread):
        start(thread)
        if thread.name.startswith("gmrfcore") and next(starts) == nth:
            at_work.wait()
            raise KeyboardInterrupt

    def task(*arguments):
        at_work.set()
        time.sleep(0.2)

    monkeypatch.setattr(threading.Thread, "start", interrupted_start)
    monkeypatch.setattr(owner, name, task)
    with pytest.raises(KeyboardInterrupt):
        MODEL.sample(rng=1)
    assert_no_thread_is_left()


def test_a_failing_chain_is_named_and_leaves_no_thread(monkeypatch):
    at_iteration(monkeypatch, 7, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError, match=r"In chain \d, at iteration 7"):
        MODEL.sample(rng=1)
    assert_no_thread_is_left()


@pytest.mark.parametrize(
    "option",
    [
        {"draws": 0},
        {"draws": 2.5},
        {"draws": 10**12},
        {"warmup": -1},
        {"chains": 0},
        {"n_jobs": 0},
        {"rng": "seed"},
        {"method": "nuts"},
        {"block_order": 1},
    ],
)
def test_bad_settings_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        MODEL.sample(**option)


def test_the_core_needs_no_extra():
    program = """
import sys
for name in ("shapely", "geopandas", "pandas", "matplotlib", "xarray", "arviz", "sksparse"):
    sys.modules[name] = None
import gmrfcore as gm
lattice = gm.Lattice.from_labels([[0, 1]])
posterior = gm.LatticeModel([3, 4], [3, 3], lattice).sample(9, warmup=9)
print(posterior)
posterior.plot_surface()
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "r_hat" in result.stdout
    assert "ImportError" in result.stderr and 'pip install ".[maps]"' in result.stderr


@pytest.mark.parametrize(("needed", "made"), [(17, 18), (50, 60)])
def test_a_default_run_is_lengthened_until_it_converges(needed, made, monkeypatch):
    monkeypatch.setattr(JointSampler, "default_draws", (15, 30, 60, 120))
    monkeypatch.setattr(convergence, "faults", lambda fit: ["short"] * (fit._size[1] < needed))
    with short_run():
        staged, whole = (MODEL.sample(draws, warmup=20, chains=2, rng=1) for draws in (None, made))
    np.testing.assert_array_equal(staged["risk"], whole["risk"])


@pytest.mark.parametrize("room_after_resuming", [0, 1e9])
def test_a_run_with_no_room_to_grow_is_thinned(room_after_resuming, monkeypatch, tmp_path):
    def run(*draws, **options):
        with short_run():
            return MODEL.sample(*draws, warmup=20, chains=2, rng=1, n_jobs=1, **options)

    def short_turn(job):
        job.wake().advance(min(7, job.total - job.done), job.trace)

    whole = run(80)["risk"]
    monkeypatch.setattr(JointSampler, "default_draws", (10, 20, 40, 80))
    monkeypatch.setattr(draws, "MOST_UNASKED_BYTES", 0)
    thinned = run()
    assert thinned.info["thin"] == 8
    np.testing.assert_array_equal(thinned["risk"], whole[:, 7::8])

    monkeypatch.setattr(jobs.Job, "take_turn", short_turn)
    at_iteration(monkeypatch, 45, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(checkpoint=tmp_path / "run")
    monkeypatch.setattr(draws, "MOST_UNASKED_BYTES", room_after_resuming)
    resumed = run(checkpoint=tmp_path / "run")
    thin = resumed.info["thin"]
    assert thin > 1
    np.testing.assert_array_equal(resumed["risk"], whole[:, thin - 1 :: thin])
