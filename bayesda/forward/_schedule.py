"""The times at which a run must stop: the outputs, and the knots of its forcings."""

import math

import numpy as np

from bayesda.errors import InputError
from bayesda.forward._tracing import Parameter

# The columns of a schedule. From WHERE on come three for each forcing, as `tendency` describes.
TIME, STEPS, FIRST_OUTPUT, OUTPUTS, WHERE = 0, 1, 2, 3, 4


def check_times(t0: float, times: np.ndarray) -> None:
    if times.size == 0:
        raise InputError("times is empty. Give at least one time at which the state is wanted.")
    if not np.isfinite([t0, *times]).all():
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


def _check_cover(forcing: Parameter, start: float, end: float, slack: float) -> None:
    first, last = forcing.knots[0], forcing.knots[-1]
    if first > start + slack or (forcing.linear and last < end - slack):
        span = f"{first:.15g} to {last:.15g}" if forcing.linear else f"the times from {first:.15g} on"
        raise InputError(
            f"The Forcing given as {forcing.name} covers {span}, but the run needs it from {start:.15g} to "
            f"{end:.15g}. Extend its times and values, or shorten the run."
        )


def _on_grid(t0: float, times: np.ndarray, dt: float, slack: float) -> np.ndarray:
    snapped = t0 + np.rint((times - t0) / dt) * dt
    if (off := np.abs(snapped - times) > max(slack, 1e-6 * dt)).any():
        raise InputError(
            f"Time {times[off][0]:.15g} is not t0 plus a whole number of steps of {dt:g}, and a Discrete system "
            "has no state between its steps. Round the times to the steps, or change dt."
        )
    return snapped


def schedule(t0: float, times: np.ndarray, forcings: list[Parameter], dt: float | None, discrete: bool) -> np.ndarray:
    """A row for t0 and for each later stop, which describes the stretch that ends there."""
    check_times(t0, times)
    slack = 8 * np.spacing(max(abs(t0), abs(times[-1]))) + 1e-12 * (times[-1] - t0)
    knots = np.array([knot for forcing in forcings for knot in forcing.knots])
    last_call = times[-1]
    if discrete and dt is not None:
        times, last_call = _on_grid(t0, times, dt, slack), max(t0, times[-1] - dt)
        knots = t0 + np.ceil((knots - t0 - slack) / dt) * dt
    stops = np.unique([t0, *times, *knots[(knots > t0) & (knots < times[-1])]])

    table = np.zeros((stops.size, WHERE + 3 * len(forcings)))
    table[:, TIME] = stops
    if dt is not None:
        lengths = np.diff(stops)
        table[1:, STEPS] = np.rint(lengths / dt) if discrete else np.ceil((lengths - slack) / dt).clip(1)
    table[:, FIRST_OUTPUT] = np.searchsorted(times, stops)
    table[:, OUTPUTS] = np.searchsorted(times, stops, "right") - table[:, FIRST_OUTPUT]
    for column, forcing in zip(range(WHERE, table.shape[1], 3), forcings, strict=True):
        _check_cover(forcing, t0, last_call, slack)
        own = np.array(forcing.knots)
        current = (np.searchsorted(own, stops[:-1] + slack, "right") - 1).clip(0, own.size - 1 - forcing.linear)
        table[1:, column] = current * math.prod(forcing.shape)
        if forcing.linear:
            table[1:, column + 1], table[1:, column + 2] = own[current], 1 / np.diff(own)[current]
    return table
