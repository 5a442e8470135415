"""Incremental 4D-Var, and cycling."""

import warnings

import numpy as np
import pymc as pm

import bayesda as bd
from bayesda._workers import one_blas_thread
from bayesda.density._density import Density
from bayesda.density._linearisation import LeastSquares
from bayesda.models import lorenz_cycling
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._result import Limits
from benchmarks.measure import alone, best, report, seconds, timed

SYSTEM, TIMES = bd.dynamics.lorenz96(dt=0.025), np.array([0.25, 0.5])  # 20 steps


def _model(n: int) -> pm.Model:
    rng = np.random.default_rng(0)
    truth = SYSTEM.simulate(rng.normal(size=n), [5.0], t0=0)[0]
    observed = SYSTEM.simulate(truth, TIMES, t0=0) + 0.5 * rng.normal(size=(2, n))
    with pm.Model() as model:
        x0 = bd.Background("x0", truth + 0.2 * rng.normal(size=n), bd.cov.Diagonal(0.2))
        pm.Normal("y", SYSTEM(x0, TIMES, t0=0), 0.5, observed=observed)
    return model


def inner_iteration(model: pm.Model) -> float:
    """Seconds for one, from the difference between runs of 25 and of 5."""
    density = Density.of(model, jacobian=False)
    problem, start = LeastSquares(density), np.zeros(density.size)
    few, many = best(
        *(lambda count=count: gauss_newton(problem, start, Limits(1, count, 1e-30)) for count in (5, 25)), rounds=5
    )
    return (many - few) / 20


def _solve(n: int) -> float:
    model = _model(n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BayesdaWarning)  # fixed counts, so that both sizes do the same work
        return best(
            lambda: bd.find_map(model, method="incremental", max_iterations=3, inner_iterations=20, tolerance=1e-12),
            rounds=3,
        )[0]


def main() -> None:
    n, model = 10_000, _model(10_000)
    plan = Density.of(model, jacobian=False).graph.solvers[0].plan(np.append(0, TIMES), taped=True)
    x, bar, path, tape = (
        np.random.default_rng(0).normal(size=n),
        np.empty(n),
        np.empty(plan.shape),
        np.empty(plan.tape_size),
    )
    plan.forward()(x, path, tape)
    tangent, adjoint = plan.tangent().bind(x, tape, x, path), plan.adjoint().bind(x, tape, path, bar)
    with one_blas_thread():  # as in `find_map`
        inner, (runs,) = inner_iteration(model), best(lambda: (tangent(), adjoint()))
    report(
        "an inner iteration over a tangent and an adjoint run",
        inner / runs,
        f"{seconds(inner)} against {seconds(runs)}",
        most=1.3,
    )

    (small, _), (large, peak) = (alone(_solve, size) for size in (10_000, 100_000))
    report("Lorenz-96, 100,000 variables: peak memory in GB", peak, most=2)
    report(
        "time for ten times the size, from 10,000", large / small, f"{seconds(large)} against {seconds(small)}", most=15
    )

    recipe = lorenz_cycling.RECIPES["4D-Var over 4"]
    lorenz_cycling.score(recipe, 0, cycles=1)
    report(
        "seconds for 1,000 cycles of 4D-Var over 4 intervals",
        timed(lambda: lorenz_cycling.score(recipe, 0, cycles=900))[0],
        most=10,
    )
