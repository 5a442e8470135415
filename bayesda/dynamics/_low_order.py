"""The small test systems of the data assimilation literature."""

from typing import Any

import pytensor.tensor as pt

from bayesda.dynamics._defaults import with_defaults
from bayesda.forward._systems import ODE


def _predator_prey(t: Any, x: Any, p: Any) -> Any:
    a, b, c, d, e = with_defaults(p, a=4.0, b=-3.0, c=2.0, d=1.0, e=0.5)
    prey, predator = x
    return [(a - c * predator) * prey, (b + d * prey - e * predator) * predator]


def predator_prey(*, dt: float | None = 0.01, **options: Any) -> ODE:
    """N1' = a N1 - c N1 N2 and N2' = b N2 + d N1 N2 - e N2².

    `params` may hold ``a, b, c, d, e``. The defaults, (4, -3, 2, 1, 0.5), are this project's choice.
    `dt` and `options` are those of `ODE`.
    """
    return ODE(_predator_prey, dt=dt, **options)


def _lorenz63(t: Any, state: Any, p: Any) -> Any:
    sigma, rho, beta = with_defaults(p, sigma=10.0, rho=28.0, beta=8 / 3)
    x, y, z = state
    return [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]


def lorenz63(*, dt: float | None = 0.01, **options: Any) -> ODE:
    """Lorenz's convection model. `params` may hold ``sigma`` (10), ``rho`` (28) and ``beta`` (8/3).

    `dt` and `options` are those of `ODE`.
    """
    return ODE(_lorenz63, dt=dt, **options)


def _lorenz96(t: Any, x: Any, p: Any) -> Any:
    (forcing,) = with_defaults(p, F=8.0)
    ahead, behind, two_behind = (pt.roll(x, shift, axis=x.ndim - 1) for shift in (-1, 1, 2))
    return (ahead - two_behind) * behind - x + forcing


def lorenz96(*, dt: float | None = 0.05, **options: Any) -> ODE:
    """x_i' = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + F, on a ring along the state's last axis.

    `params` may hold ``F`` (8). `dt` and `options` are those of `ODE`.
    """
    return ODE(_lorenz96, dt=dt, **options)
