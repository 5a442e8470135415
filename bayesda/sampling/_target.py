"""The log density in whitened coordinates, as a kernel. The whitening is data, so nothing compiles again."""

from typing import Any

import numba
import numpy as np
from numba import carray

from bayesda.density._density import Density
from bayesda.kernels._abi import NOT_FINITE, RAISED, Kernel, all_finite, at, floats, invoke, numba_kernel, record_type
from bayesda.kernels._callbacks import poll
from bayesda.variational._gaussian import Gaussian

_RECORD = record_type(
    density=int, data=int, size=int, values=int, rank=int, mean=int, scale=int, vectors=int, stretch=int
)


@numba.njit(fastmath={"reassoc", "contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _mix(s: Any, source: Any, target: Any) -> None:
    """target = source + Vᵀ ((stretch - 1) ∘ V source), reading each row of V while it is in cache."""
    n, stretch = s.size, at(s.stretch, 0)
    for i in range(n):
        target[i] = source[i]
    for k in range(s.rank):
        row, weight = at(s.vectors, k * n), 0.0
        for i in range(n):
            weight += row[i] * source[i]
        weight *= stretch[k] - 1
        for i in range(n):
            target[i] += weight * row[i]


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _colour(s: Any, z: Any, x: Any) -> None:
    _mix(s, z, x)
    mean, scale = at(s.mean, 0), at(s.scale, 0)
    for i in range(s.size):
        x[i] = mean[i] + scale[i] * x[i]


def _value(self: Any, work: Any, z: Any, logp: Any) -> int:
    s = carray(self, 1, _RECORD)[0]
    if poll():
        return RAISED
    values = at(work, 2 * s.size)
    _colour(s, z, work)
    status = invoke(s.density, (at(values, s.values), work, s.data, values))
    logp[0] = values[0] if status == 0 and values[0] < np.inf else -np.inf
    return status


def _value_and_gradient(self: Any, work: Any, z: Any, logp: Any, gradient: Any) -> int:
    s = carray(self, 1, _RECORD)[0]
    if poll():
        return RAISED
    x_bar, values, scale = at(work, s.size), at(work, 2 * s.size), at(s.scale, 0)
    _colour(s, z, work)
    status = invoke(s.density, (at(values, s.values), work, s.data, values, x_bar))
    for i in range(s.size):
        x_bar[i] *= scale[i]
    _mix(s, x_bar, gradient)
    logp[0] = values[0]
    return status if abs(values[0]) < np.inf and all_finite(gradient, s.size) else status | NOT_FINITE


def whitened(density: Density, frame: Gaussian, gradient: bool) -> Kernel:
    """``(z, logp)``, which gives -inf on failure, or ``(z, logp, gradient)``, which returns a status."""
    function = density.gradient_kernel if gradient else density.value_kernel
    return numba_kernel(
        _value_and_gradient if gradient else _value,
        _RECORD,
        2 * density.size + function.size(0) + function.kernel.work_size,
        density=function.kernel,
        data=density.flat_data,
        size=density.size,
        values=function.size(0),
        rank=len(frame.vectors),
        **{name: floats(getattr(frame, name)) for name in ("mean", "scale", "vectors", "stretch")},
    )
