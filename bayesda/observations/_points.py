"""One variable of a grid, a track or a table as a row for each value, with all that tells its values apart."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesda._checks import require_feasible
from bayesda.errors import InputError
from bayesda.observations._axes import candidates, downward_sign, is_vertical
from bayesda.observations._notes import listed
from bayesda.observations._offsets import offsets_of, shifted

_RESERVED = {"value", "sd", "count", "lat", "lon", "time", "x", "y", "obs", "reason", "dropped", "slot"}


@dataclass(frozen=True)
class Points:
    frame: pd.DataFrame
    apart: dict[str, dict[str, Any]]  # the columns across which nothing is averaged, with their attributes
    verticals: list[str]
    others: dict[Hashable, xr.Variable]  # variables of unknown meaning, each spread as the values are


def _places(observations: xr.Dataset, name: str, within: Mapping[Hashable, xr.Variable]) -> dict[str, Hashable]:
    stated = observations[name].encoding.get("coordinates") or observations[name].attrs.get("coordinates", "")
    places: dict[str, Hashable] = {}
    for axis in ("lon", "lat", "time"):
        found = candidates(axis, within, stated)
        if len(found) > 1:
            raise InputError(f"{listed(found)} could each be the {axis} of {name!r}. Rename the right one {axis!r}.")
        if not found and axis != "time":
            raise InputError(
                f"The observations have no {axis!r} along {name!r}. They hold {listed(observations.variables)}."
            )
        if found:
            places[axis] = found[0]
    return places


def points_of(observations: xr.Dataset, name: str, extra: Mapping[str, Any], keep: Sequence[str]) -> Points:
    """`extra` gives further columns, each by a variable's name or by its values."""
    for source in (name, *extra.values(), *keep):
        if isinstance(source, str) and source not in observations.variables:
            raise InputError(f"The observations have no {source!r}. They hold {listed(observations.variables)}.")
    like = observations[name].variable
    remedy = "Select the region and the times that are needed first."
    require_feasible(f"Placing the {like.size:,} values of {name!r}", remedy, floats=4 * like.size)
    within = {key: v for key, v in observations.variables.items() if key != name and set(v.dims) <= set(like.dims)}
    places = _places(observations, name, within)
    offsets = offsets_of(name, within) if "time" in places else []
    given = {
        key: observations[v].variable if isinstance(v, str) else xr.DataArray(v).variable for key, v in extra.items()
    }
    others = {
        key: v
        for key, v in within.items()
        if key not in [*places.values(), *offsets, *(v for v in extra.values() if isinstance(v, str))]
    }
    # On a grid, a height or a pressure that is no coordinate is something measured.
    on_a_grid = len({dim for key in places.values() for dim in within[key].dims}) > 1
    verticals = {
        key: v
        for key, v in others.items()
        if is_vertical(key, v) and (key in observations.coords or not on_a_grid or v.dims != like.dims)
    }
    if "level" in verticals and "x" in within:  # ROMS's z is a place on its grid, which the depth and the level give
        verticals.pop("z", None)
    if (
        len(signed := [(v, sign) for v in verticals.values() if (sign := downward_sign(v))]) == 1
        and "depth" not in verticals
    ):
        verticals["depth"] = xr.Variable(
            signed[0][0].dims, signed[0][1] * signed[0][0].data, {"units": "m", "positive": "down"}
        )
    spanned = {dim for v in [*verticals.values(), *(within[key] for key in places.values())] for dim in v.dims}
    apart = verticals | {key: observations[key].variable for key in [*keep, *({"type"} & set(others))]}
    apart |= {dim: observations[dim].variable for dim in like.dims if dim not in spanned}
    names = {key: f"source_{key}" if key in _RESERVED else str(key) for key in apart}
    columns = {"value": like} | {axis: within[key] for axis, key in places.items()} | given
    for key in offsets:
        columns["time"] = shifted(columns["time"], key, within[key])
    columns |= {names[key]: variable for key, variable in apart.items()}
    try:
        frame = pd.DataFrame({key: spread(variable, like) for key, variable in columns.items()})
    except ValueError as error:
        raise InputError(f"Errors and flags must lie along the dimensions of {name!r}: {error}") from error
    unknown = {key: variable for key, variable in others.items() if key not in apart}
    return Points(
        frame, {names[key]: dict(v.attrs) for key, v in apart.items()}, [names[key] for key in verticals], unknown
    )


def spread(variable: xr.Variable, like: xr.Variable) -> np.ndarray:
    return variable.to_base_variable().set_dims(like.sizes).transpose(*like.dims).to_numpy().ravel()
