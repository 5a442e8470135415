"""Simulation-based calibration of NUTS and Metropolis on predator-prey.

Each of 200 data sets is simulated from a draw of the prior. If a sampler is right, that draw's rank among its
posterior draws is uniform. The priors are Normal and narrow, so that every trajectory stays finite. The model is
compiled once; only its data change.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from bayesda.models.predator_prey import SYSTEM, TIMES
from scipy import stats

import bayesda as bd

MEAN, SD, NOISE, DRAWS = np.array([8.0, 1, 2, 1]), np.array([1.0, 0.2, 0.4, 0.2]), 0.2, 99
SAMPLERS: dict[str, dict[str, Any]] = {"nuts": {"thin": 5}, "am": {"thin": 60, "tune": 2000}}


def ranks(method: str, stated_noise: float = NOISE, count: int = 200) -> np.ndarray:
    rng, found = np.random.default_rng(0), []
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BayesdaWarning)  # 99 draws are too few for R-hat, and enough for a rank
        z = pm.Normal("z", MEAN, SD)
        path = SYSTEM(z[:2], TIMES, t0=0, model_error=z[2:])
        pm.Normal("counts", path, stated_noise, observed=pm.Data("seen", np.zeros((TIMES.size, 2))))
        for _ in range(count):
            truth = rng.normal(MEAN, SD)
            pm.set_data({"seen": rng.normal(SYSTEM.simulate(truth[:2], TIMES, t0=0, model_error=truth[2:]), NOISE)})
            draws = bd.sample(method=method, draws=DRAWS, chains=1, random_seed=rng, **SAMPLERS[method]).posterior["z"]
            found.append((draws.values[0] < truth).sum(axis=0))
    return np.array(found)


def judge(found: np.ndarray) -> dict[str, float]:
    """The least chi-squared p-value of the four variables' ranks in ten bins, and how often 90% intervals cover."""
    counts = np.array([np.bincount(column // 10, minlength=10) for column in found.T])
    return {"least p": stats.chisquare(counts, axis=1).pvalue.min(), "coverage": np.mean((found >= 5) & (found < 95))}


def table() -> pd.DataFrame:
    runs = {"NUTS": ranks("nuts"), "Metropolis": ranks("am"), "NUTS, likelihood half as wide": ranks("nuts", NOISE / 2)}
    return pd.DataFrame({name: judge(found) for name, found in runs.items()}).T


if __name__ == "__main__":
    print(table().to_string(float_format="{:.3g}".format))
