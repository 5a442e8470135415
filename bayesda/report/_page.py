"""One self-contained HTML page for a run."""

import base64
import functools
import io
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import bayesda
from bayesda.assessment._validate import Validation
from bayesda.density._datasets import to_array
from bayesda.density._density import Density
from bayesda.density._draws import pooled_draws, stored_draws
from bayesda.density._structure import structure_of
from bayesda.report._assessment import validation
from bayesda.report._fit import Panel, fit_figure, predictions, residual_figure
from bayesda.report._maps import fields, mark_places
from bayesda.report._observed import observed_places
from bayesda.report._posterior import corner, mode_table, prior_and_posterior, traces
from bayesda.report._style import say_if_partial
from bayesda.report._variational import history
from bayesda.variational._analysis import Analysis, solution_of
from bayesda.variational._maps import backgrounds, described

_MOST_ROWS = 24
_SMALLEST_FIELD = 16
_MOST_SLICES = 3
_DRAWS = 50  # for the mean of positions that are unknowns


@dataclass
class Heading:
    """The words and the table of a page that has no one model."""

    title: str
    description: str
    facts: dict[str, str]
    summary: pd.DataFrame
    verdict: str
    warnings: list[str]


@dataclass
class Results:
    title: str
    description: str
    facts: dict[str, str]
    model: pm.Model
    analysis: Analysis | None
    posterior: Any  # the draws, or None if only the analysis was asked for
    summary: pd.DataFrame
    verdict: str
    warnings: list[str]
    validation: Validation | None = None


def _field_figure(results: Results, name: str) -> Figure:
    """The field, its increment over the background and its sd, with a dot wherever it was observed."""
    density, posterior = Density.of(results.model, jacobian=True), results.posterior
    if posterior is not None:
        stored = stored_draws(posterior, [name])[name]
        centre, spread = stored.mean(("chain", "draw"), keep_attrs=True), stored.std(("chain", "draw"), skipna=False)
        titles, draws = ("posterior mean", "posterior sd"), pooled_draws(posterior, list(density.graph.named), _DRAWS)
    else:
        assert results.analysis is not None
        point = results.analysis.point
        centre, spread = to_array(density, name, point[name]), results.analysis.sd(name)
        titles, draws = ("MAP", "Laplace sd"), {key: value[None] for key, value in point.items()}
    x = np.zeros(density.size) if results.analysis is None else solution_of(results.analysis).minimum.x
    fitted = density if results.analysis is None else solution_of(results.analysis).density
    layers = {titles[0]: centre}
    if (background := backgrounds(fitted, x).get(name)) is not None:
        layers["increment"] = described(centre, centre.to_numpy() - background, "increment")
    layers[titles[1]] = described(centre, np.asarray(spread), "sd")
    leading, shown = centre.dims[:-2], dict[str, Any]()
    for index in itertools.islice(np.ndindex(centre.shape[:-2]), _MOST_SLICES):
        where = ", ".join(str(centre[dim].to_numpy()[i]) for dim, i in zip(leading, index, strict=True))
        shown |= {f"{name}{f'[{where}]' if where else ''}: {key}": layer[index] for key, layer in layers.items()}
    figure = fields(shown, columns=len(layers))
    places = observed_places(density, name, centre.shape, draws)
    for axis, (title, field) in zip(figure.axes, shown.items(), strict=False):
        if places.size and not title.endswith(titles[0]):
            mark_places(axis, field, places)
    if places.size:
        figure.legend(*figure.axes[1].get_legend_handles_labels(), loc="outside upper right", frameon=False)
    say_if_partial(figure, len(shown) // len(layers), math.prod(centre.shape[:-2]), "slices")
    return figure


def _figures(results: Results) -> Iterator[tuple[str, Callable[[], Figure]]]:
    graph, analysis, draws = structure_of(results.model).graph, results.analysis, results.posterior
    if results.validation is not None:
        yield "Withheld data", functools.partial(validation, results.validation)
    if graph.model.observed_RVs:

        @functools.cache
        def found() -> list[Panel]:
            return predictions(analysis if draws is None else draws, results.model)

        yield "Fit" if draws is not None else "Fit, by the Laplace approximation", lambda: fit_figure(found())
        yield "Residuals", lambda: residual_figure(found())
    sizes = {n: v[0, 0].size for n, v in stored_draws(draws, graph.headline_names).items()} if draws is not None else {}
    if draws is None and analysis is not None:
        sizes = {name: analysis.point[name].size for name in graph.headline_names}
    for name in [name for name, size in sizes.items() if size >= _SMALLEST_FIELD]:
        yield f"Field {name}", functools.partial(_field_figure, results, name)
    if draws is not None:
        yield "Prior and posterior", lambda: prior_and_posterior(draws, results.model, list(sizes))
        yield "Corner plot", lambda: corner(draws, analysis, list(sizes))
        yield "Traces", lambda: traces(draws, list(sizes))
    if analysis is not None:
        yield "Minimisation", lambda: history(analysis)


def _embedded(title: str, draw: Callable[[], Figure]) -> dict[str, str]:
    try:
        figure = draw()
    except Exception as error:  # such as a likelihood that cannot be drawn from; it must not cost the run its results
        return {"title": title, "problem": str(error)}
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    plt.close(figure)
    return {"title": title, "png": base64.b64encode(buffer.getvalue()).decode()}


def _is_worst(summary: pd.DataFrame) -> np.ndarray:
    """Mark the row that does worst by each check, which a thinned table must not hide."""
    checks = summary.reindex(columns=["r_hat", "ess_bulk", "distance", "sd_ratio"])
    faults = checks.assign(ess_bulk=-checks["ess_bulk"], sd_ratio=np.abs(np.log(checks["sd_ratio"].clip(1e-300))))
    worst = [np.nanargmax(column) for column in faults.to_numpy().T if not np.isnan(column).all()]
    return np.isin(np.arange(len(summary)), worst)


def page(
    heading: Heading | Results,
    rows: pd.DataFrame,
    modes: pd.DataFrame | None,
    figures: Iterable[tuple[str, Callable[[], Figure]]],
) -> str:
    source = resources.files("bayesda.report").joinpath("page.html").read_text(encoding="utf-8")
    drawn = [_embedded(*figure) for figure in figures]
    return jinja2.Template(source, autoescape=True).render(
        results=heading, rows=rows, modes=modes, figures=drawn, version=bayesda.__version__
    )


def render(results: Results) -> str:
    stride = -(-len(results.summary) // _MOST_ROWS)
    names = results.summary.index.str.replace(r"\[.*\]$", "", regex=True)
    small = names.map(names.value_counts()) < _SMALLEST_FIELD
    rows = results.summary[small | (pd.RangeIndex(len(names)) % stride == 0) | _is_worst(results.summary)]
    stored = results.posterior is not None and stored_draws(
        results.posterior, structure_of(results.model).graph.headline_names
    )
    modes = mode_table(results.posterior, list(stored)) if stored else None
    return page(results, rows, modes, _figures(results))
