"""The source of a tsunami from its gauges, and a warning for those that it has yet to reach.

Usage: python -m bayesda.models.tsunami BATHYMETRY USED.csv --predict POINTS.csv --out OUT.csv. The bathymetry is a
NetCDF map of `depth` in metres, with 0 on land. Both tables have the columns gauge, kind (gps, bottom, cable or dart),
lon, lat and seconds since the earthquake, and the first also metres. The result has the `mean` and the `sd` of a
reading for each row of POINTS.csv. Without --predict, the DART buoys are forecast from the first --minutes, and scored.

The earthquake's region and duration are what seismometers give, and are Tohoku's of 2011 by default. The sizes of the
source and of the errors, and the errors' memory, are those with the greatest evidence in the data that are used.
"""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from bayesda.models._commands import read, run
from bayesda.models._maps import BLUE, LAND, RED, in_space, label_degrees, style
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

import bayesda as bd

REGION, DURATION = (140.5, 145.0, 35.0, 41.0), 150.0  # west, east, south and north; seconds
LENGTH = 30e3  # m. The sea floor's uplift is smooth over the depth of the fault beneath it, which is 10 to 50 km
DEEP = 1000.0  # m. A new gauge counts as far if it is in deeper water, and outside the region
SHALLOWEST, HIGHEST = 12.0, 90.0  # m. A greatest depth under the first is in km; a wave over the second, a fill value
MOST_CELLS = 12_000  # of the region; their correlations take a gigabyte
IS_FAR = {"gps": 0, "bottom": 0, "cable": 1, "dart": 1}  # the grid resolves a coast or a source less well than the deep


class Basin:
    """Linear long waves on the sphere, which start from a sum of smooth patterns of uplift."""

    def __init__(self, depth: xr.DataArray, region: Sequence[float] = REGION, duration: float = DURATION) -> None:
        self.depth, self.duration, water = depth, duration, depth > 0
        dy, self.dx = bd.ocean.cell_sizes(depth["lat"], depth["lon"])
        dt = float((1.2 / np.hypot(1 / dy, 1 / self.dx) / np.sqrt(9.81 * depth.where(water))).min())
        edges: dict[str, Any] = {"open_sides": ["west", "east", "south", "north"], "sponge": 15}
        self.sea = bd.dynamics.ShallowWater(water, (dy, self.dx), depth=depth, dt=dt, linear=True, **edges)
        self.lon, self.lat = np.meshgrid(depth["lon"], depth["lat"])
        self.inside = water.values & is_within(self.lon, self.lat, region)
        if not 0 < self.inside.sum() <= MOST_CELLS or not duration > 0:
            raise bd.InputError(f"--region must hold 1 to {MOST_CELLS:,} cells of water, and --duration be positive.")
        places = in_space(self.lon[self.inside], self.lat[self.inside])
        correlation = np.exp(-cdist(places, places, "sqeuclidean") / (2 * LENGTH**2))
        variances, patterns = eigh(correlation, subset_by_value=(0.005 * correlation.sum(axis=1).max(), np.inf))
        taper = (depth.values[self.inside, None] / 2000).clip(0.05, 1)  # the fault lies deeper towards the coast
        self.patterns = patterns * np.sqrt(variances * taper)

    def responses(self, rows: pd.DataFrame) -> np.ndarray:
        """Return what each row would read of each pattern. Waves are reciprocal, so one run from a gauge gives all."""
        responses = np.empty((len(rows), self.patterns.shape[1]))
        for (kind, lon, lat), own in rows.reset_index().groupby(["kind", "lon", "lat"]):
            minutes, start = np.arange(0, own["seconds"].max() + 120, 60), np.zeros(self.sea.mask.shape)
            start[0] = footprint(self.depth, lon, lat) / self.dx
            level = (self.sea.simulate(start, minutes, t0=0)[:, 0] * self.dx)[:, self.inside] @ self.patterns
            level -= level[0] * (kind == "bottom")  # such a gauge rises with the sea floor
            total, seconds = CubicSpline(minutes, level).antiderivative(), own["seconds"].to_numpy()
            responses[own.index] = (total(seconds) - total((seconds - self.duration).clip(0))) / self.duration
        return responses


def source_model(rows: pd.DataFrame, responses: np.ndarray, sizes: Mapping[str, Any] | None = None) -> pm.Model:
    """Return the model of these readings. Its `sizes` are unknown unless they are given."""
    with pm.Model() as model:
        sizes = sizes or {
            "uplift": pm.LogNormal("uplift", np.log(2), 1.5),  # m
            "errors": pm.LogNormal("errors", np.log([0.4, 0.025]), 1),  # near and far, as shares of the uplift
            "memory": pm.LogNormal("memory", np.log(180), 0.5),  # s
        }
        source = pm.Deterministic("source", sizes["uplift"] * pm.Normal("weights", shape=responses.shape[1]))
        memory = bd.cov.Temporal(rows["seconds"], sizes["memory"], groups=rows["gauge"])
        bd.observe("level", pm.math.dot(responses, source), rows["metres"], error(rows, sizes), correlation=memory)
    return model


