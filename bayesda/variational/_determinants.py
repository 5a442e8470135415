"""½ log det(I + G Gᵀ) for a linearisation G, exactly or from fixed probes, in a form that gives its derivatives.

A derivative is Σ uᵀ dG v over some pairs (u, v), which makes it the derivative of the very number that is reported.
Probes are in the space of the observations. There each one's error in a derivative is no larger than the sampling
error of the data themselves, however precise or sparse those are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, eigh_tridiagonal, solve_triangular

from bayesda.density._jacobian import Product
from bayesda.density._linearisation import Linearisation

_RESIDUAL = 0.3  # of a probe's linear system; the logarithm's quadrature then errs by less than its square
_MOST_STEPS = 2000
_NEGLIGIBLE = 1e-4  # a share of a probe's derivative
_MOST_KEPT = 1e7  # entries of a G that is held as a matrix, which saves two products in three
_TRIALS, _ROUNDING = 3, 1e-9  # of the test that a change only rescales G; it is far below any difference that counts


@dataclass(frozen=True)
class Determinant:
    value: float
    left: np.ndarray  # u, in rows
    right: np.ndarray  # v
    converged: bool = True
    by_scale: tuple[np.ndarray, np.ndarray] | None = None  # the slopes in the logarithm of each row's and column's size

    @classmethod
    def mean_of(cls, parts: Sequence["Determinant"]) -> "Determinant":
        value, converged = float(np.mean([part.value for part in parts])), all(part.converged for part in parts)
        if value == np.inf:
            return cls(value, np.zeros(0), np.zeros(0), converged=False)
        left, right = np.vstack([part.left for part in parts]), np.vstack([part.right for part in parts])
        return cls(value, left / len(parts), right, converged)

    def change(self, ahead: Linearisation, behind: Linearisation) -> float:
        """Return the difference between the values at two linearisations, to first order about this one.

        The size of an error only rescales rows of G, and that of a prior columns. Such a change takes few products.
        """
        if self.by_scale is not None and len(self.left) > 2 * _TRIALS:
            rows, columns = self.by_scale
            if (growth := _rescaling(ahead.tangent, behind.tangent, columns.size)) is not None:
                return float(rows @ growth)
            if (growth := _rescaling(ahead.adjoint, behind.adjoint, rows.size)) is not None:
                return float(columns @ growth)
        pairs = zip(self.left, self.right, strict=True)
        return float(sum(u @ (ahead.tangent(v) - behind.tangent(v)) for u, v in pairs))


def _each(product: Product, rows: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    return np.array([product(row) for row in rows])


def _rescaling(ahead: Product, behind: Product, size: int) -> np.ndarray | None:
    """Return the relative growth of each row from one operator to the other, or None if they differ in more."""
    trials = np.random.default_rng(0).normal(size=(_TRIALS, size))
    after, before = _each(ahead, trials), _each(behind, trials)
    change, middle = after - before, (after + before) / 2
    lengths = np.linalg.norm(middle, axis=0)
    growth = (change * middle).sum(axis=0) / np.where(lengths**2 > 0, lengths**2, 1)
    return growth if (np.abs(change - growth * middle) <= _ROUNDING * (1 + lengths)).all() else None


class Factorised:
    """The Cholesky factor of I + G Gᵀ or of I + Gᵀ G, whichever is smaller. They have one determinant."""

    def __init__(self, linear: Linearisation) -> None:
        self._linear, self._is_dual = linear, linear.residual.size <= linear.offset.size
        self._there, self._back = (linear.adjoint, linear.tangent)[:: 1 if self._is_dual else -1]
        size = min(linear.residual.size, linear.offset.size)
        matrix, self._images = np.eye(size), None
        if linear.residual.size * linear.offset.size <= _MOST_KEPT:
            self._images = _each(self._there, matrix)
            with np.errstate(over="ignore", invalid="ignore"):
                matrix += self._images @ self._images.T
        else:
            for row in matrix:
                row += self._back(self._there(row))
        try:
            self._factor = cholesky(matrix, lower=True, overwrite_a=True)
        except (LinAlgError, ValueError):
            self._factor = np.full((size, size), np.inf)
        self.value = float(np.log(np.diag(self._factor)).sum())

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """Apply the inverse of I + Gᵀ G. A second pass takes out the rounding errors that precise data bring."""
        first = self._solve_once(vector)
        return first + self._solve_once(vector - self._linear.hessian(first))

    def _solve_once(self, vector: np.ndarray) -> np.ndarray:
        if not self._is_dual:
            return cho_solve((self._factor, True), vector, check_finite=False)
        return vector - self._there(cho_solve((self._factor, True), self._back(vector), check_finite=False))

    def determinant(self) -> Determinant:
        own = solve_triangular(self._factor, np.eye(len(self._factor)), lower=True, check_finite=False)
        other = _each(self._there, own) if self._images is None else own @ self._images
        of_own, of_other = 1 - (own**2).sum(axis=0), (other**2).sum(axis=0)
        if self._is_dual:
            return Determinant(self.value, own, other, by_scale=(of_own, of_other))
        return Determinant(self.value, other, own, by_scale=(of_other, of_own))


def _lanczos(linear: Linearisation, probe: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Return an orthonormal basis in rows, the two diagonals of I + G Gᵀ in it, and whether it is large enough."""
    length, most = np.linalg.norm(probe), min(probe.size, _MOST_STEPS)
    basis, diagonal, beside = np.empty((most, probe.size)), list[float](), list[float]()
    vector, residual, pivot = probe / length, length, 1.0
    for step in range(most):
        basis[step], known = vector, basis[: step + 1]
        image = vector + linear.tangent(linear.adjoint(vector))
        diagonal.append(vector @ image)
        pivot = diagonal[-1] - (beside[-1] ** 2 / pivot if beside else 0)
        for _ in range(2):
            image -= (known @ image) @ known
        beside.append(float(np.linalg.norm(image)))
        residual *= beside[-1] / pivot  # that of conjugate gradients after as many steps
        if not residual > _RESIDUAL:
            break
        vector = image / beside[-1]
    return known, np.array(diagonal), np.array(beside[:-1]), bool(residual <= _RESIDUAL)


def probed(linear: Linearisation, number: int) -> Determinant:
    """Return ½ zᵀ log(I + G Gᵀ) z for the random signs z of this number, whose mean is the determinant's."""
    probe = np.random.default_rng(number).choice([-1.0, 1.0], linear.residual.size)
    basis, diagonal, beside, converged = _lanczos(linear, probe)
    if not np.isfinite(diagonal).all():
        return Determinant(np.inf, np.zeros(0), np.zeros(0), converged=False)
    values, vectors = eigh_tridiagonal(diagonal, beside)
    values, weights = values.clip(1), vectors[0] * np.linalg.norm(probe)
    # A matrix logarithm's derivative holds the logarithm's divided differences, and they have a low rank.
    halves = np.subtract.outer(np.log(values), np.log(values)) / 2
    shares, axes = np.linalg.eigh(np.divide(halves, np.sinh(halves), out=np.ones(halves.shape), where=halves != 0))
    factors = (axes * np.sqrt(shares.clip(0)))[:, shares > _NEGLIGIBLE * shares[-1]]
    left = (factors.T * weights / np.sqrt(values)) @ vectors.T @ basis
    return Determinant(weights**2 @ np.log(values) / 2, left, _each(linear.adjoint, left), converged)
