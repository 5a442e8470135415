"""The kernels of one model's breaks."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.forward._breaks import _finding as finding, _jumps as jumps, _switching as switching, _triggers as triggers
from bayesda.forward._breaks._records import BREAKS, EVENT, PROGRESS, TRIGGER, WORK
from bayesda.forward._functions import Function
from bayesda.forward._smoothness import Course, course
from bayesda.forward._step import Step
from bayesda.kernels import _graphs as graphs
from bayesda.kernels._abi import Kernel
from bayesda.kernels._drivers import driver_kernel
from bayesda.kernels._layout import numbers_in
from bayesda.kernels._machine import compile_procedure

_STRIDES_OF_A_SHARP_COURSE = 1000


class EventsAndSwitches:
    def __init__(self, step: Step) -> None:
        self._step, self._trace, trace = step, step.trace, step.trace
        self._continuous = not step.method.discrete
        self._mode_count = sum(math.prod(switch.mode.shape) for switch in trace.switches)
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
        levels = [*trace.conditions, *(switch.level for switch in trace.switches)]
        return self._joined(levels, len(trace.conditions) + self._mode_count)

    @functools.cached_property
    def _model_kernels(self) -> dict[str, Kernel]:
        trace, functions = self._trace, dict[str, Function]()
        if self._moves:
            functions["tendency"] = self._step.tendency
        if self._has_roots:
            functions["level_rates"] = self._levels.directional
        if conditions := trace.conditions:
            rates = [pt.zeros(())] * len(conditions)
            if self._continuous:
                rates = graphs.pushforward(conditions, [trace.state, trace.time], [trace.result, pt.ones(())])
            functions["conditions"] = self._joined([*conditions, *rates], 2 * len(conditions))
        if switches := trace.switches:
            scanned = [getattr(switch, part) for part in ("outcome", "course", "margin") for switch in switches]
            functions["scan"] = self._joined(scanned, 3 * self._mode_count)
            functions["first_modes"] = self._joined([switch.initial for switch in switches], self._mode_count)
        kernels = {name: compile_procedure(function.value) for name, function in functions.items()}
        return kernels | {"advance": self._step.advance}

    @functools.cache  # noqa: B019
    def _change_kernels(self, kind: str) -> list[Kernel | None]:
        return [None if change is None else compile_procedure(getattr(change, kind)) for change in self._changes]

    def _event_table(self, derivative: str | None) -> tuple[np.ndarray, list[Kernel]]:
        events = self._trace.events
        table = np.zeros(len(events), EVENT)
        for name in ("times", "count", "moving", "rows"):
            table[name] = [getattr(event, name) for event in events]
        table["order"] = np.cumsum(table["count"]) - table["count"]
        on_condition = np.array([event.condition is not None for event in events], bool)
        table["trigger"] = np.where(on_condition, np.cumsum(on_condition) - 1, -1)
        used = []
        for field, kind in {"change": "value", "derivative": derivative}.items():
            if kind is not None:
                table[field] = [0 if kernel is None else kernel.handle for kernel in self._change_kernels(kind)]
                used += [kernel for kernel in self._change_kernels(kind) if kernel is not None]
        return table, used

    @functools.cache  # noqa: B019
    def kernels(self, derivative: str | None) -> dict[str, Kernel]:
        """Those of a forward run, or of the "tangent" or the "adjoint". They share one work space."""
        trace, model, (table, changes) = self._trace, dict(self._model_kernels), self._event_table(derivative)
        if derivative and self._has_roots:
            model["level_derivative"] = compile_procedure(getattr(self._levels, derivative))
        trigger_count, modes = len(trace.conditions), self._mode_count
        work = WORK.place(
            progress=numbers_in(PROGRESS),
            time=1,
            weight=1,
            cursors=len(table),
            order=int(table["count"].sum()),
            triggers=trigger_count * numbers_in(TRIGGER),
            readings=2 * trigger_count,
            located=modes,
            scans=9 * modes,
            levels=trigger_count + modes,
            state=trace.size,
            inner=max(kernel.work_size for kernel in [*model.values(), *changes]),
        )
        sharp = course(trace, [switch.course for switch in trace.switches], with_forcings=True) == Course.SHARP
        fields: dict[str, Any] = model | {
            "size": trace.size,
            "events": table,
            "event_count": len(table),
            "trigger_count": trigger_count,
            "mode_count": modes,
            "first_mode": trace.context_size - modes,
            "moving_modes": self._moving_modes,
            "continuous": self._continuous,
            "dt": self._step.method.dt or 0.0,
            "longest_stride": 1 / _STRIDES_OF_A_SHARP_COURSE if sharp else 1.0,
            "work": work,
        }

        def build(function: Any) -> Kernel:
            return driver_kernel(function, BREAKS, int(work["end"]), **fields)

        if derivative:
            return {"apply": build(jumps.apply), "derivative": build(getattr(jumps, derivative))}
        fields |= {"find_switch": build(switching.find_switch)} if modes else {}
        fields |= {"refresh_triggers": build(triggers.refresh)} if trigger_count else {}
        watch = {"watch": build(triggers.watch)} if trigger_count and self._continuous else {}
        return {"begin": build(finding.begin), "find": build(finding.find), "apply": build(jumps.apply), **watch}
