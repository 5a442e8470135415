"""Cycled 3D-Var, 4D-Var and ensemble methods on Lorenz's systems, beside the scores that DAPPER records.

The score is the time mean of the root mean square analysis error, at each window's end, over 1,000 cycles after
100 of burn-in. Everything is observed, in simulated data. As in DAPPER, B is a multiple of the true run's covariance
for 3D-Var, and of the identity for 4D-Var. Other settings were chosen on seed 100, which is not scored.

A second table gives the model a forcing of 6, where the truth has 8.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesda as bd

BURN_IN = 100
SYSTEMS = {3: bd.dynamics.lorenz63(dt=0.01), 40: bd.dynamics.lorenz96(dt=0.05)}


@dataclass(frozen=True)
class Recipe:
    interval: float
    intervals: int  # in a window
    multiple: float
    published: float = np.nan
    options: dict[str, Any] = field(default_factory=dict)
    size: int = 40
    variance: float = 1.0
    from_the_run: bool = False

    def also(self, **options: Any) -> "Recipe":
        return replace(self, options=self.options | options, published=np.nan)


def ensemble(members: int, inflation: float) -> dict[str, Any]:
    return {"method": "ensemble", "members": members, "inflation": inflation}


def taper(length: float) -> bd.cov.Covariance:
    return bd.cov.Dense(bd.cov.Spectral(40, 1.0, length) @ np.eye(40))


HYBRID = {"members": 20, "ensemble_weight": 0.9, "localization": taper(8), "inflation": 1.05}
RECIPES = {
    "Lorenz-63, 3D-Var": Recipe(0.25, 0, 0.1, 1.04, size=3, variance=2.0, from_the_run=True),
    "3D-Var": Recipe(0.05, 0, 0.02, 0.41, from_the_run=True),
    "filter, 40 members": Recipe(0.05, 0, 0.1, 0.18, ensemble(40, 1.02)),
    "local filter, 10 members": Recipe(0.05, 0, 0.1, options=ensemble(10, 1.03) | {"localization": taper(5)}),
    "4D-Var over 1": Recipe(0.2, 1, 0.2, 0.46),
    "4D-Var over 2": Recipe(0.2, 2, 0.1, 0.39),
    "4D-Var over 4": Recipe(0.2, 4, 0.02, 0.37),
    "hybrid over 4, 20 members": Recipe(0.2, 4, 0.02, options=HYBRID),
    "smoother over 4, 20 members": Recipe(0.2, 4, 0.1, 0.31, ensemble(20, 1.06)),
    "smoother over 4, 40 members": Recipe(0.2, 4, 0.1, options=ensemble(40, 1.03)),
}


def twin(recipe: Recipe, seed: int, cycles: int) -> tuple[np.ndarray, dict[str, Any]]:
    """The truth, and the arguments of `cycle`."""
    rng, system = np.random.default_rng(seed), SYSTEMS[recipe.size]
    start = system.simulate(rng.normal(size=recipe.size) + 2, [20], t0=0)[0]
    times = recipe.interval * np.arange(BURN_IN + cycles + 1)
    run = system.simulate(start, recipe.interval * np.arange(20_000) if recipe.from_the_run else times, t0=0)
    truth, sd = run[: times.size], recipe.variance**0.5
    arguments = {"system": system, "times": times, "values": truth + sd * rng.normal(size=truth.shape), "sd": sd}
    arguments["background"] = start + 0.3 * rng.normal(size=recipe.size)
    arguments["cov"] = bd.cov.Dense(recipe.multiple * (np.cov(run.T) if recipe.from_the_run else np.eye(recipe.size)))
    arguments |= {"t0": 0, "window": recipe.intervals * recipe.interval, "shift": recipe.interval}
    return truth, arguments | {"max_iterations": 200, "tolerance": 0.1, "random_seed": rng} | recipe.options


def error(result: xr.Dataset, truth: np.ndarray, cycles: int) -> float:
    return float(np.sqrt(((result["analysis"].values[-cycles:] - truth[-cycles:]) ** 2).mean(axis=1)).mean())


def score(recipe: Recipe, seed: int, cycles: int = 1000) -> float:
    truth, arguments = twin(recipe, seed, cycles)
    return error(bd.cycle(**arguments), truth, cycles)


def table(seeds: int = 4) -> pd.DataFrame:
    scores = pd.DataFrame({name: [score(recipe, seed) for seed in range(seeds)] for name, recipe in RECIPES.items()})
    published = [recipe.published for recipe in RECIPES.values()]
    return pd.DataFrame({"score": scores.mean(), "standard error": scores.sem(), "published": published})


def wrong_forcing(seed: int = 0, cycles: int = 500) -> pd.DataFrame:
    """The strong constraint gets the B or the inflation that suits it best, among those tried on this very seed."""
    rows = {}
    learning: dict[str, dict[str, Any]] = {
        "weak": {"model_error_cov": taper(10)},  # a wrong forcing is alike over long stretches
        "F learnt": {"params_sd": {"F": 2.0}},
    }
    methods = {
        "4D-Var over 2": Recipe(0.2, 2, 0.15),
        "smoother over 2": Recipe(0.2, 2, 0.1, options=ensemble(40, 1.12)),
    }
    for name, recipe in methods.items():
        recipe = recipe.also(params={"F": 6.0})
        if "method" in recipe.options:
            strong = [recipe.also(inflation=inflation) for inflation in (1.3, 1.5, 1.6)]  # 1.8 overflows
        else:
            strong = [replace(recipe, multiple=multiple) for multiple in (0.2, 0.5, 1.0)]
        rows[name, "strong"] = min(score(own, seed, cycles) for own in strong), 6.0
        for kind, options in learning.items():
            truth, arguments = twin(recipe.also(**options), seed, cycles)
            result = bd.cycle(**arguments)
            rows[name, kind] = error(result, truth, cycles), float(result["F"][-100:].mean()) if "F" in result else 6.0
    return pd.DataFrame(rows, index=["score", "F"]).T


if __name__ == "__main__":
    print(table().round(3), wrong_forcing().round(3), sep="\n\n")
