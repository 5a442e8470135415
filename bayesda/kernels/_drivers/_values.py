"""The values of a driver, and the instructions that convert, load and store them."""

import itertools
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


class Unsupported(Exception):
    """A driver uses something outside the part of Python that is translated."""


@dataclass(frozen=True)
class Kind:
    """The type of a value. `detail` is an array's or a record's dtype, or the object that a static value stands for."""

    name: str
    detail: Any = None
    ndim: int = 0
    parts: tuple["Kind", ...] = ()

    @property
    def leaves(self) -> list[str]:
        """The LLVM types of the registers that hold such a value. An array is its address, followed by its shape."""
        if self.name in ("tuple", "static"):
            return [leaf for part in self.parts for leaf in part.leaves]
        return [{"bool": "i1", "int": "i64", "float": "double"}.get(self.name, "ptr"), *["i64"] * self.ndim]


BOOL, INT, FLOAT, POINTER, NOTHING = Kind("bool"), Kind("int"), Kind("float"), Kind("pointer"), Kind("static")
NUMBERS = (BOOL, INT, FLOAT)  # each can stand for those before it


@dataclass(frozen=True)
class Value:
    """Registers or literals, one for each leaf of its kind."""

    kind: Kind
    leaves: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.leaves[0]

    @property
    def typed(self) -> list[str]:
        return [f"{kind} {leaf}" for kind, leaf in zip(self.kind.leaves, self.leaves, strict=True)]

    @property
    def parts(self) -> list["Value"]:
        if self.kind.name != "tuple":
            raise Unsupported(f"a {self.kind.name} is not a tuple")
        leaves = iter(self.leaves)
        return [Value(kind, tuple(itertools.islice(leaves, len(kind.leaves)))) for kind in self.kind.parts]

    @property
    def shape(self) -> list["Value"]:
        return [Value(INT, (leaf,)) for leaf in self.leaves[1:]]


def tuple_of(parts: Sequence[Value]) -> Value:
    kind = Kind("tuple", parts=tuple(part.kind for part in parts))
    return Value(kind, tuple(leaf for part in parts for leaf in part.leaves))


def array_of(pointer: str, dtype: Any, shape: Sequence[Value]) -> Value:
    return Value(Kind("array", np.dtype(dtype), len(shape)), (pointer, *map(str, shape)))


def constant(value: Any) -> Value:
    """A Python object as a driver sees it. What is no number or tuple is static: a module, a function or a dtype."""
    if isinstance(value, bool | np.bool_):
        return Value(BOOL, (str(bool(value)).lower(),))
    if isinstance(value, int | np.integer):
        return Value(INT, (str(int(value)),))
    if isinstance(value, float):
        return Value(FLOAT, ("0x" + struct.pack(">d", value).hex().upper(),))
    return tuple_of(list(map(constant, value))) if isinstance(value, tuple) else Value(Kind("static", value))


def widest(first: Kind, second: Kind) -> Kind:
    """The kind that can hold either."""
    if first in NUMBERS and second in NUMBERS:
        return max(first, second, key=NUMBERS.index)
    if first.name == second.name == "tuple" and len(first.parts) == len(second.parts):
        return Kind("tuple", parts=tuple(map(widest, first.parts, second.parts)))
    if first != second:
        raise Unsupported(f"one name or result cannot be both a {first.name} and a different {second.name}")
    return first


# No memory is used both for floats and for whole numbers within one driver. Told so, LLVM keeps a record's sizes and
# offsets in registers while a loop writes floats.
ALIASING = """
!0 = !{!"memory"}
!1 = !{!"floats", !0, i64 0}
!2 = !{!"whole numbers", !0, i64 0}
!3 = !{!1, !1, i64 0}
!4 = !{!2, !2, i64 0}
"""


def _stored_as(dtype: np.dtype) -> tuple[str, str]:
    """The LLVM type of a number in memory, and what follows an access to it."""
    if dtype == np.float64:
        return "double", "align 8, !tbaa !3"
    if dtype.kind not in "biu":
        raise Unsupported(f"memory cannot hold {dtype}")
    return f"i{8 * dtype.itemsize}", f"align {dtype.itemsize}, !tbaa !4"


