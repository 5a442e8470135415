"""`profile`: how far the data and the priors let one number move, when all else may make up for it."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy.special import ndtri

from bayesda._heuristics import DENSE_LIMIT
from bayesda._workers import one_blas_thread
from bayesda.assessment._bounds import Bounded
from bayesda.assessment._covariance import covariance_of
from bayesda.assessment._descent import Cost
from bayesda.assessment._predictive import LEVEL
from bayesda.assessment._problem import Problem
from bayesda.assessment._walking import TOP, Stop, Walk
from bayesda.assessment._withholding import Withholding
from bayesda.density._datasets import to_dataset
from bayesda.density._density import Objective
from bayesda.density._jacobian import Product, linearisation_of
from bayesda.errors import InputError, NumericalError, warn
from bayesda.variational._analysis import Analysis, coords_of, search_of, solution_of
from bayesda.variational._gaussian import Curvature, Hierarchical
from bayesda.variational._laplace import Flat, dense_curvature
from bayesda.variational._solution import Solution

_HEIGHT = float(ndtri((1 + LEVEL) / 2))  # of an interval's ends
RISE = _HEIGHT**2 / 2  # of the cost there
_MOST_TO_MEASURE = 30  # unknowns, whose Hessian is found again at each step
_TOLERANCE, _MARGINAL_TOLERANCE = 1e-4, 0.01  # in standard deviations; a marginal cost's gradient is a difference
_LOWER = 0.05  # than the analysis's cost, at which that was not the minimum
_AS_AT_A_POLE = 1.9  # a ratio doubles half way to its pole, where a straight line would grow by half
_PROBES, _MOST_ROUTES = 30, 3  # directions along which the interval is tested, and times that it may be widened
_MOST_KEPT = 100  # elements of a variable whose values along the profile are returned


_Branch = tuple[list[Stop], list[float]]  # with the ends of what lies below the interval's level


class _Space(NamedTuple):
    """The coordinates that are `free`, and the cost in them."""

    free: np.ndarray
    cost: Cost
    solve: Product
    tolerance: float = _TOLERANCE
    measure: Callable[[Cost, np.ndarray], Product] | None = None
    held: tuple[str, ...] = ()


def _solver(curvature: Curvature, scale: np.ndarray, bounded: Bounded) -> Product:
    """Along a direction with no curvature, the priors' scale stands in."""
    root = np.zeros((scale.size, 0)) if curvature.root is None else curvature.root
    if curvature.gaussian is None:
        root = np.hstack([root, curvature.directions if isinstance(curvature, Flat) else np.diag(scale)])
    root = root * [bounded.safe_share(own) for own in root.T]  # or a valley that levels out would take every step
    return lambda vector: root @ (vector @ root)


def _of_all(solution: Solution) -> _Space:
    density, scale = solution.density, solution.scale
    if kinked := [term.name for term in density.graph.priors if term.family == "laplace"]:
        raise InputError(f"{kinked[0]!r} has a Laplace prior, whose kinks stop a profile. Use a StudentT in its place.")
    space = _Space(np.arange(density.size), Objective(density), lambda vector: scale**2 * vector)
    bounded = Bounded.of(density, space.free)
    if density.size <= _MOST_TO_MEASURE:
        space = space._replace(measure=lambda cost, x: _solver(dense_curvature(cost, x, scale), scale, bounded))
    if density.size <= DENSE_LIMIT and solution.curvature.root is not None:
        return space._replace(solve=_solver(solution.curvature, scale, bounded))
    try:
        return space._replace(solve=covariance_of(solution).multiply)
    except NumericalError:  # some direction is flat
        return space


def _of_the_upper_level(levels: Hierarchical) -> _Space:
    marginal, last = levels.new_marginal(), levels.mean
    if not marginal.is_exact and (first := marginal.condition(last)) is not None:
        marginal.correct(first)

    @functools.lru_cache(4)  # a walk comes back to its last few points
    def marginal_cost(upper: tuple[float, ...]) -> tuple[float, np.ndarray]:
        nonlocal last
        if (here := marginal.at(np.array(upper), last)) is None or not here.converged:
            return np.inf, np.array(upper)
        last = here.x
        return here.cost, marginal.gradient(here)

    covariance = levels.root @ levels.root.T
    return _Space(levels.upper, lambda upper: marginal_cost(tuple(upper)), covariance.dot, _MARGINAL_TOLERANCE)


