"""Minimising from many starts, in stages, and sorting out the distinct minima."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from bayesda._progress import progress
from bayesda.density.density import Density
from bayesda.density.linearisation import LeastSquares, refusal
from bayesda.density.starts import Starts, find_starts
from bayesda.density.workers import one_blas_thread, workers
from bayesda.errors import InputError, require_count
from bayesda.forward.integrator import Integrator
from bayesda.kernels.graphs import interpreted
from bayesda.kernels.ops import forward_nodes
from bayesda.variational.gauss_newton import gauss_newton
from bayesda.variational.lbfgs import descend, finish
from bayesda.variational.result import Limits, Minimum

METHODS = ("auto", "lbfgs", "incremental", "dual")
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
    if method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, not {method!r}.")
    if method != "auto":
        return method
    return "lbfgs" if density.size <= _FEW_UNKNOWNS or refusal(density, "incremental") else "incremental"


def _minimise(density: Density, method: str, scale: np.ndarray, limits: Limits, start: np.ndarray) -> Minimum:
    with one_blas_thread():
        if method == "lbfgs":
            return descend(density, start, scale, limits.iterations, 1e-8)
        return gauss_newton(LeastSquares(density, method), start, limits, dual=method == "dual")


def _shortened(density: Density, end: float, x: np.ndarray) -> Density:
    """The model with its runs stopped at `end`. Later states keep their values at `x`, so they pull on nothing."""
    parts = [
        x[part].reshape(shape) for part, shape in zip(density.graph.slices.values(), density.graph.shapes, strict=True)
    ]
    values = dict(zip(density.graph.slices, parts, strict=True))

    def edit(node: Apply) -> Variable | None:
        if not isinstance(node.op.solver, Integrator):
            return None
        (u, setting), path = node.inputs, node.outputs[0]
        free = [v for v in graph_inputs([u]) if v.owner is None and v.name in values and type(v) is pt.TensorVariable]
        held = node.op.solver.apply(clone_replace(u, {v: pt.constant(values[v.name]) for v in free}), setting)
        early = setting <= pt.maximum(end, setting[0])
        short = node.op.solver.apply(u, pt.switch(early, setting, pt.switch(early, setting, setting[0]).max()))
        return pt.switch(pt.shape_padright(early[1:], path.ndim - 1), short, pt.switch(pt.isinf(held), 1.0, held))

    return density.edited(edit)


def stage_ends(density: Density, stages: int | Sequence[float]) -> list[float]:
    """The times at which the shortened windows end."""
    if np.ndim(stages) == 0:
        require_count("stages", stages)  # type: ignore[arg-type]
        if stages == 1:
            return []
    nodes = forward_nodes([term.variable for term in density.graph.terms])
    settings = [interpreted([], node.inputs[1])() for node in nodes if isinstance(node.op.solver, Integrator)]
    if not settings:
        raise InputError("stages lengthen the window of an ODE or a Discrete system, but the model has neither.")
    first, last = min(s[0] for s in settings), max(s[-1] for s in settings)
    if np.ndim(stages) == 0:
        return list(np.linspace(first, last, int(stages) + 1)[1:-1] + 1e-9 * (last - first))  # type: ignore[arg-type]
    return sorted(end for end in np.asarray(stages, float) if first <= end < last)


def _is_same(found: Minimum, run: Minimum, scale: np.ndarray) -> bool:
    if found.curvature is not None and found.curvature.gaussian is not None:
        return bool(np.linalg.norm(found.curvature.gaussian.whiten(run.x)) < 0.5)
    level = abs(run.cost - found.cost) < 1e-3
    return level and (found.curvature is not None or bool(np.abs((run.x - found.x) / scale).max() < 1e-2))


def search(
    density: Density,
    method: str,
    limits: Limits | None,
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
    limits = limits or default_limits(method)
    ends = stage_ends(density, stages)
    if starts is None:
        starts = _MANY_STARTS if method == "lbfgs" and density.size <= _FEW_UNKNOWNS else 1
    require_count("starts", starts)
    if method != "lbfgs":
        LeastSquares(density, method)  # refuses here, and compiles before any thread needs it
    heavy = density.gradient_kernel.kernel.work_size > _HEAVY_KERNEL
    origins = find_starts(density, starts, rng, initvals)
    points = list(origins.points)
    label = "Modes" if density.jacobian else "4D-Var"
    threads = heavy and density.thread_safe and len(points) > 1
    with (
        workers(executor, threads) as pool,
        progress(label, len(points) * (len(ends) + 1), progressbar) as advance,
    ):
        for end in ends:
            shorter = _shortened(density, end, points[0])
            rough = replace(limits, tolerance=0.1)
            points = [_minimise(shorter, method, origins.scale, rough, point).x for point in points]
            advance(len(points))
        runs = []
        for run in pool.map(functools.partial(_minimise, density, method, origins.scale, limits), points):
            runs.append(run)
            advance(1)
        runs.sort(key=lambda run: run.cost)
        minima: list[Minimum] = []
        attempts = 0
        for run in runs:
            twin = next((found for found in minima if _is_same(found, run, origins.scale)), None)
            if twin is None and (attempts >= _MOST_MINIMA or run.cost > runs[0].cost + within):
                continue
            if twin is None and method == "lbfgs":
                attempts += 1
                finish(density, run, origins.scale, limits)
                twin = next((found for found in minima if _is_same(found, run, origins.scale)), None)
            if twin is None:
                minima.append(run)
            else:
                twin.starts += 1
    return Search(density, method, sorted(minima, key=lambda minimum: minimum.cost), origins, runs)


def default_limits(method: str) -> Limits:
    return Limits(2000 if method == "lbfgs" else 100)
