"""The plain lines of a long table, split by Arrow. Every other line is left to the careful reader of rows."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

HEAD, TAIL = 400, 60  # lines at the two ends, which show the layout
_LINES_AT_ONCE = 20_000
_NUMBER_START = r"(^|[^\pL\d_])\d"  # the digit in a name such as O2 starts none


@dataclass(frozen=True)
class Bulk:
    lines: np.ndarray
    columns: list[pa.ChunkedArray]

    def cells(self) -> list[list[str]]:
        """Row by row."""
        return list(map(list, zip(*(column.to_pylist() for column in self.columns), strict=True)))


def split_lines(text: str) -> pa.LargeStringArray:
    """Each with its newline, so that any run of them is a text."""
    content = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).encode(errors="replace")
    content += b"" if content.endswith(b"\n") else b"\n"
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")) + 1
    offsets = pa.py_buffer(np.concatenate([[0], ends]).astype(np.int64))
    return pa.LargeStringArray.from_buffers(len(ends), offsets, pa.py_buffer(content))


def _bytes(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """All their bytes, and where each text starts, with the end last."""
    _, offsets, content = (texts := texts.cast(pa.large_string())).buffers()
    starts = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]
    return np.frombuffer(content or b"", np.uint8)[starts[0] : starts[-1]], starts - starts[0]


def joined_lines(lines: pa.LargeStringArray) -> str:
    return _bytes(lines)[0].tobytes().decode()


def has_digit_at(texts: pa.Array, end: int) -> np.ndarray:
    """Whether the first byte of each is a digit, or for -1 the last."""
    content, starts = _bytes(texts)
    if not content.size:
        return np.zeros(len(texts), bool)
    byte = content.take(starts[:-1] if end == 0 else starts[1:] - 1, mode="clip")
    return (byte >= ord("0")) & (byte <= ord("9")) & (starts[1:] > starts[:-1])


def _has_only_plain_lines(lines: pa.LargeStringArray, separator: str, width: int) -> bool:
    """A quick look, which spares most files the pattern."""
    for first in range(0, len(lines), _LINES_AT_ONCE):
        content, starts = _bytes(lines[first : first + _LINES_AT_ONCE])
        marks = np.flatnonzero(content == ord(separator))
        if marks.size != (width - 1) * (starts.size - 1) or ((content == ord('"')) | (content == ord("#"))).any():
            return False
        if (marks[:: width - 1] < starts[:-1]).any() or (marks[width - 2 :: width - 1] >= starts[1:]).any():
            return False
    return True


def _plain_line(separator: str | None, words: list[int]) -> str:
    """A pattern for lines with the model's cells, and with no comment, no line inside quotes and no odd blank."""
    if separator is None:
        word = r'[^\x00-\x20"#%!/`(\[\x7f-\x{10ffff}][^\x00-\x20"#\x7f-\x{10ffff}]*'
        moment = r"\d+[-/.]\d+[-/.]\d+ \d+:[\d:.]+"
        return r"^[ \t]*" + r"[ \t]+".join(moment if count == 2 else word for count in words) + r"[ \t]*\n$"
    mark = re.escape(separator)
    cell = rf'(?:"[^"\n]*"|[^"#\n{mark}]*)'
    return rf"^(?:{cell}{mark}){{{len(words) - 1}}}{cell}\n$"


def _cells(lines: pa.LargeStringArray, separator: str | None, words: list[int]) -> list[pa.ChunkedArray]:
    if separator is None:
        parts = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines.cast(pa.string())))
        starts = np.cumsum(words) - words
        cells = [[pc.list_element(parts, int(k)) for k in range(a, a + n)] for a, n in zip(starts, words, strict=True)]
        return [pa.chunked_array([pc.binary_join_element_wise(*own, " ") if own[1:] else own[0]]) for own in cells]
    names = [str(k) for k in range(len(words))]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(_bytes(lines)[0])),
        pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 20, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=separator),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
    )
    return [pa.chunked_array(map(_trimmed, column.chunks), column.type) for column in table.columns]


def _trimmed(cells: pa.Array) -> pa.Array:
    content, starts = _bytes(cells)
    ends = content.take(np.concatenate([starts[:-1], starts[1:] - 1]), mode="clip") if content.size else content
    return pc.utf8_trim_whitespace(cells) if ((ends <= ord(" ")) | (ends > 127)).any() else cells


def _may_be_data(lines: pa.LargeStringArray, comment: str, titles: list[str]) -> np.ndarray:
    """Lines with a number that are neither comments nor a header again. The first byte settles most."""
    found = has_digit_at(lines, 0)
    others = lines.filter(~found)
    has_digit, is_comment = (pc.match_substring_regex(others, pattern) for pattern in (_NUMBER_START, comment))
    found[~found] = pc.and_not(has_digit, is_comment).to_numpy(zero_copy_only=False)
    if len(others) or any(title[0].isdigit() for title in titles):
        found &= ~pc.is_in(lines, pa.array(titles, lines.type)).to_numpy(zero_copy_only=False)
    return found


def take_bulk(lines: pa.LargeStringArray, separator: str | None, model: list[str], comment: str) -> Bulk | None:
    """`model` is the cells of a usual row, and `comment` the pattern that starts a comment."""
    words = [len(cell.split()) for cell in model]
    if (
        not 2 <= len(words) <= 900
        or (separator is None and not set(words) <= {1, 2})
        or not (separator or " ").isascii()
    ):
        return None
    middle = lines[HEAD:-TAIL]
    titles = [line for line in lines[:HEAD].to_pylist() if re.search(r"[^\W\d]", line)][:60]
    is_plain = _may_be_data(middle, comment, titles)
    if separator is None or not _has_only_plain_lines(middle, separator, len(words)):
        is_plain &= pc.match_substring_regex(middle, _plain_line(separator, words)).to_numpy(zero_copy_only=False)
    others = [*lines[:HEAD].to_pylist(), *middle.filter(~is_plain).to_pylist(), *lines[-TAIL:].to_pylist()]
    if not is_plain.any() or any(line.count('"') % 2 and not re.match(comment, line) for line in others):
        return None
    plain = middle if is_plain.all() else middle.filter(is_plain)
    return Bulk(HEAD + 1 + np.flatnonzero(is_plain), _cells(plain, separator, words))
