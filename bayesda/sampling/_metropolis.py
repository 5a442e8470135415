"""Adaptive Metropolis (Haario, Saksman and Tamminen), with optional delayed rejection, in one compiled loop.

The proposal is N(x, C). C is C₀ for the first `initial_steps`, and then s (Cov(history) + ε I), with
s = 2.4² / dimension. The `robust` form adds two things while tuning: the earlier half of the history is
dropped each time that it doubles, and a scale factor is tuned to the acceptance rate of a Gaussian target.
Together they recover from a far start, and from a C₀ of the wrong size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.kernels._abi import RAISED, Kernel, take_exception
from bayesda.kernels._drivers import compiled, driver, invoke, record_at
from bayesda.sampling._chain import State, walk_statistics

_SECOND_TRY = 0.2  # the size of the delayed proposal, relative to the first

# What a state's "scalars" hold. There are two histories: one in use, and one growing behind it.
_PROGRESS = np.dtype([("steps", float), ("log_scale", float), ("counts", float, (2,)), ("scale_steps", float)])


@dataclass(frozen=True)
class Settings:
    initial_steps: int = 100
    epsilon: float = 1e-6
    robust: bool = True
    delayed_rejection: bool = False
    keep_adapting: bool = False


def initial_state(z: np.ndarray, covariance: np.ndarray) -> State:
    n = len(covariance)
    moments = {"means": np.zeros((2, n)), "squares": np.zeros((2, n, n))}
    return {"z": z, "factor": np.linalg.cholesky(covariance), "scalars": np.zeros(5), **moments}


def proposal_covariance(state: State) -> np.ndarray:
    return np.exp(2 * state["scalars"].view(_PROGRESS)["log_scale"][0]) * state["factor"] @ state["factor"].T


@driver
def _learn(x: Any, count: float, mean: Any, squares: Any) -> None:
    """Welford's recursion, on the lower triangle; `count` includes `x`."""
    for i in range(x.size):
        for j in range(i + 1):
            squares[i, j] += (x[i] - mean[i]) * (x[j] - mean[j]) * (count - 1) / count
    for i in range(x.size):
        mean[i] += (x[i] - mean[i]) / count


@driver
def _factorise(squares: Any, count: float, epsilon: float, factor: Any) -> None:
    n = len(factor)
    s = 2.4**2 / n
    for i in range(n):
        for j in range(i + 1):
            rest = s * (squares[i, j] / (count - 1) + epsilon * (i == j))
            floor = max(s * epsilon, 1e-14 * rest)  # in exact arithmetic the pivot is at least s ε
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(max(rest, floor)) if i == j else rest / factor[j, j]


@driver
def _adapt(x: Any, acceptance: float, factor: Any, progress: Any, means: Any, squares: Any, options: Any) -> None:
    initial_steps, epsilon, robust = options
    n = x.size
    progress.steps += 1
    for history in range(2 if robust else 1):
        progress.counts[history] += 1
        _learn(x, progress.counts[history], means[history], squares[history])
    steps = int(progress.steps)
    if robust:
        progress.scale_steps += 1
        progress.log_scale += 2 * (acceptance - 0.234 - 0.206 / n) / (progress.scale_steps + 4) ** 0.6
        if steps == initial_steps:
            progress.log_scale = progress.scale_steps = 0.0
        doublings = steps // initial_steps
        if steps % initial_steps == 0 and doublings & (doublings - 1) == 0:
            progress.counts[0], progress.counts[1] = progress.counts[1], 0.0
            for i in range(n):
                means[0, i], means[1, i] = means[1, i], 0.0
                for j in range(n):
                    squares[0, i, j], squares[1, i, j] = squares[1, i, j], 0.0
    if steps >= initial_steps and (steps - initial_steps) % (1 + n // 16) == 0:  # keeps a step's cost at n²
        _factorise(squares[0], progress.counts[0], epsilon, factor)


@driver
def _propose(z: Any, moved: Any, factor: Any, size: float, noise: Any, proposal: Any) -> None:
    for i in range(moved.size):
        change = 0.0
        for j in range(i + 1):
            change += factor[i, j] * noise[j]
        proposal[moved[i]] = z[moved[i]] + size * change


@driver
def _second_try_ratio(current: float, first: float, second: float, noise: Any, second_noise: Any) -> float:
    """Tierney and Mira's log ratio, which keeps the target exact after a rejection."""
    if not second > first:
        return -np.inf
    ratio = second - current + np.log(-np.expm1(first - second)) - np.log(-np.expm1(first - current))
    for i in range(noise.size):
        ratio += 0.5 * (noise[i] ** 2 - (noise[i] - _SECOND_TRY * second_noise[i]) ** 2)
    return ratio


@compiled
def _walk(target: Any, state: Any, options: Any, randoms: Any, scratch: Any, positions: Any, statistics: Any) -> int:
    (kernel, work, moved, adapting), (z, factor, scalars, means, squares) = target, state
    (normals, uniforms), (proposal, x, logp) = randoms, scratch
    status = invoke(kernel, (work, z, logp))
    current, progress = logp[0], record_at(scalars, _PROGRESS)
    for step in range(len(normals)):
        size, first, acceptance, accepted = np.exp(progress.log_scale), 0.0, 0.0, False
        for attempt in range(normals.shape[1]):
            if status & RAISED:
                return status
            _propose(z, moved, factor, size * _SECOND_TRY**attempt, normals[step, attempt], proposal)
            status = invoke(kernel, (work, proposal, logp))
            if attempt == 0:
                first = logp[0]
                ratio = first - current if first > -np.inf else -np.inf
                acceptance = np.exp(min(ratio, 0.0))
            else:
                ratio = _second_try_ratio(current, first, logp[0], normals[step, 0], normals[step, 1])
            if np.log(uniforms[step, attempt]) < ratio:
                accepted, current = True, logp[0]
                for i in moved:
                    z[i] = proposal[i]
                break
        for i in range(moved.size):
            x[i] = positions[step, i] = z[moved[i]]
        if adapting:
            _adapt(x, acceptance, factor, progress, means, squares, options)
        statistics[0, step], statistics[1, step], statistics[2, step] = current, accepted, acceptance
        statistics[3, step] = size
    return status


def walk(
    target: Kernel,
    state: State,
    moved: np.ndarray,
    settings: Settings,
    count: int,
    tuning: bool,
    rng: np.random.Generator,
    work: np.ndarray | None = None,
) -> tuple[State, np.ndarray, dict[str, np.ndarray]]:
    """`count` steps that move the coordinates `moved`: the new state, and each step's position and statistics."""
    state = {name: value.copy() for name, value in state.items()}
    tries = 1 + settings.delayed_rejection
    positions, statistics = np.empty((count, moved.size)), np.empty((4, count))
    status = _walk(
        (target.handle, np.empty(target.work_size) if work is None else work, moved, tuning or settings.keep_adapting),
        tuple(state[name] for name in ("z", "factor", "scalars", "means", "squares")),
        (settings.initial_steps, float(settings.epsilon), settings.robust and tuning),
        (rng.normal(size=(count, tries, moved.size)), rng.random((count, tries))),
        (state["z"].copy(), np.empty(moved.size), np.empty(1)),
        positions,
        statistics,
    )
    if status & RAISED:
        raise take_exception()
    return state, positions, walk_statistics(statistics, "scaling")
