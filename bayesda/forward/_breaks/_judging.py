"""Between two entries of a run: which conditions have risen, and which modes are out of date.

A condition is armed while it is below zero, and fires when it rises. One that starts at zero is armed too, and so is
one that falls to zero and rests there, as a comparison does.
"""

from typing import Any

import numpy as np

from bayesda.forward._breaks._records import (
    BREAKS,
    CONDITION,
    FIXED,
    MODE,
    NOT_DUE,
    ROOT,
    START,
    items_of,
    memories_of,
    memory_of,
    progress_of,
    readings_of,
    unlocated_timing,
)
from bayesda.forward._rounding import EPSILON, UNDERFLOW
from bayesda.forward._tape import CHATTERING, ENTRY
from bayesda.kernels._abi import OK
from bayesda.kernels._drivers import at, copy, driver, invoke, record_at

CLEARLY = 8.0  # a value is clear of a bound if it is this many times its rounding error away


@driver
def _tick(s: Any, time: float) -> float:
    """Two times this close differ by rounding."""
    return 8 * EPSILON * abs(time) * s.continuous


@driver
def has_risen(memory: Any, reading: Any) -> bool:
    """A condition that only creeps up to zero, until rounding closes the gap, has not risen."""
    return memory.armed != 0 and (reading.value > reading.noise or (reading.value >= 0 and memory.was_below != 0))


@driver
def distance_outside(reading: Any) -> float:
    """How far a value is outside its band; negative if it is inside."""
    return max(reading.lower - reading.value, reading.value - reading.upper)


@driver
def _read_both(s: Any, work: Any, time: Any, context: Any, p: Any, x: Any) -> int:
    status = OK
    for watcher in (s.of_time, s.of_state):
        if watcher.count:
            status |= invoke(
                watcher.read, (at(work, s.work.inner), time, context, p, x, readings_of(watcher, work, START))
            )
    return status


@driver
def _arm_at(s: Any, work: Any, time: float, context: Any, p: Any, x: Any) -> int:
    """Set the modes for this point, and arm the conditions that are not above zero there."""
    clock, modes, status = at(work, s.work.clock), at(work, s.work.levels), OK
    clock[0] = time
    if s.mode_count:
        status = invoke(s.first_modes, (at(work, s.work.inner), clock, context, p, x, modes))
        copy(at(context, s.first_mode), modes, s.mode_count)
    status = status or _read_both(s, work, clock, context, p, x)
    for watcher in (s.of_time, s.of_state):
        for i, reading in enumerate(readings_of(watcher, work, START)):
            if items_of(watcher)[i].role == CONDITION:
                memory = memory_of(s, work, items_of(watcher)[i])
                memory.armed |= reading.value <= reading.noise
                memory.was_below |= reading.value < 0 and not s.continuous
    return status


@driver
def arm(self: Any, work: Any, t0: Any, context: Any, p: Any, x: Any) -> int:
    """Start as if the run had been under way a moment before, so that a condition which turns true at t0 fires."""
    s = record_at(self, BREAKS)
    for memory in memories_of(s, work):
        memory.armed = memory.was_below = memory.leaving = memory.repeats = 0
        memory.due, memory.last_time, memory.level_at_break, memory.level = NOT_DUE, -np.inf, np.inf, 0.0
    earlier, status = at(work, s.work.state), OK
    if s.condition_count and (s.mode_count or not s.continuous):
        status = _arm_at(s, work, t0[0], context, p, x)
        status = status or invoke(s.tendency, (at(work, s.work.inner), t0, context, p, x, earlier))
        for k in range(s.size):
            heading = earlier[k] if s.continuous else earlier[k] - x[k]
            earlier[k] = x[k] - ((heading > 0) - (heading < 0)) * (4 * EPSILON * abs(x[k]) + UNDERFLOW)
        status = status or _arm_at(s, work, t0[0] - 8 * EPSILON * abs(t0[0]) - UNDERFLOW, context, p, earlier)
    return status or _arm_at(s, work, t0[0], context, p, x)


