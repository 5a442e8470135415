"""The user's groups, as sets of a problem's values to withhold."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesda.assessment._families import SUPPORTED, likelihood_of
from bayesda.assessment._problem import Block
from bayesda.density._density import Density
from bayesda.density._gaps import as_given, places_as_given
from bayesda.density._graph import ModelGraph
from bayesda.density._terms import Term
from bayesda.errors import InputError
from bayesda.terms._axes import laid_on
from bayesda.terms._labels import Coords, Labels, as_coordinate
from bayesda.terms._layout import ValueLayout


def _in_order(given: pd.Series | pd.DataFrame, like: xr.DataArray, what: str) -> np.ndarray:
    for axis, (index, dim) in enumerate(zip(given.axes, like.dims, strict=False)):
        own, index = like.indexes.get(dim), index.to_flat_index()
        if own is not None and not index.equals(own) and index.is_unique:
            if ((order := index.get_indexer(own)) >= 0).all():
                given = given.take(order, axis=axis)
            elif (order >= 0).any() and not index.equals(pd.RangeIndex(len(own))):
                raise InputError(f"{what} lack some of the labels of the values. Reindex them, or pass an array.")
    return given.to_numpy()


def paired(given: ArrayLike, like: xr.DataArray, what: str) -> np.ndarray:
    """Return an entry for each of some values, in their shape. Labels pair them, where both sides have labels."""
    shape = like.shape
    if isinstance(given, pd.Series | pd.DataFrame):
        given = _in_order(given, like, what)
    elif isinstance(given, xr.DataArray):
        coords = {str(dim): like[dim].variable for dim in like.dims if dim in like.coords}
        given = laid_on(given, Labels(tuple(map(str, like.dims)), coords), shape, what, "the values")
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.array(None), given.data.astype(object))
    array = np.asarray(given, object if isinstance(given, list | tuple) else None)  # NumPy would make NaN text
    if array.ndim == 1 and len(shape) > 1 and array.size in (shape[0], like.size):
        if like.size > array.size == shape[-1] > 1:
            raise InputError(f"{what} could be for the first axis or for the last. Give them the shape {shape}.")
        array = array.reshape(shape if array.size == like.size else (-1, *[1] * (len(shape) - 1)))
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"{what} have shape {array.shape}, which does not fit {shape}. Give one for each value, the missing ones "
            "included."
        ) from None


@dataclass(frozen=True)
class Observed:
    """An observed variable as the user gave it, with its gaps."""

    name: str
    block: Block
    places: np.ndarray  # in the shape given: each value's index among those that are not missing, or -1
    like: xr.DataArray
    layout: ValueLayout

    @property
    def values(self) -> np.ndarray:
        return self.block.values.ravel()

    def as_given(self, own: np.ndarray, fill: object = np.nan) -> xr.DataArray:
        return self.like.copy(data=np.where(self.places < 0, np.array(fill), own[self.places])).drop_attrs(deep=False)

    def taken_from(self, given: ArrayLike, what: str) -> np.ndarray:
        """Return an entry for each value that is not missing."""
        return paired(given, self.like, what)[self.places >= 0]


def _given_name(graph: ModelGraph, term: Term) -> str:
    name = term.name.removesuffix("_observed")
    return name if f"{name}_unobserved" in graph.model.named_vars else term.name


def given_values(density: Density) -> dict[str, np.ndarray]:
    """Return each observed variable's values as the user gave them, with NaN in the gaps."""
    model = density.graph.model
    variables = [term.variable for term in density.graph.terms if term.kind == "Jo"]
    return dict(as_given(model, rv, density.fixed_value(model.rvs_to_values[rv]) * 1.0, np.nan) for rv in variables)


