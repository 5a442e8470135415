"""GRIB, editions 1 and 2, through cfgrib."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from bayesda.errors import InputError
from bayesda.observations._cf import cf_dataset
from bayesda.observations._notes import MOST_NETCDF_BYTES, Reading

# No index is written beside the file, and a damaged message is an error, where cfgrib would skip it.
_OPTIONS = {"indexpath": "", "errors": "raise", "values_dtype": np.dtype("float64")}
_LONGEST_BULLETIN_HEADER = 200  # bytes


def is_grib(reading: Reading) -> bool:
    """Tell by the first message's mark and edition, which may follow the header of a WMO bulletin."""
    with reading.path.open("rb") as file:
        head = file.read(_LONGEST_BULLETIN_HEADER)
    start = head.find(b"GRIB")
    return start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02")


def _with_valid_times(part: xr.Dataset) -> xr.Dataset:
    """In GRIB, `time` is when a forecast began. Here it is when the values hold, as in every other file."""
    if "valid_time" not in part.coords:
        return part
    dims = part["valid_time"].dims
    if len(dims) == 1:
        part = part.swap_dims({dims[0]: "valid_time"})
    return part.rename(time="reference_time").rename(valid_time="time")


def _joined(parts: list[xr.Dataset], reading: Reading) -> xr.Dataset:
    """Give a number to any name that an earlier part has for something else."""
    whole = parts[0]
    for number, part in enumerate(parts[1:], 2):
        taken = {*whole.variables, *whole.dims}
        clashes: set[Hashable] = {dim for dim in part.dims if whole.sizes.get(dim, part.sizes[dim]) != part.sizes[dim]}
        for name in taken & set(part.variables):
            is_shared = name in whole.coords and name in part.coords
            if not is_shared or not whole.variables[name].equals(part.variables[name]):
                clashes.add(name)
        clashes |= {name for name in taken & set(part.variables) if clashes & set(part[name].dims)}
        if clashes:
            reading.note(f"{list(part)} have their own {sorted(map(str, clashes))}, with _{number} after the name")
        whole = whole.merge(part.rename({name: f"{name}_{number}" for name in clashes}), compat="equals", join="exact")
    return whole


def _count_fields(parts: list[xr.Dataset]) -> int:
    """Count the messages that the variables hold. cfgrib leaves NaN where there was none."""
    total = 0
    for part in parts:
        horizontal = {dim for name in ("latitude", "longitude") if name in part.coords for dim in part[name].dims}
        for variable in part.values():
            total += int(variable.notnull().any(list(horizontal or variable.dims[-1:])).sum())
    return total


def _parts(cfgrib: Any, eccodes: Any, reading: Reading) -> list[xr.Dataset]:
    path = str(reading.path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of how cfgrib calls xarray
        parts = cfgrib.open_datasets(path, backend_kwargs=_OPTIONS, decode_timedelta=True)
    reading.require_within(sum(part.nbytes for part in parts), MOST_NETCDF_BYTES, "bytes when unpacked")
    parts = [part.load() for part in parts]
    with reading.path.open("rb") as file:
        messages = eccodes.codes_count_in_file(file)
    if (held := _count_fields(parts)) < messages:
        reading.note(
            f"{messages - held} of its {messages} messages gave no values: they are empty, or repeat the variable, "
            "time and level of an earlier one. Split the file with grib_copy to read them.",
            doubtful=True,
        )
    return parts


def grib_dataset(reading: Reading) -> xr.Dataset:
    try:
        import cfgrib
        import eccodes
    except (ImportError, RuntimeError) as error:  # the second, if the ecCodes library is not found
        raise reading.error(f"it is GRIB, which needs cfgrib ({error}). Run: pip install 'bayesda[grib]'") from None
    try:
        parts = _parts(cfgrib, eccodes, reading)
    except InputError:
        raise
    except (eccodes.CodesInternalError, EOFError, ValueError, LookupError) as error:
        raise reading.error(f"this GRIB file is cut short or damaged ({error}). Get it again.") from None
    if not parts:
        raise reading.error("this GRIB file holds no field that ecCodes can decode. Convert it to NetCDF.")
    reading.note("GRIB; time is when the values hold, and reference_time when their forecast began")
    whole = _joined([_with_valid_times(part) for part in parts], reading)
    for variable in whole.variables.values():
        variable.encoding = {}
        if variable.attrs.get("standard_name") == "unknown":
            del variable.attrs["standard_name"]
    dataset = cf_dataset(whole, reading)
    return dataset.sortby("time") if "time" in dataset.dims else dataset
