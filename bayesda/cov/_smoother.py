"""exp(τ ∇²) on a stack of masked two-dimensional slabs, with no flux through coasts.

A Chebyshev series of the exponential needs a number of stencil passes that grows with the length scale, where
explicit time steps need its square, and it has no time-stepping error.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda._grids import open_faces
from bayesda.cov._roots import Rows, Setting, count_of
from bayesda.errors import InputError
from bayesda.kernels._abi import NOT_FINITE, OK, Kernel, Shape, floats, record_type
from bayesda.kernels._drivers import array_at, at, copy, driver, driver_kernel, fill, record_at, summing_driver
from bayesda.kernels._graphs import is_fixed
from bayesda.kernels._ops import KernelOp

_TRUNCATION = 1e-11
_LONGEST = 32_000  # cells; one smoothing then takes 200,000 passes
# In cells: a slab that fits the cache, and the band of a larger one that all the passes cross while it is there.
_FITS, _BAND = 30_000, 1000
PASS_SECONDS = 5e-10  # to update one cell
_LONGEST_OVER_USUAL = 80
_HEADROOM = 3  # a table reads lengths up to this many times the longest that is used
_SHIFT = 1e-4  # of the differences by the lengths' ratio; truncation and rounding then each leave about 1e-9
_RECORD = record_type(
    slabs=int, rows=int, columns=int, kinds=int, wraps_north=int, stencils=int, rates=int, most_terms=int
)


@summing_driver
def _pass(out: Any, b: Any, x: Any, weight: float, factor: float, stencil: Any, width: int, rows: Any) -> None:
    """Clenshaw's recurrence, out = weight x + factor A b - out, on some rows of flat arrays with a rim."""
    centre, east, north = stencil
    for i in range(rows[0] * width + 1, rows[1] * width - 1):
        along = east[i] * b[i + 1] + east[i - 1] * b[i - 1]
        across = north[i] * b[i + width] + north[i - width] * b[i - width]
        out[i] = weight * x[i] + factor * (centre[i] * b[i] + along + across) - out[i]
    for j in range(rows[0] * width, rows[1] * width, width):
        out[j], out[j + width - 1] = out[j + width - 2], out[j + 1]


@driver
def _terms_for(rate: float) -> int:
    """Return how far the series must be followed. Its weights fall as exp(-k² / 2 rate)."""
    return int(10 * np.sqrt(rate)) + 30


@driver
def _chebyshev_weights(weights: Any, rate: float) -> int:
    """Fill in those of exp(rate (A - 1)), which are scaled Bessel functions, and return how many matter.

    Their ratios come from a continued fraction, and they sum to 1.
    """
    count, ratio, total = _terms_for(rate), 0.0, 1.0
    for k in range(count - 1, 0, -1):
        ratio = 1 / (2 * k / rate + ratio)
        weights[k] = ratio
    weights[0] = 1.0
    for k in range(1, count):
        weights[k] *= weights[k - 1]
        total += 2 * weights[k]
    terms = 1
    weights[0] = 1 / total
    while terms < count and weights[terms] > _TRUNCATION * total:
        weights[terms] *= 2 / total
        terms += 1
    return terms


@driver
def _series(x: Any, pair: Any, weights: Any, terms: int, stencil: Any, grid: Any) -> None:
    """Leave the sum in ``pair[terms % 2]``. Each pass trails the one before by a row.

    If the first row needs the last, there is only one band.
    """
    rows, width, size = grid.rows, grid.columns + 2, pair.shape[1]
    band = rows + terms if grid.wraps_north or size <= _FITS else 1 + _BAND // width
    fill(at(pair, 0), 0.0, pair.size)
    for top in range(1, rows + terms, band):
        for done in range(max(0, top - rows), min(terms, top + band - 1)):
            b, term = pair[done % 2], terms - 1 - done
            for i in range(width if grid.wraps_north else 0):
                b[i], b[size - width + i] = b[size - 2 * width + i], b[width + i]
            span = max(1, top - done), min(rows + 1, top + band - done)
            _pass(pair[1 - done % 2], b, x, weights[term], 2.0 if term else 1.0, stencil, width, span)


