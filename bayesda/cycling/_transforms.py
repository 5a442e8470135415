"""The Gauss-Newton step on an ensemble's weights, for the whole state or for each place by itself.

The members are the mean plus (w + T) A, where the rows of A are the background's departures. The cost is
(N - 1)/2 wᵀw + ½ rᵀr, and T is √(N - 1) times the inverse symmetric root of its Hessian.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayesda.cov._base import as_covariance, same_field
from bayesda.cov._explicit import Dense
from bayesda.cycling._record import Observed
from bayesda.errors import InputError
from bayesda.kernels._abi import Shape, compiled

_LEAST_TAPER = 1e-3
_MILD = 30.0  # a Hessian with no larger eigenvalue has its root found fastest by products alone


@compiled
def _roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric root of a matrix whose eigenvalues are at least 1, and its inverse."""
    identity = np.eye(len(matrix))
    excess = matrix - identity
    square = excess @ excess
    largest = 1 + np.sum(square * square) ** 0.25
    if not largest < _MILD:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.sqrt(values)) @ vectors.T, (vectors / np.sqrt(values)) @ vectors.T
    # Newton and Schulz's iteration, scaled as by Chen and Chow. `low` bounds the roots of the product's eigenvalues.
    root, inverse, low = matrix / largest, identity, largest**-0.5
    while low < 1 - 4e-16:
        scale = np.sqrt(3 / (1 + low + low**2))
        factor = 1.5 * scale * identity - 0.5 * scale**3 * (inverse @ root)
        root, inverse = root @ factor, factor @ inverse
        low = 1.0 if low > 1 - 1e-8 else scale * low * (3 - (scale * low) ** 2) / 2
    return root * np.sqrt(largest), inverse / np.sqrt(largest)


@compiled
def _step(misses: np.ndarray, tapers: np.ndarray, w: np.ndarray, inverses: np.ndarray, transforms: np.ndarray) -> Any:
    """The step at each place, and the longest in posterior standard deviations. T and its inverse change in place."""
    count, steps, longest = len(misses), np.empty_like(w), 0.0
    mean = misses.sum(axis=0) / count
    for place in range(len(w)):
        near = np.flatnonzero(tapers[place])
        weights = np.sqrt(tapers[place][near] / (count - 1))
        slopes = inverses[place] @ ((misses - mean)[:, near] * weights)
        inverses[place], transforms[place] = _roots(slopes @ slopes.T + np.eye(count))
        pull = transforms[place] @ (w[place] + slopes @ (mean[near] * weights))
        steps[place], longest = -(transforms[place] @ pull), max(longest, np.sqrt((count - 1) * (pull @ pull)))
    return steps, longest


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
        transforms = np.zeros((places, 1, 1)) + np.eye(count)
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

    def apply(self, members: np.ndarray, inflation: Any = 1.0, is_local: bool = True) -> np.ndarray:
        """What has no place, such as a parameter, takes the mean of the places' weights."""
        mean = np.add.reduce(members) / len(members)
        mixing, departures = self.w[:, None] + inflation * self.transforms, members - mean
        if len(mixing) == 1 or not is_local:
            return mean + (mixing[0] if len(mixing) == 1 else mixing.mean(axis=0)) @ departures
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
