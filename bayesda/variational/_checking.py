"""Checks of Laplace's method against the true cost: draws weighted by it, and a search for members' better minima."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from bayesda._heuristics import LARGEST_MEMBER
from bayesda.density._density import Density, Objective
from bayesda.variational._gaussian import Precision
from bayesda.variational._lbfgs import descend
from bayesda.variational._sparse_factor import SparsePrecision

_WIDER = 1.5  # half of a member's draws are so much wider, since a Gaussian's tails are often too light
_LARGEST_WIDENED = 6  # unknowns of a member; with more, wider draws would have no weight
_NODES_NEAR, _NODES_FAR = 4, 24  # along the line to a draw, and to another minimum
_NOTABLY_LOWER = 0.1


@dataclass(frozen=True)
class LaplaceCheck:
    """Laplace's evidence, corrected by draws that are weighted by the true density.

    Attributes
    ----------
    log_evidence : float
    error : float
        Its standard error.
    correction : float
        What it adds to `Analysis.log_evidence`.
    """

    log_evidence: float
    error: float
    correction: float


def members_of(precision: Precision, size: int) -> np.ndarray:
    """Number the independent parts of a lower level, on the whole flat vector."""
    if isinstance(precision, SparsePrecision):
        return precision.pattern.flat(precision.pattern.members, size)
    return np.zeros(size, int)


def has_small_members(precision: Precision) -> bool:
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


def log_weights(
    density: Density, x: np.ndarray, precision: Precision, is_lower: np.ndarray, pairs: int, rng: np.random.Generator
) -> np.ndarray:
    """Return each member's weight, true density over Gaussian, for opposite pairs of draws about a conditional mode."""
    objective, members = Objective(density), members_of(precision, x.size)
    sizes = np.bincount(members, is_lower)
    wider = np.where(sizes <= _LARGEST_WIDENED, _WIDER, 1.0)
    rows = []
    for number in range(pairs):
        z = rng.normal(size=x.size) * is_lower * wider[members] ** (number % 2)
        halves, move = np.bincount(members, z**2) / 2, precision.spread(z)
        proposal = np.logaddexp(-halves, -halves / wider**2 - sizes * np.log(wider)) - np.log(2)
        both = [-rises(objective, x, side * move, members, _NODES_NEAR) for side in (1, -1)]
        rows.append(np.logaddexp(*both) - np.log(2) - proposal)
    return np.array(rows)


def log_mean(weights: np.ndarray) -> tuple[float, float]:
    """Return the sum over members of the logarithm of the mean weight, and its standard error."""
    means = logsumexp(weights, axis=0) - np.log(len(weights))
    if not np.isfinite(means).all():
        return -np.inf, np.inf
    variances = np.exp(weights - means).var(axis=0) / max(len(weights) - 1, 1)
    return float(means.sum()), float(np.sqrt(variances.sum()))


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
