"""Swapping the values that a user passes for symbols, and laying the values end to end."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable

from bayesda.errors import InputError
from bayesda.forward._arguments import as_complex_parts, as_tensor
from bayesda.forward._forcing import Forcing
from bayesda.forward._trace import CURSOR, KNOT_RATE, KNOT_TIME, PER_FORCING, Held, Knots, Parameter
from bayesda.kernels._abi import Shape, floats
from bayesda.kernels._graphs import is_fixed, shape_of


class ByMember:
    """A value with a row for each member, of which the function sees one."""

    def __init__(self, rows: Variable) -> None:
        self.rows = rows


class _Parameters(dict[Any, Any]):
    def __missing__(self, key: Any) -> Any:
        raise _MissingParameter(f"The model reads p[{key!r}], but params holds only {list(self)}. Add it to params.")


class _MissingParameter(InputError, KeyError):
    __str__ = InputError.__str__


def flat(value: Variable, kept_axes: int = 0) -> Variable:
    """As float64, with all axes but the first `kept_axes` made one."""
    shape = shape_of(value)
    shape = (*shape[:kept_axes], math.prod(shape[kept_axes:]))
    if isinstance(value, Constant):
        return pt.constant(floats(value.data).reshape(shape))
    return value.astype("float64").reshape(shape)


def _named_symbol(name: str, shape: Shape) -> Variable:
    return pt.TensorType("float64", shape)(name)


class Collector:
    """`pieces` make up the vector of parameters. Each is a vector, or a matrix with a row for each member."""

    def __init__(self) -> None:
        self.time = pt.dscalar("t")
        self.parameters: list[Parameter] = []
        self.held: list[Held] = []
        self.forcings: list[Knots] = []
        self.pieces: list[Variable] = []
        self.size = 0
        self.values: dict[Variable, Variable] = {}  # what each symbol of a plain parameter stands for

    @property
    def symbols(self) -> list[Variable]:
        return [self.time, *(part.symbol for part in (*self.parameters, *self.held))]

    def reserve(self, value: Variable | ByMember) -> int:
        """Add a value to the vector, and return its offset."""
        self.pieces.append(flat(value.rows, 1) if isinstance(value, ByMember) else flat(value))
        offset, self.size = self.size, self.size + self.pieces[-1].type.shape[-1]
        return offset

    def symbol(self, name: str, value: Any) -> Any:
        """What the function sees in place of `value`."""
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, Mapping) or (isinstance(value, pd.Series) and value.index.inferred_type == "string"):
            return _Parameters({key: self.symbol(f"{name}[{key!r}]", item) for key, item in value.items()})
        if isinstance(value, list | tuple) and any(isinstance(item, Forcing) for item in value):
            raise InputError(f"{name} is a list with a Forcing in it. Give params as a dict, a Forcing to a key.")
        if isinstance(value, Forcing):
            return self._forced(name, value, value.values)
        if isinstance(value, ByMember) and isinstance(value.rows, Forcing):
            return self._forced(name, value.rows, ByMember(value.rows.values.swapaxes(0, 1)))
        if parts := as_complex_parts(value, name):
            return self.symbol(f"{name}.real", parts[0]) + 1j * self.symbol(f"{name}.imag", parts[1])
        by_member = isinstance(value, ByMember)
        tensor = value.rows if by_member else as_tensor(value, name)
        if not by_member and not tensor.dtype.startswith("float") and is_fixed(tensor):
            # Whole numbers may be indices or lengths, so they are built in. As Python numbers they also
            # mean what they do in Python: 2 ** -1 is a half.
            return value if isinstance(value, int) else tensor
        symbol = _named_symbol(name, shape_of(tensor)[by_member:])
        self.parameters.append(Parameter(symbol, self.reserve(value if by_member else tensor), not is_fixed(tensor)))
        self.values[symbol] = tensor
        return symbol if tensor.dtype.startswith("float") else symbol.astype(tensor.dtype)

    def _forced(self, name: str, forcing: Forcing, values: Variable | ByMember) -> Variable:
        shape = shape_of(forcing.values)[2 if isinstance(values, ByMember) else 1 :]
        first, offset, size = PER_FORCING * len(self.forcings), self.reserve(values), math.prod(shape)
        self.forcings.append(Knots(name, tuple(forcing.times), forcing.kind == "linear", size))
        context = [pt.dscalar() for _ in range(PER_FORCING)]
        self.held += [Held(symbol, first + i) for i, symbol in enumerate(context)]

        def value(later: int) -> Variable:
            symbol, active = _named_symbol(name, shape), not is_fixed(forcing.values)
            self.parameters.append(Parameter(symbol, offset + later * size, active, first + CURSOR))
            return symbol

        if forcing.kind == "step":
            return value(0)
        weight = (self.time - context[KNOT_TIME]) * context[KNOT_RATE]
        return value(0) * (1 - weight) + value(1) * weight
