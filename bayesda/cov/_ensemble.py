"""Covariances from an ensemble, localised by alpha control variables, and their blend with a static one."""

from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import numbers
from bayesda._grids import aligned, laid_out_alike
from bayesda.cov._balance import Balance
from bayesda.cov._base import Covariance, as_covariance, masked, same_field
from bayesda.cov._explicit import Dense
from bayesda.cov._roots import Root, Rows, Setting, as_root, count_of
from bayesda.cov._settings import one_number
from bayesda.errors import InputError

_BATCH_NUMBERS = 20_000  # alpha fields this small are made several at a time, which saves Python's overhead


class Ensemble(Covariance):
    """P_e ∘ C_α, from U v = Σ_i x'_i ∘ (U_α v_i) / √(N - 1), and (Uᵀ x)_i = U_αᵀ (x'_i ∘ x) / √(N - 1).

    x'_i is member i less the mean. On numbers the sum runs member by member, so beyond one copy of the members and
    the control, memory does not grow with their number. A compiled model holds every member's α field.

    Parameters
    ----------
    members : array_like or xarray.DataArray
        With the member as the first axis. They may be NaN on land, all in the same places.
    localization : Covariance or matrix, optional
        A correlation on the last axes of a member. One α field serves all that precedes those axes: all
        variables, and with a two-dimensional one all levels too.
    balance : Balance, optional
        Localise the unbalanced variables: U v = K Σ_i (K⁻¹ x'_i) ∘ α_i / √(N - 1), which keeps the balance.
    """

    def __init__(self, members: Any, localization: Any = None, *, balance: Balance | None = None) -> None:
        if localization is not None:
            is_matrix = isinstance(localization, np.ndarray)
            localization = as_covariance(Dense(localization) if is_matrix else localization, "localization")
            members = aligned(members, localization.like, "The members and the localization")
        values = numbers(members, "members")
        if values.ndim < 2 or len(values) < 2:
            raise InputError(
                f"An ensemble needs at least two members along its first axis, but has shape {values.shape}."
            )
        land, shape = np.isnan(values[0]), values.shape[1:]
        for member in values:
            if not np.array_equal(~np.isfinite(member), land):
                raise InputError(
                    "A member is NaN or infinite on water, where others have values. Leave that member out."
                )
            member[land] = 0
        values -= values.mean(axis=0)
        values /= np.sqrt(len(values) - 1)
        if balance is not None:
            if not same_field(shape, balance.field_shape):
                raise InputError(f"The members have shape {shape}, but the balance is for {balance.field_shape}.")
            own_shape = max(balance.control_shape, shape, key=len) if same_field(balance.control_shape, shape) else None
            values = np.array([balance.inverse.matvec(x.ravel()) for x in values])
            values = values.reshape(-1, *(own_shape or balance.control_shape))
        if localization is None:
            root = Covariance(values.reshape(len(values), -1).T).sqrt
        else:
            if not any(same_field(values.shape[axis:], localization.field_shape) for axis in range(1, values.ndim)):
                raise InputError(
                    f"The localization's shape, {localization.field_shape}, is not the end of a member's, "
                    f"{values.shape[1:]}."
                )
            self._alpha = as_root(localization.sqrt)
            self._departures = values.reshape(len(values), -1, localization.shape[0])
            step = max(1, _BATCH_NUMBERS // values[0].size)
            self._batches = [slice(start, start + step) for start in range(0, len(values), step)]
            sizes = values[0].size, len(values) * self._alpha.shape[1]
            root = Root(sizes, self._apply, self._transposed, uses=[self._alpha])
        like = members[0].drop_vars(members.dims[0], errors="ignore") if isinstance(members, xr.DataArray) else None
        super().__init__(root if balance is None else as_root(balance @ root), shape, like=like)
        self._land = land.ravel()
        if localization is not None and land.size % localization.shape[0] == 0:
            self._land = self._land | np.resize(masked(localization), land.size)

    def _apply(self, v: Rows) -> Rows:
        members, _, cells = self._departures.shape
        if isinstance(v, Variable):
            alphas = self._alpha.forward(v.reshape((count_of(v) * members, self._alpha.shape[1])))
            return (self._departures * alphas.reshape((count_of(v), members, 1, cells))).sum(axis=1)
        fields = np.zeros((len(v), *self._departures.shape[1:]))
        for field, controls in zip(fields, v.reshape(len(v), members, -1), strict=True):
            for batch in self._batches:
                field += np.einsum("mvn,mn->vn", self._departures[batch], self._alpha.forward(controls[batch]))
        return fields

    def _transposed(self, x: np.ndarray) -> np.ndarray:
        result = np.empty((len(x), len(self._departures), self._alpha.shape[1]))
        for field, controls in zip(x.reshape(-1, *self._departures.shape[1:]), result, strict=True):
            for batch in self._batches:
                controls[batch] = self._alpha.backward(np.einsum("mvn,vn->mn", self._departures[batch], field))
        return result


def _require_share(weight: object) -> None:
    if not isinstance(weight, int | float | np.number) or not 0 <= weight <= 1:
        raise InputError(f"weight is the ensemble's share, a number in [0, 1], but is {weight!r}.")


class Hybrid(Covariance):
    """(1 - weight) B_static + weight B_ensemble, from U = [√(1 - weight) U_s, √weight U_e].

    The weights are in the increment and not in the cost, which keeps the Hessian well conditioned.

    Parameters
    ----------
    static, ensemble : Covariance
    weight : float or tensor
        The ensemble's share, from 0 to 1.
    """

    def __init__(self, static: Any, ensemble: Any, weight: Setting) -> None:
        weight = one_number("weight", weight, _require_share)
        first, second = as_covariance(static, "static"), as_covariance(ensemble, "ensemble")
        if not same_field(first.field_shape, second.field_shape):
            raise InputError(
                f"The static covariance has shape {first.field_shape}, but the ensemble {second.field_shape}."
            )
        if not laid_out_alike(first.like, second.like):
            raise InputError(
                "The static covariance and the ensemble are on different grids, or have their axes in different "
                "orders. Transpose, sort or interpolate the members to match."
            )
        a, b = np.sqrt(1 - weight), np.sqrt(weight)
        own, other, split = as_root(first.sqrt), as_root(second.sqrt), int(first.sqrt.shape[1])
        root = Root(
            (first.shape[0], split + other.shape[1]),
            lambda v: a * own.forward(v[:, :split]) + b * other.forward(v[:, split:]),
            lambda x: np.hstack([own.backward(a * x), other.backward(b * x)]),
            uses=[own, other, weight],
        )
        shape = max(first.field_shape, second.field_shape, key=len)
        super().__init__(root, shape, like=first.like if second.like is None else second.like)
        self._land = masked(first) | masked(second)
