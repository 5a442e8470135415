"""CF's times: counts of a unit since a date, in some calendar."""

import datetime
import re
import warnings

import cftime
import numpy as np
import xarray as xr

from bayesda.observations._notes import Reading

_UNITS = re.compile(
    r"\s*(\w+)\s+since\s+([-+]?\d+)(?:-(\d+))?(?:-(\d+))?(?:[ T]+(\d+)(?::(\d+))?(?::([\d.]+))?)?\s*(.*?)\s*", re.I
)
# UDUNITS has other words for "since", and lets a date and a time of day be packed, as in 20000615T1230.
_SINCE = re.compile(r"\s+(?:after|from|ref)\s+(?=[-+]?\d)|\s*@\s*", re.I)
_PACKED_DATE = re.compile(r"(since\s+\d{4})(?:(\d\d)(\d\d)(?=\d\d)|(\d\d?)(\d\d?)?(?!\d|-\d\d?-))", re.I)
_PACKED_CLOCK = re.compile(r"(since\s+[-+]?\d+-\d+-\d+[ T]+)(\d\d)(\d\d?)(\d\d(?:\.\d*)?)?(?![\d:])", re.I)
_OFFSET = re.compile(r"(?:Z|UTC|GMT)?\s*(?:([-+]?)(\d{1,2}):?(\d\d)?)?", re.I)
_SPELLINGS = {
    "nanoseconds": "nanosecond ns",
    "microseconds": "microsecond us",
    "milliseconds": "millisecond msec ms",
    "seconds": "second sec s",
    "minutes": "minute min",
    "hours": "hour hr h",
    "days": "day d",
    "weeks": "week",
    "months": "month mon",
    "years": "year yr",
}
_UNIT_OF = {word + end: unit for unit, words in _SPELLINGS.items() for word in words.split() for end in ("", "s")}
_UNIT_OF |= {"ms": "milliseconds", "s": "seconds"}
_EPOCH_SECONDS = "seconds since 1970-01-01"
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "no_leap": "noleap", "none": "standard"}


def _spelt_out(units: str) -> str:
    """Write the origin with its hyphens and colons."""

    def date(found: re.Match[str]) -> str:
        runs_on = found[2] is not None  # into the time of day
        return f"{found[1]}-{found[2] or found[4]}-{found[3] or found[5] or '01'}{' ' if runs_on else ''}"

    units = re.sub(r"(since\s+\d{4})[/.](\d\d?)[/.]", r"\1-\2-", _SINCE.sub(" since ", units))
    units = _PACKED_DATE.sub(date, units)
    return _PACKED_CLOCK.sub(lambda found: f"{found[1]}{found[2]}:{found[3]}:{found[4] or '00'}", units)


def _days_of_months(months: np.ndarray, origin: cftime.datetime) -> np.ndarray:
    """Whole months by the calendar, and a fraction of the month that follows them."""
    whole, days = np.floor(months), np.full(months.shape, np.nan)

    def start(count: int) -> float:
        year, month = divmod(12 * origin.year + origin.month - 1 + count, 12)
        return (origin.replace(year=year, month=month + 1, day=1) - origin.replace(day=1)) / datetime.timedelta(days=1)

    for count in np.unique(whole[np.isfinite(whole)]).astype(int):
        own = whole == count
        days[own] = start(count) + (months[own] - count) * (start(count + 1) - start(count))
    return days


def _decoded(variable: xr.Variable, parts: re.Match[str]) -> xr.Variable:
    attributes, unit = dict(variable.attrs), _UNIT_OF[parts[1].lower()]
    stated = str(attributes.pop("calendar", "standard")).lower()
    year, month, day, hour, minute = (
        int(parts[i] or default) for i, default in zip(range(2, 7), (0, 1, 1, 0, 0), strict=True)
    )
    calendar = _CALENDARS.get(stated, stated)
    calendar = "proleptic_gregorian" if year == 0 and calendar in ("standard", "gregorian") else calendar
    if (zone := _OFFSET.fullmatch(parts[8])) is None:
        raise ValueError(f"{parts[8]!r} is not a zone such as UTC or -6:00")
    ahead = (-1 if zone[1] == "-" else 1) * (int(zone[2] or 0) + int(zone[3] or 0) / 60)
    origin = cftime.datetime(year, month, day, hour, minute, calendar=calendar, has_year_zero=year == 0 or None)
    counts = variable.to_numpy()
    counts = counts.astype(float) if counts.dtype.kind == "f" or counts.itemsize < 8 else counts
    if unit in ("months", "years"):
        counts, unit = _days_of_months(counts * (12.0 if unit == "years" else 1.0), origin), "days"
    elif unit == "weeks":
        counts, unit = 7 * counts, "days"
    origin += datetime.timedelta(hours=-ahead, seconds=float(parts[7] or 0))
    known = np.isfinite(counts)
    filled = np.where(known, counts, counts[known][0] if known.any() else 0)
    encoded = xr.Variable(
        variable.dims, filled, {"units": f"{unit} since {origin.isoformat(' ')}", "calendar": calendar}
    )
    times = xr.coders.CFDatetimeCoder().decode(encoded).to_numpy()
    times = np.where(known, times, np.datetime64("NaT") if times.dtype.kind == "M" else np.array(None))
    del attributes["units"]
    is_plain = parts[1].lower() == unit and not ahead
    units = re.sub(" (GMT|UTC)$", "", parts[0].strip()) if is_plain else encoded.attrs["units"]
    return xr.Variable(variable.dims, times, attributes, {"units": units, "calendar": calendar})


def _from_digits(variable: xr.Variable) -> xr.Variable:
    """Turn CDO's absolute times, such as 20000630.5, into a count of seconds."""
    digits = variable.to_numpy().astype(float)
    stated = str(variable.attrs.get("calendar", "standard")).lower()
    whole, midnights = np.floor(digits), np.full(digits.shape, np.nan)
    for number in np.unique(whole[np.isfinite(whole)]).astype(int).tolist():
        date = cftime.datetime(
            number // 10_000, number // 100 % 100, number % 100, calendar=_CALENDARS.get(stated, stated)
        )
        midnights[whole == number] = cftime.date2num(date, _EPOCH_SECONDS)
    seconds = np.round((digits - whole) * 86_400)  # the eight digits of the date leave little more precision
    return xr.Variable(variable.dims, midnights + seconds, variable.attrs | {"units": _EPOCH_SECONDS})


def decode_times(dataset: xr.Dataset, reading: Reading) -> xr.Dataset:
    """Dates in a usual calendar and range become NumPy's, and any others cftime's."""
    decoded = {}
    for name, variable in dataset.variables.items():
        units = str(variable.attrs.get("units", ""))
        in_digits = units.strip() == "day as %Y%m%d.%f"
        parts = _UNITS.fullmatch(_EPOCH_SECONDS if in_digits else _spelt_out(units))
        if parts is None or parts[1].lower() not in _UNIT_OF or variable.dtype.kind not in "iuf":
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                decoded[name] = _decoded(_from_digits(variable) if in_digits else variable.to_base_variable(), parts)
        except (ValueError, OverflowError) as error:
            problem = f"the times in {name!r} cannot be decoded ({str(error)[:200]}). Correct their units or calendar."
            if name in dataset.dims or str(name).lower() in ("time", "juld", "obs_time"):
                raise reading.error(problem) from None
            reading.note(f"{problem} They were left as numbers.", doubtful=True)
    return dataset.assign(decoded)
