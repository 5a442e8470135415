"""The modes of a hierarchy's upper level, with the lower integrated out, and the Gaussian about each."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from bayesda._checks import require_repeats
from bayesda._progress import progress
from bayesda._workers import one_blas_thread, workers
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import is_linear
from bayesda.density._lower_level import LowerLevel, is_least_squares
from bayesda.density._starts import find_starts
from bayesda.errors import NumericalError
from bayesda.variational._conditional import independent_members
from bayesda.variational._field_marginal import FieldMarginal
from bayesda.variational._gaussian import Curvature, Hierarchical
from bayesda.variational._laplace import DENSE_LIMIT
from bayesda.variational._marginal import Conditional, Marginal, MeasuredMarginal
from bayesda.variational._result import Limits, Minimum, Status
from bayesda.variational._scouting import Budget, Scouting, scout
from bayesda.variational._search import Options, Search, point_source

_MOST_MODES = 4
_IRRELEVANT_COST = 30.0
_REACH = 0.2  # of the differences for the upper level's Hessian, in its standard deviations
_CONVERGED = 0.03  # likewise; the gradient is itself a difference
_REMEASURE = 1.0  # likewise: no Newton's step is longer, and after such a one the Hessian is found again
_LONGEST_STEP = 2.0  # in the priors' standard deviations; farther off, the lower level's solver may crawl for minutes

# It makes a `Marginal` for one thread, and can be sent to a worker.
Method = Callable[[], Marginal]


def _method_for(density: Density, scale: np.ndarray, x: np.ndarray, rank: int | None) -> Method:
    """Choose how to find the lower level's Hessian. Gauss-Newton's serves where it is exact, or the other too large."""
    is_lower = density.graph.mask(lambda term: term.name in density.structure.integrated)
    members = independent_members(Objective(density), x, scale * is_lower)
    if members is None and is_least_squares(density):
        linear = is_linear(functools.partial(LowerLevel(density).at, x), np.zeros(is_lower.sum()))
        if linear or is_lower.sum() > DENSE_LIMIT:
            return functools.partial(FieldMarginal, density, scale, rank, linear)
    return functools.partial(MeasuredMarginal, density, scale, rank, members)


def _descend(method: Method, iterations: int, start: np.ndarray, hopeless: float = np.inf) -> Minimum:
    marginal = method()
    density, scale, objective = marginal.density, marginal.scale, Objective(marginal.density)
    origin, own_scale = start[marginal.upper], scale[marginal.upper]
    has_a_scale = density.graph.mask(lambda term: term.family != "flat")[marginal.upper]
    result = Minimum(
        np.where(marginal.is_lower & density.graph.mask(lambda t: t.standard), 0, start), np.inf, Status.UNFINISHED, []
    )

    def cost(y: np.ndarray) -> tuple[float, np.ndarray]:
        reached = (result.x[marginal.upper] - origin) / own_scale
        is_near = (np.abs(y - reached) < _LONGEST_STEP + np.abs(reached) / 2)[has_a_scale].all()
        here = marginal.at(origin + own_scale * y, result.x) if is_near else None
        if here is None:  # SciPy's line search backs away from a high value, but not from an infinite one
            return min(result.cost + 1 + abs(result.cost), 1e300), np.zeros(y.size)
        if here.cost < result.cost:
            objective(here.x)
            result.x, result.cost = here.x, here.cost
            result.history.append(objective.shares)
        return here.cost, marginal.gradient(here) * own_scale

    costs: list[float] = []

    def stop_if_stalled(intermediate_result: OptimizeResult) -> None:
        costs.append(intermediate_result.fun)
        recent_fall = costs[-4] - costs[-1] if len(costs) > 3 else np.inf
        if len(costs) > 10 and costs[-1] - hopeless > 30 * recent_fall:
            result.status = Status.ABANDONED
        if recent_fall < marginal.noise / 10 or result.status is Status.ABANDONED:
            raise StopIteration

    with one_blas_thread():
        options = {"maxiter": iterations, "maxls": 10, "maxcor": 30, "gtol": 1e-3, "ftol": 0}
        minimize(cost, np.zeros(origin.size), jac=True, method="L-BFGS-B", callback=stop_if_stalled, options=options)
    return result


def _upper_root(marginal: Marginal, here: Conditional, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A better root of the upper level's covariance, by differences along the last; and the curvatures along it."""
    response = marginal.response(here, np.linalg.norm(root, axis=1))

    def gradient(move: np.ndarray) -> np.ndarray:
        there = marginal.condition(here.x + move @ response)
        return np.zeros(move.size) if there is None else marginal.gradient(there)

    hessian = np.array([gradient(_REACH * move) - gradient(-_REACH * move) for move in root.T]) @ root / (2 * _REACH)
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return root @ axes / np.sqrt(np.abs(values).clip(1e-2)), values


