"""What `observe` knew of its values besides their numbers, kept on the variable's tag for `validate`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable

from bayesda.kernels._graphs import is_random
from bayesda.terms._interpolating import Axis, fixed_positions


@dataclass(frozen=True)
class ValueLayout:
    """Arrays have an entry for each value that is not missing."""

    labels: xr.DataArray | None = None  # in the shape of the values as given, if they came with labels
    times: np.ndarray | None = None
    series: np.ndarray | None = None  # a number that the values of one instrument or place share
    positions: dict[str, np.ndarray] = field(default_factory=dict)  # fractional indices along the field's other axes


def labels_like(values: object) -> xr.DataArray | None:
    """Return an array with the axes and the coordinates of a labelled one, which takes no memory."""
    if isinstance(values, pd.Series | pd.DataFrame):
        axes = [own.to_flat_index() for own in values.axes]
        names = [own.name if isinstance(own.name, str) else None for own in axes]
        coords = {
            name or default: own.to_numpy()
            for name, default, own in zip(names, ("index", "column"), axes, strict=False)
        }
        return xr.DataArray(np.broadcast_to(0, values.shape), coords, list(coords))
    return values.copy(data=np.broadcast_to(0, values.shape)) if isinstance(values, xr.DataArray) else None


def positions_of(name: str, axes: Sequence[Axis]) -> dict[str, np.ndarray]:
    """Return nothing if some position is itself unknown."""
    if any(isinstance(axis.where, Variable) and is_random(axis.where) for axis in axes):
        return {}
    return {axis.name: fixed_positions(name, axis) for axis in axes}


def value_layout(
    values: object, positions: dict[str, np.ndarray], chain: tuple[np.ndarray, np.ndarray] | None
) -> ValueLayout:
    """`chain` has the times and the groups of a `Temporal` correlation."""
    positions = dict(positions)
    times = next((positions.pop(name) for name in list(positions) if name.lower() in ("time", "t", "step")), None)
    if chain is not None and times is None and len(positions) < 2:  # on a map, it may run along a track
        return ValueLayout(labels_like(values), chain[0], np.unique(chain[1], return_inverse=True)[1], positions)
    series = None
    if times is not None and positions:
        series = np.unique(np.column_stack(list(positions.values())), axis=0, return_inverse=True)[1].ravel()
    return ValueLayout(labels_like(values), times, series, positions)
