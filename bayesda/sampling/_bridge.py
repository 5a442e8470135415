"""The densities that tempering passes through: start^(1-β) × posterior^β.

The start is the prior if that can be drawn from. A vague prior may not be: half the draws of Gamma(0.001, 0.001) round
to zero, and the rest are no fair sample. The start is then a known density as wide as those that are left.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from bayesda.density._compiled import Compiled, compile_groups
from bayesda.density._density import Density
from bayesda.density._starts import prior_draws
from bayesda.density._target import Target

_FREEDOM = 4  # of Student's t, whose tails then outweigh the exponential ones of a Gamma's or a Beta's logarithm
_STRETCHES = np.linspace(1, 3, 21)  # of a draw's distance from the mean
_NEGLIGIBLE = 7.0  # a fall in the log density, to a thousandth


def _target(density: Density, beta: float, start: np.ndarray) -> Target:
    """`start` is empty for the prior, and otherwise holds the centres and the scales of a `StandIn`."""

    def build() -> Compiled:
        graph, power, numbers = density.graph, pt.dscalar("beta"), pt.tensor(shape=start.shape)
        prior, likelihood = graph.log_prior_and_likelihood
        total = prior + power * likelihood
        if start.size:
            z = (pt.concatenate([v.ravel() for v in graph.coordinates]) - numbers[0]) / numbers[1]
            costs = pt.switch(_is_white(density), z**2, (_FREEDOM + 1) * pt.log1p(z**2 / _FREEDOM))
            total = power * (prior + likelihood) - (1 - power) * costs.sum() / 2
        data = {**density.data_group, power: ()} | ({numbers: start.shape} if start.size else {})
        inputs = [dict(zip(graph.coordinates, graph.shapes, strict=True)), data]
        return compile_groups(inputs, [[total], graph.pullback([total], [pt.ones(())])], density.data)

    kernel = density.compiled(("tempered", start.size), build)
    return Target.from_kernel(kernel, np.concatenate([density.flat_data, [beta], start.ravel()]), density.size)


def _is_white(density: Density) -> np.ndarray:
    return density.graph.mask(lambda term: term.standard and term.gaussian)


@dataclass(frozen=True)
class FromPrior:
    density: Density

    @property
    def numbers(self) -> np.ndarray:
        return np.zeros(0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return prior_draws(self.density, count, rng)

    def levels(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of what β raises to a power, which here is the likelihood."""
        values, succeeded = self.density.each(self.density.value_kernel, points)
        possible = succeeded & np.isfinite(values[:, 0])
        shares = values[:, 1 + len(self.density.graph.priors) :]
        return np.where(possible, shares.sum(axis=1, where=possible[:, None]), -np.inf)

    def target(self, beta: float) -> Target:
        return _target(self.density, beta, self.numbers)


@dataclass(frozen=True)
class StandIn:
    """Independent Student's t laws in place of the priors. Coordinates with standard Gaussian priors keep those."""

    density: Density
    numbers: np.ndarray  # a row of centres, and one of scales

    @classmethod
    def like(cls, density: Density, draws: np.ndarray) -> "StandIn":
        numbers = np.repeat([[0.0], [1.0]], density.size, axis=1)
        for index in np.flatnonzero(~_is_white(density)):
            if (kept := draws[np.isfinite(draws[:, index]), index]).size:
                low, middle, high = np.quantile(kept, [0.16, 0.5, 0.84])
                numbers[:, index] = middle, high / 2 - low / 2 or 1.0
        return cls(density, numbers)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = count, self.density.size
        z = np.where(_is_white(self.density), rng.normal(size=shape), rng.standard_t(_FREEDOM, shape))
        return self.numbers[0] + self.numbers[1] * z

    def levels(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of the prior times the likelihood, over this density."""
        z = (points - self.numbers[0]) / self.numbers[1]
        own = np.where(_is_white(self.density), stats.norm.logpdf(z), stats.t.logpdf(z, _FREEDOM))
        return self.density.logp(points) + self.density.log_constant - (own - np.log(self.numbers[1])).sum(axis=1)

    def target(self, beta: float) -> Target:
        return _target(self.density, beta, self.numbers)


Start = FromPrior | StandIn


def _prior_shares(density: Density, points: np.ndarray) -> np.ndarray:
    """Each prior's log density; zero where a solver failed, which is no fault of theirs."""
    values, succeeded = density.each(density.value_kernel, points)
    return np.where(succeeded[:, None], values[:, 1 : 1 + len(density.graph.priors)], 0.0)


def first_draws(density: Density, count: int, rng: np.random.Generator) -> tuple[Start, np.ndarray]:
    """Choose the start, and draw from it."""
    draws = prior_draws(density, count, rng)
    if np.isfinite(draws).all() and np.isfinite(_prior_shares(density, draws)).all():
        return FromPrior(density), draws
    start = StandIn.like(density, draws)
    return start, start.draw(count, rng)


def range_problems(density: Density, points: np.ndarray) -> list[str]:
    """Look just beyond some posterior draws for a prior that ceases to be a number where there is still mass."""
    graph, centre = density.graph, points.mean(axis=0)
    # Without a transform, a prior may have a true edge.
    suspects = [term.standard or graph.model.rvs_to_transforms[term.variable] is not None for term in graph.priors]
    rays = centre + _STRETCHES[:, None, None] * (points - centre)
    flat = rays.reshape(-1, density.size)
    logp = density.logp(flat).reshape(rays.shape[:2])
    is_lost = ~np.isfinite(_prior_shares(density, flat)).reshape(*rays.shape[:2], -1)
    has_mass = logp > logp[0] - _NEGLIGIBLE
    is_cut = (has_mass[:-1, :, None] & is_lost[1:]).any(axis=(0, 1)) & suspects
    if not (names := [term.name for term, cut in zip(graph.priors, is_cut, strict=True) if cut]):
        return []
    return [
        f"The posterior of {names} reaches values that overflow or round to zero, and what lies beyond is left out. So "
        "the draws are cut off there, and the evidence is too low. The data do not bound it: give it a narrower prior."
    ]
