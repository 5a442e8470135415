"""A wave round a lagoon, seen by biased gauges."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayesda as bd

LAGOON = bd.ODE(lambda t, x, p: 8 * (pt.roll(x, 1) - pt.roll(x, -1)), dt=1 / 48)
STEPS = np.arange(7) / 24
settings = {"background": np.zeros(16), "cov": bd.cov.Spectral(16, 1.0, 2.0), "t0": "2024-05-01", "window": "6h"}
settings |= {"carry": ["bias"], "max_departure": 3.5, "method": "ensemble", "members": 20}


def build(x0, obs, start):
    path = LAGOON(x0, start + STEPS, t0=start)
    at = {"time": obs["time"], "cell": obs["cell"]}
    bias = pm.Normal("bias", 0, 0.5) * (obs["cell"] < 8)
    bd.observe("level", path, obs["level"], 0.1, at=at, grid={"time": start + STEPS}, offset=bias)
    return path[-1]
