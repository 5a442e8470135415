"""The times at which runs must stop: the outputs, unless they are interpolated, and the knots of the forcings.

The runs of a population are scheduled together, with their times laid end to end. A single run is a population of one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.errors import InputError
from bayesda.forward._trace import CURSOR, KNOT_RATE, KNOT_TIME, PER_FORCING, Knots

# A schedule has a row for each stop, about the stretch that starts there: its two ends, its number of fixed steps, and
# then the forcings' part of the context. The last stretch of each run is empty.
START, END, STEPS, CONTEXT = 0, 1, 2, 3


@dataclass(frozen=True)
class Outputs:
    """The times at which the state is wanted, in order within each run. Every run has at least one."""

    t0: np.ndarray
    times: np.ndarray
    counts: np.ndarray

    @classmethod
    def of_one_run(cls, t0: float, times: np.ndarray) -> "Outputs":
        check_times(t0, times)
        return cls(np.array([t0], float), times, np.array([times.size]))

    @property
    def runs(self) -> np.ndarray:
        """Whose each time is."""
        return np.arange(self.t0.size).repeat(self.counts)

    @property
    def ends(self) -> np.ndarray:
        return self.times[self.counts.cumsum() - 1]


def starts_of(counts: np.ndarray) -> np.ndarray:
    """Where each of several lists begins, when they are laid end to end."""
    return counts.cumsum() - counts


def by_run(runs: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Keys that sort by run and then by time, as NumPy sorts complex numbers."""
    keys = runs.astype(complex)
    keys.imag = times
    return keys


def check_times(t0: float, times: np.ndarray) -> None:
    if times.size == 0:
        raise InputError("times is empty. Give at least one time at which the state is wanted.")
    if not np.isfinite(t0) or not np.isfinite(times).all():
        raise InputError("times and t0 must be finite. Drop the observations that have no time.")
    if times.min() < t0:
        raise InputError(
            f"Time {times.min():.15g} is before t0 = {t0:.15g}, the time of x0, and a system runs only forwards. "
            "Set t0 to the earliest time or before it, or drop the earlier observations."
        )
    if (backwards := np.flatnonzero(np.diff(times) < 0)).size:
        i = backwards[0]
        raise InputError(
            f"times are out of order: {times[i + 1]:.15g} follows {times[i]:.15g}. Sort them, and the "
            "observations with them: order = np.argsort(times). Repeated times are fine."
        )


def time_slack(t0: Any, end: Any) -> Any:
    """Times this close are one time, which was computed in two ways."""
    return 8 * np.spacing(np.maximum(np.abs(t0), np.abs(end))) + 1e-12 * (end - t0)


def _grid_slack(times: np.ndarray, dt: float) -> np.ndarray:
    """How far rounding may have put times off the grid of steps; that of float32 too, if it holds them."""
    with np.errstate(over="ignore"):
        single = times.astype(np.float32)
        rounding = np.where(single == times, np.minimum(2 * np.spacing(np.abs(single)), 0.01 * dt), 0)
    return np.maximum(rounding, 1e-6 * dt)


def _snapped(t0: Any, times: np.ndarray, dt: float, slack: Any) -> np.ndarray:
    nearest = t0 + np.rint((times - t0) / dt) * dt
    return np.where(np.abs(nearest - times) <= np.maximum(_grid_slack(times, dt), slack), nearest, times)


def on_grid(t0: Any, times: np.ndarray, dt: float, slack: Any) -> np.ndarray:
    snapped = _snapped(t0, times, dt, slack)
    if (off := snapped != t0 + np.rint((times - t0) / dt) * dt).any():
        raise InputError(
            f"Time {times[off][0]:.15g} is not t0 plus a whole number of steps of {dt:g}, and a Discrete system "
            "has no state between its steps. Round the times to the steps, or change dt."
        )
    return snapped


