"""A run that ends when the state has come to rest, where it is stable.

A small tendency proves nothing beside a fast process, so the distance that is left is judged. It is (σ - J)⁻¹ f, which
is how far the state would move in a time 1/σ, for times from the fastest process's on to for ever. Over a long time
the rounding of f moves whatever is conserved, so that much is allowed for.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.errors import warn
from bayesda.forward._equations._matrices import (
    MATRIX,
    PATTERNS,
    absolute_product,
    entries_of,
    matrix_fields,
    size_of,
    with_signs,
)
from bayesda.forward._equations._stability import growth_kernel
from bayesda.forward._functions import Function
from bayesda.forward._integrator import Integrator
from bayesda.forward._jacobian import Jacobian
from bayesda.forward._method import Method
from bayesda.forward._rounding import EPSILON, UNDERFLOW, term_sizes
from bayesda.forward._runs import Breaks
from bayesda.forward._step import Step
from bayesda.forward._switches import with_switches
from bayesda.forward._tape import ENTRY, SETTLED, UNSTABLE, read_summary
from bayesda.forward._trace import Trace
from bayesda.kernels._abi import OK, OUT_OF_STEPS, RAISED, Kernel, record_type
from bayesda.kernels._callbacks import array_kernel
from bayesda.kernels._drivers import all_finite, at, copy, driver, driver_kernel, fill, invoke, record_at
from bayesda.kernels._layout import Layout
from bayesda.kernels._machine import compile_procedure

_FOREVER = 1e60
_RTOL = 1e-8  # where a run ends can depend on its path, as an epidemic's final size does
_DISTANCE, _DIED = 1e-12, 1e-18  # what may be left to go: as a share of an element, and of the largest it has been
_BETWEEN_CHECKS = 1.5  # the factor in time
_BETWEEN_RATES = 1e-3
_SPREADINGS = 3  # of each element's tolerance, to those that it drives
_NUDGE = 1e3  # in tolerances

_VECTORS = ("drift", "noise", "peak", "moved", "tolerance", "diagonal", "distance", "doubt", "allowed", "spare")
_WORK = Layout("next_check", "shift", "rate", *_VECTORS, "values", "factors", "inner")
_RECORD = record_type(
    drift=int,
    jacobian=int,
    factorise=int,
    solve=int,
    growth=int,
    report_unstable=int,
    size=int,
    horizon=float,
    matrix=MATRIX,
    work=_WORK.dtype,
)


def drift(trace: Trace, discrete: bool) -> Variable:
    """What is zero at a steady state."""
    return trace.result - trace.state if discrete else trace.result


@driver
def _set_tolerances(s: Any, work: Any, x: Any, shift: float) -> None:
    """An element that is a small difference of others is known no better than they are."""
    tolerance, driven, diagonal = at(work, s.work.tolerance), at(work, s.work.spare), at(work, s.work.diagonal)
    for k in range(s.size):
        tolerance[k] = _DISTANCE * abs(x[k]) + _DIED * work[s.work.peak + k] + UNDERFLOW
    for _ in range(_SPREADINGS if shift else 0):
        absolute_product(s.matrix, at(work, s.work.values), tolerance, driven)
        for k in range(s.size):
            tolerance[k] = max(tolerance[k], (driven[k] - diagonal[k] * tolerance[k]) / (diagonal[k] + shift))


@driver
def _would_move(s: Any, work: Any, x: Any, shift: float) -> tuple[int, bool]:
    """Return the status, and whether the state would move in a time 1/`shift`. Failed factors say nothing."""
    n, inner, values, factors = s.size, at(work, s.work.inner), at(work, s.work.values), at(work, s.work.factors)
    distance, doubt, allowed = at(work, s.work.distance), at(work, s.work.doubt), at(work, s.work.allowed)
    work[s.work.shift], spare = shift, at(work, s.work.spare)
    copy(distance, at(work, s.work.drift), n)
    status = invoke(s.factorise, (inner, values, at(work, s.work.shift), factors))
    status = status or invoke(s.solve, (inner, factors, distance))
    _set_tolerances(s, work, x, shift)
    copy(allowed, at(work, s.work.tolerance), n)
    absolute_product(s.matrix, values, distance, doubt)
    for k in range(n):
        doubt[k] = EPSILON * (doubt[k] + work[s.work.noise + k])
    for pattern in range(PATTERNS + 1):
        moves = False
        for k in range(n):
            moves |= abs(distance[k]) > allowed[k]
        if status or not moves or pattern == PATTERNS:
            break
        with_signs(s.matrix, pattern, doubt, spare)
        status = invoke(s.solve, (inner, factors, spare))
        for k in range(n):
            allowed[k] += abs(spare[k])
    return status & RAISED, moves and not status


@driver
def _is_at_rest(s: Any, work: Any, clock: Any, p: Any, x: Any) -> tuple[int, bool]:
    inner, values, diagonal = at(work, s.work.inner), at(work, s.work.values), at(work, s.work.diagonal)
    status = invoke(s.drift, (inner, clock, clock, p, x, at(work, s.work.drift)))
    status = status or invoke(s.jacobian, (inner, clock, clock, p, x, values))
    if status or not all_finite(at(work, s.work.drift), s.size):
        return status, False
    shift = slowest = 1 / clock[1]
    for entry in entries_of(s.matrix):
        if entry.row == entry.column:
            diagonal[entry.row] = size_of(values, entry)
            shift, slowest = max(shift, diagonal[entry.row]), min(slowest, diagonal[entry.row] or slowest)
    while True:
        status, moves = _would_move(s, work, x, shift)
        if status or moves or shift == 1 / _FOREVER:
            break
        shift = max(shift * _BETWEEN_RATES if shift > EPSILON * slowest else 0.0, 1 / _FOREVER)
    return status, not moves


@driver
def _is_unstable(s: Any, work: Any, clock: Any, p: Any, x: Any, counts: Any) -> tuple[int, bool]:
    """A rate that is in proportion to the distance from the steady state is zero there. So it is found at two."""
    inner, values, near, rate = at(work, s.work.inner), at(work, s.work.values), at(work, s.work.spare), 0.0
    _set_tolerances(s, work, x, 0.0)
    for nudge in (_NUDGE, 4 * _NUDGE):
        for k in range(s.size):
            near[k] = x[k] + nudge * work[s.work.tolerance + k]
        status = invoke(s.jacobian, (inner, clock, clock, p, near, values))
        status = status or invoke(s.growth, (inner, values, counts, at(work, s.work.rate)))
        nearer_rate, rate = rate, work[s.work.rate]
        if status or not rate:
            return status, False
    return OK, rate / 2 < nearer_rate < 2 * rate


@driver
def _judge_stability(s: Any, work: Any, clock: Any, p: Any, x: Any) -> int:
    every = at(work, s.work.distance)
    fill(every, 1.0, s.size)
    status, unstable = _is_unstable(s, work, clock, p, x, every)
    if status or not unstable:
        return status or SETTLED
    status, unstable = _is_unstable(s, work, clock, p, x, at(work, s.work.moved))
    return status or (UNSTABLE if unstable else invoke(s.report_unstable, (work, clock)) or SETTLED)


@driver
def _watch(self: Any, work: Any, clock: Any, p: Any, x: Any, x_new: Any) -> int:
    s, entry = record_at(self, _RECORD), record_at(clock, ENTRY)
    peak, moved, is_last = at(work, s.work.peak), at(work, s.work.moved), entry.end >= s.horizon
    if entry.start == 0:
        fill(peak, 0.0, s.size)
        fill(moved, 0.0, s.size)
        work[s.work.next_check] = 0.0
    for k in range(s.size):
        peak[k], moved[k] = max(peak[k], abs(x[k]), abs(x_new[k])), moved[k] or x_new[k] != x[k]
    if entry.end < work[s.work.next_check] and not is_last:
        return OK
    work[s.work.next_check] = _BETWEEN_CHECKS * entry.end
    status, at_rest = _is_at_rest(s, work, clock, p, x_new)
    return status or (_judge_stability(s, work, clock, p, x_new) if at_rest else OUT_OF_STEPS if is_last else OK)


def _report_unstable(_time: np.ndarray) -> int:
    warn(
        "This steady state is unstable. The run stays there only because some elements start exactly at rest, such as "
        "a population at zero, and the least disturbance of those would grow. To find the stable state, move them a "
        "little in x0; if this one is meant, leave them out of the system."
    )
    return OK


class _Watcher:
    """Adds the check for rest to a run's own breaks."""

    def __init__(self, run: "Settling", switches: Breaks | None) -> None:
        self._run, self._switches = run, switches
        self.slot_size = switches.slot_size if switches else 0

    @functools.cached_property
    def _kernel(self) -> Kernel:
        trace, change, jacobian = self._run.drift.trace, self._run.drift.result, self._run.jacobian
        (terms,) = term_sizes([change], {trace.state: pt.zeros_like(trace.state)})
        both = pt.specify_shape(pt.concatenate([change.ravel(), terms.ravel()]), 2 * trace.size)
        kernels = {
            "drift": compile_procedure(Function(trace, both).value),  # and its noise, which follows it in the work
            "jacobian": compile_procedure(jacobian.values),
            "factorise": jacobian.factors.factorise,
            "solve": jacobian.factors.solve,
            "growth": growth_kernel(jacobian, self._run.method.discrete),
            "report_unstable": array_kernel(_report_unstable, [()]),
        }
        sizes = dict.fromkeys(_VECTORS, trace.size) | {"values": jacobian.value_count, "factors": jacobian.factors.size}
        work = _WORK.place(next_check=1, shift=1, rate=1, **sizes, inner=max(k.work_size for k in kernels.values()))
        fields = {"size": trace.size, "horizon": self._run.span[1] * (1 - 1e-12), "matrix": matrix_fields(jacobian)}
        return driver_kernel(_watch, _RECORD, int(work["end"]), **kernels, **fields, work=work)

    def kernels(self, derivative: str | None) -> dict[str, Kernel]:
        own = {} if derivative else {"rest": self._kernel}
        return own | (self._switches.kernels(derivative) if self._switches else {})


