"""L-BFGS in one compiled loop. On a small model, SciPy's Python would take ten times as long as the gradients.

With L1 priors it keeps each step within an orthant, as Andrew and Gao (2007) do, which gives exact zeros.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesda.density._density import Density
from bayesda.kernels._abi import OK, OUT_OF_STEPS, RAISED, Kernel, floats, take_exception
from bayesda.kernels._callbacks import array_kernel, poll
from bayesda.kernels._drivers import add_multiple, all_finite, compiled, copy, dot, driver, invoke
from bayesda.variational._result import EARLY_ITERATION, Minimum, Status

ARRIVED, CUT_SHORT, ABANDONED, INTERRUPTED = range(4)

_MEMORY = 20
_LONGEST_FIRST_TRY = 1.0  # in prior standard deviations; a longer one often lands on a plateau, or fails slowly
_TRIES = 30
_MOST_EXHAUSTED_RUNS = 4
_NO_COORDINATES = np.zeros(0, np.int64)


class Stop(NamedTuple):
    """When a descent ends. It has arrived once two iterations each fall by less than `share` or `fall`."""

    share: float = 1e-9  # of the cost
    fall: float = 0.0
    patience: int = 20  # iterations, over which the progress of a run above the hopeless cost is judged


ROUGHLY, FULLY = Stop(), Stop(share=1e-15)


@driver
def _dot(first: Any, second: Any) -> float:
    return dot(first, second, first.size)


@driver
def _add(target: Any, source: Any, weight: float) -> None:
    add_multiple(target, source, weight, target.size)


@driver
def _evaluate(problem: Any, x: Any, values: Any, slope: Any) -> tuple[int, float]:
    """`slope` is the cost's, for each prior standard deviation. At an L1 prior's zero, it leaves that prior out."""
    kernel, work, data, scale, _ = problem
    status = RAISED if poll() else invoke(kernel, (work, x, data, values, slope))
    for i in range(x.size):
        slope[i] *= -scale[i]
    usable = status == 0 and abs(values[0]) < 1e300 and _dot(slope, slope) < 1e300 and all_finite(x, x.size)
    return status, -values[0] if usable else np.inf


@driver
def _steepest(l1: Any, x: Any, slope: Any, steepest: Any, moves: Any, changes: Any) -> None:
    """Add an L1 prior's slope at its zero. A coordinate that it holds there is wiped from the memory."""
    copy(steepest, slope, slope.size)
    for i in l1:
        if x[i] == 0:
            steepest[i] -= max(-1.0, min(slope[i], 1.0))
            for k in range(_MEMORY if steepest[i] == 0 else 0):
                moves[k, i] = changes[k, i] = 0.0


@driver
def _sign(value: float) -> float:
    return 1.0 if value > 0 else -1.0 if value < 0 else 0.0


@driver
def _direction(slope: Any, moves: Any, changes: Any, count: int, spare: Any, direction: Any) -> None:
    """The two-loop recursion, over the last of `count` pairs."""
    weights, curvatures = spare[0], spare[1]
    for i in range(slope.size):
        direction[i] = -slope[i]
    for number in range(count - 1, max(count - _MEMORY, 0) - 1, -1):
        k = number % _MEMORY
        curvatures[k] = _dot(moves[k], changes[k])
        weights[k] = _dot(moves[k], direction) / curvatures[k] if curvatures[k] > 0 else 0.0
        _add(direction, changes[k], -weights[k])
    if count and curvatures[(count - 1) % _MEMORY] > 0:
        k = (count - 1) % _MEMORY
        size = curvatures[k] / _dot(changes[k], changes[k])
        for i in range(slope.size):
            direction[i] *= size
    for number in range(max(count - _MEMORY, 0), count):
        k = number % _MEMORY
        if curvatures[k] > 0:
            _add(direction, moves[k], weights[k] - _dot(changes[k], direction) / curvatures[k])


@driver
def _line_search(
    problem: Any, x: Any, cost: float, fall: float, direction: Any, trial: Any, noise: float
) -> tuple[float, int]:
    """A length that meets the weak Wolfe conditions, or at least descends; else 0. Also the trials' failures."""
    (point, values, slope), scale, l1, longest = trial, problem[3], problem[4], 1e-300
    for i in range(x.size):
        longest = max(longest, abs(direction[i]))
    length, low, high, failures = min(1.0, _LONGEST_FIRST_TRY / longest), 0.0, np.inf, 0
    for attempt in range(_TRIES):
        for i in range(x.size):
            point[i] = x[i] + length * scale[i] * direction[i]
        is_cut = False
        for i in l1:
            if point[i] * x[i] < 0:
                point[i], is_cut = 0.0, True
        status, reached = _evaluate(problem, point, values, slope)
        failures |= status
        if status & RAISED:
            break
        if reached <= cost + 1e-4 * length * fall:
            if _dot(slope, direction) >= 0.9 * fall or is_cut or high < np.inf or attempt == _TRIES - 1:
                return length, failures
            low, length = length, 3 * length
        elif low:
            high, length = length, low
        elif -length * fall < noise:
            break
        else:
            vertex = -0.5 * fall * length / (reached - cost - fall * length)
            high, length = length, length * min(max(vertex, 0.1), 0.5)
    return 0.0, failures


