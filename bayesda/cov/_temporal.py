"""Correlation in time, within series that are independent of one another."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import finite
from bayesda.cov._base import Covariance
from bayesda.cov._explicit import require_dense, symmetric_root
from bayesda.cov._roots import Root, Rows, Setting, times as multiplied
from bayesda.cov._settings import positive
from bayesda.cov._shapes import correlation_function
from bayesda.errors import InputError

_MOST_FOR_A_MATRIX = 2000  # times; its eigenvectors then take about a second
_JITTER = 1e-8  # an independent share of the variance, which lets a smooth correlation have a Cholesky factor


def predecessors(times: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the index of the time before each one in its group; the first of a group has its own."""
    order, previous = np.lexsort((times, groups)), np.arange(times.size)
    follows = groups[order[1:]] == groups[order[:-1]]
    previous[order[1:][follows]] = order[:-1][follows]
    return previous


def recurrence(factors: Rows, previous: np.ndarray, terms: Rows) -> Rows:
    """Solve x = terms + factors * x[previous] along the last axis, where the first of each series has a factor of 0.

    Each pass doubles the number of earlier terms that are summed.
    """
    is_reached = previous != np.arange(previous.size)  # whether earlier terms remain to be added
    while is_reached.any():
        terms = terms + factors * terms[..., previous]
        factors, is_reached = factors * factors[..., previous], is_reached & is_reached[previous]
        previous = previous[previous]
    return terms


class Series:
    """The times, the groups and the time scale of a `Temporal`."""

    def __init__(self, times: np.ndarray, groups: np.ndarray, length: Setting, kind: str) -> None:
        self.times, self.groups, self.length, self.kind = times, groups, length, kind

    @property
    def _is_recursive(self) -> bool:
        is_tensor = isinstance(self.length, Variable)
        return self.kind == "exponential" and (is_tensor or self.times.size > _MOST_FOR_A_MATRIX)

    @functools.cached_property
    def _matrix(self) -> Rows:
        """Give a root of the correlations. It is computed when first applied, since `observe` never needs it."""
        require_dense(self.times.size, "times")
        within = correlation_function(self.kind)(np.abs(self.times[:, None] - self.times) / self.length)
        correlations = within * (self.groups[:, None] == self.groups)
        if not isinstance(correlations, Variable):
            return symmetric_root(correlations)
        return pt.linalg.cholesky((1 - _JITTER) * correlations + _JITTER * np.eye(self.times.size), on_error="nan")

    @functools.cached_property
    def _chain(self) -> tuple[np.ndarray, np.ndarray, Rows, Rows]:
        """Give the indices before and after each time, its correlation with the one before, and the sd of the rest."""
        previous, following = predecessors(self.times, self.groups), np.arange(self.times.size)
        has_one = previous != following
        following[previous[has_one]] = np.flatnonzero(has_one)
        intervals = self.times - self.times[previous]
        decay = np.where(intervals > 0, intervals, 1.0) / self.length  # a root of zero would have no gradient
        memory = (intervals > 0) * np.exp(-decay) + (has_one & (intervals == 0))
        return previous, following, memory, (intervals > 0) * np.sqrt(-np.expm1(-2 * decay)) + ~has_one

    def apply_root(self, rows: Rows) -> Rows:
        if not self._is_recursive:
            return multiplied(self._matrix, rows)
        previous, _, memory, sd = self._chain
        return recurrence(memory, previous, sd * rows)

    def transposed_root(self, rows: np.ndarray) -> np.ndarray:
        if not self._is_recursive:
            return rows @ self._matrix
        _, following, memory, sd = self._chain
        onward = np.where(following == np.arange(following.size), 0, memory[following])
        return sd * recurrence(onward, following, rows)


class Temporal(Covariance):
    """A correlation in time or along a track, for observations' errors, a forcing or a model error.

    `Separable` joins it to one in space. The exponential kind costs in proportion to the number of times.

    Parameters
    ----------
    times : array_like
        In any order, and at any spacing. Distances along a track serve as well.
    length : float or tensor
        The time scale, which may be an unknown or `pm.Data`.
    kind : {"exponential", "soar", "gaussian"}
        "exponential" is a first-order autoregression.
    groups : array_like, optional
        A label for each time, such as its gauge or its track. There is no correlation between groups.
    """

    def __init__(self, times: Any, length: Any, kind: str = "exponential", *, groups: Any = None) -> None:
        correlation_function(kind)
        if isinstance(length, Variable) and length.ndim:
            raise InputError("length must be one number. For a time scale a group, call observe once for each group.")
        length = positive("length", length)
        numbers = finite(times, "times")
        if numbers.ndim != 1 or not numbers.size:
            raise InputError(f"times must be a flat list of numbers, but has shape {numbers.shape}.")
        codes = _codes(groups, numbers.size)
        if kind != "exponential":
            require_dense(np.bincount(codes).max(), "times")
        self._series = series = Series(numbers, codes, length, kind)
        root = Root((numbers.size, numbers.size), series.apply_root, series.transposed_root, uses=[length])
        super().__init__(root, like=times if isinstance(times, xr.DataArray) else None)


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
