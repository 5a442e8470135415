"""Argo's core, B and synthetic profile files, as one list of measurements."""

import re

import numpy as np
import xarray as xr

from bayesda._grids import wrapped
from bayesda.observations._notes import Reading

_GOOD_FLAGS = ("1", "2", "5", "8")  # good, probably good, changed, estimated
_NO_VALUE = (" ", "9")
_NAMES = {"PRES": "pressure", "TEMP": "temperature", "PSAL": "salinity", "DOXY": "oxygen", "CHLA": "chlorophyll"}
_COMPANION = re.compile(r".*_(QC|ADJUSTED|ADJUSTED_ERROR|dPRES)")
_OTHER_KINDS = {"N_MEASUREMENT": "trajectory", "N_TECH_PARAM": "technical", "N_CONFIG_PARAM": "metadata"}


def is_argo(raw: xr.Dataset) -> bool:
    by_profile = {"PRES", "JULD"} <= set(raw.variables) and raw["PRES"].dims == ("N_PROF", "N_LEVELS")
    return by_profile or (
        not set(_OTHER_KINDS).isdisjoint(raw.dims) and not {"JULD", "PLATFORM_NUMBER"}.isdisjoint(raw)
    )


def _characters(variable: xr.DataArray, shape: tuple[int, ...]) -> np.ndarray:
    """One character each, however they were stored. A copy made by xarray has a further axis, or strings."""
    values = variable.to_numpy()
    if values.dtype.kind in "iuf":
        return np.where(np.isnan(values), " ", np.nan_to_num(values).astype(int).astype(str)).reshape(shape)
    if values.dtype != "S1":
        words = [w.decode("latin-1") if isinstance(w, bytes) else w if isinstance(w, str) else "" for w in values.flat]
        return np.array([list(word.ljust(np.prod(shape) // len(words))) for word in words]).reshape(shape)
    return np.maximum(values.view(np.uint8), ord(" ")).astype(np.uint32).view("U1").reshape(*shape, -1)[..., 0]


def _words(variable: xr.DataArray) -> np.ndarray:
    values = variable.to_numpy()
    joined = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0] if values.dtype == "S1" else values
    return np.char.strip(joined.astype(str))


def _depth(pressure: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Metres from decibars, by the formula of Saunders (1981), good to about a metre."""
    return (1 - (5.92 + 5.25 * np.sin(np.radians(latitude)) ** 2) * 1e-3) * pressure - 2.21e-6 * pressure**2


def _is_adjusted(raw: xr.Dataset, parameter: str, parameters: list[str], reading: Reading) -> np.ndarray:
    """For each profile. In B and synthetic files each parameter has its own mode."""
    count = raw.sizes["N_PROF"]
    if f"{parameter}_ADJUSTED" not in raw:
        return np.zeros(count, bool)
    if "PARAMETER_DATA_MODE" in raw:
        adjusted = np.isin(_characters(raw["PARAMETER_DATA_MODE"], (count, raw.sizes["N_PARAM"])), ("A", "D"))
        if "STATION_PARAMETERS" in raw:
            return (adjusted & (_words(raw["STATION_PARAMETERS"]) == parameter)).any(axis=1)
        if len(parameters) == adjusted.shape[1]:
            return adjusted[:, parameters.index(parameter)]
    elif "DATA_MODE" in raw:
        return np.isin(_characters(raw["DATA_MODE"], (count,)), ("A", "D"))
    reading.note(f"the mode of {parameter} is not stated, so adjusted values are used where there are any", True)
    return raw[f"{parameter}_ADJUSTED"].notnull().any("N_LEVELS").to_numpy()


def _fields(raw: xr.Dataset, source: str, name: str, adjusted: np.ndarray, reading: Reading) -> dict[str, np.ndarray]:
    shape, adjusted = raw[source].shape, adjusted[:, None]
    values = np.where(adjusted, raw.get(f"{source}_ADJUSTED", np.nan), raw[source]).astype(float)
    own, later = (
        _characters(raw[key], shape) if key in raw else None for key in (f"{source}_QC", f"{source}_ADJUSTED_QC")
    )
    if own is None and later is None:
        reading.note(
            f"{name} has no flags here" + (", as in any B file: the core file has them" if source == "PRES" else "")
        )
        flags = np.full(shape, " ")
    else:
        raw_flags = np.full(shape, " ") if own is None else own
        flags = np.where(adjusted, raw_flags if later is None else later, raw_flags)
        condemned = ~np.isin(flags, _GOOD_FLAGS + _NO_VALUE)
        reading.note(
            f"{name}: adjusted in {adjusted.sum()} profiles; {condemned.sum()} values flagged as bad or unchecked"
        )
        values = np.where(np.isin(flags, _GOOD_FLAGS), values, np.nan)
    errors = np.where(adjusted, raw.get(f"{source}_ADJUSTED_ERROR", np.full(shape, np.nan)), np.nan).astype(float)
    return {name: values, f"{name}_flag": flags, f"{name}_sd": errors}


def argo_dataset(raw: xr.Dataset, reading: Reading) -> xr.Dataset:
    """Adjusted values where a parameter's mode says so, and NaN where a flag condemns a value."""
    if kinds := [kind for dim, kind in _OTHER_KINDS.items() if dim in raw.dims]:
        raise reading.error(
            f"it is an Argo {kinds[0]} file. Only profile files are read: get the float's _prof.nc or _Sprof.nc."
        )
    count, by_level = raw.sizes["N_PROF"], [str(k) for k, v in raw.items() if v.dims[:2] == ("N_PROF", "N_LEVELS")]
    parameters = [name for name in by_level if raw[name].dtype.kind in "iuf" and not _COMPANION.fullmatch(name)]
    placed = np.ones(count, bool)
    for flag in {"JULD_QC", "POSITION_QC"} & set(raw):
        placed &= np.isin(_characters(raw[flag], (count,)), _GOOD_FLAGS)
    reading.note(f"Argo: {count} profiles; {(~placed).sum()} left out for a bad time or place")
    fields, units = dict[str, np.ndarray](), {}
    for source in parameters:
        if raw[source].ndim > 2:
            reading.note(f"{source} was left out: it has several values at each level")
            continue
        name = _NAMES.get(source, source.lower())
        fields |= _fields(raw, source, name, _is_adjusted(raw, source, parameters, reading), reading)
        units[name] = {"units": raw[source].attrs.get("units", "")}
    kept = placed[:, None] & np.isfinite(fields["pressure"])
    profile = np.nonzero(kept)[0]
    latitude = raw["LATITUDE"].to_numpy()[profile]
    coords = {
        "time": ("obs", raw["JULD"].to_numpy()[profile]),
        "lon": ("obs", wrapped(raw["LONGITUDE"].to_numpy()[profile])),
        "lat": ("obs", latitude),
        "depth": ("obs", _depth(fields["pressure"][kept], latitude), {"units": "m", "positive": "down"}),
        "profile": ("obs", profile),
    }
    return xr.Dataset({name: ("obs", values[kept], units.get(name)) for name, values in fields.items()}, coords)
