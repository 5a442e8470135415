"""Arrays by name as xarray datasets, with the model's dimensions and coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Constant

from bayesda.density._density import Density
from bayesda.density._gaps import places_as_given
from bayesda.terms._labels import Coords, Labels, as_coordinate, labels_of

_CF_AXES = {
    **dict.fromkeys(("lat", "latitude"), {"standard_name": "latitude", "units": "degrees_north"}),
    **dict.fromkeys(("lon", "longitude"), {"standard_name": "longitude", "units": "degrees_east"}),
}


class Layout:
    """Gathers labelled arrays, so that two axes share a name only if they share a coordinate."""

    def __init__(self, model: pm.Model, labelled: Coords, leading: Sequence[str], order: Sequence[str]) -> None:
        self._model, self._labelled, self._leading = model, labelled, list(leading)
        self._variables: dict[str, Any] = dict.fromkeys(order)
        self._coords: dict[str, xr.Variable] = {}

    def _is_free(self, name: str, values: xr.Variable) -> bool:
        if name in self._coords:
            return self._coords[name].equals(values)
        given = self._labelled.get(name)
        if given is not None and len(given):
            return np.array_equal(as_coordinate(given), values)
        return name not in self._model.named_vars and name not in self._labelled

    def add(self, name: str, value: np.ndarray, labels: Labels) -> None:
        declared, count = self._model.named_vars_to_dims.get(name, ()), len(self._leading)
        for dim, length in zip(self._leading, value.shape, strict=False):
            self._coords[dim] = xr.Variable(dim, np.arange(length))
        dims = []
        for axis, length in enumerate(value.shape[count:]):
            own = labels.dims[axis] if axis < len(labels.dims) else None
            dim, values = own or f"{name}_dim_{axis}", labels.coords.get(own or "")
            values = values if values is not None and values.size == length else xr.Variable(dim, np.arange(length))
            is_bare = own in self._labelled and self._labelled[own or ""] is None and dim not in self._coords
            if (
                own
                and own not in declared
                and not (self._is_free(dim, values) or (is_bare and own not in labels.coords))
            ):
                dim = f"{name}_{own}"
            attrs = _CF_AXES.get(own or "", {}) if own in labels.coords else {}
            if dim not in self._coords or values.attrs:
                self._coords[dim] = xr.Variable(dim, values.data, attrs | values.attrs)
            dims.append(dim)
        for key, values in labels.coords.items():
            if key not in labels.dims and set(values.dims) <= set(dims) and self._is_free(key, values):
                self._coords[key] = values
        if labels.land is not None and labels.land.shape == value.shape[count:] and value.dtype.kind == "f":
            value = np.where(labels.land, np.nan, value)
        self._variables[name] = ([*self._leading, *dims], value, labels.attrs)

    def dataset(self) -> xr.Dataset:
        return xr.Dataset(self._variables, self._coords)


def layout_of(
    density: Density, values: Mapping[str, np.ndarray], leading: Sequence[str] = (), labelled: Coords | None = None
) -> Layout:
    """`leading` names the axes, such as chain and draw, that come before each variable's own.

    `labelled` holds the model's coordinates as they were when the values were found, if they may have changed since.
    """
    model = density.graph.model
    labelled = model.coords if labelled is None else labelled
    derived = [variable for variable in model.deterministics if variable.name in values]
    found = zip(derived, labels_of(derived, model, labelled, density.fixed_value), strict=True)
    fields = {variable.name: labels for variable, labels in found if labels.is_field}
    layout = Layout(model, labelled, leading, list(values))
    for name in sorted(values, key=lambda name: -np.size(values[name])):  # a whole names an axis before its parts do
        dims = tuple(model.named_vars_to_dims.get(name, ()))
        coords = {
            d: xr.Variable(d, as_coordinate(own)) for d in dims if (own := labelled.get(d)) is not None and len(own)
        }
        layout.add(name, np.asarray(values[name]), fields.get(name, Labels(dims, coords)))
    return layout


def to_dataset(
    density: Density, values: Mapping[str, np.ndarray], leading: Sequence[str] = (), labelled: Coords | None = None
) -> xr.Dataset:
    """Label values of the model's variables. Fields have their units, and are NaN on land."""
    return layout_of(density, values, leading, labelled).dataset()


def to_array(density: Density, name: str, value: np.ndarray) -> xr.DataArray:
    return to_dataset(density, {name: value})[name]


def by_observation(
    density: Density, values: Mapping[str, np.ndarray], leading: Sequence[str] = (), labelled: Coords | None = None
) -> xr.Dataset:
    """Lay out arrays of the observed variables. Where some values are missing, a coordinate says which the rest are."""
    model, dataset = density.graph.model, to_dataset(density, values, leading, labelled)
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
        "observed_data": by_observation(density, observed, labelled=labelled),
        "constant_data": to_dataset(density, constant, labelled=labelled),
    }
    return {name: group for name, group in groups.items() if group}
