"""How each PyTensor op becomes lazy arrays and loops. An op without a rule goes to the fall-back."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops, math as tensor_math, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from bayesda._compat import axis_and_operands, numpy_index
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._procedure import Combine, Procedure
from bayesda.kernels._scalars import Expr

_UNROLLED_TERMS = 4
_BLAS_SIDE = 48


class NoRule(Exception):
    """This node cannot be written as loops with fixed shapes and indices."""


@functools.singledispatch
def lower_node(op: Any, node: Apply, graph: Any) -> Sequence[Any]:
    """The node's outputs, each an `Array` or a known value. `graph` is the `Lowering` at work."""
    raise NoRule


def rule(*op_types: type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        for op_type in op_types:
            lower_node.register(op_type, function)
        return function

    return register


def _named(module: Any, *names: str) -> list[type]:
    return [getattr(module, name) for name in names if hasattr(module, name)]


def _scalar_function(op: Any, dtype: str) -> Callable[..., Expr]:
    name = type(op).__name__
    if not type(op).__module__.startswith("pytensor.") or dtype.startswith("complex"):
        raise NoRule
    if name == "Cast":
        if dtype == "bool":
            return scalars.truth
        return scalars.ARITHMETIC["Identity" if dtype.startswith("float") else "Trunc"]
    if dtype == "bool" and name in scalars.LOGIC:
        return scalars.LOGIC[name]
    if name not in scalars.ARITHMETIC:
        raise NoRule
    return scalars.ARITHMETIC[name]


def _spread(procedure: Procedure, operand: Array, shape: Sequence[int]) -> Array:
    """Broadcast, computing the operand only once for all the elements that share it."""
    if operand.size < math.prod(shape) and operand.cost() > 0:
        operand = procedure.store(operand)
    return arrays.broadcast(operand, shape)


@rule(Elemwise, ps.ScalarOp)
def _elementwise(op: Any, node: Apply, graph: Any) -> list[Any]:
    scalar_op = getattr(op, "scalar_op", op)
    operands = [graph.array(variable) for variable in node.inputs]
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    for variable, operand in zip(node.inputs, operands, strict=True):
        declared = getattr(variable.type, "shape", ())
        if any(d is None and n != full for d, n, full in zip(declared, operand.shape, shape, strict=False)):
            # PyTensor refuses this too: the derivative would miss the sum over the broadcast axis.
            raise ValueError(f"shapes {[o.shape for o in operands]} match only by an undeclared broadcast")
    if isinstance(scalar_op, ps.Second):
        if operands[1].uniform is not None:
            return [np.broadcast_to(np.array(operands[1].uniform, node.outputs[0].dtype), shape)]
        return [_spread(graph.procedure, operands[1], shape)]
    function = _scalar_function(scalar_op, node.outputs[0].dtype)
    if function in (scalars.add, scalars.multiply):
        kept = [operand for operand in operands if operand.uniform != (function is scalars.multiply)]
        if len(kept) == 1:
            return [_spread(graph.procedure, kept[0], shape)]
    return [arrays.elementwise(function, *(_spread(graph.procedure, o, shape) for o in operands))]


def _reduced(procedure: Procedure, value: Array, axes: Sequence[int], combine: Combine, start: float) -> Array:
    kept = [axis for axis in range(len(value.shape)) if axis not in axes]
    shape = [value.shape[axis] for axis in kept]
    lengths = [value.shape[axis] for axis in axes]
    if 0 < math.prod(lengths) <= _UNROLLED_TERMS:
        leading = arrays.transposed(value, [*axes, *kept])
        terms = [arrays.sliced(leading, index) for index in np.ndindex(*lengths)]
        return arrays.elementwise(lambda *parts: functools.reduce(combine, parts), *terms)
    total = procedure.temporary(shape)
    procedure.assign(total, arrays.full((), start))
    restored = arrays.transposed(total, [kept.index(a) if a in kept else "x" for a in range(len(value.shape))])
    procedure.assign(arrays.broadcast(restored, value.shape), value, combine)
    return total


@rule(CAReduce)
def _reduction(op: Any, node: Apply, graph: Any) -> list[Array]:
    value, name = graph.array(node.inputs[0]), type(op.scalar_op).__name__.removeprefix("Scalar")
    starts = {"Add": 0, "Mul": 1, "AND": 1, "OR": 0, "Maximum": -np.inf, "Minimum": np.inf}
    if name not in starts:
        raise NoRule
    combine = _scalar_function(op.scalar_op, node.outputs[0].dtype)
    if name in ("AND", "OR"):
        value = arrays.elementwise(scalars.truth, value)
    axes = range(len(value.shape)) if op.axis is None else sorted(a % len(value.shape) for a in op.axis)
    return [_reduced(graph.procedure, value, axes, combine, starts[name])]


@rule(tensor_math.Dot, Blockwise)
def _product(op: Any, node: Apply, graph: Any) -> list[Array]:
    if not isinstance(getattr(op, "core_op", op), tensor_math.Dot):
        raise NoRule
    left, right = (graph.array(variable) for variable in node.inputs)
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"cannot multiply matrices of shapes {left.shape} and {right.shape}")
    if min(*left.shape[-2:], right.shape[-1]) >= _BLAS_SIDE:
        raise NoRule
    batch = list(range(len(left.shape) - 2))
    left = arrays.transposed(left, [*batch, len(batch), len(batch) + 1, "x"])
    right = arrays.transposed(right, [*batch, "x", len(batch), len(batch) + 1])
    shape = np.broadcast_shapes(left.shape, right.shape)
    terms = _spread(graph.procedure, left, shape) * _spread(graph.procedure, right, shape)
    return [_reduced(graph.procedure, terms, [len(batch) + 1], scalars.add, 0)]


