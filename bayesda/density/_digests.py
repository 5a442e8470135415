"""Digests of graphs, with the functions inside their solvers. They show edits that a few values of a model do not.

Plain Python is left out. Its text may change, by a wrapper or a message, while its results do not.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from scipy import sparse

from bayesda.forward._method import Method
from bayesda.forward._trace import Trace
from bayesda.kernels._graphs import inner_outputs
from bayesda.kernels._ops import Solver

_PACKAGE = Path(__file__).parents[1]
_NUMBERS = (bool, int, float, complex, np.number, np.bool_)
_MOST_IN_FULL = 100  # numbers of an array that count to 11 digits; more count to 7, or processors would often differ


@functools.cache
def versions() -> dict[str, str]:
    """Name all that a digest depends on besides the model. bayesda goes by its source, as a clone has no new number."""
    files = sorted(path for path in _PACKAGE.rglob("*.py") if path.parent.name != "models")
    found = {name: importlib.metadata.version(name) for name in ("pymc", "pytensor", "numpy", "scipy")}
    return found | {"python": sys.version.split()[0], "bayesda": _short_hash([path.read_bytes() for path in files])}


def _short_hash(plain: Any) -> str:
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:16]


def _array_digest(value: Any) -> str:
    """Leave out the last bits of floats, in which one processor's results differ from another's."""
    if sparse.issparse(value):
        entries = sparse.coo_array(value)
        return _short_hash([entries.shape, *(_array_digest(own) for own in (*entries.coords, entries.data))])
    array = np.asarray(value)
    if array.dtype.kind == "f":
        bits = 36 if array.size <= _MOST_IN_FULL else 24
        fraction, exponent = np.frexp(array.astype(float))
        with np.errstate(all="ignore"):
            array = np.where(np.isnan(array), np.nan, np.ldexp(np.rint(fraction * 2.0**bits), exponent - bits) + 0.0)
    if array.dtype.kind in "OT":
        array = np.array([str(item) if isinstance(item, (str, *_NUMBERS)) else "" for item in array.flat])
    return _short_hash((array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()))


class Digests:
    """`parts` holds them by name. The `named` variables are told apart by their names, as two alike priors must be."""

    def __init__(self, named: Sequence[Variable] = ()) -> None:
        self.parts: dict[str, str] = {}
        self._names, self._graphs = {variable: variable.name for variable in named}, dict[Variable, str]()

    def add_graph(self, name: str, value: Any) -> None:
        """Add variables, solvers, or plain values that they are made with."""
        self.parts[name] = _short_hash(self._describe(value))

    def makeup(self) -> dict[str, dict[str, str]]:
        """Return what a checkpoint stores."""
        return {"versions": versions(), "parts": self.parts}

    def _describe(self, value: Any) -> Any:
        if isinstance(value, Variable):
            return self._variable(value)
        if isinstance(value, np.ndarray | float | np.floating) or sparse.issparse(value):
            return _array_digest(value)
        if isinstance(value, slice):
            return self._describe((value.start, value.stop, value.step))
        if isinstance(value, (str, bytes, range, enum.Enum, np.dtype, *_NUMBERS)) or value is None:
            return repr(value)
        if isinstance(value, list | tuple):
            return [self._describe(item) for item in value]
        if isinstance(value, Mapping):
            return sorted(repr(self._describe(pair)) for pair in value.items())
        return type(value).__name__, self._describe(self._contents(value))

    def _contents(self, value: Any) -> Any:
        if isinstance(value, Trace):
            return self._trace(value)
        if isinstance(value, Method):  # its memory bears on no result
            return [own for name, own in vars(value).items() if name != "memory"]
        if isinstance(value, Solver) and hasattr(value, "trace"):  # these arguments make it; its label only names it
            return [item for item in value.__reduce__()[1] if not isinstance(item, str)]
        if isinstance(value, Op):
            return self._op(value)
        if dataclasses.is_dataclass(value) and not isinstance(value, type | Solver):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        return None

    def _op(self, op: Any) -> Any:
        if inner := inner_outputs(op):
            core = getattr(op, "core_op", op)
            self._number(core.inner_inputs)
            return [inner, getattr(core, "info", None)]  # a scan's says which inputs are earlier outputs
        if isinstance(op, ScalarOp):
            return getattr(op, "outputs", None)
        return [getattr(op, name) for name in getattr(op, "__props__", None) or ()]

    def _number(self, symbols: Sequence[Variable]) -> None:
        for number, symbol in enumerate(symbols):
            self._graphs[symbol] = f"input {number} {symbol.type}"

    def _trace(self, trace: Trace) -> Any:
        self._number(trace.symbols)
        return [trace.graphs, trace.events, trace.forcings, [part.offset for part in trace.parameters]]

    def add_function_of(self, name: str, trace: Trace, method: Method) -> None:
        """Add a system without the times and the lengths of its forcings, which may grow."""
        self._number(trace.symbols)
        self.add_graph(name, [trace.graphs, method, [knots.linear for knots in trace.forcings]])

    def _variable(self, variable: Variable) -> str:
        known = self._graphs
        if variable not in known:
            for node in toposort([variable], blockers=known):
                made = _short_hash([self._describe(node.op), [self._variable(own) for own in node.inputs]])
                for number, output in enumerate(node.outputs):
                    known[output] = _short_hash((made, number, str(output.type), self._names.get(output)))
        if variable not in known:
            is_array = isinstance(variable, SharedVariable) and hasattr(variable.type, "dtype")
            held = variable.data if isinstance(variable, Constant) else variable.get_value() if is_array else None
            known[variable] = _short_hash((str(variable.type), self._describe(held)))
        return known[variable]
