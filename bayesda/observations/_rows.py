"""A text file as rows of cells, each with its line number."""

import collections
import csv
import re
from typing import NamedTuple

import numpy as np

from bayesda.observations._decoding import decode
from bayesda.observations._notes import MOST_ROWS, Reading

COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE!|NUM!|REF!)|%|//|!|```)+")
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# A quoted text, a date with its time of day, or a word with any units that follow it in brackets.
_WORD = re.compile(r'"[^"]*"|\d+[-/.]\d+[-/.]\d+ +\d+:[\d:.]+|\S+(?: \([^\d()][^()]*\)| \[[^\d\]][^\]]*\](?! \())?')


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


def _separator(lines: list[str]) -> str | None:
    sample = [line for line in lines[:300] + lines[-50:] if re.search(r"\d", line)] or lines
    for separator in _SEPARATORS:
        rows = [row for line in sample for row in csv.reader([line], delimiter=separator, skipinitialspace=True)]
        if sum(len(row) > 1 for row in rows) <= 0.5 * len(rows):
            continue
        # Between aligned columns, a comma is a decimal mark.
        spaced = sum(any(re.fullmatch(r"[-+\d.eE]+(\s+[-+\d.eE]+)+", cell.strip()) for cell in row) for row in rows)
        return None if separator == "," and spaced > 0.5 * len(rows) else separator
    return None


def _aligned(rows: list[Row], lines: list[str]) -> list[Row]:
    """Where rows lack words, the blanks that run down the whole table say which cells are empty."""
    data = [row for row in rows if not row.comment and re.match(r"\s*[-+.]?\d|.*\s[-+.]?\d", lines[row.line - 1])]
    if len({len(row.cells) for row in data}) < 2:
        return rows
    texts = [lines[row.line - 1].expandtabs() for row in data]
    filled = np.zeros(max(map(len, texts)) + 2, bool)
    for text in texts:
        for word in _WORD.finditer(text):
            filled[word.start() + 1 : word.end() + 1] = True
    spans = np.flatnonzero(np.diff(filled)).reshape(-1, 2)
    if len(spans) != max(len(row.cells) for row in data):
        return rows
    cut = {row.line: [text[a:b].strip().strip('"') for a, b in spans] for row, text in zip(data, texts, strict=True)}
    return [row._replace(cells=cut.get(row.line, row.cells)) for row in rows]


def text_rows(content: bytes, reading: Reading) -> list[Row]:
    reading.require_within(max(content.count(b"\n"), content.count(b"\r")), MOST_ROWS, "rows")
    lines = re.split(r"\r\n|\r|\n", decode(content, reading))
    if re.match(r"\s*(<[!?a-zA-Z]+[ >]|[{[]\s*[\"{[]|%PDF)", "".join(lines[:3])) and not re.search(
        "[,;\t]", lines[0][:200]
    ):
        raise reading.error("it is a web page, JSON or a document, not a table. Save the table as CSV or xlsx.")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))
    lines[0] = "" if declared else lines[0]
    comments = {number for number, line in enumerate(lines, 1) if COMMENT.match(line)}
    plain = [line for number, line in enumerate(lines, 1) if line.strip() and number not in comments]
    separator = declared[1] if declared else _separator(plain)
    reading.note(f"separator: {_SEPARATORS.get(separator or '', separator or 'spaces')}")
    for number in comments:  # a comment may be the header, but its quotes must not swallow the next lines
        text = COMMENT.sub("", lines[number - 1], 1)
        lines[number - 1] = text.replace('"', "") if text.count('"') % 2 else text
    if separator is None:
        words = [[word.strip('"') for word in _WORD.findall(line.split(" #")[0])] for line in lines]
        rows = [Row(number, cells, number in comments) for number, cells in enumerate(words, 1) if cells]
        width = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0
        for index, row in enumerate(rows[:50]):  # names of several words are set apart by wider gaps
            if len(row.cells) > width == len(names := re.split(r"\s{2,}", lines[row.line - 1].strip())):
                rows[index] = row._replace(cells=names)
        return _aligned(rows, lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, start = [], 1
    try:
        for cells in reader:
            if cells and " #" in cells[-1] and re.match(r"[-+\d.,eE]+\s+#", cells[-1]):
                cells[-1] = cells[-1].split("#")[0]
            if reader.line_num == len(lines) > start and cells[-1].endswith("\n"):
                raise reading.error("a quotation mark opens here and never closes. Remove it.", start)
            rows.append(Row(start, [cell.strip() for cell in cells], start in comments))
            start = reader.line_num + 1
    except csv.Error as error:
        raise reading.error(
            f"it cannot be read as a table ({error}). Look for a stray quotation mark.", start
        ) from None
    return [row for row in rows if any(row.cells)]
