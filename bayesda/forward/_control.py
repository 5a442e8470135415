"""Choosing the length of adaptive steps, so that each element is solved as well whatever its units.

An element's tolerance is `rtol` times its size at the step, plus a floor. Unless `atol` is given, the floor is a small
share of the largest size that the element has had. One that starts at zero has had none, and could not leave zero under
a purely relative tolerance, so it borrows the size of another. If the run then shows that size to have been far too
large, the run is made again with the size that it found.

An element that sinks to its floor has lost its digits. If it grows back from those alone, as the infected do between
two epidemics, the run is made again with no floor.
"""

from typing import Any

import numpy as np

from bayesda.kernels import _scalars as scalars
from bayesda.kernels._abi import record_type
from bayesda.kernels._drivers import bits_of, driver, from_bits
from bayesda.kernels._scalars import Expr, literal

# `cap` is the address of the given `atol`, or of infinities.
TOLERANCE = record_type(rtol=float, depth=float, cap=int, follows_sizes=int, error_order=int)
SCALE = np.dtype(
    [
        ("floor", float),
        ("peak", float),  # the largest size so far
        ("assumed", float),  # the size to start from
        ("leaned", float),  # the most by which an error has needed the floor
        ("noise", float),  # the rounding error of the tendency, for each unit of time
        ("sunk", np.int64),  # whether it has died away to its floor
        ("follows_decay", np.int64),  # whether the floor is dropped once the element is clear of it
    ]
)
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.87, 10.0, 0.2
SUNK, RISEN = 10.0, 1e3  # times the floor
_BITS_OF_ONE = float(np.float64(1).view(np.int64))


def depth(rtol: float, differenced: bool) -> float:
    """The floor, as a share of an element's largest size. Rounding sets a limit to it.

    Under its floor, an element that is dying away makes an explicit scheme's steps so long that its sign wavers. Close
    outputs are often `differenced`, as for daily cases, so there it is followed until it moves no other's last digit.
    """
    return 1e-20 if differenced else max(1e-6 * rtol, min(1e-14, 1e-2 * rtol))


@driver
def least_size(x: Any, size: int, stride: int) -> float:
    """What an element that starts at zero borrows."""
    least = np.inf
    for k in range(size):
        least = min(least, abs(x[k * stride]) or np.inf)
    return least if least < np.inf else 1.0


@driver
def first_floor(tolerance: Any, cap: float, assumed: float) -> float:
    return min(cap, tolerance.depth * assumed + 1e-300) if tolerance.follows_sizes else cap


@driver
def assume_sizes(scales: Any, x: Any) -> None:
    borrowed = least_size(x, len(scales), 1)
    for k, scale in enumerate(scales):
        scale.assumed, scale.noise, scale.follows_decay = abs(x[k]) or borrowed, 0.0, False


@driver
def start_run(tolerance: Any, cap: Any, scales: Any, x: Any) -> None:
    for k, scale in enumerate(scales):
        scale.peak, scale.leaned, scale.floor = abs(x[k]), 0.0, first_floor(tolerance, cap[k], scale.assumed)
        scale.sunk = False


@driver
def error_ratio(tolerance: Any, scales: Any, x: Any, x_new: Any, error: Any, length: float) -> float:
    """The largest error over its tolerance; a mean would let a large quiet field hide a local error."""
    ratio, finite = 0.0, True
    for k in range(len(scales)):
        size, miss = max(abs(x[k]), abs(x_new[k])), abs(error[k])
        finite &= (miss < np.inf) & (abs(x_new[k]) < np.inf)
        ratio = max(ratio, miss / (scales[k].floor + tolerance.rtol * size + length * scales[k].noise))
    return ratio if finite else np.inf


@driver
def note_sizes(tolerance: Any, cap: Any, scales: Any, x: Any, x_new: Any, error: Any, length: float) -> bool:
    """Follow the sizes after a step that was accepted. Returns whether any element is sunk."""
    any_sunk = False
    for k in range(len(scales)):
        scale, miss, size = scales[k], abs(error[k]), abs(x_new[k])
        scale.leaned = max(scale.leaned, miss - tolerance.rtol * max(abs(x[k]), size) - length * scale.noise)
        scale.peak = max(scale.peak, size)
        scale.floor = max(scale.floor, min(cap[k], tolerance.depth * size))
        scale.sunk |= (max(abs(x[k]), size) < SUNK * scale.floor) & (scale.peak > RISEN * scale.floor)
        any_sunk |= scale.sunk != 0
        if scale.follows_decay and tolerance.rtol * size > scale.floor:
            scale.floor, scale.noise = 1e-300, scale.noise * min(1.0, size / abs(x[k]))
    return any_sunk


@driver
def follow_decay(scales: Any) -> bool:
    """From the next run on, keep the relative error of all that dies away. Returns whether that is new."""
    is_new = not scales[0].follows_decay
    for scale in scales:
        scale.follows_decay = True
    return is_new


@driver
def was_too_loose(tolerance: Any, leaned: float, peak: float) -> bool:
    return tolerance.follows_sizes and leaned > max(0.1 * tolerance.rtol * peak, 1e-290)


@driver
def correct_sizes(tolerance: Any, scales: Any) -> bool:
    """After a run: whether it must be made again, from the sizes that this leaves as assumed."""
    again = False
    for scale in scales:
        again |= was_too_loose(tolerance, scale.leaned, scale.peak)
    for scale in scales:
        if again and scale.peak:
            scale.assumed = min(scale.assumed, scale.peak)
    return again


@driver
def step_factor(tolerance: Any, ratio: float) -> float:
    """About 0.9 ratio^(-1/order). A float's bits are nearly its logarithm, and `pow` would cost a small system dear."""
    logarithm = bits_of(min(max(ratio, 1e-12), 1e12)) - _BITS_OF_ONE
    power = from_bits(_BITS_OF_ONE - logarithm * (1.0 / tolerance.error_order))
    return min(_MOST_GROWTH, max(_MOST_SHRINKING, _SAFETY * power))


def step_factor_expression(ratio: Expr, order: int) -> Expr:
    """`step_factor` for generated code. A ratio that is not a number counts as the largest."""
    bounded = scalars.larger(scalars.select(scalars.less(ratio, literal(1e12)), ratio, literal(1e12)), literal(1e-12))
    logarithm = scalars.subtract(scalars.bits(bounded), literal(_BITS_OF_ONE))
    power = scalars.from_bits(scalars.add(literal(_BITS_OF_ONE), scalars.multiply(logarithm, literal(-1 / order))))
    factor = scalars.multiply(power, literal(_SAFETY))
    return scalars.ARITHMETIC["Clip"](factor, literal(_MOST_SHRINKING), literal(_MOST_GROWTH))
