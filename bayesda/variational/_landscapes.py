"""The costs that the search can take, each with its own way down to a minimum."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize

from bayesda import _heuristics as heuristics
from bayesda._heuristics import Budget
from bayesda._workers import one_blas_thread
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import LeastSquares, is_linear
from bayesda.density._starts import Starts
from bayesda.variational._finishing import finish
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._lbfgs import descend, l1_coordinates
from bayesda.variational._newton import Newton
from bayesda.variational._result import Limits, Minimum, Status

Cost = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Landscape(ABC):
    """It is sent to workers with each start. `scale` is that of the priors."""

    density: Density
    scale: np.ndarray
    limits: Limits
    has_gradient: ClassVar[bool] = True

    @abstractmethod
    def cost_function(self) -> Cost:
        """Make the cost that `descend` reports, for one thread."""

    @abstractmethod
    def descend(self, start: np.ndarray, hopeless: float = np.inf) -> Minimum:
        """Go roughly to a minimum. A run that stays above the `hopeless` cost may be abandoned."""

    def finish(self, minimum: Minimum) -> None:  # noqa: B027
        """Take a rough minimum all the way, and judge it."""

    def budget(self, usual: Budget, x: np.ndarray) -> Budget:
        """Return the starts to take, given those for a cost of which nothing special is known, and the first point."""
        return usual

    def drawn_in(self, starts: Starts) -> Starts:
        """Return the starts to take in place of draws from the priors."""
        return starts

    @property
    def decisions(self) -> list[str]:
        return []

    @property
    def margin(self) -> float:
        """How far above the best a minimum can lie, and still have any weight."""
        return heuristics.IRRELEVANT_COST + 5 * self.density.size

    def most_minima(self, by_mass: bool) -> int:
        is_cheap = by_mass and self.density.size <= heuristics.DENSE_LIMIT
        return heuristics.MOST_MINIMA_TO_WEIGH if is_cheap else heuristics.MOST_MINIMA

    def is_worth_finishing(self, run: Minimum, minima: list[Minimum], by_mass: bool) -> bool:
        """A low mode may be broad, so it is passed over only if it would be light even at the width of the priors."""
        known = [(m.cost, m.curvature.gaussian) for m in minima if m.curvature and m.curvature.gaussian]
        heaviest = max((gaussian.log_volume - cost for cost, gaussian in known), default=-np.inf)
        at_most = np.log(heuristics.WIDEST_MODE * self.scale).sum() - run.cost
        return not by_mass or at_most > heaviest - heuristics.NEGLIGIBLE_LOG_MASS


class ByLbfgs(Landscape):
    def cost_function(self) -> Cost:
        objective = Objective(self.density)
        return lambda x: objective(x)[0]

    def descend(self, start: np.ndarray, hopeless: float = np.inf) -> Minimum:
        return descend(self.density, start, self.scale, self.limits.iterations, hopeless)

    def finish(self, minimum: Minimum) -> None:
        finish(self.density, minimum, self.scale, self.limits)

    def budget(self, usual: Budget, x: np.ndarray) -> Budget:
        is_slow = self.density.size > heuristics.FEW_UNKNOWNS and l1_coordinates(self.density).size
        return heuristics.FOR_MANY_L1_PRIORS if is_slow else usual


@dataclass(frozen=True)
class ByGaussNewton(Landscape):
    method: str

    def cost_function(self) -> Cost:
        problem = LeastSquares(self.density, self.method)
        return lambda x: np.inf if (linear := problem(x)) is None else linear.cost

    def descend(self, start: np.ndarray, hopeless: float = np.inf) -> Minimum:
        with one_blas_thread():
            return gauss_newton(LeastSquares(self.density, self.method), start, self.limits, self.method == "dual")

    def budget(self, usual: Budget, x: np.ndarray) -> Budget:
        is_gaussian = all(term.gaussian for term in self.density.graph.terms if term.has_residual)
        if usual.least > 1 and is_gaussian and is_linear(LeastSquares(self.density, self.method), x):
            return heuristics.FOR_A_LINEAR_MODEL
        return heuristics.FOR_SMALL_LEAST_SQUARES if self.density.size <= heuristics.FEW_UNKNOWNS else usual


@dataclass(frozen=True)
class ByNewton(Landscape):
    newton: Newton

    def cost_function(self) -> Cost:
        objective = Objective(self.density)
        return lambda x: objective(x)[0]

    def descend(self, start: np.ndarray, hopeless: float = np.inf) -> Minimum:
        with one_blas_thread():
            return self.newton.descend(start, self.limits, hopeless)

    def finish(self, minimum: Minimum) -> None:
        minimum.curvature = self.newton.curvature(minimum.x)

    @property
    def decisions(self) -> list[str]:
        kind = self.newton.new_hessian().description
        return [f"Newton's method minimises, with all but {self.newton.upper.size} unknowns taken {kind}."]


class BySimplex(Landscape):
    """Nelder and Mead's method, from the best of some draws. It only brings chains near a mode."""

    has_gradient = False

    def cost_function(self) -> Cost:
        return lambda x: -self.density.logp(x[None])[0]

    def descend(self, start: np.ndarray, hopeless: float = np.inf) -> Minimum:
        cost, n = self.cost_function(), start.size
        if n <= heuristics.MOST_FOR_A_SIMPLEX:
            simplex = start + 0.3 * self.scale * np.eye(n + 1, n, -1)
            options = {"initial_simplex": simplex, "fatol": 0.1, "xatol": np.inf}
            start = minimize(cost, start, method="Nelder-Mead", options=options).x
        return Minimum(start, cost(start), Status.UNFINISHED, [])

    def budget(self, usual: Budget, x: np.ndarray) -> Budget:
        return heuristics.FOR_A_SIMPLEX

    def drawn_in(self, starts: Starts) -> Starts:
        return replace(starts, points=starts.points[np.argsort(-self.density.logp(starts.points))])

    @property
    def decisions(self) -> list[str]:
        if self.density.size <= heuristics.MOST_FOR_A_SIMPLEX:
            return ["With no gradient, a simplex search goes down from the best draws of the priors."]
        return [f"With no gradient and over {heuristics.MOST_FOR_A_SIMPLEX} unknowns, the best draws are not improved."]

    @property
    def margin(self) -> float:
        return 10 + self.density.size


def by_method(method: str) -> Callable[[Density, np.ndarray, Limits], Landscape]:
    if method in ("incremental", "dual"):
        return functools.partial(ByGaussNewton, method=method)
    return ByLbfgs if method == "lbfgs" else BySimplex
