"""A matrix that is banded once its unknowns are reordered.

LAPACK factorises it, unless it is narrow and needs no pivoting. The substitutions are written here, since LAPACK's make
two calls for each row, which on a narrow band take several times as long as the arithmetic. The factors keep the
reciprocal of their diagonal.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from bayesda.kernels._abi import NOT_FINITE, OK, Kernel, record_type
from bayesda.kernels._drivers import (
    add_multiple,
    at,
    bits_of,
    dot,
    driver,
    driver_kernel,
    fill,
    from_bits,
    invoke,
    record_at,
    records_at,
    summing_driver,
)
from bayesda.kernels._lapack import Operand, routine_kernel
from bayesda.kernels._layout import Layout

# `sign` is that of a definite matrix with a Cholesky factor, or 0 for LU. `reach` is the upper bandwidth of U.
_FACTORS = Layout("sign", "least_pivot", "reach", "info", "pivots", "row_scales", "band")
_ENTRY = np.dtype([(name, np.int64) for name in ("source", "row", "column")])
_PAIR = np.dtype([(name, np.uint32) for name in ("source", "mirror", "place")])  # an entry of the lower triangle
_RECORD = record_type(
    size=int,
    lower=int,
    upper=int,
    height=int,  # of a column of LU's band
    entries=int,
    entry_count=int,
    pairs=int,
    order=int,
    lu=int,
    cholesky=int,  # 0 if it is not to be tried
    scales_rows=int,
    factors=_FACTORS.dtype,
)
_ASYMMETRY = 1e-14
_MOST_GROWTH = 100.0  # of a diagonal entry, in elimination without exchanges
_WIDEST_OWN = 32  # LAPACK works on a wider band in blocks, which is faster
_SCALING_SWEEPS = 3  # pivoting needs the scales only roughly


class Banded:
    def __init__(self, pattern: sparse.coo_array, sources: np.ndarray, order: np.ndarray, careful: bool) -> None:
        self._order, self._careful, n = order.astype(np.int64), careful, len(order)
        place = np.argsort(order)
        self._rows, self._columns, self._sources = place[pattern.row], place[pattern.col], sources
        self._lower, self._upper = int((self._rows - self._columns).max()), int((self._columns - self._rows).max())
        self._height = 2 * self._lower + self._upper + 1
        self._layout = _FACTORS.place(
            sign=1, least_pivot=1, reach=1, info=1, pivots=(n + 1) // 2, row_scales=n * careful, band=n * self._height
        )
        self.least_pivot = int(self._layout["least_pivot"])
        self.size, self.multiplications = int(self._layout["end"]), n * self._lower * (self._lower + self._upper)

    @functools.cached_property
    def _fields(self) -> dict[str, Any]:
        n, lower, upper = len(self._order), self._lower, self._upper
        by_column = np.lexsort((self._rows, self._columns))
        entries = np.zeros(len(by_column), _ENTRY)
        entries["row"], entries["column"] = self._rows[by_column], self._columns[by_column]
        entries["source"] = self._sources[by_column]
        by_row = np.lexsort((entries["column"], entries["row"]))
        below = entries["row"] >= entries["column"]
        pairs = np.zeros(below.sum(), _PAIR)
        pairs["source"], pairs["mirror"] = entries["source"][below], entries["source"][by_row][below]
        pairs["place"] = (entries["column"] * lower + entries["row"])[below]
        mirrored = all(
            np.array_equal(entries[a][by_row], entries[b]) for a, b in (("row", "column"), ("column", "row"))
        )
        band, pivots, info = Operand(0, 0), Operand(1, 0), Operand(2, 0)
        cholesky = routine_kernel("dpbtrf", ["L", n, lower, band, lower + 1, Operand(1, 0)], 1)
        return {
            "size": n,
            "lower": lower,
            "upper": upper,
            "height": self._height,
            "entries": entries,
            "entry_count": len(entries),
            "pairs": pairs,
            "order": self._order,
            "lu": routine_kernel("dgbtrf", [n, n, lower, upper, band, self._height, pivots, info], 1),
            "cholesky": cholesky if self._careful and mirrored else 0,
            "scales_rows": self._careful,
            "factors": self._layout,
        }

    def _kernel(self, function: Callable[..., int]) -> Kernel:
        return driver_kernel(function, _RECORD, len(self._order), **self._fields)

    @functools.cached_property
    def factorise(self) -> Kernel:
        return self._kernel(_factorise)

    @functools.cached_property
    def solve(self) -> Kernel:
        return self._kernel(_solve)

    @functools.cached_property
    def solve_transposed(self) -> Kernel:
        return self._kernel(_solve_transposed)


@driver
def _entry_value(entry: Any, values: Any, shift: float) -> float:
    value = -values[entry.source] if abs(values[entry.source]) < np.inf else 0.0
    return value + shift if entry.row == entry.column else value


@driver
def _try_cholesky(s: Any, work: Any, values: Any, shift: float, factors: Any) -> bool:
    band, height = at(factors, s.factors.band), s.lower + 1
    pairs = records_at(s.pairs, (s.entry_count + s.size) // 2, _PAIR)
    sign, symmetric = 1.0 if shift > values[pairs[0].source] else -1.0, True
    fill(band, 0.0, s.size * height)
    for pair in pairs:
        value = values[pair.source]
        symmetric &= abs(value - values[pair.mirror]) <= _ASYMMETRY * abs(value)
        band[pair.place] = -sign * value
    if not symmetric:
        return False
    for j in range(s.size if shift else 0):
        band[j * height] += sign * shift
    info, diagonal, least = at(factors, s.factors.info), at(factors, s.factors.row_scales), 1.0
    for j in range(s.size):
        diagonal[j] = band[j * height]
    invoke(s.cholesky, (work, band, info))
    if record_at(info, np.int32):
        return False
    for j in range(s.size):
        least = min(least, band[j * height] ** 2 / diagonal[j])
        band[j * height] = 1.0 / band[j * height]
    factors[s.factors.sign], factors[s.factors.least_pivot] = sign, least
    return True


@driver
def _scale_rows(s: Any, column_scales: Any, diagonal: Any, row_scales: Any) -> None:
    """Sinkhorn's sweeps, which bring the sums of the rows and of the columns towards one."""
    entries = records_at(s.entries, s.entry_count, _ENTRY)
    fill(column_scales, 1.0, s.size)
    for sweep in range(2 * _SCALING_SWEEPS - 1):
        own, other = (column_scales, row_scales) if sweep % 2 else (row_scales, column_scales)
        fill(own, 1e-300, s.size)
        for entry in entries:
            here, there = (entry.column, entry.row) if sweep % 2 else (entry.row, entry.column)
            own[here] += abs(diagonal[entry.column * s.height + entry.row - entry.column]) * other[there]
        for j in range(s.size):
            own[j] = 1.0 / own[j]
    for j in range(s.size):  # a power of two rounds nothing
        row_scales[j] = from_bits(bits_of(row_scales[j]) >> 52 << 52)
    for entry in entries:
        diagonal[entry.column * s.height + entry.row - entry.column] *= row_scales[entry.row]


