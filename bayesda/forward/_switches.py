"""Finding the comparisons and roundings in a tendency that depend on the time and not on the state.

Each is replaced by a mode, which the run holds fixed through a step, and changes at a stop that it locates.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from bayesda.forward._trace import Held, Switch, Trace
from bayesda.kernels._graphs import operation_name, shape_of
from bayesda.kernels._roles import value_inputs

_ORDERINGS = {"LT", "GT", "LE", "GE"}
_ROUNDINGS = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"}


class _Crossing(NamedTuple):
    outcome: Variable
    course: Variable
    margin: Variable
    level: Variable


def _rounding(outcome: Variable, value: Variable) -> _Crossing:
    """Every kind of rounding changes at whole numbers or at halves."""
    return _Crossing(outcome, value, pt.abs(2 * value - pt.round(2 * value)) / 2, value)


def _search(node: Apply) -> _Crossing | None:
    (table, value), place = node.inputs[:2], node.outputs[0]
    if len(node.inputs) > 2 or math.prod(shape_of(table)[:-1]) > 1:
        return None
    table = table.ravel()
    before, after = (value - table[pt.clip(place - back, 0, shape_of(table)[0] - 1)] for back in (1, 0))
    nearest = pt.switch(pt.abs(before) < pt.abs(after), before, after)
    return _Crossing(place, value, pt.abs(nearest), nearest)


def _crossing(node: Apply) -> _Crossing | None:
    name, outcome = operation_name(node.op), node.outputs[0]
    if not isinstance(outcome.type, pt.TensorType) or not node.inputs:
        return None
    if name in _ORDERINGS or name == "Sign":
        gap = node.inputs[0] if name == "Sign" else node.inputs[0] - node.inputs[1]
        return _Crossing(outcome, gap, pt.abs(gap), gap)
    if name in _ROUNDINGS or (name == "Cast" and "int" in outcome.dtype):
        return _rounding(outcome, node.inputs[0])
    if name in ("IntDiv", "Mod"):
        return _rounding(node.inputs[0] // node.inputs[1], node.inputs[0] / node.inputs[1])
    return _search(node) if name == "SearchsortedOp" else None


def with_switches(trace: Trace) -> Trace:
    """The same system, with modes in place of its switches."""
    of_time, of_state, held = {trace.time}, {trace.state}, dict[Variable, Variable]()
    active = {parameter.symbol for parameter in trace.parameters if parameter.active}
    switches, offset = list[Switch](), trace.context_size
    for original in toposort([trace.result]):
        inputs = [held.get(variable, variable) for variable in original.inputs]
        node = original if inputs == original.inputs else original.clone_with_new_inputs(inputs, strict=False)
        held |= dict(zip(original.outputs, node.outputs, strict=True))
        if not of_state.isdisjoint(value_inputs(node)):
            of_state.update(node.outputs)
        elif not of_time.isdisjoint(value_inputs(node)):
            if (crossing := _crossing(node)) is None:
                of_time.update(node.outputs)
                continue
            shape = shape_of(node.outputs[0])
            mode = Held(pt.tensor(dtype="float64", shape=shape), offset)
            is_remainder = operation_name(node.op) == "Mod"
            initial = original.inputs[0] // original.inputs[1] if is_remainder else original.outputs[0]
            parts = [pt.broadcast_to(part.astype("float64"), shape).ravel() for part in (initial, *crossing)]
            switches.append(Switch(mode, *parts, not active.isdisjoint(ancestors([crossing.level]))))  # type: ignore[call-arg]
            offset += math.prod(shape)
            if is_remainder:
                of_time.add(remainder := node.inputs[0] - node.inputs[1] * mode.symbol)
            held[original.outputs[0]] = remainder if is_remainder else mode.symbol.astype(node.outputs[0].dtype)
    if not switches:
        return trace
    modes = tuple(switch.mode for switch in switches)
    return replace(trace, result=held[trace.result], held=trace.held + modes, switches=tuple(switches))