@driver
def _diffuse(self: Any, work: Any, values: Any, squares: Any, result: Any) -> int:
    """Apply exp(S) to each slab. `squares` are those of the lengths across the rows and along them."""
    grid = record_at(self, _RECORD)
    width, size = grid.columns + 2, (grid.rows + 2) * (grid.columns + 2)
    rates, stencils = at(grid.rates, 0), array_at(grid.stencils, (grid.kinds, 4, size))
    x, pair = work, array_at(at(work, size), (2, size))
    centre, east, north, weights = at(work, 3 * size), at(work, 4 * size), at(work, 5 * size), at(work, 6 * size)
    # The eigenvalues of S lie in [-2 rate, 0], and exp(S) = exp(rate (A - 1)) for A = I + S / rate.
    rate = squares[0] * rates[0] + squares[1] * rates[1] + 1e-12
    if not 0 < rate < 1e30 or _terms_for(rate) > grid.most_terms:
        fill(result, np.inf, grid.slabs * grid.rows * grid.columns)
        return NOT_FINITE
    terms, across, along = _chebyshev_weights(weights, rate), squares[0] / rate, squares[1] / rate
    fill(x, 0.0, size)
    for slab in range(grid.slabs):
        unit = stencils[slab % grid.kinds]
        for i in range(size if slab == 0 or grid.kinds > 1 else 0):
            centre[i] = 1 + across * unit[0, i] + along * unit[2, i]
            north[i], east[i] = across * unit[1, i], along * unit[3, i]
        for j in range(grid.rows):
            copy(at(x, (j + 1) * width + 1), at(values, (slab * grid.rows + j) * grid.columns), grid.columns)
        _series(x, pair, weights, terms, (centre, east, north), grid)
        for j in range(grid.rows):
            row = at(result, (slab * grid.rows + j) * grid.columns)
            copy(row, at(pair[terms % 2], (j + 1) * width + 1), grid.columns)
    return OK


