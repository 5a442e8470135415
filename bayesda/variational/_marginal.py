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
from bayesda.variational._annealing import Annealing, Fit
from bayesda.variational._checking import ByMember, has_small_members
from bayesda.variational._conditional import Product
from bayesda.variational._gaussian import Precision
from bayesda.variational._laplace import hessian_product
from bayesda.variational._result import Probing
from bayesda.variational._weighing import Weigher


@dataclass(frozen=True)
class Conditional:
    """The lower level at its mode, for one value of the upper."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray  # of J
    converged: bool


class Exact(Weigher):
    """It is for a lower level that is Gaussian, where Laplace's method needs no correction."""

    size = 0

    def __init__(self, condition: Callable[[np.ndarray], Conditional | None]) -> None:
        self._condition = condition

    def log_mass(self, x: np.ndarray, rng: np.random.Generator) -> float:
        return -np.inf if (here := self._condition(x)) is None else -here.cost

    def seconds(self, size: int) -> float:
        return np.inf if size else 1e-9


Found = TypeVar("Found", bound=Conditional)


class Marginal(ABC, Generic[Found]):
    """One thread uses it, since it may start each conditional search from the last."""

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

    def weigher(self, x: np.ndarray) -> Weigher:
        """Return what corrects the marginal cost by weighted draws, near the conditional mode x."""

        @functools.lru_cache(1)
        def fit(near: bytes) -> Fit | None:
            here = self.condition(np.frombuffer(near).copy())
            return None if here is None else Fit(here.x, self.precision(here)(), -here.cost)

        first = fit(x.tobytes())
        kind = ByMember if first and has_small_members(first.root) else Annealing
        return kind(self.density, lambda near: fit(near.tobytes()), self.is_lower)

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
