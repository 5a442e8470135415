"""A traced model and a scheme, joined as a solver whose setting is t0 followed by the output times."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable

from bayesda._checks import require_feasible
from bayesda.forward._breaks._kernels import EventsAndSwitches
from bayesda.forward._itineraries import Itineraries
from bayesda.forward._method import Method
from bayesda.forward._runs import Breaks, Runs
from bayesda.forward._schedule import Outputs, by_run
from bayesda.forward._schemes import choose_scheme
from bayesda.forward._smoothness import Course, course, is_singular
from bayesda.forward._step import Step
from bayesda.forward._tape import CHATTERING, LEAPT, read_summary
from bayesda.forward._trace import Trace
from bayesda.kernels._abi import OUT_OF_STEPS, floats
from bayesda.kernels._ops import Plan, Solver, forward_nodes
from bayesda.kernels._retrying import retrying
from bayesda.kernels._work import GRADIENT_OVER_VALUE, seconds_of

_SECONDS_A_STAGE, _SECONDS_A_STATE = 4e-9, 2e-10  # beside the tendency's own
_STAGES_IF_STIFF = 60  # what a step's Jacobian, factors and solves are worth
_MOST_LANDINGS = 200  # with more output times than this, an adaptive run interpolates
# No two stages that count are more than half a step apart, so these cannot pass over a five-hundredth of the run.
_STEPS_TO_SEE_A_PULSE = 300
_STEPS_OF_THE_CHECK = 2000


class TracedSolver(Solver):
    """A solver of a user's function, which may call other solvers."""

    def __init__(self, trace: Trace, label: str) -> None:
        self.trace, self.label = trace, label
        self.external = any(solver.external for solver in trace.solvers)
        self.thread_safe = all(solver.thread_safe for solver in trace.solvers)

    @property
    def graphs(self) -> list[Variable]:
        return self.trace.graphs


