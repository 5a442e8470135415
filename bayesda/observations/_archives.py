"""Which archive's conventions a table follows, the marks that its header states, and the USGS's RDB files."""

import itertools
import re

from bayesda.observations import _ndbc as ndbc
from bayesda.observations._cells import Column
from bayesda.observations._notes import Reading

# A header's statement of its mark for no value. After "missing" alone there may be a count, so only nines pass.
_STATED_MARK = re.compile(
    r"\W*(?:(?:bad[ _]?flag|_?fill[ _]?value|missing_value|no[ _]?data(?:[ _]value)?)[\s=:,;\"]+"
    r"(?P<number>[-+]?[\d.]*\d(?:e[-+]?\d+)?)"
    r"|missing(?:[ _](?:values?|data))?(?:[ _](?:code|flag))?[\s=:,;\"]+"
    r"(?P<nines>-[\d.]*\d(?:e[-+]?\d+)?|99+(?:\.\d+)?)"
    r"|MissingValueIndicators>(?P<several>[^<]*)</\w+)\W*",
    re.I,
)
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


def note_stated_marks(header: list[str], reading: Reading) -> None:
    """Record the marks of a missing value that a file's first lines state."""
    # A row of data could be labelled "missing", so only what stands above the first of them counts.
    for line in itertools.takewhile(lambda line: not re.match(r"\s*[-+\"]?\d", line), header):
        if stated := _STATED_MARK.fullmatch(line):
            reading.stated_marks += (stated["number"] or stated["nines"] or stated["several"]).split()
    if reading.stated_marks:
        reading.note(f"its header marks missing values by {reading.stated_marks}")


def recognise(first_lines: list[str], reading: Reading) -> None:
    note_stated_marks(first_lines, reading)
    if any(ndbc.HEADER.match(line) for line in first_lines[:5]):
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
