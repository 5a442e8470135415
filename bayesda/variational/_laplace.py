"""The Hessian of the cost at a minimum: in full for few unknowns, and of low rank for many."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bayesda._heuristics import default_rank
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import LeastSquares, refusal
from bayesda.variational._eigenpairs import leading_eigenpairs
from bayesda.variational._gaussian import Curvature, Gaussian

_STEP = 1e-3  # of the differences, in standard deviations
_PASSES = 6

CostAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Flat(Curvature):
    """It also knows the `directions` that have no curvature: columns, as long as the priors are wide."""

    directions: np.ndarray = field(kw_only=True)


def hessian_product(objective: CostAndGradient, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The Hessian times a direction, by central differences of the exact gradient."""
    for step in _STEP * np.logspace(0, -9, 4):
        product = (objective(x + step * direction)[1] - objective(x - step * direction)[1]) / (2 * step)
        if np.isfinite(product).all():
            return product
    return np.zeros(product.size)


def dense_curvature(objective: CostAndGradient, x: np.ndarray, scale: np.ndarray) -> Curvature:
    """Each pass differences along the principal axes of the last, until the Hessian there is near identity.

    That makes it independent of units and conditioning. A direction that never settles has no curvature of
    its own: the cost is flat along it, or falls towards a bound.
    """
    basis = np.diag(0.1 * scale)
    for attempt in range(_PASSES):
        hessian = np.array([hessian_product(objective, x, column) for column in basis.T]) @ basis
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        settled = np.abs(np.log(np.abs(values).clip(1e-300))) < np.log(2)
        basis = basis @ vectors / np.sqrt(np.abs(values).clip(1e-4))
        if settled.all() and attempt:
            break
    good = settled & (values > 0) & (np.abs(basis / scale[:, None]).max(axis=0) < 1e7)
    good[good] = [_rises(objective, x, column) for column in basis.T[good]]
    if good.all():
        return Curvature(Gaussian.from_root(x, basis), root=basis)
    directions = basis[:, ~good] / scale[:, None]
    axes, saddle = (
        np.linalg.qr(directions / np.linalg.norm(directions, axis=0))[0],
        bool((settled & (values < 0)).any()),
    )
    return Flat(None, (axes**2).sum(axis=1), root=basis[:, good], saddle=saddle, directions=scale[:, None] * axes)


def _rises(objective: CostAndGradient, x: np.ndarray, direction: np.ndarray) -> bool:
    """Whether another step gives about the same curvature, and the cost climbs on both sides.

    A shorter step suits a sharply bent valley, and a longer one an adaptive solver's noise.
    """

    def curvature(step: float) -> float:
        return (objective(x + step * direction)[1] - objective(x - step * direction)[1]) @ direction / (2 * step)

    value, gradient = objective(x)
    climbs = all(objective(x + side * direction)[0] > value + side * gradient @ direction + 1e-2 for side in (1, -1))
    return climbs and any(0.2 < curvature(step) < 5 for step in (10 * _STEP, _STEP / 10))


def low_rank_curvature(density: Density, x: np.ndarray, scale: np.ndarray, rank: int | None) -> Curvature:
    """The scaled Hessian as the identity plus its leading eigenpairs; Gauss-Newton's, if the model has one."""
    linear = None if refusal(density, "incremental") else LeastSquares(density)(x)
    definite = linear is not None and bool((linear.precision > 0).all())
    if linear is not None and definite:
        scale = 1 / np.sqrt(linear.precision)

    def apply(z: np.ndarray) -> np.ndarray:
        if linear is None:
            return scale * hessian_product(objective, x, scale * z) - z
        return scale * linear.adjoint(linear.tangent(scale * z)) if definite else scale * linear.hessian(scale * z) - z

    objective = Objective(density)
    values, vectors, neglected = leading_eigenpairs(apply, x.size, rank or default_rank(x.size), definite)
    if (flat := 1 + values < 1e-9 * (1 + values.max(initial=0))).any() and not definite:
        return Flat(None, (vectors[flat] ** 2).sum(axis=0), neglected, directions=(scale * vectors[flat]).T)
    kept = np.abs(values) > 1e-7
    return Curvature(Gaussian(x, scale, vectors[kept], 1 / np.sqrt(1 + values[kept])), neglected=neglected)
