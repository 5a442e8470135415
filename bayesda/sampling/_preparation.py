"""Where each chain starts, and the coordinates in which it moves."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from bayesda import _heuristics as heuristics
from bayesda._heuristics import LIGHT
from bayesda.density._density import Density, Objective
from bayesda.density._hierarchy import lower_level
from bayesda.density._target import Target
from bayesda.errors import NumericalError
from bayesda.sampling._bends import straightened
from bayesda.sampling._centring import fit_transport
from bayesda.sampling._chain import Frame, Sampler, in_frame
from bayesda.sampling._following_fit import fit_following
from bayesda.variational._gaussian import Gaussian, Hierarchical
from bayesda.variational._search import Options, Search, choose_method, default_limits, search
from bayesda.variational._solution import Solution
from bayesda.variational._sparse_factor import SparsePrecision

_PROBES, _PROBE_RADIUS = 16, 0.3  # of the density's third derivatives; the radius is in standard deviations

_COORDINATES = {
    "Gaussian": "coordinates that whiten its Laplace approximation",
    "Bent": "coordinates that straighten a bent ridge",
    "Following": "coordinates in which the sparse factor of the lower level follows the upper",
    "Transport": "coordinates in which the lower level follows the upper",
}

Mode = tuple[Frame, float]  # with the logarithm of its mass


@dataclass
class Preparation:
    frames: list[Frame]  # one for each mode; chain i starts in number ``frame_of[i]``
    frame_of: list[int]
    positions: list[np.ndarray]  # whitened
    start: str  # "mode" if whitened by the Laplace approximation, else "prior"
    weights: list[float] = field(default_factory=list)  # Laplace's shares of the modes, if several carry weight
    integrated: list[str] = field(default_factory=list)  # the lower level of a hierarchy, which sets the coordinates
    starts: int = 0
    problems: list[str] = field(default_factory=list)
    jumps: bool = True  # the chains of format 1 kept to their own modes
    decisions: list[str] = field(default_factory=list)


def _mean_shift(density: Density, frame: Gaussian) -> float:
    """How many standard deviations the mean lies from the mode, by the density's third derivatives.

    That is the mean gradient over the Gaussian. A few opposite pairs estimate it, close in so as not to
    overflow. In the neck of a hierarchical model it is large along the scale parameter.
    """
    objective = Objective(density)
    z = _PROBE_RADIUS * np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, density.size))
    pairs = np.array([objective(frame.colour(row))[1] + objective(frame.colour(-row))[1] for row in z]) / 2
    shifts = frame.spread_transposed(pairs[np.isfinite(pairs).all(axis=1)]) / _PROBE_RADIUS**2
    if len(shifts) < _PROBES // 2:
        return np.inf
    return float((np.abs(shifts.mean(axis=0)) - 2 * shifts.std(axis=0) / np.sqrt(len(shifts))).max())


def _dispersed(target: Target, rng: np.random.Generator) -> np.ndarray:
    """A standard Gaussian draw, drawn in towards the mode while its density is implausibly low."""
    z, peak = rng.normal(size=target.size), target(np.zeros(target.size))[0]
    while z.any() and not target(z)[0] >= peak - 2 * z @ z - 5:
        z /= 2
    return z


def _allocate(weights: np.ndarray, chains: int) -> list[int]:
    """A chain in each mode that is not light, heaviest first, and the rest in proportion."""
    weights = weights[: max(1, (weights >= LIGHT).sum())]
    counts = np.zeros(len(weights))
    chosen = []
    for _ in range(chains):
        chosen.append(int(np.argmin(counts) if counts.min() == 0 else np.argmax(weights / (counts + 0.5))))
        counts[chosen[-1]] += 1
    return chosen


def _frame_of_two_levels(density: Density, mode: Hierarchical, prior_scale: np.ndarray) -> Frame:
    """`Transport` is exact far into a funnel's neck, but needs standard priors and small blocks."""
    is_standard = np.delete(density.graph.mask(lambda term: term.standard), mode.upper).all()
    precision = mode.precision
    if isinstance(precision, SparsePrecision) and (
        not is_standard or precision.pattern.member_sizes.max() > heuristics.LARGEST_MEMBER
    ):
        return fit_following(mode, np.random.default_rng(0))
    return fit_transport(density, mode, prior_scale)


def _modes(found: Search, rank: int | None) -> list[Mode]:
    """Return those that carry weight, heaviest first; or none, if the lowest minimum's Gaussian would mislead."""
    density, scale = found.density, found.starts.scale
    if density.structure.integrated:
        fits = [(minimum.hierarchical, minimum.cost) for minimum in found.minima]
    else:
        converged = [minimum for minimum in found.minima if minimum.converged]
        rank = rank or (heuristics.default_rank(density.size) if density.size > heuristics.DENSE_LIMIT else None)
        fits = [(Solution(density, m, scale, rank).curvature.gaussian, m.cost) for m in converged]  # type: ignore[misc]
    known = [(gaussian, gaussian.log_volume - cost, cost) for gaussian, cost in fits if gaussian is not None]
    known.sort(key=lambda mode: -mode[1])
    weights = softmax([log_mass for _, log_mass, _ in known]) if known else np.zeros(0)
    heavy = known[: min(heuristics.MOST_MODES, int((weights >= heuristics.LEAST_WEIGHT).sum()))]
    if density.structure.integrated:
        return [(_frame_of_two_levels(density, gaussian, scale), log_mass) for gaussian, log_mass, _ in heavy]
    if not known or min(cost for _, _, cost in known) > found.minima[0].cost + 1:
        return []
    # Standardised priors leave no scale parameter to collapse, so they make no spike.
    if not density.graph.all_standard and _mean_shift(density, known[0][0]) > heuristics.SPIKE_SHIFT:  # type: ignore[arg-type]
        return []
    target = Target.of(density, gradient=True)
    return [(straightened(target, gaussian, scale), log_mass) for gaussian, log_mass, _ in heavy]  # type: ignore[arg-type]


