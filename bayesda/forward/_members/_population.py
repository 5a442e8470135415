"""All the members as one solver: in vector lanes where they can be, and otherwise one by one."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from bayesda._checks import require_feasible
from bayesda.forward._integrator import Integrator, TracedSolver
from bayesda.forward._itineraries import Itineraries
from bayesda.forward._members._agenda import timetable
from bayesda.forward._members._in_lanes import block_kernel, tape_layout
from bayesda.forward._members._lane_steps import LaneSteps
from bayesda.forward._members._one_by_one import FAILURE, member_kernel
from bayesda.forward._members._parts import Part, kernel_of_parts
from bayesda.forward._members._roster import Inputs, Roster
from bayesda.forward._runs import Runs
from bayesda.forward._schedule import CONTEXT, END, START
from bayesda.forward._trace import PER_FORCING
from bayesda.kernels._abi import Kernel, Shape
from bayesda.kernels._assembly import LANES
from bayesda.kernels._ops import Plan
from bayesda.kernels._retrying import retrying
from bayesda.kernels._sparsity import incidence

# Members are run in parts, which threads may share, if each has enough work to pay for its thread and for its own copy
# of the adjoint's result.
_PART_COUNTS, _SECONDS_A_PART, _SECONDS_AN_INPUT = (2, 4, 8), 1e-3, 2e-8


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
        found = self.integrator.itineraries(roster.outputs, self._inputs.own_counts[roster.numbers])
        return replace(found, parameter_sizes=0 * found.parameter_sizes)

    def owners(self, setting: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the member of each row of the result, and the number of members."""
        roster = Roster.read(setting, self._inputs)
        return roster.numbers[roster.outputs.runs][np.argsort(roster.rows)], len(self._inputs.own_counts)

    @property
    def member_count(self) -> int:
        return len(self._inputs.own_counts)

    def members(self, setting: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A forcing that all share is still used by each member only during its own run."""
        roster, inputs, trace, columns = (
            Roster.read(setting, self._inputs),
            self._inputs,
            self.trace,
            self.member_count + 1,
        )
        schedule, owners, sources = self._itineraries(roster).schedule, inputs.owners, inputs.sources
        stretches = (schedule.table[:, END] > schedule.table[:, START]) | bool(trace.events)
        runners, is_listed, pairs = roster.numbers[schedule.runs[stretches]], np.zeros(inputs.size, bool), []
        for value in trace.parameters:
            first, size = sources[min(trace.size + value.offset, len(sources) - 1)], math.prod(value.shape)
            if value.cursor is not None and not first["stride"]:
                cursors = schedule.table[stretches, CONTEXT + value.cursor].astype(int)
                pairs.append(np.broadcast_arrays(first["start"] + cursors[:, None] + np.arange(size), runners[:, None]))
                knots = trace.forcings[value.cursor // PER_FORCING]
                is_listed[first["start"] : first["start"] + size * (len(knots.times) - knots.linear)] = True
        pairs.append((np.flatnonzero(~is_listed), owners[~is_listed] % columns))
        numbers, users = (np.concatenate([pair[side].ravel() for pair in pairs]) for side in (0, 1))
        of_y = self.owners(setting)[0].repeat(trace.size)
        return incidence(numbers, users, (inputs.size, columns)), incidence(
            np.arange(of_y.size), of_y, (of_y.size, columns)
        )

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

    def _part(self, roster: Roster, taped: bool, share: float) -> Part:
        integrator, inputs, itineraries = self.integrator, self._inputs, self._itineraries(roster)
        lane_tables = functools.cache(lambda: timetable(inputs, roster, itineraries))

        def lanes_for(absorbing: bool) -> LaneSteps | None:
            return None if itineraries.interpolates.all() else self._lane_steps(absorbing)

        kept = tape_layout(lanes_for(integrator.absorbs) if taped else None, len(roster.numbers), share)

        def kernels(kind: str, absorbing: bool) -> tuple[Kernel | None, Kernel]:
            step, breaks = integrator.step(bool(itineraries.interpolates.any()), absorbing)
            member = member_kernel(kind, Runs(step, breaks, itineraries, taped=kind != "forward"), roster, inputs)
            lanes = lanes_for(absorbing)
            return block_kernel(kind, lanes, *lane_tables(), inputs.sources, kept) if lanes else None, member

        return Part(len(roster.numbers), int(kept["end"]), kernels)

    def _part_count(self, setting: np.ndarray, members: int) -> int:
        """It does not depend on the cores, so neither does the rounding."""
        if self.external or not self.thread_safe or members < 2 * LANES:
            return 1
        worth = self.effort(setting) / (_SECONDS_A_PART + _SECONDS_AN_INPUT * self._inputs.size)
        return max((count for count in _PART_COUNTS if count <= min(worth, members / LANES)), default=1)

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        roster = Roster.read(setting, self._inputs)
        shape, count = (roster.rows.size, *self.trace.shape), self._part_count(setting, roster.numbers.size)
        input_size, output_size = self._inputs.size, math.prod(shape)
        require_feasible(f"A result of shape {shape}", "Ask for fewer times.", floats=output_size)
        parts = [self._part(own, taped, 1 / count) for own in roster.split(count, LANES)]

        def plan(absorbing: bool) -> Plan:
            sizes = {"forward": output_size, "tangent": output_size, "adjoint": input_size}
            kernels = (functools.partial(kernel_of_parts, parts, kind, absorbing, size) for kind, size in sizes.items())
            return Plan(shape, sum(part.tape_size for part in parts), *kernels)

        if self.integrator.absorbs:
            return plan(True)
        return retrying(plan(False), lambda: plan(True), input_size, output_size)
