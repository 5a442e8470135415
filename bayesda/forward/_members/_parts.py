"""Running all the members: in parts that threads may share, and within a part a block of vector lanes at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.forward._members._one_by_one import DONE, FAILURE, TURN
from bayesda.forward._schedule import starts_of
from bayesda.kernels._abi import OK, RAISED, Kernel, record_type
from bayesda.kernels._assembly import LANES
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import add_multiple, at, copy, driver, driver_kernel, fill, invoke, record_at, records_at
from bayesda.kernels._layout import Layout, numbers_in
from bayesda.kernels._threads import in_stages

_WORK = Layout("status", "turn", "alone", "result", "block", "member")  # of each part
_PART = np.dtype([(name, np.int64) for name in ("block", "member", "members", "tape")])
_RECORD = record_type(
    parts=int, count=int, all_parts=int, result_size=int, is_forward=int, is_adjoint=int, work=_WORK.dtype
)
_FAILURE_SIZE = int(FAILURE["end"])


@dataclass(frozen=True)
class Part:
    members: int
    tape_size: int
    kernels: Callable[[str, bool], tuple[Kernel | None, Kernel]]  # by kind and `absorbing`: of a block, and of a member


@driver
def _members(s: Any, part: Any, work: Any, u: Any, second: Any, third: Any, fourth: Any) -> int:
    place, alone, status = at(work, s.work.turn), at(work, s.work.alone), OK
    turn = record_at(place, TURN)
    turn.has_begun = 0
    for first in range(0, part.members, LANES):
        turn.place, status = first, poll() if first % (8 * LANES) == 0 else OK
        fill(alone, 1.0, LANES)
        if part.block:
            invoke(part.block, (at(work, s.work.block), place, u, second, third, fourth, alone))
        for lane in range(min(LANES, part.members - first)):
            if alone[lane] and not status:
                turn.place = first + lane
                status = invoke(part.member, (at(work, s.work.member), place, u, second, third, fourth))
                turn.has_begun = 1
        if status:
            return status
    turn.place = DONE
    return invoke(part.member, (at(work, s.work.member), place, u, second, third, fourth)) if turn.has_begun else OK


@driver
def _one_part(
    self: Any, memory: Any, u: Any, tape: Any, given: Any, result: Any, _e: Any, _f: Any, _g: Any, which: Any
) -> int:
    """It leaves its status in its own work space; and there too its adjoint, unless it is the first."""
    s, number = record_at(self, _RECORD), record_at(which, np.int64)
    part, work = records_at(s.parts, s.count, _PART)[number], at(memory, number * s.work.end)
    if s.is_forward:
        work[s.work.status] = _members(s, part, work, u, result, at(tape, part.tape), at(tape, part.tape))
        return OK
    if s.is_adjoint and number:
        result = at(work, s.work.result)
        fill(result, 0.0, s.result_size)
    work[s.work.status] = _members(s, part, work, u, at(tape, part.tape), given, result)
    return OK


@driver
def _all_parts(s: Any, memory: Any, u: Any, tape: Any, given: Any, result: Any) -> int:
    invoke(s.all_parts, (memory, u, tape, given, result, u, u, u))
    statuses = OK
    for number in range(s.count - 1, -1, -1):
        work = at(memory, number * s.work.end)
        statuses |= int(work[s.work.status])
        if s.is_forward and work[s.work.status] and number and not memory[s.work.status]:
            copy(tape, at(tape, records_at(s.parts, s.count, _PART)[number].tape), _FAILURE_SIZE)
        if s.is_adjoint and number:
            add_multiple(result, at(work, s.work.result), 1.0, s.result_size)
    return RAISED if statuses & RAISED else statuses


@driver
def _forward(self: Any, work: Any, u: Any, y: Any, tape: Any) -> int:
    s = record_at(self, _RECORD)
    status = _all_parts(s, work, u, tape, y, y)
    fill(y, np.inf, s.result_size if status else 0)
    return status


@driver
def _derivative(self: Any, work: Any, u: Any, tape: Any, direction: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    fill(result, 0.0, s.result_size)
    status = _all_parts(s, work, u, tape, direction, result)
    fill(result, np.nan, s.result_size if status else 0)
    return status


def kernel_of_parts(parts: Sequence[Part], kind: str, absorbing: bool, result_size: int) -> Kernel:
    """`kind` is "forward", "tangent" or "adjoint"."""
    blocks, members = zip(*(part.kernels(kind, absorbing) for part in parts), strict=True)
    table = np.zeros(len(parts), _PART)
    table["block"], table["member"] = [own.handle if own else 0 for own in blocks], [own.handle for own in members]
    table["members"] = [part.members for part in parts]
    table["tape"] = starts_of(np.array([part.tape_size for part in parts]))
    work = _WORK.place(
        status=1,
        turn=numbers_in(TURN),
        alone=LANES,
        result=result_size if kind == "adjoint" and len(parts) > 1 else 0,
        block=max(own.work_size if own else 0 for own in blocks),
        member=max(own.work_size for own in members),
    )
    fields = {"parts": table, "count": len(parts), "result_size": result_size, "work": work}
    fields |= {"is_forward": kind == "forward", "is_adjoint": kind == "adjoint"}
    one_part = driver_kernel(_one_part, _RECORD, len(parts) * int(work["end"]), **fields)
    one_part.keep += [*blocks, *members]
    all_parts = in_stages(one_part, [[range(number, number + 1) for number in range(len(parts))]])
    function = _forward if kind == "forward" else _derivative
    return driver_kernel(function, _RECORD, all_parts.work_size, all_parts=all_parts, **fields)
