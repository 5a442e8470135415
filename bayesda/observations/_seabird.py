"""Sea-Bird's converted casts and moorings (.cnv, .ros) and its bottle summaries (.btl)."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from bayesda.observations._archives import note_stated_marks
from bayesda.observations._cells import blank_fill_values
from bayesda.observations._dates import durations
from bayesda.observations._decoding import decode
from bayesda.observations._names import distinct
from bayesda.observations._notes import HOW_TO_KEEP, Reading, argument, listed
from bayesda.observations._table import frame_dataset

_FIELD = 11  # characters; a number that fills its field touches the one before it
_NAME = re.compile(r"#\s*name\s+\d+\s*=\s*([^:]+?)\s*(?::\s*(.*))?")
_BOTTLES = re.compile(r"\s*Bottle\s+(Bottle\s+)?Date(?=\s|\w)")
_STATISTIC = re.compile(r"\((avg|sdev|min|max)\)$")
_DATE, _CLOCK = r"[A-Za-z]{3} +\d{1,2} +\d{4}", r"\d{1,2}:\d\d:\d\d"
_STARTS = ("start_time", "nmea utc (time)", "system utc")
# The columns that give the time, best first, each with its origin and the hours in its unit. A moored instrument's
# own clock knows of gaps; on a cast, elapsed time is finer than the ship's clocks, which count whole seconds.
_CLOCKS = {
    "timek": ("2000-01-01", 1 / 3600),
    "timejv2": ("year", 24),
    "timescp": ("year", 24),
    "times": ("start", 1 / 3600),
    "timem": ("start", 1 / 60),
    "timeh": ("start", 1),
    "timej": ("year", 24),
    "timeq": ("2000-01-01", 1 / 3600),
    "timen": ("1970-01-01", 1 / 3600),
    "timey": ("1970-01-01", 1 / 3600),
}
_VERTICAL = re.compile(r"pr(d?[me]|s[me]|50m?)?|dep[sf][mf]?", re.I)
_POSITION = re.compile(r"time\w*|scan|latitude|longitude|flag", re.I)
_HALF_A_YEAR = 183  # days
_ANGLE = re.compile(r"([NSEW]?)\s*(-?\d+(?:\.\d*)?)(?:[\s°]+(\d+(?:\.\d*)?)'?)?\s*([NSEW]?)", re.I)


def is_seabird(first: list[str]) -> bool:
    """Tell such a file by its first lines."""
    has_names = any(_NAME.fullmatch(line.strip()) for line in first)
    is_marked = any(line.lstrip().startswith(("*", "# nquan")) for line in first)
    return is_marked and (has_names or any(_BOTTLES.match(line) for line in first))


def as_text(content: bytes, reading: Reading) -> str:
    """Decode a file. The numbers of a binary .cnv file are written out, as those of any other are."""
    binary = re.search(rb"# file_type = binary\s.*?\*END\* *\r?\n", content[:1_000_000], re.S)
    if not binary:
        return decode(content, reading)
    header, body = decode(content[: binary.end()], reading), content[binary.end() :]
    count = sum(bool(_NAME.fullmatch(line.strip())) for line in header.splitlines())
    if not count or len(body) % (4 * count):
        raise reading.error("its binary scans do not fit its header. It may be cut short; convert it again, as ASCII.")
    return header + "\n".join(map(" ".join, np.frombuffer(body, "<f4").reshape(-1, count).astype(str)))


def _settings(header: list[str]) -> dict[str, str]:
    pairs = (re.fullmatch(r"[*#]+\s*([^=:]+?)\s*[=:]\s*(.*)", line.strip()) for line in header)
    return {pair[1].lower(): pair[2] for pair in pairs if pair}


def _moment(text: str) -> np.datetime64:
    found = re.match(rf"{_DATE} +{_CLOCK}|\d{{4}}-\d\d-\d\d[ T]{_CLOCK}", text)
    return pd.to_datetime([found[0] if found else None], errors="coerce").as_unit("us").to_numpy()[0]


def _numbers(cells: list[str], number: int, reading: Reading) -> list[float]:
    try:
        return [float(cell.replace(",", ".").strip() or "nan") for cell in cells]
    except ValueError:
        raise reading.error("this row holds something other than numbers. Convert the file again.", number) from None


def _fields(line: str) -> list[str]:
    return [line[k : k + _FIELD] for k in range(0, len(line), _FIELD)]


def _scans(lines: list[str], start: int, names: list[str], reading: Reading) -> pd.DataFrame:
    numbers = [number for number in range(start + 1, len(lines) + 1) if lines[number - 1].strip()]
    values = np.empty((len(numbers), len(names)))
    for row, number in enumerate(numbers):
        line = lines[number - 1].rstrip()
        cells = line.split()
        if len(cells) != len(names) and len(line) == _FIELD * len(names):
            cells = _fields(line)
        if len(cells) != len(names):
            raise reading.error(
                f"it has {len(cells)} numbers, but the header names {len(names)}. The file may be cut short.", number
            )
        values[row] = _numbers(cells, number, reading)
    return pd.DataFrame(values, numbers, names)


def _bottles(lines: list[str], start: int, reading: Reading) -> pd.DataFrame:
    """Read a row for each bottle. Its means follow its date, and its other statistics stand under them."""
    title = lines[start].rstrip()
    titles = title[title.index("Date") + len("Date") :]
    is_aligned = len(titles) % _FIELD == 0 and all(len(name.split()) == 1 for name in _fields(titles))
    names = distinct([name.strip() for name in _fields(titles)] if is_aligned else titles.split())
    bottles: dict[int, dict[str, object]] = {}
    for number, line in enumerate(lines[start + 1 :], start + 2):
        if not line.strip() or line.split()[0] == "Position":
            continue
        statistic, date = _STATISTIC.search(line.rstrip()), re.search(_DATE, line)
        if not statistic or not (date or bottles):
            raise reading.error("this is not a whole row of a bottle. The file may be cut short.", number)
        if date:
            labels = _numbers(line[: date.start()].split(), number, reading)
            bottle = bottles[number] = dict[str, object](zip(("Bottle", "Bottle_serial"), labels, strict=False))
            day, bottle["time"] = date[0], np.datetime64("NaT", "us")
        if clock := re.search(_CLOCK, line):
            bottle["time"] = _moment(f"{day} {clock[0]}")
        moment = clock or date
        cells = line[moment.end() if moment else 0 : statistic.start()].split()
        if date:
            end = len(line[: statistic.start()].rstrip())
        if len(cells) != len(names):
            # Derived quantities have only a mean, so the other rows have blanks, and go by the means' positions.
            cells = _fields(line[: statistic.start()].ljust(end)[max(0, end - _FIELD * len(names)) : end])
        if len(cells) != len(names):
            raise reading.error(f"this bottle lacks some of the {len(names)} values that the header names.", number)
        suffix = "" if statistic[1] == "avg" else f"_{statistic[1]}"
        bottle |= dict(zip((name + suffix for name in names), _numbers(cells, number, reading), strict=True))
    return pd.DataFrame.from_dict(bottles, orient="index").dropna(axis=1, how="all")


def _from_days_of_year(days: np.ndarray, start: np.datetime64, reading: Reading) -> np.ndarray:
    """Date days that count from 1 at the year's start. At the next new year they may count on, or start again."""
    known = pd.Series(days).ffill().bfill().to_numpy()
    restarts = np.cumsum(np.diff(known, prepend=known[0]) < -_HALF_A_YEAR)
    years = start.astype("M8[Y]") + restarts.astype("m8[Y]")
    first = years[0] + durations(24 * (known[0] - 1))
    years = years + np.timedelta64(round((start - first) / np.timedelta64(2 * _HALF_A_YEAR, "D")), "Y")
    times = years + durations(24 * (days - 1))
    if abs(years[0] + durations(24 * (known[0] - 1)) - start) > np.timedelta64(1, "D"):
        reading.note(f"its days do not begin at its start, {start}. They were taken to be of {years[0]}.", True)
    return times


