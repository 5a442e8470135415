"""Correlations by diffusion, which follow coasts and never cross land."""

import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesda._checks import require_count, require_feasible, require_positive
from bayesda._files import read_netcdf, write_netcdf
from bayesda._grids import periodic_axes, water_mask
from bayesda.cov._base import Covariance, Root
from bayesda.cov._grids import per_axis, spacings_on
from bayesda.cov._smoother import Smoother
from bayesda.errors import InputError, warn

_AFFORDABLE_PASSES = 2e10  # cell updates; about half a minute
_MOST_PASSES, _FALLBACK_SAMPLES = 1e11, 200
_LEAST_CALL, _LEAST_PASS = 1e-5, 5e-10  # seconds to smooth any field, and to update one cell


class Diffusion(Covariance):
    """The correlation exp(-r² / 2 length²), by diffusion with no flux through coasts.

    Its root is C^½ = Λ L^½ W^-½, and its transpose W^-½ L^½ᵀ Λ. L^½ diffuses for half the pseudo-time, W holds the
    cells' sizes, and Λ makes the diagonal 1 on water. On land it is 0. In three dimensions the root is the
    horizontal one times the vertical one.

    Parameters
    ----------
    mask : array_like of bool, or xarray.DataArray
        True on water; of shape (n,), (ny, nx) or (nz, ny, nx).
    spacing : float, or a tuple with an entry for each axis
        An entry is a number, the sizes along that axis, or an array that broadcasts to the mask.
    length : float, or a tuple with one for each axis
        In the units of `spacing`.
    periodic : sequence of {"x", "y"} or of int
        The horizontal axes that wrap round. "x" is the last axis, and "y" the one before it.
    normalization : None, int or path
        By default Λ is exact: points far enough apart are probed together. Where that would take over half a
        minute they are probed closer, which leaves errors of under 1%. A number M estimates Λ from M random
        vectors, to a relative error of (2M)^-½. A path loads what `save_normalization` wrote.
    random_seed : int or numpy.random.Generator

    Attributes
    ----------
    normalization : ndarray
        Λ.
    """

    def __init__(
        self,
        mask: Any,
        spacing: Any,
        length: Any,
        *,
        periodic: Sequence[str | int] = (),
        normalization: int | str | os.PathLike[str] | None = None,
        random_seed: Any = 0,
    ) -> None:
        self._water = water = water_mask(mask, fields=8)
        if not 1 <= water.ndim <= 3 or not water.any():
            raise InputError(
                f"mask must have one to three axes and be true on water somewhere; its shape is {water.shape}."
            )
        self._lengths = per_axis(length, water.ndim, "length")
        for value in self._lengths:
            require_positive("length", value)
        self._spacings = spacings_on(mask, spacing)
        self._periodic = periodic_axes(periodic, water.ndim)

        # Every grid is treated as three-dimensional, with leading axes of one cell.
        extra = 3 - water.ndim
        volume = water.reshape((1,) * extra + water.shape)
        spacings = [np.ones(volume.shape)] * extra + [values.reshape(volume.shape) for values in self._spacings]
        lengths, wraps = [0.0] * extra + self._lengths, [False] * extra + self._periodic
        self._shape, self._vertical = volume.shape, None
        self._horizontal = Smoother(volume, spacings[1:], lengths[1:], wraps[1:])
        if not extra:
            slabs = [values.swapaxes(0, 1) for values in (volume, spacings[0], np.ones(volume.shape))]
            self._vertical = Smoother(slabs[0], slabs[1:], [lengths[0], 0.0], [False, False])

        rng = np.random.default_rng(random_seed)
        if isinstance(normalization, str | os.PathLike):
            self.normalization = self._loaded(normalization)
        else:
            reach = [length / values[volume].min() for length, values in zip(lengths, spacings, strict=True)]
            exact = normalization is None
            variance = self._probed(volume, reach, wraps, rng) if exact else self._sampled(normalization, rng)
            factors = np.divide(1, np.sqrt(variance), out=np.zeros(volume.shape), where=volume)
            self.normalization = factors.reshape(water.shape)
        super().__init__(Root((water.size, water.size), self._apply, self._transposed), water.shape, like=mask)
        self._land = ~water.ravel()

    def _along_depth(self, field: np.ndarray, transposed: bool = False) -> np.ndarray:
        return (
            field if self._vertical is None else self._vertical.apply(field.swapaxes(0, 1), transposed).swapaxes(0, 1)
        )

    def _smooth(self, v: np.ndarray) -> np.ndarray:
        return self._horizontal.apply(self._along_depth(v.reshape(self._shape)))

    def _apply(self, v: np.ndarray) -> np.ndarray:
        return self.normalization.ravel() * self._smooth(v).ravel()

    def _transposed(self, x: np.ndarray) -> np.ndarray:
        scaled = (self.normalization.ravel() * x).reshape(self._shape)
        return self._along_depth(self._horizontal.apply(scaled, transposed=True), transposed=True)

    def _sampled(self, count: Any, rng: np.random.Generator) -> np.ndarray:
        require_count("normalization", count)
        seconds = int(count) * (_LEAST_CALL + _LEAST_PASS * self._water.size * self._horizontal.weights.size)
        remedy = "Use fewer, and check that length and spacing are in the same unit."
        require_feasible(f"A normalization from {count:,} random vectors", remedy, seconds=seconds)
        return sum(self._smooth(rng.normal(size=self._shape)) ** 2 for _ in range(count)) / count

    def _probed(
        self, volume: np.ndarray, reach: list[float], wraps: list[bool], rng: np.random.Generator
    ) -> np.ndarray:
        """The sum of squares of each row of the root, with columns that do not overlap applied together."""

        def colours(axis: int, lengths_apart: float) -> np.ndarray:
            n, period = volume.shape[axis], int(lengths_apart * (reach[axis] + 1.2)) + 1
            whole = n // period * period if wraps[axis] and n > period else n
            return np.append(np.arange(whole) % period, period + np.arange(n - whole))

        def squares(
            apply: Callable[[np.ndarray], np.ndarray], amplitude: np.ndarray, axes: dict[int, np.ndarray]
        ) -> np.ndarray:
            total = np.zeros(amplitude.shape)
            for chosen in itertools.product(*map(np.unique, axes.values())):
                lines = [
                    axes[a] == chosen[list(axes).index(a)] if a in axes else np.ones(n, bool)
                    for a, n in enumerate(amplitude.shape)
                ]
                probe = np.zeros(amplitude.shape)
                probe[np.ix_(*lines)] = amplitude[np.ix_(*lines)]
                total += apply(probe) ** 2
            return total

        vertical = (
            volume * 1.0 if self._vertical is None else squares(self._along_depth, volume * 1.0, {0: colours(0, 7)})
        )
        profile = vertical.max(axis=(1, 2), keepdims=True)
        if self._horizontal.uniform and np.allclose(vertical, profile * volume, rtol=1e-12, atol=0):
            vertical = volume[:1] * 1.0  # every level is alike, so one will do
        else:
            profile = np.ones(1)
        passes = vertical.size * self._horizontal.weights.size * np.prod([colours(a, 7).max() + 1.0 for a in (1, 2)])
        apart = 7 if passes < _AFFORDABLE_PASSES else 3
        if passes * (apart / 7) ** 2 > _MOST_PASSES:
            warn(
                f"Probing this grid would take too long, so the normalization comes from {_FALLBACK_SAMPLES} random "
                f"vectors, to about {(2 * _FALLBACK_SAMPLES) ** -0.5:.0%}. Pass normalization=M to choose, and save it."
            )
            return self._sampled(_FALLBACK_SAMPLES, rng)
        amplitude = np.sqrt(vertical) * rng.choice([-1, 1], vertical.shape)
        return profile * squares(self._horizontal.apply, amplitude, {axis: colours(axis, apart) for axis in (1, 2)})

    def _geometry(self) -> xr.Dataset:
        dims = ("z", "y", "x")[-self._water.ndim :]
        cells = {f"spacing_{dim}": (dims, values) for dim, values in zip(dims, self._spacings, strict=True)}
        axes = {
            "length": ("axis", np.array(self._lengths, float)),
            "periodic": ("axis", np.array(self._periodic, np.int8)),
        }
        return xr.Dataset({"mask": (dims, self._water.astype(np.int8)), **cells, **axes})

    def save_normalization(self, path: str | os.PathLike[str]) -> None:
        """Write Λ as NetCDF, with the grid and the lengths that it belongs to."""
        geometry = self._geometry()
        write_netcdf(
            {"/": geometry.assign(normalization=(geometry["mask"].dims, self.normalization))}, path, "normalization"
        )

    def _loaded(self, path: str | os.PathLike[str]) -> np.ndarray:
        stored = read_netcdf(path, "normalization")
        for name, values in self._geometry().items():
            if (
                name not in stored
                or values.shape != stored[name].shape
                or not np.allclose(values, stored[name], 1e-9, 0)
            ):
                raise InputError(f"The normalization in {path} is for another {name}. Compute it again for this grid.")
        return stored["normalization"].to_numpy()
