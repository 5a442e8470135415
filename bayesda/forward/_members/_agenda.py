"""What each member in a vector lane has to do, in order: its doses and its outputs."""

import numpy as np

from bayesda.forward._itineraries import Itineraries
from bayesda.forward._members._roster import Inputs, Roster
from bayesda.forward._schedule import END, START, STEPS, by_run, starts_of

DOSE, OUTPUT, FINISH = 0, 1, 2
ITEM = np.dtype(
    [
        ("time", float),
        ("kind", np.int64),
        ("row", np.int64),  # of the result; for a dose, where the population's input holds it
        ("grid_start", float),  # on the way to it, fixed steps end at this plus whole numbers of `grid_step`
        ("grid_step", float),
    ]
)
MEMBER = np.dtype(
    [
        *((name, np.int64) for name in ("number", "agenda", "runs_alone")),
        *((name, float) for name in ("t0", "step", "max_step", "slack")),
    ]
)


def _doses(inputs: Inputs, roster: Roster) -> list[np.ndarray]:
    """List every dose of the members that are run: the run, the time, and where the input holds the amounts."""
    trace, count, stretches = inputs.trace, len(roster.numbers), inputs.stretches
    run_of, own, found = np.full(len(inputs.own_counts), -1), 0, [(np.zeros(0, int), np.zeros(0), np.zeros(0, int))]
    run_of[roster.numbers] = np.arange(count)
    for event, times in zip(trace.events, roster.event_times, strict=True):
        offsets = trace.size * np.arange(times.size)
        if event.by_member:
            runs, places = run_of.repeat(inputs.own_counts[:, own]), stretches["start"][0, 2 * own + 1] + offsets
            found.append((runs[runs >= 0], times[runs >= 0], places[runs >= 0]))
            own += 1
        else:
            places = inputs.sources["start"][trace.size + event.rows] + offsets
            found.append((np.arange(count).repeat(times.size), np.tile(times, count), np.tile(places, count)))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def timetable(inputs: Inputs, roster: Roster, itineraries: Itineraries) -> tuple[np.ndarray, np.ndarray]:
    """Return the members' records, and all their agendas end to end.

    As in a single run, a dose within the slack of a stop is at that stop, and comes before its outputs. A member that
    interpolates its outputs has nothing to do in a lane.
    """
    schedule, plans, every = itineraries.schedule, itineraries.records, np.arange(len(roster.numbers))
    table, outputs, alone = schedule.table, schedule.outputs, itineraries.interpolates
    runs, times, places = _doses(inputs, roster)
    slack, last_stop = plans["slack"][runs], plans["stops"].cumsum()[runs] - 1
    following = np.searchsorted(by_run(schedule.runs, table[:, START]), by_run(runs, times - slack))
    nearest = table[np.minimum(following, last_stop), START]
    times = np.where(np.abs(nearest - times) <= slack, nearest, times)
    given, wanted = (times >= outputs.t0[runs]) & (times <= outputs.ends[runs]) & ~alone[runs], ~alone[outputs.runs]

    finish = by_run(every, np.where(alone, outputs.t0, outputs.ends))
    keys = np.concatenate([by_run(runs, times)[given], by_run(outputs.runs, outputs.times)[wanted], finish])
    order = np.argsort(keys, kind="stable")
    keys, items = keys[order], np.zeros(len(keys), ITEM)
    items["time"] = keys.imag
    items["kind"] = np.repeat([DOSE, OUTPUT, FINISH], [given.sum(), wanted.sum(), every.size])[order]
    items["row"] = np.concatenate([places[given], roster.rows[wanted], 0 * every])[order]
    if itineraries.method.dt:
        stretch = table[np.searchsorted(by_run(schedule.runs, table[:, END]), keys)]
        items["grid_start"] = stretch[:, START]
        items["grid_step"] = (stretch[:, END] - stretch[:, START]) / stretch[:, STEPS].clip(1)

    members = np.zeros(every.size, MEMBER)
    members["number"], members["runs_alone"], members["t0"] = roster.numbers, alone, outputs.t0
    members["agenda"] = starts_of(np.bincount(keys.real.astype(int)))
    members["step"], members["max_step"], members["slack"] = plans["first_step"], plans["max_step"], plans["slack"]
    return members, items
