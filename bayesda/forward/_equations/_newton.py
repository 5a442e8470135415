"""The kernels of F(x, p) = 0. The input u is a guess followed by the parameters.

The factors are those of -F_x, so a Newton step is their solution for F. By the implicit function theorem, dx is their
solution for F_p dp. The tape holds why a search failed, the root, and its factors; those of a linear F are cached.
"""

from typing import Any

import numpy as np

from bayesda.kernels import _factor_cache as caching
from bayesda.kernels._abi import NOT_FINITE, OK, RAISED, record_type
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import all_finite, at, copy, driver, fill, invoke, record_at
from bayesda.kernels._layout import Layout

UNDEFINED, SINGULAR, STUCK, UNFINISHED = 1, 2, 3, 4
MOST_ITERATIONS = 200

TAPE = Layout("failure", "root", "factors")
WORK = Layout("zero", "residual", "step", "trial", "trial_residual", "next_step", "peak", "spare_factors", "inner")
RECORD = record_type(
    residual=int,
    factorise=int,
    solve=int,  # transposed, in the adjoint
    derivative=int,
    size=int,
    parameters=int,
    linear=int,
    cache=caching.CACHE,
    tape=TAPE.dtype,
    work=WORK.dtype,
)

_TOLERANCE = 1e-11  # of each element's own size
_ROUNDING = 1e-7  # a step this small beside the largest element, which has stopped shrinking, is rounding error
_SHORTEST_DAMPING = 1e-12


@driver
def _largest(vector: Any, size: int) -> float:
    largest = 0.0
    for k in range(size):
        largest = max(largest, abs(vector[k]))
    return largest if all_finite(vector, size) else np.inf


@driver
def _residual(s: Any, work: Any, p: Any, x: Any, result: Any) -> int:
    zero = at(work, s.work.zero)
    status = invoke(s.residual, (at(work, s.work.inner), zero, zero, p, x, result))
    return status or (OK if all_finite(result, s.size) else NOT_FINITE)


@driver
def _factorise(s: Any, work: Any, p: Any, x: Any, factors: Any) -> int:
    zero = at(work, s.work.zero)
    return invoke(s.factorise, (at(work, s.work.inner), zero, zero, p, x, zero, factors))


@driver
def _solve(s: Any, work: Any, p: Any, tape: Any, b: Any) -> int:
    """In place."""
    inner = at(work, s.work.inner)
    if not s.linear:
        return invoke(s.solve, (inner, at(tape, s.tape.factors), b))
    number, known = caching.claim(s.cache, p)
    factors = (
        at(work, s.work.spare_factors) if number < 0 else at(caching.slot_at(s.cache, number), s.cache.slot.factors)
    )
    status = OK if known else _factorise(s, work, p, at(tape, s.tape.root), factors)
    status = status or invoke(s.solve, (inner, factors, b))
    if number >= 0:
        caching.release(s.cache, number, p, status == OK)
    return status


@driver
def _one_step(s: Any, work: Any, p: Any, tape: Any) -> tuple[int, int]:
    """From zero, since a poor guess would only cost digits. A second step shows a nearly singular matrix."""
    n, x, step = s.size, at(tape, s.tape.root), at(work, s.work.step)
    fill(x, 0.0, n)
    status = _residual(s, work, p, x, step)
    if status:
        return status, UNDEFINED
    load = _largest(step, n)
    status = _solve(s, work, p, tape, step)
    copy(x, step, n)
    status = status or _residual(s, work, p, x, step)
    if not status and _largest(step, n) > 1e-10 * load:
        status = _solve(s, work, p, tape, step) or (OK if _largest(step, n) <= 1e-3 * _largest(x, n) else NOT_FINITE)
        for k in range(n):
            x[k] += step[k]
    return status, SINGULAR


