"""L-BFGS in one compiled loop, for the rough descents of a search. SciPy finishes the few that matter.

On a small model SciPy's Python takes ten times as long as the gradients, which would make hundreds of starts too dear.
"""

from typing import Any

import numpy as np

from bayesda.density._density import Density
from bayesda.kernels._abi import OUT_OF_STEPS, RAISED, take_exception
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import add_multiple, all_finite, compiled, copy, dot, driver, invoke
from bayesda.variational._result import EARLY_ITERATION, Minimum, Status

ARRIVED, CUT_SHORT, ABANDONED, INTERRUPTED = range(4)

_MEMORY = 20
_LONGEST_FIRST_TRY = 1.0  # in prior standard deviations; a longer one often lands on a plateau, or fails slowly
_TRIES = 30
_MOST_EXHAUSTED_RUNS = 4
_PATIENCE = 20  # iterations over which progress is judged
_LEAST_FALL = 1e-9  # of the cost, in each of two iterations


@driver
def _dot(first: Any, second: Any) -> float:
    return dot(first, second, first.size)


@driver
def _add(target: Any, source: Any, weight: float) -> None:
    add_multiple(target, source, weight, target.size)


@driver
def _evaluate(problem: Any, x: Any, values: Any, slope: Any) -> tuple[int, float]:
    """`slope` is the cost's, for each prior standard deviation."""
    kernel, work, data, scale = problem
    status = RAISED if poll() else invoke(kernel, (work, x, data, values, slope))
    for i in range(x.size):
        slope[i] *= -scale[i]
    usable = status == 0 and abs(values[0]) < 1e300 and _dot(slope, slope) < 1e300 and all_finite(x, x.size)
    return status, -values[0] if usable else np.inf


@driver
def _direction(slope: Any, moves: Any, changes: Any, count: int, weights: Any, direction: Any) -> None:
    """The two-loop recursion, over the last of `count` pairs."""
    for i in range(slope.size):
        direction[i] = -slope[i]
    for number in range(count - 1, max(count - _MEMORY, 0) - 1, -1):
        k = number % _MEMORY
        weights[k] = _dot(moves[k], direction) / _dot(moves[k], changes[k])
        _add(direction, changes[k], -weights[k])
    if count:
        k = (count - 1) % _MEMORY
        size = _dot(moves[k], changes[k]) / _dot(changes[k], changes[k])
        for i in range(slope.size):
            direction[i] *= size
    for number in range(max(count - _MEMORY, 0), count):
        k = number % _MEMORY
        _add(direction, moves[k], weights[k] - _dot(changes[k], direction) / _dot(moves[k], changes[k]))


@driver
def _line_search(problem: Any, x: Any, cost: float, fall: float, direction: Any, trial: Any) -> tuple[float, int]:
    """A length that meets the weak Wolfe conditions, or at least descends; else 0. Also the trials' failures."""
    (point, values, slope), scale, longest = trial, problem[3], 1e-300
    for i in range(x.size):
        longest = max(longest, abs(direction[i]))
    length, low, high, failures = min(1.0, _LONGEST_FIRST_TRY / longest), 0.0, np.inf, 0
    for attempt in range(_TRIES):
        for i in range(x.size):
            point[i] = x[i] + length * scale[i] * direction[i]
        status, reached = _evaluate(problem, point, values, slope)
        failures |= status
        if status & RAISED:
            break
        if reached <= cost + 1e-4 * length * fall:
            if _dot(slope, direction) >= 0.9 * fall or high < np.inf or attempt == _TRIES - 1:
                return length, failures
            low, length = length, 3 * length
        elif low:
            high, length = length, low
        else:
            vertex = -0.5 * fall * length / (reached - cost - fall * length)
            high, length = length, length * min(max(vertex, 0.1), 0.5)
    return 0.0, failures


@compiled
def _descend(problem: Any, x: Any, early: Any, history: Any, hopeless: float, scratch: Any) -> tuple[int, int]:
    """The outcome and the number of iterations. Each row of `history` is the log density and its terms."""
    slope, new_slope, direction, point, weights, moves, changes = scratch
    status, cost = _evaluate(problem, x, history[0], slope)
    if cost == np.inf:
        return INTERRUPTED if status & RAISED else ABANDONED, 0
    done = pairs = exhausted = small_falls = 0
    while done < len(history) - 1:
        _direction(slope, moves, changes, pairs, weights, direction)
        fall = _dot(slope, direction)
        if fall == 0:
            return ARRIVED, done
        length, failures = _line_search(
            problem, x, cost, min(fall, 0.0), direction, (point, history[done + 1], new_slope)
        )
        exhausted += failures & OUT_OF_STEPS > 0
        if failures & RAISED:
            return INTERRUPTED, done
        if not length and not pairs:
            return ARRIVED, done
        if not length:
            pairs = 0
            continue
        k, done = pairs % _MEMORY, done + 1
        if _dot(new_slope, direction) - fall > 1e-10 * abs(fall):
            for i in range(x.size):
                moves[k, i], changes[k, i] = length * direction[i], new_slope[i] - slope[i]
            pairs += 1
        copy(x, point, x.size)
        copy(slope, new_slope, x.size)
        copy(early, point, x.size if done < EARLY_ITERATION else 0)
        small_falls = small_falls + 1 if cost + history[done, 0] <= _LEAST_FALL * max(1.0, abs(cost)) else 0
        cost = -history[done, 0]
        if small_falls == 2:
            return ARRIVED, done
        is_slow = done >= 2 * _PATIENCE and cost - hopeless > 30 * (history[done, 0] - history[done - _PATIENCE, 0])
        if is_slow or (exhausted >= _MOST_EXHAUSTED_RUNS and cost > hopeless):
            return ABANDONED, done
    return CUT_SHORT, done


def rough_descent(
    density: Density, start: np.ndarray, scale: np.ndarray, iterations: int, hopeless: float = np.inf
) -> Minimum:
    """A coordinate whose `scale` is zero is held. A run that stays above the `hopeless` cost is abandoned."""
    function, n = density.gradient_kernel, start.size
    x, early, history = start.copy(), start.copy(), np.empty((iterations + 1, function.size(0)))
    problem = (function.kernel.handle, np.empty(function.kernel.work_size), density.flat_data, scale)
    scratch = (*np.empty((4, n)), np.empty(_MEMORY), *np.empty((2, _MEMORY, n)))
    outcome, done = _descend(problem, x, early, history, hopeless, scratch)
    if outcome == INTERRUPTED:
        raise take_exception()
    cost = np.inf if outcome == ABANDONED and not done else -history[done, 0]
    shares = list(-history[: done + 1, 1:])
    status = {ARRIVED: Status.STALLED, ABANDONED: Status.ABANDONED}.get(outcome, Status.UNFINISHED)
    return Minimum(x, cost, status, shares, early=early)
