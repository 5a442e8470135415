"""Simple predictions that a model must beat. None of them sees the values that are withheld."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from bayesda._checks import numbers
from bayesda.assessment._groups import Observed
from bayesda.assessment._kriging import Kriging
from bayesda.assessment._problem import Problem
from bayesda.assessment._series import TIMES, labelled_times, series_of
from bayesda.density._density import Density
from bayesda.errors import InputError
from bayesda.terms._interpolating import fixed_positions

# Given which of a variable's values are kept, it predicts those at some indices.
Baseline = Callable[[np.ndarray, np.ndarray], np.ndarray]
Predictions = ArrayLike | Callable[[np.ndarray], ArrayLike]
Given = Mapping[str, Predictions | Mapping[str, Predictions]]

_FEWEST_TO_KRIGE = 10


def _mean(values: np.ndarray, series: np.ndarray, is_kept: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the mean of each one's series, or of all the kept values if its series has none."""
    counts, sums = (np.bincount(series, weights)[series[wanted]] for weights in (is_kept, is_kept * values))
    return np.where(counts > 0, sums / counts.clip(1), values[is_kept].mean())


def _last_value(
    values: np.ndarray, series: np.ndarray, order: np.ndarray, is_kept: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """`order` sorts by series and then by time. Where nothing came before, the mean stands in."""
    last = np.empty(order.size, int)
    last[order] = order[np.maximum.accumulate(np.where(is_kept[order], np.arange(order.size), 0))]
    last = last[wanted]
    has_one = is_kept[last] & (series[last] == series[wanted])
    return np.where(has_one, values[last], _mean(values, series, is_kept, wanted))


class _Whereabouts(NamedTuple):
    positions: list[np.ndarray]  # fractional indices along the field's axes, other than time
    times: np.ndarray | None = None
    series: np.ndarray | None = None  # a number that the values of one instrument or place share


def _whereabouts(density: Density, variable: Observed) -> _Whereabouts:
    """Positions that are data are taken as the analysis had them, and those that are unknowns are of no use."""
    axes, chain = variable.layout.axes, variable.layout.chain
    tensors = [axis.where for axis in axes if isinstance(axis.where, Variable)]
    positions = dict[str, np.ndarray]()
    if all(isinstance(own, Constant) or own in density.data for own in graph_inputs(tensors)):
        for axis in axes:
            where = density.fixed_value(axis.where) if isinstance(axis.where, Variable) else axis.where
            positions[axis.name] = fixed_positions(variable.name, replace(axis, where=where))
    times = next((positions.pop(name) for name in list(positions) if name.lower() in TIMES), None)
    others = list(positions.values())
    if chain is not None and times is None and len(others) < 2:  # on a map, it may run along a track
        return _Whereabouts(others, chain[0], np.unique(chain[1], return_inverse=True)[1])
    if times is None or not others:
        return _Whereabouts(others, times)
    return _Whereabouts(others, times, np.unique(np.column_stack(others), axis=0, return_inverse=True)[1].ravel())


def _if_any_is_kept(baseline: Baseline, is_kept: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return baseline(is_kept, wanted) if is_kept.any() else np.full(wanted.size, np.nan)


def from_the_data(density: Density, variable: Observed, times: np.ndarray | None) -> dict[str, Baseline]:
    """Return those that apply. Values with no times or positions are taken to be in order along their first axis."""
    values, layout = variable.values, _whereabouts(density, variable)
    indices, width = np.flatnonzero(variable.places >= 0), int(np.prod(variable.places.shape[1:]))
    times = layout.times if times is None else pd.factorize(times, sort=True)[0]
    times = labelled_times(variable) if times is None else times
    if times is None and len(layout.positions) < 2:
        times = next(iter(layout.positions), indices // width)
    series = layout.series
    if series is None:
        series = np.zeros(values.size, int) if times is None else series_of(density, variable, times)
    found: dict[str, Baseline] = {"mean": functools.partial(_mean, values, 0 * series)}
    if 0 < series.max() < values.size / 2:
        found["series_mean"] = functools.partial(_mean, values, series)
    if times is not None and series.max() < values.size / 2:
        found["last_value"] = functools.partial(_last_value, values, series, np.lexsort((times, series)))
    coordinates = [np.column_stack(layout.positions)] if layout.positions else []
    coordinates += [] if layout.times is None else [layout.times[:, None].astype(float)]
    coordinates = [own for own in coordinates if np.ptp(own, axis=0).max() > 0]
    if coordinates and values.size >= _FEWEST_TO_KRIGE:
        found["kriging"] = Kriging(coordinates, values, None if layout.positions else layout.series)
    return {name: functools.partial(_if_any_is_kept, baseline) for name, baseline in found.items()}


def from_the_prior(problem: Problem, variable: Observed) -> dict[str, Baseline]:
    """Return the model's prediction at the centre of its priors, if it has one there."""
    if (point := problem.at(problem.density.structure.first_point[problem.free])) is None:
        return {}
    with np.errstate(all="ignore"):
        means = variable.block.family.moments(problem.law_of(variable.block, point))[0]
    return {"prior": lambda is_kept, wanted: means[wanted]} if np.isfinite(means).all() else {}


def from_the_user(given: Given | None, variable: Observed, names: list[str]) -> dict[str, Baseline]:
    """`names` are those of all the variables that are validated."""

    def predict(label: str, own: Predictions, is_kept: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        if callable(own):
            own = own(variable.as_given(np.where(is_kept, variable.values, np.nan)).to_numpy())
        what = f"The predictions of the baseline {label!r} for {variable.name!r}"
        if not np.isfinite(found := numbers(variable.taken_from(own, what), what)[wanted]).all():
            raise InputError(f"{what} must be finite wherever a value is withheld. Fill its gaps, as with the mean.")
        return found

    if given is not None and not isinstance(given, Mapping):
        raise InputError("baselines must be a dict from a name of your choice to predictions, or to a function.")
    found: dict[str, Baseline] = {}
    for label, own in (given or {}).items():
        if label in ("sd", "observed"):
            raise InputError(f"The predictions keep the name {label!r} for their own use. Rename that baseline.")
        if isinstance(own, Mapping) and set(own) <= set(names):
            found |= {label: functools.partial(predict, label, own[variable.name])} if variable.name in own else {}
        elif isinstance(own, Mapping) or (len(names) > 1 and not callable(own)):
            raise InputError(f"The baseline {label!r} must be a dict from some of {names} to its predictions.")
        else:
            found[label] = functools.partial(predict, label, own)
    return found
