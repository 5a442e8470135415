"""Minimising from many starts, in stages, and sorting out the distinct minima."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesda._checks import require_choice, require_repeats
from bayesda._progress import progress
from bayesda._workers import one_blas_thread, workers
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import LeastSquares, is_linear, refusal
from bayesda.density._singularities import is_singular_at
from bayesda.density._starts import Starts, find_starts
from bayesda.variational._descent import rough_descent
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._laplace import DENSE_LIMIT
from bayesda.variational._lbfgs import descend, finish, has_l1_priors
from bayesda.variational._result import Limits, Minimum
from bayesda.variational._scouting import Budget, Journal, Scouting, scout
from bayesda.variational._stages import shortened, stage_ends

_FEW_UNKNOWNS = 100
_MOST_MINIMA, _MOST_WEIGHED = 6, 24
_GRADIENTS_A_START = 150
_LEAST_FOR_THREADS = 1e-3  # seconds a start
_NEGLIGIBLE = 10.0  # the logarithm of a share of the mass
_WIDEST = 3.0  # no mode is taken to be wider than this many of the prior's standard deviations


@dataclass(frozen=True)
class Options:
    """Where the starts come from, and where they run."""

    starts: int | None = None
    initvals: Mapping[str, Any] | None = None
    stages: int | Sequence[float] = 1
    executor: Any = None
    progressbar: bool | None = None
    journal: Journal | None = None
    points: np.ndarray | None = None  # flat ones, which take the place of the priors' draws

    @classmethod
    def at(cls, points: np.ndarray, executor: Any, progressbar: bool | None) -> "Options":
        return cls(len(points), executor=executor, progressbar=progressbar, points=points)


@dataclass(frozen=True)
class Search:
    """The minima that were found, best first."""

    density: Density
    method: str
    minima: list[Minimum]
    starts: Starts
    runs: list[Minimum]  # one for each start, best first
    ran_out: bool = False  # whether the budget ended before the best minimum was confirmed
    from_background: Minimum | None = None  # the first start's run, if it reached the best minimum

    @property
    def problems(self) -> list[str]:
        if not self.ran_out:
            return []
        return [
            f"The search for minima ran out after {len(self.runs)} starts, while it was still finding new ones, and "
            f"the best was reached from only {self.minima[0].starts}. A better one may be missed. Raise starts, "
            "narrow the priors, or pass stages for a long window."
        ]


def choose_method(density: Density, method: str) -> str:
    require_choice("method", method, ("auto", "lbfgs", "incremental", "dual"))
    if method != "auto":
        return method
    return "lbfgs" if density.size <= _FEW_UNKNOWNS or refusal(density, "incremental") else "incremental"


def default_limits(method: str) -> Limits:
    return Limits(2000 if method == "lbfgs" else 100)


def _minimise(
    density: Density, method: str, scale: np.ndarray, limits: Limits, start: np.ndarray, hopeless: float = np.inf
) -> Minimum:
    if method == "lbfgs" and not has_l1_priors(density):
        return rough_descent(density, start, scale, limits.iterations, hopeless)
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


def point_source(
    density: Density, origins: Starts, rng: np.random.Generator, stages: Any
) -> Callable[[int], list[np.ndarray]]:
    """A function that gives the next so many starts, each already taken through the shortened windows."""
    unused = [_off_any_cusp(density, origins.points[0], origins.scale), *origins.points[1:]]
    windows = [shortened(density, end, unused[0]) for end in stage_ends(density, stages)]
    method = "lbfgs" if refusal(density, "incremental") else "incremental"
    rough = replace(default_limits(method), tolerance=0.1)

    def next_points(count: int) -> list[np.ndarray]:
        points, unused[:] = unused[:count], unused[count:]
        points += origins.more(density, count - len(points), rng)
        for window in windows:
            points = [_minimise(window, method, origins.scale, rough, point).x for point in points]
        return points

    return next_points


def _is_same(found: Minimum, run: Minimum, scouting: Scouting) -> bool:
    if found.curvature is not None and found.curvature.gaussian is not None:
        return found.curvature.gaussian.distance(run.x) < 0.5
    on_its_plateau = found.curvature is not None and abs(run.cost - found.cost) < 1e-3
    return on_its_plateau or (abs(run.cost - found.cost) < 1 and scouting.no_barrier(found, run))


def _may_have_mass(run: Minimum, minima: list[Minimum], scale: np.ndarray) -> bool:
    """A low mode may be broad, so it is passed over only if it would be light even at the width of the prior."""
    known = [(m.cost, m.curvature.gaussian) for m in minima if m.curvature and m.curvature.gaussian]
    heaviest = max((gaussian.log_volume - cost for cost, gaussian in known), default=-np.inf)
    return np.log(_WIDEST * scale).sum() - run.cost > heaviest - _NEGLIGIBLE


def _distinct(
    density: Density, method: str, scouting: Scouting, scale: np.ndarray, limits: Limits, by_mass: bool
) -> list[Minimum]:
    """Only a run that seems to have found a new minimum is finished."""
    minima: list[Minimum] = []
    attempts, most = 0, _MOST_WEIGHED if by_mass and density.size <= DENSE_LIMIT else _MOST_MINIMA
    for run in scouting.leaders:
        same = next((found for found in minima if _is_same(found, run, scouting)), None)
        if same is None and (attempts >= most or (by_mass and minima and not _may_have_mass(run, minima, scale))):
            continue
        if same is None:
            attempts += 1
        if same is None and method == "lbfgs":
            finish(density, run, scale, limits)
            same = next((found for found in minima if _is_same(found, run, scouting)), None)
        if same is None:
            minima.append(run)
        else:
            same.starts += run.starts
    return sorted(minima, key=lambda minimum: minimum.cost)


def search(
    density: Density, method: str, limits: Limits, rng: np.random.Generator, options: Options, by_mass: bool = False
) -> Search:
    """Finish the lowest few minima; or, `by_mass`, all that could hold a share of the posterior."""
    seconds = _GRADIENTS_A_START * density.effort
    budget = Budget.of(density.size, seconds * (1 + 5 * len(stage_ends(density, options.stages))))
    if options.starts is not None:
        require_repeats("starts", options.starts, density.size)
        budget = Budget(options.starts, options.starts)
    problem = None if method == "lbfgs" else LeastSquares(density, method)  # refuses before any thread needs it
    origins = find_starts(density, options.starts or min(budget.least, 24), rng, options.initvals)
    if options.points is not None:
        origins = replace(origins, points=options.points)
    if options.starts is None and problem is not None:
        gaussian = all(term.gaussian for term in density.graph.terms if term.has_residual)
        if budget.least > 1 and gaussian and is_linear(problem, origins.points[0]):
            budget = Budget(1, 1)
        elif density.size <= _FEW_UNKNOWNS:  # each of its steps takes far more Python than one of L-BFGS
            budget = Budget(4, 32)
    if density.size > _FEW_UNKNOWNS and has_l1_priors(density) and options.starts is None:
        budget = Budget(1, 1)
    objective, threads = Objective(density), density.thread_safe and seconds > _LEAST_FOR_THREADS and budget.most > 1

    def cost_at(x: np.ndarray) -> float:
        if problem is None:
            return objective(x)[0]
        return np.inf if (linear := problem(x)) is None else linear.cost

    with (
        workers(options.executor, threads) as pool,
        progress("Modes" if density.jacobian else "4D-Var", options.starts, options.progressbar) as advance,
    ):
        scouting = scout(
            Scouting(cost_at, margin=3 * _NEGLIGIBLE + 5 * density.size),
            functools.partial(_minimise, density, method, origins.scale, limits),
            point_source(density, origins, rng, options.stages),
            budget,
            pool,
            {} if options.journal is None else options.journal,
            advance,
        )
        minima = _distinct(density, method, scouting, origins.scale, limits, by_mass)
        first = scouting.runs[0]
        arrived = first.cost < minima[0].cost + scouting.same_cost and scouting.no_barrier(minima[0], first)
    runs = sorted(scouting.runs, key=lambda run: run.cost)
    return Search(density, method, minima, origins, runs, scouting.ran_out, first if arrived else None)
