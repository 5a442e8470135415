"""Correlated errors, of which some are withheld. Errors here are in units of their scales, with precision Q."""

import functools
from collections.abc import Sequence

import numpy as np
from pytensor.graph import Op
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesda._checks import require_feasible
from bayesda.terms._correlated import FactoredRV, MarkovRV


def precision_of(op: Op, form: Sequence[np.ndarray], shape: tuple[int, ...]) -> sparse.csr_array:
    """Return Q for an observed variable of this shape, given the values of what describes its correlation."""
    size = int(np.prod(shape))
    if not form:
        return sparse.eye_array(size, format="csr")
    if isinstance(op, MarkovRV):
        decay, which, previous = form
        decay = np.append(np.inf, decay)[which]
        own = (-np.expm1(-2 * decay)) ** -0.5
        before = sparse.csr_array((own * np.exp(-decay), (np.arange(size), previous)), shape=(size, size))
        whitening = sparse.diags_array(own) - before
        return sparse.csr_array(whitening.T @ whitening)
    if isinstance(op, FactoredRV):
        blocks, slots = form
        return _block_diagonal(blocks.mT @ blocks)[slots][:, slots]
    blocks = np.broadcast_to(np.linalg.inv(form[0]), (*shape, shape[-1]))
    return _block_diagonal(blocks.reshape(-1, shape[-1], shape[-1]))


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    matrix = sparse.csr_array(sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))))
    matrix.eliminate_zeros()
    return matrix


def _inverse_by_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    if matrix.nnz == matrix.shape[0]:
        return sparse.csr_array((1 / matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
    labels = connected_components(matrix, directed=False)[1]
    sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
    remedy = "Withhold shorter stretches, or average the values first."
    require_feasible(f"Withholding {sizes.max():,} correlated errors in a row", remedy, floats=4.0 * (sizes**2).sum())
    ordered, ends = matrix[order][:, order], np.cumsum(sizes)
    blocks = [np.linalg.inv(ordered[a:b, a:b].toarray()) for a, b in zip(ends - sizes, ends, strict=True)]
    back = np.argsort(order)
    return sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, blocks))))[back][:, back]


class Withheld:
    """The errors of some `rows`, given those of the others."""

    def __init__(self, precision: sparse.csr_array, rows: np.ndarray) -> None:
        self.rows, self._precision, self.own_rows = rows, precision, precision[rows]
        self.is_kept = np.ones(precision.shape[0], bool)
        self.is_kept[rows] = False
        self.covariance = _inverse_by_blocks(self.own_rows[:, rows])

    @functools.cached_property
    def _coupling(self) -> sparse.csr_array:
        coupling = sparse.csr_array(self.own_rows @ sparse.diags_array(self.is_kept * 1.0))
        coupling.eliminate_zeros()
        return coupling

    def expected(self, errors: np.ndarray) -> np.ndarray:
        """Return the mean of the withheld errors, given the kept ones among these."""
        return -(self.covariance @ (self.own_rows @ np.where(self.is_kept, errors, 0)))

    def weighted(self, errors: np.ndarray) -> np.ndarray:
        """Multiply the kept errors by their own precision."""
        filled = errors.copy()
        filled[self.rows] = self.expected(errors)
        return self.is_kept * (self._precision @ filled)

    @property
    def kept_precision(self) -> sparse.csr_array:
        """That precision as a matrix, with zeros for the withheld rows and columns."""
        kept = sparse.diags_array(self.is_kept * 1.0)
        return sparse.csr_array(kept @ self._precision @ kept - self._coupling.T @ (self.covariance @ self._coupling))

    @property
    def contrasts(self) -> sparse.csr_array:
        """The matrix that takes from each withheld error what is `expected` of it."""
        count = self.rows.size
        own = sparse.csr_array((np.ones(count), (np.arange(count), self.rows)), shape=self.own_rows.shape)
        return sparse.csr_array(own + self.covariance @ self._coupling)
