"""A Gaussian prior in its control-variable form."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import finite, numbers, require_choice
from bayesda._grids import aligned
from bayesda.cov._base import Covariance, as_covariance, masked, without_variance
from bayesda.cov._composite import zero_on_land
from bayesda.cov._explicit import Dense, Diagonal, covariance_for
from bayesda.errors import InputError
from bayesda.kernels._abi import Shape
from bayesda.kernels._graphs import shape_of
from bayesda.kernels._linear import LinearSolver
from bayesda.terms._labels import label_field

CONTROL_SUFFIX = "_control"


def Background(name: str, mean: Any, cov: Any, *, dims: Any = None, norm: str = "l2") -> Variable:
    """A prior ``mean + U v``, with v ~ N(0, I) and B = U Uᵀ.

    The model gains the field `name`, and the free variable v as ``name + "_control"``.

    Parameters
    ----------
    name : str
    mean : array_like, xarray.DataArray or tensor
        The background field, or one number for all of it. A DataArray lends its coordinates and units to the
        results. They are NaN on land, which is where the mean is NaN or the covariance's mask is false.
    cov : cov.Covariance
        For a square root of your own, from SciPy or PyLops, write ``cov.Covariance(U)``.
    dims : tuple of str, optional
        PyMC dimensions of the field.
    norm : {"l2", "l1"}
        With "l1", v has Laplace priors: the cost is ‖v‖₁, and its minimum has exact zeros.
    """
    require_choice("norm", norm, ("l2", "l1"))
    covariance = as_covariance(cov)
    like = covariance.like
    if isinstance(mean, xr.DataArray) and mean.ndim:
        like = mean = aligned(mean, like, f"The mean of {name!r} and its covariance")
    given, is_missing = mean, np.array(False)
    if not isinstance(mean, Variable):
        values = numbers(mean, "mean")
        is_missing = np.isnan(values)
        mean = pt.constant(finite(zero_on_land(values, covariance), f"The mean of {name!r}"))
    shape = shape_of(mean) or covariance.field_shape
    covariance = covariance_for(covariance, shape, f"The mean of {name!r}")
    size = covariance.sqrt.shape[1]
    control = (pm.Normal if norm == "l2" else pm.Laplace)(name + CONTROL_SUFFIX, 0.0, 1.0, shape=size)
    like = like if like is not None and like.shape == shape else None
    if dims is None and like is not None:
        dims = _declare_coordinates(like)
    field = mean + _increment(covariance, control, shape, name)
    land = masked(covariance).reshape(shape) | is_missing
    label_field(field, like, given, land & without_variance(covariance).reshape(shape) if land.any() else None)
    return pm.Deterministic(name, field, dims=dims)


def _declare_coordinates(field: xr.DataArray) -> tuple[str, ...]:
    """Add a field's dimensions to the model, and return their names."""
    model = pm.modelcontext(None)
    for dim in field.dims:
        model.add_coord(str(dim), field[dim].values)
    return tuple(map(str, field.dims))


def _increment(covariance: Covariance, control: Variable, shape: Shape, name: str) -> Variable:
    if isinstance(covariance, Diagonal):
        return covariance.sd.reshape(shape) * control.reshape(shape)
    if isinstance(covariance, Dense):
        return pt.dot(covariance.sqrt.matmat(np.eye(covariance.shape[0])), control).reshape(shape)
    rng = np.random.default_rng(0)
    v, x = rng.normal(size=covariance.sqrt.shape[1]), rng.normal(size=covariance.shape[0])
    try:
        forward, backward = covariance.sqrt.matvec(v), covariance.sqrt.rmatvec(x)
    except NotImplementedError as error:
        raise InputError(f"The square root of {name!r} has no transpose. Give its operator an rmatvec.") from error
    if not abs(forward @ x - v @ backward) <= 1e-5 * np.linalg.norm(forward * x):
        raise InputError(f"The square root of {name!r} fails the dot-product test. Make rmatvec its transpose.")
    return LinearSolver(covariance.sqrt, shape, f"the covariance of {name}").apply(control)
