"""Finding the table among titles, comments, units and totals."""

import collections
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayesda.observations._archives import is_format_row
from bayesda.observations._bulk import Bulk
from bayesda.observations._cells import is_missing, is_number
from bayesda.observations._dates import is_moment
from bayesda.observations._names import TIME_NAMES, split_units, words_of
from bayesda.observations._notes import Reading
from bayesda.observations._rows import Row, Table

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%^µ℃].*|-|[kcmnu]?[gmlskv]|h|d|min|sec|deg.*|psu|[hk]?pa|[dm]?bar|[mu]?mol|units?|utc|yyyy.*"
    r"|yr|mo|dy|hr|mn|ft|nmi|kts?|knots?|pp[mbt]|ntu|cfs|met(er|re)s?|celsius|volts?|percent|.* ?[a-z]-[123]|ts|rn",
    re.I,
)
_NUMERIC_UNITS = ("1", "1e-3", "1e-6", "0.001")
_PROCESSING = {"", "smp", "avg", "max", "min", "tot", "std", "wvc"}  # a logger's row of how each column was made
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|合计|总计):?", re.I)
_SEARCHED_ROWS = 200


def is_value(cell: str) -> bool:
    return is_number(cell) or is_moment(cell)


def _names_a_time(row: Row) -> bool:
    return any(words_of(cell) in TIME_NAMES for cell in row.cells) and not any(map(is_moment, row.cells))


def _share_of_units(row: Row) -> float:
    given = [cell for cell in row.cells if cell]
    return sum(bool(_UNIT.fullmatch(cell)) or cell in _NUMERIC_UNITS for cell in given) / max(1, len(given))


def _first_data_row(rows: list[Row], width: int, reading: Reading) -> int | None:
    def given(row: Row, columns: list[int]) -> list[str]:
        cells = [row.cells[k] for k in columns if k < len(row.cells)]
        return [cell for cell in cells if not is_missing(cell) and cell not in absent]

    absent = {*map(str, reading.missing or ()), *(["MM"] if reading.archive == "NDBC" else [])}
    head = rows[:_SEARCHED_ROWS]
    body = [row for row in head + rows[-20:] if not row.comment and len(row.cells) >= width]
    by_column = [[cell for row in body for cell in given(row, [k])] for k in range(width)]
    valued = [k for k, cells in enumerate(by_column) if 3 * sum(map(is_value, cells)) >= max(1, len(cells))]
    titled = [i for i, row in enumerate(head) if not row.comment and len(row.cells) >= width and _names_a_time(row)]
    # A header may hold numbers, such as depths, so a row that names the time is one whatever else it holds.
    start = next((i + 1 for i in titled if any(not is_value(head[i].cells[k]) for k in valued)), 0)

    def is_data(row: Row, share: float) -> bool:
        cells = given(row, valued)
        values = sum(map(is_value, cells))
        is_units = values < len(cells) and _share_of_units(row) == 1
        return not row.comment and not is_units and values > 0 and values >= share * len(cells)

    for index, row in enumerate(rows[start:], start):
        filled = [cell for cell in row.cells if cell]
        # A mostly empty row with words in it may be a line of metadata, padded with separators.
        whole = start > 0 or (len(row.cells) >= width and (2 * len(filled) > width or all(map(is_value, filled))))
        if whole and is_data(row, 0.5):
            # But not if nothing parts it from the data, and it has values where they have.
            while index > start and len(rows[index - 1].cells) >= width and is_data(rows[index - 1], 0.5):
                index -= 1
            return index
    # Every row may be mostly empty.
    return next((i for i, row in enumerate(rows) if len(row.cells) >= width and is_data(row, 1)), None)


def _header(above: list[Row], width: int) -> tuple[list[str] | None, list[str]]:
    """The names and the units, from the rows above the data."""
    while len(above) > 1 and (
        is_format_row(above[-1].cells) or (len(above) > 2 and {c.lower() for c in above[-1].cells} <= _PROCESSING)
    ):
        above = above[:-1]
    spoken = [row for row in above if not row.comment]
    fitting = [row for row in above[-2:] if len(row.cells) == width]
    candidates = spoken[-2:] if spoken and sum(map(bool, spoken[-1].cells)) > (width > 2) else fitting
    if len(fitting) == 2 and fitting[0].comment != fitting[1].comment and _share_of_units(fitting[1]) > 0.5:
        candidates = fitting  # only one of the two is marked as a comment
    if not candidates:
        return None, []
    *upper, lower = candidates
    if upper and sum(map(bool, upper[0].cells)) >= max(2, width - 1) and not any(map(is_value, upper[0].cells[:2])):
        given, units = [cell for cell in lower.cells if cell], _share_of_units(lower)
        unit_like = units > max(0.5, _share_of_units(upper[0])) or len(set(given)) < len(given)
        if _names_a_time(upper[0]) or (unit_like and (units > 0.75 or not _names_a_time(lower))):
            return upper[0].cells, [cell.strip("()[]") for cell in lower.cells]
    return lower.cells, []


