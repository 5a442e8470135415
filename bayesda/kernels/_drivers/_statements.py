"""Translating the statements of a driver, and gathering it and those that it calls in one module."""

import ast
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

from bayesda.kernels._drivers._expressions import Expressions
from bayesda.kernels._drivers._operators import binary, compare
from bayesda.kernels._drivers._values import ALIASING, INT, NOTHING, Code, Kind, Unsupported, Value, constant, tuple_of
from bayesda.kernels._loading import NO_UNROLLING

Function = TypeVar("Function", bound=Callable[..., Any])


def driver(function: Function) -> Function:
    """Mark a function as a driver. It is translated when it is first needed, for the kinds that its arguments have."""
    function.float_flags = ""  # type: ignore[attr-defined]
    _source(function.__code__.co_filename)  # now, since an upgrade may replace the file while Python runs
    return function


def summing_driver(function: Function) -> Function:
    """Mark a `driver` whose sums may be taken in any order, so that its loops run in vectors."""
    driver(function).float_flags = "reassoc contract"  # type: ignore[attr-defined]
    return function


_parsing = threading.Lock()  # in Python 3.11, `ast.parse` fails if two threads are in it at once


@functools.cache
def _source(path: str) -> str:
    return Path(path).read_text(encoding="utf-8")


@functools.cache
def _definitions(path: str) -> dict[int, ast.FunctionDef]:
    """A file's functions, by their first lines."""
    with _parsing:
        tree = ast.parse(_source(path))
    found = [node for node in ast.walk(tree) if type(node) is ast.FunctionDef]
    return {(node.decorator_list[0] if node.decorator_list else node).lineno: node for node in found}


@dataclass(frozen=True)
class _Translated:
    name: str
    result: Kind

    @property
    def result_type(self) -> str:
        """All the leaves of the result are returned together."""
        return "{" + ", ".join(self.result.leaves) + "}"


class DriverModule:
    """The functions that one entry point reaches."""

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self._texts: list[str] = []
        self._translated: dict[Hashable, _Translated] = {}

    def call(self, code: Code, function: FunctionType, arguments: Sequence[Value]) -> Value:
        """Add a call to `code`, translating the function if it is new with arguments of these kinds."""
        joined = tuple_of(arguments)
        if (function, joined.kind) not in self._translated:
            self._translated[function, joined.kind] = self._translate(function, joined.kind)
        callee = self._translated[function, joined.kind]
        together = code.emit(callee.result, f"call {callee.result_type} {callee.name}({', '.join(joined.typed)})")
        count = len(callee.result.leaves)
        leaves = [code.emit(INT, f"extractvalue {callee.result_type} {together}, {i}") for i in range(count)]
        return Value(callee.result, tuple(map(str, leaves)))

    def _translate(self, function: FunctionType, given: Kind) -> _Translated:
        definition = _definitions(function.__code__.co_filename)[function.__code__.co_firstlineno]
        kinds = dict[Hashable, Kind]()
        arguments = Value(given, tuple(f"%a{i}" for i in range(len(given.leaves))))
        while (body := _Body(self, function, kinds)).translate(definition, arguments.parts).widened:
            pass
        result = body.read(ast.Return)
        own, together = _Translated(f"@{function.__name__}.{len(self._texts)}", result.kind), "poison"
        for i, leaf in enumerate(result.typed):
            together = str(body.emit(INT, f"insertvalue {own.result_type} {together}, {leaf}, {i}"))
        head = f"define internal {own.result_type} {own.name}({', '.join(arguments.typed)}) nounwind {{"
        self._texts.append("\n".join([head, *body.stack, *body.lines, f"ret {own.result_type} {together}", "}"]))
        return own

    def text(self, head: str, entry: Code) -> str:
        """The module, whose entry point has this `head` and these instructions."""
        return "\n".join(
            [NO_UNROLLING, *self.declarations, *self._texts, f"{head} nounwind {{", *entry.lines, "}", ALIASING]
        )


