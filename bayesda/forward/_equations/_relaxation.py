"""The derivative of a steady state.

A run stops when its state is at rest, but its tangent may not be, above all if it began at rest. So the tangent is
carried on by implicit Euler steps of length 1/σ about that state: dx ← (σ - J)⁻¹ (σ dx + f_p dp). They leave what is
conserved as it is, where J⁻¹ would not exist. Long steps magnify rounding in what is conserved, so σ is the largest
that brings a trial vector to rest. Here u is the steady state followed by the parameters.
"""

from typing import Any

import numpy as np

from bayesda.forward._functions import Function
from bayesda.forward._jacobian import Jacobian
from bayesda.kernels._abi import NOT_FINITE, OK, RAISED, Kernel, record_type
from bayesda.kernels._drivers import all_finite, at, copy, driver, driver_kernel, fill, invoke, record_at, records_at
from bayesda.kernels._layout import Layout
from bayesda.kernels._machine import compile_procedure

_MOST_STEPS, _LEVELS = 16, 8
_WORK = Layout("zero", "shift", "values", "factors", "vector", "other", "spare", "inner")
_RECORD = record_type(
    jacobian=int,
    factorise=int,
    solve=int,
    solve_transposed=int,
    derivative=int,
    diagonal=int,  # where the Jacobian's values hold it
    trial=int,
    size=int,
    parameters=int,
    work=_WORK.dtype,
)


@driver
def _steps_to_rest(s: Any, work: Any, x: Any, noise: float) -> int:
    """How many steps bring the trial vector to rest; 0 if too many."""
    vector, before, trial = at(work, s.work.vector), at(work, s.work.other), at(s.trial, 0)
    largest = 0.0
    for k in range(s.size):
        largest = max(largest, abs(x[k]))
    for k in range(s.size):
        vector[k] = trial[k] * (abs(x[k]) + (1e-3 * largest or 1.0))
    for steps in range(1, _MOST_STEPS):
        for k in range(s.size):
            before[k], vector[k] = vector[k], vector[k] * work[s.work.shift]
        at_rest = invoke(s.solve, (at(work, s.work.inner), at(work, s.work.factors), vector)) == OK
        for k in range(s.size):
            at_rest &= abs(vector[k] - before[k]) <= noise * (abs(x[k]) + (1e-3 * largest or 1.0) + abs(vector[k]))
        if at_rest:
            return steps
    return 0


@driver
def _prepare(s: Any, work: Any, u: Any) -> tuple[int, int]:
    """Choose σ and factorise. Returns the status and the number of steps."""
    zero, shift, values, inner = (
        at(work, s.work.zero),
        at(work, s.work.shift),
        at(work, s.work.values),
        at(work, s.work.inner),
    )
    zero[0], fastest = 0.0, 0.0
    status = invoke(s.jacobian, (inner, zero, zero, at(u, s.size), u, values)) if all_finite(u, s.size) else NOT_FINITE
    if status:
        return status, 0
    for place in records_at(s.diagonal, s.size, np.int64):
        fastest = max(fastest, abs(values[place]) if abs(values[place]) < np.inf else 0.0)
    for level in range(1, _LEVELS):
        shift[0] = (fastest or 1.0) / 97.0**level
        status = invoke(s.factorise, (inner, values, shift, at(work, s.work.factors)))
        steps = 0 if status else _steps_to_rest(s, work, u, min(1e-14 * 97.0**level, 1e-3))
        if steps or status & RAISED:
            return status, steps + 2
    return status, _MOST_STEPS


@driver
def _tangent(self: Any, work: Any, u: Any, du: Any, dx: Any) -> int:
    s = record_at(self, _RECORD)
    n, zero, inner, forced = s.size, at(work, s.work.zero), at(work, s.work.inner), at(work, s.work.vector)
    status, steps = _prepare(s, work, u)
    fill(dx, 0.0, n)
    status = status or invoke(s.derivative, (inner, zero, zero, at(u, n), u, at(du, n), dx, forced))
    copy(dx, du, n)
    for _ in range(steps):
        for k in range(n):
            dx[k] = work[s.work.shift] * dx[k] + forced[k]
        status = status or invoke(s.solve, (inner, at(work, s.work.factors), dx))
    fill(dx, np.nan, n if status else 0)
    return status


@driver
def _adjoint(self: Any, work: Any, u: Any, x_bar: Any, u_bar: Any) -> int:
    s = record_at(self, _RECORD)
    n, zero, inner, forced_bar = s.size, at(work, s.work.zero), at(work, s.work.inner), at(work, s.work.vector)
    status, steps = _prepare(s, work, u)
    fill(forced_bar, 0.0, n)
    fill(at(u_bar, n), 0.0, s.parameters)
    copy(u_bar, x_bar, n)
    for _ in range(steps):
        status = status or invoke(s.solve_transposed, (inner, at(work, s.work.factors), u_bar))
        for k in range(n):
            forced_bar[k] += u_bar[k]
            u_bar[k] *= work[s.work.shift]
    arguments = (inner, zero, zero, at(u, n), u, forced_bar, at(work, s.work.spare), at(u_bar, n))
    status = status or invoke(s.derivative, arguments)
    fill(u_bar, np.nan, n + s.parameters if status else 0)
    return status


def relaxation_kernel(kind: str, drift: Function, jacobian: Jacobian) -> Kernel:
    """The "tangent", ``(u, du, dx)``, or the "adjoint", ``(u, x_bar, u_bar)``."""
    trace, n = drift.trace, drift.trace.size
    kernels = {name: getattr(jacobian.factors, name) for name in ("factorise", "solve", "solve_transposed")}
    kernels |= {"jacobian": compile_procedure(jacobian.values), "derivative": compile_procedure(getattr(drift, kind))}
    sizes = {"values": jacobian.value_count, "factors": jacobian.factors.size, "vector": n, "other": n, "spare": n}
    work = _WORK.place(zero=1, shift=1, **sizes, inner=max(kernel.work_size for kernel in kernels.values()))
    return driver_kernel(
        _tangent if kind == "tangent" else _adjoint,
        _RECORD,
        int(work["end"]),
        **kernels,
        diagonal=jacobian.sources[jacobian.pattern.row == jacobian.pattern.col],
        trial=np.random.default_rng(0).uniform(-1, 2, n),
        size=n,
        parameters=trace.parameter_size,
        work=work,
    )
