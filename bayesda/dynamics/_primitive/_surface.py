"""The free surface, which is implicit, and the vertical flow that continuity leaves."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda._grids import GRAVITY
from bayesda.dynamics._primitive._basin import Basin
from bayesda.forward._equations._solve import solve


def rise_of_the_surface(basin: Basin, currents: list[Any], excess: Any, radiation: np.ndarray, dt: float) -> Any:
    """Over one backward-Euler step, in which the new slope acts on `currents` too.

    At an open side the `excess` over the outer sea's level drains at the rate `radiation`, as in Flather's condition.
    """
    sections = [faces.section.sum(axis=0) for faces in basin.faces]

    def imbalance(rise: Any, gain: Any) -> Any:
        spreading = basin.outflow([own * faces.slope(rise) for own, faces in zip(sections, basin.faces, strict=True)])
        return basin.area * (1 + dt * radiation) * rise - GRAVITY * dt**2 * spreading - gain

    transports = [(own * faces.section).sum(axis=0) for own, faces in zip(currents, basin.faces, strict=True)]
    gain = -dt * (basin.outflow(transports) + basin.area * radiation * excess)
    return solve(imbalance, np.zeros(basin.water.shape), gain)


def vertical_flow(basin: Basin, fluxes: list[Any], is_inner: np.ndarray) -> Any:
    """The speed upwards through the faces between the levels. Each layer takes its share of the surface's rise."""
    below = pt.cumsum(basin.outflow(fluxes), axis=0)
    share = np.cumsum(basin.thickness, axis=0)[:-1] / basin.depth
    return (share * below[-1] - below[:-1]) * (is_inner / basin.area)
