"""What a sampler is given, what it returns, and how it declares itself."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from bayesda.density._density import Density
from bayesda.density._target import Target
from bayesda.sampling._bends import Bent
from bayesda.sampling._following import Following
from bayesda.sampling._transport import Transport
from bayesda.sampling._whitening import whitened
from bayesda.variational._gaussian import Gaussian

# Everything that a chain remembers, as arrays, so that it can be stored and sent. At first it is the position, "z".
State = dict[str, np.ndarray]

# Coordinates in which the posterior, or one mode of it, is roughly a standard Gaussian.
Frame = Gaussian | Bent | Transport | Following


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

    def moves(self, state: State, positions: np.ndarray, statistics: dict[str, np.ndarray], tuning: bool) -> "Moves":
        """From every step's position in the frame, and its statistics."""
        kept = slice(0) if tuning else slice(self.thin - 1, None, self.thin)
        return Moves(state, self.frame.colour(positions[kept]), {name: v[kept] for name, v in statistics.items()})


@dataclass
class Moves:
    """What a sampler made of one block's steps."""

    state: State
    points: np.ndarray  # of the flat vector, once thinned; not read while tuning
    statistics: dict[str, np.ndarray]


def _steps_of_a_walk(density: Density) -> int:
    return int(np.clip(2e6 // density.size, 10, 2000))


@dataclass(frozen=True)
class Sampler:
    """``advance(chain, state, count, tuning, rng)`` takes `count` steps. It must not change `state` in place."""

    advance: Callable[[Chain, State, int, bool, np.random.Generator], Moves]
    draws: int  # by default, as is `tune`
    tune: int
    tune_is_fixed: bool = False
    needs_gradient: bool = True
    jumps: bool = False  # between modes; if so, `Chain.modes` holds them all
    start: Literal["frames", "minimum", "prior"] = "frames"  # what is found for it first; "prior" draws in one block
    block: Callable[[Density], int] = _steps_of_a_walk  # steps enough to hide a block's overhead
    require: Callable[[Density], None] = lambda density: None  # raises if it cannot take the model
    why_approximate: Callable[[Density, Frame], str | None] = lambda density, frame: None
    findings: Callable[[dict[str, np.ndarray]], dict[str, Any]] = lambda statistics: {}  # for the result's attributes


def walk_statistics(rows: np.ndarray, step_name: str) -> dict[str, np.ndarray]:
    """The four rows that a compiled Metropolis loop fills, by name; the last is the size of its step."""
    lp, accepted, acceptance, step = rows
    return {"lp": lp, "accepted": accepted > 0, "acceptance_rate": acceptance, step_name: step}