class Settling(Integrator):
    """Its setting is `span`, and its one output is the state at rest."""

    def __init__(self, trace: Trace, method: Method, label: str) -> None:
        rules: dict[str, Any] = {"dt": None, "scheme": "stiff", "rtol": min(method.rtol, _RTOL), "max_step": np.inf}
        stepped = trace if method.discrete else with_switches(trace)
        super().__init__(stepped, replace(method, settles=True, **({} if method.discrete else rules)), label)
        self.span = np.array([0, method.dt * method.max_steps if method.discrete and method.dt else _FOREVER])
        self.drift = Function(trace, drift(trace, method.discrete))

    def __reduce__(self) -> tuple[Any, ...]:
        return Settling, (self.drift.trace, self.method, self.label)

    @functools.cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.drift)

    def breaks(self, step: Step) -> _Watcher:
        return _Watcher(self, super().breaks(step))

    def failure(self, tape: np.ndarray) -> str:
        summary = read_summary(tape)
        if summary["status"] == UNSTABLE:
            return (
                "There is no steady state from x0 but an unstable one: the run came to rest where a disturbance would "
                "grow. It may start on a watershed, or keep a symmetry; move x0 a little. For a steady state that is "
                "unstable, use solve."
            )
        if summary["status"] != OUT_OF_STEPS:
            return f"There is no steady state from x0. {super().failure(tape)}"
        return (
            f"There is no steady state from x0 within reach: the run had not settled after {summary['entries']:.0f} "
            f"steps, at t = {summary['time_reached']:g}. It may oscillate or grow for ever; simulate shows which. If "
            "it is only slow, start nearer. For a steady state that is unstable, use solve."
        )
