"""Kinks in the state, which are not located but must not come in pairs within one adaptive step.

A step's error estimate sees one kink, since the stages on its two sides differ. Between two, as at the edges of a patch
of drag or of a day's light, the tendency may do what no stage sees.
"""

import math
from collections.abc import Iterator
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from bayesda.forward._smoothness import reached_by
from bayesda.forward._trace import Trace
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._graphs import is_fixed, operation_name, shape_of, value_of
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._rules import reduced

REFUSE = 2.0  # a verdict; 1 asks for a search, since the gap turns back within the step and may have crossed twice
_MOST_KNOTS = 32  # of a table; a longer one stands for a smooth curve, and a step for each knot would be wasted
_APART = 1e-3  # of a step; two crossings that are nearer count as one
_LONGEST_PHASE = 1.0  # radians in a step, within which a wave turns at most once
_TWO_SIDED = {"Maximum", "Minimum", "LT", "LE", "GT", "GE"}
_READS = {"Subtensor", "DimShuffle", "Reshape", "SpecifyShape"}


def _is_of_the_state(variable: Variable, trace: Trace) -> bool:
    while variable.owner is not None and operation_name(variable.owner.op) in _READS:
        variable = variable.owner.inputs[0]
    return variable is trace.state


def _sides(node: Apply) -> Iterator[tuple[Variable, Variable]]:
    """Yield the pairs of numbers that are equal at a node's kinks."""
    name = operation_name(node.op)
    if name in _TWO_SIDED:
        yield node.inputs[0], node.inputs[1]
    elif name == "Abs":
        yield node.inputs[0], pt.constant(0.0)
    elif name == "Clip":
        yield from ((node.inputs[0], bound) for bound in node.inputs[1:])
    elif name == "SearchsortedOp" and math.prod(shape_of(node.inputs[0])) <= _MOST_KNOTS:
        yield node.inputs[1].ravel()[:, None], node.inputs[0].ravel()


def gaps_and_phases(trace: Trace) -> tuple[list[Variable], list[Variable]]:
    """List the numbers that change their sign at a kink, and the arguments of the waves inside those.

    An element set against zero is left out: that is a guard, near which an element's noise may flicker.
    """
    nodes, of_state = list(toposort([trace.result])), reached_by([trace.result], [trace.state])
    held = [node for node in nodes if operation_name(node.op) == "Switch" and node.inputs[0].owner is not None]
    located = {node.inputs[1] for node in held if operation_name(node.inputs[0].owner.op) == "IsNan"}
    gaps = []
    for node in nodes:
        if node.outputs[0] not in of_state or node.outputs[0] in located:
            continue
        for pair in _sides(node):
            varying = [side for side in pair if not is_fixed(side) or value_of(side).any()]
            is_guard = len(varying) == 1 and _is_of_the_state(varying[0], trace)
            if not is_guard and any(side.dtype.startswith("float") for side in varying):
                gaps.append(pt.as_tensor(pair[0]).astype("float64") - pair[1])
    waves = [node.inputs[0] for node in toposort(gaps) if operation_name(node.op) in ("Sin", "Cos")]
    return gaps, [phase for phase in waves if phase in of_state]


def _place(first: Any, last: Any, noise: Any) -> Any:
    """The share of the step at which a gap changes its sign, clear of its noise; or 2 if it does not."""
    size = scalars.ARITHMETIC["Abs"]
    is_clear = scalars.less(noise, scalars.minimum(size(first), size(last)))
    crosses = scalars.multiply(is_clear, scalars.less(scalars.divide(first, last), scalars.ZERO))
    return scalars.ARITHMETIC["Switch"](
        crosses, scalars.divide(first, scalars.subtract(first, last)), scalars.literal(2)
    )


def _verdict(first: Any, first_slope: Any, last: Any, last_slope: Any, place: Any, earliest: Any) -> Any:
    sign, less, choose = scalars.ARITHMETIC["Sign"], scalars.less, scalars.ARITHMETIC["Switch"]
    sets_out, ends = scalars.multiply(sign(first), first_slope), scalars.multiply(sign(last), last_slope)
    turns_back = scalars.multiply(less(sets_out, scalars.ZERO), less(scalars.ZERO, ends))
    may_hide_two = scalars.multiply(turns_back, less(scalars.ZERO, scalars.multiply(sign(first), sign(last))))
    is_second = less(scalars.add(earliest, scalars.literal(_APART)), place)
    is_too_long = scalars.maximum(is_second, less(scalars.ZERO, sets_out))  # or it first rose away from zero
    crosses = less(place, scalars.literal(1.5))
    return choose(crosses, scalars.multiply(is_too_long, scalars.literal(REFUSE)), may_hide_two)


def judge_gaps(
    code: Procedure, first: Array, first_slope: Array, last: Array, last_slope: Array, noise: Array
) -> Array:
    """Give a verdict on each gap, from its values and its slopes along the chord at the two ends."""
    places = code.store(arrays.elementwise(_place, first, last, noise))
    earliest = code.store(reduced(code, places, [0], scalars.minimum, 2))
    return arrays.elementwise(_verdict, first, first_slope, last, last_slope, places, earliest)


def judge_phases(first: Array, last: Array) -> Array:
    change = arrays.elementwise(scalars.ARITHMETIC["Abs"], last - first)
    return arrays.elementwise(scalars.less, arrays.full((), _LONGEST_PHASE), change) * REFUSE
