"""Columns of text as dates and times of day."""

import re
import warnings

import numpy as np
import pandas as pd

from bayesda.observations._cells import Column, plain
from bayesda.observations._notes import argument

_YEAR_FIRST = r"^(\d{4})[-/.年](\d{1,2})[-/.月](\d{1,2})日?"
_YEAR_LAST = r"^(\d{1,2})([-/.])(\d{1,2})[-/.](\d{4}|\d{2})(?!\d)"
_MONTH_NAME = r"(?i:.*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-.,/ ]*(?:\d+[a-z]*,? )?\d{2,4}\b)"
_DATE = re.compile(rf"{_YEAR_FIRST}|{_YEAR_LAST}|\d{{4}}-\d\d$|\d{{8}}T\d|{_MONTH_NAME}")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d*)?))? ?([AaPp][Mm])?Z?$")
_SERIAL_DAYS = (15_000, 80_000)  # 1941 to 2119, as spreadsheets count


def is_moment(cell: str) -> bool:
    return bool(_DATE.match(plain(cell)) or _CLOCK.match(cell))


def _mostly(column: Column, pattern: re.Pattern[str]) -> bool:
    sample = column.cells.iloc[:200]
    return 2 * sum(bool(pattern.match(cell)) for cell in sample) > len(sample)


def holds_dates(column: Column) -> bool:
    return _mostly(column, _DATE)


def holds_clock_times(column: Column) -> bool:
    return _mostly(column, _CLOCK)


def _day_comes_first(column: Column, parts: pd.DataFrame) -> bool:
    first, second = parts[0].astype(int), parts[2].astype(int)
    if column.reading.dayfirst is not None:
        return column.reading.dayfirst
    if (first > 12).any() != (second > 12).any():
        return bool((first > 12).any())
    if (first == second).all() or (parts[1] == ".").all():  # nobody writes month.day.year
        return True
    line = (first != second).idxmax()
    raise column.reading.error(
        f"the date {column.cells[line]!r} is ambiguous: the column does not show whether the day or the month "
        "comes first. Give dayfirst=True or False (--dayfirst or --monthfirst on the command line).",
        line,
    )


def parse_dates(column: Column) -> np.ndarray:
    """Times with a zone are converted to UTC."""
    cells = column.cells.astype(object).str.replace(_YEAR_FIRST, r"\1-\2-\3", regex=True)
    parts = cells.str.extract(_YEAR_LAST).dropna()
    if len(parts):
        day, month = (0, 2) if _day_comes_first(column, parts) else (2, 0)
        column.reading.note(f"dates: {'day' if day == 0 else 'month'} first")
        year = parts[3].astype(int)
        if (year < 100).any():
            column.reading.note("years of two digits were read as 1969 to 2068. Write them in full.", doubtful=True)
        year = year.where(year >= 100, year + np.where(year >= 69, 1900, 2000))
        rest = cells[parts.index].str.replace(_YEAR_LAST, "", regex=True)
        cells[parts.index] = year.astype(str) + "-" + parts[month] + "-" + parts[day] + rest
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    # The lenient parser swaps day and month to make a date valid, so it gets only what leaves no doubt.
    worded = dates.isna() & cells.str.match(rf"{_MONTH_NAME}|\d{{4}}-(?:0?\d|1[0-2])-")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates[worded] = pd.to_datetime(cells[worded], format="mixed", errors="coerce", utc=True).dt.as_unit("us")
    if dates.isna().any():
        line = dates.isna().idxmax()
        raise column.reading.error(f"{column.raw[line]!r} is not a date. Write it like 2024-01-31 12:00.", line)
    return dates.dt.tz_localize(None).reindex(column.lines).to_numpy()


def parse_hours(column: Column) -> np.ndarray:
    parts = column.cells.astype(object).str.extract("^" + _CLOCK.pattern)
    if parts[0].isna().any():
        line = parts[0].isna().idxmax()
        raise column.reading.error(f"{column.raw[line]!r} is not a time of day. Write it like 14:30.", line)
    hours, half = parts[0].astype(float), parts[3].fillna("").astype(str).str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
    return (
        (hours + parts[1].astype(float) / 60 + parts[2].astype(float).fillna(0) / 3600).reindex(column.lines).to_numpy()
    )


def durations(hours: np.ndarray) -> np.ndarray:
    return pd.to_timedelta(hours, unit="h").round("ms").as_unit("us").to_numpy()


def numbers_as_dates(values: np.ndarray, column: Column) -> np.ndarray:
    """The numbers of a column that is named as dates: 20240131, or a spreadsheet's count of days."""
    known = values[~np.isnan(values)]
    if known.size and column.cells.str.fullmatch(r"[12]\d{7}").all():
        dates = pd.to_datetime(column.cells, format="%Y%m%d", errors="coerce")
        if dates.isna().any():
            raise column.reading.error("this is not a date written as YYYYMMDD.", dates.isna().idxmax())
        return dates.dt.as_unit("us").reindex(column.lines).to_numpy()
    if known.size and known.min() > _SERIAL_DAYS[0] and known.max() < _SERIAL_DAYS[1]:
        column.reading.note(
            f"the numbers in {column.name!r} were read as a spreadsheet's dates, days since 1899-12-30. To keep "
            f"them as numbers, name the column with {argument('time', repr(column.name))}.",
            doubtful=True,
        )
        return np.datetime64("1899-12-30", "us") + durations(24 * values)
    return values
