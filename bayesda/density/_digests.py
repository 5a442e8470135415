"""Digests of graphs, with the functions inside their solvers. They show edits that a few values of a model do not."""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from types import FunctionType
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from scipy import sparse

from bayesda._compat import functions_behind
from bayesda._stores import Part
from bayesda.density._code_digests import NUMBERS, CodeDigests, array_digest, is_users_class, short_hash
from bayesda.forward._method import Method
from bayesda.forward._trace import Trace
from bayesda.kernels._graphs import inner_outputs
from bayesda.kernels._ops import Solver


class Digests(CodeDigests):
    """The `named` variables are told apart by their names, as two priors with the same parameters must be."""

    def __init__(self, named: Sequence[Variable] = ()) -> None:
        super().__init__()
        self._names, self._graphs = {variable: variable.name for variable in named}, dict[Variable, str]()

    def add_graph(self, name: str, value: Any) -> None:
        """Add variables, solvers, or plain values that they are made with."""
        self._put(name, Part(short_hash(self._describe(value)), is_firm=True))

    def _describe(self, value: Any) -> Any:
        if isinstance(value, Variable):
            return self._variable(value)
        if isinstance(value, np.ndarray | float | np.floating) or sparse.issparse(value):
            return array_digest(value)
        if isinstance(value, slice):
            return self._describe((value.start, value.stop, value.step))
        if isinstance(value, (str, bytes, range, enum.Enum, np.dtype, *NUMBERS)) or value is None:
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
        if isinstance(value, Solver):
            if hasattr(value, "trace"):  # its copies are made from these arguments; the label only names it
                return [item for item in value.__reduce__()[1] if not isinstance(item, str)]
            for role, function in getattr(value, "functions", {}).items():  # the probes suffice for a linear one
                self.add_python(f"an External's {role}", function)
        elif isinstance(value, Op):
            return self._op(value)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        elif isinstance(value, FunctionType) or is_users_class(type(value)):
            self.add_python("an op's property", value)
        return None

    def _op(self, op: Any) -> Any:
        if is_users_class(type(op)):
            self.add_python("an op", op)
        for function in functions_behind(op):
            self.add_python("a distribution or an op", function)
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
                made = short_hash([self._describe(node.op), [self._variable(own) for own in node.inputs]])
                for number, output in enumerate(node.outputs):
                    known[output] = short_hash((made, number, str(output.type), self._names.get(output)))
        if variable not in known:
            is_array = isinstance(variable, SharedVariable) and hasattr(variable.type, "dtype")
            held = variable.data if isinstance(variable, Constant) else variable.get_value() if is_array else None
            known[variable] = short_hash((str(variable.type), self._describe(held)))
        return known[variable]
