"""Where independent pieces of work run."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from bayesda.errors import InputError

_limits: list[Any] = []
_limit_lock = threading.Lock()


class _InPlace(Executor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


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
    with one_blas_thread():
        if executor is not None or not threads or local_cores() == 1:
            yield executor or _InPlace()
            return
        pool = ThreadPoolExecutor(local_cores())
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
