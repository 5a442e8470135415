"""Balanced 3D-Var on the ROMS grid of the California Current.

Usage: python -m bayesda.models.california_current FOLDER. The folder holds the ROMS group's WC13 test case:
wc13_obs.nc, wc13_grd.nc and wc13_std_i.nc.

The background is one profile, fitted to the in-situ data that are assimilated. The last day is withheld, and the
scores stand beside the mean of the 8 nearest earlier values. california_forecast adds the dynamics.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

import bayesda as bd
from bayesda import cov, ocean

PROFILE_SCALES = np.array([np.inf, 100.0, 600.0])  # metres; the profile is a sum of exponentials


def survives_a_round_trip(obs: xr.Dataset) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        bd.write_roms_observations(obs, Path(folder) / "obs.nc")
        return bd.read_observations(Path(folder) / "obs.nc").equals(obs)


def fitted_profile(obs: xr.Dataset, z: np.ndarray) -> np.ndarray:
    heights = map_coordinates(z, [obs["level"] - 1, obs["y"], obs["x"]], order=1)
    weights = np.linalg.lstsq(np.exp(heights[:, None] / PROFILE_SCALES), obs["value"].values)[0]
    return np.exp(z[..., None] / PROFILE_SCALES) @ weights


def background_cov(
    grid: xr.Dataset, std: xr.Dataset, edges: np.ndarray, background: list[np.ndarray]
) -> tuple[cov.Covariance, cov.Balance]:
    water, spacing = grid["mask_rho"].values > 0, (1 / grid["pn"].values, 1 / grid["pm"].values)
    surface = cov.Diffusion(water, spacing, 50e3)
    volume = cov.Diffusion(
        np.broadcast_to(water, background[0].shape), (np.diff(edges, axis=0), *spacing), (30.0, 50e3, 50e3)
    )
    u, v = np.pad(std["u"], ((0, 0), (0, 0), (0, 1))), np.pad(std["v"], ((0, 0), (0, 1), (0, 0)))
    blocks = [
        cov.Scaled(c, sd)
        for c, sd in (
            (volume, std["temp"].values),
            (volume, std["salt"].values),
            (surface, std["zeta"].values),
            (volume, u),
            (volume, v),
        )
    ]
    balance = ocean.balance(water, spacing, grid["lat_rho"], edges, *background)
    return cov.Balanced(cov.Blocks(blocks), balance), balance


def experiment(folder: Path) -> tuple[pd.Series, Figure]:
    obs, grid = bd.read_observations(folder / "wc13_obs.nc"), xr.load_dataset(folder / "wc13_grd.nc")
    std = xr.load_dataset(folder / "wc13_std_i.nc", decode_times=False).squeeze("ocean_time")
    scores = {"observations that read back the same": obs.sizes["obs"] * survives_a_round_trip(obs)}
    water = (grid["mask_rho"] > 0).assign_coords(lon=grid["lon_rho"], lat=grid["lat_rho"])
    edges = ocean.terrain_levels(std["h"], std["s_w"], std["Cs_w"], std["hc"], std["Vtransform"])
    z = (edges[1:] + edges[:-1]) / 2
    heat, salt = (
        bd.prepare_observations(obs, "value", water, sd="sd", flags={"type": [kind]})
        for kind in ("temperature", "salinity")
    )
    last_day = heat["time"].max() - np.timedelta64(24, "h")

    def is_withheld(part: xr.Dataset) -> np.ndarray:
        return (part["time"] > last_day).values

    background = [
        fitted_profile(part.isel(obs=~is_withheld(part) & (part["level"] < 30).values), z) for part in (heat, salt)
    ]
    covariance, balance = background_cov(grid, std, edges, background)

    row, column = 25, 22
    level = int(np.abs(z[:, row, column] + 80).argmin())
    change = balance.split(
        cov.single_observation(covariance, np.ravel_multi_index((level, row, column), z.shape), 2.0, 0.1)
    )
    scores |= {f"largest increment of {name}": field.flat[np.abs(field).argmax()] for name, field in change.items()}
    near = np.s_[row - 8 : row + 9, column - 8 : column + 9]
    views = {
        "temperature at 80 m (K)": change["temperature"][level],
        "salinity at 80 m": change["salinity"][level],
        "sea level (m)": change["sea_level"],
    }
    views |= {"surface u (m/s)": change["u"][-1], "surface v (m/s)": change["v"][-1]}

    used, withheld = (heat.isel(obs=kept) for kept in (~is_withheld(heat), is_withheld(heat)))
    with pm.Model():
        temperature = background[0] + balance.split(bd.Background("increment", 0.0, covariance))["temperature"]
        bd.observe(
            "seen",
            temperature,
            used["value"],
            used["sd"],
            at={"z": used["level"] - 1, "y": used["y"], "x": used["x"]},
            mask=water,
        )
        analysed = background[0] + balance.split(bd.find_map(tolerance=0.5).point["increment"])["temperature"]
    places, known = (np.column_stack([part["level"] - 1, part["y"], part["x"]]) for part in (withheld, used))
    guesses = {"background": background[0], "analysis": analysed}
    guesses = {name: map_coordinates(field, places.T, order=1) for name, field in guesses.items()}
    # 5 m in the vertical count as one cell in the horizontal.
    at_height = [np.column_stack([map_coordinates(z, p.T, order=1) / 5, p[:, 1:]]) for p in (known, places)]
    guesses["8 nearest"] = used["value"].values[KDTree(at_height[0]).query(at_height[1], 8)[1]].mean(axis=1)
    for name, guess in guesses.items():
        misses = guess - withheld["value"].values
        for place, kept in {
            "surface": withheld["level"].values == 30,
            "in situ": withheld["level"].values < 30,
        }.items():
            scores[f"withheld error, {place} ({kept.sum()}), {name} (K)"] = np.sqrt(np.mean(misses[kept] ** 2))
    maps = {title: water.copy(data=field)[near] for title, field in views.items()}
    return pd.Series(scores), bd.plot.fields(
        maps | {"3D-Var surface temperature (°C)": water.copy(data=analysed[-1]).where(water)}
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    scores, figure = experiment(Path(sys.argv[1]))
    print(scores.to_string(float_format="{:.4g}".format))
    figure.savefig("california_current.png", dpi=110)
