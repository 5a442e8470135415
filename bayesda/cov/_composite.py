"""Covariances made of others."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesda._checks import finite, numbers
from bayesda._grids import aligned, laid_out_alike
from bayesda.cov._base import Covariance, Root, as_covariance, masked, same_field, without_variance
from bayesda.errors import InputError


class Scaled(Covariance):
    """B = Σ C Σ, with U = Σ C^½ and Uᵀ = C^½ᵀ Σ.

    Parameters
    ----------
    correlation : Covariance
    sd : float, array_like or xarray.DataArray
        Standard deviations that broadcast to the field. They may be NaN on land.
    """

    def __init__(self, correlation: Any, sd: Any) -> None:
        inner = as_covariance(correlation, "correlation")
        sd = aligned(sd, inner.like, "sd and the correlation")
        if isinstance(sd, xr.DataArray) and inner.like is not None and set(sd.dims) <= set(inner.like.dims):
            sd = sd.variable.set_dims(inner.like.sizes)
        values, shape = numbers(sd, "sd"), inner.field_shape
        if len(shape) == 1 and same_field(values.shape, shape):
            shape = values.shape
        try:
            values = np.broadcast_to(values, shape).ravel()
        except ValueError:
            raise InputError(f"sd has shape {values.shape}, which does not fit a field of shape {shape}.") from None
        self._land = masked(inner) | np.isnan(values)
        values = finite(zero_on_land(values, inner), "sd, on water,")
        if (values < 0).any():
            raise InputError(f"A standard deviation cannot be negative, but sd holds {values.min():g}.")
        root = Root(inner.sqrt.shape, lambda v: values * inner.sqrt.matvec(v), lambda x: inner.sqrt.rmatvec(values * x))
        super().__init__(root, shape, like=sd if inner.like is None else inner.like)


def zero_on_land(values: np.ndarray, cov: Covariance) -> np.ndarray:
    """`values` with NaN set to zero wherever the covariance has no variance."""
    if not np.isnan(values).any() or values.size != cov.shape[0]:
        return values
    return np.where(np.isnan(values) & without_variance(cov).reshape(values.shape), 0.0, values)


def monthly_sd(run: xr.DataArray) -> xr.DataArray:
    """The standard deviation of a model run in each calendar month, for `Scaled`.

    Parameters
    ----------
    run : xarray.DataArray
        With a `time` dimension of dates. The result has `month` in its place.
    """
    if not isinstance(run, xr.DataArray) or "time" not in run.dims or run["time"].dtype.kind not in "MO":
        raise InputError("run must be a DataArray with a time dimension of dates.")
    counts = run["time"].groupby("time.month").count()
    if (counts < 2).any():
        raise InputError(
            f"Months {counts['month'][counts < 2].values.tolist()} have one state, and so no spread. Drop them."
        )
    return run.groupby("time.month").std("time", ddof=1, skipna=False)


def stacked_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    """Variables of one shape are stacked along a new first axis; others are laid flat, end to end."""
    return (len(shapes), *shapes[0]) if len(set(shapes)) == 1 else (sum(map(math.prod, shapes)),)


def _by_parts(functions: Sequence[Callable[..., Any]], sizes: Sequence[int]) -> Callable[[np.ndarray], np.ndarray]:
    ends = np.cumsum(sizes)[:-1]
    return lambda x: np.concatenate([f(part) for f, part in zip(functions, np.split(x, ends), strict=True)])


class Blocks(Covariance):
    """Several variables with no correlation between them: B and U are block-diagonal.

    Parameters
    ----------
    blocks : sequence of Covariance, or a dict of them by name
        If their fields have one shape, the result's field stacks them along a first axis. Otherwise it is flat.
    """

    def __init__(self, blocks: Sequence[Any] | Mapping[str, Any]) -> None:
        parts = [
            as_covariance(part, "Each block") for part in (blocks.values() if isinstance(blocks, Mapping) else blocks)
        ]
        if not parts:
            raise InputError("Blocks needs at least one covariance.")
        rows, columns = zip(*(part.sqrt.shape for part in parts), strict=True)
        root = Root(
            (sum(rows), sum(columns)),
            _by_parts([part.sqrt.matvec for part in parts], columns),
            _by_parts([part.sqrt.rmatvec for part in parts], rows),
        )
        names = list(blocks) if isinstance(blocks, Mapping) else len(parts)
        like = parts[0].like
        if like is not None:  # the first block's labels serve for all, unless another's contradict them
            like = like.expand_dims(variable=names) if all(laid_out_alike(like, p.like) for p in parts) else None
        super().__init__(root, stacked_shape([part.field_shape for part in parts]), like=like)
        self._land = np.concatenate([masked(part) for part in parts])


def _along_axes(operators: Sequence[Any], x: np.ndarray) -> np.ndarray:
    """Each product leaves its own axis last, so after all of them the axes are in order again."""
    for operator in operators:
        x = operator.matmat(x.reshape(operator.shape[1], -1)).T
    return x


def _joined_labels(parts: Sequence[Covariance], shape: tuple[int, ...]) -> xr.DataArray | None:
    dims, coords = list[Any](), dict[Any, Any]()
    for number, part in enumerate(parts):
        unnamed = [f"axis_{number}_{axis}" for axis in range(len(part.field_shape))]
        dims += unnamed if part.like is None else list(part.like.dims)
        coords |= {} if part.like is None else dict(part.like.coords)
    if all(part.like is None for part in parts) or len(set(dims)) < len(dims):
        return None
    return xr.DataArray(np.broadcast_to(0.0, shape), coords, dims)


class Separable(Covariance):
    """A Kronecker product, such as time by space or depth by the horizontal: U = U₁ ⊗ U₂ ⊗ …

    Parameters
    ----------
    *factors : Covariance
        The field's axes are theirs, in order.
    """

    def __init__(self, *factors: Any) -> None:
        parts = [as_covariance(factor, "Each factor") for factor in factors]
        if not parts:
            raise InputError("Separable needs at least one covariance.")
        roots, transposes = [part.sqrt for part in parts], [part.sqrt.H for part in parts]
        rows, columns = (math.prod(sizes) for sizes in zip(*(root.shape for root in roots), strict=True))
        shape = sum((part.field_shape for part in parts), ())
        root = Root((rows, columns), lambda v: _along_axes(roots, v), lambda x: _along_axes(transposes, x))
        super().__init__(root, shape, like=_joined_labels(parts, shape))
        self._land = functools.reduce(np.logical_or.outer, map(masked, parts)).ravel()
