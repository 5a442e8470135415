"""From a rough minimum to an exact one, by Newton's steps that measure the distance left."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayesda._heuristics import DENSE_LIMIT
from bayesda.density._density import Density, Objective
from bayesda.variational._laplace import dense_curvature, hessian_product
from bayesda.variational._lbfgs import FULLY, descend, l1_coordinates
from bayesda.variational._result import Limits, Minimum, Status

_NEWTON_STEPS = 12
_FLAT_GRADIENT = 1e-3  # with no Hessian to measure by: per prior standard deviation


def _newton_step(objective: Objective, minimum: Minimum, gradient: np.ndarray, scale: np.ndarray) -> np.ndarray:
    x = minimum.x
    if x.size <= DENSE_LIMIT:
        minimum.curvature = dense_curvature(objective, x, scale)
        root = minimum.curvature.root
        assert root is not None
        return -root @ (root.T @ gradient)

    def product(z: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(z) or 1.0
        return scale * hessian_product(objective, x, scale * z / length) * length

    hessian = LinearOperator((x.size, x.size), product, dtype=float)
    return -scale * cg(hessian, scale * gradient, rtol=1e-3, maxiter=300)[0]


def _iterations_left(minimum: Minimum, limits: Limits) -> int:
    return limits.iterations + 1 - len(minimum.history)


def _descend_fully(density: Density, minimum: Minimum, scale: np.ndarray, limits: Limits) -> Status:
    further = descend(density, minimum.x, scale, max(_iterations_left(minimum, limits), 0), stop=FULLY)
    minimum.x, minimum.cost = further.x, further.cost
    minimum.history += further.history[1:]
    return further.status


def _finish_with_zeros(density: Density, minimum: Minimum, scale: np.ndarray, limits: Limits) -> Status:
    """Under an L1 prior, a coordinate at zero is at rest if its slope is within the prior's own."""
    status, sparse = _descend_fully(density, minimum, scale, limits), l1_coordinates(density)
    slope = Objective(density)(minimum.x)[1] * scale
    slope[sparse] = np.where(minimum.x[sparse] == 0, (np.abs(slope[sparse]) - 1).clip(0), slope[sparse])
    return Status.CONVERGED if status is Status.STALLED and np.abs(slope).max() < 30 * _FLAT_GRADIENT else status


def _polish(density: Density, minimum: Minimum, scale: np.ndarray, limits: Limits) -> tuple[Status, float]:
    """Newton's steps, after one full descent if they cannot be trusted yet. Also returns the distance left."""
    objective, aim, may_descend, distance = Objective(density), limits.aim(density.size), True, np.inf
    for _ in range(_NEWTON_STEPS):
        gradient = objective(minimum.x)[1]
        step = _newton_step(objective, minimum, gradient, scale)
        distance = np.sqrt(abs(gradient @ step)) if np.isfinite(step).all() else np.inf
        regular = minimum.curvature is None or minimum.curvature.gaussian is not None
        if (regular and distance <= aim) or _iterations_left(minimum, limits) <= 0:
            return Status.UNFINISHED, distance
        if may_descend and (distance > 1 or not regular):
            _descend_fully(density, minimum, scale, limits)
            may_descend = False
            continue
        noise = 1e-14 * max(1, abs(minimum.cost))
        lengths = (n for n in (1, 0.25, 0.06) if objective(minimum.x + n * step)[0] <= minimum.cost + noise)
        if distance <= aim or (length := next(lengths, None)) is None:
            break
        minimum.x = minimum.x + length * step
        minimum.cost = objective(minimum.x)[0]
        minimum.history.append(objective.shares)
    return Status.STALLED, distance


def _finish_smooth(density: Density, minimum: Minimum, scale: np.ndarray, limits: Limits) -> Status:
    """Where some direction has no curvature, the cost must be level along it."""
    (status, distance), curvature = _polish(density, minimum, scale, limits), minimum.curvature
    if curvature is not None and curvature.gaussian is None:
        slope = Objective(density)(minimum.x)[1] * scale
        if curvature.saddle or not np.abs(slope * curvature.flat).max() < _FLAT_GRADIENT:
            return status
    return limits.judged(status, distance)


def finish(density: Density, minimum: Minimum, scale: np.ndarray, limits: Limits) -> Minimum:
    """Take a rough minimum as far as it goes within the limit on iterations, and judge it."""
    if minimum.cost < np.inf:
        judged = _finish_with_zeros if l1_coordinates(density).size else _finish_smooth
        minimum.status = judged(density, minimum, scale, limits)
    return minimum
