"""A text file as rows of cells, each with its line number."""

import collections
import csv
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bayesda.observations import _ndbc as ndbc
from bayesda.observations._archives import recognise
from bayesda.observations._bulk import HEAD, TAIL, Bulk, take_bulk
from bayesda.observations._notes import Reading

COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE!|NUM!|REF!)|%|//|!|```)+")
_MAY_BE_A_COMMENT = r"^\s*(#|%|//|!|```)"
_FEWEST_FOR_BULK = 2000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# A quoted text, a date with its time of day, or a word with any units that follow it in brackets.
_WORD = re.compile(r'"[^"]*"|\d+[-/.]\d+[-/.]\d+ +\d+:[\d:.]+|\S+(?: \([^\d()][^()]*\)| \[[^\d\]][^\]]*\](?! \())?')


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


@dataclass
class Table:
    """Columns of text. Each has the line of each of its cells."""

    names: list[str]
    units: list[str]
    columns: list[pa.ChunkedArray]
    lines: list[np.ndarray]
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    time_comes_first: bool = False


def _separator(lines: list[str]) -> str | None:
    sample = [line for line in lines[:300] + lines[-50:] if re.search(r"\d", line)] or lines
    sample = [re.sub(r'(?<!\S)"[^"]*"(?!\S)', '"text"', line) for line in sample]  # spaces may part quoted cells
    for separator in _SEPARATORS:
        rows = [row for line in sample for row in csv.reader([line], delimiter=separator, skipinitialspace=True)]
        if sum(len(row) > 1 for row in rows) <= 0.5 * len(rows):
            continue
        # Between aligned columns, a comma is a decimal mark.
        spaced = sum(any(re.fullmatch(r"[-+\d.eE]+(\s+[-+\d.eE]+)+", cell.strip()) for cell in row) for row in rows)
        return None if separator == "," and spaced > 0.5 * len(rows) else separator
    return None


def _aligned(rows: list[Row], lines: dict[int, str]) -> list[Row]:
    """Where rows lack words, the blanks that run down the whole table say which cells are empty."""
    data = [row for row in rows if not row.comment and re.match(r"\s*[-+.]?\d|.*\s[-+.]?\d", lines[row.line])]
    if len({len(row.cells) for row in data}) < 2:
        return rows
    texts = [lines[row.line].expandtabs() for row in data]
    filled = np.zeros(max(map(len, texts)) + 2, bool)
    for text in texts:
        for word in _WORD.finditer(text):
            filled[word.start() + 1 : word.end() + 1] = True
    spans = np.flatnonzero(np.diff(filled)).reshape(-1, 2)
    if len(spans) != max(len(row.cells) for row in data):
        return rows
    cut = {row.line: [text[a:b].strip().strip('"') for a, b in spans] for row, text in zip(data, texts, strict=True)}
    return [row._replace(cells=cut.get(row.line, row.cells)) for row in rows]


def _words(line: str) -> list[str]:
    """A # starts a comment after data, but in a header it may be part of a name."""
    is_data = bool(re.search(r"(^|\s)[-+.]?\d", line.split(" #")[0]))
    return [word.strip('"') for word in _WORD.findall(line.split(" #")[0] if is_data else line)]


def _spaced_rows(lines: dict[int, str], comments: set[int]) -> list[Row]:
    rows = [Row(number, cells, number in comments) for number, line in lines.items() if (cells := _words(line))]
    width = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0
    for index, row in enumerate(rows[:50]):
        if len(row.cells) > width == len(names := re.split(r"\s{2,}", lines[row.line].strip())):
            rows[index] = row._replace(cells=names)  # names of several words are set apart by wider gaps
        elif len(row.cells) > width and row.cells[width].startswith("#"):
            rows[index] = row._replace(cells=row.cells[:width])
    return _aligned(rows, lines)


def _separated_rows(lines: dict[int, str], comments: set[int], separator: str, reading: Reading) -> list[Row]:
    reader = csv.reader((line + "\n" for line in lines.values()), delimiter=separator, skipinitialspace=True)
    rows, numbers, done = [], list(lines), 0
    try:
        for cells in reader:
            if cells and " #" in cells[-1] and re.match(r"[-+\d.,eE]+\s+#", cells[-1]):
                cells[-1] = cells[-1].split("#")[0]
            if reader.line_num == len(lines) > done + 1 and cells[-1].endswith("\n"):
                raise reading.error("a quotation mark opens here and never closes. Remove it.", numbers[done])
            rows.append(Row(numbers[done], [cell.strip() for cell in cells], numbers[done] in comments))
            done = reader.line_num
    except csv.Error as error:
        raise reading.error(
            f"it cannot be read as a table ({error}). Look for a stray quotation mark.", numbers[done]
        ) from None
    return [row for row in rows if any(row.cells)]


