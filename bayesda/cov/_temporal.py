"""Correlation in time, within series that are independent of one another."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import finite
from bayesda._grids import aligned
from bayesda.cov._base import Covariance
from bayesda.cov._explicit import require_dense, symmetric_root
from bayesda.cov._roots import Root, Rows, Setting, count_of, spread, times as multiplied
from bayesda.cov._settings import positive
from bayesda.cov._shapes import correlation_function
from bayesda.errors import InputError
from bayesda.kernels._graphs import shape_of

_MOST_FOR_A_MATRIX = 2000  # times; its eigenvectors then take about a second
# In lengths. Beyond, a correlation is under 1e-20, and is dropped, since products that underflow are slow.
_FARTHEST = {"gaussian": 10, "soar": 50, "exponential": 47}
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


def correlations(kind: str, length: Setting, times: Rows, groups: Rows) -> Rows:
    return correlation_function(kind)(abs(times[:, None] - times) / length) * (abs(groups[:, None] - groups) < 1)


def _jittered_root(matrices: Variable) -> Variable:
    return pt.linalg.cholesky((1 - _JITTER) * matrices + _JITTER * np.eye(shape_of(matrices)[-1]))


class Series:
    """The times, the groups and the time scale of a `Temporal`."""

    def __init__(self, times: np.ndarray, groups: np.ndarray, length: Setting, kind: str) -> None:
        self.times, self.groups, self.length, self.kind = times, groups, length, kind

    @property
    def _is_recursive(self) -> bool:
        is_tensor = isinstance(self.length, Variable)
        return self.kind == "exponential" and (is_tensor or self.times.size > _MOST_FOR_A_MATRIX)

    def blocks(self) -> tuple[Rows, np.ndarray]:
        """Give each group's correlations, filled to one size with the identity, and each time's row among them."""
        count, groups = self.times.size, np.unique(self.groups, return_inverse=True)[1]
        sizes = np.bincount(groups)
        if sizes.size * sizes.max() ** 2 > count**2:  # one long group among many short ones
            sizes, slots = np.array([count]), np.arange(count)
        else:
            order, slots = np.argsort(groups, kind="stable"), np.empty(count, int)
            slots[order] = groups[order] * sizes.max() + np.arange(count) - np.repeat(sizes.cumsum() - sizes, sizes)
        shape = sizes.size, int(sizes.max())
        require_dense(int(np.sqrt(shape[0]) * shape[1]), "times")
        times, labels = np.zeros(shape), -1 - np.arange(np.prod(shape)).reshape(shape)
        times.flat[slots], labels.flat[slots] = self.times, groups
        distances = np.abs(times[:, :, None] - times[:, None])
        together = labels[:, :, None] == labels[:, None]
        scaled = distances / self.length
        return correlation_function(self.kind)(scaled) * (together & (scaled < _FARTHEST[self.kind])), slots

    @functools.cached_property
    def _block_roots(self) -> tuple[Rows, np.ndarray]:
        """Give roots of the `blocks`. They are computed when first applied, since `observe` never needs them."""
        matrices, slots = self.blocks()
        if not isinstance(matrices, Variable):
            return np.array([symmetric_root(matrix) for matrix in matrices]), slots
        return _jittered_root(matrices), slots

    def _by_blocks(self, rows: Rows) -> Rows:
        (roots, slots), count = self._block_roots, count_of(rows)
        groups, size, _ = shape_of(roots) if isinstance(roots, Variable) else roots.shape
        if groups == 1:
            return multiplied(roots[0], rows)
        padded = spread(rows, slots, groups * size).reshape((count, groups, size))
        return (roots @ padded.transpose(1, 2, 0)).reshape((groups * size, count))[slots].T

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
            return self._by_blocks(rows)
        previous, _, memory, sd = self._chain
        return recurrence(memory, previous, sd * rows)

    def transposed_root(self, rows: np.ndarray) -> np.ndarray:
        if not self._is_recursive:
            return self._by_blocks(rows)  # the roots of numbers are symmetric
        _, following, memory, sd = self._chain
        onward = np.where(following == np.arange(following.size), 0, memory[following])
        return sd * recurrence(onward, following, rows)


class Temporal(Covariance):
    """A correlation in time or along a track, for observations' errors, a forcing or a model error.

    `Separable` joins it to one in space. The exponential kind costs in proportion to the number of times.

    Parameters
    ----------
    times : array_like or tensor
        In any order, and at any spacing. Distances along a track serve as well. A tensor, such as a column in a window
        of `assimilate`, makes it a dense matrix.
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
        self._series = self._of_tensors = None
        if any(isinstance(own, Variable) for own in (times, groups)):
            self._of_tensors = matrix = correlations(kind, length, *_as_tensors(times, groups))
            root, size = _jittered_root(matrix), shape_of(matrix)[0]
            super().__init__(Root((size, size), functools.partial(multiplied, root), np.asarray, uses=[root]))
            return
        numbers = finite(times, "times")
        if numbers.ndim != 1 or not numbers.size:
            raise InputError(f"times must be a flat list of numbers, but has shape {numbers.shape}.")
        codes = _codes(aligned(groups, times, "groups and times"), numbers.size)
        if kind != "exponential":
            require_dense(np.bincount(codes).max(), "times")
        self._series = series = Series(numbers, codes, length, kind)
        root = Root((numbers.size, numbers.size), series.apply_root, series.transposed_root, uses=[length])
        super().__init__(root, like=times if isinstance(times, xr.DataArray) else None)


def _as_tensors(times: Any, groups: Any) -> list[Variable]:
    times = pt.as_tensor(times if isinstance(times, Variable) else finite(times, "times"))
    shape = shape_of(times)
    groups = groups if isinstance(groups, Variable) else pt.constant(_codes(groups, math.prod(shape)))
    if len(shape) != 1 or shape_of(groups) != shape or "float" in groups.dtype:
        raise InputError("times must be a flat tensor, and groups whole numbers or text of the same length.")
    require_dense(shape[0], "times")
    return [pt.specify_shape(own.astype("float64"), shape) for own in (times, groups)]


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


def tensor_of(covariance: Any) -> Variable | None:
    """Return the matrix of a `Temporal` whose times are a tensor."""
    return covariance._of_tensors if isinstance(covariance, Temporal) else None