def _times(frame: pd.DataFrame, settings: dict[str, str], reading: Reading) -> np.ndarray:
    starts = [_moment(settings.get(key, "")) for key in _STARTS]
    start = next((moment for moment in starts if not np.isnat(moment)), None)
    columns = {name.lower(): frame[name] for name in frame if frame[name].notna().any()}
    clocks = [(columns[key], *clock) for key, clock in _CLOCKS.items() if key in columns]
    for column, origin, hours in clocks:
        if start is None and origin in ("start", "year"):
            continue
        reading.note(f"time: from {column.name!r}")
        if start is not None and origin == "year":
            return _from_days_of_year(column.to_numpy(), start, reading)
        return (start if origin == "start" else np.datetime64(origin, "us")) + durations(column.to_numpy() * hours)
    if start is None and clocks:
        reading.note(f"time: from {clocks[0][0].name!r}, as numbers, since the header has no start_time")
        return clocks[0][0].to_numpy()
    if start is None:
        raise reading.error(f"it has no start_time and no clock. Name a column to serve: {argument('time', '...')}.")
    interval = re.fullmatch(r"seconds:\s*([\d.]+)", settings.get("interval", ""))
    if not interval:
        reading.note("time: start_time for every row, since there is no clock")
        return np.full(len(frame), start)
    reading.note(f"time: from start_time, at intervals of {interval[1]} s")
    is_binned = any(key.startswith("binavg") for key in settings)
    steps = columns["scan"].to_numpy() - 1 if "scan" in columns and not is_binned else np.arange(len(frame))
    return start + durations(steps * float(interval[1]) / 3600)


