"""Laplace's evidence, corrected by weighted draws: of the upper level, each with an estimate of the lower's mass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from bayesda._heuristics import LARGEST_MEMBER
from bayesda.errors import warn
from bayesda.variational._annealing import Annealing, Fit
from bayesda.variational._evidence import log_mass
from bayesda.variational._filtering import ParticleFilter
from bayesda.variational._gaussian import TwoLevels
from bayesda.variational._newton import Newton
from bayesda.variational._solution import Solution
from bayesda.variational._weighing import Weigher, variance_of

_WIDER_UPPER, _FEWEST_EFFECTIVE = 1.2, 8
_FEWEST_ESTIMATES, _MOST_ROUNDS = 24, 6
# Variances of an estimate's logarithm, and the counted seconds that each draw asked for may spend in reaching them. At
# the larger, over half of the estimates count.
_SMALL_VARIANCE, _USUAL_SECONDS = 0.01, 0.001
_GOOD_VARIANCE, _MOST_SECONDS = 0.5, 0.03
_LOWEST_FITTED = 30.0  # below the best log mass; a lower one, or a failure, would steer the next round alone


@dataclass(frozen=True)
class LaplaceCheck:
    """Laplace's evidence, corrected by draws that are weighted by the true density.

    Attributes
    ----------
    log_evidence : float
    error : float
        Its standard error.
    correction : float
        What it adds to `Analysis.log_evidence`.
    mean, sd : dict of ndarray
        With `integrate`, the corrected posterior moments of the other free variables; and otherwise empty. Each mean
        has a standard error of about `sd` over the root of `effective_draws`.
    effective_draws : float
    """

    log_evidence: float
    error: float
    correction: float
    mean: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    effective_draws: float


class _Weighted(NamedTuple):
    """The weights' mean is a mode's mass, but for the constants that `_constant` gives."""

    log_weights: np.ndarray
    points: np.ndarray | None = None  # of the flat vector, if their upper level is worth reporting


def _constant(mode: Solution) -> float:
    return mode.density.log_constant + mode.density.size / 2 * np.log(2 * np.pi)


def _heavy_tailed(size: int) -> Any:
    """Its radius spreads somewhat more than a Gaussian's, in any number of dimensions."""
    return stats.multivariate_t(np.zeros(size), df=4 + 2 * size)


