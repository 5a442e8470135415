"""`Event`: a sudden change of the state."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayesda.errors import InputError
from bayesda.forward._arguments import as_members, as_tensor, as_times, holds_tensor
from bayesda.kernels._abi import Shape
from bayesda.kernels._graphs import is_fixed, is_random, shape_of, value_of

# While a window of a cycle is being built: from an event's times to those that the window before has left to fire.
STILL_DUE = ContextVar[Callable[[Variable], Variable] | None]("still_due", default=None)


class Event:
    """A sudden change of the state, such as a dose, a harvest or a reset. Pass it in a system's `events`.

    Events that coincide fire in the order given. An output at an event's time shows the state after it. Times before
    `t0`, or after the last output, are not reached.

    Parameters
    ----------
    at : array_like, tensor or callable
        The times, in any order: numbers, `pm.Data` or unknowns. Or a function ``at(t, x, p)`` of one number, which
        fires each time that it rises through zero, or is lifted through zero by another event. A comparison fires when
        it becomes true. A condition that is zero at `t0` fires as soon as it rises: at `t0`, if it is rising then.
    change : array_like, tensor or callable
        A row for each time, which is added to the state; for a condition, the one row. Or a function
        ``change(t, x, p)`` that returns the new state.
    member : array_like of int, optional
        Under `each`, whose event each time is. Without it, every member has every time.

    Examples
    --------
    >>> doses = Event([0, 12, 24], [[100, 0]] * 3)
    >>> spike = Event(lambda t, x, p: x[0] - 1, lambda t, x, p: 0 * x)
    """

    def __init__(self, at: Any, change: Any, *, member: Any = None) -> None:
        self._condition = at if callable(at) else None
        self._times: Variable | None
        self._times, self._is_single = (None, True) if callable(at) else _times(at)
        self._function = change if callable(change) else None
        self._rows = None if callable(change) else as_tensor(change, "The change of an Event").astype("float64")
        self._count = 1 if self._times is None else shape_of(self._times)[0]
        self._member = None if member is None else as_members(member, "The member of an Event")
        if self._member is not None and self._times is None:
            raise InputError("An Event on a condition holds for every member, so it takes no member. Use own values.")
        if self._member is not None and self._member.size != self._count:
            raise InputError(f"An Event has {self._count} times but {self._member.size} members. Give one for each.")


def by_interval(events: Any, shape: Shape, t0: float, starts: np.ndarray, ends: np.ndarray) -> list[Event]:
    """Give each known time to the interval that it lies in or ends, so that members in sequence meet it once."""
    result = []
    for event in occurrences(events, shape):
        if event.times is None or event.moving:
            at = event.condition or event.times
            result.append(Event(at, event.function or (event.rows if event.moving else event.rows[0])))  # type: ignore[index]
            continue
        if not is_fixed(event.times):
            raise InputError("The times of an Event in a Trajectory cannot be pm.Data. Give them as numbers.")
        times = value_of(event.times)
        if (
            kept := np.flatnonzero(((times > starts[0]) | (times == t0) & (starts[0] == t0)) & (times <= ends[-1]))
        ).size:
            change = event.function or _reordered(event.rows, kept)
            result.append(Event(times[kept], change, member=ends.searchsorted(times[kept])))
    return result


def _times(at: Any) -> tuple[Variable, bool]:
    """As a vector, and whether one time was given bare."""
    what = "The times of an Event"
    times = as_tensor(at if holds_tensor(at) else as_times(at, what), what).astype("float64")
    if times.ndim > 1:
        raise InputError(f"{what} must be a flat list. Under each, say whose each time is with member=.")
    return pt.atleast_1d(times), times.ndim == 0


@dataclass(frozen=True)
class Occurrences:
    """An event as one run meets it. If it has `counts`, its times and rows are those of each member in turn."""

    condition: Callable[..., Any] | None
    times: Variable | None
    count: int
    moving: bool
    function: Callable[..., Any] | None
    rows: Variable | None
    counts: np.ndarray | None


def _rows(event: Event, shape: Shape) -> Variable | None:
    if event._rows is None:
        return None
    given, wanted = shape_of(event._rows), (event._count, *shape)
    one_number_each = math.prod(shape) == 1 and given == (event._count,)
    if given == wanted or one_number_each or (event._is_single and given == shape) or not math.prod(given) + wanted[0]:
        return event._rows.reshape(wanted)
    if given == () and math.prod(shape) == 1:
        return pt.broadcast_to(event._rows, wanted)
    raise InputError(
        f"The change of an Event has shape {given}, but {wanted} is needed: a row for each time, of the state's shape. "
        "Put zeros where an element does not change, or give a function of (t, x, p) that returns the new state."
    )


def _by_member(event: Event, rows: Variable | None, members: int) -> tuple[Variable, Variable | None, np.ndarray]:
    assert event._member is not None and event._times is not None
    if event._member.max(initial=0) >= members:
        raise InputError(f"An Event names member {event._member.max()}, but x0 has {members}. Count them from 0.")
    order = np.argsort(event._member, kind="stable")
    times, rows = (None if part is None else _reordered(part, order) for part in (event._times, rows))
    return times, rows, np.bincount(event._member, minlength=members)


def _reordered(values: Variable, order: np.ndarray) -> Variable:
    if is_fixed(values):
        return pt.constant(value_of(values)[order])
    return pt.specify_shape(values, shape_of(values))[order]


def _on_the_state(condition: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse a condition on time alone, which is zero for both of two windows where it is zero on their edge."""

    def checked(t: Variable, x: Variable, p: Any) -> Any:
        found = condition(t, x, p)
        if isinstance(found, Variable) and x not in ancestors([found]):
            raise InputError(
                "The condition of an Event does not read the state, so on the edge between two windows it could fire "
                "in both. Give the Event its times instead."
            )
        return found

    return checked


def occurrences(events: Any, shape: Shape, members: int | None = None) -> list[Occurrences]:
    """For a state of `shape`; under `each`, of so many `members`."""
    events = [events] if isinstance(events, Event) else [] if events is None else events
    if not isinstance(events, list | tuple) or not all(isinstance(event, Event) for event in events):
        raise InputError(f"events must be a list of bayesda.Event, but is {events!r:.200}.")
    found = []
    for event in events:
        if event._member is not None and members is None:
            raise InputError("An Event has a member, but this is one run. Use system.each, or leave member out.")
        condition, times, rows, counts = event._condition, event._times, _rows(event, shape), None
        moving = times is not None and is_random(times)
        if event._count and event._member is not None and members is not None:
            times, rows, counts = _by_member(event, rows, members)
        if (still_due := STILL_DUE.get()) is not None:
            times, condition = None if times is None else still_due(times), condition and _on_the_state(condition)
        if event._count:
            found.append(Occurrences(condition, times, event._count, moving, event._function, rows, counts))
    return found
