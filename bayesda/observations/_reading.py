"""`read_observations`: any supported file, told apart by its content."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from bayesda._checks import names_or, require_choice
from bayesda.errors import InputError
from bayesda.observations._archives import note_stated_marks
from bayesda.observations._argo import argo_dataset, is_argo
from bayesda.observations._bulk import HEAD, Bulk, joined_lines, split_lines
from bayesda.observations._cf import cf_dataset
from bayesda.observations._dart import dart_dataset, is_dart
from bayesda.observations._grib import grib_dataset, is_grib
from bayesda.observations._header import find_table
from bayesda.observations._merging import merged
from bayesda.observations._names import words_of
from bayesda.observations._netcdf import open_netcdf
from bayesda.observations._notes import MOST_NETCDF_BYTES, MOST_ROWS, MOST_TABLE_BYTES, Reading
from bayesda.observations._odv import is_odv, odv_dataset
from bayesda.observations._parquet import parquet_table
from bayesda.observations._roms import REQUIRED, roms_dataset
from bayesda.observations._rows import Row, text_rows, with_bulk
from bayesda.observations._seabird import as_text, is_seabird, seabird_dataset
from bayesda.observations._several import Block, blocks_of
from bayesda.observations._sheets import sheet_rows
from bayesda.observations._table import table_dataset
from bayesda.observations._wide import wide_table

_LONGEST_HEADER = 2000  # lines; Sea-Bird lists every sensor's calibration
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old .xls workbook, or is locked with a password. Save it as xlsx or CSV.",
    b"\x1f\x8b": "it is compressed with gzip. Unpack it first.",
}


def _one_table(rows: list[Row], bulk: Bulk | None, reading: Reading) -> xr.Dataset:
    if bulk is not None and wide_table(rows, replace(reading, notes=[])):
        rows, bulk = with_bulk(rows, bulk), None
    return table_dataset(wide_table(rows, reading) or find_table(rows, bulk, reading), reading)


def _one_of_several(block: Block, count: int, reading: Reading) -> xr.Dataset:
    titles = {words_of(cell) for row in block.rows[:HEAD] for cell in row.cells}

    def own(name: str | None) -> str | None:
        """Drop a name of the caller's that is another table's."""
        return name if name and words_of(name) in titles else None

    time, variable, value = own(reading.time) or block.time, own(reading.variable), own(reading.value)
    try:
        return _one_table(block.rows, None, replace(reading, time=time, variable=variable, value=value))
    except InputError as error:
        raise InputError(
            f"{error} (This is of the table from line {block.rows[0].line} on, one of {count} tables in the file.)"
        ) from None


def _tables(rows: list[Row], bulk: Bulk | None, reading: Reading) -> xr.Dataset:
    if is_odv(rows):
        return odv_dataset(rows, bulk, reading)
    if reading.archive or len(blocks := blocks_of(rows, reading)) == 1:
        return _one_table(rows, bulk, reading)
    if bulk is not None:
        return _tables(with_bulk(rows, bulk), None, reading)
    reading.note(f"{len(blocks)} tables, each with its own times")
    tables = [_one_of_several(block, len(blocks), reading) for block in blocks]
    return merged(tables, [block.title for block in blocks], reading)


def _text(reading: Reading) -> xr.Dataset:
    content = reading.path.read_bytes()
    if b"obs_sequence" not in content[:100]:  # which has a line for each number
        reading.require_within(content.count(b"\n") or content.count(b"\r"), MOST_ROWS, "rows")
    text, content = as_text(content, reading), b""
    lines, text = split_lines(text), ""
    first = lines[:_LONGEST_HEADER].to_pylist()
    if is_dart(first):
        return dart_dataset(joined_lines(lines), reading)
    if is_seabird(first):
        return seabird_dataset(joined_lines(lines).split("\n"), reading)
    (rows, bulk), lines = text_rows(lines, reading), None
    return _tables(rows, bulk, reading)


def _read(reading: Reading) -> xr.Dataset:
    with reading.path.open("rb") as file:
        signature = file.read(24)
    size = reading.path.stat().st_size
    if signature.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        reading.require_within(size, MOST_NETCDF_BYTES, "bytes")
        raw = open_netcdf(reading, signature)
        if set(raw.variables) >= REQUIRED:
            return roms_dataset(raw, reading)
        return argo_dataset(raw, reading) if is_argo(raw) else cf_dataset(raw, reading)
    if is_grib(reading):
        return grib_dataset(reading)
    if not signature:
        raise reading.error("the file is empty. Export it again.")
    for start, message in _REFUSED.items():
        if signature.startswith(start):
            raise reading.error(message)
    if b"\0" in signature and b"obs_sequence" in signature:
        raise reading.error(
            "it is a binary DART observation sequence. Convert it to ASCII with DART's obs_sequence_tool, and "
            "write_binary_obs_sequence = .false."
        )
    if reading.path.suffix.lower() in (".nc", ".nc4"):
        raise reading.error("it is named as NetCDF, but its content is not. It may be a failed download.")
    reading.require_within(size, MOST_TABLE_BYTES, "bytes")
    if signature.startswith(b"PAR1"):
        return table_dataset(parquet_table(reading), reading)
    if signature.startswith(b"PK\x03\x04"):
        rows = sheet_rows(reading.path.read_bytes(), reading)
        note_stated_marks(["\t".join(row.cells) for row in rows[:HEAD]], reading)
        return _tables(rows, None, reading)
    return _text(reading)


def read_observations(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    value: str | None = None,
    missing: Sequence[str | float] | None = None,
    text: Sequence[str] = (),
) -> xr.Dataset:
    """Read a file of observations, whose kind is told by its content.

    It may be a table (CSV, TSV, aligned text, xlsx, Parquet), a Sea-Bird, ODV or DART text file, NetCDF (CF grids,
    tracks and profiles, Argo, ROMS), or GRIB, which needs the extra ``bayesda[grib]``.

    The arguments apply to tables, and are needed only where a file is ambiguous; the error then names the one
    to give.

    Parameters
    ----------
    path : path
    time : str, optional
        The column of times.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str, optional
        The worksheet of an xlsx file.
    variable, value : str, optional
        In a long table, the columns of names and of values.
    missing : sequence, optional
        Further marks of a missing value. Giving it turns off the search for fill values such as -999. An empty
        one also keeps the values that a Sea-Bird or ODV file flags as bad.
    text : sequence of str
        Columns of labels that look like numbers.

    Returns
    -------
    xarray.Dataset
        A table gives a sorted `time` coordinate and a variable a column, with NaN where a value is missing.
        ``attrs["notes"]`` says how the file was read.
    """
    require_choice("decimal", decimal, (".", ",", None))
    missing = [missing] if isinstance(missing, str | int | float) else missing
    text = names_or(text, ())
    reading = Reading(Path(path).expanduser(), time, dayfirst, decimal, encoding, sheet, variable, value, missing, text)
    try:
        dataset = _read(reading)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    return dataset.assign_attrs(notes="\n".join(reading.notes))
