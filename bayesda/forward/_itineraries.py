"""Where each run must go, and where it finds its events."""

import functools
from dataclasses import dataclass

import numpy as np

from bayesda.errors import InputError
from bayesda.forward._method import Method
from bayesda.forward._schedule import STEPS, Outputs, Schedule, schedule, starts_of, time_slack
from bayesda.forward._tape import EVENT_PLACES, ITINERARY
from bayesda.forward._trace import Trace

_MOST_FIXED_STEPS = 10**8
_FIRST_STEP = 1e-4  # as a share of the run


def event_places(trace: Trace, own_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each run's `EVENT_PLACES`, and the length of its parameters.

    `own_counts` has a column for each event whose times belong to members. A member's times and rows of those follow
    the parameters that all members have.
    """
    places, columns = np.zeros((len(own_counts), len(trace.events)), EVENT_PLACES), iter(own_counts.T)
    end = np.full(len(own_counts), trace.parameter_size)
    for own, event in zip(places.T, trace.events, strict=True):
        own["times"], own["count"], own["rows"] = event.times, event.count, event.rows
        if event.by_member:
            own["count"] = counts = next(columns)
            own["times"], own["rows"] = end, end + counts
            end = end + counts * (1 + trace.size * (event.new_state is None))
    places["order"] = places["count"].cumsum(axis=1) - places["count"]
    return places, end


@dataclass(frozen=True)
class Itineraries:
    """Each array has an element, or a row, for each run."""

    schedule: Schedule
    method: Method
    interpolates: np.ndarray
    max_step: np.ndarray
    steps: np.ndarray  # if they are fixed; else how many the stops and `max_step` force
    places: np.ndarray
    parameter_sizes: np.ndarray

    @classmethod
    def of(
        cls, trace: Trace, method: Method, outputs: Outputs, interpolates: np.ndarray, own_counts: np.ndarray
    ) -> "Itineraries":
        span, longest = outputs.ends - outputs.t0, np.full(outputs.t0.size, np.inf)
        if method.least_steps:
            longest = np.where(span > 0, span / method.least_steps, np.inf)
        dt = np.minimum(method.dt, longest) if method.dt else None
        found = schedule(outputs, trace.forcings, dt, method.dt if method.discrete else None, interpolates)
        max_step = np.minimum(longest, method.max_step or np.inf)
        steps = (
            np.bincount(found.runs, found.table[:, STEPS]) if method.dt else np.bincount(found.runs) + span / max_step
        )
        if steps[worst := steps.argmax()] > _MOST_FIXED_STEPS:
            raise InputError(
                f"The run from t0 = {outputs.t0[worst]:g} to {outputs.ends[worst]:g} needs {steps[worst]:.2g} steps of "
                f"{(max_step if dt is None else dt)[worst]:g}. Check that t0, times and "
                f"{'dt' if method.dt else 'max_step'} are in the same unit and from the same origin."
            )
        return cls(found, method, interpolates, max_step, np.ceil(steps).astype(int), *event_places(trace, own_counts))

    @functools.cached_property
    def records(self) -> np.ndarray:
        """An `ITINERARY` for each run. They hold the addresses of this object's arrays."""
        table, outputs, method = self.schedule.table, self.schedule.outputs, self.method
        records, stops = np.zeros(len(self.steps), ITINERARY), np.bincount(self.schedule.runs)
        span = np.zeros(1) if method.settles else outputs.ends - outputs.t0
        slack = time_slack(outputs.t0, outputs.t0 + span)
        records["schedule"], records["stops"] = table.ctypes.data + table.strides[0] * starts_of(stops), stops
        records["times"] = outputs.times.ctypes.data + outputs.times.itemsize * starts_of(outputs.counts)
        records["places"] = self.places.ctypes.data + self.places.strides[0] * np.arange(len(records))
        records["outputs"], records["parameters"] = outputs.counts, self.parameter_sizes
        records["first_step"] = 1e-6 if method.settles else np.maximum(_FIRST_STEP * span, slack)
        records["span"], records["max_step"] = span, self.max_step
        records["slack"] = method.dt / 2 if method.discrete and method.dt else slack
        return records
