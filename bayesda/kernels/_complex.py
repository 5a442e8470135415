"""Complex arithmetic, rewritten on real and imaginary parts.

Kernels hold only real numbers, and PyTensor's derivatives of complex operations are missing or lack a conjugate.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import undefined_grad
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.graph.traversal import toposort

from bayesda.kernels._graphs import is_fixed, operation_name, value_of


class _Parts(NamedTuple):
    """None stands for zero, which spares half the work of a real or an imaginary factor. One part is always there."""

    real: Variable | None
    imag: Variable | None

    @property
    def like(self) -> Variable:
        return self.imag if self.real is None else self.real

    @property
    def filled(self) -> tuple[Variable, Variable]:
        real, imag = (pt.zeros_like(self.like) if part is None else part for part in self)
        return real, imag

    def each(self, function: Callable[[Variable], Variable]) -> "_Parts":
        return _Parts(*(None if part is None else function(part) for part in self))


def is_complex(variable: Variable) -> bool:
    return str(getattr(variable.type, "dtype", "")).startswith("complex")


def _total(*terms: Variable | None) -> Variable | None:
    present = [term for term in terms if term is not None]
    return functools.reduce(pt.add, present) if present else None


def _add(*terms: _Parts) -> _Parts:
    real, imag = (_total(*parts) for parts in zip(*terms, strict=True))
    if real is None or imag is None or real.type.shape == imag.type.shape:
        return _Parts(real, imag)
    return _Parts(pt.second(imag, real), pt.second(real, imag))


def _conjugate(z: _Parts) -> _Parts:
    return _Parts(z.real, z.each(pt.neg).imag)


def _multiply(a: _Parts, b: _Parts, times: Callable[[Variable, Variable], Variable] = pt.mul) -> _Parts:
    def term(x: Variable | None, y: Variable | None) -> Variable | None:
        return None if x is None or y is None else times(x, y)

    real = _total(term(a.real, b.real), term(a.imag, _conjugate(b).imag))
    return _Parts(real, _total(term(a.real, b.imag), term(a.imag, b.real)))


def _squared_size(z: _Parts) -> Variable:
    return _total(*z.each(pt.square))


def _divide(a: _Parts, b: _Parts) -> _Parts:
    if b.imag is None:
        return a.each(lambda part: part / b.real)
    size = _squared_size(b)
    return _multiply(a, _conjugate(b).each(lambda part: part / size))


def _exp(z: _Parts) -> _Parts:
    real, imag = z.filled
    return _Parts(pt.exp(real) * pt.cos(imag), pt.exp(real) * pt.sin(imag))


def _angle(z: _Parts) -> Variable:
    return pt.arctan2(*z.filled[::-1])


def _log(z: _Parts) -> _Parts:
    return _Parts(pt.log(_squared_size(z)) / 2, _angle(z))


def _power(z: _Parts, exponent: _Parts) -> _Parts:
    """A small whole power is a product, which also holds at zero."""
    if exponent.imag is None and is_fixed(exponent.real):
        count = value_of(exponent.real)
        if count.size == 1 and count.item() in range(1, 9):
            return functools.reduce(_multiply, [z] * int(count.item()))
    return _exp(_multiply(exponent, _log(z)))


def _solved(b_ndim: int, matrix: _Parts, b: _Parts) -> _Parts:
    (real, imag), axis = matrix.filled, -b_ndim
    doubled = pt.concatenate([pt.concatenate(row, -1) for row in ([real, -imag], [imag, real])], -2)
    x = pt.linalg.solve(doubled, pt.concatenate(b.filled, axis), b_ndim=b_ndim)
    n, later = real.type.shape[-1] or real.shape[-1], [slice(None)] * (b_ndim - 1)
    return _Parts(x[..., :n, *later], x[..., n:, *later])


def _triangle(matrix: _Parts, lower: bool, beyond: int = 0) -> _Parts:
    return matrix.each(lambda part: pt.tril(part, -beyond) if lower else pt.triu(part, beyond))


def _transposed(matrix: _Parts) -> _Parts:
    return matrix.each(lambda part: part.mT)


def _solved_as(kind: str, op: Op, matrix: _Parts, b: _Parts) -> _Parts | None:
    """Solve with the whole matrix that one triangle stands for, by the name of the op or of what it assumes."""
    if kind == "CholeskySolve":
        factor = _triangle(matrix, op.lower)
        factors = [factor, _conjugate(_transposed(factor))][:: 1 if op.lower else -1]
        if matrix.imag is not None:
            return _solved(op.b_ndim, _multiply(factors[0], factors[1], pt.matmul), b)
        for own, lower in zip(factors, (True, False), strict=True):
            b = b.each(functools.partial(pt.linalg.solve_triangular, own.real, lower=lower, b_ndim=op.b_ndim))
        return b
    if kind in ("sym", "her", "pos"):
        mirrored = _transposed(_triangle(matrix, op.lower, beyond=1))
        matrix = _add(_triangle(matrix, op.lower), mirrored if kind == "sym" else _conjugate(mirrored))
    elif kind == "SolveTriangular" and not op.unit_diagonal:
        matrix = _triangle(matrix, op.lower)
    elif kind != "gen":
        return None
    return _solved(op.b_ndim, matrix, b)


_ARITHMETIC: dict[str, Callable[..., _Parts]] = {
    "Add": _add,
    "Sub": lambda a, b: _add(a, b.each(pt.neg)),
    "Neg": lambda z: z.each(pt.neg),
    "Mul": lambda *factors: functools.reduce(_multiply, factors),
    "Sqr": lambda z: _multiply(z, z),
    "TrueDiv": _divide,
    "Reciprocal": lambda z: _divide(_Parts(pt.ones_like(z.like), None), z),
    "Pow": _power,
    "Exp": _exp,
    "Log": _log,
    "Sqrt": lambda z: _exp(_log(z).each(lambda part: part / 2)),
    "Conj": _conjugate,
    "Cast": lambda z: z,
    "Identity": lambda z: z,
    "Complex": lambda a, b: _add(a, _Parts(None, b.real)),
    "Second": lambda a, b: b.each(lambda part: pt.second(a.like, part)),
    "Real": lambda z: _Parts(z.filled[0], None),
    "Imag": lambda z: _Parts(z.filled[1], None),
    "Abs": lambda z: _Parts(pt.sqrt(_squared_size(z)), None),
    "Angle": lambda z: _Parts(_angle(z), None),
}

# Ops that treat the two parts alike, and which of their operands hold values, and not places or shapes.
_ALIKE = {
    **dict.fromkeys(("DimShuffle", "Reshape", "SpecifyShape", "Alloc", "CumOp", "ExtractDiag", "Repeat"), slice(1)),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), slice(1)),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), slice(2)),
    "Switch": slice(1, None),
    "Join": slice(None),
}


def _needs_rewriting(node: Apply) -> bool:
    """PyTensor 2 has no derivative of some of these ops even for real numbers."""
    has_no_derivative = operation_name(node.op) in ("Real", "Imag", "Conj", "CholeskySolve")
    return has_no_derivative or any(map(is_complex, [*node.inputs, *node.outputs]))


class _Rewriter:
    def __init__(self) -> None:
        self._parts, self._new = dict[Variable, _Parts](), dict[Variable, Variable]()

    def whole(self, variable: Variable) -> Variable:
        if variable in self._parts:
            return pt.complex(*self._parts[variable].filled).astype(variable.dtype)
        return self._new.get(variable, variable)

    def parts(self, variable: Variable) -> _Parts:
        if variable in self._parts:
            return self._parts[variable]
        own = self.whole(variable)
        if not is_complex(own):
            return _Parts(own.astype("float64"), None)
        if not isinstance(own, Constant):
            return _Parts(pt.real(own), pt.imag(own))
        real, imag = (pt.constant(np.array(part, float), dtype="float64") for part in (own.data.real, own.data.imag))
        return _Parts(real, None) if not imag.data.any() else _Parts(real if real.data.any() else None, imag)

    def _alike(self, node: Apply, name: str) -> _Parts:
        # PyTensor 2 holds the axis of a join as a scalar among its operands.
        values = [i for i in range(len(node.inputs))[_ALIKE[name]] if name != "Join" or node.inputs[i].ndim]
        operands = [self.parts(v).filled if i in values else [self.whole(v)] * 2 for i, v in enumerate(node.inputs)]
        return _Parts(*(node.op(*own) for own in zip(*operands, strict=True)))

    def _by_rule(self, node: Apply) -> _Parts | None:
        name, op = operation_name(node.op), getattr(node.op, "core_op", node.op)
        if not all(isinstance(v.type, pt.TensorType) for v in node.outputs):
            return None
        if name in _ARITHMETIC:
            return _ARITHMETIC[name](*map(self.parts, node.inputs))
        if name in _ALIKE and is_complex(node.outputs[0]):
            return self._alike(node, name)
        if name in ("Shape", "Shape_i"):
            return _Parts(node.op(self.parts(node.inputs[0]).like), None)
        if name == "Sum":
            return self.parts(node.inputs[0]).each(lambda part: part.sum(op.axis))
        if name == "MakeVector":
            return _Parts(*map(pt.stack, zip(*(self.parts(v).filled for v in node.inputs), strict=True)))
        if name == "Dot":
            return _multiply(self.parts(node.inputs[0]), self.parts(node.inputs[1]), node.op)
        if name in ("Solve", "SolveTriangular", "CholeskySolve"):
            return _solved_as(op.assume_a if name == "Solve" else name, op, *map(self.parts, node.inputs))
        return None

    def rewrite(self, node: Apply) -> None:
        result = node.outputs[0]
        found = self._by_rule(node) if _needs_rewriting(node) else None
        if found is not None and is_complex(result):
            self._parts[result] = found
        elif found is not None:
            self._new[result] = found.like.astype(result.dtype)
        elif any(v in self._new or v in self._parts for v in node.inputs):
            # What has no rule stays with PyTensor, whose value can be trusted but whose derivative cannot.
            operands = [undefined_grad(self.whole(v)) if v in self._parts else self.whole(v) for v in node.inputs]
            self._new.update(zip(node.outputs, node.clone_with_new_inputs(operands, False).outputs, strict=True))


def _rewritten(outputs: Sequence[Variable]) -> _Rewriter:
    rewriter = _Rewriter()
    if any(map(_needs_rewriting, nodes := list(toposort(outputs)))):
        for node in nodes:
            rewriter.rewrite(node)
    return rewriter


def in_real_numbers(outputs: Sequence[Variable]) -> list[Variable]:
    """Return the same values, with no complex numbers on the way to them."""
    return list(map(_rewritten(outputs).whole, outputs))


def real_and_imaginary(value: Variable) -> tuple[Variable, Variable]:
    """Return the parts of a tensor, with no complex numbers on the way to them."""
    return _rewritten([value]).parts(value).filled
