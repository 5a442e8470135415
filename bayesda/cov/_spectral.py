"""Homogeneous correlations, which are diagonal in Fourier modes or in spherical harmonics."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.fft
import xarray as xr
from pytensor.graph import Variable
from scipy.special import legendre_p_all, roots_legendre, sph_legendre_p_all

from bayesda._checks import finite, require_count, require_feasible, require_positive
from bayesda._grids import EARTH_RADIUS, require_grid
from bayesda.cov._base import Covariance
from bayesda.cov._grids import per_axis
from bayesda.cov._roots import Root, Rows, Setting, count_of, hartley, spread
from bayesda.cov._settings import Resolved, lengths_on, positive, within
from bayesda.cov._shapes import correlation_function
from bayesda.errors import InputError

_WHITE_SHARE = 1e-13  # of a spectrum's peak; it keeps the root of rounding errors from making the gradient rough
# SOAR and the exponential are Gaussians of variance 2 u ℓ², mixed over a Gamma distribution of u with these shapes.
_GAMMA_SHAPES = {"exponential": 0.5, "soar": 1.5}
_LOG_STEP, _LARGEST_U, _SMALLEST_U = 0.33, 40.0, 1e-11  # the trapezoidal rule then errs by 1e-10, up to 30,000 cells
_WIDE, _LAGS = 1.2, 9  # in cells. A narrower Gaussian's lags, and a wider one's aliases, leave out less than 1e-12
_LEAST_EXPONENT = -200.0  # it keeps products from underflow, and their roots from an infinite slope


def _mixture(kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances, over the length's square, and the weights of Gaussians that sum to a correlation."""
    if kind == "gaussian":
        return np.ones(1), np.ones(1)
    u, shape = np.exp(np.arange(np.log(_LARGEST_U), np.log(_SMALLEST_U), -_LOG_STEP)), _GAMMA_SHAPES[kind]
    weights = _LOG_STEP * u**shape * np.exp(-u) / math.gamma(shape)
    return 2 * u, np.append(weights[:-1], 1 - weights[:-1].sum())  # on the grid, all the narrower ones are alike


