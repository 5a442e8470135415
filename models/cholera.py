"""Monthly deaths from cholera in Dhaka, 1891 to 1940, with noise in the rate of infection at each of 12,000 steps.

The model is that of King, Ionides, Pascual and Bouma (2008, doi:10.1038/nature07084). People are susceptible, infected,
or in one of three stages of immunity. The noise enters only two of those equations, so it is a Forcing, and the Riccati
recursion integrates it out. The folder holds deaths.csv and covariates.csv, as the package pypomp has them.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayesda as bd

DT, DEATH_RATE, TREND = 1 / 240, 0.02, -0.00498  # years; a year; in the logarithm of the transmission
PUBLISHED = {"recovery": 20.8, "waning": 19.1, "mortality": 0.06, "sigma": 3.13, "tau": 0.23}
LOG_TRANSMISSION = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])  # for each seasonal spline, as is the next
FROM_THE_WATER = np.array([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])


def step(t: Any, x: Any, p: Any) -> Any:
    susceptible, infected, first, second, third, _ = x
    people, growth, transmission, water = p["known"]
    infections = (water + (transmission + p["noise"] / np.sqrt(DT)) * infected / people) * susceptible
    loss = 3 * p["waning"]
    change = [
        growth + DEATH_RATE * (people - susceptible) + loss * third - infections,
        infections - (p["recovery"] + p["mortality"] + DEATH_RATE) * infected,
        p["recovery"] * infected - (loss + DEATH_RATE) * first,
        loss * first - (loss + DEATH_RATE) * second,
        loss * second - (loss + DEATH_RATE) * third,
        p["mortality"] * infected,  # the deaths so far
    ]
    return x + DT * pm.math.stack(change)


def model_of(folder: Path, learnt: bool, months: int | None = None) -> pm.Model:
    """The rates and the noises are `learnt`, or else held at the published estimate. The seasons are always held."""
    deaths, covariates = pd.read_csv(folder / "deaths.csv")[:months], pd.read_csv(folder / "covariates.csv")
    times = DT * np.arange(20 * len(deaths) + 1)
    known = covariates.apply(
        lambda column: np.interp(1891 + times[:-1], covariates["time"], column), result_type="expand"
    )
    seasons = known.filter(like="seas").to_numpy()
    transmission = np.exp(TREND * known["trend"] + seasons @ LOG_TRANSMISSION)
    inputs = np.column_stack([known["pop"], known["dpopdt"], transmission, np.exp(seasons @ np.log(FROM_THE_WATER))])
    with pm.Model() as model:
        p = {name: pm.LogNormal(name, np.log(value), 0.5) if learnt else value for name, value in PUBLISHED.items()}
        noise = bd.Forcing(times[:-1], p["sigma"] * pm.Normal("noise", shape=times.size - 1), "step")
        start = np.append(known["pop"][0] * SHARES / SHARES.sum(), 0)
        forcings = {"known": bd.Forcing(times[:-1], inputs, "step"), "noise": noise}
        dead = bd.Discrete(step, dt=DT)(start, times[::20], p | forcings, t0=0)[:, 5]
        monthly = dead[1:] - dead[:-1]
        pm.Normal("deaths", monthly, p["tau"] * monthly, observed=deaths["deaths"].to_numpy())
    return model


def experiment(folder: Path, draws: int = 25_000) -> tuple[pd.Series, pd.DataFrame]:
    held = bd.find_map(model_of(folder, learnt=False), random_seed=0)
    check, logarithms = held.check_laplace(), np.log(pd.read_csv(folder / "deaths.csv")["deaths"].to_numpy())
    causes = np.column_stack([np.eye(12)[np.arange(2, logarithms.size) % 12], logarithms[1:-1], logarithms[:-2]])
    variance = np.var(logarithms[2:] - causes @ np.linalg.lstsq(causes, logarithms[2:])[0])
    scores = {
        "log-likelihood at the published estimate": check.log_evidence,
        "its standard error": check.error,
        "by Laplace's method alone": held.log_evidence,
        "of a regression on the month and the last two": -logarithms.size * np.log(2 * np.pi * np.e * variance) / 2
        - logarithms.sum(),
    }
    analysis = bd.find_map(model_of(folder, learnt=True), integrate="noise", starts=1)
    check = analysis.check_laplace(draws)
    columns: dict[str, Any] = {
        "published": PUBLISHED,
        "Laplace's mode": analysis.point,
        "mean": check.mean,
        "sd": check.sd,
    }
    table = pd.DataFrame({title: {name: float(own[name]) for name in PUBLISHED} for title, own in columns.items()})
    return pd.Series(scores | {"effective draws of the posterior": check.effective_draws}), table


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Give the folder that holds deaths.csv and covariates.csv.")
    print(*(part.round(3).to_string() for part in experiment(Path(sys.argv[1]))), sep="\n")
