"""Which variables say where and when. Attributes decide, and a name only where they are silent."""

import re
from collections.abc import Hashable, Mapping

import xarray as xr

_HORIZONTAL = {
    "lon": ("longitude", "degrees?[ _]?e(ast)?", {"lon", "long", "longitude", "nav_lon"}),
    "lat": ("latitude", "degrees?[ _]?n(orth)?", {"lat", "latitude", "nav_lat"}),
}
_PLAIN_ANGLE = re.compile(r"|°.*|.*deg.*|dd", re.I)
_DOWNWARDS = {"depth", "depth_below_geoid", "sea_water_pressure", "sea_water_pressure_due_to_sea_water", "air_pressure"}
_UPWARDS = {"height", "altitude", "height_above_mean_sea_level"}
_VERTICAL_NAMES = {"depth", "z", "level", "lev", "pres", "pressure", "height", "altitude", "deptht", "zlev", "plev"}
_METRES = {"m", "meter", "meters", "metre", "metres"}


def _attribute(variable: xr.Variable, name: str) -> str:
    return str(variable.attrs.get(name, "")).strip().lower()


def _claim(axis: str, name: str, variable: xr.Variable) -> tuple[bool, bool]:
    """Whether the variable is this axis by its attributes, and whether by its name."""
    if axis == "time":
        is_marked = _attribute(variable, "standard_name") == "time" or _attribute(variable, "axis") == "t"
        is_dated = variable.dtype.kind == "M" or " since " in variable.encoding.get("units", "")
        return is_dated or is_marked, name.lower() == "time" or (is_dated and (is_marked or variable.dims == (name,)))
    standard_name, units, names = _HORIZONTAL[axis]
    stated = _attribute(variable, "standard_name")
    is_marked = stated == standard_name or bool(re.fullmatch(units, _attribute(variable, "units")))
    is_other = any(re.fullmatch(own[1], _attribute(variable, "units")) for own in _HORIZONTAL.values())
    is_unclaimed = not is_other and not stated.startswith(("grid_", "projection_"))
    is_named = name.lower() in names and (
        is_marked or (is_unclaimed and bool(_PLAIN_ANGLE.fullmatch(_attribute(variable, "units"))))
    )
    return is_marked, is_named


def candidates(axis: str, variables: Mapping[Hashable, xr.Variable], preferred: str = "") -> list[Hashable]:
    """The likeliest for "time", "lat" or "lon". `preferred` lists names, as a `coordinates` attribute does."""
    claims = {name: _claim(axis, str(name), variable) for name, variable in variables.items()}
    ranks = {
        name: (name == axis and named, str(name) in preferred.split(), named)
        for name, (marked, named) in claims.items()
        if marked or named
    }
    return [name for name, rank in ranks.items() if rank == max(ranks.values())]


def is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    stated = _attribute(variable, "standard_name")
    is_marked = _attribute(variable, "axis") == "z" or "positive" in variable.attrs or stated in _DOWNWARDS | _UPWARDS
    return variable.dtype.kind in "iuf" and (is_marked or str(name).lower() in _VERTICAL_NAMES)


def downward_sign(variable: xr.Variable) -> int | None:
    """What turns a vertical coordinate into a depth in metres, if its attributes say."""
    if _attribute(variable, "units") not in _METRES:
        return None
    stated, positive = _attribute(variable, "standard_name"), _attribute(variable, "positive")
    return {"down": 1, "up": -1}.get(positive, 1 if stated in _DOWNWARDS else None)