@compiled
def _descend(
    problem: Any, x: Any, early: Any, history: Any, hopeless: float, stop: Any, scratch: Any
) -> tuple[int, int]:
    """The outcome and the number of iterations. Each row of `history` is the log density and its terms."""
    slope, new_slope, steepest, direction, point, spare, moves, changes = scratch
    l1, (least_share, least_fall, patience) = problem[4], stop
    status, cost = _evaluate(problem, x, history[0], slope)
    if cost == np.inf:
        return INTERRUPTED if status & RAISED else ABANDONED, 0
    done = pairs = exhausted = small_falls = 0
    while done < len(history) - 1:
        _steepest(l1, x, slope, steepest, moves, changes)
        _direction(steepest, moves, changes, pairs, spare, direction)
        for i in l1:
            direction[i] = 0.0 if x[i] == 0 and direction[i] * steepest[i] >= 0 else direction[i]
        fall = _dot(steepest, direction)
        if fall == 0:
            return ARRIVED, done
        trial = point, history[done + 1], new_slope
        length, failures = _line_search(problem, x, cost, min(fall, 0.0), direction, trial, least_fall)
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
            for i in l1:
                moves[k, i] = point[i] - x[i]
                changes[k, i] -= _sign(point[i]) - _sign(x[i])
            pairs += 1
        copy(x, point, x.size)
        copy(slope, new_slope, x.size)
        copy(early, point, x.size if done < EARLY_ITERATION else 0)
        is_small = cost + history[done, 0] <= max(least_share * max(1.0, abs(cost)), least_fall)
        small_falls = small_falls + 1 if is_small else 0
        cost = -history[done, 0]
        if small_falls == 2:
            return ARRIVED, done
        is_slow = done >= 2 * patience and cost - hopeless > 30 * (history[done, 0] - history[done - patience, 0])
        if is_slow or (exhausted >= _MOST_EXHAUSTED_RUNS and cost > hopeless):
            return ABANDONED, done
    return CUT_SHORT, done


def _run(
    kernel: Kernel,
    data: np.ndarray,
    l1: np.ndarray,
    start: np.ndarray,
    scale: np.ndarray,
    history: np.ndarray,
    hopeless: float,
    stop: Stop,
) -> Minimum:
    x, early, n = np.array(start, float), np.array(start, float), start.size
    problem = (kernel.handle, np.empty(kernel.work_size), data, floats(scale), l1)
    scratch = (*np.empty((5, n)), np.empty((2, _MEMORY)), *np.empty((2, _MEMORY, n)))
    outcome, done = _descend(problem, x, early, history, float(hopeless), tuple(stop), scratch)
    if outcome == INTERRUPTED:
        raise take_exception()
    cost = np.inf if outcome == ABANDONED and not done else -history[done, 0]
    status = {ARRIVED: Status.STALLED, ABANDONED: Status.ABANDONED}.get(outcome, Status.UNFINISHED)
    return Minimum(x, cost, status, list(-history[: done + 1, 1:]), early=early)


def l1_coordinates(density: Density) -> np.ndarray:
    return np.flatnonzero(density.graph.mask(lambda term: term.standard and term.family == "laplace"))


def descend(
    density: Density,
    start: np.ndarray,
    scale: np.ndarray,
    iterations: int,
    hopeless: float = np.inf,
    stop: Stop = ROUGHLY,
) -> Minimum:
    """Minimise a model's cost. A coordinate whose `scale` is zero is held."""
    function, l1 = density.gradient_kernel, l1_coordinates(density)
    history = np.empty((iterations + 1, function.size(0)))
    return _run(function.kernel, density.flat_data, l1[scale[l1] > 0], start, scale, history, hopeless, stop)


def descend_function(
    function: Callable[[np.ndarray], tuple[float | np.ndarray, np.ndarray]],
    start: np.ndarray,
    scale: np.ndarray,
    iterations: int,
    stop: Stop,
    hopeless: float = np.inf,
    terms: int = 0,
) -> Minimum:
    """Minimise a Python function, which returns a cost and its gradient. So many `terms` may follow the cost."""

    def negated(x: np.ndarray, _data: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> int:
        values[:], gradient[:] = map(np.negative, function(x.copy()))
        return OK

    kernel = array_kernel(negated, [start.shape, (1,), (1 + terms,), start.shape])
    history = np.empty((iterations + 1, 1 + terms))
    return _run(kernel, np.zeros(1), _NO_COORDINATES, start, scale, history, hopeless, stop)
