"""A member at a time, by the kernels of a single run. Any system can be run so.

Nothing is kept between the value and a derivative: a member's run is made again, and its tape stays in the cache.
Each kernel here takes a pointer to a `TURN`, and then the population's own arguments. What members share, such as a
long forcing, stays in the work space from one member to the next, so it does not add to each one's cost.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesda.forward._members._roster import INPUTS, SOURCE, STRETCH, Inputs, Roster, gather, scatter
from bayesda.forward._runs import Runs
from bayesda.forward._schedule import starts_of
from bayesda.forward._tape import SUMMARY
from bayesda.kernels._abi import OK, Kernel, record_type
from bayesda.kernels._drivers import add_multiple, at, copy, driver, driver_kernel, fill, invoke, record_at, records_at
from bayesda.kernels._layout import Layout, numbers_in

# The population's tape: what the first member to fail left, for the message.
FAILURE = Layout("member", "summary").place(member=1, summary=numbers_in(SUMMARY))

# The member's place in the roster, and whether the work space already holds what is shared. After the last member comes
# the place DONE.
TURN, DONE = np.dtype([("place", np.int64), ("has_begun", np.int64)]), -1

_MEMBER = np.dtype([(name, np.int64) for name in ("number", "rows", "outputs")])
_STRETCH_SIZE = numbers_in(STRETCH)
_WORK = Layout("input", "direction", "path", "tape", "inner")
_RECORD = record_type(
    forward=int,
    derivative=int,
    stride=int,
    members=int,
    stretches=int,
    stretch_count=int,  # for each member
    size=int,
    own=int,  # which of the inputs are not shared
    own_count=int,
    inputs=INPUTS,
    work=_WORK.dtype,
    failure=FAILURE.dtype,
)


@driver
def _stretches(s: Any, member: int) -> Any:
    return records_at(at(s.stretches, member * s.stretch_count * _STRETCH_SIZE), s.stretch_count, STRETCH)


@driver
def _place_in_u(s: Any, number: int, member: int) -> int:
    source = records_at(s.inputs.sources, s.inputs.count, SOURCE)[number]
    return source.start + member * source.stride


@driver
def _gather(s: Any, turn: Any, u: Any, member: int, own: Any) -> None:
    if not turn.has_begun:
        gather(s.inputs, u, member, own, 1)
    for number in records_at(s.own, s.own_count, np.int64):
        own[number] = u[_place_in_u(s, number, member)]
    own = at(own, s.inputs.count)
    for stretch in _stretches(s, member):
        copy(own, at(u, stretch.start), stretch.length)
        own = at(own, stretch.length)


@driver
def _move_own(s: Any, own_bar: Any, member: int, u_bar: Any) -> None:
    """The adjoint of `_gather`, but for what is shared, which is left to add up."""
    for number in records_at(s.own, s.own_count, np.int64):
        u_bar[_place_in_u(s, number, member)] += own_bar[number]
        own_bar[number] = 0.0
    own_bar = at(own_bar, s.inputs.count)
    for stretch in _stretches(s, member):
        add_multiple(at(u_bar, stretch.start), own_bar, 1.0, stretch.length)
        fill(own_bar, 0.0, stretch.length)
        own_bar = at(own_bar, stretch.length)


@driver
def _run(s: Any, work: Any, turn: Any, u: Any) -> tuple[int, int, Any]:
    """The status, the member's number, and the rows of the result that are its own."""
    member, own = records_at(s.members, turn.place + 1, _MEMBER)[turn.place], at(work, s.work.input)
    _gather(s, turn, u, member.number, own)
    arguments = (at(work, s.work.inner), own, at(work, s.work.path), at(work, s.work.tape))
    status = invoke(s.forward + turn.place * s.stride, arguments)
    return status, member.number, records_at(member.rows, member.outputs, np.int64)


@driver
def _differentiate(s: Any, work: Any, turn: Any, given: Any, result: Any) -> int:
    arguments = (at(work, s.work.inner), at(work, s.work.input), at(work, s.work.tape), given, result)
    return invoke(s.derivative + turn.place * s.stride, arguments)


@driver
def _deliver(s: Any, work: Any, rows: Any, y: Any) -> None:
    for i, row in enumerate(rows):
        copy(at(y, row * s.size), at(work, s.work.path + i * s.size), s.size)


@driver
def _forward(self: Any, work: Any, place: Any, u: Any, y: Any, tape: Any, _unused: Any) -> int:
    s, turn = record_at(self, _RECORD), record_at(place, TURN)
    if turn.place == DONE:
        return OK
    status, member, rows = _run(s, work, turn, u)
    _deliver(s, work, rows, y)
    if status:
        tape[s.failure.member] = member
        copy(at(tape, s.failure.summary), at(work, s.work.tape), s.failure.end - s.failure.summary)
    return status


@driver
def _tangent(self: Any, work: Any, place: Any, u: Any, _tape: Any, du: Any, dy: Any) -> int:
    s, turn = record_at(self, _RECORD), record_at(place, TURN)
    if turn.place == DONE:
        return OK
    status, member, rows = _run(s, work, turn, u)
    _gather(s, turn, du, member, at(work, s.work.direction))
    status = status or _differentiate(s, work, turn, at(work, s.work.direction), at(work, s.work.path))
    _deliver(s, work, rows, dy)
    return status


@driver
def _adjoint(self: Any, work: Any, place: Any, u: Any, _tape: Any, y_bar: Any, u_bar: Any) -> int:
    s, turn = record_at(self, _RECORD), record_at(place, TURN)
    if turn.place == DONE:
        scatter(s.inputs, at(work, s.work.direction), 1, 0, u_bar)
        return OK
    if not turn.has_begun:
        fill(at(work, s.work.direction), 0.0, s.work.path - s.work.direction)
    status, member, rows = _run(s, work, turn, u)
    for i, row in enumerate(rows):
        copy(at(work, s.work.path + i * s.size), at(y_bar, row * s.size), s.size)
    status = status or _differentiate(s, work, turn, at(work, s.work.path), at(work, s.work.direction))
    _move_own(s, at(work, s.work.direction), member, u_bar)
    return status


_FUNCTIONS: dict[str, Callable[..., int]] = {"forward": _forward, "tangent": _tangent, "adjoint": _adjoint}


def member_kernel(kind: str, runs: Runs, roster: Roster, inputs: Inputs) -> Kernel:
    """`kind` is "forward", "tangent" or "adjoint"."""
    table, counts = np.zeros(len(roster.numbers), _MEMBER), roster.outputs.counts
    table["number"], table["outputs"] = roster.numbers, counts
    table["rows"] = roster.rows.ctypes.data + roster.rows.itemsize * starts_of(counts)
    sources, stretches, size = inputs.sources, inputs.stretches, inputs.trace.size
    longest = len(sources) + int(stretches["length"].sum(axis=1).max())
    derivative = getattr(runs, kind)
    work = _WORK.place(
        input=longest,
        direction=longest,
        path=size * int(table["outputs"].max()),
        tape=runs.tape_size,
        inner=max(runs.forward.work_size, derivative.work_size),
    )
    kernel = driver_kernel(
        _FUNCTIONS[kind],
        _RECORD,
        int(work["end"]),
        forward=runs.forward,
        derivative=derivative,
        stride=runs.stride,
        members=table,
        stretches=stretches,
        stretch_count=stretches.shape[1],
        size=size,
        own=np.flatnonzero(sources["stride"]),
        own_count=np.count_nonzero(sources["stride"]),
        inputs={"sources": sources, "count": len(sources)},
        work=work,
        failure=FAILURE,
    )
    kernel.keep.append(roster)
    return kernel
