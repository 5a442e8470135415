"""What `observe` knew of its values besides their numbers, kept on the variable's tag for `validate`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesda.terms._interpolating import Axis


@dataclass(frozen=True)
class ValueLayout:
    """The axes and the chain have an entry for each value that is not missing."""

    labels: xr.DataArray | None = None  # in the shape of the values as given, if they came with labels
    axes: Sequence[Axis] = ()  # of the field
    chain: tuple[np.ndarray, np.ndarray] | None = None  # the times and the groups of a `Temporal` correlation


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
