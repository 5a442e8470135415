"""Checks of Laplace's method on independent members: weighted draws, and a search for their better minima."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from bayesda._heuristics import LARGEST_MEMBER
from bayesda.density._density import Density, Objective
from bayesda.variational._annealing import Fit, Root
from bayesda.variational._gaussian import Precision
from bayesda.variational._lbfgs import descend
from bayesda.variational._sparse_factor import SparsePrecision
from bayesda.variational._weighing import Weigher

_WIDER = 1.5  # half of a member's draws are so much wider, since a Gaussian's tails are often too light
_LARGEST_WIDENED = 6  # unknowns of a member; with more, wider draws would have no weight
_NODES_NEAR, _NODES_FAR = 4, 24  # along the line to a draw, and to another minimum
_NOTABLY_LOWER = 0.1
_SECONDS_A_CALL = 3e-5  # in Python


def members_of(precision: Root, size: int) -> np.ndarray:
    """Number the independent parts of a lower level, on the whole flat vector."""
    if isinstance(precision, SparsePrecision):
        return precision.pattern.flat(precision.pattern.members, size)
    return np.zeros(size, int)


def has_small_members(precision: Root) -> bool:
    return isinstance(precision, SparsePrecision) and precision.pattern.member_sizes.max() <= LARGEST_MEMBER


def rises(objective: Objective, x: np.ndarray, move: np.ndarray, members: np.ndarray, nodes: int) -> np.ndarray:
    """Return each member's change of cost along a move, as the integral of its own part of the gradient."""
    if not members.any():
        return np.array([objective(x + move)[0] - objective(x)[0]])
    places, weights = np.polynomial.legendre.leggauss(nodes)
    slope = sum(
        weight / 2 * objective(x + (1 + place) / 2 * move)[1] for place, weight in zip(places, weights, strict=True)
    )
    return np.nan_to_num(np.bincount(members, slope * move), nan=np.inf)


class ByMember(Weigher):
    """Each small member's draws are weighted by themselves. Its `size` is the number of opposite pairs."""

    size = 4

    def __init__(self, density: Density, fit_at: Callable[[np.ndarray], Fit | None], moving: np.ndarray) -> None:
        self._objective, self._effort, self._fit_at, self._moving = Objective(density), density.effort, fit_at, moving

    def seconds(self, size: int) -> float:
        return 2 * _NODES_NEAR * size * (self._effort + _SECONDS_A_CALL)

    def log_mass(self, x: np.ndarray, rng: np.random.Generator) -> float:
        if (fit := self._fit_at(x)) is None:
            return -np.inf
        members, rows = members_of(fit.root, x.size), []
        sizes = np.bincount(members, self._moving)
        wider = np.where(sizes <= _LARGEST_WIDENED, _WIDER, 1.0)
        for number in range(self.size + self.size % 2):
            z = rng.normal(size=x.size) * self._moving * wider[members] ** (number % 2)
            halves, move = np.bincount(members, z**2) / 2, fit.root.spread(z)
            proposal = np.logaddexp(-halves, -halves / wider**2 - sizes * np.log(wider)) - np.log(2)
            both = [-rises(self._objective, fit.x, side * move, members, _NODES_NEAR) for side in (1, -1)]
            rows.append(np.logaddexp(*both) - np.log(2) - proposal)
        return fit.log_mass + float(np.sum(logsumexp(rows, axis=0) - np.log(len(rows))))


def with_better_members(
    density: Density, x: np.ndarray, precision: Precision, scale: np.ndarray, tries: int, rng: np.random.Generator
) -> np.ndarray | None:
    """Start all members afresh, and move each that ends lower, if any does. `scale` is zero on the upper level."""
    objective, members, best = Objective(density), members_of(precision, x.size), x
    for number in range(tries if members.any() else 0):
        start = np.where(scale > 0, scale * rng.normal(size=x.size) if number else -x, x)
        move = descend(density, start, scale, 200).x - best
        is_apart = np.bincount(members, np.abs(move) > 0.01 * scale) > 0
        if is_apart.any():
            is_lower = rises(objective, best, move * is_apart[members], members, _NODES_FAR) < -_NOTABLY_LOWER
            if objective(trial := best + move * is_lower[members])[0] < objective(best)[0] - _NOTABLY_LOWER:
                best = trial
    return None if best is x else best