@rule(extra_ops.CumOp)
def _cumulative(op: Any, node: Apply, graph: Any) -> list[Array]:
    value = graph.array(node.inputs[0])
    if op.axis is None or op.mode != "add":
        raise NoRule
    total, before = graph.procedure.temporary(value.shape), (slice(None),) * (op.axis % len(value.shape))
    graph.procedure.assign(total, value)
    # The loop runs upwards through one buffer, so each element meets the sum before it.
    later, earlier = (arrays.sliced(total, (*before, part)) for part in (slice(1, None), slice(-1)))
    graph.procedure.assign(later, earlier, scalars.add)
    return [total]


@rule(TypeCastingOp, DeepCopyOp, basic.TensorFromScalar, basic.ScalarFromTensor)
def _identity(op: Any, node: Apply, graph: Any) -> list[Array]:
    return [graph.array(node.inputs[0])]


@rule(SpecifyShape)
def _specified(op: Any, node: Apply, graph: Any) -> list[Array]:
    value, declared = graph.array(node.inputs[0]), [graph.static(v) for v in node.inputs[1:]]
    if any(d is not None and d != length for d, length in zip(declared, value.shape, strict=True)):
        raise ValueError(f"expected shape {node.outputs[0].type.shape}, but found {value.shape}")
    return [value]


@rule(CheckAndRaise)
def _checked(op: Any, node: Apply, graph: Any) -> list[Array]:
    if not all(graph.static(condition) for condition in node.inputs[1:]):
        raise op.exc_type(op.msg)
    return [graph.array(node.inputs[0])]


@rule(Shape, Shape_i)
def _shape(op: Any, node: Apply, graph: Any) -> list[np.ndarray]:
    shape = graph.array(node.inputs[0]).shape
    return [np.array(shape[op.i] if isinstance(op, Shape_i) else shape, dtype=np.int64)]


@rule(DimShuffle)
def _shuffled(op: Any, node: Apply, graph: Any) -> list[Array]:
    value = graph.array(node.inputs[0])
    if any(length != 1 for axis, length in enumerate(value.shape) if axis not in op.new_order):
        raise ValueError(f"cannot drop an axis longer than one from shape {value.shape}")
    return [arrays.transposed(value, [axis if axis == "x" else int(axis) for axis in op.new_order])]


@rule(Reshape)
def _reshaped(op: Any, node: Apply, graph: Any) -> list[Array]:
    value = graph.array(node.inputs[0])
    shape = np.broadcast_to(0, value.size).reshape(graph.static(node.inputs[1])).shape
    return [graph.procedure.reshape(value, shape)]


@rule(basic.Alloc)
def _filled(op: Any, node: Apply, graph: Any) -> list[Array]:
    shape = [int(graph.static(length)) for length in node.inputs[1:]]
    return [_spread(graph.procedure, graph.array(node.inputs[0]), shape)]


@rule(basic.AllocEmpty)
def _empty(op: Any, node: Apply, graph: Any) -> list[Array]:
    return [arrays.full([int(graph.static(length)) for length in node.inputs], 0)]


@rule(basic.MakeVector)
def _vector(op: Any, node: Apply, graph: Any) -> list[Array]:
    return [arrays.concatenated([arrays.transposed(graph.array(v), ["x"]) for v in node.inputs], 0)]


@rule(basic.Join)
def _joined(op: Any, node: Apply, graph: Any) -> list[Array]:
    axis, parts = axis_and_operands(node, 0)
    return [arrays.concatenated([graph.array(part) for part in parts], axis % parts[0].ndim)]


@rule(basic.Split)
def _split(op: Any, node: Apply, graph: Any) -> list[Array]:
    axis, (whole, lengths) = axis_and_operands(node, 1)
    value, before = graph.array(whole), (slice(None),) * (axis % whole.ndim)
    ends = np.cumsum(graph.static(lengths)).tolist()
    if len(ends) > 2 and value.cost() > 2 * _UNROLLED_TERMS:
        value = graph.procedure.store(value)
    return [arrays.sliced(value, (*before, slice(a, b))) for a, b in zip([0, *ends], ends, strict=False)]


def _index(op: Any, variables: Sequence[Any], graph: Any) -> tuple[Any, ...]:
    values = [graph.static(variable) for variable in variables]
    return numpy_index(op, [v.item() if getattr(v, "ndim", None) == 0 else v for v in values])


def _flat_offsets(shape: Sequence[int], index: tuple[Any, ...]) -> np.ndarray:
    grids = zip(np.indices(shape, sparse=True), arrays.strides_of(tuple(shape)), strict=True)
    return np.asarray(sum(np.broadcast_to(grid * stride, shape)[index] for grid, stride in grids))


@rule(subtensor.Subtensor)
def _sliced(op: Any, node: Apply, graph: Any) -> list[Array]:
    return [arrays.sliced(graph.array(node.inputs[0]), _index(op, node.inputs[1:], graph))]


@rule(subtensor.IncSubtensor)
def _patched(op: Any, node: Apply, graph: Any) -> list[Array]:
    base, patch = graph.array(node.inputs[0]), graph.array(node.inputs[1])
    index = _index(op, node.inputs[2:], graph)
    chosen = arrays.selections(base.shape, index)
    if all(isinstance(c, int) or c.step == 1 for c in chosen):
        return [arrays.patched(base, chosen, patch, op.set_instead_of_inc)]
    result = graph.procedure.temporary(base.shape)
    graph.procedure.assign(result, base)
    graph.procedure.assign(arrays.sliced(result, index), patch, None if op.set_instead_of_inc else scalars.add)
    return [result]


@rule(*_named(subtensor, "AdvancedSubtensor", "AdvancedSubtensor1"))
def _gathered(op: Any, node: Apply, graph: Any) -> list[Array]:
    source = graph.array(node.inputs[0])
    offsets = _flat_offsets(source.shape, _index(op, node.inputs[1:], graph))
    return [arrays.gathered(graph.procedure.store(source), offsets)]


@rule(*_named(subtensor, "AdvancedIncSubtensor", "AdvancedIncSubtensor1"))
def _scattered(op: Any, node: Apply, graph: Any) -> list[Array]:
    base, patch = graph.array(node.inputs[0]), graph.array(node.inputs[1])
    offsets = _flat_offsets(base.shape, _index(op, node.inputs[2:], graph))
    if getattr(op, "ignore_duplicates", False) and np.unique(offsets).size < offsets.size:
        raise NoRule
    result = graph.procedure.temporary(base.shape)
    graph.procedure.assign(result, base)
    graph.procedure.assign(arrays.gathered(result, offsets), patch, None if op.set_instead_of_inc else scalars.add)
    return [result]
