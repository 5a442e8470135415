"""Cutting a step short, so that it hides no crossing and ends at the first break within it.

Each watched number is read at both ends, with its rate, which gives a cubic. A third reading inside the step gives that
cubic's error. The step stands if, within that error, every number stays in its band or moves one way only. Readings of
the state come from the scheme's own step, taken again to each trial time.
"""

from typing import Any

import numpy as np

from bayesda.forward._breaks._judging import CLEARLY, distance_outside, has_risen
from bayesda.forward._breaks._records import (
    BREAKS,
    CONDITION,
    END,
    GUIDE,
    MODE,
    READING_SIZE,
    START,
    TRIAL,
    WATCHER,
    items_of,
    memory_of,
    progress_of,
    readings_of,
    take_in_parts,
)
from bayesda.forward._rounding import EPSILON
from bayesda.forward._tape import ENTRY
from bayesda.kernels._abi import OK
from bayesda.kernels._drivers import at, copy, driver, invoke, record_at

_INSIDE = 0.382  # off the middle, where a symmetric wave would look like its cubic
_SHORTEST = 1e-15  # as a share of the run; a step this short stands, since nothing resolves a jump or a pole
_MOST_GROWTH = 4.0  # from one step to the next, so that what is resolved stays so
_NEWTON_TRIALS, _MOST_TRIALS = 20, 200


@driver
def _read_at(s: Any, work: Any, watcher: Any, step: Any, time: float) -> int:
    """Take the `TRIAL` reading."""
    entry, context, p, x = step
    clock, inner, slot, state = at(work, s.work.clock), at(work, s.work.inner), at(work, s.work.slot), x
    clock[0], clock[1], status = entry.start, time, OK
    if watcher.takes_steps:
        copy(slot, x, s.size)
        state, error, curve = at(work, s.work.state), at(work, s.work.error), at(work, s.work.curve)
        status = invoke(s.advance, (inner, clock, context, p, slot, state, error, curve))
    return status or invoke(watcher.read, (inner, at(clock, 1), context, p, state, readings_of(watcher, work, TRIAL)))


@driver
def _end_at_trial(watcher: Any, work: Any, entry: Any, time: float) -> None:
    entry.end, trial = time, at(readings_of(watcher, work, TRIAL), 0)
    copy(at(readings_of(watcher, work, END), 0), trial, watcher.count * READING_SIZE)


@driver
def _is_resolved(role: int, first: Any, inside: Any, last: Any, length: float) -> bool:
    """The cubic is ``first.value + θ (slope + θ (square + θ cube))``. What is not a number cannot be judged."""
    slope, last_slope, rise = first.rate * length, last.rate * length, last.value - first.value
    square, cube = 3 * rise - 2 * slope - last_slope, slope + last_slope - 2 * rise
    value_error = first.value + _INSIDE * (slope + _INSIDE * (square + _INSIDE * cube)) - inside.value
    slope_error = slope + _INSIDE * (2 * square + 3 * _INSIDE * cube) - inside.rate * length
    error = 3 * abs(value_error) + abs(slope_error)  # about three times the largest, if the truth is a quintic
    if not error < np.inf:
        return True
    least, most = min(first.value, last.value), max(first.value, last.value)
    scale = max(abs(slope), abs(square), abs(cube))  # the squares of very small or large numbers do not exist
    root = scale * np.sqrt((square / scale) ** 2 - 3 * (cube / scale) * (slope / scale))
    stable_sum = -(square + (root if square > 0 else -root))
    for turn in (stable_sum / (3 * cube), slope / stable_sum):
        if 0 < turn < 1:
            extreme = first.value + turn * (slope + turn * (square + turn * cube))
            least, most = min(least, extreme), max(most, extreme)
    bulge = (most - least) - abs(rise)  # a kink may stand out from the ends by three times as much as its cubic
    margin = error + 2 * bulge + CLEARLY * (EPSILON * scale - min(first.noise, inside.noise, last.noise))
    if not (least - margin < first.lower or most + margin > first.upper):
        return True
    way, bend = 1.0 if rise > 0 else -1.0, -square / (3 * cube)
    slowest = min(way * slope, way * last_slope, way * (slope + bend * square) if 0 < bend < 1 else np.inf)
    return role != GUIDE and slowest > 2 * error


