"""What correlated errors add to the cost of a million observations, and a sparse product beside SciPy's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse

import bayesda as bd
from bayesda.density._density import Density, Objective
from benchmarks.measure import best, compare, report, seconds, value_and_gradient

COUNT, TRACKS, SIDE = 1_000_000, 1000, 200


def _gradient(interpolates: bool, correlation: Callable[[], Any]) -> Callable[[], Any]:
    """Straight tracks across a map; or gauges, each of which reads one cell of it."""
    rng, track = np.random.default_rng(0), np.arange(COUNT) * TRACKS // COUNT
    start, end = rng.uniform(0, SIDE - 1, (2, 2, TRACKS))[..., track]
    y, x = start + (end - start) * np.tile(np.linspace(0, 1, COUNT // TRACKS), TRACKS)
    with pm.Model() as model:
        field, values = pm.Normal("field", shape=(SIDE, SIDE)), rng.normal(size=COUNT)
        if interpolates:
            bd.observe("y", field, values, 0.5, at={"y": y, "x": x}, correlation=correlation())
        else:
            bd.observe("y", field.ravel()[track], values, 0.5, correlation=correlation())
    objective = Objective(density := Density.of(model, jacobian=False))
    point = rng.normal(size=density.size)
    return lambda: objective(point)


def _correlations() -> dict[str, Callable[[], Any]]:
    rng, track = np.random.default_rng(1), np.arange(COUNT) * TRACKS // COUNT
    gappy, uneven = rng.geometric(0.9, COUNT).cumsum(), rng.exponential(size=COUNT).cumsum()
    order = rng.permutation(COUNT)
    return {
        "even with gaps": lambda: bd.cov.Temporal(gappy, 5.0, groups=track),
        "even with gaps, scale unknown": lambda: bd.cov.Temporal(gappy, pm.LogNormal("tau"), groups=track),
        "uneven": lambda: bd.cov.Temporal(uneven, 5.0, groups=track),
        "uneven, scale unknown": lambda: bd.cov.Temporal(uneven, pm.LogNormal("tau"), groups=track),
        "shuffled": lambda: bd.cov.Temporal(uneven[order], 5.0, groups=track[order]),
    }


def main() -> None:
    for kind, interpolates in {"tracks": True, "gauges": False}.items():
        independent = _gradient(interpolates, lambda: None)
        for name, correlation in _correlations().items():
            own, other = best(_gradient(interpolates, correlation), independent)
            detail = f"{seconds(own)} against {seconds(other)}"
            report(f"{kind}, {name}: over independent errors", own / other, detail, most=2)
    rng = np.random.default_rng(0)
    matrix, x = sparse.random_array((100_000, SIDE**2), density=2.5e-4, rng=rng).tocsr(), rng.normal(size=SIDE**2)
    ours = value_and_gradient(lambda field: 0.5 * ((matrix @ field) ** 2).sum(), x)
    compare("a sparse product and its transpose, over SciPy's", ours, lambda: (0, matrix.T @ (matrix @ x)), most=3)
