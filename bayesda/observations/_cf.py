"""Grids, tracks and profiles that follow the CF conventions."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from bayesda._grids import wrapped
from bayesda.observations._axes import candidates
from bayesda.observations._notes import Reading
from bayesda.observations._offsets import offsets_among


def _spread(
    dataset: xr.Dataset, instance: Hashable, sample: Hashable, owners: np.ndarray, reading: Reading
) -> xr.Dataset:
    """Give each sample the values of the instance, such as a profile, that owns it. One with no owner is unused."""
    if (owners >= dataset.sizes[instance]).any() or len(owners) > dataset.sizes[sample]:
        raise reading.error(
            f"its ragged array counts more along {sample!r} or {instance!r} than it holds. Get it again."
        )
    used = np.flatnonzero(owners >= 0)
    reading.note(f"a ragged array: {used.size} along {sample!r} in {dataset.sizes[instance]} along {instance!r}")
    dataset = (
        dataset if instance in dataset.variables else dataset.assign_coords({instance: range(dataset.sizes[instance])})
    )
    return dataset.isel({sample: used}).isel({instance: xr.Variable(sample, owners[used].astype(int))})


def _unragged(dataset: xr.Dataset, reading: Reading) -> xr.Dataset:
    """Indices come first, since a station's profiles are indexed and a profile's levels counted."""
    for key in ("instance_dimension", "sample_dimension"):
        for name in [name for name, variable in dataset.variables.items() if key in variable.attrs]:
            (own,), other, values = dataset[name].dims, dataset[name].attrs[key], dataset[name].to_numpy()
            if other not in dataset.dims or other == own:
                reading.note(f"{name!r} was left as it is: {other!r} is no dimension of its own")
            elif key == "instance_dimension":
                dataset = _spread(dataset.drop_vars([name]), other, own, np.nan_to_num(values, nan=-1), reading)
            else:
                owners = np.repeat(np.arange(values.size), np.nan_to_num(values).astype(int).clip(0))
                dataset = _spread(dataset.drop_vars([name]), own, other, owners, reading)
    return dataset


def _with_named_axes(dataset: xr.Dataset) -> xr.Dataset:
    listed = " ".join(v.encoding.get("coordinates", "") for v in dataset.variables.values())
    found = {axis: candidates(axis, dataset.variables, listed) for axis in ("time", "lat", "lon")}
    chosen = {names[0]: axis for axis, names in found.items() if len(names) == 1}
    taken = {axis: f"{axis}_" for name, axis in chosen.items() if axis in dataset.variables and axis not in chosen}
    for name, axis in list(chosen.items()):
        if name != axis and axis in dataset.dims and axis not in dataset.variables:  # a dimension with no coordinate
            dataset = (
                dataset.swap_dims({axis: name})
                if dataset[name].dims == (axis,)
                else dataset.rename_dims({axis: f"{axis}_"})
            )
    dataset = dataset.rename(taken).set_coords(list(chosen))
    moved = {name: axis for name, axis in chosen.items() if name != axis}
    dataset = dataset.rename({name: f"{axis} " for name, axis in moved.items()})  # in two steps, as they may be swapped
    dataset = dataset.rename({f"{axis} ": axis for axis in moved.values()})
    dims = [dataset[axis].dims for axis in ("lat", "lon") if axis in dataset.coords]
    if len(dims) == 2 and all(len(own) == 1 for own in dims) and dims[0] != dims[1]:
        dataset = dataset.swap_dims(
            {own[0]: axis for own, axis in zip(dims, ("lat", "lon"), strict=True) if own[0] != axis}
        )
    return dataset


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
    dataset = xr.decode_cf(dataset, mask_and_scale=False, decode_times=False, decode_timedelta=False).load()
    dataset = _with_named_axes(_unragged(dataset, reading))
    if offsets := offsets_among(dataset.variables):
        reading.note(f"time is a reference, to which prepare_observations adds each pixel's offset, in {offsets}")
    if "lon" in dataset.indexes and "lat" in dataset.indexes:
        reading.note("a CF grid")
        placed = {axis: np.flatnonzero(dataset[axis].notnull()) for axis in ("lat", "lon")}
        if lost := {
            axis: dataset.sizes[axis] - kept.size for axis, kept in placed.items() if kept.size < dataset.sizes[axis]
        }:
            if not all(kept.size for kept in placed.values()):
                raise reading.error(f"every value of {list(lost)} is missing, or outside its stated valid range.")
            reading.note(f"rows or columns with no valid coordinate were left out: {lost}", doubtful=True)
            dataset = dataset.isel(placed)
        return _order_longitudes(dataset).sortby("lat")
    if "lon" in dataset.coords and dataset["lon"].ndim == 1:
        reading.note("CF tracks or points")
        return dataset.assign_coords(lon=dataset["lon"].variable.copy(data=wrapped(dataset["lon"].to_numpy())))
    return dataset
