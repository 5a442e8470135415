"""The value and the gradient of a least-squares cost."""

import functools
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import bayesda as bd
from bayesda.models import predator_prey
from benchmarks import by_hand, in_jax
from benchmarks.boehm import Boehm, stat5
from benchmarks.measure import DATA, compare, value_and_gradient
from benchmarks.problems import sea, sea_gradient

Z, TIMES = np.array([7.9, 1.05, 2.1, 0.9]), predator_prey.TIMES
OBSERVED = np.ascontiguousarray(predator_prey.simulate().to_dataarray().values.T)


def _misfit(path: Any) -> Any:
    return 0.5 * ((path - OBSERVED) ** 2).sum()


def _ours(**options: Any) -> Any:
    system = bd.dynamics.predator_prey(**options)
    return value_and_gradient(lambda z: _misfit(system(z[:2], TIMES, t0=0, model_error=z[2:])), Z)


def _pm_ode() -> Any:
    def rhs(x: Any, t: Any, w: Any) -> Any:
        return [(4 - 2 * x[1]) * x[0] + w[0], (-3 + x[0] - 0.5 * x[1]) * x[1] + w[1]]

    z = pt.dvector()
    path = pm.ode.DifferentialEquation(rhs, TIMES[1:], n_states=2, n_theta=2, t0=0)(z[:2], [z[2], z[3]])
    cost = _misfit(pt.concatenate([z[None, :2], path]))
    return functools.partial(pytensor.function([z], [cost, pytensor.grad(cost, z)]), Z)


def small_system() -> None:
    ours, stages = _ours(dt=0.01), np.empty((400, 4, 2))
    compare(
        "predator-prey: time over Numba by hand",
        ours,
        lambda: by_hand.predator_prey(Z, OBSERVED, 0.01, 20, stages),
        most=1,
    )
    for form, state in {"an array": jnp.stack, "a tuple of scalars": tuple}.items():
        scan = in_jax.faster_form(
            lambda z, recompute, state=state: _misfit(in_jax.predator_prey_path(z, state, recompute)), Z
        )
        compare(f"predator-prey: speed-up over JAX lax.scan on {form}", ours, scan, least=5)
    compare("predator-prey: speed-up over pm.ode", ours, _pm_ode(), rtol=1e-3, least=200)


def adaptive_steps() -> None:
    """Ours gets the loosest tolerance at which its gradient is at least as accurate as diffrax's."""
    exact = _ours(dt=1e-4)()[1]

    def rhs(t: Any, x: Any, w: Any) -> Any:
        return jnp.stack(in_jax.predator_prey(x, w))

    peer = in_jax.value_and_gradient(
        lambda z: _misfit(in_jax.adaptive(rhs, z[:2], TIMES, z[2:], diffrax.Tsit5(), 1e-6, 1e-8)), Z
    )
    candidates = (_ours(dt=None, rtol=rtol, atol=rtol / 100) for rtol in np.logspace(-5, -10, 11))
    ours = next(c for c in candidates if np.linalg.norm(c()[1] - exact) <= np.linalg.norm(peer()[1] - exact))
    compare("adaptive predator-prey: speed-up over diffrax Tsit5", ours, peer, rtol=1e-3, least=5)
    if not DATA.is_dir():
        print(f"  Boehm is skipped: its files are not in {DATA}")
        return
    problem = Boehm(DATA)

    def cost(z: Any) -> Any:
        path = in_jax.adaptive(
            lambda t, x, p: jnp.array(stat5(t, x, p, jnp)),
            problem.x0,
            problem.times,
            jnp.exp(z[:6]),
            diffrax.Kvaerno5(),
            1e-6,
            1e-8,
        )
        return problem.misfit(path, z[6:], jnp)

    z = problem.best + 0.1
    compare(
        "Boehm: speed-up over diffrax Kvaerno5",
        value_and_gradient(problem.cost, z),
        in_jax.value_and_gradient(cost, z),
        rtol=1e-3,
        least=1,
    )


def _faster_scan(rhs: Any, x0: np.ndarray, h: float) -> Any:
    return in_jax.faster_form(lambda x, recompute: 0.5 * (in_jax.rk4(rhs, x, h, 100, recompute) ** 2).sum(), x0)


def fields() -> None:
    system = bd.dynamics.lorenz96(dt=0.01)
    for n, least in ((40, 2), (10_000, 6)):
        x0 = np.random.default_rng(0).normal(2, 3, n)
        ours = value_and_gradient(lambda x: 0.5 * (system(x, [1.0], t0=0) ** 2).sum(), x0)
        compare(
            f"Lorenz-96, {n}: speed-up over JAX lax.scan", ours, _faster_scan(in_jax.lorenz96, x0, 0.01), least=least
        )
        compare(
            f"Lorenz-96, {n}: time over Numba by hand",
            ours,
            functools.partial(by_hand.lorenz96, x0, 0.01, np.empty((101, 4, n + 4))),
            most=1.5,
        )
    water, state = sea(64)
    peer = _faster_scan(lambda x: in_jax.shallow_water(x, water.mask, 0.1), state, 0.2)
    compare("shallow water, 3x64x64: speed-up over JAX lax.scan", sea_gradient(64, 100), peer, least=4)


def main() -> None:
    small_system()
    adaptive_steps()
    fields()
