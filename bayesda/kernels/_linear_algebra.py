"""Rules for products, factors and solves of dense matrices, which may be stacked along leading axes.

LAPACK reads a C-ordered matrix as its transpose, so a lower triangle is its "U", and A x = b is its "T".
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from pytensor.tensor.math import Dot

from bayesda._compat import DifferentiableOp, linear_algebra_op
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._lapack import Operand, routine_kernel
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._rules import NoRule, batched_rule, reduced, rule, spread
from bayesda.kernels._work import seconds_in_blas

_BLAS_SIDE = 48


def _call(
    procedure: Procedure, name: str, arguments: list[Any], calls: int, read: list[Array], written: list[Array]
) -> None:
    if calls and all(array.size for array in written):
        sides = [argument for argument in arguments if isinstance(argument, int)]
        multiplications = calls * math.prod(sides[:3] if name == "dgemm" else (sides[0], *sides[:2]))
        kernel = functools.partial(routine_kernel, name, arguments, calls)
        procedure.call(kernel, read, written, seconds=lambda: seconds_in_blas(multiplications))


def _copy(procedure: Procedure, value: Array) -> Array:
    target = procedure.temporary(value.shape)
    procedure.assign(target, value)
    return target


def _swapped(matrix: Array) -> Array:
    rank = len(matrix.shape)
    return arrays.transposed(matrix, [*range(rank - 2), rank - 1, rank - 2])


def _side(matrix: Array) -> int:
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"a square matrix is needed, but the shape is {matrix.shape}")
    return matrix.shape[-1]


def _triangle(side: int, lower: bool) -> Array:
    places = np.arange(side)
    rows, columns = arrays.constant(places[:, None]), arrays.constant(places)
    return arrays.elementwise(scalars.at_least, *((rows, columns) if lower else (columns, rows)))


@batched_rule(Dot)
def _product(op: Any, node: Apply, graph: Any) -> list[Array]:
    procedure, (left, right) = graph.procedure, (graph.array(variable) for variable in node.inputs)
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"cannot multiply matrices of shapes {left.shape} and {right.shape}")
    if min(*left.shape[-2:], right.shape[-1]) >= _BLAS_SIDE:
        return [_large_product(procedure, left, right)]
    batch = list(range(len(left.shape) - 2))
    left = arrays.transposed(left, [*batch, len(batch), len(batch) + 1, "x"])
    right = arrays.transposed(right, [*batch, "x", len(batch), len(batch) + 1])
    shape = np.broadcast_shapes(left.shape, right.shape)
    multiply = scalars.absorbing_product if graph.is_derivative(node.outputs[0]) else scalars.multiply
    terms = arrays.elementwise(multiply, spread(procedure, left, shape), spread(procedure, right, shape))
    return [reduced(procedure, terms, [len(batch) + 1], scalars.add, 0)]


def _large_product(procedure: Procedure, left: Array, right: Array) -> Array:
    batch, (m, k), n = np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), left.shape[-2:], right.shape[-1]
    factors = [arrays.broadcast(factor, (*batch, *factor.shape[-2:])) for factor in (right, left)]
    result = procedure.temporary((*batch, m, n))
    arguments = ["N", "N", n, m, k, 1.0, Operand(0, k * n), n, Operand(1, m * k), k, 0.0, Operand(2, m * n), n]
    _call(procedure, "dgemm", arguments, math.prod(batch), factors, [result])
    return result


def _cholesky(procedure: Procedure, matrix: Array, lower: bool) -> list[Array]:
    """All NaN if the matrix is not positive definite, as in PyTensor."""
    n, batch = _side(matrix), matrix.shape[:-2]
    factor, info = _copy(procedure, matrix), _copy(procedure, arrays.full((*batch, 1, 1), 0))
    arguments = ["U" if lower else "L", n, Operand(0, n * n), n, Operand(1, 1)]
    _call(procedure, "dpotrf", arguments, math.prod(batch), [], [factor, info])
    clean = arrays.elementwise(scalars.select, _triangle(n, lower), factor, arrays.full((), 0))
    failed = arrays.elementwise(scalars.first_int32, info)
    return [procedure.store(arrays.elementwise(scalars.select, failed, arrays.full((), np.nan), clean))]


def _lu(procedure: Procedure, matrix: Array) -> tuple[Array, Array]:
    """The factors of the transpose, and the pivots, of which two share each number's eight bytes."""
    n, batch = _side(matrix), matrix.shape[:-2]
    factors, pivots = _copy(procedure, matrix), _copy(procedure, arrays.full((*batch, (n + 1) // 2), 0))
    arguments = [n, n, Operand(0, n * n), n, Operand(1, pivots.shape[-1]), Operand(2, 0)]
    _call(procedure, "dgetrf", arguments, math.prod(batch), [], [factors, pivots, procedure.temporary(())])
    return factors, pivots


def _symmetric_lu(procedure: Procedure, matrix: Array, lower: bool) -> tuple[Array, Array]:
    """Only one triangle is read."""
    return _lu(procedure, arrays.elementwise(scalars.select, _triangle(_side(matrix), lower), matrix, _swapped(matrix)))


class _RightSides:
    """A copy of b with each right side contiguous, which a solve overwrites. One matrix takes them all in one call."""

    def __init__(self, procedure: Procedure, matrix: Array, b: Array, b_ndim: int) -> None:
        self._procedure, self._is_matrix, self.n = procedure, b_ndim == 2, _side(matrix)
        rows = _swapped(b) if self._is_matrix else b
        if rows.shape[-1] != self.n:
            raise ValueError(f"cannot solve a matrix of shape {matrix.shape} for a right side of shape {b.shape}")
        batch = np.broadcast_shapes(matrix.shape[:-2], b.shape[:-b_ndim])
        self.rows = _copy(procedure, arrays.broadcast(rows, (*batch, *rows.shape[-b_ndim:])))
        self._batch = matrix.shape[:-2] if math.prod(matrix.shape[:-2]) == 1 else batch
        self._calls = math.prod(self._batch)
        self._count = self.rows.size // max(1, self.n * self._calls)

    def _for_each_call(self, array: Array, core: int) -> Array:
        return arrays.broadcast(array, (*self._batch, *array.shape[-core:]))

    def solve_triangular(self, matrix: Array, lower: bool, transposed: bool = False, unit: bool = False) -> None:
        n, count = self.n, self._count
        options = ["L", "U" if lower else "L", "N" if transposed else "T", "U" if unit else "N"]
        arguments = [*options, n, count, 1.0, Operand(0, n * n), n, Operand(1, n * count), n]
        _call(self._procedure, "dtrsm", arguments, self._calls, [self._for_each_call(matrix, 2)], [self.rows])

    def solve_cholesky(self, factor: Array, lower: bool) -> None:
        self.solve_triangular(factor, lower, transposed=not lower)
        self.solve_triangular(factor, lower, transposed=lower)

    def solve_lu(self, factors: Array, pivots: Array) -> None:
        n, count = self.n, self._count
        operands = [Operand(0, n * n), n, Operand(1, pivots.shape[-1]), Operand(2, n * count), n, Operand(3, 0)]
        read = [self._for_each_call(factors, 2), self._for_each_call(pivots, 1)]
        written = [self.rows, self._procedure.temporary(())]
        _call(self._procedure, "dgetrs", ["T", n, count, *operands], self._calls, read, written)

    @property
    def solution(self) -> Array:
        return _swapped(self.rows) if self._is_matrix else self.rows


@batched_rule(linear_algebra_op("Cholesky"))
def _factor(op: Any, node: Apply, graph: Any) -> list[Array]:
    return graph.factors(node.inputs[0], functools.partial(_cholesky, lower=op.lower))


@batched_rule(linear_algebra_op("SolveTriangular"), linear_algebra_op("CholeskySolve"), linear_algebra_op("Solve"))
def _solved(op: Any, node: Apply, graph: Any) -> list[Array]:
    matrix, b = (graph.array(variable) for variable in node.inputs)
    kind = getattr(op, "assume_a", type(op).__name__)
    if kind not in ("SolveTriangular", "CholeskySolve", "gen", "pos", "sym", "her"):
        raise NoRule
    sides = _RightSides(graph.procedure, matrix, b, op.b_ndim)
    if kind == "SolveTriangular":
        sides.solve_triangular(matrix, op.lower, unit=op.unit_diagonal)
    elif kind == "CholeskySolve":
        sides.solve_cholesky(matrix, op.lower)
    elif kind == "pos":
        sides.solve_cholesky(_factor(op, node, graph)[0], op.lower)
    else:
        factorise = _lu if kind == "gen" else functools.partial(_symmetric_lu, lower=op.lower)
        sides.solve_lu(*graph.factors(node.inputs[0], factorise))
    return [sides.solution]


def _inverted(procedure: Procedure, matrix: Array) -> list[Array]:
    sides = _RightSides(procedure, matrix, arrays.constant(np.eye(_side(matrix))), 2)
    sides.solve_lu(*_lu(procedure, matrix))
    return [sides.solution]


@batched_rule(linear_algebra_op("MatrixInverse"))
def _inverse(op: Any, node: Apply, graph: Any) -> list[Array]:
    return graph.factors(node.inputs[0], _inverted)


def _signed_pivots(procedure: Procedure, matrix: Array) -> Array:
    """Numbers along the last axis whose product is the determinant."""
    (factors, pivots), n = _lu(procedure, matrix), matrix.shape[-1]
    rows, leading = procedure.temporary(matrix.shape[:-1]), [slice(None)] * (len(matrix.shape) - 2)
    for start, half in enumerate((scalars.first_int32, scalars.second_int32)):
        target = arrays.sliced(rows, [*leading, slice(start, None, 2)])
        procedure.assign(target, arrays.elementwise(half, arrays.sliced(pivots, [*leading, slice(target.shape[-1])])))
    swapped = rows - arrays.constant(np.arange(1, n + 1))
    diagonal = arrays.rearranged(factors, rows.shape, lambda position: [*position, position[-1]])
    return arrays.elementwise(lambda swap, d: scalars.select(swap, scalars.negate(d), d), swapped, diagonal)


@batched_rule(linear_algebra_op("Det"))
def _determinant(op: Any, node: Apply, graph: Any) -> list[Array]:
    pivots = _signed_pivots(graph.procedure, graph.array(node.inputs[0]))
    return [reduced(graph.procedure, pivots, [len(pivots.shape) - 1], scalars.multiply, 1)]


class LogAbsDeterminant(DifferentiableOp):
    """``sign, logarithm``, as NumPy's slogdet gives them. PyTensor's own op of that kind has no gradient."""

    __props__ = ()

    def make_node(self, matrix: Variable) -> Apply:
        return Apply(self, [matrix], [pt.tensor(dtype="float64", shape=matrix.type.shape[:-2]) for _ in range(2)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        storage[0][0], storage[1][0] = (np.asarray(part, float) for part in np.linalg.slogdet(inputs[0]))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, True]]

    def reverse(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if isinstance(cotangents[1].type, DisconnectedType):
            return [DisconnectedType()()]
        return [cotangents[1][..., None, None] * pt.linalg.inv(inputs[0]).mT]


@rule(LogAbsDeterminant)
def _log_determinant(op: Any, node: Apply, graph: Any) -> list[Array]:
    pivots = _signed_pivots(graph.procedure, graph.array(node.inputs[0]))
    signs = arrays.elementwise(scalars.ARITHMETIC["Sign"], pivots)
    logarithms = arrays.elementwise(scalars.ARITHMETIC["Log"], arrays.elementwise(scalars.ARITHMETIC["Abs"], pivots))
    last = [len(pivots.shape) - 1]
    return [
        reduced(graph.procedure, signs, last, scalars.multiply, 1),
        reduced(graph.procedure, logarithms, last, scalars.add, 0),
    ]
