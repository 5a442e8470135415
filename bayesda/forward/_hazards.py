"""Checking that a step has not leapt over a pole or a narrow feature of the tendency, or out of its domain.

A scheme samples the tendency at a few points, which may all lie where it is flat. But such a feature shows in the
graph: a denominator passes through zero or dips, or so does the argument of a function that saturates. Where one does
so along the chord of a step, the tendency is evaluated at that very place. If it is far outside what it is at the two
ends, the step is refused.

An element whose tendency vanishes with it cannot change its sign. A step in which one does is refused too, if the
element would then run away on the wrong side. A fixed step has no error estimate, so it is refused also where an
element that feeds its own growth falls: its implicit equations have a root beyond the moment at which it blows up.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from bayesda.forward import _kinks as kinks
from bayesda.forward._functions import Function
from bayesda.forward._method import Method
from bayesda.forward._rounding import EPSILON, UNDERFLOW, term_sizes
from bayesda.forward._smoothness import SATURATING, denominator_of, lower_edge, reached_by
from bayesda.forward._trace import Trace
from bayesda.kernels import _arrays as arrays, _graphs as graphs, _scalars as scalars
from bayesda.kernels._abi import NOT_FINITE, OK, OUT_OF_STEPS, RAISED, Kernel, record_type
from bayesda.kernels._arrays import Array
from bayesda.kernels._drivers import all_finite, array_at, at, copy, driver, driver_kernel, invoke, record_at
from bayesda.kernels._layout import Layout
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure

_MOST_FOR_EXPLICIT = 64  # gauges; on a field, searching one chord would cost many of an explicit scheme's steps
_MOST_KINKS = 64  # on a field some are crossed at every step, and the error estimate keeps the steps short
_MOST_SEARCHES, _MOST_HALVINGS = 4, 120  # in one step
_HALVINGS_OF_A_GAP = 24
_POLE = 10  # times the tendency at a step's ends, where a gauge is zero
_STOPPED = 0.25  # a barrier that the tendency drives across at under this share of the step's pace may not be crossed
_FAST_GROWTH = 0.25  # of an element, in one step; below it the implicit equations have a root nearby
_SHALLOW = 0.8  # a dip that stays above this share of its lower end hides nothing
_NEAR_ROUNDING = 1e4  # within this many rounding errors of zero, a quotient with a limit, as sin(x) / x, is all noise
_VALUE, _SLOPE, _NOISE = 0, 1, 2
_TOO_NEAR = 100  # times that noise: from here a shorter step would creep across a pole unseen
AT_A_POLE = OUT_OF_STEPS

_KINDS = Layout("barriers", "others", "gaps", "phases")
_WORK = Layout("suspects", "chord", "low", "high", "middle", "place", "gauges", "slopes", "inner")
_RECORD = record_type(
    screen=int,
    gauges=int,
    tendency=int,
    count=int,
    kinds=_KINDS.dtype,
    size=int,
    rtol=float,
    fixed=int,
    work=_WORK.dtype,
)


def _gauges(trace: Trace) -> Iterator[Variable]:
    """Yield numbers that come near zero, or change their sign, where the tendency does something sudden."""
    of_state, varying = (reached_by([trace.result], own) for own in ([trace.state], [trace.state, trace.time]))
    for node in toposort([trace.result]):
        name, denominator = graphs.operation_name(node.op), denominator_of(node)
        if denominator in varying:
            yield denominator
        if not node.inputs or node.inputs[0] not in of_state:
            continue
        if name == "Tan":
            yield pt.cos(node.inputs[0])
        elif name in SATURATING:
            yield 1 + pt.abs(node.inputs[0])
        elif (edge := lower_edge(node)) is not None:
            yield pt.switch(node.inputs[0] < edge, -1.0, 1.0)


def _barriers(trace: Trace) -> list[Variable]:
    """List the bases of the powers in denominators. A saturating rate, such as Hill's, may vanish where one does."""
    of_state, nodes = reached_by([trace.result], [trace.state]), toposort([trace.result])
    denominators = [own for node in nodes if (own := denominator_of(node)) in of_state]
    powers = [node for node in toposort(denominators) if graphs.operation_name(node.op) in ("Sqr", "Pow", "Abs")]
    return [node.inputs[0] for node in powers if node.inputs[0] in of_state]


