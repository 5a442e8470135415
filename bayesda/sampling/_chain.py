"""What all samplers share. A sampler is a function ``(chain, state, count, tuning, rng) -> Block``."""

import threading
from dataclasses import dataclass, field

import numpy as np

from bayesda.density._density import Density
from bayesda.variational._gaussian import Gaussian

# Everything that a chain remembers, as arrays, so that it can be stored and sent. "z" is its position.
State = dict[str, np.ndarray]


@dataclass(frozen=True)
class Chain:
    density: Density
    frame: Gaussian  # the chain moves in the coordinates that whiten this
    target_accept: float | None = None
    delayed_rejection: bool = False
    keep_adapting: bool = False
    # Set to end a block early, where the chain runs in this process.
    interrupted: threading.Event | None = field(default=None, compare=False)


@dataclass
class Block:
    state: State
    positions: np.ndarray  # whitened; none while tuning
    statistics: dict[str, np.ndarray]


def walk_statistics(rows: np.ndarray, step_name: str) -> dict[str, np.ndarray]:
    """The four rows that a compiled Metropolis loop fills, by name; the last is the size of its step."""
    lp, accepted, acceptance, step = rows
    return {"lp": lp, "accepted": accepted > 0, "acceptance_rate": acceptance, step_name: step}
