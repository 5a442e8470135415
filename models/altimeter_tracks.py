"""Sea level between altimeter tracks, by weak-constraint 4D-Var on one quasi-geostrophic layer.

Usage: python -m bayesda.models.altimeter_tracks USED.csv --predict POINTS.csv --out OUT.csv. Both files have columns
lon, lat, day and satellite, and the first also adt (m). The result has the `mean` and the `sd` of a measurement at each
point. Without --predict, each satellite is left out in turn, and is scored beside optimal interpolation.

The covariances' sizes and scales are those with the greatest evidence for the layer linearised about rest, and so is
the sd. The layer's deformation radius is then the one with the least cost. Coasts are not known to it.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from bayesda.models._commands import read, run
from scipy.interpolate import NdBSpline

import bayesda as bd
from bayesda import cov

KM_A_DEGREE, DAY, KNOT_DAYS, MEMORY_DAYS, MOST_CELLS = 111.195, 86400.0, 2.0, 5.0, 20_000
RADII = (5.0, 10.0, 20.0, 40.0)  # km
NOISE = (
    0.004  # m. Distributed tracks are filtered, so the ripples are most of their error, and hide this from the evidence
)
PASS_GAP_DAYS = 0.01  # a satellite is back after 0.07
# First guesses of each part's sd (m), length (km) and time scale (days), good to a factor of about e. The layer holds
# the first two. The measurements also hold the basin's quick rise and fall, and the errors along each pass.
GUESSES = {
    "eddies": (0.03, 35, 15),
    "gyres": (0.04, 100, 60),
    "weather": (0.02, 600, 2),
    "ripples": (0.01, 15),
}
LEARNT = {"eddies": 3, "gyres": 2, "weather": 1, "ripples": 2}  # how many; weeks in one basin cannot tell the rest


def layer(grid: dict[str, np.ndarray], latitude: float) -> bd.dynamics.QuasiGeostrophic:
    """Return the layer, with lengths in km, times in days, and the sea level in metres."""
    cell, latitude = grid["x"][1] - grid["x"][0], np.copysign(max(abs(latitude), 10), latitude)
    return bd.dynamics.QuasiGeostrophic(
        np.ones((grid["y"].size, grid["x"].size), bool),
        cell,
        deformation_radius=RADII[0],
        coriolis=DAY * bd.ocean.coriolis(latitude),
        beta=DAY * bd.ocean.coriolis(90) * np.cos(np.radians(latitude)) / 6371,
        gravity=9.81 * (DAY / 1000) ** 2,
        relaxation=1 / MEMORY_DAYS,
        dt=min(0.5, cell / 25),
    )


def grid_for(name: str, rows: pd.DataFrame, days: float | None = None, rim: int = 0) -> dict[str, np.ndarray]:
    """Return a grid over the rows that resolves this part."""
    _, length, scale = GUESSES[name]
    cell, days = max(length / 2.5, np.sqrt(np.ptp(rows["x"]) * np.ptp(rows["y"]) / MOST_CELLS)), days or scale / 3
    axes = {"day": np.arange(rows["day"].min(), rows["day"].max() + 1.001 * days, days)}
    return axes | {n: np.arange(rows[n].min() - rim * cell, rows[n].max() + (rim + 1) * cell, cell) for n in "yx"}


def at_rows(field: Any, grid: dict[str, np.ndarray], rows: pd.DataFrame) -> Any:
    """Interpolate linearly, by a sparse matrix."""
    knots = tuple(np.pad(axis, 1, "edge") for axis in grid.values())
    matrix = NdBSpline.design_matrix(np.ascontiguousarray(rows[list(grid)]), knots, 1)
    matrix.resize((len(rows), np.prod(field.type.shape)))
    return matrix @ field.ravel()


def smooth_field(name: str, grid: dict[str, np.ndarray], sd: Any, km: Any, days: Any) -> Any:
    across = (cov.Temporal(grid[axis], km, "gaussian") for axis in "yx")
    return bd.Background(name, 0.0, sd**2 * cov.Separable(cov.Temporal(grid["day"], days, "soar"), *across))


def flowing(rows: pd.DataFrame, sizes: dict[str, Any], radius: Any) -> Any:
    """The control is the path that the sea would take with no flow. Its changes are the model's error."""
    grid = grid_for("eddies", rows, KNOT_DAYS, rim=4)
    knots, unforced = grid["day"], pt.add(*(smooth_field(name, grid, *sizes[name]) for name in ("eddies", "gyres")))
    errors = bd.Forcing(knots[:-1], (unforced[1:] - unforced[:-1]) / KNOT_DAYS, kind="step")
    params = {"deformation_radius": radius, "reference": bd.Forcing(knots, unforced)}
    system = layer(grid, rows["lat"].mean())
    return at_rows(system(unforced[0], knots, params, t0=knots[0], model_error=errors), grid, rows)


