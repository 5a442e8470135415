"""The kernels of whole runs: a scheme's step, any breaks, and the memory that they need, for given times."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bayesda.errors import InputError
from bayesda.forward import _control as control, _stepping as stepping, _sweeps as sweeps, _tape as tapes
from bayesda.forward._method import Method
from bayesda.forward._schedule import END, START, STEPS, check_times, schedule, time_slack
from bayesda.forward._step import Step
from bayesda.forward._trace import Trace
from bayesda.kernels._abi import Kernel, packed
from bayesda.kernels._drivers import driver_kernel
from bayesda.kernels._layout import numbers_in

_MOST_FIXED_STEPS = 10**8
_SMALL_STEP = 2000  # numbers that a step touches; Ctrl-C is looked for only after every 64 such steps


@dataclass(frozen=True)
class Itinerary:
    """Where one run must go."""

    table: np.ndarray
    times: np.ndarray
    max_step: float
    steps: int  # if they are fixed; else how many the stops and `max_step` force

    @classmethod
    def of(cls, trace: Trace, method: Method, t0: float, times: np.ndarray, interpolates: bool) -> "Itinerary":
        check_times(t0, times)
        span = times[-1] - t0
        longest = span / method.least_steps if method.least_steps and span else np.inf
        dt = method.dt and min(method.dt, longest)
        table, times = schedule(t0, times, trace.forcings, dt, method.discrete, interpolates)
        max_step = min(longest, method.max_step or np.inf)
        steps = table[:, STEPS].sum() if dt else len(table) + span / max_step
        if steps > _MOST_FIXED_STEPS:
            raise InputError(
                f"The run from t0 = {t0:g} to {times[-1]:g} needs {steps:.2g} steps of {dt or max_step:g}. "
                f"Check that t0, times and {'dt' if dt else 'max_step'} are in the same unit and from the same origin."
            )
        return cls(table, times, max_step, math.ceil(steps))

    def fields(self, method: Method) -> dict[str, Any]:
        t0, end = self.table[0, START], self.table[-1, END]
        slack = time_slack(t0, end)
        return {
            "schedule": self.table,
            "stops": len(self.table),
            "times": self.times,
            "outputs": len(self.times),
            "first_step": 1e-6 if method.settles else max(1e-4 * (end - t0), slack),
            "max_step": self.max_step,
            "slack": method.dt / 2 if method.discrete and method.dt else slack,
        }


def tolerance_fields(step: Step) -> dict[str, Any]:
    method = step.method
    return {
        "rtol": method.rtol,
        "depth": control.depth(method.rtol, differenced=step.degree > 0 and not step.stiff),
        "cap": np.array(np.broadcast_to(np.inf if method.atol is None else method.atol, step.trace.shape)).ravel(),
        "follows_sizes": method.follows_sizes,
        "error_order": 0 if method.dt else step.error_order,
    }


class Breaks(Protocol):
    """What watches a run's steps, and comes between them. `kernels` are named as in `BREAK_KERNELS`."""

    slot_size: int

    def kernels(self, derivative: str | None) -> dict[str, Kernel]: ...


class Runs:
    """Each kernel has a record for each itinerary, `stride` bytes apart. Its handle is that of the first."""

    stride = tapes.RUN.itemsize

    def __init__(self, step: Step, breaks: Breaks | None, itineraries: Sequence[Itinerary], taped: bool) -> None:
        self._step, self._breaks, self._itineraries, self._taped = step, breaks, itineraries, taped
        trace, method = step.trace, step.method
        steps = max(itinerary.steps for itinerary in itineraries)
        self._capacity = 1 + steps + sum(event.count for event in trace.events)
        if method.discrete:
            self._capacity += 2 * self._capacity * len(trace.conditions)
        elif breaks is not None or not method.dt:
            self._capacity += method.max_steps
        self._slot = max(step.slot_size, breaks.slot_size if breaks else 0)
        self._entry = tapes.BREAK_ENTRY_SIZE if breaks else tapes.STEP_ENTRY_SIZE
        self._storage = tapes.Storage(0, 1, 0)
        if taped:
            self._storage = tapes.storage(self._capacity, trace.size, self._slot, method.memory)
        self._tape = tapes.TAPE.place(
            summary=numbers_in(tapes.SUMMARY),
            first_context=trace.context_size,
            last_context=trace.context_size,
            entries=self._capacity * self._entry * taped,
            slots=self._storage.stored * self._slot,
            checkpoints=self._storage.checkpoints * trace.size,
        )
        self.tape_size = int(self._tape["end"])

    def _kernel(self, loop: Callable[..., int], derivative: str | None = None) -> Kernel:
        step, trace, n = self._step, self._step.trace, self._step.trace.size
        steps = {"advance": step.advance} | ({"derivative": getattr(step, derivative)} if derivative else {})
        breaks = self._breaks.kernels(derivative) if self._breaks else {}
        inner = max(kernel.work_size for kernel in steps.values())
        work = tapes.WORK.place(
            entry=tapes.BREAK_ENTRY_SIZE,
            context=trace.context_size,
            replay_context=trace.context_size,
            shift=1,
            error=n,
            curve=step.degree * n,
            spare_curve=step.degree * n,
            state=n,
            spare_error=n,
            scales=n * numbers_in(control.SCALE) * (not derivative and not step.method.dt),
            trouble=numbers_in(tapes.TROUBLE),
            slots=(self._storage.block + 1 if derivative else 2 if step.method.dt else 3) * self._slot,
            breaks=max((kernel.work_size for kernel in breaks.values()), default=0),
            inner=inner,
        )
        is_quick = self._slot + trace.parameter_size + inner < _SMALL_STEP and not step.calls_out
        kernel = driver_kernel(
            loop,
            tapes.RUN,
            int(work["end"]),
            **steps,
            breaks=breaks,
            tolerance=tolerance_fields(step),
            tape=self._tape,
            work=work,
            columns=self._itineraries[0].table.shape[1],
            size=n,
            parameters=trace.parameter_size,
            context=trace.context_size,
            degree=step.degree,
            slot=self._slot,
            entry=self._entry,
            taped=self._taped,
            capacity=self._capacity,
            stored=self._storage.stored,
            block=self._storage.block,
            poll_mask=63 if is_quick else 0,
        )
        records = np.repeat(kernel.record, len(self._itineraries))
        records["itinerary"] = self._packed_itineraries
        return Kernel(records, kernel.work_size, (kernel, self._itineraries))

    @functools.cached_property
    def _packed_itineraries(self) -> np.ndarray:
        return np.array([packed(tapes.ITINERARY, each.fields(self._step.method)) for each in self._itineraries])

    @functools.cached_property
    def forward(self) -> Kernel:
        return self._kernel(stepping.forward)

    @functools.cached_property
    def tangent(self) -> Kernel:
        return self._kernel(sweeps.tangent, "tangent")

    @functools.cached_property
    def adjoint(self) -> Kernel:
        return self._kernel(sweeps.adjoint, "adjoint")
