"""A traced function as procedures for its value, its tangent and its adjoint.

Each starts with the arguments ``(t, where, p, x)``. `p` is the vector of parameters. `where` has a row for
each forcing: the offset in it of the current value, that value's time, and one over the time to the next.
"""

import functools
import math

import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError

from bayesda.errors import InputError
from bayesda.forward.tracing import Parameter, Trace
from bayesda.kernels import arrays, graphs, scalars
from bayesda.kernels.arrays import Array, Index
from bayesda.kernels.lowering import Lowering
from bayesda.kernels.procedure import Procedure


class _Frame:
    """A procedure with the four common arguments declared."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.procedure = trace, Procedure()
        self.time = self.procedure.argument(())
        self.where = self.procedure.argument((len(trace.forcings), 3))
        vector = self.procedure.argument((trace.parameter_size,))
        self.given = {trace.time: self.time, trace.state: self.procedure.argument(trace.shape)}
        self.given |= {p.symbol: self.read(vector, p) for p in trace.parameters}

    def places(self, vector: Array, parameter: Parameter) -> list[tuple[Array, Array]]:
        """The parts of `vector` that make up a parameter's value now, each with its weight."""
        one = arrays.full((), 1)
        if not parameter.knots:
            return [(arrays.window(vector, parameter.offset, parameter.shape), one)]
        row = self.trace.forcings.index(parameter)
        shift = self.where.at((Index(row), Index(0)))
        now = arrays.window(vector, parameter.offset, parameter.shape, shift)
        if not parameter.linear:
            return [(now, one)]
        then = arrays.window(vector, parameter.offset + math.prod(parameter.shape), parameter.shape, shift)
        start, rate = (arrays.sliced(self.where, (row, column)) for column in (1, 2))
        weight = self.procedure.store((self.time - start) * rate)
        return [(now, self.procedure.store(one - weight)), (then, weight)]

    def read(self, vector: Array, parameter: Parameter) -> Array:
        places = self.places(vector, parameter)
        return places[0][0] if len(places) == 1 else places[0][0] * places[0][1] + places[1][0] * places[1][1]

    def evaluate(self, outputs: list[pt.TensorVariable]) -> list[Array]:
        return Lowering(self.procedure, self.given).evaluate(outputs)

    def finish(self, output: pt.TensorVariable) -> Procedure:
        self.procedure.assign(self.procedure.argument(self.trace.shape), self.evaluate([output])[0])
        return self.procedure


class Tendency:
    """Builds each procedure when it is first asked for."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self._active = [parameter for parameter in trace.parameters if parameter.active]
        self._unknowns = [trace.state, *(parameter.symbol for parameter in self._active)]

    @functools.cached_property
    def value(self) -> Procedure:
        """``(t, where, p, x, result)``"""
        return _Frame(self.trace).finish(self.trace.result)

    @functools.cached_property
    def tangent(self) -> Procedure:
        """``(t, where, p, x, dp, dx, result)``"""
        frame = _Frame(self.trace)
        directions = [unknown.type() for unknown in self._unknowns]
        dp = frame.procedure.argument((self.trace.parameter_size,))
        values = [frame.procedure.argument(self.trace.shape), *(frame.read(dp, p) for p in self._active)]
        frame.given |= dict(zip(directions, values, strict=True))
        return frame.finish(*graphs.guard_branches(graphs.pushforward([self.trace.result], self._unknowns, directions)))

    @functools.cached_property
    def state_tangent(self) -> Procedure:
        """``(t, where, p, x, dx, result)``, with the parameters held fixed."""
        frame, direction = _Frame(self.trace), self.trace.state.type()
        frame.given[direction] = frame.procedure.argument(self.trace.shape)
        return frame.finish(
            *graphs.guard_branches(graphs.pushforward([self.trace.result], [self.trace.state], [direction]))
        )

    @functools.cached_property
    def adjoint(self) -> Procedure:
        """``(t, where, p, x, result_bar, x_bar, p_bar)``; `x_bar` is set, and `p_bar` added to."""
        frame, cotangent = _Frame(self.trace), self.trace.state.type()
        procedure = frame.procedure
        frame.given[cotangent] = procedure.argument(self.trace.shape)
        x_bar, p_bar = procedure.argument(self.trace.shape), procedure.argument((self.trace.parameter_size,))
        try:
            gradients = graphs.pullback([self.trace.result], self._unknowns, [cotangent])
        except (NullTypeGradError, NotImplementedError) as error:
            raise InputError(
                f'The model holds an operation with no derivative ({error}). Replace it, or use method="am".'
            ) from error
        state_bar, *bars = frame.evaluate(graphs.guard_branches(gradients))
        procedure.assign(x_bar, state_bar)
        for parameter, bar in zip(self._active, bars, strict=True):
            for place, weight in frame.places(p_bar, parameter):
                procedure.assign(place, bar * weight, scalars.add)
        return procedure
