"""What some archives' tables mean without saying so: NDBC's buoy records, and the USGS's RDB files."""

import re

import numpy as np

from bayesda.observations._cells import Column
from bayesda.observations._notes import Reading

_NDBC_HEADER = re.compile(r"#?YY(YY)?\s+MM\s+DD\s+hh\b")
_NDBC_FILLS = {
    99.0: "WSPD GST WVHT DPD APD VIS TIDE PTDY SPD SwH SwP WWH WWP",
    999.0: "WDIR WD MWD ATMP WTMP DEWP DIR GDR",
    9999.0: "PRES BAR BARO GTIME HEIGHT",
}
_RDB_FORMAT = re.compile(r"\d*[sdnSDN]")

# Hours ahead of UTC. These are the USGS's meanings, and some mean other zones elsewhere.
_STANDARD_TIMES = {"N": -3.5, "A": -4, "E": -5, "C": -6, "M": -7, "P": -8, "AK": -9, "H": -10}
_US_ZONES: dict[str, float] = {
    f"{zone}{kind}T": hours + (kind == "D") for zone, hours in _STANDARD_TIMES.items() for kind in "SD"
}
_US_ZONES |= {"SST": -11, "GST": 10, "CHST": 10}
_ZONES: dict[str, float] = {
    "UTC": 0,
    "GMT": 0,
    "Z": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "NZST": 12,
    "NZDT": 13,
}
_ZONES |= {name: _US_ZONES[name] for name in ("EST", "EDT", "MST", "MDT", "PST", "PDT", "AKST", "AKDT", "HST")}
_OFFSET = re.compile(r"(?:UTC|GMT|ZP)?([-+])(\d\d?):?(\d\d)?")


def recognise(first_lines: list[str], reading: Reading) -> None:
    if any(_NDBC_HEADER.match(line) for line in first_lines[:5]):
        reading.archive = "NDBC"
    elif any(is_format_row(line.split("\t")) for line in first_lines):
        reading.archive = "RDB"
    if reading.archive:
        reading.note(f"an {reading.archive} table")


def is_format_row(cells: list[str]) -> bool:
    """RDB's row of widths and types."""
    return (
        len(cells) > 1 and all(_RDB_FORMAT.fullmatch(cell.strip()) for cell in cells) and any(len(c) > 1 for c in cells)
    )


def holds_codes(name: str, reading: Reading) -> bool:
    """A gauge's number begins with a zero, and a code may be a digit or a letter."""
    return reading.archive == "RDB" and name.endswith(("_no", "_cd"))


def ndbc_fill_value(name: str, values: np.ndarray) -> float:
    """Each column has its own, since 99 is a fair direction and 999 a fair pressure."""
    known = [mark for mark, names in _NDBC_FILLS.items() if name in names.split()]
    largest = np.nanmax(values, initial=-np.inf)
    return known[0] if known else largest if largest in _NDBC_FILLS else np.nan


def hours_ahead(zone: str, column: Column, row: int) -> float:
    """Of UTC. `row` is where the column names the zone."""
    known = _ZONES | (_US_ZONES if column.reading.archive == "RDB" or column.name == "tz_cd" else {})
    if offset := _OFFSET.fullmatch(zone.upper()):
        return (-1 if offset[1] == "-" else 1) * (int(offset[2]) + int(offset[3] or 0) / 60)
    if zone.upper() not in known:
        raise column.error(
            f"the zone {zone!r} is unknown, or means several zones. Write its offset, such as -06:00.", row
        )
    return known[zone.upper()]
