"""A twin of the South China Sea: sea level along satellite tracks corrects the temperature, salinity and flow below.

Usage: python -m bayesda.models.south_china_sea_twin [MAP TRACKS]. MAP is a DUACS map with `adt`, cut to the region. It
gives the coastline, and its large scales give the open boundaries. TRACKS is one day of a satellite's ground track,
which is shifted to make three passes' worth each day. Without the files, both are simulated.

The depth, the stratification and the monsoon are idealised, and every observation is simulated. The model runs through
three winters. The second gives the background, the first two its errors, and the third the truth.
"""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from bayesda.models._ocean_errors import Pattern, covariance, heave
from bayesda.models.south_china_sea import simulate
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt, gaussian_filter, map_coordinates

import bayesda as bd
from bayesda import cov, ocean

DAY, STEP, START = 86400.0, 4320.0, np.datetime64("2001-10-01")
BACKGROUND_DAY, TRUTH_DAY, WINDOW = 510, 875, 6 * DAY  # 23 February, in the second winter and the third
LEVELS = -np.array([2500, 1400, 800, 480, 290, 175, 105, 55, 0]) / 2500
HEIGHTS = np.linspace(-2500, 0, 101)
PROFILE = HEIGHTS, 2.5 + 25 * np.exp(HEIGHTS / 350), 34.6 - 0.9 * np.exp(HEIGHTS / 150)
GUSTS, TRACK_ERROR, MDT_ERROR = 3e-5, 0.02, 0.01  # m²/s², m, m


class Sea:
    def __init__(self, adt: xr.DataArray) -> None:
        self.water, rng = adt.notnull().drop_attrs(), np.random.default_rng(0)
        water, lat = self.water.values, adt["lat"].values.astype(float)
        self.spacing = ocean.cell_sizes(lat, adt["lon"])
        edges = LEVELS[:, None, None] * gaussian_filter(np.minimum(2500, 250 * 1.4 ** distance_transform_edt(water)), 1)
        sides = ["west", "east", "south", "north"]
        physics: dict[str, Any] = {"coriolis": ocean.coriolis(lat), "viscosity": 100, "smoothing_time": DAY}
        self.system = system = bd.dynamics.PrimitiveEquations(
            water, self.spacing, edges, PROFILE, dt=STEP, open_sides=sides, sponge=4, **physics
        )
        rest = system.split(system.rest)
        self.balance = ocean.balance(water, self.spacing, lat, edges, rest["temperature"], rest["salinity"])
        self.sinking = heave(system, system.rest, 40)[0]
        level = ocean.smooth(adt - adt.mean(), 1500).where(self.water, 0).values
        partly = self.balanced(system.join(200 * level * self.sinking, 0))
        self.outer = system.rest + partly + self.balanced(system.join(0, 0, level - system.split(partly)["sea_level"]))
        self.air = {"heat_flux": 40 * rest["temperature"][-1], "heat_feedback": 40.0}  # holds the surface's warmth
        self.correlation = cov.Diffusion(water, self.spacing, 100e3)
        self.days = np.arange(0, TRUTH_DAY + 20, 5)
        self.monsoon = -6e-5 * np.cos(2 * np.pi * (self.days - 95) / 365)[:, None, None, None] * np.ones((2, 1, 1))
        self.gusts = GUSTS**2 * cov.Blocks([cov.Diffusion(water, self.spacing, 150e3)] * 2)
        weather = cov.Separable(cov.Temporal(self.days, 10.0), self.gusts)
        self.wind = self.monsoon + draw(weather, rng)

    def balanced(self, unbalanced: np.ndarray) -> np.ndarray:
        return (self.balance @ (unbalanced * self.system.mask).ravel()).reshape(unbalanced.shape)

    def map(self, field: np.ndarray) -> xr.DataArray:
        return self.water.copy(data=field).where(self.water)


def draw(covariance: cov.Covariance, rng: np.random.Generator) -> np.ndarray:
    return (covariance.sqrt @ rng.normal(size=covariance.sqrt.shape[1])).reshape(covariance.field_shape)


