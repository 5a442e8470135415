"""The two ways into a driver: as a kernel, and as a function that Python calls."""

import ctypes
import functools
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayesda.kernels._abi import Kernel, packed, pointer_to, record_type
from bayesda.kernels._drivers._statements import DriverModule, driver
from bayesda.kernels._drivers._values import BOOL, FLOAT, INT, POINTER, Code, Kind, Value, constant, tuple_of
from bayesda.kernels._loading import load_function

_BARE_RECORD = record_type()
_WORDS: dict[Kind, Any] = {BOOL: np.int64, INT: np.int64, FLOAT: np.float64}
_CALL = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_void_p)


@functools.cache
def variadic_kernel(function: Any, count: int | None) -> tuple[int, Any]:
    """Compile ``function(self, work, arrays)`` for a tuple of `count` arrays; return its address and its engine.

    With no `count`, each array is an argument of its own.
    """
    module = DriverModule()
    code, total = Code(module.declarations), function.__code__.co_argcount if count is None else 2 + count
    pointers = [Value(POINTER, (f"%a{i}",)) for i in range(total)]
    arguments = pointers if count is None else [*pointers[:2], tuple_of(pointers[2:])]
    status = code.convert(module.call(code, function, arguments), INT)
    code.lines.append(f"ret i32 {code.emit(INT, f'trunc i64 {status} to i32')}")
    return load_function(module.text(f"define i32 @kernel({', '.join(tuple_of(pointers).typed)})", code))


def driver_kernel(
    function: Callable[..., int], layout: np.dtype = _BARE_RECORD, work_size: int = 0, /, **fields: Any
) -> Kernel:
    """Make a kernel of a driver, whose record holds `fields`. Kernels and arrays go in by address."""
    record = packed(layout, fields | {"function": variadic_kernel(function, None)[0]})
    return Kernel(record.reshape(1), work_size, fields)


def _flattened(value: Any, words: list[int | float]) -> Kind:
    """Add the leaves of an argument to `words`, and return its kind."""
    if isinstance(value, tuple):
        return Kind("tuple", parts=tuple(_flattened(part, words) for part in value))
    if isinstance(value, np.ndarray):
        assert value.ndim and value.flags.c_contiguous
        words += [pointer_to(value), *value.shape]
        return Kind("array", value.dtype, value.ndim)
    kind = constant(value).kind
    words.append(value if kind == FLOAT else int(value))
    return kind


def _unpacked(code: Code, kind: Kind, places: Iterator[Value]) -> Value:
    if kind.name == "tuple":
        return tuple_of([_unpacked(code, part, places) for part in kind.parts])
    if kind.name != "array":
        return code.convert(code.load(next(places), np.dtype(_WORDS[kind])), kind)
    address, *shape = (_unpacked(code, INT, places) for _ in kind.leaves)
    return Value(kind, (str(code.pointer(address)), *map(str, shape)))


def _words_of(code: Code, memory: str) -> Iterator[Value]:
    offset = 0
    while True:
        yield code.advance(Value(POINTER, (memory,)), constant(offset), 8)
        offset += 1


@functools.cache
def _loaded_for(function: Any, given: Kind) -> Callable[[list[int | float]], Any]:
    """The entry point reads its arguments from one block of 8-byte words, and writes its results to another."""
    module = DriverModule()
    code = Code(module.declarations)
    result = module.call(code, function, _unpacked(code, given, _words_of(code, "%arguments")).parts)
    is_tuple = result.kind.name == "tuple"
    results = result.parts if is_tuple else [result] if result.leaves else []
    for value, place in zip(results, _words_of(code, "%results"), strict=False):
        code.store(place, np.dtype(_WORDS[value.kind]), value)
    code.lines.append("ret void")
    address, engine = load_function(module.text("define void @kernel(ptr %arguments, ptr %results)", code))
    sent, received = (
        struct.Struct("".join("d" if leaf == "double" else "q" for leaf in kind.leaves))
        for kind in (given, result.kind)
    )

    def call(words: list[int | float], entry: Any = _CALL(address), _alive: Any = engine) -> Any:  # noqa: B008
        memory = (ctypes.c_int64 * len(results))()
        entry(sent.pack(*words), memory)
        values = received.unpack(memory)
        return values if is_tuple else values[0] if values else None

    return call


def compiled(function: Callable[..., Any]) -> Any:
    """Decorate a driver that Python calls, without the GIL, on numbers, contiguous arrays and tuples of them."""

    @functools.wraps(driver(function), updated=())
    def call(*arguments: Any) -> Any:
        words: list[int | float] = []
        return _loaded_for(function, _flattened(arguments, words))(words)

    return call