@driver
def _fill_band(s: Any, values: Any, shift: float, band: Any) -> None:
    diagonal = at(band, s.lower + s.upper)
    fill(band, 0.0, s.size * s.height)
    for entry in records_at(s.entries, s.entry_count, _ENTRY):
        diagonal[entry.column * s.height + entry.row - entry.column] = _entry_value(entry, values, shift)


@driver
def _try_without_exchanges(s: Any, limits: Any, diagonal: Any) -> bool:
    """Eliminate in the given order, unless that swamps the diagonal.

    LAPACK chooses pivots by size, which depends on the units, and so mixes the rounding of large elements into small.
    """
    for j in range(s.size):
        limits[j] = _MOST_GROWTH * abs(diagonal[j * s.height])
    for j in range(s.size):
        column, below = at(diagonal, j * s.height), min(s.lower, s.size - 1 - j)
        if not column[0]:
            return False
        column[0] = 1.0 / column[0]
        for i in range(1, below + 1):
            column[i] *= column[0]
        for k in range(1, min(s.upper, s.size - 1 - j) + 1):
            later = at(diagonal, (j + k) * s.height - k)  # from row j down
            if later[0]:
                if k <= below and not abs(column[k] * later[0]) <= limits[j + k]:
                    return False
                add_multiple(at(later, 1), at(column, 1), -later[0], below)
    return True


@driver
def _factorise(self: Any, work: Any, values: Any, shift: Any, factors: Any) -> int:
    s = record_at(self, _RECORD)
    if s.cholesky and _try_cholesky(s, work, values, shift[0], factors):
        return OK
    band, info = at(factors, s.factors.band), at(factors, s.factors.info)
    diagonal, pivots = at(band, s.lower + s.upper), records_at(at(factors, s.factors.pivots), s.size, np.int32)
    factors[s.factors.sign], factors[s.factors.least_pivot], factors[s.factors.reach] = 0.0, 0.0, s.upper
    if s.lower <= _WIDEST_OWN and not s.scales_rows:
        _fill_band(s, values, shift[0], band)
        if _try_without_exchanges(s, work, diagonal):
            for j in range(s.size):
                pivots[j] = j
            return OK
    _fill_band(s, values, shift[0], band)
    if s.scales_rows:
        _scale_rows(s, work, diagonal, at(factors, s.factors.row_scales))
    invoke(s.lu, (work, band, pivots, info))
    for j in range(s.size):
        diagonal[j * s.height] = 1.0 / diagonal[j * s.height]
        pivots[j] -= 1  # Fortran counts from one
        factors[s.factors.reach] = max(factors[s.factors.reach], s.upper + pivots[j] - j)
    return NOT_FINITE if record_at(info, np.int32) else OK


