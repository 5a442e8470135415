"""Where each chain starts, and the coordinates in which it moves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from bayesda.density._density import Density, Objective
from bayesda.density._starts import find_starts
from bayesda.variational._gaussian import Gaussian
from bayesda.variational._result import Minimum
from bayesda.variational._search import Search, choose_method, default_limits, search
from bayesda.variational._solution import Solution

_LEAST_WEIGHT = 0.01
_IRRELEVANT_COST = 30.0  # a mode this far below the best would need e³⁰ times its volume to matter
_SPIKE_SHIFT = 3.0
_PROBES, _PROBE_RADIUS = 16, 0.3
_DERIVATIVE_FREE_STARTS = 8


@dataclass
class Preparation:
    frames: list[Gaussian]  # the distinct coordinate systems; chain i uses number ``frame_of[i]``
    frame_of: list[int]
    positions: list[np.ndarray]  # whitened
    start: str  # "mode" if whitened by the Laplace approximation, else "prior"
    weights: list[float]  # the Laplace estimates of the modes' shares, if several carry weight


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
    if not minimum.converged:
        return None
    frame = Solution(found.density, minimum, found.starts.scale, rank).curvature.gaussian
    # Standardised priors leave no scale parameter to collapse, so they make no spike.
    if frame is None or found.density.graph.all_standard:
        return frame
    return None if _mean_shift(found.density, frame) > _SPIKE_SHIFT else frame


def _dispersed(density: Density, frame: Gaussian, rng: np.random.Generator) -> np.ndarray:
    """A draw from the Gaussian, drawn in towards the mode while its density is implausibly low."""
    z, peak = rng.normal(size=density.size), density.logp(frame.mean[None])[0]
    while not density.logp(frame.colour(z)[None])[0] >= peak - 2 * z @ z - 5:
        z /= 2
    return z


def _allocate(weights: np.ndarray, chains: int) -> list[int]:
    """A chain in each mode, heaviest first, and the rest in proportion."""
    counts = np.zeros(len(weights))
    chosen = []
    for _ in range(chains):
        chosen.append(int(np.argmin(counts) if counts.min() == 0 else np.argmax(weights / (counts + 0.5))))
        counts[chosen[-1]] += 1
    return chosen


def _about_prior(frame: Gaussian, points: list[np.ndarray], chains: int) -> Preparation:
    return Preparation(
        [frame], [0] * chains, [frame.whiten(points[i % len(points)]) for i in range(chains)], "prior", []
    )


def _without_gradient(density: Density, chains: int, rng: np.random.Generator, options: dict[str, Any]) -> Preparation:
    """Simplex searches from the best prior draws; chains start only where these end near the best."""
    starts = find_starts(density, options["starts"] or 4 * _DERIVATIVE_FREE_STARTS, rng, options["initvals"])
    frame, n = Gaussian.diagonal(starts.centre, starts.scale), density.size
    points = starts.points[np.argsort(-density.logp(starts.points))][:_DERIVATIVE_FREE_STARTS]
    if n <= 30:
        for point in points:
            settings = {
                "initial_simplex": point + 0.3 * starts.scale * np.eye(n + 1, n, -1),
                "fatol": 0.1,
                "xatol": np.inf,
            }
            point[:] = minimize(lambda x: -density.logp(x[None])[0], point, method="Nelder-Mead", options=settings).x
    logp = density.logp(points)
    order = np.argsort(-logp)
    return _about_prior(frame, list(points[order][logp[order] > logp.max() - 10 - n]), chains)


def prepare(
    density: Density,
    method: str,
    chains: int,
    rng: np.random.Generator,
    whiten: bool,
    rank: int | None,
    **options: Any,
) -> Preparation:
    """`options` are those of `search`."""
    if method in ("am", "pcn") and not (whiten and density.has_gradient):
        return _without_gradient(density, chains, rng, options)
    minimiser = "incremental" if method == "rto" else choose_method(density, "auto")
    limits = replace(default_limits(minimiser), tolerance=0.01 if density.size <= 100 else 0.1)
    found = search(density, minimiser, limits, rng, within=_IRRELEVANT_COST, **options)
    best, scale = found.minima[0], found.starts.scale
    if method == "rto":
        return Preparation(
            [Gaussian.diagonal(best.x, scale)], [0] * chains, [np.zeros(density.size)] * chains, "mode", []
        )
    if not whiten or (first := _laplace(found, best, rank)) is None:
        near = [run for run in found.runs if run.cost < best.cost + _IRRELEVANT_COST] or found.runs[:1]
        points = [run.x if run.early is None else run.early for run in near]
        return _about_prior(Gaussian.diagonal(found.starts.centre, scale), points, chains)

    modes = [(best, first), *((m, f) for m in found.minima[1:] if (f := _laplace(found, m, rank)) is not None)]
    weights = softmax([frame.log_volume - minimum.cost for minimum, frame in modes])
    kept = [i for i in np.argsort(-weights) if weights[i] >= _LEAST_WEIGHT]
    frames, frame_of = [modes[i][1] for i in kept], _allocate(weights[kept], chains)
    positions = [_dispersed(density, frames[index], rng) for index in frame_of]
    return Preparation(frames, frame_of, positions, "mode", weights[kept].tolist() if len(kept) > 1 else [])
