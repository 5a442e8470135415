"""Gauss-Newton's Hessian R + Aᵀ Λ A, factorised in the space of the unknowns or of the values, whichever is smaller.

A is the Jacobian of the values' locations, Λ the information in the values, and R the Hessian of the rest. The inverse
of the whole is the posterior covariance P.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from scipy import sparse

from bayesda.assessment._problem import Point

Matrix: TypeAlias = sparse.csr_array


def scaled(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """Return diag(rows) matrix diag(columns)."""
    entries = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return Matrix((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return a square root of the inverse. An eigenvalue that is not positive counts as its size."""
    widths = np.abs(np.diag(matrix)).clip(1e-200) ** -0.5
    matrix = matrix * widths * widths[:, None]
    upper, failed = scipy.linalg.lapack.dpotrf(matrix)
    if not failed:
        return widths[:, None] * scipy.linalg.lapack.dtrtri(upper)[0]
    values, vectors = np.linalg.eigh(matrix)
    return widths[:, None] * vectors / np.sqrt(np.abs(values).clip(1e-15))


class PriorRoot(NamedTuple):
    """A square root of the inverse of R, which is the identity but for a `block` on some `places`."""

    places: np.ndarray
    block: np.ndarray

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if self.places.size:
            vector = vector.copy()
            vector[self.places] = self.block @ vector[self.places]
        return vector

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        return PriorRoot(self.places, self.block.T)(vector)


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
        return inverse_root(self.rest + self.jacobian.T @ (self.information @ self.jacobian))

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
    root: PriorRoot
    covariance: np.ndarray  # A R⁻¹ Aᵀ, that of the locations with no data
    information: Matrix

    @property
    def _is_diagonal(self) -> bool:
        return np.count_nonzero(self.information.data) == np.count_nonzero(self.information.diagonal())

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        """S⁻¹, where S is the covariance of the innovations. It needs no inverse of Λ, which may be singular."""
        count = len(self.covariance)
        if self._is_diagonal:
            roots = np.sqrt(self.information.diagonal())
            matrix = self.covariance * roots
            matrix *= roots[:, None]
            matrix.flat[:: count + 1] += 1
            upper, failed = scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failed:
                half = scipy.linalg.lapack.dpotri(upper, overwrite_c=True)[0]
                half *= roots
                half *= roots[:, None]
                half.flat[:: count + 1] /= 2
                return half + half.T
        dense = self.information.toarray()
        is_sparse = self.information.nnz < dense.size / 50  # beyond that share, BLAS is the quicker
        inverse = np.linalg.solve(np.eye(count) + (self.information if is_sparse else dense) @ self.covariance, dense)
        return (inverse + inverse.T) / 2

    def _fitted(self, departure: np.ndarray, errors: np.ndarray | float = 0.0) -> np.ndarray:
        gradient = self.point.adjoint(self._inverse @ (self.point.tangent(departure) + errors))
        return departure - self.root(self.root.transposed(gradient))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._fitted(self.root(self.root.transposed(vector)))

    @functools.cached_property
    def _error_root(self) -> Matrix | np.ndarray:
        if self._is_diagonal:
            return sparse.diags_array(self.information.diagonal() ** -0.5, format="csr")
        return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(self.information.toarray()))[0]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        errors = self._error_root @ rng.normal(size=len(self.covariance))
        return self._fitted(self.root(rng.normal(size=self.point.x.size)), errors)

    def variances(self, contrasts: Matrix) -> np.ndarray:
        with_all = contrasts @ self.covariance
        return contrasts.multiply(with_all).sum(axis=1) - (with_all @ self._inverse * with_all).sum(axis=1)

    def surprise(self, rows: np.ndarray) -> np.ndarray:
        return self._inverse[np.ix_(rows, rows)]

    def reweighted(self, information: Matrix) -> Hessian:
        return replace(self, information=information)

    def is_small(self, count: int) -> bool:
        return True
