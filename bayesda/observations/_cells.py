"""Columns of text as numbers. What could be read in two ways is refused, with the argument that settles it."""

import re
import unicodedata

import numpy as np
import pandas as pd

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


def plain(cell: str) -> str:
    """Full-width signs, no-break spaces and the typographic minus as ASCII."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").strip()


def is_missing(cell: str) -> bool:
    return plain(cell).casefold() in _MISSING


def is_number(cell: str) -> bool:
    return any(re.fullmatch(pattern, plain(cell)) for pattern in _NUMBER.values())


class Column:
    """The cells of one column that are not missing, indexed by their line numbers."""

    def __init__(self, name: str, cells: pd.Series, reading: Reading) -> None:
        self.name, self.lines, self.reading = name, cells.index, reading
        absent = _MISSING | {str(mark).casefold() for mark in reading.missing or ()}
        simple = cells if "".join(cells.to_numpy()).isascii() else cells.map(plain)
        self.raw, self.cells = cells, simple[~simple.str.lower().isin(absent)]
        self._fits = {point: self.cells.str.fullmatch(pattern) for point, pattern in _NUMBER.items()}

    @property
    def numeric(self) -> bool:
        """Whether it is meant as numbers, even if some of its cells are not."""
        named_as_text = self.name.casefold() in [name.casefold() for name in self.reading.text]
        return not named_as_text and 2 * (self._fits["."] | self._fits[","]).sum() >= len(self.cells)

    def decimal_marks(self) -> set[str]:
        """The marks that some cell can only be read with."""
        pairs = ((".", ","), (",", "."))
        return {mark for mark, other in pairs if self.numeric and (self._fits[mark] & ~self._fits[other]).any()}

    def _decimal_mark(self, in_file: set[str]) -> str:
        if self.reading.decimal:
            own = self.decimal_marks()
            return "." if own == {"."} and self.cells.str.contains("e").any() else self.reading.decimal
        if marks := self.decimal_marks():
            return max(marks, key=lambda mark: self._fits[mark].sum())
        marked = self.cells[self.cells.str.contains(",") | (self.cells.str.contains(r"\.") & ("," in in_file))]
        if marked.empty:
            return "."
        if len(in_file) == 1:
            (mark,), cell = in_file, marked.iloc[0]
            if mark not in cell:
                self.reading.note(
                    f"{cell!r} in {self.name!r} was read as thousands, since other columns have {mark!r} as their "
                    "decimal mark. If it is a decimal, write all columns alike.",
                    doubtful=True,
                )
            return mark
        raise self.reading.error(
            f"{marked.iloc[0]!r} in column {self.name!r} is ambiguous: its mark may be a decimal one or may group "
            f"thousands. Give the decimal mark as {argument('decimal', repr(','))}, or as '.'.",
            marked.index[0],
        )

    def numbers(self, marks_in_file: set[str]) -> np.ndarray:
        mark = self._decimal_mark(marks_in_file)
        if not self._fits[mark].all():
            line = self._fits[mark].idxmin()
            raise self.reading.error(
                f"{self.raw[line]!r} in column {self.name!r} is not a number (with {mark!r} as the decimal mark). "
                f"Correct it; or, if it means no value, give {argument('missing', repr([self.raw[line]]))}; or, if "
                f"the column holds labels, {argument('text', repr([self.name]))}.",
                line,
            )
        digits = self.cells.str.replace(rf"[^-+\deEdD\{mark}]", "", regex=True).str.replace(",", ".")
        values = digits.str.replace("[dD]", "e", regex=True).astype(float)
        if np.isinf(values).any():
            raise self.reading.error(f"a number in column {self.name!r} is too large.", np.isinf(values).idxmax())
        return values.reindex(self.lines).to_numpy(copy=True)

    def labels(self) -> np.ndarray:
        return np.array([unicodedata.normalize("NFC", cell) for cell in self.raw], dtype=object)


def blank_fill_values(values: np.ndarray, name: str, reading: Reading) -> None:
    """Set to NaN the numbers that stand for no value: those given, or else the usual ones, if far out."""
    if reading.missing is not None:
        values[np.isin(values, [float(mark) for mark in reading.missing if is_number(str(mark))])] = np.nan
        return
    others = values[~np.isin(values, _FILL_VALUES + _HIGH_FILL_VALUES) & ~np.isnan(values)]
    for mark in _FILL_VALUES + _HIGH_FILL_VALUES:
        if count := np.count_nonzero(values == mark):
            outlying = others.min(initial=0) > mark / 3 if mark < 0 else others.max(initial=0) < mark / 10
            if outlying:
                values[values == mark] = np.nan
                remedy = f"If it is a measurement, give {argument('missing', '[]')}."
                reading.note(
                    f"{mark:g} in {name!r} was read as missing, {count} times. {remedy}", doubtful=0 < mark < 1e9
                )
