"""Correlations in depth, through their eigenvectors."""

from typing import Any

import numpy as np
import xarray as xr

from bayesda._checks import finite, require_count, require_positive
from bayesda.cov._base import Covariance
from bayesda.cov._explicit import require_dense
from bayesda.errors import InputError


def _axis(values: Any, what: str) -> tuple[np.ndarray, xr.DataArray | None]:
    numbers = finite(values, what)
    if numbers.ndim != 1 or not numbers.size:
        raise InputError(f"{what} must be a flat list of numbers, but has shape {numbers.shape}.")
    require_dense(numbers.size, what)
    return np.abs(numbers[:, None] - numbers), values if isinstance(values, xr.DataArray) else None


def _modes(matrix: np.ndarray) -> np.ndarray:
    """Eigenvectors scaled by the roots of their eigenvalues, largest first; negative ones are set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0)))[:, ::-1]


class Vertical(Covariance):
    """The leading modes of a vertical correlation: U = N E √Λ, where N restores the unit diagonal.

    With `levels` and `k`, the correlation is 1 / (1 + k (z_i - z_j)²). With `samples`, it is theirs. With all
    three it is a localisation, |R_model ∘ R_sample|^power, made positive semi-definite.

    Parameters
    ----------
    levels : array_like, optional
    k : float, optional
    samples : array_like, shape (..., levels), optional
    share : float
        Keep the fewest modes that explain this share of the variance.
    modes : int, optional
        Or keep this many.
    power : float

    Attributes
    ----------
    explained : float
        The share of variance that the kept modes explain.
    """

    def __init__(
        self,
        levels: Any = None,
        k: float | None = None,
        *,
        samples: Any = None,
        share: float = 1.0,
        modes: int | None = None,
        power: float = 0.5,
    ) -> None:
        if (levels is None and (k is not None or samples is None)) or (k is None and samples is None):
            raise InputError("Give levels and k, or samples, or all three.")
        if not 0 < share <= 1:
            raise InputError(f"share must lie in (0, 1], but is {share}.")
        require_positive("power", power)
        distances, like = (None, None) if levels is None else _axis(levels, "levels")
        matrices = []
        if k is not None and distances is not None:
            require_positive("k", k)
            matrices.append(1 / (1 + k * distances**2))
        if samples is not None:
            profiles = finite(samples, "samples")
            profiles = profiles.reshape(-1, profiles.shape[-1])
            if not np.ptp(profiles, axis=0).all() or (distances is not None and profiles.shape[1] != len(distances)):
                raise InputError("samples must have the levels as their last axis, and vary at every level.")
            require_dense(profiles.shape[1], "levels")
            matrices.append(np.atleast_2d(np.corrcoef(profiles.T)))
        root = _modes(matrices[0] if len(matrices) == 1 else np.abs(matrices[0] * matrices[1]) ** power)
        explained = np.cumsum((root**2).sum(axis=0)) / (root**2).sum()
        count = int(np.searchsorted(explained, share - 1e-13)) + 1 if modes is None else modes
        require_count("modes", count)
        lengths = np.linalg.norm(root[:, :count], axis=1, keepdims=True)
        if count > len(root) or lengths.min() < 1e-8:
            raise InputError(
                f"{count} modes cannot describe all {len(root)} levels. Keep more, and at most one a level."
            )
        self.explained = float(explained[count - 1])
        super().__init__(root[:, :count] / lengths, like=like)
