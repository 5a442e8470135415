"""A table as a dataset: a `time` coordinate, and a variable for each other column."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesda.observations._archives import holds_codes
from bayesda.observations._cells import Column, blank_fill_values
from bayesda.observations._clock import column_named, time_columns, times_of
from bayesda.observations._dates import holds_clock_times
from bayesda.observations._names import words_of
from bayesda.observations._ndbc import blank_nines
from bayesda.observations._notes import Reading, argument, listed
from bayesda.observations._rows import Table

_VALUE_NAMES = {"value", "values", "measurement", "observation", "observed", "obs", "数值"}
_LABEL_NAMES = {"variable", "var", "species", "name", "quantity", "observable", "observableid", "parameter", "series"}
_DOSE_NAMES = {"amt", "amount", "dose"}
_ERROR_WORDS = r"sd|std|stdev|se|err|error|sigma|uncertainty"

Attributes = dict[str, dict[str, Any]]  # by variable


def _long_form(frame: pd.DataFrame, columns: dict[str, Column], reading: Reading) -> tuple[str, str] | None:
    """The columns of names and of values, if the table has a row for each measurement."""
    texts = [name for name in frame.columns[1:] if not pd.api.types.is_float_dtype(frame[name])]
    labels = [name for name in texts if words_of(name) in _LABEL_NAMES] or texts
    numbers = [name for name in frame.columns[1:] if name not in texts and not _is_error(name)]
    values = [name for name in numbers if words_of(name) in _VALUE_NAMES]
    if len(labels) == len(numbers) == 1 and words_of(labels[0]) in _LABEL_NAMES:
        values = numbers
    labels = [column_named(columns, reading.variable, reading).name] if reading.variable else labels
    values = [column_named(columns, reading.value, reading).name] if reading.value else values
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


def _describes_variables(column: pd.Series, names: pd.Series, values: pd.Series) -> bool:
    """Tell a column that only describes each variable, as its units do, from one that says something of each row."""
    if column.groupby(names).nunique(dropna=False).max() > 1:
        return False
    if not pd.api.types.is_float_dtype(column) or column.isna().all():
        return True
    # Equal doses are constant too. But they are absent or zero on other rows, or stand on rows with no value.
    stands_alone = values.isna().groupby(names).all().any()
    return column.nunique() > 1 and bool((column.fillna(0) != 0).all()) and not stands_alone


def _variable_names(frame: pd.DataFrame, label: str, value: str, reading: Reading) -> pd.Series:
    """Give each row's variable, or "" if it measures nothing, as a dose's row does not."""
    names = frame[label].map(lambda name: f"{name:g}" if isinstance(name, float) else name)
    doses = frame[[name for name in frame.select_dtypes(float) if words_of(name) in _DOSE_NAMES]]
    is_empty = frame[value].isna() | ((frame[value] == 0) & (doses > 0).any(axis=1))
    if (unnamed := names.isin(["", "nan"]) & ~is_empty).any():
        raise reading.error(f"the {label!r} of this row is empty. Name its variable.", unnamed.idxmax())
    names = names.mask(is_empty & names.isin(["", "nan", ".", "NA"]), "")
    return names.groupby(names.str.casefold()).transform("first")


def _widened(frame: pd.DataFrame, label: str, value: str, attributes: Attributes, reading: Reading) -> pd.DataFrame:
    reading.note(f"long form: {label!r} names the variables, and {value!r} holds their values")
    names = _variable_names(frame, label, value, reading)
    others = [name for name in frame.columns[1:] if name not in (label, value)]
    errors = [name for name in others if _is_error(name) and pd.api.types.is_float_dtype(frame[name])]
    descriptions = [
        name for name in others if name not in errors and _describes_variables(frame[name], names, frame[value])
    ]
    varying = [name for name in others if name not in errors + descriptions]
    for name in descriptions:
        described = frame[name].groupby(names).first().dropna().to_dict()
        reading.note(f"{name!r} is constant for each variable, and became its attribute: {described}")
        for variable, own in described.items():
            attributes.setdefault(variable, {})["units" if words_of(name) in ("unit", "units") else name] = own
    row = frame.groupby(["time", *varying], dropna=False, sort=False).ngroup()
    row = row * len(frame) + row.groupby([row, names]).cumcount()
    wide = frame[["time", *varying]].groupby(row).first()
    for name in filter(None, names.unique()):
        own = frame[names == name].set_index(row[names == name])
        for source, target in {value: name, **{error: f"{name}_{error}" for error in errors}}.items():
            if target in wide and own[source].notna().any():
                raise reading.error(f"the variable {target!r} has the name of a column. Rename one of them.")
            if target not in wide:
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
            reading.note(f"{error!r} is the error of {listed(owners)}")
            if (dataset[error] < 0).any():
                reading.note(f"{error!r} holds negative values, which a standard deviation cannot be.", doubtful=True)


def _values(column: Column, unit: str, marks: set[str], reading: Reading) -> np.ndarray | pd.Categorical:
    if not column.numeric:
        return column.labels()
    values = column.numbers(marks)
    if reading.archive == "NDBC" and reading.missing is None:
        blank_nines(values, column.name, unit, reading)
    else:
        blank_fill_values(values, column.name, reading)
    return values


def _timed(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    untimed = frame["time"].isna()
    if not untimed.any():
        return frame
    reading.note(f"{untimed.sum()} rows with no time were left out, from line {untimed.idxmax()} on.", doubtful=True)
    return frame[~untimed]


def frame_dataset(frame: pd.DataFrame, attributes: Attributes, reading: Reading) -> xr.Dataset:
    """Sort a frame by its first column, `time`, and make a variable of each other. Its index is the file's lines."""
    frame = _timed(frame, reading)
    if not frame["time"].is_monotonic_increasing:
        reading.note("rows were sorted by time")
        frame = frame.sort_values("time", kind="stable")

    def variable(name: str) -> xr.Variable:
        own = frame[name]
        is_text = isinstance(own.dtype, pd.CategoricalDtype)
        values = own.cat.categories.to_numpy().astype(str)[own.cat.codes] if is_text else own.to_numpy(copy=True)
        attrs = {key: value for key, value in attributes.get(name, {}).items() if value != ""}
        return xr.Variable("time", values.astype(str) if values.dtype == object else values, attrs)

    dataset = xr.Dataset({name: variable(name) for name in frame.columns[1:]}, {"time": variable("time")})
    _link_errors(dataset, reading)
    return dataset


