"""The user's function as a graph of the time, the state and one flat vector of parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, truncated_graph_inputs
from pytensor.tensor.random.type import RandomType

from bayesda.errors import InputError
from bayesda.forward._arguments import as_tensor
from bayesda.forward._forcing import Forcing
from bayesda.forward._guards import call_on_symbols
from bayesda.kernels._abi import Shape
from bayesda.kernels._graphs import interpreted, is_fixed, shape_of


@dataclass(frozen=True)
class Parameter:
    """A symbol that the function reads, and where its values lie in the vector of parameters."""

    name: str
    symbol: Variable
    offset: int
    active: bool  # False for plain numbers, whose gradient nobody can ask for
    knots: tuple[float, ...] = ()  # the times of a Forcing
    linear: bool = False

    @property
    def shape(self) -> Shape:
        return self.symbol.type.shape

    @property
    def layout(self) -> tuple[Any, ...]:
        return self.shape, self.active, self.knots, self.linear


@dataclass(frozen=True, eq=False)
class Trace:
    """``result = f(time, state, parameters)``."""

    time: Variable
    state: Variable
    parameters: tuple[Parameter, ...]
    parameter_size: int
    result: Variable

    @property
    def shape(self) -> Shape:
        return self.state.type.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def forcings(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.knots]

    @property
    def symbols(self) -> list[Variable]:
        return [self.time, self.state, *(parameter.symbol for parameter in self.parameters)]

    def same_as(self, other: "Trace") -> bool:
        return (
            self.shape == other.shape
            and [p.layout for p in self.parameters] == [p.layout for p in other.parameters]
            and equal_computations([self.result], [other.result], self.symbols, other.symbols)
        )


class _Parameters(dict[Any, Any]):
    def __missing__(self, key: Any) -> Any:
        raise _MissingParameter(f"The model reads p[{key!r}], but params holds only {list(self)}. Add it to params.")


class _MissingParameter(InputError, KeyError):
    __str__ = InputError.__str__


class _Collector:
    """Swaps values for symbols, and lays the values end to end."""

    def __init__(self) -> None:
        self.parameters: list[Parameter] = []
        self.values: list[Variable] = []
        self.size = 0

    def symbol(self, name: str, value: Any) -> Any:
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, Mapping) or (isinstance(value, pd.Series) and value.index.inferred_type == "string"):
            return _Parameters({key: self.symbol(f"{name}[{key!r}]", item) for key, item in value.items()})
        if isinstance(value, list | tuple) and any(isinstance(item, Forcing) for item in value):
            raise InputError(f"{name} is a list with a Forcing in it. Give params as a dict, a Forcing to a key.")
        forcing = value if isinstance(value, Forcing) else None
        tensor = forcing.values if forcing else as_tensor(value, name)
        if not tensor.dtype.startswith("float") and is_fixed(tensor):
            # Whole numbers may be indices or lengths, so they are built in. As Python numbers they also
            # mean what they do in Python: 2 ** -1 is a half.
            return value if isinstance(value, int) else tensor
        shape = shape_of(tensor)
        symbol = pt.tensor(dtype="float64", shape=shape[1:] if forcing else shape)
        knots, linear = (tuple(forcing.times), forcing.kind == "linear") if forcing else ((), False)
        self.parameters.append(Parameter(name, symbol, self.size, not is_fixed(tensor), knots, linear))
        self.values.append(tensor)
        self.size += math.prod(shape)
        return symbol if tensor.dtype.startswith("float") else symbol.astype(tensor.dtype)


def _shape_in_trial(result: Variable, symbols: list[Variable], name: str) -> Shape:
    if None not in result.type.shape:
        return result.type.shape
    try:
        return tuple(map(int, interpreted(symbols, result.shape)(*[np.ones(s.type.shape) for s in symbols])))
    except (ValueError, IndexError, AssertionError) as error:
        raise InputError(f"The shapes inside {name} do not fit together: {str(error).splitlines()[0]}") from error


def trace(
    function: Callable[..., Any], name: str, shape: Shape, params: Any, model_error: Any
) -> tuple[Trace, list[Variable]]:
    """The graph of `function` plus `model_error`, and the pieces of its vector of parameters."""
    collector = _Collector()
    time, state = pt.dscalar("t"), pt.tensor("x", dtype="float64", shape=shape)
    returned = call_on_symbols(function, name, state, time, state, collector.symbol("params", params))
    if returned is None:
        raise InputError(f"{name} returned None. Return a list or a tensor of the state's shape, {shape}.")
    result = as_tensor(returned, f"What {name} returns").astype("float64")

    # Variables of the model that the function reads from its closure become parameters too.
    own = [time, state, *(parameter.symbol for parameter in collector.parameters)]
    outer = [v for v in truncated_graph_inputs([result], own) if v not in own and not is_fixed(v)]
    declared = [v for v in ancestors(outer) if v.name is not None]
    if any(isinstance(v.type, RandomType) for v in ancestors(outer, blockers=declared)):
        raise InputError(f"{name} draws random numbers. Declare the noise in the model, as model_error.")
    swaps = {v: collector.symbol("closure", pt.as_tensor(v)) for v in outer}
    result = clone_replace(
        result,
        {v: s if isinstance(v.type, pt.TensorType) else pt.scalar_from_tensor(s) for v, s in swaps.items()},
    )

    found = _shape_in_trial(result, [time, state, *(p.symbol for p in collector.parameters)], name)
    if found != shape and not (math.prod(found) == math.prod(shape) == 1):
        raise InputError(
            f"{name} returns shape {found}, but the state has shape {shape}. "
            "Return one value for each element of the state, as a list or a tensor."
        )
    result = pt.specify_shape(result, shape) if found == shape else result.reshape(shape)
    if model_error is not None:
        error = pt.as_tensor(collector.symbol("model_error", model_error))
        if len(error.type.shape) > len(shape) or any(
            n not in (1, m) for n, m in zip(error.type.shape[::-1], shape[::-1], strict=False)
        ):
            raise InputError(
                f"model_error has shape {error.type.shape}, but the state has shape {shape}. "
                "Give it the state's shape; if it varies in time, wrap it in bayesda.Forcing."
            )
        result = result + error
    return Trace(time, state, tuple(collector.parameters), collector.size, result), collector.values
