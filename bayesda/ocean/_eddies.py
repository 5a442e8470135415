"""Finding eddies in a map of sea level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from scipy.interpolate import RBFInterpolator
from scipy.optimize import linear_sum_assignment

from bayesda._grids import EARTH_RADIUS, is_global, wrapped
from bayesda.errors import InputError
from bayesda.ocean._altimetry import as_map, blurred, cell_sizes, smooth

_METRES = {"m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0, "cm": 0.01, "mm": 0.001}
_NEIGHBOURS = [(j, i) for j in (-1, 0, 1) for i in (-1, 0, 1) if j or i]
_ISLAND_AREA = 1e10  # square metres; an eddy may lie over an island smaller than this
_SMOOTHING = 12e3  # metres, the sd of the light smoothing


def _over_islands(values: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Small islands filled by a thin plate, so that one does not cut an eddy into pieces."""
    filled, (labels, _) = values.copy(), ndimage.label(np.isnan(values), np.ones((3, 3)))
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        near = tuple(slice(max(0, part.start - 2), part.stop + 2) for part in box)
        island, water = labels[near] == number, labels[near] == 0
        at_edge = any(part.start == 0 or part.stop == n for part, n in zip(box, values.shape, strict=True))
        if not at_edge and area[near][island].sum() < _ISLAND_AREA and water.sum() < 3000:
            filled[near][island] = RBFInterpolator(np.argwhere(water), values[near][water])(np.argwhere(island))
    return filled


def _shifted(values: np.ndarray, step: tuple[int, int], wraps: bool, outside: float) -> np.ndarray:
    padded = np.pad(values, ((1, 1), (0, 0)), constant_values=outside)
    padded = (
        np.pad(padded, ((0, 0), (1, 1)), "wrap") if wraps else np.pad(padded, ((0, 0), (1, 1)), constant_values=outside)
    )
    return padded[1 + step[0] : 1 + step[0] + values.shape[0], 1 + step[1] : 1 + step[1] + values.shape[1]]


def _summits(height: np.ndarray, dy: float, dx: np.ndarray, wraps: bool) -> np.ndarray:
    """For each cell, the flat index of the summit that steepest ascent reaches."""
    cells = np.arange(height.size).reshape(height.shape)
    uphill, steepest = cells.copy(), np.zeros(height.shape)
    for step in _NEIGHBOURS:
        other = _shifted(cells, step, wraps, -1)
        slope = (_shifted(height, step, wraps, np.nan) - height) / np.hypot(step[0] * dy, step[1] * dx)
        better = (slope > steepest) | ((slope == 0) & (steepest == 0) & (other > uphill))  # a plateau has one summit
        uphill[better], steepest[better] = other[better], slope[better]
    summit = uphill.ravel()
    while (summit[summit] != summit).any():
        summit = summit[summit]
    return summit.reshape(height.shape)


def _vertex(height: np.ndarray, step: tuple[int, int], wraps: bool) -> np.ndarray:
    """Where the parabola through each cell and its two neighbours peaks, in cells."""
    ahead, behind = (_shifted(height, (sign * step[0], sign * step[1]), wraps, np.nan) for sign in (1, -1))
    bend = 2 * height - ahead - behind
    return np.divide(ahead - behind, 2 * bend, out=np.zeros(height.shape), where=bend > 0)


def _highs(field: xr.DataArray, height: np.ndarray, threshold: float) -> pd.DataFrame:
    lat, lon = field["lat"].to_numpy(), field["lon"].to_numpy()
    (dy, dx), wraps = cell_sizes(lat, lon), is_global(lon)
    label = np.where(height > threshold, _summits(height, dy, dx, wraps), -1)
    rim = np.any([_shifted(label, step, wraps, -1) != label for step in _NEIGHBOURS if 0 in step], axis=0)
    # A rise that ends at a coast or at the map's edge is a slope, and no closed contour goes round it.
    enclosed = np.all([np.isfinite(_shifted(height, step, wraps, np.nan)) for step in _NEIGHBOURS], axis=0)
    water, inside = field.notnull().to_numpy(), (label >= 0) & enclosed.ravel()[label]
    cells = pd.DataFrame(
        {"area": (water * dy * dx / 1e6)[inside], "cells": water[inside], "edge": np.where(rim, height, np.nan)[inside]}
    )
    eddies = cells.groupby(label[inside]).agg({"area": "sum", "cells": "sum", "edge": "mean"})
    row, column = np.unravel_index(eddies.index.to_numpy(), height.shape)
    d_lat, d_lon = np.diff(lat).mean(), np.diff(lon).mean()
    columns = {
        "lon": wrapped(lon[column] + d_lon * _vertex(height, (0, 1), wraps)[row, column]),
        "lat": lat[row] + d_lat * _vertex(height, (1, 0), wraps)[row, column],
        "amplitude": height[row, column] - eddies["edge"].to_numpy(),
        "area": eddies["area"].to_numpy(),
        "square_degrees": eddies["cells"].to_numpy() * d_lat * d_lon,
    }
    return pd.DataFrame(columns)


