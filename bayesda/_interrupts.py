"""What compiled code reads to learn of Ctrl-C.

Python handles signals on the main thread alone. Compiled code on that thread asks Python about them several times a
second, and on any other thread it watches a flag that the main thread raises.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

WATCH = np.zeros((), [("main_thread", np.uint64), ("last_asked", np.int64), ("stopping", np.int64)])
WATCH["main_thread"] = threading.main_thread().ident or 0


def _adopt_this_thread() -> None:
    WATCH["main_thread"] = threading.get_ident()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_adopt_this_thread)


@contextmanager
def stopping_other_threads() -> Iterator[None]:
    """While this lasts, compiled runs on the other threads end with `KeyboardInterrupt`."""
    WATCH["stopping"] += 1
    try:
        yield
    finally:
        WATCH["stopping"] -= 1
