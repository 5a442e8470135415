"""A field at observations' positions, which may be numbers or tensors."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayesda._grids import is_global
from bayesda.errors import InputError
from bayesda.kernels._abi import Shape
from bayesda.kernels._graphs import is_random, value_of
from bayesda.observations._grids import SLACK, axis_positions, interpolation
from bayesda.terms._axes import LONGITUDES


@dataclass(frozen=True)
class Axis:
    """Where the observations lie along one axis of a field."""

    name: str
    where: Any
    length: int
    coordinates: np.ndarray | None  # None if `where` holds fractional indices

    @property
    def is_longitude(self) -> bool:
        return self.coordinates is not None and self.name.lower() in LONGITUDES

    @property
    def points(self) -> np.ndarray:
        return np.arange(self.length) if self.coordinates is None else self.coordinates


@dataclass(frozen=True)
class Places:
    """The tag on a tensor, from which the report finds where a map was observed."""

    shape: Shape  # of the field's last two axes
    positions: np.ndarray | None  # fractional rows and columns; None if the tensor itself holds them


def tagged(outputs: Sequence[Variable], tag: str) -> list[Variable]:
    return [variable for variable in ancestors(outputs) if hasattr(variable.tag, tag)]


def interpolated(name: str, field: Variable, axes: Sequence[Axis], water: np.ndarray, checked: bool = True) -> Variable:
    """Return the field at the observations, by multilinear interpolation among the cells of water.

    If it is `checked`, positions that are tensors of data must be valid as they now stand.
    """
    if any(isinstance(axis.where, Variable) for axis in axes):
        if checked and not any(isinstance(axis.where, Variable) and is_random(axis.where) for axis in axes):
            _weights(name, np.column_stack([fixed_positions(name, axis) for axis in axes]), water)
        return _at_tensors(name, field, axes, water)
    positions = np.column_stack([fixed_positions(name, axis) for axis in axes])
    indices, weights = _weights(name, positions, water)
    predicted = (field.ravel()[indices] * weights).sum(axis=1)
    predicted.tag.places = Places(water.shape[-2:], positions[:, -2:].T)
    return predicted


def fixed_positions(name: str, axis: Axis) -> np.ndarray:
    where = value_of(axis.where) if isinstance(axis.where, Variable) else axis.where
    if where.dtype.kind in "US" or isinstance(where[0], str):  # labels, such as the names of variables
        numbers = {label: number for number, label in enumerate(axis.points.tolist())}
        positions = np.array([numbers.get(label, np.nan) for label in where.tolist()], float)
    else:
        positions = axis_positions(axis.points, where, axis.is_longitude)
    if (outside := np.isnan(positions)).any():
        reading = " (a fractional index, as grid has no such axis)" if axis.coordinates is None else ""
        raise InputError(
            f"{outside.sum()} observations of {name!r} lie outside the grid along {axis.name!r}, the first at "
            f"{where[outside][0]}{reading}. Drop them, as prepare_observations does, or extend the grid."
        )
    return positions


def _weights(name: str, positions: np.ndarray, water: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    indices, weights = interpolation(positions, water)
    require_water(name, weights.any(axis=1))
    return indices, weights


def require_water(name: str, is_wet: Any) -> None:
    if dry := np.count_nonzero(~is_wet):
        raise InputError(f"{dry} observations of {name!r} lie on land. Drop them, as prepare_observations does.")


def _moving_positions(axis: Axis) -> tuple[Variable, int]:
    """Give fractional indices, continued past the ends; and the last of them, which is one more round the globe."""
    where, points = axis.where.astype("float64"), axis.points
    if points.dtype.kind not in "fiu":
        raise InputError(f"at[{axis.name!r}] is a tensor, so grid must give that axis as numbers, and not as dates.")
    axis_positions(points, points[:1], axis.is_longitude)  # refuses an axis that is out of order
    points = points.astype(float)
    if axis.is_longitude:
        points = np.unwrap(points, period=360)
        points = np.append(points, points[0] + np.copysign(360, points[1] - points[0])) if is_global(points) else points
        west = (points[0] + points[-1]) / 2 - 180
        where = where - 360 * pt.floor(disconnected_grad(where - west) / 360)
    steps = np.diff(points) if points.size > 1 else np.ones(1)
    if np.allclose(steps, steps[0], rtol=1e-12, atol=0):
        return (where - points[0]) / steps[0], points.size - 1
    sign = np.sign(steps[0])
    cell = pt.searchsorted(pt.constant(sign * points[1:-1]), disconnected_grad(sign * where))
    return cell + (where - pt.constant(points)[cell]) / pt.constant(steps)[cell], points.size - 1


def _at_tensors(name: str, field: Variable, axes: Sequence[Axis], water: np.ndarray) -> Variable:
    """The prediction is infinite at a position off the grid or on land, so such a point is rejected.

    Each of those limits has a margin, which is negative beyond it. Its tag lets a result name the cause.
    """
    positions, margins, sides = [], [], []
    for number, axis in enumerate(axes):
        if isinstance(axis.where, Variable):
            position, last = _moving_positions(axis)
            if last < axis.length:
                margins.append(pt.minimum(position, last - position) + SLACK)
                margins[-1].tag.limit = name, f"outside the grid along {axis.name!r}"
            position = pt.switch(pt.isnan(position), 0.0, pt.clip(position, -1, last + 1))
            is_between = last > 0
        else:
            fixed = fixed_positions(name, axis)
            is_between, last = bool((np.abs(fixed - np.rint(fixed)) > SLACK).any()), axis.length - 1
            position, last = pt.constant(fixed if is_between else np.rint(fixed)), max(last, math.ceil(fixed.max()))
        positions.append(position)
        sides.append((is_between, last, math.prod(water.shape[number + 1 :])))
    if len(axes) > 1:
        on_the_map = pt.stack(positions[-2:])
        on_the_map.tag.places = Places(water.shape[-2:], None)
        positions[-2:] = on_the_map[0], on_the_map[1]

    neighbours = []  # for each axis: the offset and the weight of the cell on either side
    for position, axis, (is_between, last, stride) in zip(positions, axes, sides, strict=True):
        low = pt.clip(pt.floor(disconnected_grad(position)), 0, last - is_between)
        offsets = [((low + side) % axis.length * stride).astype("int64") for side in range(1 + is_between)]
        neighbours.append(list(zip(offsets, [1 - (position - low), position - low], strict=False)))
    corners = list(itertools.product(*neighbours))
    indices = pt.stack([sum(offset for offset, _ in corner) for corner in corners])
    weights = pt.stack([functools.reduce(pt.mul, [weight for _, weight in corner]) for corner in corners])
    values = field.ravel()[indices]
    if water.all():
        predicted = (weights * values).sum(axis=0)
    else:
        is_wet = pt.constant(water.ravel())[indices]
        wet = weights * is_wet
        predicted = (wet * pt.switch(is_wet, values, 0.0)).sum(axis=0) / pt.maximum(wet.sum(axis=0), SLACK)
        margins.append((wet.max(axis=0) - (weights - wet).max(axis=0)) / weights.max(axis=0) + SLACK)
        margins[-1].tag.limit = name, "on land"
    for margin in margins:
        predicted = predicted + pt.switch(margin >= 0, 0.0, np.inf)
    return predicted
