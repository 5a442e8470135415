"""Hybrid 4D-Var of one height observation beside a jet, in rotating shallow water.

Everything is simulated: a channel 6,400 km long, and 40 members that the jet has sheared for three days.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

import bayesda as bd
from bayesda import cov

DX, F, GRAVITY, HOUR = 1e5, 1e-4, 0.9, 3600.0  # reduced gravity: the deformation radius is 300 km
WATER = xr.DataArray(np.ones((48, 64), bool), {"y": 100.0 * np.arange(48), "x": 100.0 * np.arange(64)})  # km
SYSTEM = bd.dynamics.ShallowWater(
    WATER, DX, depth=1000, dt=1800, gravity=GRAVITY, coriolis=F, viscosity=5e3, periodic=["x"]
)
BALANCE = cov.geostrophic_balance(WATER, DX, F, GRAVITY, periodic=["x"])
SEEN = (24, 32)
WINDOW = np.arange(25) * HOUR


def jet() -> np.ndarray:
    height = -10 * F * 3e5 / GRAVITY * np.tanh((WATER["y"] - 2400) / 300) * WATER
    return (BALANCE @ np.stack([height, 0 * height, 0 * height]).ravel()).reshape(3, 48, 64)


def static_cov() -> cov.Covariance:
    correlation = cov.Diffusion(WATER, DX, 4e5, periodic=["x"])
    away_from_walls = np.sin(np.pi * WATER["y"] / 4700).clip(0) ** 2
    blocks = {
        name: cov.Scaled(correlation, sd * away_from_walls) for name, sd in {"h": 4, "u": 0.002, "v": 0.002}.items()
    }
    return cov.Balanced(cov.Blocks(blocks), BALANCE)


def ensemble(static: cov.Covariance, count: int = 40) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(count, static.sqrt.shape[1]))
    return np.array(
        [SYSTEM.simulate(jet() + (static.sqrt @ v).reshape(3, 48, 64), [72 * HOUR], t0=0)[0] for v in noise]
    )


def increment(covariance: cov.Covariance, filtered: bool = False) -> np.ndarray:
    """Of the initial state, from an observation 5 m above the background at the window's start."""
    background = SYSTEM.simulate(jet(), WINDOW, t0=0)
    with pm.Model():
        state = bd.Background("state", jet(), covariance)
        pm.Normal("height", state[0][SEEN], 1.0, observed=jet()[0][SEEN] + 5)
        if filtered:
            change = SYSTEM(state, WINDOW, t0=0) - background
            bd.DigitalFilter("Jc", change, np.array([1, 1000, 1000])[:, None, None], interval=HOUR, cutoff=20 * HOUR)
        return bd.find_map(tolerance=0.01).point["state"] - jet()


def measures(change: np.ndarray) -> dict[str, Any]:
    y, x = np.indices(WATER.shape) - np.reshape(SEEN, (2, 1, 1))
    h = change[0] / change[0][SEEN]
    core = h * (h > 0.3) * (np.hypot(y, x) < 15)
    first_minute = SYSTEM.simulate(jet() + change, [60], t0=0) - SYSTEM.simulate(jet(), [60], t0=0)
    return {
        "along / across": np.sqrt((core * x**2).sum() / (core * y**2).sum()),
        "far noise (%)": 100 * np.sqrt(np.mean(h[np.hypot(y, x) > 20] ** 2)),
        "height tendency (m/h)": 60 * np.sqrt(np.mean((first_minute[0, 0] - change[0]) ** 2)),
        "at the observation (m)": change[0][SEEN],
    }


def experiment() -> tuple[pd.DataFrame, Figure]:
    static, alpha = static_cov(), cov.Diffusion(WATER, DX, 9e5, periodic=["x"])
    members = ensemble(static)
    hybrids = {
        "hybrid, not localised": cov.Ensemble(members),
        "wind and height localised": cov.Ensemble(members, alpha),
        "unbalanced part localised": cov.Ensemble(members, alpha, balance=BALANCE),
    }
    covariances = {"static": static} | {name: cov.Hybrid(static, part, 0.9) for name, part in hybrids.items()}
    changes = {name: increment(covariance) for name, covariance in covariances.items()}
    changes["the same, with Jc"] = increment(covariances["unbalanced part localised"], filtered=True)
    maps = {"half the jet's speed (m/s)": jet()[1] / 2} | {name: change[0] for name, change in changes.items()}
    figure = bd.plot.fields({title: WATER.copy(data=field) for title, field in maps.items()}, same_scale=True)
    figure.supxlabel("Increments of height, in m; x and y in km", fontsize=9)
    return pd.DataFrame({name: measures(change) for name, change in changes.items()}).T, figure


if __name__ == "__main__":
    scores, figure = experiment()
    print(scores.to_string(float_format="{:.3g}".format))
    figure.savefig("hybrid_jet.png", dpi=110)
