"""Robust terms: gross errors under Huber's likelihood against a Gaussian, and a sharp front under L1 against L2.

A simulated dye drifts round a ring of 60 cells and spreads a little. Every third cell is observed at three times, and
the initial state is unknown. Each answer is shown as the MAP and as the posterior.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from matplotlib.figure import Figure

import bayesda as bd
from bayesda import cov

CELLS, TIMES, NOISE = np.arange(60), [2, 4, 6], 0.05
DRIFT = bd.Discrete(lambda t, x, p: 0.9 * pt.roll(x, 1) + 0.1 * x)
WAVE, FRONT = np.sin(2 * np.pi * CELLS / 60) + 0.5 * np.cos(2 * np.pi * CELLS / 20), 1.0 * (abs(CELLS - 30) < 10)


def observed(truth: np.ndarray, gross_share: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    values = rng.normal(DRIFT.simulate(truth, TIMES, t0=0)[:, ::3], NOISE)
    return values + (rng.random(values.shape) < gross_share) * rng.choice([-1, 1], values.shape)


def with_gross_errors(likelihood: Any) -> pm.Model:
    with pm.Model() as model:
        start = bd.Background("start", 0.0, cov.Spectral(CELLS.size, 1.0, 6.0, truncation=8))
        likelihood("dye", DRIFT(start, TIMES, t0=0)[:, ::3], NOISE, observed=observed(WAVE, 0.1))
    return model


def with_a_front(norm: str) -> pm.Model:
    """The control is the jumps from cell to cell. Each prior gets the scale that fits the true jumps best."""
    jumps = np.diff(FRONT)
    scale = np.abs(jumps).mean() if norm == "l1" else jumps.std()
    with pm.Model() as model:
        sums = cov.Covariance(np.tri(CELLS.size) * np.where(CELLS == 0, 1, scale))
        start = bd.Background("start", 0.0, sums, norm=norm)
        pm.Normal("dye", DRIFT(start, TIMES, t0=0)[:, ::3], NOISE, observed=observed(FRONT, 0))
    return model


def experiment() -> tuple[pd.DataFrame, Figure]:
    cases = {
        "gross errors, Gaussian": (with_gross_errors(pm.Normal), WAVE),
        "gross errors, Huber": (with_gross_errors(bd.Huber), WAVE),
        "front, L2": (with_a_front("l2"), FRONT),
        "front, L1": (with_a_front("l1"), FRONT),
    }
    figure, rows = Figure(figsize=(10, 6), layout="constrained"), {}
    for axes, (name, (model, truth)) in zip(figure.subplots(2, 2, sharey="row").flat, cases.items(), strict=True):
        best = bd.find_map(model, random_seed=0).point["start"]
        draws = bd.sample(model, random_seed=0).posterior["start"].values.reshape(-1, CELLS.size)
        mean, (low, high) = draws.mean(axis=0), np.quantile(draws, [0.05, 0.95], axis=0)
        errors = [np.sqrt(np.mean((own - truth) ** 2)) for own in (best, mean)]
        rows[name] = *errors, np.mean((low < truth) & (truth < high))
        axes.fill_between(CELLS, low, high, alpha=0.25, label="90% of the posterior")
        axes.plot(CELLS, truth, "k", linewidth=1, label="truth")
        axes.plot(CELLS, mean, label="posterior mean")
        axes.plot(CELLS, best, "--", label="MAP")
        axes.set(title=name, xlabel="cell", ylabel="initial dye")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return pd.DataFrame(rows, index=["error of the MAP", "of the posterior mean", "truth inside the band"]).T, figure


if __name__ == "__main__":
    scores, figure = experiment()
    print(scores.round(3).to_string())
    figure.savefig("robust.png", dpi=110)
