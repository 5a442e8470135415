"""MCMC against 4D-Var on Lorenz-63, as the window grows.

The data are simulated: x alone, every 0.1, with noise of sd 1. The prior of the initial state has sd 1.
"""

import warnings

import numpy as np
import pandas as pd
import pymc as pm

import bayesda as bd

SYSTEM = bd.dynamics.lorenz63(dt=0.01)
TRUTH, TIMES = np.array([-5.9, -5.5, 24.6]), np.arange(1, 101) / 10


def window_model(length: float, seed: int = 0) -> pm.Model:
    rng, times = np.random.default_rng(seed), TIMES[length + 1e-9 > TIMES]
    prior_mean = TRUTH + rng.normal(size=3)
    observed = SYSTEM.simulate(TRUTH, times, t0=0)[:, 0] + rng.normal(size=times.size)
    with pm.Model(coords={"axis": list("xyz")}) as model:
        pm.Normal("x", SYSTEM(pm.Normal("x0", prior_mean, 1, dims="axis"), times, t0=0)[:, 0], 1, observed=observed)
    return model


def table(lengths: tuple[float, ...] = (0.5, 1, 2, 4, 6, 8, 10)) -> pd.DataFrame:
    rows = {}
    for length in lengths:
        model, stages = window_model(length), max(1, round(length / 0.5))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.BayesdaWarning)  # the last column carries them
            posterior = bd.sample(model, stages=stages, draws=2000, target_accept=0.95, random_seed=0)
            comparison = bd.compare(bd.find_map(model, stages=stages, random_seed=0), posterior)
        rows[length] = {
            "largest distance": comparison.table["distance"].max(),
            "worst sd ratio": max(comparison.table["sd_ratio"], key=lambda ratio: abs(np.log(ratio))),
            "Pareto k": comparison.pareto_k,
            "the Gaussian is enough": comparison.gaussian_is_enough,
            "sampler warnings": len(posterior.posterior.attrs["warnings"].splitlines()),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("window")


if __name__ == "__main__":
    print(table().round(2).to_string())
