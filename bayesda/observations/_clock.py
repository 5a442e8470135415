"""Which of a table's columns give its time, and that time."""

import re

import numpy as np
import pandas as pd

from bayesda.observations import _dates as dates
from bayesda.observations._cells import Column, blank_fill_values
from bayesda.observations._names import TIME_NAMES, split_units, words_of
from bayesda.observations._notes import Reading, argument, listed

_CALENDAR = {
    "year": {"year", "yr", "yy", "yyyy"},
    "month": {"month", "mon", "mo", "mm"},
    "day": {"day", "dd", "dy"},
    "hour": {"hour", "hr", "hh"},
    "minute": {"minute", "min", "mn", "mm"},
    "second": {"second", "sec", "ss"},
}
_DAY_OF_YEAR = {"doy", "day of year", "yday", "jday", "julian day", "day"}
_ZONE_NAMES = {"tz cd", "tz", "timezone", "time zone"}


def column_named(columns: dict[str, Column], name: str, reading: Reading) -> Column:
    wanted = (name.strip().casefold(), split_units(name)[0].casefold())
    found = [column for column in columns.values() if column.name.casefold() in wanted]
    if name not in columns and len(found) != 1:
        raise reading.error(f"there is no column {name!r}. The columns are {listed(columns)}.")
    return columns.get(name) or found[0]


def _calendar_parts(columns: list[Column]) -> dict[str, Column]:
    """Year, month, day and so on, as far as they go on; or a year and its day. Else none."""
    parts: dict[str, Column] = {}
    for part, names in _CALENDAR.items():
        found = [c for c in columns if c.numeric and words_of(c.name) in names and c not in parts.values()]
        if not found:
            break
        parts[part] = found[0]
    days = [c for c in columns if c.numeric and words_of(c.name) in _DAY_OF_YEAR]
    if list(parts) == ["year"] and len(days) == 1 and np.nanmax(days[0].numbers({"."})) < 367:
        parts["day of year"] = days[0]
    return parts if len(parts) > 1 else {}


def _question_repeats(chosen: Column, columns: list[Column], marks: set[str], is_guessed: bool) -> None:
    """A year that repeats, beside a decimal date that does not, is seldom the time."""
    times = chosen.numbers(marks) if chosen.numeric else np.zeros(0)
    if not (np.diff(times) == 0).any() or (np.diff(times) < 0).any():
        return
    others = {c: c.numbers(marks) for c in columns if c is not chosen and c.numeric and not c.is_doubtful(marks)}
    rising = {c: values for c, values in others.items() if (np.diff(values) > 0).all()}
    finer = [c for c, values in rising.items() if (np.floor(values) == times).all()]
    rivals = finer or [c for c, values in rising.items() if (np.diff(values) != 1).any()]
    following = next(iter(others.values()), np.zeros(1))
    is_by_month = is_guessed and times.min() > 1000 and np.isin(following, range(1, 13)).all() and np.ptp(following) > 0
    if not rivals and not is_by_month:
        return
    beside = f"{rivals[0].name!r} does not" if rivals else "the next column could be the month, if a header said so"
    remedy = argument("time", repr((rivals or [chosen])[0].name))
    doubt = f"{chosen.name!r} repeats, but {beside}. Name the time with {remedy}."
    if is_guessed and (finer or is_by_month):
        raise chosen.reading.error(doubt)
    chosen.reading.note(f"the time {doubt}", doubtful=True)


