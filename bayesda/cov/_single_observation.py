"""The increment from one observation, which shows the shape of a covariance."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesda.cov._base import as_covariance
from bayesda.errors import InputError


def _position(axis: pd.Index, label: Any) -> int:
    """The entry with this label, or the nearest one within a step; -1 if there is none."""
    if isinstance(label, str) or len(axis) == 1:
        return axis.get_indexer([label])[0]
    return axis.get_indexer([label], "nearest", tolerance=abs(axis.diff()[1:]).max())[0]


def single_observation(cov: Any, index: Any, innovation: float = 1.0, sd: float = 0.0) -> xr.DataArray:
    """The increment from one direct observation: a column of B, times innovation / (B_ii + sd²).

    Parameters
    ----------
    cov : Covariance
    index : int, tuple of int, or dict
        The observed element of the field; or its coordinates, if the covariance was built from xarray objects.
    innovation : float
        The observation less the background.
    sd : float
        The observation's error.

    Returns
    -------
    xarray.DataArray
        `plot.single_observation` draws it.
    """
    cov, place = as_covariance(cov), index
    try:
        if isinstance(index, dict) and cov.like is not None:
            place = [_position(cov.like.get_index(dim), index[dim]) for dim in cov.like.dims]
        flat = int(np.ravel_multi_index(tuple(np.atleast_1d(place)), cov.field_shape))
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{index} is not one element of a field of shape {cov.field_shape}. Give a place on each of its axes."
        ) from error
    column = cov.matvec(np.eye(1, cov.shape[0], flat)[0])
    if not column[flat] > 0:
        raise InputError(f"The covariance has no variance at {index}, which may be on land. Choose another point.")
    increment = (column * innovation / (column[flat] + sd**2)).reshape(cov.field_shape)
    array = xr.DataArray(increment) if cov.like is None else xr.DataArray(increment, cov.like.coords, cov.like.dims)
    return array.assign_attrs(index=[int(i) for i in np.unravel_index(flat, cov.field_shape)])
