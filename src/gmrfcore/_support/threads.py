"""Long tasks on threads, which a failure or Ctrl-C stops."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from .blas import limit_new_thread, one_blas_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Poll = Callable[[], None]


@contextlib.contextmanager
def thread_pool(n_threads: int) -> Iterator[ThreadPoolExecutor]:
    """Leaving the block drops the tasks that have not begun, and waits for the rest.

    Within it, the pool's threads and the caller's have one BLAS thread each.
    """
    # An executor loses track of a thread if Ctrl-C comes as it starts it, so they sign in here.
    threads: list[threading.Thread] = []

    def sign_in() -> None:
        threads.append(threading.current_thread())
        limit_new_thread()

    with one_blas_thread():
        pool = ThreadPoolExecutor(n_threads, "gmrfcore", initializer=sign_in)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
            for thread in threads:
                thread.join()


def result_of(future: "Future[_Result]") -> _Result:
    """Wait in short spells, since on Windows Ctrl-C does not end a wait for a lock."""
    while not future.done():
        wait([future], 0.2)
    return future.result()


def map_on_threads(
    task: Callable[[_Item, Poll], _Result], items: Iterable[_Item], n_threads: int
) -> list[_Result]:
    """The results in order. A task calls `poll` often; it raises once they are not wanted."""
    wanted = True

    def poll() -> None:
        if not wanted:
            raise CancelledError

    with thread_pool(n_threads) as pool:
        try:
            pending = [pool.submit(task, item, poll) for item in items]
            return [result_of(future) for future in pending]
        finally:
            wanted = False