@driver
def _resolve(s: Any, work: Any, watcher: Any, step: Any) -> int:
    """Shorten the step until it stands. The `END` reading is that of its end, before and after."""
    entry, context, progress = step[0], step[1], progress_of(s, work)
    first, trial, last = (
        readings_of(watcher, work, START),
        readings_of(watcher, work, TRIAL),
        readings_of(watcher, work, END),
    )
    while entry.end - entry.start > _SHORTEST * (progress.span or progress.first_step) + 16 * EPSILON * abs(
        entry.start
    ):
        length = entry.end - entry.start
        status, stands = _read_at(s, work, watcher, step, entry.start + _INSIDE * length), True
        for i, item in enumerate(items_of(watcher)):
            is_freed = item.role == MODE and np.isnan(context[item.index])
            stands &= is_freed or _is_resolved(item.role, first[i], trial[i], last[i], length)
        if stands or status:
            return status
        _end_at_trial(watcher, work, entry, entry.start + _INSIDE * length)
        progress.stride = _MOST_GROWTH * (entry.end - entry.start)
    return OK


@driver
def _first_crossed(s: Any, work: Any, watcher: Any, context: Any, which: int) -> tuple[int, bool]:
    """Find the item that crossed first if each went straight, or -1; and whether all that did are at their roots."""
    leader, earliest, at_roots = -1, np.inf, True
    for i, item in enumerate(items_of(watcher)):
        first, now = readings_of(watcher, work, START)[i], readings_of(watcher, work, which)[i]
        if item.role == CONDITION and has_risen(memory_of(s, work, item), now):
            beyond = now.value
        elif item.role == MODE and abs(now.outcome - context[item.index]) > 0:
            beyond = distance_outside(now)
        else:
            continue
        at_roots &= beyond <= CLEARLY / 2 * now.noise
        fraction = 1 - beyond / abs(now.value - first.value)
        if leader < 0 or fraction < earliest:
            leader, earliest = i, fraction
    return leader, at_roots


@driver
def _time_to_root(role: int, crossed: Any, now: Any) -> float:
    """Newton's step, aimed just past the bound that the reading `crossed` is beyond."""
    if role == CONDITION or crossed.value >= crossed.upper:
        return ((0.0 if role == CONDITION else now.upper) + 2 * now.noise - now.value) / now.rate
    return (now.lower - 2 * now.noise - now.value) / now.rate


@driver
def _cut_at_root(s: Any, work: Any, watcher: Any, step: Any) -> int:
    """Newton's method, kept within a bracket whose later end, the step's, is past a crossing."""
    entry, context = step[0], step[1]
    leader, at_roots = _first_crossed(s, work, watcher, context, END)
    before, time, latest = entry.start, entry.end, END
    for trial in range(_MOST_TRIALS if leader >= 0 else 0):
        resolution = EPSILON * max(abs(before), abs(entry.end), _SHORTEST * progress_of(s, work).first_step)
        if at_roots or entry.end - before <= 2 * resolution:
            break
        crossed, now = readings_of(watcher, work, END)[leader], readings_of(watcher, work, latest)[leader]
        time += _time_to_root(items_of(watcher)[leader].role, crossed, now)
        if trial > _NEWTON_TRIALS or not before - resolution <= time <= entry.end + resolution:
            time = (before + entry.end) / 2
        time, latest = min(max(time, before + resolution), entry.end - resolution), TRIAL
        status = _read_at(s, work, watcher, step, time)
        if status:
            return status
        found, is_close = _first_crossed(s, work, watcher, context, TRIAL)
        if found < 0:
            before = time
        else:
            leader, at_roots = found, is_close
            _end_at_trial(watcher, work, entry, time)
    return OK


@driver
def cut_step(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, x_new: Any, watching: Any) -> int:
    """Move the step's end, for the watcher that `watching` points to. `x_new` is the state at its present end."""
    s, watcher = record_at(self, BREAKS), record_at(watching, WATCHER)
    entry, progress = record_at(clock, ENTRY), progress_of(s, work)
    step, last = (entry, context, p, x), readings_of(watcher, work, END)
    status = invoke(watcher.read, (at(work, s.work.inner), at(clock, 1), context, p, x_new, last))
    status = status or _resolve(s, work, watcher, step)
    has_break = not status and _first_crossed(s, work, watcher, context, END)[0] >= 0
    if has_break and (s.condition_count or s.moving_modes) and take_in_parts(s, progress, entry.start, entry.end):
        end = max(entry.start + progress.part, np.nextafter(entry.start, np.inf))
        status = _read_at(s, work, watcher, step, end)
        _end_at_trial(watcher, work, entry, end)
    progress.stride = max(progress.stride, _MOST_GROWTH * (entry.end - entry.start))
    return status or _cut_at_root(s, work, watcher, step)


@driver
def watch(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, x_new: Any, error: Any, curve: Any) -> int:
    """After a step: cut it for what is read from the state, and if so take it again."""
    s, entry = record_at(self, BREAKS), record_at(clock, ENTRY)
    whole = entry.end
    status = invoke(s.cut_step, (work, clock, context, p, x, x_new, s.of_state))
    if status or entry.end == whole:
        return status
    return invoke(s.advance, (at(work, s.work.inner), clock, context, p, x, x_new, error, curve))
