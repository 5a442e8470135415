"""Rotating shallow water on an Arakawa C-grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda._checks import names_or, numbers, require_choice, require_count, require_positive
from bayesda._grids import GRAVITY, aligned, open_faces, periodic_axes, require_upright, water_mask
from bayesda.cov._grids import by_row
from bayesda.dynamics._defaults import with_defaults
from bayesda.errors import InputError, warn
from bayesda.forward._systems import ODE

_SIDES = ("west", "east", "south", "north")
_SPONGE_DEPTH = 7.2  # the rate at the edge times a wave's time to cross the sponge; under 1% of the wave comes back


def _halo(field: Any, library: Any = pt) -> Any:
    """A field inside a rim of one cell, taken from the opposite side; masks close the sides that are walls."""
    field = library.concatenate([field[..., -1:], field, field[..., :1]], axis=-1)
    return library.concatenate([field[..., -1:, :], field, field[..., :1, :]], axis=-2)


def _corner_sums(field: Any) -> Any:
    return field[:-1, :-1] + field[1:, :-1] + field[:-1, 1:] + field[1:, 1:]


def _depths(depth: Any, mask: Any, water: np.ndarray) -> np.ndarray:
    """Return the depth of each cell, which is 0 on land."""
    values = numbers(aligned(depth, mask, "depth and mask"), "depth")
    if values.shape not in ((), water.shape):
        raise InputError(f"depth must be one number, or have the mask's shape {water.shape}; it has {values.shape}.")
    values = np.where(water, values, 0.0)
    if wrong := np.count_nonzero(water & ~(np.isfinite(values) & (values > 0))):
        raise InputError(
            f"depth must be positive on water, but is not in {wrong:,} cells. Give depths and not heights, and "
            "depth > 0 as the mask."
        )
    return values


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
        The cell size. dx may have a value for each row, as on the sphere: see `ocean.cell_sizes`.
    depth : float or array_like, shape (ny, nx)
        The thickness at rest, such as the bathymetry. It is not read on land.
    dt : float
        The RK4 step. Keep it below the cell size over √(gravity × depth), where that is least.
    gravity : float
        g, or the reduced gravity g' of a layer above a deep one at rest; sea level is then h g'/g.
    coriolis : float or array_like, shape (ny,)
        The Coriolis parameter of each row.
    viscosity, drag : float
        Laplacian and linear friction.
    open_sides : sequence of {"west", "east", "south", "north"}
        Sides where a sponge relaxes the state to ``params["boundary"]`` and absorbs waves.
    sponge : int
        Its width in cells. A wider one reflects less of the waves that meet it at a slant.
    periodic : sequence of {"x", "y"}
        Directions that wrap round. All other sides are walls.
    linear : bool
        Linearise about rest, as for a tsunami or a tide in deep water.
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
        depth: Any,
        dt: float,
        gravity: float = GRAVITY,
        coriolis: Any = 0.0,
        viscosity: float = 0.0,
        drag: float = 0.0,
        open_sides: Sequence[str] = (),
        sponge: int = 6,
        periodic: Sequence[str | int] = (),
        linear: bool = False,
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
        for name, value in {"gravity": gravity, "dy": dy, "dx": np.min(dx)}.items():
            require_positive(name, value)
        require_count("sponge", sponge)
        self._dy, self._is_linear = float(dy), linear
        self._dx, self._coriolis = (
            by_row(aligned(value, mask, f"{name} and mask"), (len(water), 1), name)
            for name, value in {"dx": dx, "coriolis": coriolis}.items()
        )
        if self._coriolis.size > 1 and (np.diff(self._coriolis.ravel()) < 0).all():
            warn(
                "coriolis falls from each row to the next, but rows must run from south to north, or the rotation is "
                "reversed. Sort every map by latitude."
            )
        self._depth = _depths(depth, mask, water)
        self._gravity, self._viscosity, self._drag = gravity, viscosity, drag
        self._wraps_north, wraps_east = periodic_axes(periodic, 2)
        self.mask = np.array([water, open_faces(water, 1, wraps_east), open_faces(water, 0, self._wraps_north)], float)
        self._sponge = self._relaxation_rate(open_sides, sponge)
        super().__init__(self._shallow_water, dt=dt, **options)

    def _relaxation_rate(self, sides: Sequence[str], width: int) -> np.ndarray:
        rows, columns = np.indices((len(self._depth), self._depth.shape[1]))
        cells = {"west": columns, "east": columns[:, ::-1], "south": rows, "north": rows[::-1]}
        rate = np.zeros(self._depth.shape)
        for side in sides:
            crossing = np.sqrt(self._gravity * self._depth) / (self._dx if side in ("west", "east") else self._dy)
            rate = np.maximum(rate, _SPONGE_DEPTH / width * crossing * np.clip(1 - cells[side] / width, 0, None) ** 2)
        return rate

    def _between_rows(self, values: np.ndarray) -> np.ndarray:
        """Values by row, averaged to the ny + 1 edges of the rows."""
        padded = np.pad(values, ((1, 1), (0, 0)), "wrap" if self._wraps_north else "edge")
        return (padded[1:] + padded[:-1]) / 2

    def _depths_between_cells(self) -> list[Any]:
        """Return the depths at rest on the faces of u and of v, and at the corners, of the grid with its rim."""
        if np.ptp(on_water := self._depth[self.mask[0] > 0]) == 0:  # a number is quicker to read than a field
            return [on_water[0]] * 3
        depth, wet = _halo(self._depth, np), _halo(self.mask[0], np)
        corners = _corner_sums(depth) / np.maximum(_corner_sums(wet), 1)
        between = (depth[:, :-1] + depth[:, 1:]) / 2, (depth[:-1] + depth[1:]) / 2, corners
        return [np.where(own > 0, own, 1.0) for own in between]

    def _shallow_water(self, t: Any, state: Any, p: Any) -> Any:
        if state.type.shape != self.mask.shape:
            raise InputError(f"The state must have shape {self.mask.shape}, for h, u and v; got {state.type.shape}.")
        wind, boundary = with_defaults(p, wind=None, boundary=0.0)
        dy, dx, dx_edge = self._dy, self._dx, self._between_rows(self._dx)
        wet = _halo(self.mask, np)
        # Fields carry a rim, so that [1:-1, 1:-1] is the grid; corners are the (ny + 1, nx + 1) cell corners.
        h, u, v = _halo(pt.switch(self.mask > 0, state, 0.0))
        dx_rim = np.pad(dx, ((1, 1), (0, 0)), "wrap" if self._wraps_north else "edge")
        depth_u, depth_v, corner_depth = at_rest = self._depths_between_cells()
        if not self._is_linear:
            depth_u, depth_v = depth_u + 0.5 * (h[:, :-1] + h[:, 1:]), depth_v + 0.5 * (h[:-1] + h[1:])
            corner_depth = corner_depth + _corner_sums(h) * (1 / np.maximum(_corner_sums(wet[0]), 1))
        flux_u, flux_v = depth_u * u[:, :-1] * dy, depth_v * v[:-1] * dx_edge
        circulation = dx_rim * u[:, :-1]
        open_corner = wet[1, :-1, :-1] * wet[1, 1:, :-1] * wet[2, :-1, :-1] * wet[2, :-1, 1:]
        vorticity = (v[:-1, 1:] - v[:-1, :-1] - (circulation[1:] - circulation[:-1]) / dy) * (open_corner / dx_edge)
        rotation = self._between_rows(self._coriolis)
        potential = (rotation if self._is_linear else vorticity + rotation) / corner_depth
        turned_v = potential * (flux_v[:, :-1] + flux_v[:, 1:])
        turned_u = potential * (flux_u[:-1] + flux_u[1:])

        # The head is needed one cell beyond the grid to the east and to the north.
        head = self._gravity * h[1:, 1:]
        if not self._is_linear:
            head = head + 0.25 * (u[1:, 1:] ** 2 + u[1:, :-1] ** 2 + v[1:, 1:] ** 2 + v[:-1, 1:] ** 2)
        if self._viscosity:
            stretching = (u[1:, 1:] - u[1:, :-1]) * (1 / dx_rim[1:]) + (v[1:, 1:] - v[:-1, 1:]) / dy
            head = head - self._viscosity * stretching
        outflow = flux_u[1:-1, 1:] - flux_u[1:-1, :-1] + flux_v[1:, 1:-1] - flux_v[:-1, 1:-1]
        du, dv = head[:-1, :-1] - head[:-1, 1:], head[:-1, :-1] - head[1:, :-1]
        if rotation.any() or not self._is_linear:
            du += 0.25 * (turned_v[1:, 1:] + turned_v[:-1, 1:])
            dv -= 0.25 * (turned_u[1:, 1:] + turned_u[1:, :-1])
        du, dv = du * (1 / dx), dv / dy
        if self._viscosity:
            du -= self._viscosity / dy * (vorticity[1:, 1:] - vorticity[:-1, 1:])
            dv += self._viscosity / dx_edge[1:] * (vorticity[1:, 1:] - vorticity[1:, :-1])
        if self._drag:
            du, dv = du - self._drag * u[1:-1, 1:-1], dv - self._drag * v[1:-1, 1:-1]
        if wind is not None:
            under_u = np.broadcast_to(at_rest[0], flux_u.type.shape)[1:-1, 1:]
            under_v = np.broadcast_to(at_rest[1], flux_v.type.shape)[1:, 1:-1]
            du, dv = du + wind[0] * (1 / under_u), dv + wind[1] * (1 / under_v)
        tendency = pt.stack([outflow * (-1 / (dx * dy)), du, dv])
        if self._sponge.any():
            tendency += self._sponge * (boundary - state)
        return tendency * self.mask
