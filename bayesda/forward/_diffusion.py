"""Implicit diffusion along one axis, by a tridiagonal solve with its own derivatives."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import carray
from pytensor.graph import Variable

from bayesda.errors import InputError
from bayesda.forward._arguments import as_numbers, as_tensor
from bayesda.kernels._abi import OK, Shape, at, copy, helper, numba_kernel, record_type
from bayesda.kernels._graphs import shape_of
from bayesda.kernels._ops import Plan, Solver

_RECORD = record_type(columns=int, levels=int, thickness=int)


def implicit_diffusion(values: Any, diffusivity: Any, spacing: Any, dt: Any) -> Variable:
    """One backward-Euler step of u_t = (K u_z)_z along the last axis, with no flux through the ends.

    It is stable for any step, conserves the thickness-weighted sum, and costs time linear in the number of
    levels. Use it in the `step` of a `Discrete`, and add boundary fluxes and sources to `values` first.

    Parameters
    ----------
    values : tensor, shape (..., n)
        Cell averages. Leading axes are independent columns.
    diffusivity : tensor, shape (..., n - 1), or scalar
        K, not negative, on the faces between the cells.
    spacing : float or array_like, shape (n,)
        The thickness of each cell.
    dt : float
        The length of the step.
    """
    values, diffusivity = as_tensor(values, "values"), as_tensor(diffusivity, "diffusivity")
    shape, given = shape_of(values), shape_of(diffusivity)
    if not shape or shape[-1] < 2:
        raise InputError(f"implicit_diffusion needs two or more levels on the last axis, but got shape {shape}.")
    faces = (*shape[:-1], shape[-1] - 1)
    if given and given[-1] not in (1, faces[-1]):
        raise InputError(
            f"{shape[-1]} cells have {faces[-1]} faces between them, but the diffusivity has shape {given}. "
            "Give it on the faces: (K[..., 1:] + K[..., :-1]) / 2."
        )
    thickness = as_numbers(spacing, "spacing")
    if thickness.shape not in ((), shape[-1:]) or (thickness <= 0).any():
        raise InputError(f"spacing must be one positive number, or one for each of the {shape[-1]} cells.")
    thickness = np.broadcast_to(thickness, shape[-1:])
    conductance = pt.broadcast_to(dt * diffusivity / ((thickness[1:] + thickness[:-1]) / 2), faces)
    packed = pt.concatenate([(values * thickness).ravel(), conductance.ravel()])
    return _Tridiagonal(shape, thickness).apply(pt.specify_shape(packed, math.prod(shape) + math.prod(faces)))


class _Tridiagonal(Solver):
    """Solves (W + DᵀCD) y = r for u = (r, c), where D takes differences and W holds the thicknesses.

    The matrix A is symmetric, so dy = A⁻¹(dr - Dᵀ(dc ∘ Dy)), r_bar = A⁻¹ y_bar and c_bar = -(D r_bar) ∘ Dy.
    """

    label = "implicit_diffusion"

    def __init__(self, shape: Shape, thickness: np.ndarray) -> None:
        self.shape, self.thickness = shape, tuple(thickness)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Tridiagonal) and (self.shape, self.thickness) == (other.shape, other.thickness)

    def __hash__(self) -> int:
        return hash((self.shape, self.thickness))

    def static_shape(self, setting: Variable) -> Shape:
        return self.shape

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        levels = self.shape[-1]
        fields = {"columns": math.prod(self.shape[:-1]), "levels": levels, "thickness": np.array(self.thickness)}
        return Plan(
            self.shape,
            math.prod(self.shape),
            lambda: numba_kernel(_forward, _RECORD, levels, **fields),
            lambda: numba_kernel(_tangent, _RECORD, levels, **fields),
            lambda: numba_kernel(_adjoint, _RECORD, levels, **fields),
        )


@helper
def _solve(s: Any, ratios: Any, u: Any, y: Any) -> None:
    """Thomas's algorithm in place, for each column; it needs no pivots, as the diagonal dominates."""
    n, thickness = s.levels, at(s.thickness, 0)
    for column in range(s.columns):
        c, x = at(u, s.columns * n + column * (n - 1)), at(y, column * n)
        above, kept, carried = 0.0, 0.0, 0.0
        for k in range(n):
            below = c[k] if k < n - 1 else 0.0
            own = thickness[k] + above * kept
            scale = 1.0 / (own + below)
            ratios[k], kept = below * scale, own * scale
            carried = x[k] = (x[k] + above * carried) * scale
            above = below
        for k in range(n - 2, -1, -1):
            x[k] += ratios[k] * x[k + 1]


def _forward(self: Any, work: Any, u: Any, y: Any, tape: Any) -> int:
    s = carray(self, 1, _RECORD)[0]
    copy(y, u, s.columns * s.levels)
    _solve(s, work, u, y)
    copy(tape, y, s.columns * s.levels)
    return OK


def _tangent(self: Any, work: Any, u: Any, y: Any, du: Any, dy: Any) -> int:
    s = carray(self, 1, _RECORD)[0]
    n, dc = s.levels, at(du, s.columns * s.levels)
    copy(dy, du, s.columns * n)
    for column in range(s.columns):
        for k in range(column * n, column * n + n - 1):
            flux = dc[k - column] * (y[k + 1] - y[k])
            dy[k] += flux
            dy[k + 1] -= flux
    _solve(s, work, u, dy)
    return OK


def _adjoint(self: Any, work: Any, u: Any, y: Any, y_bar: Any, u_bar: Any) -> int:
    s = carray(self, 1, _RECORD)[0]
    n, c_bar = s.levels, at(u_bar, s.columns * s.levels)
    copy(u_bar, y_bar, s.columns * n)
    _solve(s, work, u, u_bar)
    for column in range(s.columns):
        for k in range(column * n, column * n + n - 1):
            c_bar[k - column] = (u_bar[k] - u_bar[k + 1]) * (y[k + 1] - y[k])
    return OK
