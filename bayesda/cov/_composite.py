"""Covariances made of others."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import finite, numbers
from bayesda._grids import aligned, declared_layout, laid_out_alike
from bayesda.cov._base import Covariance, as_covariance, masked, same_field, without_variance
from bayesda.cov._roots import Root, Rows, as_root, count_of, joined, scaled
from bayesda.cov._settings import present_sd, standard_deviations
from bayesda.errors import InputError


class Scaled(Covariance):
    """B = Σ C Σ, with U = Σ C^½ and Uᵀ = C^½ᵀ Σ.

    Parameters
    ----------
    correlation : Covariance
    sd : float, array_like, xarray.DataArray or tensor
        Standard deviations that broadcast to the field. They may be NaN on land.
    """

    def __init__(self, correlation: Any, sd: Any) -> None:
        inner = as_covariance(correlation, "correlation")
        layout = declared_layout(sd)
        sd = standard_deviations(aligned(sd, inner.like, "sd and the correlation"))
        if layout is not None and inner.like is not None and set(layout.dims) < set(inner.like.dims):
            sd = sd[tuple(slice(None) if dim in layout.dims else None for dim in inner.like.dims)]
        if isinstance(sd, xr.DataArray) and inner.like is not None and set(sd.dims) <= set(inner.like.dims):
            sd = sd.variable.set_dims(inner.like.sizes)
        values, shape = numbers(present_sd(sd), "sd"), inner.field_shape
        if len(shape) == 1 and same_field(values.shape, shape):
            shape = values.shape
        try:
            values = np.broadcast_to(values, shape).ravel()
        except ValueError:
            raise InputError(f"sd has shape {values.shape}, which does not fit a field of shape {shape}.") from None
        self._land = masked(inner) | np.isnan(values)
        values = finite(zero_on_land(values, inner), "sd, on water,")
        if isinstance(sd, Variable):
            values = pt.switch(self._land, 0.0, pt.broadcast_to(sd, shape).ravel()) if sd.ndim else sd
        super().__init__(scaled(values, as_root(inner.sqrt)), shape, like=sd if inner.like is None else inner.like)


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


def _by_parts(functions: Sequence[Callable[[Rows], Rows]], sizes: Sequence[int]) -> Callable[[Rows], Rows]:
    parts = [slice(int(end - size), int(end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    return lambda rows: joined([function(rows[:, part]) for function, part in zip(functions, parts, strict=True)])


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
        roots = [as_root(part.sqrt) for part in parts]
        rows, columns = zip(*(root.shape for root in roots), strict=True)
        root = Root(
            (sum(rows), sum(columns)),
            _by_parts([root.forward for root in roots], columns),
            _by_parts([root.backward for root in roots], rows),
            uses=roots,
        )
        names = list(blocks) if isinstance(blocks, Mapping) else len(parts)
        like = parts[0].like
        if like is not None:  # the first block's labels serve for all, unless another's contradict them
            like = like.expand_dims(variable=names) if all(laid_out_alike(like, p.like) for p in parts) else None
        super().__init__(root, stacked_shape([part.field_shape for part in parts]), like=like)
        self._land = np.concatenate([masked(part) for part in parts])


def _along_axes(functions: Sequence[Callable[[Rows], Rows]], sizes: Sequence[int], rows: Rows) -> Rows:
    """Apply each function along its own axis, the last first. Each leaves its axis first, so all end in order."""
    count, lengths = count_of(rows), list(sizes)
    for function in reversed(functions):
        *others, own = lengths
        rows = function(rows.reshape((count * math.prod(others), own)))
        lengths = [rows.type.shape[1] if isinstance(rows, Variable) else rows.shape[1], *others]
        rows = rows.reshape((count, math.prod(others), lengths[0])).transpose(0, 2, 1)
    return rows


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
        roots = [as_root(part.sqrt) for part in parts]
        rows, columns = zip(*(root.shape for root in roots), strict=True)
        shape = sum((part.field_shape for part in parts), ())
        root = Root(
            (math.prod(rows), math.prod(columns)),
            functools.partial(_along_axes, [root.forward for root in roots], columns),
            functools.partial(_along_axes, [root.backward for root in roots], rows),
            uses=roots,
        )
        super().__init__(root, shape, like=_joined_labels(parts, shape))
        self._land = functools.reduce(np.logical_or.outer, map(masked, parts)).ravel()
