"""Two tanks in cascade that overflow, with their structure chosen by evidence.

Usage: python -m bayesda.models.tanks FILE. The file has the columns seconds, u_est, y_est, u_test and y_test: the
pump's voltage and the lower tank's level, in two records. The upper level is never seen.

Torricelli's law gains one term after another, for as long as the evidence of the first record rises. That model then
runs freely through the second, from its first level and the upper level at which the first record began.
"""

import argparse
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from bayesda.models._commands import read, run
from bayesda.models._maps import BLUE, RED, style
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.signal import lsim

import bayesda as bd

RIPPLE = 0.005  # it blurs where the pump starts and the sensor stops. Levels are shares of the highest one seen
SUCTION = 0.02  # the level below which an outlet draws air
WEIR = 6.0  # a rim spills as the power 3/2 of the head; this passes the pump's usual flow at a head of 0.03
LEAST_GAIN = 1.0  # in log evidence; less is not worth a mention


def positive(name: str, guess: float) -> Any:
    return guess * pm.math.exp(pm.Normal(f"log_{name}"))


# The prior of each term that may be added. Without it, it is 0.
TERMS: dict[str, Callable[[str], Any]] = {
    "overflow": lambda name: pm.math.sigmoid(pm.Normal(name, 0, 1.5)),  # the share of the spill that is caught below
    "dead_zone": lambda name: pm.Normal(name, 0, 0.3),  # the share of its mean voltage at which the pump starts
    "upper_pipe": lambda name: positive(name, 0.3),  # the head that an outlet's pipe adds, until the tank runs dry
    "lower_pipe": lambda name: positive(name, 0.3),
    "floor": lambda name: pm.Normal(name, 0.8, 0.2),  # the reading of an empty tank, as a share of the lowest one seen
    "suction": lambda name: positive(name, 0.05),  # added to the lower tank's
    "sensor_curve": lambda name: pm.Normal(name, 0, 0.5),  # how the reading's rise for a given volume grows with it
    "pump_power": lambda name: pm.Normal(name, 0, 0.3),  # added to a power of 1
}


def above_zero(value: Any) -> Any:
    return (value + pm.math.sqrt(value**2 + RIPPLE**2)) / 2


def outflow(level: Any, pipe: Any, suction: Any) -> Any:
    return pm.math.sqrt(above_zero(level) + pipe) * pm.math.tanh(level / suction)


def flows(t: Any, levels: Any, p: Mapping[str, Any]) -> list[Any]:
    """Return the changes of the two levels in one sample's time."""
    upper, lower = levels
    pumped = p["pump"] * above_zero(p["voltage"] - p["dead_zone"]) ** (1 + p["pump_power"])
    between = p["upper_drain"] * outflow(upper, p["upper_pipe"], SUCTION)
    drained = p["lower_drain"] * outflow(lower - p["floor"] * p["lowest"], p["lower_pipe"], SUCTION + p["suction"])
    spilt, lost = (pm.math.switch(level > 1, p["weir"] * (level - 1) ** 1.5, 0) for level in (upper, lower))
    gained = p["width"] * (between + p["overflow"] * spilt) - drained
    return [pumped - between - spilt, gained * pm.math.exp(p["sensor_curve"] * (lower - 0.5)) - lost]


def tank_model(table: pd.DataFrame, terms: Collection[str], records: Collection[str] = ("est",)) -> pm.Model:
    """Return the model of these records, with time counted in samples."""
    times, top = (table["seconds"] / table["seconds"].diff().median()).to_numpy(), table["y_est"].max()
    system = bd.ODE(flows, dt=0.25)
    with pm.Model() as model:
        p = {name: prior(name) if name in terms else 0.0 for name, prior in TERMS.items()}
        p |= {name: positive(name, 0.03) for name in ("pump", "upper_drain", "lower_drain")}  # tens of samples to fill
        p |= {"width": positive("width", 1), "weir": WEIR * ("overflow" in terms), "lowest": table["y_est"].min() / top}
        upper, sd, memory = pm.math.sigmoid(pm.Normal("start")), positive("error", 0.03 * top), positive("memory", 20)
        for record in records:
            seen, voltage = table[f"y_{record}"].to_numpy(), table[f"u_{record}"].to_numpy() / table["u_est"].mean()
            path = system(
                [upper, seen[0] / top], times, p | {"voltage": bd.Forcing(times, voltage, "step")}, t0=times[0]
            )
            level = pm.Deterministic(f"level_{record}", top * (1 - above_zero(1 - path[:, 1])))
            bd.observe(record, level, seen, sd, correlation=bd.cov.Temporal(times, memory))
    return model


