"""A sparse precision matrix by its factors L D Lᵀ, from QDLDL, with what its inverse gives at the same cost."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from bayesda.density._pattern import STATE, Pattern
from bayesda.kernels._drivers import compiled, driver

SHIFTS = np.geomspace(1e-5, 1e7, 25)  # shares of its diagonal that may be added to a block that is not definite
_WIDEST = 1e3  # times an unknown's `scale`: its width, where the diagonal is next to nothing


@driver
def solve_lower(starts: Any, rows: Any, entries: Any, b: Any) -> None:
    """Apply the inverse of L in place. L has a unit diagonal, and the rest by columns."""
    for j in range(len(starts) - 1):
        for k in range(starts[j], starts[j + 1]):
            b[rows[k]] -= entries[k] * b[j]


@driver
def solve_upper(starts: Any, rows: Any, entries: Any, b: Any) -> None:
    """Apply the inverse of Lᵀ in place."""
    for j in range(len(starts) - 2, -1, -1):
        for k in range(starts[j], starts[j + 1]):
            b[j] -= entries[k] * b[rows[k]]


@compiled
def solve_in_place(factor: Any, b: Any, transposed: bool) -> None:
    starts, rows, entries = factor
    if transposed:
        solve_upper(starts, rows, entries, b)
    else:
        solve_lower(starts, rows, entries, b)


@compiled
def multiply_upper(factor: Any, is_state: Any, b: Any, result: Any) -> None:
    """Apply Lᵀ. The states in `b` are first set from the rest, which makes their results zero."""
    starts, rows, entries = factor
    for j in range(len(b) - 1, -1, -1):
        others = 0.0
        for k in range(starts[j], starts[j + 1]):
            others += entries[k] * b[rows[k]]
        if is_state[j]:
            b[j] = -others
        result[j] = b[j] + others


@compiled
def _takahashi(factor: Any, pivots: Any, below: Any, diagonal: Any, slots: Any) -> None:
    """Fill in the inverse Z where L has entries, from the last column: Z = D⁻¹ L⁻¹ + (I - Lᵀ) Z."""
    starts, rows, entries = factor
    for j in range(len(pivots) - 1, -1, -1):
        for k in range(starts[j], starts[j + 1]):
            slots[rows[k]] = k
            below[k] = -diagonal[rows[k]] * entries[k]
        for k in range(starts[j], starts[j + 1]):
            for other in range(starts[rows[k]], starts[rows[k] + 1]):
                slot = slots[rows[other]]
                if starts[j] <= slot and slot < starts[j + 1]:
                    below[slot] -= below[other] * entries[k]
                    below[k] -= below[other] * entries[slot]
        diagonal[j] = 1 / pivots[j]
        for k in range(starts[j], starts[j + 1]):
            diagonal[j] -= entries[k] * below[k]


@dataclass(frozen=True)
class SparsePrecision:
    """Vectors are whole flat ones, of which only the pattern's places are read or changed.

    The pattern may hold a run's states, which the unknowns before them fix. Their pivots are infinite.
    """

    pattern: Pattern
    order: np.ndarray  # of the pattern's columns in the factors
    factor: tuple[np.ndarray, np.ndarray, np.ndarray]  # L: where each column starts, and the rows and the entries
    pivots: np.ndarray  # D
    widths: np.ndarray  # the standard deviation of each unknown, with the others held
    is_definite: bool  # if not, these are the factors of a matrix with a larger diagonal
    neglected = 0.0

    @functools.cached_property
    def places(self) -> np.ndarray:
        return self.pattern.places[self.order]

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.pivots[self.places != STATE]).sum())

    def _through(self, flat: np.ndarray, first: bool, power: float, last: bool) -> np.ndarray:
        result = np.append(flat, 0.0)  # the last place is the states'
        own = result[self.places]
        if first:
            solve_in_place(self.factor, own, False)
        own *= self.pivots**power
        if last:
            solve_in_place(self.factor, own, True)
        result[self.places] = own
        return result[:-1]

    def solve(self, flat: np.ndarray) -> np.ndarray:
        return self._through(flat, True, -1, True)

    def spread(self, flat: np.ndarray) -> np.ndarray:
        """Apply a square root of the covariance."""
        return self._through(flat, False, -0.5, True)

    def spread_transposed(self, flat: np.ndarray) -> np.ndarray:
        return self._through(flat, True, -0.5, False)

    def whiten(self, flat: np.ndarray) -> np.ndarray:
        """Undo `spread`."""
        result, own, is_state = np.append(flat, 0.0), np.empty(self.pivots.size), self.places == STATE
        multiply_upper(self.factor, is_state * 1, result[self.places], own)
        result[self.places] = own * np.sqrt(np.where(is_state, 0, self.pivots))
        return result[:-1]

    @functools.cached_property
    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        below, diagonal = np.zeros(self.factor[1].size), np.zeros(self.pivots.size)
        _takahashi(self.factor, self.pivots, below, diagonal, np.full(diagonal.size, -1))
        return below, diagonal

    @property
    def diagonal_of_inverse(self) -> np.ndarray:
        """In the order of the factors."""
        return self._inverse[1]

    def covariances(self) -> np.ndarray:
        """Return the inverse at the pattern's entries."""
        (starts, rows, _), (below, diagonal), n = self.factor, self._inverse, self.pivots.size
        ranks = np.argsort(self.order)
        first, second = np.sort([ranks[self.pattern.rows], ranks[self.pattern.columns]], axis=0)
        keys = n * np.repeat(np.arange(n), np.diff(starts)) + rows
        return np.where(first == second, diagonal[first], np.append(below, 0)[keys.searchsorted(n * first + second)])

    def variances(self, size: int) -> np.ndarray:
        flat = np.zeros(size + 1)
        flat[self.places] = self._inverse[1]
        return flat[:-1]


