"""The loop over time, for every scheme. It is compiled once, and reaches a model through its step's kernel.

The input u is the initial state followed by the parameters.
"""

from typing import Any

import numpy as np

from bayesda.forward import _control as control
from bayesda.forward._hazards import AT_A_POLE
from bayesda.forward._regrowth import check_sunk
from bayesda.forward._schedule import CONTEXT, END, START, STEPS
from bayesda.forward._tape import (
    ENTRY,
    KERNEL_STATUS,
    LEAPT,
    REGROWN,
    RUN,
    SETTLED,
    STEP,
    TROUBLE,
    UNSTABLE,
    checkpoint,
    interpolate,
    summary,
    taped_entry,
    taped_slot,
)
from bayesda.kernels._abi import NOT_FINITE, OK, OUT_OF_STEPS, RAISED
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import all_finite, at, copy, driver, fill, invoke, record_at, records_at

_MOST_RUNS = 6
_MOST_FORCED_STEPS = 100
_REJECTIONS_BEFORE_PROBING = 8


@driver
def _slot(s: Any, work: Any, tape: Any, number: int) -> Any:
    return taped_slot(s, tape, number) if number < s.stored else at(work, s.work.slots + (number & 1) * s.slot)


@driver
def _scales(s: Any, work: Any) -> Any:
    return records_at(at(work, s.work.scales), s.size, control.SCALE)


@driver
def _probe_noise(s: Any, work: Any, clock: Any, p: Any, x: Any, salt: int) -> int:
    """Repeat a step from a state that differs in its last digits. What that does to its error is rounding.

    An element that only rounding moves, such as the flow in a lake at rest, has no size for a tolerance to follow.
    """
    nudged, error, scales = at(work, s.work.slots + 2 * s.slot), at(work, s.work.spare_error), _scales(s, work)
    largest = 0.0
    for k in range(s.size):
        nudged[k] = x[k] * (1 + 2.3e-16 * (((k + salt) * 2654435761 >> 9) % 7 - 3))
        largest = max(largest, scales[k].peak)
    context, end, curve = at(work, s.work.context), at(work, s.work.state), at(work, s.work.spare_curve)
    status = invoke(s.advance, (at(work, s.work.inner), clock, context, p, nudged, end, error, curve))
    length = clock[1] - clock[0]
    for k in range(s.size):
        change = 4 * abs(error[k] - work[s.work.error + k])
        if not status and change < 1e-13 * largest:  # more than that is a jump in the tendency
            scales[k].noise = max(scales[k].noise, change / length)
    return status & RAISED


@driver
def _widen(s: Any, work: Any) -> None:
    """Let the last step pass. It was as short as time allows, so the tendency jumps within it, or the state is lost.

    Which of the two shows at the end, when the error is set against the size that the element has reached.
    """
    error, cap, scales = at(work, s.work.error), at(s.tolerance.cap, 0), _scales(s, work)
    for k in range(s.size):
        scales[k].floor = max(scales[k].floor, min(cap[k], 2 * abs(error[k])))


@driver
def _after_rejection(s: Any, work: Any, clock: Any, p: Any, x: Any, ratio: float, step: float) -> tuple[int, float]:
    """The status, and the length to try next. Rejections that go on may show a tolerance that cannot be met."""
    trouble, entry, status = record_at(at(work, s.work.trouble), TROUBLE), record_at(clock, ENTRY), OK
    trouble.rejections += 1
    may_loosen = s.tolerance.follows_sizes and ratio < np.inf
    if may_loosen and trouble.rejections >= _REJECTIONS_BEFORE_PROBING and trouble.rejections % 4 == 0:
        status = _probe_noise(s, work, clock, p, x, trouble.rejections)
    if step <= 4e-16 * abs(entry.start) + 1e-40 * s.itinerary.first_step:
        step = entry.end - entry.start
        trouble.forced_steps += 1
        status |= OK if may_loosen and trouble.forced_steps < _MOST_FORCED_STEPS else NOT_FINITE
        if may_loosen:
            _widen(s, work)
    return status or poll(), step


