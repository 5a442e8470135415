"""Where independent pieces of work run."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from bayesda._interrupts import stopping_other_threads
from bayesda.errors import InputError

_limits: list[Any] = []
_limit_lock = threading.Lock()


class _InPlace(Executor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


class Threads(Executor):
    """A pool of this process's threads, whose work can be ended in the middle of a compiled run."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool, self._unfinished = pool, set[Future[Any]]()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = self._pool.submit(function, *args, **kwargs)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def interrupt(self) -> None:
        with stopping_other_threads():
            wait([future for future in self._unfinished.copy() if not future.cancel()])


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads would fight the workers for cores, and make sums depend on how many there are.

    The limit is the process's, so it is set by the first thread to enter and lifted by the last to leave.
    """
    with _limit_lock:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _limit_lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


@contextmanager
def workers(executor: Any, threads: bool) -> Iterator[Executor]:
    """The user's executor or Dask client; else a thread for each core, as kernels release the GIL."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
    with one_blas_thread(), ExitStack() as cleanup:
        if executor is None and threads and local_cores() > 1:
            executor = ThreadPoolExecutor(local_cores())
            cleanup.callback(executor.shutdown, cancel_futures=True)
        if not isinstance(executor, ThreadPoolExecutor):
            yield executor or _InPlace()
            return
        pool = Threads(executor)
        try:
            yield pool
        except KeyboardInterrupt:
            pool.interrupt()
            raise
