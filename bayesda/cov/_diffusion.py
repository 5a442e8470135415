"""Correlations by diffusion, which follow coasts and never cross land."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._files import read_netcdf, write_netcdf
from bayesda._grids import periodic_axes, water_mask
from bayesda.cov._base import Covariance
from bayesda.cov._grids import spacings_on
from bayesda.cov._normalizing import Diffuser
from bayesda.cov._roots import Root, Rows, Setting, count_of
from bayesda.cov._settings import lengths_on
from bayesda.errors import InputError
from bayesda.kernels._tabulated import Table

# A length that is a tensor has Λ from a table over its logarithm. The step, and the error of each entry:
_FINE, _COARSE = (0.125, 1e-7), (0.25, 1e-3)
_MOST_FOR_FINE = 5000  # cells, with one such length; each further one makes the table this many times larger:
_GROWTH = 6
_SHORTEST = 0.002  # cells; the variances then differ by 4e-6 from those with no diffusion
_LONGEST = 2.0  # times the sum of the grid's sides, when diffusion has long filled each sea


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
    length : float or tensor, or a tuple with one for each axis
        In the units of `spacing`. For a tensor, Λ is interpolated among the nearby lengths: to 1e-5 on up to 5,000
        cells, and otherwise, or with several tensors, to 0.3%.
    periodic : sequence of {"x", "y"} or of int
        The horizontal axes that wrap round. "x" is the last axis, and "y" the one before it.
    normalization : None, int or path
        By default Λ is exact: points far enough apart are probed together. Where that would take over half a
        minute they are probed closer, which leaves errors of under 1%. A number M estimates Λ from M random
        vectors, to a relative error of (2M)^-½. A path loads what `save_normalization` wrote.
    random_seed : int or numpy.random.Generator

    Attributes
    ----------
    normalization : ndarray or tensor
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
        self._spacings, self._periodic = spacings_on(mask, spacing), periodic_axes(periodic, water.ndim)
        smallest = [values[water].min() for values in self._spacings]
        sides = [(values * water).sum(axis).max() for axis, values in enumerate(self._spacings)]
        self._lengths = lengths_on(length, smallest, sides)
        tensors = list(dict.fromkeys(own for own in self._lengths if isinstance(own, Variable)))
        if tensors and normalization is not None:
            raise InputError("A normalization is for one length. Leave it out if length is a tensor.")
        farthest = [_LONGEST * side for side in (*sides[:-2], *[sum(sides[-2:])] * min(water.ndim, 2))]
        limits = {t: max(far for own, far in zip(self._lengths, farthest, strict=True) if own is t) for t in tensors}

        # Every grid is treated as three-dimensional, with leading axes of one cell.
        extra = 3 - water.ndim
        volume = water.reshape((1,) * extra + water.shape)
        spacings = [np.ones(volume.shape)] * extra + [values.reshape(volume.shape) for values in self._spacings]
        lengths = [0.0] * extra + self._lengths
        diffuser = Diffuser(volume, spacings, _replaced(lengths, limits), [False] * extra + self._periodic)

        rng = np.random.default_rng(random_seed)
        if tensors:
            factors = _tabulated_factors(diffuser, lengths, _SHORTEST * min(smallest), limits, rng)
            lengths = _replaced(lengths, {tensor: pt.minimum(tensor, limits[tensor]) for tensor in tensors})
        elif isinstance(normalization, str | os.PathLike):
            factors = self._loaded(normalization)
        elif normalization is None:
            factors = _factors(diffuser.affordable_variances(lengths, rng), volume)
        else:
            factors = _factors(diffuser.sampled_variances(lengths, normalization, rng), volume)
        self.normalization, factors = factors.reshape(water.shape), factors.reshape(volume.shape)

        def apply(v: Rows) -> Rows:
            return factors * diffuser.forward(v.reshape((count_of(v), *volume.shape)), lengths)

        def transposed(x: np.ndarray) -> np.ndarray:
            return diffuser.backward(factors * x.reshape(-1, *volume.shape), lengths)

        super().__init__(Root((water.size, water.size), apply, transposed, uses=tensors), water.shape, like=mask)
        self._land = ~water.ravel()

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
        if isinstance(self.normalization, Variable):
            raise InputError("A length that is a tensor has no one normalization to save. Give it as a number.")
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


def _replaced(lengths: Sequence[Setting], new: dict[Variable, Setting]) -> list[Setting]:
    return [new[length] if isinstance(length, Variable) else length for length in lengths]


def _factors(variances: np.ndarray, water: np.ndarray) -> np.ndarray:
    return np.divide(1, np.sqrt(variances), out=np.zeros(water.shape), where=water)


def _tabulated_factors(
    diffuser: Diffuser,
    lengths: Sequence[Setting],
    shortest: float,
    longest: dict[Variable, float],
    rng: np.random.Generator,
) -> Variable:
    """Return Λ as a function of the lengths that are tensors, which are the keys of `longest`."""
    water, tensors = diffuser.water, list(longest)
    step, tolerance = _FINE if water.size * _GROWTH ** (len(tensors) - 1) <= _MOST_FOR_FINE else _COARSE
    places = [tensors.index(length) if isinstance(length, Variable) else length for length in lengths]
    entry = functools.partial(_log_factors, diffuser, places, tolerance, int(rng.integers(2**62)))
    table = Table(entry, water.size, np.full(len(tensors), np.log(shortest)), np.log(list(longest.values())), step)
    return water.ravel() * pt.exp(table.interpolated([pt.log(tensor) for tensor in tensors]))


def _log_factors(
    diffuser: Diffuser, places: Sequence[int | float], tolerance: float, seed: int, logarithms: np.ndarray
) -> np.ndarray:
    """Each of `places` is an axis's length, or if it is a whole number, which of the `logarithms` gives that."""
    lengths = [np.exp(logarithms[place]) if isinstance(place, int) else place for place in places]
    variances = diffuser.variances(lengths, tolerance, np.random.default_rng(seed))
    return -np.log(np.where(diffuser.water, variances, 1.0)).ravel() / 2
