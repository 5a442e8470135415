"""A SciPy sparse matrix times a tensor, as gathers and sums, which every backend compiles and differentiates."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph import Variable
from pytensor.tensor.variable import TensorConstant, TensorVariable

from bayesda.errors import InputError

_MOST_PADDING = 1.5  # rows of one length are summed in registers, which is worth this many times the products


def product(matrix: Any, x: Variable) -> Variable:
    """Return ``matrix @ x``, which sums along the first axis of a vector or a matrix."""
    columns = matrix.shape[-1]
    if x.ndim not in (1, 2) or x.type.shape[0] not in (None, columns):
        raise InputError(
            f"A sparse matrix that takes {columns} values cannot multiply a tensor of shape {x.type.shape}. "
            "Flatten a field with ravel, and a path with reshape((len(times), -1))."
        )
    if matrix.ndim == 1:
        return product(matrix.reshape((1, columns)), x)[0]
    matrix = scipy.sparse.csr_array(matrix, copy=True)
    if not np.isfinite(matrix.data).all():
        raise InputError("A sparse matrix must hold finite numbers. Drop or fill the others.")
    matrix.eliminate_zeros()
    x = pt.specify_shape(x, (columns, *x.type.shape[1:]))
    counts = np.diff(matrix.indptr)
    weights = matrix.data.astype(complex if matrix.dtype.kind == "c" else float).reshape(-1, *[1] * (x.ndim - 1))
    if matrix.nnz and counts.all() and counts.size * counts.max() <= _MOST_PADDING * matrix.nnz:
        # A short row repeats its last entry with no weight, so it reads nothing that could be NaN.
        slots = np.arange(counts.max())
        entries = matrix.indptr[:-1, None] + np.minimum(slots, counts[:, None] - 1)
        weights = weights[entries]
        weights[slots >= counts[:, None]] = 0
        return (x[matrix.indices[entries]] * weights).sum(axis=1)
    total = pt.zeros((counts.size, *tuple(x.shape)[1:]), dtype=np.result_type(weights.dtype, x.dtype).name)
    return total[np.repeat(np.arange(counts.size), counts)].inc(x[matrix.indices] * weights) if matrix.nnz else total


def allow_products(_pytensor: Any) -> None:
    """Teach tensors `@` with a sparse matrix on either side. PyTensor refuses that, and has no way to register it."""
    times, times_from_the_left = TensorVariable.__matmul__, TensorVariable.__rmatmul__

    def matmul(x: Variable, other: Any) -> Variable:
        return product(other.T, x.T).T if scipy.sparse.issparse(other) else times(x, other)

    def rmatmul(x: Variable, other: Any) -> Variable:
        return product(other, x) if scipy.sparse.issparse(other) else times_from_the_left(x, other)

    for kind in (TensorVariable, TensorConstant):
        kind.__matmul__, kind.__rmatmul__ = matmul, rmatmul
