"""Arrays by name as xarray datasets, with the model's dimensions and coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Constant

from bayesda.density._density import Density
from bayesda.density._gaps import places_as_given

Coords = Mapping[str, Sequence[Any] | None]


def to_dataset(
    model: pm.Model, values: Mapping[str, np.ndarray], leading: Sequence[str] = (), labelled: Coords | None = None
) -> xr.Dataset:
    """`leading` names the axes, such as chain and draw, that come before each variable's own.

    `labelled` holds the model's coordinates as they were when the values were found, if they may have changed since.
    """
    labelled = model.coords if labelled is None else labelled
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, value in values.items():
        value = np.asarray(value)
        declared = list(model.named_vars_to_dims.get(name, ()))
        own = value.ndim - len(leading)
        declared += [None] * (own - len(declared))
        dims = [*leading, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared[:own]))]
        for dim, length in zip(dims, value.shape, strict=True):
            labels = labelled.get(dim)
            coords[dim] = np.arange(length) if labels is None or len(labels) != length else _labels(labels)
        variables[name] = (dims, value)
    return xr.Dataset(variables, coords)


def _labels(labels: Sequence[Any]) -> np.ndarray:
    return np.array(labels) if isinstance(labels[0], str) else pd.Index(labels, tupleize_cols=False).to_numpy()


def to_array(model: pm.Model, name: str, value: np.ndarray) -> xr.DataArray:
    return to_dataset(model, {name: value})[name]


def by_observation(
    model: pm.Model, values: Mapping[str, np.ndarray], leading: Sequence[str] = (), labelled: Coords | None = None
) -> xr.Dataset:
    """Lay out arrays of the observed variables. Where some values are missing, a coordinate says which the rest are."""
    dataset = to_dataset(model, values, leading, labelled)
    for rv in model.observed_RVs:
        if rv.name in values and (given := places_as_given(model, rv)) is not None:
            name, places = given
            dataset.coords[f"{name}_position"] = dataset[rv.name].dims[-1], np.flatnonzero(places >= 0)
    return dataset


def same_numbers(first: Any, second: Any) -> bool:
    """Tell whether two copies of some data agree. ArviZ may have given a single number an axis."""
    return np.array_equal(np.ravel(first), np.ravel(second), equal_nan=True)


def data_groups(density: Density, labelled: Coords | None = None) -> dict[str, xr.Dataset]:
    """The groups ``observed_data`` and ``constant_data`` of a result, where they are not empty."""
    model = density.graph.model
    # The model may have gained variables since the density was made.
    fitted = [term.variable for term in density.graph.terms if term.kind == "Jo"]
    known = [variable for variable in model.data_vars if isinstance(variable, Constant) or variable in density.data]
    targets = {rv.name: model.rvs_to_values[rv] for rv in fitted}
    observed = {name: density.fixed_value(target) for name, target in targets.items()}
    constant = {
        variable.name: variable.data if isinstance(variable, Constant) else density.data[variable]
        for variable in known
        if variable not in targets.values() and variable.name not in model.coords
    }
    groups = {
        "observed_data": by_observation(model, observed, labelled=labelled),
        "constant_data": to_dataset(model, constant, labelled=labelled),
    }
    return {name: group for name, group in groups.items() if group}
