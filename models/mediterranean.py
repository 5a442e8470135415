"""Forecasts of daily sea-level maps in the Algerian basin, beside the held map and its damped trend.

Usage: python -m bayesda.models.mediterranean FILE. The file is a series of daily DUACS maps with `adt`.

Every method sees the whole maps up to a day, and is scored on the later ones, four cells or more from the coasts and
the box's walls. Each day's basin mean is taken out, as the model has no steric height. The maps were made from weeks of
tracks on both sides of their day, so they are smoother in time than the sea, which favours the baselines.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.ndimage import distance_transform_edt

import bayesda as bd
from bayesda import cov, ocean

REDUCED_GRAVITY, LAYER, DAY = 0.02, 300.0, 86400.0
TO_SEA_LEVEL = REDUCED_GRAVITY / 9.81
SPIN_UP, LEADS, TREND_DAYS = 10, np.arange(1, 11), 3.0


def experiment(path: Path) -> pd.DataFrame:
    """The root mean square error in cm, by days ahead; 0 is the analysis."""
    adt = bd.read_observations(path)["adt"].sel(lon=slice(0, 9), lat=slice(36, 41.5))
    level, water = (adt - adt.mean(("lat", "lon"))).values, adt.notnull().all("time")
    times = ((adt["time"] - adt["time"][0]) / np.timedelta64(1, "s")).values
    offshore = distance_transform_edt(np.pad(water, 1))[1:-1, 1:-1]
    seen = offshore >= 4
    spacing, f = ocean.cell_sizes(water["lat"], water["lon"]), ocean.coriolis(water["lat"])
    system = bd.dynamics.ShallowWater(
        water, spacing, depth=LAYER, dt=3456, gravity=REDUCED_GRAVITY, coriolis=f, viscosity=300, drag=3e-7
    )
    correlation, errors = cov.Diffusion(water, spacing, 35e3), {"h": 0.02 / TO_SEA_LEVEL, "u": 0.003, "v": 0.003}
    taper = ((offshore - 1) / 3).clip(0, 1)  # a geostrophic current runs along a wall only if the level there is even
    blocks = cov.Blocks({name: cov.Scaled(correlation, sd * taper) for name, sd in errors.items()})
    setting = {
        "background": np.zeros((3, *water.shape)),
        "cov": cov.Balanced(blocks, cov.geostrophic_balance(water, spacing, f, REDUCED_GRAVITY)),
        "operator": TO_SEA_LEVEL * scipy.sparse.eye_array(3 * water.size, format="csr")[np.flatnonzero(seen)],
        "t0": 0,
        "tolerance": 2.0,
    }
    analyses = {
        name: bd.cycle(system, times, level[:, seen], 0.02, window=window * DAY, shift=max(window, 1) * DAY, **setting)[
            "analysis"
        ]
        for name, window in {"4D-Var": 1, "3D-Var": 0}.items()
    }
    leads, squares = np.append(0, LEADS), []
    for day in range(SPIN_UP, len(times) - LEADS[-1], 2):
        runs = {
            name: TO_SEA_LEVEL * system.simulate(found.sel(time=times[day]), leads * DAY, t0=0)[:, 0]
            for name, found in analyses.items()
        }
        trend = TREND_DAYS * (1 - np.exp(-leads / TREND_DAYS))[:, None, None] * (level[day] - level[day - 1])
        runs |= {"held": level[day][None], "damped trend": level[day] + trend}
        squares.append({name: np.mean((h - level[day + leads])[:, seen] ** 2, axis=1) for name, h in runs.items()})
    return pd.DataFrame(
        {name: 100 * np.sqrt(np.mean([s[name] for s in squares], axis=0)) for name in squares[0]}
    ).rename_axis("days ahead")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(experiment(Path(sys.argv[1])).round(2).to_string())
