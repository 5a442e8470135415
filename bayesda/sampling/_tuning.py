"""The state of NUTS in one frame, and how it is tuned."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from bayesda.density._target import Target
from bayesda.sampling._chain import State
from bayesda.sampling._metric import fit_metric
from bayesda.sampling._orbit import MOST_DEPTH, Nuts, Orbits
from bayesda.sampling._whitening import whitened
from bayesda.variational._gaussian import Gaussian

_FIRST_WINDOW, _SHARE_FOR_THE_METRIC = 12, 0.7
_EARLY_DEPTH = 6  # until the metric has been fitted a few times, long orbits are wasted
_WIDE, _REACH, _PULL_OF_CHANCE = 1.6, 3.0, 0.75
_MOST_NUMBERS_KEPT = 500_000

# The logarithm of a mode's share of a position in its frame. It keeps the tuning within that mode.
Fence = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Tuning:
    """Positions and gradients are in the frame's coordinates. NUTS moves in those that whiten `metric` in turn."""

    z: np.ndarray
    metric: Gaussian
    step_size: float
    reach: float  # how far the draws spread in the metric's widest direction, if that is far
    steps_done: int
    positions: np.ndarray  # since the metric was last fitted
    gradients: np.ndarray
    log_steps: np.ndarray  # likewise

    @classmethod
    def start(cls, z: np.ndarray) -> "Tuning":
        metric, none = Gaussian.diagonal(np.zeros(z.size), np.ones(z.size)), np.zeros((0, z.size))
        return cls(z, metric, _usual_step(z.size), 0.0, 0, none, none, np.zeros(0))

    @classmethod
    def unpack(cls, state: State, prefix: str = "") -> "Tuning":
        if f"{prefix}steps_done" not in state:
            tuning = cls.start(state["z"])
            if "variances" not in state:
                return tuning
            metric = replace(tuning.metric, scale=np.sqrt(state["variances"]))  # as format 1 held it
            return replace(tuning, metric=metric, step_size=float(state["step_size"]))
        own = {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
        metric = Gaussian(*(own[f"metric_{field.name}"] for field in fields(Gaussian)))
        history = (own[name] for name in ("positions", "gradients", "log_steps"))
        return cls(own["z"], metric, float(own["step_size"]), float(own["reach"]), int(own["steps_done"]), *history)

    def pack(self, prefix: str = "") -> State:
        arrays = vars(self) | {f"metric_{name}": value for name, value in vars(self.metric).items()}
        return {prefix + name: np.asarray(value) for name, value in arrays.items() if name != "metric"}


def _usual_step(size: int) -> float:
    """For a standard Gaussian."""
    return 1.3 * size**-0.25


def _window_ends(total: int) -> list[int]:
    """The metric is fitted at each but the last, which is the end of the tuning."""
    ends, last_fit = list[int](), int(_SHARE_FOR_THE_METRIC * total)
    while 2 * (end := _FIRST_WINDOW << len(ends)) <= last_fit:
        ends.append(end)
    return [*ends, *([last_fit] if last_fit >= _FIRST_WINDOW else []), total]


def _first_step(target: Target, y: np.ndarray, step: float, rng: np.random.Generator) -> float:
    """Shorten it fast, if the coordinates are far from white."""
    for _ in range(30):
        if Nuts(target, step, depth=1).run(np.array([y] * 3), 3, rng).statistics["acceptance_rate"].mean() > 0.05:
            break
        step /= 4
    return step


def _reach(metric: Gaussian, tuning: Tuning) -> float:
    """Half the draws choose the direction and half measure it, since among many some would be wide by chance.

    Draws of one chain are related, so among thousands of directions chance still finds one. There the gradient pulls
    back as in any white Gaussian, by as much as the draw is out. In a truly wide one, their mean product is only 1.
    """
    if len(tuning.positions) < 4:
        return 0.0
    draws, slopes = metric.whiten(tuning.positions), metric.spread_transposed(tuning.gradients)
    halves, slope_halves = (np.array_split(rows - rows.mean(axis=0), 2) for rows in (draws, slopes))
    directions = [np.linalg.svd(half, full_matrices=False)[2][0] for half in halves]
    out, slope = (np.concatenate([own[0] @ directions[1], own[1] @ directions[0]]) for own in (halves, slope_halves))
    variance = np.mean(out**2)
    is_chance = np.mean(-slope * out) > _PULL_OF_CHANCE * variance
    return float(_REACH * variance**0.5) if variance > _WIDE**2 and not is_chance else 0.0


def _fenced(nuts: Nuts, metric: Gaussian, y: np.ndarray, count: int, rng: np.random.Generator, fence: Fence) -> Orbits:
    here, log_share, kept = nuts.run(y, 1, rng, repeats=0), fence(metric.colour(y)), []
    for _ in range(count):
        orbit = nuts.run(here.positions, 1, rng)
        if -rng.exponential() < (proposed := fence(metric.colour(orbit.positions[0]))) - log_share:
            here, log_share = orbit, proposed
        kept.append((here.positions, here.gradients, orbit.statistics))
    return Orbits(*map(np.concatenate, zip(*kept, strict=True)))


def _within_window(
    target: Target, tuning: Tuning, count: int, accept: float, rng: np.random.Generator, fence: Fence | None
) -> Tuning:
    metric, step, adaptations = tuning.metric, tuning.step_size, tuning.log_steps.size
    target, y = whitened(target, metric), metric.whiten(tuning.z)
    depth = _EARLY_DEPTH if tuning.steps_done < 4 * _FIRST_WINDOW else MOST_DEPTH
    nuts = Nuts(
        target, step if adaptations else _first_step(target, y, step, rng), accept, adaptations, depth, tuning.reach
    )
    orbits = nuts.run(y, count, rng) if fence is None else _fenced(nuts, metric, y, count, rng, fence)
    kept = slice(-max(50, _MOST_NUMBERS_KEPT // y.size), None)
    positions = np.concatenate([tuning.positions, metric.colour(orbits.positions)])[kept]
    gradients = np.concatenate([tuning.gradients, metric.unwhiten_gradient(orbits.gradients)])[kept]
    log_steps = np.append(tuning.log_steps, np.log(orbits.statistics["step_size"]))
    return Tuning(
        positions[-1], metric, nuts.step, tuning.reach, tuning.steps_done + count, positions, gradients, log_steps
    )


def tune(
    target: Target,
    tuning: Tuning,
    count: int,
    total: int,
    accept: float,
    rng: np.random.Generator,
    fence: Fence | None = None,
) -> Tuning:
    """The next `count` of `total` steps, on a target in the frame's coordinates."""
    stop = tuning.steps_done + count
    for end in _window_ends(total):
        if tuning.steps_done >= min(end, stop):
            continue
        tuning = _within_window(target, tuning, min(end, stop) - tuning.steps_done, accept, rng, fence)
        if tuning.steps_done == end:
            metric, step = tuning.metric, float(np.exp(tuning.log_steps[tuning.log_steps.size // 3 :].mean()))
            if end < total:
                metric = fit_metric(tuning.positions, tuning.gradients, metric)
                step = max(step, _usual_step(tuning.z.size) / 3)
            reach = _reach(metric, tuning) if end < total else max(tuning.reach, _reach(metric, tuning))
            tuning = replace(Tuning.start(tuning.z), metric=metric, step_size=step, reach=reach, steps_done=end)
    return tuning
