"""The one search for minima: many starts, in stages, with the distinct minima sorted out and finished."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesda import _heuristics as heuristics
from bayesda._checks import require_choice, require_repeats
from bayesda._heuristics import Budget
from bayesda._progress import progress
from bayesda._workers import workers
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import refusal
from bayesda.density._singularities import is_singular_at
from bayesda.density._starts import Starts, find_starts
from bayesda.errors import NumericalError
from bayesda.variational._integration import Integrated
from bayesda.variational._landscapes import ByNewton, Landscape, by_method
from bayesda.variational._newton import Newton
from bayesda.variational._result import SAME_COST, Limits, Minimum
from bayesda.variational._scouting import Journal, Scouting, scout
from bayesda.variational._stages import shortened, stage_ends

_DRAWN_FROM_THE_PRIORS = 24  # starts; later ones come from a Gaussian like the priors, which is quicker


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
    rank: int | None = None
    may_use_newton: bool = False  # in place of the method, if the Hessian turns out to be sparse


@dataclass(frozen=True)
class Search:
    """The minima that were found, best first."""

    density: Density
    method: str
    minima: list[Minimum]
    starts: Starts
    runs: list[Minimum]  # one for each start, best first
    margin: float = np.inf  # a run that ends this far above the best is of no account
    decisions: list[str] = field(default_factory=list)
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


def choose_method(density: Density, method: str) -> tuple[str, list[str]]:
    """Return the minimiser, and the reason if there was a choice."""
    require_choice("method", method, ("auto", "lbfgs", "incremental", "dual"))
    if density.structure.integrated or method != "auto":
        return "lbfgs" if density.structure.integrated else method, []
    method, reason = heuristics.minimiser(density.size, refusal(density, "incremental"))
    return method, [reason]


def default_limits(method: str) -> Limits:
    return Limits(2000 if method in ("lbfgs", "newton") else 100)


def _off_any_cusp(density: Density, start: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """An initial point is often a round number, at which a root or a norm has no gradient."""
    if not is_singular_at(density, start):
        return start
    move = 1e-3 * scale * np.random.default_rng(0).normal(size=start.size)
    return next((x for x in (start + move, start - move) if Objective(density)(x)[0] < np.inf), start)


def _point_source(
    landscape: Landscape, origins: Starts, rng: np.random.Generator, ends: list[float]
) -> Callable[[int], list[np.ndarray]]:
    """Make a function that gives the next so many starts, each already taken through the shortened windows."""
    density, unused = landscape.density, list(origins.points)
    if landscape.has_gradient:
        unused[0] = _off_any_cusp(density, unused[0], origins.scale)
    is_least_squares = not (density.structure.integrated or refusal(density, "incremental"))
    method = "simplex" if not landscape.has_gradient else "incremental" if is_least_squares else "lbfgs"
    rough = replace(default_limits(method), tolerance=0.1)
    windows = [by_method(method)(shortened(density, end, unused[0]), origins.scale, rough) for end in ends]

    def next_points(count: int) -> list[np.ndarray]:
        points, unused[:] = unused[:count], unused[count:]
        points += origins.more(density, count - len(points), rng)
        for window in windows:
            points = [window.descend(point).x for point in points]
        return points

    return next_points


def _is_same(found: Minimum, run: Minimum, scouting: Scouting) -> bool:
    if found.hierarchical is not None:
        return found.hierarchical.distance(run.x) < 1
    if found.curvature is not None and found.curvature.gaussian is not None:
        return found.curvature.gaussian.distance(run.x) < 0.5
    on_its_plateau = found.curvature is not None and abs(run.cost - found.cost) < 1e-3
    return on_its_plateau or (abs(run.cost - found.cost) < 1 and scouting.no_barrier(found, run))


def _distinct(landscape: Landscape, scouting: Scouting, by_mass: bool) -> list[Minimum]:
    """Finish each run that seems to have found a new minimum, within a limit."""
    minima, attempts = list[Minimum](), 0

    def twin_of(run: Minimum) -> Minimum | None:
        return next((found for found in minima if _is_same(found, run, scouting)), None)

    for run in scouting.leaders:
        if (twin := twin_of(run)) is None:
            is_last = attempts >= landscape.most_minima(by_mass)
            if minima and (is_last or not landscape.is_worth_finishing(run, minima, by_mass)):
                continue
            attempts, before = attempts + 1, run.x
            landscape.finish(run)
            twin = None if run.x is before else twin_of(run)
        if twin is None:
            minima.append(run)
        else:
            twin.starts += run.starts
    return sorted(minima, key=lambda minimum: minimum.cost)


def _starts_to_draw(density: Density, method: str, usual: Budget) -> int:
    if method == "simplex":
        return heuristics.SIMPLEX_STARTS * heuristics.DRAWS_A_SIMPLEX_START
    if density.structure.integrated:
        return 8 if density.size <= heuristics.DENSE_LIMIT else 1  # a field's covariance is dear at a far length
    return min(usual.least, _DRAWN_FROM_THE_PRIORS)


def search(
    density: Density, method: str, limits: Limits, rng: np.random.Generator, options: Options, by_mass: bool = False
) -> Search:
    """Finish the lowest few minima; or, `by_mass`, all that could hold a share of the posterior.

    `method` is a minimiser's name, or "simplex". If the density has variables to integrate out, the cost is marginal.
    """
    ends = stage_ends(density, options.stages)
    seconds = heuristics.seconds_a_start(density.effort, len(ends))
    budget = heuristics.search_budget(density.size, seconds)
    if options.starts is not None:
        require_repeats("starts", options.starts, density.size)
    origins = find_starts(density, options.starts or _starts_to_draw(density, method, budget), rng, options.initvals)
    if density.structure.integrated:
        landscape: Landscape = Integrated.of(density, origins.scale, limits, origins.points[0], options.rank)
    elif options.may_use_newton and (newton := Newton.of(density, origins.scale, origins.points[0])):
        method, landscape = "newton", ByNewton(density, origins.scale, limits, newton)
    else:
        landscape = by_method(method)(density, origins.scale, limits)
    cost_at = landscape.cost_function()  # it refuses a model before any thread needs it
    if options.points is not None:
        origins = replace(origins, points=options.points)
    elif options.initvals is None:
        origins = landscape.drawn_in(origins)
    if options.starts is None:
        budget = landscape.budget(budget, origins.points[0])
    else:
        budget = Budget(options.starts, options.starts, "that was asked for")
    threads = density.thread_safe and seconds > heuristics.LEAST_SECONDS_FOR_THREADS and budget.most > 1
    with (
        workers(options.executor, threads) as pool,
        progress("Modes" if density.jacobian else "4D-Var", options.starts, options.progressbar) as advance,
    ):
        scouting = scout(
            Scouting(cost_at, landscape.margin),
            landscape.descend,
            _point_source(landscape, origins, rng, ends),
            budget,
            pool,
            {} if options.journal is None else options.journal,
            advance,
        )
        if density.structure.integrated and scouting.best_cost == np.inf:
            raise NumericalError("The variables to integrate out have no finite mode at any start. Give initvals.")
        minima, first = _distinct(landscape, scouting, by_mass), scouting.runs[0]
        is_level = first.cost < minima[0].cost + SAME_COST
        arrived = first is minima[0] or (is_level and scouting.no_barrier(minima[0], first))
    runs, decisions = sorted(scouting.runs, key=lambda run: run.cost), [*landscape.decisions, str(budget)]
    from_background = first if arrived else None
    return Search(
        density, method, minima, origins, runs, landscape.margin, decisions, scouting.ran_out, from_background
    )
