"""Figures of minimisations and forecasts."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesda.density._draws import element_labels
from bayesda.report._maps import forecast_maps
from bayesda.report._style import ANALYSIS, DATA, POSTERIOR, TRUTH, log_scale, panels, say_if_partial, styled
from bayesda.variational._analysis import Analysis

_NARROWEST_MAP = 4  # cells; a shorter axis is more likely one of variables
_COSTS = {
    "J": ("total", DATA),
    "Jb": ("priors", POSTERIOR),
    "Jo": ("observations", ANALYSIS),
    "Jc": ("penalties", TRUTH),
}


@styled
def history(analysis: Analysis) -> Figure:
    """J and its parts by iteration. With inner loops, lines follow those, and dots mark the outer loops."""
    outer, inner = analysis.history, analysis.inner_history
    figure, (axis,) = panels(1, size=(6, 3.2))
    for column, (meaning, colour) in _COSTS.items():
        if column != "J" and not outer[column].any():
            continue
        values = np.append(outer[column].iloc[0], inner[column]) if len(inner) else outer[column]
        axis.plot(values, color=colour, label=f"{column}, {meaning}", linewidth=2.5 if column == "J" else 1.2)
        if len(inner):
            axis.plot(np.searchsorted(inner["outer"], outer.index, "right"), outer[column], ".", color=colour)
    if (outer >= 0).all(axis=None) and outer["J"].iloc[0] > 10 * outer["J"].iloc[-1] > 0:
        axis.set_yscale("log")
        axis.set_ylim(bottom=max(axis.get_ylim()[0], 1e-3 * outer["J"].iloc[-1]))
        log_scale(axis)
    axis.locator_params("x", integer=True)
    axis.set(xlabel="inner iteration" if len(inner) else "iteration", ylabel="cost")
    axis.legend()
    return figure


@styled
def forecast(forecast: xr.Dataset, truth: Any = None) -> Figure:
    """The median and bands of what `bayesda.forecast` returns, for up to six elements of the state.

    A field is drawn as maps of its mean and sd, at up to three times; select a point for its series. `truth`, if
    given, has the shape of the forecast's mean.
    """
    shape = forecast["mean"].shape
    if len(shape) > 2 and min(shape[-2:]) >= _NARROWEST_MAP and "individual" not in forecast["mean"].dims[-2:]:
        return forecast_maps(forecast, truth)
    bands, time = forecast["bands"], forecast["time"]
    labels = element_labels("x", forecast["mean"].isel(time=0))
    values, levels = bands.to_numpy().reshape(len(bands), time.size, -1), bands["quantile"].to_numpy()
    median = forecast["ensemble"].median("member").to_numpy().reshape(time.size, -1)
    wet = np.flatnonzero(~np.isnan(median).all(axis=0))
    chosen = wet[np.unique(np.linspace(0, wet.size - 1, 6).astype(int))]
    figure, axes = panels(chosen.size)
    for axis, i in zip(axes, chosen, strict=True):
        for k in range(len(levels) // 2):
            label = f"{levels[-1 - k] - levels[k]:.0%} of members"
            axis.fill_between(
                time,
                values[k, :, i],
                values[-1 - k, :, i],
                color=POSTERIOR,
                alpha=0.2 + 0.15 * k,
                linewidth=0,
                label=label,
            )
        axis.plot(time, median[:, i], color=POSTERIOR, label="median")
        if truth is not None:
            axis.plot(time, np.reshape(truth, (time.size, -1))[:, i], "--", color=TRUTH, label="truth")
        axis.set(xlabel="time", ylabel=labels[i])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
    say_if_partial(figure, chosen.size, len(labels), "elements")
    return figure
