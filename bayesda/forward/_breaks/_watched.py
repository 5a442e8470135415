"""What a run watches so as to miss no break, as functions that give a `READING` of each watched number."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from bayesda.forward._breaks._records import CONDITION, GUIDE, ITEM, MODE
from bayesda.forward._functions import Function
from bayesda.forward._rounding import EPSILON, UNDERFLOW, term_sizes
from bayesda.forward._smoothness import SATURATING, denominator_of, reached_by
from bayesda.forward._trace import Trace
from bayesda.kernels import _graphs as graphs, _roles as roles

_MOST_RADIANS = 1.5  # of a wave in one step, so that none is taken for a slower one
_MOST_FACTOR = 3.0  # by which a denominator, or an exponent far from zero, may change in one step


class Watched(NamedTuple):
    """A vector, with the band in which it lies until something happens. `first` numbers its first element's role."""

    role: int
    first: int
    value: Variable
    lower: Variable
    upper: Variable
    outcome: Variable


def _condition(number: int, value: Variable) -> Watched:
    return Watched(
        CONDITION, number, value, pt.switch(value < 0, -np.inf, 0.0), pt.switch(value < 0, 0.0, np.inf), value
    )


def _guide(value: Variable, factor: float, allowance: float) -> Watched:
    near, far = value / factor, value * factor
    return Watched(GUIDE, 0, value, pt.minimum(near, far) - allowance, pt.maximum(near, far) + allowance, value)


def _inside(node: Apply) -> Iterator[Watched]:
    """A function can be flat but for a pulse, which only its argument shows coming."""
    name, first = graphs.operation_name(node.op), node.inputs[0]
    if name in ("Sin", "Cos", "Tan"):
        yield _guide(first, 1.0, _MOST_RADIANS)
    elif name in SATURATING:
        yield _guide(first, _MOST_FACTOR, 1.0)
    elif (denominator := denominator_of(node)) is not None:
        yield _guide(denominator, _MOST_FACTOR, 0.0)


def watched_values(trace: Trace, continuous: bool) -> list[Watched]:
    """List the conditions, the switches' courses, and what lies inside them."""
    found = [_condition(number, condition) for number, condition in enumerate(trace.conditions)]
    for switch in trace.switches:
        found.append(Watched(MODE, switch.mode.offset, switch.course, switch.lower, switch.upper, switch.outcome))
    outer = [watched.value for watched in found]
    varying = reached_by(outer, [trace.time, trace.state])
    nodes = [node for node in toposort(outer) if continuous and not varying.isdisjoint(node.inputs)]
    inner = [watched for node in nodes if isinstance(node.op, pt.elemwise.Elemwise) for watched in _inside(node)]
    return found + [own for own in inner if any(roles.depends_on([own.value], v) for v in (trace.time, trace.state))]


def _is_stepwise(condition: Variable, trace: Trace) -> bool:
    """Whether the state and the time reach it only through comparisons and roundings."""
    return condition not in reached_by([condition], [trace.time, trace.state], lambda node: not roles.jumps(node))


def reader(trace: Trace, watched: Sequence[Watched], continuous: bool) -> tuple[Function, np.ndarray]:
    """Return the function that reads them all, and their `ITEM` table."""
    shapes, values = [graphs.shape_of(own.value) for own in watched], [own.value.astype("float64") for own in watched]

    def joined(parts: Sequence[Variable]) -> Variable:
        flat = [
            pt.broadcast_to(pt.as_tensor(v).astype("float64"), s).ravel() for v, s in zip(parts, shapes, strict=True)
        ]
        return pt.specify_shape(pt.concatenate(flat), sum(map(math.prod, shapes)))

    value = joined(values)
    if continuous:
        moves = {trace.time: pt.ones(())} | (
            {trace.state: trace.result} if roles.depends_on(values, trace.state) else {}
        )
        (rate,) = graphs.pushforward([value], list(moves), list(moves.values()))
        noise = EPSILON * term_sizes([value], {symbol: pt.abs(symbol) for symbol in moves})[0] + UNDERFLOW
    else:  # a map is exact, and all that counts of a rate is whether there is one
        rate, noise = joined([float(not _is_stepwise(own, trace)) for own in values]), pt.zeros_like(value)
    others = [joined([getattr(own, field) for own in watched]) for field in ("lower", "upper", "outcome")]
    items = [
        (own.role, own.first + i) for own, shape in zip(watched, shapes, strict=True) for i in range(math.prod(shape))
    ]
    readings = pt.stack([value, rate, noise, *others], axis=1)
    return Function(trace, pt.specify_shape(readings, (len(items), 3 + len(others)))), np.array(items, ITEM)
