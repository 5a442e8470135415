"""Annealed importance sampling (Neal, 2001), from a mode's Gaussian to the true density.

Over a long nonlinear record one plain draw takes all the weight. So each is led to the true density in small steps,
by Hamiltonian moves, and gathers its weight on the way. The steps needed grow only in proportion to the record.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bayesda.density._density import Density, Objective
from bayesda.variational._weighing import Weigher

_ACCEPTANCE, _WIDEST_ANGLE = 0.85, 1.0  # a rejection turns the momentum round, so they must be rare
_SECONDS_A_STEP = 1e-4  # in Python


class Root(Protocol):
    """A square root of a covariance."""

    def spread(self, z: np.ndarray, /) -> np.ndarray: ...

    def spread_transposed(self, gradient: np.ndarray, /) -> np.ndarray: ...


class Fit(NamedTuple):
    """A mode, with its Gaussian's root and the logarithm of its mass."""

    x: np.ndarray
    root: Root
    log_mass: float


class Annealing(Weigher):
    """Its `size` is the number of steps. The unknowns that are `moving` are drawn about what `fit_at` finds."""

    size = 0

    def __init__(self, density: Density, fit_at: Callable[[np.ndarray], Fit | None], moving: np.ndarray) -> None:
        self._objective, self._effort, self._fit_at, self._moving = Objective(density), density.effort, fit_at, moving
        self._angle = _WIDEST_ANGLE / 2  # through which a step would turn on the Gaussian itself

    def seconds(self, size: int) -> float:
        return (1 + size) * (2 * self._effort + _SECONDS_A_STEP)

    def _excess(self, fit: Fit, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return by how much the cost exceeds the Gaussian's, but for a constant; and the gradient of that."""
        cost, gradient = self._objective(fit.x + fit.root.spread(z))
        if cost == np.inf:
            return np.inf, z
        return cost - z @ z / 2, fit.root.spread_transposed(gradient * self._moving) - z

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self._moving.size) * self._moving

    def _run(self, x: np.ndarray, rng: np.random.Generator, adapts: bool) -> float:
        if (fit := self._fit_at(x)) is None:
            return -np.inf
        steps, angle = self.size, self._angle
        z, momentum = self._noise(rng), self._noise(rng)
        (excess, slope), log_weight, before = self._excess(fit, z), 0.0, 0.0
        for share in (np.arange(1, steps + 1) / (steps + 1)) ** 1.5 if excess < np.inf else ():
            log_weight, before = log_weight - (share - before) * excess, share
            cos, sin, kept = np.cos(angle), np.sin(angle), np.exp(-angle / 2)
            momentum = kept * momentum + np.sqrt(1 - kept**2) * self._noise(rng)
            kicked = momentum - angle / 2 * share * slope
            new_z, turned = cos * z + sin * kicked, cos * kicked - sin * z
            new_excess, new_slope = self._excess(fit, new_z)
            new_momentum = turned - angle / 2 * share * new_slope
            squares = new_z @ new_z + new_momentum @ new_momentum - z @ z - momentum @ momentum
            acceptance = np.exp(min(0, np.nan_to_num(-squares / 2 - share * (new_excess - excess), nan=-np.inf)))
            if rng.random() < acceptance:
                z, momentum, excess, slope = new_z, new_momentum, new_excess, new_slope
            else:
                momentum = -momentum
            if adapts:
                self._angle = angle = min(angle * np.exp(0.2 * (acceptance - _ACCEPTANCE)), _WIDEST_ANGLE)
        return fit.log_mass + self._objective(fit.x)[0] + log_weight - (1 - before) * excess

    def log_mass(self, x: np.ndarray, rng: np.random.Generator) -> float:
        return self._run(x, rng, adapts=False)

    def trial(self, x: np.ndarray, rng: np.random.Generator) -> float:
        return self._run(x, rng, adapts=True)
