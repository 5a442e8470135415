"""A block of members at a time, one in each vector lane, each with its own clock.

A lane's numbers are interleaved with the others': number k of lane l is at ``k * LANES + l``. Each kernel takes a
pointer to the block's first place in the roster, the population's own arguments, and `alone`, in which it marks the
members that it has left to be run alone.

The first blocks leave their steps on the population's tape, while there is room. Derivatives run the others again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesda.forward import _control as control
from bayesda.forward._members._agenda import DOSE, FINISH, ITEM, MEMBER
from bayesda.forward._members._lane_steps import CONTROL, ENTRY, SCALES, LaneSteps
from bayesda.forward._members._one_by_one import FAILURE
from bayesda.forward._members._roster import INPUTS, gather, scatter
from bayesda.forward._runs import tolerance_fields
from bayesda.kernels._abi import OK, Kernel, record_type
from bayesda.kernels._assembly import LANES
from bayesda.kernels._drivers import (
    address_of,
    aligned,
    at,
    copy,
    driver,
    driver_kernel,
    fill,
    invoke,
    record_at,
    records_at,
)
from bayesda.kernels._layout import Layout, numbers_in

_TAPE_NUMBERS = 8e6
_MOST_KEPT = 2e6  # numbers of steps; once they have left the processor's cache, running again is quicker than reading
_MOST_ENTRIES_KEPT = 200  # for a block, on average, which keeps a small population's tape small
_BLOCK = record_type(start=int, count=int, is_kept=int)
_WORK = Layout("input", "direction", "control", "scales", "cursors", "tape", "inner")
_KEPT = Layout("failure", "blocks", "alone", "entries", "spare")
_RECORD = record_type(
    attempt=int,
    derivative=int,
    members=int,
    member_count=int,
    items=int,
    item_count=int,
    size=int,
    capacity=int,  # of the tape, in entries
    kept=_KEPT.dtype,  # places on the population's tape
    inputs=INPUTS,
    tolerance=control.TOLERANCE,
    work=_WORK.dtype,
    control=CONTROL.dtype,
    scales=SCALES.dtype,
    entry=ENTRY.dtype,
)


@driver
def _vectors(memory: Any, offset: int) -> Any:
    return at(memory, offset * LANES)


@driver
def _member(s: Any, first: int, lane: int) -> Any:
    """The lanes beyond the last member repeat it."""
    return records_at(s.members, s.member_count, MEMBER)[min(first + lane, s.member_count - 1)]


@driver
def _entry(s: Any, entries: Any, number: int) -> Any:
    return _vectors(entries, number * s.entry.end)


@driver
def _entry_within(s: Any, entries: Any, number: int, room: int) -> Any:
    """Those beyond the room take turns in two spare places."""
    return _entry(s, entries, number if number < room else room + (number - room & 1))


@driver
def _gather(s: Any, first: int, u: Any, into: Any) -> None:
    for lane in range(LANES):
        gather(s.inputs, u, _member(s, first, lane).number, at(into, lane), LANES)


@driver
def _start(s: Any, work: Any, first: int, u: Any, alone: Any) -> None:
    own, c, scales = _vectors(work, s.work.input), _vectors(work, s.work.control), _vectors(work, s.work.scales)
    tolerance, cap = s.tolerance, at(s.tolerance.cap, 0)
    fill(_vectors(c, s.control.rejections), 0.0, LANES)
    fill(_vectors(c, s.control.suspects), 0.0, LANES)
    fill(_vectors(c, s.control.rtol), tolerance.rtol, LANES)
    fill(_vectors(c, s.control.depth), tolerance.depth * tolerance.follows_sizes, LANES)
    for part in (s.scales.leaned, s.scales.sunk, s.scales.rebound):
        fill(_vectors(scales, part), 0.0, s.size * LANES)
    _gather(s, first, u, own)
    for lane in range(LANES):
        member, x = _member(s, first, lane), at(own, lane)
        _vectors(c, s.control.time)[lane] = _vectors(c, s.control.until)[lane] = member.t0
        _vectors(c, s.control.step)[lane], _vectors(c, s.control.max_step)[lane] = member.step, member.max_step
        _vectors(c, s.control.slack)[lane] = member.slack
        _vectors(work, s.work.cursors)[lane], alone[lane] = member.agenda, member.runs_alone
        borrowed = control.least_size(x, s.size, LANES)
        for k in range(s.size):
            size = abs(x[k * LANES])
            _vectors(scales, s.scales.peak + k)[lane], _vectors(scales, s.scales.cap + k)[lane] = size, cap[k]
            _vectors(scales, s.scales.floor + k)[lane] = control.first_floor(tolerance, cap[k], size or borrowed)


@driver
def _arrive(s: Any, work: Any, lane: int, x: Any, u: Any, y: Any, delivers: bool, alone: Any) -> bool:
    """Do what is due in a lane that has reached its stop, and set the next. Returns whether it has finished."""
    items, c = records_at(s.items, s.item_count, ITEM), _vectors(work, s.work.control)
    cursor, time = int(_vectors(work, s.work.cursors)[lane]), _vectors(c, s.control.time)[lane]
    while items[cursor].time <= time and items[cursor].kind != FINISH:
        item = items[cursor]
        for k in range(s.size):
            if item.kind == DOSE:
                x[k * LANES + lane] += u[item.row + k]
                _vectors(work, s.work.scales + s.scales.sunk + k)[lane] = 0.0
            elif not abs(x[k * LANES + lane]) < np.inf:
                alone[lane] = 1.0
            elif delivers:
                y[item.row * s.size + k] = x[k * LANES + lane]
        cursor += 1
    item = items[cursor]
    _vectors(work, s.work.cursors)[lane], _vectors(c, s.control.until)[lane] = cursor, item.time
    _vectors(c, s.control.grid_start)[lane], _vectors(c, s.control.grid_step)[lane] = item.grid_start, item.grid_step
    return item.kind == FINISH


@driver
def _run(s: Any, work: Any, first: int, u: Any, y: Any, delivers: bool, alone: Any, entries: Any, room: int) -> int:
    """Returns the number of attempts. The entry after the last holds only the cursors."""
    _start(s, work, first, u, alone)
    copy(_vectors(entries, s.entry.slot), _vectors(work, s.work.input), s.size * LANES)
    c, scales, inner = _vectors(work, s.work.control), _vectors(work, s.work.scales), _vectors(work, s.work.inner)
    time, until, p = _vectors(c, s.control.time), _vectors(c, s.control.until), _vectors(work, s.work.input + s.size)
    count, running = 0, (1 << LANES) - 1  # a bit for each lane
    while True:
        entry = _entry_within(s, entries, count, room)
        for lane in range(LANES):
            if time[lane] >= until[lane] and running >> lane & 1:
                running ^= _arrive(s, work, lane, _vectors(entry, s.entry.slot), u, y, delivers, alone) << lane
        for lane in range(LANES if count % 16 == 15 or count == s.capacity else 0):
            struggles = count == s.capacity or _vectors(c, s.control.rejections)[lane] > 30 + count / 3
            if struggles and running >> lane & 1:
                running, alone[lane], until[lane] = running ^ 1 << lane, 1.0, time[lane]
        copy(_vectors(entry, s.entry.cursor), _vectors(work, s.work.cursors), LANES)
        if not running:
            break
        count += 1
        invoke(s.attempt, (inner, c, scales, p, entry, _entry_within(s, entries, count, room)))
    for k in range(s.size * LANES if s.tolerance.error_order else 0):
        leaned, peak = _vectors(scales, s.scales.leaned)[k], _vectors(scales, s.scales.peak)[k]
        rose = _vectors(scales, s.scales.rebound)[k] > control.RISEN * _vectors(scales, s.scales.floor)[k]
        if control.was_too_loose(s.tolerance, leaned, peak) or (rose and s.tolerance.follows_sizes):
            alone[k % LANES] = 1.0
    for lane in range(LANES):
        alone[lane] = alone[lane] or _vectors(c, s.control.suspects)[lane]
    return count


@driver
def _blocks(s: Any, tape: Any) -> Any:
    return records_at(at(tape, s.kept.blocks), (s.member_count + LANES - 1) // LANES, _BLOCK)


@driver
def _forward(self: Any, memory: Any, place: Any, u: Any, y: Any, tape: Any, _unused: Any, alone: Any) -> int:
    s, work, first = record_at(self, _RECORD), aligned(memory), record_at(place, np.int64)
    if s.kept.end == s.kept.blocks:
        _run(s, work, first, u, y, True, alone, _vectors(work, s.work.tape), 0)
        return OK
    block, entry_size = _blocks(s, tape)[first // LANES], s.entry.end * LANES
    if first:
        before = _blocks(s, tape)[first // LANES - 1]
        block.start = before.start + before.is_kept * (before.count + 1) * entry_size
    else:
        block.start = (address_of(aligned(at(tape, s.kept.entries))) - address_of(tape)) // 8
    room = max(s.kept.spare - block.start, 0) // entry_size
    block.count = _run(s, work, first, u, y, True, alone, at(tape, block.start), room)
    block.is_kept = block.count < room
    copy(at(tape, s.kept.alone + first), alone, LANES)
    return OK


@driver
def _steps(s: Any, work: Any, first: int, u: Any, tape: Any, alone: Any) -> tuple[Any, int]:
    """Return a block's entries and the number of its attempts, from the tape or by running it again."""
    if s.kept.end > s.kept.blocks and _blocks(s, tape)[first // LANES].is_kept:
        block = _blocks(s, tape)[first // LANES]
        _gather(s, first, u, _vectors(work, s.work.input))
        copy(alone, at(tape, s.kept.alone + first), LANES)
        return at(tape, block.start), block.count
    entries = _vectors(work, s.work.tape)
    return entries, _run(s, work, first, u, u, False, alone, entries, s.capacity + 1)


@driver
def _tangent(self: Any, memory: Any, place: Any, u: Any, tape: Any, du: Any, dy: Any, alone: Any) -> int:
    s, work, first = record_at(self, _RECORD), aligned(memory), record_at(place, np.int64)
    entries, count = _steps(s, work, first, u, tape, alone)
    items = records_at(s.items, s.item_count, ITEM)
    dx, dp = _vectors(work, s.work.direction), _vectors(work, s.work.direction + s.size)
    p, cursors = _vectors(work, s.work.input + s.size), _vectors(work, s.work.cursors)
    _gather(s, first, du, dx)
    for lane in range(LANES):
        cursors[lane] = _member(s, first, lane).agenda
    for number in range(count + 1):
        entry = _entry(s, entries, number)
        for lane in range(LANES):
            while cursors[lane] < _vectors(entry, s.entry.cursor)[lane]:
                item = items[int(cursors[lane])]
                for k in range(s.size):
                    if item.kind == DOSE:
                        dx[k * LANES + lane] += du[item.row + k]
                    else:
                        dy[item.row * s.size + k] = dx[k * LANES + lane]
                cursors[lane] += 1
        if number < count:
            invoke(s.derivative, (_vectors(work, s.work.inner), p, entry, dp, dx))
    return OK


@driver
def _adjoint(self: Any, memory: Any, place: Any, u: Any, tape: Any, y_bar: Any, u_bar: Any, alone: Any) -> int:
    s, work, first = record_at(self, _RECORD), aligned(memory), record_at(place, np.int64)
    entries, count = _steps(s, work, first, u, tape, alone)
    items = records_at(s.items, s.item_count, ITEM)
    x_bar, p_bar = _vectors(work, s.work.direction), _vectors(work, s.work.direction + s.size)
    p, cursors = _vectors(work, s.work.input + s.size), _vectors(work, s.work.cursors)
    fill(x_bar, 0.0, s.inputs.count * LANES)
    copy(cursors, _vectors(_entry(s, entries, count), s.entry.cursor), LANES)
    for number in range(count, -1, -1):
        earlier = _entry(s, entries, max(number - 1, 0))
        for lane in range(LANES):
            done_before = _vectors(earlier, s.entry.cursor)[lane] if number else _member(s, first, lane).agenda
            counts = first + lane < s.member_count and not alone[lane]
            while cursors[lane] > done_before:
                cursors[lane] -= 1
                item = items[int(cursors[lane])]
                for k in range(s.size):
                    if item.kind == DOSE:
                        u_bar[item.row + k] += x_bar[k * LANES + lane] if counts else 0.0
                    else:
                        x_bar[k * LANES + lane] += y_bar[item.row * s.size + k]
        if number:
            invoke(s.derivative, (_vectors(work, s.work.inner), p, earlier, p_bar, x_bar))
    for lane in range(min(LANES, s.member_count - first)):
        if not alone[lane]:
            scatter(s.inputs, at(x_bar, lane), LANES, _member(s, first, lane).number, u_bar)
    return OK


_FUNCTIONS: dict[str, Callable[..., int]] = {"forward": _forward, "tangent": _tangent, "adjoint": _adjoint}


def tape_layout(lanes: LaneSteps | None, members: int, share: float) -> np.ndarray:
    """Lay out the tape of so many members, which have a `share` of the room. Without `lanes`, it keeps no steps."""
    failure = int(FAILURE["end"])
    if lanes is None:
        return _KEPT.place(failure=failure, blocks=0, alone=0, entries=0, spare=0)
    blocks, entry = -(-members // LANES), LANES * int(lanes.entry["end"])
    entries = int(min(blocks * _MOST_ENTRIES_KEPT * entry, share * _MOST_KEPT, share * lanes.step.method.memory / 8))
    return _KEPT.place(
        failure=failure,
        blocks=blocks * numbers_in(_BLOCK),
        alone=blocks * LANES,
        entries=entries,
        spare=2 * entry + LANES,
    )


def block_kernel(
    kind: str, lanes: LaneSteps, members: np.ndarray, items: np.ndarray, sources: np.ndarray, kept: np.ndarray
) -> Kernel | None:
    """`kind` is "forward", "tangent" or "adjoint". None if that derivative cannot be run in lanes."""
    derivative = lanes.attempt if kind == "forward" else getattr(lanes, kind)
    if derivative is None:
        return None
    step = lanes.step
    entry, method = int(lanes.entry["end"]), step.method
    capacity = int(min(_TAPE_NUMBERS, method.memory / 8) / (LANES * entry))
    capacity = capacity if method.dt else min(capacity, method.max_steps)
    work = _WORK.place(
        input=len(sources),
        direction=len(sources),
        control=int(CONTROL["end"]),
        scales=int(lanes.scales["end"]),
        cursors=1,
        tape=entry * (2 if kind == "forward" else capacity + 1),
        inner=max(lanes.attempt.work_size, derivative.work_size) // LANES,
    )
    return driver_kernel(
        _FUNCTIONS[kind],
        _RECORD,
        LANES * (int(work["end"]) + 1),
        attempt=lanes.attempt,
        derivative=derivative,
        members=members,
        member_count=len(members),
        items=items,
        item_count=len(items),
        size=step.trace.size,
        capacity=capacity,
        kept=kept,
        inputs={"sources": sources, "count": len(sources)},
        tolerance=tolerance_fields(step),
        work=work,
        control=CONTROL,
        scales=lanes.scales,
        entry=lanes.entry,
    )
