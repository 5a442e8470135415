"""The times at which a run must stop: the outputs, unless they are interpolated, and the knots of its forcings."""

from collections.abc import Sequence

import numpy as np

from bayesda.errors import InputError
from bayesda.forward._trace import CURSOR, KNOT_RATE, KNOT_TIME, PER_FORCING, Knots

# A schedule has a row for each stop, about the stretch that starts there: its two ends, its number of fixed steps, and
# then the forcings' part of the context. The last stretch is empty.
START, END, STEPS, CONTEXT = 0, 1, 2, 3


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


def time_slack(t0: float, end: float) -> float:
    """Times this close are one time, which was computed in two ways."""
    return 8 * np.spacing(max(abs(t0), abs(end))) + 1e-12 * (end - t0)


def _snapped(t0: float, times: np.ndarray, dt: float, slack: float) -> np.ndarray:
    """Times that only rounding keeps off the grid of steps are put on it; that of float32 too, if it holds them."""
    nearest = t0 + np.rint((times - t0) / dt) * dt
    with np.errstate(over="ignore"):
        single = times.astype(np.float32)
        rounding = np.where(single == times, np.minimum(2 * np.spacing(np.abs(single)), 0.01 * dt), 0)
    return np.where(np.abs(nearest - times) <= np.maximum(rounding, max(slack, 1e-6 * dt)), nearest, times)


def on_grid(t0: float, times: np.ndarray, dt: float, slack: float) -> np.ndarray:
    snapped = _snapped(t0, times, dt, slack)
    if (off := snapped != t0 + np.rint((times - t0) / dt) * dt).any():
        raise InputError(
            f"Time {times[off][0]:.15g} is not t0 plus a whole number of steps of {dt:g}, and a Discrete system "
            "has no state between its steps. Round the times to the steps, or change dt."
        )
    return snapped


def _check_cover(forcing: Knots, knots: np.ndarray, start: float, end: float, slack: float) -> None:
    first, last = knots[0], knots[-1]
    if first > start + slack or (forcing.linear and last < end - slack):
        span = f"{first:.15g} to {last:.15g}" if forcing.linear else f"the times from {first:.15g} on"
        raise InputError(
            f"The Forcing given as {forcing.name} covers {span}, but the run needs it from {start:.15g} to "
            f"{end:.15g}. Extend its times and values, or shorten the run."
        )


def schedule(
    t0: float, times: np.ndarray, forcings: Sequence[Knots], dt: float | None, discrete: bool, interpolates: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The table of stops, and the output times as the run will meet them."""
    slack, last_call = time_slack(t0, times[-1]), times[-1]
    own_knots = [np.array(forcing.times) for forcing in forcings]
    if discrete and dt is not None:
        times, own_knots = on_grid(t0, times, dt, slack), [_snapped(t0, own, dt, slack) for own in own_knots]
        last_call = max(t0, times[-1] - dt)
    knots = np.concatenate([np.zeros(0), *own_knots])
    if discrete and dt is not None:
        knots = t0 + np.ceil((knots - t0 - slack) / dt) * dt
    landings = times[-1:] if interpolates else times
    stops = np.unique(np.concatenate([[t0], landings, knots[(knots > t0) & (knots < times[-1])]]))

    table = np.zeros((stops.size, CONTEXT + PER_FORCING * len(forcings)))
    table[:, START], table[:-1, END], table[-1, END] = stops, stops[1:], stops[-1]
    if dt is not None:
        lengths = np.diff(stops)
        table[:-1, STEPS] = np.rint(lengths / dt) if discrete else np.ceil((lengths - slack) / dt).clip(1)
    for column, forcing, own in zip(range(CONTEXT, table.shape[1], PER_FORCING), forcings, own_knots, strict=True):
        _check_cover(forcing, own, t0, last_call, slack)
        current = (np.searchsorted(own, stops + slack, "right") - 1).clip(0, own.size - 1 - forcing.linear)
        table[:, column + CURSOR] = current * forcing.size
        if forcing.linear:
            table[:, column + KNOT_TIME], table[:, column + KNOT_RATE] = own[current], 1 / np.diff(own)[current]
    return table, np.ascontiguousarray(times, float)
