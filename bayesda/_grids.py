"""What all code on grids shares: masks, axes that wrap round, and fields whose labels must agree."""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesda._checks import numbers, require_feasible
from bayesda.errors import InputError

EARTH_RADIUS, EARTH_ROTATION, GRAVITY = 6.371e6, 7.2921e-5, 9.81

_NORTHWARD, _EASTWARD = ("y", "lat", "latitude"), ("x", "lon", "longitude")


def require_grid(shape: Sequence[int], fields: int) -> None:
    """Refuse a grid on which that many fields cannot be held."""
    sizes = [int(size) for size in shape]
    what = f"A grid of {' by '.join(f'{size:,}' for size in sizes)} cells"
    require_feasible(what, "Use a coarser grid, or a smaller region.", floats=fields * math.prod(sizes))


def water_mask(mask: Any, fields: int = 3) -> np.ndarray:
    """True on water. NaN is land in a mask of zeros and ones; beside other values, a zero could be either.

    `fields` is the least number of arrays that will be held on this grid; making the mask itself takes three.
    """
    if isinstance(mask, np.ndarray | xr.DataArray):
        require_grid(mask.shape, fields)
    values = numbers(mask, "mask")
    known = values[~np.isnan(values)]
    if known.size < values.size and not np.isin(known, (0, 1)).all():
        raise InputError("mask has NaN beside values other than 0 and 1. For a field, give field.notnull().")
    return np.nan_to_num(values) != 0


def require_upright(mask: Any) -> None:
    """Refuse labels that show a mirrored grid, on which the Earth's rotation would act the wrong way."""
    if not isinstance(mask, xr.DataArray) or mask.ndim != 2:
        return
    names = [str(dim).lower() for dim in mask.dims]
    axes = [mask[dim].to_numpy() for dim, name in zip(mask.dims, names, strict=True) if name in _NORTHWARD + _EASTWARD]
    falls = any(axis.dtype.kind in "fi" and (np.diff(axis) < 0).mean() > 0.5 for axis in axes if axis.size > 1)
    if falls or names[0] in _EASTWARD or names[1] in _NORTHWARD:
        raise InputError(
            f"The rows of mask must run northwards and its columns eastwards, but those of {mask.dims} do not. "
            "Use transpose and sortby, on the mask and on every field."
        )


def periodic_axes(periodic: Any, ndim: int) -> list[bool]:
    """For each axis, whether it wraps round. "x" is the last axis, and "y" the one before it."""
    entries = list(periodic) if np.iterable(periodic) else [periodic]
    known: dict[Any, int] = {}
    for axis, name in zip(range(ndim - 1, -1, -1), "xy", strict=False):
        known |= dict.fromkeys((name, axis, axis - ndim), axis)
    # True and False would pass for axes 1 and 0.
    if any(isinstance(entry, bool | np.bool_) or entry not in list(known) for entry in entries):
        raise InputError(f'periodic lists the horizontal axes that wrap round, such as ["x"] or [-1]; got {periodic}.')
    return [axis in [known[entry] for entry in entries] for axis in range(ndim)]


def open_faces(water: np.ndarray, axis: int, wraps: bool) -> np.ndarray:
    """Whether each cell's far face along `axis` has water on both sides."""
    is_open = water & np.roll(water, -1, axis)
    np.moveaxis(is_open, axis, 0)[-1] &= wraps
    return is_open


def wrapped(longitude: np.ndarray, west: float = -180.0) -> np.ndarray:
    """Longitudes in [west, west + 360); those already there are unchanged to the last bit."""
    return longitude - 360 * np.floor((longitude - west) / 360)


def is_global(longitude: np.ndarray) -> bool:
    return longitude.size > 2 and abs(np.ptp(longitude) * longitude.size / (longitude.size - 1) - 360) < 1e-2


def _shared(first: xr.DataArray, second: xr.DataArray) -> list[Hashable]:
    """In the first's order. The names that xarray makes up for itself say nothing."""
    return [dim for dim in first.dims if dim in second.dims and not re.fullmatch(r"dim_\d+", str(dim))]


def _agree(first: xr.DataArray, second: xr.DataArray, dim: Hashable) -> bool:
    if first.sizes[dim] != second.sizes[dim]:
        return False
    if dim not in first.coords or dim not in second.coords:
        return True
    return agree(first[dim].to_numpy(), second[dim].to_numpy())


def agree(own: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two coordinates are the same."""
    if own.shape != other.shape:
        return False
    if {own.dtype.kind, other.dtype.kind} <= set("fiu"):  # one of them may have been stored in single precision
        return np.allclose(own, other, rtol=1e-6, atol=1e-6 * np.ptp(own)) or np.array_equal(own, other, equal_nan=True)
    return np.array_equal(own, other, equal_nan=own.dtype.kind in "mM" and other.dtype.kind in "mM")


def declared_layout(tensor: Any) -> xr.DataArray | None:
    """Return zeros with the labels of a model's variable, or of arithmetic on one. None for anything else."""
    if not hasattr(tensor, "owner") or not tensor.ndim:
        return None
    import pymc as pm  # here, since readers use this module and should start without PyMC
    from pytensor.tensor.elemwise import Elemwise

    if (model := pm.Model.get_context(error_if_none=False)) is None:
        return None
    dims = model.named_vars_to_dims.get(tensor.name) if model.named_vars.get(tensor.name) is tensor else None
    if dims and None not in dims:
        shape = [int(model.dim_lengths[dim].eval()) for dim in dims]
        coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
        return xr.DataArray(np.broadcast_to(0.0, shape), coords, dims)
    operands = tensor.owner.inputs if tensor.owner and isinstance(tensor.owner.op, Elemwise) else []
    return next((layout for layout in map(declared_layout, operands) if layout is not None), None)


def aligned(field: Any, like: Any, what: str) -> Any:
    """`field` with the axes that it shares with `like` in the same order, if both are labelled.

    A tensor is labelled by the `dims` that the enclosing model gives it.
    """
    if isinstance(like, xr.DataArray) and (layout := declared_layout(field)) is not None:
        return field.transpose([layout.dims.index(dim) for dim in aligned(layout, like, what).dims])
    if not isinstance(field, xr.DataArray) or not isinstance(like, xr.DataArray):
        return field
    shared = _shared(like, field)
    if differing := [dim for dim in shared if not _agree(field, like, dim)]:
        raise InputError(
            f"{what} are on different grids: they differ along {differing}. Bring one to the other's coordinates, "
            "with sortby or interp_like."
        )
    order = iter(shared)
    return field.transpose(*(next(order) if dim in shared else dim for dim in field.dims))


def laid_out_alike(first: xr.DataArray | None, second: xr.DataArray | None) -> bool:
    """Whether no labels tell against pairing two fields element by element."""
    if first is None or second is None:
        return True
    shared = _shared(first, second)
    return shared == _shared(second, first) and all(_agree(first, second, dim) for dim in shared)
