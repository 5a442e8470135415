"""Forecasts of the geopotential on one pressure level, and four ways to cycle scattered samples of it.

Usage: python -m bayesda.models.weather FILE --forecast HOURS --out OUT.nc. The file is NetCDF or GRIB, with global maps
of `z` in m²/s². The result is one map on the file's grid, forecast from its last time and its first member. With the
file alone, forecasts from the first time are scored against the later maps, and then the cycles are.

The cycles' observations are made up: they are sampled from the file's analyses, with noise. Only the fields are real.
The sizes and lengths of the background errors are those with the greatest evidence in the first two samples.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from bayesda.models._commands import run
from bayesda.models._maps import BLUE, RADIUS, RED, label_degrees, style
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bayesda as bd

TRUNCATION = 31  # waves down to 1,300 km; one layer has no skill for shorter ones
SAMPLES, NOISE = 400, 100.0  # at each time; m²/s², about a radiosonde's error
MEMBERS, HYBRID_MEMBERS = 40, 10  # each of the hybrid's is a whole 4D-Var, so it has as few as ERA5 itself
MODEL_SHARE = 0.5  # of a forecast's error variance: one layer misses baroclinic growth, which doubles it in an interval
REACH = 2.0  # the localisation's length, over that of the errors
FURTHEST = 3e4  # m²/s² from a latitude's median; even the stratosphere's waves are within that


class Atmosphere:
    """The barotropic equation, for maps on a grid. It changes their balanced part, and leaves the rest as it is."""

    def __init__(self, like: xr.DataArray, dt: float | None = None) -> None:
        self.grid = {name: like[name].values for name in ("lat", "lon")}
        truncation = min(TRUNCATION, like["lat"].size - 2, (like["lon"].size - 1) // 2)
        self.sphere = bd.transforms.SphericalHarmonics(like["lat"], like["lon"], truncation)
        self.layer = bd.dynamics.Barotropic(truncation, dt=dt)

    def forecast(self, z: Any, hours: float) -> Any:
        """Return a later map, as numbers or as a tensor."""
        start = self.layer.streamfunction(self.sphere.analysis(z))
        end = (self.layer.simulate if isinstance(z, np.ndarray) else self.layer)(start, [3600 * hours], t0=0)[0]
        return z + self.sphere.synthesis(self.layer.geopotential(end - start))

    def winds(self, z: np.ndarray) -> np.ndarray:
        """Return the eastward and northward winds in balance with a map."""
        return np.array(self.sphere.winds(self.sphere.laplacian * self.layer.streamfunction(self.sphere.analysis(z))))

    def errors(self, sd: Any, length: Any) -> bd.cov.Covariance:
        return sd**2 * bd.cov.Spherical(self.grid["lat"], self.grid["lon"], length, truncation=self.sphere.truncation)

    def observe(self, name: str, z: Any, obs: Any) -> None:
        bd.observe(name, z, obs["z"], NOISE, at={"lat": obs["lat"], "lon": obs["lon"]}, grid=self.grid)

    def analyse(self, background: np.ndarray, obs: pd.DataFrame) -> tuple[np.ndarray, float, float]:
        """Return the 3D-Var analysis, and the sd and the length of the background's errors that it learns."""
        with pm.Model():
            sd, length = pm.LogNormal("sd", np.log(obs["z"].std() / 5), 1.5), pm.LogNormal("length", np.log(1e6), 0.5)
            self.observe("seen", bd.Background("map", background, self.errors(sd, length)), obs)
            found = bd.find_map(integrate="map", starts=1, tolerance=0.1).point
        return found["map"], float(found["sd"]), float(found["length"])


