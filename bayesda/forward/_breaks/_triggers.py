"""Locating the moment at which an event's condition rises through zero.

The root is that of the scheme's own step, taken again to each trial time. A condition that crosses zero and returns
within a step is caught by the cubic through its values and rates at the two ends.
"""

from typing import Any

import numpy as np

from bayesda.forward._breaks._records import (
    BREAKS,
    PARTS_OF_A_CUT_STEP,
    ROOT,
    progress_of,
    triggers_of,
    unlocated_timing,
)
from bayesda.forward._tape import CHATTERING, ENTRY
from bayesda.kernels._abi import OK
from bayesda.kernels._drivers import at, driver, invoke, record_at

_MOST_TURNS, _MOST_TRIALS = 30, 200


@driver
def _read(s: Any, work: Any, time: Any, context: Any, p: Any, x: Any) -> int:
    readings = at(work, s.work.readings)
    status = invoke(s.conditions, (at(work, s.work.inner), time, context, p, x, readings))
    for i, trigger in enumerate(triggers_of(s, work)):
        trigger.new_level, trigger.new_rate = readings[i], readings[s.trigger_count + i]
    return status


@driver
def _has_risen(trigger: Any) -> bool:
    return trigger.level < 0 <= trigger.new_level


@driver
def refresh(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any) -> int:
    """Read the conditions after a break or at a stop, either of which may lift one through zero."""
    s = record_at(self, BREAKS)
    status = _read(s, work, clock, context, p, x)
    for trigger in triggers_of(s, work):
        # One that is still waiting, and that an earlier event has moved, is no longer at its own root.
        if _has_risen(trigger) or (trigger.due and trigger.new_level != trigger.level):
            trigger.due = 1 + unlocated_timing(progress_of(s, work))
        trigger.level, trigger.rate = trigger.new_level, trigger.new_rate
        trigger.leaving &= 0 <= trigger.level <= trigger.level_at_root and trigger.rate <= 0
    return status


@driver
def _hidden_turn(trigger: Any, length: float) -> float:
    """The fraction of the step at which the condition turns on the other side of zero, or close to it; else 1."""
    first, last = trigger.level, trigger.new_level
    side = 1.0 if first < 0 else -1.0
    slope, last_slope, rise = side * trigger.rate * length, side * trigger.new_rate * length, side * (last - first)
    square, cube = 3 * rise - 2 * slope - last_slope, slope + last_slope - 2 * rise
    root = np.sqrt(square**2 - 3 * cube * slope)
    turn = slope / (root - square) if square <= 0 else -(root + square) / (3 * cube)
    if (first < 0) != (last < 0) or not 0 < turn < 1:
        return 1.0
    height = turn * (slope + turn * (square + turn * cube))
    return turn if side * first + height + 0.1 * (height - max(rise, 0.0)) > 0 else 1.0


@driver
def _step_to(s: Any, work: Any, end: float, step: Any) -> int:
    clock, context, p, x, x_new, error, curve = step
    clock[1] = end
    status = invoke(s.advance, (at(work, s.work.inner), clock, context, p, x, x_new, error, curve))
    return status or _read(s, work, at(clock, 1), context, p, x_new)


@driver
def _cut_at_turns(s: Any, work: Any, entry: Any, step: Any) -> int:
    for _ in range(_MOST_TURNS):
        turn = 1.0
        for trigger in triggers_of(s, work):
            turn = min(turn, _hidden_turn(trigger, entry.end - entry.start))
        end = entry.start + turn * (entry.end - entry.start)
        if turn == 1 or not entry.start < end < entry.end:
            break
        status = _step_to(s, work, end, step)
        if status:
            return status
    return OK


@driver
def _first_risen(s: Any, work: Any) -> int:
    """The condition that has risen through zero, and did so first if each went straight; or -1."""
    first, earliest = -1, np.inf
    for i, trigger in enumerate(triggers_of(s, work)):
        fraction = trigger.level / (trigger.level - trigger.new_level)
        if _has_risen(trigger) and fraction < earliest:
            first, earliest = i, fraction
    return first


@driver
def _cut_at_root(s: Any, work: Any, entry: Any, step: Any) -> int:
    """Newton's method, kept within a bracket whose later end has a condition that has risen."""
    before, after, leader = entry.start, entry.end, _first_risen(s, work)
    resolution = 4e-16 * max(abs(before), abs(after))
    for trial in range(_MOST_TRIALS):
        trigger = triggers_of(s, work)[leader]
        if after - before <= 2 * resolution:
            break
        time = entry.end - trigger.new_level / trigger.new_rate
        if trial > 20 or not before - resolution <= time <= after + resolution:
            time = (before + after) / 2
        status = _step_to(s, work, min(max(time, before + resolution), after - resolution), step)
        if status:
            return status
        risen = _first_risen(s, work)
        if risen >= 0:
            after, leader = entry.end, risen
        else:
            before = entry.end
    return OK if entry.end == after else _step_to(s, work, after, step)


@driver
def watch(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, x_new: Any, error: Any, curve: Any) -> int:
    """After a step: cut it short at the first root within it, and mark the events that are then due."""
    s = record_at(self, BREAKS)
    entry, progress, step = record_at(clock, ENTRY), progress_of(s, work), (clock, context, p, x, x_new, error, curve)
    whole = entry.end
    status = _read(s, work, at(clock, 1), context, p, x_new) or _cut_at_turns(s, work, entry, step)
    if s.dt and entry.start >= progress.cut_until and not status and (entry.end < whole or _first_risen(s, work) >= 0):
        progress.cut_until, progress.part = whole, (whole - entry.start) / PARTS_OF_A_CUT_STEP
        end = max(entry.start + progress.part, np.nextafter(entry.start, np.inf))
        status = _step_to(s, work, end, step) or _cut_at_turns(s, work, entry, step)
    if not status and _first_risen(s, work) >= 0:
        status = _cut_at_root(s, work, entry, step)
    for trigger in triggers_of(s, work):
        if _has_risen(trigger):
            trigger.due = 1 + ROOT
        # Turned back, it came on again without ever getting below zero: its bounces have become too small to see.
        if trigger.leaving and trigger.new_level > trigger.level_at_root and trigger.new_rate > 0:
            status = status or CHATTERING
        trigger.level, trigger.rate = trigger.new_level, trigger.new_rate
        trigger.leaving &= trigger.level >= 0
    return status
