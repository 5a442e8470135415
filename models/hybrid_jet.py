"""Hybrid 4D-Var beside a meandering front in a stratified channel: one observation, its balance, and a cycled twin.

Everything is simulated. The front is held at the channel's two sides, and sheds eddies. The 40 members are draws from
the static covariance that the flow has worked on for twenty days.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from bayesda.models._ocean_errors import Pattern, covariance
from matplotlib.figure import Figure
from scipy import sparse

import bayesda as bd
from bayesda import cov, ocean

CELL, LATITUDE, STEP, DAY = 15e3, 40.0, 3600.0, 86400.0
WATER = xr.DataArray(np.ones((28, 32), bool), {"y": 15.0 * np.arange(28), "x": 15.0 * np.arange(32)})  # km
EDGES, WINDOW = np.linspace(-1000, 0, 5), np.arange(25) * STEP
LINEAR: dict[str, Any] = {"alpha": 2e-4, "beta": 7.6e-4, "periodic": ["x"]}
SEA = bd.dynamics.PrimitiveEquations(
    WATER,
    CELL,
    EDGES,
    ([-1000, 0], [4, 18], [35, 35]),
    dt=STEP,
    coriolis=ocean.coriolis(LATITUDE),
    drag=1e-3,
    open_sides=["south", "north"],
    **LINEAR,
)
REST, SHAPE = SEA.split(SEA.rest), SEA.mask.shape
BALANCE = ocean.balance(WATER, CELL, np.full(28, LATITUDE), EDGES, REST["temperature"], REST["salinity"], **LINEAR)
ALPHA = cov.Spectral(WATER.shape, CELL, 90e3, truncation=3)
WEIGHTS = (0.0, 0.3, 0.6, 0.9)


def front() -> np.ndarray:
    """In thermal-wind balance, with the bottom at rest."""
    warmth = -1.5 * np.tanh((WATER["y"].values[:, None] - 202) / 80) * np.ones(SEA.heights.shape)
    steric = LINEAR["alpha"] * 1000 * warmth[0]
    coupled = SEA.split((BALANCE @ SEA.join(warmth, 0).ravel()).reshape(SHAPE))["sea_level"]
    return SEA.rest + (BALANCE @ SEA.join(warmth, 0, steric - coupled).ravel()).reshape(SHAPE)


PARAMS: dict[str, Any] = {"boundary": front(), "mixing": 1e-4}


def static_cov(size: float = 0.3) -> cov.Covariance:
    correlation, inside = cov.Diffusion(WATER, CELL, 40e3, periodic=["x"]), np.sin(np.pi * np.arange(28) / 27)[:, None]
    modes = [inside, 0.5 * inside * np.cos(np.pi * SEA.heights / 1000)]
    return covariance(SEA, BALANCE, [Pattern(size * mode, 0, correlation) for mode in modes])


def perturbed(state: np.ndarray, static: cov.Covariance, days: float, rng: np.random.Generator) -> np.ndarray:
    change = (static.sqrt @ rng.normal(size=static.sqrt.shape[1])).reshape(SHAPE)
    return SEA.simulate(state + change, [days * DAY], PARAMS, t0=0)[0]


def increment(background: np.ndarray, errors: cov.Covariance, seen: tuple[int, ...], filtered: bool) -> np.ndarray:
    """Through a day, from a surface temperature 1 K above the background at the day's end."""
    before = SEA.simulate(background, WINDOW, PARAMS, t0=0)
    with pm.Model():
        change = pm.Deterministic(
            "change", SEA(bd.Background("state", background, errors), WINDOW, PARAMS, t0=0) - before
        )
        pm.Normal("seen", change[-1][seen], 0.2, observed=1.0)
        if filtered:
            weight = SEA.join(1.0, 0.0, 1e3, 1e2, 1e2)  # one over the variances that the fast part is allowed
            bd.DigitalFilter("Jc", change, 30 * weight, interval=STEP, cutoff=20 * STEP)
        return bd.find_map(starts=1, tolerance=0.05).point["change"]


def elongation(field: np.ndarray, place: tuple[int, ...]) -> float:
    """The ratio of the axes of the increment's core."""
    core = np.roll(field, 16 - place[1], axis=1) / field.max()
    sizes = np.linalg.eigvalsh(np.cov(np.indices(core.shape).reshape(2, -1), aweights=(core * (core > 0.3)).ravel()))
    return float(np.sqrt(sizes[1] / sizes[0]))


