"""Figures of fields."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from scipy.ndimage import map_coordinates

from bayesda._grids import wrapped
from bayesda.errors import InputError
from bayesda.ocean._eddies import anomaly, detect_eddies
from bayesda.report._style import DATA, POSTERIOR, panels, say_if_partial, styled

_LAND = "#d9d4c7"
_INK = 40  # the dots' size times the root of their number, so that many do not hide the map
_MOST_TIMES, _MOST_SLICES = 3, 3


def _axes_of(array: xr.DataArray) -> list[tuple[Any, np.ndarray]]:
    """Give the name and the coordinate that run up a map, and then those that run across it."""
    names = ("lat", "lon") if "lon" in array.coords and array["lon"].ndim == 2 else array.dims
    axes = [array[name].transpose(*array.dims, missing_dims="ignore").to_numpy() for name in names]
    return [
        (n, axis if axis.dtype.kind in "fiuM" else np.arange(axis.size)) for n, axis in zip(names, axes, strict=True)
    ]


def map_coordinates_of(field: xr.DataArray, places: np.ndarray) -> list[np.ndarray]:
    """Return how far up a field's map these fractional rows and columns lie, and how far across."""
    return [
        map_coordinates(values.astype(float), places if values.ndim == 2 else places[[n]], order=1, mode="nearest")
        if values.dtype.kind != "M"
        else values[np.rint(places[n]).astype(int)]
        for n, (_, values) in enumerate(_axes_of(field))
    ]


def mark_places(axis: Any, field: xr.DataArray, places: np.ndarray) -> None:
    """Put a dot on a field's map at each of these fractional rows and columns."""
    up, across = map_coordinates_of(field, places)
    size = np.clip(_INK / np.sqrt(places.shape[1]), 0.5, 4)
    axis.plot(across, up, "o", color=DATA, ms=size, mec="white", mew=size / 8, label="observed", rasterized=True)


def draw_field(axis: Any, field: Any, label: str = "", limits: tuple[float, float] | None = None) -> None:
    """A line for one dimension, or a map for two, with NaN as land."""
    array = field if isinstance(field, xr.DataArray) else xr.DataArray(np.asarray(field))
    if array.ndim not in (1, 2):
        raise InputError(f"A field to draw has one or two axes, but this has shape {array.shape}. Take a slice.")
    if all(str(dim).startswith("dim_") for dim in array.dims):  # xarray's own names
        array = array.rename(dict(zip(array.dims[::-1], ("column", "row"), strict=False)))
    if array.ndim == 1:
        axis.plot(array[array.dims[0]], array, color=POSTERIOR)
        axis.set(xlabel=array.dims[0], ylabel=label)
        return
    (y, up), (x, across) = _axes_of(array)
    low, high = limits or (float(array.min()), float(array.max()))
    signed = low < -0.02 * abs(high) and high > 0.02 * abs(low)
    low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
    colours = plt.get_cmap("RdBu_r" if signed else "viridis").with_extremes(bad=_LAND)
    mesh = axis.pcolormesh(across, up, array, cmap=colours, vmin=low, vmax=high, shading="nearest", rasterized=True)
    axis.figure.colorbar(mesh, ax=axis, label=label or array.attrs.get("units", ""), shrink=0.85)
    axis.set(xlabel=x, ylabel=y)
    if y == "depth":
        axis.invert_yaxis()
    if (y, x) == ("lat", "lon"):
        axis.set_aspect(1 / np.cos(np.radians(float(array["lat"].mean()))))
        axis.locator_params("x", nbins=5)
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


