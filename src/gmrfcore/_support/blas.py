"""One BLAS thread for each of our threads, and the host's settings back afterwards.

A library's limit belongs either to the process (OpenBLAS with its own threads) or to the calling
thread (MKL, and OpenBLAS with OpenMP). The first block in lowers those of the process, and the last
one out restores them. Each block lowers and restores those of its own thread.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import LibController, ThreadpoolController

_Limits = dict[LibController, int]


class _Blocks:
    """The open blocks, and what the limits of the process were before them."""

    def __init__(self) -> None:
        self.lock, self.count = threading.Lock(), 0
        self.shared: _Limits = {}


_BLOCKS = _Blocks()
if hasattr(os, "register_at_fork"):  # another thread may have held the lock
    os.register_at_fork(after_in_child=lambda: setattr(_BLOCKS, "lock", threading.Lock()))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Blocks may nest, and overlap on any threads."""
    own: _Limits = {}
    with _BLOCKS.lock:
        _BLOCKS.count += 1
    try:
        with _BLOCKS.lock:
            if not _BLOCKS.shared:
                _lower_shared()
            own = _above_one()
            _set(dict.fromkeys(own, 1))
        yield
    finally:
        with _BLOCKS.lock:
            _BLOCKS.count -= 1
            if not _BLOCKS.count:
                own, _BLOCKS.shared = own | _BLOCKS.shared, {}
            _set(own)


def limit_new_thread() -> None:
    """For a thread that starts and ends within a block of `one_blas_thread`."""
    with _BLOCKS.lock:
        if _BLOCKS.count:  # after Ctrl-C, a thread may start too late
            _set(dict.fromkeys(_above_one(), 1))


def _lower_shared() -> None:
    """A limit is the process's if this thread sees it fall when another thread lowers it."""
    _BLOCKS.shared = before = _above_one()
    if before:
        _disown()
        other = threading.Thread(target=_set, args=(dict.fromkeys(before, 1),))
        with contextlib.suppress(RuntimeError):  # with no thread to spare, all count as this one's
            other.start()
            other.join()
        _BLOCKS.shared = {library: n for library, n in before.items() if library.num_threads == 1}


def _above_one() -> _Limits:
    libraries = _controller(len(sys.modules)).lib_controllers
    return {library: n for library in libraries if (n := library.num_threads or 1) > 1}


def _set(limits: _Limits) -> None:
    for library, n in limits.items():
        library.set_num_threads(n)
    if limits:
        _disown()


def _disown() -> None:
    """From 3.8, threadpoolctl ignores other threads until the one that set a limit ends a block."""
    with _controller(len(sys.modules)).select(user_api=[]).limit(limits=None):
        pass


@functools.lru_cache(1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done again only after an import."""
    return ThreadpoolController().select(user_api="blas")