def _space(solution: Solution, quantity: Variable) -> _Space:
    graph, levels = solution.density.graph, solution.minimum.hierarchical
    if levels is None:
        return _of_all(solution)
    read = set(ancestors([quantity], [term.variable for term in graph.priors]))
    if not any(term.variable in read for term in graph.priors if term.name in solution.density.structure.integrated):
        return _of_the_upper_level(levels)
    withholding = Withholding(problem := Problem(solution.density, solution.minimum.x, solution.scale))
    cost, solve = withholding.cost_without(problem.all_kept), withholding.curvatures.first.solve
    return _Space(problem.free, cost, solve, held=tuple(problem.held))


def _branch(walk: Walk, x: np.ndarray) -> list[Stop]:
    """Walk both ways from a minimum."""
    value, gradient = walk.quantity(x)
    sd = np.sqrt(abs(gradient @ walk.solve(gradient)))
    if not sd > 0:
        raise InputError("The quantity has no slope in the unknowns at the analysis, so it has no profile from there.")
    start = Stop(x, value, walk.cost(x)[0])
    return [*walk.outwards(start, sd, -1)[:0:-1], *walk.outwards(start, sd, 1)]


def _beyond_a_pole(walk: Walk, branch: list[Stop]) -> list[np.ndarray]:
    """A ratio that runs off to infinity comes back with the other sign, as its denominator passes through zero."""
    starts = list[np.ndarray]()
    for end in (branch[0], branch[-1]):
        value, gradient = walk.quantity(end.x)
        to_the_pole = value * gradient / (gradient @ gradient)
        points = (end.x + times * to_the_pole for times in np.geomspace(1e9, 2, 30))
        flipped = (x for x in points if walk.cost(x)[0] < end.cost + _LOWER and walk.quantity(x)[0] * value < 0)
        if walk.height(end) < _HEIGHT and abs(walk.quantity(end.x + to_the_pole / 2)[0]) > _AS_AT_A_POLE * abs(value):
            starts += itertools.islice(flipped, 1)
    return starts


def _by_other_routes(walk: Walk, x: np.ndarray, low: float, high: float) -> list[np.ndarray]:
    """Test an interval at points whose cost is low enough. A maximum, say, can leave it by another of its elements."""
    rng, found = np.random.default_rng(0), dict[int, tuple[float, np.ndarray]]()
    for number in range(min(x.size, _PROBES) + _PROBES):
        gradient = np.eye(1, x.size, number)[0] if number < x.size <= _PROBES else rng.normal(size=x.size)
        step = walk.solve(gradient)
        for share in np.array([0.95, -0.95]) * _HEIGHT / np.sqrt(abs(gradient @ step)):
            value = walk.quantity(there := x + share * step)[0]
            side, beyond = int(value > high), max(value - high, low - value)
            if beyond > found.get(side, (0,))[0] and walk.cost(there)[0] < walk.least + RISE:
                found[side] = beyond, there
    return [there for _, there in found.values()]


def _with_crossings(walk: Walk, branch: list[Stop]) -> tuple[list[Stop], list[float]]:
    """Return a branch with more stops where it crosses the interval's level, and the ends of what lies below that."""
    stops, ends = list(branch), [-np.inf] if walk.height(branch[0]) < _HEIGHT else []
    for pair in itertools.pairwise(branch):
        inside, outside = sorted(pair, key=walk.height)
        if walk.height(inside) < _HEIGHT <= walk.height(outside):
            value, found = walk.crossing(inside, outside, _HEIGHT)
            stops, ends = stops + found, [*ends, value]
    return sorted(stops, key=lambda stop: stop.value), ends + [np.inf] * (len(ends) % 2)


