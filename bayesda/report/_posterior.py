"""Figures of draws."""

from collections.abc import Sequence
from typing import Any

import corner as corner_library
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayesda._checks import names_or
from bayesda._compat import groups_of
from bayesda.density._density import Density
from bayesda.density._draws import element_labels, stored_draws
from bayesda.density._starts import prior_draws
from bayesda.errors import InputError
from bayesda.report._style import ANALYSIS, POSTERIOR, panels, say_if_partial, styled
from bayesda.sampling._samplers._smc import improper_priors
from bayesda.variational._analysis import Analysis, solution_of

_MOST_ELEMENTS = 8
_MOST_POINTS = 2000
_MOST_MARGINALS, _PRIOR_DRAWS = 16, 4000


def _elements(
    posterior: Any, names: Sequence[str] | None, room: int = _MOST_ELEMENTS
) -> list[tuple[str, str, int, np.ndarray]]:
    """Label, variable, flat index and draws of up to `room` elements that vary, shared among the variables."""
    names = names_or(names, ())
    variables = stored_draws(posterior, names)
    if not variables or set(names) - set(variables):
        raise InputError(f"The posterior does not hold all of {names}.")
    flat = {name: draws.to_numpy().reshape(*draws.shape[:2], -1) for name, draws in variables.items()}
    varying = {name: np.flatnonzero(np.ptp(values.astype(float), axis=(0, 1)) > 0) for name, values in flat.items()}
    chosen = {}
    for left, name in enumerate(sorted(varying, key=lambda name: varying[name].size)):
        count = min(varying[name].size, -(-room // (len(varying) - left)))
        chosen[name] = varying[name][((np.arange(count) + 0.5) * varying[name].size / max(count, 1)).astype(int)]
        room -= count
    labels = {name: element_labels(name, draws) for name, draws in variables.items()}
    found = [(labels[name][i], name, i, flat[name][:, :, i]) for name in variables for i in chosen[name]]
    if not found:
        raise InputError("No variable varies between the draws, so there is nothing to draw.")
    return found


def _count(posterior: Any, names: Sequence[str] | None) -> int:
    return sum(draws[0, 0].size for draws in stored_draws(posterior, names_or(names, ())).values())


@styled
def traces(posterior: Any, var_names: Sequence[str] | None = None) -> Figure:
    """Each chain's draws in order, for up to eight elements of `var_names` (by default, of all variables)."""
    elements = _elements(posterior, var_names)
    figure, axes = panels(len(elements), size=(4.6, 1.7))
    for axis, (label, _, _, draws) in zip(axes, elements, strict=True):
        stride = max(1, draws.shape[1] // _MOST_POINTS)
        axis.plot(np.arange(draws.shape[1])[::stride], draws[:, ::stride].T, linewidth=0.4, alpha=0.7)
        axis.set_ylabel(label)
    figure.supxlabel("draw (a colour for each chain)", fontsize=9)
    say_if_partial(figure, len(elements), _count(posterior, var_names), "elements")
    return figure


@styled
def corner(posterior: Any, analysis: Analysis | None = None, var_names: Sequence[str] | None = None) -> Figure:
    """Pairs of up to eight elements, with 50% and 90% contours, and the MAP of `analysis` marked."""
    if var_names is None and analysis is not None:
        var_names = list(stored_draws(posterior, solution_of(analysis).density.graph.headline_names))
    elements = _elements(posterior, var_names)
    draws = np.column_stack([values.ravel() for *_, values in elements])
    marks = None if analysis is None else [float(analysis.point[name].flat[i]) for _, name, i, _ in elements]
    low, high = np.quantile(draws, [0.0005, 0.9995], axis=0)
    low, high = (low, high) if marks is None else (np.minimum(low, marks), np.maximum(high, marks))
    side = max(4.0, 1.25 * len(elements))
    figure = corner_library.corner(
        draws,
        fig=plt.figure(figsize=(side, side)),
        labels=[label.replace("[", "\n[", 1) if len(label) > 14 else label for label, *_ in elements],
        range=list(zip(low - 0.05 * (high - low), high + 0.05 * (high - low), strict=True)),
        truths=marks if len(elements) > 1 else None,  # the library fails to mark a lone histogram
        truth_color=ANALYSIS,
        color=POSTERIOR,
        levels=(0.5, 0.9),
        smooth=1.0,
        plot_datapoints=False,
        max_n_ticks=4,
        labelpad=0.2 if len(elements) > 1 else -0.12,  # it counts in panels, and a lone one is large
        quiet=True,
    )
    if marks is not None and len(elements) == 1:
        figure.axes[0].axvline(marks[0], color=ANALYSIS)
    for axis in figure.axes:  # a tick at a panel's edge would run into its neighbour's
        for side_axis in (axis.xaxis, axis.yaxis):
            (start, stop), ticks = side_axis.get_view_interval(), np.asarray(side_axis.get_ticklocs())
            side_axis.set_ticks(ticks[np.abs(ticks - (start + stop) / 2) < 0.42 * (stop - start)])
    margin = 1.05 / side
    figure.subplots_adjust(left=margin, bottom=margin, right=0.98, top=0.98)
    handles = [
        Line2D([], [], color=POSTERIOR, label="posterior (50%, 90%)" if len(elements) > 1 else "posterior"),
        Line2D([], [], color=ANALYSIS, label="MAP"),
    ]
    figure.legend(handles=handles[: 1 + (marks is not None)], loc="upper right")
    say_if_partial(figure, len(elements), _count(posterior, var_names), "elements")
    return figure


@styled
def prior_and_posterior(posterior: Any, model: Any, var_names: Sequence[str]) -> Figure:
    """A prior is drawn only as far as it shares a view with the posterior, and not at all if any is flat."""
    density, elements = Density.of(model, jacobian=True), _elements(posterior, var_names, _MOST_MARGINALS)
    names, priors = list(dict.fromkeys(name for _, name, *_ in elements)), {}
    if not improper_priors(density):
        count = _PRIOR_DRAWS if density.structure.independent_sampler and density.size < 1000 else _PRIOR_DRAWS // 10
        priors = density.variables(prior_draws(density, count, np.random.default_rng(0)), names)
    figure, axes = panels(len(elements), 4, (2.3, 1.6))
    for axis, (label, name, index, draws) in zip(axes, elements, strict=True):
        low, high = np.quantile(draws, [0.001, 0.999])
        if priors:
            prior = priors[name].reshape(len(priors[name]), -1)[:, index]
            reach = np.nanquantile(prior, [0.01, 0.99]).clip(low - 3 * (high - low), high + 3 * (high - low))
            counts, edges = np.histogram(prior, 20, (min(low, reach[0]), max(high, reach[1])))
            axis.stairs(counts / prior.size / np.diff(edges), edges, fill=True, color="0.8", label="prior")
        axis.stairs(*np.histogram(draws, 25, (low, high), density=True), color=POSTERIOR, label="posterior")
        axis.set(xlabel=label, yticks=[])
        axis.locator_params("x", nbins=4)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    say_if_partial(figure, len(elements), _count(posterior, var_names), "elements")
    return figure


def mode_table(posterior: Any, var_names: Sequence[str]) -> pd.DataFrame | None:
    """Each mode's share of the draws, and its means; None unless the sampler visited several."""
    statistics = groups_of(posterior).get("sample_stats", {})
    if "mode" not in statistics or np.ptp(labels := statistics["mode"].to_numpy().ravel()) == 0:
        return None
    by_mode = pd.DataFrame({label: draws.ravel() for label, *_, draws in _elements(posterior, var_names)}).groupby(
        labels
    )
    table = pd.concat([(by_mode.size() / labels.size).rename("weight"), by_mode.mean()], axis=1)
    return table.sort_values("weight", ascending=False, ignore_index=True)
