"""A Gaussian on the flat vector, as a diagonal scaling with a correction of low (or full) rank."""

from dataclasses import dataclass

import numpy as np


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

    def variances(self) -> np.ndarray:
        if len(self.vectors) == self.mean.size:
            return self.scale**2 * (self.stretch**2 @ self.vectors**2)
        return self.scale**2 * (1 + (self.stretch**2 - 1) @ self.vectors**2)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())


@dataclass(frozen=True)
class Curvature:
    """The Laplace approximation at a point; or, by coordinate, the directions that prevent one."""

    gaussian: Gaussian | None
    flat: np.ndarray | None = None
    neglected: float = 0.0  # the sum of the eigenvalues that a low rank leaves out
    root: np.ndarray | None = None  # a square root of the covariance in the directions that have one
    saddle: bool = False