def _search_and_modes(
    density: Density, sampler: Sampler, rng: np.random.Generator, whiten: bool, options: Options, decisions: list[str]
) -> tuple[Search, list[Mode]]:
    has_gradient = sampler.needs_gradient or (whiten and density.has_gradient)
    whitens = whiten and has_gradient and sampler.start == "frames"
    lower, reasons = lower_level(density.graph) if whitens else ((), [])
    decisions += reasons
    if lower:
        with contextlib.suppress(NumericalError):
            found = search(density.integrating(lower), "lbfgs", default_limits("lbfgs"), rng, options)
            if modes := _modes(found, options.rank):
                return found, modes
        decisions.append("No marginal mode was found, so all the unknowns are searched together.")
    asked = "incremental" if sampler.start == "minimum" else "auto"
    method, reasons = choose_method(density, asked) if has_gradient else ("simplex", [])
    decisions += reasons + [heuristics.hessian_kind(density.size, options.rank)] * whitens
    limits = replace(default_limits(method), tolerance=0.01 if density.size <= heuristics.FEW_UNKNOWNS else 0.1)
    found = search(density, method, limits, rng, options, by_mass=True)
    return found, _modes(found, options.rank) if whitens else []


def _about_modes(density: Density, modes: list[Mode], chains: int, rng: np.random.Generator) -> Preparation:
    frames, weights = [frame for frame, _ in modes], softmax([log_mass for _, log_mass in modes])
    frame_of = _allocate(weights, chains)
    positions = [_dispersed(in_frame(Target.of(density, gradient=True), frames[index]), rng) for index in frame_of]
    return Preparation(frames, frame_of, positions, "mode", weights.tolist() if len(modes) > 1 else [])


def _at_points(frame: Gaussian, points: list[np.ndarray], chains: int, start: str = "prior") -> Preparation:
    return Preparation([frame], [0] * chains, [frame.whiten(points[i % len(points)]) for i in range(chains)], start)


def _ends_of(found: Search) -> list[np.ndarray]:
    """An early iterate is clear of a spike's neck, but only an end is sure to lie in the best basin."""
    margin = min(found.margin, heuristics.IRRELEVANT_COST)
    near = [run for run in found.runs if run.cost < found.minima[0].cost + margin] or found.runs[:1]
    return [run.x if run.early is None or len(near) < len(found.runs) else run.early for run in near]


def prepare(
    density: Density, sampler: Sampler, chains: int, rng: np.random.Generator, whiten: bool, options: Options
) -> Preparation:
    if sampler.start == "prior":
        identity = Gaussian.diagonal(np.zeros(density.size), np.ones(density.size))
        lower, decisions = lower_level(density.graph, from_the_prior=True)
        return replace(_at_points(identity, [identity.mean], chains), integrated=list(lower), decisions=decisions)
    found, modes = _search_and_modes(density, sampler, rng, whiten, options, decisions := [])
    best, starts = found.minima[0].x, found.starts
    if modes:
        prepared = _about_modes(found.density, modes, chains, rng)
        start = f"about {len(modes)} mode{'s' * (len(modes) > 1)}, in {_COORDINATES[type(modes[0][0]).__name__]}"
    elif sampler.start == "minimum":
        prepared, start = _at_points(Gaussian.diagonal(best, starts.scale), [best], chains, "mode"), "at the minimum"
    else:
        prepared = _at_points(Gaussian.diagonal(starts.centre, starts.scale), _ends_of(found), chains)
        start = "on the way down to the minimum, scaled by the priors, as there is no Laplace approximation to trust"
    return replace(
        prepared,
        integrated=list(found.density.structure.integrated),
        starts=len(found.runs),
        problems=found.problems,
        decisions=[*decisions, *found.decisions, f"The chains start {start}."],
    )


def with_visited_modes(
    prepared: Preparation, draws: np.ndarray, prepare_from: Callable[[np.ndarray], Preparation]
) -> Preparation | None:
    """A chain may stray into a mode that the search missed. None unless its remotest draws lead to a new one."""
    if prepared.start != "mode":
        return None
    remoteness = np.array([min(np.abs(frame.whiten(x)).max() for frame in prepared.frames) for x in draws])
    remote = [
        draws[i] for i in np.argsort(-remoteness)[: heuristics.MOST_REMOTE_STARTS] if remoteness[i] > heuristics.REMOTE
    ]
    if not remote:
        return None
    centres = [frame.colour(np.zeros(draws.shape[1])) for frame in prepared.frames]
    again = prepare_from(np.array(centres + remote))
    if len(again.frames) <= len(prepared.frames) or again.integrated != prepared.integrated:
        return None
    decisions = [*prepared.decisions, "A chain found a mode that the search had missed, so all start again with it."]
    return replace(again, starts=prepared.starts + len(remote), problems=prepared.problems, decisions=decisions)
