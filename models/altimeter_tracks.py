"""Sea level between altimeter tracks, by weak-constraint 4D-Var on one quasi-geostrophic layer.

Usage: python -m bayesda.models.altimeter_tracks USED.csv --predict POINTS.csv --out OUT.csv. Both files have columns
lon, lat, day and satellite, and the first also adt (m). The result has the `mean` and the `sd` of a measurement at each
point. Without --predict, each satellite is left out in turn, and is scored beside optimal interpolation.

The covariances' sizes and scales are those with the greatest evidence for the layer linearised about rest, and so is
the sd. The layer's deformation radius is then the one with the least cost. Coasts are not known to it.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from bayesda.models._track_statistics import Part, Statistics
from scipy.linalg import solve_triangular
from scipy.ndimage import map_coordinates

import bayesda as bd
from bayesda import cov

KM_A_DEGREE, DAY, KNOT_DAYS, MEMORY_DAYS, MOST_CELLS = 111.195, 86400.0, 2.0, 5.0, 20_000
RADII = (5.0, 10.0, 20.0, 40.0)  # km
SEA = {"eddies": Part(0.03, 35, 15), "gyres": Part(0.04, 100, 60)}
# What the measurements hold and the layer does not: the basin's quick rise and fall, and the errors of one pass.
ERRORS = {"weather": Part(0.02, 600, 2), "orbit": Part(0.01, 150, 0.01), "ripples": Part(0.01, 15, 0.01)}


def laplacian(field: Any, cell: float) -> Any:
    """Inside the rim."""
    return (field[2:, 1:-1] + field[:-2, 1:-1] + field[1:-1, 2:] + field[1:-1, :-2] - 4 * field[1:-1, 1:-1]) / cell**2


def with_rim(field: Any) -> Any:
    return pt.zeros([n + 2 for n in field.type.shape])[1:-1, 1:-1].set(field)


def slopes(field: Any, cell: float) -> tuple[Any, Any]:
    """Northward and eastward, inside the rim."""
    return (field[2:, 1:-1] - field[:-2, 1:-1]) / (2 * cell), (field[1:-1, 2:] - field[1:-1, :-2]) / (2 * cell)


def layer(cell: float, latitude: float) -> bd.ODE:
    """The flow carries its potential vorticity, ∇²η - η / radius². Lengths are in km, times in days and η in metres."""
    latitude = np.copysign(max(abs(latitude), 10), latitude)
    to_stream = 9.81 / bd.ocean.coriolis(latitude) * DAY / 1e6
    beta = 2 * 7.2921e-5 * DAY * np.cos(np.radians(latitude)) / 6371

    def inversion(change: Any, p: Any) -> Any:
        return laplacian(with_rim(change), cell) - change / p["radius"] ** 2 - p["source"]

    def tendency(t: Any, level: Any, p: Any) -> Any:
        north, east = slopes(level[1:-1, 1:-1], cell)
        vorticity_north, vorticity_east = slopes(laplacian(level, cell), cell)
        source = to_stream * (north * vorticity_east - east * vorticity_north) - beta * east
        change = bd.solve(inversion, np.zeros(source.type.shape), {"radius": p["radius"], "source": source})
        return with_rim(with_rim(change)) - (level - p["unforced"]) / MEMORY_DAYS

    return bd.ODE(tendency, dt=min(0.5, cell / 25))


def four_d_var(used: pd.DataFrame, values: np.ndarray, points: pd.DataFrame, found: Statistics) -> tuple[Any, float]:
    """The layer's sea level at the used places and then at the points, and its deformation radius."""
    both = pd.concat([used, points])[["day", "y", "x", "lat"]]
    cell = max(found.parts["eddies"].length / 2.5, np.sqrt(np.ptp(both["x"]) * np.ptp(both["y"]) / MOST_CELLS))
    axes = {"day": np.arange(both["day"].min(), both["day"].max() + 1.001 * KNOT_DAYS, KNOT_DAYS)}
    axes |= {name: np.arange(both[name].min() - 4 * cell, both[name].max() + 5 * cell, cell) for name in "yx"}
    knots, at = axes["day"], [(both[name] - axis[0]).to_numpy() / (axis[1] - axis[0]) for name, axis in axes.items()]
    whitening = solve_triangular(found.only(*ERRORS).root(used), np.eye(len(used)), lower=True)
    corners = [np.floor(place[: len(used)]).astype(int) for place in at]

    def spread(part: Part) -> cov.Covariance:
        across = (cov.Temporal(axes[name], part.length, "gaussian") for name in "yx")
        return part.sd**2 * cov.Separable(cov.Temporal(knots, part.days, "soar"), *across)

    with pm.Model():
        # The control is the path that the sea would take with no flow. Its changes are the model's error.
        unforced = pt.add(*(bd.Background(name, 0.0, spread(found.parts[name])) for name in SEA))
        errors = bd.Forcing(knots[:-1], (unforced[1:] - unforced[:-1]) / KNOT_DAYS, kind="step")
        params = {"radius": pm.Data("radius", RADII[0]), "unforced": bd.Forcing(knots, unforced)}
        system = layer(cell, both["lat"].mean())
        path = pm.Deterministic("level", system(unforced[0], knots, params, t0=knots[0], model_error=errors))
        seen = 0.0
        for step in np.ndindex(2, 2, 2):
            cells = tuple(corner + own for corner, own in zip(corners, step, strict=True))
            seen += path[cells] * np.prod([1 - abs(a[: len(used)] - c) for a, c in zip(at, cells, strict=True)], axis=0)
        pm.Normal("tracks", pt.dot(whitening, seen), 1.0, observed=whitening @ values)

        best, radius, start = None, RADII[0], None
        for trial in RADII:
            pm.set_data({"radius": trial})
            analysis = bd.find_map(starts=1, initvals=start, tolerance=1.0, max_iterations=30, check_step=False)
            if best is not None and analysis.cost > best.cost:
                break
            best, radius = analysis, trial
            start = {f"{name}_control": best.point[f"{name}_control"] for name in SEA}
    assert best is not None
    return map_coordinates(best.point["level"], at, order=1, mode="nearest"), radius


