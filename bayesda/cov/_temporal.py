"""Correlation in time, within series that are independent of one another."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable
from scipy.sparse.linalg import LinearOperator

from bayesda._checks import finite, require_positive
from bayesda.cov._base import Covariance
from bayesda.cov._explicit import require_dense, symmetric_root
from bayesda.cov._shapes import correlation_function
from bayesda.errors import InputError
from bayesda.kernels._graphs import is_random, value_of

_MOST_FOR_A_MATRIX = 2000  # times; its eigenvectors then take about a second


def predecessors(times: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the index of the time before each one in its group; the first of a group has its own."""
    order, previous = np.lexsort((times, groups)), np.arange(times.size)
    follows = groups[order[1:]] == groups[order[:-1]]
    previous[order[1:][follows]] = order[:-1][follows]
    return previous


def recurrence(factors: np.ndarray, previous: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Solve x = terms + factors * x[previous] along the last axis, where the first of each series has a factor of 0.

    Each pass doubles the number of earlier terms that are summed.
    """
    while factors.any():
        terms = terms + factors * terms[..., previous]
        factors, previous = factors * factors[..., previous], previous[previous]
    return terms


class Series:
    """The times, the groups and the time scale of a `Temporal`."""

    def __init__(self, times: np.ndarray, groups: np.ndarray, length: Any, kind: str) -> None:
        self.times, self.groups, self.length, self.kind = times, groups, length, kind

    @property
    def is_recursive(self) -> bool:
        return self.kind == "exponential" and self.times.size > _MOST_FOR_A_MATRIX

    @functools.cached_property
    def _matrix(self) -> np.ndarray:
        require_dense(self.times.size, "times")
        within = correlation_function(self.kind)(np.abs(self.times[:, None] - self.times) / self.length)
        return symmetric_root(within * (self.groups[:, None] == self.groups))

    @functools.cached_property
    def _chain(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give the indices before and after each time, its correlation with the one before, and the sd of the rest."""
        previous, following = predecessors(self.times, self.groups), np.arange(self.times.size)
        has_one = previous != following
        following[previous[has_one]] = np.flatnonzero(has_one)
        decay = np.where(has_one, (self.times - self.times[previous]) / self.length, np.inf)
        return previous, following, np.exp(-decay), np.sqrt(-np.expm1(-2 * decay))

    def apply_root(self, columns: np.ndarray, transposed: bool) -> np.ndarray:
        if isinstance(self.length, Variable):
            raise InputError(
                "A Temporal whose length is a tensor serves only as the correlation of observe. Give a number here."
            )
        if not self.is_recursive:
            return self._matrix @ columns
        previous, following, memory, sd = self._chain
        if not transposed:
            return recurrence(memory, previous, sd * columns.T).T
        onward = np.where(following == np.arange(following.size), 0, memory[following])
        return (sd * recurrence(onward, following, columns.T)).T


class _SeriesRoot(LinearOperator):
    """It is computed when first applied, since `observe` never needs it."""

    def __init__(self, series: Series) -> None:
        super().__init__(np.float64, (series.times.size,) * 2)
        self._series = series

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._series.apply_root(columns, transposed=False)

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self._series.apply_root(columns, transposed=True)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._rmatmat(x.reshape(-1, 1))


class Temporal(Covariance):
    """A correlation in time or along a track, for observations' errors, a forcing or a model error.

    `Separable` joins it to one in space. The exponential kind costs in proportion to the number of times.

    Parameters
    ----------
    times : array_like
        In any order, and at any spacing. Distances along a track serve as well.
    length : float or tensor
        The time scale. As the `correlation` of `observe`, it may be an unknown or `pm.Data`.
    kind : {"exponential", "soar", "gaussian"}
        "exponential" is a first-order autoregression.
    groups : array_like, optional
        A label for each time, such as its gauge or its track. There is no correlation between groups.
    """

    def __init__(self, times: Any, length: Any, kind: str = "exponential", *, groups: Any = None) -> None:
        correlation_function(kind)
        if isinstance(length, Variable) and length.ndim:
            raise InputError("length must be one number. For a time scale a group, call observe once for each group.")
        if not isinstance(length, Variable):
            require_positive("length", length)
        elif not is_random(length):
            require_positive("length", value_of(length))
        numbers = finite(times, "times")
        if numbers.ndim != 1 or not numbers.size:
            raise InputError(f"times must be a flat list of numbers, but has shape {numbers.shape}.")
        codes = _codes(groups, numbers.size)
        if kind != "exponential":
            require_dense(np.bincount(codes).max(), "times")
        self._series = Series(numbers, codes, length, kind)
        super().__init__(_SeriesRoot(self._series), like=times if isinstance(times, xr.DataArray) else None)


def _codes(groups: Any, count: int) -> np.ndarray:
    if groups is None:
        return np.zeros(count, int)
    if np.shape(groups) != (count,):
        raise InputError(f"groups must hold a label for each of the {count} times, but has shape {np.shape(groups)}.")
    codes = pd.factorize(np.asarray(groups))[0]
    if (codes < 0).any() or np.ma.is_masked(groups):
        raise InputError("groups has missing labels. Give every time a group, or drop those rows.")
    return codes


def series_of(covariance: Any) -> Series | None:
    return covariance._series if isinstance(covariance, Temporal) else None
