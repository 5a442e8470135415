"""exp(τ ∇²) on a stack of masked two-dimensional slabs, with no flux through coasts.

A Chebyshev series of the exponential needs a number of stencil passes that grows with the length scale, where
explicit time steps need its square, and it has no time-stepping error.
"""

from typing import Any

import numpy as np
from scipy.special import ive

from bayesda._grids import open_faces
from bayesda.errors import InputError
from bayesda.kernels._drivers import at, compiled, copy, fill, summing_driver

_TRUNCATION = 1e-11
_LONGEST = 32_000  # cells; SciPy's Bessel function, which gives the weights, is NaN beyond the square of this
# In cells: a slab that fits the cache, and the band of a larger one that all the passes cross while it is there.
_FITS, _BAND = 30_000, 1000


@summing_driver
def _pass(out: Any, b: Any, x: Any, weight: float, factor: float, stencil: Any, width: int, rows: Any) -> None:
    """Clenshaw's recurrence, out = weight x + factor A b - out, on some rows of flat arrays with a rim."""
    centre, east, north = stencil
    for i in range(rows[0] * width + 1, rows[1] * width - 1):
        along = east[i] * b[i + 1] + east[i - 1] * b[i - 1]
        across = north[i] * b[i + width] + north[i - width] * b[i - width]
        out[i] = weight * x[i] + factor * (centre[i] * b[i] + along + across) - out[i]
    for j in range(rows[0] * width, rows[1] * width, width):
        out[j], out[j + width - 1] = out[j + width - 2], out[j + 1]


@compiled
def _series(slabs: Any, weights: Any, stencils: Any, wraps_north: bool, x: Any, pair: Any) -> None:
    """Each pass trails the one before by a row. If the first row needs the last, there is only one band.

    `x` is a slab of zeros with its rim, and `pair` is room for two.
    """
    (_, rows, columns), terms, (centre, east, north) = slabs.shape, len(weights), stencils
    width, size = columns + 2, x.size
    band = rows + terms if wraps_north or size <= _FITS else 1 + _BAND // width
    for s in range(len(slabs)):
        k = s % len(centre)
        stencil = centre[k], east[k], north[k]
        for j in range(rows):
            copy(at(x, (j + 1) * width + 1), slabs[s, j], columns)
        fill(at(pair, 0), 0.0, pair.size)
        for top in range(1, rows + terms, band):
            for done in range(max(0, top - rows), min(terms, top + band - 1)):
                b, term = pair[done % 2], terms - 1 - done
                for i in range(width if wraps_north else 0):
                    b[i], b[size - width + i] = b[size - 2 * width + i], b[width + i]
                span = max(1, top - done), min(rows + 1, top + band - done)
                _pass(pair[1 - done % 2], b, x, weights[term], 2.0 if term else 1.0, stencil, width, span)
        for j in range(rows):
            copy(slabs[s, j], at(pair[terms % 2], (j + 1) * width + 1), columns)


class Smoother:
    """F = L^½ W^-½ = W^-½ exp(S), where S = W^½ (ℓ²/4) ∇² W^-½ is symmetric and W holds the cells' sizes.

    Parameters
    ----------
    water : ndarray of bool, shape (slabs, rows, columns)
    spacings, lengths, periodic
        For the rows and for the columns. A length of zero means no diffusion that way.
    """

    def __init__(
        self, water: np.ndarray, spacings: list[np.ndarray], lengths: list[float], periodic: list[bool]
    ) -> None:
        self.uniform = all((values == values[:1]).all() for values in (water, *spacings))
        water, *spacings = (values[:1] if self.uniform else values for values in (water, *spacings))
        sizes = np.where(water, spacings[0] * spacings[1], 1.0)
        centre, couplings = np.zeros(water.shape), []
        for axis, own, other, length, wraps in zip((1, 2), spacings, spacings[::-1], lengths, periodic, strict=True):
            aspect = (other + np.roll(other, -1, axis)) / (own + np.roll(own, -1, axis))
            conductance = np.where(open_faces(water, axis, wraps), length**2 / 4 * aspect, 0)
            centre -= (conductance + np.roll(conductance, 1, axis)) / sizes
            couplings.append(conductance / np.sqrt(sizes * np.roll(sizes, -1, axis)))
        # The eigenvalues of S lie in [-2 half, 0], and exp(S) = exp(half (A - 1)) for A = I + S / half.
        half = max(-centre.min(), 1e-12)
        if not half <= _LONGEST**2:
            raise InputError(
                f"length is some {np.sqrt(half):.3g} times the smallest spacing, and diffusion cannot reach so far. "
                "Give both in the same unit."
            )
        weights = ive(np.arange(int(10 * np.sqrt(half)) + 30), half)
        self.weights = weights[weights > _TRUNCATION] * 2
        self.weights[0] /= 2
        self.scale, self._wraps_north = water / np.sqrt(sizes), periodic[0]
        rim = ((0, 0), (1, 1), (1, 1))
        self._stencil = [
            np.ascontiguousarray(np.pad(v, rim, "wrap").reshape(len(v), -1))
            for v in (1 + centre / half, couplings[1] / half, couplings[0] / half)
        ]

    def apply(self, slabs: np.ndarray, transposed: bool = False) -> np.ndarray:
        result = np.multiply(slabs, self.scale if transposed else 1.0, order="C")
        size = self._stencil[0].shape[1]
        _series(result, self.weights, tuple(self._stencil), self._wraps_north, np.zeros(size), np.empty((2, size)))
        return result if transposed else np.multiply(result, self.scale, out=result)
