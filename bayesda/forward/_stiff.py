"""One step of the L-stable, five-stage, fourth-order SDIRK scheme of Hairer and Wanner.

With z_i = h f(X_i), stage i solves X_i = B_i + γ z_i, where B_i = x + Σ_{j<i} a_ij z_j, and x_new = X_5.
Newton's method runs almost to rounding, so the implicit function theorem gives the derivative of what was
computed: (I - hγJ) dX_i = dB_i + hγ f_p dp, and its transpose.
"""

from typing import Any

import numpy as np
from numba import carray

from bayesda.errors import InputError
from bayesda.forward._steps import Step
from bayesda.forward._tendency import Tendency
from bayesda.kernels._abi import (
    NOT_FINITE,
    OK,
    Kernel,
    at,
    copy,
    fill,
    helper,
    invoke,
    numba_kernel,
    record_type,
)
from bayesda.kernels._machine import compile_procedure

_GAMMA, _STAGES = 1 / 4, 5
_A = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_C = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])
_ERROR = _A[-1] - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
_NEWTON_TOLERANCE = 1e-12
_ROUNDING_FLOOR = 1e-9  # a correction this small that no longer shrinks is rounding error
_LARGEST_STATE = 4000

_RECORD = record_type(size=int, function_kernel=int, jacobian=int, atol=float, iterations=int, reuse_below=float)

# The work space: the matrix, then vectors of the state's size in this order, the time, and the callee's.
_PIVOTS, _UNIT, _BASE, _RESULT, _SPARE, _Z, _TIME = 0, 1, 2, 3, 4, 5, 5 + _STAGES


@helper
def _vector(work: Any, n: int, number: int) -> Any:
    return at(work, n * (n + number))


@helper
def _set_time(work: Any, n: int, clock: Any, stage: int) -> Any:
    time = _vector(work, n, _TIME)
    time[0] = clock[1] if _C[stage] == 1 else clock[0] + _C[stage] * (clock[1] - clock[0])
    return time


@helper
def _factorise(s: Any, work: Any, scale: float, where: Any, p: Any, x: Any) -> int:
    """LU of (I - scale J)ᵀ with row pivots. Zeros are skipped, so a banded matrix costs n² and not n³."""
    n, time = s.size, _vector(work, s.size, _TIME)
    unit, pivots = _vector(work, n, _UNIT), _vector(work, n, _PIVOTS)
    fill(unit, 0.0, n)
    for j in range(n):
        unit[j] = -scale
        status = invoke(s.jacobian, (at(time, 1), time, where, p, x, unit, at(work, j * n)))
        if status:
            return status
        unit[j] = 0.0
        work[j * n + j] += 1.0
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(work[i * n + k]) > abs(work[best * n + k]):
                best = i
        pivots[k] = best
        if best != k:
            for j in range(n):
                work[k * n + j], work[best * n + j] = work[best * n + j], work[k * n + j]
        work[k * n + k] = 1.0 / work[k * n + k]
        for i in range(k + 1, n):
            if work[i * n + k] != 0.0:
                factor = work[i * n + k] = work[i * n + k] * work[k * n + k]
                for j in range(k + 1, n):
                    work[i * n + j] -= factor * work[k * n + j]
    return OK


