"""Finding several tables in one sheet or text, side by side or one under another."""

import itertools
import re
from dataclasses import dataclass

from bayesda.observations._cells import is_missing, is_number, plain
from bayesda.observations._dates import is_moment
from bayesda.observations._header import is_value
from bayesda.observations._names import TIME_NAMES, seconds_in, split_units, words_of
from bayesda.observations._notes import Reading
from bayesda.observations._rows import Row
from bayesda.observations._wide import is_wide_header

_TIME_WORDS = {"t", "at", "elapsed", *TIME_NAMES}
_ROWS_OF_UNITS = 2  # at most, between a header and its data
_SEARCHED_ROWS = 200
_AS_FLOAT = str.maketrans(",d", ".e")


@dataclass(frozen=True)
class Block:
    """The rows of one table, cut to its columns."""

    rows: list[Row]
    title: str = ""
    time: str | None = None  # the title of its times, where that alone would not say so


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _stem(title: str) -> str:
    """Drop the number from a title such as "time.1" or "t2"."""
    return re.sub(r" ?\d+$", "", words_of(title))


def _names_a_time(title: str) -> bool:
    """Tell a title that can only be a time's. A capital T is more often a temperature."""
    return _stem(title) in {"t", *TIME_NAMES} and not re.fullmatch(r"T[ _]?\d*", split_units(title)[0])


def _hints_at_a_time(title: str) -> bool:
    return bool(_TIME_WORDS & set(words_of(title).split()) or seconds_in(split_units(title)[1] or title))


def _below(rows: list[Row], index: int, column: int) -> list[str]:
    """Give the first values under a title, if they start at once or after its units."""
    cells = [_cell(row, column) for row in rows[index + 1 : index + _SEARCHED_ROWS] if not row.comment]
    start = next((k for k, cell in enumerate(cells[: _ROWS_OF_UNITS + 1]) if is_value(cell)), len(cells))
    return list(itertools.takewhile(is_value, cells[start:]))


def _rises(cells: list[str]) -> bool:
    if not cells or not all(map(is_number, cells)):
        return bool(cells) and all(map(is_moment, cells))
    numbers = [float(re.sub(r"[,.](?=.*[,.])|[ '’]", "", plain(cell)).lower().translate(_AS_FLOAT)) for cell in cells]
    return numbers == sorted(numbers) and (len(numbers) == 1 or numbers[0] < numbers[-1])


def _time_column(rows: list[Row], index: int) -> int | None:
    """Find the column of times, if this row is a table's header."""
    cells = _filled(rows[index])
    if len(cells) < 2 or is_value(cells[0]) or any(map(is_moment, cells)):
        return None
    titles = rows[index].cells
    for k, title in enumerate(titles):
        if _names_a_time(title) and _below(rows, index, k):
            return k
    if any(map(is_value, cells)):
        return None
    first = titles.index(cells[0])
    values = _below(rows, index, first)
    return first if _rises(values) and (_hints_at_a_time(cells[0]) or is_moment(values[0])) else None


def _first_header(rows: list[Row]) -> int | None:
    for index, row in enumerate(rows[:_SEARCHED_ROWS]):
        following = next((own for own in rows[index + 1 : index + _SEARCHED_ROWS] if not own.comment), row)
        fits = not row.comment or len(row.cells) == len(following.cells)
        if fits and (_time_column(rows, index) is not None or (not row.comment and is_wide_header(row.cells))):
            return index
    return None


def _block(rows: list[Row]) -> Block:
    if (index := _first_header(rows)) is None:
        return Block(rows)
    column = _time_column(rows, index)
    title = "" if column is None else rows[index].cells[column]
    above = _filled(rows[index - 1]) if index else []
    is_plain = not title or words_of(title) in TIME_NAMES or is_moment(_below(rows, index, column or 0)[0])
    name = " ".join(above) if above and (len(above) == 1 or rows[index - 1].comment) else ""
    return Block(rows, name, None if is_plain else title)


def _cut(rows: list[Row], start: int, stop: int) -> list[Row]:
    cut = [row._replace(cells=[_cell(row, k) for k in range(start, stop)]) for row in rows]
    return [row for row in cut if any(row.cells)]


