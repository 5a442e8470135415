"""`bayesda run --validate`: a column of the observations as the groups of a model's observed values."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesda.assessment._groups import given_values
from bayesda.assessment._validate import Validation, validate
from bayesda.density._density import Density
from bayesda.errors import InputError, warn
from bayesda.variational._analysis import Analysis

_SAME_ORDER = 0.99  # the rank correlation of a column with its logarithm, or itself in other units


class Groups(NamedTuple):
    labels: dict[str, np.ndarray]
    after: float | pd.Timestamp | None


def _labels_of(name: str, values: np.ndarray, observations: xr.Dataset, labels: xr.DataArray) -> np.ndarray | None:
    """Pair values with a column: by finding each of them in the file, or else by the shape alone."""
    sources = [own for own in observations.data_vars.values() if own.dtype.kind in "fiu"]
    pairs = [xr.broadcast(own, labels) for own in sources if set(labels.dims) <= set(own.dims)]
    pairs = [(own.to_numpy(), its.transpose(*own.dims).to_numpy()) for own, its in pairs]
    for own, its in pairs:
        for given, known in ((own, its), (own[~np.isnan(own)], its[~np.isnan(own)])):
            if given.size == values.size and np.array_equal(given.ravel(), values.ravel(), equal_nan=True):
                return known.reshape(values.shape)
    tables = [pd.DataFrame({"value": own.ravel(), "label": its.ravel()}).dropna(subset="value") for own, its in pairs]
    for table in tables:  # some of a column's rows, or all in another order
        by_value = table.drop_duplicates().drop_duplicates("value", keep=False).set_index("value")["label"]
        if np.isin(values[~np.isnan(values)], by_value.index).all():
            return by_value.reindex(values.ravel()).to_numpy().reshape(values.shape)
    if any(np.array_equal(np.sort(own, None), np.sort(values, None), equal_nan=True) for own, _ in pairs):
        return None  # they are in another order, and some repeat
    axes = itertools.combinations(range(values.ndim), labels.ndim)
    fitting = [own for own in axes if tuple(values.shape[axis] for axis in own) == labels.shape]
    if len(fitting) != 1:
        return None
    others = [axis for axis in range(values.ndim) if axis not in fitting[0]]
    first = pd.Series(values[tuple(0 if axis in others else slice(None) for axis in range(values.ndim))].ravel())
    columns = [pd.Series(own.ravel()) for own, _ in pairs if own.size == first.size]
    if not any(abs(first.corr(own, "spearman")) > _SAME_ORDER for own in columns):
        warn(f"The values of {name!r} are not the file's own, and are taken to be in the order of its rows.")
    return np.broadcast_to(np.expand_dims(labels.to_numpy(), others), values.shape)


def _origin(after: str, labels: xr.DataArray) -> float | pd.Timestamp:
    try:
        return pd.Timestamp(after) if labels.dtype.kind == "M" else float(after)
    except ValueError:
        kind = "a date" if labels.dtype.kind == "M" else "a number"
        raise InputError(f"--after must be {kind}, as {labels.name} is, but is {after!r}.") from None


def groups_by_column(model: pm.Model, observations: xr.Dataset | None, column: str, after: str | None) -> Groups:
    """It is called before the fit, so that a mistake costs no time."""
    if observations is None:
        raise InputError("--validate names a column of the observations, so it needs --obs.")
    if column not in observations.variables:
        raise InputError(f"The observations have no column {column!r}. They have {list(observations.variables)}.")
    labels = observations[column].reset_coords(drop=True)
    labels = labels.where(labels != "") if labels.dtype.kind in "UO" else labels
    given = given_values(Density.of(model, jacobian=False))
    found = {name: own for name in given if (own := _labels_of(name, given[name], observations, labels)) is not None}
    if not found:
        raise InputError(
            f"The rows of {column!r} cannot be paired with the values of {list(given)}. Observe the file's values in "
            "its order, with NaN for any to leave out; or call bayesda.validate with the groups."
        )
    if left := [name for name in given if name not in found]:
        warn(f"The rows of {column!r} cannot be paired with the values of {left}, so none of those is withheld.")
    return Groups(found, None if after is None else _origin(after, labels))


def validated(analysis: Analysis | None, groups: Groups) -> Validation | None:
    """A model that cannot be validated must not cost the run its results."""
    try:
        if analysis is None:
            raise InputError("It needs 4D-Var's analysis, and the model has no gradient.")
        return validate(analysis, groups.labels, after=groups.after)
    except InputError as error:
        warn(f"There is no validation. {error}")
        return None
