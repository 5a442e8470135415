"""Columns of text as numbers. What could be read in two ways is refused, with the argument that settles it."""

import functools
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesda.errors import InputError
from bayesda.observations._bulk import has_digit_at
from bayesda.observations._notes import Reading, argument

_MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "nd", "n.d.", "<na>"),
    *("-", "--", "---", "—", "?", ".", "..", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "缺测", "缺失"),
}
_FILL_VALUES = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32767, -32768, -1e30, -1e34)
_HIGH_FILL_VALUES = (999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 1e20, 1e30, 9.96921e36)
_NUMBER = {
    point: rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:\{point}\d*)?|\{point}\d+)(?:[eEdD][-+]?\d+)?"
    for point, group in ((".", ","), (",", "."))
}
_BAD_FLAG = -9.99e-29  # Sea-Bird's, which outlives its header in exported tables, and would pass for zero
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_OTHER_MARK = {".": ",", ",": "."}
_SAMPLE = 1000


def plain(cell: str) -> str:
    """Full-width signs, no-break spaces and the typographic minus as ASCII."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").strip()


def is_missing(cell: str) -> bool:
    return plain(cell).casefold() in _MISSING


def is_number(cell: str) -> bool:
    return any(re.fullmatch(pattern, plain(cell)) for pattern in _NUMBER.values())


def flags(array: pa.ChunkedArray) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False).astype(bool, copy=False)


def matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def _by_distinct_value(cells: pa.ChunkedArray, function: Callable[[str], str]) -> pa.ChunkedArray:
    distinct = pc.unique(cells)
    return pa.array(map(function, distinct.to_pylist()), cells.type).take(pc.index_in(cells, distinct))


def _is_among(cells: pa.ChunkedArray, words: set[str]) -> np.ndarray:
    """In any letter case. Cells that end in a digit are looked up only if some word does."""
    found = np.ones(len(cells), bool)
    if len(cells) > _SAMPLE and not any(word[-1:].isdigit() for word in words):
        chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
        found = ~np.concatenate([has_digit_at(chunk, -1) for chunk in chunks])
    found[found] = flags(pc.is_in(pc.utf8_lower(cells.filter(found)), pa.array(words, cells.type)))
    return found


class Column:
    """One column's `raw` cells, and the `cells` that are not missing."""

    def __init__(self, name: str, raw: pa.ChunkedArray, lines: np.ndarray, reading: Reading) -> None:
        self.name, self.raw, self.lines, self.reading = name, raw, lines, reading
        absent = _MISSING | {str(mark).casefold() for mark in reading.missing or ()}
        absent |= {mark.casefold() for mark in reading.stated_marks if not is_number(mark)}
        absent |= {"mm"} if reading.archive == "NDBC" else set()
        self._is_ascii = bool(pc.all(pc.string_is_ascii(raw), min_count=0).as_py())
        simple = raw if self._is_ascii else _by_distinct_value(raw, plain)
        self._present = ~_is_among(simple, absent)
        self.cells = simple if self._present.all() else simple.filter(self._present)
        self._fitting: dict[str, np.ndarray] = {}
        self._values: dict[str, np.ndarray] = {}

    def error(self, message: str, row: int) -> InputError:
        """About one of `cells`."""
        return self.reading.error(message, int(self.lines[self._present][row]))

    def cell(self, row: int) -> str:
        """One of `cells`, as it was written."""
        return self.raw[int(np.flatnonzero(self._present)[row])].as_py()

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of `cells` to one for each row."""
        whole = np.full(self._present.size, "NaT" if values.dtype.kind in "Mm" else np.nan, values.dtype)
        whole[self._present] = values
        return whole

    def _has(self, text: str) -> np.ndarray:
        return flags(pc.match_substring(self.cells, text))

    def _simple_numbers(self, mark: str) -> np.ndarray | None:
        """Arrow's reading, which is quick, if every cell is a number with no thousands marks."""
        try:
            if not matches(self.cells[:_SAMPLE], _NUMBER[mark]).all() or (mark == "," and self._has(".").any()):
                return None
            values = pc.cast(self.cells if mark == "." else pc.replace_substring(self.cells, ",", "."), pa.float64())
        except pa.ArrowInvalid:
            return None
        return values.to_numpy() if pc.all(pc.is_finite(values), min_count=0).as_py() else None

    def _fits(self, mark: str) -> np.ndarray:
        if mark not in self._fitting:
            if (values := self._simple_numbers(mark)) is not None:
                self._values[mark] = values
            self._fitting[mark] = matches(self.cells, _NUMBER[mark]) if values is None else np.ones(len(values), bool)
        return self._fitting[mark]

    @functools.cached_property
    def numeric(self) -> bool:
        """Whether it is meant as numbers, even if some of its cells are not."""
        if self.name.casefold() in [name.casefold() for name in self.reading.text]:
            return False
        if len(self.cells) > _SAMPLE:
            some = self.cells.take(np.random.default_rng(0).integers(len(self.cells), size=_SAMPLE))
            if not matches(some, "|".join(_NUMBER.values())).any():
                return False
        if any(self._fits(mark).all() for mark in self._likely_marks):
            return True
        return bool(2 * (self._fits(".") | self._fits(",")).sum() >= len(self.cells))

    @functools.cached_property
    def _likely_marks(self) -> list[str]:
        return sorted(_NUMBER, key=lambda mark: -matches(self.cells[:_SAMPLE], _NUMBER[mark]).sum())

    @functools.cached_property
    def decimal_marks(self) -> set[str]:
        """The marks that some cell can only be read with."""
        if not self.numeric:
            return set()
        mark, other = self._likely_marks
        if self._fits(mark).all() and not matches(self.cells[:_SAMPLE], _NUMBER[other]).all():
            return {mark}
        if mark in self._values and not self._has(mark).any():
            return set()
        return {mark for mark, other in _OTHER_MARK.items() if (self._fits(mark) & ~self._fits(other)).any()}

    def is_doubtful(self, marks_in_file: set[str]) -> bool:
        """Whether reading it as numbers might raise a doubt or an error, which is then its own to raise."""
        is_plain = "," not in marks_in_file and "." in self._values
        return not is_plain and not (len(self.decimal_marks) == 1 and self._fits(*self.decimal_marks).all())

    def _decimal_mark(self, in_file: set[str]) -> str:
        if self.reading.decimal:
            return "." if self.decimal_marks == {"."} and self._has("e").any() else self.reading.decimal
        if self.decimal_marks:
            return max(sorted(self.decimal_marks), key=lambda mark: self._fits(mark).sum())
        marked = np.flatnonzero(self._has(",") | (self._has(".") if "," in in_file else False))
        if not marked.size:
            return "."
        cell = self.cell(marked[0])
        if len(in_file) == 1:
            (mark,) = in_file
            if mark not in cell:
                self.reading.note(
                    f"{cell!r} in {self.name!r} was read as thousands, since other columns have {mark!r} as their "
                    "decimal mark. If it is a decimal, write all columns alike.",
                    doubtful=True,
                )
            return mark
        raise self.error(
            f"{cell!r} in column {self.name!r} is ambiguous: its mark may be a decimal one or may group "
            f"thousands. Give the decimal mark as {argument('decimal', repr(','))}, or as '.'.",
            marked[0],
        )

    def numbers(self, marks_in_file: set[str]) -> np.ndarray:
        mark = self._decimal_mark(marks_in_file)
        if not self._fits(mark).all():
            cell = self.cell(row := int(self._fits(mark).argmin()))[:60]
            raise self.error(
                f"{cell!r} in column {self.name!r} is not a number (with {mark!r} as the decimal mark). "
                f"Correct it; or, if it means no value, give {argument('missing', repr([cell]))}; or, if "
                f"the column holds labels, {argument('text', repr([self.name]))}.",
                row,
            )
        if (values := self._values.get(mark)) is None:
            digits = pc.replace_substring(pc.replace_substring_regex(self.cells, rf"[^-+\deEdD\{mark}]", ""), ",", ".")
            values = pc.replace_substring_regex(digits, "[dD]", "e").to_numpy(zero_copy_only=False).astype(float)
        if np.isinf(values).any():
            raise self.error(f"a number in column {self.name!r} is too large.", int(np.isinf(values).argmax()))
        return self.spread(values)

    def labels(self) -> pd.Categorical:
        composed = (
            self.raw
            if self._is_ascii
            else _by_distinct_value(self.raw, functools.partial(unicodedata.normalize, "NFC"))
        )
        distinct = pc.unique(composed)
        return pd.Categorical.from_codes(
            pc.index_in(composed, distinct).to_numpy(), pd.Index(distinct.to_pylist(), object)
        )


def blank_fill_values(values: np.ndarray, name: str, reading: Reading) -> None:
    """Set to NaN the numbers that stand for no value: those stated or given, or else the usual ones, if far out."""
    given = [str(mark) for mark in (*reading.stated_marks, *(reading.missing or ()))]
    values[np.isin(values, [_BAD_FLAG, *(float(mark) for mark in given if _PLAIN_NUMBER.fullmatch(mark))])] = np.nan
    if reading.missing is not None:
        return
    marks = _FILL_VALUES + _HIGH_FILL_VALUES
    low, high = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
    present = [mark for mark in marks if low <= mark <= high and (values == mark).any()]
    others = values[~np.isin(values, present) & ~np.isnan(values)] if present else values
    for mark in present:
        if others.min(initial=0) > mark / 3 if mark < 0 else others.max(initial=0) < mark / 10:
            count, remedy = (
                np.count_nonzero(values == mark),
                f"If it is a measurement, give {argument('missing', '[]')}.",
            )
            values[values == mark] = np.nan
            reading.note(f"{mark:g} in {name!r} was read as missing, {count} times. {remedy}", doubtful=0 < mark < 1e9)
