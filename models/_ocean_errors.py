"""Background errors of a stratified ocean, as a few vertical patterns that each have a map of amplitudes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from bayesda import cov
from bayesda.dynamics import PrimitiveEquations


class Pattern(NamedTuple):
    """What one standard deviation does to temperature and to salinity, and its correlation in the horizontal."""

    temperature: Any
    salinity: Any
    correlation: cov.Covariance


def heave(sea: PrimitiveEquations, state: np.ndarray, mixed_layer: float) -> np.ndarray:
    """The change of temperature and of salinity when the water below the mixed layer sinks by a metre."""
    z, fields = sea.heights, sea.split(state)
    sinking = (1 - np.exp(-((z / mixed_layer) ** 2))) * (1 - z / z[0])
    slopes = [np.gradient(fields[name], axis=0) / np.gradient(z, axis=0) for name in ("temperature", "salinity")]
    return np.array(slopes) * sinking


def covariance(sea: PrimitiveEquations, balance: cov.Balance, patterns: Sequence[Pattern]) -> cov.Covariance:
    """Sea level and the currents follow from the balance."""
    cells, columns = np.arange(sea.mask.size), []
    for pattern in patterns:
        change = (sea.join(pattern.temperature, pattern.salinity) * sea.mask).ravel()
        kept = np.abs(change) > 1e-4 * np.abs(change).max()
        columns.append(
            sparse.coo_array(
                (change[kept], (cells[kept], cells[kept] % sea.mask[0].size)), (cells.size, sea.mask[0].size)
            )
        )
    maps = cov.Blocks([pattern.correlation for pattern in patterns])
    return cov.Covariance(balance @ aslinearoperator(sparse.hstack(columns, format="csr")) @ maps.sqrt, sea.mask.shape)
