"""Finding the table among titles, comments, units and totals."""

import collections
import re
import unicodedata
from dataclasses import dataclass

from bayesda.observations._cells import is_missing, is_number
from bayesda.observations._dates import is_moment
from bayesda.observations._notes import Reading
from bayesda.observations._rows import Row

TIME_NAMES = {
    *("time", "times", "date", "dates", "datetime", "date time", "timestamp", "year", "years", "yr", "month"),
    *("week", "day", "days", "hour", "hours", "minute", "minutes", "second", "seconds", "doy"),
    *("zeit", "datum", "jahr", "tag", "temps", "année", "jour", "tiempo", "fecha", "año", "дата", "время"),
    *("时间", "日期", "年份", "年", "時間", "日付"),
}
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%^µ℃].*|-|[kcmn]?[gmlsk]|h|d|min|sec|deg.*|psu|[hk]?pa|d?bar|m?mol|units?|utc|yyyy.*", re.I
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|合计|总计):?", re.I)
_SEARCHED_ROWS = 200


@dataclass
class Table:
    names: list[str]
    units: list[str]
    rows: list[Row]


def split_units(title: str) -> tuple[str, str]:
    """ "Time (min)" as its name and its units."""
    title = " ".join(unicodedata.normalize("NFC", title).split())
    match = re.fullmatch(r"(.+?) ?[(（]([^()]+)[)）]|(.+?) \[([^\]]+)\]", title)
    return (match[1] or match[3], match[2] or match[4]) if match else (title, "")


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", split_units(name)[0].casefold()))


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_moment(cell)


def _names_a_time(row: Row) -> bool:
    return any(words_of(cell) in TIME_NAMES for cell in row.cells) and not any(map(is_moment, row.cells))


def _first_data_row(rows: list[Row], width: int) -> int | None:
    head = rows[:_SEARCHED_ROWS]
    body = [row for row in head + rows[-20:] if not row.comment and len(row.cells) >= width]
    valued = [k for k in range(width) if 3 * sum(_is_value(row.cells[k]) for row in body) > len(body)]
    titled = [i for i, row in enumerate(head) if not row.comment and len(row.cells) >= width and _names_a_time(row)]
    # A header may hold numbers, such as depths, so a row that names the time is one whatever else it holds.
    start = next((i + 1 for i in titled if any(not _is_value(head[i].cells[k]) for k in valued)), 0)
    for index, row in enumerate(rows[start:], start):
        cells = [row.cells[k] for k in valued if k < len(row.cells) and not is_missing(row.cells[k])]
        values = sum(map(_is_value, cells))
        given = [cell for cell in row.cells if cell]
        # A mostly empty row with words in it is a line of metadata, padded with separators.
        whole = start > 0 or (len(row.cells) >= width and (2 * len(given) > width or all(map(_is_value, given))))
        if not row.comment and whole and values and 2 * values >= len(cells):
            return index
    return None


def _header(above: list[Row], width: int) -> tuple[list[str] | None, list[str]]:
    """The names and the units, from the rows above the data."""
    spoken = [row for row in above if not row.comment]
    fitting = [row for row in above[-2:] if len(row.cells) == width]
    candidates = spoken[-2:] if spoken and sum(map(bool, spoken[-1].cells)) > (width > 2) else fitting
    if not candidates:
        return None, []
    *upper, lower = candidates
    if upper and sum(map(bool, upper[0].cells)) >= max(2, width - 1) and not any(map(_is_value, upper[0].cells[:2])):
        given = [cell for cell in lower.cells if cell]
        unit_like = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in given) > len(given) or len(set(given)) < len(given)
        if _names_a_time(upper[0]) or (unit_like and not _names_a_time(lower)):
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


def find_table(rows: list[Row], reading: Reading) -> Table:
    lengths = [len(row.cells) for row in rows if not row.comment and any(map(_is_value, row.cells))]
    width = max(collections.Counter(lengths).items(), key=lambda pair: pair[::-1])[0] if lengths else 0
    filled = [k for k in range(width) if any(k < len(row.cells) and row.cells[k] for row in rows if not row.comment)]
    width = filled[-1] + 1 if filled else 0
    first = _first_data_row(rows, width) if width else None
    if first is None:
        raise reading.error("it has no rows of data. A table needs a column of times and one of values.")
    names, units = _header(rows[:first], width)
    if names is None:
        reading.note("no header: the columns are named by their position")
    elif len(names) == width - 1 and not _is_value(names[0]) and rows[first].cells[0] == "1":
        names = ["", *names]  # R leaves out the name of its row numbers
    elif len(names) < width or any(names[width:]):
        raise reading.error(
            f"the header has {len(names)} names, but the rows have {width} cells. If numbers have decimal commas, "
            "separate the cells with semicolons; otherwise give each column a name.",
            rows[first].line,
        )
    if first > (names is not None) + bool(units):
        reading.note(f"the data start on line {rows[first].line}, after titles or comments")
    body = _without_footer([row for row in rows[first:] if not row.comment and row.cells != names], width, reading)
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise reading.error(
                f"it has {len(row.cells)} cells, but the table has {width} columns. The file may be cut short, or "
                "a separator may be missing or extra; write NA for a missing value.",
                row.line,
            )
    kept = [k for k in filled if (names and names[k]) or any(row.cells[k] for row in body)]
    titles = [split_units(names[k] if names and names[k] else f"column_{k + 1}") for k in kept]
    repeated = collections.Counter(name for name, _ in titles)
    final = [f"{name} ({unit})" if repeated[name] > 1 and unit else name for name, unit in titles]
    if len(set(final)) < len(final):
        raise reading.error(f"two columns are named {repeated.most_common(1)[0][0]!r}. Give each a name of its own.")
    unit_row = units + [""] * width
    return Table(
        final,
        [unit_row[k] or unit for k, (_, unit) in zip(kept, titles, strict=True)],
        body if len(kept) == width else [row._replace(cells=[row.cells[k] for k in kept]) for row in body],
    )
