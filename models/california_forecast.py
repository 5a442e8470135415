"""A week's forecast of the California Current, from four days of real observations.

Usage: python -m bayesda.models.california_forecast FOLDER --out FILE.csv. The folder holds the ROMS group's WC13 case:
its grid, COAMPS weather, ECCO boundary values and wc13_obs.nc, with the next week's observations as forecast_obs.nc.

The background is filled in from the boundary values alone. 4D-Var corrects its initial state, and the mean topography
in the altimetry. The errors' sizes are those with the greatest evidence in the first four days. The CSV has a
row for each of the later observations, whose values are used only afterwards, for the scores.
"""

import argparse
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from bayesda.models._california import MIXED_LAYER, STEP, Case, seconds
from bayesda.models._ocean_errors import Pattern, covariance, heave
from scipy import sparse
from scipy.interpolate import griddata
from scipy.linalg import eigh
from scipy.ndimage import map_coordinates
from scipy.spatial.distance import cdist

import bayesda as bd
from bayesda import cov

DAY, WINDOW = 86400.0, 4 * 86400.0
# First guesses of the errors' sizes, good to a factor of about two.
HEAVE, WARMTH, SALT, TOPOGRAPHY = 20.0, 0.5, 0.1, 0.04  # m, K, practical salinity and m
UNRESOLVED = {"profile temperature": WARMTH / 2, "profile salinity": SALT / 2}  # what a cell of 30 km does not hold
DEPTHS = (60, 110, 180, 300, 500)  # m, of the water masses that the background does not know
TOPOGRAPHY_LENGTHS = {"topography, short": 60e3, "topography, long": 200e3}
LEARNT_FROM = 300  # values of each kind; the maps' neighbouring values say little more of the sizes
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
    return table


def error_patterns(case: Case) -> dict[str, list[Pattern]]:
    """Return the parts of the background's error that each have a size of their own."""
    eddies, gyres, basin = (cov.Diffusion(case.water, case.spacing, length) for length in (60e3, 200e3, 500e3))
    rows, columns = np.indices(case.water.shape)
    inside = (np.minimum(np.minimum(rows, rows[::-1]), columns) / 3).clip(0, 1)
    sinking, z = heave(case.sea, case.background, MIXED_LAYER) * inside, case.sea.heights
    mixed = np.exp(-((z / MIXED_LAYER) ** 4))
    patterns = {"mixed layer's salinity": [Pattern(0, SALT * mixed, basin)]}
    for name, own in {"eddies": eddies, "gyres": gyres}.items():
        patterns[f"heave of {name}"] = [Pattern(HEAVE * sinking[0], HEAVE * sinking[1], own)]
        patterns[f"mixed layer's warmth in {name}"] = [Pattern(WARMTH * mixed, 0, own)]
    for depth in DEPTHS:
        layer = np.exp(-((np.log(-z / depth) / 0.45) ** 2))
        patterns[f"warmth at {depth} m"] = [Pattern(WARMTH * layer, 0, own) for own in (gyres, basin)]
        patterns[f"salinity at {depth} m"] = [Pattern(0, SALT * layer, own) for own in (gyres, basin)]
    return patterns


def background_errors(case: Case, patterns: dict[str, list[Pattern]], sizes: Mapping[str, float]) -> cov.Covariance:
    parts = [(sizes[name], own) for name in patterns for own in patterns[name]]
    scaled = [Pattern(size * own.temperature, size * own.salinity, own.correlation) for size, own in parts]
    return covariance(case.sea, case.balance, scaled)


def interpolation(case: Case, when: np.ndarray, obs: pd.DataFrame) -> sparse.csr_array:
    """Return the matrix that takes a flat path to the observations, linearly among the wet cells."""
    places, shape = obs[["slot", "y", "x"]].to_numpy(), (when.max() + 1, *case.sea.mask.shape)
    corners = np.floor(places).astype(int)[:, None] + np.array(list(np.ndindex(2, 2, 2)))
    slot, y, x = np.moveaxis(np.minimum(corners, np.subtract(shape[1:], 1)), -1, 0)
    weights = (1 - abs(corners - places[:, None])).prod(axis=2) * case.water[y, x]
    entries = np.arange(len(obs)).repeat(8), np.ravel_multi_index((when[:, None], slot, y, x), shape).ravel()
    return sparse.csr_array(
        ((weights / weights.sum(axis=1, keepdims=True)).ravel(), entries), (len(obs), np.prod(shape))
    )


def topography_errors(case: Case, first: pd.DataFrame, second: pd.DataFrame, sizes: Mapping[str, float]) -> np.ndarray:
    """Return the covariance of what the altimetry's mean topography holds, and the sea does not. It lasts in time."""
    cell = [spacing.mean() for spacing in case.spacing]
    squares = cdist(first[["y", "x"]] * cell, second[["y", "x"]] * cell, "sqeuclidean")
    parts = [(TOPOGRAPHY * sizes.get(name, 0), length) for name, length in TOPOGRAPHY_LENGTHS.items()]
    return np.sum([sd**2 * np.exp(-squares / (2 * length**2)) for sd, length in parts], axis=0)


