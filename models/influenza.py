"""SIR with counts, for the 1978 influenza outbreak in a boarding school of 763.

The file, bsflu in kingaa/pomp (from the British Medical Journal), has a day and the boys in bed, `reports`.
Without one, the data are simulated.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import bayesda as bd

BOYS = 763


def contagion(t: Any, x: Any, p: Any) -> Any:
    susceptible, infected = x
    infections = p["beta"] * susceptible * infected / BOYS
    return [-infections, infections - p["gamma"] * infected]


SYSTEM = bd.ODE(contagion)


def simulate(seed: int = 0) -> xr.Dataset:
    days = np.arange(1.0, 15)
    infected = SYSTEM.simulate([BOYS - 1, 1], days, {"beta": 1.8, "gamma": 0.5}, t0=0)[:, 1]
    return xr.Dataset(
        {"reports": ("time", np.random.default_rng(seed).negative_binomial(10, 10 / (10 + infected)))}, {"time": days}
    )


def build(obs: xr.Dataset | None = None) -> pm.Model:
    if obs is None:
        print("The data are simulated, and are not the school's. Give those with --obs.")
        obs = simulate()
    reports = obs.rename({name: str(name).lower() for name in obs})["reports"].dropna("time")
    days = reports["time"].values
    with pm.Model(coords={"day": days}) as model:
        rates = {"beta": pm.LogNormal("beta", np.log(2), 0.5), "gamma": pm.LogNormal("gamma", np.log(0.5), 0.5)}
        first_cases = pm.LogNormal("first_cases", 0, 1)
        dispersion = pm.Exponential("dispersion", 5)
        infected = SYSTEM([BOYS - first_cases, first_cases], days, rates, t0=0)[:, 1]
        pm.Deterministic("R0", rates["beta"] / rates["gamma"])
        pm.NegativeBinomial("in_bed", mu=infected, alpha=1 / dispersion, observed=reports.values, dims="day")
    return model
