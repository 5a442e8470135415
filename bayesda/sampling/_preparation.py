"""Where each chain starts, and the coordinates in which it moves."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from bayesda.density._density import Density, Objective
from bayesda.density._hierarchy import lower_level
from bayesda.density._starts import find_starts
from bayesda.density._target import Target
from bayesda.errors import NumericalError
from bayesda.sampling._bends import straightened
from bayesda.sampling._centring import fit_transport
from bayesda.sampling._chain import LIGHT, Frame, Sampler, in_frame
from bayesda.variational._gaussian import Gaussian
from bayesda.variational._integration import marginal_search
from bayesda.variational._result import Minimum
from bayesda.variational._search import Options, Search, choose_method, default_limits, search
from bayesda.variational._solution import Solution

_LEAST_WEIGHT, _MOST_MODES = 0.002, 12
_IRRELEVANT_COST = 30.0  # among runs that found no proper minimum, and so have no mass to judge by
_SPIKE_SHIFT = 3.0
_PROBES, _PROBE_RADIUS = 16, 0.3
_DERIVATIVE_FREE_STARTS = 8
_REMOTE, _MOST_REMOTE_STARTS = 4.5, 3  # standard deviations, along some axis of every frame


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


def _laplace(found: Search, minimum: Minimum, rank: int | None) -> Gaussian | None:
    frame = Solution(found.density, minimum, found.starts.scale, rank).curvature.gaussian if minimum.converged else None
    assert frame is None or isinstance(frame, Gaussian)
    return frame


def _is_a_spike(density: Density, frame: Gaussian) -> bool:
    """Standardised priors leave no scale parameter to collapse, so they make none."""
    return not density.graph.all_standard and _mean_shift(density, frame) > _SPIKE_SHIFT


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


def _about_prior(frame: Gaussian, points: list[np.ndarray], chains: int) -> Preparation:
    return Preparation([frame], [0] * chains, [frame.whiten(points[i % len(points)]) for i in range(chains)], "prior")


def _about_modes(
    density: Density, modes: list[tuple[Frame, float]], chains: int, rng: np.random.Generator
) -> Preparation:
    """Each mode comes with the logarithm of its mass."""
    weights = softmax([log_mass for _, log_mass in modes])
    kept = [i for i in np.argsort(-weights)[:_MOST_MODES] if weights[i] >= _LEAST_WEIGHT]
    frames, frame_of = [modes[i][0] for i in kept], _allocate(weights[kept], chains)
    positions = [_dispersed(in_frame(Target.of(density, gradient=True), frames[index]), rng) for index in frame_of]
    return Preparation(frames, frame_of, positions, "mode", weights[kept].tolist() if len(kept) > 1 else [])


def _without_gradient(density: Density, chains: int, rng: np.random.Generator, options: Options) -> Preparation:
    """Simplex searches from the best prior draws; chains start only where these end near the best."""
    starts = find_starts(density, options.starts or 4 * _DERIVATIVE_FREE_STARTS, rng, options.initvals)
    frame, n = Gaussian.diagonal(starts.centre, starts.scale), density.size
    points = starts.points[np.argsort(-density.logp(starts.points))][:_DERIVATIVE_FREE_STARTS]
    if n <= 30:
        for point in points:
            simplex = point + 0.3 * starts.scale * np.eye(n + 1, n, -1)
            settings = {"initial_simplex": simplex, "fatol": 0.1, "xatol": np.inf}
            point[:] = minimize(lambda x: -density.logp(x[None])[0], point, method="Nelder-Mead", options=settings).x
    logp = density.logp(points)
    order = np.argsort(-logp)
    return replace(
        _about_prior(frame, list(points[order][logp[order] > logp.max() - 10 - n]), chains), starts=len(points)
    )


def _for_a_hierarchy(
    density: Density, chains: int, rng: np.random.Generator, rank: int | None, options: Options
) -> Preparation | None:
    try:
        found, marginal = marginal_search(density, default_limits("lbfgs"), rng, options, rank)
    except NumericalError:
        return None
    gaussians = [(minimum.hierarchical, minimum.cost) for minimum in found.minima if minimum.hierarchical]
    modes: list[tuple[Frame, float]] = [(fit_transport(marginal, g), g.log_volume - cost) for g, cost in gaussians]
    if not modes:
        return None
    notes = {"integrated": list(density.structure.integrated), "starts": len(found.runs), "problems": found.problems}
    return replace(_about_modes(density, modes, chains, rng), **notes)  # type: ignore[arg-type]


def _from_search(found: Search, chains: int, rng: np.random.Generator, whiten: bool, rank: int | None) -> Preparation:
    density, best = found.density, found.minima[0]
    fits = [(minimum, _laplace(found, minimum, rank)) for minimum in found.minima] if whiten else []
    modes = sorted(((f, f.log_volume - m.cost) for m, f in fits if f is not None), key=lambda mode: -mode[1])
    lowest = min((minimum.cost for minimum, frame in fits if frame is not None), default=np.inf)
    if lowest < best.cost + 1 and not _is_a_spike(density, modes[0][0]):
        target, heaviest = Target.of(density, gradient=True), modes[0][1]
        heavy = [
            (frame, log_mass) for frame, log_mass in modes[:_MOST_MODES] if log_mass > heaviest + np.log(_LEAST_WEIGHT)
        ]
        return _about_modes(density, [(straightened(target, f, found.starts.scale), m) for f, m in heavy], chains, rng)
    near = [run for run in found.runs if run.cost < best.cost + _IRRELEVANT_COST] or found.runs[:1]
    # An early iterate is clear of a spike's neck, but only an end is sure to lie in the best basin.
    is_rugged = len(near) < len(found.runs)
    points = [run.x if run.early is None or is_rugged else run.early for run in near]
    return _about_prior(Gaussian.diagonal(found.starts.centre, found.starts.scale), points, chains)


def prepare(
    density: Density,
    sampler: Sampler,
    chains: int,
    rng: np.random.Generator,
    whiten: bool,
    rank: int | None,
    options: Options,
) -> Preparation:
    if sampler.start == "prior":
        identity = Gaussian.diagonal(np.zeros(density.size), np.ones(density.size))
        return replace(_about_prior(identity, [identity.mean], chains), integrated=list(lower_level(density.graph)))
    if not sampler.needs_gradient and not (whiten and density.has_gradient):
        return _without_gradient(density, chains, rng, options)
    lower = lower_level(density.graph) if whiten and sampler.start == "frames" else ()
    if lower and (prepared := _for_a_hierarchy(density.integrating(lower), chains, rng, rank, options)):
        return prepared
    minimiser = "incremental" if sampler.start == "minimum" else choose_method(density, "auto")
    limits = replace(default_limits(minimiser), tolerance=0.01 if density.size <= 100 else 0.1)
    found = search(density, minimiser, limits, rng, options, by_mass=True)
    if sampler.start == "minimum":
        frame = Gaussian.diagonal(found.minima[0].x, found.starts.scale)
        prepared = _about_prior(frame, [frame.mean], chains)
        prepared.start = "mode"
    else:
        prepared = _from_search(found, chains, rng, whiten, rank)
    return replace(prepared, starts=len(found.runs), problems=found.problems)


def with_visited_modes(
    prepared: Preparation, draws: np.ndarray, prepare_from: Callable[[np.ndarray], Preparation]
) -> Preparation | None:
    """A chain may stray into a mode that the search missed. None unless its remotest draws lead to a new one."""
    if prepared.start != "mode":
        return None
    remoteness = np.array([min(np.abs(frame.whiten(x)).max() for frame in prepared.frames) for x in draws])
    remote = [draws[i] for i in np.argsort(-remoteness)[:_MOST_REMOTE_STARTS] if remoteness[i] > _REMOTE]
    if not remote:
        return None
    centres = [frame.colour(np.zeros(draws.shape[1])) for frame in prepared.frames]
    again = prepare_from(np.array(centres + remote))
    if len(again.frames) <= len(prepared.frames) or again.integrated != prepared.integrated:
        return None
    return replace(again, starts=prepared.starts + len(remote), problems=prepared.problems)
