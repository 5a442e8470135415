"""A graph of a trace's symbols as procedures for its value and its derivatives.

Each procedure starts with the arguments ``(t, context, p, x)``, followed by any extra symbols. `p` is the vector of
parameters. `context` holds what stays the same between two stops: the place of each forcing, and each switch's mode.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from bayesda.errors import NoGradient
from bayesda.forward._trace import Parameter, Trace
from bayesda.kernels import _arrays as arrays, _graphs as graphs, _roles as roles, _scalars as scalars
from bayesda.kernels._abi import Shape
from bayesda.kernels._arrays import Array, Index
from bayesda.kernels._latency import scaled_and_added
from bayesda.kernels._lowering import Lowering
from bayesda.kernels._procedure import Procedure

_SMALL = 4  # states; with more, the processor has other work while a stage waits for the last


class _Writer(Procedure):
    """A procedure with a function's common arguments declared."""

    def __init__(self, function: "Function") -> None:
        super().__init__()
        self._function, trace = function, function.trace
        self.given = {trace.time: self.argument(())}
        self._context, vector = self.argument((trace.context_size,)), self.argument((trace.parameter_size,))
        self.given |= {symbol: self.argument(symbol.type.shape) for symbol in (trace.state, *function.extra)}
        self.kept = self.argument_in_parts(list(function.kept.values())) if function.kept else []
        self.given |= {parameter.symbol: self.place(vector, parameter) for parameter in trace.parameters}
        self.given |= {held.symbol: arrays.window(self._context, held.offset, held.shape) for held in trace.held}
        self.weight = arrays.full((), 1)

    def place(self, vector: Array, parameter: Parameter) -> Array:
        """The part of `vector`, which is laid out as the parameters are, that belongs to one of them now."""
        shift = None if parameter.cursor is None else self._context.at((Index(parameter.cursor),))
        return arrays.window(vector, parameter.offset, parameter.shape, shift)

    def finish(self, outputs: Sequence[Variable], linear_in: Array | None = None) -> list[Array]:
        """Write the first output to the next argument, and return the others. A derivative is `linear_in` something."""
        if linear_in:
            self.given |= dict(zip(self._function.kept, self.kept, strict=True))
        steady = [parameter.symbol for parameter in self._function.trace.parameters]
        values = Lowering(self, self.given, absorbing=self._function.absorbing, steady=steady).evaluate(outputs)
        if self._function.finite:
            values = [arrays.elementwise(scalars.finite_or_zero, value) for value in values]
        result, *others = values
        if self._function.fused:
            base, scales = self.argument(result.shape), self.argument((2,))
            scale, self.weight = arrays.sliced(scales, [0]), arrays.sliced(scales, [1])
            if linear_in and linear_in.buffer and result.size <= _SMALL:
                regrouped = functools.partial(scaled_and_added, late=linear_in.buffer)
                result = arrays.elementwise(regrouped, base, scale, result)
            else:
                result = base + result * scale
        self.assign(self.argument(result.shape), result)
        return others


