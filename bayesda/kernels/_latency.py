"""Regrouping a short linear map, so that little of it has to wait for the values that arrive last.

The stages of a small system's adjoint form one chain, and the processor idles along it. Whatever does not depend on
the previous stage can be multiplied together beforehand, which leaves one fused multiply-add for each late value.
"""

import functools

from bayesda.kernels import _scalars as scalars
from bayesda.kernels._arrays import Buffer
from bayesda.kernels._scalars import STRICT, Expr

_MOST_COST = 40  # a longer expression keeps the processor busy as it is
_MINUS_ONE = scalars.literal(-1)

Product = list[Expr]


class _Regrouping:
    def __init__(self, expr: Expr, late: Buffer) -> None:
        self.depths = {_MINUS_ONE: 0}  # operations since a late load, that one included; 0 without any
        for part in expr.walk():
            deepest = max((self.depths[arg] for arg in part.args), default=0)
            self.depths[part] = deepest + 1 if deepest else int(part.op == "load" and part.data.buffer.root is late)

    def _is(self, op: str, expr: Expr) -> bool:
        return expr.op == op and expr.data is not STRICT and self.depths[expr] > 0

    def _factors(self, expr: Expr) -> Product:
        if self._is("fneg", expr):
            return [_MINUS_ONE, *self._factors(expr.args[0])]
        return [factor for arg in expr.args for factor in self._factors(arg)] if self._is("fmul", expr) else [expr]

    def terms(self, expr: Expr) -> list[Product]:
        """The expression multiplied out. Each product ends in its latest factor."""
        if self._is("fadd", expr):
            return [term for arg in expr.args for term in self.terms(arg)]
        *others, last = factors = sorted(self._factors(expr), key=self.depths.__getitem__)
        return [[*others, *term] for term in self.terms(last)] if self._is("fadd", last) else [factors]


def scaled_and_added(base: Expr, scale: Expr, expr: Expr, late: Buffer) -> Expr:
    """Return ``base + scale * expr``, where `expr` is linear in the buffer `late`."""
    if scalars.cost(expr) > _MOST_COST:
        return scalars.add(base, scalars.multiply(expr, scale))
    regrouping, coefficients = _Regrouping(expr, late), dict[Expr, list[Expr]]()
    for *others, last in regrouping.terms(expr):
        coefficients.setdefault(last, []).append(scalars.multiply(scale, *others))
    in_order = sorted(coefficients, key=regrouping.depths.__getitem__)
    return functools.reduce(scalars.add, (scalars.multiply(scalars.add(*coefficients[f]), f) for f in in_order), base)
