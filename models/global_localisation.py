"""Global hybrid 3D-Var of one pressure observation, with and without vertical localisation.

Four variables on 58 levels. The members are drawn from the static covariance, so whatever they correlate far
from the observation is sampling noise.
"""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

import bayesda as bd
from bayesda import cov

VARIABLES = {"psi": 1.0, "chi": 0.3, "pressure": 1.0, "humidity": 0.5}  # standard deviations; pressure in hPa
LEVELS = xr.DataArray(np.arange(58.0), {"level": np.arange(58)})
SEEN_LEVEL = 12


def covariances(rows: int, count: int) -> dict[str, cov.Covariance]:
    """The static covariance, and hybrids of `count` members, on a grid of `rows` latitudes."""
    lat, lon = (np.arange(rows) + 0.5) * 180 / rows - 90, np.arange(2 * rows) * 180 / rows
    correlation = cov.Separable(cov.Vertical(LEVELS, 0.15, modes=58), cov.Spherical(lat, lon, 2e7 / rows))
    static = cov.Blocks({name: sd**2 * correlation for name, sd in VARIABLES.items()})
    noise = np.random.default_rng(0).normal(size=(count, static.sqrt.shape[1]))
    members = np.array([static.sqrt @ v for v in noise]).reshape(count, *static.field_shape)
    horizontal = cov.Spherical(lat, lon, 5e7 / rows)
    vertical = cov.Vertical(LEVELS, 0.02, samples=np.moveaxis(members[:, 2], 1, -1), modes=8)
    alphas = {"2-D alpha": horizontal, "3-D alpha": cov.Separable(vertical, horizontal)}
    return {"static": static} | {
        name: cov.Hybrid(static, cov.Ensemble(members, alpha), 0.8) for name, alpha in alphas.items()
    }


def single_observation() -> tuple[pd.Series, Figure]:
    """The root mean square increment over 25 levels above a 1 hPa observation, and sections through it."""
    sections = {}
    for name, covariance in covariances(32, 20).items():
        with pm.Model():
            pm.Normal("seen", bd.Background("state", 0.0, covariance)[2, SEEN_LEVEL, 24, 32], 0.5, observed=1.0)
            sections[name] = bd.find_map().to_dataset()["state"].isel(variable=2, lat=24, lon=slice(20, 45))
    far = {
        name: float(np.sqrt((s.isel(lon=12, level=slice(SEEN_LEVEL + 25, None)) ** 2).mean()))
        for name, s in sections.items()
    }
    return pd.Series(far), bd.plot.fields(sections, same_scale=True, label="pressure increment (hPa)")


if __name__ == "__main__":
    noise, figure = single_observation()
    print("Increment far above the observation (hPa):", noise.round(4).to_string(), sep="\n")
    figure.savefig("global_localisation.png", dpi=110)
