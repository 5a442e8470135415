"""A Parquet file as a table of text, so that it is read as any other table is."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from bayesda.observations._cells import is_number
from bayesda.observations._names import split_units
from bayesda.observations._notes import MOST_ROWS, Reading
from bayesda.observations._rows import Table

_UNNAMED_INDEX = "__index_level_"


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow writes each number with the fewest digits that give it back."""
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    elif pa.types.is_duration(column.type):
        column = pa.chunked_array([column.to_numpy() / np.timedelta64(1, "s")])
    elif pa.types.is_timestamp(column.type):
        column = pc.cast(column, pa.timestamp("us", column.type.tz), safe=False).cast(pa.timestamp("us"))
    return column.cast(pa.large_string()).fill_null("")


def parquet_table(reading: Reading) -> Table:
    try:
        with pyarrow.parquet.ParquetFile(reading.path) as file:
            reading.require_within(file.metadata.num_rows, MOST_ROWS, "rows")
            stored = file.read()
    except (pa.ArrowException, OSError) as error:
        raise reading.error(f"this Parquet file is cut short or damaged ({error}). Get it again.") from None
    if not stored.num_rows:
        raise reading.error("it has no rows of data. A table needs a column of times and one of values.")
    names, units, columns = [], [], []
    for title, column in zip(stored.column_names, stored.columns, strict=True):
        if title.startswith(_UNNAMED_INDEX) and not pa.types.is_temporal(column.type):
            continue
        try:
            columns.append(_as_text(column))
        except pa.ArrowException:
            reading.note(f"{title!r} was left out: it holds {column.type}, not single values.", doubtful=True)
            continue
        name, unit = ("time", "") if title.startswith(_UNNAMED_INDEX) else split_units(title)
        names.append(title if name in names else name)
        units.append("s" if pa.types.is_duration(column.type) else unit)
        holds_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        if holds_text and any(
            cell[:1] == "0" and cell[1:2].isdigit() and is_number(cell) for cell in columns[-1][:200].to_pylist()
        ):
            reading.text = [*reading.text, names[-1]]
    reading.note("Parquet; lines count its rows from 1")
    reading.decimal = reading.decimal or "."
    return Table(names, units, columns, [np.arange(1, stored.num_rows + 1)] * len(names))
