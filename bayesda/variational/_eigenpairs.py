"""The leading eigenpairs of a symmetric operator whose rank is not known."""

from collections.abc import Callable

import numpy as np

from bayesda._checks import require_feasible

_NEGLIGIBLE = 1e-5  # a sum of neglected eigenvalues, and so a relative error in any variance
_BLOCK = 16


def leading_eigenpairs(
    apply: Callable[[np.ndarray], np.ndarray], size: int, rank: int, definite: bool, negligible: float = _NEGLIGIBLE
) -> tuple[np.ndarray, np.ndarray, float]:
    """Eigenvalues and eigenvectors (as rows) of a symmetric operator, and the sum of those left out.

    A block Krylov space grows until a random probe finds nothing more, which ARPACK, needing the rank in
    advance, cannot do. Nyström's formula then uses every product, so a definite operator of rank k is
    recovered from little more than k of them.
    """
    rng = np.random.default_rng(0)
    rank = min(rank, size)
    require_feasible(f"A rank of {rank:,} for {size:,} unknowns", "Lower rank.", floats=2 * int(rank) * int(size))
    basis, images = np.empty((rank, size)), np.empty((rank, size))
    probes = rng.normal(size=(2, size))
    probe_images = np.array([apply(probe) for probe in probes])
    count, block = 0, probe_images
    while True:
        block = np.concatenate([block[: _BLOCK - 2], rng.normal(size=(_BLOCK, size))])[: min(_BLOCK, rank - count)]
        for _ in range(2):
            # The noise replaces what the space already holds by a new direction.
            block = block + 1e-10 * np.abs(block).max(initial=1e-100) * rng.normal(size=block.shape)
            block = np.linalg.qr((block - (block @ basis[:count].T) @ basis[:count]).T)[0].T
        new = slice(count, count + len(block))
        basis[new], images[new] = block, [apply(vector) for vector in block]
        count, block = new.stop, images[new][::-1]
        inner = basis[:count] @ images[:count].T
        values, vectors = np.linalg.eigh((inner + inner.T) / 2)
        if definite:
            kept = values > 1e-13 * max(values[-1], 1e-30)
            mixing = (vectors[:, kept] / np.sqrt(values[kept])).T
            explained = ((mixing @ (images[:count] @ probes.T)) ** 2).sum(axis=0)
            neglected = float(np.abs((probes * probe_images).sum(axis=1) - explained).mean())
        else:
            left = probe_images - (probes @ basis[:count].T) @ inner @ basis[:count]
            neglected = float(np.sqrt((left**2).sum(axis=1).mean()))
        if count == rank or neglected < negligible:
            break
    neglected = 0.0 if count == size else neglected
    if not definite:
        return values, vectors.T @ basis[:count], neglected
    _, singular, rows = np.linalg.svd(mixing @ images[:count], full_matrices=False)
    return singular**2, rows, neglected
