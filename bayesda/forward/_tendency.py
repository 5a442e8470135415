"""A traced function as procedures for its value, its tangent and its adjoint.

Each starts with the arguments ``(t, where, p, x)``. `p` is the vector of parameters. `where` has a row for
each forcing: the offset in it of the current value, that value's time, and one over the time to the next.

A fused tendency takes ``(base, scales)`` just before its result, and gives ``base + scales[0] * result`` in the same
pass over memory. Its adjoint adds to `p_bar` with the weight ``scales[1]``.
"""

import functools
import math

import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError

from bayesda.errors import NoGradient
from bayesda.forward._tracing import Parameter, Trace
from bayesda.kernels import _arrays as arrays, _graphs as graphs, _scalars as scalars
from bayesda.kernels._arrays import Array, Index
from bayesda.kernels._lowering import Lowering
from bayesda.kernels._procedure import Procedure


class _Frame:
    """A procedure with the four common arguments declared."""

    def __init__(self, trace: Trace, fused: bool) -> None:
        self.trace, self.fused, self.procedure = trace, fused, Procedure()
        self.weight = arrays.full((), 1)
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

    def finish(self, outputs: list[pt.TensorVariable]) -> list[Array]:
        """Write the first output as the result, and return the others."""
        procedure = self.procedure
        result, *others = Lowering(procedure, self.given).evaluate(outputs)
        if self.fused:
            base, scales = procedure.argument(self.trace.shape), procedure.argument((2,))
            result, self.weight = base + result * arrays.sliced(scales, [0]), arrays.sliced(scales, [1])
        procedure.assign(procedure.argument(self.trace.shape), result)
        return others


class Tendency:
    """Builds each procedure when it is first asked for."""

    def __init__(self, trace: Trace, fused: bool = False) -> None:
        self.trace, self._fused = trace, fused
        self._active = [parameter for parameter in trace.parameters if parameter.active]
        self._unknowns = [trace.state, *(parameter.symbol for parameter in self._active)]

    @functools.cached_property
    def value(self) -> Procedure:
        """``(t, where, p, x, result)``"""
        frame = _Frame(self.trace, self._fused)
        frame.finish([self.trace.result])
        return frame.procedure

    def _tangent(self, frame: _Frame, moves: list[Array]) -> Procedure:
        unknowns = self._unknowns[: len(moves)]
        directions = [unknown.type() for unknown in unknowns]
        frame.given |= dict(zip(directions, moves, strict=True))
        frame.finish(graphs.guard_branches(graphs.pushforward([self.trace.result], unknowns, directions)))
        return frame.procedure

    @functools.cached_property
    def tangent(self) -> Procedure:
        """``(t, where, p, x, dp, dx, result)``"""
        frame = _Frame(self.trace, self._fused)
        dp, dx = frame.procedure.argument((self.trace.parameter_size,)), frame.procedure.argument(self.trace.shape)
        return self._tangent(frame, [dx, *(frame.read(dp, parameter) for parameter in self._active)])

    @functools.cached_property
    def state_tangent(self) -> Procedure:
        """``(t, where, p, x, dx, result)``, with the parameters held fixed."""
        frame = _Frame(self.trace, self._fused)
        return self._tangent(frame, [frame.procedure.argument(self.trace.shape)])

    @functools.cached_property
    def adjoint(self) -> Procedure:
        """``(t, where, p, x, result_bar, x_bar, p_bar)``; `x_bar` is set, and `p_bar` added to."""
        frame, cotangent = _Frame(self.trace, self._fused), self.trace.state.type()
        frame.given[cotangent] = frame.procedure.argument(self.trace.shape)
        try:
            gradients = graphs.pullback([self.trace.result], self._unknowns, [cotangent])
        except (NullTypeGradError, NotImplementedError) as error:
            raise NoGradient(
                f'The model holds an operation with no derivative ({error}). Replace it, or use method="am".'
            ) from error
        bars = frame.finish(graphs.guard_branches(gradients))
        p_bar = frame.procedure.argument((self.trace.parameter_size,))
        for parameter, bar in zip(self._active, bars, strict=True):
            for place, share in frame.places(p_bar, parameter):
                frame.procedure.assign(place, bar * (share * frame.weight), scalars.add)
        return frame.procedure
