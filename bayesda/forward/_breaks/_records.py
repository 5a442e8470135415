"""The memory that the kernels of the breaks share."""

from typing import Any

import numpy as np

from bayesda.kernels._abi import record_type
from bayesda.kernels._drivers import at, driver, record_at, records_at
from bayesda.kernels._layout import Layout

# What moves a break's time: nothing; the parameter that is its time; the root of its level; or the break before it.
FIXED, PARAMETER, ROOT, FOLLOWS = 0, 1, 2, 3

# A break whose time moves cuts a fixed step in two. The derivative of the cut is taken from the tendency, which is
# right to the order of the scheme, so that step is taken in this many parts, for an error thousands of times less.
PARTS_OF_A_CUT_STEP = 8

# Offsets are of parameters, and -1 where there is none. The kernels are those of a change that is a function.
EVENT = np.dtype(
    [(name, np.int64) for name in ("times", "count", "order", "moving", "rows", "trigger", "change", "derivative")]
)
PROGRESS = np.dtype(
    [
        ("span", float),
        ("slack", float),
        ("stop", np.int64),  # that of the last entry
        ("after_break", np.int64),  # whether the last entry was a break
        ("after_moving", np.int64),  # and whether its time moves
        ("cut_until", float),  # the end of the fixed step that is being taken in parts
        ("part", float),
        ("clear_until", float),  # no mode changes before this
        ("next_switch", float),
        ("stride", float),  # of the search for it
    ]
)
TRIGGER = np.dtype(
    [
        ("level", float),
        ("rate", float),
        ("new_level", float),
        ("new_rate", float),
        ("due", np.int64),  # 0, or 1 more than its timing
        ("level_at_root", float),
        ("leaving", np.int64),  # whether it has fired and been turned back, but is not yet below zero
        ("last_time", float),
        ("repeats", np.int64),
    ]
)
WORK = Layout(
    "progress",
    "time",
    "weight",  # one number to spare
    "cursors",  # for each event, how many of its times are past
    "order",  # of each event's times
    "triggers",
    "readings",  # the conditions, and their rates
    "located",  # for each mode, whether it is one whose change was located
    "scans",  # three of the switches' outcomes, courses and margins
    "levels",
    "state",
    "inner",
)
BREAKS = record_type(
    size=int,
    events=int,
    event_count=int,
    trigger_count=int,
    mode_count=int,
    first_mode=int,  # in the context
    moving_modes=int,
    continuous=int,
    dt=float,  # 0 for adaptive steps
    longest_stride=float,  # as a share of the run
    work=WORK.dtype,
    # Kernels of the model
    advance=int,
    tendency=int,
    conditions=int,
    first_modes=int,
    scan=int,
    level_rates=int,
    level_derivative=int,
    # Kernels of this package, which are compiled only for a model that needs them
    find_switch=int,
    refresh_triggers=int,
)


@driver
def progress_of(s: Any, work: Any) -> Any:
    return record_at(at(work, s.work.progress), PROGRESS)


@driver
def events_of(s: Any) -> Any:
    return records_at(s.events, s.event_count, EVENT)


@driver
def triggers_of(s: Any, work: Any) -> Any:
    return records_at(at(work, s.work.triggers), s.trigger_count, TRIGGER)


@driver
def time_argument(s: Any, work: Any, time: float) -> Any:
    work[s.work.time] = time
    return at(work, s.work.time)


@driver
def unlocated_timing(progress: Any) -> int:
    """Of a break that something else brought about: the break before it, or a forcing's knot."""
    return FOLLOWS if progress.after_moving else FIXED
