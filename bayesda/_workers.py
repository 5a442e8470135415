"""Where independent pieces of work run."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from bayesda._interrupts import stopping_other_threads
from bayesda.errors import InputError

_PATIENCE = 0.2  # seconds; on Windows, Ctrl-C does not end a wait, and is seen only between two

_limits: list[Any] = []
_limit_lock = threading.Lock()


class _InPlace(Executor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


def _wait_for(futures: Collection[Future[Any]]) -> None:
    while not all(future.done() for future in futures):
        wait(futures, _PATIENCE)


class _Interruptible(Executor):
    """Another executor, with a `map` that Ctrl-C ends on every system."""

    def __init__(self, pool: Executor) -> None:
        self._pool = pool

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._pool.submit(function, *args, **kwargs)

    def map(self, function: Callable[..., Any], *columns: Iterable[Any]) -> Iterator[Any]:  # type: ignore[override]
        futures = deque(self.submit(function, *row) for row in zip(*columns, strict=False))

        def results() -> Iterator[Any]:
            try:
                while futures:
                    _wait_for([futures[0]])
                    yield futures.popleft().result()
            finally:
                for future in futures:
                    future.cancel()

        return results()


class Threads(_Interruptible):
    """A pool of this process's threads, whose work can be ended in the middle of a compiled run."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        super().__init__(pool)
        self._unfinished = set[Future[Any]]()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = self._pool.submit(function, *args, **kwargs)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def drain(self) -> None:
        """Cancel the work that has not begun, and wait for the rest."""
        _wait_for([future for future in self._unfinished.copy() if not future.cancel()])

    def interrupt(self) -> None:
        with stopping_other_threads():
            self.drain()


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
        if is_own := executor is None and threads and local_cores() > 1:
            executor = ThreadPoolExecutor(local_cores())
            cleanup.callback(executor.shutdown, cancel_futures=True)
        if not isinstance(executor, ThreadPoolExecutor):
            yield _InPlace() if executor is None else _Interruptible(executor)
            return
        pool = Threads(executor)
        if is_own:
            cleanup.callback(pool.drain)  # before its shutdown, which would wait too, but deaf to Ctrl-C
        try:
            yield pool
        except KeyboardInterrupt:
            pool.interrupt()
            raise
