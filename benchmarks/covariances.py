"""Covariance operators on large grids, and what an ensemble adds to 4D-Var."""

import time
import tracemalloc
from typing import Any

import numpy as np
import pymc as pm

import bayesda as bd
from bayesda import cov
from benchmarks.measure import alone, best, report, seconds
from benchmarks.problems import sea
from benchmarks.variational import inner_iteration


def _there_and_back(kind: str, shape: tuple[int, int, int]) -> float:
    if kind == "diffusion":
        levels, rows, columns = np.indices(shape, sparse=True)
        water = np.hypot(rows - shape[1] / 2, columns - shape[2] / 2) > shape[1] / 10 + levels  # a seamount
        root = cov.Diffusion(water, 1.0, (2.0, 5.0, 5.0), normalization=1).sqrt
    else:
        root = cov.Spectral(shape, 1.0, (2.0, 5.0, 5.0)).sqrt
    v = np.random.default_rng(0).normal(size=root.shape[1])
    return best(lambda: root.rmatvec(root.matvec(v)), rounds=4)[0]


def _window(covariance: Any) -> pm.Model:
    system, _ = sea(64)
    with pm.Model() as model:
        heights = system(bd.Background("x0", 0.0, covariance), [20, 40], t0=0)[:, 0, ::4, ::4]  # 200 steps
        pm.Normal("y", heights, 1e-4, observed=1e-3 * np.random.default_rng(0).normal(size=(2, 16, 16)))
    return model


def _working_memory(ensemble: cov.Covariance) -> float:
    v = np.ones(ensemble.sqrt.shape[1])
    tracemalloc.start()
    ensemble.sqrt.rmatvec(ensemble.sqrt.matvec(v))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - v.nbytes


def _learning() -> tuple[float, str]:
    """Return the CPU seconds to learn a length of 8 cells, an sd of 1.3 and a noise of 0.3, and what was found."""
    rng, (y, x) = np.random.default_rng(1), np.indices((200, 200)) / 200
    island, coast = np.hypot(y - 0.5, x - 0.4) < 0.12, x > 0.9 + 0.05 * np.sin(12 * y)
    water = ~(island | coast | ((abs(y - 0.8) < 0.02) & (x > 0.5)))
    truth = 1.3 * (cov.Diffusion(water, 1.0, 8.0).sqrt @ rng.normal(size=water.size)).reshape(water.shape)
    rows, columns = rng.permutation(np.argwhere(water))[:5000].T
    values, start = truth[rows, columns] + rng.normal(0, 0.3, 5000), time.process_time()
    with pm.Model():
        correlation = cov.Diffusion(water, 1.0, pm.LogNormal("length", np.log(5), 0.7))
        field = bd.Background("field", 0.0, cov.Scaled(correlation, pm.HalfNormal("sd", 2)))
        bd.observe("seen", field, values, pm.HalfNormal("noise", 1), at={"y": rows, "x": columns})
        analysis = bd.find_map(integrate="field", random_seed=0)
        found = [f"{name} {analysis.point[name]:.3g} ± {analysis.sd(name):.2g}" for name in ("length", "sd", "noise")]
    return time.process_time() - start, ", ".join([*found, f"probes' error {analysis.probe_error:.2g} sd"])


def main() -> None:
    (spent, found), _ = alone(_learning)
    report("CPU seconds to learn a 200x200 field's length, size and noise", spent, found, most=60)
    for kind in ("diffusion", "spectral"):
        (small, _), (large, peak) = (
            alone(_there_and_back, kind, (32, 132, 138)),
            alone(_there_and_back, kind, (32, 264, 276)),
        )
        report(f"{kind}, 276x264x32: seconds for U and its transpose", large, most=1)
        report(f"{kind}: peak memory in GB", peak, most=1)
        report(f"{kind}: time a point over that at a quarter of the size", large / small / 4)
    water, rng = sea(64)[0].mask[0], np.random.default_rng(0)
    static = cov.Blocks([1e-6 * cov.Diffusion(water, 1.0, 4.0)] * 3)
    members, plain = 1e-3 * rng.normal(size=(180, 3, 64, 64)), inner_iteration(_window(static))
    for name, alpha in {
        "spectral": cov.Spectral((64, 64), 1.0, 8.0, truncation=8),
        "diffusion": cov.Diffusion(water, 1.0, 8.0),
    }.items():
        hybrid = inner_iteration(_window(cov.Hybrid(static, cov.Ensemble(members[:60], alpha), 0.5)))
        report(
            f"an iteration with 60 members over none, {name} localisation",
            hybrid / plain,
            f"{seconds(hybrid)} against {seconds(plain)}",
            most=1.3,
        )
    few, many = (_working_memory(cov.Ensemble(members[:count], alpha)) for count in (20, 180))
    report("working memory with 180 members over that with 20", many / few, f"{many / 1e6:.2f} MB", most=1.05)
