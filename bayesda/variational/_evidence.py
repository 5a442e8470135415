"""Laplace's estimate of the evidence, and of each mode's share of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from bayesda._heuristics import DENSE_LIMIT, LARGEST_MEMBER, annealed_runs, annealing_steps
from bayesda.density._density import Density
from bayesda.density._linearisation import LeastSquares
from bayesda.errors import warn
from bayesda.variational._annealing import Annealing
from bayesda.variational._checking import LaplaceCheck, log_mean
from bayesda.variational._field_marginal import exact_cost
from bayesda.variational._finishing import finish
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._integration import Integrated
from bayesda.variational._newton import Newton
from bayesda.variational._result import Minimum, Status
from bayesda.variational._search import Search, default_limits
from bayesda.variational._solution import Solution

_WIDER_UPPER, _FEWEST_EFFECTIVE = 1.2, 8


def _marginal_cost(density: Density, minimum: Minimum) -> float:
    if minimum.probing is None:
        return minimum.cost
    if (exact := exact_cost(density, minimum.x)) is not None:
        return exact
    warn(
        f"At this size the evidence comes from {minimum.probing.count} random probes, and its logarithm has a standard "
        f"error of {minimum.probing.evidence_error:.2g}. Models of the same observations share the probes, and so "
        "much of that error. A rank= of at least the number of observations makes it exact."
    )
    return minimum.cost


def log_mass(solution: Solution) -> float:
    """With all constants. The solution's density includes the Jacobian."""
    density, minimum = solution.density, solution.minimum
    height = -_marginal_cost(density, minimum) if density.structure.integrated else density.logp(minimum.x[None])[0]
    return height + density.log_constant + density.size / 2 * np.log(2 * np.pi) + solution.gaussian.log_volume


def _with_jacobian(found: Search, density: Density, minimum: Minimum, rank: int | None) -> Minimum:
    """The mode in the unconstrained space, which the Jacobian of the transforms moves."""
    if not any(density.graph.model.rvs_to_transforms[term.variable] for term in density.graph.priors):
        return minimum
    if density.structure.integrated:
        landscape = Integrated.of(density, found.starts.scale, default_limits("lbfgs"), minimum.x, rank)
        landscape.finish(moved := landscape.descend(minimum.x))
        return moved
    limits = replace(default_limits(found.method), tolerance=1e-4)
    if newton := Newton.of(density, found.starts.scale, minimum.x):
        return newton.descend(minimum.x, default_limits("newton"))
    if found.method != "lbfgs" and density.graph.all_standard:
        return gauss_newton(LeastSquares(density), minimum.x, limits)
    start = Minimum(minimum.x, -density.logp(minimum.x[None])[0], Status.UNFINISHED, [np.zeros(0)])
    return finish(density, start, found.starts.scale, limits)


def modes_of(found: Search, minima: Sequence[Minimum], rank: int | None) -> list[Solution]:
    """The distinct modes that lie near `minima`, the first of which is always among them."""
    density, modes = found.density.with_jacobian(), list[Solution]()
    for minimum in minima:
        mode = Solution(density, _with_jacobian(found, density, minimum, rank), found.starts.scale, rank)
        if not modes or (mode.curvature.gaussian is not None and not any(_coincide(mode, other) for other in modes)):
            modes.append(mode)
    return modes


def _coincide(first: Solution, second: Solution) -> bool:
    ends = np.array([first.minimum.x, second.minimum.x])
    *heights, between = first.density.logp(np.array([*ends, [0.62, 0.38] @ ends]))
    return bool(between > min(heights) - 0.02)


def _corrected_at_once(mode: Solution, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return log weights whose mean is the mode's mass over Laplace's estimate of it."""
    density, n = mode.density, mode.density.size
    if n > LARGEST_MEMBER:
        annealing = Annealing(density, mode.minimum.x, mode.gaussian, np.ones(n, bool))
        if (schedule := annealing.schedule(annealing_steps(density.effort, draws), rng)).steps:
            return annealing.log_weights(schedule, annealed_runs(schedule.steps, draws), rng)
    z = _heavy_tailed(n).rvs(-(-draws // 2), random_state=rng).reshape(-1, n)
    heights = [
        np.concatenate([density.logp(mode.gaussian.colour(side * part)) for part in np.array_split(z, 20)])
        for side in (1, -1)
    ]
    relative = np.logaddexp(*heights) - np.log(2) - density.logp(mode.minimum.x[None])
    return relative - _heavy_tailed(n).logpdf(z) - n / 2 * np.log(2 * np.pi)


def _heavy_tailed(size: int) -> Any:
    """Its radius spreads somewhat more than a Gaussian's, in any number of dimensions."""
    return stats.multivariate_t(np.zeros(size), df=4 + 2 * size) if size <= DENSE_LIMIT else _StandardNormal(size)


@dataclass(frozen=True)
class _StandardNormal:
    size: int

    def rvs(self, count: int, random_state: np.random.Generator) -> np.ndarray:
        return random_state.normal(size=(count, self.size))

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(z).sum(axis=1)


def _corrected_by_levels(mode: Solution, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the upper level, and correct the marginal cost at each draw. The second half is centred by the first."""
    levels = mode.minimum.hierarchical
    assert levels is not None
    marginal, size = levels.new_marginal(), levels.upper.size
    at_mode, centre, proposal = marginal.condition(levels.mean), np.zeros(size), _heavy_tailed(size)
    schedule = marginal.schedule(at_mode, annealing_steps(2 * mode.density.effort, draws), rng)
    count = annealed_runs(schedule.steps, draws) if schedule.steps else max(int(2 * np.sqrt(draws)), 16)
    pairs = 1 if schedule.steps else max(draws // count, 4)

    def weight(u: np.ndarray) -> float:
        if (here := marginal.condition(levels.mean + levels.root @ u @ levels.response)) is None:
            return -np.inf
        return at_mode.cost - here.cost + log_mean(marginal.log_correction(here, schedule, pairs, rng))[0]

    for _ in range(2):
        steps = proposal.rvs(count, random_state=rng).reshape(count, size)
        points = centre + _WIDER_UPPER * steps
        weights = np.array(list(map(weight, points))) - proposal.logpdf(steps)
        centre = softmax(weights) @ points
    return weights + size * np.log(_WIDER_UPPER / np.sqrt(2 * np.pi))


def checked_evidence(modes: Sequence[Solution], draws: int, rng: np.random.Generator) -> LaplaceCheck:
    masses = np.array([log_mass(mode) for mode in modes])
    correct = _corrected_by_levels if modes[0].density.structure.integrated else _corrected_at_once
    weights = [correct(mode, draws, rng) for mode in modes]
    means = np.array([logsumexp(own) - np.log(own.size) for own in weights])
    errors = [np.exp(own - mean).std(ddof=1) / np.sqrt(own.size) for own, mean in zip(weights, means, strict=True)]
    shares, total = softmax(masses + means), float(logsumexp(masses + means))
    if (effective := 1 / np.sum(softmax(weights[shares.argmax()]) ** 2)) < _FEWEST_EFFECTIVE:
        warn(
            f"The weight lies on about {effective:.1f} draws, so the corrected evidence and its error may both be too "
            'low. Raise draws, or use sample(method="smc").'
        )
    return LaplaceCheck(total, float(np.linalg.norm(shares * errors)), total - float(logsumexp(masses)))