def _extent(rows: list[Row]) -> tuple[int, int]:
    """Give the first and the last line that hold a value."""
    lines = (next((row.line for row in own if any(map(is_value, row.cells))), 0) for own in (rows, rows[::-1]))
    return next(lines), next(lines)


def _stands_apart(left: list[Row], right: list[Row], reading: Reading) -> bool:
    """Decide whether what follows an empty column is a table of its own, or more columns of the one before."""
    tabular = [row for row in right if len(_filled(row)) > 1 and not row.comment]
    if len(tabular) < 2 or not any(is_value(cell) for row in tabular[:_SEARCHED_ROWS] for cell in row.cells):
        return False
    if not any(len(_filled(row)) > 1 for row in left[:_SEARCHED_ROWS]):
        return False  # a lone column is the time of what follows it
    (top, bottom), (own_top, own_bottom) = _extent(left), _extent(right)
    is_level, line = (top, bottom) == (own_top, own_bottom), tabular[0].line
    if _first_header(right) is not None:
        if _first_header(left) is None and not _rises([_filled(row)[0] for row in left if top <= row.line][:20]):
            return False  # the only times are these
        time = _block(right).time
        if is_level and time and not _names_a_time(time):
            reading.note(f"{time!r} was read as the time of a second table. If not, delete the empty column.", True)
        return True
    leading = [row.cells[0] for row in tabular[1:_SEARCHED_ROWS]]
    has_own_rows = (
        _rises(leading) or _rises(leading[::-1]) or not any(is_value(cell) or is_missing(cell) for cell in leading)
    )
    words = {word for title in tabular[0].cells for word in words_of(title).split()} - {"t"}
    has_own_rows |= bool(words & _TIME_WORDS or seconds_in(split_units(tabular[0].cells[0])[1]))
    if own_top < top or own_bottom > bottom or (has_own_rows and not is_level):
        raise reading.error(
            "a second table stands beside the first, and has no column named as its time. Name one 'time', or move "
            "the table away. If the two are one table, delete the empty column between them.",
            line,
        )
    if has_own_rows or not is_level:
        reading.note(
            f"the columns {_filled(tabular[0])} follow an empty one, and were given the times of their rows. If they "
            "are a second table, name its column of times 'time'.",
            doubtful=True,
        )
    return False


def _starts_again(rows: list[Row], index: int, column: int, first: int | None, reading: Reading) -> bool:
    """Decide whether a column is the time of the one after it. `first` is the first such column, if there is one."""
    title, following = rows[index].cells[column : column + 2]
    if _stem(following) in ("", _stem(title)) or not (_names_a_time(title) or _hints_at_a_time(title)):
        return False
    times = _below(rows, index, column)
    if not times or (_stem(title) == "t" and not _rises(times)):  # t2 may be a temperature
        return False
    rest = words_of(words_of(title).replace(words_of(following), "", 1))
    if rest != words_of(title) and rest in {"t", *TIME_NAMES}:
        return True
    if first is None or _stem(title) == _stem(rows[index].cells[first]):
        return _names_a_time(title)
    # Under another name, it must also end with its values; and have a unit of time, or end elsewhere than the first.
    lengths = [len(_below(rows, index, k)) for k in (column + 1, first)]
    if not _rises(times) or lengths[0] != len(times):
        return False
    if len(times) != lengths[1]:
        return True
    # Beside dates, or as a bare unit such as "hour", it is part of the same table's time.
    if not seconds_in(title) and all(map(is_number, times + _below(rows, index, first))):
        if seconds_in(split_units(title)[1] or ""):
            return True
        reading.note(
            f"{title!r} was read as a variable, at the times of {rows[index].cells[first]!r}. If it is the time of a "
            "second table, put an empty column before it.",
            doubtful=True,
        )
    return False


def _repeated_times(rows: list[Row], reading: Reading) -> list[int]:
    """Find where further tables start with no gap: time, a, time, b; or time_a, a, time_b, b."""
    for index, row in enumerate(rows[:_SEARCHED_ROWS]):
        if row.comment or len(cells := _filled(row)) < 4 or any(map(is_value, cells)):
            continue
        starts: list[int] = []
        for k in range(len(row.cells) - 1):
            if (not starts or k > starts[-1] + 1) and _starts_again(rows, index, k, next(iter(starts), None), reading):
                starts.append(k)
        # Columns in front of the first time, such as a subject, would belong to all: that is one table.
        return starts[1:] if starts and not any(row.cells[: starts[0]]) else []
    return []


def _beside(rows: list[Row], reading: Reading) -> list[list[Row]]:
    tabular = [row.cells for row in rows if not row.comment and len(_filled(row)) > 1]
    used = [any(column) for column in itertools.zip_longest(*tabular)]
    starts = [k for k in range(1, len(used)) if used[k] and not used[k - 1] and any(used[:k])]
    edges = [0]
    for start, stop in itertools.pairwise([*starts, len(used)]):
        if _stands_apart(_cut(rows, edges[-1], start), _cut(rows, start, stop), reading):
            edges.append(start)
    edges = edges if edges[1:] or reading.time else [0, *_repeated_times(rows, reading)]
    return [_cut(rows, *span) for span in itertools.pairwise([*edges, len(used)])] if edges[1:] else [rows]


def _has_like_times(row: Row, header: Row, reading: Reading) -> bool:
    """Decide whether a row that a gap sets off, under a wide header, is another header or a series that rises."""
    if not is_wide_header(row.cells):
        return False
    own, earlier = ([cell for cell in _filled(each) if is_value(cell)] for each in (row, header))
    if all(map(is_number, own)) != all(map(is_number, earlier)):
        return not all(map(is_number, own))
    is_header = not all(map(is_number, own)) or all(re.fullmatch(r"(1[6-9]|2[01])\d\d", cell) for cell in own + earlier)
    is_header |= own == earlier
    if not is_header:
        reading.note(
            f"the row {_filled(row)[0]!r} was read as a series. If it holds the times of a second table, label it "
            "'time'.",
            doubtful=True,
        )
    return is_header


def _starts_a_table(rows: list[Row], index: int, header: int, top: int, reading: Reading) -> bool:
    """Decide on a row after the data under `header`. Its titles and comments start at `top`."""
    row, earlier = rows[index], rows[header]
    is_set_off = top < index or row.line > rows[index - 1].line + 1
    if _filled(row) == _filled(earlier):
        return is_set_off or row.cells != earlier.cells  # else a header on each page
    if is_wide_header(earlier.cells) and not row.comment:
        return is_wide_header(row.cells, after=earlier.cells) or (is_set_off and _has_like_times(row, earlier, reading))
    column = _time_column(rows, index)
    if row.comment:  # most are remarks, even if they start with "time"
        if column is None or not earlier.comment or _cell(earlier, column) != row.cells[column]:
            return False
        following = next(own for own in rows[index:] if not own.comment)
        starts_again = _below(rows, index, column)[:1] == _below(rows, header, column)[:1]
        return len(following.cells) == len(row.cells) and (is_set_off or starts_again)
    cells = _filled(row)
    is_worded = len(cells) > 1 and not any(is_value(cell) or is_missing(cell) for cell in cells)
    if column is None and is_set_off and is_worded and any(_below(rows, index, k) for k in range(len(row.cells))):
        raise reading.error(
            "a second table starts here, and has no column named as its time. Name one 'time', or move the table away.",
            row.line,
        )
    return column is not None


def _stacked(rows: list[Row], reading: Reading) -> list[list[Row]]:
    header = _first_header(rows)
    if header is None:
        return [rows]
    edges, last_data, column = [0], header, _time_column(rows, header) or 0
    for index in range(header + 1, len(rows)):
        row = rows[index]
        cells = _filled(row)
        if not row.comment and cells and (cells[0][0].isdigit() or (column and is_value(_cell(row, column)))):
            last_data = index
        elif last_data > header and len(cells) > 1 and _starts_a_table(rows, index, header, last_data + 1, reading):
            edges.append(last_data + 1)
            header, last_data, column = index, index, _time_column(rows, index) or 0
        elif not row.comment and any(map(is_value, cells)):
            last_data = index
    return [rows[start:stop] for start, stop in itertools.pairwise([*edges, len(rows)])]


def blocks_of(rows: list[Row], reading: Reading) -> list[Block]:
    """Split rows into tables. Most files have one."""
    parts = _beside(rows, reading)
    parts = parts if len(parts) > 1 else _stacked(rows, reading)
    if len(parts) == 1:
        return [_block(rows)]
    return [block for part in parts for block in blocks_of(part, reading)]
