"""Factors of ``shift I - J`` for a matrix J of known sparsity, by LAPACK if it is banded and else by SuperLU.

Either kind has three kernels. An entry of J that is not finite counts as zero.

    factorise(values, shift, factors)
    solve(factors, b)               in place
    solve_transposed(factors, b)    in place
"""

import functools
import itertools
import threading
from typing import Protocol

import numpy as np
from cachetools import LRUCache
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from bayesda.kernels._abi import NOT_FINITE, OK, Kernel
from bayesda.kernels._banded import Banded
from bayesda.kernels._callbacks import array_kernel

_CHEAP_BAND = 3e7  # multiplications; below it, a band is factorised faster than SuperLU can be called
_BAND_ADVANTAGE = 5  # how many numbers of a band take the time of one of a sparse factor
_KEPT_ENTRIES = 5e7
_ROUNDING = 1e-14  # of an entry, beside its row


class Factorisation(Protocol):
    size: int  # of `factors`
    least_pivot: int  # where they hold Cholesky's least pivot over its diagonal entry, or else 0; -1 if they do not

    @property
    def factorise(self) -> Kernel: ...

    @property
    def solve(self) -> Kernel: ...

    @property
    def solve_transposed(self) -> Kernel: ...


def _as_complex(matrix: sparse.csc_array) -> sparse.csc_array | None:
    """The complex matrix, if this one acts so on real and imaginary parts in turn. Its rows must have been scaled."""
    if matrix.shape[0] % 2 or np.abs(matrix.diagonal()[::2] - matrix.diagonal()[1::2]).max() > _ROUNDING:
        return None
    blocks = matrix.T.tobsr((2, 2))  # of the transpose, so that they lie by column
    of_real, of_imaginary = np.ascontiguousarray(blocks.data).view(complex).reshape(-1, 2).T
    if np.abs(1j * of_real - of_imaginary).max() > _ROUNDING:
        return None
    return sparse.csc_array((of_real.copy(), blocks.indices, blocks.indptr), (matrix.shape[0] // 2,) * 2)


class _SuperLU:
    """The factors of one matrix, in an order of minimum degree.

    If `careful`, its rows are scaled, since their units would force exchanges, which add fill. And a complex matrix
    is factorised as such, in half the memory and time.
    """

    def __init__(self, matrix: sparse.csc_array, careful: bool) -> None:
        self._scales = np.ones(matrix.shape[0])
        if careful:
            sizes = np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[0])
            self._scales /= np.where(sizes > np.finfo(float).tiny, sizes, 1)
            matrix = sparse.csc_array(
                (matrix.data * self._scales[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
            )
            if (halved := _as_complex(matrix)) is not None:
                matrix = halved
        self._lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, options={"SymmetricMode": True})
        self._dtype, self.size = matrix.dtype, self._lu.nnz * matrix.dtype.itemsize // 8

    def solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed:
            return self._lu.solve(b.view(self._dtype), "H").view(float) * self._scales
        return self._lu.solve((b * self._scales).view(self._dtype)).view(float)


class Sparse:
    """SuperLU's factors are Python objects. `factors` holds a ticket for them, and the matrix in case they are gone."""

    least_pivot = -1

    def __init__(self, pattern: sparse.coo_array, sources: np.ndarray, value_count: int, careful: bool) -> None:
        order = np.lexsort((pattern.row, pattern.col))
        self._matrix = sparse.csc_array(pattern).sorted_indices()
        self._sources, self._diagonal = sources[order], np.flatnonzero((pattern.row == pattern.col)[order])
        self._value_count, self._careful, self.size = value_count, careful, 1 + pattern.nnz
        self._kept = LRUCache[float, _SuperLU](_KEPT_ENTRIES, lambda lu: min(lu.size, _KEPT_ENTRIES / 4))
        self._tickets, self._lock = itertools.count(1), threading.Lock()

    def _with_entries(self, entries: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array((entries, self._matrix.indices, self._matrix.indptr), self._matrix.shape)

    def fill(self) -> int:
        """The size of the factors if no rows are exchanged."""
        entries = np.ones(self._matrix.nnz)
        entries[self._diagonal] = 2.0 * self._matrix.shape[0]
        return _SuperLU(self._with_entries(entries), careful=False).size

    def _redeem(self, factors: np.ndarray) -> _SuperLU:
        with self._lock:
            lu = self._kept.get(factors[0])
        if lu is None:
            lu = _SuperLU(self._with_entries(factors[1:]), self._careful)
            with self._lock:
                self._kept[factors[0]] = lu
        return lu

    def _factorise(self, values: np.ndarray, shift: np.ndarray, factors: np.ndarray) -> int:
        with self._lock:  # SuperLU reserves much memory, and `solve` has done with any factors that it writes over
            self._kept.pop(factors[0] if self._careful else 0, None)
        factors[0], factors[1:] = next(self._tickets), -np.nan_to_num(values[self._sources], posinf=0, neginf=0)
        factors[1 + self._diagonal] += shift
        return self._solve(False, factors, None)

    def _solve(self, transposed: bool, factors: np.ndarray, b: np.ndarray | None) -> int:
        try:
            lu = self._redeem(factors)
        except RuntimeError:  # singular
            return NOT_FINITE
        if b is not None:
            b[:] = lu.solve(b, transposed)
        return OK

    @functools.cached_property
    def factorise(self) -> Kernel:
        return array_kernel(self._factorise, [(self._value_count,), (), (self.size,)])

    @functools.cached_property
    def solve(self) -> Kernel:
        return array_kernel(functools.partial(self._solve, False), [(self.size,), self._matrix.shape[:1]])

    @functools.cached_property
    def solve_transposed(self) -> Kernel:
        return array_kernel(functools.partial(self._solve, True), [(self.size,), self._matrix.shape[:1]])


def factorisation(pattern: sparse.coo_array, sources: np.ndarray, value_count: int, careful: bool) -> Factorisation:
    """The faster kind for a pattern, which holds the diagonal. Entry i of the pattern is ``values[sources[i]]``.

    If `careful`, Cholesky's method is tried on a matrix that turns out to be symmetric, and any other has its rows
    scaled so that the pivots do not depend on the units.
    """
    orders = [np.arange(pattern.shape[0]), reverse_cuthill_mckee(sparse.csr_array(pattern))]
    banded = min((Banded(pattern, sources, order, careful) for order in orders), key=lambda band: band.size)
    if banded.multiplications < _CHEAP_BAND or banded.size < _BAND_ADVANTAGE * pattern.nnz:
        return banded
    general = Sparse(pattern, sources, value_count, careful)
    return banded if banded.size < _BAND_ADVANTAGE * general.fill() else general
