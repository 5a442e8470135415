"""A cycle's results as a dataset."""

import math
from typing import Any

import numpy as np
import xarray as xr

from bayesda.cycling._estimate import FIELDS, Estimate
from bayesda.cycling._health import troubles
from bayesda.cycling._method import Method
from bayesda.cycling._record import Record
from bayesda.cycling._table import Table
from bayesda.cycling._window import Window, slices_of
from bayesda.errors import InputError, warn

_COUNTS = ("observations", "rejected", "downweighted")
_RESERVED = {
    *FIELDS,
    *("time", "start", "member", "ensemble", "cost", "converged", "observations"),
    *("innovation_mean", "innovation_rms", "residual_rms", "desroziers"),
}
_OF_TABLES = {*_COUNTS, "persistence_rms", "relaxation", "observation", "observation_time"}
_BY_ROW = ("_background_departure", "_analysis_departure", "_weight")


def require_free_names(window: Window, by_row: bool) -> None:
    taken = _RESERVED | (
        _OF_TABLES | {n + end for n in window.statement.observed for end in _BY_ROW} if by_row else set()
    )
    names = [name + end for name in window.shapes for end in ("", "_sd", "_ensemble")]
    if clashes := sorted({name for name in names if name in taken or names.count(name) > 1}):
        raise InputError(f"The result has its own {clashes}. Give that unknown another name.")


def shapes_of(method: Method) -> dict[str, tuple[int, ...]]:
    """Of one window's results that are not single numbers."""
    size = sum(map(math.prod, method.window.shapes.values()))
    return dict.fromkeys(FIELDS, method.state.shape) | dict.fromkeys(("learnt", "learnt_sd"), (size,))


def _by_row(rows: np.ndarray, window: Window, table: Table) -> dict[str, Any]:
    """Put each term's departures and weights in the order of the table as it was given."""
    observed, given, found = window.statement.observed, np.empty_like(rows), dict[str, Any]()
    given[:, table.order] = rows
    for (name, own), part in zip(
        observed.items(), slices_of([math.prod(o.shape) for o in observed.values()]), strict=True
    ):
        dims = ("observation", *(f"{name}_dim_{axis + 1}" for axis in range(len(own.shape))))
        found |= {name + end: (dims, v[:, part].reshape(-1, *own.shape)) for end, v in zip(_BY_ROW, given, strict=True)}
    return found


def as_dataset(results: dict[str, Any], method: Method, record: Record, last: Estimate) -> xr.Dataset:
    window, state, like = method.window, method.state, method.state.like
    dims = like.dims if like is not None else tuple(f"state_dim_{axis}" for axis in range(len(state.shape)))
    coords = {name: c for name, c in like.coords.items() if c.ndim} if like is not None else {}
    variables: dict[str, Any] = {}

    def add_unknowns(along: str, values: np.ndarray, suffix: str) -> None:
        for name, own in window.by_name(values).items():
            if not np.isnan(own).all():  # 4D-Var has no spread of a window's own unknowns
                variables[name + suffix] = (along, *(f"{name}_dim_{axis}" for axis in range(own.ndim - 1))), own

    for name, values in results.items():
        if name.startswith("learnt"):
            add_unknowns("time", values, name.removeprefix("learnt"))
        elif name in FIELDS:
            variables[name] = xr.Variable(("time", *dims), values)
        elif name != "rows":
            variables[name] = "time", values.astype(bool if name == "converged" else int if name in _COUNTS else float)
    if method.options.members:
        window.load(record.span(record.count - 1), sorted(last.errors))
        members = window.trial(method.members(last).inputs(method.slots))
        ends = members.end.reshape(-1, *state.shape)
        variables["ensemble"] = ("member", *dims), ends if state.land is None else np.where(state.land, np.nan, ends)
        add_unknowns("member", members.unknowns, "_ensemble")
    starts = record.timetable.start(np.arange(record.count))
    ends = starts + record.timetable.window
    if isinstance(record, Table):
        variables |= _by_row(results["rows"], window, record)
        coords["observation_time"] = "observation", record.given_times
        starts, ends = (own if record.calendar is None else record.calendar.dates(own) for own in (starts, ends))
    result = xr.Dataset(variables, coords | {"time": ends, "start": ("time", starts)})
    is_least_squares = not (method.statement.densities or (method.statement.fresh and not method.options.members))
    for trouble in troubles(result, method.options.inflation, is_least_squares and not window.is_robust):
        warn(trouble)
    return result
