"""A model with a long forcing, an interval at a time, for many particles: the run, and the data that it then meets.

A particle is a row of the values in a stage's window: its own states and errors, and the earlier ones that they touch.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Variable
from scipy import sparse

from bayesda._heuristics import MOST_IN_A_SPARSE_ROW
from bayesda.density._compiled import lower_groups
from bayesda.density._pattern import dependence
from bayesda.density._shooting import Shooting
from bayesda.forward._runs import Runs
from bayesda.forward._schedule import Outputs
from bayesda.kernels._abi import RAISED, take_exception
from bayesda.kernels._drivers import at, compiled, driver, invoke
from bayesda.kernels._graphs import building_graphs, end_to_end, operation_name
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._slicing import extents, sliced, spans


@driver
def _evaluate(kernel: int, work: Any, arrays: Any, places: Any, particle: Any, rows: Any) -> int:
    vector, data, results = arrays
    for i in range(len(places)):
        vector[places[i]] = particle[i]
    return invoke(kernel, (work, vector, data, results, rows)) if rows[0] < rows[1] else 0


@compiled
def _advance(kernels: Any, work: Any, arrays: Any, places: Any, particles: Any, rows: Any, moved: Any, u: Any) -> int:
    """A particle begins with its new states, and has the stage's first states at `before`, unless that is 0."""
    slices, run, size, before, tape = kernels
    for p in range(len(particles)):
        particle = at(particles, p * len(places))
        status = _evaluate(slices, work, arrays, places, particle, rows)
        for i in moved:
            u[i] = arrays[2][i]
        for i in range(size if before else 0):
            u[i] = particle[before + size - 1 - i]
        status |= invoke(run, (work, u, at(tape, 0), at(tape, size)))
        for i in range(size):
            particle[size - 1 - i] = np.nan if status else at(tape, 0)[i]
        if status & RAISED:
            return RAISED
    return 0


@compiled
def _sum(kernel: int, work: Any, arrays: Any, places: Any, particles: Any, rows: Any, terms: Any, sums: Any) -> int:
    for p in range(len(particles)):
        status = _evaluate(kernel, work, arrays, places, at(particles, p * len(places)), rows)
        sums[p] = np.nan if status else 0.0
        for i in terms:
            sums[p] += arrays[2][i]
        if status & RAISED:
            return RAISED
    return 0


def _conditions(test: Variable) -> list[Variable]:
    is_joint = test.owner is not None and operation_name(test.owner.op) in ("All", "MakeVector", "FromTensor")
    return [own for part in test.owner.inputs for own in _conditions(part)] if is_joint else [test]


def _checked_singly(density: Variable) -> Variable:
    """PyMC rejects all of a variable's elements if one has a bad parameter, which would tie every stage to the rest."""
    if density.owner is not None and operation_name(density.owner.op) in ("Alloc", "SpecifyShape"):
        return density.owner.op(_checked_singly(density.owner.inputs[0]), *density.owner.inputs[1:])
    if density.owner is None or not isinstance(density.owner.op, CheckParameterValue):
        return density
    value, *tests = density.owner.inputs
    conditions = [own for test in tests for own in _conditions(test)]
    if any(own.ndim > value.ndim for own in conditions):
        return density
    return functools.reduce(lambda inner, own: pt.switch(own, inner, -np.inf), conditions, _checked_singly(value))


@dataclass
class Setting:
    """What does not depend on the particles, for one value of the other unknowns."""

    vector: np.ndarray  # x and S
    u: np.ndarray  # the run's input; the stages, which are run in order, overwrite parts of it
    rest: float  # the log prior, and the log likelihood of the data that belong to no stage