def _newton(
    marginal: Marginal, here: Conditional, root: np.ndarray, values: np.ndarray
) -> tuple[Conditional, np.ndarray, np.ndarray, float]:
    """Take Newton's steps on the upper level. Return where they end, `_upper_root` there, and the last one's length."""
    distance = 0.0
    for attempt in range(8):
        if attempt < 4 and (np.abs(np.log(np.abs(values).clip(1e-9))).max() > 2 or distance > _REMEASURE):
            root, values = _upper_root(marginal, here, root)
        step = -root.T @ marginal.gradient(here)
        distance = float(np.linalg.norm(step))
        there = marginal.at(here.x[marginal.upper] + root @ step / max(1, distance / _REMEASURE), here.x)
        if there is None or there.cost > here.cost + 0.01:
            break
        here = there
        if distance < _CONVERGED / 10 and (values > 0.1).all():
            break
    return here, root, values, distance


def _finish(marginal: Marginal, minimum: Minimum) -> None:
    """Bring a minimum to full accuracy, and give it its Gaussian."""
    if (here := marginal.condition(minimum.x)) is None:
        return
    here, root, values, distance = _newton(marginal, here, np.diag(0.1 * marginal.scale[marginal.upper]), np.zeros(1))
    minimum.probing = marginal.corrected(here, root)
    if minimum.probing is not None and (again := marginal.condition(here.x)) is not None:
        here, root, values, distance = _newton(marginal, again, root, values)
    response = marginal.response(here, np.linalg.norm(root, axis=1))
    gaussian = Hierarchical(here.x, marginal.upper, root, response, marginal.precision(here))
    flat = np.zeros(here.x.size)
    flat[marginal.upper] = ((root / np.linalg.norm(root, axis=0))[:, values < 0.01] ** 2).sum(axis=1)
    minimum.x, minimum.cost, minimum.status = (
        here.x,
        here.cost,
        Status.CONVERGED if here.converged and distance < _CONVERGED else Status.STALLED,
    )
    minimum.curvature = Curvature(None, flat) if flat.any() else Curvature(gaussian, neglected=marginal.neglected(here))
    minimum.hierarchical = gaussian


def marginal_search(
    density: Density, limits: Limits, rng: np.random.Generator, options: Options, rank: int | None
) -> tuple[Search, Marginal]:
    """`density` names the variables to integrate out."""
    if options.starts is not None:
        require_repeats("starts", options.starts, density.size)
    origins = find_starts(density, options.starts or (8 if density.size <= DENSE_LIMIT else 1), rng, options.initvals)
    if options.points is not None:
        origins = replace(origins, points=options.points)
    elif options.initvals is None:  # from a far noise or spread, the lower level runs to where its solver crawls
        origins = replace(origins, points=origins.centre + 0.7 * (origins.points - origins.centre))
    method = _method_for(density, origins.scale, origins.points[0], rank)
    marginal = method()
    affordable = int(10 / (40 * (6 * marginal.products + 50) * (density.effort + 3e-5)))
    least = options.starts or int(np.clip(affordable, marginal.least_starts, 8))
    budget = Budget(least, options.starts or (3 * least if least > 1 else 1))

    def cost_at(x: np.ndarray) -> float:
        return np.inf if (here := marginal.condition(x)) is None else here.cost

    with (
        workers(options.executor, density.thread_safe and density.effort > 1e-4) as pool,
        progress("Modes" if density.jacobian else "4D-Var", options.starts, options.progressbar) as advance,
    ):
        scouting = scout(
            Scouting(cost_at, _IRRELEVANT_COST, marginal.noise),
            functools.partial(_descend, method, limits.iterations),
            point_source(density, origins, rng, options.stages),
            budget,
            pool,
            {} if options.journal is None else options.journal,
            advance,
        )
        if scouting.best_cost == np.inf:
            raise NumericalError("The variables to integrate out have no finite mode at any start. Give initvals.")
        minima: list[Minimum] = []
        for run in [m for m in scouting.leaders if m.cost < scouting.best_cost + _IRRELEVANT_COST][:_MOST_MODES]:
            if (same := _same_mode(minima, run)) is None:
                _finish(method(), run := replace(run))
            if (same := same or _same_mode(minima, run)) is None:
                minima.append(run)
            else:
                same.starts += run.starts
    minima.sort(key=lambda minimum: minimum.cost)
    return Search(density, "lbfgs", minima, origins, scouting.runs, scouting.ran_out), marginal


def marginal_mode_from(density: Density, near: Minimum, scale: np.ndarray, rank: int | None) -> Minimum:
    method = _method_for(density, scale, near.x, rank)
    minimum = _descend(method, 200, near.x)
    _finish(method(), minimum)
    return minimum


def _same_mode(minima: list[Minimum], run: Minimum) -> Minimum | None:
    return next((m for m in minima if m.hierarchical and m.hierarchical.distance(run.x) < 1), None)
