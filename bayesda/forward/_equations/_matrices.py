"""What the drivers of `solve` and `steady_state` need of a Jacobian, to judge an answer in any units."""

from typing import Any

import numpy as np

from bayesda.forward._jacobian import Jacobian
from bayesda.kernels._abi import record_type
from bayesda.kernels._drivers import array_at, driver, fill, records_at

PATTERNS = 3
_ENTRY = np.dtype([(name, np.int64) for name in ("source", "row", "column")])
MATRIX = record_type(size=int, entries=int, entry_count=int, weights=int)


def matrix_fields(jacobian: Jacobian) -> dict[str, Any]:
    """Return the fields of a `MATRIX`."""
    pattern, rng = jacobian.pattern, np.random.default_rng(0)
    entries, n = np.zeros(pattern.nnz, _ENTRY), pattern.shape[0]
    entries["source"], entries["row"], entries["column"] = jacobian.sources, pattern.row, pattern.col
    weights = rng.uniform(1, 2, (PATTERNS, n))
    weights[1:] *= rng.choice([-1, 1], (PATTERNS - 1, n))
    return {"size": n, "entries": entries, "entry_count": len(entries), "weights": weights}


@driver
def entries_of(matrix: Any) -> Any:
    return records_at(matrix.entries, matrix.entry_count, _ENTRY)


@driver
def size_of(values: Any, entry: Any) -> float:
    """As in the factors, an entry that is not finite counts as zero."""
    return abs(values[entry.source]) if abs(values[entry.source]) < np.inf else 0.0


@driver
def absolute_product(matrix: Any, values: Any, vector: Any, result: Any) -> None:
    """Compute |J| |v|."""
    fill(result, 0.0, matrix.size)
    for entry in entries_of(matrix):
        result[entry.row] += size_of(values, entry) * abs(vector[entry.column])


@driver
def with_signs(matrix: Any, pattern: int, sizes: Any, result: Any) -> None:
    """Give sizes random weights, which are positive in the first pattern. A solve for them estimates |J⁻¹| sizes."""
    weights = array_at(matrix.weights, (PATTERNS, matrix.size))[pattern]
    for k in range(matrix.size):
        result[k] = weights[k] * sizes[k]
