"""The loops over time, for every scheme: forwards, tangent and adjoint.

They are compiled once and reach a model's step through its kernel. The input u is the initial state followed
by the parameters. The tape holds a header, the clock of each accepted step, the stages of the first `stored`
steps, and from there on one state in every `block` steps, from which the derivatives recompute the stages.
"""

from typing import Any

import numpy as np
from numba import carray

from bayesda.forward._schedule import FIRST_OUTPUT, OUTPUTS, STEPS, TIME, WHERE
from bayesda.kernels._abi import (
    NOT_FINITE,
    OK,
    OUT_OF_STEPS,
    RAISED,
    all_finite,
    at,
    copy,
    fill,
    helper,
    invoke,
    record_type,
)

STEPS_TAKEN, STATUS, TIME_REACHED, HEADER = 0, 1, 2, 3
CLOCK = 3  # a step's start, its end, and the row of the schedule that it works towards

RECORD = record_type(
    advance=int,
    derivative=int,
    schedule=int,
    stops=int,
    columns=int,
    outputs=int,
    size=int,
    parameters=int,
    slot=int,  # the size of one step's stages
    clocks=int,  # how many clocks the tape has room for; 0 if no derivative will follow
    stored=int,
    block=int,
    max_steps=int,
    error_order=int,  # 0 for fixed steps
    rtol=float,
    atol=float,
)


@helper
def _taped_stages(s: Any, tape: Any, step: int) -> Any:
    return at(tape, HEADER + CLOCK * s.clocks + step * s.slot)


