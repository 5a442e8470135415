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
from scipy.spatial.distance import cdist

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


def seen_in(case: Case, path: Any, when: np.ndarray, obs: pd.DataFrame) -> Any:
    """Linear interpolation among the wet cells, of a path that is an array or a tensor."""
    places, shape = obs[["slot", "y", "x"]].to_numpy(), case.sea.mask.shape
    corners = np.floor(places).astype(int)[:, None] + np.array(list(np.ndindex(2, 2, 2)))
    slot, y, x = np.moveaxis(np.minimum(corners, np.subtract(shape, 1)), -1, 0)
    weights = (1 - abs(corners - places[:, None])).prod(axis=2) * case.water[y, x]
    cells = np.ravel_multi_index((when[:, None], slot, y, x), (when.max() + 1, *shape))
    return (path.ravel()[cells] * (weights / weights.sum(axis=1, keepdims=True))).sum(axis=1)


def topography_errors(case: Case, first: pd.DataFrame, second: pd.DataFrame) -> np.ndarray:
    """The covariance of what the altimetry's mean topography holds, and the sea does not. It lasts in time."""
    cell = [spacing.mean() for spacing in case.spacing]
    squares = cdist(first[["y", "x"]] * cell, second[["y", "x"]] * cell, "sqeuclidean")
    return np.sum([sd**2 * np.exp(-squares / (2 * length**2)) for length, sd in TOPOGRAPHY_ERRORS.items()], axis=0)


@dataclass(frozen=True)
class Start:
    state: np.ndarray  # at the window's start
    control: np.ndarray | None = None
    altimetry: pd.DataFrame | None = None  # with a `weight` for each point, which gives the topography's error


def analysed(case: Case, errors: cov.Covariance, obs: pd.DataFrame, guess: Start | None = None) -> Start:
    """By 4D-Var from a `guess`; and with none, by 3D-Var."""
    times, when = np.unique(obs["time"] * (guess is not None), return_inverse=True)
    is_level = (obs["kind"] == "sea level").to_numpy()
    level, others = obs[is_level], obs[~is_level]
    whitening = np.linalg.inv(np.linalg.cholesky(topography_errors(case, level, level) + np.diag(level["sd"] ** 2)))
    with pm.Model():
        state = bd.Background("state", case.background, errors)
        path = state[None] if guess is None else case.sea(state, times, case.weather | {"boundary": state}, t0=0)
        seen = pm.Deterministic("seen", seen_in(case, path, when, obs))
        pm.Normal(
            "water", seen[np.flatnonzero(~is_level)], others["sd"].to_numpy(), observed=others["value"].to_numpy()
        )
        if len(level):
            whitened = pm.math.dot(whitening, seen[np.flatnonzero(is_level)])
            pm.Normal("altimetry", whitened, 1.0, observed=whitening @ level["value"].to_numpy())
        first = None if guess is None else {"state_control": guess.control}
        found = bd.find_map(max_iterations=5, inner_iterations=50, tolerance=8.0, starts=1, initvals=first).point
    weights = whitening.T @ whitening @ (level["value"].to_numpy() - found["seen"][is_level])
    return Start(found["state"], found["state_control"], level.assign(weight=weights))


def predicted(case: Case, start: Start, obs: pd.DataFrame, held: bool = False) -> np.ndarray:
    times, when = np.unique(obs["time"] * (not held), return_inverse=True)
    values = seen_in(
        case, case.sea.simulate(start.state, times, case.weather | {"boundary": start.state}, t0=0), when, obs
    )
    if start.altimetry is not None:
        is_level = (obs["kind"] == "sea level").to_numpy()
        values[is_level] += (
            topography_errors(case, obs[is_level], start.altimetry) @ start.altimetry["weight"].to_numpy()
        )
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
    errors, in_water = background_errors(case), used[used["kind"] != "sea level"]
    static = analysed(case, errors, used)
    starts = {
        "forecast": analysed(case, errors, used, static),
        "no_assimilation": Start(case.background),
        "no_altimetry": analysed(case, errors, in_water, analysed(case, errors, in_water)),
    }
    table = pd.DataFrame({name: predicted(case, start, later) for name, start in starts.items()})
    table["3dvar_held"] = predicted(case, static, later, held=True)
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
