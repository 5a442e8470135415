"""The model's predictions over its observations."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace

from bayesda.density._datasets import data_groups, to_array
from bayesda.density._density import Density
from bayesda.density._draws import element_labels, pooled_draws
from bayesda.density._prediction import predictive_draws
from bayesda.errors import InputError
from bayesda.forward._integrator import runs_behind
from bayesda.kernels._graphs import shape_of, value_of
from bayesda.report._style import DATA, POSTERIOR, panels, styled

_DRAWS = 500
_MOST_PANELS = 12
_LONGEST_SERIES = 400


def _with_gaps(model: pm.Model, rv: Variable, observed: xr.DataArray, bands: np.ndarray) -> tuple[Any, np.ndarray]:
    """PyMC flattens observations among which some are NaN. This gives them, and their bands, their shape back."""
    stem = rv.name.removesuffix("_observed")
    if not {stem, f"{stem}_unobserved"} <= set(model.named_vars) or stem == rv.name:
        return observed, bands
    gaps = model[f"{stem}_unobserved"]
    numbered = {rv: np.arange(observed.size), gaps: np.full(shape_of(gaps), -1)}
    places = value_of(graph_replace(model[stem], {v: pt.constant(n).astype(v.dtype) for v, n in numbered.items()}))
    spread = np.where(places < 0, np.nan, np.vstack([observed, bands])[:, places.astype(int)])
    return to_array(model, stem, spread[0]), spread[1:]


def _times(density: Density, rv: Variable, observed: Any) -> tuple[np.ndarray, str] | None:
    """What to plot a series against: its first dimension's labels, or else the times of its system."""
    first = observed.dims[0]
    labelled = first in density.graph.model.coords
    if labelled and observed[first].dtype.kind in "fM":
        return observed[first].to_numpy(), first
    for run in runs_behind([rv]):
        times = density.fixed_value(run.inputs[1])[1:]
        if times.size == len(observed):
            return times, first if np.array_equal(observed[first], times) and labelled else "time"
    return None


def _series(axis: Any, times: np.ndarray, observed: np.ndarray, bands: np.ndarray) -> None:
    known = ~np.isnan(observed)
    times, observed, bands = times[known], observed[known], bands[:, known]
    if (times[1:] < times[:-1]).any():  # several series end to end
        order = np.argsort(times, kind="stable")
        axis.vlines(
            times[order], bands[0][order], bands[4][order], color=POSTERIOR, alpha=0.35, label="90% of predictions"
        )
    else:
        axis.fill_between(
            times, bands[0], bands[4], color=POSTERIOR, alpha=0.2, linewidth=0, label="90% of predictions"
        )
        axis.fill_between(times, bands[1], bands[3], color=POSTERIOR, alpha=0.35, linewidth=0, label="50%")
        axis.plot(times, bands[2], color=POSTERIOR, linewidth=1)
    axis.plot(times, observed, ".", color=DATA, label="observed")


def _scatter(axis: Any, observed: np.ndarray, bands: np.ndarray) -> None:
    some = np.flatnonzero(~np.isnan(observed))[:: max(1, observed.size // 2000)]
    axis.vlines(observed[some], bands[0][some], bands[4][some], color=POSTERIOR, alpha=0.25, label="90% of predictions")
    axis.plot(observed[some], bands[2][some], ".", color=POSTERIOR, markersize=3)
    axis.axline((observed[some[0]],) * 2, slope=1, color=DATA, linewidth=0.8, label="observed")


@styled
def fit(posterior: Any, model: pm.Model | None = None) -> Figure:
    """Bands of the posterior predictive distribution over the observations.

    A series is drawn against time. Other observations are drawn as predicted against observed.
    """
    density = Density.of(model, jacobian=True)
    draws = pooled_draws(posterior, list(density.graph.named), _DRAWS)
    data, drawings = data_groups(density).get("observed_data", {}), list[tuple[Any, ...]]()
    for rv, observed in zip(density.graph.model.observed_RVs, data.values(), strict=True):
        predicted = predictive_draws(density, rv, draws, np.random.default_rng(0))
        bands = np.nanquantile(predicted.astype(float), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        observed, bands = _with_gaps(density.graph.model, rv, observed, bands)
        narrow = observed.ndim and 1 < len(observed) <= _LONGEST_SERIES and observed[0].size <= _MOST_PANELS
        if narrow and (times := _times(density, rv, observed)):
            values, bands = observed.to_numpy().reshape(len(observed), -1), bands.reshape(5, len(observed), -1)
            for i, label in enumerate(element_labels(str(observed.name), observed[0])):
                drawings.append((label, times[1], _series, (times[0], values[:, i], bands[:, :, i])))
        else:
            drawings.append(
                (
                    f"{observed.name}, predicted",
                    "observed",
                    _scatter,
                    (observed.to_numpy().ravel(), bands.reshape(5, -1)),
                )
            )
    if not drawings:
        raise InputError("The model has no observed variable, so there is no fit to draw.")
    drawings = drawings[:_MOST_PANELS]
    figure, axes = panels(len(drawings), 2 if len(drawings) < 7 else 3, (4.6, 2.8) if len(drawings) < 7 else (3.1, 2.2))
    for axis, (label, against, draw, arguments) in zip(axes, drawings, strict=True):
        draw(axis, *arguments)
        axis.set(xlabel=against, ylabel=label)
        if arguments[0].dtype.kind == "f":
            axis.locator_params("x", nbins=6, integer=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure
