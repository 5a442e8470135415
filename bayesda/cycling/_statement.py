"""One window's PyMC model, read into graphs of its inputs and of data that each window sets.

The inputs are the state at the start, the model's errors, the carried unknowns and the others. The data are the start
and a fixed number of rows, of which those that a window does not fill are padding.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from bayesda.cycling._likelihoods import read_likelihood
from bayesda.cycling._record import Record, Timetable
from bayesda.cycling._rewriting import Rewriter
from bayesda.cycling._state import State
from bayesda.cycling._unknowns import Unknown, read_unknowns
from bayesda.density._terms import read_terms
from bayesda.errors import InputError
from bayesda.forward._events import STILL_DUE
from bayesda.forward._integrator import Integrator
from bayesda.forward._retimed import Retimed
from bayesda.kernels._graphs import is_fixed, shape_of, value_of
from bayesda.kernels._ops import Forward, forward_nodes
from bayesda.terms._rows import WINDOW_ROWS, Rows, data

_A_HAIR = 4 * np.finfo(float).eps  # of a time: more than rounding leaves in the sum of a start and a length


@dataclass
class Symbols:
    """What a window is built on. `example` are the rows that the data hold meanwhile."""

    example: np.ndarray
    timetable: Timetable
    slack: float
    start: Variable
    following: Variable  # the next window's start
    present: Variable  # 0 for a row that is padding
    columns: dict[str, Variable]
    rows: Rows
    error_times: Variable
    errors: Variable  # the model's, one for each of those times; 0 for one at the start, which `x0` holds
    x0: Variable

    @classmethod
    def of(cls, record: Record, number: int, capacity: int, slots: int) -> "Symbols":
        span = record.span(number)
        example = np.minimum(span.rows.start + np.arange(capacity), span.rows.stop - 1)
        rows = Rows(data(record.order[example]), record.order.size, bool(np.isin(record.sizes, (0, capacity)).all()))
        times = data(span.start), data(span.start), data(np.ones(capacity))
        columns = {"time": data(record.times[example], "time")}
        slack = record.timetable.slack(record.times[-1])
        return cls(
            example, record.timetable, slack, *times, columns, rows, data(np.full(slots, span.start)), None, None
        )

    @property
    def of_rows(self) -> list[Variable]:
        return [*self.columns.values(), self.rows.places]

    def still_due(self, times: Variable) -> Variable:
        """Give an event on the edge between two windows to the one that ends there, unless it moves with the window."""
        if not {self.start, self.error_times, *self.of_rows}.isdisjoint(ancestors([times])):
            return times
        has_fired = (pt.abs(times - self.start) <= self.slack) & (self.start > self.timetable.t0)
        is_last = pt.abs(times - self.following) <= self.slack
        before_the_end = self.following - _A_HAIR * (pt.abs(self.following) + abs(self.timetable.t0))
        return pt.switch(has_fired, self.start - self.timetable.shift, pt.switch(is_last, before_the_end, times))


Build = Callable[[Symbols], tuple[Variable, Variable]]  # gives the state at the window's end, and at the next start


class Statement:
    def __init__(self, build: Build, symbols: Symbols, state: State, carry: Collection[str], draws_all: bool) -> None:
        self.symbols, self.state, self.slots = symbols, state, symbols.error_times.type.shape[0]
        self.held, self.errors = pt.tensor(shape=(state.size,)), pt.tensor(shape=(self.slots, state.size))
        at_start = pt.eq(symbols.error_times, symbols.start)[:, None]
        symbols.x0 = state.labelled(self.held + (at_start * self.errors).sum(axis=0) if self.slots else self.held)
        later = ~at_start * self.errors if self.slots else pt.zeros(0)
        symbols.errors = later.reshape((self.slots, *state.shape))
        rows_token, events_token = WINDOW_ROWS.set(symbols.rows), STILL_DUE.set(symbols.still_due)
        try:
            with pm.Model(model=None) as model:
                end, ahead = build(symbols)
        finally:
            WINDOW_ROWS.reset(rows_token)
            STILL_DUE.reset(events_token)
        self.settings: dict[Retimed, Variable] = {}
        resolve = Rewriter({}, self._retimed)
        changing = [self.held, symbols.start, *symbols.of_rows]
        self.carried, self.fresh = read_unknowns(model, carry, draws_all, changing, resolve)
        self.likelihoods = []
        for term in read_terms(model, standardise=False)[len(model.free_RVs) :]:
            self.likelihoods.append(read_likelihood(model, term, symbols.rows, set(symbols.of_rows), resolve))
            if term.kind == "Jo":
                resolve.known[term.variable] = model.rvs_to_values[term.variable]
        self.likelihoods.sort(key=lambda own: own.observed is None)
        self.observed = {own.term.name: own.observed for own in self.likelihoods if own.observed}
        if not self.observed:
            raise InputError(
                "build observes nothing. Call observe, or give a distribution observed=, with obs[...]. A Penalty or a "
                "Potential cannot stand in for that, since it cannot leave out a row that is padding or rejected."
            )
        self.end, self.ahead = resolve(end).ravel(), state.held(resolve(ahead), pt)

    def _retimed(self, node: Apply) -> Variable | None:
        if not isinstance(node.op, Forward) or is_fixed(setting := node.inputs[1]):
            return None
        solver = Retimed(node.op.solver, value_of(setting), shape_of(node.inputs[0])[0])
        self.settings[solver] = setting
        return solver.apply(node.inputs[0])

    @property
    def inputs(self) -> list[Variable]:
        return [self.held, self.errors, *(own.symbol for own in self.unknowns)]

    @property
    def unknowns(self) -> list[Unknown]:
        return [*self.carried, *self.fresh]

    @property
    def densities(self) -> list[Variable]:
        """The log densities of the terms that have no residual."""
        return [own.log_density for own in self.likelihoods if own.log_density is not None]

    @property
    def outputs(self) -> list[Variable]:
        return [self.end, self.ahead, *self.densities, *(own.residual for own in self.likelihoods)]

    def reads_rows(self, output: Variable) -> bool:
        """Tell whether a result depends on the window's rows, or on unknowns that are the window's own."""
        settings = [self.settings.get(node.op.solver, output) for node in forward_nodes([output])]
        sources = [*self.symbols.of_rows, *(own.symbol for own in self.fresh)]
        return not set(sources).isdisjoint(ancestors([output, *settings]))

    def stilled(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Return these results with the dynamics switched off: every run stays at the state that it starts from."""
        dynamics = {node.op.solver for node in forward_nodes([self.end, self.ahead])}

        def still(node: Apply) -> Variable | None:
            if not isinstance(node.op, Forward):
                return None
            solver, shape = getattr(node.op.solver, "inner", node.op.solver), shape_of(node.outputs[0])
            size = solver.trace.size if isinstance(solver, Integrator) else self.state.size
            could_be = (
                node.op.solver in dynamics and math.prod(shape) % size == 0 and shape_of(node.inputs[0])[0] >= size
            )
            if isinstance(solver, Integrator) or could_be:
                return pt.broadcast_to(node.inputs[0][:size], (math.prod(shape) // size, size)).reshape(shape)
            return None

        return list(map(Rewriter({}, still), outputs))
