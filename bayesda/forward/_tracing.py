"""Calling a user's functions on symbols, to make a `Trace` of them."""

import collections
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs, truncated_graph_inputs
from pytensor.tensor.random.type import RandomType

from bayesda.errors import InputError
from bayesda.forward._arguments import as_tensor
from bayesda.forward._events import Occurrences
from bayesda.forward._guards import call_on_symbols
from bayesda.forward._hidden_switches import rewritten
from bayesda.forward._parameters import Collector
from bayesda.forward._repeatability import traced_twice
from bayesda.forward._smoothness import reached_by
from bayesda.forward._trace import Trace, TracedEvent
from bayesda.kernels import _roles as roles
from bayesda.kernels._abi import Shape
from bayesda.kernels._complex import in_real_numbers, is_complex
from bayesda.kernels._graphs import building_graphs, fingerprint, interpreted, is_fixed
from bayesda.kernels._stabilising import may_overflow, stabilised


class _Finished(NamedTuple):
    """A graph as it was traced, and as it became once its shape was found and its tails made safe."""

    traced: Variable
    symbols: list[Variable]
    shape: Shape
    constants: bytes
    result: Variable

    @property
    def types(self) -> list[Any]:
        return [symbol.type for symbol in self.symbols]


# A function is traced at every call, and those two steps take far longer than the tracing.
_finished = collections.deque[_Finished](maxlen=8)