@helper
def _checkpoint(s: Any, tape: Any, step: int) -> Any:
    return at(_taped_stages(s, tape, s.stored), (step - s.stored) // s.block * s.size)


@helper
def _write_outputs(row: Any, x: Any, path: Any, size: int) -> None:
    for output in range(int(row[FIRST_OUTPUT]), int(row[FIRST_OUTPUT] + row[OUTPUTS])):
        copy(at(path, output * size), x, size)


@helper
def _add_outputs(row: Any, x_bar: Any, path_bar: Any, size: int) -> None:
    for i in range(int(row[FIRST_OUTPUT]), int(row[FIRST_OUTPUT] + row[OUTPUTS])):
        output = at(path_bar, i * size)
        for k in range(size):
            x_bar[k] += output[k]


@helper
def _error_ratio(s: Any, x: Any, x_new: Any, error: Any) -> float:
    """The largest error over its tolerance; a mean would let a large quiet field hide a local error."""
    ratio = 0.0
    for k in range(s.size):
        part = abs(error[k]) / (s.atol + s.rtol * max(abs(x[k]), abs(x_new[k])))
        if not (part < np.inf and abs(x_new[k]) < np.inf):
            return np.inf
        ratio = max(ratio, part)
    return ratio


def forward(self: Any, work: Any, u: Any, path: Any, tape: Any) -> int:
    s = carray(self, 1, RECORD)[0]
    n, p, row = s.size, at(u, s.size), at(s.schedule, 0)
    error, clock = at(work, 2 * s.slot), at(work, 2 * s.slot + n)
    x = _taped_stages(s, tape, 0) if s.stored else work
    copy(x, u, n)
    t, step, attempts, status = row[TIME], 0, 0, 0
    h = 1e-4 * (row[(s.stops - 1) * s.columns + TIME] - t)
    for stop in range(s.stops):
        row = at(s.schedule, stop * s.columns)
        start, end, taken = t, row[TIME], 0
        while t < end and not status:
            if s.error_order:
                t_new = end if t + 1.01 * h >= end else t + h
            else:
                taken += 1
                t_new = end if taken >= row[STEPS] else start + (end - start) * taken / row[STEPS]
            if step < s.clocks:
                clock = at(tape, HEADER + CLOCK * step)
            clock[0], clock[1], clock[2] = t, t_new, stop
            x_new = _taped_stages(s, tape, step + 1) if step + 1 < s.stored else at(work, (step & 1 ^ 1) * s.slot)
            status = invoke(s.advance, (at(error, n + CLOCK), clock, at(row, WHERE), p, x, x_new, error))
            if s.error_order and not status & RAISED:
                ratio = np.inf if status else _error_ratio(s, x, x_new, error)
                proposed = (t_new - t) * min(10.0, max(0.2, 0.9 * ratio ** (-1.0 / s.error_order)))
                # A step cut short to land on a stop says little about the next one.
                h = max(h, proposed) if ratio <= 1 and t_new == end else proposed
                attempts += 1
                status = OUT_OF_STEPS if attempts > s.max_steps else OK
                if ratio > 1:
                    status = NOT_FINITE if h <= 4e-16 * abs(t) + 1e-40 * (end - start) else status
                    continue
            if s.clocks and step >= s.stored and (step - s.stored) % s.block == 0:
                copy(_checkpoint(s, tape, step), x, n)
            t, x, step = t_new, x_new, step + 1
        if not status and not all_finite(x, n):
            status = NOT_FINITE
        if status:
            first = int(row[FIRST_OUTPUT])
            fill(at(path, first * n), np.inf, (s.outputs - first) * n)
            break
        _write_outputs(row, x, path, n)
    tape[STEPS_TAKEN], tape[STATUS], tape[TIME_REACHED] = step, status, t
    return status


@helper
def _recompute_block(s: Any, work: Any, p: Any, tape: Any, step: int) -> int:
    """Put the stages of the block that holds `step` at the start of the work space."""
    first, status = step - (step - s.stored) % s.block, 0
    copy(work, _checkpoint(s, tape, step), s.size)
    error = at(work, (s.block + 1) * s.slot)
    for k in range(min(s.block, int(tape[STEPS_TAKEN]) - first)):
        clock = at(tape, HEADER + CLOCK * (first + k))
        where = at(s.schedule, int(clock[2]) * s.columns + WHERE)
        stages = at(work, k * s.slot)
        status |= invoke(s.advance, (at(error, 2 * s.size), clock, where, p, stages, at(stages, s.slot), error))
    return status


@helper
def _differentiate_step(s: Any, work: Any, p: Any, tape: Any, step: int, load: bool, dp: Any, dx: Any) -> int:
    clock, stages, status = at(tape, HEADER + CLOCK * step), _taped_stages(s, tape, min(step, s.stored)), 0
    if step >= s.stored:
        status = _recompute_block(s, work, p, tape, step) if load else OK
        stages = at(work, (step - s.stored) % s.block * s.slot)
    where = at(s.schedule, int(clock[2]) * s.columns + WHERE)
    inner_work = at(work, (s.block + 1) * s.slot + 2 * s.size)
    return status | invoke(s.derivative, (inner_work, clock, where, p, stages, dp, dx))


def tangent(self: Any, work: Any, u: Any, tape: Any, du: Any, path: Any) -> int:
    s = carray(self, 1, RECORD)[0]
    n, steps, step, status = s.size, int(tape[STEPS_TAKEN]), 0, int(tape[STATUS])
    dx = at(work, (s.block + 1) * s.slot + n)
    copy(dx, du, n)
    for stop in range(s.stops):
        while not status and step < steps and tape[HEADER + CLOCK * step + 2] == stop:
            load = step >= s.stored and (step - s.stored) % s.block == 0
            status = _differentiate_step(s, work, at(u, n), tape, step, load, at(du, n), dx)
            step += 1
        _write_outputs(at(s.schedule, stop * s.columns), dx, path, n)
    if status:
        fill(path, np.nan, s.outputs * n)
    return status


def adjoint(self: Any, work: Any, u: Any, tape: Any, path_bar: Any, u_bar: Any) -> int:
    s = carray(self, 1, RECORD)[0]
    n, last, status = s.size, int(tape[STEPS_TAKEN]) - 1, int(tape[STATUS])
    fill(u_bar, 0.0, n + s.parameters)
    step = last
    for stop in range(s.stops - 1, -1, -1):
        _add_outputs(at(s.schedule, stop * s.columns), u_bar, path_bar, n)
        while not status and step >= 0 and tape[HEADER + CLOCK * step + 2] == stop:
            load = step >= s.stored and (step == last or (step + 1 - s.stored) % s.block == 0)
            status = _differentiate_step(s, work, at(u, n), tape, step, load, at(u_bar, n), u_bar)
            step -= 1
    if status:
        fill(u_bar, np.nan, n + s.parameters)
    return status