def _suspicion(first: Any, first_slope: Any, first_noise: Any, last: Any, last_slope: Any) -> Any:
    """Whether a gauge changes sign, or dips. The tangents at the two ends meet below the dip, if it is convex."""
    size, sign, less = scalars.ARITHMETIC["Abs"], scalars.ARITHMETIC["Sign"], scalars.less
    crosses = less(scalars.multiply(sign(first), sign(last)), scalars.ZERO)
    fall, rise = scalars.multiply(scalars.negate(sign(first)), first_slope), scalars.multiply(sign(last), last_slope)
    meeting = scalars.divide(scalars.add(size(first), scalars.negate(size(last)), rise), scalars.add(fall, rise))
    bottom = scalars.subtract(size(first), scalars.multiply(fall, meeting))
    shallow = scalars.multiply(scalars.literal(_SHALLOW), scalars.minimum(size(first), size(last)))
    dips = scalars.multiply(less(scalars.ZERO, fall), less(scalars.ZERO, rise), less(bottom, shallow))
    return scalars.multiply(scalars.add(crosses, dips), less(first_noise, size(first)))


def _count(gauges: list[Variable]) -> int:
    return sum(math.prod(graphs.shape_of(gauge)) for gauge in gauges)


class Hazards:
    """`_kinds` says where each kind of gauge lies among them all."""

    def __init__(self, tendency: Function, stiff: bool, method: Method) -> None:
        self._tendency, self._trace, self._method = tendency, tendency.trace, method
        barriers = list(dict.fromkeys(_barriers(self._trace)))
        others = [gauge for gauge in dict.fromkeys(_gauges(self._trace)) if gauge not in barriers]
        gaps, phases = kinks.gaps_and_phases(self._trace) if method.dt is None else ([], [])
        if not stiff and _count(barriers + others) > _MOST_FOR_EXPLICIT:
            barriers, others = [], []
        if _count(gaps) > _MOST_KINKS:
            gaps, phases = [], []
        kinds = {"barriers": barriers, "others": others, "gaps": gaps, "phases": phases}
        self._gauges = [gauge for own in kinds.values() for gauge in own]
        self._kinds = _KINDS.place(**{name: _count(own) for name, own in kinds.items()})
        self.count = int(self._kinds["end"])

    @classmethod
    def of(cls, tendency: Function, stiff: bool, method: Method) -> "Hazards | None":
        hazards = cls(tendency, stiff, method)
        return hazards if stiff or hazards.count else None

    @functools.cached_property
    def _read(self) -> Procedure:
        """``(t, context, p, x, dx, dt, result)``: the gauges, their slopes along a chord, and their noise."""
        trace, values = self._trace, graphs.end_to_end(self._gauges)
        along = Function(trace, pt.specify_shape(values, self.count)).directional
        (sizes,) = term_sizes([values], {symbol: pt.abs(symbol) for symbol in (trace.state, trace.time)})
        rows = pt.stack([values, along.result, _NEAR_ROUNDING * EPSILON * sizes + UNDERFLOW])
        return Function(trace, pt.specify_shape(rows, (3, self.count)), extra=along.extra).value

    @functools.cached_property
    def screen(self) -> Procedure:
        """``(clock, context, p, x, x_new, suspects)``: which gauges need a closer look."""
        code, trace = Procedure(), self._trace
        shapes = [(2,), (trace.context_size,), (trace.parameter_size,), (trace.size,), (trace.size,), (self.count,)]
        clock, context, p, x, x_new, suspects = map(code.argument, shapes)
        start, end = arrays.sliced(clock, [0]), arrays.sliced(clock, [1])
        chord, rows = [code.store(x_new - x), code.store(end - start)], list[list[Array]]()
        for time, state in ((start, x), (end, x_new)):
            code.call(self._read, [time, context, p, state, *chord], [result := code.temporary((3, self.count))])
            rows.append([arrays.sliced(result, [row]) for row in (_VALUE, _SLOPE, _NOISE)])
        # Two kinks count only where the gaps are clear of what the tolerance lets the state be wrong by.
        to_tolerance = max(1.0, 3 * self._method.rtol / (_NEAR_ROUNDING * EPSILON))
        _, _, gaps, phases, last = self._kinds.item()
        for low, high in ((0, gaps), (gaps, phases), (phases, last)):
            if low == high:
                continue
            first, first_slope, noise, final, final_slope = (
                arrays.sliced(row, [slice(low, high)]) for row in (*rows[0], *rows[1][:_NOISE])
            )
            if low < gaps:
                found = arrays.elementwise(_suspicion, first, first_slope, noise, final, final_slope)
            elif low < phases:
                found = kinks.judge_gaps(code, first, first_slope, final, final_slope, noise * to_tolerance)
            else:
                found = kinks.judge_phases(first, final)
            code.assign(arrays.window(suspects, low, (high - low,)), found)
        return code

    @functools.cached_property
    def examine(self) -> Kernel:
        """``(clock, context, p, x, x_new)``. `NOT_FINITE` refuses the step, and `AT_A_POLE` ends the run."""
        procedures = {"tendency": self._tendency.value} | (
            {"screen": self.screen, "gauges": self._read} if self.count else {}
        )
        kernels, n = {name: compile_procedure(own) for name, own in procedures.items()}, self._trace.size
        points = dict.fromkeys(("chord", "low", "high", "middle", "place"), n + 1)
        inner = max(kernel.work_size for kernel in kernels.values())
        work = _WORK.place(suspects=self.count, **points, gauges=3 * self.count, slopes=3 * n, inner=inner)
        return driver_kernel(
            _examine,
            _RECORD,
            int(work["end"]),
            **kernels,
            count=self.count,
            kinds=self._kinds,
            size=n,
            rtol=self._method.rtol,
            fixed=self._method.dt is not None,
            work=work,
        )


