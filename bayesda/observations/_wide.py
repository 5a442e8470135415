"""A table with time running across, and a series in each row."""

import re

import numpy as np
import pyarrow as pa

from bayesda.observations._cells import is_missing, is_number
from bayesda.observations._dates import is_date, is_moment
from bayesda.observations._names import TIME_NAMES, split_units, words_of
from bayesda.observations._notes import Reading
from bayesda.observations._rows import Row, Table

_YEAR = re.compile(r"[XYF]?((?:1[6-9]|2[01])\d\d)(?: \[YR\d+\])?")
_FEWEST_TIMES = 3
# After one of these, plain numbers are times. After any other word they may be a first row of data.
_KINDS_OF_ROW = {
    "well",
    "sample",
    "subject",
    "id",
    "name",
    "series",
    "site",
    "station",
    "region",
    "species",
    "variable",
}


def _times(cells: list[str]) -> tuple[int, list[str]] | None:
    """Where the times start in a header, and those times. Labels may stand before or after them."""
    given = cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]
    kinds = [lambda cell: bool(_YEAR.fullmatch(cell)), is_moment]
    labels_follow = is_number(given[0]) and words_of(given[-1]) in _KINDS_OF_ROW
    if words_of(given[0]) in {"t", *TIME_NAMES, *_KINDS_OF_ROW} or labels_follow:
        kinds.append(is_number)
    values = [k for k, cell in enumerate(given) if is_number(cell) or is_moment(cell) or _YEAR.fullmatch(cell)]
    last_value = max(values, default=-1)
    for is_time in kinds:
        stop = len(given) if is_time is is_number and not labels_follow else last_value + 1
        start = next((k + 1 for k in reversed(range(stop)) if not is_time(given[k])), 0)
        times = [year[1] if (year := _YEAR.fullmatch(cell)) else cell for cell in given[start:stop]]
        has_labels = (start > 0 or stop < len(given)) and not any(
            is_number(cell) or is_moment(cell) for cell in given[:start]
        )
        if has_labels and len(set(times)) == len(times) >= _FEWEST_TIMES:
            steps = np.diff(np.array(times, float)) if all(time.isdigit() for time in times) else np.ones(1)
            if (steps > 0).all() or (steps < 0).all():
                return start, times
    return None


def is_wide_header(cells: list[str], after: list[str] | None = None) -> bool:
    """Tell whether a row holds labels and times. Under the header `after`, one that only looks so is a series."""
    if len(cells) <= _FEWEST_TIMES or not any(cells) or _times(cells) is None:
        return False
    first = next(cell for cell in cells if cell)
    if after is None:
        return not is_number(first) and not is_moment(first)
    return cells[0] == after[0] or words_of(first) in {"t", *TIME_NAMES, *_KINDS_OF_ROW}


def _is_series(row: Row, start: int, count: int) -> bool:
    values = [cell for cell in row.cells[start : start + count] if not is_missing(cell)]
    return len(row.cells) >= start + count and 2 * sum(map(is_number, values)) >= len(values)


def _labels(body: list[Row], leading: list[int], trailing: list[int], reading: Reading) -> tuple[list[str], list[int]]:
    """A name for each row, from as few columns as tell them apart; and which columns those are."""
    choices = []
    for columns in (leading, trailing, leading + trailing):
        texts = [k for k in columns if not all(is_number(row.cells[k]) or not row.cells[k] for row in body)]
        choices += [*([k] for k in texts), texts, *([k] for k in columns), columns]
    for chosen in choices:
        labels = [", ".join(row.cells[k] for k in chosen if row.cells[k]) for row in body]
        if all(labels) and len({"time", *labels}) == len(labels) + 1:
            return labels, chosen
    repeated = next((row for k, row in enumerate(body) if labels[k] in ("", "time", *labels[:k])), body[0])
    raise reading.error("time runs across this table, but this row has no name of its own. Give it one.", repeated.line)


def wide_table(rows: list[Row], reading: Reading) -> Table | None:
    """The table turned on its side, if its header is labels and times."""
    spoken = [row for row in rows if not row.comment]
    for header in spoken[:20]:
        if len(header.cells) > _FEWEST_TIMES and (found := _times(header.cells)):
            break
        if 2 * sum(map(is_number, header.cells)) > len(header.cells):
            return None
    else:
        return None
    (start, times), place = found, spoken.index(header)
    body, above = spoken[place + 1 :], spoken[place - 1].cells[start : start + len(times)] if place else []
    if len({cell for cell in above if cell and not is_number(cell)}) == len(times) and all(map(is_number, times)):
        return None  # each has a name of its own above it, so these are data that look like years
    times_go_down = any(words_of(cell) in TIME_NAMES for cell in header.cells[:start]) and all(
        any(is_number(cell) or is_moment(cell) for cell in row.cells[:start]) for row in body[:5]
    )
    is_dated = any(is_date(cell) for row in body[:1] for cell in row.cells[:start]) and not is_date(times[0])
    # With no label in front, it may be a first row of data, whose time is followed by values that look like years.
    if start == 0 and words_of(header.cells[len(times)]) not in _KINDS_OF_ROW:
        times_go_down = all(_YEAR.fullmatch(row.cells[0]) or is_moment(row.cells[0]) for row in body[:5])
    if not body or times_go_down or is_dated or not _is_series(body[0], start, len(times)) or reading.time is not None:
        return None
    width = max(k + 1 for k, cell in enumerate(header.cells) if cell)
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise reading.error(
                f"it has {len(row.cells)} cells, but the header has {width}. It may be cut short.", row.line
            )
    leading, trailing = list(range(start)), list(range(start + len(times), width))
    labels, chosen = _labels(body, leading, trailing, reading)
    reading.note(f"time runs across, in line {header.line}; each of the {len(body)} rows is a series")
    columns = [times, *(row.cells[start : start + len(times)] for row in body)]
    described = [k for k in leading + trailing if k not in chosen and header.cells[k]]
    return Table(
        ["time", *labels],
        [split_units(header.cells[0])[1] if words_of(header.cells[0]) in TIME_NAMES else "", *[""] * len(body)],
        [pa.chunked_array([pa.array(cells, pa.large_string())]) for cells in columns],
        [np.full(len(times), row.line) for row in [header, *body]],
        {label: {header.cells[k]: row.cells[k] for k in described} for label, row in zip(labels, body, strict=True)},
        time_comes_first=True,
    )
