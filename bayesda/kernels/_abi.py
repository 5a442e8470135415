"""The one calling convention of all compiled code.

A kernel is a C function ``int32 f(void *self, double *work, double *a, double *b, ...)``. `self` points
to a record whose first field is the function's own address and whose other fields are whatever it closes
over. `work` is scratch space of `Kernel.work_size` numbers, which the caller owns, so that one kernel can
run on many threads. All values are float64 and C-contiguous. The result is a bit set of failures.

Generated loops, Numba drivers and Python callbacks all follow it, so each can call the others.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayesda._interrupts import WATCH
from bayesda.kernels._cache_keys import named_by_contents

OK, NOT_FINITE, OUT_OF_STEPS, RAISED = 0, 1, 2, 4

Shape = tuple[int, ...]
_POINTER = types.CPointer(types.float64)
_JIT = {"cache": True, "error_model": "numpy"}
_BARE_RECORD = np.dtype([("function", np.int64)])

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
        assert all(array.dtype == np.float64 and array.flags.c_contiguous for array in arrays)
        function = _prototype(len(arrays))(int(self.record.view(np.int64)[0]))
        addresses = [self.handle, work.ctypes.data, *(array.ctypes.data for array in arrays)]

        def run(_alive: Any = (self, work, arrays)) -> int:
            status = function(*addresses)
            if status & RAISED:
                raise take_exception()
            return status

        return run

    def __call__(self, *arrays: np.ndarray) -> int:
        if not hasattr(self._local, "work"):
            self._local.work = np.empty(self.work_size)
        return self.bind(*arrays, work=self._local.work)()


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
    """The layout of what a Numba kernel closes over: `float` fields, `int` for counts and addresses, and records."""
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


@functools.cache
def _c_function(function: Callable[..., int]) -> Any:
    code = function.__code__
    signature = types.int32(types.voidptr, *[_POINTER] * (code.co_argcount - 1))
    return numba.cfunc(signature, **_JIT | {"cache": code.co_filename != "<string>"})(named_by_contents(function))


def numba_kernel(
    function: Callable[..., int], layout: np.dtype = _BARE_RECORD, work_size: int = 0, /, **fields: Any
) -> Kernel:
    """A kernel from a function that Numba compiles once and caches; kernels and arrays go in by address."""
    record = packed(layout, fields | {"function": _c_function(function).address})
    return Kernel(record.reshape(1), work_size, fields)


def compiled(function: Callable[..., Any]) -> Any:
    """Decorate a Numba function that Python calls; it releases the GIL. Its helpers must come before it."""
    return numba.njit(nogil=True, **_JIT)(named_by_contents(function))


def helper(function: Callable[..., Any]) -> Any:
    """Decorate a Numba function that only compiled code calls, which spares the wrappers' compile time."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")(function)


def inlined_helper(function: Callable[..., Any]) -> Any:
    """Decorate a small `helper` of an inner loop."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", forceinline=True)(function)


def _raw_pointer(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    double_pointer = ir.DoubleType().as_pointer()
    if isinstance(kind, types.Array):
        return builder.bitcast(context.make_array(kind)(context, builder, value).data, double_pointer)
    if isinstance(kind, types.Integer):
        return builder.inttoptr(value, double_pointer)
    return builder.bitcast(value, double_pointer)


@intrinsic
def at(_typing: Any, base: Any, offset: Any) -> Any:
    """In Numba: a pointer `offset` numbers past `base`, which is a pointer, an address or an array."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.gep(_raw_pointer(context, builder, base, values[0]), [values[1]])

    return _POINTER(base, types.int64), generate


@intrinsic
def aligned(_typing: Any, base: Any) -> Any:
    """In Numba: the first start of a cache line at or after a pointer, which is under 8 numbers further on."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        address = builder.and_(builder.add(builder.ptrtoint(values[0], word), word(63)), word(-64))
        return builder.inttoptr(address, values[0].type)

    return _POINTER(base), generate


@intrinsic
def _untyped(_typing: Any, base: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.bitcast(_raw_pointer(context, builder, base, values[0]), context.get_value_type(types.voidptr))

    return types.voidptr(base), generate


@inlined_helper
def records_at(base: Any, count: int, layout: Any) -> Any:
    """In Numba: the memory at a pointer or an address, as an array of `layout`."""
    return numba.carray(_untyped(base), count, layout)


@inlined_helper
def record_at(base: Any, layout: Any) -> Any:
    return numba.carray(_untyped(base), 1, layout)[0]


@intrinsic
def invoke(_typing: Any, handle: Any, arguments: Any) -> Any:
    """In Numba: call the kernel at `handle` on the tuple ``(work, a, b, ...)``."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        parts = [
            _raw_pointer(context, builder, kind, builder.extract_value(values[1], position))
            for position, kind in enumerate(arguments)
        ]
        record = _raw_pointer(context, builder, types.int64, values[0])
        function = ir.FunctionType(ir.IntType(32), [record.type] * (len(parts) + 1)).as_pointer()
        address = builder.load(builder.inttoptr(values[0], ir.IntType(64).as_pointer()))
        return builder.sext(builder.call(builder.inttoptr(address, function), [record, *parts]), ir.IntType(64))

    return types.int64(types.int64, arguments), generate


@helper
def copy(target: Any, source: Any, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@helper
def fill(target: Any, value: float, size: int) -> None:
    for i in range(size):
        target[i] = value


@helper
def all_finite(values: Any, size: int) -> bool:
    finite = True
    for i in range(size):
        finite &= abs(values[i]) < np.inf
    return finite
