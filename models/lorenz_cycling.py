"""Cycled 3D-Var, 4D-Var and hybrid 4D-Var on Lorenz's systems, beside DAPPER's published scores.

The score is the time mean of the root mean square analysis error, at each window's end, over 1,000 cycles after
100 of burn-in. Everything is observed, in simulated data.

B is a multiple of the covariance of the true run, which goes on for 20,000 intervals to pin it down. With that B the
published 4D-Var scores do not hold. They do with the same multiples of the identity, so both are shown.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import bayesda as bd

BURN_IN = 100


@dataclass(frozen=True)
class Recipe:
    size: int
    interval: float
    variance: float
    intervals: int  # in a window; 0 is 3D-Var
    multiple: float
    published: float
    members: int = 0
    identity: bool = False


RECIPES = {
    "Lorenz-63, 3D-Var": Recipe(3, 0.25, 2.0, 0, 0.1, 1.04),
    "Lorenz-96, 3D-Var": Recipe(40, 0.05, 1.0, 0, 0.02, 0.41),
    **{
        f"Lorenz-96, 4D-Var over {intervals}, {name}": Recipe(
            40, 0.2, 1.0, intervals, multiple, published, identity=identity
        )
        for name, identity in (("B from the run", False), ("B from the identity", True))
        for intervals, multiple, published in ((1, 0.2, 0.46), (2, 0.1, 0.39), (4, 0.02, 0.37))
    },
    # The published score is the iterative ensemble smoother's.
    "Lorenz-96, hybrid over 4": Recipe(40, 0.2, 1.0, 4, 0.02, 0.31, members=20, identity=True),
}
SYSTEMS = {3: bd.dynamics.lorenz63(dt=0.01), 40: bd.dynamics.lorenz96(dt=0.05)}
# Chosen on seed 100, which is not among those that are scored.
HYBRID: dict[str, Any] = {
    "ensemble_weight": 0.9,
    "localization": bd.cov.Dense(bd.cov.Spectral(40, 1.0, 8.0) @ np.eye(40)),
    "inflation": 1.05,
}


def score(recipe: Recipe, seed: int, cycles: int = 1000, **options: Any) -> float:
    rng, system = np.random.default_rng(seed), SYSTEMS[recipe.size]
    start = system.simulate(rng.normal(size=recipe.size) + 2, [20], t0=0)[0]
    times = recipe.interval * np.arange(BURN_IN + cycles + 1)
    run = system.simulate(start, recipe.interval * np.arange(20_000), t0=0)
    truth = run[: times.size]
    result = bd.cycle(
        system,
        times,
        truth + recipe.variance**0.5 * rng.normal(size=truth.shape),
        recipe.variance**0.5,
        background=start + 0.3 * rng.normal(size=recipe.size),
        cov=bd.cov.Dense(recipe.multiple * (np.eye(recipe.size) if recipe.identity else np.cov(run.T))),
        t0=0,
        window=recipe.intervals * recipe.interval,
        shift=recipe.interval,
        members=recipe.members,
        max_iterations=200,
        tolerance=0.1,
        random_seed=rng,
        **(HYBRID if recipe.members else {}) | options,
    )
    return float(np.sqrt(((result["analysis"].values[-cycles:] - truth[-cycles:]) ** 2).mean(axis=1)).mean())


def table(seeds: int = 4) -> pd.DataFrame:
    scores = pd.DataFrame({name: [score(recipe, seed) for seed in range(seeds)] for name, recipe in RECIPES.items()})
    return pd.DataFrame(
        {"score": scores.mean(), "standard error": scores.sem(), "published": [r.published for r in RECIPES.values()]}
    )


if __name__ == "__main__":
    print(table().round(3))
