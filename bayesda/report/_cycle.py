"""The figures and the page of a cycle."""

import functools
import itertools
from collections.abc import Callable, Iterator

import matplotlib.dates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesda.cycling._health import skill
from bayesda.report._maps import fields
from bayesda.report._page import Heading, page
from bayesda.report._style import ANALYSIS, DATA, POSTERIOR, panels, styled

_MOST_POINTS = 200  # a longer record is drawn as means over several windows
_MOST_UNKNOWNS, _MOST_SLICES, _BINS = 4, 3, 50
_BACKGROUND, _ANALYSIS, _WEIGHT = "_background_departure", "_analysis_departure", "_weight"


def _unknowns(result: xr.Dataset) -> list[str]:
    names = [str(name) for name in result.data_vars if f"{name}_sd" in result and result[name].ndim == 1]
    return names[:_MOST_UNKNOWNS]


def _along_time(axis: Axes, series: xr.DataArray, label: str, colour: str, squared: bool = False) -> None:
    means = (series ** (1 + squared)).coarsen(time=-(-series.size // _MOST_POINTS), boundary="pad").mean()
    axis.plot(means["time"], means ** (1 / (1 + squared)), ".-", color=colour, label=label, linewidth=1, markersize=2)


@styled
def cycle(result: xr.Dataset) -> Figure:
    """Draw how a cycle went: its misses, their bias, its observations, and what it has learnt.

    Parameters
    ----------
    result : xarray.Dataset
        From `assimilate` or `cycle`.
    """
    names = _unknowns(result)
    figure, axes = panels(4 + len(names))
    lines = [
        {
            "persistence": ("persistence_rms", "0.6"),
            "forecast": ("innovation_rms", POSTERIOR),
            "analysis": ("residual_rms", ANALYSIS),
        },
        {"observed less forecast": ("innovation_mean", POSTERIOR)},
        {"mean product of the two misses": ("desroziers", POSTERIOR)},
        {
            "used": ("observations", DATA),
            "downweighted": ("downweighted", POSTERIOR),
            "rejected": ("rejected", ANALYSIS),
        },
    ]
    titles = (
        "rms miss, in sd",
        "observed less forecast, in sd",
        "errors' variance over that stated",
        "observations in a window",
    )
    for axis, title, own, level in zip(axes, titles, lines, (1, 0, 1, 0), strict=False):
        for label, (name, colour) in own.items():
            if name in result and result[name].notnull().any():
                _along_time(axis, result[name], label, colour, squared=name.endswith("_rms"))
        axis.axhline(level, color="0.8", linewidth=0.8, zorder=0)
        axis.set_title(title)
        if len(axis.get_legend_handles_labels()[1]) > 1:
            axis.margins(y=0.2)
            axis.legend(ncols=3, loc="upper center", columnspacing=1)
            axis.set_ylim(bottom=0)
    axes[3].yaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axis, name in zip(axes[4:], names, strict=True):
        mean, sd = result[name], result[f"{name}_sd"]
        axis.fill_between(result["time"], mean - 2 * sd, mean + 2 * sd, color=POSTERIOR, alpha=0.2, linewidth=0)
        axis.plot(result["time"], mean, color=POSTERIOR)
        axis.set_title(f"{name}, with two sd")
    for axis in axes:
        if result["time"].dtype.kind == "M":
            axis.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(axis.xaxis.get_major_locator()))
        else:
            axis.set_xlabel("time")
    return figure


def _observed(result: xr.Dataset) -> list[str]:
    return [str(name).removesuffix(_BACKGROUND) for name in result.data_vars if str(name).endswith(_BACKGROUND)]


def _used(result: xr.Dataset, name: str) -> list[np.ndarray]:
    """Give the departures from the background and from the analysis of the values that had any weight."""
    return [result[name + end].to_numpy()[result[name + _WEIGHT] > 0] for end in (_BACKGROUND, _ANALYSIS)]


@styled
def _departures(result: xr.Dataset) -> Figure:
    figure, axes = panels(len(names := _observed(result)))
    for axis, name in zip(axes, names, strict=True):
        before, after = _used(result, name)
        edges = np.histogram_bin_edges(
            [], _BINS, tuple(np.nanquantile(np.append([*before, *after], 0), [0.005, 0.995]))
        )
        for own, label, colour in ((before, "background", POSTERIOR), (after, "analysis", ANALYSIS)):
            axis.hist(own, edges, histtype="step", color=colour, label=label)
        axis.set(xlabel=f"{name} less its prediction", ylabel="values")
        axis.legend()
    return figure


def _last_state(result: xr.Dataset) -> Figure:
    last = result.isel(time=-1)
    layers = {"analysis": last["analysis"], "increment": last["analysis"] - last["background"]}
    layers |= {"spread": last["spread"]} if "spread" in last else {}
    slices = itertools.islice(np.ndindex(last["analysis"].shape[:-2]), _MOST_SLICES)
    shown = {f"{title} {list(index) or ''}": own[index] for index in slices for title, own in layers.items()}
    return fields(
        {title: own if own.ndim else own.expand_dims("state") for title, own in shown.items()}, columns=len(layers)
    )


def summary(result: xr.Dataset) -> pd.DataFrame:
    """Return a row for each observed variable. Its misses are in its own units, over the values that were used."""
    rows = {}
    for name in _observed(result):
        weights, (before, after) = result[name + _WEIGHT].to_numpy(), map(pd.Series, _used(result, name))
        rows[name] = {
            "used": before.size,
            "downweighted": np.count_nonzero((weights > 0) & (weights < 1)),
            "rejected": np.count_nonzero((weights == 0) & result[name + _BACKGROUND].notnull()),
            "forecast bias": before.mean(),
            "forecast rms": (before**2).mean() ** 0.5,
            "analysis rms": (after**2).mean() ** 0.5,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def verdict(result: xr.Dataset) -> str:
    counts = f"{result.sizes['time']:,} windows used {int(result['observations'].sum()):,} observations."
    if np.isnan(share := skill(result)):
        return f"{counts} The forecast cannot be compared with persistence."
    return f"{counts} The forecast's mean square miss is {1 - share:.0%} of that of persistence."


def _figures(result: xr.Dataset) -> Iterator[tuple[str, Callable[[], Figure]]]:
    for title, draw in {"Window by window": cycle, "Departures": _departures, "The last window": _last_state}.items():
        yield title, functools.partial(draw, result)


def render(heading: Heading, result: xr.Dataset) -> str:
    return page(heading, heading.summary, None, _figures(result))