def _rows(lines: dict[int, str], separator: str | None, reading: Reading) -> list[Row]:
    comments = {number for number, line in lines.items() if COMMENT.match(line)}
    for number in comments:  # a comment may be the header, but its quotes must not swallow the next lines
        is_a_name = separator is not None and lines[number].startswith(f"#{separator}") and separator != "\t"
        text = lines[number] if is_a_name else COMMENT.sub("", lines[number], 1)
        lines[number] = text.replace('"', "") if text.count('"') % 2 else text
    return _spaced_rows(lines, comments) if separator is None else _separated_rows(lines, comments, separator, reading)


def _numbered(lines: pa.LargeStringArray, numbers: np.ndarray) -> dict[int, str]:
    return {int(number): line[:-1] for number, line in zip(numbers, lines.take(numbers - 1).to_pylist(), strict=True)}


def with_bulk(rows: list[Row], bulk: Bulk | None) -> list[Row]:
    """Give all the rows in order, for a layout that has to look at each."""
    return rows if bulk is None else sorted([*rows, *map(Row, bulk.lines.tolist(), bulk.cells())])


def _double_quoted(line: str, separators: str) -> str:
    """Turn the single quotes around whole cells into double ones. An apostrophe within a cell is left."""

    def requoted(found: re.Match[str]) -> str:
        if found[2] is None:
            return found[0]
        return found[1] + '"' + found[2].replace("''", "'").replace('"', '""') + '"'

    if "'" not in line:
        return line
    marks = re.escape(separators)
    return re.sub(rf""""[^"]*"|(?<![^{marks}])( *)'((?:[^'\n]|'')*)' *?(?=[{marks}\n]|$)""", requoted, line)


def text_rows(lines: pa.LargeStringArray, reading: Reading) -> tuple[list[Row], Bulk | None]:
    """The plain rows in the middle of a long file come as bulk."""
    numbers, is_long = np.arange(1, len(lines) + 1), len(lines) > _FEWEST_FOR_BULK
    ends = _numbered(lines, np.concatenate([numbers[:HEAD], numbers[-TAIL:]]) if is_long else numbers)
    first = list(ends.values())
    if re.match(r"\s*(<[!?a-zA-Z]+[ >]|[{[]\s*[\"{[]|%PDF)", "".join(first[:3])) and not re.search(
        "[,;\t]", first[0][:200]
    ):
        raise reading.error("it is a web page, JSON or a document, not a table. Save the table as CSV or xlsx.")
    recognise(first[:HEAD], reading)
    if reading.archive == "NDBC" and ndbc.is_irregular(first):
        return [Row(*pair) for pair in ndbc.regular_cells(lines.to_pylist(), reading).items()], None
    declared = re.fullmatch(r'"?sep=(.)"?', first[0].strip(" "))
    plain = [line for line in first[bool(declared) :] if line.strip() and not COMMENT.match(line)]
    separator = declared[1] if declared else _separator([_double_quoted(line, "\t;|, ") for line in plain])
    reading.note(f"separator: {_SEPARATORS.get(separator or '', separator or 'spaces')}")
    marks = separator or " \t"
    if any(_double_quoted(line, marks) != line for line in plain):
        lines = pa.array((_double_quoted(line.as_py(), marks) for line in lines), lines.type, size=len(lines))
    bulk, late = None, _numbered(lines, np.arange(HEAD // 2, HEAD)) if is_long else {}
    if late and not any(line.count('"') % 2 or COMMENT.match(line) for line in late.values()):
        models = _rows(late, separator, reading)
        width = collections.Counter(len(row.cells) for row in models).most_common(1)[0][0] if models else 0
        model = next((row.cells for row in models if len(row.cells) == width), [])
        bulk = take_bulk(lines, separator, model, _MAY_BE_A_COMMENT)
    careful = _numbered(lines, numbers if bulk is None else np.delete(numbers, bulk.lines - 1))
    return _rows(careful | ({1: ""} if declared else {}), separator, reading), bulk