class Factoriser:
    """It orders a pattern once, and factorises any number of matrices with it. One thread uses it."""

    def __init__(self, pattern: Pattern, scale: np.ndarray | float = 1.0) -> None:
        self._pattern, n = pattern, pattern.places.size
        self._least = 1 / (_WIDEST * scale) ** 2
        self._is_upper = pattern.rows <= pattern.columns
        self._mirror = np.lexsort((pattern.columns, pattern.rows))
        rows, columns = pattern.rows[self._is_upper], pattern.columns[self._is_upper]
        self._diagonal = np.flatnonzero(rows == columns)
        self._matrix = sparse.csc_array(((rows == columns) * 1.0, rows, columns.searchsorted(np.arange(n + 1))))
        self._solver = qdldl.Solver(self._matrix, upper=True)

    def __call__(self, values: np.ndarray) -> SparsePrecision:
        """Take the pattern's entries. A block that is not positive definite has its diagonal raised until it is."""
        self._matrix.data[:] = (values + values[self._mirror])[self._is_upper] / 2
        diagonal, members = self._matrix.data[self._diagonal], self._pattern.members
        sizes = np.abs(diagonal).clip(self._least)
        tries = np.zeros(members.max() + 1, int)
        for _ in SHIFTS:
            self._matrix.data[self._diagonal] = diagonal + np.append(0, SHIFTS)[tries[members]] * sizes
            self._solver.update(self._matrix, upper=True)
            factor, pivots, order = self._solver.factors()
            if not (is_bad := ~(pivots > 0)).any():
                break
            tries[members[order[is_bad]]] += 1
        parts = factor.indptr.astype(np.int64), factor.indices.astype(np.int64), factor.data.copy()
        pivots = np.where(pivots > 0, pivots, sizes[order])
        return SparsePrecision(self._pattern, order.astype(np.int64), parts, pivots, sizes**-0.5, not tries.any())
