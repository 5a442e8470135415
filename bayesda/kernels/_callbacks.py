"""Calls from compiled code into Python: to run a function, and to let Python handle signals.

They go through Python's C interface, which is the same on every system. A ctypes callback would not do: Ctrl-C is
raised as its first instruction runs, outside any `try`, and ctypes then drops the exception and returns any status.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from ctypes import c_int, c_longlong, c_ssize_t, c_ulong, c_ulonglong, c_void_p
from typing import Any

import numpy as np

from bayesda._compat import C_CLOCK, C_CLOCK_WRITES
from bayesda._interrupts import WATCH
from bayesda.errors import NumericalError
from bayesda.kernels._abi import HELD_EXCEPTIONS, NOT_FINITE, OK, RAISED, Kernel, Shape, record_type
from bayesda.kernels._drivers import (
    address_of,
    at,
    c_function,
    driver,
    record_at,
    records_at,
    scratch,
    symbol,
    variadic_kernel,
)
from bayesda.kernels._loading import OWN_SYMBOLS

this_thread = c_function("PyThread_get_thread_ident", c_ulong)
_take_the_gil = c_function("PyGILState_Ensure", c_int)
_release_the_gil = c_function("PyGILState_Release", None, c_int)
_check_signals = c_function("PyErr_CheckSignals", c_int)
_fetch_error = c_function("PyErr_Fetch", None, c_void_p, c_void_p, c_void_p)
_normalise_error = c_function("PyErr_NormalizeException", None, c_void_p, c_void_p, c_void_p)
_set_traceback = c_function("PyException_SetTraceback", c_int, c_void_p, c_void_p)
_new_integer = c_function("PyLong_FromUnsignedLongLong", c_void_p, c_ulonglong)
_read_integer = c_function("PyLong_AsLongLong", c_longlong, c_void_p)
_new_bytes = c_function("PyBytes_FromStringAndSize", c_void_p, c_void_p, c_ssize_t)
_set_item = c_function("PyDict_SetItem", c_int, c_void_p, c_void_p, c_void_p)
_call = c_function("PyObject_CallOneArg", c_void_p, c_void_p, c_void_p)
_drop = c_function("Py_DecRef", None, c_void_p)
_clock = c_function(C_CLOCK, c_int, c_void_p) if C_CLOCK_WRITES else c_function(C_CLOCK, c_longlong)

OWN_SYMBOLS.update(bayesda_held_exceptions=lambda: id(HELD_EXCEPTIONS), bayesda_watch=lambda: WATCH.ctypes.data)
_held_exceptions, _watch = symbol("bayesda_held_exceptions"), symbol("bayesda_watch")

_WATCH = WATCH.dtype
_ERROR = np.dtype([(name, np.int64) for name in ("kind", "value", "traceback")])
_CALLBACK = record_type(callback=int)
_TICK_BITS = 27  # Python is asked about signals once in each 2²⁷ ns, about an eighth of a second


@driver
def _hold_exception() -> None:
    """Move the exception that is being raised to `HELD_EXCEPTIONS`, while compiled frames unwind."""
    memory = scratch(3)
    _fetch_error(memory, at(memory, 1), at(memory, 2))
    _normalise_error(memory, at(memory, 1), at(memory, 2))
    error, key = record_at(memory, _ERROR), _new_integer(this_thread())
    if error.traceback:
        _set_traceback(error.value, error.traceback)
    _set_item(_held_exceptions(), key, error.value)
    for reference in (key, error.kind, error.value, error.traceback):
        _drop(reference)


if C_CLOCK_WRITES:

    @driver
    def _nanoseconds() -> int:
        memory = scratch(1)
        _clock(memory)
        return record_at(memory, np.int64)

else:
    _nanoseconds = _clock


@driver
def is_main_thread() -> bool:
    return this_thread() == record_at(_watch(), _WATCH).main_thread


@driver
def _ask_about_signals() -> int:
    lock = _take_the_gil()
    status = RAISED if _check_signals() else OK
    if status:
        _hold_exception()
    _release_the_gil(lock)
    return status


@driver
def poll() -> int:
    """Return `RAISED` if the run should end, for Ctrl-C or another signal. It takes about 30 ns."""
    watch = record_at(_watch(), _WATCH)
    if not is_main_thread():
        return RAISED if watch.stopping else OK
    tick = _nanoseconds() >> _TICK_BITS
    if tick == watch.last_asked:
        return OK
    watch.last_asked = tick
    return _ask_about_signals()


@driver
def _call_python(self: Any, _work: Any, arrays: Any) -> int:
    """Hand the addresses of the arrays, as bytes, to the Python function in the record."""
    addresses = scratch(len(arrays))
    for number, array in enumerate(arrays):
        records_at(addresses, len(arrays), np.int64)[number] = address_of(array)
    lock = _take_the_gil()
    argument = _new_bytes(addresses, 8 * len(arrays))
    result = _call(record_at(self, _CALLBACK).callback, argument)
    _drop(argument)
    status = _read_integer(result) if result else RAISED
    if not result:
        _hold_exception()
    _drop(result)
    _release_the_gil(lock)
    return status


def array_kernel(function: Callable[..., int], shapes: Sequence[Shape]) -> Kernel:
    """A kernel that calls ``function(*arrays) -> status`` in Python, on its arguments' own memory."""
    blocks: list[Any] = [ctypes.c_double * math.prod(shape) for shape in shapes]

    def callback(addresses: bytes) -> int:
        places = zip(blocks, memoryview(addresses).cast("P"), shapes, strict=True)
        return function(*[np.frombuffer(block.from_address(start)).reshape(shape) for block, start, shape in places])

    address, engine = variadic_kernel(_call_python, len(shapes))
    return Kernel(np.array([address, id(callback)], np.int64), 0, (engine, callback))


def python_kernel(function: Callable[..., Sequence[Any]], inputs: Sequence[Shape], outputs: Sequence[Shape]) -> Kernel:
    """A kernel that calls ``function(*inputs) -> outputs`` in Python.

    A `NumericalError` rejects the point; any other exception reaches the Python caller of the outermost
    kernel.
    """

    def fill(*arrays: np.ndarray) -> int:
        results = arrays[len(inputs) :]
        try:
            for target, value in zip(results, function(*arrays[: len(inputs)]), strict=True):
                target[...] = value
        except NumericalError:
            for target in results:
                target[...] = np.inf
            return NOT_FINITE
        return OK

    return array_kernel(fill, [*inputs, *outputs])
