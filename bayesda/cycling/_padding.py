"""Checks that a user's model gives the padding of a window no say. Its own values have no weight, but a sum over the
rows, their number, or a row that acts on the state would all count it.
"""

import functools
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from bayesda.cycling._rewriting import Rewriter
from bayesda.cycling._statement import Statement
from bayesda.cycling._table import Table
from bayesda.cycling._window import Window
from bayesda.errors import InputError
from bayesda.kernels._graphs import value_of
from bayesda.kernels._roles import moved_by, value_inputs

_NUDGE = 1e-3  # a small change, of an unknown or of a column that is the same in all rows


def _fault(how: str) -> InputError:
    return InputError(
        f"build mixes the rows of obs: it {how}. Windows with fewer rows than the fullest are padded, and the padding "
        "would count. Treat each row by itself, and put any sum, mean or count in a column beforehand. Give inputs "
        "such as doses as a Forcing or an Event, and correlated errors to observe."
    )


def _require_no_count(statement: Statement) -> None:
    """The length of a column may give a shape, but must not enter arithmetic."""
    rows, nodes = statement.symbols.rows, list(toposort(statement.outputs))
    reached = {*statement.symbols.of_rows, *rows.weights.values()}
    by_value = moved_by([*reached, *statement.inputs], nodes)
    without_inputs = Rewriter({own: pt.zeros(own.type.shape) for own in statement.inputs})

    def is_count(variable: Variable) -> bool:
        if variable not in reached or variable in by_value or "int" not in variable.dtype:
            return False
        return all(variable.type.broadcastable) and bool((value_of(without_inputs(variable)) == rows.capacity).all())

    for node in nodes:
        reached.update([] if reached.isdisjoint(node.inputs) else node.outputs)
        is_arithmetic = isinstance(node.op, pt.elemwise.Elemwise) and "float" in node.outputs[0].dtype
        if is_arithmetic and any(map(is_count, value_inputs(node))):
            raise _fault("takes their number, as a mean does")


def _require_no_other_term(statement: Statement) -> None:
    for own in statement.likelihoods:
        result = own.residual if own.log_density is None else own.log_density
        if own.observed is None and result in moved_by(statement.symbols.of_rows, toposort([result])):
            raise _fault(f"reads them in {own.term.name!r}, which has no observed value for each")


def _require_no_sd_by_position(statement: Statement) -> None:
    """An array beside the table cannot follow its rows, as they are sorted and dealt to the windows."""
    rows = statement.symbols.rows
    for own in statement.likelihoods:
        if own.observed is None or own.term.scale is None or own.observed.together > 1:
            continue
        sources = set(ancestors([own.observed.scale]))
        if not sources.isdisjoint([*statement.symbols.of_rows, *statement.inputs]):
            continue
        if np.ptp(value_of(own.observed.scale).reshape(rows.capacity, -1), axis=0).any():
            raise InputError(
                f"The sd of {own.term.name!r} is an array with a number for each row, but the rows are sorted by time "
                "and dealt to the windows, and it cannot follow them. Make it a column of obs."
            )


def _results(statement: Statement) -> list[Variable]:
    """Give all that an analysis rests on."""
    parameters = [part for own in statement.fresh for part in own.prior.owner.inputs if hasattr(part, "dtype")]
    found = [part for part in parameters if "float" in part.dtype and all(part.type.broadcastable)]
    found += [statement.end, *statement.densities, *(own.residual for own in statement.likelihoods)]
    return [*found, statement.ahead] if statement.reads_rows(statement.ahead) else found


def _require_no_change(window: Window, table: Table, results: Callable[[], np.ndarray]) -> None:
    """Fill the loaded window's padding with other numbers, column by column."""
    own, span, count, weights = window.statement, window.span, window.span.times.size, window.weights.copy()
    expected, noise = results(), max((solver.noise for solver in window.settings), default=0)
    tolerance = (1e-9 + 100 * noise) * (np.abs(expected) + np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).mean())
    for name, fillings in {"time": [span.start, span.end] if count else [], **table.extremes()}.items():
        padding = window.views[column := own.symbols.columns[name]][count:]
        if name != "time" and fillings[0] == fillings[1] and "float" in column.dtype:
            fillings = [fillings[0] + _NUDGE * (1 + abs(fillings[0]))]
        usual = padding.copy()
        for filling in fillings:
            padding[:] = filling
            try:
                window.derive()
                window.reweigh(weights)
                found = results()
            except InputError:  # such as times that are now out of order
                continue
            both = np.isfinite(found) & np.isfinite(expected)
            if (np.abs(found[both] - expected[both]) > tolerance[both]).any():
                raise _fault(f"carries obs[{name!r}] from one row to another, or to the state")
        padding[:] = usual


def check_padding(window: Window, table: Table, inputs: np.ndarray, first: int) -> None:
    """Try a window with some rows and one with none, from number `first` on. `inputs` are one row of usual ones."""
    sizes, size = table.sizes[first:], window.statement.state.size
    is_reordered = table.order.size == window.capacity and (np.diff(table.order) < 0).any()
    if is_reordered or not window.statement.symbols.rows.is_regular:
        _require_no_sd_by_position(window.statement)
    if sizes.min(initial=window.capacity) == window.capacity:
        return
    _require_no_other_term(window.statement)
    if not window.statement.symbols.rows.is_regular:
        _require_no_count(window.statement)
    uneven, inputs = 1.5 + np.cos(np.arange(inputs.shape[1] - size)), inputs.copy()  # equal unknowns would hide a fault
    inputs[:, size:] += _NUDGE * uneven * np.where(inputs[:, size:], np.abs(inputs[:, size:]), 1)
    results = functools.partial(window.function(_results(window.statement)), inputs)
    for chosen in ((sizes > 0) & (sizes < window.capacity), sizes == 0):
        if chosen.any():
            window.load(table.span(first + int(chosen.argmax())))
            _require_no_change(window, table, results)