def cycles(
    air: Atmosphere, start: np.ndarray, obs: pd.DataFrame, sd: float, length: float, seed: int
) -> dict[str, Any]:
    """Return each method's cycle, from an analysis at time 0. The observations come at even intervals of hours."""
    hours, errors = obs["time"].min(), air.errors(sd, length)

    def held(z: Any, obs: Any, start: Any) -> tuple[Any, Any]:
        air.observe("seen", z, obs)
        return z, z

    def at_once(z: Any, obs: Any, start: Any) -> tuple[Any, Any]:
        air.observe("seen", z, obs)
        return z, air.forecast(z, hours)

    def window(z: Any, obs: Any, start: Any) -> Any:
        air.observe("seen", later := air.forecast(z, hours), obs)
        return later

    setting: dict[str, Any] = {
        "cov": errors,
        "random_seed": seed,
        "tolerance": np.sqrt(SAMPLES) / 2,
    }  # over all directions together
    in_3d, in_4d = {"t0": hours, "window": 0, "shift": hours} | setting, {"t0": 0, "window": hours} | setting
    flow: dict[str, Any] = {"localization": air.errors(1, REACH * length), "background": start}
    flow |= {"model_error_cov": MODEL_SHARE / hours * errors}
    return {
        "3D-Var, no dynamics": bd.assimilate(held, obs, background=start, **in_3d),
        "3D-Var": bd.assimilate(at_once, obs, background=air.forecast(start, hours), **in_3d),
        "4D-Var": bd.assimilate(window, obs, background=start, **in_4d),
        "ensemble smoother": bd.assimilate(window, obs, method="ensemble", members=MEMBERS, **flow, **in_4d),
        "hybrid 4D-Var": bd.assimilate(window, obs, members=HYBRID_MEMBERS, ensemble_weight=0.5, **flow, **in_4d),
    }


class Trial(NamedTuple):
    """One seed's samples, the background errors learnt from them, and what the cycles made of them."""

    air: Atmosphere
    obs: pd.DataFrame
    sd: float
    length: float
    static_cycle: xr.Dataset
    scores: pd.DataFrame


def validated(trial: Trial) -> Any:
    """Withhold the last sample, and forecast it from the one before it and the 3D-Var cycle's background then."""
    air, obs, cycle, errors = trial.air, trial.obs, trial.static_cycle, trial.air.errors(trial.sd, trial.length)
    before, last = (obs[obs["time"] == time] for time in cycle["time"].values[-2:])
    hours, analyses = float(cycle["time"][-1] - cycle["time"][-2]), cycle["analysis"].values
    with pm.Model():
        z = bd.Background("map", air.forecast(analyses[-3], hours), errors)
        air.observe("before", z, before)
        air.observe("last", air.forecast(z, hours) + bd.Background("error", 0.0, MODEL_SHARE * errors), last)
        analysis = bd.find_map(starts=1, tolerance=0.1)
    held = xr.DataArray(analyses[-2], air.grid).sel(lat=last["lat"].to_xarray(), lon=last["lon"].to_xarray())
    return bd.validate(analysis, {"last": last["time"].to_numpy()}, baselines={"persistence": held.values})


def error_of(maps: Any, truth: xr.DataArray) -> np.ndarray:
    """Return the root mean square over the globe's area."""
    return np.sqrt(((truth - maps) ** 2).weighted(np.cos(np.radians(truth["lat"]))).mean(["lat", "lon"]).values)