def _at_once(mode: Solution, draws: int, rng: np.random.Generator) -> _Weighted:
    """Weigh opposite pairs of draws of all the unknowns."""
    density, gaussian, proposal = mode.density, mode.gaussian, _heavy_tailed(mode.density.size)
    z = proposal.rvs(-(-draws // 2), random_state=rng).reshape(-1, density.size)
    heights = np.logaddexp(*(density.logp(gaussian.colour(side * z)) for side in (1, -1))) - np.log(2)
    return _Weighted(heights + gaussian.log_volume - proposal.logpdf(z) - density.size / 2 * np.log(2 * np.pi))


def _tuned(weigher: Weigher, x: np.ndarray, draws: int, rounds: int, rng: np.random.Generator) -> int:
    """Tune a weigher, and return how many estimates to make in each round."""
    count, seconds = max(int(3 * np.sqrt(draws)), _FEWEST_ESTIMATES), draws * _MOST_SECONDS / rounds
    if variance_of(weigher.tune(x, _SMALL_VARIANCE, draws * _USUAL_SECONDS / count, rng)) > _GOOD_VARIANCE:
        weigher.tune(x, _GOOD_VARIANCE, seconds / _FEWEST_ESTIMATES, rng)
    return int(np.clip(seconds / 2 / weigher.seconds(weigher.size), _FEWEST_ESTIMATES, count))


def _without_levels(weigher: Weigher, x: np.ndarray, draws: int, rng: np.random.Generator) -> _Weighted:
    return _Weighted(np.array([weigher.log_mass(x, rng) for _ in range(_tuned(weigher, x, draws, 1, rng))]))


def _by_levels(levels: TwoLevels, weigher: Weigher, draws: int, rng: np.random.Generator) -> _Weighted:
    """Centre each round's draws of the upper level by the last, since Laplace's mode may be several sd off."""
    size = levels.upper.size
    count, centre, proposal = (
        max(_tuned(weigher, levels.mean, draws, 2, rng), 4 * size),
        np.zeros(size),
        _heavy_tailed(size),
    )
    is_near = False
    for number in range(_MOST_ROUNDS):
        is_last = is_near or number == _MOST_ROUNDS - 1
        steps = proposal.rvs(count if is_last else max(count // 3, 4 * size + 8), random_state=rng).reshape(-1, size)
        points = levels.mean + (centre + _WIDER_UPPER * steps) @ levels.root.T @ levels.response
        masses = np.array([weigher.log_mass(x, rng) for x in points])
        log_weights = masses - proposal.logpdf(steps)
        if is_last or masses.max() == -np.inf:
            break
        move = _WIDER_UPPER * softmax(log_weights) @ steps
        if not (is_near := _effective(log_weights) > len(steps) / 4):  # then go by the slope, as Newton would
            heights = masses.clip(masses.max() - _LOWEST_FITTED) + _WIDER_UPPER**2 * (steps**2).sum(axis=1) / 2
            move = np.linalg.lstsq(np.column_stack([_WIDER_UPPER * steps, np.ones(len(steps))]), heights)[0][:-1]
            is_near = bool(np.linalg.norm(move) < 1)
        centre += move
    volume = np.linalg.slogdet(levels.root)[1] + size * np.log(_WIDER_UPPER / np.sqrt(2 * np.pi))
    return _Weighted(log_weights + volume, points)


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2)) if log_weights.max() > -np.inf else 0.0


def _weighted(mode: Solution, draws: int, rng: np.random.Generator) -> _Weighted:
    density, x, gaussian = mode.density, mode.minimum.x, mode.gaussian
    if levels := mode.minimum.hierarchical:
        found = _by_levels(levels, levels.new_marginal().weigher(x), draws, rng)
        error_of_probes = levels.log_volume - mode.minimum.cost + _constant(mode) - log_mass(mode)
        return found._replace(log_weights=found.log_weights - error_of_probes)
    if density.size <= LARGEST_MEMBER:
        return _at_once(mode, draws, rng)
    newton = Newton.of(density, mode.scale, x) if isinstance(gaussian, TwoLevels) else None
    if newton and (weigher := ParticleFilter.of(density, newton.new_hessian(), x)):
        assert isinstance(gaussian, TwoLevels)
        found = (
            _by_levels(gaussian, weigher, draws, rng) if newton.upper.size else _without_levels(weigher, x, draws, rng)
        )
        return _Weighted(found.log_weights)
    fit = Fit(x, gaussian, log_mass(mode) - _constant(mode))
    return _without_levels(Annealing(density, lambda _: fit, np.ones(x.size, bool)), x, draws, rng)


def _moments(mode: Solution, points: np.ndarray, shares: np.ndarray) -> list[dict[str, np.ndarray]]:
    density = mode.density
    values = density.variables(
        points, [name for name in density.graph.slices if name not in density.structure.integrated]
    )
    means = {name: np.tensordot(shares, own, 1) for name, own in values.items()}
    return [means, {name: np.sqrt(np.tensordot(shares, (own - means[name]) ** 2, 1)) for name, own in values.items()}]


def checked_evidence(modes: Sequence[Solution], draws: int, rng: np.random.Generator) -> LaplaceCheck:
    with np.errstate(all="ignore"):
        found = [_weighted(mode, draws, rng) for mode in modes]
        parts = [own.log_weights - np.log(own.log_weights.size) for own in found]
        total = logsumexp(np.concatenate(parts))
        error = np.sqrt(sum(np.exp(own - total).var(ddof=1) * own.size for own in parts))
        shares, effective = softmax(np.concatenate(parts)), _effective(np.concatenate(parts))
    if effective < _FEWEST_EFFECTIVE:
        warn(
            f"The weight lies on about {effective:.1f} draws, so the corrected evidence and its error may both be too "
            'low. Raise draws, or use sample(method="smc").'
        )
    points = [own.points for own in found if own.points is not None]
    mean, sd = _moments(modes[0], np.concatenate(points), shares) if points else ({}, {})
    corrected, laplace = float(total + _constant(modes[0])), float(logsumexp([log_mass(mode) for mode in modes]))
    return LaplaceCheck(corrected, float(error), corrected - laplace, mean, sd, effective)
