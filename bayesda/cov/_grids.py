"""Grid arguments, and differences on a C-grid as sparse matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from bayesda._checks import finite, numbers
from bayesda._grids import aligned, open_faces, water_mask
from bayesda.errors import InputError


def per_axis(value: Any, axes: int, what: str) -> list[Any]:
    """One value for all axes, or a sequence with one for each."""
    listed = isinstance(value, tuple | list) or np.ndim(value) == 1
    if not listed or (axes == 1 and len(value) != 1 and what == "spacing"):
        return [value] * axes
    if len(value) != axes:
        raise InputError(
            f"{what} must be one value, or a tuple with one for each of the {axes} axes; got {len(value)}."
        )
    return list(value)


def spacings_on(mask: Any, spacing: Any) -> list[np.ndarray]:
    """For each axis, the size of every cell along it; 1 on land, whatever was given there."""
    water, result = water_mask(mask), []
    for axis, given in enumerate(per_axis(spacing, water.ndim, "spacing")):
        sizes = numbers(aligned(given, mask, "spacing and mask"), "spacing")
        sizes = sizes.reshape((-1,) + (1,) * (water.ndim - 1 - axis)) if sizes.ndim == 1 else sizes
        try:
            sizes = np.where(water, np.broadcast_to(sizes, water.shape), 1.0)
        except ValueError:
            raise InputError(
                f"The spacing of axis {axis} has shape {np.shape(given)}, which does not fit a mask of shape "
                f"{water.shape}. A spacing in x that varies by row has shape (ny, 1)."
            ) from None
        if not ((sizes > 0) & (sizes < np.inf)).all():
            raise InputError("spacing must be positive and finite on water, but is NaN, zero or negative somewhere.")
        result.append(sizes)
    return result


def by_row(value: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    """One number, one for each row, or one for each cell of a level, spread over a field of `shape`."""
    values = finite(value, what)
    if values.shape not in ((), (1,), shape[-2:-1], (shape[-2], 1), shape[-2:]):
        raise InputError(f"{what} must be one number, or one for each of the {shape[-2]} rows.")
    return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)


def diagonal(values: Any, shape: tuple[int, ...]) -> sparse.dia_array:
    return sparse.diags_array(np.broadcast_to(values, shape).ravel().astype(float))


def neighbour(shape: tuple[int, ...], axis: int, step: int) -> sparse.csr_array:
    """Gives each cell the value `step` cells further along `axis`, wrapping round."""
    cells = np.roll(np.arange(np.prod(shape)).reshape(shape), -step, axis).ravel()
    return sparse.csr_array((np.ones(cells.size), cells, np.arange(cells.size + 1)), shape=(cells.size, cells.size))


class CGrid:
    """Operators between cell centres, east faces (axis -1) and north faces (axis -2); zero on closed faces."""

    def __init__(
        self, water: np.ndarray, dy: np.ndarray, dx: np.ndarray, periodic: Sequence[bool] = (False, False)
    ) -> None:
        self.shape, self.identity = water.shape, diagonal(1, water.shape)
        self.open, self.distance = {}, {}
        for axis, size, wraps in zip((-2, -1), (dy, dx), periodic, strict=True):
            self.open[axis] = open_faces(water, axis, wraps)
            self.distance[axis] = self.on_faces(np.broadcast_to(size, water.shape), axis)

    @staticmethod
    def on_faces(values: np.ndarray, axis: int) -> np.ndarray:
        return (values + np.roll(values, -1, axis)) / 2

    def gradient(self, axis: int) -> sparse.csr_array:
        """From centres to the faces across `axis`."""
        return diagonal(self.open[axis] / self.distance[axis], self.shape) @ (
            neighbour(self.shape, axis, 1) - self.identity
        )

    def mean(self, axis: int) -> sparse.csr_array:
        """From centres to the faces across `axis`."""
        return diagonal(self.open[axis] / 2, self.shape) @ (neighbour(self.shape, axis, 1) + self.identity)

    def crossed(self, axis: int) -> sparse.csr_array:
        """From the faces across the other axis to those across `axis`: the mean of the open ones of four."""
        other = -3 - axis
        total = (
            self.mean(axis)
            @ (self.identity + neighbour(self.shape, other, -1))
            @ diagonal(self.open[other], self.shape)
        )
        return diagonal(1 / np.maximum(total.sum(axis=1), 0.5).reshape(self.shape), self.shape) @ total
