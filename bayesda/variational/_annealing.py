"""Annealed importance sampling (Neal, 2001), from a mode's Gaussian to the true density.

Over a long nonlinear record one plain draw takes all the weight. So each is led to the true density in small steps,
by Hamiltonian moves, and gathers its weight on the way. The steps needed grow only in proportion to the record.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayesda.density._density import Density, Objective

_PILOT_DRAWS, _PILOT_RUNS, _FIRST_STEPS = 12, 6, 16
_GOOD_VARIANCE = 0.7  # of the log weights; about half of the draws then count
_ACCEPTANCE, _WIDEST_ANGLE = 0.85, 1.0  # a rejection turns the momentum round, so they must be rare


class Root(Protocol):
    """A square root of a covariance."""

    def spread(self, z: np.ndarray, /) -> np.ndarray: ...

    def spread_transposed(self, gradient: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Schedule:
    steps: int  # with none, a draw is weighted as it is
    angle: float  # through which a step would turn on the Gaussian itself
    variance: float  # of the log weights in a pilot


class Annealing:
    """The unknowns that are `moving` are drawn about x."""

    def __init__(self, density: Density, x: np.ndarray, root: Root, moving: np.ndarray) -> None:
        self._objective, self._x, self._root, self._moving = Objective(density), x, root, moving
        self._least = self._objective(x)[0]

    def _excess(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return by how much the cost exceeds the Gaussian's, and the gradient of that."""
        cost, gradient = self._objective(self._x + self._root.spread(z))
        if cost == np.inf:
            return np.inf, z
        return cost - self._least - z @ z / 2, self._root.spread_transposed(gradient * self._moving) - z

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self._x.size) * self._moving

    def _run(self, steps: int, angle: float, rng: np.random.Generator, adapts: bool = False) -> tuple[float, float]:
        """Return a log weight and the last angle. A run that `adapts` its angle is only a pilot."""
        z, momentum = self._noise(rng), self._noise(rng)
        (excess, slope), log_weight, before = self._excess(z), 0.0, 0.0
        for share in (np.arange(1, steps + 1) / (steps + 1)) ** 1.5 if excess < np.inf else ():
            log_weight, before = log_weight - (share - before) * excess, share
            cos, sin, kept = np.cos(angle), np.sin(angle), np.exp(-angle / 2)
            momentum = kept * momentum + np.sqrt(1 - kept**2) * self._noise(rng)
            kicked = momentum - angle / 2 * share * slope
            new_z, turned = cos * z + sin * kicked, cos * kicked - sin * z
            new_excess, new_slope = self._excess(new_z)
            new_momentum = turned - angle / 2 * share * new_slope
            squares = new_z @ new_z + new_momentum @ new_momentum - z @ z - momentum @ momentum
            acceptance = np.exp(min(0, np.nan_to_num(-squares / 2 - share * (new_excess - excess), nan=-np.inf)))
            if rng.random() < acceptance:
                z, momentum, excess, slope = new_z, new_momentum, new_excess, new_slope
            else:
                momentum = -momentum
            if adapts:
                angle = min(angle * np.exp(0.2 * (acceptance - _ACCEPTANCE)), _WIDEST_ANGLE)
        return log_weight - (1 - before) * excess, angle

    def log_weights(self, schedule: Schedule, count: int, rng: np.random.Generator) -> np.ndarray:
        """Their exponentials' mean is the true mass over the Gaussian's."""
        with np.errstate(all="ignore"):
            return np.array([self._run(schedule.steps, schedule.angle, rng)[0] for _ in range(count)])

    def schedule(self, most_steps: int, rng: np.random.Generator) -> Schedule:
        """Lengthen the runs until their weights are even enough."""
        steps, angle = 0, _WIDEST_ANGLE / 2
        variance = _variance(self.log_weights(Schedule(0, angle, 0), _PILOT_DRAWS, rng))
        while variance > _GOOD_VARIANCE and steps < most_steps:
            steps, weights, angles = min(max(4 * steps, _FIRST_STEPS), most_steps), [], []
            with np.errstate(all="ignore"):
                for _ in range(_PILOT_RUNS):
                    weight, angle = self._run(steps, angle, rng, adapts=True)
                    weights.append(weight)
                    angles.append(angle)
            variance, angle = _variance(np.array(weights)), float(np.median(angles))
            if _GOOD_VARIANCE < variance < 8 * _GOOD_VARIANCE:  # from here it falls in proportion
                longer = min(int(steps * variance / _GOOD_VARIANCE), most_steps)
                return Schedule(longer, angle, variance * steps / longer)
        return Schedule(steps, angle, variance)


def _variance(log_weights: np.ndarray) -> float:
    """A draw at which the model fails has no weight, however it is annealed."""
    finite = log_weights[np.isfinite(log_weights)]
    return float(finite.var(ddof=1)) if finite.size > 1 else 0.0
