"""Members on threads, or in other processes, where a window is compiled once however many tasks bring it."""

import functools
import threading
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, Protocol

import cloudpickle

from bayesda._workers import Threads

_received = threading.local()  # each thread of a worker has its own copy, since a copy holds one window's data


class Owner(Protocol):
    """It is pickled once. Its snapshot holds what changes between windows."""

    def snapshot(self) -> Any: ...

    def restore(self, snapshot: Any) -> None: ...


def _in_a_worker(token: str, owner: bytes, snapshot: bytes, function: Callable[..., Any], *arguments: Any) -> Any:
    copies = vars(_received).setdefault("copies", {})
    kind = token.partition(" ")[0]
    if copies.get(kind, [None])[0] != token:
        copies[kind] = token, cloudpickle.loads(owner)
    copies[kind][1].restore(cloudpickle.loads(snapshot))
    return function(copies[kind][1], *arguments)


class Pool:
    def __init__(self, executor: Executor, is_the_users: bool) -> None:
        self._executor, self.is_the_users = executor, is_the_users
        self._pickled: dict[Owner, tuple[str, bytes]] = {}

    def map(self, function: Callable[..., Any], owner: Owner, *columns: Iterable[Any]) -> list[Any]:
        """Call ``function(owner, ...)`` for each row of the columns."""
        if not self.is_the_users or isinstance(self._executor, Threads):
            return list(self._executor.map(functools.partial(function, owner), *columns))
        if owner not in self._pickled:
            self._pickled[owner] = f"{type(owner).__name__} {uuid.uuid4().hex}", cloudpickle.dumps(owner)
        task = functools.partial(_in_a_worker, *self._pickled[owner], cloudpickle.dumps(owner.snapshot()), function)
        return list(self._executor.map(task, *columns))
