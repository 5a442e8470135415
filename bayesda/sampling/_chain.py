"""What all samplers share. A sampler is a function ``(chain, state, count, tuning, rng) -> Block``."""

from dataclasses import dataclass, field

import numpy as np

from bayesda.density._density import Density
from bayesda.density._target import Target
from bayesda.sampling._bends import Bent
from bayesda.sampling._transport import Transport
from bayesda.sampling._whitening import whitened
from bayesda.variational._gaussian import Gaussian

# Everything that a chain remembers, as arrays, so that it can be stored and sent. At first it is the position, "z".
State = dict[str, np.ndarray]

# Coordinates in which the posterior, or one mode of it, is roughly a standard Gaussian.
Frame = Gaussian | Bent | Transport
LIGHT = 0.03  # a mode with less weight than this starts no chain, and gets less tuning


def in_frame(target: Target, frame: Frame) -> Target:
    return whitened(target, frame) if isinstance(frame, Gaussian) else frame.whitened(target)


@dataclass(frozen=True)
class Chain:
    density: Density
    frame: Frame  # the one that it starts in
    target_accept: float | None = None
    delayed_rejection: bool = False
    keep_adapting: bool = False
    tune: int = 0
    draws: int = 0
    thin: int = 1
    modes: list[Frame] = field(default_factory=list)  # all the frames, if it may move between them
    weights: list[float] = field(default_factory=list)

    def target(self, gradient: bool) -> Target:
        return in_frame(Target.of(self.density, gradient), self.frame)

    def block(self, state: State, positions: np.ndarray, statistics: dict[str, np.ndarray], tuning: bool) -> "Block":
        """From every step's position in the frame, and its statistics."""
        kept = slice(0) if tuning else slice(self.thin - 1, None, self.thin)
        return Block(state, self.frame.colour(positions[kept]), {name: v[kept] for name, v in statistics.items()})


@dataclass
class Block:
    state: State
    points: np.ndarray  # of the flat vector, once thinned; not read while tuning
    statistics: dict[str, np.ndarray]


def walk_statistics(rows: np.ndarray, step_name: str) -> dict[str, np.ndarray]:
    """The four rows that a compiled Metropolis loop fills, by name; the last is the size of its step."""
    lp, accepted, acceptance, step = rows
    return {"lp": lp, "accepted": accepted > 0, "acceptance_rate": acceptance, step_name: step}
