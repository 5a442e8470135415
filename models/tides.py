"""One tidal constituent on a finite-element mesh, from its gauges, under the strong or the weak constraint.

Usage: python -m bayesda.models.tides MESH USED.csv --period HOURS --predict POINTS.csv --out OUT.csv. The mesh is a
NetCDF file with lon, lat, depth and open_boundary at its nodes, and its triangles. Both tables have the columns lon,
lat and perhaps node, and the first also amplitude and phase (a lag, in degrees). The result has the `amplitude`, the
`phase` and the `sd` for each row of POINTS.csv; sd² is the mean square of a gauge's complex miss. Without --predict,
each value of the column fold is withheld in turn and scored, and a cotidal chart is drawn.

Friction, the size of the momentum equations' error and the gauges' error are those with the greatest evidence in the
gauges that are used. Every size is a share of those gauges' root mean square, so any constituent and unit will do.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from bayesda.models._commands import read, run
from bayesda.models._maps import LAND, RADIUS, in_space, label_degrees, style
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import bayesda as bd

M2_HOURS = 12.4206012
OCEAN_LENGTH, ERROR_LENGTH = 500e3, 50e3  # m: of the tide along the open boundary, and of banks that the mesh misses
SHALLOW = 50.0  # m. In deeper water, errors of depth and of friction matter less in proportion
FRICTION = 2e-3  # m/s: a drag coefficient of 0.0025 times a current of 0.8 m/s
HIGHEST = 10.0  # m. The largest amplitude on Earth, in the Bay of Fundy, is under 7


def tide_model(
    mesh: "Mesh", hours: float, gauges: pd.DataFrame, weak: bool = True, sizes: Mapping[str, Any] | None = None
) -> pm.Model:
    """Return iωζ + ∇·U = 0 and (iω + r/H) U + f k×U = -g H (∇ζ + e), with the `sizes` unknown unless they are given."""
    frequency = 2j * np.pi / (3600 * hours)

    def continuity(level: Any, p: Any) -> Any:
        east, north = mesh.eastward @ level + p["east"], mesh.northward @ level + p["north"]
        u, v = p["along"] * east + p["across"] * north, p["along"] * north - p["across"] * east
        budget = frequency * (mesh.mass @ level) + mesh.eastward.T @ u + mesh.northward.T @ v
        return pt.where(mesh.is_open, level - p["ocean"], budget)

    def complex_field(name: str, patterns: sparse.csr_array) -> Any:
        parts = patterns @ pm.Normal(name, 0, np.sqrt(0.5), shape=(patterns.shape[1], 2))
        return parts[:, 0] + 1j * parts[:, 1]

    with pm.Model() as model:
        if sizes is None:
            typical = np.sqrt(np.mean(gauges["amplitude"] ** 2))
            sizes = {
                "ocean": typical / 2,  # a shelf amplifies the tide
                "friction": pm.LogNormal("friction", np.log(FRICTION), 0.7),
                "noise": typical * pm.LogNormal("noise_share", np.log(0.15), 1),
                # A tenth of the slope of a tide whose wavelength is 300 km.
                "slope": typical * 2e-6 * pm.LogNormal("slope_share", 0, 1) if weak else 0.0,
            }
            sizes = {name: pm.Deterministic(f"{name}_size", pt.as_tensor(size)) for name, size in sizes.items()}
        damping = frequency + sizes["friction"] / mesh.depth
        mobility = 9.81 * mesh.depth * mesh.area / (damping**2 + mesh.coriolis**2)
        params = {"along": mobility * damping, "across": mobility * mesh.coriolis, "east": 0.0, "north": 0.0}
        params["ocean"] = sizes["ocean"] * complex_field("boundary", mesh.boundary_patterns)
        for side in ("east", "north") if weak else ():
            params[side] = sizes["slope"] * (SHALLOW / mesh.depth).clip(max=1) * complex_field(side, mesh.patterns)
        level = pm.Deterministic("level", bd.solve(continuity, np.zeros(mesh.is_open.size, complex), params))
        seen = complex_tide(gauges)  # its view has the real and the imaginary part of each in turn
        bd.observe("tide", level[gauges["node"].to_numpy()].ravel(), seen.view(float), sizes["noise"] / np.sqrt(2))
    return model


def learn(mesh: "Mesh", hours: float, gauges: pd.DataFrame, weak: bool = True) -> dict[str, float]:
    """Return the sizes that have the greatest evidence."""
    fields = ["boundary", "east", "north"] if weak else ["boundary"]
    found = bd.find_map(tide_model(mesh, hours, gauges, weak), integrate=fields, starts=1, tolerance=0.1)
    return {name: float(found.point[f"{name}_size"]) for name in ("ocean", "friction", "noise", "slope")}


def predict(mesh: "Mesh", hours: float, used: pd.DataFrame, nodes: Any, sizes: Mapping[str, float]) -> pd.DataFrame:
    with tide_model(mesh, hours, used, sizes["slope"] > 0, sizes) as model:
        analysis = bd.find_map(starts=1)
    level, variance = analysis.point["level"][nodes] @ [1, 1j], (analysis.sd(model["level"][nodes]) ** 2).sum(axis=1)
    phase, sd = np.degrees(-np.angle(level)) % 360, np.sqrt(variance + sizes["noise"] ** 2)
    return pd.DataFrame({"amplitude": abs(level), "phase": phase, "sd": sd})


def complex_tide(table: pd.DataFrame) -> np.ndarray:
    return table["amplitude"].to_numpy() * np.exp(-1j * np.radians(table["phase"].to_numpy()))


def smooth_patterns(places: np.ndarray, length: float) -> sparse.csr_array:
    """Return bumps whose random sum has unit variance, and a correlation near exp(-d² / 2 length²)."""
    centres = pd.DataFrame(places).groupby(list(np.floor(places / length).T)).mean().to_numpy()
    near = KDTree(places).sparse_distance_matrix(KDTree(centres), 2 * length, output_type="ndarray")
    bumps = sparse.csr_array((np.exp(-((near["v"] / length) ** 2)), (near["i"], near["j"])))
    return sparse.csr_array(bumps / np.sqrt((bumps**2).sum(axis=1))[:, None])


class Mesh:
    """Linear elements on the sphere. The depth and the Coriolis parameter are constant on each triangle."""

    def __init__(self, file: xr.Dataset) -> None:
        if missing := [name for name in ("lon", "lat", "depth", "open_boundary", "triangles") if name not in file]:
            raise bd.InputError(f"The mesh has no {missing}.")
        self.lon, self.lat, self.is_open = file["lon"].values, file["lat"].values, file["open_boundary"].values > 0
        corners = file["triangles"].values if file["triangles"].shape[-1] == 3 else file["triangles"].values.T
        self.triangles = corners = corners - file["triangles"].attrs.get("start_index", 0)
        self.depth, middle = file["depth"].values[corners].mean(axis=1, dtype=float), self.lat[corners].mean(axis=1)
        if not (self.depth > 0).all() or not self.is_open.any():
            raise bd.InputError("The mesh must have positive depths, and some nodes on an open boundary.")
        self.coriolis, self.places = bd.ocean.coriolis(middle), in_space(self.lon, self.lat)
        x = RADIUS * np.radians(np.unwrap(self.lon[corners], period=360)) * np.cos(np.radians(middle))[:, None]
        y = RADIUS * np.radians(self.lat[corners])
        dx, dy = (np.roll(own, 1, axis=1) - np.roll(own, -1, axis=1) for own in (x, y))  # of the side opposite
        self.longest_side = np.hypot(dx, dy).max()
        twice_area = (y * dx).sum(axis=1, keepdims=True)  # negative if the corners run clockwise

        def by_corner(values: np.ndarray) -> sparse.csr_array:
            cells, shape = np.arange(len(corners)).repeat(3), (len(corners), self.lon.size)
            return sparse.csr_array((values.ravel(), (cells, corners.ravel())), shape)

        self.eastward, self.northward = by_corner(-dy / twice_area), by_corner(dx / twice_area)
        self.area, touches = abs(twice_area[:, 0]) / 2, by_corner(np.ones(corners.shape))
        self.mass = (touches.T @ (touches * self.area[:, None]) + sparse.diags_array(touches.T @ self.area)) / 12
        self.patterns = smooth_patterns(self.places[corners].mean(axis=1), ERROR_LENGTH)
        on_boundary = sparse.eye_array(self.lon.size, format="csc")[:, self.is_open]
        self.boundary_patterns = on_boundary @ smooth_patterns(self.places[self.is_open], OCEAN_LENGTH)

    def with_nodes(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give each row its node, which is the nearest one unless the table says otherwise."""
        distance, nearest = KDTree(self.places).query(in_space(table["lon"].to_numpy(), table["lat"].to_numpy()))
        if "node" in table and not table["node"].isin(range(self.lon.size)).all():
            raise bd.InputError(f"Each node must be a whole number from 0 to {self.lon.size - 1}. Or drop that column.")
        if "node" not in table and (outside := np.count_nonzero(distance > self.longest_side)):
            raise bd.InputError(f"{outside} rows lie far outside the mesh. Leave them out, or give each row its node.")
        return table.assign(node=table["node"].astype(int) if "node" in table else nearest)