def measurements(rows: pd.DataFrame, sizes: dict[str, Any], radius: Any = None) -> Any:
    """Declare the fields and the likelihood, and return a prediction for each row. With no radius, nothing flows."""
    seen = 0.0 if radius is None else flowing(rows, sizes, radius)
    for name in ("eddies", "gyres", "weather") if radius is None else ("weather",):
        grid = grid_for(name, rows)
        seen += at_rows(smooth_field(name, grid, *sizes[name]), grid, rows)
    sd, km = sizes["ripples"]
    seen += bd.Background("ripples", 0.0, sd**2 * cov.Temporal(rows["along"], km, "gaussian", groups=rows["pass"]))
    bd.observe("tracks", seen, rows["adt"], NOISE)
    return pm.Deterministic("seen", seen)


def in_passes(used: pd.DataFrame, points: pd.DataFrame) -> pd.DataFrame:
    """Join both tables, sorted by pass, with x, y and the distance along the pass in km, and days from the first."""
    rows = pd.concat([used, points.assign(adt=np.nan)], ignore_index=True).sort_values("day", kind="stable")
    east = (rows["lon"] - rows["lon"].iloc[0] + 180) % 360 - 180
    x, y = KM_A_DEGREE * (east - east.mean()) * np.cos(np.radians(rows["lat"])), KM_A_DEGREE * rows["lat"]
    rows = rows.assign(x=x, y=y, day=rows["day"] - rows["day"].min())
    rows["pass"] = (rows["day"].diff() > PASS_GAP_DAYS).cumsum()
    return rows.assign(along=np.hypot(*(rows[n] - rows.groupby("pass")[n].transform("first") for n in "xy")))


def predict(used: pd.DataFrame, points: pd.DataFrame, compare: bool = False) -> pd.DataFrame:
    """With `compare`, also optimal interpolation with the same covariances."""
    mean, fields = used["adt"].mean(), list(GUESSES)
    rows = in_passes(used.assign(adt=used["adt"] - mean), points)
    wanted = np.argsort(rows.index)[len(used) :]
    with pm.Model():
        unknown = {name: pm.LogNormal(f"{name}_sizes", np.log(GUESSES[name][:n]), 1.0) for name, n in LEARNT.items()}
        seen = measurements(rows, {name: [*unknown[name], *GUESSES[name][n:]] for name, n in LEARNT.items()})
        at_rest = bd.find_map(integrate=fields, random_seed=0)
        sizes = {name: [*at_rest.point[f"{name}_sizes"], *GUESSES[name][n:]] for name, n in LEARNT.items()}
        sd = np.hypot(at_rest.sd(seen[wanted], draws=50), NOISE)
    with pm.Model():
        measurements(rows, sizes, pm.Data("radius", RADII[0]))
        best, radius, start = None, RADII[0], None
        for trial in RADII:
            pm.set_data({"radius": trial})
            analysis = bd.find_map(starts=1, initvals=start, tolerance=1.0, max_iterations=30, check_step=False)
            if best is not None and analysis.cost > best.cost:
                break
            best, radius = analysis, trial
            start = {f"{name}_control": best.point[f"{name}_control"] for name in fields}
    assert best is not None
    print(f"Deformation radius {radius:g} km. The sd (m), length (km) and time scale (days) of each part:")
    print(*(f"  {name}: " + ", ".join(f"{size:.3g}" for size in own) for name, own in sizes.items()), sep="\n")
    table = pd.DataFrame({"mean": mean + best.point["seen"][wanted], "sd": sd}, points.index)
    if compare:
        table["optimal interpolation"] = mean + at_rest.point["seen"][wanted]
    return table


def leave_each_out(tracks: pd.DataFrame) -> pd.DataFrame:
    """Root mean square errors in cm, and the share of the values inside the 90% intervals."""
    parts = [predict(tracks.drop(own.index), own, compare=True) for _, own in tracks.groupby("satellite")]
    table = pd.concat(parts).rename(columns={"mean": "4D-Var"})
    squares = (100 * table.drop(columns="sd").sub(tracks["adt"], axis=0)) ** 2
    squares["inside"] = squares["4D-Var"] < (164.5 * table["sd"]) ** 2
    means = pd.concat([squares.groupby(tracks["satellite"]).mean(), squares.mean().to_frame("all").T])
    return np.sqrt(means).assign(inside=means["inside"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("used", type=Path)
    parser.add_argument("--predict", type=Path)
    parser.add_argument("--out", type=Path, default="predicted.csv")
    arguments = parser.parse_args()
    tracks = read(arguments.used, ["lon", "lat", "day"], [] if arguments.predict else ["satellite"], ["adt"])
    if arguments.predict is None:
        print(leave_each_out(tracks).round(3).to_string())
    else:
        predict(tracks, read(arguments.predict, ["lon", "lat", "day"])).to_csv(arguments.out, index=False)


if __name__ == "__main__":
    run(main)
