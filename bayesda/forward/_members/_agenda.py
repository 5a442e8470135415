"""What each member in a vector lane has to do, in order: its doses and its outputs."""

import numpy as np

from bayesda.forward._members._roster import Member
from bayesda.forward._runs import Itinerary
from bayesda.forward._schedule import END, START, STEPS
from bayesda.forward._trace import Trace

DOSE, OUTPUT, FINISH = 0, 1, 2
ITEM = np.dtype(
    [
        ("time", float),
        ("kind", np.int64),
        ("row", np.int64),  # of the result; for a dose, where the member's parameters hold it
        ("grid_start", float),  # on the way to it, fixed steps end at this plus whole numbers of `grid_step`
        ("grid_step", float),
    ]
)


def dose_rows(trace: Trace) -> np.ndarray:
    return np.array([event.rows + i * trace.size for event in trace.events for i in range(event.count)], np.int64)


def agenda(member: Member, itinerary: Itinerary, dose_times: np.ndarray, rows: np.ndarray, slack: float) -> np.ndarray:
    """As in a single run, a dose within `slack` of a stop is at that stop, and comes before its outputs."""
    table = itinerary.table
    stops = table[:, START]
    nearest = stops[np.searchsorted(stops, dose_times - slack).clip(max=len(stops) - 1)]
    dose_times = np.where(np.abs(nearest - dose_times) <= slack, nearest, dose_times)
    reached = (dose_times >= stops[0]) & (dose_times <= stops[-1])
    items = np.zeros(reached.sum() + member.rows.size + 1, ITEM)
    items["time"] = np.concatenate([dose_times[reached], itinerary.times, stops[-1:]])
    items["kind"] = np.repeat([DOSE, OUTPUT, FINISH], [reached.sum(), member.rows.size, 1])
    items["row"][:-1] = np.concatenate([rows[reached], member.rows])
    stretch = table[np.searchsorted(table[:, END], items["time"])]
    items["grid_start"] = stretch[:, START]
    items["grid_step"] = (stretch[:, END] - stretch[:, START]) / stretch[:, STEPS].clip(1)
    return items[np.argsort(items["time"], kind="stable")]
