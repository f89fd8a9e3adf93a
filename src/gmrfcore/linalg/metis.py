"""Call METIS, and leave the process's signal handlers and C random numbers as they were.

METIS reports errors by raising SIGABRT (no memory) or SIGTERM (bad options, which ours are not).
On entry its gk_sigtrap pushes their handlers on a stack, one for each thread, and installs one
that jumps into this thread's frames. A SIGTERM from outside would then abandon the ordering, or
crash if another thread took it. On exit it pops them with signal(), which loses flags and masks.
"""

import contextlib
import ctypes
import functools
import operator
import os
import signal
import threading
from collections.abc import Callable, Iterator

import numpy as np

from .._support.types import Ints

_STACK_SIZE = 128  # GKlib's MAX_JBUFS
_Action = ctypes.c_size_t * 64  # room for any struct sigaction, which starts with the handler
_RANDOM_BYTES = 128  # of the C library's default generator; another size is another ordering
_LOCK = threading.RLock()  # handlers and random numbers are the whole process's
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


def nested_dissection(starts: Ints, neighbours: Ints) -> Ints:
    """The order for a graph in CSR form, without a diagonal."""
    import pymetis

    dtype, options = pymetis.zero_copy_dtype(), pymetis.Options(seed=1)
    graph = pymetis.CSRAdjacency(starts.astype(dtype), neighbours.astype(dtype))
    with _LOCK, contextlib.ExitStack() as guards:
        if os.name == "posix":
            libc, library = _library(None), _library(pymetis._internal.__file__)
            guards.enter_context(_own_random_numbers(libc))
            guards.enter_context(_action_kept(libc, signal.SIGABRT))
            sigterm = guards.enter_context(_action_kept(libc, signal.SIGTERM))
            guards.enter_context(_sigterm_left_to_host(libc, library, sigterm))
        order, _ = pymetis.nested_dissection(graph, options=options)
    return np.asarray(order)


@functools.cache
def _library(path: str | None) -> ctypes.PyDLL:
    """Calls through it keep the GIL."""
    return ctypes.PyDLL(path)


@contextlib.contextmanager
def _own_random_numbers(libc: ctypes.PyDLL) -> Iterator[None]:
    """METIS reseeds rand(), which on Linux draws from the state that this swaps."""
    libc.initstate.restype = ctypes.c_void_p
    state = ctypes.create_string_buffer(_RANDOM_BYTES)
    hosts = libc.initstate(1, state, ctypes.c_size_t(_RANDOM_BYTES))
    try:
        yield
    finally:
        libc.setstate(ctypes.c_void_p(hosts))


@contextlib.contextmanager
def _action_kept(libc: ctypes.PyDLL, number: int) -> Iterator["ctypes.Array[ctypes.c_size_t]"]:
    """Yield a signal's action. Put it back, unless the host has chosen another handler since."""
    before, after = _Action(), _Action()
    libc.sigaction(number, None, before)
    try:
        yield before
    finally:
        libc.sigaction(number, None, after)
        if after[0] == before[0]:
            libc.sigaction(number, before, None)


@contextlib.contextmanager
def _sigterm_left_to_host(
    libc: ctypes.PyDLL, library: ctypes.PyDLL, action: "ctypes.Array[ctypes.c_size_t]"
) -> Iterator[None]:
    """With a full stack, METIS installs nothing on entry, but still pops the top on exit.

    So push the host's handlers into the last place, and take SIGTERM straight back.
    """
    try:
        top, push = ctypes.c_int.in_dll(library, "gk_cur_jbufs"), library.gk_sigtrap
    except (ValueError, AttributeError):  # this build hides them
        top = ctypes.c_int(0)
    if top.value != -1:  # not the empty stack that we know
        yield
        return
    take_back = functools.partial(libc.sigaction, signal.SIGTERM.value, action, None)
    steps: list[Callable[[], int]] = [push, take_back]
    try:
        top.value = _STACK_SIZE - 2
        # No bytecode runs between the two calls, so no other thread can prolong the gap.
        pushed, _ = map(operator.call, steps)
        if not pushed:  # a smaller stack
            top.value = -1
        yield
    finally:
        if top.value == _STACK_SIZE - 1:  # METIS was not reached
            library.gk_siguntrap()
        top.value = -1
