"""Where the Hessian of a lower level can be other than zero, read from the loops of the compiled gradient."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesda._heuristics import LARGEST_MEMBER, MOST_IN_A_SPARSE_ROW
from bayesda.density._compiled import lower_groups
from bayesda.density._density import Density
from bayesda.forward._jacobian import colour_columns
from bayesda.kernels._graphs import building_graphs
from bayesda.kernels._sparsity import TooDense, sparsity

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


def hessian_pattern(density: Density, places: np.ndarray) -> Pattern | None:
    """Return None if it is not sparse."""
    graph, most = density.graph, _SPARE_ENTRIES * MOST_IN_A_SPARSE_ROW * density.size
    with building_graphs():
        coordinates = dict(zip(graph.coordinates, graph.shapes, strict=True))
        procedure = lower_groups([coordinates, density.data_group], [graph.gradient], density.data).procedure
    x, _, gradient = procedure.arguments
    try:
        found = sparsity(procedure, x, gradient, places, most)[places][:, places]
    except TooDense:
        return None
    matrix = sparse.csr_array(found + found.T + sparse.eye_array(places.size, dtype=bool)).sorted_indices()
    fullest, is_standard = np.diff(matrix.indptr).max(), graph.mask(lambda term: term.standard)[places].all()
    is_a_field = is_standard and fullest > max(LARGEST_MEMBER, places.size / 2)  # whose data's part may have a low rank
    if fullest > MOST_IN_A_SPARSE_ROW or is_a_field:
        return None
    columns, rows = (indices.astype(np.int64) for indices in matrix.tocoo().coords)
    return Pattern(places, rows, columns, colour_columns(matrix), connected_components(matrix, directed=False)[1])
