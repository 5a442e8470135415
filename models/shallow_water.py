"""The full posterior of a shallow-water state of 3,072 unknowns, from simulated heights.

A doubly periodic sea of 32 by 32 cells, in units of the cell and of the wave speed; 60 heights at each of 3 times.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import bayesda as bd
from bayesda import cov

WATER = xr.DataArray(np.ones((32, 32), bool), {"y": np.arange(32.0), "x": np.arange(32.0)})
SYSTEM = bd.dynamics.ShallowWater(WATER, 1.0, depth=1, gravity=1, coriolis=0.3, dt=0.25, periodic=["x", "y"])
TIMES, SD = np.array([0.5, 1.25, 2.0]), 0.001


def build(obs: Any = None) -> pm.Model:
    if obs is not None:
        raise bd.InputError("This model simulates its own observations. Leave out --obs.")
    print("The data are simulated from a draw of the prior.")
    correlation = cov.Spectral(WATER, 1.0, 2.0, "soar")
    blocks = cov.Blocks({name: sd**2 * correlation for name, sd in {"h": 0.02, "u": 0.004, "v": 0.004}.items()})
    prior, rng = (
        cov.Balanced(blocks, cov.geostrophic_balance(WATER, 1.0, 0.3, 1.0, periodic=["x", "y"])),
        np.random.default_rng(0),
    )
    truth = SYSTEM.simulate((prior.sqrt @ rng.normal(size=3072)).reshape(3, 32, 32), TIMES, t0=0)[:, 0]
    at = {"time": np.arange(3).repeat(60), "y": rng.integers(32, size=180), "x": rng.integers(32, size=180)}
    with pm.Model() as model:
        heights = SYSTEM(bd.Background("state", 0.0, prior), TIMES, t0=0)[:, 0]
        bd.observe("height", heights, truth[tuple(at.values())] + SD * rng.normal(size=180), SD, at=at)
    return model
