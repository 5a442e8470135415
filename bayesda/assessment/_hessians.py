"""Gauss-Newton's Hessian R + Aᵀ Λ A, factorised in the space of the unknowns or of the values, whichever is smaller.

A is the Jacobian of the values' locations, Λ the information in the values, and R the Hessian of the rest. The inverse
of the whole is the posterior covariance P.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy import sparse

from bayesda._checks import require_feasible
from bayesda.assessment._errors import Withheld
from bayesda.assessment._problem import Point, Problem
from bayesda.density._jacobian import Product

Matrix = sparse.csr_array

_RIDGE = 1e-11  # a share of the data's curvature, added where a prior may have none
_MOST_KEPT_ENTRIES = 3e7  # of A, a quarter of a gigabyte; without it, A Aᵀ takes twice the products
_FEWER = "Validate on a smaller region or period, or average the observations first."


def scaled(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """Return diag(rows) matrix diag(columns)."""
    entries = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return Matrix((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def _stacked(product: Product, units: Iterable[int], size: int) -> np.ndarray:
    return np.array([product(np.eye(1, size, unit)[0]) for unit in units])


class Hessian(ABC):
    information: Matrix

    @abstractmethod
    def solve(self, vector: np.ndarray) -> np.ndarray:
        """Multiply by P."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw from N(0, P)."""

    @abstractmethod
    def variances(self, contrasts: Matrix) -> np.ndarray:
        """Return the posterior variance of each of these combinations of the locations."""

    @abstractmethod
    def surprise(self, rows: np.ndarray) -> np.ndarray:
        """Return the block of Λ - Λ A P Aᵀ Λ for some values, which is the precision of their prediction's errors."""

    @abstractmethod
    def reweighted(self, information: Matrix) -> "Hessian":
        """Return the Hessian at the same point, with another Λ."""

    @abstractmethod
    def is_small(self, count: int) -> bool:
        """Say whether the `surprise` of so many values costs less than to be `reweighted`."""


@dataclass(frozen=True)
class InUnknowns(Hessian):
    jacobian: np.ndarray
    rest: np.ndarray
    information: Matrix

    @functools.cached_property
    def _root(self) -> np.ndarray:
        """A square root of P. An eigenvalue of the Hessian that is not positive counts as its size."""
        matrix = self.rest + self.jacobian.T @ (self.information @ self.jacobian)
        widths = np.abs(np.diag(matrix)).clip(1e-200) ** -0.5
        matrix = matrix * widths * widths[:, None]
        upper, failed = scipy.linalg.lapack.dpotrf(matrix)
        if not failed:
            return widths[:, None] * scipy.linalg.lapack.dtrtri(upper)[0]
        values, vectors = np.linalg.eigh(matrix)
        return widths[:, None] * vectors / np.sqrt(np.abs(values).clip(1e-15))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._root @ (vector @ self._root)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._root @ rng.normal(size=len(self.rest))

    def variances(self, contrasts: Matrix) -> np.ndarray:
        return ((contrasts @ self.jacobian @ self._root) ** 2).sum(axis=1)

    def surprise(self, rows: np.ndarray) -> np.ndarray:
        own = self.information[rows]
        explained = own @ self.jacobian @ self._root
        return own[:, rows].toarray() - explained @ explained.T

    def reweighted(self, information: Matrix) -> Hessian:
        return replace(self, information=information)

    def is_small(self, count: int) -> bool:
        return count <= max(self.jacobian.shape[1], np.sqrt(self.jacobian.shape[0]))


@dataclass(frozen=True)
class InValues(Hessian):
    point: Point
    root: Matrix  # of the inverse of R
    covariance: np.ndarray  # A R⁻¹ Aᵀ, that of the locations with no data
    information: Matrix

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        """S⁻¹, where S is the covariance of the innovations. It needs no inverse of Λ, which may be singular."""
        count = len(self.covariance)
        if np.count_nonzero(self.information.data) == np.count_nonzero(diagonal := self.information.diagonal()):
            roots = np.sqrt(diagonal)
            upper, failed = scipy.linalg.lapack.dpotrf(np.eye(count) + self.covariance * roots * roots[:, None])
            if not failed:
                half = scipy.linalg.lapack.dpotri(upper)[0]
                return (half + np.triu(half, 1).T) * roots * roots[:, None]
        dense = self.information.toarray()
        is_sparse = self.information.nnz < dense.size / 50  # beyond that share, BLAS is the quicker
        inverse = np.linalg.solve(np.eye(count) + (self.information if is_sparse else dense) @ self.covariance, dense)
        return (inverse + inverse.T) / 2

    def _fitted(self, departure: np.ndarray, errors: np.ndarray | float = 0.0) -> np.ndarray:
        gradient = self.point.adjoint(self._inverse @ (self.point.tangent(departure) + errors))
        return departure - self.root @ (self.root.T @ gradient)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._fitted(self.root @ (self.root.T @ vector))

    @functools.cached_property
    def _whitening(self) -> np.ndarray:
        return scipy.linalg.cholesky(self.information.toarray())

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        errors = scipy.linalg.solve_triangular(
            self._whitening, rng.normal(size=len(self.covariance)), check_finite=False
        )
        return self._fitted(self.root @ rng.normal(size=self.point.x.size), errors)

    def variances(self, contrasts: Matrix) -> np.ndarray:
        with_all = contrasts @ self.covariance
        return contrasts.multiply(with_all).sum(axis=1) - (with_all @ self._inverse * with_all).sum(axis=1)

    def surprise(self, rows: np.ndarray) -> np.ndarray:
        return self._inverse[np.ix_(rows, rows)]

    def reweighted(self, information: Matrix) -> Hessian:
        return replace(self, information=information)

    def is_small(self, count: int) -> bool:
        return True


