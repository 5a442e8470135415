"""How fast the fastest disturbance of a steady state grows, from the spectrum of its Jacobian."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, eigs, splu

from bayesda.forward._jacobian import Jacobian
from bayesda.kernels._abi import OK, Kernel
from bayesda.kernels._callbacks import array_kernel

_LARGEST_DENSE = 400  # a larger block is searched iteratively, which can miss a fast oscillation that barely grows
_SLOWEST_MODES = 10
_POWERS = 50  # over which growth is measured
_LASTING = np.log(1e60)  # a stable system may amplify a disturbance for a while, but not by so much
_DOUBT = 1e-13  # of an eigenvalue, beside the norm of its block. What is conserved gives a zero, but for rounding.


def _growth(eigenvalues: np.ndarray, discrete: bool) -> np.ndarray:
    """For a map, the matrix is that of the change in a step."""
    return np.abs(1 + eigenvalues) - 1 - _DOUBT if discrete else eigenvalues.real


def _dense_growth(block: np.ndarray, discrete: bool) -> float:
    balanced = linalg.matrix_balance(block, permute=False)[0]
    eigenvalues, left, right = linalg.eig(balanced, left=True)
    sensitivity = 1 / np.abs(np.vecdot(left.T, right.T)).clip(_DOUBT**0.5)
    return float((_growth(eigenvalues, discrete) - _DOUBT * np.linalg.norm(balanced, 1) * sensitivity).max())


def _amplification(apply: Callable[[np.ndarray], np.ndarray], n: int) -> float:
    """Return the logarithm of what a map multiplies a disturbance by in the long run, or zero if that is little."""
    vector, total = np.random.default_rng(0).uniform(-1, 2, n), 0.0
    while total < _LASTING:
        before = np.linalg.norm(vector)
        for _ in range(_POWERS):
            vector = apply(vector) if np.abs(vector).max() < 1e100 else vector
        growth = np.log(np.linalg.norm(vector) / before + 1e-300)
        if not growth > 0.1:
            return 0.0
        vector, total = vector / np.linalg.norm(vector), total + growth
    return growth / _POWERS


def _sparse_growth(block: sparse.csc_array, discrete: bool) -> float:
    """Find the slowest modes; and, at each faster rate σ, any that Cayley's transform (σ - J)⁻¹ (σ + J) amplifies."""
    n, identity = block.shape[0], sparse.eye_array(block.shape[0], format="csc")
    fastest = np.abs(block.diagonal()).max() or np.abs(block).max()
    doubt, start = 100 * _DOUBT * fastest, np.random.default_rng(0).uniform(-1, 2, n)
    try:
        slow = eigs(block, _SLOWEST_MODES, sigma=doubt, v0=start, tol=1e-8, maxiter=20, return_eigenvectors=False)
    except ArpackNoConvergence as partial:
        slow = partial.eigenvalues
    rate = float((_growth(slow, discrete) - doubt - 1e-7 * np.abs(slow)).max(initial=0))
    if discrete:
        return rate or _amplification((identity + block).dot, n)
    shift = 1.1 * fastest
    while not rate and shift > np.abs(slow).max(initial=doubt) / 10:
        solve = splu(shift * identity - block).solve
        rate = shift / 2 * _amplification(lambda v, solve=solve, shift=shift: 2 * shift * solve(v) - v, n)  # type: ignore[misc]
        shift /= 10
    return rate


def fastest_growth(entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, n: int, discrete: bool) -> float:
    """Return zero if nothing grows by more than rounding could explain.

    Each set of elements that all act on one another is judged by itself, so a slow one is not lost beside a fast one.
    """
    if n <= _LARGEST_DENSE:
        dense = np.zeros((n, n))
        dense[rows, columns] = entries
        if _growth(np.linalg.eigvals(dense), discrete).max() <= 0:
            return 0.0
    acts = entries != 0
    matrix = sparse.csr_array((entries[acts], (rows[acts], columns[acts])), (n, n))
    labels = connected_components(matrix, connection="strong")[1]
    sizes = np.bincount(labels)
    rates = [_growth(matrix.diagonal()[sizes[labels] == 1], discrete).max(initial=0)]
    for members in (np.flatnonzero(labels == label) for label in np.flatnonzero(sizes > 1)):
        if members.size > _LARGEST_DENSE:
            rates.append(_sparse_growth(matrix[members][:, members].tocsc(), discrete))
        else:
            block = dense[np.ix_(members, members)] if n <= _LARGEST_DENSE else matrix[members][:, members].toarray()
            rates.append(_dense_growth(block, discrete))
    return float(max(rates))


def growth_kernel(jacobian: Jacobian, discrete: bool) -> Kernel:
    """``(values, counts, rate)``: the growth among the elements for which `counts` is not zero."""
    rows, columns, n = jacobian.pattern.row, jacobian.pattern.col, jacobian.pattern.shape[0]

    def find(values: np.ndarray, counts: np.ndarray, rate: np.ndarray) -> int:
        entries = values[jacobian.sources]
        kept = np.isfinite(entries) & (counts[rows] != 0) & (counts[columns] != 0)
        rate[...] = fastest_growth(np.where(kept, entries, 0.0), rows, columns, n, discrete)
        return OK

    return array_kernel(find, [(jacobian.value_count,), (n,), ()])