class _Tracer(Collector):
    def __init__(self, shape: Shape, params: Any) -> None:
        super().__init__()
        self.state, self._outer = pt.tensor("x", dtype="float64", shape=shape), dict[Variable, Variable]()
        self._seen = self.symbol("params", params)

    def graph(self, function: Callable[..., Any], name: str, shape: Shape, wanted: str, timed: bool = True) -> Variable:
        """What `function` returns, which must have `shape`. `wanted` says so to a user."""

        def once() -> Variable:
            arguments = [self.time] * timed + [self.state, self._seen]
            if (returned := call_on_symbols(function, name, self.state, *arguments)) is None:
                raise InputError(f"{name} returned None. Return a list or a tensor of shape {shape}.")
            if is_complex(result := as_tensor(returned, f"What {name} returns")):
                raise InputError(
                    f"{name} returns complex numbers, but its unknowns are real. Give solve a complex guess; in a "
                    "system, keep the real and imaginary parts along an axis of the state."
                )
            return in_real_numbers([result])[0].astype("float64")

        result = traced_twice(once, function, name)
        result = self._detached(result if timed else self._with_jumps_outside(result), name)
        if result.type.shape == shape and not may_overflow([result]):
            return result
        symbols, constants = [self.state, *self.symbols], fingerprint([result])
        for known in _finished:
            is_alike = (known.shape, known.constants) == (shape, constants) and known.types == [s.type for s in symbols]
            if is_alike and equal_computations([known.traced], [result], known.symbols, symbols):
                return graph_replace(known.result, dict(zip(known.symbols, symbols, strict=True)), strict=False)
        found = self._shape_in_trial(result, name)
        if found != shape and not (math.prod(found) == math.prod(shape) == 1):
            raise InputError(f"{name} returns shape {found}, but {wanted}")
        finished = stabilised([result])[0] if may_overflow([result]) else result
        finished = pt.specify_shape(finished, shape) if found == shape else finished.reshape(shape)
        _finished.appendleft(_Finished(result, symbols, shape, constants, finished))
        return finished

    def _with_jumps_outside(self, result: Variable) -> Variable:
        """Let the caller of `solve` compare the parameters itself, so that a system can locate those switches."""
        of_parameters, of_state = (
            reached_by([result], own)
            for own in ([v for v in self.values if not is_fixed(self.values[v])], [self.state])
        )
        known = {symbol: value.astype("float64") for symbol, value in self.values.items()}

        def outside(node: Apply, _inputs: list[Variable]) -> Variable | None:
            own = node.outputs[0]
            is_moved = roles.jumps(node) and own in of_parameters and own not in of_state
            return graph_replace(own, known, strict=False) if is_moved else None

        return rewritten(result, outside)

    def _detached(self, result: Variable, name: str) -> Variable:
        """Variables of the model that a function reads from its closure become parameters, and arrays are copied."""
        own = {self.state, *self.symbols}
        is_closed = all(v in own or isinstance(v, Constant) for v in graph_inputs([result]))
        outer = (
            [] if is_closed else [v for v in truncated_graph_inputs([result], own) if v not in own and not is_fixed(v)]
        )
        declared = [v for v in ancestors(outer) if v.name is not None]
        if any(isinstance(v.type, RandomType) for v in ancestors(outer, blockers=declared)):
            raise InputError(f"{name} draws random numbers. Declare the noise in the model, as model_error.")
        for variable in outer:
            if variable not in self._outer:
                symbol = self.symbol(variable.name or "a variable of the model", pt.as_tensor(variable))
                symbol = symbol.astype(variable.dtype)
                is_tensor = isinstance(variable.type, pt.TensorType)
                self._outer[variable] = symbol if is_tensor else pt.scalar_from_tensor(symbol)
        result = clone_replace(result, {variable: self._outer[variable] for variable in outer}) if outer else result
        arrays = [v for v in graph_inputs([result]) if isinstance(v, Constant) and isinstance(v.data, np.ndarray)]
        for number in [v for v in arrays if not v.data.ndim]:  # most are literals, and not worth a copy of the graph
            number.data = number.data.copy()
        copies = {v: v.type.make_constant(v.data.copy()) for v in arrays if v.data.ndim}
        return clone_replace(result, copies) if copies else result

    def _shape_in_trial(self, result: Variable, name: str) -> Shape:
        if None not in result.type.shape:
            return result.type.shape
        symbols = [self.state, *self.symbols]
        try:
            with np.errstate(all="ignore"):
                return tuple(map(int, interpreted(symbols, result.shape)(*[np.ones(s.type.shape) for s in symbols])))
        except (ValueError, IndexError, AssertionError) as error:
            raise InputError(f"The shapes inside {name} do not fit together: {str(error).splitlines()[0]}") from error

    def like_the_state(self, function: Callable[..., Any], name: str, timed: bool = True) -> Variable:
        shape = self.state.type.shape
        wanted = f"the state has shape {shape}. Return one value for each element of the state, as a list or a tensor."
        return self.graph(function, name, shape, wanted, timed)

    def event(self, event: Occurrences) -> TracedEvent:
        condition = new_state = None
        if event.condition is not None:
            wanted = "it must be one number, which rises through zero. Give each condition an Event of its own."
            condition = self.graph(event.condition, "The condition of an Event", (), wanted)
        if event.function is not None:
            new_state = self.like_the_state(event.function, "The change of an Event")
        by_member = event.counts is not None
        times, rows = (-1 if v is None or by_member else self.reserve(v) for v in (event.times, event.rows))
        return TracedEvent(condition, times, 0 if times < 0 else event.count, event.moving, new_state, rows, by_member)

    def model_error(self, value: Any) -> Variable:
        error, shape = pt.as_tensor(self.symbol("model_error", value)), self.state.type.shape
        if len(error.type.shape) > len(shape) or any(
            n not in (1, m) for n, m in zip(error.type.shape[::-1], shape[::-1], strict=False)
        ):
            raise InputError(
                f"model_error has shape {error.type.shape}, but the state has shape {shape}. "
                "Give it the state's shape; if it varies in time, wrap it in bayesda.Forcing."
            )
        return error


def trace(
    function: Callable[..., Any],
    name: str,
    shape: Shape,
    params: Any,
    model_error: Any = None,
    events: Sequence[Occurrences] = (),
    timed: bool = True,
) -> tuple[Trace, list[Variable]]:
    """The graph of `function` plus `model_error`, and the pieces of its vector of parameters.

    The function takes ``(t, x, p)``, or ``(x, p)`` if it is not `timed`.
    """
    with building_graphs():
        tracer = _Tracer(shape, params)
        result = tracer.like_the_state(function, name, timed)
        result = result if model_error is None else result + tracer.model_error(model_error)
        traced_events = tuple(map(tracer.event, events))
    traced = Trace(
        tracer.time,
        tracer.state,
        result,
        tuple(tracer.parameters),
        tracer.size,
        tuple(tracer.held),
        tuple(tracer.forcings),
        traced_events,
    )
    return replace(traced, constants=fingerprint(traced.graphs)), tracer.pieces
