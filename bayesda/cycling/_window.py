"""A window's statement, compiled once, and the data of the window that is being analysed."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.raise_op import CheckAndRaise

from bayesda.cycling._moments import mean_of
from bayesda.cycling._pool import Pool
from bayesda.cycling._record import Record, Span
from bayesda.cycling._statement import Statement
from bayesda.density._compiled import Compiled, compile_groups
from bayesda.errors import InputError, NumericalError
from bayesda.kernels._abi import RAISED, record_type
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import at, driver, driver_kernel, invoke, record_at
from bayesda.kernels._graphs import building_graphs, shape_of
from bayesda.kernels._ops import forward_nodes
from bayesda.kernels._roles import all_nodes
from bayesda.kernels._stabilising import may_overflow, stabilised

_EACH = record_type(kernel=int, count=int, given=int, returned=int)


@driver
def _each(self: Any, work: Any, rows: Any, data: Any, results: Any) -> int:
    s = record_at(self, _EACH)
    for i in range(s.count):
        status = invoke(s.kernel, (work, at(rows, i * s.given), data, at(results, i * s.returned)))
        if status:
            return status
    return RAISED if poll() else 0


def slices_of(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum([0, *sizes]).tolist()
    return list(map(slice, ends, ends[1:]))


def _simplified(outputs: Sequence[Variable]) -> Sequence[Variable]:
    """PyTensor's rewrites take as long as hundreds of small windows, so they are kept for the graphs that need them."""
    is_plain = not may_overflow(outputs) and not any(hasattr(own.type, "dims") for own in ancestors(outputs))
    return (
        outputs
        if is_plain and not any(isinstance(n.op, CheckAndRaise) for n in all_nodes(outputs))
        else stabilised(outputs)
    )


class Run:
    """What a window makes of some inputs, which lie along the first axis if there are several."""

    def __init__(self, whole: np.ndarray, fields: Sequence[slice]) -> None:
        self.whole, self._fields = whole, fields

    residuals = property(lambda self: self.whole[..., self._fields[0]], doc="Those of the observations come first.")
    end = property(lambda self: self.whole[..., self._fields[1]])
    unknowns = property(lambda self: self.whole[..., self._fields[2]])
    departures = property(lambda self: self.whole[..., self._fields[3]])
    scales = property(lambda self: self.whole[..., self._fields[4]])

    @functools.cached_property
    def mean(self) -> "Run":
        return Run(mean_of(self.whole), self._fields)

    @property
    def sd(self) -> "Run":
        """That of the ends and the unknowns alone."""
        part = slice(self._fields[1].start, self._fields[2].stop)
        departures, found = self.whole[:, part] - self.mean.whole[part], np.empty(part.stop)
        np.sqrt(np.einsum("ij,ij->j", departures, departures) / (len(departures) - 1), out=found[part])
        return Run(found, self._fields)


