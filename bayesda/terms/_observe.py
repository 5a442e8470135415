"""The likelihood of observations of a field."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable

from bayesda._checks import finite, numbers
from bayesda.cov._temporal import series_of
from bayesda.errors import InputError
from bayesda.kernels._abi import Shape
from bayesda.kernels._graphs import is_fixed, is_random, shape_of, value_of
from bayesda.terms._axes import coordinates_for, in_axis_order, laid_on, water_of
from bayesda.terms._correlated import correlated_normal
from bayesda.terms._correlated_rows import correlated_rows
from bayesda.terms._huber import Huber
from bayesda.terms._interpolating import Axis, Places, interpolated, require_water
from bayesda.terms._labels import Labels, labels_of
from bayesda.terms._layout import ValueLayout, labels_like
from bayesda.terms._pairing import Pairing
from bayesda.terms._rows import WINDOW_ROWS


def observe(
    name: str,
    field: Any,
    values: Any,
    sd: Any,
    *,
    at: Mapping[str, Any] | None = None,
    grid: Mapping[str, Any] | None = None,
    mask: Any = None,
    huber: float | None = None,
    correlation: Any = None,
    offset: Any = 0,
) -> Variable:
    """Observe a field at scattered places and times, by multilinear interpolation.

    Observations whose value is NaN drop out; the coordinate of the variable's axis then holds the positions of the
    others in `values`.

    Parameters
    ----------
    name : str
    field : tensor
        It has the names, the coordinates and the land of the `Background` that it comes from.
    values : array_like, shape (n,)
        Without `at`, in the shape of `field`. In a window of `assimilate`, a tensor with an entry for each row.
    sd : float, array_like or tensor
    at : dict, optional
        For each axis of `field`: a name, and where the observations lie along it, as numbers or as a tensor. The
        field's own names may come in any order; other names take its remaining axes in turn. Without `at`, the field
        already holds one prediction for each value.
    grid : dict, optional
        The coordinates of the axes, by the same names; None stands for fractional indices. An axis left out has
        indices too, unless `at` holds dates, labels, or values that only fit the field's coordinate of that name.
        An axis named "lon" or "longitude" takes either convention.
    mask : array_like of bool, or xarray.DataArray, optional
        True on water, for the last axes of `field` or for those that it names. Land, of the mask or of the field,
        takes no part in the interpolation. ``mask=True`` says that there is none.
    huber : float, optional
        Use a `Huber` likelihood with this `k`, in place of a Normal one.
    correlation : cov.Covariance, matrix or tensor, optional
        C, in the order of `values`; the errors' covariance is diag(sd) C diag(sd). An exponential `cov.Temporal`
        costs in proportion to n. Any other is factorised.
    offset : float, array_like or tensor
        Added to the predictions, as a bias is.

    Examples
    --------
    ``observe("ssh", zeta, obs["value"], obs["sd"], at={"time": hours, "y": obs["y"], "x": obs["x"]},
    grid={"time": output_hours}, offset=bias[satellite], correlation=cov.Temporal(km, 50.0, groups=track))``
    """
    model, field, grid = pm.modelcontext(None), pt.as_tensor(field), dict(grid or {})
    shape, (labels,) = shape_of(field), labels_of([field], model)
    given, paired = values, Pairing(values, (labels, shape) if at is None else None)
    sd, offset, order = paired(sd, "sd"), paired(offset, "offset"), paired.rows_of(correlation)
    at = at and {axis: paired(where, f"at[{axis!r}]") for axis, where in at.items()}
    values = laid_on(values, labels, shape, "values") if at is None and paired.cells is None else values
    rows = WINDOW_ROWS.get() if isinstance(values, Variable) else None
    if rows is None:
        known = ~np.isnan(observed := np.atleast_1d(numbers(values, "values")))
        observed = observed[known]
    elif is_random(values):
        raise InputError(f"The values of {name!r} depend on unknowns. Move that part to the field, or to offset.")
    else:  # which of them are known is found in each window
        known = np.ones(rows.shapes.setdefault(model.name_for(name), shape_of(values)), bool)
        observed = pt.specify_shape(values.astype("float64").ravel(), known.size)
    if not known.any():
        raise InputError(f"Every value of {name!r} is missing, so there is nothing to observe.")
    if huber is not None and correlation is not None:
        raise InputError("Huber's likelihood is for independent errors. Give huber or correlation, and not both.")

    if at is None:
        if grid:
            raise InputError("grid gives the coordinates in which at is written. Give at too, or leave grid out.")
        predicted = _as_it_is(name, field, known, water_of(labels, shape, mask, (), grid), paired, rows is None)
    else:
        axes = _axes(at, grid, labels, shape, known)
        water = water_of(labels, shape, mask, [axis.name for axis in axes], grid)
        predicted = interpolated(name, field, axes, water, checked=rows is None)
    sd, offset = _for_each(sd, known, f"The sd of {name!r}"), _for_each(offset, known, f"The offset of {name!r}")
    if not isinstance(sd, Variable) and not (sd > 0).all():
        raise InputError(f"The sd of {name!r} must be positive wherever there is a value.")
    if isinstance(offset, Variable) or finite(offset, f"The offset of {name!r}").any():
        predicted = predicted + offset

    if rows is not None and isinstance(sd, Variable):  # one bad sd would make the whole density -inf
        sd = pt.switch(pt.isnan(observed), 1.0, sd)

    if correlation is not None and rows is not None:
        rv = correlated_rows(name, predicted, sd, correlation, observed, rows)
    elif correlation is not None:
        rv = correlated_normal(name, predicted, sd, correlation, known.ravel(), observed, order)
    elif huber is not None:
        rv = Huber(name, predicted, sd, huber, observed=observed)
    else:
        rv = pm.Normal(name, predicted, sd, observed=observed)
    if rows is None and (not known.all() or known.ndim > 1):
        _record_known(model, rv.name, known)
    if rows is None:
        axes = axes if at is not None else _cells(labels, shape, known, paired)
        rv.tag.layout = ValueLayout(labels_like(given), axes, _chain(correlation, known, order))
    return rv


def _cells(labels: Labels, shape: Shape, known: np.ndarray, paired: Pairing) -> list[Axis]:
    """Return the index of each value along each axis, if the values are the cells of a map."""
    if not labels.is_field or len(shape) < 2 or known.size != np.prod(shape):
        return []
    indices = np.unravel_index(np.flatnonzero(known) if paired.cells is None else paired.cells[known], shape)
    return [Axis(labels.dims[axis] or f"axis_{axis}", own, shape[axis], None) for axis, own in enumerate(indices)]


def _chain(correlation: object, known: np.ndarray, order: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each value's time and group, if its errors are those of a `Temporal`."""
    if (series := series_of(correlation)) is None:
        return None
    rows = np.flatnonzero(known) if order is None else order[known.ravel()]
    return series.times[rows], series.groups[rows]


