"""The observation files of ROMS 4D-Var, read and written. Whatever is not understood is carried through."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesda._files import FORMAT_VERSION, atomic
from bayesda.errors import InputError
from bayesda.observations._notes import Reading
from bayesda.observations._unpacking import numbers_of

REQUIRED = {"obs_value", "obs_type", "obs_error", "obs_depth", "obs_time"}
_TYPES = ("zeta", "ubar", "vbar", "u", "v", "temperature", "salinity")
_PLAIN = {"lon": "obs_lon", "lat": "obs_lat", "x": "obs_Xgrid", "y": "obs_Ygrid", "z": "obs_Zgrid"}
_TRANSLATED = {*REQUIRED, *_PLAIN.values(), "obs_provenance", "obs_variance", "spherical", "Nobs", "survey_time"}
_OWN_NAMES = {"value", "sd", "type", "time", "depth", "level", "provenance", "state_variance", "survey_time", *_PLAIN}
_OWN_ATTRIBUTES = ("notes", "time_units", "type_names", "type_codes", "spherical", "roms_attributes")
_NOT_FOR_ROMS = ("count", "dropped", "reason")  # from `prepare_observations`
_EPOCH = np.datetime64("1968-05-23")
_UNWRITTEN = 9.969209968386869e36  # NetCDF's default fill value


def _type_names(attributes: Mapping[str, Any]) -> dict[int, str]:
    names = str(attributes.get("flag_meanings", " ".join(_TYPES))).replace(",", " ").split()
    codes = numbers_of(attributes["flag_values"]) if "flag_values" in attributes else range(1, len(names) + 1)
    return {int(code): name for code, name in zip(codes, names, strict=False) if names.count(name) == 1}


def _is_spherical(raw: xr.Dataset) -> bool:
    if "spherical" not in raw:
        return "obs_lon" in raw
    flag = raw["spherical"].to_numpy().ravel()[0]
    return flag.upper() in (b"T", "T") if isinstance(flag, bytes | str) else bool(flag)


def _carried(raw: xr.Dataset, datum: Any, surveys: np.ndarray | None) -> dict[Any, xr.Variable]:
    """The file's other variables. One by survey is given to each of its observations, to follow a selection."""
    carried = {}
    for name, variable in raw.variables.items():
        if name in _TRANSLATED:
            continue
        if surveys is not None and variable.dims[:1] == raw["Nobs"].dims:
            variable = variable.to_base_variable()[xr.Variable(datum, surveys)]
            variable.attrs["roms_dimension"] = "survey"
        dims = ["obs" if dim == datum else dim for dim in variable.dims]
        carried[f"roms_{name}" if name in _OWN_NAMES else name] = xr.Variable(
            dims, variable.data, variable.attrs, variable.encoding
        )
    return carried


def roms_dataset(raw: xr.Dataset, reading: Reading) -> xr.Dataset:
    """`obs_error` is a variance. A positive `obs_depth` is a level counted from the bottom, and not metres."""
    names, (datum,), depth = _type_names(raw["obs_type"].attrs), raw["obs_value"].dims, raw["obs_depth"].to_numpy()
    reading.note("ROMS observations: sd is the root of obs_error; obs_depth is split into depth and level")
    codes = np.nan_to_num(raw["obs_type"].to_numpy()).astype(int)
    variables: dict[Any, Any] = {
        "value": ("obs", raw["obs_value"].to_numpy()),
        "sd": ("obs", np.sqrt(raw["obs_error"].where(raw["obs_error"] >= 0).to_numpy())),
        "type": ("obs", [names.get(code, f"tracer_{code}") for code in codes]),
    }
    if "obs_provenance" in raw:
        variables["provenance"] = (
            "obs",
            raw["obs_provenance"].fillna(0).to_numpy().astype(int),
            raw["obs_provenance"].attrs,
        )
    if "obs_variance" in raw:
        variables["state_variance"] = ("state_variable", raw["obs_variance"].to_numpy())
    coords = {name: ("obs", raw[source].to_numpy()) for name, source in _PLAIN.items() if source in raw} | {
        "time": ("obs", raw["obs_time"].to_numpy()),
        "depth": ("obs", np.where(depth <= 0, -depth, np.nan), {"units": "m", "positive": "down"}),
        "level": ("obs", np.where(depth > 0, depth, np.nan)),
    }
    counts = raw["Nobs"].fillna(0).to_numpy().astype(int) if "Nobs" in raw else np.zeros(0, int)
    surveys = np.repeat(np.arange(counts.size), counts) if counts.sum() == depth.size and counts.size else None
    if surveys is not None and "survey_time" in raw and raw["survey_time"].dtype.kind == raw["obs_time"].dtype.kind:
        survey_times = raw["survey_time"].to_numpy()[surveys]
        if not np.array_equal(survey_times, raw["obs_time"]):
            coords["survey_time"] = ("obs", survey_times)
    stated = {name: raw[name].attrs for name in sorted(_TRANSLATED) if name in raw}
    attributes = {name: value for name, value in raw.attrs.items() if not name.startswith("bayesda_")} | {
        "type_names": " ".join(names.values()),
        "type_codes": " ".join(map(str, names)),
        "spherical": int(_is_spherical(raw)),
        "roms_attributes": json.dumps(stated, default=lambda value: np.asarray(value).tolist()),
    }
    origin = {"time_units": raw["obs_time"].encoding["units"]} if "units" in raw["obs_time"].encoding else {}
    dataset = xr.Dataset(variables | _carried(raw, datum, surveys), coords, attributes | origin)
    dataset["time"].encoding = dict(raw["obs_time"].encoding)
    return dataset


