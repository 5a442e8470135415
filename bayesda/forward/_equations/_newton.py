"""The kernels of F(x, p) = 0. The input u is a guess followed by the parameters.

The factors are those of -F_x, so a Newton step is their solution for F. By the implicit function theorem, dx is their
solution for F_p dp. The tape holds why a search failed, the root, and its factors; those of a linear F are cached.

The length of a step proves nothing. A point is a root when each residual is as small as the rounding of that equation's
own terms, and it is returned if the Jacobian there is regular.
"""

from typing import Any

import numpy as np

from bayesda.forward._equations._matrices import MATRIX, PATTERNS, absolute_product, entries_of, with_signs
from bayesda.forward._rounding import EPSILON, UNDERFLOW
from bayesda.kernels import _factor_cache as caching
from bayesda.kernels._abi import NOT_FINITE, OK, RAISED, record_type
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import add_multiple, all_finite, at, copy, driver, fill, invoke, record_at
from bayesda.kernels._layout import Layout

UNDEFINED, SINGULAR, STUCK, UNFINISHED, RUNS_AWAY = 1, 2, 3, 4, 5
MOST_ITERATIONS = 200

TAPE = Layout("failure", "root", "factors")
VECTORS = ("residual", "terms", "step", "trial", "trial_residual", "next_step", "peak", "stride", "strides", "worst")
WORK = Layout("zero", *VECTORS, "values", "spare_factors", "inner")
RECORD = record_type(
    residual=int,
    terms=int,
    jacobian=int,
    factorise=int,
    solve=int,
    solve_for_derivative=int,  # transposed, in the adjoint
    derivative=int,
    size=int,
    parameters=int,
    linear=int,
    least_pivot=int,  # where the factors hold it; or -1
    noise=float,  # of the solvers inside F, beside its terms
    matrix=MATRIX,
    cache=caching.CACHE,
    tape=TAPE.dtype,
    work=WORK.dtype,
)

_ROUNDING = 4 * EPSILON  # a residual this small beside its terms says nothing more
_TOLERANCE = 1e-13  # or this small, as that of a long sum, once it has stopped falling
_SHORTEST_DAMPING = 1e-12
_MOST_REFINEMENTS = 6
_SINGULAR_GROWTH = 1e14  # a condition number that leaves the solution no more than a digit or two
_SOUND_PIVOT = 1e-6  # a definite matrix that is singular has a far smaller one, beside its diagonal
_POLISH = 1e-8  # of an element: a longer step from within rounding of a root is noise over a vanishing slope
_FALLEN = 1e-7  # a residual that has fallen by this much was small for a better reason than a steep slope
_NUDGE = 256 * EPSILON
_RUNAWAY_STEPS = 8  # steps towards a root shrink; so many outwards that do not are following an asymptote


@driver
def _residual(s: Any, work: Any, p: Any, x: Any, result: Any) -> int:
    zero = at(work, s.work.zero)
    status = invoke(s.residual, (at(work, s.work.inner), zero, zero, p, x, result))
    return status or (OK if all_finite(result, s.size) else NOT_FINITE)


@driver
def _misfit(s: Any, work: Any, p: Any, x: Any, doubt: Any, share: float) -> tuple[int, float]:
    """Return the status, and the largest residual beside its own terms.

    An unknown that should be zero has no size of its own, so each is given a `share` of its `doubt` as well.
    """
    zero, sizes, terms = at(work, s.work.zero), at(work, s.work.trial), at(work, s.work.terms)
    for k in range(s.size):
        sizes[k] = abs(x[k]) + share * abs(doubt[k])
    status, worst = invoke(s.terms, (at(work, s.work.inner), zero, zero, p, x, sizes, terms)), 0.0
    for k in range(s.size):
        worst = max(worst, abs(work[s.work.residual + k]) / (terms[k] + UNDERFLOW))
    return status, worst


@driver
def _without_rounding(s: Any, work: Any, residual: Any, result: Any) -> None:
    """The noise of equations that already hold would otherwise hide the progress of the others."""
    for k in range(s.size):
        result[k] = residual[k] if abs(residual[k]) > _ROUNDING * work[s.work.terms + k] else 0.0


