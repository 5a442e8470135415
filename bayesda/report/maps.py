"""Figures of fields."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesda.errors import InputError
from bayesda.report.style import POSTERIOR, panels, styled

_LAND = "#d9d4c7"


def draw_field(axis: Any, field: Any, label: str = "", limits: tuple[float, float] | None = None) -> None:
    """A line for one dimension, or a map for two, with NaN as land."""
    array = field if isinstance(field, xr.DataArray) else xr.DataArray(np.asarray(field))
    array = (
        array
        if array.dims[0] != "dim_0"
        else array.rename(dict(zip(array.dims[::-1], ("column", "row"), strict=False)))
    )
    if array.ndim == 1:
        axis.plot(array[array.dims[0]], array, color=POSTERIOR)
        axis.set(xlabel=array.dims[0], ylabel=label)
        return
    if array.ndim != 2:
        raise InputError(f"A field to draw has one or two axes, but this has shape {array.shape}. Take a slice.")
    curvilinear = "lon" in array.coords and array["lon"].ndim == 2
    y, x = ("lat", "lon") if curvilinear else array.dims
    low, high = limits or (float(array.min()), float(array.max()))
    signed = low < -0.02 * abs(high) and high > 0.02 * abs(low)
    low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
    colours = plt.get_cmap("RdBu_r" if signed else "viridis").with_extremes(bad=_LAND)
    across, up = (array[name] if array[name].dtype.kind in "fiuM" else np.arange(array[name].size) for name in (x, y))
    mesh = axis.pcolormesh(across, up, array, cmap=colours, vmin=low, vmax=high, shading="nearest", rasterized=True)
    axis.figure.colorbar(mesh, ax=axis, label=label or array.attrs.get("units", ""), shrink=0.85)
    axis.set(xlabel=x, ylabel=y)
    if y == "depth":
        axis.invert_yaxis()
    if (y, x) == ("lat", "lon"):
        axis.set_aspect(1 / np.cos(np.radians(float(array["lat"].mean()))))
    elif (y, x) in (("row", "column"), ("y", "x")) and 0.3 < array.shape[0] / array.shape[1] < 3:
        axis.set_aspect(1)


@styled
def fields(fields: Mapping[str, Any], *, label: str = "", same_scale: bool = False, columns: int = 3) -> Figure:
    """Fields side by side, each under its title.

    Parameters
    ----------
    fields : dict of str to array_like or xarray.DataArray
        Of one or two dimensions. NaN is drawn as land.
    label : str
        For the colour bars. By default, a DataArray's units.
    same_scale : bool
    columns : int
    """
    values = np.concatenate([np.ravel(field) for field in fields.values()])
    figure, axes = panels(len(fields), columns, (3.9, 3.1))
    for axis, (title, field) in zip(axes, fields.items(), strict=True):
        draw_field(axis, field, label, (np.nanmin(values), np.nanmax(values)) if same_scale else None)
        axis.set_title(title)
    return figure
