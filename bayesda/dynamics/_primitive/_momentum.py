"""The currents' advection, rotation and friction, in vector-invariant form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.dynamics._primitive._basin import Basin, Faces, X, Y, from_both_faces, mean_ahead, mean_behind, rise_behind
from bayesda.forward._diffusion import implicit_diffusion


@dataclass(frozen=True)
class Friction:
    viscosity: float  # m²/s, Laplacian
    smoothing: np.ndarray  # m⁴/s, biharmonic, in each cell
    wave_damping: np.ndarray  # m²/s, on the divergence alone
    drag: float  # m/s, at the bottom


def lateral_force(basin: Basin, friction: Friction, u: Any, v: Any, vorticity: Any, dt: float) -> list[Any]:
    """The gradient of the kinetic energy, and friction along the levels."""

    def along_the_levels(stretching: Any, turning: Any) -> list[Any]:
        return [
            basin.east.slope(stretching) - rise_behind(turning, Y) * (basin.east.is_open / basin.east.width),
            basin.north.slope(stretching) + rise_behind(turning, X) * (basin.north.is_open / basin.north.width),
        ]

    energy, divergence = 0.5 * (mean_behind(u**2, X) + mean_behind(v**2, Y)), basin.divergence(u, v)
    # A forward step of advection takes a viscosity of dt |u|² / 2 away, so that much is put back.
    stretching = (friction.viscosity + friction.wave_damping + dt * energy) * divergence - energy
    turning = (friction.viscosity + dt * 0.5 * (mean_ahead(u**2, Y) + mean_ahead(v**2, X))) * vorticity
    if friction.smoothing.any():
        curvature = along_the_levels(divergence, vorticity)
        stretching -= friction.smoothing * basin.divergence(*curvature)
        turning -= friction.smoothing * basin.vorticity(*curvature)
    return along_the_levels(stretching, turning)


def vortex_force(basin: Basin, faces: Faces, absolute_vorticity: Any, crossing: Any) -> Any:
    """On the current through `faces`, from the other one. Like the true force it does no work (Sadourny, 1975)."""
    other, sign = (basin.north, 1) if faces is basin.east else (basin.east, -1)
    potential = absolute_vorticity * (1 / mean_ahead(faces.thickness, other.axis))
    turned = potential * mean_ahead(crossing * other.section, faces.axis)
    return mean_behind(turned, other.axis) * (sign / faces.distance)


def stepped(faces: Faces, current: Any, force: Any, w: Any, stress: Any, mixing: Any, drag: float, dt: float) -> Any:
    """The current after its `force`, vertical advection, the wind's stress, the bottom's drag and vertical mixing."""
    w = mean_ahead(w, faces.axis)
    lifted = from_both_faces(w * (current[1:] - current[:-1])) * (0.5 / faces.thickness)
    moved = current + dt * (force - lifted)
    moved = moved[-1].inc(stress * (dt / faces.thickness[-1]))
    moved = moved[0].set(moved[0] * (1 / (1 + dt * drag / faces.thickness[0])))
    return implicit_diffusion(moved * faces.is_open, mixing + dt / 2 * w**2, faces.thickness, dt, axis=0)