def anomaly(field: Any, highpass: float | None) -> xr.DataArray:
    """A map in metres, less its scales longer than `highpass` kilometres; or else less its median."""
    field = as_map(field)
    units = str(field.attrs.get("units", "m")).lower()
    if units not in _METRES:
        raise InputError(f"Eddies are found in sea level, in m, cm or mm, but {field.name!r} is in {units!r}.")
    field = field * _METRES[units]
    return (field - (field.median() if highpass is None else smooth(field, highpass))).assign_attrs(units="m")


def detect_eddies(
    field: xr.DataArray, *, highpass: float | None = None, threshold: float = 0.01, min_amplitude: float = 0.02
) -> pd.DataFrame:
    """The eddies in a map of sea level anomaly.

    Heights count from the map's median, or from its large scales with `highpass`, and are lightly smoothed (sd 12 km).
    An eddy is all the cells beyond `threshold` from which steepest ascent leads to one extremum. So its edge is the
    contour of `threshold`, or the divide to a neighbour. That encloses more than the outermost closed contour, which
    some trackers use. A global map wraps round, and islands under 10,000 km² are bridged.

    Parameters
    ----------
    field : xarray.DataArray, with dimensions lat and lon
        NaN on land. In metres, unless its units say cm or mm.
    highpass : float, optional
        First take out wavelengths over this many kilometres. Absolute sea level, which slopes, needs it; 700 is usual.
    threshold : float
        In metres.
    min_amplitude : float
        In metres: the data's error.

    Returns
    -------
    pandas.DataFrame
        Strongest first: `lon` and `lat` of the extremum; `polarity`, anticyclonic for a high and cyclonic for a
        low; `amplitude`, from the mean of its edge to the extremum (m); `area` (km²); and `square_degrees`.
    """
    if not (threshold >= 0 and min_amplitude >= 0):
        raise InputError("threshold and min_amplitude are sizes in metres, and cannot be negative.")
    field = anomaly(field, highpass)
    dy, dx = cell_sizes(field["lat"], field["lon"])
    filled = field.copy(data=_over_islands(field.to_numpy(), np.broadcast_to(dy * dx, field.shape)))
    height = np.where(filled.notnull(), blurred(filled, _SMOOTHING / dy, _SMOOTHING / dx), np.nan)
    signs = {"anticyclonic": 1, "cyclonic": -1}
    eddies = pd.concat([_highs(field, sign * height, threshold).assign(polarity=name) for name, sign in signs.items()])
    eddies = eddies[eddies["amplitude"] > min_amplitude].sort_values("amplitude", ascending=False, ignore_index=True)
    return eddies[["lon", "lat", "polarity", "amplitude", "area", "square_degrees"]]


def match_eddies(found: pd.DataFrame, reference: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each table that are paired, one to one: of like polarity, and within the reference eddy's radius."""
    (lat, lon), (own_lat, own_lon) = (
        np.radians(table[["lat", "lon"]].to_numpy(float)).T for table in (reference, found)
    )
    own_lat, own_lon = own_lat[:, None], own_lon[:, None]
    haversine = np.sin((own_lat - lat) / 2) ** 2 + np.cos(own_lat) * np.cos(lat) * np.sin((own_lon - lon) / 2) ** 2
    reach = (
        2
        * EARTH_RADIUS
        / 1e3
        * np.arcsin(np.sqrt(haversine.clip(0, 1)))
        / np.sqrt(reference["area"].to_numpy() / np.pi)
    )
    allowed = (reach < 1) & (found["polarity"].to_numpy()[:, None] == reference["polarity"].to_numpy())
    rows, columns = linear_sum_assignment(np.where(allowed, reach, 1e6))
    return rows[allowed[rows, columns]], columns[allowed[rows, columns]]


def eddy_table(fields: Mapping[str, xr.DataArray], *, reference: Any = None, **options: Any) -> pd.DataFrame:
    """Score maps, such as the prior, the analysis and the observations, by their eddies.

    Parameters
    ----------
    fields : dict of xarray.DataArray
    reference : str or pandas.DataFrame, optional
        The name of one of the fields, or a table of eddies with `lon`, `lat`, `polarity` and `area` (km²).
    **options
        Those of `detect_eddies`.

    Returns
    -------
    pandas.DataFrame
        The `count`, the `mean_amplitude` (m), and the `mean_area` and `total_area` (square degrees). Counts can agree
        for different eddies, so a `reference` adds the `recall` (the share of its eddies that are found) and the
        `precision` (the share of those found that are its own). Eddies are paired one to one, if they have one polarity
        and the centre lies within the reference eddy's radius.
    """
    tables = {name: detect_eddies(field, **options) for name, field in fields.items()}
    known = tables.get(reference) if isinstance(reference, str) else reference
    if reference is not None and not {"lon", "lat", "polarity", "area"} <= set(getattr(known, "columns", ())):
        raise InputError(f"reference must be one of {list(fields)}, or a table with lon, lat, polarity and area.")
    rows = {}
    for name, eddies in tables.items():
        rows[name] = {
            "count": len(eddies),
            "mean_amplitude": eddies["amplitude"].mean(),
            "mean_area": eddies["square_degrees"].mean(),
            "total_area": eddies["square_degrees"].sum(),
        }
        if known is not None:
            matched = len(match_eddies(eddies, known)[0])
            rows[name] |= {"recall": matched / (len(known) or np.nan), "precision": matched / (len(eddies) or np.nan)}
    return pd.DataFrame.from_dict(rows, "index")
