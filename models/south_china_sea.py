"""Incremental 4D-Var of one day's sea level in the South China Sea, with reduced-gravity shallow water.

Usage: python -m bayesda.models.south_china_sea [FILE]. The file is a DUACS map with `adt` (Copernicus Marine), cut to
the region. Without one, the map is simulated.

There is one day of data, so a large-scale smoothing of the assimilated points stands in for the mean dynamic
topography and is also the background. The map holds for the whole day, so its points are dealt out over eight
times. Neighbouring points of a map are not independent, so squares of 2° are withheld, a fifth of them in all, and
the scores stand beside plain interpolation. That wins, above all among the islands: the map was itself interpolated
across the land, which our covariance does not cross. The control holds the initial state, the wind and the open
boundaries.
"""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from scipy.interpolate import RBFInterpolator

import bayesda as bd
from bayesda import cov, ocean

REDUCED_GRAVITY, LAYER = 0.05, 400.0
TO_SEA_LEVEL = REDUCED_GRAVITY / 9.81
GAP = 8  # cells of the map
TIMES = np.arange(1, 9) * 10_800.0
SIDES = {"west": np.s_[:, :6], "east": np.s_[:, -6:], "south": np.s_[:6, :], "north": np.s_[-6:, :]}  # the sponges


def simulate(seed: int = 0) -> xr.DataArray:
    """Random eddies on a slope, beside a round island and a straight coast."""
    sea = xr.DataArray(np.zeros((40, 44)), {"lat": 12.125 + np.arange(40) / 4, "lon": 110.125 + np.arange(44) / 4})
    eddies = cov.Spectral(sea.shape, 27.0, 80.0).sqrt @ np.random.default_rng(seed).normal(size=sea.size)
    sea = sea + 1 + 0.02 * (sea["lon"] - 115) + 0.08 * eddies.reshape(sea.shape)
    return sea.where((np.hypot(sea["lon"] - 118, sea["lat"] - 15) > 0.8) & (sea["lat"] - sea["lon"] < -91))


def basin_model(water: xr.DataArray, background: np.ndarray, obs: xr.Dataset) -> pm.Model:
    """`background` and the observations are sea levels about the layer's rest."""
    spacing, f = ocean.cell_sizes(water["lat"], water["lon"]), ocean.coriolis(water["lat"])
    dt = 0.5 * spacing[1].min() / np.sqrt(REDUCED_GRAVITY * LAYER)
    physics: dict[str, Any] = {
        "gravity": REDUCED_GRAVITY,
        "coriolis": f,
        "viscosity": 0.15 * spacing[0],
        "open_sides": list(SIDES),
    }
    system = bd.dynamics.ShallowWater(water, spacing, depth=LAYER, dt=dt, **physics)
    balance, correlation = (
        cov.geostrophic_balance(water, spacing, f, REDUCED_GRAVITY),
        cov.Diffusion(water, spacing, 65e3),
    )
    errors = {"h": 0.07 / TO_SEA_LEVEL, "u": 0.02, "v": 0.02}
    taper = (water["lat"] / 14).clip(max=1)  # towards the equator, a given current tilts the sea less
    state_cov = cov.Balanced(
        cov.Blocks({name: cov.Scaled(correlation, sd * taper) for name, sd in errors.items()}), balance
    )
    height = np.where(water, background / TO_SEA_LEVEL, 0)
    first_guess = (balance @ np.stack([height, 0 * height, 0 * height]).ravel()).reshape(3, *water.shape)
    gusts = 5e-5**2 * cov.Spectral(water.shape, spacing[0], 3e5, truncation=6)
    with pm.Model() as model:
        state, wind = (
            bd.Background("state", first_guess, state_cov),
            bd.Background("wind", 0.0, cov.Blocks([gusts, gusts])),
        )
        edges: Any = 0.0
        for side, strip in SIDES.items():
            wet, sponge = (
                water.values[strip].any(axis=int(side in ("west", "east")), keepdims=True),
                np.zeros(water.shape),
            )
            sponge[strip] = 1
            along = errors["h"] ** 2 * cov.Diffusion(wet.ravel(), spacing[0], 1e5)
            edges = edges + sponge * bd.Background(side, 0.0, along).reshape(wet.shape)
        boundary = first_guess + np.array([1, 0, 0])[:, None, None] * edges
        level = pm.Deterministic(
            "sea_level", TO_SEA_LEVEL * system(state, TIMES, {"wind": wind, "boundary": boundary}, t0=0)[:, 0]
        )
        bd.observe(
            "altimetry",
            level,
            obs["value"],
            obs["sd"],
            at={"time": obs["slot"], "y": obs["y"], "x": obs["x"]},
            mask=water,
        )
    return model