def projected(table: pd.DataFrame, about: pd.DataFrame) -> pd.DataFrame:
    """With x and y in km, and days from the first."""
    east = (table["lon"] - about["lon"].iloc[0] + 180) % 360 - 180
    middle = ((about["lon"] - about["lon"].iloc[0] + 180) % 360 - 180).mean()
    x, y = KM_A_DEGREE * (east - middle) * np.cos(np.radians(table["lat"])), KM_A_DEGREE * table["lat"]
    return table.assign(x=x, y=y, day=table["day"] - about["day"].min())


def predict(used: pd.DataFrame, points: pd.DataFrame, compare: bool = False) -> pd.DataFrame:
    """With `compare`, also optimal interpolation with the same covariances."""
    used, points, mean = projected(used, used), projected(points, used), used["adt"].mean()
    values = used["adt"].to_numpy() - mean
    found = Statistics(SEA | ERRORS, 0.004).tuned(used, values)
    level, radius = four_d_var(used, values, points, found)
    unexplained = found.only(*ERRORS).interpolate(used, values - level[: len(used)], points)[0]
    at_rest, sd = found.interpolate(used, values, points)
    print(f"Deformation radius {radius:g} km.", *(f"{name}: {part}" for name, part in found.parts.items()), sep="\n  ")
    table = pd.DataFrame({"mean": mean + level[len(used) :] + unexplained, "sd": sd}, points.index)
    if compare:
        table["optimal interpolation"] = mean + at_rest
    return table


def leave_each_out(tracks: pd.DataFrame) -> pd.DataFrame:
    """Root mean square errors in cm, and the share of the values inside the 90% intervals."""
    parts = [predict(tracks.drop(own.index), own, compare=True) for _, own in tracks.groupby("satellite")]
    table = pd.concat(parts).rename(columns={"mean": "4D-Var"})
    squares = (100 * table.drop(columns="sd").sub(tracks["adt"], axis=0)) ** 2
    squares["inside"] = squares["4D-Var"] < (164.5 * table["sd"]) ** 2
    means = pd.concat([squares.groupby(tracks["satellite"]).mean(), squares.mean().to_frame("all").T])
    return np.sqrt(means).assign(inside=means["inside"])


def read(path: Path, columns: list[str]) -> pd.DataFrame:
    table = pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig").rename(columns=lambda name: name.strip())
    if missing := [name for name in columns if name not in table]:
        sys.exit(f"{path} has no column {missing}. It needs {columns}.")
    if table.empty or table[["lon", "lat", "day"]].isna().any(axis=None):
        sys.exit(f"{path} must have rows, each with its lon, lat and day.")
    return table[columns]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("used", type=Path)
    parser.add_argument("--predict", type=Path)
    parser.add_argument("--out", type=Path, default="predicted.csv")
    arguments = parser.parse_args()
    tracks = read(arguments.used, ["lon", "lat", "day", "satellite", "adt"]).dropna(subset="adt")
    if arguments.predict is None:
        print(leave_each_out(tracks).round(3).to_string())
    else:
        predict(tracks, read(arguments.predict, ["lon", "lat", "day"])).to_csv(arguments.out, index=False)