@driver
def _fixed_factor(ratio: float) -> float:
    """A fixed step that is refused is taken in parts, which soon grow back to the whole."""
    return 0.5 if ratio > 1 else 2.0


@driver
def _try_step(s: Any, work: Any, clock: Any, p: Any, x: Any, x_new: Any, step: float) -> tuple[int, bool, float]:
    """The status, whether the step is accepted, and the length of the next."""
    error, curve, entry = at(work, s.work.error), at(work, s.work.curve), record_at(clock, ENTRY)
    status = invoke(s.advance, (at(work, s.work.inner), clock, at(work, s.work.context), p, x, x_new, error, curve))
    length, scales = entry.end - entry.start, _scales(s, work)
    if status & RAISED or not (s.tolerance.error_order or s.examine):
        return status, True, step
    ratio = np.inf if status else 0.0
    if s.tolerance.error_order and not status:
        ratio = control.error_ratio(s.tolerance, scales, x, x_new, error, length)
    if s.examine and ratio <= 1:
        status = invoke(s.examine, (at(work, s.work.inner), clock, at(work, s.work.context), p, x, x_new))
        record_at(at(work, s.work.trouble), TROUBLE).leaps += status != OK
        if status & RAISED or status == AT_A_POLE:
            return status & RAISED or NOT_FINITE, False, step
        ratio = np.inf if status else ratio
    proposed = length * (control.step_factor(s.tolerance, ratio) if s.tolerance.error_order else _fixed_factor(ratio))
    if ratio > 1:
        status, proposed = _after_rejection(s, work, clock, p, x, ratio, proposed)
        return status, False, proposed
    if s.tolerance.follows_sizes and s.tolerance.error_order:
        any_sunk = control.note_sizes(s.tolerance, at(s.tolerance.cap, 0), scales, x, x_new, error, length)
        status = check_sunk(s, work, scales, clock, p, x, x_new) if any_sunk and not scales[0].follows_decay else OK
    # A step cut short to land on a stop says little about the next one.
    return status, True, max(step, proposed) if length < step else proposed


@driver
def _goal(s: Any, stop: Any, taken: int) -> float:
    """Where the next step must end, after so many fixed ones were `taken` since the last stop."""
    start, end = stop[START], stop[END]
    if not s.tolerance.error_order and taken + 1 < stop[STEPS]:
        return start + (end - start) * (taken + 1) / stop[STEPS]
    return end


@driver
def _write_outputs_due(s: Any, path: Any, written: int, t: float, x: Any) -> tuple[int, int]:
    """The status, and the number written so far."""
    while written < s.itinerary.outputs and at(s.itinerary.times, 0)[written] <= t:
        if not all_finite(x, s.size):
            return NOT_FINITE, written
        copy(at(path, written * s.size), x, s.size)
        written += 1
    return OK, written


@driver
def _write_outputs_within(s: Any, work: Any, path: Any, written: int, entry: Any, x: Any) -> int:
    times = at(s.itinerary.times, 0)
    while s.degree and written < s.itinerary.outputs and times[written] < entry.end:
        interpolate(s, entry, times[written], x, at(work, s.work.curve), at(path, written * s.size))
        written += 1
    return written


@driver
def _loses_nothing(s: Any, work: Any) -> bool:
    """Whether an element keeps its digits however small it becomes."""
    return not s.tolerance.error_order or _scales(s, work)[0].follows_decay != 0


