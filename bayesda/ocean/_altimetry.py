"""Sea level on a latitude-longitude grid."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from bayesda._checks import finite, numbers, require_choice, require_positive
from bayesda._grids import EARTH_RADIUS, EARTH_ROTATION, is_global, require_grid
from bayesda.errors import InputError


def coriolis(lat: Any) -> np.ndarray:
    """The Coriolis parameter, in 1/s, at latitudes in degrees."""
    return 2 * EARTH_ROTATION * np.sin(np.radians(numbers(lat, "lat")))


def cell_sizes(lat: Any, lon: Any) -> tuple[float, np.ndarray]:
    """dy, and dx of shape (ny, 1), in metres, for an evenly spaced grid: the `spacing` that other functions take."""
    lat, steps = finite(lat, "lat"), []
    for axis in (lat, np.unwrap(finite(lon, "lon"), period=360)):
        if axis.ndim != 1 or axis.size < 2 or np.ptp(np.diff(axis)) > 0.02 * abs(axis[1] - axis[0]):
            raise InputError("lat and lon must each be evenly spaced along one axis. Interpolate to such a grid first.")
        steps.append(EARTH_RADIUS * np.radians(np.ptp(axis) / (axis.size - 1)))
    return steps[0], steps[1] * np.cos(np.radians(lat)).clip(1e-6)[:, None]


def as_map(field: Any) -> xr.DataArray:
    """A field as (lat, lon), both ascending, with no longitude twice."""
    if isinstance(field, xr.DataArray):
        field = field.rename({d: str(d)[:3].lower() for d in field.dims if str(d).lower() in ("latitude", "longitude")})
        field = field.squeeze([dim for dim in field.dims if dim not in ("lat", "lon") and field.sizes[dim] == 1])
    if not isinstance(field, xr.DataArray) or set(field.dims) != {"lat", "lon"}:
        found = getattr(field, "dims", type(field).__name__)
        raise InputError(f"Expected one map, a DataArray with dimensions lat and lon, but got {found}.")
    require_grid(field.shape, fields=2)
    unwrapped = field.assign_coords(lon=np.unwrap(field["lon"].to_numpy().astype(float), period=360))
    ordered = unwrapped.transpose("lat", "lon").sortby(["lat", "lon"]).astype(float)
    lon = ordered["lon"].to_numpy()
    return ordered.isel(lon=lon < lon[0] + 360 - 1e-3)  # a global map may repeat its first columns


def blurred(field: xr.DataArray, sd_y: float, sd_x: np.ndarray) -> np.ndarray:
    """A Gaussian mean of the values that there are, with sd in cells, and by row along x. It fills gaps too."""
    mode = "wrap" if is_global(field["lon"].to_numpy()) else "constant"
    both = np.stack([field.fillna(0), field.notnull()]).astype(float)
    for row, sd in enumerate(np.minimum(sd_x.ravel(), field.shape[1])):
        both[:, row] = gaussian_filter1d(both[:, row], sd, axis=-1, mode=mode)
    reach = min(int(4 * sd_y + 0.5), field.shape[0])  # SciPy's own, but no further than there are rows
    total, weight = gaussian_filter1d(both, sd_y, axis=1, mode="constant", radius=reach)
    return np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 1e-12)


def smooth(field: xr.DataArray, wavelength: float) -> xr.DataArray:
    """The large scales of a map, by a Gaussian filter that skips NaN and fills it from nearby values.

    Parameters
    ----------
    field : xarray.DataArray, with dimensions lat and lon
    wavelength : float
        In kilometres. Half the amplitude passes there.
    """
    require_positive("wavelength", wavelength)
    field = as_map(field)
    sd = 1e3 * wavelength * np.sqrt(2 * np.log(2)) / (2 * np.pi)
    dy, dx = cell_sizes(field["lat"], field["lon"])
    return field.copy(data=blurred(field, sd / dy, sd / dx))


def sea_level(sla: Any, mdt: Any, sla_sd: Any, mdt_sd: Any, *, errors: str = "sum") -> tuple[Any, Any]:
    """Sea level as the anomaly plus the mean dynamic topography, and its error.

    Parameters
    ----------
    sla, mdt, sla_sd, mdt_sd : array_like or xarray.DataArray
        At the same places, in the same unit.
    errors : {"sum", "rss"}
        Add the errors, as the published South China Sea system does, or take their root sum of squares.
    """
    require_choice("errors", errors, ("sum", "rss"))
    if np.any(np.less(sla_sd, 0)) or np.any(np.less(mdt_sd, 0)):
        raise InputError("An error cannot be negative. Check sla_sd and mdt_sd for fill values.")
    try:
        with xr.set_options(arithmetic_join="exact"):
            return np.add(sla, mdt), np.add(sla_sd, mdt_sd) if errors == "sum" else np.hypot(sla_sd, mdt_sd)
    except ValueError as error:
        raise InputError(f"sla and mdt are not at the same places; interpolate mdt to sla first. ({error})") from error
