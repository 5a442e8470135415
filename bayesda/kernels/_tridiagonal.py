"""Ops that solve (W + DᵀCD) y = r along one axis, where D takes differences, and W and C are diagonal and not negative.

Thomas's algorithm needs no pivots here, as the diagonal dominates. Its sweeps become ordinary loops, which fuse, tile
and run across many columns at once. The elimination is an op of its own, so that several right sides share it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable

from bayesda._compat import DifferentiableOp
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._rules import rule

_FIRST, _LAST, _EARLIER, _LATER = slice(1), slice(-1, None), slice(-1), slice(1, None)


class _AlongAnAxis(DifferentiableOp):
    """The result has the type of the first input."""

    __props__ = ("axis",)

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def infer_shape(self, *context: Any) -> Any:
        return context[-1][:1]

    def index(self, part: slice) -> tuple[slice, ...]:
        return (*[slice(None)] * self.axis, part)


def pivots_of(weights: np.ndarray, conductance: np.ndarray, axis: int) -> np.ndarray:
    result = weights.copy()
    own, between = np.swapaxes(result, 0, axis), np.swapaxes(conductance, 0, axis)
    for k in range(1, len(own)):
        own[k] += between[k - 1] * own[k - 1] / (own[k - 1] + between[k - 1])
    own[:-1] += between
    return 1 / result


def sweeps_of(right_side: np.ndarray, conductance: np.ndarray, pivots: np.ndarray, axis: int) -> np.ndarray:
    result = right_side * pivots
    y, between, scale = np.swapaxes(result, 0, axis), np.swapaxes(conductance, 0, axis), np.swapaxes(pivots, 0, axis)
    for k in range(1, len(y)):
        y[k] += between[k - 1] * scale[k] * y[k - 1]
    for k in range(len(y) - 2, -1, -1):
        y[k] += between[k] * scale[k] * y[k + 1]
    return result


class Pivots(_AlongAnAxis):
    """``Pivots(W, C)``, as reciprocals. `Sweeps` accounts for the derivative."""

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = pivots_of(inputs[0], inputs[1], self.axis)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [False]]


class Sweeps(_AlongAnAxis):
    """``y = Sweeps(r, C, pivots)``. The matrix A is symmetric, so r̄ = A⁻¹ ȳ and C̄ = -(D r̄) ∘ (D y)."""

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = sweeps_of(inputs[0], inputs[1], inputs[2], self.axis)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False]]

    def _differences(self, y: Any) -> Any:
        return y[self.index(_LATER)] - y[self.index(_EARLIER)]

    def reverse(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        r_bar = self(cotangents[0], *inputs[1:])
        return [r_bar, -self._differences(r_bar) * self._differences(outputs[0]), DisconnectedType()()]

    def forward(self, inputs: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
        change = inputs[0].zeros_like() if tangents[0] is None else tangents[0]
        if tangents[1] is not None:
            flux = tangents[1] * self._differences(self(*inputs))
            change = change[self.index(_EARLIER)].inc(flux)[self.index(_LATER)].inc(-flux)
        return [self(change, *inputs[1:])]


def _over(numerator: Array, denominator: Array) -> Array:
    return arrays.elementwise(scalars.divide, numerator, denominator)


@rule(Pivots)
def _lower_pivots(op: Pivots, node: Apply, graph: Any) -> list[Array]:
    weights, between = map(graph.array, node.inputs)

    def part(array: Array, which: slice) -> Array:
        return arrays.sliced(array, op.index(which))

    own = graph.procedure.temporary(weights.shape)
    before = part(own, _EARLIER)
    graph.procedure.assign(part(own, _FIRST), part(weights, _FIRST))
    graph.procedure.recur(part(own, _LATER), part(weights, _LATER) + _over(between * before, before + between), op.axis)
    diagonal = arrays.concatenated([before + between, part(own, _LAST)], op.axis)
    return [graph.procedure.store(_over(arrays.full((), 1), diagonal))]


@rule(Sweeps)
def _lower_sweeps(op: Sweeps, node: Apply, graph: Any) -> list[Array]:
    right_side, between, scale = map(graph.array, node.inputs)

    def part(array: Array, which: slice) -> Array:
        return arrays.sliced(array, op.index(which))

    y, backwards = graph.procedure.temporary(right_side.shape), slice(None, None, -1)
    earlier, later = part(y, _EARLIER), part(y, _LATER)
    graph.procedure.assign(part(y, _FIRST), part(right_side * scale, _FIRST))
    graph.procedure.recur(later, (part(right_side, _LATER) + between * earlier) * part(scale, _LATER), op.axis)
    substituted = earlier + between * part(scale, _EARLIER) * later
    graph.procedure.recur(part(earlier, backwards), part(substituted, backwards), op.axis)
    return [y]
