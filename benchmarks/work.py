"""The counted work of a gradient, on which budgets rest, over its measured time."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayesda as bd
from bayesda.density._density import Density, Objective
from benchmarks.measure import best, report, seconds

TIMES, WEIGHTS = np.arange(1.0, 21), np.random.default_rng(0).normal(size=20_000)


def _predators(**options: Any) -> Any:
    system = bd.ODE(lambda t, x, p: [x[0] * (p[0] - p[1] * x[1]), x[1] * (p[3] * x[0] - p[2])], **options)
    return system([30.0, 4.0], TIMES, pm.LogNormal("rates", np.log([1, 0.05, 1, 0.05]), 0.3), t0=0)


def _on_a_mesh() -> Any:
    def residual(u: Any, p: Any) -> Any:
        v = pt.zeros((42, 42))[1:-1, 1:-1].set(u)
        return v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - (4 + p) * u + 1

    return bd.solve(residual, np.zeros((40, 40)), pm.LogNormal("decay", shape=(40, 40)))


# Each declares its unknowns, and returns what is observed.
MODELS: dict[str, Callable[[], Any]] = {
    "predators and prey": _predators,
    "the same, with fixed steps": lambda: _predators(dt=0.05),
    "the same, by a stiff scheme": lambda: _predators(scheme="stiff"),
    "a dear tendency": lambda: bd.ODE(lambda t, x, p: pt.sin(WEIGHTS * x + p).mean() - x, dt=0.5)(
        1.0, TIMES, pm.Normal("phase"), t0=0
    ),
    "many adaptive steps": lambda: bd.ODE(lambda t, x, p: [p * x[1], -p * x[0]])(
        [1.0, 0.0], TIMES, pm.Normal("frequency", 200), t0=0
    ),
    "a dear likelihood": lambda: pt.exp(1e-3 * _predators(dt=0.5)[:, :1] * WEIGHTS),
    "Lorenz-96": lambda: bd.dynamics.lorenz96(dt=0.05)(pm.Normal("x", shape=1000), TIMES / 10, {"F": 8.0}, t0=0),
    "diffusion": lambda: bd.Background("x", 0.0, bd.cov.Diffusion(np.ones((100, 100)), 1.0, 5.0, normalization=3)),
    "a dense factor": lambda: bd.Background("x", 0.0, bd.cov.Temporal(np.arange(300), pm.LogNormal("tau"), "soar")),
    "an elliptic solve": _on_a_mesh,
    "five numbers": lambda: pm.Normal("x", shape=5) * pm.HalfNormal("size"),
}


def _near(objective: Objective, rng: np.random.Generator, size: int) -> None:
    objective(1e-2 * rng.random(size))


def main() -> None:
    for name, build in MODELS.items():
        with pm.Model() as model:
            pm.Potential("fit", -((build() - 1) ** 2).sum())
        density = Density.of(model, jacobian=True)
        (measured,) = best(functools.partial(_near, Objective(density), np.random.default_rng(0), density.size))
        report(f"{name}: counted over measured", density.effort / measured, seconds(measured))
