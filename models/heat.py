"""The heat equation: 4D-Var against closed forms, the orders of its errors, and the backward problem.

u_t = u_xx on (0, 1), zero at both ends. All data are simulated from a sum of three sines.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayesda as bd

WINDOW, SEEN_AT = 0.1, 0.02
MODES = np.arange(1, 7)
RATES = (np.pi * MODES) ** 2
TRUTH = np.array([1, 0.5, 0.25, 0, 0, 0])
ERROR_SHAPE = np.array([1.0, 0, 0.6, 0, 0.6, 0.5])  # H(x), whose norm is just under 1


class Rod:
    """The grid, with the weights that turn sums into integrals over space and time."""

    def __init__(self, cells: int = 64) -> None:
        self.x, self.dx = np.arange(1, cells) / cells, 1 / cells
        self.sines = np.sin(np.pi * np.outer(MODES, self.x))
        self.times = WINDOW * np.linspace(0, 1, 2 * cells + 1) ** 2  # closer at first, where short waves die
        self.weights = self.dx * np.convolve(np.diff(self.times), [0.5, 0.5])[:, None]
        self.system = bd.dynamics.heat(dt=0.4 * self.dx**2)

    def norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((values**2).sum(axis=-1)) * self.dx))

    def fit_everywhere(self, observed: np.ndarray, params: dict[str, Any]) -> np.ndarray:
        with pm.Model():
            path = self.system(pm.Flat("u0", shape=self.x.size), self.times, params, t0=0)
            pm.Normal("u", path, self.weights**-0.5, observed=observed)
            return bd.find_map(method="incremental").point["u0"]

    def backward(self, observed: np.ndarray, gamma: float, time: float = SEEN_AT, params: Any = None) -> pm.Model:
        """Observed at one time, with the penalty γ/2 ∫∫ u_x²."""
        with pm.Model() as model:
            u0 = pm.Flat("u0", shape=self.x.size)
            pm.Normal("u", self.system(u0, [time], params, t0=0)[0], self.dx**-0.5, observed=observed)
            slopes = pt.diff(pt.pad(self.system(u0, self.times, params, t0=0), ((0, 0), (1, 1))), axis=1) / self.dx
            bd.Penalty("slope", np.sqrt(self.weights) * slopes, gamma)
        return model

    def seen_once(self, noise: float) -> np.ndarray:
        return (TRUTH * np.exp(-RATES * SEEN_AT) + noise * ERROR_SHAPE) @ self.sines

    def plain_fit(self, observed: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.BayesdaWarning)  # it is ill-posed, as find_map would say
            return bd.find_map(self.backward(observed, 0.0), method="incremental", max_iterations=1).point["u0"]


def _integral(rate: np.ndarray) -> np.ndarray:
    return -np.expm1(-rate * WINDOW) / rate


def closed_forms(cells: int = 64) -> pd.Series:
    """The relative gap between 4D-Var and each formula."""
    rod, gaps = Rod(cells), {}
    for name, (noise, diffusivity, growth) in {
        "perfect model": (0.1, 1.0, 0.0),
        "wrong model": (0.1, 1.2, 0.5),
    }.items():
        observed = (TRUTH * np.exp(-np.outer(rod.times, RATES)) + noise * ERROR_SHAPE) @ rod.sines
        mu = diffusivity * RATES - growth
        exact = (TRUTH * _integral(RATES + mu) + noise * ERROR_SHAPE * _integral(mu)) / _integral(2 * mu)
        gaps[f"everywhere, {name}"] = (
            rod.fit_everywhere(observed, {"diffusivity": diffusivity, "growth": growth}),
            exact,
        )
    observed, decay = rod.seen_once(0.01), np.exp(-RATES * SEEN_AT)
    g = 2 * rod.dx * rod.sines @ observed
    gaps["one time, no penalty"] = rod.plain_fit(observed), g / decay
    penalised = bd.find_map(rod.backward(observed, 0.01), method="incremental").point["u0"]
    gaps["one time, penalised"] = penalised, g * decay / (decay**2 + 0.01 * RATES * _integral(2 * RATES))
    return pd.Series(
        {name: rod.norm(found - c @ rod.sines) / rod.norm(c @ rod.sines) for name, (found, c) in gaps.items()}
    )


def orders() -> pd.DataFrame:
    """How fast the errors of the initial state, of a forecast, and of its slope fall with each kind of error."""
    rod, knots, later = Rod(), np.linspace(0, 2 * WINDOW, 2001), np.linspace(WINDOW, 2 * WINDOW, 200)
    u0 = TRUTH @ rod.sines
    clean, future = (rod.system.simulate(u0, times, t0=0) for times in (rod.times, later))
    kinds: dict[str, Any] = {
        "observation": lambda size: {},
        "model": lambda size: {"growth": size},
        "parameter": lambda size: {"diffusivity": 1 + size},
        "boundary": lambda size: {"left": bd.Forcing(knots, size * np.cos(10 * knots))},
        "boundary, ever faster": lambda size: {"left": bd.Forcing(knots, size * np.sin(0.08 * knots / size**2))},
    }
    rows = {}
    for kind, params in kinds.items():
        errors = []
        for size in (0.02, 0.01):
            fitted = rod.fit_everywhere(clean + (kind == "observation") * size * ERROR_SHAPE @ rod.sines, params(size))
            gap = rod.system.simulate(fitted, later, params(size), t0=0) - future
            errors.append([rod.norm(fitted - u0), rod.norm(gap), rod.norm(np.diff(gap) / rod.dx)])
        rows[kind] = np.log2(np.divide(errors[0], errors[1]))
    return pd.DataFrame.from_dict(rows, "index", columns=["initial", "forecast", "forecast slope"])


def amplification() -> pd.DataFrame:
    """The initial error for an observation error of unit size in one mode. A published claim puts it under 2.

    That holds for an error that is constant in time, with unit norm in space. With unit norm over space and time, the
    worst error decays as the mode does, and its effect grows with the mode without bound.
    """
    rod, rows = Rod(), {}
    for mode, rate, sine in zip(MODES, RATES, rod.sines, strict=True):
        steady, decaying = np.outer(np.ones(rod.times.size), sine), np.outer(np.exp(-rate * rod.times), sine)
        errors = steady / rod.norm(sine), decaying / np.sqrt((rod.weights * decaying**2).sum())
        found = [rod.norm(rod.fit_everywhere(error, {})) for error in errors]
        rows[mode] = found[0], _integral(rate) / _integral(2 * rate), found[1], _integral(2 * rate) ** -0.5
    columns = ["constant in time", "its closed form", "worst in space and time", "that closed form"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("mode")


def all_four_errors() -> pd.DataFrame:
    """Observed at t = 1/π² alone, with γ and the errors of the data, model, diffusivity and boundary all equal to ε.

    The published order of √ε needs a truth that is smooth enough. The data hold e⁻⁹ of a third mode, which is lost.
    """
    rod, time, knots, rows = Rod(32), np.pi**-2, np.linspace(0, 0.11, 45), {}
    noise = np.random.default_rng(0).normal(size=rod.x.size)  # in all modes
    truths = {"one mode": rod.sines[0], "three modes": TRUTH @ rod.sines}
    for size in 10.0 ** -np.arange(1, 6):
        params = {"growth": size, "diffusivity": 1 + size, "left": bd.Forcing(knots, size * np.cos(10 * knots))}
        for name, u0 in truths.items():
            observed = rod.system.simulate(u0, [time], t0=0)[0] + size * noise / rod.norm(noise)
            fitted = bd.find_map(rod.backward(observed, size, time, params), method="incremental").point["u0"]
            rows[size, name] = rod.norm(fitted - u0) / size**0.5
    return pd.Series(rows).unstack().rename_axis(index="ε", columns="error / √ε")


def backward_problem() -> pd.DataFrame:
    """The error of the initial state as the noise falls: with no penalty, and with Morozov's weight."""
    rod, rows = Rod(), {}
    u0 = TRUTH @ rod.sines
    for noise in (0.1, 0.01, 0.001, 0.0001):
        error = noise * ERROR_SHAPE @ rod.sines
        observed = rod.system.simulate(u0, [SEEN_AT], t0=0)[0] + error
        choice = bd.choose_weight(
            "slope", rod.backward(observed, 1.0), bounds=(1e-8, 100), safety=np.sqrt(np.mean(error**2) * rod.dx)
        )
        rows[noise] = rod.norm(rod.plain_fit(observed) - u0), choice.weight, rod.norm(choice.analysis.point["u0"] - u0)
    return pd.DataFrame.from_dict(
        rows, "index", columns=["error, no penalty", "gamma", "error, penalised"]
    ).rename_axis("noise")


if __name__ == "__main__":
    print("Relative gap to the closed forms, by cells:", pd.DataFrame({n: closed_forms(n) for n in (32, 64)}), sep="\n")
    print("\nOrders:", orders().round(2), "\nThe backward problem:", backward_problem(), sep="\n")
    print("\nA boundary error that oscillates ever faster does not diverge: the initial error falls as its size^1.5.")
    print(
        "\nInitial error over the observations':",
        amplification().round(2).to_string(),
        "",
        all_four_errors().round(2),
        sep="\n",
    )
