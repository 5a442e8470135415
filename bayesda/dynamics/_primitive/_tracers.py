"""Temperature and salinity, carried and mixed so that their totals are kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.dynamics._primitive._basin import Basin, behind, from_both_faces, rise_ahead
from bayesda.forward._diffusion import implicit_diffusion


@dataclass(frozen=True)
class Flow:
    currents: list[Any]
    fluxes: list[Any]  # of volume
    w: Any
    stretch: Any  # of each column over its depth at rest, at the step's end


@dataclass(frozen=True)
class Stirring:
    diffusivity: float  # m²/s, Laplacian
    smoothing: np.ndarray  # m⁴/s, biharmonic, in each cell


def _advection(basin: Basin, flow: Flow, tracer: Any, dt: float) -> Any:
    """What each cell loses, by Lax and Wendroff's fluxes, less what a uniform tracer would."""
    loss = from_both_faces(flow.w * (tracer[1:] - tracer[:-1])) * (0.5 * basin.area)
    for faces, current, flux in zip(basin.faces, flow.currents, flow.fluxes, strict=True):
        carried, courant = 0.5 * flux * rise_ahead(tracer, faces.axis), current * (dt / faces.distance)
        loss += carried * (1 - courant) + behind(carried * (1 + courant), faces.axis)
    return loss


def _stirred(basin: Basin, stirring: Stirring, departure: Any) -> Any:
    """What each cell gains. Only the departure from rest is mixed, as the levels cut across the resting layers."""
    driver = stirring.diffusivity * departure
    if stirring.smoothing.any():
        driver -= stirring.smoothing * basin.laplacian(departure)
    return basin.outflow([faces.slope(driver) * faces.section for faces in basin.faces])


def carried(
    basin: Basin, flow: Flow, stirring: Stirring, tracer: Any, rest: np.ndarray, influx: Any, mixing: Any, dt: float
) -> Any:
    """The tracer one step on. `influx` comes through the surface."""
    gain = _stirred(basin, stirring, tracer - rest) - _advection(basin, flow, tracer, dt)
    gain = gain[-1].inc(influx * basin.area)
    moved = tracer + gain * (dt / basin.thickness) * (1 / (basin.area * flow.stretch))
    # The second term is Lax and Wendroff's for the vertical. Being implicit, it is stable in the thinnest layers.
    return implicit_diffusion(moved, mixing + dt / 2 * flow.w**2, basin.thickness, dt, axis=0)