def _kept(tensor: Variable, known: np.ndarray) -> Variable:
    flat = (tensor if tensor.type.shape == known.shape else pt.broadcast_to(tensor, known.shape)).ravel()
    return flat if known.all() else flat[np.flatnonzero(known)]


def _as_it_is(
    name: str, field: Variable, known: np.ndarray, water: np.ndarray, paired: Pairing, checked: bool
) -> Variable:
    seen = np.zeros(shape_of(field), bool) if paired.cells is not None else known
    if paired.cells is not None:
        seen.flat[paired.cells], field, water = known, paired.from_the_field(field), paired.from_the_field(water)
    if water.shape not in ((), known.shape):
        raise InputError(
            f"The field has shape {water.shape}, and the values of {name!r} have {known.shape}. Give one prediction "
            "for each value, or say with at= where they lie."
        )
    if not checked:  # a value on land then has no finite prediction
        return _kept(field if water.all() else pt.switch(water, field, np.inf), known)
    require_water(name, np.broadcast_to(water, known.shape)[known])
    predicted = _kept(field, known)
    if known.ndim > 1:
        predicted.tag.places = Places(seen.shape[-2:], np.argwhere(seen.reshape(-1, *seen.shape[-2:]).any(0)).T)
    return predicted


def _for_each(value: Any, known: np.ndarray, what: str) -> Any:
    """Give one number or one for each value, as numbers or a tensor, for the values that are known."""
    value = value if isinstance(value, Variable) else numbers(value, what)
    shape = shape_of(value) if isinstance(value, Variable) else value.shape
    if len(shape) > known.ndim or any(n not in (1, m) for n, m in zip(shape[::-1], known.shape[::-1], strict=False)):
        raise InputError(f"{what} must be one number, or one for each of the {known.size} values; got shape {shape}.")
    if isinstance(value, Variable):
        return _kept(pt.specify_shape(value, shape), known) if shape else value
    return np.broadcast_to(value, known.shape)[known]


