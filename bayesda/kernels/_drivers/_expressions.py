"""Translating the expressions of a driver."""

import ast
import builtins
import functools
from collections.abc import Callable, Hashable, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from bayesda.kernels._drivers._operators import binary, compare, unary
from bayesda.kernels._drivers._primitives import PRIMITIVES
from bayesda.kernels._drivers._values import (
    BOOL,
    POINTER,
    Code,
    Kind,
    Unsupported,
    Value,
    array_of,
    constant,
    tuple_of,
    widest,
)


class Expressions(Code):
    """One pass over a function.

    A variable, or the result of a branching expression, has the widest kind that is ever given to it. `kinds` holds
    those and outlasts the pass, which is made again if it `widened` any. LLVM lifts the variables into registers.
    """

    def __init__(self, function: FunctionType, kinds: dict[Hashable, Kind], declarations: dict[str, None]) -> None:
        super().__init__(declarations, getattr(function, "float_flags", ""))
        self.function, self.kinds, self.widened = function, kinds, False
        self._places: dict[Hashable, list[str]] = {}

    def call_driver(self, function: FunctionType, arguments: Sequence[Value]) -> Value:
        raise NotImplementedError

    def write(self, variable: Hashable, value: Value) -> None:
        before = self.kinds.setdefault(variable, value.kind)
        kind = self.kinds[variable] = widest(before, value.kind)
        self.widened |= kind != before
        if variable not in self._places:
            places = self._places[variable] = [self.fresh("%v") for _ in kind.leaves]
            self.stack += [f"{place} = alloca {leaf}" for place, leaf in zip(places, kind.leaves, strict=True)]
        for place, leaf in zip(self._places[variable], self.convert(value, kind).typed, strict=True):
            self.lines.append(f"store {leaf}, ptr {place}")

    def read(self, variable: Hashable) -> Value:
        kind = self.kinds[variable]
        places = zip(kind.leaves, self._places[variable], strict=True)
        return Value(kind, tuple(str(self.emit(kind, f"load {leaf}, ptr {place}")) for leaf, place in places))

    def jump(self, label: str, then_begin: str | None = None) -> None:
        self.lines += [f"br label %{label}", f"{then_begin or label}:"]

    def leave_if(self, condition: Value, holds: bool, label: str) -> None:
        """Go to `label` if the condition's truth is `holds`, and otherwise go on."""
        onward = self.fresh("on")
        first, second = (label, onward) if holds else (onward, label)
        self.lines += [f"br i1 {self.convert(condition, BOOL)}, label %{first}, label %{second}", f"{onward}:"]

    def value(self, node: ast.expr) -> Value:
        translate: Callable[[Any], Value] | None = getattr(self, f"_{type(node).__name__.lower()}", None)
        if translate is None:
            raise Unsupported(f"the expression {ast.unparse(node)}")
        return translate(node)

    def place(self, node: ast.Attribute | ast.Subscript, base: Value) -> tuple[Value, np.dtype]:
        """The pointer to a record's field or to one element, and what it holds."""
        if isinstance(node, ast.Attribute):
            if base.kind.name != "record" or node.attr not in base.kind.detail.names:
                raise Unsupported(f"this {base.kind.name} has no field {node.attr}")
            dtype, offset = base.kind.detail.fields[node.attr]
            return self.advance(base, constant(offset), 1), dtype
        pointer, left = self._indexed(base, self.value(node.slice))
        if left:
            raise Unsupported("a whole row cannot be assigned; use copy")
        return pointer, np.dtype(base.kind.detail)

    def _indexed(self, base: Value, index: Value) -> tuple[Value, list[Value]]:
        """The pointer to an element or a row, and the lengths of the axes that are left."""
        indices = index.parts if index.kind.name == "tuple" else [index]
        if base.kind != POINTER and len(indices) > base.kind.ndim:
            raise Unsupported(f"too many indices for this {base.kind.name}")
        offset = indices[0]
        for axis, length in enumerate(base.shape[1:], 1):
            offset = binary(self, ast.Mult, offset, length)
            offset = binary(self, ast.Add, offset, indices[axis]) if axis < len(indices) else offset
        return self.advance(base, offset, np.dtype(base.kind.detail).itemsize), base.shape[len(indices) :]

    def element(self, base: Value, index: Value) -> Value:
        if base.kind.name == "tuple":
            return base.parts[int(str(index))]
        (pointer, left), dtype = self._indexed(base, index), np.dtype(base.kind.detail)
        return array_of(str(pointer), dtype, left) if left else self.load(pointer, dtype)

    def _constant(self, node: ast.Constant) -> Value:
        return constant(node.value)

    def _name(self, node: ast.Name) -> Value:
        if node.id in self._places:
            return self.read(node.id)
        if node.id in self.function.__code__.co_varnames:
            raise Unsupported(f"{node.id} is read before it is set")
        scope = self.function.__globals__
        return constant(scope[node.id] if node.id in scope else getattr(builtins, node.id))

    def _tuple(self, node: ast.Tuple) -> Value:
        return tuple_of(list(map(self.value, node.elts)))

    def _attribute(self, node: ast.Attribute) -> Value:
        base = self.value(node.value)
        if base.kind.name == "static":
            return constant(getattr(base.kind.detail, node.attr))
        if base.kind.name == "array" and node.attr == "shape":
            return tuple_of(base.shape)
        if base.kind.name == "array" and node.attr == "size":
            return functools.reduce(functools.partial(binary, self, ast.Mult), base.shape)
        return self.load(*self.place(node, base))

    def _subscript(self, node: ast.Subscript) -> Value:
        return self.element(self.value(node.value), self.value(node.slice))

    def _binop(self, node: ast.BinOp) -> Value:
        return binary(self, type(node.op), self.value(node.left), self.value(node.right))

    def _unaryop(self, node: ast.UnaryOp) -> Value:
        return unary(self, type(node.op), self.value(node.operand))

    def _boolop(self, node: ast.BoolOp) -> Value:
        end = self.fresh("decided")
        for operand in node.values:
            self.write(node, value := self.value(operand))
            if operand is not node.values[-1]:
                self.leave_if(value, isinstance(node.op, ast.Or), end)
        self.jump(end)
        return self.read(node)

    def _compare(self, node: ast.Compare) -> Value:
        left, end = self.value(node.left), self.fresh("compared")
        for operator, operand in zip(node.ops, node.comparators, strict=True):
            right = self.value(operand)
            holds, left = compare(self, type(operator), left, right), right
            if len(node.ops) == 1:
                return holds
            self.write(node, holds)
            self.leave_if(holds, False, end)
        self.jump(end)
        return self.read(node)

    def _ifexp(self, node: ast.IfExp) -> Value:
        otherwise, end = self.fresh("else"), self.fresh("chosen")
        self.leave_if(self.value(node.test), False, otherwise)
        self.write(node, self.value(node.body))
        self.jump(end, then_begin=otherwise)
        self.write(node, self.value(node.orelse))
        self.jump(end)
        return self.read(node)

    def _call(self, node: ast.Call) -> Value:
        function, arguments = self.value(node.func).kind.detail, list(map(self.value, node.args))
        if node.keywords:
            raise Unsupported("arguments are given by position")
        if function in PRIMITIVES:
            return PRIMITIVES[function](self, *arguments)
        if not hasattr(function, "float_flags"):
            raise Unsupported(f"{ast.unparse(node.func)} is neither a primitive nor marked as a driver")
        return self.call_driver(function, arguments)