class Curvatures:
    """It makes a problem's Hessian at any point. `first` is that at the analysis, with all the values."""

    def __init__(self, problem: Problem, here: Point) -> None:
        self.problem, self._special = problem, np.flatnonzero(~problem.is_plain)
        roots, rng = problem.roots(here), np.random.default_rng(0)
        probes = (here.adjoint(roots * rng.normal(size=roots.size)) for _ in range(4 if self._special.size else 1))
        of_the_data = np.mean([probe**2 for probe in probes], axis=0)
        self._widths = (problem.scale**-2 + of_the_data) ** -0.5
        self.ridge = _RIDGE * np.where(of_the_data > 0, of_the_data, problem.scale**-2) * ~problem.is_plain
        self.first = self.at(here, problem.all_kept)

    def _rest_block(self, x: np.ndarray) -> np.ndarray:
        """Return R on the coordinates that are not plain, with the ridge."""
        special = self._special
        require_feasible(f"A dense Hessian for {special.size:,} unknowns", _FEWER, floats=4.0 * special.size**2)
        columns = _stacked(lambda unit: self.problem.rest_product(x, self._widths * unit)[special], special, x.size)
        block = np.nan_to_num(columns.reshape(special.size, special.size) / self._widths[special, None])
        return (block + block.T) / 2 + np.diag(self.ridge[special])

    def _prior_root(self, block: np.ndarray) -> Matrix | None:
        """Return a square root of the inverse of R, if that is positive definite."""
        special, plain = self._special, sparse.diags_array(self.problem.is_plain * 1.0, format="csr")
        if not special.size:
            return plain
        upper, failed = scipy.linalg.lapack.dpotrf(block)
        if failed:
            return None
        own = sparse.coo_array(scipy.linalg.lapack.dtrtri(upper)[0])
        return plain + Matrix((own.data, (special[own.row], special[own.col])), shape=plain.shape)

    def _of_the_noise(self, point: Point, is_kept: np.ndarray) -> np.ndarray:
        """Return Fisher's information on the unknown noises, each value giving 2 on the logarithm of its scale."""
        places = np.flatnonzero(self.problem.is_noise)
        slopes = _stacked(lambda unit: is_kept * point.pushforward(unit)[1] / point.law.scale, places, point.x.size)
        return 2 * slopes @ slopes.T

    def at(self, point: Point, withheld: Withheld) -> Hessian:
        count, size, roots = self.problem.y.size, point.x.size, self.problem.roots(point)
        information = scaled(withheld.kept_precision, roots, roots)
        what, block = f"The Hessian for {count:,} values and {size:,} unknowns", self._rest_block(point.x)
        if (noise := np.flatnonzero(self.problem.is_noise[self._special])).size:
            block[np.ix_(noise, noise)] += self._of_the_noise(point, withheld.is_kept)
        if count < size and (root := self._prior_root(block)) is not None:
            require_feasible(what, _FEWER, floats=5.0 * count**2)
            return InValues(point, root, _prior_covariance(point, root, count), information)
        require_feasible(what, _FEWER, floats=(2.0 * count + 4.0 * size) * size)
        rest = np.diag(self.problem.is_plain * 1.0)
        rest[np.ix_(self._special, self._special)] = block
        if count < size:
            return InUnknowns(_stacked(point.adjoint, range(count), count), rest, information)
        return InUnknowns(np.ascontiguousarray(_stacked(point.tangent, range(size), size).T), rest, information)


def _prior_covariance(point: Point, root: Matrix, count: int) -> np.ndarray:
    is_identity = root.nnz == root.shape[0] and (root.diagonal() == 1).all()
    row: Callable[[np.ndarray], np.ndarray] = point.adjoint if is_identity else lambda unit: point.adjoint(unit) @ root
    if count * point.x.size <= _MOST_KEPT_ENTRIES:
        rows = _stacked(row, range(count), count)
        return rows @ rows.T
    covariance = _stacked(lambda unit: point.tangent(root @ row(unit)), range(count), count)
    return (covariance + covariance.T) / 2
