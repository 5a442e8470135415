"""Covariances that are given number by number."""

from typing import Any

import numpy as np
import scipy.sparse

from bayesda.cov.base import Covariance, as_covariance, finite, same_field
from bayesda.errors import InputError


class Diagonal(Covariance):
    """Independent errors: B = diag(sd²).

    Parameters
    ----------
    sd : array_like
        The standard deviations, in the shape of the field. In a `Background`, one number serves for all.
    """

    def __init__(self, sd: Any) -> None:
        self.sd = finite(sd, "sd")
        if (self.sd < 0).any():
            raise InputError(f"A standard deviation cannot be negative, but sd holds {self.sd.min():g}.")
        super().__init__(scipy.sparse.diags_array(self.sd.ravel()), self.sd.shape, like=sd)


def covariance_for(cov: Any, shape: tuple[int, ...], what: str) -> Covariance:
    """`cov`, checked against the shape of a field; one standard deviation is spread over all of it."""
    covariance = as_covariance(cov)
    if isinstance(covariance, Diagonal) and covariance.field_shape == ():
        return Diagonal(np.broadcast_to(covariance.sd, shape))
    if not same_field(shape, covariance.field_shape):
        raise InputError(
            f"{what} has shape {shape}, but its covariance is for a field of shape {covariance.field_shape}. "
            "Build both on the same grid, with the axes in the same order."
        )
    return covariance


class Dense(Covariance):
    """A symmetric, positive semi-definite matrix.

    Parameters
    ----------
    matrix : array_like, shape (n, n)
    """

    def __init__(self, matrix: Any) -> None:
        matrix = symmetric(matrix, "The covariance matrix")
        # The root is taken of the correlations, so that variables in small units keep their accuracy.
        sd = np.sqrt(np.abs(np.diag(matrix)))
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = eigenpairs(matrix / np.outer(unit, unit), "The covariance matrix")
        self.root = sd[:, None] * ((vectors * np.sqrt(values)) @ vectors.T)
        super().__init__(self.root)


def symmetric(matrix: Any, what: str) -> np.ndarray:
    matrix = finite(matrix, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{what} must be square, but has shape {matrix.shape}.")
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if (np.abs(matrix - matrix.T) > 1e-6 * scale).any():
        raise InputError(f"{what} is not symmetric. If it is a square root U, give U @ U.T.")
    return (matrix + matrix.T) / 2


def eigenpairs(matrix: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, largest first, and eigenvectors of a matrix that must be positive semi-definite."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-7 * np.abs(values).max():
        raise InputError(
            f"{what} is not positive semi-definite: its correlations have an eigenvalue of {values[0]:.3g}. "
            "Check the formula, or set the negative eigenvalues to zero."
        )
    return values.clip(0)[::-1], vectors[:, ::-1]
