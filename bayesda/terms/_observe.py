"""The likelihood of scattered observations of a field."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda._checks import numbers
from bayesda._grids import water_mask
from bayesda.errors import InputError
from bayesda.kernels._graphs import shape_of
from bayesda.observations._grids import axis_positions, interpolation
from bayesda.terms._huber import Huber


def observe(
    name: str,
    field: Any,
    values: Any,
    sd: Any,
    *,
    at: Mapping[str, Any],
    grid: Mapping[str, Any] | None = None,
    mask: Any = None,
    huber: float | None = None,
) -> Variable:
    """Observe a field at scattered places and times, by multilinear interpolation.

    The interpolation is a sparse operator, and its adjoint is derived with the rest. Observations whose value
    is NaN drop out; the coordinate of the variable's axis then holds the positions of the others in `values`.

    Parameters
    ----------
    name : str
    field : tensor
    values : array_like, shape (n,)
    sd : float, array_like or tensor
    at : dict
        For each axis of `field`, in order: a name, and where the observations lie along it.
    grid : dict, optional
        The coordinates of the axes, by the same names. Along an axis left out, `at` holds fractional indices.
        An axis named "lon" or "longitude" takes either convention.
    mask : array_like of bool, optional
        True on water, for the last axes of `field`. Land takes no part in the interpolation.
    huber : float, optional
        Use a `Huber` likelihood with this `k`, in place of a Normal one.

    Examples
    --------
    ``observe("ssh", zeta, obs["value"], obs["sd"], at={"time": hours, "y": obs["y"], "x": obs["x"]},
    grid={"time": output_hours}, mask=water)``
    """
    field, grid = pt.as_tensor(field), dict(grid or {})
    shape, observed = shape_of(field), numbers(values, "values")
    if len(at) != len(shape) or not set(grid) <= set(at):
        raise InputError(f"The field has shape {shape}, so at needs {len(shape)} entries, and grid the same names.")
    if observed.ndim != 1 or any(np.shape(where) not in ((), observed.shape) for where in at.values()):
        raise InputError("values and each entry of at must be flat, and of one length.")
    known = ~np.isnan(observed)
    if not known.any():
        raise InputError(f"Every value of {name!r} is missing, so there is nothing to observe.")
    columns = []
    for (axis, where), length in zip(at.items(), shape, strict=True):
        coordinates = np.asarray(grid.get(axis, np.arange(length)))
        if coordinates.shape != (length,):
            raise InputError(f"The field has {length} points along {axis!r}, but grid gives shape {coordinates.shape}.")
        where = np.broadcast_to(np.asarray(where), observed.shape)[known]
        columns.append(axis_positions(coordinates, where, axis in grid and axis.lower() in ("lon", "longitude")))
        if (outside := np.isnan(columns[-1])).any():
            raise InputError(
                f"{outside.sum()} observations of {name!r} lie outside the grid along {axis!r}, the first at "
                f"{where[outside][0]}. Drop them, as prepare_observations does, or extend the grid."
            )
    water = water_mask(True if mask is None else mask)
    if water.shape != shape[len(shape) - water.ndim :]:
        raise InputError(f"The mask has shape {water.shape}, which is not the end of the field's, {shape}.")
    indices, weights = interpolation(np.column_stack(columns), np.broadcast_to(water, shape))
    if dry := np.count_nonzero(~weights.any(axis=1)):
        raise InputError(f"{dry} observations of {name!r} lie on land. Drop them, as prepare_observations does.")
    predicted = (field.ravel()[indices] * weights).sum(axis=1)
    if not isinstance(sd, Variable):
        sd = numbers(sd, "sd")
        if sd.shape not in ((), (1,), observed.shape):
            raise InputError(f"sd must be one number, or one for each of the {observed.size} values of {name!r}.")
        sd = np.broadcast_to(sd, observed.shape)[known]
        if not (sd > 0).all():
            raise InputError(f"The sd of {name!r} must be positive wherever there is a value.")
    elif sd.ndim:
        sd = pt.broadcast_to(sd, observed.shape)[np.flatnonzero(known)]
    if huber is None:
        rv = pm.Normal(name, predicted, sd, observed=observed[known])
    else:
        rv = Huber(name, predicted, sd, huber, observed=observed[known])
    if not known.all():
        _record_known(pm.modelcontext(None), rv.name, known)
    return rv


def _record_known(model: pm.Model, name: str, known: np.ndarray) -> None:
    """Coordinates outlast a copy of the model, and label PyMC's own results too."""
    model.add_coord(f"{name}_dim_0", np.flatnonzero(known).tolist())
    model.add_coord(f"{name}_given", length=known.size)
    model.named_vars_to_dims[name] = (f"{name}_dim_0",)


def known_values(model: pm.Model, name: str) -> np.ndarray | None:
    """Return which of the values given to `observe` it kept, if it dropped any."""
    if f"{name}_given" not in model.dim_lengths or f"{name}_dim_0" not in model.coords:
        return None
    known = np.zeros(int(model.dim_lengths[f"{name}_given"].get_value()), bool)
    known[list(model.coords[f"{name}_dim_0"])] = True
    return known
