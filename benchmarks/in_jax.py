"""The peers in JAX and diffrax."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measure import best

jax.config.update("jax_enable_x64", True)


def value_and_gradient(cost: Callable[[Any], Any], x: np.ndarray) -> Callable[[], Any]:
    function, point = jax.jit(jax.value_and_grad(cost)), jnp.asarray(x)
    return lambda: jax.block_until_ready(function(point))


def faster_form(cost: Any, x: np.ndarray) -> Any:
    """Of JAX storing every stage, and recomputing them."""
    forms = [value_and_gradient(functools.partial(cost, recompute=choice), x) for choice in (False, True)]
    return forms[int(np.argmin(best(*forms, rounds=2)))]


def rk4(rhs: Callable[[Any], Any], x0: Any, h: float, steps: int, recompute: bool = False) -> Any:
    """The last state, which may be a tuple of scalars."""

    def moved(x: Any, by: float, slope: Any) -> Any:
        return jax.tree.map(lambda value, change: value + by * change, x, slope)

    def step(x: Any, _: None) -> tuple[Any, None]:
        k1 = rhs(x)
        k2 = rhs(moved(x, h / 2, k1))
        k3 = rhs(moved(x, h / 2, k2))
        k4 = rhs(moved(x, h, k3))
        return moved(x, h / 6, jax.tree.map(lambda a, b, c, d: a + 2 * b + 2 * c + d, k1, k2, k3, k4)), None

    return jax.lax.scan(jax.checkpoint(step) if recompute else step, x0, length=steps)[0]


def predator_prey_path(z: Any, state: Callable[[Any], Any], recompute: bool) -> Any:
    def interval(x: Any, _: None) -> tuple[Any, Any]:
        later = rk4(lambda x: state(predator_prey(x, z[2:])), x, 0.01, 20, recompute)
        return later, jnp.asarray(later)

    return jnp.concatenate([z[None, :2], jax.lax.scan(interval, state((z[0], z[1])), length=20)[1]])


def adaptive(
    rhs: Callable[..., Any], x0: Any, times: np.ndarray, args: Any, solver: Any, rtol: float, atol: float
) -> Any:
    """With a checkpoint for every step that is needed, so that nothing is recomputed."""
    options = {
        "saveat": diffrax.SaveAt(ts=times),
        "stepsize_controller": diffrax.PIDController(rtol, atol),
        "adjoint": diffrax.RecursiveCheckpointAdjoint(checkpoints=256),
    }
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rhs), solver, times[0], times[-1], None, x0, args, throw=False, **options
    ).ys


def predator_prey(x: Any, w: Any) -> Any:
    return (4 - 2 * x[1]) * x[0] + w[0], (-3 + x[0] - 0.5 * x[1]) * x[1] + w[1]


def lorenz96(x: Any) -> Any:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def shallow_water(state: Any, mask: np.ndarray, f: float) -> Any:
    """The scheme of `dynamics.ShallowWater`, with unit depth, gravity and cells."""

    def shift(field: Any, north: int, east: int, library: Any = jnp) -> Any:
        return library.roll(field, (-north, -east), (0, 1))

    h, u, v = state * mask
    wet = mask[0] + shift(mask[0], 0, 1, np) + shift(mask[0], 1, 0, np) + shift(mask[0], 1, 1, np)
    corner = mask[1] * shift(mask[1], 1, 0, np) * mask[2] * shift(mask[2], 0, 1, np)
    flux_u, flux_v = (1 + (h + shift(h, 0, 1)) / 2) * u, (1 + (h + shift(h, 1, 0)) / 2) * v
    depth = 1 + (h + shift(h, 0, 1) + shift(h, 1, 0) + shift(h, 1, 1)) * (1 / np.maximum(wet, 1))
    q = ((shift(v, 0, 1) - v - shift(u, 1, 0) + u) * corner + f) / depth
    turned_v, turned_u = q * (flux_v + shift(flux_v, 0, 1)), q * (flux_u + shift(flux_u, 1, 0))
    head = h + (u**2 + shift(u, 0, -1) ** 2 + v**2 + shift(v, -1, 0) ** 2) / 4
    dh = shift(flux_u, 0, -1) - flux_u + shift(flux_v, -1, 0) - flux_v
    du = (turned_v + shift(turned_v, -1, 0)) / 4 - shift(head, 0, 1) + head
    dv = -(turned_u + shift(turned_u, 0, -1)) / 4 - shift(head, 1, 0) + head
    return jnp.stack([dh, du, dv]) * mask
