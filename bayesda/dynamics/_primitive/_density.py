"""Density and hydrostatic pressure, as departures from those of a sea at rest.

On levels that follow the bottom, a pressure gradient is a small difference of large terms. Leaving out the resting
profile, which has none, removes most of that error.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda._grids import GRAVITY
from bayesda.dynamics._primitive._basin import Basin, mean_ahead
from bayesda.ocean._seawater import expansion


class Seawater:
    """TEOS-10 about the resting profile, to second order in temperature; or linear, if α and β are given."""

    def __init__(self, z: np.ndarray, temperature: np.ndarray, salinity: np.ndarray, alpha: Any, beta: Any) -> None:
        self.temperature, self.salinity = temperature, salinity

        def at(warming: float) -> tuple[np.ndarray, np.ndarray]:
            return expansion(temperature + warming, salinity, z, np.array(45.0))

        self._alpha = at(0)[0] if alpha is None else alpha
        self._beta = at(0)[1] if beta is None else beta
        self._cabbeling = float(np.mean(at(1)[0][-1] - self._alpha[-1])) / 2 if alpha is None else 0.0

    def wave_speed(self, z: np.ndarray) -> np.ndarray:
        """Roughly that of the fastest internal wave in each column: the integral of N, over π."""
        rises = [np.diff(field, axis=0) for field in (self.temperature, self.salinity, z)]
        alpha, beta = (np.broadcast_to(own, z.shape)[1:] for own in (self._alpha, self._beta))
        return np.sqrt((GRAVITY * (alpha * rises[0] - beta * rises[1]) * rises[2]).clip(0)).sum(axis=0) / np.pi

    def heaviness(self, temperature: Any, salinity: Any) -> Any:
        """The density's departure, over the density."""
        warmth = temperature - self.temperature
        return self._beta * (salinity - self.salinity) - (self._alpha + self._cabbeling * warmth) * warmth


def pressure_force(basin: Basin, heaviness: Any, sea_level: Any) -> list[Any]:
    """The eastward and the northward acceleration, by the gradient at constant depth."""
    weight = heaviness * basin.thickness
    head = sea_level + pt.cumsum(weight[::-1], axis=0)[::-1] - 0.5 * weight
    return [-GRAVITY * (f.slope(head) + mean_ahead(heaviness, f.axis) * f.slope(basin.z)) for f in basin.faces]
