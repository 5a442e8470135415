"""Pairing what `observe` is given with the axes of its field."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from bayesda._grids import agree, declared_layout, water_mask
from bayesda.errors import InputError, warn
from bayesda.kernels._abi import Shape
from bayesda.observations._grids import axis_positions
from bayesda.terms._labels import Labels

LONGITUDES = ("lon", "longitude")
_GEOGRAPHIC = ("lat", "latitude", *LONGITUDES)
_SYNONYMS = {"lat": "y", "latitude": "y", "lon": "x", "longitude": "x"}


def _direction(name: Any) -> str:
    return _SYNONYMS.get(str(name).lower(), str(name))


def _paired(names: Sequence[Any], dims: Sequence[str | None]) -> dict[Any, int]:
    """Give the axis of each name that is a dimension's own, or that runs the same way, as y does with lat."""
    axes = {name: dims.index(name) for name in names if name in dims}
    for name in names:
        alike = [n for n, dim in enumerate(dims) if dim and _direction(dim) == _direction(name)]
        if name not in axes and len(alike) == 1 and alike[0] not in axes.values():
            axes[name] = alike[0]
    return axes


def in_axis_order(names: Sequence[str], labels: Labels) -> list[str]:
    """Return the name for each axis. Those that the field does not know take the remaining axes in turn."""
    by_axis = {axis: name for name, axis in _paired(names, labels.dims).items()}
    others = iter(name for name in names if name not in by_axis.values())
    return [by_axis[axis] if axis in by_axis else next(others) for axis in range(len(names))]


def laid_on(array: Any, labels: Labels, shape: Shape, what: str, whose: str = "the field") -> Any:
    """Return a DataArray's values in the field's order, to broadcast against it. Anything else is as it came.

    A tensor with the model's `dims` counts as one.
    """
    if (layout := declared_layout(array)) is not None:
        places = laid_on(layout.copy(data=np.arange(layout.size).reshape(layout.shape)), labels, shape, what, whose)
        return array if np.array_equal(places, np.arange(layout.size).reshape(layout.shape)) else array.ravel()[places]
    if not isinstance(array, xr.DataArray) or not (axes := _paired(array.dims, labels.dims)):
        return array
    free = [axis for axis in range(len(shape)) if axis not in axes.values()]
    unknown = [dim for dim in array.dims if dim not in axes]
    if len(unknown) > len(free):
        raise InputError(f"{what} has the axes {array.dims}, but the field has only {labels.dims}. Select one slice.")
    named = dict(axes)
    axes |= dict(zip(unknown[::-1], free[::-1], strict=False))
    for dim, axis in named.items():
        own = labels.axis(axis)
        if own is None or dim not in array.coords or dim != labels.dims[axis] or agree(array[dim].to_numpy(), own):
            continue
        if not _is_reordering(array[dim].to_numpy(), own):
            raise InputError(
                f"{what} and {whose} are on different grids: they differ along {dim!r}. Bring them to the same "
                "coordinates, with sel or interp_like."
            )
        array = array.isel({dim: np.argsort(array[dim].to_numpy())[np.argsort(np.argsort(own))]})
    values = array.transpose(*sorted(axes, key=axes.__getitem__)).to_numpy()
    return np.expand_dims(values, [axis for axis in range(len(shape)) if axis not in axes.values()])


def _is_reordering(first: np.ndarray, second: np.ndarray) -> bool:
    is_distinct = np.unique(first).size == first.size
    return is_distinct and not agree(first, second) and agree(np.sort(first), np.sort(second))


def water_of(labels: Labels, shape: Shape, mask: Any, names: Sequence[str], grid: Mapping[str, Any]) -> np.ndarray:
    """Return where both the field's `Background` and the mask have water. `names` serve for axes that have none."""
    water = np.broadcast_to(True, shape) if labels.land is None or mask is True else ~labels.land
    if mask is None or mask is True:
        return water
    dims = [dim or (name if name not in labels.dims else None) for dim, name in zip(labels.dims, names, strict=False)]
    coords = dict(labels.coords)
    for dim in set(grid) & set(getattr(mask, "coords", ())) - set(coords):
        if _is_reordering(mask[dim].to_numpy(), np.asarray(grid[dim])):
            coords[dim] = xr.Variable(dim, np.asarray(grid[dim]))
    laid = laid_on(mask, Labels(tuple(dims) or labels.dims, coords), shape, "The mask")
    given = water_mask(laid)
    expected = shape[len(shape) - given.ndim :]
    spread = () if laid is mask else (1,)
    if given.ndim > len(shape) or any(n not in (m, *spread) for n, m in zip(given.shape, expected, strict=True)):
        raise InputError(f"The mask has shape {np.shape(mask)}, which is not the end of the field's, {shape}.")
    return np.broadcast_to(given, shape) if labels.land is None else water & given


def coordinates_for(name: str, where: Any, labels: Labels, axis: int, grid: Mapping[str, Any]) -> np.ndarray | None:
    """Return the coordinates in which `where` is given, or None if it holds fractional indices."""
    own = labels.axis(axis)
    if name in grid:
        given = None if grid[name] is None else np.asarray(grid[name])
        if given is not None and own is not None and given.ndim == 1 and _is_reordering(given, own):
            raise InputError(f"grid has {name!r} in another order than the field has. Leave it out, or sort it alike.")
        return given
    if own is None:
        return None
    if not isinstance(where, Variable) and where.dtype.kind in "MOUS":
        return own
    if name != labels.dims[axis] or own.dtype.kind not in "fiu" or np.array_equal(own, np.arange(own.size)):
        return None
    is_geographic = name.lower() in _GEOGRAPHIC
    remedy = f"Give grid={{{name!r}: coordinates}}, or grid={{{name!r}: None}} for fractional indices."
    if isinstance(where, Variable):
        if is_geographic:
            return own
        raise InputError(f"at[{name!r}] could hold the field's coordinates or its indices. {remedy}")
    if np.isnan(axis_positions(np.arange(own.size), where)).any() and (is_geographic or _spans(own, where)):
        return own
    if is_geographic and not np.isnan(axis_positions(own, where, name.lower() in LONGITUDES)).any():
        return own
    if is_geographic or _spans(own, where):
        warn(f"at[{name!r}] is read as fractional indices, although the field has such a coordinate. {remedy}")
    return None


def _spans(axis: np.ndarray, where: np.ndarray) -> bool:
    """Tell whether values lie on an axis, and not all in its first cell, as indices do on an axis in metres."""
    steps = np.diff(axis)
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    positions = axis_positions(np.sort(axis), where)
    return not np.isnan(positions).any() and bool(positions.max() >= 1)