def sampled(z: xr.DataArray, seed: int) -> pd.DataFrame:
    """Return noisy values at new grid points for each time, which are even over the globe's area."""
    rng, table = np.random.default_rng(seed), z.to_dataframe("z")[["z"]].reset_index()
    table["area"] = np.cos(np.radians(table["lat"])).clip(0)
    count = min(SAMPLES, z[0].size // 4)
    obs = table.groupby("time").sample(count, replace=True, weights="area", random_state=rng).reset_index(drop=True)
    return obs.assign(z=obs["z"] + NOISE * rng.normal(size=len(obs))).drop(columns="area")


def read_maps(path: Path) -> xr.DataArray:
    """Return the first member's maps along time, latitude and longitude."""
    if "z" not in (file := bd.read_observations(path)) or not {"lat", "lon"} <= set(file["z"].dims):
        raise bd.InputError(f"{path} must hold maps of the geopotential, named z.")
    z = file["z"].isel(dict.fromkeys(["number", "member", "realization"], 0), missing_dims="ignore")
    z = z.rename(valid_time="time") if "valid_time" in z.dims and "time" not in z.coords else z
    others = [dim for dim in z.dims if dim not in ("time", "lat", "lon")]
    if several := [dim for dim in others if z.sizes[dim] > 1]:
        raise bd.InputError(f"{path} has several values of {several}. Cut it to one level.")
    z = z.squeeze(others).astype(float).assign_attrs(file["z"].attrs)
    if z.isnull().any() or z.attrs.get("units") in ("m", "gpm", "dam"):
        raise bd.InputError(
            f"z must have no gaps, and be in m²/s². If {path} has heights in metres, multiply by 9.80665."
        )
    if (abs(z - z.median("lon")) > FURTHEST).any():
        raise bd.InputError(f"{path} has values of z that no weather gives, such as a fill value. Fill them in.")
    if "valid_time" in z.coords and set(z["valid_time"].dims) <= {"time"}:  # in a forecast, time is when it began
        z = z.assign_coords(time=z["valid_time"].variable)
    z = z.isel(lon=z["lon"] < z["lon"][0] + 360 - 1e-3)  # a global map may repeat its first column
    return (z if "time" in z.dims else z.expand_dims("time")).transpose("time", "lat", "lon").sortby("time")


def as_in_the_file(z: xr.DataArray, path: Path) -> xr.DataArray:
    """Give a map the names, the order and the longitudes of the file's own axes."""
    with path.open("rb") as file:
        options = {"engine": "cfgrib", "indexpath": ""} if file.read(4) == b"GRIB" else {}
    with xr.open_dataset(path, decode_times=False, **options) as file:
        own = {str(dim)[:3].lower(): file[dim].reset_coords(drop=True).load() for dim in file["z"].dims}
    if not {"lat", "lon"} <= set(own):
        return z
    west = float(z["lon"][0]) - 1e-3
    values = z.sel(lat=own["lat"].values, lon=(own["lon"].values - west) % 360 + west, method="nearest").values
    scalars = {name: value for name, value in z.coords.items() if not value.ndim}
    return xr.DataArray(values, [own["lat"], own["lon"]], name="z", attrs=z.attrs).assign_coords(scalars)


def write_forecast(path: Path, hours: float, out: Path) -> None:
    if not 0 <= hours < np.inf:
        raise bd.InputError("--forecast must be a number of hours, and not negative.")
    last = read_maps(path).isel(time=-1).drop_vars(["step", "reference_time", "valid_time"], errors="ignore")
    z = last.copy(data=Atmosphere(last).forecast(last.values, hours))
    z.attrs = {name: value for name, value in z.attrs.items() if name in ("units", "standard_name", "long_name")}
    if "time" in z.coords and z["time"].dtype.kind in "MO":  # the second is a climate model's calendar
        z = z.assign_coords(time=z["time"].values[()] + pd.Timedelta(hours=hours))
    else:
        z = z.drop_vars("time", errors="ignore")
    as_in_the_file(z, path).to_netcdf(out)


def forecast_scores(z: xr.DataArray) -> pd.DataFrame:
    """Return the errors of forecasts from the first map, whose time is 0 hours."""
    air, hours = Atmosphere(z), z["time"].values[1:]
    maps = {"barotropic": np.array([air.forecast(z[0].values, own) for own in hours]), "persistence": z[0].values}
    return pd.DataFrame({name: error_of(own, z[1:]) for name, own in maps.items()}, pd.Index(hours, name="hours"))


def cycled(z: xr.DataArray, seed: int) -> Trial:
    air, hours, obs = Atmosphere(z), z["time"].values[1], sampled(z, seed)
    # A Courant number of 2 in the first map's strongest wind is stable, and halves the cycles' time.
    air = Atmosphere(z, dt=min(2 * RADIUS / (air.sphere.truncation * np.hypot(*air.winds(z[0].values)).max()), 7200))
    climate = z[0].mean("lon").broadcast_like(z[0]).transpose("lat", "lon").values
    start = air.analyse(climate, obs[obs["time"] == 0])[0]
    sd, length = air.analyse(air.forecast(start, hours), obs[obs["time"] == hours])[1:]
    results = cycles(air, start, obs[obs["time"] > 0], sd, length, seed)
    table = {name: error_of(own["analysis"].values, z[1:]) for name, own in results.items()}
    scores = pd.DataFrame(table, pd.Index(z["time"].values[1:], name="hours"))
    return Trial(air, obs, sd, length, results["3D-Var"], scores)


@style
def forecast_figure(z: xr.DataArray, scores: pd.DataFrame) -> Figure:
    """Draw a day's change beside its forecast, and the cycles' errors for each seed."""
    later = z.sel(time=24, method="nearest")
    forecast, hours = later.copy(data=Atmosphere(z).forecast(z[0].values, float(later["time"]))), float(later["time"])
    figure, panels = plt.subplot_mosaic("ac;bc", figsize=(10, 5.6), width_ratios=[1.5, 1])
    levels = plt.MaxNLocator(12, symmetric=True).tick_values(0, np.percentile(abs(later - z[0]), 99.5))
    for axes, field, title in ((panels["a"], later, "a  The analyses'"), (panels["b"], forecast, "b  The forecast's")):
        filled = axes.contourf(z["lon"], z["lat"], field - z[0], levels[levels != 0], cmap="RdBu_r", extend="both")
        axes.contour(z["lon"], z["lat"], field, 10, colors="0.25", linewidths=0.35)
        axes.set(title=f"{title} change in {hours:g} hours, with its final map", yticks=range(-60, 61, 30))
        axes.set(xticks=[own for own in range(-120, 361, 60) if z["lon"][0] < own < z["lon"][-1]])
        label_degrees(axes, 0)
    ticks = [own for own in levels[::2] if own]
    figure.colorbar(filled, ax=[panels["a"], panels["b"]], label="m²/s²", ticks=ticks, shrink=0.7, aspect=30, pad=0.02)
    for (name, errors), colour in zip(scores.items(), ["0.5", "#e9a03b", BLUE, "#3c8d2f", RED], strict=True):
        seeds = errors.groupby("hours").agg(["min", "mean", "max"])
        when, spread = seeds.index + 0.04 * seeds.index[0] * (scores.columns.get_loc(name) - 2), seeds.T.diff()[1:]
        panels["c"].errorbar(when, seeds["mean"], spread, fmt="o-", color=colour, ms=4, elinewidth=0.7, label=name)
    panels["c"].set(title="c  Cycles: mean and range of the seeds", xticks=seeds.index, xlabel="hours")
    panels["c"].set_ylabel("error of the analysis (m²/s²)")
    figure.legend(loc="outside lower right", ncols=5)
    return figure


def draw_increment(axes: Axes, increment: xr.DataArray, z: xr.DataArray, wind: complex) -> tuple[Any, float]:
    """Draw an increment over the map, and return its core's length along the wind over its width."""
    row, column = increment.attrs["index"]
    lon, lat = float(z["lon"][column]), float(z["lat"][row])
    order = np.argsort(east := (z["lon"].values - lon + 180) % 360 - 180)
    grid, levels = (lon + east[order], z["lat"]), np.arange(-1.1, 1.2, 0.2)
    filled = axes.contourf(*grid, increment[:, order], levels, cmap="RdBu_r", extend="both")
    axes.contour(*grid, z[:, order], 14, colors="0.25", linewidths=0.45)
    axes.plot(lon, lat, "w+")
    axes.set(xlim=lon + np.array([-26, 26]) / np.cos(np.radians(lat)), ylim=(lat - 19, lat + 19))
    label_degrees(axes, lat)
    turned = (east * np.cos(np.radians(lat)) + 1j * (z["lat"].values[:, None] - lat)) / wind
    core = increment.where(increment > 0.3, 0).values
    return filled, np.sqrt((core * turned.real**2).sum() / (core * turned.imag**2).sum())


@style
def jet_figure(z: xr.DataArray, static: bd.cov.Covariance, reach: float) -> tuple[Figure, pd.DataFrame]:
    """Draw one observation's increment in each hemisphere's strongest jet, and return its length over its width."""
    air, rng, now = Atmosphere(z), np.random.default_rng(0), z[-1]
    draws = (static.sqrt @ rng.normal(size=(static.sqrt.shape[1], MEMBERS))).T.reshape(-1, *now.shape)
    members = [air.forecast(z[-3].values + draw, float(z["time"][-1] - z["time"][-3])) for draw in draws]
    flow, stretch = bd.cov.Ensemble(members, air.errors(1, reach)), pd.DataFrame(0.0, ["north", "south"], [0, 0.5, 0.9])
    east, north = air.sphere.gradient(air.sphere.analysis(now.values))
    figure, panels = plt.subplots(2, 3, figsize=(10.5, 5.4), sharex="row", sharey="row")
    for row, side, middle in zip(panels, stretch.index, (45, -45), strict=True):
        slopes = (1j * east - north) * (abs(z["lat"].values - middle) < 15)[:, None]  # they lie along the jet
        place = np.unravel_index(abs(slopes).argmax(), now.shape)
        for axes, weight in zip(row, stretch, strict=True):
            increment = bd.cov.single_observation(bd.cov.Hybrid(static, flow, weight), place)
            filled, stretch.loc[side, weight] = draw_increment(axes, increment, now, slopes[place])
            axes.set_title(f"{side.title()}: the ensemble's weight is {weight:g}")
    figure.colorbar(filled, ax=panels, label="increment over that observed", shrink=0.7, ticks=[-1, 0, 1], pad=0.01)
    return figure, stretch


def in_hours(z: xr.DataArray) -> xr.DataArray:
    if z["time"].dtype.kind != "M" or len(z) < 4 or np.ptp(np.diff(z["time"])):
        raise bd.InputError("The experiment needs four or more maps at evenly spaced dates. For one, give --forecast.")
    return z.reset_coords(drop=True).assign_coords(
        time=(z["time"].values - z["time"].values[0]) / np.timedelta64(1, "h")
    )


def experiment(z: xr.DataArray, seeds: int = 3) -> pd.DataFrame:
    """Print the scores, draw the figures, and return the cycles' errors by seed and time."""
    print("Errors of the forecasts, in m²/s²:", forecast_scores(z).round(), sep="\n", flush=True)
    runs = [cycled(z, seed) for seed in range(seeds)]
    scores = pd.concat({seed: own.scores for seed, own in enumerate(runs)}, names=["seed"])
    print(
        "The observations are sampled from the analyses, with noise. The cycles' errors, with their sd between seeds:"
    )
    print(scores.groupby("hours").agg(["mean", "std"]).T.unstack().round())
    print("The first seed's last sample, withheld:", validated(runs[0]), sep="\n")
    jet, stretch = jet_figure(z, runs[0].air.errors(runs[0].sd, runs[0].length), REACH * runs[0].length)
    print("One observation's increment, along the jet over across it:", stretch.round(2).to_string(), sep="\n")
    forecast_figure(z, scores).savefig("weather.png", dpi=150)
    jet.savefig("weather_jet.png", dpi=150)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--forecast", type=float, metavar="HOURS")
    parser.add_argument("--out", type=Path, default="forecast.nc")
    parser.add_argument("--seeds", type=int, default=3, choices=range(1, 100), metavar="COUNT")
    given = parser.parse_args()
    if given.forecast is None:
        experiment(in_hours(read_maps(given.file)), given.seeds)
    else:
        write_forecast(given.file, given.forecast, given.out)


if __name__ == "__main__":
    run(main)