def time_columns(columns: dict[str, Column], marks: set[str], reading: Reading) -> dict[str, Column]:
    """By their parts: "time"; or that and "clock"; or "year", "month" and so on."""
    if reading.time is not None:
        return {"time": column_named(columns, reading.time, reading)}
    filled = [column for column in columns.values() if len(column.cells)]
    dated, clocks = [c for c in filled if dates.holds_dates(c)], [c for c in filled if dates.holds_clock_times(c)]
    if reading.archive == "RDB" and dated:
        clock = columns.get(re.sub("_dt$", "_tm", dated[0].name))
        return {"time": dated[0]} | ({"clock": clock} if clock in clocks else {})
    timelike = [c for c in filled if c in dated or c in clocks or c.numeric]
    named = [c for c in timelike if words_of(c.name) in TIME_NAMES or c in dated]
    days = [c for c in named if c not in clocks]
    if len(days) == len(clocks) == 1 and (days[0] in dated or words_of(days[0].name) == "date"):
        return {"time": days[0], "clock": clocks[0]}
    if (parts := _calendar_parts(timelike)) and set(days) <= set(parts.values()):
        return parts | ({"clock": clocks[0]} if len(clocks) == 1 and len(parts) == 3 else {})
    candidates = named or [c for c in timelike if c.name == "t"] or clocks
    candidates = candidates or [c for c in timelike if {"t", *TIME_NAMES} & set(words_of(c.name).split())]
    first = next(iter(columns.values()))
    is_guessed = not candidates and first in timelike and first.numeric and (np.diff(first.numbers(marks)) >= 0).all()
    if len(candidates) == 1 or is_guessed:
        _question_repeats(chosen := first if is_guessed else candidates[0], timelike, marks, bool(is_guessed))
        return {"time": chosen}
    problem = "could each be the time" if candidates else "have no name that says which is the time"
    names = [c.name for c in candidates or timelike or columns.values()]
    if not timelike:
        raise reading.error(f"none of the columns {listed(names)} holds numbers or dates, so none can be the time.")
    raise reading.error(f"the columns {listed(names)} {problem}. Name it with {argument('time', repr(names[0]))}.")


def _from_calendar(parts: dict[str, Column], marks: set[str]) -> np.ndarray:
    numbers = {part: column.numbers(marks) for part, column in parts.items() if part != "clock"}
    year = parts["year"]
    if words_of(year.name) == "yy":
        numbers["year"] = dates.full_years(numbers["year"], year)
    days_on = numbers.pop("day of year", np.ones(1)) - 1
    hours = sum(numbers.pop(part, 0) / per_hour for part, per_hour in (("hour", 1), ("minute", 60), ("second", 3600)))
    frame = pd.DataFrame({"month": 1, "day": 1} | numbers)
    joined = pd.to_datetime(frame, errors="coerce")
    if (invalid := (joined.isna() & frame.notna().all(axis=1)) | bool(np.any(days_on < 0))).any():
        remedy = f"If they are not one, name the time with {argument('time', '...')}."
        raise year.reading.error(
            f"its {listed(c.name for c in parts.values())} do not make a date. {remedy}",
            int(year.lines[invalid.argmax()]),
        )
    return joined.dt.as_unit("us").to_numpy() + dates.durations(24 * days_on + hours)


def _from_one_column(column: Column, marks: set[str], reading: Reading) -> np.ndarray:
    if dates.holds_clock_times(column):
        is_clear = all(cell.count(":") == 2 for cell in column.cells[:200].to_pylist())
        reading.note(f"{column.name!r} was read as hours:minutes, and is given in hours", doubtful=not is_clear)
        return dates.past_midnight(dates.parse_hours(column), column)
    if dates.holds_dates(column):
        return dates.parse_dates(column)
    times = column.numbers(marks)
    blank_fill_values(times, column.name, reading)
    return dates.numbers_as_dates(times, column) if reading.time is None and "date" in words_of(column.name) else times


def times_of(parts: dict[str, Column], columns: dict[str, Column], marks: set[str], reading: Reading) -> np.ndarray:
    times = _from_calendar(parts, marks) if "year" in parts else _from_one_column(parts["time"], marks, reading)
    if "clock" in parts:
        if times.dtype.kind != "M":
            raise reading.error(
                f"{parts['time'].name!r} does not hold dates. Name the time with {argument('time', '...')}."
            )
        hours = dates.parse_hours(parts["clock"])
        if count := (np.isnan(hours) & ~np.isnat(times)).sum():
            reading.note(f"{count} dates have no time of day, and were put at its start.", reading.archive != "RDB")
        times = times + dates.durations(np.nan_to_num(hours))
    zones = [c for c in columns.values() if words_of(c.name) in _ZONE_NAMES and len(c.cells) and not c.numeric]
    if times.dtype.kind == "M" and len(zones) == 1 and not dates.state_their_zone(next(iter(parts.values()))):
        reading.note(f"times were converted to UTC from the zones in {zones[0].name!r}")
        offsets = zones[0].spread(dates.zone_offsets(zones[0], zones[0].cells))
        times = times - np.where(np.isnat(offsets), np.timedelta64(0, "us"), offsets)
    return times
