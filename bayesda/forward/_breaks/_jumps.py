"""Making a break, and its derivatives.

With x⁺ = c(s, x⁻) at a time s, dx⁺ = c_x (dx⁻ + f⁻ ds) + c_p dp + c_t ds - f⁺ ds. If s is the root of a level g, then
ds = -(g_x dx⁻ + g_p dp) / (g_t + g_x f⁻). For a switch, c is the identity. A break's slot holds x⁻, and if its time
moves, also f⁻, f⁺ and the rate of its level.
"""

from typing import Any

import numpy as np

from bayesda.forward._breaks._records import BREAKS, FIXED, FOLLOWS, PARAMETER, ROOT, events_of
from bayesda.forward._tape import ENTRY, EVENT, SWITCH
from bayesda.kernels._abi import OK
from bayesda.kernels._drivers import at, copy, driver, fill, invoke, record_at


def slot_size(size: int) -> int:
    return 3 * size + 1


@driver
def _parts(slot: Any, size: int) -> tuple[Any, Any, Any]:
    """f⁻, f⁺, and the shift of the time for a unit change in the level."""
    return at(slot, size), at(slot, 2 * size), at(slot, 3 * size)


@driver
def _add(target: Any, source: Any, weight: float, size: int) -> None:
    for k in range(size if weight else 0):
        target[k] += weight * source[k]


@driver
def _dot(first: Any, second: Any, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += first[k] * second[k] if first[k] and second[k] else 0.0
    return total


@driver
def apply(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, x_new: Any) -> int:
    s = record_at(self, BREAKS)
    entry, inner, status = record_at(clock, ENTRY), at(work, s.work.inner), OK
    slope_before, slope_after, lag = _parts(x, s.size)
    if entry.timing != FIXED:
        status = invoke(s.tendency, (inner, clock, context, p, x, slope_before))
    if entry.timing == ROOT:
        one, rates = at(work, s.work.weight), at(work, s.work.levels)
        one[0] = 1.0
        status = status or invoke(s.level_rates, (inner, clock, context, p, x, slope_before, one, rates))
        lag[0] = -1 / rates[entry.cause] if abs(rates[entry.cause]) > 0 else 0.0
    copy(x_new, x, s.size)
    if entry.kind == SWITCH:
        context[entry.index] = entry.mode_after
    elif events_of(s)[entry.index].change:
        status = status or invoke(events_of(s)[entry.index].change, (inner, clock, context, p, x, x_new))
    else:
        _add(x_new, at(p, entry.row), 1.0, s.size)
    if entry.timing != FIXED:
        status = status or invoke(s.tendency, (inner, clock, context, p, x_new, slope_after))
    return status


@driver
def tangent(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, dp: Any, dx: Any, shift: Any) -> int:
    s = record_at(self, BREAKS)
    entry, inner, status = record_at(clock, ENTRY), at(work, s.work.inner), OK
    slope_before, slope_after, lag = _parts(x, s.size)
    if entry.timing == ROOT:
        status = invoke(s.level_derivative, (inner, clock, context, p, x, dp, dx, at(work, s.work.levels)))
        shift[0] = lag[0] * work[s.work.levels + entry.cause]
    elif entry.timing != FOLLOWS:
        shift[0] = dp[entry.cause] if entry.timing == PARAMETER else 0.0
    _add(dx, slope_before, shift[0], s.size)
    if entry.kind == SWITCH:
        context[entry.index] = entry.mode_after
    elif events_of(s)[entry.index].derivative:
        derivative = events_of(s)[entry.index].derivative
        copy(at(work, s.work.state), dx, s.size)
        status = status or invoke(derivative, (inner, clock, context, p, x, dp, at(work, s.work.state), shift, dx))
    else:
        _add(dx, at(dp, entry.row), 1.0, s.size)
    _add(dx, slope_after, -shift[0], s.size)
    return status


@driver
def adjoint(
    self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, p_bar: Any, x_bar: Any, carried: Any
) -> int:
    """`carried` is the cotangent of the shift that later breaks, which follow this one, have left."""
    s = record_at(self, BREAKS)
    entry, inner, spare = record_at(clock, ENTRY), at(work, s.work.inner), at(work, s.work.state)
    (slope_before, slope_after, lag), time_bar, status = _parts(x, s.size), at(work, s.work.weight), OK
    shift_bar = carried[0] - _dot(slope_after, x_bar, s.size) if entry.timing != FIXED else np.nan
    if entry.kind != EVENT:
        context[entry.index] = entry.mode_before
    elif events_of(s)[entry.index].derivative:
        derivative = events_of(s)[entry.index].derivative
        copy(spare, x_bar, s.size)
        status = invoke(derivative, (inner, clock, context, p, x, spare, x_bar, p_bar, time_bar))
        shift_bar += time_bar[0]
    else:
        _add(at(p_bar, entry.row), x_bar, 1.0, s.size)
    if entry.timing != FIXED:
        shift_bar += _dot(slope_before, x_bar, s.size)
    carried[0] = shift_bar if entry.timing == FOLLOWS else 0.0
    if entry.timing == PARAMETER:
        p_bar[entry.cause] += shift_bar
    elif entry.timing == ROOT:
        levels_bar = at(work, s.work.levels)
        fill(levels_bar, 0.0, s.condition_count + s.mode_count)
        levels_bar[entry.cause] = lag[0] * shift_bar
        status = status or invoke(s.level_derivative, (inner, clock, context, p, x, levels_bar, spare, p_bar))
        _add(x_bar, spare, 1.0, s.size)
    return status
