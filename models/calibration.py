"""Simulation-based calibration (Talts and others, 2018) of the samplers.

Each of 200 data sets is simulated from a draw of the prior. If a sampler is right, that draw's rank among its
posterior draws is uniform. Each model is compiled once; only its data change.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from bayesda.models.predator_prey import SYSTEM, TIMES
from scipy import stats

import bayesda as bd

NOISE, DRAWS, DATA_SETS = 0.2, 99, 200
SAMPLERS: dict[str, dict[str, Any]] = {
    "nuts": {"draws": DRAWS, "thin": 10},
    "am": {"draws": DRAWS, "thin": 60, "tune": 2000},
    "smc": {"draws": DRAWS, "thin": 5},
}


def predator_prey() -> Any:
    """The priors are narrow, so that every trajectory stays finite."""
    z = pm.Normal("z", [8.0, 1, 2, 1], [1.0, 0.2, 0.4, 0.2])
    return SYSTEM(z[:2], TIMES, t0=0, model_error=z[2:])


def hierarchy() -> Any:
    return pm.Normal("effect", pm.Normal("centre"), pm.HalfNormal("spread", 0.3), shape=6)


def two_modes() -> Any:
    """The data give the size of the first unknown, and little of its sign."""
    z = pm.Normal("z", 0.3, 1, shape=2)
    return pm.math.stack([2 * z[0] ** 2, z[1] + 0.2 * z[0]])


def noisy_ricker() -> Any:
    """A nonlinear trajectory, in logarithms, whose rate and noise are unknown."""
    growth, years = bd.Discrete(lambda t, x, p: x + p - pm.math.exp(x)), np.arange(1.0, 31)
    return bd.Trajectory("x", growth, 0.5, years, pm.Normal("rate", 2, 0.3), t0=0, sd=pm.LogNormal("q", -1.5, 0.4))


def ranks(problem: Callable[[], Any], method: str, stated_noise: float = NOISE) -> np.ndarray:
    """For each data set, of the first four unknowns."""
    rng, found = np.random.default_rng(0), []
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BayesdaWarning)  # 99 draws are too few for R-hat, and enough for a rank
        predicted = problem()
        unknowns = list(model.free_RVs)
        exact, *truths = pm.draw([predicted, *unknowns], DATA_SETS, random_seed=1)
        pm.Normal("y", predicted, stated_noise, observed=pm.Data("seen", exact[0]))
        for number in range(DATA_SETS):
            pm.set_data({"seen": rng.normal(exact[number], NOISE)})
            draws = bd.sample(method=method, chains=1, random_seed=rng, **SAMPLERS[method]).posterior
            below = [draws[rv.name].values[0] < truth[number] for rv, truth in zip(unknowns, truths, strict=True)]
            found.append(np.column_stack(below).sum(axis=0)[:4])
    return np.array(found)


def judge(found: np.ndarray) -> dict[str, float]:
    """The least chi-squared p-value of the unknowns' ranks in ten bins, and how often 90% intervals cover."""
    counts = np.array([np.bincount(column // 10, minlength=10) for column in found.T])
    return {"least p": stats.chisquare(counts, axis=1).pvalue.min(), "coverage": np.mean((found >= 5) & (found < 95))}


def table() -> pd.DataFrame:
    runs = {("predator_prey", method): ranks(predator_prey, method) for method in SAMPLERS}
    runs |= {(p.__name__, method): ranks(p, method) for p in (hierarchy, two_modes) for method in ("nuts", "smc")}
    runs["noisy_ricker", "nuts"] = ranks(noisy_ricker, "nuts")
    runs["predator_prey", "nuts, likelihood half as wide"] = ranks(predator_prey, "nuts", NOISE / 2)
    return pd.DataFrame({name: judge(found) for name, found in runs.items()}).T


if __name__ == "__main__":
    print(table().to_string(float_format="{:.3g}".format))
