"""The cost of the upper level of a hierarchy, with the lower level integrated out by Laplace's method.

It is J + ½ log det H at the lower level's conditional mode. Its gradient needs that of tr(H⁻¹ H), with the first factor
held, which is a sum of second differences of J's gradient. So its cost does not grow with the upper level's size.
"""

import functools
from dataclasses import dataclass

import numpy as np

from bayesda.density._density import Density, Objective
from bayesda.variational._conditional import Basis, Precision, Product, leading_directions
from bayesda.variational._descent import rough_descent
from bayesda.variational._laplace import hessian_product

_NEWTON_STEPS = 30
_NEAR = 1e-4  # in the conditional standard deviations of a typical unknown
_REACH = 0.1  # of the second differences, likewise


@dataclass(frozen=True)
class Conditional:
    """The lower level at its mode, for one value of the upper."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray  # of J
    precision: Precision
    converged: bool


class Marginal:
    """It starts each conditional search from the last, so one thread uses it. `members` is None for a field."""

    def __init__(self, density: Density, scale: np.ndarray, members: Basis | None, rank: int | None = None) -> None:
        self.density, self.scale, self.members, self._rank = density, scale, members, rank
        self.is_lower = density.graph.mask(lambda term: term.name in density.structure.integrated)
        self.upper, self._objective = np.flatnonzero(~self.is_lower), Objective(density)
        self.last: Conditional | None = None

    def product_at(self, x: np.ndarray) -> Product:
        return functools.partial(hessian_product, self._objective, x)

    def _precision(self, x: np.ndarray, earlier: Precision | None) -> Precision:
        if self.members is None:
            return leading_directions(self.product_at(x), self.is_lower, self._rank)
        widths = 0.1 * self.members.gather(self.scale).clip(1e-300) if earlier is None else earlier.widths
        return Precision.of(self.members, self.members.measure(self.product_at(x), 10 * widths))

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

    def condition(self, x: np.ndarray) -> Conditional | None:
        """From the lower level of `x`. None if the model fails."""
        precision, converged = None if self.last is None else self.last.precision, False
        if precision is not None:
            x, converged = self._newton(x, precision)
        if not converged:
            scale = self.scale * self.is_lower
            if precision is not None and self.members is not None:
                scale = self.members.scatter(np.einsum("mii->mi", precision.power(-1)) ** 0.5)
            if (run := rough_descent(self.density, x, scale, 100)).cost == np.inf:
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
        self.last = Conditional(x, cost + precision.log_determinant / 2, gradient, precision, converged)
        return self.last

    def at(self, upper: np.ndarray, near: np.ndarray) -> Conditional | None:
        x = near.copy()
        x[self.upper] = upper
        return self.condition(x)

    def gradient(self, here: Conditional) -> np.ndarray:
        bends = np.zeros(here.x.size)
        for direction in here.precision.directions():
            ahead, behind = (self._objective(here.x + side * _REACH * direction)[1] for side in (1, -1))
            bends += np.nan_to_num(ahead + behind - 2 * here.gradient) / _REACH**2
        direct = here.gradient + bends / 2
        move = here.precision.solve(direct * self.is_lower)  # the mode shifts with the upper level
        length = np.sqrt(abs(move @ direct) / self.is_lower.sum()) or 1.0
        return (direct - self.product_at(here.x)(10 * move / length) * length / 10)[self.upper]

    def response(self, here: Conditional, widths: np.ndarray) -> np.ndarray:
        """The slope of the whole vector along each upper unknown, as the lower level follows its mode."""
        rows = np.zeros((self.upper.size, here.x.size))
        for row, place, width in zip(rows, self.upper, widths, strict=True):
            row[place] = 1.0
            row -= here.precision.solve(self.product_at(here.x)(width * row) * self.is_lower / width)
        return rows
