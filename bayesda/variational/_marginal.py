"""The cost of the upper level of a hierarchy, with the lower level integrated out by Laplace's method.

It is J + ½ log det H at the lower level's conditional mode.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from bayesda.density._density import Density, Objective
from bayesda.variational._conditional import Basis, Precision, Product, leading_directions
from bayesda.variational._laplace import hessian_product
from bayesda.variational._lbfgs import descend
from bayesda.variational._result import SAME_COST, Probing

_NEWTON_STEPS = 30
_NEAR = 1e-4  # in the conditional standard deviations of a typical unknown
_REACH = 0.1  # of the second differences, likewise
_SMOOTH_UP_TO = 300  # unknowns of independent members


@dataclass(frozen=True)
class Conditional:
    """The lower level at its mode, for one value of the upper."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray  # of J
    converged: bool


Found = TypeVar("Found", bound=Conditional)


class Marginal(ABC, Generic[Found]):
    """One thread uses it, since it may start each conditional search from the last."""

    noise = SAME_COST  # of the cost
    least_starts = 1
    is_exact = True  # as Laplace's method goes
    draws_share_work = False  # whether those for one upper level are cheaper together

    def __init__(self, density: Density, scale: np.ndarray, rank: int | None) -> None:
        self.density, self.scale, self._rank = density, scale, rank
        self.is_lower = density.graph.mask(lambda term: term.name in density.structure.integrated)
        self.upper, self._objective = np.flatnonzero(~self.is_lower), Objective(density)

    @property
    @abstractmethod
    def products(self) -> int:
        """About how many products with the Hessian a value takes."""

    @property
    @abstractmethod
    def description(self) -> str:
        """How the lower level's Hessian is found."""

    @abstractmethod
    def condition(self, x: np.ndarray) -> Found | None:
        """Find the conditional mode from the lower level of `x`. None if the model fails."""

    @abstractmethod
    def gradient(self, here: Found) -> np.ndarray:
        """Return that of the marginal cost, in the upper level."""

    @abstractmethod
    def precision(self, here: Found) -> Callable[[], Precision]:
        """Return a function that gives the lower level's Hessian."""

    @abstractmethod
    def _solve(self, here: Found, flat: np.ndarray) -> np.ndarray:
        """Apply the inverse of the lower level's Hessian."""

    @abstractmethod
    def draws(self, near: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the lower level given the upper level of `near`, whose lower level is near its mode there.

        There are no rows if the model fails.
        """

    def correct(self, here: Found) -> None:
        """Make a cost that is not exact more accurate about this point."""

    def probing(self, root: np.ndarray) -> Probing | None:
        """Return the errors that the last correction left, given a root of the upper level's covariance."""
        return None

    def neglected(self, here: Found) -> float:
        """Return how much of the Hessian its determinant leaves out."""
        return 0.0

    def _product_at(self, x: np.ndarray) -> Product:
        return functools.partial(hessian_product, self._objective, x)

    def at(self, upper: np.ndarray, near: np.ndarray) -> Found | None:
        x = near.copy()
        x[self.upper] = upper
        return self.condition(x)

    def _unit_moves(self) -> np.ndarray:
        rows = np.zeros((self.upper.size, self.is_lower.size))
        rows[np.arange(self.upper.size), self.upper] = 1.0
        return rows

    def response(self, here: Found, widths: np.ndarray) -> np.ndarray:
        """Return the slope of the whole vector along each upper unknown, as the lower level follows its mode."""
        rows = self._unit_moves()
        for row, width in zip(rows, widths, strict=True):
            row -= self._solve(here, self._product_at(here.x)(width * row) * self.is_lower) / width
        return rows


@dataclass(frozen=True)
class MeasuredConditional(Conditional):
    precision: Precision


class MeasuredMarginal(Marginal[MeasuredConditional]):
    """H is measured by differences of J's gradient: in the blocks of independent `members`, or in leading directions.

    The cost's gradient needs that of tr(H⁻¹ H), with the first factor held, which is a sum of second differences of J's
    gradient. So its price does not grow with the upper level's size.
    """

    draws_share_work = True

    def __init__(self, density: Density, scale: np.ndarray, rank: int | None, members: Basis | None) -> None:
        super().__init__(density, scale, rank)
        self.members = members
        self.last: MeasuredConditional | None = None
        if members is not None:
            # Among many members some are nearly singular, and their determinants depend on the way there.
            self.noise, self.least_starts = SAME_COST * max(1, self.is_lower.sum() / _SMOOTH_UP_TO) ** 2, 2

    @property
    def products(self) -> int:
        return min(self.is_lower.sum(), 200) if self.members is None else self.members.shape[1]

    @property
    def description(self) -> str:
        if self.members is None:
            return "by the leading eigenpairs of their Hessian"
        return "as {} independent members of up to {} unknowns".format(*self.members.shape)

    def precision(self, here: MeasuredConditional) -> Callable[[], Precision]:
        return functools.partial(getattr, here, "precision")

    def draws(self, near: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        if (here := self.condition(near)) is None:
            return np.zeros((0, near.size))
        basis, root = here.precision.basis, here.precision.power(-0.5)
        return np.array([here.x + basis.apply(root, rng.normal(size=near.size) * self.is_lower) for _ in range(count)])

    def neglected(self, here: MeasuredConditional) -> float:
        return here.precision.neglected

    def _solve(self, here: MeasuredConditional, flat: np.ndarray) -> np.ndarray:
        return here.precision.solve(flat)

    def _precision(self, x: np.ndarray, earlier: Precision | None) -> Precision:
        if self.members is None:
            return leading_directions(self._product_at(x), self.is_lower, self._rank)
        widths = 0.1 * self.members.gather(self.scale).clip(1e-300) if earlier is None else earlier.widths
        return Precision.of(self.members, self.members.measure(self._product_at(x), 10 * widths))

    def _newton(self, x: np.ndarray, precision: Precision) -> tuple[np.ndarray, bool]:
        """With the Hessian held, for as long as that converges fast. Returns whether it has."""
        (cost, gradient), before = self._objective(x), np.inf
        for _ in range(_NEWTON_STEPS if cost < np.inf else 0):
            step = -precision.solve(gradient * self.is_lower)
            distance = np.sqrt(abs(gradient @ step) / self.is_lower.sum())
            if distance < _NEAR or distance > 0.6 * before:
                return (x + step, True) if distance < 10 * _NEAR else (x, False)
            trial_cost, trial_gradient = self._objective(x + step)
            if not trial_cost < cost + 1e-7 * self.is_lower.sum():
                return x, distance < 30 * _NEAR  # an adaptive solver's noise
            x, cost, gradient, before = x + step, trial_cost, trial_gradient, distance
        return x, False

    def condition(self, x: np.ndarray) -> MeasuredConditional | None:
        precision, converged = None if self.last is None else self.last.precision, False
        if precision is not None:
            x, converged = self._newton(x, precision)
        if not converged:
            scale = self.scale * self.is_lower
            if precision is not None and self.members is not None:
                scale = self.members.scatter(np.einsum("mii->mi", precision.power(-1)) ** 0.5)
            if (run := descend(self.density, x, scale, 100)).cost == np.inf:
                return None
            x = run.x
            for _ in range(3):
                precision = self._precision(x, precision)
                x, converged = self._newton(x, precision)
                if converged:
                    break
        cost, gradient = self._objective(x)
        if cost == np.inf:
            return None
        precision = self._precision(x, precision)
        converged = converged and bool((precision.values > 0).all())
        self.last = MeasuredConditional(x, cost + precision.log_determinant / 2, gradient, converged, precision)
        return self.last

    def gradient(self, here: MeasuredConditional) -> np.ndarray:
        bends = np.zeros(here.x.size)
        for direction in here.precision.directions():
            ahead, behind = (self._objective(here.x + side * _REACH * direction)[1] for side in (1, -1))
            bends += np.nan_to_num(ahead + behind - 2 * here.gradient) / _REACH**2
        direct = here.gradient + bends / 2
        move = here.precision.solve(direct * self.is_lower)  # the mode shifts with the upper level
        length = np.sqrt(abs(move @ direct) / self.is_lower.sum()) or 1.0
        return (direct - self._product_at(here.x)(10 * move / length) * length / 10)[self.upper]
