"""The tangent and the adjoint of a run, which follow the entries on its tape."""

from typing import Any

import numpy as np

from bayesda.forward._schedule import CONTEXT
from bayesda.forward._tape import (
    ENTRY,
    KERNEL_STATUS,
    RUN,
    STEP,
    SWITCH,
    checkpoint,
    interpolate,
    summary,
    taped_entry,
    taped_slot,
)
from bayesda.kernels._abi import OK
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import add_multiple, at, copy, driver, fill, invoke, record_at


@driver
def _load_forcings(s: Any, entry: Any, context: Any) -> None:
    copy(context, at(s.itinerary.schedule, entry.stop * s.columns + CONTEXT), s.columns - CONTEXT)


@driver
def _replay(s: Any, work: Any, p: Any, tape: Any, first: int, done: int) -> int:
    """Fill the work space's slots for the block from entry `first` on. The context is that before entry `done`."""
    context, slots, status = at(work, s.work.replay_context), at(work, s.work.slots), OK
    copy(context, at(work, s.work.context), s.context)
    for number in range(done - 1, first - 1, -1):
        entry = record_at(taped_entry(s, tape, number), ENTRY)
        if entry.kind == SWITCH:
            context[entry.index] = entry.mode_before
    copy(slots, checkpoint(s, tape, first), s.size)
    for k in range(min(s.block, int(summary(s, tape).entries) - first)):
        clock, slot, following = taped_entry(s, tape, first + k), at(slots, k * s.slot), at(slots, (k + 1) * s.slot)
        _load_forcings(s, record_at(clock, ENTRY), context)
        if record_at(clock, ENTRY).kind == STEP:
            error, curve = at(work, s.work.error), at(work, s.work.spare_curve)
            status = invoke(s.advance, (at(work, s.work.inner), clock, context, p, slot, following, error, curve))
        else:
            status = invoke(s.breaks.apply, (at(work, s.work.breaks), clock, context, p, slot, following))
        status = status or poll()
        if status:
            break
    return status


@driver
def _differentiate(s: Any, work: Any, p: Any, tape: Any, number: int, dp: Any, dx: Any) -> int:
    """One entry, whose slot is on the tape or has been replayed."""
    clock, context = taped_entry(s, tape, number), at(work, s.work.context)
    if number < s.stored:
        slot = taped_slot(s, tape, number)
    else:
        slot = at(work, s.work.slots + (number - s.stored) % s.block * s.slot)
    _load_forcings(s, record_at(clock, ENTRY), context)
    if record_at(clock, ENTRY).kind == STEP:
        status = invoke(s.derivative, (at(work, s.work.inner), clock, context, p, slot, dp, dx, at(work, s.work.curve)))
    else:
        shift = at(work, s.work.shift)
        status = invoke(s.breaks.derivative, (at(work, s.work.breaks), clock, context, p, slot, dp, dx, shift))
    return status if status or (number + 1) & s.poll_mask else poll()


@driver
def tangent(self: Any, work: Any, u: Any, tape: Any, du: Any, path: Any) -> int:
    s = record_at(self, RUN)
    n, times, outputs = s.size, at(s.itinerary.times, 0), s.itinerary.outputs
    dx, before, written, status = (
        at(work, s.work.state),
        at(work, s.work.spare_error),
        0,
        int(summary(s, tape).status) & KERNEL_STATUS,
    )
    copy(dx, du, n)
    copy(at(work, s.work.context), at(tape, s.tape.first_context), s.context)
    for number in range(0 if status else int(summary(s, tape).entries)):
        entry = record_at(taped_entry(s, tape, number), ENTRY)
        while entry.kind == STEP and written < outputs and times[written] <= entry.start:
            copy(at(path, written * n), dx, n)
            written += 1
        if s.degree:
            copy(before, dx, n)
        if number >= s.stored and (number - s.stored) % s.block == 0:
            status = _replay(s, work, at(u, n), tape, number, number)
        status = status or _differentiate(s, work, at(u, n), tape, number, at(du, n), dx)
        if status:
            break
        while s.degree and written < outputs and times[written] < entry.end:
            interpolate(s, entry, times[written], before, at(work, s.work.curve), at(path, written * n))
            written += 1
    for output in range(written, outputs):
        copy(at(path, output * n), dx, n)
    if status:
        fill(path, np.nan, outputs * n)
    return status


@driver
def _curve_adjoint(s: Any, entry: Any, path_bar: Any, left: int, curve_bar: Any) -> None:
    """From those of the first `left` outputs that lie inside the step."""
    times = at(s.itinerary.times, 0)
    fill(curve_bar, 0.0, s.degree * s.size)
    while left and times[left - 1] > entry.start:
        left -= 1
        weight = fraction = (times[left] - entry.start) / (entry.end - entry.start)
        for power in range(s.degree):
            add_multiple(at(curve_bar, power * s.size), at(path_bar, left * s.size), weight, s.size)
            weight *= fraction


@driver
def adjoint(self: Any, work: Any, u: Any, tape: Any, path_bar: Any, u_bar: Any) -> int:
    s = record_at(self, RUN)
    n, times, left = s.size, at(s.itinerary.times, 0), s.itinerary.outputs
    count, status = int(summary(s, tape).entries), int(summary(s, tape).status) & KERNEL_STATUS
    fill(u_bar, 0.0, n + s.itinerary.parameters)
    copy(at(work, s.work.context), at(tape, s.tape.last_context), s.context)
    work[s.work.shift] = 0.0
    reached = summary(s, tape).time_reached
    while left and times[left - 1] >= reached:
        left -= 1
        add_multiple(u_bar, at(path_bar, left * n), 1.0, n)
    for number in range(-1 if status else count - 1, -1, -1):
        entry = record_at(taped_entry(s, tape, number), ENTRY)
        if number >= s.stored and (number == count - 1 or (number + 1 - s.stored) % s.block == 0):
            status = _replay(s, work, at(u, n), tape, number - (number - s.stored) % s.block, number + 1)
        if s.degree and entry.kind == STEP:
            _curve_adjoint(s, entry, path_bar, left, at(work, s.work.curve))
        status = status or _differentiate(s, work, at(u, n), tape, number, at(u_bar, n), u_bar)
        if status:
            break
        while entry.kind == STEP and left and times[left - 1] >= entry.start:
            left -= 1
            add_multiple(u_bar, at(path_bar, left * n), 1.0, n)
    if status:
        fill(u_bar, np.nan, n + s.itinerary.parameters)
    return status
