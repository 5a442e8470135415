"""Writing out the comparisons that other operations hide, so that they can be located like any other.

Some hide a jump: x / |x|, the wrap of `arctan2`, and a number that serves as a truth value. A kink hides one in the
slope, which matters where it can make a pulse, or hold a compared value flat.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors, toposort

from bayesda.forward._smoothness import MOST_LOCATED, reached_by
from bayesda.kernels import _roles as roles
from bayesda.kernels._graphs import operation_name, shape_of

Rewrite = Callable[[Apply, list[Variable]], Variable | None]


def rewritten(output: Variable, rewrite: Rewrite) -> Variable:
    """Rebuild a graph. `rewrite` gets each original node with its new operands, and may give a new result."""
    new = dict[Variable, Variable]()
    for node in toposort([output]):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if (result := rewrite(node, inputs)) is not None:
            new[node.outputs[0]] = result.astype(node.outputs[0].dtype)
        elif inputs != node.inputs:
            new |= dict(zip(node.outputs, node.clone_with_new_inputs(inputs, strict=False).outputs, strict=True))
    return new.get(output, output)


def _kink(node: Apply, inputs: list[Variable]) -> Variable | None:
    name = operation_name(node.op)
    if name not in ("Abs", "Maximum", "Minimum", "Clip") or math.prod(shape_of(node.outputs[0])) > MOST_LOCATED:
        return None
    first, *others = inputs
    if name == "Abs":
        return pt.switch(first < 0, -first, first)
    if name == "Clip":
        return pt.switch(first < others[0], others[0], pt.switch(first > others[1], others[1], first))
    return pt.switch(first < others[0] if name == "Maximum" else first > others[0], others[0], first)


def _factors(variable: Variable) -> list[Variable]:
    name = variable.owner and operation_name(variable.owner.op)
    if name == "Neg":
        return [pt.constant(-1.0), *_factors(variable.owner.inputs[0])]
    return [factor for own in variable.owner.inputs for factor in _factors(own)] if name == "Mul" else [variable]


def _is_size_of(size: Variable, value: Variable) -> bool:
    is_size = size.owner is not None and operation_name(size.owner.op) == "Abs"
    return is_size and equal_computations(size.owner.inputs, [value])


def _quotient_with_a_sign(numerator: Variable, denominator: Variable) -> Variable | None:
    """Cancel u against |u|, which also spares the derivative a difference of two huge terms."""
    above, below = _factors(numerator), _factors(denominator)
    for (i, top), (j, bottom) in itertools.product(enumerate(above), enumerate(below)):
        if _is_size_of(top, bottom) or _is_size_of(bottom, top):
            sign = pt.sign(bottom if _is_size_of(top, bottom) else top)
            return pt.mul(sign, *above[:i], *above[i + 1 :]) / pt.mul(1.0, *below[:j], *below[j + 1 :])
    return None


def with_explicit_switches(
    output: Variable, varying: list[Variable], held_back: list[Variable], pulsing: list[Variable]
) -> Variable:
    """Rewrite what the symbols `varying` reach and those `held_back` do not.

    A kink is rewritten if something compares it, or if one of `pulsing` reaches it.
    """

    def chosen(graph: Variable, sources: list[Variable]) -> set[Variable]:
        return reached_by([graph], sources) - reached_by([graph], held_back)

    moving, smooth = chosen(output, varying), reached_by([output], varying, lambda node: not roles.jumps(node))

    def jump(node: Apply, inputs: list[Variable]) -> Variable | None:
        name = operation_name(node.op) if node.outputs[0] in moving else None
        if name == "TrueDiv":
            return _quotient_with_a_sign(*inputs)
        if name == "ArcTan2":
            y, x = inputs
            return pt.switch(x < 0, pt.arctan2(-y, -x) + pt.switch(y < 0, -np.pi, np.pi), pt.arctan2(y, x))
        if name == "Switch" and node.inputs[0] in smooth & moving and node.inputs[0].dtype.startswith("float"):
            return pt.switch(pt.abs(inputs[0]) > 0, *inputs[1:])
        return None

    output = rewritten(output, jump)
    compared = set(ancestors([own for node in toposort([output]) if roles.jumps(node) for own in node.inputs]))
    kinks = chosen(output, pulsing) | (chosen(output, varying) & compared)
    return rewritten(output, lambda node, inputs: _kink(node, inputs) if node.outputs[0] in kinks else None)
