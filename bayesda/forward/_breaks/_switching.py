"""Locating the changes of a tendency's switches.

They depend on the time alone, so the search runs ahead of the steps with a stride of its own. The stride is kept short
enough for each switch's course to be nearly straight beside its distance from a change, so no pulse lies within it.
"""

from typing import Any

import numpy as np

from bayesda.forward._breaks._records import BREAKS, FIXED, ROOT, progress_of, time_argument, unlocated_timing
from bayesda.forward._schedule import END
from bayesda.forward._tape import ENTRY, SWITCH
from bayesda.kernels._abi import OK
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import at, driver, invoke, record_at

_OUTCOMES, _COURSES, _MARGINS = 0, 1, 2
_INSIDE = 0.382  # off the middle, where a symmetric wave would look straight
_SHORTEST_STRIDE = 1e-10


@driver
def _part(s: Any, work: Any, scan: int, part: int) -> Any:
    return at(work, s.work.scans + (3 * scan + part) * s.mode_count)


@driver
def _scan(s: Any, work: Any, time: float, context: Any, p: Any, x: Any, scan: int) -> int:
    result = _part(s, work, scan, _OUTCOMES)
    return invoke(s.scan, (at(work, s.work.inner), time_argument(s, work, time), context, p, x, result))


@driver
def _differs(s: Any, work: Any, context: Any, scan: int, j: int) -> bool:
    return abs(_part(s, work, scan, _OUTCOMES)[j] - context[s.first_mode + j]) > 0


@driver
def _any_differs(s: Any, work: Any, context: Any, scan: int) -> bool:
    found = False
    for j in range(s.mode_count):
        found |= _differs(s, work, context, scan, j)
    return found


@driver
def _is_bent(s: Any, work: Any) -> bool:
    first, inside, last = _part(s, work, 0, _COURSES), _part(s, work, 1, _COURSES), _part(s, work, 2, _COURSES)
    bent = False
    for j in range(s.mode_count):
        rise = last[j] - first[j]
        room = max(min(_part(s, work, 0, _MARGINS)[j], _part(s, work, 2, _MARGINS)[j]), abs(rise) / 2)
        bent |= abs(inside[j] - first[j] - _INSIDE * rise) > 0.1 * room + 1e-14 * abs(first[j])
    return bent


@driver
def _bisect(s: Any, work: Any, before: float, after: float, context: Any, p: Any, x: Any) -> int:
    progress, status = progress_of(s, work), OK
    while not status and after - before > 1e-17 * progress.span and before < (before + after) / 2 < after:
        middle = (before + after) / 2
        status = _scan(s, work, middle, context, p, x, 0)
        before, after = (before, middle) if _any_differs(s, work, context, 0) else (middle, after)
    progress.next_switch = after
    return status


@driver
def _search(s: Any, work: Any, until: float, limit: float, context: Any, p: Any, x: Any) -> int:
    progress, status, strides = progress_of(s, work), OK, 0
    while progress.clear_until < until and progress.next_switch == np.inf and not status:
        first = progress.clear_until
        shortest = _SHORTEST_STRIDE * progress.span + 1e-14 * abs(first)
        last = min(first + max(progress.stride, shortest), limit)
        inside, strides = first + _INSIDE * (last - first), strides + 1
        for scan, time in enumerate((first, inside, last)):
            status = status or _scan(s, work, time, context, p, x, scan)
        if progress.stride > shortest and _is_bent(s, work):
            progress.stride = (last - first) / 4
        elif _any_differs(s, work, context, 1) or _any_differs(s, work, context, 2):
            status = status or _bisect(
                s, work, first, inside if _any_differs(s, work, context, 1) else last, context, p, x
            )
        else:
            progress.clear_until = last
            progress.stride = min(max(progress.stride, 2 * (last - first)), s.longest_stride * progress.span)
        status = status or (OK if strides % 64 else poll())
    return status


@driver
def find_switch(self: Any, work: Any, clock: Any, stop: Any, context: Any, p: Any, x: Any) -> int:
    """Modes change one at a time: each that was located, and after it those that it brings about."""
    s = record_at(self, BREAKS)
    entry, progress, located = record_at(clock, ENTRY), progress_of(s, work), at(work, s.work.located)
    arrived = entry.start >= progress.next_switch
    if arrived or progress.after_break or progress.stop != entry.stop:
        status = _scan(s, work, entry.start, context, p, x, 0)
        if status:
            return status
        chosen, progress.clear_until, progress.next_switch = -1, entry.start, np.inf
        for j in range(s.mode_count - 1, -1, -1):
            differs = _differs(s, work, context, 0, j)
            located[j] = differs and (arrived or located[j] != 0)
            if differs and (chosen < 0 or located[chosen] or not located[j]):
                chosen = j
        if chosen >= 0:
            entry.kind, entry.index, entry.cause = SWITCH, s.first_mode + chosen, s.trigger_count + chosen
            entry.timing = (ROOT if s.moving_modes else FIXED) if located[chosen] else unlocated_timing(progress)
            entry.mode_before, entry.mode_after = context[entry.index], _part(s, work, 0, _OUTCOMES)[chosen]
            return OK
    return _search(s, work, entry.end, stop[END], context, p, x)