@driver
def _factorise(s: Any, work: Any, p: Any, x: Any, factors: Any) -> int:
    zero, inner, values = at(work, s.work.zero), at(work, s.work.inner), at(work, s.work.values)
    return invoke(s.jacobian, (inner, zero, zero, p, x, values)) or invoke(s.factorise, (inner, values, zero, factors))


@driver
def _check_regular(s: Any, work: Any, factors: Any) -> int:
    """Estimate the spectral radius of |J⁻¹| |J| by powers. It is the condition number in the best units (Bauer)."""
    if s.least_pivot >= 0 and factors[s.least_pivot] > _SOUND_PIVOT:
        return OK
    values, vector = at(work, s.work.values), at(work, s.work.next_step)
    before, after, growth = at(work, s.work.trial), at(work, s.work.trial_residual), 0.0
    fill(vector, 1.0, s.size)
    absolute_product(s.matrix, values, vector, before)
    for pattern in range(PATTERNS - 1, -1, -1):
        with_signs(s.matrix, pattern, before, vector)
        status = invoke(s.solve, (at(work, s.work.inner), factors, vector))
        absolute_product(s.matrix, values, vector, after)
        if status or not all_finite(after, s.size):
            return status or NOT_FINITE
        for k in range(s.size):  # the first power only finds the units
            growth = max(growth, after[k] / before[k] if pattern < PATTERNS - 1 else 0.0)
            before[k] += after[k]
    return OK if growth < _SINGULAR_GROWTH else NOT_FINITE


@driver
def _solve(s: Any, work: Any, p: Any, tape: Any, kernel: int, b: Any) -> int:
    """In place."""
    inner = at(work, s.work.inner)
    if not s.linear:
        return invoke(kernel, (inner, at(tape, s.tape.factors), b))
    (number, known), factors, status = caching.claim(s.cache, p), at(work, s.work.spare_factors), OK
    if number >= 0:
        factors = at(caching.slot_at(s.cache, number), s.cache.slot.factors)
    if not known:
        status = _factorise(s, work, p, at(tape, s.tape.root), factors) or _check_regular(s, work, factors)
    status = status or invoke(kernel, (inner, factors, b))
    if number >= 0:
        caching.release(s.cache, number, p, status == OK)
    return status


@driver
def _solve_linear(s: Any, work: Any, p: Any, tape: Any) -> tuple[int, int]:
    """Start from zero, since a poor guess would only cost digits. One step is nearly always enough."""
    n, x, residual, step = s.size, at(tape, s.tape.root), at(work, s.work.residual), at(work, s.work.step)
    fill(x, 0.0, n)
    status = _residual(s, work, p, x, step)
    if status:
        return status, UNDEFINED
    for refinement in range(_MOST_REFINEMENTS):
        status = _solve(s, work, p, tape, s.solve, step)
        add_multiple(x, step, 1.0, n)
        status = status or _residual(s, work, p, x, residual)
        if status:
            break
        status, misfit = _misfit(s, work, p, x, step, float(refinement > 0))
        if status or misfit <= _TOLERANCE + s.noise:
            return status, SINGULAR
        _without_rounding(s, work, residual, step)
    return status or NOT_FINITE, SINGULAR


@driver
def _damped_step(s: Any, work: Any, p: Any, tape: Any) -> int:
    """Deuflhard's test: the next step, by the same factors, must be shorter. It does not depend on the units of F."""
    n, x, step, trial = s.size, at(tape, s.tape.root), at(work, s.work.step), at(work, s.work.trial)
    residual, following, peak = at(work, s.work.trial_residual), at(work, s.work.next_step), at(work, s.work.peak)
    largest, damping = 0.0, 1.0
    for k in range(n):
        largest = max(largest, abs(x[k]), abs(step[k]))
    while damping > _SHORTEST_DAMPING:
        for k in range(n):
            trial[k] = x[k] + damping * step[k]
        status = _residual(s, work, p, trial, residual)
        _without_rounding(s, work, residual, following)
        status = status or invoke(s.solve, (at(work, s.work.inner), at(tape, s.tape.factors), following))
        if status & RAISED:
            return status
        before = after = 0.0
        for k in range(n):  # an element that has always been zero borrows a size
            size = max(abs(x[k]), abs(step[k]), 1e-3 * (peak[k] or largest))
            before, after = before + (step[k] / size) ** 2, after + (following[k] / size) ** 2
        if not status and after <= (1 - damping / 4) ** 2 * before:
            copy(x, trial, n)
            copy(at(work, s.work.residual), residual, n)
            return OK
        damping /= 2
    return NOT_FINITE


