"""Minimising from many starts, in stages, and sorting out the distinct minima."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesda._checks import require_choice, require_count
from bayesda._progress import progress
from bayesda._workers import one_blas_thread, workers
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import LeastSquares, refusal
from bayesda.density._singularities import is_singular_at
from bayesda.density._starts import Starts, find_starts
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._lbfgs import descend, finish
from bayesda.variational._result import Limits, Minimum
from bayesda.variational._stages import shortened, stage_ends

_FEW_UNKNOWNS = 100
_MANY_STARTS = 24
_MOST_MINIMA = 6
_HEAVY_KERNEL = 50_000  # numbers of work space; below it, the minimiser's Python is the cost, and threads lose


@dataclass(frozen=True)
class Search:
    """The minima that were found, best first."""

    density: Density
    method: str
    minima: list[Minimum]
    starts: Starts
    runs: list[Minimum]  # one for each start, best first


def choose_method(density: Density, method: str) -> str:
    require_choice("method", method, ("auto", "lbfgs", "incremental", "dual"))
    if method != "auto":
        return method
    return "lbfgs" if density.size <= _FEW_UNKNOWNS or refusal(density, "incremental") else "incremental"


def _minimise(density: Density, method: str, scale: np.ndarray, limits: Limits, start: np.ndarray) -> Minimum:
    with one_blas_thread():
        if method == "lbfgs":
            return descend(density, start, scale, limits.iterations, 1e-8)
        return gauss_newton(LeastSquares(density, method), start, limits, dual=method == "dual")


def _off_any_cusp(density: Density, start: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """An initial point is often a round number, at which a root or a norm has no gradient."""
    if not is_singular_at(density, start):
        return start
    move = 1e-3 * scale * np.random.default_rng(0).normal(size=start.size)
    return next((x for x in (start + move, start - move) if Objective(density)(x)[0] < np.inf), start)


def _is_same(found: Minimum, run: Minimum, scale: np.ndarray) -> bool:
    if found.curvature is not None and found.curvature.gaussian is not None:
        return bool(np.linalg.norm(found.curvature.gaussian.whiten(run.x)) < 0.5)
    level = abs(run.cost - found.cost) < 1e-3
    return level and (found.curvature is not None or bool(np.abs((run.x - found.x) / scale).max() < 1e-2))


def _distinct(
    density: Density, method: str, runs: list[Minimum], scale: np.ndarray, limits: Limits, within: float
) -> list[Minimum]:
    """The minima that `runs`, best first, have reached. Only a run that seems to have found a new one is finished."""
    minima: list[Minimum] = []
    attempts = 0
    for run in runs:
        twin = next((found for found in minima if _is_same(found, run, scale)), None)
        if twin is None and (attempts >= _MOST_MINIMA or run.cost > runs[0].cost + within):
            continue
        if twin is None and method == "lbfgs":
            attempts += 1
            finish(density, run, scale, limits)
            twin = next((found for found in minima if _is_same(found, run, scale)), None)
        if twin is None:
            minima.append(run)
        else:
            twin.starts += 1
    return sorted(minima, key=lambda minimum: minimum.cost)


def search(
    density: Density,
    method: str,
    limits: Limits,
    rng: np.random.Generator,
    *,
    starts: int | None = None,
    initvals: Mapping[str, Any] | None = None,
    stages: int | Sequence[float] = 1,
    executor: Any = None,
    progressbar: bool | None = None,
    within: float = np.inf,
) -> Search:
    """Minimise from each start. Only minima `within` that much of the best cost are finished and kept."""
    ends = stage_ends(density, stages)
    if starts is None:
        starts = _MANY_STARTS if method == "lbfgs" and density.size <= _FEW_UNKNOWNS else 1
    require_count("starts", starts)
    if method != "lbfgs":
        LeastSquares(density, method)  # refuses here, and compiles before any thread needs it
    heavy = density.gradient_kernel.kernel.work_size > _HEAVY_KERNEL
    origins = find_starts(density, starts, rng, initvals)
    points = [_off_any_cusp(density, point, origins.scale) for point in origins.points]
    label = "Modes" if density.jacobian else "4D-Var"
    threads = heavy and density.thread_safe and len(points) > 1
    with (
        workers(executor, threads) as pool,
        progress(label, len(points) * (len(ends) + 1), progressbar) as advance,
    ):
        for end in ends:
            shorter = shortened(density, end, points[0])
            rough = replace(limits, tolerance=0.1)
            points = [_minimise(shorter, method, origins.scale, rough, point).x for point in points]
            advance(len(points))
        runs = []
        for run in pool.map(functools.partial(_minimise, density, method, origins.scale, limits), points):
            runs.append(run)
            advance(1)
        runs.sort(key=lambda run: run.cost)
        minima = _distinct(density, method, runs, origins.scale, limits, within)
    return Search(density, method, minima, origins, runs)


def default_limits(method: str) -> Limits:
    return Limits(2000 if method == "lbfgs" else 100)
