"""A table as a dataset: a `time` coordinate, and a variable for each other column."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from bayesda.observations import _dates as dates
from bayesda.observations._cells import Column, blank_fill_values
from bayesda.observations._header import TIME_NAMES, Table, split_units, words_of
from bayesda.observations._notes import Reading, argument

_VALUE_NAMES = {"value", "values", "measurement", "observation", "observed", "obs", "数值"}
_LABEL_NAMES = {"variable", "var", "species", "name", "quantity", "observable", "observableid", "parameter", "series"}
_ERROR_WORDS = r"sd|std|stdev|se|err|error|sigma|uncertainty"


def _column(columns: dict[str, Column], name: str, reading: Reading) -> Column:
    wanted = (name.strip().casefold(), split_units(name)[0].casefold())
    found = [column for column in columns.values() if column.name.casefold() in wanted]
    if name not in columns and len(found) != 1:
        raise reading.error(f"there is no column {name!r}. The columns are {list(columns)}.")
    return columns.get(name) or found[0]


def _time_columns(columns: dict[str, Column], reading: Reading) -> list[Column]:
    """One column; or a date and a time of day; or year, month, day and so on."""
    if reading.time is not None:
        return [_column(columns, reading.time, reading)]
    timelike = [
        c
        for c in columns.values()
        if len(c.cells) and (c.numeric or dates.holds_dates(c) or dates.holds_clock_times(c))
    ]
    named = [c for c in timelike if words_of(c.name) in TIME_NAMES or dates.holds_dates(c)]
    clocks = [c for c in timelike if dates.holds_clock_times(c)]
    days = [c for c in named if c not in clocks]
    if len(days) == len(clocks) == 1 and (dates.holds_dates(days[0]) or words_of(days[0].name) == "date"):
        return [*days, *clocks]
    parts, calendar = {words_of(c.name): c for c in named}, ["year", "month", "day", "hour", "minute", "second"]
    if len(named) > 1 and set(parts) == set(calendar[: len(named)]):
        return [parts[part] for part in calendar[: len(named)]]
    candidates = named or [c for c in timelike if c.name == "t"] or clocks
    candidates = candidates or [c for c in timelike if {"t", *TIME_NAMES} & set(words_of(c.name).split())]
    if len(candidates) == 1:
        return candidates
    first = next(iter(columns.values()))
    if not candidates and first in timelike and first.numeric and (np.diff(first.numbers({"."})) >= 0).all():
        return [first]
    problem = "could each be the time" if candidates else "have no name that says which is the time"
    names = [c.name for c in candidates] or list(columns)
    raise reading.error(f"the columns {names} {problem}. Name it with {argument('time', repr(names[0]))}.")


def _times(chosen: list[Column], marks: set[str], reading: Reading) -> np.ndarray:
    first = chosen[0]
    if dates.holds_clock_times(first):
        reading.note(f"{first.name!r} was read as hours:minutes, and is given in hours", doubtful=True)
        return dates.parse_hours(first)
    if dates.holds_dates(first):
        times = dates.parse_dates(first)
    elif len(chosen) > 1 and chosen[1].numeric:
        parts = pd.DataFrame({"day": 1} | {words_of(c.name): c.numbers(marks) for c in chosen}, first.lines)
        joined = pd.to_datetime(parts, errors="coerce")
        if (invalid := joined.isna() & parts.notna().all(axis=1)).any():
            raise reading.error("its year, month and day do not make a date.", invalid.idxmax())
        return joined.dt.as_unit("us").to_numpy()
    else:
        times = first.numbers(marks)
        blank_fill_values(times, first.name, reading)
        if reading.time is None and "date" in words_of(first.name):
            times = dates.numbers_as_dates(times, first)
    return times + dates.durations(dates.parse_hours(chosen[1])) if len(chosen) > 1 else times


def _long_form(frame: pd.DataFrame, columns: dict[str, Column], reading: Reading) -> tuple[str, str] | None:
    """The columns of names and of values, if the table has a row for each measurement."""
    texts = [name for name in frame.columns[1:] if not pd.api.types.is_float_dtype(frame[name])]
    labels = [name for name in texts if words_of(name) in _LABEL_NAMES] or texts
    numbers = [name for name in frame.columns[1:] if name not in texts and not _is_error(name)]
    values = [name for name in numbers if words_of(name) in _VALUE_NAMES]
    if len(labels) == len(numbers) == 1 and words_of(labels[0]) in _LABEL_NAMES:
        values = numbers
    labels = [_column(columns, reading.variable, reading).name] if reading.variable else labels
    values = [_column(columns, reading.value, reading).name] if reading.value else values
    values = values or (numbers if reading.variable else [])
    if len(labels) == len(values) == 1:
        return labels[0], values[0]
    if len(labels) == 1 and frame["time"].duplicated().any() and not (reading.variable or reading.value):
        reading.note(f"if {labels[0]!r} names the variables of a long table, give {argument('variable', '...')}")
    if reading.variable or reading.value:
        raise reading.error(f"name both columns: {argument('variable', '...')} and {argument('value', '...')}.")
    return None


def _is_error(name: str) -> bool:
    return bool(re.fullmatch(rf"({_ERROR_WORDS})( .*)?|.* ({_ERROR_WORDS})", words_of(name)))


def _widened(frame: pd.DataFrame, label: str, value: str, units: dict[str, str], reading: Reading) -> pd.DataFrame:
    reading.note(f"long form: {label!r} names the variables, and {value!r} holds their values")
    names = frame[label].map(lambda name: f"{name:g}" if isinstance(name, float) else name)
    if (unnamed := names.isin(["", "nan"])).any():
        raise reading.error(f"the {label!r} of this row is empty. Name its variable.", unnamed.idxmax())
    names = names.groupby(names.str.casefold()).transform("first")
    others = [name for name in frame.columns[1:] if name not in (label, value)]
    errors = [name for name in others if _is_error(name) and pd.api.types.is_float_dtype(frame[name])]
    # A column that only describes each variable, such as its units, does not tell rows apart.
    varying = [
        name for name in others if name not in errors and frame[name].groupby(names).nunique(dropna=False).max() > 1
    ]
    for name in others:
        if name not in errors + varying:
            described = frame[name].groupby(names).first().astype(str).to_dict()
            units |= described if words_of(name) in ("unit", "units") else {}
            reading.note(f"{name!r} is constant for each variable: {described}")
    row = frame.groupby(["time", *varying], dropna=False, sort=False).ngroup()
    row = row * len(frame) + row.groupby([row, names]).cumcount()
    wide = frame[["time", *varying]].groupby(row).first()
    for name in names.unique():
        own = frame[names == name].set_index(row[names == name])
        for source, target in {value: name, **{error: f"{name}_{error}" for error in errors}}.items():
            if target in wide:
                raise reading.error(f"the variable {target!r} has the name of a column. Rename one of them.")
            wide[target] = own[source]
    return wide


def _link_errors(dataset: xr.Dataset, reading: Reading) -> None:
    """Point each measurement to its error column, as CF does."""
    numeric = [str(name) for name, values in dataset.items() if values.dtype.kind == "f"]
    for error in filter(_is_error, numeric):
        subject = re.sub(rf"^({_ERROR_WORDS})( |$)| ({_ERROR_WORDS})$", "", words_of(error))
        owners = [name for name in numeric if not _is_error(name) and subject in ("", words_of(name))]
        for owner in owners:
            dataset[owner].attrs["ancillary_variables"] = error
        if owners:
            reading.note(f"{error!r} is the error of {owners}")
            if (dataset[error] < 0).any():
                reading.note(f"{error!r} holds negative values, which a standard deviation cannot be.", doubtful=True)


def table_dataset(table: Table, reading: Reading) -> xr.Dataset:
    lines = [row.line for row in table.rows]
    columns = {
        name: Column(name, pd.Series([row.cells[k] for row in table.rows], lines, dtype=str), reading)
        for k, name in enumerate(table.names)
    }
    if len(columns) < 2:
        raise reading.error("only one column was found. Separate times and values by commas, semicolons or tabs.")
    marks = set().union(*(column.decimal_marks() for column in columns.values()))
    if "," in marks:
        reading.note("decimal comma")
    chosen = _time_columns(columns, reading)
    reading.note(f"time: from {[column.name for column in chosen]}")
    units = dict(zip(table.names, table.units, strict=True))
    data = {"time": _times(chosen, marks, reading)}
    for name, column in columns.items():
        if column not in chosen:
            values = data["time_" if name == "time" else name] = (
                column.numbers(marks) if column.numeric else column.labels()
            )
            if column.numeric:
                blank_fill_values(values, name, reading)
    units["time"] = units[chosen[0].name] if data["time"].dtype.kind == "f" else ""
    frame = pd.DataFrame(data, lines)
    if (untimed := frame["time"].isna()).any():
        reading.note(
            f"{untimed.sum()} rows with no time were left out, from line {untimed.idxmax()} on.", doubtful=True
        )
        frame = frame[~untimed]
    if long_form := _long_form(frame, columns, reading):
        frame = _widened(frame, *long_form, units, reading)
    if not frame["time"].is_monotonic_increasing:
        reading.note("rows were sorted by time")
    frame = frame.sort_values("time", kind="stable")

    def variable(name: str) -> xr.Variable:
        values = frame[name].to_numpy(copy=True)
        attrs = {"units": units[name]} if units.get(name) else {}
        return xr.Variable("time", values.astype(str) if values.dtype == object else values, attrs)

    dataset = xr.Dataset({name: variable(name) for name in frame.columns[1:]}, {"time": variable("time")})
    _link_errors(dataset, reading)
    return dataset
