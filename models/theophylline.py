"""A hierarchical model of theophylline in 12 subjects, each sampled at their own times.

One compartment with first-order absorption. The file, Theoph in Rdatasets (Robert Upton's study), has columns
Subject, Dose (mg/kg), Time (h) and conc (mg/L). Without one, the data are simulated.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import bayesda as bd

TYPICAL = {"absorption": 1.5, "elimination": 0.08, "volume": 0.5}  # 1/h, 1/h and L/kg


def uptake(t: Any, x: Any, p: Any) -> Any:
    gut, blood = x
    return [-p["absorption"] * gut, p["absorption"] * gut - p["elimination"] * blood]


SYSTEM = bd.ODE(uptake)


def concentration(obs: xr.Dataset, rates: dict[str, Any]) -> Any:
    """For each row of `obs`. Each of `rates` has a value for each subject."""
    _, first, subject = np.unique(obs["subject"].values, return_index=True, return_inverse=True)
    x0 = np.outer(obs["dose"].values[first], [1, 0])
    return SYSTEM.each(x0, obs["time"].values, t0=0, member=subject, own=rates)[:, 1] / rates["volume"][subject]


def simulate(seed: int = 0) -> xr.Dataset:
    rng = np.random.default_rng(seed)
    times = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]) * rng.uniform(0.95, 1.05, (12, 10))
    obs = xr.Dataset(
        {"subject": ("time", np.arange(1, 13).repeat(10)), "dose": ("time", np.full(120, 4.5))}, {"time": times.ravel()}
    )
    rates = {name: typical * rng.lognormal(0, 0.3, 12) for name, typical in TYPICAL.items()}
    return obs.assign(conc=("time", concentration(obs, rates).eval() + rng.normal(0, 0.7, 120)))


def build(obs: xr.Dataset | None = None) -> pm.Model:
    if obs is None:
        print("The data are simulated, and are not the study's. Give those with --obs.")
        obs = simulate()
    obs = obs.rename({name: str(name).lower() for name in obs}).dropna("time", subset=["conc"])
    subjects = [
        f"{label:g}" if isinstance(label, float) else str(label) for label in np.unique(obs["subject"]).tolist()
    ]
    with pm.Model(coords={"subject": subjects, "rate": list(TYPICAL)}) as model:
        typical = pm.LogNormal("typical", np.log(list(TYPICAL.values())), 0.5, dims="rate")
        spread = pm.Gamma("spread", 2, 5, dims="rate")
        departure = pm.Normal("departure", dims=("rate", "subject"))
        own = pm.Deterministic(
            "own", typical[:, None] * pm.math.exp(spread[:, None] * departure), dims=("rate", "subject")
        )
        predicted = concentration(obs, {name: own[i] for i, name in enumerate(TYPICAL)})
        pm.Normal("conc", predicted, pm.HalfNormal("sigma", 1), observed=obs["conc"].values)
    return model
