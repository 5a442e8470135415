"""A worksheet of an xlsx file as rows of text, so that it is read as any other table is."""

import datetime
import io
import zipfile
from typing import Any

from bayesda.observations._notes import MOST_TABLE_BYTES, Reading, argument, listed
from bayesda.observations._rows import COMMENT, Row

_FIRST_DAY, _LONGEST_ELAPSED = datetime.datetime(1899, 12, 31), datetime.datetime(1900, 2, 28)


def _cell_text(value: Any, is_clock: bool = False) -> str:
    if (
        isinstance(value, datetime.datetime) and _FIRST_DAY < value < _LONGEST_ELAPSED and is_clock
    ):  # a time of over a day, in a clock's format
        value -= _FIRST_DAY
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    # Exponent form cannot be taken for a number with thousands marks.
    return f"{value:.17e}" if isinstance(value, float) else "" if value is None else str(value).strip()


def sheet_rows(content: bytes, reading: Reading) -> list[Row]:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        reading.require_within(unpacked, MOST_TABLE_BYTES, "bytes when unpacked")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise reading.error(f"it is cut short, or is not an xlsx workbook ({error}). Save it again.") from None
    sheets = {}
    for sheet in book.worksheets:
        if reading.sheet is None or sheet.title.casefold() == reading.sheet.casefold():
            sheet.reset_dimensions()  # some programs store a wrong size
            cells = [
                [_cell_text(c.value, "y" not in str(c.number_format).lower()) for c in row] for row in sheet.iter_rows()
            ]
            width = max(map(len, cells), default=0)
            padded = [(number, row + [""] * (width - len(row))) for number, row in enumerate(cells, 1) if any(row)]
            sheets[sheet.title] = [Row(number, row, bool(COMMENT.match(row[0]))) for number, row in padded]
    tables = [name for name, rows in sheets.items() if sum(sum(map(bool, row.cells)) > 1 for row in rows) > 1]
    tables = tables or list(sheets)[:1]
    if len(tables) != 1:
        raise reading.error(
            f"say which of the sheets {listed(book.sheetnames)} holds the table: {argument('sheet', '...')}."
        )
    reading.note(f"sheet: {tables[0]}")
    return sheets[tables[0]]
