"""Homogeneous correlations, which are diagonal in Fourier modes or in spherical harmonics."""

import itertools
import math
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from scipy.special import legendre_p_all, roots_legendre, sph_legendre_p_all

from bayesda._checks import finite, require_count, require_feasible, require_positive
from bayesda._grids import EARTH_RADIUS, require_grid
from bayesda.cov._base import Covariance, Root
from bayesda.cov._grids import per_axis
from bayesda.cov._shapes import correlation_function
from bayesda.errors import InputError


def _hartley(field: np.ndarray) -> np.ndarray:
    """A real Fourier transform that is orthogonal, symmetric, and so its own inverse."""
    spectrum = scipy.fft.fftn(field, norm="ortho")
    return spectrum.real - spectrum.imag


class Spectral(Covariance):
    """A correlation on a periodic grid, by FFT: U = H diag(√λ), and Uᵀ = diag(√λ) H.

    H is the Hartley transform, and λ the spectrum of the correlation function summed over its periodic images.

    Parameters
    ----------
    shape : tuple of int, or an xarray.DataArray of that shape
    spacing, length : float, or a tuple with one for each axis
    kind : {"gaussian", "soar", "exponential"}
        exp(-r²/2ℓ²), (1 + r/ℓ) exp(-r/ℓ), or exp(-r/ℓ).
    truncation : int, or a tuple with one for each axis, optional
        The highest wavenumber to keep, which shortens the control vector. The diagonal is 1 all the same.
    """

    def __init__(
        self, shape: Any, spacing: Any, length: Any, kind: str = "gaussian", *, truncation: Any = None
    ) -> None:
        grid = shape.shape if isinstance(shape, xr.DataArray) else tuple(np.atleast_1d(shape).tolist())
        steps, lengths = per_axis(spacing, len(grid), "spacing"), per_axis(length, len(grid), "length")
        cuts = per_axis(max(grid) if truncation is None else truncation, len(grid), "truncation")
        for size, step, scale, cut in zip(grid, steps, lengths, cuts, strict=True):
            require_count("shape", size)
            require_positive("spacing", step)
            require_positive("length", scale)
            require_count("truncation", cut, 0)
        require_grid(grid, fields=5)
        function, far = correlation_function(kind), 8 if kind == "gaussian" else 32
        waves = np.meshgrid(*(np.rint(scipy.fft.fftfreq(n, 1 / n)) for n in grid), indexing="ij", sparse=True)
        cells = np.divide(steps, lengths)
        images = [
            range(-count, count + 1)
            for count in np.minimum(far / (cells * grid) + 0.5, 30 // len(grid) ** 2).astype(int)
        ]
        values = sum(
            function(
                np.sqrt(sum(((k + m * n) * cell) ** 2 for k, m, n, cell in zip(waves, image, grid, cells, strict=True)))
            )
            for image in itertools.product(*images)
        )
        self._kept = np.flatnonzero(math.prod(np.abs(k) <= cut for k, cut in zip(waves, cuts, strict=True)))
        spectrum = scipy.fft.fftn(values).real.ravel()[self._kept].clip(0)
        self._amplitudes = np.sqrt(spectrum * math.prod(grid) / spectrum.sum())
        super().__init__(Root((math.prod(grid), self._kept.size), self._apply, self._transposed), grid, like=shape)

    def _apply(self, v: np.ndarray) -> np.ndarray:
        coefficients = np.zeros(self.shape[0])
        coefficients[self._kept] = self._amplitudes * v
        return _hartley(coefficients.reshape(self.field_shape))

    def _transposed(self, x: np.ndarray) -> np.ndarray:
        return self._amplitudes * _hartley(x.reshape(self.field_shape)).ravel()[self._kept]


class Spherical(Covariance):
    """An isotropic correlation on the globe: U = Y diag(√λ_n), for real spherical harmonics Y, and Uᵀ likewise.

    Distance is along the chord, which keeps every kind positive definite. The control has (truncation + 1)²
    elements, and the diagonal is 1 at any truncation.

    Parameters
    ----------
    lat, lon : array_like or xarray.DataArray
        The grid's coordinates, in degrees.
    length : float
        In the units of `radius`.
    kind : {"gaussian", "soar", "exponential"}
    truncation : int, optional
        The highest degree. By default, one less than the number of latitudes.
    radius : float
        The Earth's, in metres, by default.
    """

    def __init__(
        self,
        lat: Any,
        lon: Any,
        length: float,
        kind: str = "gaussian",
        *,
        truncation: int | None = None,
        radius: float = EARTH_RADIUS,
    ) -> None:
        latitude, longitude = finite(lat, "lat"), finite(lon, "lon")
        if latitude.ndim != 1 or longitude.ndim != 1 or np.abs(latitude).max() > 90:
            raise InputError("lat and lon must be flat lists of degrees, latitude first and within ±90.")
        top = latitude.size - 1 if truncation is None else truncation
        require_count("truncation", top, 0)
        require_positive("length", length)
        if length < 0.25 * radius / max(top, 1):
            raise InputError(
                f"A length of {length:g} is too short for degree {top} on a sphere of radius {radius:g}. Give it in "
                "the same unit as radius, or raise truncation."
            )
        require_grid((latitude.size, longitude.size), fields=1)
        require_feasible(
            f"The harmonics to degree {top:,} on {latitude.size:,} latitudes",
            "Lower truncation.",
            floats=(int(top) + 1) ** 2 * max(4 * latitude.size, 8),
        )
        nodes, weights = roots_legendre(8 * top + 64)
        angle = (nodes + 1) * np.pi / 2
        values = correlation_function(kind)(2 * radius * np.sin(angle / 2) / length)
        spectrum = (legendre_p_all(top, np.cos(angle))[0] @ (values * np.sin(angle) * weights)).clip(0)
        degrees = np.arange(top + 1)
        spectrum *= 4 * np.pi / ((2 * degrees + 1) @ spectrum)
        harmonics = sph_legendre_p_all(top, top, np.radians(90 - latitude))[0][:, : top + 1]
        self._legendre = np.ascontiguousarray((harmonics * np.sqrt(spectrum)[:, None, None]).transpose(1, 2, 0))
        self._kept = np.stack(
            [degrees >= degrees[:, None], (degrees >= degrees[:, None]) & (degrees[:, None] > 0)], axis=-1
        )
        phases = np.outer(degrees, np.radians(longitude))
        waves = np.stack([np.cos(phases), np.sin(phases)], axis=1) * np.where(degrees, np.sqrt(2), 1)[:, None, None]
        self._waves, shape = waves.reshape(-1, longitude.size), (latitude.size, longitude.size)
        like = xr.DataArray(np.broadcast_to(0.0, shape), {"lat": latitude, "lon": longitude}, ("lat", "lon"))
        super().__init__(Root((math.prod(shape), (top + 1) ** 2), self._apply, self._transposed), shape, like=like)

    def _apply(self, v: np.ndarray) -> np.ndarray:
        coefficients = np.zeros(self._kept.shape)  # by order, degree, and cosine or sine
        coefficients[self._kept] = v
        return (self._legendre @ coefficients).transpose(1, 0, 2).reshape(self.field_shape[0], -1) @ self._waves

    def _transposed(self, x: np.ndarray) -> np.ndarray:
        by_order = (x.reshape(self.field_shape) @ self._waves.T).reshape(self.field_shape[0], -1, 2)
        return (self._legendre.transpose(0, 2, 1) @ np.ascontiguousarray(by_order.transpose(1, 0, 2)))[self._kept]
