"""The memory of a run: its record, its tape and its work space.

A run is a sequence of entries, each a step or a break (an event, or a switch's change of mode). Each entry has a slot,
which begins with the state before it. The tape keeps every entry, the slots of the first `stored`, and from there on
one state in every `block` entries, from which the derivatives compute the slots again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesda.forward._control import TOLERANCE
from bayesda.kernels._abi import NOT_FINITE, OUT_OF_STEPS, RAISED, record_type
from bayesda.kernels._drivers import at, driver, record_at
from bayesda.kernels._layout import Layout, numbers_in

CHATTERING = NOT_FINITE | OUT_OF_STEPS
# A summary's status may say more than a kernel's can. A run that has settled ends well, with its last state as output.
SETTLED, LEAPT, UNSTABLE, REGROWN = 8, 16 | NOT_FINITE, 32 | NOT_FINITE, 64 | NOT_FINITE
KERNEL_STATUS = NOT_FINITE | OUT_OF_STEPS | RAISED
STEP, SWITCH, EVENT = 0, 1, 2

SUMMARY = np.dtype([("entries", float), ("status", float), ("time_reached", float)])
TROUBLE = np.dtype([("rejections", np.int64), ("forced_steps", np.int64), ("leaps", np.int64)])
# A step's kernels read its first two fields as their clock. A run with no breaks stores only the fields of a step.
_STEP_FIELDS = [("start", float), ("end", float), ("stop", np.int64), ("kind", np.int64)]
ENTRY = np.dtype(
    [
        *_STEP_FIELDS,
        ("index", np.int64),  # the event's number, or the mode's place in the context
        ("row", np.int64),  # where the parameters hold what the event adds
        ("timing", np.int64),  # what moves its time
        ("cause", np.int64),  # which parameter or which level that is
        ("mode_before", float),
        ("mode_after", float),
    ]
)
STEP_ENTRY_SIZE, BREAK_ENTRY_SIZE = len(_STEP_FIELDS), numbers_in(ENTRY)

TAPE = Layout("summary", "first_context", "last_context", "entries", "slots", "checkpoints")
WORK = Layout(
    "entry",  # where there is no tape
    "context",
    "replay_context",
    "shift",  # of the time of the break just differentiated
    "error",
    "curve",
    "spare_curve",
    "state",  # the tangent, or a state to spare
    "spare_error",
    "scales",
    "trouble",
    "slots",  # two in turn, or a block and the state after it; then one to spare
    "breaks",
    "rest",  # of the check for a steady state
    "inner",
)

# What differs between the members of a population.
ITINERARY = record_type(
    schedule=int,
    stops=int,
    times=int,
    outputs=int,
    places=int,  # the address of its `EVENT_PLACES`
    parameters=int,  # how many its adjoint clears first; none in a population, whose members add to the same
    span=float,  # 0 for a run with no end
    first_step=float,
    max_step=float,
    slack=float,
)
# Where the parameters hold an event's times and the rows that it adds, and where the work space holds their order.
EVENT_PLACES = np.dtype([(name, np.int64) for name in ("times", "count", "rows", "order")])
BREAK_KERNELS = record_type(begin=int, find=int, apply=int, watch=int, rest=int, derivative=int)
RUN = record_type(
    advance=int,
    derivative=int,
    tendency=int,  # 0 unless the scheme is stiff
    examine=int,  # 0 if the tendency has no hazards
    breaks=BREAK_KERNELS,  # all 0 if there are none
    itinerary=ITINERARY,
    tolerance=TOLERANCE,
    tape=TAPE.dtype,
    work=WORK.dtype,
    columns=int,  # of the schedule
    size=int,
    context=int,
    degree=int,
    slot=int,
    entry=int,
    taped=int,
    capacity=int,  # the most entries, and the most attempts at a step
    stored=int,
    block=int,
    poll_mask=int,  # Ctrl-C is looked for when an entry's number has none of these bits
)


class Storage(NamedTuple):
    stored: int
    block: int
    checkpoints: int


def storage(entries: int, size: int, slot: int, memory: float) -> Storage:
    """How many entries keep their slots within `memory` bytes, and the blocks of those after them."""
    budget = memory / 8
    if entries * slot <= budget:
        return Storage(entries, 1, 0)
    block = max(1, round(math.sqrt(entries * size / slot)))  # least memory: as much in checkpoints as in a block
    stored = max(0, int((budget - (entries / block + 1) * size - (block + 1) * slot) // slot))
    return Storage(stored, block, -((stored - entries) // block))


@driver
def taped_entry(s: Any, tape: Any, number: int) -> Any:
    return at(tape, s.tape.entries + number * s.entry)


@driver
def taped_slot(s: Any, tape: Any, number: int) -> Any:
    return at(tape, s.tape.slots + number * s.slot)


@driver
def checkpoint(s: Any, tape: Any, number: int) -> Any:
    """The state at the start of the block that holds an entry."""
    return at(tape, s.tape.checkpoints + (number - s.stored) // s.block * s.size)


@driver
def summary(s: Any, tape: Any) -> Any:
    return record_at(at(tape, s.tape.summary), SUMMARY)


def read_summary(tape: np.ndarray) -> Any:
    return tape[: numbers_in(SUMMARY)].view(SUMMARY)[0]


@driver
def interpolate(s: Any, entry: Any, time: float, x: Any, curve: Any, result: Any) -> None:
    fraction = (time - entry.start) / (entry.end - entry.start)
    for k in range(s.size):
        change = 0.0
        for power in range(s.degree - 1, -1, -1):
            change = (change + curve[power * s.size + k]) * fraction
        result[k] = x[k] + change
