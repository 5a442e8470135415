"""Lotka-Volterra for the Hudson's Bay Company's lynx and hare pelts.

The priors are those of the Stan case study. The file, hudson-bay-lynx-hare.csv in stan-dev/example-models, has
columns Year, Lynx and Hare, in thousands. Without one, the data are simulated.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import bayesda as bd

RATE_PRIORS = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}


def predation(t: Any, x: Any, p: Any) -> Any:
    hare, lynx = x
    return [(p["alpha"] - p["beta"] * lynx) * hare, (p["delta"] * hare - p["gamma"]) * lynx]


SYSTEM = bd.ODE(predation, dt=0.2)


def simulate(seed: int = 0) -> xr.Dataset:
    years, rates = np.arange(1900.0, 1921), {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
    pelts = SYSTEM.simulate([34, 6], years, rates, t0=1900) * np.random.default_rng(seed).lognormal(0, 0.25, (21, 2))
    return xr.Dataset({"hare": ("time", pelts[:, 0]), "lynx": ("time", pelts[:, 1])}, {"time": years})


def build(obs: xr.Dataset | None = None) -> pm.Model:
    if obs is None:
        print("The data are simulated, and are not the Hudson's Bay records. Give those with --obs.")
        obs = simulate()
    obs = obs.rename({name: str(name).lower() for name in obs})
    years, counts = obs["time"].values, np.column_stack([obs["hare"], obs["lynx"]])
    with pm.Model(coords={"species": ["hare", "lynx"], "year": years}) as model:
        rates = {name: pm.TruncatedNormal(name, *prior, lower=0) for name, prior in RATE_PRIORS.items()}
        x0 = pm.LogNormal("x0", np.log(10), 1, dims="species")
        sigma = pm.LogNormal("sigma", -1, 1, dims="species")
        path = pm.Deterministic("path", SYSTEM(x0, years, rates, t0=years[0]), dims=("year", "species"))
        year, species = np.nonzero(~np.isnan(counts))
        if year.size == counts.size:
            pm.LogNormal("pelts", pm.math.log(path), sigma, observed=counts, dims=("year", "species"))
        else:
            pm.LogNormal("pelts", pm.math.log(path[year, species]), sigma[species], observed=counts[year, species])
    return model
