"""Figures of validations, profiles and choices of observations."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesda.assessment._choose import Choice
from bayesda.assessment._profile import RISE
from bayesda.assessment._validate import Validation
from bayesda.errors import InputError
from bayesda.report._maps import draw_field, map_coordinates_of
from bayesda.report._style import ANALYSIS, DATA, POSTERIOR, panels, say_if_partial, styled

_MOST_VARIABLES, _MOST_TICKS, _MOST_SERIES, _MOST_MAPS = 4, 16, 8, 6
_MOST_MARKED = 150  # values, beyond which their bars would merge into a band
_NARROWEST_MAP = 4  # cells
_MARKERS = "s^vD<>"


def _draw_predictions(axis: Axes, predictions: xr.Dataset, name: str) -> None:
    """Several series are laid end to end, unless they are the cells of a map."""
    arrays = [predictions[name + end].to_numpy() for end in ("", "_sd", "_observed")]
    is_by_series = arrays[0].ndim > 1 and arrays[0].shape[-1] <= _MOST_SERIES
    mean, sd, observed = (own.ravel("F" if is_by_series else "C") for own in arrays)
    index, is_withheld, is_few = np.arange(mean.size), ~np.isnan(mean), mean.size <= _MOST_MARKED
    axis.vlines(index, mean - 2 * sd, mean + 2 * sd, POSTERIOR, alpha=0.3, lw=2 if is_few else 0.7, label="± 2 sd")
    axis.plot(index, mean, "_" if is_few else ".", color=POSTERIOR, ms=5 if is_few else 1.5, label="predicted")
    size = 4 if is_few else 1.5
    axis.plot(index[is_withheld], observed[is_withheld], ".", color=DATA, ms=size, label="withheld")
    if np.isfinite(observed[~is_withheld]).any():
        axis.plot(index[~is_withheld], observed[~is_withheld], ".", color="0.7", ms=size, label="never withheld")
    axis.set(xlabel=f"value, {'one series after another' if is_by_series else 'in the order given'}", ylabel=name)
    axis.locator_params("x", integer=True)


def _draw_errors(axis: Axes, table: pd.DataFrame) -> None:
    """The last row is that of all groups, which stands apart."""
    places = np.append(np.arange(len(table) - 1), (len(table) - 1) * 1.06 + 0.3)
    axis.plot(places, table["rmse"], "o", color=ANALYSIS, ms=5, label="model")
    for number, column in enumerate(table.filter(like="rmse_")):
        label, marker = column.removeprefix("rmse_").replace("_", " "), _MARKERS[number % len(_MARKERS)]
        axis.plot(places, table[column], marker, color="0.3", mfc="none", ms=6, mew=0.7, label=label)
    shown = [*range(0, len(table) - 1, -(-len(table) // _MOST_TICKS)), len(table) - 1]
    labels = [
        f"{own:g}" if isinstance(own, float) else str(own).removesuffix(" 00:00:00") for own in table.index[shown]
    ]
    is_long = sum(map(len, labels)) > 45
    axis.set_xticks(places[shown], labels, rotation=45 * is_long, ha="right" if is_long else "center")
    axis.set(xlabel="group", ylabel="rms error", ylim=(0, None))


@styled
def validation(validation: Validation) -> Figure:
    """For each variable, the predictions of its withheld values, and each group's error beside the baselines'."""
    if not isinstance(validation, Validation):
        raise InputError(f"Expected what validate returns, but got {type(validation).__name__}.")
    names = validation.table.index.unique("variable")
    figure, axes = panels(2 * min(len(names), _MOST_VARIABLES), size=(5, 3))
    for name, left, right in zip(names, axes[::2], axes[1::2], strict=False):
        _draw_predictions(left, validation.predictions, name)
        _draw_errors(right, validation.table.loc[name])
        for axis in (left, right):
            axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, columnspacing=1, handletextpad=0.3)
    say_if_partial(figure, len(axes) // 2, len(names), "variables")
    return figure


@styled
def profile(profile: xr.Dataset) -> Figure:
    """The cost's rise along what `bayesda.profile` returns, with its interval shaded."""
    values, rise = profile["value"].to_numpy(), (profile["cost"] - profile["cost"].min()).to_numpy()
    figure, (axis,) = panels(1, size=(5, 3.2))
    axis.plot(values, rise, ".-", color=ANALYSIS)
    axis.axhline(RISE, color=DATA, lw=0.7, ls="--")
    axis.axvspan(*np.clip(profile.attrs["interval"], values[0], values[-1]), color=POSTERIOR, alpha=0.12, lw=0)
    if values[0] > 0 and values[-1] > 100 * values[0]:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter("{x:g}")
    title = "95% interval: {:.4g} to {:.4g}".format(*profile.attrs["interval"])
    axis.set(xlabel=profile["value"].attrs["long_name"], ylabel="rise of the least cost", title=title)
    axis.set_ylim(-0.1, max(rise.max(), RISE) * 1.1)
    return figure


