"""Loops over vectors that many drivers share."""

from typing import Any

import numpy as np

from bayesda.kernels._drivers._statements import driver, summing_driver


@driver
def copy(target: Any, source: Any, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@driver
def fill(target: Any, value: float, size: int) -> None:
    for i in range(size):
        target[i] = value


@driver
def all_finite(values: Any, size: int) -> bool:
    finite = True
    for i in range(size):
        finite &= abs(values[i]) < np.inf
    return finite


@summing_driver
def add_multiple(target: Any, source: Any, weight: float, size: int) -> None:
    for i in range(size):
        target[i] += weight * source[i]


@summing_driver
def dot(first: Any, second: Any, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total