@driver
def _search(s: Any, work: Any, gauge: int, context: Any, p: Any) -> int:
    """Halve the chord from `low` to `high` down to where a gauge is least. A point is a state followed by its time."""
    n, chord, read = s.size, at(work, s.work.chord), array_at(at(work, s.work.gauges), (3, s.count))
    low, high, middle, width = at(work, s.work.low), at(work, s.work.high), at(work, s.work.middle), 1.0
    for _ in range(_MOST_HALVINGS):
        for k in range(n + 1):  # the points themselves are halved, since near zero they have digits to spare
            middle[k] = (low[k] + high[k]) / 2
        status = invoke(
            s.gauges, (at(work, s.work.inner), at(middle, n), context, p, middle, chord, at(chord, n), read)
        )
        value, slope, width = read[_VALUE, gauge], read[_SLOPE, gauge], width / 2
        if status:
            return status
        if abs(value) <= read[_NOISE, gauge]:  # too near: go on from one side only
            copy(high, middle, n + 1)
            continue
        copy(at(work, s.work.place), middle, n + 1)
        if abs(slope) * width <= 0.01 * abs(value):
            break
        copy(low if (value > 0) != (slope > 0) else high, middle, n + 1)
    return OK


@driver
def _is_out_of_range(s: Any, slopes: Any, x: Any, x_new: Any, length: float, at_zero: bool) -> bool:
    """`slopes` are the tendency at the two ends of the step, and at a place between.

    Steps shrink towards a pole, so there it is no excuse that this one is too short to matter.
    """
    found = False
    for k in range(s.size):
        first, last, between = slopes[0, k], slopes[1, k], slopes[2, k]
        excess = max(between - max(first, last), min(first, last) - between)
        usual, matters = max(abs(first), abs(last)), excess * length > s.rtol * max(abs(x[k]), abs(x_new[k]))
        found |= (excess > usual / 2 and matters) or (at_zero and excess > _POLE * usual > 0)
    return found


@driver
def _check_signs(s: Any, work: Any, time: Any, context: Any, p: Any, x: Any, x_new: Any) -> int:
    zeroed, slopes, any_crossed = at(work, s.work.place), array_at(at(work, s.work.slopes), (3, s.size)), False
    for k in range(s.size):
        any_crossed |= (x[k] > 0) & (x_new[k] < 0) | (x[k] < 0) & (x_new[k] > 0)
    if not any_crossed:
        return OK
    for k in range(s.size):
        zeroed[k] = 0.0 if x[k] and (x[k] > 0) != (x_new[k] > 0) else x_new[k]
    status = invoke(s.tendency, (at(work, s.work.inner), time, context, p, x_new, slopes[0]))
    status = status or invoke(s.tendency, (at(work, s.work.inner), time, context, p, zeroed, slopes[1]))
    for k in range(s.size):
        runs_away = slopes[0, k] > 0 if x_new[k] > 0 else slopes[0, k] < 0
        if zeroed[k] != x_new[k] and slopes[1, k] == 0 and runs_away and abs(x[k]) > UNDERFLOW:
            return status or NOT_FINITE
    return status


@driver
def _check_growth(s: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, x_new: Any) -> int:
    inner, doubled, slopes = (
        at(work, s.work.inner),
        at(work, s.work.place),
        array_at(at(work, s.work.slopes), (3, s.size)),
    )
    status, length, trials = invoke(s.tendency, (inner, clock, context, p, x, slopes[0])), clock[1] - clock[0], 0
    for k in range(s.size):
        growth = length * slopes[0, k] / x[k] if abs(x[k]) > UNDERFLOW else 0.0
        if status or trials == _MOST_SEARCHES or not (growth > _FAST_GROWTH and x_new[k] / x[k] < 1):
            continue
        copy(doubled, x, s.size)
        doubled[k], trials = 2 * x[k], trials + 1
        status = invoke(s.tendency, (inner, clock, context, p, doubled, slopes[1])) & RAISED
        if length * (slopes[1, k] - slopes[0, k]) / x[k] > _FAST_GROWTH:
            return status or NOT_FINITE
    return status


