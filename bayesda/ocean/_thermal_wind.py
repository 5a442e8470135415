"""From an increment in temperature to those in salinity, sea level and currents, on terrain-following levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from bayesda._checks import finite, numbers
from bayesda._grids import (
    EARTH_RADIUS,
    EARTH_ROTATION,
    GRAVITY,
    aligned,
    periodic_axes,
    require_grid,
    require_upright,
    water_mask,
)
from bayesda.cov._balance import Balance, selection, triangular
from bayesda.cov._grids import CGrid, by_row, diagonal, spacings_on
from bayesda.cov._roots import Root, Rows, count_of
from bayesda.errors import InputError
from bayesda.ocean._altimetry import coriolis
from bayesda.ocean._seawater import expansion

_EQUATORIAL_WIDTH = 1.55  # degrees


def terrain_levels(depth: Any, s: Any, stretching: Any, hc: float, transform: int = 2) -> np.ndarray:
    """The heights of ROMS levels at rest, negative downwards, of shape (level, ny, nx) with the bottom first.

    The arguments are the file's `h`, `s_w`, `Cs_w` (or `s_rho`, `Cs_r`), `hc` and `Vtransform`.
    """
    h, hc = finite(depth, "depth"), float(hc)
    s, stretching = (finite(values, "s and stretching").reshape(-1, *[1] * h.ndim) for values in (s, stretching))
    require_grid((len(s), *h.shape), fields=2)
    if int(transform) not in (1, 2):
        raise InputError(f"transform is ROMS's Vtransform, 1 or 2, not {transform}.")
    return hc * s + (h - hc) * stretching if int(transform) == 1 else h * (hc * s + h * stretching) / (hc + h)


def _from_surface(thickness: np.ndarray) -> Root:
    """The integral from each layer's centre up to the surface."""

    def apply(x: Rows) -> Rows:
        layers = thickness * x.reshape((count_of(x), *thickness.shape))
        return layers[:, ::-1].cumsum(axis=1)[:, ::-1] - layers / 2

    def transposed(x: np.ndarray) -> np.ndarray:
        fields = x.reshape(-1, *thickness.shape)
        return thickness * (fields.cumsum(axis=1) - fields / 2)

    return Root((thickness.size, thickness.size), apply, transposed)


def _down_columns(shape: tuple[int, ...]) -> csr_array:
    """Give the matrix that copies a map to every level. Its transpose sums over the levels."""
    return vstack([eye_array(shape[1] * shape[2])] * shape[0], format="csr")


def _sea_level(
    water: np.ndarray, dy: np.ndarray, dx: np.ndarray, thickness: np.ndarray, slopes: dict[int, Any], wraps: list[bool]
) -> Any:
    """Solves ∇·(H ∇ζ) = -∇·∫ ∇P dz, with no flux through coasts, and ζ = 0 on the grid's open edges."""
    grid, inner = CGrid(water, dy, dx, wraps), water.copy()
    inner[[0, -1]] &= wraps[0]
    inner[:, [0, -1]] &= wraps[1]
    keep, columns = diagonal(inner, water.shape), _down_columns(thickness.shape).T
    matrix, sources = 0, []
    for axis, width in ((-2, dx), (-1, dy)):
        layers = grid.on_faces(thickness, axis)
        weak = keep @ grid.gradient(axis).T @ diagonal(grid.on_faces(width, axis) * grid.distance[axis], water.shape)
        matrix += weak @ diagonal(layers.sum(axis=0), water.shape) @ grid.gradient(axis) @ keep
        sources.append(aslinearoperator(-weak @ columns @ diagonal(layers, thickness.shape)) @ slopes[axis])
    # The trace of damping fixes the level of an enclosed sea, where only its slope is determined.
    factors = splu((matrix + diagonal(np.where(inner, 1e-12, 1) * thickness.sum(axis=0).max(), water.shape)).tocsc())
    inverse = LinearOperator(factors.shape, factors.solve, lambda x: factors.solve(x, "T"), dtype=float)
    return inverse @ (sources[0] + sources[1])


def _geostrophy(grid: CGrid, latitude: np.ndarray) -> tuple[Any, Any]:
    """The matrices from the northward slope of the pressure head to u, and from its eastward slope to v."""
    turning, equatorial = {}, {}
    for axis in (-2, -1):
        place = grid.on_faces(latitude, axis)
        equatorial[axis], f = np.exp(-0.5 * (place / _EQUATORIAL_WIDTH) ** 2), coriolis(place)
        factor = np.divide(GRAVITY * (1 - equatorial[axis]), f, out=np.zeros(f.shape), where=f != 0)
        turning[axis] = diagonal(factor, grid.shape) @ grid.crossed(axis)
    both_sides = diagonal(grid.open[-2] & np.roll(grid.open[-2], 1, -2), grid.shape)
    beta_plane = diagonal(GRAVITY * equatorial[-1] * EARTH_RADIUS / (2 * EARTH_ROTATION), grid.shape)
    return beta_plane @ grid.mean(-1) @ both_sides @ grid.gradient(-2).T - turning[-1], turning[-2]


def _on_levels(values: Any, name: str, mask: Any, levels: int | None = None) -> np.ndarray:
    """A profile or a field as (level, ny, nx). Land gets values that rise by 1 a level, which are harmless."""
    array, water = numbers(aligned(values, mask, f"{name} and mask"), name), water_mask(mask)
    array = array.reshape(-1, 1, 1) if array.ndim == 1 else array
    if water.ndim != 2 or array.shape[1:] not in ((1, 1), water.shape) or levels not in (None, len(array)):
        raise InputError(
            f"{name} has shape {np.shape(values)}, which does not fit the mask, {water.shape}, and the layers."
        )
    return finite(np.where(water, array, np.arange(len(array))[:, None, None] - len(array)), f"{name}, on water,")