def _number(axis: Axes, across: np.ndarray, up: np.ndarray, ranks: np.ndarray) -> None:
    axis.plot(across, up, "o", color=ANALYSIS, mec="white", ms=6)
    for rank, first in zip(*np.unique(ranks, return_index=True), strict=True):
        place, box = (across[first], up[first]), {"fc": "white", "ec": "none", "alpha": 0.8, "pad": 0.8}
        axis.annotate(str(rank), place, (5, 5), textcoords="offset points", color=ANALYSIS, weight="bold", bbox=box)


def _gain_over_time(choice: Choice) -> Figure:
    gains, order = (own.to_numpy().reshape(len(own), -1) for own in (choice.gain, choice.order))
    along = choice.gain[choice.gain.dims[0]]
    figure, (axis,) = panels(1, size=(6, 3.2))
    for series, index in zip(gains.T, np.ndindex(choice.gain.shape[1:]), strict=True):
        names = (f"{choice.gain[dim].to_numpy()[i]}" for dim, i in zip(choice.gain.dims[1:], index, strict=True))
        axis.plot(along, series, label=", ".join(names))
    rows, columns = np.nonzero(order)
    _number(axis, along.to_numpy()[rows], gains[rows, columns], order[rows, columns])
    label = "candidate" if along.name == "candidate_dim_0" else along.name
    axis.set(xlabel=label, ylabel=choice.gain.attrs["long_name"])
    if along.dtype.kind in "fi" and (along % 1 == 0).all():
        axis.locator_params("x", integer=True)
    if gains.shape[1] > 1:
        axis.legend(title="element" if str(choice.gain.dims[-1]).startswith("candidate_") else choice.gain.dims[-1])
    return figure


@styled
def gain(choice: Choice) -> Figure:
    """What each candidate would gain alone, as a map or over time, with the choices numbered.

    Of a stack of maps, those are drawn that hold a choice.
    """
    if not isinstance(choice, Choice):
        raise InputError(f"Expected what choose_observations returns, but got {type(choice).__name__}.")
    if choice.gain[0].size <= (_NARROWEST_MAP if choice.gain.ndim == 2 else _MOST_SERIES):
        return _gain_over_time(choice)
    dims = choice.gain.dims
    plain = {dim: name for dim, name in zip(dims[-2:], ("row", "column"), strict=True) if "candidate_" in str(dim)}
    gains, order = choice.gain.rename(plain), choice.order.to_numpy()
    slices = [index for index in np.ndindex(gains.shape[:-2]) if order[index].any()]
    is_uniform = all(np.array_equal(order[index], order[slices[0]]) for index in np.ndindex(gains.shape[:-2]))
    slices = slices[:1] if is_uniform else slices
    figure, axes = panels(min(len(slices), _MOST_MAPS), 3, (4.4, 3.4))
    for axis, index in zip(axes, slices, strict=False):
        draw_field(axis, gains[index], gains.attrs["long_name"], (0, float(gains.max())))
        cells = np.nonzero(order[index])
        up, across = map_coordinates_of(gains[index], np.array(cells))
        _number(axis, across, up, order[index][cells])
        where = (f"{dim} = {gains[dim].to_numpy()[i]}" for dim, i in zip(dims, index, strict=False))
        axis.set_title("" if is_uniform else ", ".join(where).replace("candidate_dim_", "axis "))
    say_if_partial(figure, len(axes), len(slices), "maps")
    return figure