def _open_ends(found: list[_Branch]) -> list[Stop | None]:
    """Return the outermost stop on each side, if that end is open."""
    stops, ends = [stop for branch, _ in found for stop in branch], [end for _, own in found for end in own]
    by_value = sorted(stops, key=lambda stop: stop.value)
    return [by_value[0] if -np.inf in ends else None, by_value[-1] if np.inf in ends else None]


def _completed(walk: Walk, x: np.ndarray, found: list[_Branch]) -> list[_Branch]:
    """Walk on from points that lie beyond the ends so far, which may close an end that seemed open."""
    for _ in range(_MOST_ROUTES):
        ends, last = [end for _, own in found for end in own], _open_ends(found)
        low, high = (
            end if stop is None else stop.value for end, stop in zip((min(ends), max(ends)), last, strict=True)
        )
        if not (missed := _by_other_routes(walk, x, low, high)):
            break
        for start in missed:
            passed = {np.inf: high} if walk.quantity(start)[0] > high else {-np.inf: low}
            found = [(branch, [passed.get(end, end) for end in own]) for branch, own in found]
            branch, own = _with_crossings(walk, _branch(walk, start))
            inner = {
                end: value
                for end, value in ((-np.inf, branch[0].value), (np.inf, branch[-1].value))
                if end not in passed
            }
            found.append((branch, [inner.get(end, end) for end in own]))
    return found


def _is_stalled(walk: Walk, x: np.ndarray, end: Stop) -> bool:
    """At a bound, or far away, the quantity has lost its slope or gone far. At a kink it has done neither."""
    (value, first), last = walk.quantity(x), walk.quantity(end.x + (end.x - x) / 20)[1]
    sd, sd_there = (np.sqrt(abs(own @ walk.solve(own))) for own in (first, last))
    return bool(sd_there > sd / 10 and abs(end.value - value) < 10 * sd)


def _lowest(branches: list[list[Stop]]) -> list[Stop]:
    """Keep the stops that no other branch passes below."""

    def cost_at(branch: list[Stop], value: float) -> float:
        return np.interp(value, [stop.value for stop in branch], [stop.cost for stop in branch], np.inf, np.inf)

    kept = {
        stop.value: stop
        for branch in branches
        for stop in branch
        if all(stop.cost <= cost_at(other, stop.value) for other in branches if other is not branch)
    }
    return [kept[value] for value in sorted(kept)]


def _verdict(label: str, ranges: np.ndarray, stops: list[Stop], held: tuple[str, ...]) -> str:
    lower, upper = ranges.min(), ranges.max()
    digits = 4 + int(np.log10(np.clip(abs(lower) / (upper - lower), 1, 1e12))) if 0 < upper - lower < np.inf else 4
    sentences = [f"The {LEVEL:.0%} interval of {label} is from {lower:.{digits}g} to {upper:.{digits}g}."]
    for end, side, stop in ((lower, "below", stops[0]), (upper, "above", stops[-1])):
        if np.isinf(end):
            sentences.append(f"It is open {side}: the cost is still too low at {stop.value:.4g}, a bound or far away.")
    reached = np.maximum.accumulate(ranges[:-1, 1])
    gaps = [f"{a:.4g} to {b:.4g}" for a, b in zip(reached, ranges[1:, 0], strict=True) if a < b]
    sentences += [f"Within it, {' and '.join(gaps)} is ruled out."] if gaps else []
    sentences += [f"{', '.join(held)} stayed as learnt."] if held else []
    return " ".join(sentences)