@summing_driver
def _take_four_multiples(target: Any, columns: Any, stride: int, multiples: Any, count: int) -> None:
    first, second, third, fourth = multiples[0], multiples[1], multiples[2], multiples[3]
    for i in range(count):
        early = columns[i] * first + columns[stride + i] * second
        target[i] -= early + columns[2 * stride + i] * third + columns[3 * stride + i] * fourth


@driver
def _substitute_cholesky(s: Any, factors: Any, y: Any) -> None:
    """Entry (i, j) is at ``band[j * width + i]``.

    A vector load stalls behind a recent store that it overlaps. So a wide band goes forwards four columns at a time,
    and backwards with its nearest entries taken singly.
    """
    n, width, band, sign = s.size, s.lower, at(factors, s.factors.band), factors[s.factors.sign]
    grouped = (n - width - 4) // 4 * 4 if width >= 8 else 0
    for j in range(0, grouped, 4):
        for k in range(4):
            column = at(band, (j + k) * width)
            y[j + k] *= column[j + k]
            for i in range(k + 1, 4):
                y[j + i] -= column[j + i] * y[j + k]
            for i in range(1, k + 1):
                y[j + width + i] -= column[j + width + i] * y[j + k]
        _take_four_multiples(at(y, j + 4), at(band, j * width + j + 4), width, at(y, j), width - 3)
    for j in range(max(grouped, 0), n):
        column = at(band, j * width + j)
        y[j] *= column[0]
        add_multiple(at(y, j + 1), at(column, 1), -y[j], min(width, n - 1 - j))
    for j in range(n - 1, -1, -1):
        column, below = at(band, j * width + j), min(width, n - 1 - j)
        near = min(below, 8)
        rest = sign * y[j] - dot(at(y, j + 1 + near), at(column, 1 + near), below - near)
        for i in range(near, 0, -1):
            rest -= column[i] * y[j + i]
        y[j] = rest * column[0]


@driver
def _substitute(s: Any, factors: Any, y: Any) -> None:
    n, reach, diagonal = s.size, int(factors[s.factors.reach]), at(factors, s.factors.band + s.lower + s.upper)
    pivots = records_at(at(factors, s.factors.pivots), n, np.int32)
    for j in range(n):
        y[j], y[pivots[j]] = y[pivots[j]], y[j]
        add_multiple(at(y, j + 1), at(diagonal, j * s.height + 1), -y[j], min(s.lower, n - 1 - j))
    for j in range(n - 1, -1, -1):
        above = min(reach, j)
        y[j] *= diagonal[j * s.height]
        add_multiple(at(y, j - above), at(diagonal, j * s.height - above), -y[j], above)


@driver
def _substitute_transposed(s: Any, factors: Any, y: Any) -> None:
    n, reach, diagonal = s.size, int(factors[s.factors.reach]), at(factors, s.factors.band + s.lower + s.upper)
    pivots = records_at(at(factors, s.factors.pivots), n, np.int32)
    for j in range(n):
        above = min(reach, j)
        y[j] = (y[j] - dot(at(y, j - above), at(diagonal, j * s.height - above), above)) * diagonal[j * s.height]
    for j in range(n - 1, -1, -1):
        y[j] -= dot(at(y, j + 1), at(diagonal, j * s.height + 1), min(s.lower, n - 1 - j))
        y[j], y[pivots[j]] = y[pivots[j]], y[j]


@driver
def _apply_row_scales(s: Any, factors: Any, y: Any) -> None:
    for i in range(s.size if s.scales_rows else 0):
        y[i] *= factors[s.factors.row_scales + i]


@driver
def _solve_reordered(s: Any, y: Any, factors: Any, b: Any, transposed: bool) -> int:
    order = records_at(s.order, s.size, np.int64)
    for i in range(s.size):
        y[i] = b[order[i]]
    if factors[s.factors.sign]:
        _substitute_cholesky(s, factors, y)
    elif transposed:
        _substitute_transposed(s, factors, y)
        _apply_row_scales(s, factors, y)
    else:
        _apply_row_scales(s, factors, y)
        _substitute(s, factors, y)
    for i in range(s.size):
        b[order[i]] = y[i]
    return OK


@driver
def _solve(self: Any, work: Any, factors: Any, b: Any) -> int:
    return _solve_reordered(record_at(self, _RECORD), work, factors, b, False)


@driver
def _solve_transposed(self: Any, work: Any, factors: Any, b: Any) -> int:
    return _solve_reordered(record_at(self, _RECORD), work, factors, b, True)