@driver
def _note_strides(s: Any, work: Any, x: Any) -> bool:
    """Count each element's steps away from zero, while they keep half of the first one's length."""
    step, stride, strides = at(work, s.work.step), at(work, s.work.stride), at(work, s.work.strides)
    runs_away = False
    for k in range(s.size):
        outwards = step[k] if x[k] > 0 else -step[k]
        goes_on = outwards > max(stride[k] / 2, 1e-3 * abs(x[k]))
        stride[k], strides[k] = (stride[k], strides[k] + 1) if goes_on else (max(outwards, 0.0), 0.0)
        runs_away |= strides[k] >= _RUNAWAY_STEPS
    return runs_away


@driver
def _check_slopes(s: Any, work: Any, p: Any, x: Any) -> int:
    """The terms include how far the last digit of x moves F, which is all of F at a pole, or far out along a wave.

    So each residual must have fallen a long way, or F must be straight over those last digits.
    """
    residual, worst, in_doubt = at(work, s.work.residual), at(work, s.work.worst), False
    trial, moved, bend = at(work, s.work.trial), at(work, s.work.trial_residual), at(work, s.work.next_step)
    for k in range(s.size):
        in_doubt |= abs(residual[k]) > _FALLEN * worst[k]
        trial[k] = x[k] * (1 + _NUDGE)
    if not in_doubt:
        return OK
    status = _residual(s, work, p, trial, moved)
    for k in range(s.size):
        bend[k] = moved[k] - residual[k]
    for entry in entries_of(s.matrix):
        bend[entry.row] -= work[s.work.values + entry.source] * (trial[entry.column] - x[entry.column])
    allowed = _NUDGE / 16 + 4 * s.noise
    for k in range(s.size):
        if abs(residual[k]) > _FALLEN * worst[k] and abs(bend[k]) > allowed * work[s.work.terms + k]:
            return status or NOT_FINITE
    return status


@driver
def _finish(s: Any, work: Any, p: Any, tape: Any, runs_away: bool) -> tuple[int, int]:
    """The residual is small. But so it is far along an asymptote, and anywhere on a line of solutions."""
    x, step, factors = at(tape, s.tape.root), at(work, s.work.step), at(tape, s.tape.factors)
    status, is_loose = _check_slopes(s, work, p, x), False
    if status:
        return status, STUCK
    copy(step, at(work, s.work.residual), s.size)
    status = invoke(s.solve, (at(work, s.work.inner), factors, step))
    noise = at(work, s.work.next_step)
    with_signs(s.matrix, 0, at(work, s.work.terms), noise)
    status = status or invoke(s.solve, (at(work, s.work.inner), factors, noise))
    for k in range(s.size):
        is_loose |= work[s.work.strides + k] >= _RUNAWAY_STEPS and _ROUNDING * abs(noise[k]) > 1e-4 * abs(x[k])
    if runs_away and is_loose:
        return NOT_FINITE, RUNS_AWAY
    is_short = True
    for k in range(s.size):
        is_short &= abs(step[k]) <= _POLISH * work[s.work.peak + k]
    add_multiple(x, step, 1.0, s.size if is_short else 0)
    return status or _check_regular(s, work, factors), SINGULAR


