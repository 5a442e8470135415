"""What `validate` and `choose_observations` cost on a field of 10,000 unknowns, in analyses of it."""

import time
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayesda as bd
from benchmarks.measure import report, seconds

SIDE, GROUPS, CHOICES, NOISE = 100, 50, 10, 0.1
DRIFT = bd.ODE(lambda t, x, p: pt.roll(x, 1, 0) + pt.roll(x, 1, 1) - 2 * x, dt=0.25)


def _cpu(function: Callable[[], object]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def _problem(count: int, moves: bool) -> tuple[pm.Model, pt.TensorVariable, np.ndarray]:
    """Return a model of scattered values, the field that they are of, and their blocks."""
    rng, prior = np.random.default_rng(0), bd.cov.Spectral((SIDE, SIDE), 1.0, 6.0)
    truth, where = prior.sqrt @ rng.normal(size=prior.sqrt.shape[1]), rng.integers(SIDE, size=(2, count))
    truth = DRIFT.simulate(truth.reshape(SIDE, SIDE), [5.0], t0=0)[0] if moves else truth.reshape(SIDE, SIDE)
    with pm.Model() as model:
        field = bd.Background("start", np.zeros((SIDE, SIDE)), prior)
        field = DRIFT(field, [5.0], t0=0)[0] if moves else field
        values = truth[*where] + NOISE * rng.normal(size=count)
        bd.observe("y", field, values, NOISE, at={"row": where[0], "column": where[1]})
    return model, field, where[0] * 10 // SIDE * 5 + where[1] * 5 // SIDE


def _measure(count: int, moves: bool) -> None:
    model, field, blocks = _problem(count, moves)
    analysis, target = bd.find_map(model), field[40:50, 40:50].mean()
    assert analysis.point["start"].size == SIDE**2 and np.unique(blocks).size == GROUPS
    calls = {
        f"validate {GROUPS} blocks": lambda: bd.validate(analysis, {"y": blocks}),
        f"choose {CHOICES} for a target": lambda: bd.choose_observations(
            analysis, field, NOISE, CHOICES, target=target
        ),
        f"choose {CHOICES} for information": lambda: bd.choose_observations(analysis, field, NOISE, CHOICES),
    }
    unit = min(_cpu(lambda: bd.find_map(model)) for _ in range(3))
    for name, call in calls.items():
        own = min(_cpu(call) for _ in range(2))
        what = f"{'drifting' if moves else 'still'}, {count:,} values: {name}, in analyses"
        report(what, own / unit, f"{seconds(own)} against {seconds(unit)}", most=5)


def main() -> None:
    for count, moves in ((500, False), (2000, False), (500, True), (2000, True)):
        _measure(count, moves)
