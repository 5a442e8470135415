"""Rotating shallow water on an Arakawa C-grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda._checks import names_or, require_choice, require_positive
from bayesda._grids import GRAVITY, aligned, open_faces, periodic_axes, require_upright, water_mask
from bayesda.cov._grids import by_row
from bayesda.dynamics._defaults import with_defaults
from bayesda.errors import InputError
from bayesda.forward._systems import ODE

_SIDES = ("west", "east", "south", "north")
_SPONGE_CELLS = 6


def _halo(field: Any, library: Any = pt) -> Any:
    """A field inside a rim of one cell, taken from the opposite side; masks close the sides that are walls."""
    field = library.concatenate([field[..., -1:], field, field[..., :1]], axis=-1)
    return library.concatenate([field[..., -1:, :], field, field[..., :1, :]], axis=-2)


class ShallowWater(ODE):
    """One rotating layer, in vector-invariant form, with Sadourny's energy-conserving vorticity flux.

    The state has shape (3, ny, nx): the layer's thickness anomaly h at cell centres, u on each cell's east
    face, and v on its north face. Rows run from south to north. Coasts are free-slip, and the state on land
    is neither read nor changed.

    Parameters
    ----------
    mask : array_like of bool, shape (ny, nx)
        True on water.
    spacing : float or (dy, dx)
        The cell size. dx may have a value for each row, as on a latitude-longitude grid.
    depth : float
        The thickness at rest.
    dt : float
        The RK4 step. Keep it below the cell size over √(gravity × depth).
    gravity : float
        g, or the reduced gravity g' of a layer above a deep one at rest; sea level is then h g'/g.
    coriolis : float or array_like, shape (ny,)
        The Coriolis parameter of each row.
    viscosity, drag : float
        Laplacian and linear friction.
    open_sides : sequence of {"west", "east", "south", "north"}
        Sides where a sponge of six cells relaxes the state to ``params["boundary"]`` and absorbs waves.
    periodic : sequence of {"x", "y"}
        Directions that wrap round. All other sides are walls.
    **options
        Those of `ODE`.

    Attributes
    ----------
    mask : ndarray, shape (3, ny, nx)
        1 where h, u and v are free, and 0 on land and on walls.

    Notes
    -----
    `params` may hold ``wind``, the stress over density, of shape (2, ny, nx) or (2, 1, 1), eastward first; and
    ``boundary``, a state of which only the sponge is read. Both default to zero, and may be a `Forcing`.
    """

    def __init__(
        self,
        mask: Any,
        spacing: Any,
        *,
        depth: float,
        dt: float,
        gravity: float = GRAVITY,
        coriolis: Any = 0.0,
        viscosity: float = 0.0,
        drag: float = 0.0,
        open_sides: Sequence[str] = (),
        periodic: Sequence[str | int] = (),
        **options: Any,
    ) -> None:
        water = water_mask(mask, fields=8)
        require_upright(mask)
        if water.ndim != 2 or min(water.shape) < 3 or not water.any():
            raise InputError(f"mask must be a grid of at least 3 by 3, true on water; it has shape {water.shape}.")
        open_sides = names_or(open_sides, ())
        for side in open_sides:
            require_choice("An open side", side, _SIDES)
        dy, dx = spacing if isinstance(spacing, tuple | list) else (spacing, spacing)
        for name, value in {"depth": depth, "gravity": gravity, "dy": dy, "dx": np.min(dx)}.items():
            require_positive(name, value)
        self._dy = float(dy)
        self._dx, self._coriolis = (
            by_row(aligned(value, mask, f"{name} and mask"), (len(water), 1), name)
            for name, value in {"dx": dx, "coriolis": coriolis}.items()
        )
        self._depth, self._gravity, self._viscosity, self._drag = depth, gravity, viscosity, drag
        self._wraps_north, wraps_east = periodic_axes(periodic, 2)
        self.mask = np.array([water, open_faces(water, 1, wraps_east), open_faces(water, 0, self._wraps_north)], float)
        self._sponge = self._relaxation_rate(water.shape, open_sides)
        super().__init__(self._shallow_water, dt=dt, **options)

    def _relaxation_rate(self, shape: tuple[int, ...], sides: Sequence[str]) -> np.ndarray:
        rows, columns = np.indices(shape)
        cells = {"west": columns, "east": columns[:, ::-1], "south": rows, "north": rows[::-1]}
        rate = np.zeros(shape)
        for side in sides:
            crossing = np.sqrt(self._gravity * self._depth) / (self._dx if side in ("west", "east") else self._dy)
            rate = np.maximum(rate, 1.2 * crossing * np.clip(1 - cells[side] / _SPONGE_CELLS, 0, None) ** 2)
        return rate

    def _between_rows(self, values: np.ndarray) -> np.ndarray:
        """Values by row, averaged to the ny + 1 edges of the rows."""
        padded = np.pad(values, ((1, 1), (0, 0)), "wrap" if self._wraps_north else "edge")
        return (padded[1:] + padded[:-1]) / 2

    def _shallow_water(self, t: Any, state: Any, p: Any) -> Any:
        if state.type.shape != self.mask.shape:
            raise InputError(f"The state must have shape {self.mask.shape}, for h, u and v; got {state.type.shape}.")
        wind, boundary = with_defaults(p, wind=None, boundary=0.0)
        dy, dx, dx_edge = self._dy, self._dx, self._between_rows(self._dx)
        wet = _halo(self.mask, np)
        # Fields carry a rim, so that [1:-1, 1:-1] is the grid; corners are the (ny + 1, nx + 1) cell corners.
        h, u, v = _halo(pt.switch(self.mask > 0, state, 0.0))
        dx_rim = np.pad(dx, ((1, 1), (0, 0)), "wrap" if self._wraps_north else "edge")
        flux_u = (self._depth + 0.5 * (h[:, :-1] + h[:, 1:])) * u[:, :-1] * dy
        flux_v = (self._depth + 0.5 * (h[:-1] + h[1:])) * v[:-1] * dx_edge
        circulation = dx_rim * u[:, :-1]
        open_corner = wet[1, :-1, :-1] * wet[1, 1:, :-1] * wet[2, :-1, :-1] * wet[2, :-1, 1:]
        vorticity = (v[:-1, 1:] - v[:-1, :-1] - (circulation[1:] - circulation[:-1]) / dy) * (open_corner / dx_edge)
        neighbours = np.maximum(wet[0, :-1, :-1] + wet[0, 1:, :-1] + wet[0, :-1, 1:] + wet[0, 1:, 1:], 1)
        corner_depth = self._depth + (h[:-1, :-1] + h[1:, :-1] + h[:-1, 1:] + h[1:, 1:]) * (1 / neighbours)
        potential = (vorticity + self._between_rows(self._coriolis)) / corner_depth
        turned_v = potential * (flux_v[:, :-1] + flux_v[:, 1:])
        turned_u = potential * (flux_u[:-1] + flux_u[1:])

        # The head is needed one cell beyond the grid to the east and to the north.
        head = self._gravity * h[1:, 1:] + 0.25 * (u[1:, 1:] ** 2 + u[1:, :-1] ** 2 + v[1:, 1:] ** 2 + v[:-1, 1:] ** 2)
        if self._viscosity:
            stretching = (u[1:, 1:] - u[1:, :-1]) * (1 / dx_rim[1:]) + (v[1:, 1:] - v[:-1, 1:]) / dy
            head = head - self._viscosity * stretching
        outflow = flux_u[1:-1, 1:] - flux_u[1:-1, :-1] + flux_v[1:, 1:-1] - flux_v[:-1, 1:-1]
        du = 0.25 * (turned_v[1:, 1:] + turned_v[:-1, 1:]) - (head[:-1, 1:] - head[:-1, :-1])
        dv = -0.25 * (turned_u[1:, 1:] + turned_u[1:, :-1]) - (head[1:, :-1] - head[:-1, :-1])
        du, dv = du * (1 / dx), dv / dy
        if self._viscosity:
            du -= self._viscosity / dy * (vorticity[1:, 1:] - vorticity[:-1, 1:])
            dv += self._viscosity / dx_edge[1:] * (vorticity[1:, 1:] - vorticity[1:, :-1])
        if self._drag:
            du, dv = du - self._drag * u[1:-1, 1:-1], dv - self._drag * v[1:-1, 1:-1]
        if wind is not None:
            du, dv = du + wind[0] / self._depth, dv + wind[1] / self._depth
        tendency = pt.stack([outflow * (-1 / (dx * dy)), du, dv])
        if self._sponge.any():
            tendency += self._sponge * (boundary - state)
        return tendency * self.mask
