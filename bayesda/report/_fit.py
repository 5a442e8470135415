"""The model's predictions over its observations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph import Apply, Variable

from bayesda.density._datasets import data_groups, to_array
from bayesda.density._density import Density
from bayesda.density._draws import element_labels, pooled_draws
from bayesda.density._gaps import as_given
from bayesda.density._prediction import Draws, evaluate_on_draws, predictive_draws
from bayesda.errors import InputError
from bayesda.forward._integrator import runs_behind
from bayesda.report._style import DATA, POSTERIOR, panels, say_if_partial, styled
from bayesda.sampling._continuation import carried_on, direct_runs
from bayesda.variational._analysis import Analysis, solution_of

_DRAWS, _LAPLACE_DRAWS = 500, 300
_MOST_PANELS = 12
_LONGEST_SERIES = 400
_CURVE, _CURVE_DRAWS = 300, 50
_NINETY = 1.645
_MOST_BARS = 2000
_CUTS = 8  # times at which the order of a series is tested


def _with_gaps(density: Density, rv: Variable, observed: xr.DataArray, bands: np.ndarray) -> tuple[Any, np.ndarray]:
    """Give observations among which some were missing, and their bands, their shape back."""
    model = density.graph.model
    name, values = as_given(model, rv, observed.to_numpy(), np.nan)
    return to_array(density, name, values), as_given(model, rv, bands, np.nan)[1]


def _is_in_order(density: Density, rv: Variable, run: Apply, draws: Draws) -> bool:
    """Tell whether the observations follow the run's times, in that none depends on a later state than its own."""
    try:
        expected = mean(rv)
    except (NotImplementedError, UndefinedMomentException):
        return True
    first = {name: values[:1] for name, values in draws.items()}
    (path,) = evaluate_on_draws(density, run.outputs[:1], first)[0]
    cuts = np.unique(np.linspace(1, len(path), _CUTS + 1).astype(int))  # the last changes nothing
    paths = np.array([np.concatenate([path[:cut], 1.01 * path[cut:]]) for cut in cuts])
    (values,) = evaluate_on_draws(density, [expected], first, {run.outputs[0]: paths}, np.zeros(cuts.size, int))
    values = as_given(density.graph.model, rv, values, 0.0)[1]
    return all(
        np.array_equal(own[:cut], values[-1, :cut], equal_nan=True) for cut, own in zip(cuts, values, strict=True)
    )


def _times(density: Density, rv: Variable, observed: Any, draws: Draws) -> tuple[np.ndarray, str] | None:
    """What to plot a series against: its first dimension's labels, or else the times of its system."""
    first = observed.dims[0]
    labelled = first in density.graph.model.coords
    if labelled and observed[first].dtype.kind in "fM":
        return observed[first].to_numpy(), first
    for run in runs_behind([rv]):
        times = density.fixed_value(run.inputs[1])[1:]
        if times.size == len(observed) and (run not in direct_runs(rv) or _is_in_order(density, rv, run, draws)):
            return times, first if np.array_equal(observed[first], times) and labelled else "time"
    return None


@dataclass
class Panel:
    """One series, or all of a variable that is not a few series."""

    label: str
    observed: np.ndarray
    bands: np.ndarray  # the quantiles of the predictions, at the observations
    times: np.ndarray | None = None
    against: str = "observed"
    curve: tuple[np.ndarray, np.ndarray] | None = None  # close times, and the expected value at each