def _type_codes(obs: xr.Dataset, types: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Each observation's code, and the attributes that explain the codes."""
    names = obs.attrs.get("type_names", " ".join(_TYPES)).split()
    listed = [int(code) for code in obs.attrs.get("type_codes", "").split()][: len(names)]
    listed += range(max(listed, default=0) + 1, max(listed, default=0) + 1 + len(names) - len(listed))
    codes = {name: int(name[7:]) for name in set(types) if re.fullmatch(r"tracer_-?\d+", str(name))}
    codes |= dict(zip(names, listed, strict=True))
    if unknown := set(types) - set(codes):
        raise InputError(f"ROMS knows the types {names}, not {sorted(map(str, unknown))[:10]}. Code 20 is 'tracer_20'.")
    flags = {"flag_values": np.array(listed, np.int32), "flag_meanings": " ".join(names)}
    return np.array([codes[name] for name in types], np.int32), flags


def _standard_variables(obs: xr.Dataset, surveys: np.ndarray, counts: np.ndarray) -> dict[str, xr.Variable]:
    def column(name: str, default: float = np.nan) -> np.ndarray:
        return np.broadcast_to(obs[name].to_numpy() if name in obs.variables else default, obs["value"].shape)

    depth = np.where(np.isnan(column("level")), -column("depth"), column("level"))
    if not np.isfinite([depth, column("value"), column("sd")]).all():
        raise InputError("Each ROMS observation needs a value, an sd, and a depth or a level. Drop or fill the others.")
    (codes, flags), stated = _type_codes(obs, column("type")), json.loads(obs.attrs.get("roms_attributes", "{}"))
    variables = {
        "spherical": xr.Variable((), np.int32(obs.attrs.get("spherical", "lon" in obs.variables))),
        "Nobs": xr.Variable("survey", counts.astype(np.int32)),
        "survey_time": xr.Variable("survey", surveys),
        "obs_type": xr.Variable("datum", codes),
        "obs_time": xr.Variable("datum", column("time")),
        "obs_depth": xr.Variable("datum", depth, {"units": "meter", "negative": "downwards"}),
        "obs_error": xr.Variable("datum", column("sd") ** 2, {"long_name": "observation error covariance"}),
        "obs_value": xr.Variable("datum", column("value")),
        "obs_Zgrid": xr.Variable("datum", column("z", 0.0)),
        **{target: xr.Variable("datum", column(name)) for name, target in _PLAIN.items() if name in obs.variables},
    }
    if "state_variance" in obs or not stated:
        variance = obs["state_variance"].to_numpy() if "state_variance" in obs else np.zeros(flags["flag_values"].size)
        variables["obs_variance"] = xr.Variable("state_variable", variance)
    if "provenance" in obs or not stated:
        meanings = getattr(obs.get("provenance"), "attrs", {})
        variables["obs_provenance"] = xr.Variable("datum", column("provenance", 0).astype(np.int32), meanings)
    for name, variable in variables.items():
        variable.attrs |= {} if name == "obs_provenance" else stated.get(name, {})
    if _type_names(variables["obs_type"].attrs) != _type_names(flags) or not stated:
        variables["obs_type"].attrs |= flags
    return variables


def write_roms_observations(observations: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write observations as a ROMS 4D-Var file, sorted into surveys by time.

    Parameters
    ----------
    observations : xarray.Dataset
        As `read_observations` gives for such a file: `value`, `sd`, `type`, `time`, the grid positions `x` and `y`,
        and `depth` (metres down) or `level`. Optionally `lon` and `lat` (without which the grid is not spherical),
        `z`, `provenance` and `state_variance`. Other variables, such as `obs_meta`, are written as they are. Times
        count from ``attrs["time_units"]``, by default days since 1968-05-23.
    path : path
    """
    if missing := {"value", "sd", "type", "time", "x", "y"} - set(observations.variables):
        raise InputError(f"A ROMS file needs {sorted(missing)} too. prepare_observations gives the grid positions.")
    (along,), clock = observations["value"].dims, "survey_time" if "survey_time" in observations.variables else "time"
    times = np.broadcast_to(observations[clock], observations["value"].shape)
    obs = observations.isel({along: np.argsort(times, kind="stable")})
    surveys, firsts, counts = np.unique(np.sort(times), return_index=True, return_counts=True)
    variables = _standard_variables(obs, surveys, counts)
    for name, variable in obs.variables.items():
        if name not in (*_OWN_NAMES, *_NOT_FOR_ROMS, along):
            attributes = dict(variable.attrs)
            dim = attributes.pop("roms_dimension", "datum")
            values = variable.to_numpy()[firsts] if dim == "survey" else variable.to_numpy()
            name = str(name)[5:] if str(name).removeprefix("roms_") in _OWN_NAMES else str(name)
            variables[name] = xr.Variable([dim if own == along else own for own in variable.dims], values, attributes)
    encoding: dict[str, Any] = {name: {"_FillValue": None} for name in variables}
    for variable in variables.values():
        if variable.dtype.kind == "f" and np.isnan(variable.data).any():
            variable.data = np.nan_to_num(variable.data, nan=_UNWRITTEN)
    for name in ("survey_time", "obs_time") if surveys.dtype.kind in "MO" else ():
        encoding[name] |= {"units": obs.attrs.get("time_units", f"days since {_EPOCH}"), "dtype": "float64"}
    attributes = {name: value for name, value in obs.attrs.items() if name not in _OWN_ATTRIBUTES}
    characters = {name: variables.pop(name) for name, variable in list(variables.items()) if variable.dtype == "S1"}
    for name, variable in characters.items():  # xarray would give each character an axis of its own
        joined = np.ascontiguousarray(variable.data).view(f"S{(variable.shape or (1,))[-1]}")
        variables[name] = xr.Variable(variable.dims[:-1], joined.reshape(variable.shape[:-1]), variable.attrs)
        encoding[name] |= {"char_dim_name": variable.dims[-1]} if variable.dims else {}
    dataset = xr.Dataset(
        variables, attrs=attributes | {"bayesda_content": "observations", "bayesda_format": FORMAT_VERSION}
    )
    with atomic(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4", format="NETCDF3_64BIT", encoding=encoding)
