"""Geostrophic balance, for a shallow layer and for an atmosphere."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.linalg import aslinearoperator

from bayesda._checks import finite, require_positive
from bayesda._grids import GRAVITY, aligned, periodic_axes, require_grid, require_upright, water_mask
from bayesda.cov._balance import Balance, between_levels, selection, triangular
from bayesda.cov._grids import CGrid, by_row, diagonal, per_axis, spacings_on
from bayesda.cov._roots import Root, Rows, count_of, hartley
from bayesda.errors import InputError

_HEAT_CAPACITY = 1004.0


def geostrophic_balance(
    mask: Any, spacing: Any, coriolis: Any, gravity: float = GRAVITY, *, periodic: Sequence[str | int] = ()
) -> Balance:
    """From (h, u_u, v_u) to the state of `dynamics.ShallowWater`: u = u_u - (g/f) h_y and v = v_u + (g/f) h_x.

    Parameters
    ----------
    mask, spacing, periodic
        As for `Diffusion`, in two dimensions. Rows run northwards.
    coriolis : float, or one for each row
    gravity : float
        g, or the reduced gravity.
    """
    water = water_mask(mask, fields=20)
    require_upright(mask)
    if water.ndim != 2:
        raise InputError(f"mask must have two axes, but has shape {water.shape}.")
    require_positive("gravity", gravity)
    f = by_row(aligned(coriolis, mask, "coriolis and mask"), water.shape, "coriolis")
    if not ((f > 0).all() or (f < 0).all()):
        raise InputError(
            "Geostrophy fails where coriolis is zero. Keep the grid off the equator, or use ocean.balance."
        )
    dy, dx = spacings_on(mask, spacing)
    grid = CGrid(water, dy, dx, periodic_axes(periodic, 2))
    variables = dict.fromkeys("huv", water.shape)
    height = selection(variables, "h")
    u = diagonal(-gravity / grid.on_faces(f, -1), water.shape) @ grid.crossed(-1) @ grid.gradient(-2)
    v = diagonal(gravity / grid.on_faces(f, -2), water.shape) @ grid.crossed(-2) @ grid.gradient(-1)
    return triangular(variables, {"u": u @ height, "v": v @ height})


def _inverse_laplacian(shape: tuple[int, ...], dy: float, dx: float) -> Root:
    """For the five-point Laplacian on a periodic grid; the mean maps to zero."""
    ky, kx = scipy.fft.fftfreq(shape[-2])[:, None], scipy.fft.fftfreq(shape[-1])
    eigenvalues = -((2 * np.sin(np.pi * ky) / dy) ** 2) - (2 * np.sin(np.pi * kx) / dx) ** 2
    eigenvalues[0, 0] = np.inf
    inverses = 1 / eigenvalues

    def solve(x: Rows) -> Rows:
        return hartley(inverses * hartley(x.reshape((count_of(x), *shape)), (-2, -1)), (-2, -1))

    return Root((math.prod(shape),) * 2, solve, solve)


def atmospheric_balance(
    shape: tuple[int, int], spacing: Any, heights: Any, *, coriolis: Any = None, samples: Any = None, theta: Any = 300.0
) -> Balance:
    """From (ψ, χ_u, π_u) to winds, Exner pressure and temperature, (u, v, π, T), on a periodic C-grid.

    π = N ψ + π_u and χ = M ψ + χ_u. By formula, N is the linear balance c_p θ ∇²π = ∇·(f ∇ψ), and M is zero; with
    `samples`, both are regressions between levels. Then u = χ_x - ψ_y and v = χ_y + ψ_x. Temperature is
    hydrostatic: δθ = (c_p θ² / g) ∂δπ/∂z, and δT = π δθ + θ δπ.

    The inverse cannot recover the mean of ψ or of χ on a level, as no wind depends on it, and gives zero.

    Parameters
    ----------
    shape : (ny, nx)
        ψ lies on each cell's north-east corner, u on its east face, and v on its north face.
    spacing : float or (dy, dx)
        In metres.
    heights : array_like
        Of two or more levels, in metres, rising from where the reference π is 1.
    coriolis : float, or one for each row, optional
    samples : array_like, shape (sample, 3, level, ny, nx), optional
        Of (ψ, χ, π). Give either this or `coriolis`.
    theta : float, or one for each level
        The reference potential temperature, in kelvin.
    """
    z, (dy, dx) = finite(heights, "heights"), per_axis(spacing, 2, "spacing")
    if z.ndim != 1 or z.size < 2 or (np.diff(z) <= 0).any():
        raise InputError("heights must rise through two or more levels.")
    if (coriolis is None) == (samples is None):
        raise InputError("Give coriolis for the balance by formula, or samples for the regression, and not both.")
    theta, volume = np.broadcast_to(finite(theta, "theta"), z.shape), (z.size, *shape)
    for name, value in {"dy": dy, "dx": dx, "theta": theta.min()}.items():
        require_positive(name, value)
    require_grid(volume, fields=20)
    grid, invert = CGrid(np.ones(volume, bool), dy, dx, (True, True)), _inverse_laplacian(volume, dy, dx)
    d_y, d_x = grid.gradient(-2), grid.gradient(-1)  # forwards; minus their transposes go backwards
    inner, outer = dict.fromkeys(("psi", "chi", "pi"), volume), dict.fromkeys(("u", "v", "pi", "T"), volume)
    psi, chi, pi = (selection(inner, name) for name in inner)
    if samples is None:
        f = by_row(coriolis, volume, "coriolis")
        divergence = -sum(d.T @ diagonal(grid.on_faces(f, axis), volume) @ d for axis, d in ((-2, d_y), (-1, d_x)))
        centred = diagonal(1 / (_HEAT_CAPACITY * theta[:, None, None]), volume) @ grid.mean(-1).T @ grid.mean(-2).T
        mass = triangular(inner, {"pi": invert @ aslinearoperator(divergence @ centred @ psi)})
    elif np.shape(samples)[1:] != (3, *volume):
        raise InputError(
            f"samples must have shape (sample, 3, {', '.join(map(str, volume))}), but has {np.shape(samples)}."
        )
    else:
        mass = Balance.regression(samples, list(inner))

    exner = 1 - cumulative_trapezoid(GRAVITY / (_HEAT_CAPACITY * theta), z, initial=0)
    slope = np.gradient(np.eye(z.size), z, axis=0)
    warming = between_levels((exner * _HEAT_CAPACITY * theta**2 / GRAVITY)[:, None] * slope + np.diag(theta), volume)
    u, v, pressure, temperature = (selection(outer, name) for name in outer)
    winds = u.T @ (d_x @ chi + d_y.T @ psi) + v.T @ (d_y @ chi - d_x.T @ psi)
    hydrostatic = aslinearoperator(temperature.T) @ warming @ aslinearoperator(pi)
    physical = aslinearoperator(winds + pressure.T @ pi) + hydrostatic
    sources = ((psi, d_x @ v - d_y @ u), (chi, -d_x.T @ u - d_y.T @ v))
    back = sum(
        (aslinearoperator(to.T) @ invert @ aslinearoperator(of) for to, of in sources),
        aslinearoperator(pi.T @ pressure),
    )
    return Balance(physical @ mass, mass.inverse @ back, outer, (3, *volume))
