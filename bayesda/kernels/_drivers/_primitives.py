"""The functions that a driver may call and that are not themselves drivers.

Each is written here as what it emits, and takes the `Code` before the arguments that a driver gives it.
"""

import ast
import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesda.kernels._drivers._operators import compare, unary
from bayesda.kernels._drivers._values import BOOL, FLOAT, INT, NOTHING, POINTER, Code, Value, array_of, constant

#: By the object that a driver calls.
PRIMITIVES: dict[Any, Callable[..., Value]] = {}


def _primitive(emitter: Callable[..., Value]) -> Any:
    PRIMITIVES[emitter] = emitter
    return emitter


@_primitive
def at(code: Code, base: Value, offset: Value) -> Value:
    """Point `offset` floats past `base`, which is a pointer, an address, an array or a record."""
    return code.advance(base, offset, 8)


@_primitive
def address_of(code: Code, base: Value) -> Value:
    return code.emit(INT, f"ptrtoint ptr {code.pointer(base)} to i64")


@_primitive
def aligned(code: Code, base: Value) -> Value:
    """Point to the first start of a cache line at or after `base`, which is under 8 floats further on."""
    negated = unary(code, ast.USub, address_of(code, base))
    return code.advance(base, code.emit(INT, f"and i64 {negated}, 63"), 1)


@_primitive
def scratch(code: Code, count: Value) -> Value:
    """Point to room for a constant `count` of numbers, which lasts until the function returns."""
    place = code.fresh("%s")
    code.stack.append(f"{place} = alloca [{count} x i64]")
    return Value(POINTER, (place,))


@_primitive
def record_at(code: Code, base: Value, dtype: Value) -> Value:
    """View the memory at `base` as one record, or read it as one number."""
    return code.load(code.pointer(base), np.dtype(dtype.kind.detail))


@_primitive
def records_at(code: Code, base: Value, count: Value, dtype: Value) -> Value:
    """View the memory at `base` as `count` records or numbers."""
    return array_of(str(code.pointer(base)), dtype.kind.detail, [count])


@_primitive
def array_at(code: Code, base: Value, shape: Value) -> Value:
    """View the memory at `base` as floats of a shape."""
    return array_of(str(code.pointer(base)), float, shape.parts)


@_primitive
def invoke(code: Code, handle: Value, arguments: Value) -> Value:
    """Call the kernel at `handle` on the tuple ``(work, a, b, ...)``, and return its status."""
    pointers = [code.pointer(part) for part in (handle, *arguments.parts)]
    function = code.emit(POINTER, f"load ptr, ptr {pointers[0]}")
    status = code.emit(INT, f"call i32 {function}({', '.join(pointer.typed[0] for pointer in pointers)})")
    return code.emit(INT, f"sext i32 {status} to i64")


@_primitive
def bits_of(code: Code, value: Value) -> Value:
    """Read a float's bits as a whole number."""
    return code.emit(INT, f"bitcast double {code.convert(value, FLOAT)} to i64")


@_primitive
def from_bits(code: Code, value: Value) -> Value:
    return code.emit(FLOAT, f"bitcast i64 {code.convert(value, INT)} to double")


@_primitive
def exchange(code: Code, place: Value, value: Value) -> Value:
    """Replace a whole number atomically, and return what it was."""
    return code.emit(INT, f"atomicrmw xchg ptr {code.pointer(place)}, i64 {value} acq_rel")


@_primitive
def fetch_and_add(code: Code, place: Value, value: Value) -> Value:
    """Add to a whole number atomically, and return what it was."""
    return code.emit(INT, f"atomicrmw add ptr {code.pointer(place)}, i64 {value} seq_cst")


def symbol(name: str) -> Any:
    """Make a primitive that points to a symbol. The text then holds no address, and can key the cache."""

    def point(code: Code) -> Value:
        code.declarations[f"@{name} = external global i8"] = None
        return Value(POINTER, (f"@{name}",))

    return _primitive(point)


def _llvm_type(kind: Any) -> str:
    """The LLVM type for one of ctypes, on this system. C's long has 32 bits on Windows, and 64 elsewhere."""
    return "void" if kind is None else "double" if kind is ctypes.c_double else f"i{8 * ctypes.sizeof(kind)}"


def c_function(name: str | None, result: Any, *parameters: Any) -> Any:
    """Make a primitive that calls a C function, whose types are those of ctypes.

    Without a `name`, the driver gives the function's address before its arguments.
    """
    returned, kinds = _llvm_type(result), list(map(_llvm_type, parameters))

    def call(code: Code, *arguments: Value) -> Value:
        target = f"@{name}" if name else str(code.pointer(arguments[0]))
        if name:
            code.declarations[f"declare {returned} {target}({', '.join(kinds)})"] = None
        passed = []
        for kind, value in zip(kinds, arguments[not name :], strict=True):
            value = value if value.kind == INT else address_of(code, value)
            passed.append(f"{kind} {value if kind == 'i64' else code.emit(INT, f'trunc i64 {value} to {kind}')}")
        instruction = f"call {returned} {target}({', '.join(passed)})"
        if returned == "void":
            code.lines.append(instruction)
            return Value(NOTHING)
        value = code.emit(FLOAT if returned == "double" else INT, instruction)
        if returned != "i32":
            return value
        return code.emit(INT, f"{'sext' if result(-1).value < 0 else 'zext'} i32 {value} to i64")

    return _primitive(call)


def _extreme(operator: type, code: Code, *values: Value) -> Value:
    """As in Python, a later value wins only if it compares so, which a NaN never does."""

    def better(best: Value, other: Value) -> Value:
        best, other = code.common(best, other)
        return code.select(compare(code, operator, other, best), other, best)

    return functools.reduce(better, values)


def _absolute(code: Code, value: Value) -> Value:
    if value.kind == FLOAT:
        return code.library_call("llvm.fabs.f64", value)
    return _extreme(ast.Gt, code, value, unary(code, ast.USub, value))


def _from_library(name: str) -> Callable[..., Value]:
    return lambda code, *arguments: code.library_call(name, *arguments)


PRIMITIVES |= {
    abs: _absolute,
    min: functools.partial(_extreme, ast.Lt),
    max: functools.partial(_extreme, ast.Gt),
    len: lambda code, value: value.shape[0] if value.kind.ndim else constant(len(value.parts)),
    bool: lambda code, value: code.convert(value, BOOL),
    int: lambda code, value: code.convert(value, INT),
    float: lambda code, value: code.convert(value, FLOAT),
    np.isnan: lambda code, value: compare(code, ast.NotEq, value, value),
    **{getattr(np, name): _from_library(f"llvm.{name}.f64") for name in ("sqrt", "exp", "log")},
    **{getattr(np, name): _from_library(name) for name in ("expm1", "nextafter")},
}