def observed_terms(graph: ModelGraph, groups: Mapping[str, ArrayLike]) -> dict[str, Term]:
    """Return every observed variable by the user's name for it, once the names in `groups` are found to be usable."""
    terms = {_given_name(graph, term): term for term in graph.terms if term.kind == "Jo"}
    if not isinstance(groups, Mapping) or not groups or not set(groups) <= set(terms):
        given = f"has {list(groups)}" if isinstance(groups, Mapping) else f"is a {type(groups).__name__}"
        raise InputError(
            f"groups must be a dict from some of the observed variables {list(terms)} to labels, but {given}."
        )
    for name in groups:
        if likelihood_of(rv := terms[name].variable) is None:
            kind = getattr(rv.owner.op, "_print_name", [rv.owner.op])[0]
            raise InputError(
                f"validate cannot predict {name!r}, which has a {kind} distribution. It takes {SUPPORTED}. "
                "For any other, fit the model again without each group."
            )
    return terms


def observed(graph: ModelGraph, coords: Coords, name: str, block: Block) -> Observed:
    rv, model = block.term.variable, graph.model
    gapped = places_as_given(model, rv)
    places = np.arange(block.values.size).reshape(block.values.shape) if gapped is None else gapped[1]
    layout = getattr(rv.tag, "layout", ValueLayout())
    if (like := layout.labels) is None or like.shape != places.shape:
        declared = model.named_vars_to_dims.get(name, ()) if gapped is None or name != rv.name else ()
        dims = [(declared[axis] if declared else None) or f"{name}_dim_{axis}" for axis in range(places.ndim)]
        known = {dim: as_coordinate(own) for dim in declared if (own := coords.get(dim)) is not None and len(own)}
        like = xr.DataArray(places, known, dims)
    return Observed(name, block, places, like, layout)


class Fold(NamedTuple):
    """Both hold rows of the problem, in order."""

    label: Hashable
    withheld: np.ndarray
    scored: np.ndarray


def _rows_and_labels(variables: Sequence[Observed], labels: Sequence[np.ndarray]) -> pd.Series:
    parts = [pd.Series(own, v.block.rows.start + np.arange(own.size)) for v, own in zip(variables, labels, strict=True)]
    joined = pd.concat(parts).dropna().sort_index().infer_objects()
    if joined.empty:
        raise InputError("No value is in any group, so there is nothing to withhold.")
    return joined


def folds_of_groups(variables: Sequence[Observed], labels: Sequence[np.ndarray]) -> list[Fold]:
    """Values of several variables that have one label are withheld together."""
    joined = _rows_and_labels(variables, labels)
    numbers, distinct = pd.factorize(joined, sort=True)
    rows = np.split(joined.index.to_numpy()[np.argsort(numbers, kind="stable")], np.cumsum(np.bincount(numbers))[:-1])
    return [Fold(label, own, own) for label, own in zip(distinct.tolist(), rows, strict=True)]


def folds_after(variables: Sequence[Observed], times: Sequence[np.ndarray], after: ArrayLike) -> list[Fold]:
    """Each origin withholds all that follows it, and is scored up to the next."""
    joined, origins = _rows_and_labels(variables, times), pd.Index(np.atleast_1d(after))
    try:
        origins = pd.to_datetime(origins) if joined.dtype.kind == "M" and origins.dtype.kind == "O" else origins
        later = [(joined > origin).to_numpy() for origin in origins.unique().sort_values()]
    except (TypeError, ValueError):
        raise InputError(
            f"after is {after!r}, so the groups must be times of that kind; they are {joined.dtype}."
        ) from None
    rows, folds = joined.index.to_numpy(), []
    for origin, own, beyond in zip(
        origins.unique().sort_values().tolist(), later, [*later[1:], np.zeros(rows.size, bool)], strict=True
    ):
        if not (own & ~beyond).any():
            raise InputError(
                f"No value follows {origin}{', up to the next origin' * bool(beyond.any())}. Change after."
            )
        folds.append(Fold(origin, rows[own], rows[own & ~beyond]))
    return folds