def profile(analysis: Analysis, quantity: str | Variable) -> xr.Dataset:
    """Find the least cost for each value of one number, and the interval in which that has risen by less than 1.92.

    Unlike `Analysis.sd`, this follows a curved or a flat valley. The priors count, as they do in J. It walks from each
    minimum that the analysis found near its best. After `integrate`, a number that is not integrated has the marginal
    cost; for one that is, the sizes stay as they were learnt.

    Parameters
    ----------
    analysis : Analysis
    quantity : str or tensor
        One number of the model, by name or built from its variables, such as ``a / b`` or ``x0[3]``.

    Returns
    -------
    xarray.Dataset
        `cost` along the coordinate `value`, with the values of the smaller unknowns there. Its attributes are the
        `estimate`; the 95% `interval`, also as `lower` and `upper`; and a `verdict`. An end that the cost never
        closes, up to a bound or far away, is infinite, and `lower_open` or `upper_open` is then 1.

    Warns
    -----
    BayesdaWarning
        If a minimisation did not converge, so that the interval may be too narrow; or a lower cost turned up.
    """
    solution = solution_of(analysis)
    density, best = solution.density, solution.minimum
    tensor, at = density.graph.quantity(quantity), linearisation_of(density, quantity)
    density.warn_if_data_changed(quantity)
    if (here := at(best.x)) is None or here[0].size != 1:
        size = "fails at the analysis" if here is None else f"has {here[0].size}"
        raise InputError(f"The quantity must be one number, but {size}. Index it, or take its mean.")

    def whole(x: np.ndarray) -> np.ndarray:
        flat = best.x.copy()
        flat[space.free] = x
        return flat

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        return (np.nan, x) if (own := at(whole(x))) is None else (own[0].item(), own[2](np.ones(1))[space.free])

    with one_blas_thread(), np.errstate(all="ignore"):
        space = _space(solution, tensor)
        least, bounded = space.cost(best.x[space.free])[0], Bounded.of(density, space.free)
        walk = Walk(space.cost, value_and_gradient, space.solve, least, space.tolerance, bounded, space.measure)
        others = [own for own in search_of(analysis).minima[1:] if own.converged and own.cost < best.cost + TOP**2 / 2]
        minima = [best] if space.held else [best, *others]
        starts = [bounded.drawn_in(space.cost, own.x[space.free]) for own in minima]
        found = [_with_crossings(walk, _branch(walk, start)) for start in starts]
        flipped = [x for branch, _ in found for x in _beyond_a_pole(walk, branch)]
        found += [_with_crossings(walk, _branch(walk, start)) for start in flipped]
        found = _completed(walk, starts[0], found)
        is_stalled = any(_is_stalled(walk, starts[0], stop) for stop in _open_ends(found) if stop is not None)
    stops = _lowest([branch for branch, _ in found])
    ranges = np.reshape([end for _, ends in found for end in ends], (-1, 2))
    ranges, label = ranges[np.argsort(ranges[:, 0])], quantity if isinstance(quantity, str) else "the quantity"
    lowest = min(stops, key=lambda stop: stop.cost)
    if lowest.cost < least - _LOWER:
        warn(
            f"The cost is lower by {least - lowest.cost:.3g} where {label} is {lowest.value:.4g}, so the analysis is "
            "not the minimum, and the interval is too wide. Fit again with more starts, or with initvals from there."
        )
    if not (converged := all(stop.converged for stop in stops if walk.height(stop) > _HEIGHT - 0.1)):
        warn(f"Some minimisations along {label} did not converge, so its interval may be too narrow. Use sample.")

    if is_stalled:
        converged = False
        warn(f"The walk along {label} stalled, as it may at a kink, so an open end is in doubt. Use sample.")

    integrated = () if space.held or space.free.size == density.size else density.structure.integrated
    is_shown = {name: own.size <= _MOST_KEPT and name not in integrated for name, own in analysis.point.items()}
    names = [name for name in density.graph.slices if is_shown[name] and name not in ("cost", "value")]
    values = density.variables(np.array([whole(stop.x) for stop in stops]), names) if names else {}
    dataset = to_dataset(density, values, ["value"], coords_of(analysis))
    dataset = dataset.assign_coords(value=("value", [stop.value for stop in stops], {"long_name": label}))
    dataset["cost"] = "value", [analysis.cost + stop.cost - least for stop in stops]
    lower, upper = float(ranges.min()), float(ranges.max())
    return dataset.assign_attrs(
        estimate=here[0].item(),
        interval=(lower, upper),
        lower=lower,
        upper=upper,
        lower_open=int(np.isinf(lower)),
        upper_open=int(np.isinf(upper)),
        converged=int(converged),
        verdict=_verdict(label, ranges, stops, space.held),
    )
