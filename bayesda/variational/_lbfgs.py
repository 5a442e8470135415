"""SciPy's L-BFGS-B on the compiled cost, finished with Newton steps that measure the distance left."""

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize
from scipy.sparse.linalg import LinearOperator, cg

from bayesda.density._density import Density, Objective
from bayesda.variational._laplace import DENSE_LIMIT, dense_curvature, hessian_product
from bayesda.variational._result import EARLY_ITERATION, Limits, Minimum, Status

_NEWTON_STEPS = 12
_FLAT_GRADIENT = 1e-3  # with no Hessian to measure by: per prior standard deviation


def _l1_coordinates(density: Density) -> np.ndarray:
    return np.flatnonzero(density.graph.mask(lambda term: term.standard and term.family == "laplace"))


def has_l1_priors(density: Density) -> bool:
    return any(term.standard and term.family == "laplace" for term in density.graph.priors)


def descend(density: Density, start: np.ndarray, scale: np.ndarray, iterations: int, ftol: float) -> Minimum:
    """L-BFGS-B in coordinates scaled by the prior, until the cost falls by less than `ftol` of itself.

    A coordinate with an L1 prior is split into two that are not negative, so that the cost is smooth and
    the bounds give exact zeros.
    """
    objective, sparse, n = Objective(density), _l1_coordinates(density), density.size
    origin = start.copy()
    origin[sparse] = 0
    result = Minimum(start, objective(start)[0], Status.UNFINISHED, [objective.shares], early=start)

    def point(y: np.ndarray) -> np.ndarray:
        x = origin + scale * y[:n]
        if sparse.size:
            x[sparse] -= y[n:]
        return x

    def cost(y: np.ndarray) -> tuple[float, np.ndarray]:
        x = point(y)
        value, gradient = objective(x)
        if value == np.inf:  # SciPy's line search backs away from a high value, but not from an infinite one
            return result.cost + 1 + abs(result.cost), np.zeros(y.size)
        if not sparse.size:
            return value, gradient * scale
        smooth = gradient[sparse] - np.sign(x[sparse])
        gradient[sparse] = smooth + 1
        return value - np.abs(x[sparse]).sum() + y[sparse].sum() + y[n:].sum(), np.append(gradient * scale, 1 - smooth)

    def record(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun <= result.cost:
            result.x, result.cost = point(intermediate_result.x), intermediate_result.fun
            result.history.append(objective.shares)
            result.early = result.x if len(result.history) <= EARLY_ITERATION else result.early

    while (left := iterations + 1 - len(result.history)) > 0 and result.cost < np.inf:
        before, y = result.cost, np.append((result.x - origin) / scale, (-result.x[sparse]).clip(0))
        y[sparse], lower = y[sparse].clip(0), np.append(np.full(n, -np.inf), np.zeros(sparse.size))
        lower[sparse] = 0
        options = {"maxiter": left, "maxfun": 60 * left, "ftol": ftol, "gtol": 1e-10, "maxls": 50, "maxcor": 20}
        bounds = Bounds(lower, np.inf) if sparse.size else None
        outcome = minimize(cost, y, jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options)
        # A failed line search or a tiny step far from the minimum stops SciPy; a fresh memory often goes on.
        flat = outcome.status == 0 and np.abs(outcome.jac).max() < 1
        if outcome.status != 1 and (flat or before - result.cost <= ftol * max(1, abs(before))):
            result.status = Status.STALLED
            break
    return result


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
    further = descend(density, minimum.x, scale, _iterations_left(minimum, limits), 1e-15)
    minimum.x, minimum.cost = further.x, further.cost
    minimum.history += further.history[1:]
    return further.status


def _finish_with_zeros(density: Density, minimum: Minimum, scale: np.ndarray, limits: Limits) -> Status:
    """Under an L1 prior, a coordinate at zero is at rest if its slope is within the prior's own."""
    status, sparse = _descend_fully(density, minimum, scale, limits), _l1_coordinates(density)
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
        minimum.status = (_finish_with_zeros if has_l1_priors(density) else _finish_smooth)(
            density, minimum, scale, limits
        )
    return minimum
