"""Diffusion in one dimension: the heat equation, and a column of sea water."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda._checks import require_positive
from bayesda.dynamics._defaults import with_defaults
from bayesda.forward._arguments import as_numbers
from bayesda.forward._diffusion import implicit_diffusion
from bayesda.forward._systems import ODE, Discrete


def heat(*, length: float = 1.0, **options: Any) -> ODE:
    """u_t = a² u_xx + δ u, with the values at both ends given.

    The state is u at the n inner points x_j = j `length` / (n + 1). `params` may hold ``diffusivity`` (a², 1),
    ``growth`` (δ, 0), and the boundary values ``left`` and ``right`` (0). `options` are those of `ODE`.
    """
    require_positive("length", length)

    def heat(t: Any, u: Any, p: Any) -> Any:
        diffusivity, growth, left, right = with_defaults(p, diffusivity=1.0, growth=0.0, left=0.0, right=0.0)
        whole = pt.concatenate([pt.stack([left]), u, pt.stack([right])])
        spacing = length / (u.type.shape[0] + 1)
        return diffusivity / spacing**2 * (whole[2:] - 2 * u + whole[:-2]) + growth * u

    return ODE(heat, **options)


def sea_temperature(thickness: Any, *, dt: float, **options: Any) -> Discrete:
    """T_t = (K T_z)_z + f in a column, with a heat flux at the surface and none at the bottom.

    The state is the temperature of each layer, from the surface down. Steps are backward Euler.

    Parameters
    ----------
    thickness : array_like
        The thickness of each layer.
    dt : float
        The step.
    **options
        Those of `Discrete`.

    Notes
    -----
    `params` may hold ``K`` (1) on the faces between layers; ``surface_flux`` (0), positive into the sea;
    ``light`` (0), the short-wave flux through the surface; and ``absorption``, the share of that light which
    each layer takes (all in the top one). Fluxes are in temperature times velocity: W/m² over ρ c_p.
    """
    layers = as_numbers(thickness, "thickness")
    top = np.eye(1, layers.size)[0]

    def sea_temperature(t: Any, temperature: Any, p: Any) -> Any:
        mixing, flux, light, absorption = with_defaults(p, K=1.0, surface_flux=0.0, light=0.0, absorption=top)
        heated = temperature + dt * (flux * top + light * absorption) / layers
        return implicit_diffusion(heated, mixing, layers, dt)

    return Discrete(sea_temperature, dt=dt, **options)
