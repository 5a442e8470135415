"""Moves between modes, which give each its right weight.

The chain has a label as well as a point. Its target is π(x) r_k(x), where r_k is mode k's share at x in a mixture of
heavy-tailed versions of the modes' Gaussians (Pompe, Holmes and Łatuszyński). NUTS moves x in the label's coordinates.
A jump keeps those coordinates and changes the label, which carries x to the like place in another mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesda.density._density import Density
from bayesda.sampling._chain import Frame
from bayesda.sampling._orbit import STATISTICS, Nuts
from bayesda.variational._gaussian import Gaussian

_DEGREES_OF_FREEDOM = 10


@dataclass(frozen=True)
class Mode:
    frame: Frame
    metric: Gaussian
    nuts: Nuts

    def colour(self, y: np.ndarray) -> np.ndarray:
        return self.frame.colour(self.metric.colour(y))


@dataclass(frozen=True)
class Walk:
    points: np.ndarray
    statistics: dict[str, np.ndarray]
    mode: int  # at the end, with the position in that mode's frame
    z: np.ndarray


@dataclass(frozen=True)
class _Place:
    """A point as every mode sees it."""

    x: np.ndarray
    in_frames: np.ndarray
    log_volumes: np.ndarray
    log_shares: np.ndarray


@dataclass(frozen=True)
class Territories:
    frames: Sequence[Frame]
    weights: Sequence[float]  # Laplace's; the chain's own do not depend on them

    def place(self, x: np.ndarray) -> _Place:
        in_frames = np.array([frame.whiten(x) for frame in self.frames])
        log_volumes = np.array([frame.log_volume_at(x) for frame in self.frames])
        tails = (_DEGREES_OF_FREEDOM + x.size) / 2 * np.log1p((in_frames**2).sum(axis=1) / _DEGREES_OF_FREEDOM)
        claims = np.log(self.weights) - log_volumes - tails
        return _Place(x, in_frames, log_volumes, claims - np.logaddexp.reduce(claims))

    def log_share(self, label: int, z: np.ndarray) -> float:
        return self.place(self.frames[label].colour(z)).log_shares[label]


def _pick(chances: np.ndarray, rng: np.random.Generator) -> int:
    return int(np.searchsorted(chances.cumsum(), rng.random() * chances.sum()))


def _jump(
    modes: Sequence[Mode],
    territories: Territories,
    density: Density,
    here: _Place,
    label: int,
    rng: np.random.Generator,
) -> tuple[_Place, int]:
    """A mode may propose itself, or two equal ones would only take turns."""
    chances = np.sqrt(territories.weights)
    if (other := _pick(chances, rng)) == label:
        return here, label
    x = modes[other].colour(modes[label].metric.whiten(here.in_frames[label]) * (1 if rng.random() < 0.5 else -1))
    before, after = density.logp(np.array([here.x, x]))
    if after == -np.inf:
        return here, label

    def log_flow(place: _Place, k: int) -> float:
        return place.log_shares[k] + place.log_volumes[k] + modes[k].metric.log_volume - np.log(chances[k])

    there = territories.place(x)
    ratio = after + log_flow(there, other) - before - log_flow(here, label)
    return (there, other) if -rng.exponential() < ratio else (here, label)


def _by_name(rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: rows[name].copy() for name in STATISTICS.names or ()}


def walk_among(
    modes: Sequence[Mode],
    territories: Territories,
    density: Density,
    label: int,
    z: np.ndarray,
    count: int,
    thin: int,
    rng: np.random.Generator,
) -> Walk:
    """`count` draws, each `thin` steps after the last."""
    if len(modes) == 1:
        orbits = modes[0].nuts.run(modes[0].metric.whiten(z), count, rng, thin)
        last = modes[0].metric.colour(orbits.positions[-1])
        return Walk(modes[0].colour(orbits.positions), _by_name(orbits.statistics), 0, last)
    here = territories.place(modes[label].frame.colour(z))
    points, rows, labels = np.empty((count, z.size)), np.zeros((count, thin), STATISTICS), np.empty(count, np.int64)
    for draw in range(count):
        for step in range(thin):
            here, label = _jump(modes, territories, density, here, label, rng)
            orbit = modes[label].nuts.run(modes[label].metric.whiten(here.in_frames[label]), 1, rng)
            rows[draw, step], there = orbit.statistics[0], territories.place(modes[label].colour(orbit.positions[0]))
            if -rng.exponential() < there.log_shares[label] - here.log_shares[label]:
                here = there
            label = _pick(np.exp(here.log_shares), rng)
        points[draw], labels[draw] = here.x, label
    whole = {"diverging": rows["diverging"].any(axis=1), "n_steps": rows["n_steps"].sum(axis=1)}
    statistics = _by_name(rows[:, -1]) | whole | {"lp": density.logp(points), "mode": labels}
    return Walk(points, statistics, label, here.in_frames[label])
