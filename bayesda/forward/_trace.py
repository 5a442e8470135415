"""A user's functions as graphs of the time, the state, one flat vector of parameters, and a context."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations

from bayesda.kernels._abi import Shape
from bayesda.kernels._ops import Forward, Solver
from bayesda.kernels._roles import all_nodes

# Each forcing has these three numbers in the context: the offset of its current value among its own, that value's
# time, and one over the time to the next.
CURSOR, KNOT_TIME, KNOT_RATE, PER_FORCING = 0, 1, 2, 3


@dataclass(frozen=True)
class Held:
    """A symbol that the function reads, and where its values lie in the context."""

    symbol: Variable
    offset: int

    @property
    def shape(self) -> Shape:
        return self.symbol.type.shape


@dataclass(frozen=True)
class Parameter(Held):
    """A symbol whose values lie in the vector of parameters."""

    active: bool  # False for plain numbers, whose gradient nobody can ask for
    cursor: int | None = None  # for a value of a forcing: where the context holds a further offset


@dataclass(frozen=True)
class Knots:
    """The times of a Forcing, and the size of each of its values."""

    name: str
    times: tuple[float, ...]
    linear: bool
    size: int


@dataclass(frozen=True)
class TracedEvent:
    """An event has a `condition` or `count` times, and a `new_state` or rows to add; the offsets are of parameters.

    If its times are `by_member`, neither they nor the rows are among the parameters: each run says where they lie.
    """

    condition: Variable | None
    times: int
    count: int
    moving: bool  # whether its times are unknowns
    new_state: Variable | None
    rows: int
    by_member: bool


@dataclass(frozen=True)
class Switch:
    """A comparison or a rounding, whose outcome, the mode, is held between its changes.

    A mode that depends on the state is set to NaN if the state slides along the switch. The outcome then stands for it.
    """

    mode: Held
    initial: Variable  # the outcome, whatever the modes are
    outcome: Variable  # the outcome, if the switches that it reads keep their modes
    course: Variable  # what is compared or rounded, which is then continuous in time
    lower: Variable  # the mode holds while `course` is between this and `upper`
    upper: Variable
    level: Variable  # keeps one value wherever the present change lies, which gives the derivative of its time
    moving: bool  # whether unknowns can move it


@dataclass(frozen=True, eq=False)
class Trace:
    """``result = f(time, state, parameters, held)``, with the events that interrupt it."""

    time: Variable
    state: Variable
    result: Variable
    parameters: tuple[Parameter, ...]
    parameter_size: int
    held: tuple[Held, ...] = ()
    forcings: tuple[Knots, ...] = ()
    events: tuple[TracedEvent, ...] = ()
    switches: tuple[Switch, ...] = ()
    has_unlocated_jumps: bool = False
    constants: bytes = b""  # their fingerprint, when they were traced

    @property
    def shape(self) -> Shape:
        return self.state.type.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def context_size(self) -> int:
        return sum(math.prod(held.shape) for held in self.held)

    @property
    def conditions(self) -> list[Variable]:
        return [event.condition for event in self.events if event.condition is not None]

    @property
    def symbols(self) -> list[Variable]:
        return [self.time, self.state, *(part.symbol for part in (*self.parameters, *self.held))]

    @property
    def graphs(self) -> list[Variable]:
        changes = [event.new_state for event in self.events if event.new_state is not None]
        return [self.result, *self.conditions, *changes, *(switch.outcome for switch in self.switches)]

    @functools.cached_property
    def solvers(self) -> list[Solver]:
        """Those that the functions call."""
        return [node.op.solver for node in all_nodes(self.graphs) if isinstance(node.op, Forward)]

    @property
    def _layout(self) -> tuple[Any, ...]:
        events = [replace(e, condition=e.condition is None, new_state=e.new_state is None) for e in self.events]
        parameters = [(p.offset, p.active, p.cursor) for p in self.parameters]
        shapes = [symbol.type.shape for symbol in self.symbols]
        return self.constants, self.parameter_size, self.forcings, shapes, parameters, events

    def same_as(self, other: "Trace") -> bool:
        return self._layout == other._layout and equal_computations(
            self.graphs, other.graphs, self.symbols, other.symbols
        )
