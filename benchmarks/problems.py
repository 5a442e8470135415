"""Problems that several benchmarks share."""

from collections.abc import Callable
from typing import Any

import numpy as np

import bayesda as bd
from benchmarks.measure import value_and_gradient


def sea(side: int) -> tuple[bd.dynamics.ShallowWater, np.ndarray]:
    """A closed basin with an island, and a state."""
    water = np.ones((side, side), bool)
    water[side // 3 : side // 2, side // 3 : side // 2] = False
    system = bd.dynamics.ShallowWater(water, 1.0, depth=1.0, gravity=1.0, coriolis=0.1, dt=0.2)
    return system, 0.01 * np.random.default_rng(0).normal(size=(3, side, side))


def sea_gradient(side: int, steps: int) -> Callable[[], Any]:
    system, state = sea(side)
    return value_and_gradient(lambda x: 0.5 * (system(x, [0.2 * steps], t0=0) ** 2).sum(), state)
