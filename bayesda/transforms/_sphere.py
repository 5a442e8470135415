"""Real spherical harmonics on a grid of latitudes and longitudes.

A transform is two matrix products: with SciPy's Legendre functions, order by order, and with the waves in longitude.
An FFT would save little of the second, since the first takes the same order of time. Between the two, numbers lie by
order, cosine or sine, and latitude.
"""

import functools
from typing import Self, TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from scipy.fft import next_fast_len
from scipy.special import legendre_p_all, roots_legendre, sph_legendre_p_all

from bayesda._checks import finite, require_count, require_feasible, require_positive
from bayesda._grids import EARTH_RADIUS
from bayesda.errors import InputError

Values: TypeAlias = np.ndarray | Variable

_ROUNDED_DEGREES = 1e-3  # coordinates in files are often no better
_WORST_CONDITION = 1e4  # of a fit's normal equations; it is below 10 on Gaussian and regular grids


def _known_shape(values: Values) -> tuple[int | None, ...]:
    return values.shape if isinstance(values, np.ndarray) else values.type.shape


def _checked(values: Values, shape: tuple[int, ...], name: str) -> Values:
    """Return `values`, whose last axes must have `shape`."""
    array = values if isinstance(values, Variable) else finite(values, name)
    found = _known_shape(array)
    leading = len(found) - len(shape)
    if leading < 0 or any(own not in (None, wanted) for own, wanted in zip(found[leading:], shape, strict=True)):
        meaning = "latitude and longitude" if len(shape) == 2 else "one number for each harmonic"
        raise InputError(f"{name} has shape {found}, but must end with {shape}: {meaning}.")
    return pt.specify_shape(array, (*found[:leading], *shape)) if None in found[leading:] else array


def _regrouped(values: Values, count: int, shape: tuple[int, ...]) -> Values:
    """Give the last `count` axes another shape."""
    leading = [length or values.shape[axis] for axis, length in enumerate(_known_shape(values)[:-count])]
    return values.reshape((*leading, *shape))


def _product(left: Values, right: Values) -> Values:
    return pt.matmul(left, right) if isinstance(left, Variable) or isinstance(right, Variable) else left @ right


def _area_weights(lat: np.ndarray) -> np.ndarray:
    """Return the weights that average the most polynomials exactly. On Gauss's latitudes they are Gauss's."""
    weights = np.zeros(1)
    if (np.diff(lat) > 0).all() or (np.diff(lat) < 0).all():
        polynomials = legendre_p_all(lat.size - 1, np.sin(np.radians(lat)))[0]
        weights = np.linalg.lstsq(polynomials, np.eye(lat.size)[0])[0]
    if not (weights > 0).all():
        raise InputError(
            "lat must run in order over the whole globe, as Gaussian or evenly spaced latitudes do, but has "
            f"{lat.size} values from {lat[0]:g} to {lat[-1]:g}. Interpolate to such a grid."
        )
    return weights


def _even_longitudes(lon: np.ndarray) -> np.ndarray:
    """Return them in radians, with any rounding taken out."""
    for direction in (1, -1):
        even = lon[0] + direction * 360 * np.arange(lon.size) / lon.size
        if np.abs((lon - even + 180) % 360 - 180).max() < _ROUNDED_DEGREES:
            return np.radians(even)
    raise InputError(
        f"lon must go once round the globe in even steps, but has {lon.size} values from {lon[0]:g} to {lon[-1]:g}. "
        "If the last repeats the first, drop it."
    )


