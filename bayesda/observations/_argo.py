"""Argo profile files, as one list of measurements."""

import numpy as np
import xarray as xr

from bayesda._grids import wrapped
from bayesda.observations._notes import Reading

_GOOD_FLAGS = ("1", "2", "5", "8")  # good, probably good, changed, estimated
_PARAMETERS = {"PRES": "pressure", "TEMP": "temperature", "PSAL": "salinity"}


def _characters(variable: xr.DataArray, shape: tuple[int, ...]) -> np.ndarray:
    """Flags of one character each, whether or not xarray has joined them into words."""
    words = [w.decode() if isinstance(w, bytes) else w if isinstance(w, str) else "" for w in variable.to_numpy().flat]
    length = int(np.prod(shape)) // len(words)
    return np.array([list(word.ljust(length)) for word in words]).reshape(shape)


def _depth(pressure: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Metres from decibars, by the formula of Saunders (1981), good to about a metre."""
    return (1 - (5.92 + 5.25 * np.sin(np.radians(latitude)) ** 2) * 1e-3) * pressure - 2.21e-6 * pressure**2


def argo_dataset(raw: xr.Dataset, reading: Reading) -> xr.Dataset:
    """Adjusted values where a profile has them, and NaN where a flag condemns a value."""
    shape = raw["PRES"].shape
    adjusted = np.isin(_characters(raw["DATA_MODE"], shape[:1]), ("A", "D"))[:, None]
    placed = np.all(
        [np.isin(_characters(raw[flag], shape[:1]), _GOOD_FLAGS) for flag in ("JULD_QC", "POSITION_QC")], axis=0
    )
    reading.note(
        f"Argo: {shape[0]} profiles, {adjusted.sum()} adjusted; {(~placed).sum()} left out for a bad time or place"
    )
    fields, units = {}, {}
    for source, name in _PARAMETERS.items():
        if source not in raw:
            continue
        values = np.where(adjusted, raw[f"{source}_ADJUSTED"], raw[source]).astype(float)
        flags = np.where(adjusted, *(_characters(raw[f"{source}{kind}_QC"], shape) for kind in ("_ADJUSTED", "")))
        condemned = ~np.isin(flags, _GOOD_FLAGS) & ~np.isin(flags, (" ", "9"))
        reading.note(f"{condemned.sum()} values of {name} were flagged as bad or unchecked")
        fields[name], fields[f"{name}_flag"] = np.where(np.isin(flags, _GOOD_FLAGS), values, np.nan), flags
        fields[f"{name}_sd"] = np.where(adjusted, raw[f"{source}_ADJUSTED_ERROR"], np.nan).astype(float)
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
