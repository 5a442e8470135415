"""Arrays by name as xarray datasets, with the model's dimensions and coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Constant

from bayesda.density._density import Density


def to_dataset(model: pm.Model, values: Mapping[str, np.ndarray], leading: Sequence[str] = ()) -> xr.Dataset:
    """`leading` names the axes, such as chain and draw, that come before each variable's own."""
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, value in values.items():
        value = np.asarray(value)
        declared = list(model.named_vars_to_dims.get(name, ()))
        own = value.ndim - len(leading)
        declared += [None] * (own - len(declared))
        dims = [*leading, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared[:own]))]
        for dim, length in zip(dims, value.shape, strict=True):
            labels = model.coords.get(dim)
            coords[dim] = np.arange(length) if labels is None or len(labels) != length else _labels(labels)
        variables[name] = (dims, value)
    return xr.Dataset(variables, coords)


def _labels(labels: Sequence[Any]) -> np.ndarray:
    return np.array(labels) if isinstance(labels[0], str) else pd.Index(labels, tupleize_cols=False).to_numpy()


def to_array(model: pm.Model, name: str, value: np.ndarray) -> xr.DataArray:
    return to_dataset(model, {name: value})[name]


def data_groups(density: Density) -> dict[str, xr.Dataset]:
    """The groups ``observed_data`` and ``constant_data`` of a result, where they are not empty."""
    model = density.graph.model
    targets = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    observed = {name: density.fixed_value(target) for name, target in targets.items()}
    constant = {
        variable.name: variable.data if isinstance(variable, Constant) else density.data[variable]
        for variable in model.data_vars
        if variable not in targets.values() and variable.name not in model.coords
    }
    groups = {"observed_data": observed, "constant_data": constant}
    return {group: to_dataset(model, values) for group, values in groups.items() if values}
