"""RK4 with its adjoint, written by hand in Numba, for a sum of squares."""

from typing import Any

import numba
import numpy as np

jit = numba.njit(fastmath={"contract"}, error_model="numpy")


@jit
def _slope(a: float, b: float, z: Any) -> tuple[float, float]:
    return (4 - 2 * b) * a + z[2], (-3 + a - 0.5 * b) * b + z[3]


@jit
def predator_prey(z: Any, observed: Any, h: float, between: int, stages: Any) -> tuple[float, Any]:
    a, b, steps = z[0], z[1], len(stages)
    misfits = np.empty_like(observed)
    for k in range(steps + 1):
        if k % between == 0:
            misfits[k // between, 0], misfits[k // between, 1] = (
                a - observed[k // between, 0],
                b - observed[k // between, 1],
            )
        if k == steps:
            break
        sum_a = sum_b = da = db = 0.0
        for i, (reach, weight) in enumerate(((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))):
            stage_a, stage_b = a + reach * h * da, b + reach * h * db
            stages[k, i, 0], stages[k, i, 1] = stage_a, stage_b
            da, db = _slope(stage_a, stage_b, z)
            sum_a, sum_b = sum_a + weight * h * da, sum_b + weight * h * db
        a, b = a + sum_a, b + sum_b
    a = b = w_a = w_b = 0.0
    for k in range(steps, -1, -1):
        if k % between == 0:
            a, b = a + misfits[k // between, 0], b + misfits[k // between, 1]
        if k == 0:
            break
        sum_a = sum_b = da = db = 0.0
        for i, (reach, weight) in enumerate(((0.0, 1 / 6), (1.0, 1 / 3), (0.5, 1 / 3), (0.5, 1 / 6))):
            bar_a, bar_b = weight * h * a + reach * h * da, weight * h * b + reach * h * db
            prey, predator = stages[k - 1, 3 - i, 0], stages[k - 1, 3 - i, 1]
            da, db = (4 - 2 * predator) * bar_a + predator * bar_b, -2 * prey * bar_a + (-3 + prey - predator) * bar_b
            sum_a, sum_b, w_a, w_b = sum_a + da, sum_b + db, w_a + bar_a, w_b + bar_b
        a, b = a + sum_a, b + sum_b
    return 0.5 * (misfits**2).sum(), np.array([a, b, w_a, w_b])


@jit
def _wrap(x: Any) -> None:
    x[0], x[1], x[-2], x[-1] = x[-4], x[-3], x[2], x[3]


@jit
def _stage(x: Any, start: Any, reach: float, following: Any, weight: float, end: Any) -> None:
    _wrap(x)
    for i in range(x.size - 4):
        slope = (x[i + 3] - x[i]) * x[i + 1] - x[i + 2] + 8
        following[i + 2] = start[i + 2] + reach * slope
        end[i + 2] += weight * slope


@jit
def _stage_adjoint(x: Any, weight: float, x_bar: Any, reach: float, pulled: Any, bar: Any, total: Any) -> None:
    for i in range(x_bar.size):
        bar[i + 2] = weight * x_bar[i] + reach * pulled[i]
    _wrap(bar)
    for i in range(x_bar.size):
        pulled[i] = x[i] * bar[i + 1] - x[i + 3] * bar[i + 4] + (x[i + 4] - x[i + 1]) * bar[i + 3] - bar[i + 2]
        total[i] += pulled[i]


@jit
def _copy(source: Any, target: Any) -> None:
    for i in range(source.size):
        target[i] = source[i]


@jit
def lorenz96(x0: Any, h: float, stages: Any) -> tuple[float, Any]:
    """Half the squared norm of the last state. Arrays have a rim of two; `stages` is (steps + 1, 4, n + 4)."""
    n, steps, spare = x0.size, len(stages) - 1, np.empty(x0.size + 4)
    stages[0, 0, 2:-2] = x0
    for k in range(steps):
        start, end = stages[k, 0], stages[k + 1, 0]
        _copy(start, end)
        _stage(start, start, h / 2, stages[k, 1], h / 6, end)
        _stage(stages[k, 1], start, h / 2, stages[k, 2], h / 3, end)
        _stage(stages[k, 2], start, h, stages[k, 3], h / 3, end)
        _stage(stages[k, 3], start, 0.0, spare, h / 6, end)
    x_bar, total, pulled = stages[steps, 0, 2:-2].copy(), np.empty(n), np.zeros(n)
    cost = 0.5 * (x_bar**2).sum()
    for k in range(steps - 1, -1, -1):
        _copy(x_bar, total)
        for stage, (reach, weight) in enumerate(((0.0, 1 / 6), (1.0, 1 / 3), (0.5, 1 / 3), (0.5, 1 / 6))):
            _stage_adjoint(stages[k, 3 - stage], weight * h, x_bar, reach * h, pulled, spare, total)
        x_bar, total = total, x_bar
    return cost, x_bar
