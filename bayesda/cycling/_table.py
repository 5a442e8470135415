"""The table that `assimilate` takes, as numbers in order of time."""

import datetime
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import numbers
from bayesda.cycling._record import Record, Span, Timetable, precision_of
from bayesda.errors import InputError
from bayesda.terms._dates import Calendar, as_dates, times_of
from bayesda.terms._rows import data

_DAY = 86_400.0


def _dates(values: Any) -> np.ndarray | None:
    """Dates with a time zone become UTC."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    dates = as_dates(values)
    is_zoned = dates is not None and dates.dtype == object and not hasattr(dates.flat[0], "calendar")
    return pd.to_datetime(dates, utc=True).tz_convert(None).to_numpy() if is_zoned else dates


def _length(name: str, value: Any, calendar: Calendar | None) -> Any:
    if not isinstance(value, str | datetime.timedelta | np.timedelta64):
        return value
    if calendar is None:
        raise InputError(f"{name} is the duration {value!r}, but the times are numbers. Give it in their unit.")
    try:
        if isinstance(value, str) and not any(map(str.isalpha, value)) and ":" not in value and float(value):
            raise ValueError("pandas would read nanoseconds")
        return pd.Timedelta(value) / pd.Timedelta(days=1)
    except ValueError:
        raise InputError(f'{name} must be a number of days, or a duration such as "6h", not {value!r}.') from None


def _require_labels(name: str, text: np.ndarray) -> None:
    """One stray mark in a file turns a column of numbers into text, whose codes must not be taken for them."""
    entries = pd.Series(np.unique(text.astype(str)))
    is_number = pd.to_numeric(entries.str.replace(",", "."), errors="coerce").notna()
    if 2 * is_number.sum() >= is_number.size:
        others = f", beside {entries[~is_number].tolist()[:3]}" if not is_number.all() else ""
        raise InputError(
            f"obs[{name!r}] holds numbers as text{others}. Convert it with pandas.to_numeric(errors='coerce'); or, if "
            "they are labels, make it a Categorical."
        )


def _given_columns(obs: Any) -> dict[str, Any]:
    if isinstance(obs, pd.DataFrame):
        indices = {name: pd.Series(obs.index.get_level_values(name)) for name in obs.index.names if name is not None}
        found = indices | dict(obs.items())
    elif not isinstance(obs, xr.Dataset):
        raise InputError(f"obs must be a Dataset or a DataFrame, with a row an observation, not {type(obs).__name__}.")
    elif "time" in obs.variables and obs["time"].ndim != 1:
        raise InputError("The time of obs must have one axis, that of its rows. Stack the others into it.")
    else:
        along = obs["time"].dims[0] if "time" in obs.variables else None
        found = {n: v.transpose(along, ...).to_numpy() for n, v in obs.variables.items() if along in v.dims}
        found = found if along else dict(obs.variables)
    if "time" not in found:
        raise InputError(f"obs needs a column named 'time', but has {list(found)}. Rename one.")
    return found


class Table(Record):
    """Only the columns that the model reads are turned into numbers."""

    has_one_row_a_time = False

    def __init__(self, obs: Any, t0: Any, window: Any, shift: Any, kept: int) -> None:
        self._given, self.calendar = _given_columns(obs), None
        self._read: dict[str, np.ndarray] = {}
        if not len(given := self._given["time"]):
            raise InputError("obs has no rows, so there is nothing to assimilate.")
        dates, origin = _dates(given), None if isinstance(t0, int | float | np.number) else _dates([t0])
        if (dates is None) != (origin is None):
            raise InputError(f"t0 and the times of obs must both be dates or both be numbers, but t0 is {t0!r}.")
        if origin is not None:
            self.calendar, t0 = Calendar(0.0, origin[0], _DAY), 0.0
        t0 = float(numbers(t0, "t0"))
        times = numbers(given, "time") if dates is None else times_of(dates, self.calendar)
        window, shift = _length("window", window, self.calendar), _length("shift", shift, self.calendar)
        timetable = Timetable.of(t0, window, shift, precision_of(given))
        if not np.isfinite(times).all() or not np.isfinite(t0):
            raise InputError("t0 and every time of obs must be finite. Drop the rows that have no time.")
        if (early := times < t0 - timetable.slack(t0)).any():
            first = (times if dates is None else dates)[times.argmin()]
            raise InputError(f"{early.sum()} rows are before t0, the first at {first}. Drop them, or move t0.")
        self.given_times = times if dates is None else dates
        self.order, self.has_values = np.argsort(times, kind="stable"), np.ones(times.size, bool)
        super().__init__(timetable, times[self.order], kept)
        self.require_none_lost()

    @property
    def names(self) -> list[str]:
        return list(self._given)

    def read(self, name: str) -> np.ndarray:
        if name not in self._given:
            raise _MissingColumn(f"build reads obs[{name!r}], but the rows of obs have only {self.names}.")
        if name not in self._read:
            self._read[name] = self._as_numbers(name, self._given[name])[self.order]
        return self._read[name]

    def _as_numbers(self, name: str, given: Any) -> np.ndarray:
        values, is_coded = np.asarray(given), isinstance(given.dtype, pd.CategoricalDtype)
        if values.dtype.kind in "iub":
            return values.astype(bool if values.dtype.kind == "b" else np.int64)
        if values.dtype.kind == "m":
            return values / np.timedelta64(1, "D")
        if (kind := pd.api.types.infer_dtype(values.ravel())) in ("string", "bytes"):
            missing = pd.isna(values)
            if missing.any():
                raise InputError(f"obs[{name!r}] is text, with {missing.sum()} labels missing. Fill or drop those.")
            if not is_coded:
                _require_labels(name, values)
            values, earlier = values.astype(str), self.labels.get(name, [])
            labels = sorted({*earlier, *map(str, given.dtype.categories if is_coded else np.unique(values))})
            if labels[: len(earlier)] != earlier:
                raise InputError(
                    f"obs[{name!r}] has the new labels {sorted({*labels} - {*earlier})}, which would change the codes "
                    "that the checkpoint has used. Start again, with a Categorical column that lists every label."
                )
            self.labels[name] = labels
            return np.searchsorted(labels, values)
        if (kind.startswith("date") or values.dtype == object) and (dates := _dates(given)) is not None:
            if self.calendar is None:
                raise InputError(f"obs[{name!r}] holds dates, but the times are numbers. Give both in one form.")
            return times_of(dates, self.calendar)
        return numbers(np.where(pd.isna(values), np.nan, values) if values.dtype == object else values, name)

    def settings(self) -> dict[str, object]:
        found = super().settings() | {"columns": sorted(self._read)}
        if self.calendar is None:
            return found
        date = self.calendar.date
        return found | {"t0": str(pd.Timestamp(date) if isinstance(date, np.datetime64) else date)}

    def extremes(self) -> dict[str, list[float]]:
        """Return the least and the greatest number of each column that has been read."""
        known = {name: values[np.isfinite(values)] for name, values in self._read.items()}
        return {name: [values.min(), values.max()] for name, values in known.items() if values.size}

    @property
    def most_errors(self) -> int:
        return 1

    def error_intervals(self, span: Span) -> dict[float, float]:
        return {span.start: self.timetable.shift} if span.start > self.timetable.t0 else {}

    def columns(self, rows: np.ndarray | slice) -> Mapping[str, np.ndarray]:
        return {name: values[rows] for name, values in self._read.items()}

    def digest(self, span: Span, until: float = np.inf) -> str:
        rows = slice(span.rows.start, span.rows.start + span.times.searchsorted(until, "right"))
        digest = hashlib.sha256()
        for _, values in sorted({**self.columns(rows), "time": self.times[rows]}.items()):
            digest.update(np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()


class _MissingColumn(InputError, KeyError):
    __str__ = InputError.__str__


class Columns(Mapping[str, Variable]):
    """What `build` gets as `obs`. `tensors` gains each column that it reads, which holds these `rows` at first."""

    def __init__(self, table: Table, tensors: dict[str, Variable], rows: np.ndarray) -> None:
        self._table, self._tensors, self._rows = table, tensors, rows

    def __getitem__(self, name: str) -> Variable:
        if name not in self._tensors:
            self._tensors[name] = data(self._table.read(name)[self._rows], name)
        return self._tensors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.names)

    def __len__(self) -> int:
        return len(self._table.names)
