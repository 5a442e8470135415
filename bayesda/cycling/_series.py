"""The observations that `cycle` takes: a row for each time, read from the user's arrays as its window comes."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from bayesda._checks import numbers
from bayesda.cov._base import Covariance
from bayesda.cov._roots import as_root
from bayesda.cycling._record import Record, Span, Timetable
from bayesda.cycling._state import State
from bayesda.density._compiled import compile_groups
from bayesda.errors import InputError
from bayesda.forward._arguments import as_tensor
from bayesda.forward._external import External
from bayesda.forward._guards import call_on_symbols
from bayesda.kernels._abi import Shape, floats
from bayesda.kernels._callbacks import python_kernel
from bayesda.kernels._graphs import substituted
from bayesda.kernels._ops import Plan, Solver


def _as_linear(matrix: Any, size: int) -> Any:
    own = (
        sparse.eye_array(size) if matrix is None else matrix if hasattr(matrix, "shape") else np.asarray(matrix, float)
    )
    if (operator := aslinearoperator(own)).shape[1] != size:
        raise InputError(f"An observation matrix needs a column for each of the state's {size} elements.")
    return operator


class _Matrices(Solver):
    """A matrix for each row's state. The setting holds their numbers, and each result is filled out with zeros."""

    label, linear = "the operator", True

    def __init__(self, matrix_of: Callable[[int], Any], shape: Shape, size: int) -> None:
        self._matrix_of, self._shape, self._size = matrix_of, shape, size

    def static_shape(self, setting: Variable) -> Shape:
        return self._shape

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        u, y, none = (setting.size, self._size), self._shape, (0,)
        used = [(row, self._matrix_of(int(n))) for row, n in enumerate(setting) if n >= 0]

        def apply(states: np.ndarray) -> np.ndarray:
            found = np.zeros(y)
            for row, matrix in used:
                found[row, : matrix.shape[0]] = matrix.matvec(states[row].copy())
            return found

        def transposed(cotangents: np.ndarray) -> np.ndarray:
            found = np.zeros(u)
            for row, matrix in used:
                found[row] = matrix.rmatvec(cotangents[row, : matrix.shape[0]].copy())
            return found

        return Plan(
            y,
            0,
            lambda: python_kernel(lambda x: (apply(x), 0), [u], [y, none]),
            lambda: python_kernel(lambda _u, _tape, du: [apply(du)], [none, none, u], [y]),
            lambda: python_kernel(lambda _u, _tape, bar: [transposed(bar)], [none, none, y], [u]),
        )


class Operator:
    """The `operator` of `cycle` in any of its forms, on numbers and on a window's tensors."""

    def __init__(self, given: Any, shape: Shape, size: int, needs_derivatives: bool) -> None:
        self.given, self._shape, self._size = given, shape, size
        self.is_list = isinstance(given, list) and all(
            m is None or np.ndim(m) == 2 or hasattr(m, "matvec") for m in given
        )
        self._is_function = callable(given) and not hasattr(given, "shape")
        self._symbol, self.graph, self._compiled = pt.tensor(dtype="float64", shape=shape), None, None
        try:
            if self._is_function:
                returned = call_on_symbols(given, "operator", self._symbol, self._symbol)
                self.graph = as_tensor(returned, "What operator returns").ravel()
        except Exception:  # if it is no function of numbers either, its own error shows at its first call
            if needs_derivatives:
                raise
        if self.graph is not None:
            self._compiled = compile_groups([{self._symbol: shape}], [[self.graph]], {})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}

    def _matrix(self, number: int) -> Any:
        return _as_linear(self.given[number] if self.is_list else self.given, self._size)

    def predict(self, number: int, state: np.ndarray) -> np.ndarray:
        if self._compiled is not None:
            self._compiled.kernel(floats(state), found := self._compiled.allocate()[0])
            return found
        if self._is_function:
            return np.ravel(self.given(state.reshape(self._shape).copy())).astype(float)
        return state if self.given is None else np.ravel(self._matrix(number).matmat(state[:, None]))

    def apply(self, states: Variable, which: Variable, width: int) -> Variable:
        """Return a row of predictions for each flat state. `which` are the rows' numbers, or -1 for an empty one."""
        count, given = states.type.shape[0], self.given
        if given is None:
            return states
        if self.graph is not None:
            at_once = vectorize_graph(self.graph, {self._symbol: states.reshape((count, *self._shape))})
            if at_once.ndim == 2 and not any(isinstance(node.op, Blockwise) for node in toposort([at_once])):
                return pt.specify_shape(at_once, (count, width))
            rows = [states[row].reshape(self._shape) for row in range(count)]
            return pt.stack([substituted([self.graph], {self._symbol: row})[0] for row in rows])
        if self._is_function:
            return External(lambda rows: [self.predict(0, row) for row in rows], shape=(count, width))(states)
        if self.is_list or hasattr(given, "matvec"):
            return _Matrices(self._matrix, (count, width), self._size).apply(states.ravel(), which)
        return as_root(given if sparse.issparse(given) else np.asarray(given, float)).forward(states)


