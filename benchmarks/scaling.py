"""How a gradient's time grows with the cells and the steps."""

import os
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

import bayesda as bd
from benchmarks.measure import alone, best, report, seconds, timed, value_and_gradient
from benchmarks.problems import sea_gradient


def _first_call() -> float:
    return timed(lambda: sea_gradient(64, 100)())[0]


def _seconds_a_step(steps: int) -> float:
    gradient = sea_gradient(256, steps)
    return min(timed(gradient)[0] for _ in range(2 if steps > 100 else 6)) / steps


def _column_gradient(levels: int) -> Callable[[], Any]:
    column = bd.dynamics.sea_temperature(np.ones(levels), dt=1)
    return value_and_gradient(lambda x: (column(x, [100], t0=0) ** 2).sum(), np.linspace(0, 1, levels))


def main() -> None:
    with tempfile.TemporaryDirectory() as empty:
        before = dict(os.environ)
        os.environ.update(BAYESDA_CACHE=empty, NUMBA_CACHE_DIR=empty)
        report("shallow water: seconds to compile, with empty caches", alone(_first_call)[0], most=20)
        os.environ.clear()
        os.environ.update(before)
    for what, small, large in (
        ("ten times the steps, 64x64", (64, 100), (64, 1000)),
        ("ten times the cells, from 64x64", (64, 100), (202, 100)),
        ("ten times the cells, from 200x200 (10 steps)", (200, 10), (632, 10)),
    ):
        short, long = best(sea_gradient(*small), sea_gradient(*large), rounds=3)
        report(f"time for {what}", long / short, f"{seconds(long)} against {seconds(short)}", most=13)
    short, long = best(_column_gradient(100), _column_gradient(1000))
    report("implicit diffusion: time for ten times the levels", long / short, most=13)
    (stored, _), (recomputed, peak) = alone(_seconds_a_step, 100), alone(_seconds_a_step, 2000)
    report("3x256x256, 2,000 steps: peak memory in GB", peak, most=2)
    report(
        "its time a step over that of 100 steps",
        recomputed / stored,
        f"{seconds(recomputed)} against {seconds(stored)}",
        most=1.6,
    )
