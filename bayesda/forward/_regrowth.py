"""Noticing that an element which has sunk to its floor, and so lost its digits, grows back from those alone.

An element that something else refills is unharmed. The two are told apart by setting all sunk elements to zero: one
that grows by itself then stays there.
"""

from typing import Any

from bayesda.forward._control import RISEN
from bayesda.forward._tape import REGROWN
from bayesda.kernels._abi import OK, RAISED
from bayesda.kernels._drivers import at, driver, invoke


@driver
def _emptied(s: Any, work: Any, scales: Any, x: Any) -> Any:
    emptied = at(work, s.work.slots + 2 * s.slot)
    for k, scale in enumerate(scales):
        emptied[k] = 0.0 if scale.sunk else x[k]
    return emptied


@driver
def _check_risen(s: Any, work: Any, scales: Any, clock: Any, p: Any, x: Any, x_new: Any) -> int:
    any_rose = False
    for k, scale in enumerate(scales):
        any_rose |= scale.sunk != 0 and abs(x_new[k]) > RISEN * scale.floor
    if not any_rose:
        return OK
    context, end, emptied = at(work, s.work.context), at(work, s.work.state), _emptied(s, work, scales, x)
    error, curve = at(work, s.work.spare_error), at(work, s.work.spare_curve)
    status = invoke(s.advance, (at(work, s.work.inner), clock, context, p, emptied, end, error, curve))
    for k, scale in enumerate(scales):
        if scale.sunk and abs(x_new[k]) > RISEN * scale.floor and abs(end[k]) < scale.floor and not status:
            return REGROWN
    return status & RAISED


@driver
def _check_damped(s: Any, work: Any, scales: Any, clock: Any, p: Any, x_new: Any) -> int:
    """A stiff step damps whatever grows by more than a factor e within it, so that it never rises."""
    inner, context, end = at(work, s.work.inner), at(work, s.work.context), at(clock, 1)
    slope, emptied_slope, is_known = at(work, s.work.state), at(work, s.work.spare_error), False
    status = invoke(s.tendency, (inner, end, context, p, x_new, slope))
    for k, scale in enumerate(scales):
        if scale.sunk and x_new[k] and slope[k] / x_new[k] * (clock[1] - clock[0]) > 1 and not status:
            if not is_known:
                status = invoke(s.tendency, (inner, end, context, p, _emptied(s, work, scales, x_new), emptied_slope))
            is_known = True
            if emptied_slope[k] == 0 and not status:
                return REGROWN
    return status & RAISED


@driver
def check_sunk(s: Any, work: Any, scales: Any, clock: Any, p: Any, x: Any, x_new: Any) -> int:
    """After a step that was accepted: return `REGROWN` if the run must be made again with no floor."""
    for k, scale in enumerate(scales):
        scale.sunk &= abs(x[k]) <= RISEN * scale.floor
    status = _check_risen(s, work, scales, clock, p, x, x_new)
    return status or (_check_damped(s, work, scales, clock, p, x_new) if s.tendency else OK)
