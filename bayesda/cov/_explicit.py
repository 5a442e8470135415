"""Covariances that are given number by number."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda._checks import finite, require_feasible
from bayesda.cov._base import Covariance, as_covariance, same_field
from bayesda.cov._roots import identity, scaled
from bayesda.cov._settings import present_sd, standard_deviations
from bayesda.errors import InputError


class Diagonal(Covariance):
    """Independent errors: B = diag(sd²).

    Parameters
    ----------
    sd : array_like or tensor
        The standard deviations, in the shape of the field. In a `Background`, one number serves for all.

    Attributes
    ----------
    sd : ndarray or tensor
    """

    def __init__(self, sd: Any) -> None:
        sd = standard_deviations(sd)
        values = finite(present_sd(sd), "sd")
        self.sd = sd if isinstance(sd, Variable) else values
        super().__init__(scaled(self.sd.ravel(), identity(values.size)), values.shape, like=sd)


def covariance_for(cov: Any, shape: tuple[int, ...], what: str) -> Covariance:
    """`cov`, checked against the shape of a field; one standard deviation is spread over all of it."""
    covariance = as_covariance(cov)
    if isinstance(covariance, Diagonal) and covariance.field_shape == ():
        return Diagonal((pt if isinstance(covariance.sd, Variable) else np).broadcast_to(covariance.sd, shape))
    if not same_field(shape, covariance.field_shape):
        raise InputError(
            f"{what} has shape {shape}, but its covariance is for a field of shape {covariance.field_shape}. "
            "Build both on the same grid, with the axes in the same order."
        )
    return covariance


def require_dense(size: int, what: str) -> None:
    """Refuse a matrix that cannot be decomposed, which takes five of its size."""
    remedy = "Use fewer, or a covariance that needs no matrix, such as Diffusion or Spectral."
    require_feasible(f"A dense covariance of {size:,} {what}", remedy, floats=5 * int(size) ** 2)


def require_symmetric(matrix: np.ndarray) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"The covariance matrix must be square, but has shape {matrix.shape}.")
    sd = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(sd, sd)).any():
        raise InputError("The covariance matrix is not symmetric. If it is a square root U, give U @ U.T.")


class Dense(Covariance):
    """A symmetric, positive semi-definite matrix.

    Parameters
    ----------
    matrix : array_like, shape (n, n)
    """

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, np.ndarray) and matrix.ndim == 2:
            require_dense(min(matrix.shape), "rows")
        matrix = finite(matrix, "The covariance matrix")
        require_symmetric(matrix)
        sd = np.sqrt(np.abs(np.diag(matrix)))
        # The root is taken of the correlations, so that variables in small units keep their accuracy.
        unit = np.where(sd > 0, sd, 1.0)
        super().__init__(sd[:, None] * symmetric_root((matrix + matrix.T) / 2 / np.outer(unit, unit)))


def symmetric_root(correlations: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(correlations)
    if values[0] < -1e-7 * np.abs(values).max():
        raise InputError(
            "The covariance matrix is not positive semi-definite: its correlations have an eigenvalue of "
            f"{values[0]:.3g}. Check the formula, or set the negative eigenvalues to zero."
        )
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
