"""L-BFGS from a warm start, with a known Hessian as its first estimate."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesda.density._jacobian import Product

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]  # with its gradient; infinite where the model fails

_MEMORY, _HALVINGS = 20, 50
_ARMIJO = 0.1


class Descent(NamedTuple):
    x: np.ndarray
    cost: float
    distance: float  # that is left, in standard deviations


def _quasi_newton(gradient: np.ndarray, solve: Product, pairs: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    shares = []
    for move, change in reversed(pairs):
        shares.append(move @ gradient / (move @ change))
        gradient = gradient - shares[-1] * change
    step = solve(gradient)
    for (move, change), share in zip(pairs, reversed(shares), strict=True):
        step = step + (share - change @ step / (move @ change)) * move
    return -step


def descend_from(
    cost: Cost,
    x: np.ndarray,
    solve: Product,
    tolerance: float,
    iterations: int,
    safe_share: Callable[[np.ndarray], float],
) -> Descent:
    """`solve` applies the inverse Hessian. SciPy's minimisers take none but a dense one."""
    (value, gradient), distance = cost(x), np.inf
    pairs = deque[tuple[np.ndarray, np.ndarray]](maxlen=_MEMORY)
    for _ in range(iterations if value < np.inf else 0):
        step = _quasi_newton(gradient, solve, pairs)
        if (distance := float(np.sqrt(abs(slope := gradient @ step)))) <= tolerance:
            break
        for length in safe_share(step) * 0.5 ** np.arange(_HALVINGS):
            lower, new_gradient = cost(x + length * step)
            if lower <= value + _ARMIJO * length * min(slope, 0):
                break
        else:
            break
        if (change := new_gradient - gradient) @ step > 0:
            pairs.append((length * step, change))
        x, value, gradient = x + length * step, lower, new_gradient
    return Descent(x, value, distance)