@dataclass
class Outcome:
    analysis: bd.Analysis
    scores: pd.Series
    eddies: pd.DataFrame
    figures: dict[str, Figure]


def experiment(path: Path | None = None, refine: int = 3, draws: int = 10) -> Outcome:
    """`refine` model cells span one of the data's; it is odd, so that each datum lies on a cell."""
    adt = simulate() if path is None else bd.read_observations(path)["adt"].squeeze("time", drop=True)
    steps = (np.arange(refine) - refine // 2) / refine
    fine = {
        name: (adt[name].values[:, None] + steps * float(adt[name][1] - adt[name][0])).ravel()
        for name in ("lat", "lon")
    }
    water = xr.DataArray(np.kron(adt.notnull().values, np.ones((refine, refine), bool)), fine)
    rng = np.random.default_rng(0)
    rows, columns = np.indices(adt.shape)
    is_withheld = adt.copy(data=(rows // GAP + 2 * (columns // GAP)) % 5 == 0)
    mdt = ocean.smooth(adt.where(~is_withheld), 1000)
    level, sd = ocean.sea_level(adt - mdt, mdt - mdt.mean(), 0.02, 0.01)
    used, withheld = (
        bd.prepare_observations(level.where(kept).to_dataset(name="level"), "level", water, sd=float(sd))
        for kept in (~is_withheld, is_withheld)
    )
    for part in (used, withheld):
        part["slot"] = ("obs", rng.integers(TIMES.size, size=part.sizes["obs"]))
    background = (mdt - mdt.mean()).interp(fine, kwargs={"fill_value": "extrapolate"})
    model = basin_model(water, background.values, used)
    analysis = bd.find_map(model, method="incremental", max_iterations=15, inner_iterations=40, tolerance=3.0, starts=1)

    cells = tuple(np.rint(withheld[name].values).astype(int) for name in ("slot", "y", "x"))
    analysed = analysis.point["sea_level"]
    misses = {"background": background.values[cells[1:]], "analysis": analysed[cells]}
    known, wanted = (np.column_stack([part["y"], part["x"]]) for part in (used, withheld))
    spline = RBFInterpolator(known, used["value"].values, neighbors=200)
    misses["thin-plate interpolation"] = spline(wanted)
    scores = {
        f"withheld error of the {name} (m)": np.sqrt(np.mean((v - withheld["value"].values) ** 2))
        for name, v in misses.items()
    }
    spread = water.copy(data=analysis.sd(model["sea_level"][3], draws=draws)).where(water)
    spread = np.sqrt(ocean.smooth(spread**2, 300)).where(water)  # few draws leave noise, which this averages
    scores |= {
        "observations used": used.sizes["obs"],
        "withheld": withheld.sizes["obs"],
        "median posterior sd (m)": float(spread.median()),
    }
    maps = {
        "prior": background.where(water),
        "analysis": water.copy(data=analysed[3]).where(water),
        "observations": level,
    }
    figures = {
        "cost": bd.plot.history(analysis),
        "eddies": bd.plot.eddies(maps, highpass=700),
        "sd": bd.plot.fields({"posterior sd of sea level at noon": spread}, label="m"),
    }
    return Outcome(analysis, pd.Series(scores), ocean.eddy_table(maps, reference="observations", highpass=700), figures)


if __name__ == "__main__":
    outcome = experiment(Path(sys.argv[1]) if sys.argv[1:] else None)
    print(
        "The background and the MDT are a smoothing of the assimilated points."
        + ("" if sys.argv[1:] else " The map is simulated.")
    )
    print(
        outcome.analysis.inner_history.iloc[[*range(15), *range(19, len(outcome.analysis.inner_history), 10)]].round(1)
    )
    print(outcome.analysis.history.round(1), outcome.scores.round(4).to_string(), outcome.eddies.round(3), sep="\n\n")
    for name, figure in outcome.figures.items():
        figure.savefig(f"south_china_sea_{name}.png", dpi=110)