def _gaussian_spectra(variances: Rows, size: int) -> Rows:
    """Return the first half of the spectrum of each Gaussian, summed over its images. `variances` are in cells."""
    library, variances = pt if isinstance(variances, Variable) else np, variances[:, None]
    frequencies, lags = np.arange(size // 2 + 1) / size, np.arange(_LAGS + 1)

    def decay(exponent: Rows) -> Rows:
        return library.exp(library.maximum(exponent, _LEAST_EXPONENT))

    waves = np.where(lags, 2, 1)[:, None] * np.cos(2 * np.pi * np.outer(lags, frequencies))
    by_lags = decay(-(lags**2) / (2 * variances)) @ waves
    by_aliases = sum(decay(-2 * (np.pi * alias) ** 2 * variances) for alias in (frequencies, 1 - frequencies))
    return library.where(variances < _WIDE**2, by_lags, np.sqrt(2 * np.pi * variances) * by_aliases)


def _spectrum(kind: str, grid: Sequence[int], cells: Sequence[Setting]) -> Rows:
    """Return, flat, the first half along each axis of a correlation's spectrum, for lengths of so many `cells`."""
    variances, weights = _mixture(kind)
    *first, last = (_gaussian_spectra(variances * own**2, size) for own, size in zip(cells, grid, strict=True))
    product = weights[:, None]
    for spectra in first:
        product = (product[:, :, None] * spectra[:, None, :]).reshape((weights.size, -1))
    return (product.T @ last).ravel()


class Spectral(Covariance):
    """A correlation on a periodic grid, by FFT: U = H diag(√λ), and Uᵀ = diag(√λ) H.

    H is the Hartley transform, and λ the spectrum of the correlation function summed over its periodic images.

    Parameters
    ----------
    shape : tuple of int, or an xarray.DataArray of that shape
    spacing : float, or a tuple with one for each axis
    length : float or tensor, or a tuple with one for each axis
    kind : {"gaussian", "soar", "exponential"}
        exp(-r²/2ℓ²), (1 + r/ℓ) exp(-r/ℓ), or exp(-r/ℓ).
    truncation : int, or a tuple with one for each axis, optional
        The highest wavenumber to keep, which shortens the control vector. The diagonal is 1 all the same.
    """

    def __init__(
        self, shape: Any, spacing: Any, length: Any, kind: str = "gaussian", *, truncation: Any = None
    ) -> None:
        grid = shape.shape if isinstance(shape, xr.DataArray) else tuple(np.atleast_1d(shape).tolist())
        steps = per_axis(spacing, len(grid), "spacing")
        cuts = per_axis(max(grid) if truncation is None else truncation, len(grid), "truncation")
        for size, step, cut in zip(grid, steps, cuts, strict=True):
            require_count("shape", size)
            require_positive("spacing", step)
            require_count("truncation", cut, 0)
        require_grid(grid, fields=5)
        correlation_function(kind)
        lengths = lengths_on(length, steps, np.multiply(steps, grid).tolist())
        waves = [np.abs(np.rint(scipy.fft.fftfreq(n, 1 / n))).astype(int) for n in grid]
        is_kept = functools.reduce(np.logical_and.outer, map(np.less_equal, waves, cuts)).ravel()
        kept, axes = np.flatnonzero(is_kept), tuple(range(1, len(grid) + 1))

        halves = _spectrum(kind, grid, [own / step for step, own in zip(steps, lengths, strict=True)])
        spectrum = halves[np.ravel_multi_index(np.ix_(*waves), [n // 2 + 1 for n in grid]).ravel()[kept]]
        amplitudes = np.sqrt(spectrum * is_kept.size / spectrum.sum())

        def apply(v: Rows) -> Rows:
            coefficients = amplitudes * v if is_kept.all() else spread(amplitudes * v, kept, is_kept.size)
            return hartley(coefficients.reshape((count_of(v), *grid)), axes)

        def transposed(x: np.ndarray) -> np.ndarray:
            return amplitudes * hartley(x.reshape(-1, *grid), axes).reshape(len(x), -1)[:, kept]

        super().__init__(Root((is_kept.size, kept.size), apply, transposed, uses=lengths), grid, like=shape)


class Spherical(Covariance):
    """An isotropic correlation on the globe: U = Y diag(√λ_n), for real spherical harmonics Y, and Uᵀ likewise.

    Distance is along the chord, which keeps every kind positive definite. The control has (truncation + 1)²
    elements, and the diagonal is 1 at any truncation.

    Parameters
    ----------
    lat, lon : array_like or xarray.DataArray
        The grid's coordinates, in degrees.
    length : float or tensor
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
        length: Setting,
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
        length, shortest = positive("length", length), 0.25 * radius / max(top, 1)
        if isinstance(length, Variable):
            length = within(length, Resolved(shortest, np.pi * radius))
        elif length < shortest:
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
        degrees = np.arange(top + 1)
        spectrum = (legendre_p_all(top, np.cos(angle))[0] * np.sin(angle) * weights) @ values
        is_kept = np.stack([degrees >= degrees[:, None], (degrees >= degrees[:, None]) & (degrees[:, None] > 0)], -1)
        spectrum = (spectrum + abs(spectrum)) / 2 + isinstance(length, Variable) * _WHITE_SHARE * spectrum[0]
        amplitudes = np.sqrt(4 * np.pi * spectrum / ((2 * degrees + 1) * spectrum).sum())[np.nonzero(is_kept)[1]]
        harmonics = sph_legendre_p_all(top, top, np.radians(90 - latitude))[0][:, : top + 1]
        legendre = np.ascontiguousarray(harmonics.transpose(1, 2, 0))  # by order, latitude and degree
        phases = np.outer(degrees, np.radians(longitude))
        waves = np.stack([np.cos(phases), np.sin(phases)], axis=1) * np.where(degrees, np.sqrt(2), 1)[:, None, None]
        waves, shape = waves.reshape(-1, longitude.size), (latitude.size, longitude.size)

        def apply(v: Rows) -> Rows:
            count = count_of(v)
            coefficients = spread(amplitudes * v, np.flatnonzero(is_kept), is_kept.size)
            coefficients = coefficients.reshape((count, *is_kept.shape))  # by order, degree, and cosine or sine
            by_order = legendre @ coefficients.transpose(1, 2, 0, 3).reshape((top + 1, top + 1, 2 * count))
            by_latitude = by_order.reshape((top + 1, shape[0], count, 2)).transpose(2, 1, 0, 3)
            return by_latitude.reshape((count * shape[0], len(waves))) @ waves

        def transposed(x: np.ndarray) -> np.ndarray:
            by_latitude = (x.reshape(-1, shape[1]) @ waves.T).reshape(len(x), shape[0], top + 1, 2)
            coefficients = legendre.mT @ by_latitude.transpose(2, 1, 0, 3).reshape(top + 1, shape[0], -1)
            return amplitudes * coefficients.reshape(top + 1, top + 1, -1, 2).transpose(2, 0, 1, 3)[:, is_kept]

        like = xr.DataArray(np.broadcast_to(0.0, shape), {"lat": latitude, "lon": longitude}, ("lat", "lon"))
        super().__init__(Root((math.prod(shape), (top + 1) ** 2), apply, transposed, uses=[length]), shape, like=like)
