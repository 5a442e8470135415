"""The Hessian of the cost in a lower level with standard priors, as the identity plus its leading eigenpairs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bayesda.variational._eigenpairs import leading_eigenpairs

Product = Callable[[np.ndarray], np.ndarray]  # of the Hessian with a flat vector

_MOST_RANK = 500
_NEGLIGIBLE = 0.03


@dataclass(frozen=True)
class LowRankPrecision:
    """An eigenvalue that is not positive counts as its size."""

    vectors: np.ndarray  # in rows, on the whole flat vector
    values: np.ndarray
    is_definite: bool
    neglected: float

    @classmethod
    def of(cls, is_lower: np.ndarray, values: np.ndarray, own: np.ndarray, neglected: float) -> "LowRankPrecision":
        """Make it from the eigenpairs of the data's part, whose vectors are on the lower level alone."""
        kept = np.abs(values) > 1e-7 * min(np.abs(values).max(initial=0), 1)
        vectors = np.zeros((kept.sum(), is_lower.size))
        vectors[:, is_lower] = own[kept]
        return cls(vectors, np.abs(1 + values[kept]).clip(1e-8), bool((values > -1).all()), neglected)

    def _power(self, exponent: float, flat: np.ndarray) -> np.ndarray:
        return flat + (self.vectors @ flat * (self.values**exponent - 1)) @ self.vectors

    def solve(self, flat: np.ndarray) -> np.ndarray:
        return self._power(-1, flat)

    def spread(self, flat: np.ndarray) -> np.ndarray:
        """Apply a square root of the covariance."""
        return self._power(-0.5, flat)

    spread_transposed = spread

    def variances(self, size: int) -> np.ndarray:
        return 1 + (1 / self.values - 1) @ self.vectors**2

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.values).sum())

    def directions(self) -> Iterator[np.ndarray]:
        """Yield the columns of a root of the covariance, in the directions that the data see."""
        return (vector / np.sqrt(value) for value, vector in zip(self.values, self.vectors, strict=True))


def leading_directions(product: Product, is_lower: np.ndarray, rank: int | None) -> LowRankPrecision:
    def of_the_data(own: np.ndarray) -> np.ndarray:
        length, flat = np.linalg.norm(own), np.zeros(is_lower.size)
        flat[is_lower] = own / length
        return length * product(flat)[is_lower] - own

    size = int(is_lower.sum())
    return LowRankPrecision.of(is_lower, *leading_eigenpairs(of_the_data, size, rank or _MOST_RANK, False, _NEGLIGIBLE))
