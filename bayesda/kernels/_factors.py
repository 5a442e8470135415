"""Factors of ``shift I - J`` for a matrix J of known sparsity, by LAPACK if it is banded and else by SuperLU.

Either kind has three kernels. An entry of J that is not finite counts as zero.

    factorise(values, shift, factors)
    solve(factors, b)               in place
    solve_transposed(factors, b)    in place
"""

import functools
import itertools
import threading
from typing import Any, Protocol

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


class Factorisation(Protocol):
    size: int  # of `factors`
    least_pivot: int  # where they hold Cholesky's least pivot over its diagonal entry, or else 0; -1 if they do not

    @property
    def factorise(self) -> Kernel: ...

    @property
    def solve(self) -> Kernel: ...

    @property
    def solve_transposed(self) -> Kernel: ...


class Sparse:
    """SuperLU's factors are Python objects. `factors` holds a ticket for them, and the matrix in case they are gone."""

    least_pivot = -1

    def __init__(self, pattern: sparse.coo_array, sources: np.ndarray, value_count: int) -> None:
        order = np.lexsort((pattern.row, pattern.col))
        self._matrix = sparse.csc_array(pattern).sorted_indices()
        self._sources, self._diagonal = sources[order], np.flatnonzero((pattern.row == pattern.col)[order])
        self._value_count, self.size = value_count, 1 + pattern.nnz
        self._kept = LRUCache[float, Any](_KEPT_ENTRIES, lambda lu: min(lu.nnz, _KEPT_ENTRIES / 4))
        self._tickets, self._lock = itertools.count(1), threading.Lock()

    def _lu(self, entries: np.ndarray) -> Any:
        matrix = sparse.csc_array((entries, self._matrix.indices, self._matrix.indptr), self._matrix.shape)
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, options={"SymmetricMode": True})

    def fill(self) -> int:
        """The size of the factors if no rows are exchanged."""
        entries = np.ones(self._matrix.nnz)
        entries[self._diagonal] = 2.0 * self._matrix.shape[0]
        return self._lu(entries).nnz

    def _redeem(self, factors: np.ndarray) -> Any:
        with self._lock:
            lu = self._kept.get(factors[0])
        if lu is None:
            lu = self._lu(factors[1:])
            with self._lock:
                self._kept[factors[0]] = lu
        return lu

    def _factorise(self, values: np.ndarray, shift: np.ndarray, factors: np.ndarray) -> int:
        factors[0], factors[1:] = next(self._tickets), -np.nan_to_num(values[self._sources], posinf=0, neginf=0)
        factors[1 + self._diagonal] += shift
        return self._solve("N", factors, None)

    def _solve(self, transpose: str, factors: np.ndarray, b: np.ndarray | None) -> int:
        try:
            lu = self._redeem(factors)
        except RuntimeError:  # singular
            return NOT_FINITE
        if b is not None:
            b[:] = lu.solve(b, transpose)
        return OK

    @functools.cached_property
    def factorise(self) -> Kernel:
        return array_kernel(self._factorise, [(self._value_count,), (), (self.size,)])

    @functools.cached_property
    def solve(self) -> Kernel:
        return array_kernel(functools.partial(self._solve, "N"), [(self.size,), self._matrix.shape[:1]])

    @functools.cached_property
    def solve_transposed(self) -> Kernel:
        return array_kernel(functools.partial(self._solve, "T"), [(self.size,), self._matrix.shape[:1]])


def factorisation(pattern: sparse.coo_array, sources: np.ndarray, value_count: int, careful: bool) -> Factorisation:
    """The faster kind for a pattern, which holds the diagonal. Entry i of the pattern is ``values[sources[i]]``.

    If `careful`, Cholesky's method is tried on a matrix that turns out to be symmetric, and any other has its rows
    scaled so that the pivots do not depend on the units.
    """
    orders = [np.arange(pattern.shape[0]), reverse_cuthill_mckee(sparse.csr_array(pattern))]
    banded = min((Banded(pattern, sources, order, careful) for order in orders), key=lambda band: band.size)
    if banded.multiplications < _CHEAP_BAND or banded.size < _BAND_ADVANTAGE * pattern.nnz:
        return banded
    general = Sparse(pattern, sources, value_count)
    return banded if banded.size < _BAND_ADVANTAGE * general.fill() else general