def choose_structure(table: pd.DataFrame, candidates: Collection[str]) -> tuple[list[str], bd.Analysis, pd.DataFrame]:
    """Add, one at a time, the term that most raises the first record's evidence."""
    kept, rows = list[str](), {}
    best = bd.find_map(tank_model(table, kept), starts=4, tolerance=0.05, random_seed=0)
    while True:
        rows[kept[-1] if kept else "Torricelli's law"] = (
            best.log_evidence,
            rms(best.point["level_est"] - table["y_est"]),
        )
        start = best.minima["point"][0] if "overflow" in kept else None  # the rim sets the upper level's unit
        options: dict[str, Any] = {"initvals": start, "starts": 1 if start else 4, "tolerance": 0.05, "random_seed": 0}
        fits = {
            term: bd.find_map(tank_model(table, [*kept, term]), **options) for term in candidates if term not in kept
        }
        gains = {term: fit.log_evidence - best.log_evidence for term, fit in fits.items() if not fit.ill_posed}
        if max(gains.values(), default=0) < LEAST_GAIN:
            return kept, best, pd.DataFrame(rows.values(), list(rows), ["log evidence", "error (V)"])
        kept.append(max(gains, key=gains.__getitem__))
        best = fits[kept[-1]]


def rms(misses: Any) -> float:
    return float(np.sqrt(np.mean(misses**2)))


def linear_run(table: pd.DataFrame) -> np.ndarray:
    """Return the second record by the linear model of two poles whose free run fits the first best."""
    times = (table["seconds"] - table["seconds"][0]).to_numpy() / table["seconds"].diff().median()

    def free_run(values: np.ndarray, record: str) -> np.ndarray:
        gain, zero, stiffness, damping, slope = values
        system = [[0, 1], [-abs(stiffness), -abs(damping)]], [[0], [gain]], [[1, 0]], [[0]]
        start = [table[f"y_{record}"][0] - zero, slope]
        return zero + lsim(system, table[f"u_{record}"], times, start, interp=False)[1]

    guess = [1e-3 * table["y_est"].mean() / table["u_est"].mean(), 0, 1e-3, 0.06, 0]
    return free_run(least_squares(lambda own: free_run(own, "est") - table["y_est"], guess, x_scale="jac").x, "test")


def scored(table: pd.DataFrame, terms: Collection[str], best: bd.Analysis) -> Any:
    """Withhold the second record, which leaves the fit to the first alone."""
    start = dict(best.minima["point"][0])
    # validate would hold the errors' memory as learnt from both records, so it is set to the first's.
    model = pm.do(tank_model(table, terms, ["est", "test"]), {"log_memory": start.pop("log_memory")})
    both = bd.find_map(model, initvals=start, starts=1, tolerance=0.05)
    return bd.validate(both, {"test": np.full(len(table), "test record")}, baselines={"linear": linear_run(table)})


@style
def figure(table: pd.DataFrame, fitted: np.ndarray, predictions: Any) -> Figure:
    figure, (first, second) = plt.subplots(2, figsize=(9, 5.2), sharex=True, sharey=True)
    minutes, mean, sd = table["seconds"] / 60, predictions["test"].values, predictions["test_sd"].values
    first.plot(minutes, fitted, color=BLUE)
    second.fill_between(minutes, mean - 1.96 * sd, mean + 1.96 * sd, color=BLUE, alpha=0.22, lw=0, label="95%")
    second.plot(minutes, mean, color=BLUE, label="chosen model")
    second.plot(minutes, predictions["test_linear"], color=RED, lw=0.8, label="linear model")
    for axes, record, title in (
        (first, "est", "a  The first record, fitted"),
        (second, "test", "b  The second, in a free run"),
    ):
        axes.plot(minutes, table[f"y_{record}"], "k", lw=0.8, label="seen")
        axes.set(title=title, ylabel="lower level (V)", xlim=minutes.iloc[[0, -1]])
        axes.spines[["top", "right"]].set_visible(False)
    second.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4)
    second.set_xlabel("minutes")
    return figure


def experiment(path: Path, candidates: Collection[str] = TERMS) -> pd.Series:
    """Print the choice and the scores, draw the figure, and return the scores."""
    table = read(path, ["seconds", "u_est", "y_est", "u_test", "y_test"]).sort_values("seconds", ignore_index=True)
    if len(table) < 3 or not table["seconds"].is_unique or not (table[["u_est", "y_est"]].mean() > 0).all():
        raise bd.InputError(f"{path} must have a row for each of several times, with positive voltages and levels.")
    terms, best, steps = choose_structure(table, candidates)
    validation = scored(table, terms, best)
    print(steps.round(3), validation, sep="\n\n")
    figure(table, best.point["level_est"], validation.predictions).savefig("tanks.png", dpi=150)
    return validation.table.iloc[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--terms", nargs="+", choices=TERMS, default=TERMS, help="the terms to choose among")
    given = parser.parse_args()
    experiment(given.file, given.terms)


if __name__ == "__main__":
    run(main)