def single_observation() -> tuple[pd.Series, pd.DataFrame, dict[str, Figure]]:
    """The increment's elongation by the ensemble's weight, and the tendency of its sea level in mm/h by the hour."""
    rng, static = np.random.default_rng(0), static_cov()
    earlier = perturbed(PARAMS["boundary"], static, 60, rng)
    background = SEA.simulate(earlier, [20 * DAY], PARAMS, t0=0)[0]
    members = np.array([perturbed(earlier, static_cov(0.15), 20, rng) for _ in range(40)])
    sharpness = np.hypot(*np.gradient(background[3]))[8:20, 8:24]
    seen = 3, *(8 + int(index) for index in np.unravel_index(sharpness.argmax(), sharpness.shape))
    levels = cov.Vertical(SEA.heights[:, 0, 0], 1 / 500**2, modes=3).sqrt @ np.eye(3)
    by_slot = cov.Covariance(levels[[*range(4), *range(4), 3, *range(4), *range(4)]])  # sea level goes with the top
    flows = {
        "not localised": cov.Ensemble(members),
        "full variables": cov.Ensemble(members, ALPHA),
        "unbalanced variables": cov.Ensemble(members, ALPHA, balance=BALANCE),
        "unbalanced, in the vertical too": cov.Ensemble(members, cov.Separable(by_slot, ALPHA), balance=BALANCE),
    }
    sweep = {
        w: increment(background, cov.Hybrid(static, flows["unbalanced variables"], w), seen, False) for w in WEIGHTS
    }
    maps = {f"weight {w:g}, {hour} h": WATER.copy(data=own[hour, 3]) for hour in (0, 24) for w, own in sweep.items()}
    figures = {"increments": bd.plot.fields(maps, columns=4, same_scale=True, label="surface temperature (K)")}
    for axes in figures["increments"].axes[: len(maps)]:
        axes.contour(WATER["x"], WATER["y"], background[8], 8, colors="k", linewidths=0.4, linestyles="solid")

    tendencies = {}
    for name, flow in flows.items():
        for filtered in (False, True):
            level = SEA.split(increment(background, cov.Hybrid(static, flow, 0.9), seen, filtered))["sea_level"]
            tendencies[name, "with Jc" if filtered else "no Jc"] = 1e3 * np.sqrt(
                (np.diff(level, axis=0) ** 2).mean((1, 2))
            )
    table = pd.DataFrame(tendencies, pd.RangeIndex(1, 25, name="hour"))
    figures["tendency"] = Figure(figsize=(7, 4), layout="constrained")
    axes = figures["tendency"].subplots()
    for number, name in enumerate(flows):
        axes.plot(table[name, "no Jc"], f"C{number}", label=name)
        axes.plot(table[name, "with Jc"], f"C{number}--")
    axes.set(xlabel="hour", ylabel="tendency of sea level (mm/h)", yscale="log", title="Dashed lines are with Jc")
    axes.legend(frameon=False)
    return pd.Series({w: elongation(own[24, 3], seen[1:]) for w, own in sweep.items()}), table, figures


def cycled_twin(windows: int = 20, members: int = 12) -> pd.DataFrame:
    """Sea level is seen along four lines a day, to 1 cm. The errors are those of the later half of the windows."""
    rng, days = np.random.default_rng(1), np.arange(1, 2 * windows + 1)
    start = perturbed(PARAMS["boundary"], static_cov(), 60, rng)
    first = perturbed(start, static_cov(), 0, rng)
    truth = SEA.simulate(start, days * DAY, PARAMS, t0=0)
    cells = SEA.split(np.arange(start.size).reshape(SHAPE))["sea_level"]
    operators = [sparse.eye_array(start.size, format="csr")[cells[1::2, (3 * day) % 8 :: 8].ravel()] for day in days]
    values = [rng.normal(own @ state.ravel(), 0.01) for own, state in zip(operators, truth, strict=True)]
    common = {
        "background": first,
        "t0": 0,
        "window": 2 * DAY,
        "params": PARAMS,
        "operator": operators,
        "tolerance": 1.0,
    }
    hybrid = {"members": members, "localization": ALPHA, "balance": BALANCE, "inflation": 1.05, "random_seed": 0}
    ends = {"no assimilation": SEA.simulate(first, days[1::2] * DAY, PARAMS, t0=0)}
    for name, size, options in [
        *((f"static, {size} K", size, {}) for size in (0.05, 0.1, 0.2)),
        ("hybrid", 0.1, hybrid),
    ]:
        result = bd.cycle(SEA, days * DAY, values, 0.01, cov=static_cov(size), **common, **options)  # type: ignore[arg-type]
        ends[name] = result["analysis"].values
    misses = {name: SEA.split((own - truth[1::2])[windows // 2 :]) for name, own in ends.items()}
    units = {"temperature": ("T (K)", 1), "sea_level": ("sea level (cm)", 100), "v": ("v (cm/s)", 100)}
    return pd.DataFrame(
        {
            label: {name: scale * np.sqrt(np.mean(own[key] ** 2)) for name, own in misses.items()}
            for key, (label, scale) in units.items()
        }
    )


if __name__ == "__main__":
    stretch, tendency, figures = single_observation()
    print("The increment's elongation, by the ensemble's weight:", stretch.round(2).to_string(), sep="\n")
    print("\nTendency of sea level (mm/h), by hour:", tendency.loc[[1, 3, 12, 24]].T.round(3).to_string(), sep="\n")
    for name, figure in figures.items():
        figure.savefig(f"hybrid_jet_{name}.png", dpi=110)
    print("\nThe cycled twin:", cycled_twin().round(3).to_string(), sep="\n")
