"""What an analysis would have predicted for some of its values without them: by one Newton's step, or by a refit."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayesda.assessment._bounds import Bounded
from bayesda.assessment._curvatures import Curvatures
from bayesda.assessment._descent import Cost, descend_from
from bayesda.assessment._errors import Withheld
from bayesda.assessment._families import Law
from bayesda.assessment._hessians import Hessian, Matrix, scaled
from bayesda.assessment._problem import Point, Problem
from bayesda.density._jacobian import Product
from bayesda.errors import InputError

# One step stands if it ends this near the minimum, in standard deviations, and variances there differ by this share.
_NEAR, _SAME_VARIANCE, _PROBES = 0.05, 0.1, 2
_REFITTED, _ROUNDS, _ITERATIONS = 0.01, 12, 100  # a refit's tolerance, its Hessians, and its iterations with each
_LEAST_SURPRISE = 1e-7  # the share of a value's precision that its prediction must have, for rounding to leave digits
_BY_THE_RIDGE = 0.01  # the share of a variance at which no prior or data can be said to bound it


class Prediction(NamedTuple):
    """For each withheld value: its distribution given the unknowns, and the variance that they add to its location."""

    law: Law
    variance: np.ndarray
    converged: bool = True


class _Reduced(NamedTuple):
    """The posterior covariance without some values, and what it gives for their locations."""

    solve: Product
    variances: np.ndarray
    error_covariance: np.ndarray | None = None  # of their predictions, where it was found


def _contrasts(withheld: Withheld, roots: np.ndarray) -> Matrix:
    return scaled(withheld.contrasts, 1 / roots[withheld.rows], roots)


def _cost(problem: Problem, withheld: Withheld, x: np.ndarray) -> tuple[float, np.ndarray]:
    return (np.inf, x) if (there := problem.at(x)) is None else problem.cost(there, withheld)


class Withholding:
    """Threads may share it. Another process gets only the problem, and finds the Hessian again."""

    def __init__(self, problem: Problem) -> None:
        self._bounded = Bounded.of(problem.density, problem.free)
        start = self._bounded.drawn_in(functools.partial(_cost, problem, problem.all_kept), problem.start)
        self.problem, here, self._is_on_a_bound = problem, problem.at(start), start is not problem.start
        assert here is not None
        self.is_quadratic, self.curvatures = problem.is_quadratic(here), Curvatures(problem, here)
        gradient, lower = problem.cost(here, problem.all_kept)[1], problem.density.structure.integrated
        is_upper = problem.density.graph.mask(lambda term: bool(lower) and term.name not in lower)[problem.free]
        # At a marginal mode the slope of the cost balances that of a determinant, which is taken to be straight.
        self._determinant_slope = -gradient * (is_upper & (not self.is_quadratic))
        if self.is_quadratic:  # the closed form holds at the exact minimum
            here = problem.at(here.x - self.curvatures.first.solve(gradient)) or here
        self.here, self._roots = here, problem.roots(here)

    @functools.cached_property
    def _upper_columns(self) -> dict[int, np.ndarray]:
        places, size = np.flatnonzero(self._determinant_slope).tolist(), self.here.x.size
        return {place: self._roots * self.here.tangent(np.eye(1, size, place)[0]) for place in places}

    def _tilt(self, withheld: Withheld) -> np.ndarray:
        """Return the determinant's slope, less the withheld values' share of the information on each unknown."""
        tilt = self._determinant_slope.copy()
        for place, column in self._upper_columns.items():
            total = column @ (self.problem.precision @ column)
            tilt[place] *= column @ withheld.weighted(column) / total if total > 0 else withheld.is_kept.mean()
        return tilt

    def _downdated(self, hessian: Hessian, withheld: Withheld) -> _Reduced | None:
        """Take a few values out of a factorised Hessian, by Woodbury's identity, unless rounding forbids."""
        rows, own = withheld.rows, self._roots[withheld.rows]
        factor, failed = scipy.linalg.lapack.dpotrf(hessian.surprise(rows))
        if failed:
            return None
        covariance = scipy.linalg.cho_solve((factor, False), np.eye(rows.size))
        noise = withheld.covariance.diagonal() / own**2
        if (noise < _LEAST_SURPRISE * np.diag(covariance)).any():
            return None

        def solve(vector: np.ndarray) -> np.ndarray:
            with_all, information = hessian.solve(vector), hessian.information[rows]
            taken_out = covariance @ (information @ self.here.tangent(with_all))
            return with_all + hessian.solve(self.here.adjoint(taken_out @ information))

        return _Reduced(solve, np.diag(covariance) - noise, covariance)

    def _reduced(self, withheld: Withheld) -> _Reduced:
        hessian, roots = self.curvatures.first, self._roots
        if hessian.is_small(withheld.rows.size) and (downdated := self._downdated(hessian, withheld)):
            return downdated
        hessian = hessian.reweighted(scaled(withheld.kept_precision, roots, roots))
        return _Reduced(hessian.solve, hessian.variances(_contrasts(withheld, roots)))

    def _require_bounded(self, withheld: Withheld, reduced: _Reduced, label: str) -> None:
        """Refuse a prediction that rests on an unknown with a flat prior, which only the withheld values determine."""
        own, ridge = self._roots[withheld.rows], self.curvatures.ridge
        if not ridge.any() or (reduced.variances * own**2 < 1e3).all():  # a ridge would leave far more
            return
        weights = np.random.default_rng(0).normal(size=own.size) / np.sqrt(reduced.variances.clip(own**-2))
        gradient = self.here.adjoint(weights @ _contrasts(withheld, self._roots))
        step = reduced.solve(gradient)
        if ridge @ step**2 > _BY_THE_RIDGE * (gradient @ step):
            names = self.problem.density.graph.owners(self.problem.spread_out(ridge * step**2), 0.05)
            raise InputError(
                f"Without the group {label}, nothing determines {names}, so there is no prediction. Give that a prior "
                "with a centre and a scale, or leave those values out of the groups."
            )

    def _prediction(self, point: Point, withheld: Withheld, variances: np.ndarray) -> Prediction:
        location, scale, shape = (own[withheld.rows] for own in point.law)
        location = location + scale * withheld.expected(self.problem.errors(point))
        return Prediction(Law(location, scale * np.sqrt(withheld.covariance.diagonal()), shape), variances.clip(0))

    def _measured(self, point: Point, withheld: Withheld, hessian: Hessian) -> Prediction:
        return self._prediction(point, withheld, hessian.variances(_contrasts(withheld, self.problem.roots(point))))

    def _in_closed_form(self, withheld: Withheld, reduced: _Reduced) -> Prediction:
        found = self._prediction(self.here, withheld, reduced.variances)
        weighted = self._roots[withheld.rows] * (withheld.own_rows @ self.problem.errors(self.here))
        location = self.problem.y[withheld.rows] - reduced.error_covariance @ weighted
        return found._replace(law=found.law._replace(location=location))

    def _variances_hold(self, there: Point, withheld: Withheld, reduced: _Reduced) -> bool:
        """Compare the variances of random sums of the predictions, here and there, to first order in the change."""
        problem, roots, rng = self.problem, self.problem.roots(there), np.random.default_rng(0)
        contrasts = _contrasts(withheld, self._roots)
        totals = reduced.variances.clip(0) + withheld.covariance.diagonal() / roots[withheld.rows] ** 2
        for weights in rng.choice([-1, 1], (min(_PROBES, totals.size), totals.size)) / np.sqrt(totals):
            gradient = self.here.adjoint(weights @ contrasts)
            step = reduced.solve(gradient)
            if (before := gradient @ step) <= 0:
                continue
            moved, length = there.tangent(step), np.sqrt(before)
            # In a sum the changes of single values cancel, so each is looked at too, with the step as long as a draw.
            first, spread = contrasts @ self.here.tangent(step), np.sqrt(reduced.variances.clip(0))
            changes = 2 * np.abs(contrasts @ moved - first) * spread / totals
            if not changes.max() * np.linalg.norm(spread * weights) <= _SAME_VARIANCE * np.linalg.norm(first * weights):
                return False
            curvature = roots * moved @ withheld.weighted(roots * moved)
            curvature += length * step @ problem.rest_product(there.x, step / length)
            after = 2 * weights @ (contrasts @ moved) - curvature
            if not abs(after - before) <= _SAME_VARIANCE * (before + totals.size - reduced.variances @ weights**2):
                return False
        return True

    def by_one_step(self, rows: np.ndarray, label: str) -> Prediction | None:
        """Return None if the step does not end at the minimum, or the curvature there is another."""
        problem, withheld = self.problem, Withheld(self.problem.precision, rows)
        reduced = self._reduced(withheld)
        self._require_bounded(withheld, reduced, label)
        if self._is_on_a_bound:  # no step from there can tell whether the minimum leaves it
            return None
        if self.is_quadratic and reduced.error_covariance is not None:
            return self._in_closed_form(withheld, reduced)
        tilt = self._tilt(withheld)
        step = -reduced.solve(problem.cost(self.here, withheld)[1] + tilt)
        there = problem.at(self.here.x + step) if self._bounded.safe_share(step) == 1 else None
        if there is None or (found := problem.cost(there, withheld))[0] == np.inf:
            return None
        remaining = -reduced.solve(gradient := found[1] + tilt)
        if abs(gradient @ remaining) > _NEAR**2:
            return None
        there = problem.at(there.x + remaining) or there
        if self.curvatures.is_cheap and not self.is_quadratic:
            return self._measured(there, withheld, self.curvatures.at(there, withheld))
        if self.is_quadratic or self._variances_hold(there, withheld, reduced):
            return self._prediction(there, withheld, reduced.variances)
        return None

    def cost_without(self, withheld: Withheld) -> Cost:
        problem, tilt = self.problem, self._tilt(withheld)

        def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = _cost(problem, withheld, x)
            return value + tilt @ x, gradient + tilt

        return cost

    def by_refit(self, rows: np.ndarray) -> Prediction:
        """Descend with the last Hessian, and find it again, until it says that no distance is left."""
        problem, withheld = self.problem, Withheld(self.problem.precision, rows)
        cost, point = self.cost_without(withheld), self.here
        solve = (self.curvatures.at(point, withheld) if self._is_on_a_bound else self._reduced(withheld)).solve
        for _ in range(_ROUNDS):
            descent = descend_from(cost, point.x, solve, _REFITTED / 2, _ITERATIONS, self._bounded.safe_share)
            before, point = point.x, problem.at(descent.x) or point
            hessian = self.curvatures.at(point, withheld)
            gradient, solve = cost(point.x)[1], hessian.solve
            distance = np.sqrt(abs(gradient @ solve(gradient)))
            if distance <= _REFITTED or np.array_equal(before, point.x):
                break
        return self._measured(point, withheld, hessian)._replace(converged=bool(distance <= _NEAR))

    def __reduce__(self) -> tuple[type, tuple[Problem]]:
        return Withholding, (self.problem,)