class Code:
    """The instructions of one function. `declarations` are the module's, and `flags` go on arithmetic with floats."""

    def __init__(self, declarations: dict[str, None], flags: str = "") -> None:
        self.declarations, self.flags = declarations, flags
        self.stack: list[str] = []  # what the function reserves as it starts
        self.lines: list[str] = []
        self._numbers = itertools.count()

    def fresh(self, stem: str) -> str:
        return f"{stem}{next(self._numbers)}"

    def emit(self, kind: Kind, instruction: str) -> Value:
        register = self.fresh("%r")
        self.lines.append(f"{register} = {instruction}")
        return Value(kind, (register,))

    def convert(self, value: Value, kind: Kind) -> Value:
        """As Python's `bool`, `int` or `float` would; a tuple part by part."""
        if value.kind == kind:
            return value
        if kind.name == "tuple":
            return tuple_of(list(map(self.convert, value.parts, kind.parts)))
        if value.kind not in NUMBERS or kind not in NUMBERS:
            raise Unsupported(f"a {value.kind.name} cannot serve as a {kind.name}")
        (source,) = value.typed
        if kind == BOOL:
            return self.emit(BOOL, f"icmp ne {source}, 0" if value.kind == INT else f"fcmp une {source}, 0.0")
        if kind == FLOAT:
            return self.emit(FLOAT, f"{'sitofp' if value.kind == INT else 'uitofp'} {source} to double")
        return self.emit(INT, f"{'zext' if value.kind == BOOL else 'fptosi'} {source} to i64")

    def common(self, first: Value, second: Value, least: Kind = INT) -> tuple[Value, Value]:
        kind = widest(widest(first.kind, second.kind), least)
        return self.convert(first, kind), self.convert(second, kind)

    def select(self, condition: Value, then: Value, otherwise: Value) -> Value:
        return self.emit(then.kind, f"select i1 {condition}, {then.typed[0]}, {otherwise.typed[0]}")

    def pointer(self, base: Value) -> Value:
        """The start of an array or a record, or what an address points to."""
        if base.kind == INT:
            return self.emit(POINTER, f"inttoptr i64 {base} to ptr")
        if base.kind.leaves[:1] != ["ptr"]:
            raise Unsupported(f"a {base.kind.name} has no address")
        return Value(POINTER, base.leaves[:1])

    def advance(self, base: Value, count: Value, size: int) -> Value:
        """A pointer `count` items of `size` bytes further on."""
        if count.kind not in (BOOL, INT):
            raise Unsupported(f"an index must be a whole number, not a {count.kind.name}")
        pointer, count = self.pointer(base), self.convert(count, INT)
        return self.emit(POINTER, f"getelementptr inbounds [{size} x i8], ptr {pointer}, i64 {count}")

    def load(self, pointer: Value, dtype: np.dtype) -> Value:
        """A number is read; a record or an array is a view."""
        if dtype.names:
            return Value(Kind("record", dtype), pointer.leaves)
        if dtype.shape:
            return array_of(str(pointer), dtype.base, list(map(constant, dtype.shape)))
        stored, access = _stored_as(dtype)
        value = self.emit(FLOAT if stored == "double" else INT, f"load {stored}, ptr {pointer}, {access}")
        if dtype.itemsize < 8:
            value = self.emit(INT, f"{'sext' if dtype.kind == 'i' else 'zext'} {stored} {value} to i64")
        return self.convert(value, BOOL) if dtype.kind == "b" else value

    def store(self, pointer: Value, dtype: np.dtype, value: Value) -> None:
        stored, access = _stored_as(dtype)
        value = self.convert(value, BOOL) if dtype.kind == "b" else value
        value = self.convert(value, FLOAT if stored == "double" else INT)
        if dtype.itemsize < 8:
            value = self.emit(INT, f"trunc i64 {value} to {stored}")
        self.lines.append(f"store {stored} {value}, ptr {pointer}, {access}")

    def library_call(self, name: str, *arguments: Value) -> Value:
        """Of a function of floats in the C library, or one of LLVM's own."""
        floats = [self.convert(argument, FLOAT).typed[0] for argument in arguments]
        kinds = ", ".join(["double"] * len(floats))
        self.declarations[f"declare double @{name}({kinds}) nounwind willreturn memory(none)"] = None
        return self.emit(FLOAT, f"call double @{name}({', '.join(floats)})")
