"""The Gaussian whose gradients best match those at a chain's draws (Seyboldt, Carlson and Carpenter).

Its covariance Σ solves Σ G Σ = X, where X and G are the covariances of the draws and of the gradients. For a Gaussian
target that is exact however the draws fell, so a short history does no harm to a good start.
"""

import numpy as np

from bayesda.variational._gaussian import Gaussian

_NOTABLE = 1.15  # a stretch nearer to one is not worth its cost in each step
_MOST_RANK = 100


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(1e-12 * values[-1]) ** exponent) @ vectors.T


def fit_metric(positions: np.ndarray, gradients: np.ndarray, earlier: Gaussian) -> Gaussian:
    """A diagonal, and then a correction in the span of the draws, which is dense if they outnumber the unknowns."""
    count, n = positions.shape
    spread, steepness = positions.std(axis=0), gradients.std(axis=0)
    if not (spread > 0).all():
        return earlier
    scale = np.where(steepness * spread > 1e-3, np.sqrt(spread / steepness.clip(1e-300)), spread)
    draws, slopes = (positions - positions.mean(axis=0)) / scale, (gradients - gradients.mean(axis=0)) * scale
    basis = np.eye(n) if n <= 2 * count else np.linalg.qr(np.concatenate([draws, slopes]).T)[0]
    # With few draws for the unknowns, the gradients' noise would pass for narrow directions.
    prior_draws = max(0.3 * n * min(1, (n / count) ** 2), 1e-3) * np.eye(basis.shape[1])
    of_draws, of_slopes = ((rows @ basis).T @ (rows @ basis) + prior_draws for rows in (draws, slopes))
    root, inverse_root = _power(of_slopes, 0.5), _power(of_slopes, -0.5)
    values, vectors = np.linalg.eigh(inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root)
    stretch = np.sqrt(values.clip(1e-12))
    notable = np.argsort(-np.abs(np.log(stretch)))[:_MOST_RANK]
    notable = notable[np.abs(np.log(stretch[notable])) > np.log(_NOTABLE) * (n > 16) * (1 + (n > count))]
    shape = Gaussian(np.zeros(n), scale, np.ascontiguousarray((basis @ vectors[:, notable]).T), stretch[notable])
    mean = positions.mean(axis=0) + shape.spread(shape.spread_transposed(gradients.mean(axis=0)))
    return Gaussian(mean, scale, shape.vectors, shape.stretch)
