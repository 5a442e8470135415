"""What `validate` and `choose_observations` cost on a field of 10,000 unknowns, in analyses; and on long problems."""

import time
import warnings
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


def _record(count: int) -> tuple[bd.Analysis, pt.TensorVariable]:
    ricker = bd.Discrete(lambda t, x, p: x + p["r"] * (1 - pt.exp(x)))
    rng, states = np.random.default_rng(0), [0.0]
    for kick in rng.normal(0, 0.15, count):
        states.append(states[-1] + 1.4 * (1 - np.exp(states[-1])) + kick)
    with pm.Model():
        rate, times = pm.LogNormal("r", 0.3, 0.3), np.arange(1, count + 1)
        sizes = pt.exp(bd.Trajectory("x", ricker, 0.0, times, {"r": rate}, t0=0, sd=pm.LogNormal("q", -2, 0.5)))
        bd.observe("y", sizes, np.exp(states[1:]) + 0.05 * rng.normal(size=count), 0.05)
        return bd.find_map(integrate=["x"], starts=1), sizes


def _population(count: int) -> tuple[bd.Analysis, pt.TensorVariable]:
    rng, member, times = np.random.default_rng(0), np.arange(count).repeat(4), np.tile([0.5, 1, 2, 4], count)
    values = np.exp(-rng.lognormal(-0.7, 0.3, count)[member] * times) + 0.05 * rng.normal(size=times.size)
    with pm.Model():
        rates = pm.LogNormal("x", pm.Normal("typical"), pm.LogNormal("q", -1, 0.5), shape=count)
        decay = bd.ODE(lambda t, x, p: -p["rate"] * x, dt=0.25)
        amounts = decay.each(np.ones(count), times, t0=0, member=member, own={"rate": rates})
        bd.observe("y", amounts, values, 0.05)
        return bd.find_map(integrate=["x"], starts=1), amounts


def _times_of(analysis: bd.Analysis, seen: pt.TensorVariable, count: int) -> dict[str, float]:
    calls = {
        "validate 5 folds": lambda: bd.validate(analysis, {"y": np.arange(count) % 5}),
        f"choose {CHOICES}": lambda: bd.choose_observations(analysis, seen, 0.05, CHOICES),
        "profile a size": lambda: bd.profile(analysis, "q"),
    }
    return {name: min(_cpu(call) for _ in range(2)) for name, call in calls.items()}


def _growth() -> None:
    warnings.filterwarnings("ignore", "The integrated variables are far from Gaussian")  # it bears on the evidence
    for kind, make, each in (("record", _record, 1), ("population", _population, 4)):
        short, long = (_times_of(*make(count), each * count) for count in (3000, 12_000))
        for name, own in long.items():
            detail = f"{seconds(own)} against {seconds(short[name])}"
            report(f"a {kind} of 12,000 over one of 3,000: {name}", own / short[name], detail, most=6)


def main() -> None:
    for count, moves in ((500, False), (2000, False), (500, True), (2000, True)):
        _measure(count, moves)
    _growth()
