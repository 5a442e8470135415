"""The Hessian of a long record or a population, which is sparse but for a *border* of a few shared unknowns."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesda._heuristics import MOST_IN_A_SPARSE_ROW, MOST_UPPER_UNKNOWNS
from bayesda.assessment._hessians import Hessian, Matrix, inverse_root
from bayesda.assessment._problem import Point, Problem, stacked
from bayesda.density._compiled import lower_groups
from bayesda.density._jacobian import Product
from bayesda.density._pattern import Pattern, dependence
from bayesda.forward._jacobian import colour_columns
from bayesda.kernels._graphs import building_graphs
from bayesda.variational._sparse_factor import Factoriser, SparsePrecision

_SOLVES_A_FACTORISATION = 30


def _factorised(matrix: Matrix, also: Matrix | None = None) -> SparsePrecision:
    """Its inverse can be read at its own entries, and at those of `also`."""
    entries = abs(matrix) + abs(matrix.T) + sparse.eye_array(size := matrix.shape[0])
    entries = Matrix(entries if also is None else entries + also).sorted_indices()
    columns, rows = (own.astype(np.int64) for own in entries.tocoo().coords)
    members = connected_components(entries, directed=False)[1]
    return Factoriser(Pattern(np.arange(size), rows, columns, np.arange(size), members))(matrix[rows, columns])


@dataclass(frozen=True)
class Bordered(Hessian):
    """A's columns, and R's, are split into the sparse `inner` ones and the dense `border`."""

    inner: np.ndarray
    border: np.ndarray
    jacobian: Matrix
    border_jacobian: np.ndarray
    rest: Matrix
    border_rest: np.ndarray  # with a row for every unknown
    information: Matrix

    @functools.cached_property
    def _matrix(self) -> Matrix:
        return Matrix(self.rest + self.jacobian.T @ self.information @ self.jacobian)

    @functools.cached_property
    def _factors(self) -> SparsePrecision:
        return _factorised(self._matrix)

    @functools.cached_property
    def _shared_root(self) -> np.ndarray:
        """The columns of a root of P that move the border, with the inner unknowns following it."""
        weighted = self.information @ self.border_jacobian
        coupling = self.border_rest[self.inner] + self.jacobian.T @ weighted
        moves = np.zeros(self.border_rest.shape)
        if not self.border.size:
            return moves
        moves[self.border] = np.eye(self.border.size)
        moves[self.inner] = -np.column_stack([self._factors.solve(column) for column in coupling.T])
        schur = self.border_rest[self.border] + self.border_jacobian.T @ weighted + coupling.T @ moves[self.inner]
        return moves @ inverse_root((schur + schur.T) / 2)

    @functools.cached_property
    def _shared_image(self) -> np.ndarray:
        return self.jacobian @ self._shared_root[self.inner] + self.border_jacobian @ self._shared_root[self.border]

    def solve(self, vector: np.ndarray) -> np.ndarray:
        result = self._shared_root @ (vector @ self._shared_root)
        result[self.inner] += self._factors.solve(vector[self.inner])
        return result

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        result = self._shared_root @ rng.normal(size=self.border.size)
        result[self.inner] += self._factors.spread(rng.normal(size=self.inner.size))
        return result

    def variances(self, contrasts: Matrix) -> np.ndarray:
        rows = Matrix(contrasts @ self.jacobian)
        is_read = Matrix(rows != 0).astype(float)
        factors = _factorised(self._matrix, is_read.T @ is_read)
        inverse = Matrix((factors.covariances(), (factors.pattern.rows, factors.pattern.columns)))
        return (rows @ inverse).multiply(rows).sum(axis=1) + ((contrasts @ self._shared_image) ** 2).sum(axis=1)

    def surprise(self, rows: np.ndarray) -> np.ndarray:
        own = self.information[rows]
        inner, shared = own @ self.jacobian, own @ self._shared_image
        solved = np.column_stack([self._factors.solve(row) for row in inner.toarray()])
        return own[:, rows].toarray() - inner @ solved - shared @ shared.T

    def reweighted(self, information: Matrix) -> Hessian:
        return replace(self, information=information)

    def is_small(self, count: int) -> bool:
        return count <= _SOLVES_A_FACTORISATION


@dataclass(frozen=True)
class Entries:
    """Where a matrix can be other than zero. Columns of one colour share no row, so one product finds them all."""

    pattern: sparse.coo_array
    colours: np.ndarray

    @classmethod
    def of(cls, pattern: Matrix) -> "Entries | None":
        is_sparse = np.diff(pattern.indptr).max() <= MOST_IN_A_SPARSE_ROW
        return cls(pattern.tocoo(), colour_columns(pattern)) if is_sparse else None

    def measured(self, product: Product, widths: np.ndarray) -> Matrix:
        images = np.array([product(widths * (self.colours == colour)) for colour in range(self.colours.max() + 1)])
        rows, columns = self.pattern.coords
        return Matrix((images[self.colours[columns], rows] / widths[columns], (rows, columns)), self.pattern.shape)


@dataclass(frozen=True)
class Sparsity:
    inner: np.ndarray
    border: np.ndarray
    of_jacobian: Entries
    of_rest: Entries

    def hessian(
        self, point: Point, rest: Product, widths: np.ndarray, ridge: np.ndarray, information: Matrix
    ) -> Bordered:
        """`rest` multiplies by R a direction of about these `widths`."""
        inner, border, size = self.inner, self.border, point.x.size

        def padded(own: np.ndarray) -> np.ndarray:
            return np.bincount(inner, own, size)

        jacobian = self.of_jacobian.measured(lambda own: point.tangent(padded(own)), np.ones(inner.size))
        own = self.of_rest.measured(lambda own: rest(padded(own))[inner], widths[inner])
        columns = stacked(lambda unit: rest(widths * unit) / (widths @ unit) + ridge * unit, border, size)
        return Bordered(
            inner,
            border,
            jacobian,
            stacked(point.tangent, border, size).reshape(border.size, jacobian.shape[0]).T,
            Matrix((own + own.T) / 2 + sparse.diags_array(ridge[inner])),
            columns.reshape(border.size, size).T,
            information,
        )


def sparsity_of(problem: Problem) -> Sparsity | None:
    """Read it from the compiled loops. The border is the upper level, or with none, the small variables."""
    density, graph, lower = problem.density, problem.density.graph, problem.density.structure.integrated
    is_small = {name: own.stop - own.start <= MOST_UPPER_UNKNOWNS for name, own in graph.slices.items()}
    is_border = graph.mask(lambda term: term.name not in lower and is_small[term.name])[problem.free] | problem.is_noise
    if not (places := problem.free[~is_border]).size:
        return None

    def pattern_of(outputs: Sequence[Variable]) -> Matrix | None:
        coordinates = dict(zip(graph.coordinates, graph.shapes, strict=True))
        found = dependence(lower_groups([coordinates, density.data_group], [outputs], density.data).procedure, places)
        return None if found is None else found[:, places]

    with building_graphs():
        if (jacobian := pattern_of(problem.location_graphs)) is None or not (of_jacobian := Entries.of(jacobian)):
            return None
        if (rest := pattern_of(problem.rest_graphs()[1])) is None:
            return None
    if (of_rest := Entries.of(Matrix(rest[places] + rest[places].T))) is None:
        return None
    return Sparsity(np.flatnonzero(~is_border), np.flatnonzero(is_border), of_jacobian, of_rest)
