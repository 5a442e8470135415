"""Implicit diffusion along one axis."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.errors import InputError
from bayesda.forward._arguments import as_numbers, as_tensor
from bayesda.kernels._graphs import shape_of
from bayesda.kernels._tridiagonal import Pivots, Sweeps


def implicit_diffusion(values: Any, diffusivity: Any, spacing: Any, dt: Any, *, axis: int = -1) -> Variable:
    """One backward-Euler step of u_t = (K u_z)_z along an axis, with no flux through the ends.

    It is stable for any step, conserves the thickness-weighted sum, and costs time linear in the number of
    levels. Use it in the `step` of a `Discrete`, and add boundary fluxes and sources to `values` first.

    Parameters
    ----------
    values : tensor
        Cell averages, with n cells along `axis`. The other axes are independent columns.
    diffusivity : tensor or scalar
        K, not negative, on the n - 1 faces between the cells.
    spacing : float or array_like
        The thickness of each cell: one number, n numbers, or an array of the shape of `values`.
    dt : float
        The length of the step.
    axis : int
        Many columns are solved fastest with the levels first, at ``axis=0``.
    """
    values, diffusivity = as_tensor(values, "values"), as_tensor(diffusivity, "diffusivity")
    shape, given = shape_of(values), shape_of(diffusivity)
    if not -len(shape) <= axis < len(shape) or shape[axis] < 2:
        raise InputError(f"implicit_diffusion needs two or more levels on axis {axis}, but got shape {shape}.")
    axis %= len(shape)
    levels, given = shape[axis], (1,) * (len(shape) - len(given)) + given
    if given[axis] not in (1, levels - 1):
        raise InputError(
            f"{levels} cells have {levels - 1} faces between them, but the diffusivity has shape {given}. "
            "Give it on the faces, as the mean of each two neighbours."
        )
    thickness = as_numbers(spacing, "spacing")
    if thickness.shape not in ((), (levels,), shape) or (thickness <= 0).any():
        raise InputError(f"spacing must be one positive number, or one for each of the {levels} cells.")
    if thickness.shape == (levels,):
        thickness = thickness.reshape(-1, *[1] * (len(shape) - 1 - axis))
    thickness = np.broadcast_to(thickness, shape)
    distance = (np.delete(thickness, 0, axis) + np.delete(thickness, -1, axis)) / 2
    conductance = pt.specify_shape(diffusivity * (dt / distance), distance.shape).astype("float64")
    pivots = Pivots(axis)(pt.constant(thickness.copy()), conductance)
    return Sweeps(axis)(pt.specify_shape(values * thickness, shape), conductance, pivots)
