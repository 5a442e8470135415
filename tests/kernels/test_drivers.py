"""A driver means what its Python means."""

import itertools
import math

import numpy as np
import pytest

from bayesda.kernels._drivers import compiled, driver
from bayesda.kernels._drivers._values import Unsupported


def whole_numbers(a, b):
    return a // b, a % b, a / b, abs(a), min(a, b), max(a, b), a & b, a | b, a ^ b, a >> 1, a << 2, -a * b + 1


def floats(a, b):
    return a + b, a * b, abs(a), min(a, b), max(a, b), a < b, a <= b, a == b, a != b, not a, a or b, a and b


def chains(a, b):
    return 0 < a <= b < 5, a if a > b else b, (a > 0) + (b > 0), int(a / 2)


def loops(a, b):
    total = 0
    for i in range(a, 3 * b, b):
        if i % 3 == 0:
            continue
        if i > 12:
            break
        total += i
    while total > 3:
        a, b, total = b, a, total // 2
    return total, a, b


WHOLE, SPECIAL = [-7, -2, -1, 1, 3, 8], [-2.5, 0.0, 1.5, math.inf, math.nan]


@pytest.mark.parametrize(
    ("function", "values"), [(whole_numbers, WHOLE), (floats, SPECIAL), (chains, WHOLE), (loops, WHOLE)]
)
def test_compiled_as_interpreted(function, values):
    translated = compiled(function)
    for a, b in itertools.product(values, repeat=2):
        np.testing.assert_array_equal(translated(a, b), function(a, b), err_msg=f"{a}, {b}")


@driver
def row_sum(row):
    total = 0.0
    for value in row:
        total += value
    return total


def normalise_rows(matrix, sums):
    for i in range(len(matrix)):
        sums[i] = row_sum(matrix[i])
        for j in range(matrix.shape[1]):
            matrix[i, j] /= sums[i]


def test_arrays_are_changed_in_place():
    matrix, sums = np.arange(1.0, 7).reshape(2, 3), np.zeros(2)
    compiled(normalise_rows)(matrix, sums)
    np.testing.assert_allclose(matrix, np.arange(1.0, 7).reshape(2, 3) / [[6], [15]], rtol=1e-15)
    assert sums.tolist() == [6, 15]


def test_what_cannot_be_translated_is_refused_with_its_line():
    def allocates(n):
        return [0] * n

    with pytest.raises(Unsupported, match=str(allocates.__code__.co_firstlineno + 1)):
        compiled(allocates)(3)