def balance(
    mask: Any,
    spacing: Any,
    lat: Any,
    interfaces: Any,
    temperature: Any,
    salinity: Any,
    *,
    mixed_layer: Any = 20.0,
    weak_gradient: float = 1e-3,
    alpha: Any = None,
    beta: Any = None,
    periodic: Sequence[str | int] = (),
) -> Balance:
    """K from (T, S_u, ζ_u, u_u, v_u) to (temperature, salinity, sea_level, u, v), laid flat in that order.

    Salinity follows the background's T-S relation, δS = (∂S/∂z) / (∂T/∂z) δT. Density is linear in both. Sea
    level makes the depth-integrated pressure gradient non-divergent. Pressure is hydrostatic, and its gradient is
    taken at constant depth. Currents are geostrophic; within about 1.5° of the equator u takes the β-plane form
    and v goes to zero.

    Parameters
    ----------
    mask : array_like of bool, shape (ny, nx)
        True on water. Rows run northwards; u lies on each cell's east face and v on its north face.
    spacing : float or (dy, dx)
        In metres, as for `cov.Diffusion`.
    lat : array_like, shape (ny,) or (ny, nx)
    interfaces : array_like, shape (nz + 1, ny, nx) or (nz + 1,)
        The heights of the layers' edges, negative downwards and with the bottom first, as `terrain_levels` gives.
    temperature, salinity : array_like, shape (nz, ny, nx) or (nz,)
        The background: potential temperature in °C, and practical salinity.
    mixed_layer : float or array_like, shape (ny, nx)
        Its depth. Within it, and where |∂T/∂z| is below `weak_gradient` (K/m), salinity does not follow.
    alpha, beta : float or array_like, optional
        Thermal expansion (1/K) and haline contraction. By default TEOS-10's, in each cell of the background.
    periodic : sequence of {"x", "y"}
        Directions that wrap round. On all other edges, sea level does not follow.
    """
    water = water_mask(mask)
    require_upright(mask)
    require_grid((*np.shape(interfaces)[:1], *water.shape), fields=12)
    edges = _on_levels(interfaces, "interfaces", mask)
    thickness, z = np.diff(edges, axis=0), (edges[1:] + edges[:-1]) / 2
    if len(z) < 2 or (thickness <= 0).any():
        raise InputError("interfaces must rise from the bottom to the surface, through two or more layers.")
    background = [
        _on_levels(v, name, mask, len(z)) for name, v in (("temperature", temperature), ("salinity", salinity))
    ]
    dT, dS = (np.gradient(field, axis=0) / np.gradient(z, axis=0) for field in background)
    latitude = by_row(aligned(lat, mask, "lat and mask"), water.shape, "lat")
    if alpha is None or beta is None:
        own = expansion(*(np.where(water, field, 0) for field in (*background, z, latitude)))
        alpha, beta = (found if given is None else given for given, found in zip((alpha, beta), own, strict=True))
    alpha, beta = (v if np.ndim(v) == 0 else _on_levels(v, "alpha and beta", mask, len(z)) for v in (alpha, beta))
    mixed_layer = numbers(aligned(mixed_layer, mask, "mixed_layer and mask"), "mixed_layer")
    mixed_layer = finite(np.where(water, mixed_layer, 0), "mixed_layer, on water,")
    follows = (z < -mixed_layer) & (np.abs(dT) > weak_gradient) & water

    shape, (dy, dx) = z.shape, spacings_on(mask, spacing)
    variables = {"temperature": shape, "salinity": shape, "sea_level": water.shape, "u": shape, "v": shape}
    T, S, zeta = (selection(variables, name) for name in list(variables)[:3])
    wraps = periodic_axes(periodic, 2)
    grid, density = (
        CGrid(np.broadcast_to(water, shape), dy, dx, wraps),
        diagonal(beta, shape) @ S - diagonal(alpha, shape) @ T,
    )
    pressure = _from_surface(thickness) @ aslinearoperator(density)  # over ρ0 g, without the surface's part
    slopes = {
        # Along a sloping level pressure changes with depth too; the second term takes that out.
        axis: aslinearoperator(grid.gradient(axis)) @ pressure
        + aslinearoperator(
            diagonal((grid.gradient(axis) @ z.ravel()).reshape(shape), shape) @ grid.mean(axis) @ density
        )
        for axis in (-2, -1)
    }
    surface = aslinearoperator(_down_columns(shape) @ zeta)
    whole = {axis: slopes[axis] + aslinearoperator(grid.gradient(axis)) @ surface for axis in slopes}

    if (np.diff(latitude, axis=0) < 0).all() and len(latitude) > 1:
        raise InputError("lat falls from row to row, but rows must run northwards. Reverse them in every field.")
    to_u, to_v = _geostrophy(grid, latitude)
    couplings = {
        "salinity": diagonal(np.divide(dS, dT, out=np.zeros(shape), where=follows), shape) @ T,
        "sea_level": _sea_level(water, dy, dx, thickness, slopes, wraps),
        "u": aslinearoperator(to_u) @ whole[-2],
        "v": aslinearoperator(to_v) @ whole[-1],
    }
    return triangular(variables, couplings)