def forecast_maps(forecast: xr.Dataset, truth: Any) -> Figure:
    """Draw a column for each of a few times, and rows for the mean, the sd and any error, each on one scale."""
    mean = forecast["mean"]
    layers = {"mean": mean, "sd": forecast["sd"]}
    if truth is not None:
        layers["mean less truth"] = mean.copy(data=mean.to_numpy() - np.reshape(np.asarray(truth), mean.shape))
    times = np.unique(np.linspace(0, len(mean) - 1, _MOST_TIMES).round().astype(int))
    when = forecast["date" if "date" in forecast.coords else "time"].to_numpy()[times]
    if when.dtype.kind == "M":
        when = np.datetime_as_string(when, "auto")
    slices = list(itertools.islice(np.ndindex(mean.shape[1:-2]), _MOST_SLICES))
    figure, axes = panels(len(slices) * len(layers) * times.size, times.size, (3.9, 3.1))
    unused = iter(axes)
    for index, (title, layer) in itertools.product(slices, layers.items()):
        where = "".join(f", {mean[dim].to_numpy()[i]}" for dim, i in zip(mean.dims[1:-2], index, strict=True))
        row = layer[(times, *index)]
        for field, time in zip(row, when, strict=True):
            draw_field(axis := next(unused), field, limits=(float(row.min()), float(row.max())))
            axis.set_title(f"{title}{where}, at {f'{time:g}' if when.dtype.kind == 'f' else time}")
    say_if_partial(figure, len(slices) * times.size, math.prod(mean.shape[:-2]), "maps")
    return figure


@styled
def single_observation(increment: xr.DataArray) -> Figure:
    """What `cov.single_observation` returns, as maps through the observed point, which is marked.

    A first axis of up to five entries is taken for variables, each with a panel of its own. A further axis
    before the last two is taken for levels, and adds a vertical section.
    """
    index = list(increment.attrs["index"])
    by_variable = increment.ndim > 3 or (
        increment.ndim == 3 and (len(increment) <= 5 or increment.dims[0] == "variable")
    )
    names = increment[increment.dims[0]].to_numpy() if by_variable else [""]
    place, views = index[by_variable:], []
    for name, field in zip(names, increment if by_variable else [increment], strict=True):
        title = f"variable {name}" if isinstance(name, np.integer) else str(name)
        views.append((title, field[tuple(place[:-2])], place[-2:]))
        if field.ndim == 3:
            views.append((f"{title} section".strip(), field[:, place[1]], place[::2]))
    figure, axes = panels(len(views), 2 if increment.ndim - by_variable == 3 else 3, (3.9, 3.1))
    for axis, (title, field, point) in zip(axes, views, strict=True):
        draw_field(axis, field, "increment", (-(size := float(abs(field).max()) or 1), size))
        marks = [field[dim].to_numpy()[i] for dim, i in zip(field.dims, point, strict=True)]
        axis.plot(*(marks[::-1] if field.ndim == 2 else [marks[0], field[point[0]]]), "k+")
        axis.set_title(title)
    return figure


@styled
def eddies(fields: Mapping[str, xr.DataArray], **options: Any) -> Figure:
    """Maps of sea level anomaly, with a circle of each eddy's area: solid for anticyclones, dashed for cyclones.

    `options` are those of `ocean.detect_eddies`.
    """
    anomalies = {title: anomaly(field, options.get("highpass")) for title, field in fields.items()}
    size = max(float(abs(field).quantile(0.998)) for field in anomalies.values())
    figure, axes = panels(len(fields), 3, (4.2, 3.6))
    for axis, (title, field) in zip(axes, anomalies.items(), strict=True):
        draw_field(axis, field, "m", (-size, size))
        found = detect_eddies(fields[title], **options)
        for eddy in found.itertuples():
            across = 2 * np.sqrt(eddy.area / np.pi) / 111.2
            centre = (float(wrapped(eddy.lon, float(field["lon"][0]) - 1)), eddy.lat)
            style = "-" if eddy.polarity == "anticyclonic" else "--"
            axis.add_artist(
                Ellipse(
                    centre, across / np.cos(np.radians(eddy.lat)), across, fill=False, linestyle=style, linewidth=0.7
                )
            )
        axis.set_title(f"{title} (eddies: {len(found)})")
    return figure
