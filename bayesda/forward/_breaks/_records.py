"""The memory that the kernels of the breaks share."""

from typing import Any

import numpy as np

from bayesda.kernels._abi import record_type
from bayesda.kernels._drivers import at, driver, record_at, records_at
from bayesda.kernels._layout import Layout, numbers_in

# What moves a break's time: nothing; the parameter that is its time; the root of its level; or the break before it.
FIXED, PARAMETER, ROOT, FOLLOWS = 0, 1, 2, 3
NOT_DUE = -1

# A break whose time moves cuts a fixed step in two. The derivative of the cut is taken from the tendency, which is
# right to the order of the scheme, so that step is taken in this many parts, for an error thousands of times less.
PARTS_OF_A_CUT_STEP = 8

# `condition` is its number, or -1. The kernels are those of a change that is a function.
EVENT = np.dtype([(name, np.int64) for name in ("moving", "condition", "change", "derivative")])
PROGRESS = np.dtype(
    [
        ("span", float),
        ("slack", float),
        ("first_step", float),
        ("places", np.int64),  # the address of the run's `EVENT_PLACES`
        ("stop", np.int64),  # that of the last entry
        ("after_break", np.int64),  # whether the last entry was a break
        ("after_moving", np.int64),  # and whether its time moves
        ("cut_until", float),  # the end of the fixed step that is being taken in parts
        ("part", float),
        ("stride", float),  # the longest step to try, for the sake of what is watched
    ]
)

# What a watched number is. A condition or a mode's course brings a break where it leaves its band. A guide may not
# leave its band within a step.
CONDITION, MODE, GUIDE = 0, 1, 2
ITEM = np.dtype([("role", np.int64), ("index", np.int64)])  # the condition's number, or the mode's place in the context
# `noise` is the rounding error of the value. `outcome` is what a mode should now be.
READING = np.dtype([(name, float) for name in ("value", "rate", "noise", "lower", "upper", "outcome")])
READING_SIZE = numbers_in(READING)
# What is remembered of each condition, and after them of each mode.
MEMORY = np.dtype(
    [
        ("due", np.int64),  # the timing of its break, or `NOT_DUE`
        ("armed", np.int64),  # whether a condition will fire if it rises
        ("was_below", np.int64),  # whether it was clear of zero and below, or had not slowed since
        ("leaving", np.int64),  # whether it has fired and been turned back, but is not yet below zero
        ("repeats", np.int64),  # of its break, with next to nothing between them
        ("level", float),
        ("rate", float),
        ("arrival_rate", float),  # at the end of the last step
        ("rate_below", float),  # when it was last clear of zero, and below
        ("outcome", float),
        ("level_at_break", float),
        ("last_time", float),
    ]
)
# One watcher reads what depends on the time alone, ahead of each step. Another reads the rest, from the step itself.
WATCHER = record_type(read=int, items=int, count=int, readings=int, takes_steps=int)
START, END, TRIAL, READINGS_KEPT = 0, 1, 2, 3

WORK = Layout(
    "progress",
    "clock",
    "weight",  # one number to spare
    "cursors",  # for each event, how many of its times are past
    "memories",
    "readings_of_time",
    "readings_of_state",
    "levels",
    "state",
    "slot",  # this and the next two are for a trial step
    "error",
    "curve",
    "inner",
    "order",  # of each event's times
)
BREAKS = record_type(
    size=int,
    events=int,
    event_count=int,
    condition_count=int,
    mode_count=int,
    first_mode=int,  # in the context
    moving_modes=int,
    continuous=int,
    dt=float,  # 0 for adaptive steps
    of_time=WATCHER,
    of_state=WATCHER,
    work=WORK.dtype,
    # Kernels of the model
    advance=int,
    tendency=int,
    first_modes=int,
    level_rates=int,
    level_derivative=int,
    report_sliding=int,
    # Kernels of this package, which are compiled only for a model that watches anything
    arm=int,
    judge=int,
    cut_step=int,
)


@driver
def progress_of(s: Any, work: Any) -> Any:
    return record_at(at(work, s.work.progress), PROGRESS)


@driver
def events_of(s: Any) -> Any:
    return records_at(s.events, s.event_count, EVENT)


@driver
def memories_of(s: Any, work: Any) -> Any:
    return records_at(at(work, s.work.memories), s.condition_count + s.mode_count, MEMORY)


@driver
def memory_of(s: Any, work: Any, item: Any) -> Any:
    return memories_of(s, work)[item.index if item.role == CONDITION else s.condition_count + item.index - s.first_mode]


@driver
def items_of(watcher: Any) -> Any:
    return records_at(watcher.items, watcher.count, ITEM)


@driver
def readings_of(watcher: Any, work: Any, which: int) -> Any:
    return records_at(at(work, watcher.readings + which * watcher.count * READING_SIZE), watcher.count, READING)


@driver
def unlocated_timing(progress: Any) -> int:
    """Of a break that something else brought about: the break before it, or a forcing's knot."""
    return FOLLOWS if progress.after_moving else FIXED


@driver
def take_in_parts(s: Any, progress: Any, start: float, end: float) -> bool:
    """Note that a break whose time moves lies within this step. Returns whether the step is now to be divided."""
    if not s.dt or start < progress.cut_until:
        return False
    progress.cut_until, progress.part = end, (end - start) / PARTS_OF_A_CUT_STEP
    return True
