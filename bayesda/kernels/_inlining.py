"""A procedure with the loops of those that it calls in place of the calls."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

from bayesda.kernels._arrays import Buffer
from bayesda.kernels._procedure import Call, Loop, Procedure
from bayesda.kernels._scalars import Expr


class _Copy:
    """A callee's loops for one call: on the caller's memory, and with temporaries of their own."""

    def __init__(self, arguments: Mapping[Buffer, Buffer]) -> None:
        # Each argument stays a buffer apart, so that all the copies of a loop share one compiled function.
        self._buffers = {own: Buffer(own.size, parent=given) for own, given in arguments.items()}
        self._exprs: dict[Expr, Expr] = {}

    def buffer(self, buffer: Buffer) -> Buffer:
        if buffer not in self._buffers and buffer.data is None:
            parent, shift = buffer.parent and self.buffer(buffer.parent), buffer.shift and self.expr(buffer.shift)
            self._buffers[buffer] = replace(buffer, parent=parent, shift=shift)
        return self._buffers.get(buffer, buffer)

    def expr(self, expr: Expr) -> Expr:
        for part in expr.walk():
            if part not in self._exprs:
                data = part.data._replace(buffer=self.buffer(part.data.buffer)) if part.op == "load" else part.data
                self._exprs[part] = Expr(part.op, tuple(self._exprs[arg] for arg in part.args), data)
        return self._exprs[expr]


def _expanded(procedure: Procedure) -> Iterator[Loop | Call]:
    for statement in procedure.statements:
        if isinstance(statement, Loop) or not isinstance(statement.callee, Procedure) or statement.repeat_while:
            yield statement
            continue
        copy = _Copy(dict(zip(statement.callee.arguments, statement.buffers, strict=True)))
        for inner in _expanded(statement.callee):
            if isinstance(inner, Loop):
                inner = replace(inner, target=copy.expr(inner.target), value=copy.expr(inner.value))
            else:
                read, written = ([copy.buffer(buffer) for buffer in own] for own in (inner.buffers, inner.written))
                inner = replace(
                    inner, buffers=read, written=written, callee=functools.partial(getattr, inner, "target")
                )
            yield inner


def inlined(procedure: Procedure) -> Procedure | None:
    """None if anything is called repeatedly. Calls of kernels stay, and all temporaries are in the work space."""
    statements = list(_expanded(procedure))
    if any(isinstance(statement, Call) and statement.repeat_while for statement in statements):
        return None
    return Procedure(procedure.arguments, statements, stack_size=0)