@driver
def _run(s: Any, work: Any, u: Any, path: Any, tape: Any) -> int:
    n, p, plan, breaks = s.size, at(u, s.size), s.itinerary, s.breaks
    context, break_work = at(work, s.work.context), at(work, s.work.breaks)
    x, t, step = (
        _slot(s, work, tape, 0),
        at(plan.schedule, 0)[START],
        plan.first_step if s.tolerance.error_order else np.inf,
    )
    copy(x, u, n)
    trouble = record_at(at(work, s.work.trouble), TROUBLE)
    status = count = written = trouble.rejections = trouble.forced_steps = trouble.leaps = 0
    for number in range(plan.stops):
        stop, taken = at(plan.schedule, number * s.columns), 0
        is_last = stop[START] == stop[END]
        copy(context, at(stop, CONTEXT), s.columns - CONTEXT)
        if number == 0 and breaks.begin:
            status = invoke(breaks.begin, (break_work, plan, stop, context, p, x))
            copy(at(tape, s.tape.first_context), context, s.context)
        while not status and (t < stop[END] or is_last):
            if count + trouble.rejections >= s.capacity:
                status = OUT_OF_STEPS
                break
            step = min(step, plan.max_step) if s.tolerance.error_order else step
            clock = taped_entry(s, tape, count) if s.taped else at(work, s.work.entry)
            entry, x_new, goal = (
                record_at(clock, ENTRY),
                _slot(s, work, tape, count + 1),
                _goal(s, stop, taken),
            )
            entry.start, entry.end, entry.stop, entry.kind = (
                t,
                goal if t + 1.01 * step >= goal else t + step,
                number,
                STEP,
            )
            if breaks.find:  # it may shorten the step, or make the entry a break
                status = invoke(breaks.find, (break_work, clock, stop, context, p, x))
            if entry.kind == STEP and not status:
                status, written = _write_outputs_due(s, path, written, t, x)
            if status or (is_last and entry.kind == STEP):
                break
            if entry.kind == STEP:
                status, accepted, step = _try_step(s, work, clock, p, x, x_new, step)
                if not accepted:
                    continue
                if breaks.watch and not status:  # it may cut the step short, at a condition
                    error, curve = at(work, s.work.error), at(work, s.work.curve)
                    status = invoke(breaks.watch, (break_work, clock, context, p, x, x_new, error, curve))
                if breaks.rest and not status:
                    status = invoke(breaks.rest, (at(work, s.work.rest), clock, p, x, x_new))
                    if status == UNSTABLE and entry.end < stop[END] and _loses_nothing(s, work):
                        status = OK  # a disturbance that is too small to see may yet grow
                written = written if status else _write_outputs_within(s, work, path, written, entry, x)
                taken += entry.end == goal
            else:
                status = invoke(breaks.apply, (break_work, clock, context, p, x, x_new))
            if s.taped and count >= s.stored and (count - s.stored) % s.block == 0:
                copy(checkpoint(s, tape, count), x, n)
            t, x, count = entry.end, x_new, count + 1
            if not status and not count & s.poll_mask:
                status = poll()
        if status:
            break
    if status == SETTLED:
        copy(path, x, n)
        status, written = OK, plan.outputs
    fill(at(path, written * n), np.inf, (plan.outputs - written) * n)
    copy(at(tape, s.tape.last_context), context, s.context)
    outcome = summary(s, tape)
    outcome.entries, outcome.time_reached = count, t
    outcome.status = LEAPT if status == NOT_FINITE and trouble.leaps else status
    return status


@driver
def forward(self: Any, work: Any, u: Any, path: Any, tape: Any) -> int:
    s = record_at(self, RUN)
    if not s.tolerance.error_order:
        return _run(s, work, u, path, tape) & KERNEL_STATUS
    scales = _scales(s, work)
    control.assume_sizes(scales, u)
    for _ in range(_MOST_RUNS):
        control.start_run(s.tolerance, at(s.tolerance.cap, 0), scales, u)
        status = _run(s, work, u, path, tape)
        has_lost_an_element = (status == UNSTABLE) | (status == REGROWN)
        if has_lost_an_element and control.follow_decay(scales):
            continue
        if status or not control.correct_sizes(s.tolerance, scales):
            return status & KERNEL_STATUS
    fill(path, np.inf, s.itinerary.outputs * s.size)
    summary(s, tape).status = NOT_FINITE
    return NOT_FINITE
