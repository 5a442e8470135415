"""The L-stable, five-stage, fourth-order SDIRK scheme of Hairer and Wanner. It needs only first derivatives.

With z_i = h f(X_i), stage i solves X_i = B_i + γ z_i, where B_i = x + Σ_{j<i} a_ij z_j, and x_new = X_5.
Newton's method runs almost to rounding, so the implicit function theorem gives the derivative of what was
computed: (I - hγJ) dX_i = dB_i + hγ f_p dp, and its transpose.
"""

import functools
from typing import Any

import numpy as np

from bayesda.forward._jacobian import Jacobian
from bayesda.forward._method import Method
from bayesda.forward._step import StepWriter, WrittenStep
from bayesda.forward._trace import Trace
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._abi import NOT_FINITE, OK, RAISED, Kernel, record_type
from bayesda.kernels._arrays import Array
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import all_finite, at, copy, driver, driver_kernel, invoke, record_at
from bayesda.kernels._layout import Layout
from bayesda.kernels._machine import compile_procedure

_GAMMA = 1 / 4
_A = ((), (1 / 2,), (17 / 50, -1 / 25), (371 / 1360, -137 / 2720, 15 / 544), (25 / 24, -49 / 48, 125 / 16, -85 / 12))
_FRACTIONS = (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1)
_ERROR = tuple(np.array([*_A[-1], _GAMMA]) - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
_STAGES = len(_A)

_TOLERANCE = 1e-12
_ROUNDING_FLOOR = 1e-9  # a correction this small that no longer shrinks is rounding error
_WORK = Layout("slope", "residual", "change", "inner")
_RECORD = record_type(
    size=int, tendency=int, factorise=int, solve=int, iterations=int, reuse_below=float, work=_WORK.dtype
)


@driver
def _distance(s: Any, work: Any, base: Any, x: Any, shift: float, fresh: bool) -> tuple[float, float]:
    """How far the worst element is from its solution, relative to its own size; and relative to the largest.

    The residual says so, unless it is swollen by stiffness. The correction may then speak for it, but only if the
    matrix is fresh or the residual agrees roughly, since a matrix that is far too large makes any correction small.
    """
    slope, residual, change = at(work, s.work.slope), at(work, s.work.residual), at(work, s.work.change)
    own, worst, largest = 0.0, 0.0, 1e-300
    for k in range(s.size):
        size, miss = abs(x[k]) + abs(base[k]), abs(residual[k]) / shift
        if fresh or miss <= 1e-3 * size:
            miss = min(miss, abs(change[k]))
        largest, size = max(largest, size), size + min(size, abs(slope[k]) / shift)
        if miss > _TOLERANCE * size:
            own = max(own, miss / max(size, miss))
        if miss > _ROUNDING_FLOOR * size:
            worst = max(worst, miss)
    return own, worst / largest


@driver
def _newton(
    self: Any, work: Any, t: Any, context: Any, p: Any, base: Any, shift: Any, stale: Any, x: Any, lu: Any
) -> int:
    """Solve shift (X - B) = f(X) in place, renewing the factors `lu` whenever convergence is slow."""
    s = record_at(self, _RECORD)
    slope, residual, change = at(work, s.work.slope), at(work, s.work.residual), at(work, s.work.change)
    inner, renew, previous = at(work, s.work.inner), stale[0] != 0, np.inf
    for iteration in range(s.iterations):
        status = invoke(s.tendency, (inner, t, context, p, x, slope))
        if status & RAISED:
            return status
        if status or not all_finite(slope, s.size):
            if iteration == 0:
                return NOT_FINITE
            for k in range(s.size):  # the last correction left the function's domain, so take half of it back
                change[k] /= 2
                x[k] -= change[k]
            renew = True
            continue
        if renew:
            status = poll() or invoke(s.factorise, (inner, t, context, p, x, shift, lu))
            if status:
                return status
        for k in range(s.size):
            residual[k] = slope[k] - shift[0] * (x[k] - base[k])
        copy(change, residual, s.size)
        status = invoke(s.solve, (inner, lu, change))
        if status:
            return status
        own, overall = _distance(s, work, base, x, shift[0], renew)
        for k in range(s.size):
            x[k] += change[k]
        if not all_finite(x, s.size):
            return NOT_FINITE
        if own == 0 or (renew and own > 0.5 * previous and overall < 1e-15):
            return OK
        renew, previous = own > min(0.05 * previous, s.reuse_below), own
    return NOT_FINITE


class SDIRK4(WrittenStep):
    name, stiff, error_order = "sdirk4", True, 4

    @classmethod
    def preference(cls, trace: Trace, method: Method) -> float | None:
        return None if method.discrete else 1

    @property
    def slot_size(self) -> int:
        return (1 + _STAGES) * self.trace.size

    @functools.cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.tendency)

    @functools.cached_property
    def _stage_solver(self) -> Kernel:
        kernels = {
            "tendency": compile_procedure(self.tendency.value),
            "factorise": compile_procedure(self._jacobian.factorise),
            "solve": self._jacobian.factors.solve,
        }
        n, adaptive = self.trace.size, self.method.dt is None
        work = _WORK.place(slope=n, residual=n, change=n, inner=max(kernel.work_size for kernel in kernels.values()))
        # A fixed step has no shorter one to try, so it takes more iterations, and safer ones.
        patience = {"iterations": 15 if adaptive else 100, "reuse_below": 0.5 if adaptive else 1e-3}
        return driver_kernel(_newton, _RECORD, int(work["end"]), size=n, work=work, **kernels, **patience)

    def _shift(self, writer: StepWriter) -> Array:
        return writer.store(arrays.elementwise(scalars.divide, arrays.full((), 1 / _GAMMA), writer.length))

    def _factors_at(self, writer: StepWriter, i: int, stage: Array, shift: Array) -> Array:
        factors = writer.temporary((self._jacobian.factors.size,))
        self._jacobian.write_factors(writer, [*writer.point(_FRACTIONS[i]), stage], shift, factors)
        return factors

    def write_advance(self, writer: StepWriter, x_new: Array, error: Array, curve: list[Array]) -> None:
        states, shift, increments = writer.vectors(writer.slot, 1 + _STAGES), self._shift(writer), list[Array]()
        factors = writer.temporary((self._jacobian.factors.size,))
        for i, stage in enumerate(states[1:]):
            base = writer.store(states[0] + writer.combination(_A[i], increments))
            writer.assign(stage, states[i])
            inputs = [*writer.point(_FRACTIONS[i]), base, shift, arrays.full((), i == 0)]
            writer.call(lambda: self._stage_solver, inputs, [stage, factors])
            increments.append(writer.store((stage - base) * (1 / _GAMMA)))
        writer.assign(x_new, states[-1])
        writer.assign(error, writer.combination(_ERROR, increments, shift))
        writer.call(lambda: self._jacobian.factors.solve, [factors], [error])  # keeps it bounded for stiff elements

    def write_tangent(self, writer: StepWriter, dp: Array, dx: Array, d_curve: list[Array]) -> None:
        shift, increments = self._shift(writer), list[Array]()
        for i, stage in enumerate(writer.vectors(writer.slot, 1 + _STAGES)[1:]):
            base = writer.store(dx + writer.combination(_A[i], increments))
            forced = writer.apply(self.tendency.tangent, _FRACTIONS[i], [stage, dp, arrays.full(dx.shape, 0)])
            moved = writer.store(base * shift + forced)
            writer.call(lambda: self._jacobian.factors.solve, [self._factors_at(writer, i, stage, shift)], [moved])
            increments.append(writer.store((moved - base) * (1 / _GAMMA)))
        writer.assign(dx, moved)

    def write_adjoint(self, writer: StepWriter, p_bar: Array, x_bar: Array, curve_bar: list[Array]) -> None:
        shift, base_bars = self._shift(writer), list[Array]()  # of the later stages
        for i, stage in reversed(list(enumerate(writer.vectors(writer.slot, 1 + _STAGES)[1:]))):
            increment_bar = writer.store(writer.combination([row[i] / _GAMMA for row in _A[i + 1 :]], base_bars))
            multiplier = writer.temporary(x_bar.shape)
            writer.assign(multiplier, increment_bar if base_bars else x_bar)
            factors = self._factors_at(writer, i, stage, shift)
            writer.call(lambda: self._jacobian.factors.solve_transposed, [factors], [multiplier])
            writer.apply(self.tendency.adjoint, _FRACTIONS[i], [stage, multiplier], [p_bar])
            base_bars.insert(0, writer.store(multiplier * shift - increment_bar))
        writer.assign(x_bar, arrays.elementwise(scalars.add, *base_bars))
