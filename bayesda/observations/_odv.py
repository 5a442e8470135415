"""Ocean Data View's spreadsheets, and SeaDataNet's form of them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from bayesda.observations._bulk import Bulk
from bayesda.observations._cells import Column, blank_fill_values
from bayesda.observations._clock import column_named, time_columns, times_of
from bayesda.observations._dates import durations, holds_dates, parse_dates
from bayesda.observations._header import joined_columns
from bayesda.observations._names import TIME_NAMES, distinct, split_units, words_of
from bayesda.observations._notes import HOW_TO_KEEP, Reading, argument, listed
from bayesda.observations._rows import Row, with_bulk
from bayesda.observations._table import frame_dataset

_DATE_TITLE = re.compile(r"(yyyy|mon|mm|dd|day)[-/.](mm|mon|dd|day)[-/.].*", re.I)
_TIME_TITLE = re.compile(rf"{_DATE_TITLE.pattern}|hh:?mm.*|date|time|year|month|day|hour|minute|second", re.I)
_PLACE_UNITS = {"lon": "degrees_east", "longitude": "degrees_east", "lat": "degrees_north", "latitude": "degrees_north"}
_LABELS = ("cruise", "station", "type", "local cdi id")
_OF_THE_STATION = (*_LABELS, *_PLACE_UNITS, "bot depth", "edmo code")
_ANNOTATION = re.compile(r":(METAVAR|PRIMARYVAR|(?:INDEXED_)?TEXT|DOUBLE|FLOAT|INTEGER|SHORT|BYTE)(?::\d+)?(?=:|$)")
_COMPANION = re.compile(r"(QV|QF|STANDARD_DEV|INFOS)(?::(.*))?", re.I)
_SUFFIXES = {"QV": "flag", "QF": "flag", "STANDARD_DEV": "sd", "INFOS": "info"}
# The flags that mean bad, probably bad or missing in each scheme. A flag's title names none if it is ODV's own.
_BAD_FLAGS = {
    "ODV": (8,),
    "SEADATANET|ARGO|OCEANSITES|GTSPP": (3, 4, 9),
    "IODE|QARTOD": (4, 9),
    "WOCE(CTD|SAMPLE|BOTTLE)?": (4, 5, 9),
}
_JULIAN_DAY_OF_1970 = 2_440_588  # chronological Julian days start at midnight
_NO_VALUE = -1e10  # ODV's own


@dataclass
class _Title:
    name: str
    units: str
    is_text: bool
    of_station: bool
    owner: int | None = None  # the column of which this is the flag, the error or the remark
    scheme: str | None = None  # of a flag


def _header(rows: list[Row]) -> Row | None:
    return next((row for row in rows if not row.comment and sum(map(bool, row.cells)) > 3), None)


def is_odv(rows: list[Row]) -> bool:
    """Tell such a table from any other that has a cruise and a station."""
    if (header := _header(rows)) is None:
        return False
    names = {words_of(_ANNOTATION.sub("", cell)) for cell in header.cells}
    has_tags = any(row.comment and row.cells[0].startswith("<Data") for row in rows if row.line < header.line)
    has_titles = any(_DATE_TITLE.match(cell) or _COMPANION.fullmatch(cell) for cell in header.cells)
    return bool(names & {"cruise", "station"}) and (has_tags or (has_titles and names >= {"cruise", "station"}))


def _titles(cells: list[str], comments: str) -> list[_Title]:
    declared = {split_units(label)[0] for label in re.findall(r'<MetaVariable>\s*label="?([^"]+)"', comments)}
    titles: list[_Title] = []
    for k, cell in enumerate(cells):
        variables = [j for j, title in enumerate(titles) if title.owner is None]
        if (companion := _COMPANION.fullmatch(cell)) and variables:
            suffix, subject = _SUFFIXES[companion[1].upper()], companion[2] or ""
            scheme, _, subject = subject.partition(":") if suffix == "flag" else ("", "", subject)
            named = [j for j, own in enumerate(cells) if subject and split_units(subject)[0] == split_units(own)[0]]
            owner = (named or variables[-1:])[0]
            name = "sample" if subject == "SAMPLE" else split_units(_ANNOTATION.sub("", cells[owner]))[0]
            of_station = subject != "SAMPLE" and owner < k and titles[owner].of_station
            scheme = scheme.upper() or "ODV"
            titles.append(_Title(f"{name}_{suffix}", "", suffix == "info", of_station, owner))
            titles[-1].scheme = scheme if suffix == "flag" else None
            continue
        name, units = split_units(_ANNOTATION.sub("", cell) or f"column_{k + 1}")
        # A track or a series repeats the place or the time among its data, and those are each sample's own.
        is_first = name.casefold() not in [title.name.casefold() for title in titles]
        is_in_front = all(title.of_station for title in titles)
        is_usual = words_of(name) in _OF_THE_STATION or _DATE_TITLE.match(name)
        is_time = is_in_front and not units and _TIME_TITLE.fullmatch(name)
        of_station = ":METAVAR" in cell or (is_first and bool(name in declared or is_usual or is_time))
        is_text = "TEXT" in _ANNOTATION.findall(cell) or ":INDEXED_TEXT" in cell or words_of(name) in _LABELS
        titles.append(_Title(name, _PLACE_UNITS.get(words_of(name), units), is_text, of_station))
    for title, name in zip(titles, distinct([title.name for title in titles]), strict=True):
        title.name = name
    return titles


def _body(rows: list[Row], bulk: Bulk | None, header: Row, width: int, reading: Reading) -> pd.DataFrame:
    """Gather the cells, by line and column. A row may leave out its last ones, if they are empty."""
    if bulk is not None and len(bulk.columns) < width:
        rows, bulk = with_bulk(rows, bulk), None
    body = [row for row in rows if row.line > header.line and not row.comment and row.cells != header.cells]
    if not body:
        raise reading.error("it has no rows of data. Export it again.")
    for row in body:
        if any(row.cells[width:]):
            raise reading.error(f"it has {len(row.cells)} cells, but the header has {width}.", row.line)
    if len(body[-1].cells) < min((len(row.cells) for row in body[:-1]), default=0):
        reading.note(f"line {body[-1].line} is shorter than all others. The file may be cut short.", doubtful=True)
    padded = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in body]
    columns, lines = joined_columns(padded, bulk, list(range(width)))
    return pd.DataFrame({k: pd.arrays.ArrowExtensionArray(column) for k, column in enumerate(columns)}, lines)


def _spread_stations(cells: pd.DataFrame, titles: list[_Title]) -> None:
    """Give each sample its station's metadata, which may stand on the station's first row only."""
    given = cells.mask(cells == "")
    own = given[[k for k, title in enumerate(titles) if title.of_station and title.owner is None]]
    starts = (own.notna() & (own != own.ffill().shift()).fillna(True)).any(axis=1).astype(bool)
    bare = own.isna().all(axis=1)
    # Metadata that nothing declares stand before the first column that the further samples fill.
    first_of_data = next((k for k in given if given[k][bare].notna().any()), 0)
    for k, title in enumerate(titles):
        if title.of_station or k < first_of_data:
            scope = given[k] if words_of(title.name) == "cruise" else given[k].groupby(starts.cumsum())
            cells[k] = scope.ffill().fillna("")


def _sample_times(columns: dict[str, Column], titles: list[_Title], marks: set[str]) -> tuple[str, np.ndarray] | None:
    """Find the column in which a series or a track gives each sample a time of its own."""
    for title in titles:
        column, words = columns[title.name], words_of(title.name)
        if title.of_station or title.owner is not None or not len(column.cells):
            continue
        if "chronological julian" in words:
            days = column.numbers(marks) - _JULIAN_DAY_OF_1970
            return title.name, np.datetime64("1970-01-01", "us") + durations(24 * days)
        if (_DATE_TITLE.match(title.name) or TIME_NAMES & set(words.split())) and holds_dates(column):
            return title.name, parse_dates(column)
    return None


def _times(columns: dict[str, Column], titles: list[_Title], marks: set[str], reading: Reading) -> np.ndarray:
    """Give each sample's own time, or else its station's. The columns that they come from are taken out."""
    if reading.time is not None:
        return times_of({"time": columns.pop(column_named(columns, reading.time, reading).name)}, {}, marks, reading)
    names = [title.name for title in titles if title.of_station and _TIME_TITLE.fullmatch(title.name)]
    dated = {name: columns[name] for name in names if len(columns[name].cells)}
    formats = [name for name in names if _DATE_TITLE.match(name) and name[0] not in "yY"]
    if reading.dayfirst is None and formats:
        reading.dayfirst = formats[0][0] in "dD"
    times = times_of(time_columns(dated, marks, reading), {}, marks, reading) if dated else None
    if own := _sample_times(columns, titles, marks):
        names.append(own[0])
        times = own[1] if times is None else np.where(np.isnat(own[1]), times, own[1])
    elif others := [t.name for t in titles if not t.of_station and t.owner is None and "time" in words_of(t.name)]:
        remedy = f"If that is the time, give {argument('time', repr(others[0]))}."
        reading.note(f"each sample has its station's time, and not {listed(others)}. {remedy}", doubtful=True)
    if times is None:
        raise reading.error(f"its stations have no dates. Name a column to serve: {argument('time', '...')}.")
    reading.note(f"time: from {names}")
    for name in names:
        del columns[name]
    return times


def _values(column: Column, title: _Title, marks: set[str], reading: Reading) -> np.ndarray | pd.Categorical:
    has_letters = title.scheme is not None and any(cell.isalpha() for cell in column.cells.unique().to_pylist())
    if title.is_text or has_letters or not column.numeric:
        return column.labels()
    values = column.numbers(marks)
    if title.scheme is None:
        values[values == _NO_VALUE] = np.nan
        blank_fill_values(values, title.name, reading)
    return values


def _blank_flagged(frame: pd.DataFrame, cells: pd.DataFrame, titles: list[_Title], reading: Reading) -> None:
    for k, title in enumerate(titles):
        if title.scheme is None or title.owner is None or title.name not in frame:
            continue
        bad = next((flags for schemes, flags in _BAD_FLAGS.items() if re.fullmatch(schemes, title.scheme)), None)
        if bad is None:
            if cells[k][cells[k] != ""].nunique() > 1:
                remedy = "Choose among them with flags= in prepare_observations."
                reading.note(f"{title.name!r} holds flags of {title.scheme}, which were not applied. {remedy}", True)
            continue
        of_sample = [own for own in titles if not own.of_station and own.owner is None]
        subjects = of_sample if title.name == "sample_flag" else [titles[title.owner]]
        names = [own.name for own in subjects if own.name in frame.columns[1:] and frame[own.name].dtype == float]
        is_bad = pd.to_numeric(frame[title.name].astype(object), errors="coerce").isin(bad) & frame[names].notna().any(
            axis=1
        )
        if is_bad.any():
            frame.loc[is_bad, names] = np.nan
            reading.note(f"{is_bad.sum()} values of {listed(names)} are flagged as bad. {HOW_TO_KEEP}")


def odv_dataset(rows: list[Row], bulk: Bulk | None, reading: Reading) -> xr.Dataset:
    """Read a row for each sample, with its station's metadata, and a variable `x_flag` for the flags of `x`."""
    reading.note("an ODV spreadsheet")
    header = _header(rows)
    assert header is not None
    width = max(k + 1 for k, cell in enumerate(header.cells) if cell)
    titles = _titles(header.cells[:width], "\n".join(" ".join(row.cells) for row in rows if row.comment))
    cells = _body(rows, bulk, header, width, reading)
    _spread_stations(cells, titles)
    reading.text = [*reading.text, *(title.name for title in titles if title.is_text)]
    lines = cells.index.to_numpy()
    columns = {
        title.name: Column(
            title.name, pa.chunked_array([pa.array(cells[k].to_numpy(), pa.large_string())]), lines, reading
        )
        for k, title in enumerate(titles)
    }
    marks = set().union(*(column.decimal_marks for column in columns.values()))
    frame = pd.DataFrame({"time": _times(columns, titles, marks, reading)}, lines)
    attributes = {}
    for title in titles:
        if title.name in columns:
            values = _values(columns[title.name], title, marks, reading)
            title.name = "time_" if title.name == "time" else title.name
            frame[title.name] = values
            attributes[title.name] = {"units": title.units, "flag_scheme": title.scheme or ""}
    if not reading.keeps_flagged:
        _blank_flagged(frame, cells, titles, reading)
    return frame_dataset(frame, attributes, reading)
