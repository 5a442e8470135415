"""Laplace's evidence, corrected by weighted draws: of the upper level, each with an estimate of the lower's mass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from bayesda._heuristics import DENSE_LIMIT, LARGEST_MEMBER
from bayesda.errors import warn
from bayesda.variational._annealing import Annealing, Fit
from bayesda.variational._evidence import log_mass
from bayesda.variational._filtering import ParticleFilter
from bayesda.variational._gaussian import TwoLevels
from bayesda.variational._marginal import Exact, Marginal
from bayesda.variational._newton import Newton
from bayesda.variational._solution import Solution
from bayesda.variational._sparse_hessian import riccati_hessian
from bayesda.variational._weighing import Weigher, variance_of

_WIDER_UPPER, _FEWEST_EFFECTIVE = 1.2, 8
_FEWEST_ESTIMATES = 24
# In fitting the upper level's Gaussian: the rounds, the estimates' variance, and the most that a round may move its
# centre, in sd, or multiply an sd by.
_MOST_ROUNDS, _ROUGH_VARIANCE, _LONGEST_MOVE, _MOST_CHANGE = 10, 2.0, 4.0, 2.0
_MOST_FOR_A_QUADRATIC = 8  # unknowns; with more, only the centre is moved
# Variances of an estimate's logarithm, and the counted seconds that each draw asked for may spend in reaching them. At
# the larger, about half of the estimates count.
_SMALL_VARIANCE, _USUAL_SECONDS = 0.01, 0.001
_GOOD_VARIANCE, _MOST_SECONDS = 0.8, 0.03
_LOWEST_FITTED = 25.0  # below the best log mass; so far out, it is seldom near a quadratic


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


def _tuned(weigher: Weigher, x: np.ndarray, draws: int, rng: np.random.Generator) -> int:
    """Tune a weigher, and return how many estimates to make."""
    count, seconds = max(int(3 * np.sqrt(draws)), _FEWEST_ESTIMATES), draws * _MOST_SECONDS / 2
    if variance_of(weigher.tune(x, _SMALL_VARIANCE, draws * _USUAL_SECONDS / count, rng)) > _GOOD_VARIANCE:
        weigher.tune(x, _GOOD_VARIANCE, seconds / _FEWEST_ESTIMATES, rng)
    return int(np.clip(seconds / weigher.seconds(weigher.size), _FEWEST_ESTIMATES, count))


def _without_levels(weigher: Weigher, x: np.ndarray, draws: int, rng: np.random.Generator) -> _Weighted:
    return _Weighted(np.array([weigher.log_mass(x, rng) for _ in range(_tuned(weigher, x, draws, rng))]))


def _newton_step(steps: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a quadratic to log masses. Return a bounded move towards its top, and a root of its covariance."""
    size, rows = steps.shape[1], np.triu_indices(steps.shape[1])
    heights = masses + (steps**2).sum(axis=1) / 2
    products = steps[:, rows[0]] * steps[:, rows[1]] * (size <= _MOST_FOR_A_QUADRATIC)
    fitted, bend = (
        np.linalg.lstsq(np.column_stack([steps, products, np.ones(len(steps))]), heights)[0],
        np.zeros((size,) * 2),
    )
    bend[rows] = fitted[size:-1]
    values, axes = np.linalg.eigh(np.eye(size) - bend - bend.T)
    root = axes / np.sqrt(values.clip(1 / _MOST_CHANGE**2, _MOST_CHANGE**2))
    move = root @ root.T @ fitted[:size]
    return move / max(np.linalg.norm(move) / _LONGEST_MOVE, 1), root


def _by_levels(levels: TwoLevels, weigher: Weigher, draws: int, rng: np.random.Generator) -> _Weighted:
    """Fit the upper level's Gaussian to the estimates first, since Laplace's may be many sd off."""
    size, centre, root, proposal = levels.upper.size, levels.mean, levels.root, _heavy_tailed(levels.upper.size)
    tried = max(_FEWEST_ESTIMATES, (size + 1) * (size + 2) if size <= _MOST_FOR_A_QUADRATIC else 3 * size)

    def weighed(count: int, width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        steps = proposal.rvs(count, random_state=rng).reshape(-1, size)
        points = centre + width * steps @ root.T @ levels.response
        return steps, points, np.array([weigher.log_mass(x, rng) for x in points])

    weigher.tune(centre, _ROUGH_VARIANCE, draws * _MOST_SECONDS / (2 * _MOST_ROUNDS * tried), rng)
    uppers, heights = np.zeros((0, size)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        steps, points, masses = weighed(tried, 1.0)
        if masses.max() == -np.inf:
            break
        if _effective(weights := masses - proposal.logpdf(steps)) > tried / 4:
            centre = centre + root @ (softmax(weights) @ steps) @ levels.response
            break
        uppers, heights = np.vstack([uppers, points[:, levels.upper]]), np.append(heights, masses)
        lowest = min(heights.max() - _LOWEST_FITTED, np.sort(heights)[-tried])
        is_fitted = (heights >= lowest) & np.isfinite(heights)  # from all rounds, so that their noise averages out
        move, change = _newton_step(
            np.linalg.solve(root, (uppers - centre[levels.upper])[is_fitted].T).T, heights[is_fitted]
        )
        centre, root = centre + root @ move @ levels.response, root @ change
        if np.linalg.norm(move) < 0.5 and np.linalg.cond(change) < 1.5:
            break
    steps, points, masses = weighed(max(_tuned(weigher, centre, draws, rng), 4 * size), _WIDER_UPPER)
    volume = np.linalg.slogdet(root)[1] + size * np.log(_WIDER_UPPER / np.sqrt(2 * np.pi))
    return _Weighted(masses - proposal.logpdf(steps) + volume, points)


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2)) if log_weights.max() > -np.inf else 0.0


def _weigher(marginal: Marginal, x: np.ndarray, rng: np.random.Generator) -> Weigher:
    """Only a particle filter is sure to reach a path's other modes."""
    found = marginal.weigher(x)
    if isinstance(found, Exact | ParticleFilter):
        return found
    has_other_modes = marginal.has_other_modes(x, rng)
    if has_other_modes or marginal.is_lower.sum() <= DENSE_LIMIT:  # a short record's filter is cheap
        hessian = riccati_hessian(marginal.density, marginal.scale, marginal.is_lower, x)
        if particle_filter := ParticleFilter.of(marginal.density, hessian, x):
            return particle_filter
    if has_other_modes:
        warn(
            "The integrated variables have other modes, which these draws may not reach. So the corrected evidence may "
            'be too low, by more than its error. Use sample(method="smc").'
        )
    return found


def _weighted(mode: Solution, draws: int, rng: np.random.Generator) -> _Weighted:
    density, x, gaussian = mode.density, mode.minimum.x, mode.gaussian
    if levels := mode.minimum.hierarchical:
        found = _by_levels(levels, _weigher(levels.new_marginal(), x, rng), draws, rng)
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