def initial_errors(sea: Sea, run: np.ndarray, days: np.ndarray) -> cov.Covariance:
    """Two winters differ by √2 times the spread about the month's mean."""
    heat = xr.DataArray(sea.system.split(run)["temperature"], {"time": START + days}, ("time", "level", "y", "x"))
    sd = 2**0.5 * cov.monthly_sd(heat).sel(month=[1, 2, 3]).mean("month").values
    deep = sea.system.heights[0] < -1500
    modes = cov.Vertical(samples=(heat - heat.mean("time")).values[..., deep].swapaxes(1, 2), modes=3).sqrt @ np.eye(3)
    return covariance(sea.system, sea.balance, [Pattern(sd * m[:, None, None], 0, sea.correlation) for m in modes.T])


def ground_tracks(sea: Sea, path: Path | None) -> xr.Dataset:
    """Where and when the sea is seen in the window: one point for each cell that a pass crosses."""
    lon, lat = sea.water["lon"].values, sea.water["lat"].values
    if path is None:
        along = np.linspace(lat[0], lat[-1], 200)
        day = pd.DataFrame(
            {"lat": np.tile(along, 2), "lon": lon.mean() + np.outer([0.25, -0.25], along - lat.mean()).ravel()}
        )
    else:
        day = bd.read_observations(path).to_dataframe()[["lat", "lon"]]
        day = day[day["lat"].between(lat[0], lat[-1]) & day["lon"].between(lon[0], lon[-1])]
    passes = [
        day.assign(time=(number + 1) // 3 * DAY, lon=lon[0] + (day["lon"] + 0.618 * number * np.ptp(lon)) % np.ptp(lon))
        for number in range(round(3 * WINDOW / DAY))
    ]
    places = pd.concat(passes, ignore_index=True).assign(level=0.0).to_xarray()
    return bd.prepare_observations(places, "level", sea.water, sd=1.0, keep=[])


def altimetry(sea: Sea, truth: np.ndarray, mean_level: np.ndarray, obs: xr.Dataset) -> xr.Dataset:
    """The truth's anomalies with noise, plus a mean dynamic topography that has its own error."""
    rng, place = np.random.default_rng(1), [obs["time"].values / DAY, obs["y"].values, obs["x"].values]

    def at_the_tracks(field: np.ndarray) -> np.ndarray:
        wet = np.broadcast_to(sea.water.values * 1.0, (len(truth), *sea.water.shape))
        return map_coordinates(field * wet, place, order=1) / map_coordinates(wet, place, order=1)

    anomaly = at_the_tracks(sea.system.split(truth)["sea_level"] - mean_level) + rng.normal(
        0, TRACK_ERROR, place[0].size
    )
    mdt = at_the_tracks(mean_level + MDT_ERROR * draw(sea.correlation, rng))
    value, sd = ocean.sea_level(anomaly, mdt, TRACK_ERROR, MDT_ERROR)
    return obs.assign(value=("obs", value), sd=float(sd))


def errors_by_depth(sea: Sea, states: dict[str, np.ndarray], truth: np.ndarray) -> pd.DataFrame:
    """Root mean square, where the sea is deepest, so that a level has one depth."""
    deep, columns = sea.system.heights[0] < 0.97 * sea.system.heights[0].min(), dict[Any, Any]()
    for name, state in states.items():
        misses = sea.system.split(state - truth)
        sizes = {
            "T (K)": misses["temperature"],
            "S": misses["salinity"],
            "current (cm/s)": 100 * np.hypot(misses["u"], misses["v"]),
        }
        columns |= {(kind, name): np.sqrt((size[:, deep] ** 2).mean(axis=1)) for kind, size in sizes.items()}
    depths = pd.Index(-sea.system.heights[:, deep].mean(axis=1).round(), name="depth (m)")
    return pd.DataFrame(columns, depths).sort_index().sort_index(axis=1, level=0, sort_remaining=False)


def single_observation(sea: Sea, background: np.ndarray, errors: cov.Covariance, params: dict[str, Any]) -> Figure:
    """2 K at 80 m, at the end of 12 hours."""
    row, column = np.unravel_index(distance_transform_edt(np.pad(sea.water, 1))[1:-1, 1:-1].argmax(), sea.water.shape)
    level, times = np.abs(sea.system.heights[:, row, column] + 80).argmin(), [0, DAY / 2]
    before = sea.system.simulate(background, times, params, t0=0)
    with pm.Model():
        path = pm.Deterministic("path", sea.system(bd.Background("state", background, errors), times, params, t0=0))
        pm.Normal("y", path[1, level, row, column], 0.1, observed=before[1, level, row, column] + 2)
        change = sea.system.split(bd.find_map(starts=1, tolerance=0.1).point["path"] - before)
    near = np.s_[max(row - 12, 0) : row + 13, max(column - 12, 0) : column + 13]
    views = {"T at 80 m (K)": change["temperature"][:, level], "S at 80 m": change["salinity"][:, level]}
    views |= {"sea level (m)": change["sea_level"], "surface v (m/s)": change["v"][:, -1]}
    maps = {f"{name}, {12 * k} h": sea.map(field[k])[near] for k in (0, 1) for name, field in views.items()}
    return bd.plot.fields(maps, columns=4)


@dataclass
class Outcome:
    errors: pd.DataFrame
    eddies: pd.DataFrame
    figures: dict[str, Figure]


def experiment(map_path: Path | None = None, track_path: Path | None = None) -> Outcome:
    sea = Sea(simulate() if map_path is None else bd.read_observations(map_path)["adt"].squeeze("time", drop=True))
    system, days, times = sea.system, np.arange(60, TRUTH_DAY + 1, 5), np.arange(0, WINDOW + 1, DAY)
    run = system.simulate(
        sea.outer, days * DAY, {"wind": bd.Forcing(sea.days * DAY, sea.wind), "boundary": sea.outer} | sea.air, t0=0
    )
    earlier, background = days < TRUTH_DAY - 120, run[days == BACKGROUND_DAY][0]
    errors, mean_level = (
        initial_errors(sea, run[earlier], days[earlier]),
        system.split(run[earlier])["sea_level"].mean(0),
    )
    near_the_sides = ~np.pad(np.ones(np.subtract(sea.water.shape, 8), bool), 4)
    edge_errors = covariance(system, sea.balance, [Pattern(5 * sea.sinking * near_the_sides, 0, sea.correlation)])
    true_params = sea.air | {
        "wind": sea.wind[sea.days == TRUTH_DAY][0],
        "boundary": sea.outer + draw(edge_errors, np.random.default_rng(2)),
    }
    params = sea.air | {"wind": sea.monsoon[sea.days == TRUTH_DAY][0] * np.ones(sea.water.shape), "boundary": sea.outer}
    truth, prior = system.simulate(run[-1], times, true_params, t0=0), system.simulate(background, times, params, t0=0)
    obs = altimetry(sea, truth, mean_level, ground_tracks(sea, track_path))
    place, search = {"y": obs["y"], "x": obs["x"]}, {"max_iterations": 4, "inner_iterations": 25, "tolerance": 3.0}

    with pm.Model():
        unknown = sea.air | {"wind": bd.Background("wind", params["wind"], sea.gusts)}
        unknown["boundary"] = bd.Background("boundary", sea.outer, edge_errors)
        path = pm.Deterministic("path", system(bd.Background("state", background, errors), times, unknown, t0=0))
        at = {"day": obs["time"] / DAY} | place
        bd.observe("tracks", system.split(path)["sea_level"], obs["value"], obs["sd"], at=at, mask=sea.water)
        analysis = bd.find_map(starts=1, **search)  # type: ignore[arg-type]
    with pm.Model():
        level = system.split(bd.Background("state", prior[times.size // 2], errors))["sea_level"]
        bd.observe("tracks", level, obs["value"], obs["sd"], at=place, mask=sea.water)
        middle = bd.find_map(tolerance=0.5).point["state"]

    ends = {"prior": prior[-1], "3D-Var": system.simulate(middle, [WINDOW], params, t0=times[times.size // 2])[0]}
    ends["4D-Var"] = analysis.point["path"][-1]
    maps = {
        name: sea.map(system.split(end)["sea_level"] - mean_level)
        for name, end in (ends | {"truth": truth[-1]}).items()
    }
    figures = {"eddies": bd.plot.eddies(maps), "cost": bd.plot.history(analysis)}
    figures["single_observation"] = single_observation(sea, background, errors, params)
    return Outcome(errors_by_depth(sea, ends, truth[-1]), ocean.eddy_table(maps, reference="truth"), figures)


if __name__ == "__main__":
    outcome = experiment(*map(Path, sys.argv[1:3]))
    print("A twin: the depth and the stratification are idealised, and the observations are simulated.")
    print(
        "Errors at the window's end",
        outcome.errors.round(3).to_string(),
        outcome.eddies.round(3).to_string(),
        sep="\n\n",
    )
    for name, figure in outcome.figures.items():
        figure.savefig(f"south_china_sea_twin_{name}.png", dpi=110)