@helper
def _solve_transposed(lu: Any, n: int, b: Any) -> None:
    pivots = _vector(lu, n, _PIVOTS)
    for k in range(n):
        b[k], b[int(pivots[k])] = b[int(pivots[k])], b[k]
    for i in range(n):
        for j in range(i):
            b[i] -= lu[i * n + j] * b[j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            b[i] -= lu[i * n + j] * b[j]
        b[i] *= lu[i * n + i]


@helper
def _solve(lu: Any, n: int, b: Any) -> None:
    pivots = _vector(lu, n, _PIVOTS)
    for i in range(n):
        value = b[i] = b[i] * lu[i * n + i]
        for j in range(i + 1, n):
            b[j] -= lu[i * n + j] * value
    for i in range(n - 1, -1, -1):
        value = b[i]
        for j in range(i):
            b[j] -= lu[i * n + j] * value
    for k in range(n - 1, -1, -1):
        b[k], b[int(pivots[k])] = b[int(pivots[k])], b[k]


@helper
def _stage_base(work: Any, n: int, x: Any, stage: int) -> Any:
    base, z = _vector(work, n, _BASE), _vector(work, n, _Z)
    copy(base, x, n)
    for j in range(stage):
        for k in range(n):
            base[k] += _A[stage, j] * z[j * n + k]
    return base


@helper
def _newton(s: Any, work: Any, scale: float, where: Any, p: Any, x: Any, stale: bool) -> int:
    """Solve X = B + scale f(X) in place, renewing the matrix whenever convergence is slow."""
    n, time = s.size, _vector(work, s.size, _TIME)
    base, change = _vector(work, n, _BASE), _vector(work, n, _RESULT)
    previous = np.inf
    for _ in range(s.iterations):
        status = _factorise(s, work, scale, where, p, x) if stale else OK
        status |= invoke(s.function_kernel, (at(time, 1), time, where, p, x, change))
        if status:
            return status
        for k in range(n):
            change[k] = base[k] + scale * change[k] - x[k]
        _solve(work, n, change)
        size = 0.0
        for k in range(n):
            x[k] += change[k]
            if not abs(x[k]) < np.inf:
                return NOT_FINITE
            size = max(size, abs(change[k]) / (abs(x[k]) + abs(base[k]) + s.atol))
        if size < _NEWTON_TOLERANCE or (size < _ROUNDING_FLOOR and size > 0.5 * previous):
            return OK
        stale, previous = size > min(0.05 * previous, s.reuse_below), size
    return NOT_FINITE


def _advance(self: Any, work: Any, clock: Any, where: Any, p: Any, stages: Any, x_new: Any, error: Any) -> int:
    s = carray(self, 1, _RECORD)[0]
    n, z = s.size, _vector(work, s.size, _Z)
    fill(error, 0.0, n)
    for i in range(_STAGES):
        _set_time(work, n, clock, i)
        base, stage = _stage_base(work, n, stages, i), at(stages, (i + 1) * n)
        copy(stage, at(stages, i * n), n)
        status = _newton(s, work, _GAMMA * (clock[1] - clock[0]), where, p, stage, i == 0)
        if status:
            return status
        for k in range(n):
            z[i * n + k] = (stage[k] - base[k]) / _GAMMA
            error[k] += _ERROR[i] * z[i * n + k]
    copy(x_new, at(stages, _STAGES * n), n)
    _solve(work, n, error)  # keeps the estimate bounded for the stiff components
    return OK


def _tangent(self: Any, work: Any, clock: Any, where: Any, p: Any, stages: Any, dp: Any, dx: Any) -> int:
    s = carray(self, 1, _RECORD)[0]
    n, scale, status = s.size, _GAMMA * (clock[1] - clock[0]), 0
    dz, result, zero = _vector(work, n, _Z), _vector(work, n, _RESULT), _vector(work, n, _SPARE)
    fill(zero, 0.0, n)
    for i in range(_STAGES):
        time, stage, base = _set_time(work, n, clock, i), at(stages, (i + 1) * n), _stage_base(work, n, dx, i)
        status |= _factorise(s, work, scale, where, p, stage)
        status |= invoke(s.function_kernel, (at(time, 1), time, where, p, stage, dp, zero, result))
        for k in range(n):
            result[k] = base[k] + scale * result[k]
        _solve(work, n, result)
        for k in range(n):
            dz[i * n + k] = (result[k] - base[k]) / _GAMMA
    copy(dx, result, n)
    return status


def _adjoint(self: Any, work: Any, clock: Any, where: Any, p: Any, stages: Any, p_bar: Any, x_bar: Any) -> int:
    s = carray(self, 1, _RECORD)[0]
    n, scale, status = s.size, _GAMMA * (clock[1] - clock[0]), 0
    z_bar, multiplier, unused = _vector(work, n, _Z), _vector(work, n, _RESULT), _vector(work, n, _SPARE)
    fill(z_bar, 0.0, _STAGES * n)
    for i in range(_STAGES - 1, -1, -1):
        time, stage = _set_time(work, n, clock, i), at(stages, (i + 1) * n)
        status |= _factorise(s, work, scale, where, p, stage)
        for k in range(n):
            multiplier[k] = z_bar[i * n + k] / _GAMMA
            if i == _STAGES - 1:
                multiplier[k], x_bar[k] = x_bar[k], 0.0
        _solve_transposed(work, n, multiplier)
        for k in range(n):
            base_bar = multiplier[k] - z_bar[i * n + k] / _GAMMA
            x_bar[k] += base_bar
            for j in range(i):
                z_bar[j * n + k] += _A[i, j] * base_bar
            multiplier[k] *= scale
        status |= invoke(s.function_kernel, (at(time, 1), time, where, p, stage, multiplier, unused, p_bar))
    return status


class StiffStep(Step):
    width = _STAGES + 1

    def __init__(self, tendency: Tendency, atol: float, adaptive: bool) -> None:
        super().__init__(tendency)
        if tendency.trace.size > _LARGEST_STATE:
            raise InputError(
                f"The stiff scheme holds a dense Jacobian, and takes at most {_LARGEST_STATE} state variables; "
                f"this has {tendency.trace.size}. For diffusion, use dynamics.implicit_diffusion in a Discrete."
            )
        self.atol, self.error_order = atol, 4 if adaptive else 0

    def build(self, kind: str) -> Kernel:
        n = self.tendency.trace.size
        function = compile_procedure(getattr(self.tendency, "value" if kind == "advance" else kind))
        jacobian = compile_procedure(self.tendency.state_tangent)
        drivers: dict[str, Any] = {"advance": _advance, "tangent": _tangent, "adjoint": _adjoint}
        return numba_kernel(
            drivers[kind],
            _RECORD,
            n * (n + _TIME) + 1 + max(function.work_size, jacobian.work_size),
            size=n,
            function_kernel=function,
            jacobian=jacobian,
            atol=self.atol,
            # A fixed step has no shorter one to try, so it takes more iterations, and safer ones.
            iterations=15 if self.error_order else 100,
            reuse_below=0.5 if self.error_order else 1e-3,
        )