class Series(Record):
    """Its columns are each time's `values`, filled out with NaN; their `sd`; and its `number`, or -1 if it has none."""

    def __init__(
        self, timetable: Timetable, times: np.ndarray, values: Any, sd: Any, operator: Operator, state: State, kept: int
    ) -> None:
        super().__init__(timetable, times, kept)
        self.correlation = sd if isinstance(sd, Covariance) else None
        sd = sd if self.correlation is None else 1.0
        self._values, self._sd = (own if isinstance(own, list | tuple) else np.asanyarray(own) for own in (values, sd))
        self._by_time = any(map(np.ndim, sd)) if isinstance(sd, list) else np.ndim(sd) == np.ndim(self._values[0]) + 1
        if any(len(own) != times.size for own in [values, *[operator.given] * operator.is_list, *[sd] * self._by_time]):
            raise InputError(
                f"There are {times.size} times, so values, and any list of operators or of sd, need as many entries."
            )
        self._operator, self._first, self.order = operator, state.first, np.arange(times.size)
        common = None if operator.is_list else operator.predict(0, state.first).size
        self.has_values, self.width = np.zeros(times.size, bool), common or 1
        self._usual_sd: np.ndarray | None = None
        for number, time in enumerate(times.tolist()):  # so that a fault shows before any work is done
            if (row := self._row(number)) is None:
                continue
            self.has_values[number], self.width = True, max(self.width, row[0].size)
            if row[0].size != (expected := common or operator.predict(number, state.first).size):
                raise InputError(
                    f"At t = {time:g} there are {row[0].size} values, but the operator gives {expected}. Fill the gaps "
                    "with NaN, or give a list with a matrix for each time."
                )
        self.require_none_lost()
        if self.correlation is not None and (self.correlation.shape[0] != self.width or self.width == 1):
            raise InputError(
                f"A covariance given as sd must be that of one time's {self.width} values, if they are several."
            )

    def _row(self, number: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Give a time's values and their sd, flat. An infinite sd makes its value a missing one."""
        row, time = numbers(self._values[number], "values"), self.times[number]
        is_whole = row.size and bool(np.isfinite(row).all())
        if is_whole and self._usual_sd is not None and row.shape == self._usual_sd.shape:
            return row.ravel(), self._usual_sd.ravel()
        if np.isnan(row).all():
            return None
        try:
            sd = np.broadcast_to(numbers(self._sd[number] if self._by_time else self._sd, "sd"), row.shape)
        except ValueError:
            raise InputError(f"sd does not fit the values at t = {time:g}, which have shape {row.shape}.") from None
        sd = np.where(np.isnan(row), np.inf, sd)
        if not (sd > 0).all() or np.isinf(row).any():
            raise InputError(f"At t = {time:g}, each value must be finite or NaN, and its sd positive.")
        if is_whole and not self._by_time:
            self._usual_sd = sd
        return row.ravel(), sd.ravel()

    @property
    def most_errors(self) -> int:
        table, times = self.timetable, np.unique(self.times)
        within = times.searchsorted(times + table.window + table.slack(times[-1]), "right") - np.arange(times.size)
        return int(within.max() + table.window // table.shift) + 2 if table.window else 1

    def error_intervals(self, span: Span) -> dict[float, float]:
        stops = sorted({time for time in (span.start, *span.times.tolist(), span.end) if time > span.covered})
        lengths = np.diff([span.covered, *stops])
        slack = self.timetable.slack(span.end)
        return {stop: length for stop, length in zip(stops, lengths, strict=True) if length > slack}

    def columns(self, rows: np.ndarray | slice) -> Mapping[str, np.ndarray]:
        chosen = self.order[rows]
        values, sd = np.full((2, chosen.size, self.width), np.nan)
        for place, number in enumerate(chosen.tolist()):
            if row := self._row(number):
                values[place, : row[0].size], sd[place, : row[0].size] = row
        return {"values": values, "sd": sd, "number": np.where(self.has_values[rows], chosen, -1)}

    def digest(self, span: Span, until: float = np.inf) -> str:
        digest = hashlib.sha256()
        for number, time in zip(self.order[span.rows].tolist(), span.times.tolist(), strict=True):
            if time <= until and (row := self._row(number)):
                probe = self._operator.predict(number, np.cos(np.arange(self._first.size)) + self._first)
                for part in (time, np.nan_to_num(row[0]), 1 / row[1], np.nan_to_num(probe).astype(np.float32)):
                    digest.update(np.asarray(part, "<f8").tobytes())
        return digest.hexdigest()
