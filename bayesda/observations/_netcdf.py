"""NetCDF files that follow the CF conventions: grids and tracks."""

import warnings

import numpy as np
import xarray as xr

from bayesda._grids import wrapped
from bayesda.observations._notes import MOST_NETCDF_BYTES, Reading

_AXES = {
    "lon": ({"lon", "longitude", "nav_lon"}, {"degrees_east", "degree_east", "degrees_e", "degree_e"}),
    "lat": ({"lat", "latitude", "nav_lat"}, {"degrees_north", "degree_north", "degrees_n", "degree_n"}),
}


def open_netcdf(reading: Reading, signature: bytes) -> xr.Dataset:
    """The file in memory, unpacked and with its times decoded."""
    # The C library reads a classic file that is cut short as if it went on in zeros; SciPy notices.
    engine = "scipy" if signature[:4] in (b"CDF\x01", b"CDF\x02") else "netcdf4"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            with xr.open_dataset(reading.path, engine=engine, decode_times=False, decode_timedelta=False) as opened:
                size = opened.nbytes
                dataset = opened.load() if size <= MOST_NETCDF_BYTES else opened
    except (OSError, ValueError, IndexError, TypeError, RuntimeError) as error:
        raise reading.error(f"this NetCDF file is cut short or damaged ({error}). Get it again.") from None
    reading.require_within(size, MOST_NETCDF_BYTES, "bytes when unpacked")
    for variable in dataset.variables.values():
        if " since " in str(variable.attrs.get("units")):
            if variable.dtype == np.float32:
                variable.encoding.pop("dtype", None)
            variable.attrs["units"] = variable.attrs["units"].removesuffix(" GMT").removesuffix(" UTC")
    wide = {name: v.astype(float) for name, v in dataset.variables.items() if " since " in str(v.attrs.get("units"))}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            return xr.decode_cf(
                dataset.assign(wide), mask_and_scale=False, concat_characters=False, decode_timedelta=False
            )
    except (ValueError, OverflowError) as error:
        raise reading.error(f"its times cannot be decoded. Correct their units or calendar. ({error})") from None


def _mask_invalid(dataset: xr.Dataset, reading: Reading) -> None:
    for name, variable in dataset.data_vars.items():
        attrs, encoding = variable.attrs, variable.encoding
        if variable.dtype.kind != "f" or not {"valid_range", "valid_min", "valid_max"} & set(attrs):
            continue
        bounds = np.array(
            attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]), float
        )
        stated = np.asarray(attrs.get("valid_range", attrs.get("valid_min", attrs.get("valid_max"))))
        if stated.dtype.kind in "iu" and {"scale_factor", "add_offset"} & set(encoding):  # in packed units
            bounds = np.sort((bounds + [-0.5, 0.5]) * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
        if count := int((invalid := (variable < bounds[0]) | (variable > bounds[1])).sum()):
            dataset[name] = variable.where(~invalid)
            reading.note(f"{count} values of {name!r} outside its valid range were read as missing")


def _order_longitudes(dataset: xr.Dataset) -> xr.Dataset:
    """Ascending from the western edge, which lies in [-180, 180); a grid over the date line runs on past 180."""
    longitude = wrapped(dataset["lon"].to_numpy().astype(float))
    distinct, first = np.unique(longitude, return_index=True)
    gaps = np.diff(distinct, prepend=distinct[-1] - 360)
    start = gaps.argmax() if gaps.max() > 1.5 * gaps[0] else 0
    ordered = wrapped(np.roll(distinct, -start), distinct[start])
    return dataset.isel(lon=np.roll(first, -start)).assign_coords(lon=("lon", ordered, dataset["lon"].attrs))


def cf_dataset(dataset: xr.Dataset, reading: Reading) -> xr.Dataset:
    """With its axes named `time`, `lat` and `lon`, and those of a grid ascending."""
    bounds = [v.attrs.pop("bounds", None) for v in dataset.variables.values()]
    dataset = dataset.drop_vars([name for name in bounds if name in dataset.variables])
    for axis, (names, units) in _AXES.items():
        found = [name for name in dataset.variables if str(name).lower() in names]
        found = found or [n for n, v in dataset.variables.items() if str(v.attrs.get("units")).lower() in units]
        if len(found) == 1:
            dataset = dataset.rename({found[0]: axis} if found[0] != axis else {}).set_coords(axis)
            if (
                dataset[axis].ndim == 1
                and str(dataset[axis].dims[0]).lower() in ("x", "y", *names)
                and axis not in dataset.dims
            ):
                dataset = dataset.swap_dims({dataset[axis].dims[0]: axis})
    times = [name for name, v in dataset.variables.items() if "since" in str(v.encoding.get("units"))]
    if "time" not in dataset.variables and len(times) == 1:
        dataset = dataset.rename({times[0]: "time"})
    dataset = dataset.set_coords("time") if "time" in dataset.variables else dataset
    _mask_invalid(dataset, reading)
    if "lon" in dataset.dims and "lat" in dataset.dims:
        reading.note("a CF grid")
        return _order_longitudes(dataset).sortby("lat")
    if "lon" in dataset.coords and dataset["lon"].ndim == 1:
        reading.note("CF tracks or points")
        return dataset.assign_coords(lon=dataset["lon"].copy(data=wrapped(dataset["lon"].to_numpy())))
    return dataset
