"""`read_observations`: any supported file, told apart by its content."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from bayesda._checks import names_or, require_choice
from bayesda.errors import InputError
from bayesda.observations._argo import argo_dataset, is_argo
from bayesda.observations._cf import cf_dataset
from bayesda.observations._header import find_table
from bayesda.observations._netcdf import open_netcdf
from bayesda.observations._notes import MOST_NETCDF_BYTES, MOST_TABLE_BYTES, Reading
from bayesda.observations._parquet import parquet_table
from bayesda.observations._roms import REQUIRED, roms_dataset
from bayesda.observations._rows import Row, Table, text_rows
from bayesda.observations._sheets import sheet_rows
from bayesda.observations._table import table_dataset
from bayesda.observations._wide import wide_table

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old .xls workbook, or is locked with a password. Save it as xlsx or CSV.",
    b"\x1f\x8b": "it is compressed with gzip. Unpack it first.",
    b"GRIB": "it is GRIB. Convert it to NetCDF first.",
}


def _table(signature: bytes, reading: Reading) -> Table:
    if signature.startswith(b"PAR1"):
        return parquet_table(reading)
    if signature.startswith(b"PK\x03\x04"):
        rows, bulk = sheet_rows(reading.path.read_bytes(), reading), None
    else:
        rows, bulk = text_rows(reading)
    if bulk is not None and wide_table(rows, replace(reading, notes=[])):
        rows = sorted([*rows, *map(Row, bulk.lines.tolist(), bulk.cells())])
    return wide_table(rows, reading) or find_table(rows, bulk, reading)


def _read(reading: Reading) -> xr.Dataset:
    with reading.path.open("rb") as file:
        signature = file.read(8)
    size = reading.path.stat().st_size
    if signature.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        reading.require_within(size, MOST_NETCDF_BYTES, "bytes")
        raw = open_netcdf(reading, signature)
        if set(raw.variables) >= REQUIRED:
            return roms_dataset(raw, reading)
        return argo_dataset(raw, reading) if is_argo(raw) else cf_dataset(raw, reading)
    if not signature:
        raise reading.error("the file is empty. Export it again.")
    for start, message in _REFUSED.items():
        if signature.startswith(start):
            raise reading.error(message)
    if reading.path.suffix.lower() in (".nc", ".nc4"):
        raise reading.error("it is named as NetCDF, but its content is not. It may be a failed download.")
    reading.require_within(size, MOST_TABLE_BYTES, "bytes")
    return table_dataset(_table(signature, reading), reading)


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
    """Read a table (CSV, TSV, aligned text, xlsx, Parquet) or NetCDF (CF grids, tracks and profiles, Argo, ROMS).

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
        Further marks of a missing value. Giving it turns off the search for fill values such as -999.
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