@dataclass(frozen=True, eq=False)
class Smoother:
    """F = L^½ W^-½ = W^-½ exp(S), where S = W^½ (ℓ²/4) ∇² W^-½ is symmetric and W holds the cells' sizes."""

    scale: np.ndarray  # W^-½ on water, by slab, row and column; there is only one slab if all are alike
    stencils: np.ndarray  # of S for unit lengths, with a rim: each slab's centre and coupling, across rows and along
    wraps_north: bool
    longest: tuple[float, ...]  # the lengths for which it has room

    @classmethod
    def on(
        cls, water: np.ndarray, spacings: Sequence[np.ndarray], longest: Sequence[float], periodic: Sequence[bool]
    ) -> "Smoother":
        """The last three are for the rows and for the columns. A length of zero means no diffusion that way."""
        if all((values == values[:1]).all() for values in (water, *spacings)):
            water, *spacings = (values[:1] for values in (water, *spacings))
        sizes, parts = np.where(water, spacings[0] * spacings[1], 1.0), []
        for axis, own, other, length, wraps in zip((1, 2), spacings, spacings[::-1], longest, periodic, strict=True):
            aspect = (other + np.roll(other, -1, axis)) / (own + np.roll(own, -1, axis))
            conductance = np.where(open_faces(water, axis, wraps) & (length > 0), aspect / 4, 0)
            parts.append(-(conductance + np.roll(conductance, 1, axis)) / sizes)
            parts.append(conductance / np.sqrt(sizes * np.roll(sizes, -1, axis)))
        stencils = np.pad(np.stack(parts, axis=1), ((0, 0), (0, 0), (1, 1), (1, 1)), "wrap")
        smoother = cls(water / np.sqrt(sizes), np.ascontiguousarray(stencils), periodic[0], tuple(longest))
        if not (cells := smoother.reach(longest)) <= _LONGEST:
            raise InputError(
                f"length is some {cells:.3g} times the smallest spacing, and diffusion cannot reach so far. "
                "Give both in the same unit."
            )
        return smoother

    @functools.cached_property
    def _rates(self) -> np.ndarray:
        return -self.stencils[:, ::2].min(axis=(0, 2, 3))

    def reach(self, lengths: Sequence[float]) -> float:
        """Return the lengths as one, in the smallest cells."""
        return float(np.hypot(*(np.sqrt(self._rates) * lengths)))

    def passes(self, lengths: Sequence[float]) -> int:
        """Return how often one smoothing updates each cell."""
        rate = self.reach(lengths) ** 2 + 1e-12
        return _chebyshev_weights(np.empty(_terms_for(rate)), rate)

    def kernel(self, slabs: int) -> Kernel:
        kinds, rows, columns = self.scale.shape
        most_terms = _terms_for((_HEADROOM * self.reach(self.longest)) ** 2)
        grid = {"slabs": slabs, "rows": rows, "columns": columns, "kinds": kinds, "wraps_north": self.wraps_north}
        work_size = 6 * self.stencils[0, 0].size + most_terms
        arrays = {"stencils": self.stencils, "rates": self._rates}
        return driver_kernel(_diffuse, _RECORD, work_size, **grid, **arrays, most_terms=most_terms)

    def _exponential(self, fields: Rows, lengths: Sequence[Setting]) -> Rows:
        if not isinstance(fields, Variable):
            result = np.empty(fields.shape)
            self.kernel(math.prod(fields.shape[:2]))(floats(fields), floats(np.square(lengths)), result)
            return result
        has_one_length = lengths[0] is lengths[1] or not all(self.longest)
        length = lengths[0] if self.longest[0] else lengths[1]
        squares = pt.stack([length, length] if has_one_length else list(lengths)) ** 2
        shape = (count_of(fields), fields.type.shape[1], *self.scale.shape[1:])
        return _Exponential(self, shape, has_one_length, is_fixed(squares))(fields, squares)

    def forward(self, fields: Rows, lengths: Sequence[Setting]) -> Rows:
        """Apply F to fields, which are by number, slab, row and column."""
        return self.scale * self._exponential(fields, lengths)

    def backward(self, fields: np.ndarray, lengths: Sequence[Setting]) -> np.ndarray:
        return self._exponential(self.scale * fields, lengths)

    def tendency(self, fields: Variable, squares: Variable) -> Variable:
        """Apply S."""
        total, unit = pt.zeros(()), self.stencils[..., 1:-1, 1:-1]
        for number, axis in enumerate((2, 3)):
            if self._rates[number]:
                centre, coupling = (np.ascontiguousarray(unit[:, 2 * number + part]) for part in (0, 1))
                flux = coupling * pt.roll(fields, -1, axis) + pt.roll(coupling * fields, 1, axis)
                total += squares[number] * (centre * fields + flux)
        return total


class _Exponential(KernelOp):
    """exp(S) times fields, for the squares of two lengths. With `has_one_length`, the two always change together."""

    __props__ = ("smoother", "shape", "has_one_length", "is_fixed")

    def __init__(self, smoother: Smoother, shape: Shape, has_one_length: bool, is_fixed: bool) -> None:
        self.smoother, self.shape, self.has_one_length, self.is_fixed = smoother, shape, has_one_length, is_fixed

    def kernel(self) -> Kernel:
        return self.smoother.kernel(math.prod(self.shape[:2]))

    def seconds(self) -> float:
        """A length that is a tensor is taken to be a twentieth of the grid."""
        lengths = np.array(self.smoother.longest) / (1 if self.is_fixed else _LONGEST_OVER_USUAL)
        return PASS_SECONDS * math.prod(self.shape) * self.smoother.passes(lengths.tolist())

    def reverse(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        """The derivative by the logarithm of both squares is S exp(S).

        At a coast the two directions do not commute, so that by their ratio has no such form, and is a difference.
        """
        (fields, squares), (bar,), sides = inputs, cotangents, np.array([1.0, -1.0])
        by_logarithms = (bar * self.smoother.tendency(outputs[0], squares)).sum() * np.ones(2)
        if not self.has_one_length:
            ahead, behind = (self(fields, squares * np.exp(side * _SHIFT * sides)) for side in sides)
            by_logarithms += (bar * (ahead - behind)).sum() / (2 * _SHIFT) * sides
        return [self(bar, squares), by_logarithms / (2 * squares)]
