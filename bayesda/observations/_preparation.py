"""From what a file holds to what an assimilation can use, with a count of what each step drops."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesda._checks import names_or, numbers, require_positive
from bayesda._grids import aligned, water_mask
from bayesda.errors import InputError, warn
from bayesda.observations._grids import grid_positions, interpolation
from bayesda.observations._notes import listed
from bayesda.observations._points import Points, points_of, spread


def _unexplained(frame: pd.DataFrame, points: Points, like: xr.Variable) -> np.ndarray:
    """Which rows share a place and a time with another, although some variable of unknown meaning tells them apart."""
    keys = [frame[key] for key in ("lat", "lon", "time", *points.apart) if key in frame]
    places = frame.groupby(keys, dropna=False, sort=False).ngroup()
    shared = places[places.duplicated(keep=False)]
    unexplained, names = np.zeros(len(frame), bool), []
    for name, variable in points.others.items() if len(shared) else ():
        values = pd.Series(spread(variable, like)[shared.index], shared.index)
        if (differs := values.groupby(shared).transform("nunique") > 1).any():
            unexplained |= frame.index.isin(shared.index[differs])
            names.append(name)
    if names:
        warn(
            f"{unexplained.sum()} observations share their place and time with another, but differ in {listed(names)}. "
            "They were not averaged. If one of these is a depth or the like, name it in keep=; if they are replicates, "
            "pass keep=[]."
        )
    return unexplained


def _averaged(frame: pd.DataFrame, apart: Sequence[str], alone: np.ndarray) -> pd.DataFrame:
    """One observation for each cell, time and value of the columns `apart`, weighted by precision.

    Errors within a cell are seldom independent, so the mean keeps their typical error, which does not shrink.
    """
    keys = [frame["y"].round(), frame["x"].round(), *(frame[k] for k in ("slot", *apart) if k in frame)]
    keys.append(pd.Series(np.where(alone, np.arange(len(frame)), -1), frame.index))
    groups = frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    weight, count = frame["sd"].to_numpy() ** -2.0, np.bincount(groups)
    merged = frame.groupby(groups).first()
    for key in ("value", "y", "x", "lat", "lon"):
        offset = frame[key].to_numpy() - merged[key].to_numpy()[groups]
        offset = (offset + 180) % 360 - 180 if key == "lon" else offset
        merged[key] += np.bincount(groups, weight * offset) / np.bincount(groups, weight)
    if "time" in frame and frame["time"].dtype != object:
        merged["time"] = frame["time"].groupby(groups).mean().where(count > 1, merged["time"])
    return merged.assign(sd=np.sqrt(count / np.bincount(groups, weight)), count=count).drop(
        columns="slot", errors="ignore"
    )


def prepare_observations(
    observations: xr.Dataset,
    name: str,
    grid: xr.DataArray,
    *,
    sd: Any,
    window: tuple[Any, Any] | None = None,
    flags: Mapping[str, Sequence[Any]] | None = None,
    valid_range: tuple[float, float] | None = None,
    background: Any = None,
    max_departure: float | None = None,
    average: Any = True,
    keep: Sequence[str] | None = None,
) -> xr.Dataset:
    """Cut, check, place and average the observations of one variable.

    Parameters
    ----------
    observations : xarray.Dataset
        From `read_observations`: a grid, tracks, profiles or a table, with `lon` and `lat`.
    name : str
        The variable.
    grid : xarray.DataArray of bool, shape (ny, nx)
        The model's mask, true on water, with coordinates `lat` and `lon` (2-D, if it is curvilinear).
    sd : float, str or xarray.DataArray
        The observations' error, or the variable that holds it.
    window : (start, end), optional
        Both ends are included.
    flags : dict, optional
        For each variable of flags, the values to accept.
    valid_range : (low, high), optional
    background, max_departure : array_like of shape (ny, nx) and float, optional
        Reject what lies further than `max_departure` from the background.
    average : bool, float or numpy.timedelta64
        True merges the observations of one cell, time and depth. A duration merges over slots that long, as
        a satellite's pass needs.
    keep : sequence of str, optional
        Further variables across which nothing is averaged. Vertical coordinates, and any dimension that is not a place
        or a time, are kept unasked. Without it, observations that only some other variable tells apart get a warning.

    Returns
    -------
    xarray.Dataset
        `value`, `sd` and `count` along ``obs``, sorted by time, with `time`, `lat`, `lon` and the fractional
        grid positions `y` and `x`, and whatever was kept, in its own sign and units. `dropped` counts what each
        `reason` removed.
    """
    if not isinstance(grid, xr.DataArray) or grid.ndim != 2 or not {"lat", "lon"} <= set(grid.coords):
        raise InputError("grid must be a 2-D DataArray, true on water, with coordinates lat and lon.")
    if (background is None) != (max_departure is None):
        raise InputError("Give background and max_departure together.")
    grid = grid.transpose(*dict.fromkeys(grid["lat"].dims + grid["lon"].dims))
    water, flags = water_mask(grid), dict(flags or {})
    points = points_of(observations, name, {"sd": sd, **{f"flag {key}": key for key in flags}}, names_or(keep, ()))
    frame, dropped = points.frame, dict[str, int]()

    def retain(reason: str, kept: Any) -> None:
        nonlocal frame
        dropped[reason], frame = int(np.count_nonzero(~np.asarray(kept))), frame[np.asarray(kept)]

    retain("missing", frame[[key for key in ("value", "lat", "lon", "time") if key in frame]].notna().all(axis=1))
    if window is not None:
        if "time" not in frame:
            raise InputError("The observations have no time, so a window cannot apply. Leave it out.")
        retain("outside the window", frame["time"].between(*window))
    places = [values.to_numpy().astype(float) for values in (grid["lat"], grid["lon"], frame["lat"], frame["lon"])]
    frame = frame.assign(**dict(zip("yx", grid_positions(*places).T, strict=True)))
    retain("outside the region", frame[["y", "x"]].notna().all(axis=1))
    retain("on land", interpolation(frame[["y", "x"]].to_numpy(), water)[1].any(axis=1))
    for key, accepted in flags.items():
        retain(f"flagged by {key}", frame[f"flag {key}"].isin(accepted))
    retain("no positive error", frame["sd"] > 0)
    if valid_range is not None:
        retain("out of range", frame["value"].between(*valid_range))
    if max_departure is not None:
        require_positive("max_departure", max_departure)
        field = numbers(aligned(background, grid, "background and grid"), "background")
        if field.shape != water.shape or np.isnan(field[water]).any():
            raise InputError(f"background must have the grid's shape, {water.shape}, and a value on all water.")
        indices, weights = interpolation(frame[["y", "x"]].to_numpy(), water)
        retain(
            "far from the background",
            np.abs(frame["value"] - (field.ravel()[indices] * weights).sum(axis=1)) <= max_departure,
        )
    if frame.empty:
        raise InputError(f"No observation of {name!r} is left. Dropped: {dropped}. Check the region and the window.")

    frame, before = frame.drop(columns=[f"flag {key}" for key in flags]).assign(count=1), len(frame)
    if average is not False:
        if "time" in frame:
            frame["slot"] = frame["time"] if average is True else (frame["time"] - frame["time"].min()) // average
        alone = frame[points.verticals].isna().all(axis=1).to_numpy() & bool(points.verticals)
        alone = alone | (keep is None and _unexplained(frame, points, observations[name].variable))
        frame = _averaged(frame, list(points.apart), alone)
        dropped["merged within a cell"] = before - len(frame)
    frame = frame.sort_values("time", kind="stable") if "time" in frame else frame
    prepared = xr.Dataset({key: ("obs", frame[key].to_numpy(copy=True), points.apart.get(key)) for key in frame})
    prepared = prepared.set_coords([key for key in frame if key not in ("value", "sd", "count")])
    return prepared.assign(dropped=xr.DataArray(list(dropped.values()), {"reason": list(dropped)}))
