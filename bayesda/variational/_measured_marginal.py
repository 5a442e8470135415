"""Marginal costs whose Hessian H is measured by differences of J's gradient: a sparse one, or its leading directions.

The cost's gradient needs that of tr(H⁻¹ H), with the first factor held, which is a sum of second differences of J's
gradient. So its price does not grow with the upper level's size.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesda.density._density import Density
from bayesda.variational._conditional import LowRankPrecision, leading_directions
from bayesda.variational._filtering import ParticleFilter
from bayesda.variational._gaussian import Precision
from bayesda.variational._lbfgs import descend
from bayesda.variational._marginal import Conditional, Marginal
from bayesda.variational._sparse_factor import SparsePrecision
from bayesda.variational._sparse_hessian import DirectHessian, SparseHessian
from bayesda.variational._weighing import Weigher, variance_of

_HELD_STEPS, _DAMPED_STEPS, _SHORTENINGS = 30, 60, 12
_ROUGH_ITERATIONS = 100
_NEARLY_GAUSSIAN = 0.5  # the variance of plain draws' log weights, below which a particle filter is not worth building
# In the conditional standard deviations of a typical unknown: the distance to the mode at which to stop, and the steps
# of first and of second differences. The larger of each pair stands clear of an adaptive solver's noise.
_NEAR, _STEP, _REACH = (1e-6, 1e-4), (1e-3, 1e-2), (0.02, 0.1)


@dataclass(frozen=True)
class MeasuredConditional(Conditional):
    precision: Precision


class MeasuredMarginal(Marginal[MeasuredConditional]):
    draws_share_work = True

    def __init__(self, density: Density, scale: np.ndarray, rank: int | None) -> None:
        super().__init__(density, scale, rank)
        is_noisy = any(solver.noise or solver.external for solver in density.graph.solvers)
        self._near, self._step, self._reach = _NEAR[is_noisy], _STEP[is_noisy], _REACH[is_noisy]
        self._last: Precision | None = None

    @abstractmethod
    def _measure(self, x: np.ndarray) -> Precision: ...

    @abstractmethod
    def _determinant_gradient(self, here: MeasuredConditional) -> np.ndarray:
        """Return that of ½ log det H, in the whole flat vector."""

    def _members(self) -> np.ndarray:
        """Number the independent parts of the lower level, on the whole flat vector."""
        return np.zeros(self.is_lower.size, int)

    def precision(self, here: MeasuredConditional) -> Callable[[], Precision]:
        return functools.partial(getattr, here, "precision")

    def neglected(self, here: MeasuredConditional) -> float:
        return here.precision.neglected

    def _solve(self, here: MeasuredConditional, flat: np.ndarray) -> np.ndarray:
        return here.precision.solve(flat)

    def _held_steps(self, x: np.ndarray, precision: Precision) -> tuple[np.ndarray, bool]:
        """Take Newton's steps with one Hessian, for as long as they converge fast. Also return whether they have."""
        (cost, gradient), before, size = self._objective(x), np.inf, self.is_lower.sum()
        for _ in range(_HELD_STEPS if cost < np.inf else 0):
            step = -precision.solve(gradient * self.is_lower)
            distance = np.sqrt(abs(gradient @ step) / size)
            if distance < self._near or distance > 0.6 * before:
                return (x + step, True) if distance < 10 * self._near else (x, False)
            trial_cost, trial_gradient = self._objective(x + step)
            if not trial_cost < cost + 10 * self._near**2 * size + 1e-14 * abs(cost):
                return x, distance < 30 * self._near
            x, cost, gradient, before = x + step, trial_cost, trial_gradient, distance
        return x, False

    def _damped_step(self, x: np.ndarray, precision: Precision) -> np.ndarray | None:
        """Shorten Newton's step until it descends: for the members whose own cost seems to rise, or else for all."""
        (cost, gradient), members = self._objective(x), self._members()
        step = -precision.solve(gradient * self.is_lower)
        for _ in range(_SHORTENINGS):
            trial_cost, trial_gradient = self._objective(x + step)
            if trial_cost < cost:
                return x + step
            rises = np.bincount(members, (gradient + trial_gradient) * step) > 0
            step = np.where(rises[members] | ~rises.any(), 0.3 * step, step)
        return None

    def condition(self, x: np.ndarray) -> MeasuredConditional | None:
        converged = False
        if self._last is not None:
            x, converged = self._held_steps(x, self._last)
        if not converged and (self._last is None or not self._last.is_definite or self._members().any()):
            x = descend(self.density, x, self._rough_scale(), _ROUGH_ITERATIONS).x
        if self._objective(x)[0] == np.inf:
            return None
        for _ in range(0 if converged else _DAMPED_STEPS):
            self._last = precision = self._measure(x)
            moved, converged = self._held_steps(x, precision)
            further = moved if converged or moved is not x else self._damped_step(x, precision)
            x = x if further is None else further
            if converged or further is None:
                break
        cost, gradient = self._objective(x)
        if cost == np.inf:
            return None
        self._last = precision = self._measure(x)
        converged = converged and precision.is_definite
        return MeasuredConditional(x, cost + precision.log_determinant / 2, gradient, converged, precision)

    def _rough_scale(self) -> np.ndarray:
        return self.scale * self.is_lower

    def gradient(self, here: MeasuredConditional) -> np.ndarray:
        direct = here.gradient + self._determinant_gradient(here)
        move = here.precision.solve(direct * self.is_lower)  # the mode shifts with the upper level
        length = np.sqrt(abs(move @ direct) / self.is_lower.sum()) or 1.0
        return (direct - self._product_at(here.x)(10 * move / length) * length / 10)[self.upper]

    def draws(self, near: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        if (here := self.condition(near)) is None:
            return np.zeros((0, near.size))
        return np.array(
            [here.x + here.precision.spread(rng.normal(size=near.size) * self.is_lower) for _ in range(count)]
        )


class LowRankMarginal(MeasuredMarginal):
    description = "by the leading eigenpairs of their Hessian"

    @property
    def products(self) -> int:
        return min(self.is_lower.sum(), 200)

    def _measure(self, x: np.ndarray) -> Precision:
        return leading_directions(self._product_at(x), self.is_lower, self._rank)

    def _determinant_gradient(self, here: MeasuredConditional) -> np.ndarray:
        assert isinstance(here.precision, LowRankPrecision)
        bends = np.zeros(here.x.size)
        for direction in here.precision.directions():
            ahead, behind = (self._objective(here.x + side * self._reach * direction)[1] for side in (1, -1))
            bends += np.nan_to_num(ahead + behind - 2 * here.gradient)
        return bends / (2 * self._reach**2)


class SparseMarginal(MeasuredMarginal):
    """It serves trajectories, random walks, Markov fields and populations alike, as TMB's method does."""

    def __init__(self, density: Density, scale: np.ndarray, new_hessian: Callable[[], SparseHessian]) -> None:
        super().__init__(density, scale, None)
        self._hessian = new_hessian()
        self.pattern = self._hessian.pattern
        self.least_starts = 2 if self.pattern.members.any() else 1

    @property
    def products(self) -> int:
        return self.pattern.group_count

    @property
    def description(self) -> str:
        return self._hessian.description

    def _flat(self, own: np.ndarray) -> np.ndarray:
        return self.pattern.flat(own, self.is_lower.size)

    def _members(self) -> np.ndarray:
        return self._flat(self.pattern.members)

    def weigher(self, x: np.ndarray) -> Weigher:
        found = super().weigher(x)
        is_exact = variance_of(found.tune(x, np.inf, 0, np.random.default_rng(0))) < _NEARLY_GAUSSIAN
        return found if is_exact else ParticleFilter.of(self.density, self._hessian, x) or found

    def _rough_scale(self) -> np.ndarray:
        return self._flat(self._last.widths) if isinstance(self._last, SparsePrecision) else super()._rough_scale()

    def _measure(self, x: np.ndarray) -> Precision:
        return self._hessian(x, self._step / _STEP[0])

    def gradient(self, here: MeasuredConditional) -> np.ndarray:
        if isinstance(self._hessian, DirectHessian):
            return super().gradient(here)
        # A run's states and multipliers move the determinant too, so it is differenced along each upper unknown.
        steps = self._step * self.scale[self.upper].clip(max=1) / 3
        moves = self.response(here, 10 * steps)
        ahead, behind = (
            np.array([self._measure(here.x + side * move).log_determinant for move in moves * steps[:, None]])
            for side in (1, -1)
        )
        return moves @ here.gradient + (ahead - behind) / (4 * steps)

    def _determinant_gradient(self, here: MeasuredConditional) -> np.ndarray:
        """Σ Z_ij H_ij over the columns of one group is wᵀ H s, where s picks them and w holds their entries of Z."""
        precision, pattern, total = here.precision, self.pattern, np.zeros(here.x.size)
        assert isinstance(precision, SparsePrecision)
        widths, entry_groups = precision.widths, pattern.groups[pattern.columns]
        correlations = precision.covariances() / (widths[pattern.rows] * widths[pattern.columns])
        for group in range(pattern.group_count):
            own = entry_groups == group
            size = np.abs(correlations[own]).max()
            picked = self._reach * self._flat(widths * (pattern.groups == group))
            weighted = (
                self._reach / size * self._flat(widths * np.bincount(pattern.rows[own], correlations[own], widths.size))
            )
            corners = [self._objective(here.x + a * picked + b * weighted)[1] * a * b for a in (1, -1) for b in (1, -1)]
            total += np.nan_to_num(sum(corners)) * size
        return total / (8 * self._reach**2)