def kriging(used: pd.DataFrame, points: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the sd by Matérn's covariance of order 3/2, whose sizes also have the greatest evidence."""
    places = np.vstack([in_space(own["lon"].to_numpy(), own["lat"].to_numpy()) for own in (used, points)])
    seen, count, distance = complex_tide(used), len(used), cdist(places, places)

    def covariance(sd: Any, length: Any, noise: Any) -> Any:
        return sd**2 * (1 + distance / length) * np.exp(-distance / length) + noise**2 * np.eye(len(places))

    with pm.Model():
        sizes = pm.LogNormal("sizes", np.log([abs(seen).mean(), 1e5, 0.15 * abs(seen).mean()]), 1)
        pm.MvNormal("tide", 0, covariance(*sizes)[:count, :count] / 2, observed=[seen.real, seen.imag])
        joint = covariance(*bd.find_map(starts=1).point["sizes"])
    gain = np.linalg.solve(joint[:count, :count], joint[:count, count:]).T
    return gain @ seen, np.sqrt(np.diag(joint[count:, count:] - gain @ joint[:count, count:]))


def withheld(mesh: Mesh, hours: float, gauges: pd.DataFrame, fold: float) -> pd.DataFrame:
    """Return each method's miss and sd at the gauges of a fold, with all its sizes learnt from the other folds."""
    is_out = (gauges["fold"] == fold).to_numpy()
    found = {"kriging": kriging(gauges[~is_out], gauges[is_out])}
    for name, weak in {"strong constraint": False, "weak constraint": True}.items():
        sizes = learn(mesh, hours, gauges[~is_out], weak)
        print(f"Without fold {fold:g}, {name}:", ", ".join(f"{key} {size:.3g}" for key, size in sizes.items()))
        analysis = bd.find_map(tide_model(mesh, hours, gauges, weak, sizes), starts=1)
        left_out = bd.validate(analysis, {"tide": np.where(is_out.repeat(2), fold, np.nan)}).predictions
        mean, sd = (left_out[key].values.reshape(-1, 2)[is_out] for key in ("tide", "tide_sd"))
        found[name] = mean @ [1, 1j], np.hypot(*sd.T)
    seen = complex_tide(gauges[is_out])
    return pd.concat({name: pd.DataFrame({"miss": abs(mean - seen), "sd": sd}) for name, (mean, sd) in found.items()})


def scores(misses: pd.DataFrame) -> pd.DataFrame:
    """Return the misses in cm, and the cover of the 95% circles of a complex Gaussian."""
    is_covered = misses["miss"] ** 2 < -np.log(0.05) * misses["sd"] ** 2
    cm = (100 * misses["miss"]).groupby(level=0)
    rms = cm.agg(lambda own: np.sqrt(np.mean(own**2)))
    return pd.DataFrame({"rms": rms, "median": cm.median(), "cover": is_covered.groupby(level=0).mean()})


@style
def chart(mesh: Mesh, hours: float, gauges: pd.DataFrame, sizes: Mapping[str, float]) -> Figure:
    """Draw the amplitude with the cotidal lines, and beside it the error."""
    tide = predict(mesh, hours, gauges, np.arange(mesh.lon.size), sizes)
    level, error = complex_tide(tide), np.sqrt(tide["sd"] ** 2 - sizes["noise"] ** 2)
    grid = Triangulation(mesh.lon, mesh.lat, mesh.triangles)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5.9), sharey=True)
    for axes, field, colours, label in (
        (left, tide["amplitude"], "YlGnBu", "amplitude (m)"),
        (right, error, "magma_r", "posterior sd of the complex tide (m)"),
    ):
        levels = plt.MaxNLocator(14).tick_values(0, np.percentile(field, 99))
        filled = axes.tricontourf(grid, field, levels, cmap=colours, extend="max")
        figure.colorbar(filled, label=label, location="bottom", shrink=0.8, aspect=30, pad=0.02)
        axes.plot(gauges["lon"], gauges["lat"], "o", color="w", mec="k", mew=0.5, ms=3)
        axes.set_facecolor(LAND)
        label_degrees(axes, mesh.lat.mean())
    for phase in range(0, 360, 30):
        turned = level * np.exp(1j * np.radians(phase))  # real and positive where the lag is this phase
        if (is_ahead := (turned.real[mesh.triangles] > 0).all(axis=1)).any():
            half = Triangulation(mesh.lon, mesh.lat, mesh.triangles, ~is_ahead)
            left.tricontour(half, turned.imag, [0], colors="k", linewidths=0.4 if phase else 1.3)
    left.set_title(f"a  The tide of {hours:.2f} hours, with phase lags every 30° (0° in bold)")
    right.set_title(f"b  Its error, given {len(gauges)} gauges (dots); grey is off the mesh")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh", type=Path)
    parser.add_argument("used", type=Path)
    parser.add_argument("--period", type=float, default=M2_HOURS, help="in hours")
    parser.add_argument("--predict", type=Path)
    parser.add_argument("--out", type=Path, default="predicted.csv")
    parser.add_argument("--strong", action="store_true", help="predict as if the equations had no error")
    given = parser.parse_args()
    mesh, hours = Mesh(xr.load_dataset(given.mesh)), given.period
    columns = ["lon", "lat"] if given.predict else ["lon", "lat", "fold"]
    gauges = mesh.with_nodes(read(given.used, columns, values=["amplitude", "phase"], optional=["node"]))
    if not 0 < hours < np.inf or not gauges["amplitude"].any():
        raise bd.InputError("--period must be a positive number of hours, and some gauge must have a tide.")
    if not gauges["amplitude"].between(0, HIGHEST).all() or not gauges["phase"].between(-360, 720).all():
        raise bd.InputError("Amplitudes must be in metres and phases in degrees. Leave a missing one empty, not -999.")
    if given.predict:
        nodes = mesh.with_nodes(read(given.predict, columns, optional=["node"]))["node"].to_numpy()
        predict(mesh, hours, gauges, nodes, learn(mesh, hours, gauges, not given.strong)).to_csv(given.out, index=False)
    else:
        print(scores(pd.concat(withheld(mesh, hours, gauges, fold) for fold in np.unique(gauges["fold"]))).round(2))
        chart(mesh, hours, gauges, learn(mesh, hours, gauges)).savefig("tides.png", dpi=150)


if __name__ == "__main__":
    run(main)