def _axes(
    at: Mapping[str, Any], grid: Mapping[str, Any], labels: Labels, shape: Shape, known: np.ndarray
) -> list[Axis]:
    if len(at) != len(shape) or not set(grid) <= set(at):
        raise InputError(f"The field has shape {shape}, so at needs {len(shape)} entries, and grid the same names.")
    axes = []
    for number, (name, length) in enumerate(zip(in_axis_order(list(at), labels), shape, strict=True)):
        where = _where(name, at[name], known)
        if isinstance(points := grid.get(name), Variable) and isinstance(where, Variable) and not is_fixed(points):
            axes.append(Axis(name, _among(name, where, points, length), length, None))
            continue
        if name == "time" == labels.dims[number] and name not in grid and WINDOW_ROWS.get():
            raise InputError("A window's times move, so give those of its run as a tensor: grid={'time': times}.")
        coordinates = coordinates_for(name, where, labels, number, grid)
        if coordinates is not None and coordinates.shape != (length,):
            raise InputError(f"The field has {length} points along {name!r}, but grid gives shape {coordinates.shape}.")
        axes.append(Axis(name, where, length, coordinates))
    return axes


def _among(name: str, where: Variable, points: Variable, length: int) -> Variable:
    """Give fractional indices along an axis whose coordinates are a tensor, such as the times of a window."""
    if shape_of(points) != (length,) or length < 2 or is_random(points):
        raise InputError(
            f"grid[{name!r}] must be known, with a value for each of the field's {length} points (2 or more)."
        )
    sign = pt.sign(points[-1] - points[0])
    cell = (sign * disconnected_grad(where)[:, None] >= sign * points[1:-1]).sum(axis=1) if length > 2 else 0
    return cell + (where - points[cell]) / (points[cell + 1] - points[cell])


def _where(name: str, where: Any, known: np.ndarray) -> Any:
    if isinstance(where, list | tuple) and any(isinstance(part, Variable) for part in where):
        where = pt.stack(where)
    if isinstance(where, Variable) and is_fixed(where):
        where = value_of(where)
    shape = shape_of(where) if isinstance(where, Variable) else np.shape(where)
    if known.ndim != 1 or shape not in ((), known.shape):
        raise InputError("values and each entry of at must be flat, and of one length.")
    if isinstance(where, Variable):
        return _kept(where, known)
    if hidden := np.count_nonzero(np.ma.getmask(where) & known) if np.ma.is_masked(where) else 0:
        raise InputError(
            f"at[{name!r}] is masked for {hidden} observations that have a value. Set those values to NaN."
        )
    return np.broadcast_to(np.asarray(where), known.shape)[known]


def _given_dim(name: str, axis: int) -> str:
    return f"{name}_given_{axis}" if axis else f"{name}_given"


def _record_known(model: pm.Model, name: str, known: np.ndarray) -> None:
    """Coordinates outlast a copy of the model, and label PyMC's own results too."""
    model.add_coord(f"{name}_dim_0", np.flatnonzero(known).tolist())
    for axis, length in enumerate(known.shape):
        model.add_coord(_given_dim(name, axis), length=length)
    model.named_vars_to_dims[name] = (f"{name}_dim_0",)


def known_values(model: pm.Model, name: str) -> np.ndarray | None:
    """Return which of the values given to `observe` it kept, if it dropped any or flattened them."""
    dims = list(itertools.takewhile(model.dim_lengths.__contains__, (_given_dim(name, n) for n in itertools.count())))
    if not dims or f"{name}_dim_0" not in model.coords:
        return None
    known = np.zeros([int(model.dim_lengths[dim].get_value()) for dim in dims], bool)
    known.flat[list(model.coords[f"{name}_dim_0"])] = True
    return known
