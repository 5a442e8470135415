"""The state that is cycled: its first guess and covariance, its labels and land, and any bounds."""

import functools
from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import finite, numbers
from bayesda._grids import aligned
from bayesda.cov._base import as_covariance, masked, without_variance
from bayesda.cov._composite import zero_on_land
from bayesda.cov._explicit import covariance_for
from bayesda.errors import InputError
from bayesda.terms._labels import label_field


class State:
    """A bounded field is held as the logarithm of its distance from a bound, or as its logit between two."""

    def __init__(self, background: Any, cov: Any, bounds: Any = None, has_land: bool = True) -> None:
        cov = as_covariance(cov)
        self._given = background = aligned(background, cov.like, "The background and its covariance")
        values = numbers(background, "The background")
        if not values.ndim and cov.field_shape and has_land:
            values = np.full(cov.field_shape, values)
        self.shape, self.size, self.cov = values.shape, values.size, covariance_for(cov, values.shape, "The background")
        like = background if isinstance(background, xr.DataArray) and background.ndim else self.cov.like
        self.like = like if like is not None and like.shape == self.shape else None
        self.land: np.ndarray | None = None
        if has_land and (land := masked(self.cov) | np.isnan(values).ravel()).any():
            self.land = (land & without_variance(self.cov)).reshape(self.shape)
        self.bounds = None if bounds is None else self._checked(bounds)
        self.first = self.held(finite(zero_on_land(values, self.cov) if has_land else values, "The background"))
        if not np.isfinite(self.first).all():
            raise InputError("The background must lie between its bounds, and on neither of them.")

    @functools.cached_property
    def trial(self) -> np.ndarray:
        """A fixed state near the first background, at which a model is tried."""
        return self.first + self.cov.sqrt.matvec(0.1 * np.cos(np.arange(self.cov.sqrt.shape[1])))

    def _checked(self, bounds: Any) -> np.ndarray:
        try:
            given = [aligned(own, self.like, "The bounds and the background") for own in bounds]
            sides = zip(given, (-np.inf, np.inf), strict=True)
            pair = [np.broadcast_to(none if own is None else numbers(own, "bounds"), self.shape) for own, none in sides]
        except (TypeError, ValueError):
            raise InputError("bounds is (lower, upper): each None, a number or an array like the background.") from None
        return np.array([np.where(False if self.land is None else self.land, np.nan, own) for own in pair])

    def _sides(self) -> tuple[np.ndarray, ...]:
        """Give where there is a lower bound and where an upper, and then the two, with 0 where there is none."""
        assert self.bounds is not None
        return *np.isfinite(self.bounds), *np.nan_to_num(self.bounds, posinf=0, neginf=0)

    def held(self, field: Any, xp: ModuleType = np) -> Any:
        """Return a field in the form in which it is held, flat. `xp` is NumPy or PyTensor's module of tensors."""
        if xp is np and self.land is not None:
            field = np.where(self.land.ravel() & np.isnan(field.ravel()), 0.0, field.ravel())
        if self.bounds is None:
            return field.ravel()
        (low, high, lower, upper), field = self._sides(), field.reshape(self.shape)
        with np.errstate(all="ignore"):
            ratio = xp.where(low, field - lower, 1.0) / xp.where(high, upper - field, 1.0)
            return xp.where(low | high, xp.log(ratio), field).ravel()

    def field(self, held: Any, xp: ModuleType = np) -> Any:
        """The inverse of `held`. An array may have the members as its first axis."""
        held = held.reshape(self.shape if held.ndim == 1 else (-1, *self.shape))
        if self.bounds is None:
            return held
        low, high, lower, upper = self._sides()
        with np.errstate(all="ignore"):
            grown = xp.exp(xp.where(low | high, held, 0.0))
            bounded = xp.where(high, upper - xp.where(low, upper - lower, 1.0) / (low + grown), lower + grown)
        return xp.where(low | high, bounded, held)

    def labelled(self, held: Variable) -> Variable:
        """Return the tensor that the model starts from, with the names and the land that `observe` looks for."""
        field = self.field(held, pt).copy()
        label_field(field, self.like, self._given, self.land)
        return field
