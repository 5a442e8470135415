"""Columns of text as dates and times of day."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesda.observations._archives import hours_ahead
from bayesda.observations._cells import Column, flags, matches, plain
from bayesda.observations._notes import argument

_YEAR_FIRST = r"^(\d{4})[-/.年](\d{1,2})[-/.月](\d{1,2})日?"
_YEAR_LAST = r"^(?P<first>\d{1,2})(?P<mark>[-/.])(?P<second>\d{1,2})[-/.](?P<year>\d{4}|\d{2})(?P<rest>\D.*|)$"
_MONTH_NAME = r"(?i:.*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-.,/ ]*(?:\d+[a-z]*,? )?\d{2,4}\b)"
_DATE = re.compile(rf"{_YEAR_FIRST}|{_YEAR_LAST}|\d{{4}}-\d\d$|\d{{8}}T\d|{_MONTH_NAME}")
_DAYS = r"(?:(?P<days>\d+)(?:\.| ?d(?:ays?)?,? ?))?"
_CLOCK = re.compile(
    rf"^{_DAYS}(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:\.\d*)?))? ?(?P<half>[AaPp][Mm])?Z?$"
)
_NAMED_ZONE = r":\d\d(?:\.\d+)?(?: ?[AaPp][Mm])? (?P<zone>[A-Za-z]{3,5}(?:[-+][\d:]+)?)$"
_SERIAL_DAYS = (15_000, 80_000)  # 1941 to 2119, as spreadsheets count
_MICROSECONDS_AN_HOUR = 3.6e9


def is_date(cell: str) -> bool:
    return bool(_DATE.match(plain(cell)))


def is_moment(cell: str) -> bool:
    return is_date(cell) or bool(_CLOCK.match(cell))


def _mostly(column: Column, pattern: re.Pattern[str]) -> bool:
    sample = column.cells[:200].to_pylist()
    return 2 * sum(bool(pattern.match(cell)) for cell in sample) > len(sample)


def holds_dates(column: Column) -> bool:
    return _mostly(column, _DATE)


def holds_clock_times(column: Column) -> bool:
    return _mostly(column, _CLOCK)


def _fields(cells: pa.ChunkedArray, pattern: str) -> tuple[np.ndarray, dict[str, pa.ChunkedArray]]:
    """Which cells match, and each named group, which is empty where they do not."""
    parts = pc.extract_regex(cells, pattern)
    return flags(parts.is_valid()), {part.name: pc.struct_field(parts, part.name).fill_null("") for part in parts.type}


def _numbers(texts: pa.ChunkedArray) -> np.ndarray:
    """Zero where a text is empty."""
    return pc.cast(pc.utf8_lpad(texts, 1, "0"), pa.float64()).to_numpy()


def _day_comes_first(column: Column, parts: dict[str, pa.ChunkedArray]) -> bool:
    first, second = _numbers(parts["first"]), _numbers(parts["second"])
    if column.reading.dayfirst is not None:
        return column.reading.dayfirst
    if (first > 12).any() != (second > 12).any():
        return bool((first > 12).any())
    if (first == second).all() or matches(parts["mark"], r"\.?").all():  # nobody writes month.day.year
        return True
    row = int((first != second).argmax())
    raise column.error(
        f"the date {column.cell(row)!r} is ambiguous: the column does not show whether the day or the month "
        "comes first. Give dayfirst=True or False (--dayfirst or --monthfirst on the command line).",
        row,
    )


def full_years(years: np.ndarray, column: Column) -> np.ndarray:
    if (years < 100).any() and column.reading.archive != "NDBC":
        column.reading.note("years of two digits were read as 1969 to 2068. Write them in full.", doubtful=True)
    return years + np.where(years >= 100, 0, np.where(years >= 69, 1900, 2000))


def _year_first(column: Column, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    found, parts = _fields(cells, _YEAR_LAST)
    if not found.all():
        cells = pc.replace_substring_regex(cells, _YEAR_FIRST, r"\1-\2-\3", max_replacements=1)
    if not found.any():
        return cells
    day, month = ("first", "second") if _day_comes_first(column, parts) else ("second", "first")
    column.reading.note(f"dates: {'day' if day == 'first' else 'month'} first")
    years = pa.array(full_years(np.where(found, _numbers(parts["year"]), 2000), column).astype(int)).cast(cells.type)
    dash, nothing = (pa.scalar(text, cells.type) for text in ("-", ""))
    dates = pc.binary_join_element_wise(years, *(pc.utf8_lpad(parts[name], 2, "0") for name in (month, day)), dash)
    return pc.if_else(found, pc.binary_join_element_wise(dates, parts["rest"], nothing), cells)


def _strictly(cells: pa.ChunkedArray) -> np.ndarray | None:
    """Arrow's reading, which is quick, if all are in ISO's form."""
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            pc.cast(cells[:100], pa.timestamp("us", zone))
            return pc.cast(cells, pa.timestamp("us", zone)).to_numpy()
    return None


def _leniently(column: Column, cells: pa.ChunkedArray) -> np.ndarray:
    named, parts = _fields(cells, _NAMED_ZONE)
    cells = pc.if_else(named, pc.replace_substring_regex(cells, r" \S+$", ""), cells)
    texts = pd.Series(cells.to_numpy(zero_copy_only=False), dtype=object)
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    # The lenient parser swaps day and month to make a date valid, so it gets only what leaves no doubt.
    worded = dates.isna() & matches(cells, rf"(?:{_MONTH_NAME}|\d{{4}}-(?:0?\d|1[0-2])-).*")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates[worded] = pd.to_datetime(texts[worded], format="mixed", errors="coerce", utc=True).dt.as_unit("us")
    if dates.isna().any():
        row = int(dates.isna().argmax())
        raise column.error(f"{column.cell(row)[:60]!r} is not a date. Write it like 2024-01-31 12:00.", row)
    return dates.dt.tz_localize(None).to_numpy() - zone_offsets(column, parts["zone"])


def zone_offsets(column: Column, zones: pa.ChunkedArray) -> np.ndarray:
    """How far ahead of UTC each of a column's cells is."""
    distinct = pc.unique(zones)
    codes = pc.index_in(zones, distinct).to_numpy()
    hours = [
        zone and hours_ahead(zone, column, int((codes == k).argmax())) for k, zone in enumerate(distinct.to_pylist())
    ]
    return durations(np.array([own or 0 for own in hours], float))[codes]


