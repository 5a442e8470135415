"""The kernels of one model's breaks."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.errors import warn
from bayesda.forward._breaks import _cutting as cutting, _finding as finding, _judging as judging, _jumps as jumps
from bayesda.forward._breaks._records import BREAKS, EVENT, MEMORY, PROGRESS, READING_SIZE, READINGS_KEPT, WORK
from bayesda.forward._breaks._watched import reader, watched_values
from bayesda.forward._functions import Function
from bayesda.forward._step import Step
from bayesda.kernels._abi import OK, Kernel
from bayesda.kernels._callbacks import array_kernel
from bayesda.kernels._drivers import driver_kernel
from bayesda.kernels._layout import numbers_in
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._roles import depends_on


def _report_sliding(_time: np.ndarray) -> int:
    warn(
        "The state slides along a switch of the tendency: each side drives it back to the other. From there on that "
        "switch is not located, so the run is slow or only first order, and the gradient leaves the sliding out. Write "
        "what holds on the switch itself, as a regime that an Event enters; or smooth the jump with pm.math.sigmoid."
    )
    return OK


class EventsAndSwitches:
    def __init__(self, step: Step) -> None:
        self._step, self._trace, trace = step, step.trace, step.trace
        self._continuous = not step.method.discrete
        self._mode_count = sum(math.prod(switch.mode.shape) for switch in trace.switches)
        self._level_count = len(trace.conditions) + self._mode_count
        self._moving_modes = any(switch.moving for switch in trace.switches)
        self._has_roots = self._continuous and (self._moving_modes or bool(trace.conditions))
        self._moves = self._has_roots or any(event.moving for event in trace.events)
        self.slot_size = jumps.slot_size(trace.size) if self._moves else trace.size
        self._changes = [
            None if event.new_state is None else Function(trace, event.new_state, timed=True) for event in trace.events
        ]

    def _joined(self, parts: Sequence[Variable], size: int) -> Function:
        return Function(self._trace, pt.specify_shape(pt.concatenate([pt.atleast_1d(part) for part in parts]), size))

    @functools.cached_property
    def _levels(self) -> Function:
        trace = self._trace
        return self._joined([*trace.conditions, *(switch.level for switch in trace.switches)], self._level_count)

    @functools.cached_property
    def _watchers(self) -> dict[str, dict[str, Any]]:
        watched, fields = watched_values(self._trace, self._continuous), dict[str, dict[str, Any]]()
        for name, reads_state in {"of_time": False, "of_state": True}.items():
            fields[name] = {"count": 0}
            if own := [w for w in watched if depends_on([w.value, w.outcome], self._trace.state) == reads_state]:
                function, items = reader(self._trace, own, self._continuous)
                read = compile_procedure(function.value)
                fields[name] = {"read": read, "items": items, "count": len(items), "takes_steps": reads_state}
        return fields

    @functools.cached_property
    def _model_kernels(self) -> dict[str, Kernel]:
        functions = dict[str, Function]()
        if self._moves or self._trace.conditions:
            functions["tendency"] = self._step.tendency
        if self._has_roots:
            functions["level_rates"] = self._levels.directional
        if switches := self._trace.switches:
            functions["first_modes"] = self._joined([switch.initial for switch in switches], self._mode_count)
        kernels = {name: compile_procedure(function.value) for name, function in functions.items()}
        if self._mode_count and self._watchers["of_state"]["count"]:
            kernels["report_sliding"] = array_kernel(_report_sliding, [()])
        return kernels | {"advance": self._step.advance}

    @functools.cache  # noqa: B019
    def _change_kernels(self, kind: str) -> list[Kernel | None]:
        return [None if change is None else compile_procedure(getattr(change, kind)) for change in self._changes]

    def _event_table(self, derivative: str | None) -> tuple[np.ndarray, list[Kernel]]:
        events = self._trace.events
        table = np.zeros(len(events), EVENT)
        table["moving"] = [event.moving for event in events]
        on_condition = np.array([event.condition is not None for event in events], bool)
        table["condition"] = np.where(on_condition, np.cumsum(on_condition) - 1, -1)
        used = []
        for field, kind in {"change": "value", "derivative": derivative}.items():
            if kind is not None:
                table[field] = [0 if kernel is None else kernel.handle for kernel in self._change_kernels(kind)]
                used += [kernel for kernel in self._change_kernels(kind) if kernel is not None]
        return table, used

    def _work(self, inner: Sequence[Kernel]) -> np.ndarray:
        """The order of the events' times comes last, and the run adds the room for it."""
        n, takes_steps = self._trace.size, self._continuous and bool(self._watchers["of_state"]["count"])
        readings = {f"readings_{name}": READINGS_KEPT * READING_SIZE * w["count"] for name, w in self._watchers.items()}
        readers = [watcher["read"] for watcher in self._watchers.values() if watcher["count"]]
        return WORK.place(
            progress=numbers_in(PROGRESS),
            clock=2,
            weight=1,
            cursors=len(self._trace.events),
            memories=self._level_count * numbers_in(MEMORY),
            **readings,
            levels=self._level_count,
            state=n,
            slot=self._step.slot_size * takes_steps,
            error=n * takes_steps,
            curve=self._step.degree * n * takes_steps,
            inner=max(kernel.work_size for kernel in [*inner, *readers]),
            order=0,
        )

    @functools.cache  # noqa: B019
    def kernels(self, derivative: str | None) -> dict[str, Kernel]:
        """Those of a forward run, or of the "tangent" or the "adjoint". They share one work space."""
        trace, model, (table, changes) = self._trace, dict(self._model_kernels), self._event_table(derivative)
        if derivative and self._has_roots:
            model["level_derivative"] = compile_procedure(getattr(self._levels, derivative))
        work = self._work([*model.values(), *changes])
        fields: dict[str, Any] = model | {
            "size": trace.size,
            "events": table,
            "event_count": len(table),
            "condition_count": len(trace.conditions),
            "mode_count": self._mode_count,
            "first_mode": trace.context_size - self._mode_count,
            "moving_modes": self._moving_modes,
            "continuous": self._continuous,
            "dt": self._step.method.dt or 0.0,
            "work": work,
            **{name: watcher | {"readings": work[f"readings_{name}"]} for name, watcher in self._watchers.items()},
        }

        def build(function: Any) -> Kernel:
            return driver_kernel(function, BREAKS, int(work["end"]), **fields)

        if derivative:
            return {"apply": build(jumps.apply), "derivative": build(getattr(jumps, derivative))}
        if self._level_count:
            fields |= {"arm": build(judging.arm), "judge": build(judging.judge)}
            fields |= {"cut_step": build(cutting.cut_step)} if self._continuous else {}
        watch = {"watch": build(cutting.watch)} if self._continuous and self._watchers["of_state"]["count"] else {}
        return {"begin": build(finding.begin), "find": build(finding.find), "apply": build(jumps.apply), **watch}
