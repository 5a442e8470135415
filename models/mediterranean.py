"""Forecasts of daily sea-level maps in the Algerian basin, beside the held map and its damped trend.

Usage: python -m bayesda.models.mediterranean FILE. The file is a series of daily DUACS maps with `adt`.

Every method sees the whole maps up to a day, and is scored on the later ones, four cells or more from the coasts and
the box's walls. Each day's basin mean is taken out, as one quasi-geostrophic layer has no steric height. Its
deformation radius is fitted to the first ten days, which are not scored. The maps were made from weeks of tracks on
both sides of their day, so they are smoother in time than the sea, which favours the baselines.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse
from scipy.ndimage import distance_transform_edt

import bayesda as bd
from bayesda import cov, ocean

DAY, ERROR, RADIUS = 86400.0, 0.02, 15e3  # s; m, of a map and of a day's forecast; m, a first guess
SPIN_UP, LEADS, TREND_DAYS = 10, np.arange(1, 11), 3.0


def experiment(path: Path) -> pd.DataFrame:
    """The root mean square error in cm, by days ahead; 0 is the analysis."""
    adt = bd.read_observations(path)["adt"].sel(lon=slice(0, 9), lat=slice(36, 41.5))
    level, water = (adt - adt.mean(("lat", "lon"))).fillna(0).values, adt.notnull().all("time")
    times = ((adt["time"] - adt["time"][0]) / np.timedelta64(1, "s")).values
    seen = distance_transform_edt(np.pad(water, 1))[1:-1, 1:-1] >= 4
    spacing, f = ocean.cell_sizes(water["lat"], water["lon"]), ocean.coriolis(water["lat"])
    plane = {"coriolis": float(np.mean(f)), "beta": float(np.diff(f).mean() / spacing[0])}
    system = bd.dynamics.QuasiGeostrophic(water, spacing, deformation_radius=RADIUS, dt=DAY / 4, **plane)
    with pm.Model():
        radius = pm.LogNormal("deformation_radius", np.log(RADIUS), 0.7)
        run = system(level[0], times[1 : SPIN_UP + 1], {"deformation_radius": radius}, t0=0)
        bd.observe("maps", run, np.where(seen, level[1 : SPIN_UP + 1], np.nan), ERROR)
        params = {"deformation_radius": bd.find_map(starts=1).point["deformation_radius"]}
    print(f"The deformation radius is {params['deformation_radius'] / 1000:.1f} km.")
    setting = {
        "background": np.zeros(water.shape),
        "cov": ERROR**2 * cov.Diffusion(water, spacing, 35e3),
        "operator": scipy.sparse.eye_array(water.size, format="csr")[np.flatnonzero(seen)],
        "params": params,
        "t0": 0,
        "tolerance": 2.0,
    }
    cycles = {
        name: bd.cycle(system, times, level[:, seen], ERROR, window=window * DAY, shift=DAY, **setting)
        for name, window in {"4D-Var": 1, "3D-Var": 0}.items()
    }
    leads, squares = np.append(0, LEADS), []
    for day in range(SPIN_UP, len(times) - LEADS[-1], 2):
        runs = {
            name: system.simulate(found["analysis"].sel(time=times[day]), leads * DAY, params, t0=0)
            for name, found in cycles.items()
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
