"""Beside other libraries, threads and files."""

import ctypes
import os
import stat
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from every_model import BYM, CASES, GRAPH, assert_identical, sample

import gmrfcore as gm
from gmrfcore._support import blas, memory, threads
from gmrfcore.mcmc import jobs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_another_series_of_scikit_sparse_is_passed_over(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", types.ModuleType("cholmod"))
    Q = gm.precisions.lattice((9, 9), range=5)
    assert Q @ gm.cholesky(Q, "sparse").solve(np.ones(81)) == pytest.approx(np.ones(81))
    with pytest.raises(ImportError, match=r"scikit-sparse 0\.4"):
        gm.cholesky(Q, "cholmod")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(mode, tmp_path):
    for write in (sample("areal").save, GRAPH.write):
        (path := tmp_path / "file").touch()
        path.chmod(mode)
        write(path)
        assert stat.S_IMODE(path.stat().st_mode) == mode and path.stat().st_size


def test_a_rename_that_fails_loses_nothing(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("in use")

    posterior = sample("areal")
    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError, match="kept as") as caught:
        posterior.save(tmp_path / "fit")
    assert_identical(gm.Posterior.load(caught.value.kept), posterior)
    assert (tmp_path / "fit").read_text() == "old"
    with pytest.warns(UserWarning, match="The run goes on"):
        assert_identical(sample("areal", checkpoint=tmp_path / "run"), posterior)
    assert len(list(tmp_path.glob("run*"))) == 1


def test_overlapping_fits_restore_blas_and_the_import_is_light():
    program = """
import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from gmrfcore._support.blas import one_blas_thread
assert not {"scipy.stats", "pandas", "matplotlib", "shapely"} & set(sys.modules)

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

with ThreadPoolExecutor(1) as pool:
    pool.submit(threadpool_limits, 2, "blas").result()
before, blocks = threads(), [one_blas_thread(), one_blas_thread()]
with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
    for pool, block in zip((first, second), blocks):
        pool.submit(block.__enter__).result()
    for pool, block in zip((first, second), blocks):
        assert threads() <= {1}
        pool.submit(block.__exit__, None, None, None).result()
    assert threads() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


class Library:
    """A BLAS of four threads, whose limit is kept in `scope`."""

    def __init__(self, scope):
        self.scope = scope

    @property
    def num_threads(self):
        return getattr(self.scope, "limit", 4)

    def set_num_threads(self, n):
        self.scope.limit = n


@pytest.fixture
def limits(monkeypatch):
    """A function that reads two limits: one that is the process's, and one that is by thread."""
    controller = blas.ThreadpoolController()
    controller.lib_controllers = [Library(types.SimpleNamespace()), Library(threading.local())]
    monkeypatch.setattr(blas, "_controller", lambda _: controller)
    return lambda: tuple(library.num_threads for library in controller.lib_controllers)


@pytest.mark.parametrize("on_executor", [False, True])
def test_chains_have_one_blas_thread_of_either_kind(on_executor, limits, monkeypatch):
    seen, take_turn = set(), jobs.Job.take_turn
    monkeypatch.setattr(jobs.Job, "take_turn", lambda *own: seen.add(limits()) or take_turn(*own))
    with ThreadPoolExecutor(1) as pool:
        sample("areal", n_jobs=2, executor=pool if on_executor else None)
        assert seen == {(1, 1)}
        assert limits() == pool.submit(limits).result() == (4, 4)


def test_every_pool_of_ours_has_one_blas_thread(limits):
    assert threads.map_on_threads(lambda *_: limits(), range(4), 2) == [(1, 1)] * 4
    assert limits() == (4, 4)


@pytest.mark.parametrize("own", [1, 3])
def test_overlapping_blocks_give_each_thread_its_own_limit_back(own, limits):
    first, second = blas.one_blas_thread(), blas.one_blas_thread()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(blas._controller(0).lib_controllers[1].set_num_threads, own).result()
        first.__enter__()
        pool.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        during = limits(), pool.submit(limits).result()
        pool.submit(second.__exit__, None, None, None).result()
        assert during == ((1, 4), (1, 1))
        assert (limits(), pool.submit(limits).result()) == ((4, 4), (4, own))


def test_blas_is_limited_when_no_thread_can_start(limits, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with blas.one_blas_thread():
        assert limits() == (1, 1)
    assert limits() == (4, 4)


def test_a_shared_generator_waits_for_its_lock():
    rng = np.random.default_rng(1)
    before = rng.bit_generator.state
    thread = threading.Thread(target=gm.GWishart(GRAPH, 3, np.eye(4)).sample, args=(5, rng))
    with rng.bit_generator.lock:
        thread.start()
        thread.join(0.3)
        assert rng.bit_generator.state == before
    thread.join()
    assert rng.bit_generator.state != before


def mapped(thing, folder):
    joblib.dump(thing, folder / "thing")
    return joblib.load(folder / "thing", mmap_mode="r")


@pytest.mark.parametrize("backend", ["band", "sparse"])
def test_memory_mapped_factors_and_fields_work(backend, tmp_path):
    Q = gm.precisions.lattice((6, 7), range=3)
    own = gm.cholesky(Q, backend)
    factor, field = mapped((own, gm.GMRF(own)), tmp_path)
    np.testing.assert_array_equal(factor.inverse_diagonal(), own.inverse_diagonal())
    assert field.logpdf(field.sample(rng=1)) == gm.GMRF(own).logpdf(gm.GMRF(own).sample(rng=1))
    assert factor.refactor(2 * Q).solve(Q @ np.ones(42)) == pytest.approx(np.full(42, 0.5))


@pytest.mark.parametrize("name", ["lattice", "block", "areal", "structured", "diseases"])
def test_memory_mapped_models_work(name, tmp_path, monkeypatch):
    whole = sample(name)
    monkeypatch.setitem(CASES, name, mapped(CASES[name], tmp_path))
    assert_identical(sample(name), whole)


def test_warnings_point_at_the_users_line():
    with pytest.warns(gm.ConvergenceWarning) as caught:
        BYM.sample(5, warmup=5, rng=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/a/b/c", "a/memory.max"), ("4:cpu:/\n3:memory:/a/b", "memory/a/b/memory.limit_in_bytes")],
)
def test_a_limit_on_a_nested_cgroup_is_seen(membership, file, tmp_path, monkeypatch):
    for name, text in {"self": membership, "a/b/c/memory.max": "max", file: "123456789\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "self")
    assert memory.memory_limit.__wrapped__() == 123456789


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(pointer):
        assert pointer._obj[0] == ctypes.sizeof(pointer._obj) == 64
        pointer._obj[1] = 8 * 2**30

    kernel = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    assert memory._windows_memory() == 8 * 2**30
