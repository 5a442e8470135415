"""Gaussians on the flat vector: a diagonal scaling with a correction of low (or full) rank, or one in two levels."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.errors import warn
from bayesda.variational._conditional import LowRankPrecision
from bayesda.variational._sparse_factor import SparsePrecision

Precision = LowRankPrecision | SparsePrecision  # of a lower level

NOTABLE_NEGLECT = 0.1  # a sum of eigenvalues that a low rank leaves out


def warn_if_cut(rank: int, neglected: float) -> None:
    if neglected > NOTABLE_NEGLECT:
        warn(
            f"The Laplace approximation was cut at rank {rank}, leaving out eigenvalues that sum to {neglected:.3g}, "
            "so its variances are too large in the directions that it misses. Pass a larger rank= to find_map, or use "
            "sd(..., draws=)."
        )


@dataclass(frozen=True)
class Gaussian:
    """x = mean + scale ∘ (z + Vᵀ ((stretch - 1) ∘ V z)) for z ~ N(0, I); the rows of V are orthonormal."""

    mean: np.ndarray
    scale: np.ndarray
    vectors: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, mean: np.ndarray, scale: np.ndarray) -> "Gaussian":
        return cls(mean, scale, np.zeros((0, mean.size)), np.zeros(0))

    @classmethod
    def from_root(cls, mean: np.ndarray, root: np.ndarray) -> "Gaussian":
        """From any square root of the covariance."""
        scale = np.linalg.norm(root, axis=1)
        vectors, stretch, _ = np.linalg.svd(root / scale[:, None])
        return cls(mean, scale, np.ascontiguousarray(vectors.T), stretch)

    def _mix(self, z: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return z + ((z @ self.vectors.T) * (factors - 1)) @ self.vectors

    def spread(self, z: np.ndarray) -> np.ndarray:
        """The square root of the covariance, applied to a vector or to each row."""
        return self.scale * self._mix(z, self.stretch)

    def spread_transposed(self, gradient: np.ndarray) -> np.ndarray:
        return self._mix(self.scale * gradient, self.stretch)

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self.mean + self.spread(z)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self._mix((x - self.mean) / self.scale, 1 / self.stretch)

    def distance(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(self.whiten(x)))

    def unwhiten_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """The inverse of `spread_transposed`."""
        return self._mix(gradient, 1 / self.stretch) / self.scale

    def variances(self) -> np.ndarray:
        if len(self.vectors) == self.mean.size:
            return self.scale**2 * (self.stretch**2 @ self.vectors**2)
        return self.scale**2 * (1 + (self.stretch**2 - 1) @ self.vectors**2)

    def log_volume_at(self, x: np.ndarray) -> float:
        return self.log_volume

    @property
    def rank(self) -> int:
        return len(self.vectors)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())


@dataclass(frozen=True)
class TwoLevels:
    """A Gaussian whose upper level is ``root @ z``, and whose lower level follows that and adds its own spread."""

    mean: np.ndarray
    upper: np.ndarray
    root: np.ndarray
    response: np.ndarray
    find_precision: Callable[[], Precision]  # of the lower level; a field's takes long, and is often not needed

    @functools.cached_property
    def precision(self) -> Precision:
        return self.find_precision()

    @functools.cached_property
    def _reported(self) -> Precision:
        if isinstance(self.precision, LowRankPrecision):
            warn_if_cut(self.precision.values.size, self.precision.neglected)
        return self.precision

    def _lower_part(self, flat: np.ndarray) -> np.ndarray:
        own = flat.copy()
        own[self.upper] = 0
        return own

    def _lower_spread(self, z: np.ndarray) -> np.ndarray:
        return self._reported.spread(self._lower_part(z))

    def spread(self, z: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(self._lower_spread, -1, z) + z[..., self.upper] @ self.root.T @ self.response

    def spread_transposed(self, gradient: np.ndarray) -> np.ndarray:
        result = self._lower_part(gradient)
        result = self._reported.spread_transposed(result) if result.any() else result
        result[self.upper] = self.root.T @ (self.response @ gradient)
        return result

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self.mean + self.spread(z)

    def distance(self, x: np.ndarray) -> float:
        departure = x - self.mean
        assert isinstance(self.precision, SparsePrecision)
        z = self.precision.whiten(departure - departure[self.upper] @ self.response)
        z[self.upper] = np.linalg.solve(self.root, departure[self.upper])
        return float(np.linalg.norm(z))

    def variances(self) -> np.ndarray:
        own = self._lower_part(self._reported.variances(self.mean.size))
        return own + ((self.root.T @ self.response) ** 2).sum(axis=0)

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1] - self.precision.log_determinant / 2)


@dataclass(frozen=True)
class Hierarchical(TwoLevels):
    """The Gaussian at a marginal mode."""

    new_marginal: Callable[[], Any]  # the `Marginal` whose mode it is

    def distance(self, x: np.ndarray) -> float:
        """In the upper level's standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, (x - self.mean)[self.upper])))

    @property
    def log_volume(self) -> float:
        """Of the upper level. The lower level's is part of the marginal cost."""
        return float(np.linalg.slogdet(self.root)[1])


@dataclass(frozen=True)
class Curvature:
    """The Laplace approximation at a point; or, by coordinate, the directions that prevent one."""

    gaussian: Gaussian | TwoLevels | None
    flat: np.ndarray | None = None
    neglected: float = 0.0  # the sum of the eigenvalues that a low rank leaves out
    root: np.ndarray | None = None  # a square root of the covariance in the directions that have one
    saddle: bool = False
