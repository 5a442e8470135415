"""The one calling convention of all compiled code.

A kernel is a C function ``int32 f(void *self, double *work, double *a, double *b, ...)``. `self` points
to a record whose first field is the function's own address and whose other fields are whatever it closes
over. `work` is scratch space of `Kernel.work_size` numbers, which the caller owns, so that one kernel can
run on many threads. All values are float64 and C-contiguous. The result is a bit set of failures.

Generated loops, drivers and Python callbacks all follow it, so each can call the others.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from bayesda._interrupts import WATCH

OK, NOT_FINITE, OUT_OF_STEPS, RAISED = 0, 1, 2, 4

Shape = tuple[int, ...]

# By thread, the exception of a Python callback, held while compiled frames unwind.
HELD_EXCEPTIONS: dict[int, BaseException] = {}


class Kernel:
    """A compiled function together with what it closes over."""

    def __init__(self, record: np.ndarray, work_size: int, keep: Any) -> None:
        self.record, self.work_size, self.keep = record, work_size, [keep]
        self.handle: int = record.ctypes.data
        self._local = threading.local()

    def bind(self, *arrays: np.ndarray, work: np.ndarray | None = None) -> Callable[[], int]:
        """A call on fixed arrays with its own scratch space, for one thread to repeat cheaply."""
        work = np.empty(self.work_size) if work is None else work
        function, addresses = _prototype(len(arrays))(self._address), [self.handle, *map(_address_of, (work, *arrays))]

        def run(_alive: Any = (self, work, arrays)) -> int:
            status = function(*addresses)
            if status & RAISED:
                raise take_exception()
            return status

        return run

    def __call__(self, *arrays: np.ndarray) -> int:
        if not hasattr(local := self._local, "work"):
            local.work, local.function = np.empty(self.work_size), _prototype(len(arrays))(self._address)
        status = local.function(self.handle, _address_of(local.work), *map(_address_of, arrays))
        if status & RAISED:
            raise take_exception()
        return status

    @property
    def _address(self) -> int:
        return int(self.record.view(np.int64)[0])


def _address_of(array: np.ndarray) -> int:
    assert array.dtype == np.float64
    return pointer_to(array)


def pointer_to(array: np.ndarray) -> int:
    """Return the address of a contiguous array."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(cast(Any, array)))  # several times as fast as NumPy's own
    except (TypeError, ValueError):  # it is empty, or read-only
        assert array.flags.c_contiguous
        return array.ctypes.data


def floats(value: Any) -> np.ndarray:
    """`value` as an array that a kernel can read."""
    return np.asarray(value, dtype=np.float64, order="C")


def take_exception() -> BaseException:
    """The exception behind a `RAISED` status; a sampler may have met it on a thread of its own."""
    if (own := HELD_EXCEPTIONS.pop(threading.get_ident(), None)) is not None:
        return own
    if WATCH["stopping"]:
        return KeyboardInterrupt()
    if HELD_EXCEPTIONS:
        return HELD_EXCEPTIONS.popitem()[1]
    return RuntimeError("A callback failed, and its exception was reported on another thread.")


@functools.cache
def _prototype(arguments: int) -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * (arguments + 2))


def record_type(**fields: type | np.dtype) -> np.dtype:
    """The layout of what a driver's kernel closes over: `float` fields, `int` for counts and addresses, and records."""
    kinds = [(name, np.int64 if kind is int else kind) for name, kind in fields.items()]
    return np.dtype([("function", np.int64), *kinds])


def packed(layout: np.dtype, fields: Mapping[str, Any]) -> np.ndarray:
    """A record of `fields`, in which kernels and arrays are addresses. The caller keeps those alive."""
    record = np.zeros((), layout)
    for name, value in fields.items():
        if isinstance(value, Mapping):
            value = packed(layout[name], value)
        elif isinstance(value, np.ndarray) and value.ndim:
            assert value.flags.c_contiguous
            value = value.ctypes.data
        record[name] = value.handle if isinstance(value, Kernel) else value
    return record