def table_dataset(table: Table, reading: Reading) -> xr.Dataset:
    reading.text = [*reading.text, *(name for name in table.names if holds_codes(name, reading))]
    parts = zip(table.names, table.columns, table.lines, strict=True)
    columns = {name: Column(name, cells, lines, reading) for name, cells, lines in parts}
    if len(columns) < 2:
        raise reading.error("only one column was found. Separate times and values by commas, semicolons or tabs.")
    marks = set().union(*(column.decimal_marks for column in columns.values()))
    if "," in marks:
        reading.note("decimal comma")
    chosen = {"time": columns[table.names[0]]} if table.time_comes_first else time_columns(columns, marks, reading)
    reading.note(f"time: from {[column.name for column in chosen.values()]}")
    units, first = dict(zip(table.names, table.units, strict=True)), next(iter(chosen.values()))
    data = {"time": times_of(chosen, columns, marks, reading)}
    for name, column in columns.items():
        if column not in chosen.values():
            data["time_" if name == "time" else name] = _values(column, units[name], marks, reading)
    units["time"] = "" if data["time"].dtype.kind != "f" else "h" if holds_clock_times(first) else units[first.name]
    attributes: Attributes = {name: {"units": unit} for name, unit in units.items()}
    for name, own in table.attributes.items():
        attributes[name] |= own
    frame = _timed(pd.DataFrame(data, first.lines, copy=False), reading)
    if not table.time_comes_first and (long_form := _long_form(frame, columns, reading)):
        labels = frame.select_dtypes("category").columns
        frame = _widened(frame.astype(dict.fromkeys(labels, object)), *long_form, attributes, reading)
    return frame_dataset(frame, attributes, reading)
