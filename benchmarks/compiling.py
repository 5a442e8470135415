"""Seconds to compile the gradient of common likelihoods and of long models, with nothing in bayesda's cache."""

import os
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayesda as bd
from bayesda.density._density import Density, Objective
from benchmarks.measure import alone, best, report, seconds, timed

X = np.linspace(0.1, 0.9, 30)
LIKELIHOODS: dict[str, Callable[[Any], Any]] = {
    "MvNormal": lambda a: pm.MvNormal("y", a[0], a[1] * np.eye(30) + a[2], observed=X),
    "a Gaussian process": lambda a: pm.gp.Marginal(cov_func=a[0] * pm.gp.cov.Matern52(1, a[1])).marginal_likelihood(
        "y", X[:, None], X, a[2]
    ),
    "softmax": lambda a: pm.Categorical("y", pt.special.softmax(np.outer(X, [1, 2, 3]) * a, axis=1), observed=X > 0.5),
    "interp": lambda a: pm.Normal("y", pt.interp(X * a[0], np.array([0, 0.5, 1]), a), observed=X),
    "Bessel functions": lambda a: pm.Rice("y", a[0], a[1], observed=X),
    "the incomplete gamma function": lambda a: pm.Censored("y", pm.Gamma.dist(a[0], a[1]), 0.1, 0.9, observed=X),
    "the incomplete beta function": lambda a: pm.Censored("y", pm.Beta.dist(a[0], a[1]), 0.1, 0.9, observed=X),
}


def _first_gradient(name: str) -> float:
    with tempfile.TemporaryDirectory() as empty, pm.Model() as model:
        os.environ["BAYESDA_CACHE"] = empty
        LIKELIHOODS[name](pm.LogNormal("a", shape=3))
        duration, (cost, _) = timed(lambda: Objective(Density.of(model, jacobian=True))(np.full(3, 0.1)))
    assert np.isfinite(cost)
    return duration


def _ring(size: int, scheme: str | None) -> None:
    """As many scalar equations as priors."""

    def rhs(t: Any, x: Any, p: Any) -> list[Any]:
        gains = [p[f"k{(i - 1) % size}"] * x[i - 1] / (1 + x[i - 1]) for i in range(size)]
        return [gains[i] - p[f"k{i}"] * x[i] * (1 + 0.1 * x[(i + 2) % size]) for i in range(size)]

    rates = {f"k{i}": pm.LogNormal(f"k{i}", 0, 0.3) for i in range(size)}
    path = bd.ODE(rhs, scheme=scheme)(np.linspace(1, 2, size), [1.0, 2, 3], rates, t0=0)
    pm.Normal("y", path, 0.1, observed=np.ones((3, size)))


def _calls(count: int) -> None:
    """One system, called for each of many experiments."""
    system = bd.ODE(lambda t, x, p: [-p["a"] * x[0], p["a"] * x[0] - p["b"] * x[1]])
    rates = {name: pm.LogNormal(name) for name in "ab"}
    for i in range(count):
        path = system([1.0 + i, 0], np.linspace(0.5, 3 + i / count, 6), rates, t0=0)
        pm.Normal(f"y{i}", path[:, 1], 0.1, observed=np.ones(6))


def _members(count: int) -> None:
    """Each has two doses, and ten times of its own."""
    member, times = np.arange(count).repeat(10), np.random.default_rng(0).uniform(0, 24, 10 * count)
    doses = bd.Event(np.tile([0, 12.0], count), np.tile([100.0, 0], (2 * count, 1)), member=member[::5])
    system, own = bd.ODE(lambda t, x, p: [-x[0], x[0] - p["k"] * x[1]]), {"k": pm.LogNormal("k", shape=count)}
    rows = system.each(np.zeros((count, 2)), times, t0=0, member=member, own=own, events=[doses])
    pm.Normal("y", rows[:, 1], 10, observed=np.ones(times.size))


def _to_the_first_gradient(cache: str, build: Callable[..., None], *arguments: Any) -> float:
    """CPU seconds, from the first line of the model on."""
    os.environ["BAYESDA_CACHE"], start = cache, time.process_time()
    with pm.Model() as model:
        build(*arguments)
    density = Density.of(model, jacobian=True)
    assert np.isfinite(Objective(density)(np.full(density.size, 0.1))[0])
    return time.process_time() - start


def _cold_and_warm(what: str, build: Callable[..., None], *arguments: Any, most: float | None = None) -> float:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (alone(_to_the_first_gradient, cache, build, *arguments)[0] for _ in range(2))
    report(f"{what}: CPU seconds to the first gradient", cold, f"{warm:.2g} at a second start", most=most)
    return cold


def long_models() -> None:
    for what, build, size, arguments, most in (
        ("scalar equations and priors", _ring, 150, [None], 4),
        ("stiff ones", _ring, 150, ["stiff"], 8),
        ("calls of one system", _calls, 100, [], 5),
    ):
        short = _cold_and_warm(f"{size} {what}", build, size, *arguments, most=most)
        with tempfile.TemporaryDirectory() as cache:
            long = alone(_to_the_first_gradient, cache, build, 10 * size, *arguments)[0]
        report("ten times as many, over that", long / short, most=12)
    _cold_and_warm("100,000 members", _members, 100_000, most=3)


def simulating_again() -> None:
    def rhs(t: Any, x: Any, p: Any) -> Any:
        return (pt.roll(x, -1) - pt.roll(x, 2)) * pt.roll(x, 1) - x + pt.log1p(pt.exp(p))

    system, symbols = bd.ODE(rhs, dt=0.05), (pt.dscalar(), pt.tensor(shape=(40,)), pt.dscalar())
    own, tracing = best(lambda: system.simulate(np.arange(40.0) / 40, [1.0], 8.0, t0=0), lambda: rhs(*symbols))
    report("a repeated simulate, over a call of its function on symbols", own / tracing, seconds(own), most=2)


def main() -> None:
    for name in LIKELIHOODS:
        report(name, alone(_first_gradient, name)[0], most=2)
    long_models()
    simulating_again()
