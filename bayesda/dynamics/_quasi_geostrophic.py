"""One quasi-geostrophic layer in a basin."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from scipy.ndimage import binary_erosion

from bayesda._checks import finite, require_positive
from bayesda._grids import GRAVITY, require_upright, water_mask
from bayesda.dynamics._defaults import with_defaults
from bayesda.errors import InputError
from bayesda.forward._equations._solve import solve
from bayesda.forward._systems import ODE


def _with_rim(field: Variable) -> Variable:
    return pt.zeros([length + 2 for length in field.type.shape])[1:-1, 1:-1].set(field)


def _eastward(field: Variable) -> Variable:
    return field[:, 2:] - field[:, :-2]


def _northward(field: Variable) -> Variable:
    return field[2:] - field[:-2]


def _arakawa(a: Variable, b: Variable) -> Variable:
    """Return 12 dx dy J(a, b) inside the rim, in the form of Arakawa (1966), which keeps energy and enstrophy."""
    plain = _eastward(a)[1:-1] * _northward(b)[:, 1:-1] - _northward(a)[:, 1:-1] * _eastward(b)[1:-1]
    east = a[1:-1] * _northward(b) - b[1:-1] * _northward(a)
    north = b[:, 1:-1] * _eastward(a) - a[:, 1:-1] * _eastward(b)
    return plain + _eastward(east) + _northward(north)


class QuasiGeostrophic(ODE):
    """One layer on a β-plane, whose flow carries its potential vorticity, ∇²ψ - ψ/L² + β y.

    The state is the sea level η, of shape (ny, nx), with rows from south to north, and the streamfunction is
    ψ = g η / f. The flow does not change the rim of the water: the cells that touch land or the grid's edge, if only at
    a corner. The rim has no vorticity. It is a free-slip wall where its level is even, and water passes through it
    elsewhere. The state on land is neither read nor changed.

    Parameters
    ----------
    mask : array_like of bool, shape (ny, nx)
        True on water.
    spacing : float or (dy, dx)
        The cell size. Where dx has a value for each row, as from `ocean.cell_sizes`, the plane takes their mean.
    deformation_radius : float
        L, which may be infinite.
    coriolis, beta : float
        f, and its northward slope.
    dt : float
        The RK4 step. Keep it below the cell size over the fastest current.
    gravity : float
        With `gravity` and `coriolis` of 1, the state is ψ itself.
    viscosity, drag : float
        Laplacian and linear friction.
    relaxation : float
        The rate at which the level, that of the rim too, returns to ``params["reference"]``.
    **options
        Those of `ODE`.

    Attributes
    ----------
    mask : ndarray of bool, shape (ny, nx)
        True on the water inside the rim.

    Notes
    -----
    `params` may hold ``wind_curl``, the curl of the stress over the density and the layer's depth, and ``reference``.
    Both default to zero, and may be a `Forcing`. It may also hold another ``deformation_radius``, such as an unknown.
    """

    def __init__(
        self,
        mask: ArrayLike,
        spacing: float | tuple[float, ArrayLike],
        *,
        deformation_radius: float,
        coriolis: float,
        dt: float,
        beta: float = 0.0,
        gravity: float = GRAVITY,
        viscosity: float = 0.0,
        drag: float = 0.0,
        relaxation: float = 0.0,
        **options: Any,
    ) -> None:
        self._water = water = water_mask(mask, fields=8)
        require_upright(mask)
        self.mask = binary_erosion(water, np.ones((3,) * water.ndim))
        if water.ndim != 2 or not self.mask.any():
            raise InputError(f"mask must be a grid with 3 by 3 cells of water, or more; it has shape {water.shape}.")
        sizes = spacing if isinstance(spacing, tuple | list) else (spacing, spacing)
        self._dy, self._dx = (float(finite(size, "spacing").mean()) for size in sizes)
        for name, value in {"dy": self._dy, "dx": self._dx, "gravity": gravity}.items():
            require_positive(name, value)
        if deformation_radius != np.inf:
            require_positive("deformation_radius", deformation_radius)
        if finite(coriolis, "coriolis").ndim or finite(beta, "beta").ndim or not coriolis:
            raise InputError("coriolis and beta must each be one number, for the basin's middle, off the equator.")
        self._deformation_radius, self._to_stream, self._beta = deformation_radius, gravity / coriolis, beta
        self._viscosity, self._drag, self._relaxation = viscosity, drag, relaxation
        super().__init__(self._quasi_geostrophic, dt=dt, **options)

    def _laplacian(self, field: Variable) -> Variable:
        """Return it inside the grid's edge, with zeros on land and on the rim."""
        middle = 2 * field[1:-1, 1:-1]
        along_y, along_x = field[2:, 1:-1] + field[:-2, 1:-1] - middle, field[1:-1, 2:] + field[1:-1, :-2] - middle
        return (along_y * self._dy**-2 + along_x * self._dx**-2) * self.mask[1:-1, 1:-1]

    def _inversion(self, change: Variable, p: Mapping[str, Variable]) -> Variable:
        is_free = self.mask[1:-1, 1:-1]
        potential = self._laplacian(_with_rim(change * is_free)) - change * p["stretching"]
        return pt.where(is_free, p["source"] - potential, change)

    def _quasi_geostrophic(self, t: Variable, state: Variable, p: Mapping[str, Variable] | None) -> Variable:
        if state.type.shape != self.mask.shape:
            raise InputError(f"The state must have the mask's shape, {self.mask.shape}; got {state.type.shape}.")
        curl, reference, length = with_defaults(
            p, wind_curl=None, reference=0.0, deformation_radius=self._deformation_radius
        )
        level = state if self._water.all() else pt.switch(self._water, state, 0.0)
        vorticity = _with_rim(self._laplacian(level))  # like the source, it is in units of g / f
        source = _arakawa(vorticity, level) * (self._to_stream / (12 * self._dx * self._dy))
        source -= _eastward(level)[1:-1] * (self._beta / (2 * self._dx))
        if self._viscosity:
            source += self._viscosity * self._laplacian(vorticity)
        if self._drag:
            source -= self._drag * vorticity[1:-1, 1:-1]
        if curl is not None:
            source += pt.broadcast_to(curl, self.mask.shape)[1:-1, 1:-1] / self._to_stream
        change = _with_rim(
            solve(self._inversion, np.zeros(source.type.shape), {"source": source, "stretching": length**-2.0})
        )
        return (
            change + pt.switch(self._water, self._relaxation * (reference - level), 0.0) if self._relaxation else change
        )