class Stagewise:
    """`places` are those of the errors and the states in x and S, from the last in time to the first.

    Stage k has ``places[starts[k]:stops[k]]``. Its window goes on to ``ends[k]``, which is at least ``reach[k]``.
    """

    def __init__(self, shooting: Shooting, places: np.ndarray, starts: np.ndarray, reach: np.ndarray) -> None:
        density, graph, (count, self.size) = shooting.density, shooting.density.graph, shooting.shape
        self.places, self.starts, self.stops = places, starts, np.append(places.size, starts[:-1])
        with building_graphs():
            states, data = pt.tensor(shape=shooting.shape), [term.variable for term in graph.terms if term.kind != "Jb"]
            densities = shooting.given_states(
                graph.translate(list(map(_checked_singly, graph.term_densities(data)))), states
            )
            inputs = [dict(zip(graph.coordinates, graph.shapes, strict=True)) | {states: shooting.shape}]
            outputs = [shooting.run.inputs[0], end_to_end([graph.log_prior_and_likelihood[0], *densities])]
            procedure, shapes, _ = lower_groups([*inputs, density.data_group], [outputs], density.data)
        self._data, self._first_term = density.flat_data, shapes[0][0][0] + 1
        self._results, self._whole = np.zeros(procedure.arguments[-1].size), compile_procedure(procedure)
        self.is_local = (found := dependence(procedure, places, smooth=False)) is not None
        if found is None:
            return
        latest, earliest = extents(found[self._first_term :][:, places])
        self._is_moved, stages = earliest > 0, count - starts[::-1].searchsorted(latest, "right")
        moved = np.flatnonzero(self._is_moved)
        self.is_local = bool((stages[moved] < count).all())
        self.ends = np.maximum(reach, np.minimum(self.stops + self.size, places.size))
        np.maximum.at(self.ends, stages[moved].clip(max=count - 1), earliest[moved])
        self.ends = np.maximum.accumulate(self.ends[::-1])[::-1]
        self.is_local &= (self.ends - starts).max() <= 2 * MOST_IN_A_SPARSE_ROW
        if not self.is_local:
            return
        inputs_moved = spans(starts, self.ends, places.size) @ found[: self._first_term - 1][:, places].T
        terms = sparse.csr_array((moved >= 0, (stages[moved], self._first_term + moved)), (count, self._results.size))
        inputs_moved.resize(terms.shape)
        self._wanted = sparse.vstack([inputs_moved, terms], "csr")
        slices, self._bounds, self.passes = sliced(procedure, procedure.arguments[-1], self._wanted)
        self._slices, self._marks = compile_procedure(slices), self._wanted.indices.astype(np.int64)
        integrator, ends = shooting.run.op.solver, shooting.ends
        intervals = Outputs(np.append(shooting.t0, ends[:-1]), ends, np.ones(count, int))
        step, breaks = integrator.step()
        runs = Runs(step, breaks, integrator.itineraries(intervals, np.zeros((count, 0), int)), taped=False)
        self._run, self._tape = runs.forward, np.empty(self.size + runs.tape_size)
        self._work = np.empty(max(self._slices.work_size, self._run.work_size))

    def setting(self, vector: np.ndarray) -> Setting:
        self._whole(vector, self._data, self._results)
        prior, terms = self._results[self._first_term - 1], self._results[self._first_term :]
        return Setting(
            vector.copy(), self._results[: self._first_term - 1].copy(), prior + terms[~self._is_moved].sum()
        )

    def _arguments(self, setting: Setting, stage: int, particles: np.ndarray, number: int) -> tuple[Any, ...]:
        arrays, places = (setting.vector, self._data, self._results), self.places[self.starts[stage] : self.ends[stage]]
        marked = self._marks[self._wanted.indptr[number] : self._wanted.indptr[number + 1]]
        return self._work, arrays, places, particles, self._bounds[number : number + 2], marked

    def advance(self, setting: Setting, stage: int, particles: np.ndarray) -> None:
        """Set each particle's new states, by a run of the interval."""
        before = int(self.stops[stage] - self.starts[stage]) if stage else 0
        kernels = self._slices.handle, self._run.handle + stage * Runs.stride, self.size, before, self._tape.ctypes.data
        if _advance(kernels, *self._arguments(setting, stage, particles, stage), setting.u):
            raise take_exception()

    def log_likelihood(self, setting: Setting, stage: int, particles: np.ndarray) -> np.ndarray:
        """Return that of the data whose last cause is in this stage."""
        sums = np.empty(len(particles))
        if _sum(self._slices.handle, *self._arguments(setting, stage, particles, len(self.starts) + stage), sums):
            raise take_exception()
        return sums
