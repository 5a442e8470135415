"""The grid: Arakawa's C in the horizontal, and levels that follow the bottom, with the lowest first.

Every field has a value in each cell: a tracer at its centre, u on its east face, v on its north face, and vorticity
at its north-east corner. Neighbours wrap round, and masks close the sides that are walls.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda._grids import open_faces

X, Y = -1, -2


def _rolled(field: Any, axis: int, start: int) -> Any:
    after = (slice(None),) * (-1 - axis)
    library = np if isinstance(field, np.ndarray) else pt
    return library.concatenate([field[..., start:, *after], field[..., :start, *after]], axis=axis)


def ahead(field: Any, axis: int) -> Any:
    """The value to the east, or to the north."""
    return _rolled(field, axis, 1)


def behind(field: Any, axis: int) -> Any:
    return _rolled(field, axis, -1)


def mean_ahead(field: Any, axis: int) -> Any:
    return 0.5 * (field + ahead(field, axis))


def mean_behind(field: Any, axis: int) -> Any:
    return 0.5 * (field + behind(field, axis))


def rise_ahead(field: Any, axis: int) -> Any:
    return ahead(field, axis) - field


def rise_behind(field: Any, axis: int) -> Any:
    return field - behind(field, axis)


def from_both_faces(values: Any) -> Any:
    """For each layer, the sum of the values on the faces above and below it; those at the two ends are zero."""
    return pt.concatenate([values[:1], values[1:] + values[:-1], values[-1:]])


@dataclass(frozen=True)
class Faces:
    """The faces across one axis."""

    axis: int
    is_open: np.ndarray
    distance: np.ndarray  # between the centres on the two sides
    width: np.ndarray
    thickness: np.ndarray

    @property
    def section(self) -> np.ndarray:
        """Their areas; zero where they are closed."""
        return self.thickness * self.width * self.is_open

    def slope(self, field: Any) -> Any:
        return rise_ahead(field, self.axis) * (self.is_open / self.distance)


class Basin:
    def __init__(self, water: np.ndarray, dy: np.ndarray, dx: np.ndarray, edges: np.ndarray, wraps: list[bool]) -> None:
        self.water, self.area, self.edges = water, dy * dx, edges
        self.thickness, self.z = np.diff(edges, axis=0), (edges[1:] + edges[:-1]) / 2
        self.depth = self.thickness.sum(axis=0)
        self.east, self.north = (
            Faces(axis, open_faces(water, axis, wraps[axis]), *(mean_ahead(v, axis) for v in (*sizes, self.thickness)))
            for axis, sizes in ((X, (dx, dy)), (Y, (dy, dx)))
        )
        self.faces = self.east, self.north
        self.open_corner = self.east.is_open & ahead(self.east.is_open, Y) & self.north.is_open
        self.corner_area = mean_ahead(mean_ahead(self.area, X), Y)

    def outflow(self, fluxes: list[Any]) -> Any:
        """Of each cell, from what crosses the east and the north faces."""
        return rise_behind(fluxes[0], X) + rise_behind(fluxes[1], Y)

    def laplacian(self, field: Any) -> Any:
        return self.outflow([faces.slope(field) * faces.width for faces in self.faces]) * (1 / self.area)

    def divergence(self, u: Any, v: Any) -> Any:
        return self.outflow([u * self.east.width, v * self.north.width]) * (1 / self.area)

    def vorticity(self, u: Any, v: Any) -> Any:
        """It is zero at coasts, which are thus free-slip."""
        circulation = rise_ahead(v * self.north.distance, X) - rise_ahead(u * self.east.distance, Y)
        return circulation * (self.open_corner / self.corner_area)
