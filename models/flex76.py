"""The initial profile and the mixing K(t, z) of the North Sea in spring 1976, from the FLEX'76 campaign.

Usage: python -m bayesda.models.flex76 [FOLDER]. The folder, flex in gotm-model/cases, holds tprof.dat, heatflux.dat,
swr.dat and extinction.dat. Without one, the data are simulated.

The profiles were interpolated from casts, so their errors are correlated. One a day is used, its errors are
correlated over 15 m. `validate` withholds the last 21 days, and forecasts them from the surface fluxes. K is a
constant profile plus a part that varies in time, so the forecast returns to that profile.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import bayesda as bd

HEAT_CAPACITY, DAY, LAYERS, DZ = 1027 * 3985.0, 86400.0, 56, 2.5
FITTED_DAYS = 42
DEPTHS, FACES = (np.arange(LAYERS) + 0.5) * DZ, np.arange(1, LAYERS) * DZ
COLUMN = bd.dynamics.sea_temperature(np.full(LAYERS, DZ), dt=1 / 24)  # time is in days
ERRORS = 0.15**2 * np.exp(-np.abs(np.subtract.outer(DEPTHS, DEPTHS)) / 15)


def read(folder: Path) -> tuple[xr.DataArray, dict[str, Any]]:
    """Daily profiles by day and depth, and the forcing."""
    heat, light, extinction = (
        bd.read_observations(folder / f"{name}.dat") for name in ("heatflux", "swr", "extinction")
    )
    lines = [line.split() for line in (folder / "tprof.dat").read_text(encoding="utf-8").splitlines() if line.strip()]
    blocks = {
        np.datetime64("T".join(row[:2]).replace("/", "-")): np.array(lines[i + 1 : i + 1 + int(row[2])], float)
        for i, row in enumerate(lines)
        if len(row) == 4
    }

    def days(times: Any) -> np.ndarray:
        return (np.asarray(times) - heat["time"].values[0]) / np.timedelta64(1, "D")

    profiles = [np.interp(DEPTHS, -block[:, 0], block[:, 1], period=1e4) for block in blocks.values()]
    observed = xr.DataArray(profiles, {"day": days(list(blocks)), "depth": DEPTHS})
    share, red, blue = (column.values[:, None] for column in extinction.values())
    left = share * np.exp(-FACES / red) + (1 - share) * np.exp(-FACES / blue)
    forcing = {
        "surface_flux": bd.Forcing(days(heat["time"]), heat["column_2"] * DAY / HEAT_CAPACITY),
        "light": bd.Forcing(days(light["time"]), light["column_2"] * DAY / HEAT_CAPACITY),
        "absorption": bd.Forcing(days(extinction["time"]), -np.diff(left, prepend=1, append=0)),
    }
    return observed.sel(day=np.arange(63.0)), forcing


def simulate(seed: int = 0) -> tuple[xr.DataArray, dict[str, Any]]:
    days, absorption = np.arange(63.0), -np.diff(np.exp(-FACES / 10), prepend=1, append=0)
    forcing = {"surface_flux": -1.2, "light": bd.Forcing([0, 63], [2.0, 4.5]), "absorption": absorption}
    thermocline = np.exp(-(((FACES - 35) / 20) ** 2)) * (days[:, None] / 30).clip(0, 1)
    truth = COLUMN.simulate(
        np.full(LAYERS, 6.2), days, forcing | {"K": bd.Forcing(days, 100 * np.exp(-4 * thermocline))}, t0=0
    )
    noise = np.random.default_rng(seed).multivariate_normal(np.zeros(LAYERS), ERRORS / 4, days.size)
    return xr.DataArray(truth + noise, {"day": days, "depth": DEPTHS}), forcing


def column_model(
    observed: xr.DataArray,
    forcing: dict[str, Any],
    used: np.ndarray | slice = slice(None),
    constant: float | None = None,
) -> pm.Model:
    knots, faces = xr.DataArray(np.arange(0.0, 65, 2), dims="knot"), xr.DataArray(FACES, dims="face")
    with pm.Model(coords={"day": observed["day"].values, "depth": DEPTHS}) as model:
        initial = bd.Background("T0", 6.2, 0.3**2 * bd.cov.Vertical(DEPTHS, 1 / 30**2, share=0.999), dims="depth")
        mixing: Any = constant
        if constant is None:
            by_depth = bd.cov.Vertical(faces.assign_coords(face=faces), 1 / 20**2, modes=11)
            lasting = bd.Background("lasting", 1.7, 0.8**2 * by_depth)
            varying = 0.5**2 * bd.cov.Separable(bd.cov.Temporal(knots.assign_coords(knot=knots), 5.0), by_depth)
            log10_k = bd.Background("log10_K", pm.math.ones((knots.size, 1)) * lasting, varying)
            mixing = bd.Forcing(knots, 10**log10_k)  # m²/day
        path = pm.Deterministic(
            "T", COLUMN(initial, observed["day"], forcing | {"K": mixing}, t0=0), dims=("day", "depth")
        )
        pm.MvNormal("profiles", path[used], ERRORS, observed=observed.values[used])
    return model


def experiment(folder: Path | None = None) -> tuple[pd.Series, Figure]:
    observed, forcing = simulate() if folder is None else read(folder)
    withheld = np.arange(len(observed)) >= FITTED_DAYS

    def with_constant(log10_k: float) -> bd.Analysis:
        return bd.find_map(column_model(observed, forcing, ~withheld, 10**log10_k), method="incremental")

    best = minimize_scalar(lambda log10_k: with_constant(log10_k).cost, bounds=(0, 3.5), options={"xatol": 0.02})
    last = observed.values[FITTED_DAYS - 1]
    restarted = COLUMN.simulate(last, observed["day"][withheld], forcing | {"K": 10**best.x}, t0=FITTED_DAYS - 1)
    baselines = {
        "constant": with_constant(best.x).point["T"],
        "restarted": np.concatenate([observed[~withheld], restarted]),
    }
    analysis = bd.find_map(column_model(observed, forcing), tolerance=0.05, max_iterations=300, starts=1)
    forecast = bd.validate(analysis, {"profiles": observed["day"].values}, after=FITTED_DAYS - 1, baselines=baselines)
    found, overall = analysis.to_dataset(), forecast.table.loc["profiles", "all"]
    inside = (
        abs(forecast.predictions["profiles"].values - observed.values)
        < 1.645 * forecast.predictions["profiles_sd"].values
    )
    scores = {
        "forecast error with K(t, z), in K": overall["rmse"],
        "with the last profile held": overall["rmse_last_value"],
        "with the constant K that fits best": overall["rmse_constant"],
        "with that K, from the last profile": overall["rmse_restarted"],
        "with the priors' centre, and no data": overall["rmse_prior"],
        "that constant, in m²/s": 10**best.x / DAY,
        "share of withheld values in the 90% band": float(inside[withheld].mean()),
        "mean sd of the initial profile": float(analysis.sd("T0").mean()),
    }
    mixing = found["log10_K"].rename(knot="day", face="depth")
    panels = {
        "observed temperature (°C)": observed,
        f"fitted, and forecast from day {FITTED_DAYS} (°C)": found["T"].where(
            found["day"] < FITTED_DAYS, forecast.predictions["profiles"].values
        ),
        "log10 K (m²/s), from all the days": mixing - np.log10(DAY),
        "its Laplace sd": mixing.copy(data=analysis.sd("log10_K")),
    }
    return pd.Series(scores), bd.plot.fields({title: field.T for title, field in panels.items()}, columns=2)


if __name__ == "__main__":
    scores, figure = experiment(*map(Path, sys.argv[1:2]))
    print("FLEX'76" if sys.argv[1:] else "Simulated data", scores.to_string(float_format="{:.3g}".format), sep="\n")
    figure.savefig("flex76.png", dpi=110)