@driver
def _check_barrier(s: Any, work: Any, gauge: int, context: Any, p: Any) -> int:
    """Set the gauge's change over the step against its pace at the very place where it is zero."""
    n, inner, chord, place = s.size, at(work, s.work.inner), at(work, s.work.chord), at(work, s.work.place)
    read, move = array_at(at(work, s.work.gauges), (3, s.count)), at(work, s.work.middle)
    status = invoke(s.gauges, (inner, at(place, n), context, p, place, chord, at(chord, n), read))
    change, is_zero = read[_SLOPE, gauge], abs(read[_VALUE, gauge]) < 0.1 * abs(read[_SLOPE, gauge])
    for k in range(n):
        move[k] = chord[n] * work[s.work.slopes + 2 * n + k]
    status = status or invoke(s.gauges, (inner, at(place, n), context, p, place, move, at(chord, n), read))
    return status or (NOT_FINITE if is_zero and abs(read[_SLOPE, gauge]) < _STOPPED * abs(change) else OK)


@driver
def _check_kink(s: Any, work: Any, gauge: int, clock: Any, context: Any, p: Any, x: Any, x_new: Any) -> int:
    """Follow a gap along the chord to where it turns back. The step is refused if it changes its sign on the way."""
    n, chord, place = s.size, at(work, s.work.chord), at(work, s.work.place)
    read, low, high, share, side = array_at(at(work, s.work.gauges), (3, s.count)), 0.0, 1.0, 0.0, 0.0
    for _ in range(_HALVINGS_OF_A_GAP):
        for k in range(n + 1):
            start, end = (x[k], x_new[k]) if k < n else (clock[0], clock[1])
            chord[k], place[k] = end - start, start + share * (end - start)
        status = invoke(s.gauges, (at(work, s.work.inner), at(place, n), context, p, place, chord, at(chord, n), read))
        side = side or (1.0 if read[_VALUE, gauge] > 0 else -1.0)
        if status or side * read[_VALUE, gauge] < -read[_NOISE, gauge]:
            return status or NOT_FINITE
        low, high = (share, high) if side * read[_SLOPE, gauge] < 0 else (low, share)
        share = (low + high) / 2
    return OK


@driver
def _examine(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, x_new: Any) -> int:
    s = record_at(self, _RECORD)
    n, inner, suspects, searches = s.size, at(work, s.work.inner), at(work, s.work.suspects), 0
    chord, low, high, place = (
        at(work, s.work.chord),
        at(work, s.work.low),
        at(work, s.work.high),
        at(work, s.work.place),
    )
    slopes = array_at(at(work, s.work.slopes), (3, n))
    status = _check_signs(s, work, at(clock, 1), context, p, x, x_new)
    if s.fixed and not status:
        status = _check_growth(s, work, clock, context, p, x, x_new)
    if s.count and not status:
        status = invoke(s.screen, (inner, clock, context, p, x, x_new, suspects))
    for gauge in range(s.kinds.gaps, s.count):
        if not status and suspects[gauge]:
            is_sure = suspects[gauge] == kinks.REFUSE
            status = NOT_FINITE if is_sure else _check_kink(s, work, gauge, clock, context, p, x, x_new)
    for gauge in range(s.kinds.gaps):
        if status or not suspects[gauge] or searches == _MOST_SEARCHES:
            continue
        if not searches:
            status = invoke(s.tendency, (inner, clock, context, p, x, slopes[0]))
            status = status or invoke(s.tendency, (inner, at(clock, 1), context, p, x_new, slopes[1]))
            status = status or (OK if all_finite(slopes[1], n) else NOT_FINITE)
        for k in range(n + 1):
            low[k], high[k] = (x[k], x_new[k]) if k < n else (clock[0], clock[1])
            chord[k], place[k] = high[k] - low[k], low[k]
        status, searches = status or _search(s, work, gauge, context, p), searches + 1
        status = status or invoke(s.tendency, (inner, at(place, n), context, p, place, slopes[2]))
        if not status and gauge < s.kinds.others:
            status = _check_barrier(s, work, gauge, context, p)
        read = array_at(at(work, s.work.gauges), (3, s.count))
        at_zero = abs(read[_VALUE, gauge]) < _TOO_NEAR * read[_NOISE, gauge]
        if not status and _is_out_of_range(s, slopes, x, x_new, chord[n], at_zero):
            status = invoke(s.gauges, (inner, clock, context, p, x, chord, at(chord, n), read))
            is_near = abs(read[_VALUE, gauge]) < _TOO_NEAR * read[_NOISE, gauge]
            return status or (AT_A_POLE if is_near else NOT_FINITE)
    return status