@driver
def _damped_step(s: Any, work: Any, p: Any, tape: Any) -> int:
    """Deuflhard's test: the next step, by the same factors, must be shorter. It does not depend on the units of F."""
    n, x, step, trial = s.size, at(tape, s.tape.root), at(work, s.work.step), at(work, s.work.trial)
    residual, following = at(work, s.work.trial_residual), at(work, s.work.next_step)
    least, damping = 1e-3 * max(_largest(x, n), _largest(step, n)), 1.0
    while damping > _SHORTEST_DAMPING:
        for k in range(n):
            trial[k] = x[k] + damping * step[k]
        status = _residual(s, work, p, trial, residual)
        copy(following, residual, n)
        status = status or _solve(s, work, p, tape, following)
        if status & RAISED:
            return status
        before = after = 0.0
        for k in range(n):
            size = max(abs(x[k]), abs(step[k]), least)
            before, after = before + (step[k] / size) ** 2, after + (following[k] / size) ** 2
        if not status and after <= (1 - damping / 4) ** 2 * before:
            copy(x, trial, n)
            copy(at(work, s.work.residual), residual, n)
            return OK
        damping /= 2
    return NOT_FINITE


@driver
def _unfinished(s: Any, work: Any, x: Any) -> tuple[float, float]:
    """The largest step and the largest residual among the elements that have not converged."""
    step, residual, peak = at(work, s.work.step), at(work, s.work.residual), at(work, s.work.peak)
    longest = worst = 0.0
    for k in range(s.size):
        peak[k] = max(peak[k], abs(x[k]))
        if abs(step[k]) > _TOLERANCE * abs(x[k]) + 1e-30 * peak[k]:
            longest, worst = max(longest, abs(step[k])), max(worst, abs(residual[k]))
    return longest, worst


@driver
def _search(s: Any, work: Any, guess: Any, p: Any, tape: Any) -> tuple[int, int]:
    """It ends just after a factorisation, so the factors are those at the root."""
    n, x, residual, step = s.size, at(tape, s.tape.root), at(work, s.work.residual), at(work, s.work.step)
    copy(x, guess, n)
    fill(at(work, s.work.peak), 0.0, n)
    status, shortest, smallest = _residual(s, work, p, x, residual), np.inf, np.inf
    if status:
        return status, UNDEFINED
    for iteration in range(MOST_ITERATIONS):
        copy(step, residual, n)
        status = poll() or _factorise(s, work, p, x, at(tape, s.tape.factors)) or _solve(s, work, p, tape, step)
        if status == NOT_FINITE and _largest(residual, n) == 0:
            return OK, 0  # a multiple root, hit exactly
        if status == NOT_FINITE and iteration == 0:  # a round guess often lies where F is flat
            for k in range(n):
                x[k] += 1e-2 * (abs(x[k]) or 1.0) * (1 + k / n)
            status = _residual(s, work, p, x, residual)
            if not status:
                continue
        if status or not all_finite(step, n):
            return status or NOT_FINITE, SINGULAR
        longest, worst = _unfinished(s, work, x)
        is_small = _largest(step, n) <= _ROUNDING * _largest(x, n)
        done = longest == 0 or (is_small and longest > 0.9 * shortest and worst >= 0.9 * smallest)
        shortest, smallest = (min(shortest, longest), min(smallest, worst)) if is_small else (np.inf, np.inf)
        status = OK if done else _damped_step(s, work, p, tape)
        if done or (status == NOT_FINITE and is_small):
            for k in range(n):
                x[k] += step[k]
            return OK, 0
        if status:
            return status, STUCK
    return NOT_FINITE, UNFINISHED


@driver
def forward(self: Any, work: Any, u: Any, x: Any, tape: Any) -> int:
    s = record_at(self, RECORD)
    work[s.work.zero], p = 0.0, at(u, s.size)
    status, failure = _one_step(s, work, p, tape) if s.linear else _search(s, work, u, p, tape)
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
    status = status or invoke(s.derivative, arguments) or _solve(s, work, p, tape, dx)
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
    status = status or _solve(s, work, p, tape, multiplier) or invoke(s.derivative, arguments)
    fill(u_bar, np.nan, s.size + s.parameters if status else 0)
    return status
