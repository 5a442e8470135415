"""Places as fractional positions on a grid, and interpolation to them."""

import itertools
from typing import Any

import numpy as np
from scipy.interpolate import LinearNDInterpolator

from bayesda._grids import is_global, wrapped
from bayesda.errors import InputError

SLACK = 1e-6  # of a cell


def axis_positions(axis: Any, values: Any, longitude: bool = False) -> np.ndarray:
    """NaN outside the axis. Longitudes may follow either convention, and run round a global grid."""
    axis, values = np.asarray(axis), np.asarray(values)
    if axis.dtype.kind in "MO" or values.dtype.kind in "MO":
        try:
            second = np.timedelta64(1, "s")
            axis, values = ((times - axis[0]).astype("m8[us]") / second for times in (axis, values))
        except (TypeError, ValueError):
            raise InputError("Give the grid's times and the observations' both as dates, or both as numbers.") from None
    axis, values = axis.astype(float), values.astype(float)
    if longitude:
        axis = np.unwrap(axis, period=360)
        axis = np.append(axis, axis[0] + np.copysign(360, axis[1] - axis[0])) if is_global(axis) else axis
        values = wrapped(values, axis.min() - SLACK)
    if axis.size == 1:
        return np.where(np.isclose(values, axis[0]), 0.0, np.nan)
    sign = np.sign(axis[-1] - axis[0])
    if not (sign * np.diff(axis) > 0).all():
        raise InputError("A grid's coordinates must rise, or fall, strictly along each axis.")
    slack = SLACK * np.abs(np.diff(axis)).min()
    inside = (values >= axis.min() - slack) & (values <= axis.max() + slack)
    return np.where(inside, np.interp(sign * values, sign * axis, np.arange(axis.size)), np.nan)


def grid_positions(grid_lat: np.ndarray, grid_lon: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Rows and columns, for a grid with coordinates along its axes or, if curvilinear, at every point."""
    if grid_lon.ndim == 1:
        return np.column_stack([axis_positions(grid_lat, lat), axis_positions(grid_lon, lon, longitude=True)])
    west = grid_lon[len(grid_lon) // 2, grid_lon.shape[1] // 2] - 180
    corners = np.column_stack([grid_lat.ravel(), wrapped(grid_lon.ravel(), west)])
    return LinearNDInterpolator(corners, np.indices(grid_lon.shape).reshape(2, -1).T)(lat, wrapped(lon, west))


def interpolation(positions: np.ndarray, water: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices and the multilinear weights of the cells around each position: a sparse operator.

    Land takes no weight, and is never indexed, so it may hold NaN. A row of weights is zero where the
    nearest cell is land.
    """
    positions = np.where(np.abs(positions - np.rint(positions)) < SLACK, np.rint(positions), positions)
    low = np.floor(positions).astype(int)
    fraction = positions - low
    corners = np.array(list(itertools.product(*[(0, 1) if f.any() else (0,) for f in fraction.T])))
    cells = np.moveaxis((low[:, None] + corners) % water.shape, -1, 0)
    weights = np.where(corners, fraction[:, None], 1 - fraction[:, None]).prod(axis=2)
    wet = weights * water[tuple(cells)]
    wet[wet.max(axis=1) < weights.max(axis=1) - SLACK] = 0
    indices = np.ravel_multi_index(tuple(cells), water.shape)
    nearest = np.take_along_axis(indices, wet.argmax(axis=1)[:, None], axis=1)
    return np.where(wet > 0, indices, nearest), wet / wet.sum(axis=1, keepdims=True).clip(1e-300)