def error(rows: pd.DataFrame, sizes: Mapping[str, Any]) -> Any:
    return sizes["uplift"] * sizes["errors"][rows["kind"].map(IS_FAR).to_numpy()]


class Inversion:
    """The sizes that have the greatest evidence, and given those the source's posterior, which is exactly Gaussian."""

    def __init__(self, basin: Basin, used: pd.DataFrame) -> None:
        self.basin, self.used, responses = basin, used, basin.responses(used)
        learnt = bd.find_map(source_model(used, responses), integrate="weights", starts=1, tolerance=0.05).point
        self.sizes = {name: learnt[name] for name in ("uplift", "errors", "memory")}
        self.model = source_model(used, responses, self.sizes)
        self.analysis = bd.find_map(self.model, starts=1)

    def moments(self, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return responses @ self.analysis.point["source"], self.analysis.sd(pt.dot(responses, self.model["source"]))

    def predict(self, points: pd.DataFrame) -> pd.DataFrame:
        mean, sd = self.moments(self.basin.responses(points))
        return pd.DataFrame({"mean": mean, "sd": np.hypot(sd, error(points, self.sizes))}, points.index)

    def uplift(self) -> xr.Dataset:
        maps = np.full((2, *self.basin.depth.shape), np.nan)
        maps[:, self.basin.inside] = self.moments(self.basin.patterns)
        return xr.Dataset({"mean": (("lat", "lon"), maps[0]), "sd": (("lat", "lon"), maps[1])}, self.basin.depth.coords)

    def crests(self, later: pd.DataFrame) -> pd.DataFrame:
        """Return the 5, 50 and 95% points of the height and the time of each gauge's highest wave, and those seen."""
        draws = self.analysis.sample(2000, random_seed=0).posterior["source"].values[0]
        records, table = self.basin.responses(later) @ draws.T, {}
        for gauge, own in later.reset_index().groupby("gauge"):
            waves, minutes = np.column_stack([own["metres"], records[own.index]]), own["seconds"].to_numpy() / 60
            for name, crest in {"height (m)": waves.max(axis=0), "time (min)": minutes[waves.argmax(axis=0)]}.items():
                table[gauge, name] = [*np.percentile(crest[1:], [5, 50, 95]), crest[0]]
        return pd.DataFrame(table, ["5%", "50%", "95%", "seen"]).T

    def scores(self, later: pd.DataFrame) -> pd.DataFrame:
        """Return each gauge's root mean square error beside a flat sea's, and the cover of the 95% intervals."""
        rows = pd.concat([self.used, later], ignore_index=True)
        analysis = bd.find_map(source_model(rows, self.basin.responses(rows), self.sizes), starts=1)
        is_later = rows.index >= len(self.used)
        found = bd.validate(analysis, {"level": np.where(is_later, 1, np.nan)}).predictions
        miss, sd = found["level"].values[is_later] - later["metres"], found["level_sd"].values[is_later]
        table = np.sqrt(
            (pd.DataFrame({"bayesda": miss, "flat sea": later["metres"]}) ** 2).groupby(later["gauge"]).mean()
        )
        is_covered = miss.abs() < 1.96 * sd
        table["cover"] = is_covered.groupby(later["gauge"]).mean()
        table.loc["all"] = [*table.mean()[:2], is_covered.mean()]
        return table

    def next_gauge(self, later: pd.DataFrame) -> xr.DataArray:
        """Return the share of the forecast's variance that one more gauge would have taken away, at each place."""
        basin, every = self.basin, np.s_[::5, ::5]
        times = np.arange(300, self.used["seconds"].max() + 1, 300)  # so far apart, its errors are nearly independent
        start = pt.zeros(basin.sea.mask.shape)[0, *basin.inside.nonzero()].set(
            pt.dot(basin.patterns, self.model["source"])
        )
        levels = basin.sea(start, (times - basin.duration / 2).clip(0), t0=0)[:, 0, *every]
        depth, (near, far) = basin.depth[every], self.sizes["uplift"] * self.sizes["errors"]
        sd = np.where(depth > 0, np.where(basin.inside[every] | (depth < DEEP), near, far), np.nan)
        target = pt.dot(basin.responses(later), self.model["source"])
        places = np.arange(depth.size).reshape(depth.shape)
        choice = bd.choose_observations(self.analysis, levels, sd, 1, target=target, groups=places)
        return depth.copy(data=choice.gain.values[0] / choice.target_sd**2)


def is_within(lon: Any, lat: Any, region: Sequence[float]) -> Any:
    west, east, south, north = np.add(region, [-1e-4, 1e-4] * 2)  # a cell on the edge counts, however it was rounded
    return ((lon - west) % 360 <= (east - west) % 360) & (south <= lat) & (lat <= north)


def footprint(depth: xr.DataArray, lon: float, lat: float) -> np.ndarray:
    """Return the weights of bilinear interpolation among the cells of water."""
    north, east = depth["lat"].values - lat, (depth["lon"].values - lon + 180) % 360 - 180
    weights = np.outer(*((1 - abs(own / np.median(np.diff(own)))).clip(0) for own in (north, east))) * (
        depth.values > 0
    )
    if not weights.any():
        raise bd.InputError(f"The gauge at {lon:g} E, {lat:g} N is on land or off the map. Move it, or leave it out.")
    return weights / weights.sum()


def read_depth(path: Path) -> xr.DataArray:
    if "depth" not in (file := bd.read_observations(path)) or set(file["depth"].dims) != {"lat", "lon"}:
        raise bd.InputError(f"{path} must hold a map named depth, on latitudes and longitudes.")
    if file["depth"].attrs.get("units", "m").lower() not in ("m", "metre", "metres", "meter", "meters"):
        raise bd.InputError(f"{path} has depths in {file['depth'].attrs['units']}. Convert them to metres.")
    if not file["depth"].max() > SHALLOWEST or file["depth"].attrs.get("positive") == "up":
        raise bd.InputError(f"{path} must give the depth of a sea in metres, positive downwards, with 0 on land.")
    return file["depth"].transpose("lat", "lon").astype(float).fillna(0)


def read_gauges(path: Path, values: Sequence[str] = ()) -> pd.DataFrame:
    rows = read(path, ["lon", "lat", "seconds"], ["gauge", "kind"], values)
    if unknown := sorted(set(rows["kind"]) - set(IS_FAR)):
        raise bd.InputError(f"{path} has gauges of the kinds {unknown}. Call each one of {list(IS_FAR)}.")
    if (rows[list(values)].abs() > HIGHEST).any(axis=None):
        raise bd.InputError(f"{path} has levels beyond {HIGHEST:g} m. Give metres, and leave missing ones empty.")
    return rows.assign(seconds=rows["seconds"].clip(lower=0))


def each_minute(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the reading that is nearest to each whole minute, as the grid holds no quicker waves."""
    rows = rows.assign(minute=(rows["seconds"] / 60).round()).query("minute > 0")
    if rows.empty:
        raise bd.InputError("There are no readings after the earthquake's first half minute. Give later ones.")
    rows = rows.assign(off=(rows["seconds"] - 60 * rows["minute"]).abs()).sort_values(["gauge", "minute", "off"])
    return rows.drop_duplicates(["gauge", "minute"], ignore_index=True).drop(columns=["minute", "off"])


def draw_map(axes: Axes, inversion: Inversion, field: xr.DataArray, label: str, **colours: Any) -> None:
    depth, gauges = inversion.basin.depth, inversion.used.drop_duplicates("gauge")
    shown = axes.pcolormesh(field["lon"], field["lat"], field, rasterized=True, **colours)
    axes.contour(depth["lon"], depth["lat"], depth, [7000], colors="0.45", linewidths=0.4)
    axes.contour(
        depth["lon"], depth["lat"], inversion.basin.inside, [0.5], colors="0.3", linewidths=0.5, linestyles=":"
    )
    axes.contourf(depth["lon"], depth["lat"], depth > 0, [0, 0.5], colors=LAND)
    axes.plot(gauges["lon"], gauges["lat"], "o", color="w", mec="k", mew=0.7, ms=4, label="gauges used")
    axes.figure.colorbar(shown, ax=axes, label=label, location="bottom", shrink=0.7, aspect=25, pad=0.02)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(plt.MaxNLocator(6, integer=True))
    label_degrees(axes, float(depth["lat"].mean()))


@style
def warning_figure(inversion: Inversion, records: pd.DataFrame) -> Figure:
    """Draw the source, and the forecast at each gauge of these records beside what it then saw."""
    uplift, issued = inversion.uplift()["mean"], inversion.used["seconds"].max() / 60
    names = list(records.sort_values("lat", ascending=False)["gauge"].unique())
    figure, panels = plt.subplot_mosaic([["map", name] for name in names], figsize=(10.5, 5.4), width_ratios=[1.1, 1])
    draw_map(panels["map"], inversion, uplift, "posterior mean uplift (m)", cmap="RdBu_r", norm=CenteredNorm())
    panels["map"].set_title(f"a  The source, from the first {issued:g} minutes")
    seconds = np.arange(60 * issued, records["seconds"].max() + 1, 30)
    for name in names:
        axes, own = panels[name], records[records["gauge"] == name]
        mean, sd = inversion.predict(own.iloc[np.zeros(seconds.size, int)].assign(seconds=seconds)).to_numpy().T
        axes.axvspan(0, issued, color="0.93", lw=0)
        axes.fill_between(seconds / 60, mean - 1.96 * sd, mean + 1.96 * sd, color=BLUE, alpha=0.22, lw=0, label="95%")
        axes.plot(seconds / 60, mean, color=BLUE, label="forecast")
        axes.plot(own["seconds"] / 60, own["metres"], "k.", ms=3, label="seen")
        axes.text(0.02, 0.92, name, transform=axes.transAxes, va="top", color=RED, weight="bold")
        axes.set(xlim=(0, seconds[-1] / 60), ylabel="m")
        axes.tick_params(labelbottom=name == names[-1])
        axes.spines[["top", "right"]].set_visible(False)
        place = own["lon"].iloc[0], own["lat"].iloc[0]
        panels["map"].plot(*place, "^", color=RED, ms=7, label="buoys forecast" if name == names[0] else None)
        panels["map"].annotate(name, place, (0, 6), textcoords="offset points", ha="center", color=RED, weight="bold")
    panels["map"].legend(loc="upper left")
    panels[names[0]].set_title(f"b  Sea level, forecast at {issued:g} minutes")
    panels[names[0]].legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=3, columnspacing=0.8, handlelength=1.2)
    panels[names[-1]].set_xlabel("minutes since the earthquake")
    return figure


@style
def source_figure(inversion: Inversion, gain: xr.DataArray) -> Figure:
    """Draw the source, its error, and what one more gauge would have added."""
    uplift, (figure, panels) = inversion.uplift(), plt.subplots(1, 3, figsize=(10.5, 4.9), sharex=True, sharey=True)
    draw_map(panels[0], inversion, uplift["mean"], "m", cmap="RdBu_r", norm=CenteredNorm())
    draw_map(panels[1], inversion, uplift["sd"], "m", cmap="magma_r", vmin=0)
    draw_map(panels[2], inversion, 100 * gain, "% of the forecast's variance", cmap="YlGnBu", vmin=0)
    best, lon, lat = (
        gain[gain.argmax(...)],
        *(own[inversion.basin.inside] for own in (inversion.basin.lon, inversion.basin.lat)),
    )
    panels[2].plot(best["lon"], best["lat"], "*", color=RED, mec="w", mew=0.6, ms=14)
    panels[2].set(xlim=(lon.min() - 1, lon.max() + 5), ylim=(lat.min() - 2.5, lat.max() + 2.5))
    for axes, title in zip(
        panels, ("a  Mean uplift", "b  Its posterior sd", "c  Gain from one more gauge"), strict=True
    ):
        axes.set_title(title)
    return figure


def experiment(basin: Basin, gauges: pd.DataFrame, minutes: float = 30) -> pd.DataFrame:
    """Print the scores and the crests, draw the figures, and return the scores."""
    is_early, is_buoy = gauges["seconds"] <= 60 * minutes, gauges["kind"] == "dart"
    if not is_early.any() or (later := gauges[~is_early & is_buoy].reset_index(drop=True)).empty:
        raise bd.InputError(f"Scoring needs readings up to {minutes:g} minutes, and later ones of the kind dart.")
    inversion = Inversion(basin, gauges[is_early])
    scores, gain = inversion.scores(later), inversion.next_gauge(later)
    print(*(f"{name}: {size.round(3)}" for name, size in inversion.sizes.items()), sep="\n")
    print("Errors in metres:", scores.round(3), "Crests:", inversion.crests(later).round(2), sep="\n")
    best = gain[gain.argmax(...)]
    print(
        f"A gauge at {best['lon']:.1f} E, {best['lat']:.1f} N would have taken {best:.0%} off the forecast's variance."
    )
    warning_figure(inversion, gauges[is_buoy]).savefig("tsunami.png", dpi=150)
    source_figure(inversion, gain).savefig("tsunami_source.png", dpi=150)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bathymetry", type=Path)
    parser.add_argument("used", type=Path)
    parser.add_argument("--predict", type=Path)
    parser.add_argument("--out", type=Path, default="predicted.csv")
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--region", type=float, nargs=4, default=REGION, metavar=("WEST", "EAST", "SOUTH", "NORTH"))
    parser.add_argument("--duration", type=float, default=DURATION, help="in seconds")
    given = parser.parse_args()
    gauges, points = each_minute(read_gauges(given.used, ["metres"])), given.predict and read_gauges(given.predict)
    basin = Basin(read_depth(given.bathymetry), given.region, given.duration)
    if points is None:
        experiment(basin, gauges, given.minutes)
    else:
        Inversion(basin, gauges).predict(points).to_csv(given.out, index=False)


if __name__ == "__main__":
    run(main)