def _curves(density: Density, rv: Variable, draws: Draws, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Close times that include `times`, and the median of the expected value there; None if it has no such values."""
    runs = runs_behind([rv])
    if not runs or not np.array_equal(density.fixed_value(runs[0].inputs[1])[1:], times) or times.size > _CURVE / 2:
        return None
    close = np.union1d(times, np.linspace(times[0], times[-1], _CURVE))
    if (method := runs[0].op.solver.method).discrete:
        close = np.unique(np.rint((close - times[0]) / method.dt)) * method.dt + times[0]
    some = {name: values[:: max(1, len(values) // _CURVE_DRAWS)] for name, values in draws.items()}
    try:
        values, _ = carried_on(density, mean(rv), close, some)
    except (InputError, NotImplementedError, UndefinedMomentException):
        return None
    return close, np.median(values, axis=0).reshape(close.size, -1)


def predictions(posterior: Any, model: pm.Model | None) -> list[Panel]:
    if isinstance(posterior, Analysis):
        density = solution_of(posterior).density if model is None else Density.of(model, jacobian=True)
        posterior = posterior.sample(_LAPLACE_DRAWS, random_seed=0, var_names=list(density.graph.slices))
    else:
        density = Density.of(model, jacobian=True)
    draws = pooled_draws(posterior, list(density.graph.named), _DRAWS)
    data, found = data_groups(density).get("observed_data", {}), list[Panel]()
    for rv, observed in zip(density.graph.model.observed_RVs, data.values(), strict=True):
        predicted = predictive_draws(density, rv, draws, np.random.default_rng(0))
        bands = np.nanquantile(predicted.astype(float), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        observed, bands = _with_gaps(density, rv, observed, bands)
        narrow = observed.ndim and 1 < len(observed) <= _LONGEST_SERIES and observed[0].size <= _MOST_PANELS
        if not (narrow and (times := _times(density, rv, observed, draws))):
            found.append(Panel(str(observed.name), observed.to_numpy().ravel(), bands.reshape(5, -1)))
            continue
        values, bands = observed.to_numpy().reshape(len(observed), -1), bands.reshape(5, len(observed), -1)
        curves = _curves(density, rv, draws, times[0]) if len(found) < _MOST_PANELS else None
        for i, label in enumerate(element_labels(str(observed.name), observed[0])):
            found.append(Panel(label, values[:, i], bands[:, :, i], *times, curves and (curves[0], curves[1][:, i])))
    if not found:
        raise InputError("The model has no observed variable, so there is no fit to draw.")
    return found


def _along_the_curve(times: np.ndarray, bands: np.ndarray, close: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Between the observations, each band keeps its distance from the curve, or its ratio if all is positive."""
    there = np.interp(times, close, curve)
    as_ratios = (bands >= 0).all() and (curve > 0).all()
    apart = np.array([np.interp(close, times, band / there if as_ratios else band - there) for band in bands])
    return curve * apart if as_ratios else curve + apart


def _series(axis: Any, panel: Panel, times: np.ndarray) -> None:
    known = ~np.isnan(panel.observed)
    times, bands = times[known], panel.bands[:, known]
    if (times[1:] < times[:-1]).any():  # several series end to end
        axis.vlines(times, bands[0], bands[4], color=POSTERIOR, alpha=0.35, label="90% of predictions")
        return
    if panel.curve is not None:
        times, bands = panel.curve[0], _along_the_curve(times, bands, *panel.curve)
    axis.fill_between(times, bands[0], bands[4], color=POSTERIOR, alpha=0.2, linewidth=0, label="90% of predictions")
    axis.fill_between(times, bands[1], bands[3], color=POSTERIOR, alpha=0.35, linewidth=0, label="50%")
    axis.plot(times, bands[2] if panel.curve is None else panel.curve[1], color=POSTERIOR, linewidth=1)


def _known(panel: Panel) -> np.ndarray:
    return np.flatnonzero(~np.isnan(panel.observed))


def _scatter(axis: Any, panel: Panel) -> None:
    """Every observation has its point, so that no outlier is hidden. More bars would only merge."""
    observed, bands = panel.observed[_known(panel)], panel.bands[:, _known(panel)]
    some = slice(None, None, max(1, observed.size // _MOST_BARS))
    axis.vlines(observed[some], bands[0, some], bands[4, some], color=POSTERIOR, alpha=0.25, label="90% of predictions")
    axis.plot(observed, bands[2], ".", color=POSTERIOR, markersize=3)
    axis.axline((observed[0],) * 2, slope=1, color=DATA, linewidth=0.8, label="observed")


def _axes_for(found: list[Panel], height: float) -> tuple[Figure, list[Any]]:
    few, count = len(found) < 7, min(len(found), _MOST_PANELS)
    figure, axes = panels(count, 2 if few else 3, (4.6, height) if few else (3.1, 0.8 * height))
    say_if_partial(figure, count, len(found), "series")
    for axis, panel in zip(axes, found, strict=False):
        if panel.times is None or panel.times.dtype.kind == "f":
            axis.locator_params("x", nbins=6, integer=True)
    return figure, axes


@styled
def fit_figure(found: list[Panel]) -> Figure:
    figure, axes = _axes_for(found, 2.8)
    for axis, panel in zip(axes, found, strict=False):
        if panel.times is None:
            _scatter(axis, panel)
        else:
            _series(axis, panel, panel.times)
            axis.plot(panel.times, panel.observed, ".", color=DATA, label="observed")
        axis.set(xlabel=panel.against, ylabel=f"{panel.label}, predicted" if panel.times is None else panel.label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


@styled
def residual_figure(found: list[Panel]) -> Figure:
    figure, axes = _axes_for(found, 2.0)
    for axis, panel in zip(axes, found, strict=False):
        low, _, middle, _, high = panel.bands[:, some := _known(panel)]
        miss = panel.observed[some] - middle
        reach = np.where(miss > 0, high - middle, middle - low)
        scaled = _NINETY * np.divide(miss, reach, out=np.where(miss == 0, 0, np.nan), where=reach > 0)
        axis.axhspan(-_NINETY, _NINETY, color=POSTERIOR, alpha=0.2, linewidth=0, label="90% of predictions")
        axis.axhline(0, color=POSTERIOR, linewidth=1)
        axis.plot(middle if panel.times is None else panel.times[some], scaled, ".", color=DATA)
        axis.set(xlabel="predicted" if panel.times is None else panel.against, ylabel=panel.label)
    figure.suptitle("Observed less predicted, in standard deviations.\nAbout 90% should lie in the band.", fontsize=9)
    return figure


def fit(posterior: Any, model: pm.Model | None = None) -> Figure:
    """Bands of the posterior predictive distribution over the observations.

    A series is drawn against time, about the model's own curve. Others are drawn as predicted against observed.
    `posterior` may be an `Analysis`, which gives Laplace draws and its own model.
    """
    return fit_figure(predictions(posterior, model))
