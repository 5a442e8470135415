"""How each PyTensor op becomes lazy arrays and loops. An op without a rule goes to the fall-back."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from bayesda._compat import axis_and_operands
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._callbacks import python_kernel
from bayesda.kernels._graphs import operation_name
from bayesda.kernels._markers import Marker
from bayesda.kernels._procedure import Combine, Procedure
from bayesda.kernels._scalars import Expr

_UNROLLED_TERMS = 4
_ABSORBING: dict[str, Callable[..., Expr]] = {"Mul": scalars.absorbing_product, "TrueDiv": scalars.absorbing_quotient}
_BATCHED: set[Callable[..., Any]] = set()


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


def batched_rule(*op_types: type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A rule that also takes the op's operands stacked along leading axes, as `Blockwise` holds them."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        _BATCHED.add(function)
        return rule(*op_types)(function)

    return register


def existing(module: Any, *names: str) -> list[type]:
    """Those of the ops that this release of PyTensor has."""
    return [getattr(module, name) for name in names if hasattr(module, name)]


@rule(Blockwise)
def _stacked(op: Any, node: Apply, graph: Any) -> Sequence[Any]:
    function = lower_node.dispatch(type(op.core_op))
    if op.batch_ndim(node) and function not in _BATCHED:
        raise NoRule
    return function(op.core_op, node, graph)


def _cast(source: str, target: str, in_derivative: bool) -> Callable[..., Expr]:
    if target == "bool":
        return scalars.truth
    # With floatX at float32 every variable is cast to it, and that is no wish to lose digits.
    if (source, target) == ("float64", "float32") and not in_derivative and pytensor.config.floatX == "float64":
        return scalars.primitive("float32")
    return scalars.ARITHMETIC["Identity" if target.startswith("float") else "Trunc"]


def _scalar_function(op: Any, node: Apply, graph: Any) -> Callable[..., Expr]:
    name, output = operation_name(op), node.outputs[0]
    if not type(op).__module__.startswith(("pytensor.", "pymc.")) or output.dtype.startswith("complex"):
        raise NoRule
    if name == "Cast":
        return _cast(node.inputs[0].dtype, output.dtype, output in graph.derivatives)
    if output.dtype == "bool" and name in scalars.LOGIC:
        return scalars.LOGIC[name]
    if name in _ABSORBING and graph.is_derivative(output):
        return _ABSORBING[name]
    if name == "Pow" and output in graph.compared:
        return scalars.numpy_power
    if name not in scalars.ARITHMETIC:
        raise NoRule
    return scalars.ARITHMETIC[name]


def spread(procedure: Procedure, operand: Array, shape: Sequence[int]) -> Array:
    """Broadcast, computing the operand only once for all the elements that share it."""
    if operand.size < math.prod(shape) and operand.cost() > 0:
        operand = procedure.store(operand)
    return arrays.broadcast(operand, shape)


@rule(Elemwise, ps.ScalarOp)
def _elementwise(op: Any, node: Apply, graph: Any) -> list[Any]:
    scalar_op = getattr(op, "scalar_op", op)
    if (own_rule := lower_node.dispatch(type(scalar_op))) is not _elementwise:
        return list(own_rule(scalar_op, node, graph))
    operands = [graph.array(variable) for variable in node.inputs]
    shape = arrays.common_shape(operands)
    for variable, operand in zip(node.inputs, operands, strict=True):
        declared = getattr(variable.type, "shape", ())
        if any(d is None and n != full for d, n, full in zip(declared, operand.shape, shape, strict=False)):
            # PyTensor refuses this too: the derivative would miss the sum over the broadcast axis.
            raise ValueError(f"shapes {[o.shape for o in operands]} match only by an undeclared broadcast")
    if isinstance(scalar_op, ps.Second):
        if operands[1].uniform is not None:
            return [np.broadcast_to(np.array(operands[1].uniform, node.outputs[0].dtype), shape)]
        return [spread(graph.procedure, operands[1], shape)]
    function = _scalar_function(scalar_op, node, graph)
    if function in (scalars.add, scalars.multiply, scalars.absorbing_product):
        kept = [operand for operand in operands if operand.uniform != (function is not scalars.add)]
        if len(kept) == 1:
            return [spread(graph.procedure, kept[0], shape)]
    return [arrays.elementwise(function, *(spread(graph.procedure, o, shape) for o in operands))]


def reduced(procedure: Procedure, value: Array, axes: Sequence[int], combine: Combine, start: float) -> Array:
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
    value, name = graph.array(node.inputs[0]), operation_name(op.scalar_op)
    starts = {"Add": 0, "Mul": 1, "AND": 1, "OR": 0, "Maximum": -np.inf, "Minimum": np.inf}
    if name not in starts:
        raise NoRule
    combine = _scalar_function(op.scalar_op, node, graph)
    if name in ("AND", "OR"):
        value = arrays.elementwise(scalars.truth, value)
    axes = range(len(value.shape)) if op.axis is None else sorted(a % len(value.shape) for a in op.axis)
    return [reduced(graph.procedure, value, axes, combine, starts[name])]


@rule(extra_ops.CumOp)
def _cumulative(op: Any, node: Apply, graph: Any) -> list[Array]:
    value = graph.array(node.inputs[0])
    if op.axis is None or op.mode != "add":
        raise NoRule
    total, before = graph.procedure.temporary(value.shape), (slice(None),) * (op.axis % len(value.shape))
    first, later, earlier = ((*before, part) for part in (slice(1), slice(1, None), slice(-1)))
    graph.procedure.assign(arrays.sliced(total, first), arrays.sliced(value, first))
    running = arrays.sliced(total, earlier) + arrays.sliced(value, later)
    graph.procedure.recur(arrays.sliced(total, later), running, len(before))
    return [total]


@rule(Marker, TypeCastingOp, DeepCopyOp, basic.TensorFromScalar, basic.ScalarFromTensor)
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
    def fail() -> list[Any]:
        raise op.exc_type(op.msg)

    value, procedure = graph.array(node.inputs[0]), graph.procedure
    try:
        return [value] if all(graph.static(condition) for condition in node.inputs[1:]) else fail()
    except NoRule:
        held = arrays.elementwise(scalars.LOGIC["AND"], *map(graph.array, node.inputs[1:]))
    result, failed = procedure.temporary(value.shape), procedure.temporary(())
    procedure.assign(result, value)
    procedure.assign(failed, arrays.full((), 1) - held)
    procedure.call(functools.partial(python_kernel, fail, [], [()]), [], [failed], repeat_while=failed, guards=[result])
    return [result]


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
    return [spread(graph.procedure, graph.array(node.inputs[0]), shape)]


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
