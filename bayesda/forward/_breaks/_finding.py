"""Before each step: whether a break is due now, and otherwise how far the step may go."""

from typing import Any

import numpy as np

from bayesda.forward._breaks._records import (
    BREAKS,
    FIXED,
    PARAMETER,
    PARTS_OF_A_CUT_STEP,
    events_of,
    progress_of,
    triggers_of,
)
from bayesda.forward._schedule import START
from bayesda.forward._tape import CHATTERING, ENTRY, EVENT, ITINERARY, STEP
from bayesda.kernels._abi import NOT_FINITE, OK
from bayesda.kernels._drivers import at, copy, driver, fill, invoke, record_at

_CHATTER = 1e-11  # an event that fires again within this share of the run, twice running, will never stop


@driver
def _next_time(s: Any, work: Any, p: Any, number: int) -> tuple[float, int]:
    """An event's next time, and which of its times that is."""
    event, passed = events_of(s)[number], int(work[s.work.cursors + number])
    if event.times < 0 or passed == event.count:
        return np.inf, 0
    which = int(work[s.work.order + event.order + passed])
    return p[event.times + which], which


@driver
def begin(self: Any, work: Any, itinerary: Any, stop: Any, context: Any, p: Any) -> int:
    s = record_at(self, BREAKS)
    progress, t0, plan = progress_of(s, work), stop[START], record_at(itinerary, ITINERARY)
    progress.span, progress.slack, progress.stop = at(plan.times, 0)[plan.outputs - 1] - t0, plan.slack, -1
    progress.after_break = progress.after_moving = 0
    progress.cut_until, progress.next_switch, progress.stride = t0, np.inf, 1e-6 * progress.span
    fill(at(work, s.work.located), 0.0, s.mode_count)
    for trigger in triggers_of(s, work):
        trigger.level, trigger.last_time = np.inf, -np.inf
        trigger.due = trigger.leaving = trigger.repeats = 0
    for number, event in enumerate(events_of(s)):
        order, early = at(work, s.work.order + event.order), 0
        for i in range(event.count if event.times >= 0 else 0):  # by insertion, since times nearly always come in order
            time, place = p[event.times + i], i
            if np.isnan(time):
                return NOT_FINITE
            while place and p[event.times + int(order[place - 1])] > time:
                order[place] = order[place - 1]
                place -= 1
            order[place] = i
            early += time < t0 - progress.slack
        work[s.work.cursors + number] = early
    if not s.mode_count:
        return OK
    inner, unread, modes = at(work, s.work.inner), at(work, s.work.state), at(work, s.work.scans)
    status = invoke(s.first_modes, (inner, at(stop, START), context, p, unread, modes))
    copy(at(context, s.first_mode), modes, s.mode_count)
    return status


@driver
def _take_trigger(s: Any, work: Any, entry: Any, event: Any) -> int:
    trigger, progress = triggers_of(s, work)[event.trigger], progress_of(s, work)
    entry.row, entry.timing, entry.cause = event.rows, trigger.due - 1, event.trigger
    soon = entry.start - trigger.last_time <= _CHATTER * progress.span + 1e-15 * abs(entry.start)
    trigger.repeats = trigger.repeats + 1 if soon else 0
    trigger.due, trigger.leaving, trigger.last_time, trigger.level_at_root = 0, 1, entry.start, trigger.level
    return CHATTERING if trigger.repeats >= 2 else OK


@driver
def _shorten(s: Any, work: Any, entry: Any, time: float, moving: bool) -> None:
    """End the step by `time`, unless that is so near the end as to be the same time."""
    progress = progress_of(s, work)
    if time <= entry.end and moving and s.dt and entry.start >= progress.cut_until:
        progress.cut_until, progress.part = entry.end, (entry.end - entry.start) / PARTS_OF_A_CUT_STEP
    if time < entry.end:
        entry.end = time


@driver
def find(self: Any, work: Any, clock: Any, stop: Any, context: Any, p: Any, x: Any) -> int:
    """Make the entry a break if one is due at its start. Otherwise it stays a step, which may be shortened."""
    s = record_at(self, BREAKS)
    entry, progress, status = record_at(clock, ENTRY), progress_of(s, work), OK
    if s.trigger_count and (progress.after_break or progress.stop != entry.stop or not s.continuous):
        status = invoke(s.refresh_triggers, (work, clock, context, p, x))
    if s.mode_count and not status:
        status = invoke(s.find_switch, (work, clock, stop, context, p, x))
    for number, event in enumerate(events_of(s)):
        if status or entry.kind != STEP:
            break
        time, which = _next_time(s, work, p, number)
        if time <= entry.start + progress.slack:
            entry.kind, entry.index, entry.row = EVENT, number, event.rows + which * s.size
            entry.timing, entry.cause = PARAMETER if event.moving else FIXED, event.times + which
            work[s.work.cursors + number] += 1
        elif event.trigger >= 0 and triggers_of(s, work)[event.trigger].due:
            entry.kind, entry.index = EVENT, number
            status = _take_trigger(s, work, entry, event)
    progress.stop, progress.after_break = entry.stop, entry.kind != STEP
    progress.after_moving = entry.kind != STEP and entry.timing != FIXED
    if entry.kind != STEP:
        entry.end = entry.start
    elif s.continuous:
        for number, event in enumerate(events_of(s)):
            time = _next_time(s, work, p, number)[0]
            _shorten(s, work, entry, entry.end if abs(time - entry.end) <= progress.slack else time, event.moving != 0)
        _shorten(s, work, entry, progress.next_switch, s.moving_modes != 0)
        if entry.start < progress.cut_until and entry.start + 1.01 * progress.part < entry.end:
            entry.end = max(entry.start + progress.part, np.nextafter(entry.start, np.inf))
    return status
