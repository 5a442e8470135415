"""The observation files of ROMS 4D-Var, read and written."""

import os
from typing import Any

import numpy as np
import xarray as xr

from bayesda._files import FORMAT_VERSION, atomic
from bayesda.errors import InputError
from bayesda.observations._notes import Reading

_TYPES = ("zeta", "ubar", "vbar", "u", "v", "temperature", "salinity")
_PLAIN = {"lon": "obs_lon", "lat": "obs_lat", "x": "obs_Xgrid", "y": "obs_Ygrid", "z": "obs_Zgrid"}
_EPOCH = np.datetime64("1968-05-23")


def roms_dataset(raw: xr.Dataset, reading: Reading) -> xr.Dataset:
    """`obs_error` is a variance. A positive `obs_depth` is a level counted from the bottom, and not metres."""
    attrs = raw["obs_type"].attrs
    names = attrs["flag_meanings"].split() if "flag_meanings" in attrs else list(_TYPES)
    meanings = dict(zip(np.atleast_1d(attrs.get("flag_values", range(1, len(names) + 1))), names, strict=False))
    depth = raw["obs_depth"].to_numpy()
    reading.note("ROMS observations: sd is the root of obs_error; obs_depth is split into depth and level")
    variables = {
        "value": ("obs", raw["obs_value"].to_numpy()),
        "sd": ("obs", np.sqrt(raw["obs_error"].to_numpy())),
        "type": ("obs", [meanings.get(code, f"tracer_{code}") for code in raw["obs_type"].to_numpy().astype(int)]),
    }
    if "obs_provenance" in raw:
        variables["provenance"] = ("obs", raw["obs_provenance"].to_numpy().astype(int), raw["obs_provenance"].attrs)  # type: ignore[assignment]
    if "obs_variance" in raw:
        variables["state_variance"] = ("state_variable", raw["obs_variance"].to_numpy())
    coords = {name: ("obs", raw[source].to_numpy()) for name, source in _PLAIN.items() if source in raw} | {
        "time": ("obs", raw["obs_time"].to_numpy()),
        "depth": ("obs", np.where(depth <= 0, -depth, np.nan), {"units": "m", "positive": "down"}),
        "level": ("obs", np.where(depth > 0, depth, np.nan)),
    }
    kept = {name: value for name, value in raw.attrs.items() if not name.startswith("bayesda_")}
    origin = {"time_units": raw["obs_time"].encoding["units"]} if "units" in raw["obs_time"].encoding else {}
    return xr.Dataset(variables, coords, kept | origin | {"type_names": " ".join(names)})


def write_roms_observations(observations: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write observations as a ROMS 4D-Var file, sorted into surveys by time.

    Parameters
    ----------
    observations : xarray.Dataset
        As `read_observations` gives for such a file: `value`, `sd`, `type`, `time`, `lon`, `lat`, the grid
        positions `x` and `y`, and `depth` (metres down) or `level`. Optionally `z`, `provenance` and
        `state_variance`. Times count from ``attrs["time_units"]``, by default days since 1968-05-23.
    path : path
    """
    if missing := {"value", "sd", "type", "time", "lon", "lat", "x", "y"} - set(observations.variables):
        raise InputError(f"A ROMS file needs {sorted(missing)} too. prepare_observations gives the grid positions.")
    obs = observations.isel({observations["value"].dims[0]: np.argsort(observations["time"].to_numpy(), kind="stable")})

    def column(name: str, default: float = np.nan) -> np.ndarray:
        return np.broadcast_to(obs[name].to_numpy() if name in obs.variables else default, obs["value"].shape)

    names = obs.attrs.get("type_names", " ".join(_TYPES)).split()
    codes = {name: code for code, name in enumerate(names, 1)} | {f"tracer_{code}": code for code in range(100)}
    if unknown := set(column("type")) - set(codes):
        raise InputError(f"ROMS knows the types {names}, not {sorted(map(str, unknown))}.")
    depth = np.where(np.isnan(column("level")), -column("depth"), column("level"))
    if not np.isfinite([depth, column("value"), column("sd")]).all():
        raise InputError("Each ROMS observation needs a value, an sd, and a depth or a level. Drop or fill the others.")
    surveys, counts = np.unique(column("time"), return_counts=True)
    flags = {"flag_values": np.arange(1, len(names) + 1, dtype=np.int32), "flag_meanings": " ".join(names)}
    variables: dict[str, Any] = {
        "spherical": ((), np.int32(1)),
        "Nobs": ("survey", counts.astype(np.int32)),
        "survey_time": ("survey", surveys),
        "obs_variance": (
            "state_variable",
            obs["state_variance"].to_numpy() if "state_variance" in obs else np.zeros(len(names)),
        ),
        "obs_type": ("datum", np.array([codes[name] for name in column("type")], np.int32), flags),
        "obs_provenance": (
            "datum",
            column("provenance", 0).astype(np.int32),
            getattr(obs.get("provenance"), "attrs", {}),
        ),
        "obs_time": ("datum", column("time")),
        "obs_depth": ("datum", depth, {"units": "meter", "negative": "downwards"}),
        "obs_error": ("datum", column("sd") ** 2, {"long_name": "observation error covariance"}),
        "obs_value": ("datum", column("value")),
        **{target: ("datum", column(name, 0.0)) for name, target in _PLAIN.items()},
    }
    attrs = {name: value for name, value in obs.attrs.items() if name not in ("notes", "time_units", "type_names")}
    dataset = xr.Dataset(variables, attrs=attrs | {"bayesda_content": "observations", "bayesda_format": FORMAT_VERSION})
    encoding: dict[Any, Any] = {name: {"_FillValue": None} for name in variables}
    for name in ("survey_time", "obs_time") if surveys.dtype.kind != "f" else ():
        encoding[name] |= {"units": obs.attrs.get("time_units", f"days since {_EPOCH}"), "dtype": "float64"}
    with atomic(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4", format="NETCDF3_64BIT", encoding=encoding)
