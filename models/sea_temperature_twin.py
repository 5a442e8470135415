"""A twin experiment: the mixing K(t, z) of a column, from its surface temperature alone.

The simulated truth is T = exp(-t) sin z with K = 1, on a depth of π/2 (our choice, so that no heat leaves the
bottom) and for one unit of time. The first guess is K = 1 + 0.05 (z - H), with the true initial profile, which is
free too. K is free at every step, and the observations have noise of 0.01. The published claim under test: without
the penalty γ²/2 ∫∫ K T_z² the error in K grows with the iterations, and with γ = 0.001 J falls faster
and K is better.
"""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayesda as bd

DEPTH, LAYERS, DT = np.pi / 2, 20, 0.02
DZ, TIMES, NOISE = DEPTH / LAYERS, np.arange(51) * DT, 0.01
CENTRES, FACES = (np.arange(LAYERS) + 0.5) * DZ, np.arange(1, LAYERS) * DZ
COLUMN = bd.dynamics.sea_temperature(np.full(LAYERS, DZ), dt=DT)
FLUX = bd.Forcing(TIMES, -np.exp(-TIMES))
FIRST_GUESS = {"T0": np.sin(CENTRES), "K": np.tile(1 + 0.05 * (FACES - DEPTH), (TIMES.size - 1, 1))}
SCALE = 1e8  # J is multiplied by this, which moves no minimum, so that the default tolerances suit it


def twin(gamma: float) -> pm.Model:
    surface = COLUMN.simulate(np.sin(CENTRES), TIMES, {"K": 1.0, "surface_flux": FLUX}, t0=0)[:, 0]
    surface = np.random.default_rng(0).normal(surface, NOISE)
    with pm.Model() as model:
        initial, mixing = (pm.Flat(name, shape=guess.shape, initval=guess) for name, guess in FIRST_GUESS.items())
        path = COLUMN(initial, TIMES, {"K": bd.Forcing(TIMES[:-1], mixing, kind="step"), "surface_flux": FLUX}, t0=0)
        pm.Normal("surface", path[:, 0], (SCALE * DT) ** -0.5, observed=surface)
        bd.Penalty("stability", pt.sqrt(mixing * DT / DZ) * pt.diff(path[1:], axis=1), SCALE * gamma**2)
    return model


def table() -> pd.DataFrame:
    """The misfit Jo, and the root mean square error of K, by γ and by L-BFGS iterations."""
    rows = {}
    for gamma in (0.0, 0.001):
        model = twin(gamma)
        for iterations in (1, 3, 10, 30, 100, 300):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", bd.BayesdaWarning)  # cut short on purpose
                analysis = bd.find_map(model, method="lbfgs", starts=1, max_iterations=iterations)
            rows[gamma, iterations] = {
                "Jo": analysis.cost_by_term["surface"] / SCALE,
                "J": analysis.cost / SCALE,
                "error of K": np.sqrt(np.mean((analysis.point["K"] - 1) ** 2)),
            }
    return pd.DataFrame(rows).T.rename_axis(["gamma", "iterations"])


if __name__ == "__main__":
    print(f"The first guess of K errs by {np.sqrt(np.mean((FIRST_GUESS['K'] - 1) ** 2)):.4f}.", table(), sep="\n")
