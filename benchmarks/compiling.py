"""Seconds to compile the gradient of common likelihoods, with nothing in bayesda's cache."""

import os
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesda.density._density import Density, Objective
from benchmarks.measure import alone, report, timed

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


def main() -> None:
    for name in LIKELIHOODS:
        report(name, alone(_first_gradient, name)[0], most=2)