class _Knots:
    """A forcing's times, as runs meet them. `grid` is the step of a discrete system, and otherwise None."""

    def __init__(self, forcing: Knots, outputs: Outputs, slack: np.ndarray, grid: float | None) -> None:
        self._forcing, self._t0, self._ends, self._slack, self._grid = forcing, outputs.t0, outputs.ends, slack, grid
        self._times = np.array(forcing.times)
        self._rounding = _grid_slack(self._times, grid) if grid else np.zeros(self._times.size)

    def check_cover(self) -> None:
        first, last = self._times[[0, -1]]
        last_call = np.maximum(self._t0, self._ends - (self._grid or 0))
        starts_late = first - self._rounding[0] > self._t0 + self._slack
        ends_early = (last + self._rounding[-1] < last_call - self._slack) & self._forcing.linear
        if (short := np.flatnonzero(starts_late | ends_early)).size:
            span = f"{first:.15g} to {last:.15g}" if self._forcing.linear else f"the times from {first:.15g} on"
            raise InputError(
                f"The Forcing given as {self._forcing.name} covers {span}, but the run needs it from "
                f"{self._t0[short[0]]:.15g} to {last_call[short[0]]:.15g}. Extend its times and values, or shorten "
                "the run."
            )

    def stops(self) -> np.ndarray:
        """Those that fall within the runs, as keys `by_run`. A discrete system meets each at its next step."""
        first = np.searchsorted(self._times, self._t0, "right")
        counts = (np.searchsorted(self._times, self._ends) - first).clip(0)
        runs = np.arange(first.size).repeat(counts)
        knots = np.arange(counts.sum()) + (first - starts_of(counts))[runs]
        times, t0 = self._times[knots], self._t0[runs]
        if self._grid:
            times = t0 + np.ceil((times - self._rounding[knots] - self._slack[runs] - t0) / self._grid) * self._grid
        return by_run(runs, times)

    def fill(self, context: np.ndarray, runs: np.ndarray, stops: np.ndarray) -> None:
        last = self._times.size - 1 - self._forcing.linear
        current = (np.searchsorted(self._times - self._rounding, stops + self._slack[runs], "right") - 1).clip(0, last)
        context[:, CURSOR] = current * self._forcing.size
        if self._forcing.linear:
            ends = self._times[[current, current + 1]]
            before, after = _snapped(self._t0[runs], ends, self._grid, self._slack[runs]) if self._grid else ends
            context[:, KNOT_TIME], context[:, KNOT_RATE] = before, 1 / (after - before)


@dataclass(frozen=True)
class Schedule:
    table: np.ndarray
    runs: np.ndarray  # whose each row is
    outputs: Outputs  # as the runs will meet them


def schedule(
    outputs: Outputs, forcings: Sequence[Knots], dt: np.ndarray | None, grid: float | None, interpolates: np.ndarray
) -> Schedule:
    """`dt` is each run's longest fixed step, and `interpolates` whether it passes its outputs without stopping."""
    t0, owners, every = outputs.t0, outputs.runs, np.arange(outputs.t0.size)
    slack = time_slack(t0, outputs.ends)
    times = on_grid(t0[owners], outputs.times, grid, slack[owners]) if grid else outputs.times
    outputs = Outputs(t0, np.ascontiguousarray(times, float), outputs.counts)
    knots = [_Knots(forcing, outputs, slack, grid) for forcing in forcings]
    landings = by_run(owners, times)[~interpolates[owners]]
    keys = np.concatenate([by_run(every, t0), landings, by_run(every, outputs.ends), *(own.stops() for own in knots)])
    keys.sort(kind="stable")
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    runs, stops = keys.real.astype(np.int64), keys.imag

    table = np.zeros((stops.size, CONTEXT + PER_FORCING * len(forcings)))
    table[:, START] = table[:, END] = stops
    table[:-1, END] = np.where(runs[1:] == runs[:-1], stops[1:], stops[:-1])
    if dt is not None:
        lengths = table[:, END] - stops
        steps = np.rint(lengths / grid) if grid else np.ceil((lengths - slack[runs]) / dt[runs]).clip(1)
        table[:, STEPS] = np.where(lengths > 0, steps, 0)
    for column, own in zip(range(CONTEXT, table.shape[1], PER_FORCING), knots, strict=True):
        own.check_cover()
        own.fill(table[:, column : column + PER_FORCING], runs, stops)
    return Schedule(table, runs, outputs)