@driver
def _search(s: Any, work: Any, p: Any, tape: Any) -> tuple[int, int]:
    """It ends just after a factorisation, so the factors are those at the root."""
    n, x, residual, step = s.size, at(tape, s.tape.root), at(work, s.work.residual), at(work, s.work.step)
    peak, worst, factors = at(work, s.work.peak), at(work, s.work.worst), at(tape, s.tape.factors)
    for part in (s.work.worst, s.work.peak, s.work.stride, s.work.strides):
        fill(at(work, part), 0.0, n)
    status, previous, runs_away = _residual(s, work, p, x, residual), np.inf, False
    if status:
        return status, UNDEFINED
    for _ in range(MOST_ITERATIONS):
        for k in range(n):
            peak[k], worst[k] = max(peak[k], abs(x[k])), max(worst[k], abs(residual[k]))
        status, misfit = _misfit(s, work, p, x, peak, EPSILON)
        _without_rounding(s, work, residual, step)
        status = status or poll() or _factorise(s, work, p, x, factors)
        status = status or invoke(s.solve, (at(work, s.work.inner), factors, step))
        if status or not all_finite(step, n):
            return status or NOT_FINITE, RUNS_AWAY if runs_away else SINGULAR
        if misfit <= _ROUNDING or previous / 2 < misfit <= _TOLERANCE + s.noise:
            return _finish(s, work, p, tape, runs_away)
        runs_away, previous = _note_strides(s, work, x), misfit
        status = _damped_step(s, work, p, tape)
        if status == NOT_FINITE and misfit <= _TOLERANCE + s.noise:
            return _finish(s, work, p, tape, runs_away)
        if status:
            return status, SINGULAR if status == NOT_FINITE and _check_regular(s, work, factors) else STUCK
    return NOT_FINITE, RUNS_AWAY if runs_away else UNFINISHED


@driver
def _solve_curved(s: Any, work: Any, guess: Any, p: Any, tape: Any) -> tuple[int, int]:
    """A round guess often lies where F is flat, or at a pole. So a search that fails is made again from near by."""
    x, status, failure = at(tape, s.tape.root), OK, 0
    for attempt in range(2):
        for k in range(s.size):
            x[k] = guess[k] + attempt * 1e-2 * (abs(guess[k]) or 1.0) * (1 + k / s.size)
        status, reason = _search(s, work, p, tape)
        failure = failure if attempt and reason == UNDEFINED else reason
        if status != NOT_FINITE or failure == UNDEFINED:
            break
    return status, failure


@driver
def forward(self: Any, work: Any, u: Any, x: Any, tape: Any) -> int:
    s = record_at(self, RECORD)
    work[s.work.zero], p = 0.0, at(u, s.size)
    status, failure = _solve_linear(s, work, p, tape) if s.linear else _solve_curved(s, work, u, p, tape)
    tape[s.tape.failure] = failure if status else 0
    copy(x, at(tape, s.tape.root), s.size)
    fill(x, np.inf, s.size if status else 0)
    return status


@driver
def tangent(self: Any, work: Any, u: Any, tape: Any, du: Any, dx: Any) -> int:
    s = record_at(self, RECORD)
    zero, p, still = at(work, s.work.zero), at(u, s.size), at(work, s.work.step)
    zero[0], status = 0.0, NOT_FINITE if tape[s.tape.failure] else OK
    fill(still, 0.0, s.size)
    arguments = (at(work, s.work.inner), zero, zero, p, at(tape, s.tape.root), at(du, s.size), still, dx)
    status = status or invoke(s.derivative, arguments) or _solve(s, work, p, tape, s.solve_for_derivative, dx)
    fill(dx, np.nan, s.size if status else 0)
    return status


@driver
def adjoint(self: Any, work: Any, u: Any, tape: Any, x_bar: Any, u_bar: Any) -> int:
    s = record_at(self, RECORD)
    zero, p, multiplier, unused = at(work, s.work.zero), at(u, s.size), at(work, s.work.step), at(work, s.work.trial)
    zero[0], status = 0.0, NOT_FINITE if tape[s.tape.failure] else OK
    copy(multiplier, x_bar, s.size)
    fill(u_bar, 0.0, s.size + s.parameters)
    arguments = (at(work, s.work.inner), zero, zero, p, at(tape, s.tape.root), multiplier, unused, at(u_bar, s.size))
    status = status or _solve(s, work, p, tape, s.solve_for_derivative, multiplier) or invoke(s.derivative, arguments)
    fill(u_bar, np.nan, s.size + s.parameters if status else 0)
    return status
