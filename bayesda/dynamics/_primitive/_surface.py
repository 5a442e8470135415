"""The free surface, which is implicit, and the vertical flow that continuity leaves."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda._grids import GRAVITY
from bayesda.dynamics._primitive._basin import Basin
from bayesda.forward._equations._solve import solve


def column_outflow(basin: Basin, currents: list[Any]) -> Any:
    return basin.outflow([(own * faces.section).sum(axis=0) for own, faces in zip(currents, basin.faces, strict=True)])


def rise_of_the_surface(basin: Basin, currents: list[Any], supply: Any, radiation: np.ndarray, dt: float) -> Any:
    """Over one backward-Euler step, in which the new slope acts on `currents` too.

    The cells of an open side get a `supply` of water from outside, which falls as they rise, at the rate `radiation`.
    """
    sections = [faces.section.sum(axis=0) for faces in basin.faces]

    def imbalance(rise: Any, gain: Any) -> Any:
        spreading = basin.outflow([own * faces.slope(rise) for own, faces in zip(sections, basin.faces, strict=True)])
        return basin.area * (1 + dt * radiation) * rise - GRAVITY * dt**2 * spreading - gain

    gain = dt * (supply - column_outflow(basin, currents))
    return solve(imbalance, np.zeros(basin.water.shape), gain)


def vertical_flow(basin: Basin, fluxes: list[Any], is_inner: np.ndarray) -> Any:
    """The speed upwards through the faces between the levels. Each layer takes its share of the surface's rise."""
    below = pt.cumsum(basin.outflow(fluxes), axis=0)
    share = np.cumsum(basin.thickness, axis=0)[:-1] / basin.depth
    return (share * below[-1] - below[:-1]) * (is_inner / basin.area)