class _Function:
    """Graphs of a window's data and of some `inputs`, for many rows of those at a call."""

    def __init__(self, window: "Window", inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._window, self._inputs, self._outputs = window, {own: own.type.shape for own in inputs}, outputs
        self._solvers = [node.op.solver for node in forward_nodes(outputs) if node.op.solver in window.settings]
        self._compiled: Compiled | None = None
        self._bound: dict[int, tuple[np.ndarray, np.ndarray, Callable[[], int]]] = {}

    def ready(self) -> Compiled:
        """Bring the solvers to the window's times, and compile if need be."""
        window = self._window
        for solver in self._solvers:
            solver.move_to(window.settings[solver])
        if self._compiled is None:
            fixed = {variable: variable.get_value() for variable in window.views if variable not in window.changing}
            groups = [self._inputs, {variable: view.shape for variable, view in window.views.items()}]
            with building_graphs():
                self._compiled = compile_groups(groups, [_simplified(self._outputs)], fixed)
        return self._compiled

    def one(self, row: np.ndarray) -> np.ndarray:
        """Many threads may call this, once it is `ready`. A run that fails gives NaN."""
        assert self._compiled is not None
        (result,) = self._compiled.allocate()
        return result * np.nan if self._compiled.kernel(np.array(row), self._window.data, result) else result

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        function, count = self.ready(), len(rows)
        if count not in self._bound:
            given, results, kernel = np.empty(rows.shape), np.empty((count, function.size(0))), function.kernel
            sizes = {"count": count, "given": given[0].size, "returned": results[0].size}
            each = driver_kernel(_each, _EACH, kernel.work_size, kernel=kernel, **sizes)
            self._bound[count] = given, results, each.bind(given, self._window.data, results)
        given, results, run = self._bound[count]
        given[:] = rows
        return np.full(results.shape, np.nan) if run() else results.copy()


def _one_row(window: "Window", name: str, row: np.ndarray) -> np.ndarray:
    function = getattr(window, name)
    if window.is_a_copy:
        function.ready()
    return function.one(row)


class Window:
    """`data` holds all that changes from window to window, and `views` its parts. The weights come first."""

    def __init__(self, statement: Statement, record: Record, pool: Pool | None = None) -> None:
        self.statement, self.record, self.pool = statement, record, pool
        self.is_a_copy, self.capacity = record is None, statement.symbols.rows.capacity
        symbols, observed = statement.symbols, statement.observed.values()
        graphs = [*statement.outputs, *statement.settings.values(), *(own.value for own in statement.unknowns)]
        graphs += [*(own.prior for own in statement.unknowns), *self._shape_parameters]
        graphs += [tensor for own in observed for tensor in (own.departure, own.scale)]
        shared = [v for v in graph_inputs(graphs) if isinstance(v, SharedVariable) and hasattr(v.type, "shape")]
        derived = [variable for _, _, variables in symbols.rows.derived for variable in variables]
        self.changing = [*(own.weights for own in observed), *symbols.of_rows, *derived]
        self.changing += [symbols.start, symbols.following, symbols.present, symbols.error_times]
        values = {variable: variable.get_value() for variable in [*self.changing, *shared]}
        self.data = np.concatenate([np.ravel(value) for value in values.values()], dtype=float)
        places = zip(values.items(), slices_of([value.size for value in values.values()]), strict=True)
        self.views = {variable: self.data[part].reshape(value.shape) for (variable, value), part in places}
        self.parts = slices_of([own.size for own in statement.likelihoods])
        self.observed_parts = self.parts[: len(observed)]
        self.weights = self.data[: self.observed_parts[-1].stop]
        sizes = [shape_of(setting)[0] for setting in statement.settings.values()]
        self._times = np.empty(sum(sizes))
        self.settings = {own: self._times[part] for own, part in zip(statement.settings, slices_of(sizes), strict=True)}
        self.shapes = {own.name: shape_of(own.value) for own in statement.unknowns}
        sizes = [self.parts[-1].stop, statement.state.size, sum(map(math.prod, self.shapes.values()))]
        self._fields = slices_of([*sizes, self.weights.size, self.weights.size])
        self._of_the_rows = {name: self.views[column] for name, column in symbols.columns.items()}
        self._is_joint = any(own.together > 1 for own in observed)
        self.is_robust = bool(self._shape_parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return Window, (self.statement, None)  # a copy gets its data by `restore`

    def snapshot(self) -> tuple[np.ndarray, np.ndarray]:
        return self.data, self._times

    def restore(self, snapshot: tuple[np.ndarray, np.ndarray]) -> None:
        self.data[:], self._times[:] = snapshot

    @property
    def _shape_parameters(self) -> list[Variable]:
        return [own.shape_parameter for own in self.statement.likelihoods if own.shape_parameter is not None]

    def function(self, outputs: Sequence[Variable]) -> _Function:
        return _Function(self, self.statement.inputs, outputs)

    @functools.cached_property
    def _of_data(self) -> _Function:
        """The weights that missing values and the padding leave, and the solvers' times."""
        present, observed = self.statement.symbols.present[:, None], self.statement.observed.values()
        weights = [
            pt.switch(pt.isnan(own.values.reshape((present.type.shape[0], -1))), 0.0, present) for own in observed
        ]
        return _Function(self, [], [*weights, *self.statement.settings.values()])

    @functools.cached_property
    def _run(self) -> _Function:
        own, observed = self.statement, self.statement.observed.values()
        results = [*(term.residual for term in own.likelihoods), own.end, *(u.value for u in own.unknowns)]
        return self.function([*results, *(term.departure for term in observed), *(term.scale for term in observed)])

    @functools.cached_property
    def unknowns(self) -> _Function:
        """The values of the unknowns alone."""
        return self.function([own.value for own in self.statement.unknowns])

    @functools.cached_property
    def _advance(self) -> _Function:
        return self.function([self.statement.ahead])

    @functools.cached_property
    def _robust(self) -> _Function:
        own = self.statement.likelihoods
        residuals = [term.residual.type() for term in own]
        pairs = [term.term.cost(r, term.shape_parameter) for term, r in zip(own, residuals, strict=True)]
        return _Function(self, residuals, [*(weight for _, weight in pairs), pt.add(0.0, *(cost for cost, _ in pairs))])

    @functools.cached_property
    def still(self) -> _Function:
        """The residuals and then the state at the end, if the state never moved."""
        own = self.statement
        return self.function(own.stilled([*(term.residual for term in own.likelihoods), own.end]))

    def load(self, span: Span, error_times: Sequence[float] = ()) -> None:
        """Take a window's rows, and pad them with its last. An empty one borrows the record's first row."""
        symbols, views, count = self.statement.symbols, self.views, span.times.size
        self.span, following = span, span.following
        if self.statement.slots:
            views[symbols.error_times][:] = [*error_times, *[span.end] * (self.statement.slots - len(error_times))]
            slack = self.record.timetable.slack(following)
            following = next((time for time in error_times if abs(time - following) <= slack), following)
        views[symbols.start][()], views[symbols.following][()] = span.start, following
        rows, filled = span.rows if count else slice(1), count or 1
        given = {"time": span.times if count else span.end, **self.record.columns(rows)}
        pairs = [(view, given[name]) for name, view in self._of_the_rows.items()]
        for view, values in [*pairs, (views[symbols.rows.places], self.record.order[rows])]:
            view[:filled] = values
            if filled < len(view):
                view[filled:] = view[filled - 1]
        present = views[symbols.present]
        present[:count], present[count:] = 1, 0
        self.derive()

    def derive(self) -> None:
        """Bring the weights and the solvers' times in line with the rows."""
        found = self._of_data(np.empty((1, 0)))[0]
        self._times[:] = found[self.weights.size :]
        self.reweigh(found[: self.weights.size])
        self.known = np.count_nonzero(self.weights)

    @property
    def counted(self) -> np.ndarray:
        """Which residuals have any weight."""
        return np.append(self.weights > 0, np.ones(self.parts[-1].stop - self.weights.size, bool))

    @property
    def has_residuals(self) -> bool:
        return self.parts[-1].stop > self.weights.size or bool(np.count_nonzero(self.weights))

    def reweigh(self, weights: np.ndarray) -> None:
        self.weights[:] = weights
        own, rows = self.statement.observed, self.statement.symbols.rows
        for name, function, variables in rows.derived:
            arrays = function(self.views[rows.places].astype(int), self.views[own[name].weights] > 0)
            for variable, array in zip(variables, arrays, strict=True):
                self.views[variable][:] = array
        for name, term in own.items() if self._is_joint else ():
            if np.ptp(self.views[term.weights].reshape(-1, term.together), axis=1).any():
                raise InputError(
                    f"{name!r} is multivariate, so it cannot leave out those of its values that are missing, rejected "
                    f"or padding in the window from t = {self.span.start:g}. Use observe with a correlation."
                )

    def _mapped(self, name: str, rows: np.ndarray) -> np.ndarray:
        if self.pool is None or len(rows) == 1:
            return getattr(self, name)(rows)
        getattr(self, name).ready()
        return np.array(self.pool.map(_one_row, self, [name] * len(rows), rows))

    def trial(self, rows: np.ndarray) -> Run:
        """Run the window, and give NaN where it fails."""
        return Run(self._mapped("_run", rows), self._fields)

    def run(self, rows: np.ndarray) -> Run:
        found = self.trial(rows)
        if not math.isfinite(np.add.reduce(found.mean.whole[: self._fields[1].stop])):
            self._explain(found)
        return found

    def advance(self, rows: np.ndarray, checked: bool = True) -> np.ndarray:
        """Return the states at the next window's start."""
        found = self._mapped("_advance", rows)
        if checked and not math.isfinite(np.add.reduce(found, None)):
            raise self._failure(" or left its bounds" if self.statement.state.bounds is not None else "")
        return found

    def robust(self, residuals: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the residuals' weights in iteratively reweighted least squares, and their cost."""
        found = self._robust(residuals[None])[0]
        return found[:-1], found[-1]

    def _failure(self, besides: str = "") -> NumericalError:
        return NumericalError(
            f"The model overflowed or failed{besides} in the window from t = {self.span.start:g}. "
            "Try a smaller dt, covariance or inflation."
        )

    def _explain(self, found: Run) -> None:
        if not np.isfinite(found.end).all():
            raise self._failure()
        for own, part in zip(self.statement.likelihoods, self.parts, strict=True):
            if own.term.scale is None or not (bad := ~np.isfinite(found.residuals[:, part])).any():
                continue
            if own.observed is None:
                raise NumericalError(f"{own.term.name!r} is not finite in the window from t = {self.span.start:g}.")
            alone = ~(np.isfinite(found.departures[:, part]) & (found.scales[:, part] > 0)) & (self.weights[part] > 0)
            row = (alone if alone.any() else bad).any(axis=0).argmax() // math.prod(own.observed.shape)
            place = int(self.views[self.statement.symbols.rows.places][row])
            raise (InputError if bad.all(axis=0).any() else NumericalError)(
                f"{own.term.name!r} is not finite for row {place} of the observations, at t = "
                f"{self.span.times[row]:g}. Its place must be on the grid and off the land, its time among the "
                "window's, its value finite or NaN, its sd positive, and its prediction finite."
            )

    def by_name(self, values: np.ndarray) -> Mapping[str, np.ndarray]:
        """Split the unknowns' values along the last axis."""
        parts = zip(self.shapes.items(), slices_of([math.prod(shape) for shape in self.shapes.values()]), strict=True)
        return {name: values[..., part].reshape(*values.shape[:-1], *shape) for (name, shape), part in parts}