class Integrator(TracedSolver):
    def __init__(self, trace: Trace, method: Method, label: str, coarser: "Integrator | None" = None) -> None:
        super().__init__(trace, label)
        self._coarser = coarser
        self.method, self._steps = method, dict[tuple[bool, bool], tuple[Step, Breaks | None]]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Integrator, (self.trace, self.method, self.label)

    @functools.cached_property
    def _is_sharp(self) -> bool:
        """Whether the tendency may be flat in time but for a pulse."""
        return course(self.trace, [self.trace.result]) == Course.SHARP

    @functools.cached_property
    def _stepping(self) -> Method:
        """The method, with the default for the longest step."""
        method = self.method
        if method.dt is None and method.max_step is None and self._is_sharp:
            return replace(method, least_steps=max(method.least_steps, _STEPS_TO_SEE_A_PULSE))
        return method

    @functools.cached_property
    def scheme(self) -> type[Step]:
        return choose_scheme(self.trace, self._stepping)

    @functools.cached_property
    def absorbs(self) -> bool:
        """Whether derivatives guard against 0 × ∞ from the first. If not, they do on a second try."""
        return is_singular(self.trace)

    def step(self, interpolates: bool = False, absorbing: bool | None = None) -> tuple[Step, Breaks | None]:
        key = interpolates, self.absorbs if absorbing is None else absorbing
        if key not in self._steps:
            if self._coarser is not None:  # its kernels serve any length
                step = copy.copy(self._coarser.step(*key)[0])
                step.method = self._stepping
            else:
                step = self.scheme(self.trace, self._stepping, *key)
            self._steps[key] = step, self.breaks(step)
        return self._steps[key]

    def breaks(self, step: Step) -> Breaks | None:
        return EventsAndSwitches(step) if self.trace.events or self.trace.switches else None

    def static_shape(self, setting: Variable) -> tuple[int | None, ...]:
        (length,) = setting.type.shape
        return (length and length - 1, *self.trace.shape)

    @property
    def noise(self) -> float:
        return 0.0 if self.method.dt else self.method.rtol

    def refined(self) -> "Integrator | None":
        """Shorter steps are forced, since a pulse that was stepped over leaves no error to control."""
        if self.method.discrete:
            return None
        forced = _STEPS_OF_THE_CHECK if self.method.dt is None or self._is_sharp else 0
        return Integrator(self.trace, replace(self.method.refined(forced), scheme=self.scheme.name), self.label, self)

    @functools.cached_property
    def _effort_of_a_step(self) -> float:
        step = self.step()[0]
        stages = _STAGES_IF_STIFF if step.stiff else max(step.slot_size // self.trace.size, 1)
        stage = seconds_of(step.tendency.value) + _SECONDS_A_STAGE + _SECONDS_A_STATE * self.trace.size
        return GRADIENT_OVER_VALUE * stages * stage

    def likely_steps(self, planned: int) -> int:
        """Return how many steps to expect, before any run, if so many are fixed or forced."""
        return planned if self.method.dt else 2 * planned + 100

    def effort_of_steps(self, planned: int) -> float:
        return self._effort_of_a_step * self.likely_steps(planned)

    def planned_steps(self, setting: np.ndarray) -> int:
        return int(self._one_itinerary(setting).steps[0])

    def effort(self, setting: np.ndarray) -> float:
        return self.effort_of_steps(self.planned_steps(setting))

    def further_effort(self, setting: np.ndarray, find_u: Callable[[], np.ndarray]) -> float:
        """A run that fails says nothing of the others, and one from a round starting point is often an easy one."""
        if self.method.dt:
            return 0.0
        status, _, tape = self.plan(setting, taped=False).run(floats(find_u()))
        further = 0 if status else read_summary(tape)["entries"] - self.likely_steps(self.planned_steps(setting))
        return self._effort_of_a_step * max(further, 0)

    def itineraries(self, outputs: Outputs, own_counts: np.ndarray) -> Itineraries:
        interpolates = np.zeros(outputs.counts.size, bool)
        # Whether an event comes before an output at its own time is decided at a stop, and would else be by rounding.
        can = self.method.dt is None and self.scheme.curve_degree and not self.trace.events
        if can and outputs.counts.max() > _MOST_LANDINGS:
            distinct = np.unique(by_run(outputs.runs, outputs.times)).real.astype(int)
            interpolates = np.bincount(distinct) > _MOST_LANDINGS
        return Itineraries.of(self.trace, self._stepping, outputs, interpolates, own_counts)

    def _one_itinerary(self, setting: np.ndarray) -> Itineraries:
        return self.itineraries(Outputs.of_one_run(setting[0], setting[1:]), np.zeros((1, 0), int))

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        itineraries, shape = self._one_itinerary(setting), (setting.size - 1, *self.trace.shape)
        require_feasible(f"A path of shape {shape}", "Ask for fewer times.", floats=math.prod(shape))

        def plan(absorbing: bool) -> Plan:
            runs = Runs(*self.step(bool(itineraries.interpolates[0]), absorbing), itineraries, taped)
            return Plan(shape, runs.tape_size, lambda: runs.forward, lambda: runs.tangent, lambda: runs.adjoint)

        size = self.trace.size + self.trace.parameter_size
        return plan(True) if self.absorbs else retrying(plan(False), lambda: plan(True), size, math.prod(shape))

    def failure(self, tape: np.ndarray) -> str:
        summary, method = read_summary(tape), self.method
        status, time = int(summary["status"]), summary["time_reached"]
        if status == CHATTERING:
            return (
                f"An Event is chattering at t = {time:g}: it fires ever faster, or again as soon as it has fired. Make "
                "its change carry the state clear of the condition, as a thermostat's two thresholds do, or end the "
                "run before then."
            )
        if status == LEAPT:
            return (
                f"The run cannot pass t = {time:g}, where the state meets a pole of the tendency, or leaves the region "
                "in which it is defined. Look for a denominator that reaches zero, or a root or a logarithm of "
                "something that turns negative, and keep it in range with pm.math.maximum."
            )
        stiff = "" if self.scheme.stiff or method.discrete else ' If the system is stiff, use scheme="stiff".'
        if status == OUT_OF_STEPS and (self.trace.conditions or self.trace.switches):
            return (
                f"The run took over {method.max_steps} steps and reached only t = {time:g}. Its events or switches may "
                f"be chattering.{stiff} Otherwise raise max_steps."
            )
        if status == OUT_OF_STEPS:
            return (
                f"The solver took {method.max_steps} steps and reached only t = {time:g}.{stiff} "
                "Otherwise raise max_steps, or loosen rtol and atol."
            )
        smaller = " Try a smaller dt." if method.dt and not method.discrete else ""
        return f"The state overflowed or stopped being finite by t = {time:g}. Check x0 and params.{smaller}{stiff}"


def runs_behind(outputs: Sequence[Variable]) -> list[Apply]:
    """The runs of an `ODE` or a `Discrete` on which `outputs` depend. Each has the inputs u and the setting."""
    solvers = ((node, node.op.solver) for node in forward_nodes(outputs))
    return [node for node, solver in solvers if isinstance(solver, Integrator)]
