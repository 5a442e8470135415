"""Finding the comparisons and roundings at which a tendency, or an event's condition, jumps.

Each is replaced by a mode, which the run holds fixed through a step, and changes at a moment that it locates.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from bayesda.errors import InputError
from bayesda.forward._hidden_switches import rewritten, with_explicit_switches
from bayesda.forward._rounding import UNDERFLOW
from bayesda.forward._smoothness import clock_readings, lower_edge, state_jumps
from bayesda.forward._trace import Held, Switch, Trace
from bayesda.kernels import _roles as roles
from bayesda.kernels._graphs import is_fixed, operation_name, shape_of, value_of

_ORDERINGS = {"LT": -1, "LE": -1, "GT": 1, "GE": 1}  # the sign of a - b where each holds
# How far below and above its result the value may lie.
_ROUNDINGS = {"Floor": (0, 1), "Ceil": (1, 0), "RoundHalfToEven": (0.5, 0.5), "RoundHalfAwayFromZero": (0.5, 0.5)}
_WRAPPERS = ("SpecifyShape", "Reshape", "DimShuffle", "Cast", "Opaque")


class _Crossing(NamedTuple):
    """The fields of a `Switch` that depend on its kind."""

    outcome: Variable
    course: Variable
    lower: Variable
    upper: Variable
    level: Variable


def _signed(outcome: Variable, gap: Variable, side: Variable) -> _Crossing:
    return _Crossing(outcome, gap, pt.switch(side < 0, -np.inf, 0.0), pt.switch(side > 0, np.inf, 0.0), gap)


def _search(node: Apply, mode: Variable) -> _Crossing:
    table, value = node.inputs[0].ravel(), node.inputs[1]
    ends = pt.concatenate([[-np.inf], table, [np.inf]])
    place = pt.switch(pt.isnan(mode), node.outputs[0], mode).astype("int64")
    lower, upper = ends[place], ends[place + 1]
    nearest = pt.switch(pt.abs(value - lower) < pt.abs(value - upper), lower, upper)
    return _Crossing(node.outputs[0], value, lower, upper, value - nearest)


def _crossing(node: Apply, mode: Variable) -> _Crossing:
    name, outcome, value = operation_name(node.op), node.outputs[0], node.inputs[0]
    if name in _ORDERINGS:
        return _signed(outcome, value - node.inputs[1], (mode - 0.5) * _ORDERINGS[name])
    if name == "Sign":
        return _signed(outcome, value, mode)
    if name == "SearchsortedOp":
        return _search(node, mode)
    if name in ("IntDiv", "Mod"):
        name, outcome, value = "Floor", value // node.inputs[1], value / node.inputs[1]
    below, above = _ROUNDINGS.get(name, (mode <= 0, mode >= 0))  # otherwise it rounds towards zero
    return _Crossing(outcome, value, mode - below, mode + above, value)


def _can_be_located(node: Apply) -> bool:
    name = operation_name(node.op)
    if not isinstance(node.outputs[0].type, pt.TensorType):
        return False
    if not any(getattr(operand, "dtype", "").startswith("float") for operand in node.inputs):
        return False
    if name == "SearchsortedOp":
        return len(node.inputs) == 2 and math.prod(shape_of(node.inputs[0])[:-1]) == 1
    is_whole = name == "Cast" and "int" in node.outputs[0].dtype
    return is_whole or name in {*_ORDERINGS, *_ROUNDINGS, "Sign", "Trunc", "IntDiv", "Mod"}


def _unwrapped(variable: Variable) -> Apply | None:
    node = variable.owner
    while node is not None and operation_name(node.op) in _WRAPPERS and not roles.jumps(node):
        node = node.inputs[0].owner
    return node


def _is_a_remainder_against_zero(node: Apply | None) -> bool:
    if node is None:
        return False
    if operation_name(node.op) not in {*_ORDERINGS, "Sign", "Neg"}:
        return operation_name(node.op) == "Mod"
    others = [own for own in node.inputs if not is_fixed(own) or value_of(own).any()]
    return len(others) == 1 and _is_a_remainder_against_zero(_unwrapped(others[0]))


def _smooth_condition(condition: Variable, trace: Trace) -> Variable:
    """Return the gap that one comparison or sign stands for, and any other condition as it is."""
    node = _unwrapped(condition)
    if _is_a_remainder_against_zero(node):
        raise InputError(
            "The condition of an Event sets a remainder against zero, which it touches but never rises through. For "
            "every period, give the times as a list, or write sin(2 * pi * t / period)."
        )
    name = node and operation_name(node.op)
    equalities = [own for own in toposort([condition]) if operation_name(own.op) in ("EQ", "NEQ")]
    if name in ("EQ", "NEQ") or any(trace.time in own.inputs for own in equalities):
        raise InputError(
            "The condition of an Event tests for equality, which in continuous time holds for no more than an instant. "
            "Write the difference that rises through zero, such as x - 1 or t - 5."
        )
    if node and name == "Sign":
        return node.inputs[0].astype("float64").reshape(())
    if node and name in _ORDERINGS:
        return ((node.inputs[0].astype("float64") - node.inputs[1]) * _ORDERINGS[name]).reshape(())
    return condition


class _Holder:
    """Puts modes into graphs, and collects their switches."""

    def __init__(self, trace: Trace) -> None:
        self._trace, self.switches = trace, list[Switch]()
        self._unknowns = {trace.state, *(parameter.symbol for parameter in trace.parameters if parameter.active)}
        self._offset = trace.context_size

    def hold(self, output: Variable, with_the_state: Collection[Apply] | None) -> Variable:
        """Hold all switches in time, and those of the nodes `with_the_state`; or all of them, if that is None."""
        of_time, of_state, new = {self._trace.time}, {self._trace.state}, dict[Variable, Variable]()
        for original in toposort([output]):
            inputs = [new.get(variable, variable) for variable in original.inputs]
            node = original if inputs == original.inputs else original.clone_with_new_inputs(inputs, strict=False)
            new |= dict(zip(original.outputs, node.outputs, strict=True))
            reads_state, reads_time = (not own.isdisjoint(roles.value_inputs(node)) for own in (of_state, of_time))
            if not reads_state and not reads_time:
                continue
            is_wanted = not reads_state or with_the_state is None or original in with_the_state
            if is_wanted and _can_be_located(node):
                new[original.outputs[0]] = self._add_switch(original, node, reads_state)
                if not reads_state and operation_name(node.op) != "Mod":
                    continue
            (of_state if reads_state else of_time).update(new[variable] for variable in original.outputs)
        return new.get(output, output)

    def _add_switch(self, original: Apply, node: Apply, reads_state: bool) -> Variable:
        """Return what stands for the node's result."""
        shape, is_remainder = shape_of(node.outputs[0]), operation_name(node.op) == "Mod"
        mode = Held(pt.tensor(dtype="float64", shape=shape), self._offset)
        self._offset += math.prod(shape)
        crossing = _crossing(node, mode.symbol)
        initial = original.inputs[0] // original.inputs[1] if is_remainder else original.outputs[0]
        parts = [pt.broadcast_to(part.astype("float64"), shape).ravel() for part in (initial, *crossing)]
        moving = not self._unknowns.isdisjoint(ancestors([crossing.level]))
        self.switches.append(Switch(mode, *parts, moving))  # type: ignore[call-arg]
        value = pt.switch(pt.isnan(mode.symbol), crossing.outcome, mode.symbol) if reads_state else mode.symbol
        return node.inputs[0] - node.inputs[1] * value if is_remainder else value.astype(node.outputs[0].dtype)


