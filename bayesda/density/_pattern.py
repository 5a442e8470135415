"""Where the Hessian of a lower level can be other than zero, and its entries from a few products."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesda._heuristics import MOST_IN_A_SPARSE_ROW
from bayesda.forward._jacobian import colour_columns
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._sparsity import TooDense, sparsity

STATE = -1  # the place of a run's state, which is not in the flat vector
_SPARE_ENTRIES = 4  # on the way, values may depend on this many times more than the result does


@dataclass(frozen=True)
class Pattern:
    """The entries of a symmetric matrix, by column and then by row, on some `places` of the flat vector."""

    places: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    groups: np.ndarray  # for each column; those of one group share no row, so one product finds them all
    members: np.ndarray  # for each column, which of the independent blocks it is in

    @property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def member_sizes(self) -> np.ndarray:
        return np.bincount(self.members)

    def flat(self, own: np.ndarray, size: int) -> np.ndarray:
        """Put a value for each column in its place of a flat vector."""
        flat = np.zeros(size + 1, own.dtype)
        flat[self.places] = own
        return flat[:-1]

    def entries(self, product: Callable[[np.ndarray], np.ndarray], widths: np.ndarray, size: int) -> np.ndarray:
        """Return a matrix's entries from one product for each group, with a direction of these widths."""
        directions = (self.flat(widths * (self.groups == group), size) for group in range(self.group_count))
        images = np.array([product(direction)[self.places] for direction in directions])
        return images[self.groups[self.columns], self.rows] / widths[self.columns]


def dependence(procedure: Procedure, places: np.ndarray, smooth: bool = True) -> sparse.csr_array | None:
    """Return which of these places of its first argument each number of its last depends on; None if on too many."""
    vector, *_, result = procedure.arguments
    try:
        return sparsity(procedure, vector, result, places, _SPARE_ENTRIES * MOST_IN_A_SPARSE_ROW * vector.size, smooth)
    except TooDense:
        return None


def pattern_of(found: sparse.csr_array, places: np.ndarray) -> Pattern | None:
    """Make a square dependence symmetric, and group its columns. Return None if a row is too full."""
    matrix = sparse.csr_array(found + found.T + sparse.eye_array(places.size, dtype=bool)).sorted_indices()
    if np.diff(matrix.indptr).max() > MOST_IN_A_SPARSE_ROW:
        return None
    columns, rows = (indices.astype(np.int64) for indices in matrix.tocoo().coords)
    return Pattern(places, rows, columns, colour_columns(matrix), connected_components(matrix, directed=False)[1])
