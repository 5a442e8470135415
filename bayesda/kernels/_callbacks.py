"""Calls from compiled code into Python: to run a function, and to let Python handle signals.

They go through Python's C interface. A ctypes callback would not do: Ctrl-C is raised as its first instruction runs,
outside any `try`, and ctypes then drops the exception and returns an undefined status.
"""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba import types

from bayesda._interrupts import WATCH
from bayesda.errors import NumericalError
from bayesda.kernels._abi import HELD_EXCEPTIONS, NOT_FINITE, OK, RAISED, Kernel, Shape
from bayesda.kernels._machine import load_function

_PYTHON = """
@bayesda_held_exceptions = external global i8
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare i64 @PyThread_get_thread_ident()
declare void @PyErr_Fetch(ptr, ptr, ptr)
declare void @PyErr_NormalizeException(ptr, ptr, ptr)
declare i32 @PyException_SetTraceback(ptr, ptr)
declare ptr @PyLong_FromUnsignedLongLong(i64)
declare i32 @PyDict_SetItem(ptr, ptr, ptr)
declare void @Py_DecRef(ptr)

define internal void @hold_exception() {
  %kind_slot = alloca ptr
  %error_slot = alloca ptr
  %traceback_slot = alloca ptr
  call void @PyErr_Fetch(ptr %kind_slot, ptr %error_slot, ptr %traceback_slot)
  call void @PyErr_NormalizeException(ptr %kind_slot, ptr %error_slot, ptr %traceback_slot)
  %kind = load ptr, ptr %kind_slot
  %error = load ptr, ptr %error_slot
  %traceback = load ptr, ptr %traceback_slot
  %bare = icmp eq ptr %traceback, null
  br i1 %bare, label %hold, label %attach
attach:
  call i32 @PyException_SetTraceback(ptr %error, ptr %traceback)
  br label %hold
hold:
  %thread = call i64 @PyThread_get_thread_ident()
  %key = call ptr @PyLong_FromUnsignedLongLong(i64 %thread)
  call i32 @PyDict_SetItem(ptr @bayesda_held_exceptions, ptr %key, ptr %error)
  call void @Py_DecRef(ptr %key)
  call void @Py_DecRef(ptr %kind)
  call void @Py_DecRef(ptr %error)
  call void @Py_DecRef(ptr %traceback)
  ret void
}
"""

# The clock is cut into ticks of 2²⁷ ns, about an eighth of a second, and Python is asked once in each.
_POLL = f"""
@bayesda_watch = external global [3 x i64]
declare i32 @timespec_get(ptr, i32)
declare i32 @PyErr_CheckSignals()

define i32 @kernel() {{
  %now = alloca [2 x i64]
  %thread = call i64 @PyThread_get_thread_ident()
  %main_thread = load i64, ptr @bayesda_watch
  %on_main = icmp eq i64 %thread, %main_thread
  br i1 %on_main, label %clock, label %flag
flag:
  %stopping_field = getelementptr i64, ptr @bayesda_watch, i64 2
  %stopping = load volatile i64, ptr %stopping_field
  %stop = icmp ne i64 %stopping, 0
  br i1 %stop, label %raised, label %calm
clock:
  call i32 @timespec_get(ptr %now, i32 1)
  %seconds = load i64, ptr %now
  %nanoseconds_field = getelementptr i64, ptr %now, i64 1
  %nanoseconds = load i64, ptr %nanoseconds_field
  %whole_ticks = shl i64 %seconds, 3
  %further_ticks = lshr i64 %nanoseconds, 27
  %tick = add i64 %whole_ticks, %further_ticks
  %last_asked_field = getelementptr i64, ptr @bayesda_watch, i64 1
  %last_asked = load i64, ptr %last_asked_field
  %asked = icmp eq i64 %tick, %last_asked
  br i1 %asked, label %calm, label %ask
ask:
  store i64 %tick, ptr %last_asked_field
  %lock = call i32 @PyGILState_Ensure()
  %answer = call i32 @PyErr_CheckSignals()
  %quiet = icmp eq i32 %answer, 0
  br i1 %quiet, label %release, label %hold
hold:
  call void @hold_exception()
  br label %release
release:
  call void @PyGILState_Release(i32 %lock)
  br i1 %quiet, label %calm, label %raised
calm:
  ret i32 {OK}
raised:
  ret i32 {RAISED}
}}
"""


@functools.cache
def _trampoline(count: int) -> tuple[int, Any]:
    """A kernel of `count` arrays that hands their addresses, as bytes, to the Python function in its record."""
    arguments = "".join(f", ptr %a{i}" for i in range(count))
    stores = "\n".join(
        f"%p{i} = getelementptr ptr, ptr %list, i64 {i}\nstore ptr %a{i}, ptr %p{i}" for i in range(count)
    )
    return load_function(f"""{_PYTHON}
declare ptr @PyBytes_FromStringAndSize(ptr, i64)
declare ptr @PyObject_CallOneArg(ptr, ptr)
declare i64 @PyLong_AsLongLong(ptr)

define i32 @kernel(ptr %self, ptr %work{arguments}) {{
  %list = alloca [{count} x ptr]
  {stores}
  %function_field = getelementptr ptr, ptr %self, i64 1
  %function = load ptr, ptr %function_field
  %lock = call i32 @PyGILState_Ensure()
  %addresses = call ptr @PyBytes_FromStringAndSize(ptr %list, i64 {8 * count})
  %result = call ptr @PyObject_CallOneArg(ptr %function, ptr %addresses)
  call void @Py_DecRef(ptr %addresses)
  %failed = icmp eq ptr %result, null
  br i1 %failed, label %hold, label %read
hold:
  call void @hold_exception()
  call void @PyGILState_Release(i32 %lock)
  ret i32 {RAISED}
read:
  %wide = call i64 @PyLong_AsLongLong(ptr %result)
  call void @Py_DecRef(ptr %result)
  call void @PyGILState_Release(i32 %lock)
  %status = trunc i64 %wide to i32
  ret i32 %status
}}
""")


llvm.add_symbol("bayesda_held_exceptions", id(HELD_EXCEPTIONS))
llvm.add_symbol("bayesda_watch", WATCH.ctypes.data)
_poll_address, _poll_engine = load_function(_PYTHON + _POLL)
llvm.add_symbol("bayesda_poll", _poll_address)

#: In Numba: `RAISED` if the run should end for Ctrl-C or another signal. It takes about 20 ns.
poll = types.ExternalFunction("bayesda_poll", types.int32())


def array_kernel(function: Callable[..., int], shapes: Sequence[Shape]) -> Kernel:
    """A kernel that calls ``function(*arrays) -> status`` in Python, on its arguments' own memory."""
    blocks: list[Any] = [ctypes.c_double * math.prod(shape) for shape in shapes]

    def callback(addresses: bytes) -> int:
        places = zip(blocks, memoryview(addresses).cast("P"), shapes, strict=True)
        return function(*[np.frombuffer(block.from_address(start)).reshape(shape) for block, start, shape in places])

    address, engine = _trampoline(len(shapes))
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
