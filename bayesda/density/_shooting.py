"""A run with model error, cut at its output times, so that the density's Hessian is sparse.

The states S at those times become further unknowns, under the constraint that each is the run M from the one before.
The Lagrangian a J(x, S) + Λ · M(x, S) then couples only neighbouring times. Its vector is x, S, Λ and a, end to end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.basic import equal_computations

from bayesda.density._compiled import Compiled, Lowered, compile_groups, lower_groups
from bayesda.density._density import Density
from bayesda.forward._integrator import Integrator
from bayesda.forward._members._population import Population
from bayesda.kernels._graphs import building_graphs, substituted
from bayesda.kernels._ops import forward_nodes
from bayesda.kernels._roles import depends_on


def _intervals(density: Density, run: Apply, states: Variable, starts: np.ndarray, ends: np.ndarray) -> Variable:
    """Return the state at the end of each interval, run from the one before. Each known event goes to one interval."""
    trace, u, count = run.op.solver.trace, run.inputs[0], ends.size
    x0, parameters = u[: trace.size], u[trace.size :]
    numbers = density.run(density.compile_now([[parameters]]), np.zeros(density.size))[0] if trace.events else None
    events, pieces, counts, known = [], [], [], []
    for event in trace.events:
        if is_shared := event.moving or not event.count:
            events.append(event)
        else:
            assert numbers is not None
            times = numbers[event.times : event.times + event.count]
            kept = np.array([i for i in np.argsort(times, kind="stable") if starts[0] <= times[i] <= ends[-1]], int)
            rows = (event.rows + trace.size * kept[:, None] + np.arange(trace.size)).ravel()
            events.append(replace(event, by_member=True))
            pieces += [times[kept], *([parameters[rows]] if event.new_state is None else [])]
            counts.append(np.bincount(ends.searchsorted(times[kept]), minlength=count))
        known += [] if is_shared else [times[kept]]
    integrator = run.op.solver
    if counts:
        integrator = Integrator(replace(trace, events=tuple(events)), integrator.method, integrator.label)
    shapes = [(count, trace.size), (trace.parameter_size,)]
    population = Population(integrator, shapes, np.array(counts, int).reshape(-1, count).T)
    setting = np.concatenate([starts, ends, np.arange(count), *known])
    return population.apply(pt.concatenate([x0, states[:-1].ravel(), parameters, *pieces]), setting)


@dataclass(frozen=True)
class Shooting:
    """`run` stands for all the copies of one call in the compiled density."""

    density: Density
    run: Apply
    t0: float
    times: np.ndarray

    @classmethod
    def of(cls, density: Density, is_lower: np.ndarray) -> "Shooting | None":
        """Return None unless these unknowns move just one run, and that one has a forcing."""
        graph = density.graph
        lower = [
            own for own, part in zip(graph.coordinates, graph.slices.values(), strict=True) if is_lower[part].any()
        ]
        runs = [n for n in forward_nodes(graph.log_density[:1]) if any(depends_on(n.inputs, own) for own in lower)]
        if not runs or type(runs[0].op.solver) is not Integrator or not runs[0].op.solver.trace.forcings:
            return None
        first, trace = runs[0], runs[0].op.solver.trace
        if not all(run is first or equal_computations(run.outputs[:1], first.outputs[:1]) for run in runs):
            return None
        if not all(depends_on([condition], trace.state) for condition in trace.conditions):
            return None  # it could fire at both ends of an interval
        setting = density.run(density.compile_now([[first.inputs[1]]]), np.zeros(density.size))[0]
        return cls(density, first, setting[0], setting[1:]) if setting[-1] > setting[0] else None

    @property
    def ends(self) -> np.ndarray:
        return np.unique(self.times[self.times > self.t0])

    @property
    def shape(self) -> tuple[int, int]:
        """That of S, and of Λ."""
        return self.ends.size, self.run.op.solver.trace.size

    @property
    def state_count(self) -> int:
        return math.prod(self.shape)

    def states_kernel(self) -> Compiled:
        """``(x, data, S)``"""
        rows = self.times.searchsorted(self.ends)
        return self.density.compiled("states", lambda: self.density.compile_now([[self.run.outputs[0][rows]]]))

    def given_states(self, outputs: Sequence[Variable], states: Variable) -> list[Variable]:
        """Return graphs of the coordinates with the run's result taken from S."""
        first, trace = self.run.outputs[:1], self.run.op.solver.trace
        at_times = pt.concatenate([self.run.inputs[0][None, : trace.size], states])
        path = at_times[np.append(self.t0, self.ends).searchsorted(self.times)].reshape((-1, *trace.shape))
        copies = [run.outputs[0] for run in forward_nodes(outputs) if equal_computations(run.outputs[:1], first)]
        return substituted(outputs, dict.fromkeys(copies, pt.specify_shape(path, first[0].type.shape)))

    def _arguments(self) -> tuple[list[dict[Variable, tuple[int, ...]]], list[list[Variable]]]:
        graph, ends = self.density.graph, self.ends
        states, multipliers, weight = pt.tensor(shape=self.shape), pt.tensor(shape=self.shape), pt.dscalar()
        (log_density,) = self.given_states(graph.log_density[:1], states)
        reached = _intervals(self.density, self.run, states, np.append(self.t0, ends[:-1]), ends)
        gradient = graph.pullback(
            [log_density, reached.reshape(self.shape)], [-weight, multipliers], by=[*graph.coordinates, states]
        )
        vector = dict(zip(graph.coordinates, graph.shapes, strict=True))
        vector |= {states: self.shape, multipliers: self.shape, weight: ()}
        return [vector, dict(self.density.data_group)], [gradient]

    def lowered(self) -> Lowered:
        """``(vector, data, gradient)``: the Lagrangian's, in x and S."""
        with building_graphs():
            return lower_groups(*self._arguments(), self.density.data)

    def gradient_kernel(self) -> Compiled:
        """Compile `lowered`."""
        return self.density.compiled("shooting", lambda: compile_groups(*self._arguments(), self.density.data))
