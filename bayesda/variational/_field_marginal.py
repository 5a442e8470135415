"""The marginal cost where the lower level is a field, by Gauss-Newton's Hessian I + Gᵀ G.

Its determinant is exact if the unknowns or the observations are few. Otherwise a few probes give the cost's shape,
since their error is nearly linear in the upper level. At the minimum, more probes correct the value and the slope.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayesda._heuristics import (
    ALWAYS_EXACT,
    MOST_EXACT_NUMBERS,
    MOST_FACTORISED_ONCE,
    PROBES,
    default_rank,
    steering_probes,
)
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import Linearisation
from bayesda.density._lower_level import LowerLevel
from bayesda.variational._conditional import LowRankPrecision
from bayesda.variational._determinants import Determinant, Factorised, probed
from bayesda.variational._eigenpairs import leading_eigenpairs
from bayesda.variational._gauss_newton import gauss_newton, perturbed
from bayesda.variational._gaussian import Precision
from bayesda.variational._marginal import Conditional, Exact, Marginal
from bayesda.variational._result import Limits, Probing
from bayesda.variational._weighing import Weigher

_SHIFT = 1e-4  # of the differences of G, in the priors' standard deviations
_LIMITS = Limits(iterations=50, inner_iterations=5000, tolerance=0.02)
_DRAW_TOLERANCE = 0.05  # in conditional standard deviations, in a typical direction that the data see
_RESPONSE_TOLERANCE = 0.02  # in conditional standard deviations, for one of the upper level's


@dataclass(frozen=True)
class FieldConditional(Conditional):
    linear: Linearisation
    factorised: Factorised | None
    determinant: Callable[[], Determinant]


class FieldMarginal(Marginal[FieldConditional]):
    def __init__(self, density: Density, scale: np.ndarray, rank: int | None, linear: bool) -> None:
        super().__init__(density, scale, rank)
        self._problem = problem = LowerLevel(density)
        self._is_linear, self._steering = linear, steering_probes(density.effort)
        side = min(problem.shape)
        self.is_exact = side <= max(ALWAYS_EXACT, rank or 0) or side * max(problem.shape) <= MOST_EXACT_NUMBERS
        self._offset, self._slope = 0.0, np.zeros(self.upper.size)
        self._by_probe = np.zeros(PROBES), np.zeros((PROBES, self.upper.size))  # values and slopes

    @property
    def products(self) -> int:
        return min(*self._problem.shape, 1000)

    @property
    def description(self) -> str:
        hessian = "exact" if self._is_linear else "Gauss-Newton's"
        return f"as a field, whose Hessian is {hessian}" + ("" if self.is_exact else f" and is read by {PROBES} probes")

    def condition(self, x: np.ndarray) -> FieldConditional | None:
        x, converged = x.copy(), True
        if not (self._is_linear and self.is_exact):
            run = gauss_newton(functools.partial(self._problem.at, x), x[self.is_lower], _LIMITS, record=False)
            x[self.is_lower], converged = run.x, run.converged
        if (linear := self._problem.at(x)) is None:
            return None
        if self.is_exact:
            factorised = Factorised(linear)
            half, determinant = factorised.value, factorised.determinant
            if converged and half < np.inf:
                x[self.is_lower] -= factorised.solve(linear.gradient())
        else:
            factorised, probe = None, Determinant.mean_of([probed(linear, number) for number in range(self._steering)])
            half, determinant, converged = probe.value, lambda: probe, converged and probe.converged
        cost, gradient = self._objective(x)
        if (cost := cost + half + self._offset + self._slope @ x[self.upper]) == np.inf:
            return None
        return FieldConditional(x, cost, gradient, converged, linear, factorised, determinant)

    def _determinant_slopes(self, here: FieldConditional, determinants: list[Determinant]) -> np.ndarray:
        """Return each one's gradient in the upper level, as the lower level follows its mode."""
        steps, slopes = _SHIFT * self.scale[self.upper], np.zeros((len(determinants), self.upper.size))
        moves = self._unit_moves() if self._is_linear else self.response(here, self.scale[self.upper])
        for number, (step, move) in enumerate(zip(steps, moves, strict=True)):
            ahead, behind = (self._problem.at(here.x + side * step * move) for side in (1, -1))
            if ahead is not None and behind is not None:
                slopes[:, number] = [own.change(ahead, behind) / (2 * step) for own in determinants]
        return slopes

    def gradient(self, here: FieldConditional) -> np.ndarray:
        return here.gradient[self.upper] + self._determinant_slopes(here, [here.determinant()])[0] + self._slope

    def _solve(self, here: FieldConditional, flat: np.ndarray) -> np.ndarray:
        result, own = np.zeros(flat.size), flat[self.is_lower]
        if here.factorised is not None:
            result[self.is_lower] = here.factorised.solve(own)
        else:
            hessian = LinearOperator((own.size, own.size), here.linear.hessian, dtype=float)
            options = {"rtol": 0, "atol": _RESPONSE_TOLERANCE, "maxiter": _LIMITS.inner_iterations}
            result[self.is_lower] = cg(hessian, own, **options)[0]
        return result

    def correct(self, here: FieldConditional) -> None:
        values, slopes = self._by_probe
        for number in range(PROBES):
            probe = probed(here.linear, number)
            values[number], slopes[number] = probe.value, self._determinant_slopes(here, [probe])[0]
        self._slope = slopes.mean(axis=0) - slopes[: self._steering].mean(axis=0)
        self._offset = values.mean() - values[: self._steering].mean() - self._slope @ here.x[self.upper]

    def probing(self, root: np.ndarray) -> Probing | None:
        if self.is_exact:
            return None
        values, slopes = self._by_probe
        shifts = slopes @ root @ root.T / np.linalg.norm(root, axis=1)
        mode_errors, evidence_error = (own.std(axis=0, ddof=1) / np.sqrt(PROBES) for own in (shifts, values))
        return Probing(PROBES, float(mode_errors.max()), float(evidence_error))

    def draws(self, near: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each is the fit to a perturbed prior and perturbed data, which is exact if the model is linear."""
        limits, rows = replace(_LIMITS, tolerance=_DRAW_TOLERANCE * np.sqrt(min(self._problem.shape))), []
        for _ in range(count):
            data, prior = (rng.normal(size=size) for size in self._problem.shape)
            problem = perturbed(functools.partial(self._problem.at, near), prior, data)
            fit = gauss_newton(problem, near[self.is_lower] - prior, limits, record=False)
            if fit.converged:
                rows.append(near.copy())
                rows[-1][self.is_lower] = fit.x
        return np.reshape(rows, (-1, near.size))

    def weigher(self, x: np.ndarray) -> Weigher:
        return Exact(self.condition) if self._is_linear else super().weigher(x)

    def precision(self, here: FieldConditional) -> Callable[[], Precision]:
        return functools.partial(_leading_precision, self.density, here.x, self._rank)


def exact_cost(density: Density, x: np.ndarray) -> float | None:
    """Return the marginal cost at a conditional mode with no probes, unless that would take too long even once."""
    problem = LowerLevel(density)
    if min(problem.shape) > MOST_FACTORISED_ONCE or (linear := problem.at(x)) is None:
        return None
    return Objective(density)(x)[0] + Factorised(linear).value


def _leading_precision(density: Density, x: np.ndarray, rank: int | None) -> Precision:
    problem = LowerLevel(density)
    linear, size = problem.at(x), problem.shape[1]
    assert linear is not None
    pairs = leading_eigenpairs(lambda v: linear.adjoint(linear.tangent(v)), size, rank or default_rank(size), True)
    return LowRankPrecision.of(problem.is_lower, *pairs)