def state_their_zone(column: Column) -> bool:
    return bool(matches(column.cells[:200], rf".*(?:{_NAMED_ZONE}|:\d\d[\d.]* ?(?:Z|[-+]\d\d:?\d*))").any())


def parse_dates(column: Column) -> np.ndarray:
    """Times with a zone are converted to UTC."""
    cells = column.cells
    if column.reading.archive == "RDB" and (vague := matches(cells, r"\d{4}-\d\d-00")).any():
        column.reading.note(f"{vague.sum()} dates have no day or no month, and were read as the first.", doubtful=True)
        cells = pc.replace_substring(cells, "-00", "-01")
    if (dates := _strictly(cells)) is None:
        dates = _strictly(cells := _year_first(column, cells))
    return column.spread(_leniently(column, cells) if dates is None else dates)


def parse_hours(column: Column) -> np.ndarray:
    """Times of day, or elapsed times, which may run over a day."""
    found, parts = _fields(column.cells, _CLOCK.pattern)
    if not found.all():
        row = int(found.argmin())
        raise column.error(f"{column.cell(row)[:60]!r} is not a time of day. Write it like 14:30.", row)
    days, hours, minutes, seconds = (_numbers(parts[name]) for name in ("days", "hours", "minutes", "seconds"))
    hours = np.where(matches(parts["half"], ""), hours, hours % 12 + 12 * matches(parts["half"], "[Pp]."))
    return column.spread(24 * days + hours + minutes / 60 + seconds / 3600)


def past_midnight(hours: np.ndarray, column: Column) -> np.ndarray:
    """Clock times with no date, carried on into the next days. A second series that starts again is left as it is."""
    known = ~np.isnan(hours)
    steps = np.diff(hours[known])
    back = steps < 0
    if not back.any() or np.nanmax(hours) >= 24:
        return hours
    if (steps[~back] <= 0).all() or (steps[back] + 24).max() > max(3 * steps.max(), 3) or (steps[back] > -12).any():
        if (steps[back] < -12).any():
            remedy = "If that is the next day, add a column of dates."
            column.reading.note(
                f"the times in {column.name!r} go back, and were all read as of one day. {remedy}", True
            )
        return hours
    column.reading.note(
        f"the times in {column.name!r} pass midnight {back.sum()} times, and count on from the first day"
    )
    hours[known] += 24 * np.concatenate([[0], back.cumsum()])
    return hours


def durations(hours: np.ndarray) -> np.ndarray:
    """To the millisecond."""
    return (np.round(hours * _MICROSECONDS_AN_HOUR / 1000) * 1000).astype("m8[us]")


def numbers_as_dates(values: np.ndarray, column: Column) -> np.ndarray:
    """The numbers of a column that is named as dates: 20240131, or a spreadsheet's count of days."""
    known = values[~np.isnan(values)]
    if known.size and matches(column.cells, r"[12]\d{7}").all():
        dates = pd.to_datetime(column.cells.to_numpy(zero_copy_only=False), format="%Y%m%d", errors="coerce")
        if dates.isna().any():
            raise column.error("this is not a date written as YYYYMMDD.", int(dates.isna().argmax()))
        return column.spread(dates.as_unit("us").to_numpy())
    if known.size and known.min() > _SERIAL_DAYS[0] and known.max() < _SERIAL_DAYS[1]:
        column.reading.note(
            f"the numbers in {column.name!r} were read as a spreadsheet's dates, days since 1899-12-30. To keep "
            f"them as numbers, name the column with {argument('time', repr(column.name))}.",
            doubtful=True,
        )
        return np.datetime64("1899-12-30", "us") + durations(24 * values)
    return values
