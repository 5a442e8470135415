"""A procedure written out as Python, for people to read."""

import collections
from collections.abc import Iterator, Sequence

from bayesda.kernels._arrays import Buffer
from bayesda.kernels._procedure import Call, Loop, Procedure
from bayesda.kernels._scalars import Expr

_COUNTERS = "ijklmnopqrs"
_COMPARISON, _SUM, _PRODUCT, _ATOM = range(4)
_SIGNS = {"olt": "<", "ogt": ">", "ole": "<=", "oge": ">=", "oeq": "==", "une": "!="}
_INFIX = {name: (sign, _COMPARISON) for name, sign in _SIGNS.items()}
_INFIX |= {"fadd": ("+", _SUM), "fmul": ("*", _PRODUCT), "fdiv": ("/", _PRODUCT)}
_FUNCTIONS = {"select": "where", "fabs": "abs"}
_LONGEST = 70  # characters; a longer part of an expression gets a line of its own


class _Listing:
    def __init__(self, procedure: Procedure, arguments: Sequence[str]) -> None:
        self._names = dict(zip(procedure.arguments, arguments, strict=True))
        self._counts = collections.Counter[str]()
        self._texts: dict[Expr, tuple[str, int]] = {}

    def _fresh(self, kind: str) -> str:
        self._counts[kind] += 1
        return f"{kind}{self._counts[kind]}"

    def _name(self, buffer: Buffer) -> str:
        if buffer.root not in self._names:
            self._names[buffer.root] = self._fresh("temp" if buffer.root.data is None else "constant")
        return self._names[buffer.root]

    @staticmethod
    def _start(buffer: Buffer | None) -> tuple[int, list[str]]:
        """The fixed offset in its root, and any that is known only at run time."""
        offset, shifts = 0, list[str]()
        while buffer is not None:
            shifts += ["knot"] if buffer.shift else []
            offset, buffer = offset + buffer.offset, buffer.parent
        return offset, shifts

    def _load(self, load: Expr) -> str:
        offset, terms = self._start(load.data.buffer)
        terms += [_COUNTERS[k] if step == 1 else f"{step} * {_COUNTERS[k]}" for k, step in load.data.strides]
        terms += [f"int({self._texts[arg][0]})" for arg in load.args]
        terms += [str(offset + load.data.offset)] if offset + load.data.offset or not terms else []
        return f"{self._name(load.data.buffer)}[{' + '.join(terms).replace('+ -', '- ')}]"

    def _operand(self, expr: Expr, least: int) -> str:
        text, binding = self._texts[expr]
        return text if binding >= least else f"({text})"

    def _text(self, expr: Expr) -> tuple[str, int]:
        """And how tightly it binds."""
        if expr.op in ("literal", "load"):
            return self._load(expr) if expr.op == "load" else repr(expr.data).removesuffix(".0"), _ATOM
        if expr.op == "fneg":
            return f"-{self._operand(expr.args[0], _PRODUCT)}", _PRODUCT
        if expr.op not in _INFIX:
            return f"{_FUNCTIONS.get(expr.op, expr.op)}({', '.join(self._texts[arg][0] for arg in expr.args)})", _ATOM
        sign, binding = _INFIX[expr.op]
        left, right = self._operand(expr.args[0], max(binding, _SUM)), self._operand(expr.args[1], binding + 1)
        return f"{left} - {right[1:]}" if sign == "+" and right[0] == "-" else f"{left} {sign} {right}", binding

    def _body(self, loop: Loop) -> Iterator[str]:
        parts, self._texts = list(dict.fromkeys(loop.target.walk() + loop.value.walk())), {}
        readers = collections.Counter(arg for part in parts for arg in part.args)
        for part in parts:
            text, _ = self._texts[part] = self._text(part)
            if part.args and part not in (loop.value, loop.target) and (readers[part] > 1 or len(text) > _LONGEST):
                self._texts[part] = self._fresh("v"), _ATOM
                yield f"{self._texts[part][0]} = {text}"
        target = self._texts[loop.target][0]
        yield (
            f"{target} += {self._texts[loop.value.args[1]][0]}"
            if loop.is_sum
            else f"{target} = {self._texts[loop.value][0]}"
        )

    def lines(self, statement: Loop | Call) -> Iterator[str]:
        if isinstance(statement, Call):
            yield f"call({', '.join(f'{self._name(b)}[{self._start(b)[0]}:]' for b in statement.buffers)})"
            return
        for depth, (axis, length) in enumerate(statement.lengths.items()):
            yield "    " * depth + f"for {_COUNTERS[axis]} in range({length}):"
        yield from ("    " * len(statement.lengths) + line for line in self._body(statement))


def listing(name: str, procedure: Procedure, arguments: Sequence[str]) -> str:
    writer = _Listing(procedure, arguments)
    lines = [line for statement in procedure.statements for line in writer.lines(statement)]
    return "\n    ".join([f"def {name}({', '.join(arguments)}):", *(lines or ["pass"])])