class _Body(Expressions):
    def __init__(self, module: DriverModule, function: FunctionType, kinds: dict[Hashable, Kind]) -> None:
        super().__init__(function, kinds, module.declarations)
        self._module = module
        self._loops: list[dict[type, str]] = []  # where `continue` and `break` lead, from the outermost loop inwards

    def call_driver(self, function: FunctionType, arguments: Sequence[Value]) -> Value:
        return self._module.call(self, function, arguments)

    def translate(self, definition: ast.FunctionDef, arguments: Sequence[Value]) -> "_Body":
        """Write all but the return itself. The result is left in the variable ``ast.Return``."""
        if len(arguments) != len(definition.args.args):
            raise Unsupported(f"{definition.name} takes {len(definition.args.args)} arguments, not {len(arguments)}")
        for parameter, value in zip(definition.args.args, arguments, strict=True):
            self.write(parameter.arg, value)
        self._run(definition.body)
        if not isinstance(definition.body[-1], ast.Return):
            self.write(ast.Return, Value(NOTHING))
        self.jump("exit")
        return self

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for node in statements:
            try:
                translate = getattr(self, f"_{type(node).__name__.lower()}", None)
                if translate is None or (isinstance(node, ast.For | ast.While) and node.orelse):
                    raise Unsupported(f"the statement {type(node).__name__}")
                translate(node)
            except Unsupported as error:
                error.add_note(f"in {self.function.__code__.co_filename}, line {node.lineno}")
                raise

    def _bind(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Tuple):
            for part_target, part in zip(target.elts, value.parts, strict=True):
                self._bind(part_target, part)
        elif isinstance(target, ast.Attribute | ast.Subscript):
            self.store(*self.place(target, self.value(target.value)), value)
        elif not isinstance(target, ast.Name):
            raise Unsupported(f"assigning to {ast.unparse(target)}")
        elif target.id != "_":
            self.write(target.id, value)

    def _expr(self, node: ast.Expr) -> None:
        self.value(node.value)

    def _assign(self, node: ast.Assign) -> None:
        value = self.value(node.value)
        for target in node.targets:
            self._bind(target, value)

    def _augassign(self, node: ast.AugAssign) -> None:
        if isinstance(node.target, ast.Name):
            self._bind(node.target, binary(self, type(node.op), self.value(node.target), self.value(node.value)))
            return
        pointer, dtype = self.place(node.target, self.value(node.target.value))
        self.store(pointer, dtype, binary(self, type(node.op), self.load(pointer, dtype), self.value(node.value)))

    def _return(self, node: ast.Return) -> None:
        self.write(ast.Return, Value(NOTHING) if node.value is None else self.value(node.value))
        self.jump("exit", then_begin=self.fresh("unreached"))

    def _break(self, node: ast.Break | ast.Continue) -> None:
        self.jump(self._loops[-1][type(node)], then_begin=self.fresh("unreached"))

    _continue = _break

    def _if(self, node: ast.If) -> None:
        otherwise, end = self.fresh("else"), self.fresh("joined")
        self.leave_if(self.value(node.test), False, otherwise)
        self._run(node.body)
        self.jump(end, then_begin=otherwise)
        self._run(node.orelse)
        self.jump(end)

    def _one_pass(self, node: ast.For | ast.While, end: str) -> None:
        following = self.fresh("next")
        self._loops.append({ast.Continue: following, ast.Break: end})
        self._run(node.body)
        self._loops.pop()
        self.jump(following)

    def _while(self, node: ast.While) -> None:
        test, end = self.fresh("test"), self.fresh("done")
        self.jump(test)
        self.leave_if(self.value(node.test), False, end)
        self._one_pass(node, end)
        self.jump(test, then_begin=end)

    def _for(self, node: ast.For) -> None:
        called = ast.unparse(node.iter.func) if isinstance(node.iter, ast.Call) else ""
        given = list(map(self.value, node.iter.args if called in ("range", "enumerate") else [node.iter]))  # type: ignore[attr-defined]

        def item(index: Value) -> Value:
            element = index if called == "range" else self.element(given[0], index)
            return tuple_of([index, element]) if called == "enumerate" else element

        if called == "range":
            self._count(node, item, *(given if len(given) > 1 else [constant(0), *given]))
        elif given[0].kind.name == "array":
            self._count(node, item, constant(0), given[0].shape[0])
        else:
            end = self.fresh("done")
            for index in range(len(given[0].parts)):
                self._bind(node.target, item(constant(index)))
                self._one_pass(node, end)
            self.jump(end)

    def _count(self, node: ast.For, item: Callable[[Value], Value], start: Value, stop: Value, *stride: Value) -> None:
        (step,), test, end = stride or [constant(1)], self.fresh("test"), self.fresh("done")
        self.write(node, start)
        self.jump(test)
        counter, rises = self.read(node), compare(self, ast.Gt, step, constant(0))
        goes_on = self.select(rises, compare(self, ast.Lt, counter, stop), compare(self, ast.Gt, counter, stop))
        self.leave_if(goes_on, False, end)
        self._bind(node.target, item(counter))
        self._one_pass(node, end)
        self.write(node, binary(self, ast.Add, counter, step))
        self.jump(test, then_begin=end)
