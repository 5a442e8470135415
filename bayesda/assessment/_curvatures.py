"""Measuring a problem's Hessian at a point, in whichever form suits its shape."""

import functools

import numpy as np
import scipy.linalg

from bayesda._checks import require_feasible
from bayesda.assessment._bounds import Bounded
from bayesda.assessment._errors import Withheld
from bayesda.assessment._hessians import Hessian, InUnknowns, InValues, PriorRoot, scaled
from bayesda.assessment._problem import Point, Problem, stacked
from bayesda.assessment._sparse import sparsity_of
from bayesda.terms._background import CONTROL_SUFFIX

_MOST_DENSE = 100  # unknowns, for each of which a product costs less than the search for a pattern
_MOST_CHEAP = 30  # unknowns, whose Hessian costs little more to find again than to check
_RIDGE = 1e-11  # a share of the data's curvature, added where a prior may have none
_MOST_KEPT_ENTRIES = 3e7  # of A, a quarter of a gigabyte; without it, A Aᵀ takes twice the products
_SECONDS_A_MULTIPLICATION = 1e-10  # in a product of matrices
_FEWER = "Validate on a smaller region or period, or average the observations first."


class Curvatures:
    """It makes a problem's Hessian at any point. `first` is that at the analysis, with all the values."""

    def __init__(self, problem: Problem, here: Point) -> None:
        self.problem, self._special = problem, np.flatnonzero(~problem.is_plain)
        roots, rng = problem.roots(here), np.random.default_rng(0)
        probes = (here.adjoint(roots * rng.normal(size=roots.size)) for _ in range(4 if self._special.size else 1))
        of_the_data = np.mean([probe**2 for probe in probes], axis=0)
        self._widths = (problem.scale**-2 + of_the_data) ** -0.5
        self.ridge = _RIDGE * np.where(of_the_data > 0, of_the_data, problem.scale**-2) * ~problem.is_plain
        has_a_field = any(name.endswith(CONTROL_SUFFIX) for name in problem.density.graph.slices)
        may_be_sparse = (self._special.size if has_a_field else here.x.size) > _MOST_DENSE
        self._sparsity = sparsity_of(problem) if may_be_sparse else None
        self.is_cheap = self._sparsity is not None or here.x.size <= _MOST_CHEAP
        self._bounded = Bounded.of(problem.density, problem.free)
        self.first = self.at(here, problem.all_kept)

    def _rest_block(self, x: np.ndarray) -> np.ndarray:
        """Return R on the coordinates that are not plain, with the ridge."""
        special = self._special
        require_feasible(f"A dense Hessian for {special.size:,} unknowns", _FEWER, floats=4.0 * special.size**2)
        columns = stacked(lambda unit: self.problem.rest_product(x, self._widths * unit)[special], special, x.size)
        block = np.nan_to_num(columns.reshape(special.size, special.size) / self._widths[special, None])
        return (block + block.T) / 2 + np.diag(self.ridge[special])

    def _prior_root(self, block: np.ndarray) -> PriorRoot | None:
        """Return None if R is not positive definite."""
        if not block.size:
            return PriorRoot(self._special, block)
        upper, failed = scipy.linalg.lapack.dpotrf(block)
        return None if failed else PriorRoot(self._special, scipy.linalg.lapack.dtrtri(upper)[0])

    def _of_the_noise(self, point: Point, is_kept: np.ndarray) -> np.ndarray:
        """Return Fisher's information on the unknown noises, each value giving 2 on the logarithm of its scale."""
        places = np.flatnonzero(self.problem.is_noise)
        slopes = stacked(lambda unit: is_kept * point.scale_tangent(unit) / point.law.scale, places, point.x.size)
        return 2 * slopes @ slopes.T

    def at(self, point: Point, withheld: Withheld) -> Hessian:
        count, size, roots = self.problem.y.size, point.x.size, self.problem.roots(point)
        information = scaled(withheld.kept_precision, roots, roots)
        gradient = self.problem.cost(point, withheld)[1] if self._bounded.places.size else np.zeros(size)
        at_bounds = self._bounded.curvatures(point.x, gradient)
        if self._sparsity is not None:
            rest = functools.partial(self.problem.rest_product, point.x)
            hessian = self._sparsity.hessian(point, rest, self._widths, self.ridge + at_bounds, information)
            if (is_noise := self.problem.is_noise).any():
                hessian.border_rest[np.ix_(is_noise, is_noise[hessian.border])] += self._of_the_noise(
                    point, withheld.is_kept
                )
            return hessian
        what, block = f"The Hessian for {count:,} values and {size:,} unknowns", self._rest_block(point.x)
        if (noise := np.flatnonzero(self.problem.is_noise[self._special])).size:
            block[np.ix_(noise, noise)] += self._of_the_noise(point, withheld.is_kept)
        block += np.diag(at_bounds[self._special])
        if count < size and (root := self._prior_root(block)) is not None:
            require_feasible(what, _FEWER, floats=5.0 * count**2)
            return InValues(point, root, _prior_covariance(self.problem, point, root), information)
        require_feasible(what, _FEWER, floats=(2.0 * count + 4.0 * size) * size)
        dense = np.diag(self.problem.is_plain * 1.0)
        dense[np.ix_(self._special, self._special)] = block
        if count < size:
            return InUnknowns(stacked(point.adjoint, range(count), count), dense, information)
        return InUnknowns(np.ascontiguousarray(stacked(point.tangent, range(size), size).T), dense, information)


def _prior_covariance(problem: Problem, point: Point, root: PriorRoot) -> np.ndarray:
    """Multiply the rows of A by one another, if that is cheaper than a tangent for each."""
    count, entries = problem.y.size, problem.y.size * point.x.size
    if entries <= _MOST_KEPT_ENTRIES and _SECONDS_A_MULTIPLICATION * entries < problem.density.effort / 2:
        rows = stacked(lambda unit: root.transposed(point.adjoint(unit)), range(count), count)
        return rows @ rows.T
    return stacked(lambda unit: point.tangent(root(root.transposed(point.adjoint(unit)))), range(count), count)
