"""All the members as one solver: in vector lanes where they can be, and otherwise one by one."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph import Variable

from bayesda._checks import require_feasible
from bayesda.forward._integrator import Integrator, TracedSolver
from bayesda.forward._itineraries import Itineraries
from bayesda.forward._members._agenda import timetable
from bayesda.forward._members._in_lanes import block_kernel, tape_layout
from bayesda.forward._members._lane_steps import LaneSteps
from bayesda.forward._members._one_by_one import FAILURE, member_kernel
from bayesda.forward._members._roster import Inputs, Roster
from bayesda.forward._runs import Runs
from bayesda.kernels._abi import OK, RAISED, Kernel, Shape, record_type
from bayesda.kernels._assembly import LANES
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import at, driver, driver_kernel, fill, invoke, record_at, records_at
from bayesda.kernels._layout import Layout
from bayesda.kernels._ops import Plan
from bayesda.kernels._retrying import retrying

_WORK = Layout("place", "alone", "inner")
_RECORD = record_type(block=int, member=int, members=int, result_size=int, work=_WORK.dtype)


@driver
def _all_members(s: Any, work: Any, u: Any, second: Any, third: Any, fourth: Any) -> int:
    place, alone, inner = (
        records_at(at(work, s.work.place), 1, np.int64),
        at(work, s.work.alone),
        at(work, s.work.inner),
    )
    for first in range(0, s.members, LANES):
        place[0], status = first, poll() if first % (8 * LANES) == 0 else OK
        fill(alone, 1.0, LANES)
        if s.block:
            invoke(s.block, (inner, place, u, second, third, fourth, alone))
        for lane in range(min(LANES, s.members - first)):
            if alone[lane] and not status:
                place[0] = first + lane
                status = invoke(s.member, (inner, place, u, second, third, fourth))
        if status:
            return RAISED if status & RAISED else status
    return OK


@driver
def _forward(self: Any, work: Any, u: Any, y: Any, tape: Any) -> int:
    s = record_at(self, _RECORD)
    status = _all_members(s, work, u, y, tape, tape)
    fill(y, np.inf, s.result_size if status else 0)
    return status


@driver
def _derivative(self: Any, work: Any, u: Any, tape: Any, direction: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    fill(result, 0.0, s.result_size)
    status = _all_members(s, work, u, tape, direction, result)
    fill(result, np.nan, s.result_size if status else 0)
    return status


class Population(TracedSolver):
    """`Inputs` describes its input, and `Roster` reads its setting."""

    def __init__(self, integrator: Integrator, shapes: Sequence[Shape], own_counts: np.ndarray | None = None) -> None:
        super().__init__(integrator.trace, integrator.label)
        own_counts = np.zeros((shapes[0][0], 0), int) if own_counts is None else own_counts
        self.integrator, self._inputs = integrator, Inputs(integrator.trace, list(shapes), own_counts)
        self._lane_steps: Callable[[bool], LaneSteps | None] = functools.cache(
            lambda absorbing: LaneSteps.of(integrator.step(False, absorbing)[0])
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Population, (self.integrator, self._inputs.shapes, self._inputs.own_counts)

    @property
    def noise(self) -> float:
        return self.integrator.noise

    def refined(self) -> "Population | None":
        finer = self.integrator.refined()
        return None if finer is None else Population(finer, self._inputs.shapes, self._inputs.own_counts)

    def planned_steps(self, setting: np.ndarray) -> np.ndarray:
        return self._itineraries(Roster.read(setting, self._inputs)).steps

    def effort(self, setting: np.ndarray) -> float:
        steps = self.planned_steps(setting)
        return steps.size * self.integrator.effort_of_steps(round(steps.mean())) / 3

    def _itineraries(self, roster: Roster) -> Itineraries:
        return self.integrator.itineraries(roster.outputs, self._inputs.own_counts[roster.numbers])

    def owners(self, setting: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the member of each row of the result, and the number of members."""
        roster = Roster.read(setting, self._inputs)
        return roster.numbers[roster.outputs.runs][np.argsort(roster.rows)], len(self._inputs.own_counts)

    def members(self, setting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inputs.owners, self.owners(setting)[0].repeat(self.trace.size)

    def setting_at(self, setting: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the setting whose rows are all members at the first of `times`, then all at the second, and so on."""
        count, event_times = len(self._inputs.own_counts), Roster.read(setting, self._inputs).event_times
        return np.concatenate([setting[:count], times.repeat(count), np.tile(range(count), times.size), *event_times])

    def static_shape(self, setting: Variable) -> tuple[int | None, ...]:
        (length,) = setting.type.shape
        return (
            length and (length - len(self._inputs.own_counts) - sum(self._inputs.known_times)) // 2,
            *self.trace.shape,
        )

    def failure(self, tape: np.ndarray) -> str:
        return f"Member {tape[FAILURE['member']]:.0f} failed. {self.integrator.failure(tape[FAILURE['summary'] :])}"

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        integrator, inputs, roster = self.integrator, self._inputs, Roster.read(setting, self._inputs)
        itineraries, shape = self._itineraries(roster), (roster.rows.size, *self.trace.shape)
        input_size, output_size = inputs.size, math.prod(shape)
        require_feasible(f"A result of shape {shape}", "Ask for fewer times.", floats=output_size)
        lane_tables = functools.cache(lambda: timetable(inputs, roster, itineraries))

        def lanes_for(absorbing: bool) -> LaneSteps | None:
            return None if itineraries.interpolates.all() else self._lane_steps(absorbing)

        kept = tape_layout(lanes_for(integrator.absorbs) if taped else None, len(roster.numbers), int(FAILURE["end"]))

        def kernel(kind: str, absorbing: bool) -> Kernel:
            step, breaks = integrator.step(bool(itineraries.interpolates.any()), absorbing)
            member = member_kernel(kind, Runs(step, breaks, itineraries, taped=kind != "forward"), roster, inputs)
            lanes = lanes_for(absorbing)
            block = lanes and block_kernel(kind, lanes, *lane_tables(), inputs.sources, kept)
            work = _WORK.place(place=1, alone=LANES, inner=max(member.work_size, block.work_size if block else 0))
            return driver_kernel(
                _forward if kind == "forward" else _derivative,
                _RECORD,
                int(work["end"]),
                block=block or 0,
                member=member,
                members=len(roster.numbers),
                result_size=input_size if kind == "adjoint" else output_size,
                work=work,
            )

        def plan(absorbing: bool) -> Plan:
            kernels = (functools.partial(kernel, kind, absorbing) for kind in ("forward", "tangent", "adjoint"))
            return Plan(shape, int(kept["end"]), *kernels)

        return plan(True) if integrator.absorbs else retrying(plan(False), lambda: plan(True), input_size, output_size)
