"""The kernels of whole runs: a scheme's step, any breaks, and the memory that they need, for given times."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from bayesda._checks import require_feasible
from bayesda.forward import _control as control, _stepping as stepping, _sweeps as sweeps, _tape as tapes
from bayesda.forward._itineraries import Itineraries
from bayesda.forward._step import Step
from bayesda.kernels._abi import Kernel
from bayesda.kernels._drivers import driver_kernel
from bayesda.kernels._layout import numbers_in
from bayesda.kernels._machine import compile_procedure

_SMALL_STEP = 2000  # numbers that a step touches; Ctrl-C is looked for only after every 64 such steps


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

    def __init__(self, step: Step, breaks: Breaks | None, itineraries: Itineraries, taped: bool) -> None:
        self._step, self._breaks, self._itineraries, self._taped = step, breaks, itineraries, taped
        trace, method = step.trace, step.method
        occurrences = itineraries.places["count"].sum(axis=1)
        self._capacity, self._most_occurrences = (
            1 + int((itineraries.steps + occurrences).max()),
            int(occurrences.max()),
        )
        if method.discrete:
            self._capacity += 2 * self._capacity * len(trace.conditions)
        elif breaks is not None or step.hazards or not method.dt:
            self._capacity += method.max_steps
        self._slot = max(step.slot_size, breaks.slot_size if breaks else 0)
        self._entry = tapes.BREAK_ENTRY_SIZE if breaks else tapes.STEP_ENTRY_SIZE
        self._storage = tapes.Storage(0, 1, 0)
        if taped:
            require_feasible(
                f"Room for {self._capacity:,} steps", "Lower max_steps.", floats=self._capacity * self._entry
            )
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
        steps |= {"examine": step.hazards.examine} if step.hazards and not derivative else {}
        steps |= {"tendency": compile_procedure(step.tendency.value)} if step.stiff and not derivative else {}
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
            breaks=max((kernel.work_size for name, kernel in breaks.items() if name != "rest"), default=0)
            + self._most_occurrences,
            rest=breaks["rest"].work_size if "rest" in breaks else 0,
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
            columns=self._itineraries.schedule.table.shape[1],
            size=n,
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
        records = np.repeat(kernel.record, len(self._itineraries.steps))
        records["itinerary"] = self._itineraries.records
        return Kernel(records, kernel.work_size, (kernel, self._itineraries))

    @functools.cached_property
    def forward(self) -> Kernel:
        return self._kernel(stepping.forward)

    @functools.cached_property
    def tangent(self) -> Kernel:
        return self._kernel(sweeps.tangent, "tangent")

    @functools.cached_property
    def adjoint(self) -> Kernel:
        return self._kernel(sweeps.adjoint, "adjoint")
