"""A week's forecast of the California Current, from four days of real observations.

Usage: python -m bayesda.models.california_forecast FOLDER --out FILE.csv. The folder holds the ROMS group's WC13 case:
its grid, COAMPS weather, ECCO boundary values and wc13_obs.nc, with the next week's observations as forecast_obs.nc.

The background is filled in from the boundary values alone. 4D-Var corrects its initial state, and the mean topography
in the altimetry. The errors' sizes are rounded from those with the greatest evidence in the first four days. The CSV
has a row for each of the later observations, whose values are used only afterwards, for the scores.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from bayesda.models._california import MIXED_LAYER, STEP, Case, seconds
from bayesda.models._ocean_errors import Pattern, covariance, heave
from scipy.interpolate import griddata
from scipy.ndimage import map_coordinates

import bayesda as bd
from bayesda import cov

DAY, WINDOW = 86400.0, 4 * 86400.0
UNRESOLVED = {"temperature": 0.3, "salinity": 0.06}  # what a profile sees, and a cell of 30 km does not
# For each depth: the background's errors in temperature and salinity at large scales, where it knows no water mass.
WATER_MASSES = {60: (0.8, 0.15), 110: (1.2, 0.25), 180: (0.8, 0.2), 300: (0.4, 0.08), 500: (0.3, 0.03)}
TOPOGRAPHY_ERRORS = {60e3: 0.03, 200e3: 0.06}  # the sd at each length, both in metres
UNITS = {"sea level": 100, "surface temperature": 1, "profile temperature": 1, "profile salinity": 1}


def located(case: Case, name: str) -> pd.DataFrame:
    """A file's observations in its order, with each one's `slot`: its place along the first axis of the state."""
    obs = bd.read_observations(case.folder / name)
    table = pd.DataFrame({key: obs[key].values for key in ("value", "sd", "type", "level", "y", "x")})
    table["time"] = np.rint(seconds(obs["time"]) / STEP) * STEP
    heights = map_coordinates(case.file_heights, [table["level"] - 1, table["y"], table["x"]], order=1, mode="nearest")
    heights = np.where(np.isnan(heights) | table["level"].isna(), -obs["depth"].values, heights)
    columns = np.transpose([map_coordinates(z, [table["y"], table["x"]], order=1) for z in case.sea.heights])
    levels = np.arange(len(case.sea.heights))
    level = np.array([np.interp(z, column, levels) for z, column in zip(heights, columns, strict=True)])
    is_level, is_map = table["type"] == "zeta", table.groupby(["time", "type", "level"])["x"].transform("size") > 100
    table["slot"] = np.where(is_level, 2 * levels.size, level + levels.size * (table["type"] == "salinity"))
    is_surface = is_map & (table["type"] == "temperature")
    table["kind"] = np.select([is_level, is_surface], list(UNITS)[:2], "profile " + table["type"])
    table["sd"] = np.hypot(table["sd"], np.where(is_map, 0, table["type"].map(UNRESOLVED).fillna(0)))
    return table


def background_errors(case: Case) -> cov.Covariance:
    eddies, gyres, basin = (cov.Diffusion(case.water, case.spacing, length) for length in (60e3, 200e3, 500e3))
    rows, columns = np.indices(case.water.shape)
    inside = (np.minimum(np.minimum(rows, rows[::-1]), columns) / 3).clip(0, 1)
    sinking, z = heave(case.sea, case.background, MIXED_LAYER) * inside, case.sea.heights
    mixed = np.exp(-((z / MIXED_LAYER) ** 4))
    patterns = [Pattern(size * sinking[0], size * sinking[1], own) for size, own in ((10, eddies), (15, gyres))]
    patterns += [Pattern(0.4 * mixed, 0, eddies), Pattern(0.8 * mixed, 0, gyres), Pattern(0, 0.3 * mixed, basin)]
    for depth, (temperature, salinity) in WATER_MASSES.items():
        layer = np.exp(-((np.log(-z / depth) / 0.45) ** 2))
        for correlation in (gyres, basin):
            patterns += [Pattern(temperature * layer, 0, correlation), Pattern(0, salinity * layer, correlation)]
    return covariance(case.sea, case.balance, patterns)


def observe(case: Case, name: str, path: Any, times: np.ndarray, obs: pd.DataFrame) -> None:
    at = {"time": np.searchsorted(times, obs["time"]).clip(max=times.size - 1)} | obs[["slot", "y", "x"]].to_dict(
        "series"
    )
    bd.observe(name, path, obs["value"], obs["sd"], at=at, mask=case.water)


@dataclass(frozen=True)
class Start:
    state: np.ndarray  # at the window's start
    offset: Any = 0.0  # what the altimetry's mean topography holds, and the sea does not


def analysed(case: Case, errors: cov.Covariance, obs: pd.DataFrame, dynamics: bool = True) -> Start:
    """Without `dynamics`, by 3D-Var."""
    times = np.unique(obs["time"]) if dynamics else np.zeros(1)
    scales = (sd**2 * cov.Diffusion(case.water, case.spacing, length) for length, sd in TOPOGRAPHY_ERRORS.items())
    with pm.Model():
        state = bd.Background("state", case.background, errors)
        offset = pm.Deterministic("offset", bd.Background("offsets", 0.0, cov.Blocks(list(scales))).sum(axis=0))
        path = case.sea(state, times, case.weather | {"boundary": state}, t0=0) if dynamics else state[None]
        observe(case, "seen", path + case.sea.join(0, 0, offset), times, obs)
        found = bd.find_map(method="incremental", max_iterations=4, inner_iterations=80, tolerance=5.0, starts=1).point
    return Start(found["state"], found["offset"])


def predicted(case: Case, start: Start, obs: pd.DataFrame, held: bool = False) -> np.ndarray:
    times, which = np.unique(obs["time"] * (not held), return_inverse=True)
    path = case.sea.simulate(start.state, times, case.weather | {"boundary": start.state}, t0=0)
    values, wet = np.empty(len(obs)), np.broadcast_to(case.water, start.state.shape) * 1.0
    for number, state in enumerate(path + case.sea.join(0, 0, start.offset)):
        where = obs[["slot", "y", "x"]].to_numpy()[which == number].T
        values[which == number] = map_coordinates(state * wet, where, order=1) / map_coordinates(wet, where, order=1)
    return values


def held_maps(used: pd.DataFrame, later: pd.DataFrame) -> np.ndarray:
    values = np.full(len(later), np.nan)
    for kind in list(UNITS)[:2]:
        last, wanted = used[used["kind"] == kind].query("time == time.max()"), later["kind"] == kind
        arguments = last[["y", "x"]].to_numpy(), last["value"].to_numpy(), later.loc[wanted, ["y", "x"]].to_numpy()
        inner = griddata(*arguments)
        values[wanted] = np.where(np.isnan(inner), griddata(*arguments, method="nearest"), inner)
    return values


def forecasts(case: Case, used: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    errors = background_errors(case)
    starts = {
        "forecast": analysed(case, errors, used),
        "no_assimilation": Start(case.background),
        "no_altimetry": analysed(case, errors, used[used["kind"] != "sea level"]),
    }
    table = pd.DataFrame({name: predicted(case, start, later) for name, start in starts.items()})
    table["3dvar_held"] = predicted(case, analysed(case, errors, used, dynamics=False), later, held=True)
    return table.assign(maps_held=held_maps(used, later))


def scores(table: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """Root mean square errors by kind and by day ahead, in cm, K and practical salinity."""
    squares = table.sub(later["value"].to_numpy(), axis=0).mul(later["kind"].map(UNITS).to_numpy(), axis=0) ** 2
    kind, day = later["kind"].to_numpy(), np.ceil((later["time"].to_numpy() - WINDOW) / DAY).astype(int).astype(str)
    means = [squares.groupby([kind, days]).mean() for days in (day, np.full(day.size, "all"))]
    return np.sqrt(pd.concat(means).sort_index()).rename_axis(["kind", "day"])


def experiment(folder: Path, out: Path | None = None) -> pd.DataFrame:
    case = Case(folder)
    table = forecasts(case, located(case, "wc13_obs.nc"), located(case, "forecast_obs.nc").drop(columns="value"))
    if out is not None:
        table[["forecast", "no_assimilation", "no_altimetry"]].to_csv(out, index=False)
    return scores(table, located(case, "forecast_obs.nc"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path)
    print(experiment(**vars(parser.parse_args())).round(3).to_string(na_rep=""))
