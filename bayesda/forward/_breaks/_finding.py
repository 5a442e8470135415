"""Before each step: whether a break is due now, and otherwise how far the step may go."""

from typing import Any

import numpy as np

from bayesda.forward._breaks._records import (
    BREAKS,
    FIXED,
    FOLLOWS,
    NOT_DUE,
    PARAMETER,
    ROOT,
    events_of,
    memories_of,
    progress_of,
    take_in_parts,
)
from bayesda.forward._schedule import START
from bayesda.forward._tape import CHATTERING, ENTRY, EVENT, EVENT_PLACES, ITINERARY, STEP, SWITCH
from bayesda.kernels._abi import NOT_FINITE, OK
from bayesda.kernels._drivers import at, driver, invoke, record_at, records_at

_CHATTER = 1e-11  # an event that fires again within this share of the run, twice running, will never stop
_FLIPS_OF_A_SLIDE = 6  # a mode that changes so often, while its course stays within rounding, is sliding
_STALLED = 1e-6  # a level whose rate a break has cut to this share of what it was no longer gives a time of its own


@driver
def _places(s: Any, work: Any) -> Any:
    return records_at(progress_of(s, work).places, s.event_count, EVENT_PLACES)


@driver
def _next_time(s: Any, work: Any, p: Any, number: int) -> tuple[float, int]:
    """An event's next time, and which of its times that is."""
    places, passed = _places(s, work)[number], int(work[s.work.cursors + number])
    if passed == places.count:
        return np.inf, 0
    which = int(work[s.work.order + places.order + passed])
    return p[places.times + which], which


@driver
def begin(self: Any, work: Any, itinerary: Any, stop: Any, context: Any, p: Any, x: Any) -> int:
    s = record_at(self, BREAKS)
    progress, t0, plan = progress_of(s, work), stop[START], record_at(itinerary, ITINERARY)
    progress.span, progress.slack, progress.stop = plan.span, plan.slack, -1
    progress.places, progress.after_break, progress.after_moving, progress.cut_until = plan.places, 0, 0, t0
    progress.first_step = plan.first_step
    progress.stride = plan.first_step if s.cut_step and not s.dt else np.inf
    for number, places in enumerate(_places(s, work)):
        order, early = at(work, s.work.order + places.order), 0
        for i in range(places.count):  # by insertion, since times nearly always come in order
            time, place = p[places.times + i], i
            if np.isnan(time):
                return NOT_FINITE
            while place and p[places.times + int(order[place - 1])] > time:
                order[place] = order[place - 1]
                place -= 1
            order[place] = i
            early += time < t0 - progress.slack
        work[s.work.cursors + number] = early
    return invoke(s.arm, (work, at(stop, START), context, p, x)) if s.arm else OK


@driver
def _take(progress: Any, entry: Any, memory: Any, cause: int) -> None:
    is_stalled = progress.after_moving and abs(memory.rate) <= _STALLED * abs(memory.arrival_rate)
    entry.timing, entry.cause = FOLLOWS if memory.due == ROOT and is_stalled else memory.due, cause
    memory.due, memory.level_at_break, memory.last_time = NOT_DUE, memory.level, entry.start


@driver
def _take_condition(s: Any, work: Any, entry: Any, number: int) -> int:
    memory, progress = memories_of(s, work)[number], progress_of(s, work)
    soon = entry.start - memory.last_time <= _CHATTER * progress.span + 1e-15 * abs(entry.start)
    memory.repeats, memory.leaving = memory.repeats + 1 if soon else 0, True
    _take(progress, entry, memory, number)
    return CHATTERING if memory.repeats >= 2 else OK


@driver
def _take_mode(s: Any, work: Any, entry: Any, context: Any) -> int:
    """Modes change one at a time: each that was located, and after them those that they bring about."""
    memories, chosen = memories_of(s, work), -1
    for number in range(s.condition_count, len(memories)):
        due = memories[number].due
        if due != NOT_DUE and (chosen < 0 or (due == ROOT and memories[chosen].due != ROOT)):
            chosen = number
    if chosen < 0:
        return OK
    memory = memories[chosen]
    entry.kind, entry.index = SWITCH, s.first_mode + chosen - s.condition_count
    _take(progress_of(s, work), entry, memory, chosen)
    memory.repeats += 1
    is_sliding = memory.repeats >= _FLIPS_OF_A_SLIDE and s.report_sliding
    entry.mode_before, entry.mode_after = context[entry.index], np.nan if is_sliding else memory.outcome
    return invoke(s.report_sliding, (work, entry)) if is_sliding else OK


@driver
def _take_event(s: Any, work: Any, entry: Any, p: Any) -> int:
    for number, event in enumerate(events_of(s)):
        (time, which), places = _next_time(s, work, p, number), _places(s, work)[number]
        is_time = time <= entry.start + progress_of(s, work).slack
        if is_time or (event.condition >= 0 and memories_of(s, work)[event.condition].due != NOT_DUE):
            entry.kind, entry.index, entry.row = EVENT, number, places.rows + which * s.size
            entry.timing, entry.cause = PARAMETER if event.moving else FIXED, places.times + which
            work[s.work.cursors + number] += is_time
            return OK if is_time else _take_condition(s, work, entry, event.condition)
    return OK


@driver
def _shorten(s: Any, work: Any, entry: Any, p: Any) -> None:
    """End the step by the next event's time, unless that is so near the end as to be the same time."""
    progress = progress_of(s, work)
    for number, event in enumerate(events_of(s)):
        time = _next_time(s, work, p, number)[0]
        if event.moving and time <= entry.end + progress.slack:
            take_in_parts(s, progress, entry.start, entry.end)
        entry.end = time if time < entry.end - progress.slack else entry.end
    longest = min(progress.stride, progress.part if entry.start < progress.cut_until else np.inf)
    if entry.start + 1.01 * longest < entry.end:
        entry.end = max(entry.start + longest, np.nextafter(entry.start, np.inf))


@driver
def find(self: Any, work: Any, clock: Any, stop: Any, context: Any, p: Any, x: Any) -> int:
    """Make the entry a break if one is due at its start. Otherwise it stays a step, which may be shortened."""
    s = record_at(self, BREAKS)
    entry, progress = record_at(clock, ENTRY), progress_of(s, work)
    status = invoke(s.judge, (work, clock, context, p, x)) if s.judge else OK
    status = status or _take_mode(s, work, entry, context)
    if entry.kind == STEP and not status:
        status = _take_event(s, work, entry, p)
    progress.stop, progress.after_break = entry.stop, entry.kind != STEP
    progress.after_moving = entry.kind != STEP and entry.timing != FIXED
    if entry.kind != STEP:
        entry.end = entry.start
    elif s.continuous and entry.start < entry.end and not status:
        _shorten(s, work, entry, p)
        status = invoke(s.cut_step, (work, clock, context, p, x, x, s.of_time)) if s.of_time.count else OK
    return status