def error_of(obs: pd.DataFrame, sizes: Mapping[str, Any]) -> Any:
    unresolved = sum(sizes[kind] * sd * (obs["kind"] == kind).to_numpy() for kind, sd in UNRESOLVED.items())
    return (unresolved**2 + obs["sd"].to_numpy() ** 2) ** 0.5


def learn_sizes(case: Case, patterns: dict[str, list[Pattern]], used: pd.DataFrame) -> dict[str, float]:
    """Return the factor on each first guess that has the greatest evidence, for a sea that stands still."""
    obs = used.sample(frac=1, random_state=0).groupby("kind").head(LEARNT_FROM)
    operator, is_level = interpolation(case, np.zeros(len(obs), int), obs), (obs["kind"] == "sea level").to_numpy()
    root = background_errors(case, patterns, dict.fromkeys(patterns, 1.0)).sqrt
    rows = np.array([root.rmatvec(row.toarray().ravel()) for row in operator])
    blocks = np.split(rows, case.water.size * np.cumsum([len(own) for own in patterns.values()])[:-1], axis=1)
    parts = {
        name: block @ block.T for name, block in zip(patterns, blocks, strict=True)
    }  # as the observations see them
    parts |= {
        name: topography_errors(case, obs, obs, {name: 1}) * np.outer(is_level, is_level) for name in TOPOGRAPHY_LENGTHS
    }
    with pm.Model():
        sizes = {name: pm.LogNormal(name, 0, 0.7) for name in (*parts, *UNRESOLVED)}
        seen, sd = operator @ case.background.ravel(), error_of(obs, dict.fromkeys(UNRESOLVED, 1.0))
        for name, part in parts.items():
            variances, modes = eigh(part / np.outer(sd, sd), subset_by_value=(0.03, np.inf))  # the rest drown in noise
            departure = bd.Background(f"{name}_part", 0.0, cov.Covariance(sd[:, None] * modes * np.sqrt(variances)))
            seen = sizes[name] * departure + seen
        bd.observe("values", seen, obs["value"], error_of(obs, sizes))
        found = bd.find_map(integrate=[f"{name}_part" for name in parts], rank=len(obs), starts=1, tolerance=0.1).point
    return {name: float(found[name]) for name in sizes}


@dataclass(frozen=True)
class Start:
    state: np.ndarray  # at the window's start
    control: np.ndarray | None = None
    topography: Callable[[pd.DataFrame], np.ndarray] | None = None  # gives its error at some points


def analysed(
    case: Case, errors: cov.Covariance, sizes: Mapping[str, float], obs: pd.DataFrame, guess: Start | None = None
) -> Start:
    """Return the analysis by 4D-Var from a `guess`; and with none, by 3D-Var."""
    times, when = np.unique(obs["time"] * (guess is not None), return_inverse=True)
    is_level = (obs["kind"] == "sea level").to_numpy()
    level, others = obs[is_level], obs[~is_level]
    level_errors = topography_errors(case, level, level, sizes) + np.diag(level["sd"] ** 2)
    with pm.Model():
        state = bd.Background("state", case.background, errors)
        path = state if guess is None else case.sea(state, times, case.weather | {"boundary": state}, t0=0)
        seen = pm.Deterministic("seen", interpolation(case, when, obs) @ path.ravel())
        bd.observe("water", seen[np.flatnonzero(~is_level)], others["value"], error_of(others, sizes))
        if len(level):
            sd = np.sqrt(np.diag(level_errors))
            bd.observe(
                "altimetry", seen[is_level.nonzero()], level["value"], sd, correlation=level_errors / np.outer(sd, sd)
            )
        first = None if guess is None else {"state_control": guess.control}
        found = bd.find_map(max_iterations=5, inner_iterations=50, tolerance=8.0, starts=1, initvals=first).point
    weights = np.linalg.solve(level_errors, level["value"].to_numpy() - found["seen"][is_level])
    return Start(found["state"], found["state_control"], lambda at: topography_errors(case, at, level, sizes) @ weights)


def predicted(case: Case, start: Start, obs: pd.DataFrame, held: bool = False) -> np.ndarray:
    times, when = np.unique(obs["time"] * (not held), return_inverse=True)
    path = case.sea.simulate(start.state, times, case.weather | {"boundary": start.state}, t0=0)
    values, is_level = interpolation(case, when, obs) @ path.ravel(), (obs["kind"] == "sea level").to_numpy()
    if start.topography is not None:
        values[is_level] += start.topography(obs[is_level])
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
    patterns, in_water = error_patterns(case), used[used["kind"] != "sea level"]
    sizes = learn_sizes(case, patterns, used)
    print("The evidence's factors on the first guesses:", pd.Series(sizes).round(2).to_string(), sep="\n", flush=True)
    fit = functools.partial(analysed, case, background_errors(case, patterns, sizes), sizes)
    static = fit(used)
    starts = {
        "forecast": fit(used, static),
        "no_assimilation": Start(case.background),
        "no_altimetry": fit(in_water, fit(in_water)),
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