def _without_footer(rows: list[Row], width: int, reading: Reading) -> list[Row]:
    while len(rows) > 1:
        given = [cell for cell in rows[-1].cells if cell]
        is_remark = len(given) == 1 and not re.match(r"[-+.]?\d", given[0]) and len(rows[-1].cells) < width
        is_total = _TOTAL.fullmatch(given[0]) and not any(given[0] in row.cells for row in rows[:-1])
        if not is_remark and not is_total:
            break
        reading.note(f"line {rows[-1].line} is a total or a remark, and was left out")
        rows = rows[:-1]
    return rows


def joined_columns(body: list[Row], bulk: Bulk | None, kept: list[int]) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Each kept column, and the lines of its cells."""
    lines = np.array([row.line for row in body])
    columns = [pa.array([row.cells[k] for row in body], pa.large_string()) for k in kept]
    if bulk is None:
        return [pa.chunked_array([column]) for column in columns], lines
    before = np.searchsorted(lines, bulk.lines[0])
    lines = np.concatenate([lines[:before], bulk.lines, lines[before:]])
    order = None if (np.diff(lines) > 0).all() else np.argsort(lines)
    for index, k in enumerate(kept):
        own = columns[index]
        columns[index] = pa.chunked_array([own[:before], *bulk.columns[k].cast(own.type).chunks, own[before:]])
        columns[index] = columns[index] if order is None else columns[index].take(order)
    return columns, lines if order is None else lines[order]


def find_table(rows: list[Row], bulk: Bulk | None, reading: Reading) -> Table:
    """`bulk` holds any further rows, which are plain and lie after the header."""
    lengths = collections.Counter(len(row.cells) for row in rows if not row.comment and any(map(is_value, row.cells)))
    lengths.update({len(bulk.columns): bulk.lines.size} if bulk else {})
    width = max(lengths.items(), key=lambda pair: pair[::-1])[0] if lengths else 0
    in_bulk = {k for k, cells in enumerate(bulk.columns if bulk else ()) if pc.max(pc.binary_length(cells)).as_py()}
    filled = [
        k
        for k in range(width)
        if k in in_bulk or any(k < len(row.cells) and row.cells[k] for row in rows if not row.comment)
    ]
    width = filled[-1] + 1 if filled else 0
    first = _first_data_row(rows, width, reading) if width else None
    if first is None:
        raise reading.error("it has no rows of data. A table needs a column of times and one of values.")
    names, units = _header(rows[:first], width)
    counts_rows = [row.cells[0] for row in rows[first : first + 2]] in (["0", "1"], ["1", "2"])
    if (
        names is None
        and first
        and len(rows[first - 1].cells) == width - 1
        and counts_rows
        and _names_a_time(rows[first - 1])
    ):
        names = ["#", *rows[first - 1].cells]  # it was no comment, but the name of the row numbers
    elif names is None:
        reading.note("no header: the columns are named by their position")
    elif len(names) == width - 1 and not is_value(names[0]) and rows[first].cells[0] == "1":
        names = ["", *names]  # R leaves out the name of its row numbers
    elif len(names) < width or any(names[width:]):
        raise reading.error(
            f"the header has {len(names)} names, but the rows have {width} cells. If numbers have decimal commas, "
            "separate the cells with semicolons; otherwise give each column a name.",
            rows[first].line,
        )
    if first > (names is not None) + bool(units):
        reading.note(f"the data start on line {rows[first].line}, after titles or comments")
    headings = [row.cells for row in rows[max(0, first - 3) : first] if len(row.cells) >= width]
    body = _without_footer(
        [row for row in rows[first:] if not row.comment and row.cells not in headings], width, reading
    )
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise reading.error(
                f"it has {len(row.cells)} cells, but the table has {width} columns. The file may be cut short, or "
                "a separator may be missing or extra; write NA for a missing value.",
                row.line,
            )
    kept = [k for k in filled if (names and names[k]) or k in in_bulk or any(row.cells[k] for row in body)]
    titles = [split_units(names[k] if names and names[k] else f"column_{k + 1}") for k in kept]
    repeated = collections.Counter(name for name, _ in titles)
    final = [f"{name} ({unit})" if repeated[name] > 1 and unit else name for name, unit in titles]
    if len(set(final)) < len(final):
        raise reading.error(f"two columns are named {repeated.most_common(1)[0][0]!r}. Give each a name of its own.")
    unit_row = units + [""] * width
    columns, lines = joined_columns(body, bulk, kept)
    return Table(
        final, [unit_row[k] or unit for k, (_, unit) in zip(kept, titles, strict=True)], columns, [lines] * len(kept)
    )
