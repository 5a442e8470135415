"""Estimates of a lower level's true mass, without bias, from draws that its Gaussian leads."""

from abc import ABC, abstractmethod

import numpy as np

_PILOT_RUNS, _GROWTH = 6, 4


class Weigher(ABC):
    """The variance of its logarithm falls in proportion to its `size`."""

    size: int

    @abstractmethod
    def log_mass(self, x: np.ndarray, rng: np.random.Generator) -> float:
        """Estimate what Laplace's method puts at minus the marginal cost, for the upper level of x."""

    @abstractmethod
    def seconds(self, size: int) -> float:
        """Return about how long an estimate takes, from a count of its work."""

    def trial(self, x: np.ndarray, rng: np.random.Generator) -> float:
        """Estimate it in a pilot, during which settings may adapt."""
        return self.log_mass(x, rng)

    def tune(self, x: np.ndarray, variance: float, seconds: float, rng: np.random.Generator) -> np.ndarray:
        """Grow until estimates have this variance, or take so many seconds each. Return the last pilot's."""
        while True:
            with np.errstate(all="ignore"):
                estimates = np.array([self.trial(x, rng) for _ in range(_PILOT_RUNS)])
            excess = variance_of(estimates) / variance
            larger = int(np.ceil(max(self.size, 4) * min(excess, _GROWTH)))
            while larger > self.size and self.seconds(larger) > seconds:
                larger = int(0.8 * larger)
            if excess <= 1 or larger <= self.size:
                return estimates
            is_last, self.size = excess < _GROWTH or larger < 2 * self.size, larger
            if is_last:
                return estimates


def variance_of(estimates: np.ndarray) -> float:
    return float(estimates.var(ddof=1)) if np.isfinite(estimates).all() else np.inf
