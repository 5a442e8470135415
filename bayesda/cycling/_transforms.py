"""The Gauss-Newton step on an ensemble's weights, for the whole state or for each place by itself.

The members are the mean plus (w + T) A, where the rows of A are the background's departures. The cost is
(N - 1)/2 wᵀw + ½ rᵀr, and T is √(N - 1) times the inverse symmetric root of its Hessian.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayesda.cov._base import as_covariance, same_field
from bayesda.cov._explicit import Dense
from bayesda.cycling._moments import mean_and_departures
from bayesda.cycling._record import Observed
from bayesda.errors import InputError
from bayesda.kernels._abi import Shape, compiled, helper

_LEAST_TAPER = 1e-3
_MILD = 30.0  # a Hessian with no larger eigenvalue has its root found fastest by products alone


@helper
def _affine(matrix: np.ndarray, factor: float, shift: float) -> np.ndarray:
    """factor × matrix + shift × I."""
    result = np.empty_like(matrix)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            result[i, j] = factor * matrix[i, j]
        result[i, i] += shift
    return result


@compiled
def _roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric root of a matrix whose eigenvalues are at least 1, and its inverse."""
    excess = _affine(matrix, 1.0, -1.0)
    square = (excess @ excess).ravel()
    largest = 1 + (square @ square) ** 0.25
    if not largest < _MILD:
        values, vectors = np.linalg.eigh(matrix)
        every, turned = np.arange(len(matrix)), vectors.T
        roots = np.sqrt(values)
        return _weighted_columns(vectors, every, roots) @ turned, _weighted_columns(vectors, every, 1 / roots) @ turned
    # Newton and Schulz's iteration, scaled as by Chen and Chow. `low` bounds the roots of the product's eigenvalues.
    root, inverse = _affine(matrix, 1 / largest, 0.0), _affine(matrix, 0.0, 1.0)
    low, is_first = largest**-0.5, True
    while low < 1 - 4e-16:
        scale = np.sqrt(3 / (1 + low + low**2))
        factor = _affine(root if is_first else inverse @ root, -0.5 * scale**3, 1.5 * scale)
        root, inverse, is_first = root @ factor, factor if is_first else factor @ inverse, False
        low = 1.0 if low > 1 - 1e-8 else scale * low * (3 - (scale * low) ** 2) / 2
    return _affine(root, largest**0.5, 0.0), _affine(inverse, largest**-0.5, 0.0)


@helper
def _weighted_columns(rows: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    result = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        for j in range(len(columns)):
            result[i, j] = rows[i, columns[j]] * weights[j]
    return result


@helper
def _put(target: np.ndarray, matrix: np.ndarray) -> None:
    """Numba's own assignment to a slice is many times slower."""
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            target[i, j] = matrix[i, j]


@compiled
def _step(misses: np.ndarray, tapers: np.ndarray, w: np.ndarray, inverses: np.ndarray, transforms: np.ndarray) -> Any:
    """The step at each place, and the longest in posterior standard deviations. T and its inverse change in place."""
    count, steps, longest = len(misses), np.empty_like(w), 0.0
    mean, departures = mean_and_departures(misses)
    for place in range(len(w)):
        near = np.flatnonzero(tapers[place])
        weights = np.sqrt(tapers[place][near] / (count - 1))
        slopes = inverses[place] @ _weighted_columns(departures, near, weights)
        root, transform = _roots(_affine(slopes @ slopes.T, 1.0, 1.0))
        _put(inverses[place], root)
        _put(transforms[place], transform)
        pull = transform @ (w[place] + slopes @ (mean[near] * weights))
        for i, length in enumerate(transform @ pull):
            steps[place, i] = -length
        longest = max(longest, np.sqrt((count - 1) * (pull @ pull)))
    return steps, longest


@compiled
def _mixed(members: np.ndarray, w: np.ndarray, transform: np.ndarray, inflation: float) -> np.ndarray:
    """The mean plus (w + inflation × T) A."""
    mean, departures = mean_and_departures(members)
    shift, result = w @ departures, transform @ departures
    for i in range(len(result)):
        for k in range(len(mean)):
            result[i, k] = mean[k] + shift[k] + inflation * result[i, k]
    return result


@functools.lru_cache(maxsize=1)
def _identity(count: int) -> np.ndarray:
    return np.eye(count)[None]


@dataclass
class Weights:
    """Each array has the place first."""

    w: np.ndarray
    transforms: np.ndarray
    inverses: np.ndarray
    last_steps: np.ndarray | None = None
    damping: float = 1.0

    @classmethod
    def of_the_background(cls, places: int, count: int) -> "Weights":
        transforms = _identity(count).repeat(places, axis=0)
        return cls(np.zeros((places, count)), transforms, transforms.copy())

    def improve(self, misses: np.ndarray, tapers: np.ndarray) -> float:
        """From the members' own misses, in place of a tangent. Returns the length of the whole step."""
        steps, longest = _step(np.ascontiguousarray(misses), tapers, self.w, self.inverses, self.transforms)
        if self.last_steps is not None:
            overshoots = np.vdot(steps, self.last_steps) < -0.5 * np.vdot(self.last_steps, self.last_steps)
            self.damping /= 2 if overshoots else 1
        self.w += self.damping * steps
        self.last_steps = steps
        return longest

    def apply(self, members: np.ndarray, inflation: float = 1.0, is_local: bool = True) -> np.ndarray:
        """What has no place, such as a parameter, takes the mean of the places' weights."""
        if len(self.w) == 1:
            return _mixed(members, self.w[0], self.transforms[0], inflation)
        if not is_local:
            return _mixed(members, self.w.mean(axis=0), self.transforms.mean(axis=0), inflation)
        (mean, departures), mixing = mean_and_departures(members), self.w[:, None] + inflation * self.transforms
        by_place = departures.reshape(len(members), -1, len(mixing)).transpose(2, 0, 1)
        return mean + (mixing @ by_place).transpose(1, 2, 0).reshape(members.shape)


class Localization:
    """Each place weighs an observation by its correlation with the places that the observation depends on."""

    def __init__(self, localization: Any, shape: Shape) -> None:
        own = Dense(localization) if isinstance(localization, np.ndarray) else localization
        self._correlation = as_covariance(own, "localization")
        if not any(same_field(shape[axis:], self._correlation.field_shape) for axis in range(len(shape))):
            raise InputError(
                f"The localization's shape, {self._correlation.field_shape}, is not the end of the state's, {shape}."
            )
        self._last: tuple[Any, np.ndarray] = None, np.zeros(0)

    def _of(self, item: Observed, background: np.ndarray) -> np.ndarray:
        if self._last[0] is not item.operator:
            places, size = self._correlation.shape[0], background.size
            to_places = sparse.csr_array((np.ones(size), (np.arange(size), np.arange(size) % places)))
            # Round numbers often make a product's slope vanish.
            near = background + 1e-3 * (np.abs(background).mean() or 1) * np.cos(np.arange(size))
            footprint = (item.operator.footprint(near) @ to_places).T.toarray()
            tapers = self._correlation.matmat(footprint)
            tapers /= tapers.max(axis=0).clip(1e-300)
            self._last = item.operator, np.where(tapers > _LEAST_TAPER, tapers, 0.0)
        return self._last[1]

    def tapers(self, observed: list[Observed], background: np.ndarray) -> np.ndarray:
        """A row for each place."""
        return np.ascontiguousarray(np.hstack([self._of(item, background.ravel()) for item in observed]))