def _degrees(text: str) -> float | None:
    """Read an angle such as "063 18.99 W"."""
    if not (angle := _ANGLE.fullmatch(text.strip())):
        return None
    is_negative = (angle[1] + angle[4]).upper() in ("S", "W") or angle[2].startswith("-")
    return (abs(float(angle[2])) + float(angle[3] or 0) / 60) * (-1 if is_negative else 1)


def _attributes(name: str, description: str) -> dict[str, str]:
    """Take the units from a description such as "Temperature [ITS-90, deg C]"."""
    attributes = {"long_name": description} if description and name != "flag" else {}
    if units := re.search(r"\[(?:[^\]]*,)?([^\]]*)\]", description):
        attributes["units"] = units[1].strip()
    return attributes | ({"positive": "down"} if _VERTICAL.fullmatch(name) else {})


def _blank_bad_scans(frame: pd.DataFrame, reading: Reading) -> None:
    """Blank the measurements of the scans that processing has marked in the column `flag`, which becomes 1 there."""
    is_bad = frame["flag"].isna()
    frame.loc[is_bad, "flag"] = 1.0
    if is_bad.any() and not reading.keeps_flagged:
        frame.loc[is_bad, [name for name in frame if not _POSITION.match(name) and not _VERTICAL.fullmatch(name)]] = (
            None
        )
        reading.note(f"{is_bad.sum()} scans are flagged as bad, and were read as missing. {HOW_TO_KEEP}")


def _converted(lines: list[str], names: list[str], settings: dict[str, str], reading: Reading) -> pd.DataFrame:
    end = next((k + 1 for k, line in enumerate(lines) if line.strip().upper().startswith("*END*")), len(lines))
    frame, stated = _scans(lines, end, names, reading), settings.get("nvalues", "")
    if stated.isdigit() and 0 < len(frame) < int(stated):
        reading.note(f"it has {len(frame)} scans, but its header says {stated}. It may be cut short.", doubtful=True)
    return frame


def seabird_dataset(lines: list[str], reading: Reading) -> xr.Dataset:
    """Read the file as a table, with Sea-Bird's short names, and the header's place on every row."""
    reading.note("a Sea-Bird file")
    header = [line.strip() for line in lines if line.lstrip().startswith(("*", "#"))]
    note_stated_marks(header, reading)
    settings, described = _settings(header), [found for line in header if (found := _NAME.fullmatch(line))]
    descriptions = dict(zip(distinct([own[1] for own in described]), (own[2] or "" for own in described), strict=True))
    title = next((k for k, line in enumerate(lines) if _BOTTLES.match(line)), None)
    frame = (
        _converted(lines, list(descriptions), settings, reading) if title is None else _bottles(lines, title, reading)
    )
    if frame.empty:
        raise reading.error("it has a header, but no rows of data. It may be cut short; convert it again.")
    for name in frame.select_dtypes(float):
        blank_fill_values(values := frame[name].to_numpy(copy=True), name, reading)
        frame[name] = values
    if reading.time is not None and reading.time not in frame:
        raise reading.error(f"there is no column {reading.time!r}. The columns are {listed(frame)}.")
    if reading.time is not None:
        times = frame.pop(reading.time)
    else:
        times = frame.pop("time") if "time" in frame and title is not None else _times(frame, settings, reading)
    if "flag" in frame:
        _blank_bad_scans(frame, reading)
    attributes = {name: _attributes(name, descriptions.get(name, "")) for name in frame}
    for axis, units in (("latitude", "degrees_north"), ("longitude", "degrees_east")):
        angles = [_degrees(settings.get(key, "")) for key in (f"nmea {axis}", axis, axis[:3])]
        known = [angle for angle in angles if angle is not None]
        if known and axis not in map(str.lower, frame):
            frame[axis], attributes[axis] = known[0], {"units": units}
    frame = frame.rename(columns={"time": "time_"})
    frame.insert(0, "time", times)
    return frame_dataset(frame, attributes, reading)
