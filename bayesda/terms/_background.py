"""A Gaussian prior in its control-variable form."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import finite, numbers, require_choice
from bayesda._grids import aligned
from bayesda.cov._base import as_covariance, masked, without_variance
from bayesda.cov._composite import zero_on_land
from bayesda.cov._explicit import covariance_for
from bayesda.cov._roots import as_root
from bayesda.kernels._graphs import shape_of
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
    elif isinstance(mean, Variable):
        mean = aligned(mean, like, f"The mean of {name!r} and its covariance")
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
    field = mean + as_root(covariance.sqrt).forward(control[None]).reshape(shape)
    land = masked(covariance).reshape(shape) | is_missing
    label_field(field, like, given, land & without_variance(covariance).reshape(shape) if land.any() else None)
    return pm.Deterministic(name, field, dims=dims)


def backgrounds_of(model: pm.Model) -> set[Variable]:
    return {field for field in model.deterministics if field.name + CONTROL_SUFFIX in model.named_vars}


def _declare_coordinates(field: xr.DataArray) -> tuple[str, ...]:
    """Add a field's dimensions to the model, and return their names."""
    model = pm.modelcontext(None)
    for dim in field.dims:
        model.add_coord(str(dim), field[dim].values)
    return tuple(map(str, field.dims))
