"""The size of an expression's own terms, against which its value is small or not, whatever its units.

It is the first-order bound on the rounding error, in units of the machine's epsilon: each operation adds the size of
its result to what it passes on from its operands.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort

from bayesda.kernels import _graphs as graphs
from bayesda.kernels._roles import value_inputs

EPSILON = float(np.finfo(float).eps)
UNDERFLOW = 1e-290  # below this, products lose their digits

# These give elements of their operands, or their negatives, and so round nothing.
_MOVING = {"DimShuffle", "Join", "MakeVector", "Reshape", "Alloc", "Second", "SpecifyShape", "Split", "Switch"}
_MOVING |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Opaque", "Cast", "Identity", "ExtractDiag"}
_SUMMING = {"Sum", "CumOp", "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}

Sizes = Mapping[Variable, Variable]


def _is_real(variable: Variable) -> bool:
    return isinstance(variable.type, pt.TensorType) and variable.dtype.startswith("float")


def _applied(node: Apply, operands: Sequence[Variable]) -> list[Variable]:
    return node.op.make_node(*operands).outputs


def _on_each_operand(node: Apply, stand_in: Callable[[Variable], Variable]) -> list[Variable]:
    """Apply a linear op to something else in place of its real operands."""
    name = graphs.operation_name(node.op)
    linear_in = (
        range(1)
        if name in ("Reshape", "SpecifyShape", "Alloc")
        else range(name in ("Switch", "Second"), len(node.inputs))
    )
    return _applied(node, [stand_in(v) if i in linear_in and _is_real(v) else v for i, v in enumerate(node.inputs)])


def _by_derivative(node: Apply, operand: int, size: Variable) -> Variable:
    """Pass a size on through any op. Sizes may cancel in one that mixes elements, so two sets of signs are tried."""
    stand_in = node.inputs[operand].type()
    result = _applied(node, [*node.inputs[:operand], stand_in, *node.inputs[operand + 1 :]])[0]
    moves = [size]
    if not isinstance(node.op, pt.elemwise.Elemwise) and size.ndim:
        moves.append(size * np.random.default_rng(0).choice([-1.0, 1.0], graphs.shape_of(node.inputs[operand])))
    total = pt.add(*(pt.abs(graphs.pushforward([result], [stand_in], [move])[0]) for move in moves), 0.0)
    return clone_replace(pt.switch(total < np.inf, total, 0.0), {stand_in: node.inputs[operand]})


def _passed_on(node: Apply, operand: int, size: Variable) -> Variable:
    name, inputs, result = graphs.operation_name(node.op), node.inputs, node.outputs[0]
    if name in ("Add", "Sub", "Maximum", "Minimum", "Clip"):
        return size
    if name in ("Mul", "Dot"):
        return _applied(node, [size if i == operand else pt.abs(v) for i, v in enumerate(inputs)])[0]
    if name == "TrueDiv":
        return pt.abs((result if operand else 1) / inputs[1]) * size
    return _by_derivative(node, operand, size)


def _sizes_of(node: Apply, sizes: Sizes) -> list[Variable]:
    name = graphs.operation_name(node.op)

    def own(variable: Variable) -> Variable:
        return sizes[variable] if variable in sizes else pt.zeros_like(variable)

    if name in ("Neg", "Abs"):
        return [own(node.inputs[0])]
    if name in _MOVING:
        return _on_each_operand(node, own)
    if name in _SUMMING:
        return _on_each_operand(node, lambda variable: own(variable) + pt.abs(variable))
    passed = []
    for i, operand in enumerate(node.inputs):
        if operand in sizes:  # a sum of products rounds each of them
            passed.append(_passed_on(node, i, sizes[operand] + pt.abs(operand) if name == "Dot" else sizes[operand]))
    return [pt.add(pt.abs(node.outputs[0]), *passed)]


def term_sizes(outputs: Sequence[Variable], given: Sizes) -> list[Variable]:
    """Bound the rounding of each output. `given` has that of the inputs which vary; all others count as exact."""
    sizes = dict(given)
    for node in toposort(outputs, blockers=list(given)):
        if _is_real(node.outputs[0]) and any(operand in sizes for operand in value_inputs(node)):
            sizes.update(zip(node.outputs, _sizes_of(node, sizes), strict=False))
    return [sizes[output] if output in sizes else pt.zeros_like(output, "float64") for output in outputs]
