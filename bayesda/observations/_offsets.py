"""Each pixel's own time, where a product gives one reference time and offsets from it, as GHRSST's do."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesda.errors import InputError
from bayesda.observations._names import seconds_in
from bayesda.observations._notes import listed

_NAME = re.compile(r"(\w+_)?(dtime|delta_?time|time_offset)", re.I)
_DESCRIPTION = re.compile(r"(difference|offset|deviation)\b.* reference time", re.I)


def _seconds_per_unit(name: Hashable, variable: xr.Variable) -> float | None:
    return seconds_in(str(variable.attrs.get("units", "s" if name == "sst_dtime" else "")))


def offsets_among(variables: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """List the variables that hold offsets from the reference time."""
    found = []
    for name, variable in variables.items():
        is_named = _NAME.fullmatch(str(name)) or _DESCRIPTION.search(str(variable.attrs.get("long_name", "")))
        is_duration = variable.dtype.kind == "m" or (variable.dtype.kind in "iuf" and _seconds_per_unit(name, variable))
        if is_named and is_duration:
            found.append(name)
    return found


def offsets_of(name: str, variables: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """List the offsets whose sum takes the reference time to the time at which `name` was measured."""
    found = offsets_among(variables)
    if len(found) > 1:
        own = [key for key in found if str(key).startswith(f"{name}_")] or [key for key in found if key == "sst_dtime"]
        if len(own) != 1:
            raise InputError(f"{listed(found)} could each be the offset in time of {name!r}. Drop the others.")
        found = own
    # GHRSST times its winds, ice and aerosols from the temperature's own time.
    return found + [key for key in variables if found and key == f"{name}_dtime_from_sst"]


def shifted(times: xr.Variable, name: Hashable, offset: xr.Variable) -> xr.Variable:
    """Add an offset to the times. Where it is missing, so is the time."""
    if times.dtype.kind not in "MO":
        raise InputError(f"{name!r} holds offsets in time, but the times are not dates. Decode them, or drop {name!r}.")
    durations = offset.to_numpy()
    if durations.dtype.kind != "m":
        if (unit := _seconds_per_unit(name, offset)) is None:
            raise InputError(f"{name!r} holds offsets in time, but has no units such as 'seconds'. Give it some.")
        durations = np.round(durations.astype(float) * unit * 1e6).astype("m8[us]")
    reference, steps = times.to_base_variable(), xr.Variable(offset.dims, durations)
    if times.dtype.kind == "M":
        return reference + steps
    add = np.frompyfunc(lambda date, step: None if pd.isna(date) or step is None else date + step, 2, 1)
    return xr.apply_ufunc(lambda dates, own: add(dates, own.astype("m8[us]").astype(object)), reference, steps)