class SphericalHarmonics:
    """Real spherical harmonics up to a degree, and the transforms between them and a global grid.

    A field ends with the axes (lat, lon), and its coefficients with one axis of ``(truncation + 1) ** 2``. Any axes
    before those are kept. Each method gives tensors for tensors, and arrays for arrays.

    The coefficients are in order of degree, so a lower truncation is a slice of them. Each harmonic has a mean square
    of 1, so the first coefficient is the field's mean. They do not depend on the grid: to change grids, analyse on one
    and synthesise on the other.

    Parameters
    ----------
    lat : array_like
        In degrees, northwards or southwards: Gaussian, or evenly spaced with or without the poles.
    lon : array_like
        In degrees, evenly spaced round the globe from any start.
    truncation : int, optional
        The highest degree. By default, the highest that the grid determines.
    radius : float
        The Earth's, in metres, by default.

    Attributes
    ----------
    lat, lon, truncation, radius
    degree, order : numpy.ndarray
        Of each coefficient. An order m goes with cos(m lon), and -m with sin(m lon).
    laplacian : numpy.ndarray
        The Laplacian's eigenvalue for each, ``-degree * (degree + 1) / radius**2``.

    Examples
    --------
    >>> sphere = SphericalHarmonics.gaussian(31)
    >>> sphere.analysis(np.full((48, 96), 3.0))[:2].round(9) + 0
    array([3., 0.])
    """

    def __init__(
        self, lat: ArrayLike, lon: ArrayLike, truncation: int | None = None, *, radius: float = EARTH_RADIUS
    ) -> None:
        self.lat, self.lon = finite(lat, "lat"), finite(lon, "lon")
        if any(axis.ndim != 1 or not axis.size for axis in (self.lat, self.lon)) or np.abs(self.lat).max() > 90:
            raise InputError("lat and lon must be flat lists of degrees, latitude first and within ±90.")
        require_positive("radius", radius)
        self._is_pole = np.abs(self.lat) > 90 - _ROUNDED_DEGREES
        highest = min(self.lat.size - max(1, int(self._is_pole.sum())), (self.lon.size - 1) // 2)
        require_count("truncation", top := highest if truncation is None else truncation, 0)
        if top > highest:
            raise InputError(
                f"A grid of {self.lat.size} by {self.lon.size} determines the harmonics only to degree {highest}, but "
                f"truncation is {top}. Lower it, or use a finer grid."
            )
        self.truncation, self.radius, count = int(top), float(radius), int(top) + 1
        what = f"The harmonics to degree {top:,} on {self.lat.size:,} latitudes"
        require_feasible(what, "Lower truncation.", floats=6 * count**2 * self.lat.size)
        self._weights, orders = _area_weights(self.lat), np.arange(count)
        self.degree = np.repeat(orders, 2 * orders + 1)
        self.order = np.arange(count**2) - self.degree * (self.degree + 1)
        self.laplacian = -self.degree * (self.degree + 1) / self.radius**2
        self._inverse_laplacian = np.append(0, 1 / self.laplacian[1:])

        # Where no harmonic lies, the Legendre functions or the waves are zero, so any coefficient may stand in.
        self._places = (2 * np.abs(self.order) + (self.order < 0)) * count + self.degree
        self._sources = np.zeros((count, 2, count), int)
        self._sources.flat[self._places] = np.arange(count**2)

        phases = np.outer(orders, _even_longitudes(self.lon))
        size = np.where(orders, np.sqrt(2), 1)[:, None, None]
        self._waves = (size * np.stack([np.cos(phases), np.sin(phases)], 1)).reshape(2 * count, -1)
        # The slopes of the waves in longitude, over their orders.
        self._turned_waves = (size * np.stack([-np.sin(phases), np.cos(phases)], 1)).reshape(2 * count, -1)
        self._turned_waves[:2] = 0

    @classmethod
    def gaussian(cls, truncation: int, *, radius: float = EARTH_RADIUS) -> Self:
        """Return the harmonics on a Gaussian grid on which the product of two fields is analysed without aliasing.

        For T31 it has 48 latitudes, from south to north, and 96 longitudes from 0.
        """
        require_count("truncation", truncation, 0)
        require_feasible(f"The harmonics to degree {truncation:,}", "Lower truncation.", floats=int(truncation) ** 3)
        rows = next_fast_len((3 * truncation + 2) // 2, real=True)
        lat = np.degrees(np.arcsin(roots_legendre(rows)[0]))
        return cls(lat, np.arange(2 * rows) * 180 / rows, truncation, radius=radius)

    def _functions(self, derivative: int) -> np.ndarray:
        """Return the Legendre functions, or their slopes in latitude, by order, degree and latitude."""
        top, colatitude = self.truncation, np.radians(90 - self.lat)
        table = sph_legendre_p_all(top, top, colatitude, diff_n=derivative)[derivative, :, : top + 1].swapaxes(0, 1)
        if not np.isfinite(table).all():
            raise InputError(f"SciPy's Legendre functions overflow before degree {top}. Lower truncation.")
        signs = (-1.0) ** (np.arange(top + 1) + derivative)  # SciPy's have Condon and Shortley's phase
        return np.ascontiguousarray(table * np.sqrt(4 * np.pi) * signs[:, None, None])

    @functools.cached_property
    def _legendre(self) -> np.ndarray:
        return self._functions(0)

    @functools.cached_property
    def _northward(self) -> np.ndarray:
        return self._functions(1) / self.radius

    @functools.cached_property
    def _eastward(self) -> np.ndarray:
        """The functions times their order, over the radius of the latitude's circle; at a pole, the limit of that."""
        angle = np.radians(self.lat)
        table = self._legendre / (self.radius * np.cos(angle))
        table[..., self._is_pole] = -self._northward[..., self._is_pole] * np.sign(angle[self._is_pole])
        return table * np.arange(self.truncation + 1)[:, None, None]

    def _fit(self, table: np.ndarray, lowest_degree: int = 0) -> np.ndarray:
        """Invert a table by least squares over the area. That is the quadrature itself, wherever it is exact."""
        inverse = np.zeros(table.mT.shape)
        for order, functions in enumerate(table):
            first = max(order, lowest_degree)
            sizes = np.sqrt(functions[first:] ** 2 @ self._weights)[:, None]
            scaled = functions[first:] / sizes
            normal = (scaled * self._weights) @ scaled.T
            if normal.size and not np.linalg.cond(normal) < _WORST_CONDITION:
                raise InputError(f"These latitudes do not determine degree {self.truncation}. Lower truncation.")
            inverse[order, :, first:] = (np.linalg.solve(normal, scaled * self._weights) / sizes).T
        return inverse / self.lon.size

    @functools.cached_property
    def _scalar_fit(self) -> np.ndarray:
        return self._fit(self._legendre)

    @functools.cached_property
    def _vector_fits(self) -> tuple[np.ndarray, np.ndarray]:
        """The tables that take a vector's east and north parts to its potential.

        The fit of a potential and a streamfunction together falls apart into those of their sum and their difference.
        """
        plus, minus = (self._fit(self._northward + sign * self._eastward, lowest_degree=1) for sign in (1, -1))
        return (plus - minus) / 2, (plus + minus) / 2

    def _by_order(self, coefficients: Values, name: str) -> Values:
        return _checked(coefficients, self.degree.shape, name)[..., self._sources]

    def _to_grid(self, by_order: Values, table: np.ndarray, waves: np.ndarray) -> Values:
        return _product(_regrouped(_product(by_order, table), 3, (len(waves), self.lat.size)).mT, waves)

    def _from_grid(self, field: Values, name: str, table: np.ndarray, waves: np.ndarray) -> Values:
        amplitudes = _product(waves, _checked(field, (self.lat.size, self.lon.size), name).mT)
        return _product(_regrouped(amplitudes, 2, (len(table), 2, self.lat.size)), table)

    def _by_degree(self, by_order: Values) -> Values:
        return _regrouped(by_order, 3, (self._sources.size,))[..., self._places]

    def synthesis(self, coefficients: Values) -> Values:
        """Return the field on the grid."""
        return self._to_grid(self._by_order(coefficients, "coefficients"), self._legendre, self._waves)

    def analysis(self, field: Values) -> Values:
        """Return the coefficients that fit a field best over the area. It undoes `synthesis` exactly."""
        return self._by_degree(self._from_grid(field, "field", self._scalar_fit, self._waves))

    def gradient(self, coefficients: Values) -> tuple[Values, Values]:
        """Return the eastward and northward slopes on the grid. At a pole they are the limits along each meridian."""
        by_order = self._by_order(coefficients, "coefficients")
        east = self._to_grid(by_order, self._eastward, self._turned_waves)
        return east, self._to_grid(by_order, self._northward, self._waves)

    def winds(self, vorticity: Values, divergence: Values | None = None) -> tuple[Values, Values]:
        """Return the eastward and northward winds on the grid, from the coefficients of their curl and divergence."""
        east, north = self.gradient(_checked(vorticity, self.degree.shape, "vorticity") * self._inverse_laplacian)
        if divergence is None:
            return -north, east
        u, v = self.gradient(_checked(divergence, self.degree.shape, "divergence") * self._inverse_laplacian)
        return u - north, v + east

    def divergence(self, east: Values, north: Values) -> Values:
        """Return the coefficients of the divergence of a vector, whose parts are on the grid."""
        of_east = self._from_grid(east, "east", self._vector_fits[0], self._turned_waves)
        of_north = self._from_grid(north, "north", self._vector_fits[1], self._waves)
        return self._by_degree(of_east + of_north) * self.laplacian

    def vorticity(self, east: Values, north: Values) -> Values:
        """Return the coefficients of the curl of a vector, whose parts are on the grid."""
        shape = self.lat.size, self.lon.size
        return self.divergence(_checked(north, shape, "north"), -_checked(east, shape, "east"))
