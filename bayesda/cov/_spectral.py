"""Homogeneous correlations, which are diagonal in Fourier modes or in spherical harmonics."""

import functools
import itertools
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

_MOST_IMAGES = 30  # on either side, in one dimension; that is divided by the square of the number of axes
_IMAGES_FOR_A_TENSOR = 12  # likewise, but they are summed at every gradient
_WHITE_SHARE = 1e-13  # of a spectrum's peak; it keeps the root of rounding errors from making the gradient rough


def _amplitudes(spectrum: Rows, weights: np.ndarray, total: float) -> Rows:
    """Return the roots of a spectrum, once its weighted sum is made `total`."""
    if isinstance(spectrum, Variable):
        spectrum = pt.maximum(spectrum, 0) + _WHITE_SHARE * spectrum[0]
    else:
        spectrum = spectrum.clip(0)
    return np.sqrt(spectrum * total / (weights * spectrum).sum())


def _wrapped(kind: str, offsets: Sequence[np.ndarray], grid: Sequence[int], cells: Sequence[Setting]) -> Rows:
    """Return the correlation at these offsets, summed over its periodic images. `cells` are sizes over lengths."""
    if kind == "gaussian" and len(grid) > 1:
        return math.prod(_wrapped(kind, [k], [n], [cell]) for k, n, cell in zip(offsets, grid, cells, strict=True))
    far, distances = 8 if kind == "gaussian" else 32, []
    for k, n, cell in zip(offsets, grid, cells, strict=True):
        if isinstance(cell, Variable):
            count = max(_IMAGES_FOR_A_TENSOR // len(grid) ** 2, 1)
        else:
            count = int(min(far / (cell * n) + 0.5, _MOST_IMAGES // len(grid) ** 2))
        distances.append([k + image * n for image in range(-count, count + 1)])
    function, images = correlation_function(kind), itertools.product(*distances)
    if not any(isinstance(cell, Variable) for cell in cells):
        return sum(function(np.sqrt(sum((k * c) ** 2 for k, c in zip(own, cells, strict=True)))) for own in images)
    squares = sum(np.square(k) * c**2 for k, c in zip(zip(*images, strict=True), cells, strict=True))
    return function(pt.sqrt(squares + 1e-300)).sum(axis=0)  # the root of zero has no gradient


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

        # The correlation is even along each axis, so half of each gives it all.
        halves = np.ix_(*(np.arange(n // 2 + 1) for n in grid))
        values = _wrapped(kind, halves, grid, [step / own for step, own in zip(steps, lengths, strict=True)])
        values = values.ravel()[np.ravel_multi_index(np.ix_(*waves), [n // 2 + 1 for n in grid])]
        amplitudes = _amplitudes(hartley(values[None], axes).ravel()[kept], np.ones(1), is_kept.size)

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
        amplitudes = _amplitudes(spectrum, 2 * degrees + 1, 4 * np.pi)[np.nonzero(is_kept)[1]]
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
