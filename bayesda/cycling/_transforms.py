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
from bayesda.kernels._abi import Shape

_LEAST_TAPER = 1e-3
_MILD = 30.0  # a Hessian with no larger eigenvalue has its root found fastest by products alone


@functools.lru_cache(maxsize=1)
def _identity(count: int) -> np.ndarray:
    return np.eye(count)[None]


def _roots(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the symmetric roots of I + `excess`, a stack of semi-definite matrices, and their inverses."""
    identity, square = _identity(excess.shape[-1]), (excess @ excess).reshape(len(excess), -1)
    largest = 1 + float(np.vecdot(square, square).max()) ** 0.25
    if not largest < _MILD:
        values, vectors = np.linalg.eigh(excess + identity)
        roots = np.sqrt(values)[:, None]
        return (vectors * roots) @ vectors.mT, (vectors / roots) @ vectors.mT
    # Newton and Schulz's iteration, scaled as by Chen and Chow. `low` bounds the roots of the product's eigenvalues.
    root, inverse, low = (excess + identity) / largest, identity, largest**-0.5
    while low < 1 - 4e-16:
        scale, is_first = (3 / (1 + low + low**2)) ** 0.5, inverse is identity
        factor = (root if is_first else inverse @ root) * (-0.5 * scale**3)
        factor.reshape(len(factor), -1)[:, :: factor.shape[-1] + 1] += 1.5 * scale  # the diagonals
        root, inverse = root @ factor, factor if is_first else factor @ inverse
        low = 1.0 if low > 1 - 1e-8 else scale * low * (3 - (scale * low) ** 2) / 2
    return root * largest**0.5, inverse * np.full((len(root), 1, 1), largest**-0.5)


def _tapered_products(departures: np.ndarray, tapers: np.ndarray) -> np.ndarray:
    """Sum the outer products of the observations' departures, with each place's tapers."""
    count = len(departures)
    if len(tapers) == 1:
        return ((departures * tapers) @ departures.T)[None]
    products = (departures.T[:, :, None] * departures.T[:, None, :]).reshape(-1, count**2)
    return (tapers @ products).reshape(-1, count, count)


def _mixed(members: np.ndarray, w: np.ndarray, transform: np.ndarray, inflation: float) -> np.ndarray:
    """The mean plus (w + inflation × T) A."""
    mean, departures = mean_and_departures(members)
    return mean + (w + inflation * transform) @ departures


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
        mean, departures = mean_and_departures(misses * (len(misses) - 1) ** -0.5)
        curvature, slope = _tapered_products(departures, tapers), ((tapers * mean) @ departures.T)[..., None]
        if self.last_steps is not None:  # the members are spread by T, which is undone
            curvature, slope = self.inverses @ curvature @ self.inverses.mT, self.inverses @ slope
        self.inverses, self.transforms = _roots(curvature)
        whitened = self.transforms @ (self.w[..., None] + slope)
        steps = -(self.transforms @ whitened)[..., 0]
        if self.last_steps is not None:
            overshoots = np.vdot(steps, self.last_steps) < -0.5 * np.vdot(self.last_steps, self.last_steps)
            self.damping /= 2 if overshoots else 1
        self.w += self.damping * steps
        self.last_steps = steps
        return ((len(misses) - 1) * float((whitened.mT @ whitened).max())) ** 0.5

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