@driver
def _timing(s: Any, progress: Any, entry: Any, reading: Any, distance: float) -> int:
    """Of a break that has just become due. At a stop, a forcing's jump may have brought it about."""
    is_at_root = abs(distance) <= CLEARLY * reading.noise + abs(reading.rate) * _tick(s, entry.start)
    by_a_step = s.continuous and not progress.after_break and (progress.stop == entry.stop or is_at_root)
    return ROOT if by_a_step else unlocated_timing(progress)


@driver
def _note(progress: Any, memory: Any, reading: Any) -> None:
    if memory.due != NOT_DUE and progress.after_break and reading.value != memory.level:
        memory.due = unlocated_timing(progress)  # an earlier break has moved it off its own root
    memory.level, memory.rate = reading.value, reading.rate
    memory.arrival_rate = memory.arrival_rate if progress.after_break else reading.rate


@driver
def _judge_mode(s: Any, progress: Any, entry: Any, memory: Any, reading: Any, mode: float) -> None:
    _note(progress, memory, reading)
    memory.outcome = reading.outcome
    if not abs(reading.outcome - mode) > 0:
        memory.due = NOT_DUE
    elif memory.due == NOT_DUE:
        timing = _timing(s, progress, entry, reading, distance_outside(reading))
        memory.due = FIXED if timing == ROOT and not s.moving_modes else timing
    rounding = CLEARLY * reading.noise + abs(reading.rate) * _tick(s, entry.start)
    if not abs(reading.value - memory.level_at_break) <= 4 * rounding:
        memory.repeats = 0


@driver
def _judge_condition(s: Any, progress: Any, entry: Any, memory: Any, reading: Any) -> int:
    value, rate, status = reading.value, reading.rate, OK
    ahead = max(rate, 0.0) * _tick(s, entry.start)
    has_come_to_rest = memory.level > 0 and value == 0 and rate == 0
    _note(progress, memory, reading)
    if has_risen(memory, reading) or (memory.armed and s.continuous and rate > 0 and value + ahead >= 0):
        memory.due, memory.armed = _timing(s, progress, entry, reading, value), False
    is_below = value + 2 * ahead < -CLEARLY * reading.noise
    memory.rate_below = rate if is_below else memory.rate_below
    memory.was_below = is_below or (memory.was_below != 0 and value < 0 and rate >= 0.9 * memory.rate_below)
    memory.armed |= is_below or has_come_to_rest
    # Turned back, it came on again without ever getting below zero: its bounces have become too small to see.
    if memory.leaving and not progress.after_break and value > memory.level_at_break and rate > 0:
        status = CHATTERING
    is_turned_back = not progress.after_break or (value <= memory.level_at_break and rate <= 0)
    memory.leaving &= s.continuous and not memory.armed and is_turned_back
    return status


@driver
def judge(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any) -> int:
    """Read all that is watched at the start of an entry, and mark the breaks that are due."""
    s = record_at(self, BREAKS)
    entry, progress, modes_are_changing = record_at(clock, ENTRY), progress_of(s, work), False
    status = _read_both(s, work, clock, context, p, x)
    for role in range(MODE, CONDITION - 1, -1):
        for watcher in (s.of_time, s.of_state):
            for i, item in enumerate(items_of(watcher)):
                reading = readings_of(watcher, work, START)[i]
                if item.role == role == MODE:
                    _judge_mode(s, progress, entry, memory_of(s, work, item), reading, context[item.index])
                    modes_are_changing |= progress.after_break != 0 and memory_of(s, work, item).due != NOT_DUE
                elif item.role == role and not modes_are_changing:  # half of a change of modes means nothing
                    status = status or _judge_condition(s, progress, entry, memory_of(s, work, item), reading)
    return status