@dataclass(frozen=True, eq=False)
class Function:
    """Builds each procedure when it is first asked for.

    Attributes
    ----------
    result
        Its type holds its shape.
    extra
        Further inputs, which are not differentiated.
    absorbing
        Whether a zero in a derivative absorbs an infinity or a NaN.
    timed
        Whether the time is differentiated too: the tangent then takes `dt` after `dx`, and the adjoint sets `t_bar`
        after `p_bar`.
    finite
        Whether results that are not finite become zero.
    fused
        If so, each procedure takes ``(base, scales)`` just before its result, and gives ``base + scales[0] * result``
        in the same pass over memory. The adjoint adds to `p_bar` with the weight ``scales[1]``.
    keeping
        If so, and anything is `kept`, each procedure takes memory for it after `x`. The value fills that, and the
        derivatives at the same point read it.
    """

    trace: Trace
    result: Variable
    _: KW_ONLY
    extra: tuple[Variable, ...] = ()
    absorbing: bool = True
    timed: bool = False
    finite: bool = False
    fused: bool = False
    keeping: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.result.type.shape)

    @property
    def _active(self) -> list[Parameter]:
        return [parameter for parameter in self.trace.parameters if parameter.active]

    @functools.cached_property
    def kept(self) -> dict[Variable, Shape]:
        """The transforms and long products of the state that the derivatives read, with their shapes."""
        state, nodes = self.trace.state, toposort([self.result]) if self.keeping else []
        costly = [n.outputs[0] for n in nodes if roles.is_costly(n) and roles.depends_on(n.outputs, state)]
        if not costly:
            return {}
        try:
            bars = graphs.pullback([self.result], [state, *(p.symbol for p in self._active)], [self.result.type()])
        except (NullTypeGradError, NotImplementedError):
            return {}
        read = roles.first_reached(bars, costly)
        needed, writer = [v for v in costly if v in read], _Writer(replace(self, keeping=False))
        return {
            v: array.shape for v, array in zip(needed, Lowering(writer, writer.given).evaluate(needed), strict=True)
        }

    @property
    def kept_size(self) -> int:
        return sum(map(math.prod, self.kept.values()))

    def kept_in(self, memory: Array, offset: int) -> list[Array]:
        """The argument for what is kept, if there is one, as a part of `memory`."""
        return [arrays.window(memory, offset, (self.kept_size,))] if self.kept else []

    @functools.cached_property
    def value(self) -> Procedure:
        """``(..., result)``"""
        writer = _Writer(self)
        for target, value in zip(writer.kept, writer.finish([self.result, *self.kept]), strict=True):
            writer.deliver(target, value)
        return writer

    def _tangent(self, writer: _Writer, moves: dict[Variable, Array]) -> Procedure:
        directions = [symbol.type() for symbol in moves]
        writer.given |= dict(zip(directions, moves.values(), strict=True))
        writer.finish(graphs.pushforward([self.result], list(moves), directions), moves[self.trace.state])
        return writer

    @functools.cached_property
    def tangent(self) -> Procedure:
        """``(..., dp, dx, result)``"""
        writer, trace = _Writer(self), self.trace
        dp = writer.argument((trace.parameter_size,))
        moves = {trace.state: writer.argument(trace.shape)} | {p.symbol: writer.place(dp, p) for p in self._active}
        return self._tangent(writer, moves | ({trace.time: writer.argument(())} if self.timed else {}))

    @functools.cached_property
    def state_tangent(self) -> Procedure:
        """``(..., dx, result)``, with the parameters and the time held fixed."""
        writer = _Writer(self)
        return self._tangent(writer, {self.trace.state: writer.argument(self.trace.shape)})

    def _adjoint(self, writer: _Writer, unknowns: list[Variable]) -> list[Array]:
        cotangent = pt.tensor(dtype="float64", shape=self.result.type.shape)
        writer.given[cotangent] = writer.argument(cotangent.type.shape)
        try:
            return writer.finish(
                graphs.pullback([self.result], [self.trace.state, *unknowns], [cotangent]), writer.given[cotangent]
            )
        except (NullTypeGradError, NotImplementedError) as error:
            raise NoGradient(
                f'The model holds an operation with no derivative ({error}). Replace it, or use method="am".'
            ) from error

    @functools.cached_property
    def adjoint(self) -> Procedure:
        """``(..., result_bar, x_bar, p_bar)``; `x_bar` is set, and `p_bar` added to."""
        writer = _Writer(self)
        bars = self._adjoint(writer, [parameter.symbol for parameter in self._active] + [self.trace.time] * self.timed)
        p_bar = writer.argument((self.trace.parameter_size,))
        for parameter, bar in zip(self._active, bars, strict=False):
            writer.assign(writer.place(p_bar, parameter), bar * writer.weight, scalars.add)
        if self.timed:
            writer.assign(writer.argument(()), bars[-1])
        return writer

    @functools.cached_property
    def state_adjoint(self) -> Procedure:
        """``(..., result_bar, x_bar)``"""
        writer = _Writer(self)
        self._adjoint(writer, [])
        return writer

    @functools.cached_property
    def directional(self) -> "Function":
        """The derivative along a move of the state and of the time, which are its extra inputs ``(dx, dt)``."""
        moves = (self.trace.state.type(), self.trace.time.type())
        (change,) = graphs.pushforward([self.result], [self.trace.state, self.trace.time], moves)
        return replace(self, result=pt.specify_shape(change, self.result.type.shape), extra=moves, timed=False)