def _extended(result: Variable, switches: Collection[Switch]) -> Variable:
    """A step goes a little past a switch before it is cut. There, a root or a logarithm is held at its edge."""
    stale = [pt.abs(switch.initial - switch.mode.symbol.ravel()) > 0 for switch in switches]
    is_past = pt.concatenate(stale).any()

    def clamp(node: Apply, inputs: list[Variable]) -> Variable | None:
        if (edge := lower_edge(node)) is None:
            return None
        inside = pt.maximum(inputs[0], edge + np.spacing(abs(edge)) + UNDERFLOW)
        return node.op(pt.switch(is_past, inside, inputs[0]), *inputs[1:])

    return rewritten(result, clamp)


def with_switches(trace: Trace) -> Trace:
    """Return the same system, with modes in place of its switches."""
    holder, time, both = _Holder(trace), [trace.time], [trace.time, trace.state]
    in_time = with_explicit_switches(trace.result, time, [trace.state], time)
    explicit = with_explicit_switches(in_time, [trace.state], [], clock_readings(trace))
    located, unlocated = state_jumps(replace(trace, result=explicit))
    result = holder.hold(explicit if located else in_time, located)
    result = _extended(result, holder.switches) if located and holder.switches else result

    def held(condition: Variable) -> Variable:
        return holder.hold(with_explicit_switches(_smooth_condition(condition, trace), both, [], both), None)

    events = [e if e.condition is None else replace(e, condition=held(e.condition)) for e in trace.events]
    return replace(
        trace,
        result=result,
        events=tuple(events),
        held=trace.held + tuple(switch.mode for switch in holder.switches),
        switches=tuple(holder.switches),
        has_unlocated_jumps=unlocated,
    )
