"""METIS leaves the process as it found it."""

import ctypes
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from gmrfcore import precisions
from gmrfcore.linalg import metis

pymetis = pytest.importorskip("pymetis")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's C library")
Q = precisions.lattice((20, 30), 5)
LINKS = sparse.csr_array(sparse.triu(Q, 1) + sparse.tril(Q, -1))

# A timer that counts this process's own work raises the signal, so it comes while METIS runs.
SIGNALLED = """
import ctypes, signal, sys, numpy as np, pymetis, gmrfcore as gm
from concurrent.futures import ThreadPoolExecutor
from gmrfcore.linalg import ordering, pattern

libc, timer, calls = ctypes.CDLL("librt.so.1"), ctypes.c_void_p(), []
event = (ctypes.c_int * 16)(0, 0, signal.SIGTERM)
assert libc.timer_create(2, event, ctypes.byref(timer)) == 0
grid = pattern.Pattern(gm.precisions.lattice((100, 100), 5))
right, real = ordering.nested_dissection(grid), pymetis.nested_dissection

def signalled(*arguments, **options):
    assert libc.timer_settime(timer, 0, (ctypes.c_long * 4)(0, 0, 0, 2_000_000), None) == 0
    return real(*arguments, **options)

pymetis.nested_dissection = signalled
signal.signal(signal.SIGTERM, lambda *_: calls.append(1))
np.testing.assert_array_equal(ordering.nested_dissection(grid), right)
with ThreadPoolExecutor(1) as pool:
    np.testing.assert_array_equal(pool.submit(ordering.nested_dissection, grid).result(), right)
print(len(calls), flush=True)
signal.signal(signal.SIGTERM, signal.SIG_DFL)
ordering.nested_dissection(grid)
"""

ACTIONS = """
import ctypes, faulthandler, signal, pymetis, gmrfcore as gm
from gmrfcore.linalg import ordering, pattern

def actions():
    found = []
    for number in (signal.SIGTERM, signal.SIGABRT):
        ctypes.CDLL(None).sigaction(number, None, action := (ctypes.c_uint * 64)())
        found.append((action[:4], action[34]))  # the handler and mask, and the flags
    return found

def refuse(*_, **__):
    raise KeyboardInterrupt

def ignore_afterwards(*arguments, **options):
    order = real(*arguments, **options)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    return order

faulthandler.enable()
signal.signal(signal.SIGTERM, print)
before, grid = actions(), pattern.Pattern(gm.precisions.lattice((9, 9), 5))
ordering.nested_dissection(grid)
assert actions() == before
real, pymetis.nested_dissection = pymetis.nested_dissection, refuse
try:
    ordering.nested_dissection(grid)
except KeyboardInterrupt:
    assert actions() == before
pymetis.nested_dissection = ignore_afterwards
ordering.nested_dissection(grid)
assert actions()[0][0][:2] == [signal.SIG_IGN, 0]
"""


@pytest.mark.parametrize("hidden", [False, True])
def test_the_order_is_that_of_a_plain_call(hidden, monkeypatch):
    if hidden:  # as in a build that exports none of GKlib
        monkeypatch.setattr(metis, "_library", lambda _: ctypes.PyDLL(None))
    ours = metis.nested_dissection(LINKS.indptr, LINKS.indices)
    graph = pymetis.CSRAdjacency(LINKS.indptr.tolist(), LINKS.indices.tolist())
    plain, _ = pymetis.nested_dissection(graph, options=pymetis.Options(seed=1))
    np.testing.assert_array_equal(ours, plain)


@on_linux
def test_sigterm_during_the_ordering_does_what_the_host_chose():
    result = subprocess.run([sys.executable, "-c", SIGNALLED], capture_output=True, text=True)
    assert (result.stdout, result.returncode) == ("2\n", -15), result.stderr


@on_linux
def test_handlers_keep_their_flags_and_masks():
    subprocess.run([sys.executable, "-c", ACTIONS], check=True)


@on_linux
def test_the_c_librarys_random_numbers_go_on():
    libc = ctypes.CDLL(None)
    libc.srand(5)
    right = [libc.rand() for _ in range(3)]
    libc.srand(5)
    first = libc.rand()
    metis.nested_dissection(LINKS.indptr, LINKS.indices)
    assert [first, libc.rand(), libc.rand()] == right
