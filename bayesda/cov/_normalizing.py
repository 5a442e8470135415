"""Diffusion in three dimensions, and the variances that it leaves, whose roots it must be divided by."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bayesda._checks import require_count, require_feasible
from bayesda.cov._roots import Rows, Setting
from bayesda.cov._smoother import PASS_SECONDS, Smoother
from bayesda.errors import warn

Smoothing = Callable[[np.ndarray], np.ndarray]  # of fields by number, level, row and column

EXACTLY_APART, ROUGHLY_APART = 7, 3  # lengths between probes, which leave errors of 1e-10 and of under 1%
_TAIL = 1.2  # cells to add to a length, as the tail of a discrete kernel is longer than a Gaussian's
_AFFORDABLE_PASSES = 2e10  # cell updates; about half a minute
_MOST_PASSES, _FALLBACK_SAMPLES = 1e11, 200
_LEAST_CALL = 1e-5  # seconds to smooth any field
_BATCH_NUMBERS = 200_000  # small grids are probed many at a time, which saves Python's overhead
_BLOCK, _MOST_IN_A_BASIS = 32, 5e7  # vectors that a basis grows by, and its numbers
_PROBES_A_VECTOR = 4  # what a vector of the basis costs: two smoothings, and about as much to make it orthogonal


class Diffuser:
    """The horizontal smoother after the vertical one. Every argument is for the levels, the rows and the columns."""

    def __init__(
        self, water: np.ndarray, spacings: Sequence[np.ndarray], longest: Sequence[float], periodic: Sequence[bool]
    ) -> None:
        self.water, self._periodic = water, periodic
        self._smallest = np.array([values[water].min() for values in spacings])
        self._horizontal, self._vertical = Smoother.on(water, spacings[1:], longest[1:], periodic[1:]), None
        if longest[0]:
            slabs = [values.swapaxes(0, 1) for values in (water, spacings[0], np.ones(water.shape))]
            self._vertical = Smoother.on(slabs[0], slabs[1:], [longest[0], 0.0], [False, False])

    def _along_depth(self, fields: Rows, lengths: Sequence[Setting], transposed: bool = False) -> Rows:
        if self._vertical is None:
            return fields
        smooth = self._vertical.backward if transposed else self._vertical.forward
        return smooth(fields.transpose(0, 2, 1, 3), [lengths[0], 0.0]).transpose(0, 2, 1, 3)

    def forward(self, fields: Rows, lengths: Sequence[Setting]) -> Rows:
        return self._horizontal.forward(self._along_depth(fields, lengths), lengths[1:])

    def backward(self, fields: np.ndarray, lengths: Sequence[Setting]) -> np.ndarray:
        return self._along_depth(self._horizontal.backward(fields, lengths[1:]), lengths, transposed=True)

    def sampled_variances(self, lengths: Sequence[float], count: int, rng: np.random.Generator) -> np.ndarray:
        require_count("normalization", count)
        seconds = int(count) * (_LEAST_CALL + PASS_SECONDS * self.water.size * self._horizontal.passes(lengths[1:]))
        remedy = "Use fewer, and check that length and spacing are in the same unit."
        require_feasible(f"A normalization from {count:,} random vectors", remedy, seconds=seconds)
        squares = (self.forward(rng.normal(size=(1, *self.water.shape)), lengths)[0] ** 2 for _ in range(count))
        return sum(squares, np.zeros(())) / count

    def affordable_variances(self, lengths: Sequence[float], rng: np.random.Generator) -> np.ndarray:
        """Return them exactly, or as well as half a minute allows."""
        profile, vertical = self._vertical_variances(lengths)
        probes = np.prod([groups.max() + 1.0 for groups in self._groups(lengths, EXACTLY_APART, (1, 2)).values()])
        passes = vertical.size * self._horizontal.passes(lengths[1:]) * probes
        apart = EXACTLY_APART if passes < _AFFORDABLE_PASSES else ROUGHLY_APART
        if passes * (apart / EXACTLY_APART) ** 2 > _MOST_PASSES:
            warn(
                f"Probing this grid would take too long, so the normalization comes from {_FALLBACK_SAMPLES} random "
                f"vectors, to about {(2 * _FALLBACK_SAMPLES) ** -0.5:.0%}. Pass normalization=M to choose, and save it."
            )
            return self.sampled_variances(lengths, _FALLBACK_SAMPLES, rng)
        return profile * self._probed_horizontally(lengths, vertical, apart, rng)

    def variances(self, lengths: Sequence[float], tolerance: float, rng: np.random.Generator) -> np.ndarray:
        """Return them to a relative tolerance: by probes for short lengths, and by a low rank for long ones."""
        profile, vertical = self._vertical_variances(lengths)
        apart = np.sqrt(-2 * np.log(tolerance))
        probes = np.prod([groups.max() + 1 for groups in self._groups(lengths, apart, (1, 2)).values()])
        waves = apart / np.pi * self._smallest[1:] * self.water.shape[1:] / np.maximum(lengths[1:], 1e-300)
        rank = np.pi / 4 * np.prod(np.minimum(1 + waves, self.water.shape[1:])) + _BLOCK
        if _PROBES_A_VECTOR * rank > probes or rank * vertical.size > _MOST_IN_A_BASIS:
            return profile * self._probed_horizontally(lengths, vertical, apart, rng)
        return profile * _by_low_rank(
            lambda fields: self._horizontal.forward(np.sqrt(vertical) * fields, lengths[1:]),
            lambda fields: np.sqrt(vertical) * self._horizontal.backward(fields, lengths[1:]),
            vertical.shape,
            tolerance,
            rng,
        )

    def _groups(self, lengths: Sequence[float], apart: float, axes: Sequence[int]) -> dict[int, np.ndarray]:
        """Number the cells along each axis, so that those with one number are this many lengths apart."""
        groups = {}
        for axis in axes:
            n, period = self.water.shape[axis], int(apart * (lengths[axis] / self._smallest[axis] + _TAIL)) + 1
            whole = n // period * period if self._periodic[axis] and n > period else n
            groups[axis] = np.append(np.arange(whole) % period, period + np.arange(n - whole))
        return groups

    def _vertical_variances(self, lengths: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Give them as a profile times a field, which has one level if all are alike."""
        variances = self.water * 1.0
        if self._vertical is not None:
            groups = self._groups(lengths, EXACTLY_APART, [0])
            variances = _probed(lambda fields: self._along_depth(fields, lengths), variances, groups)
        profile = variances.max(axis=(1, 2), keepdims=True)
        if len(self._horizontal.scale) == 1 and np.allclose(variances, profile * self.water, rtol=1e-12, atol=0):
            return profile, self.water[:1] * 1.0
        return np.ones(1), variances

    def _probed_horizontally(
        self, lengths: Sequence[float], vertical: np.ndarray, apart: float, rng: np.random.Generator
    ) -> np.ndarray:
        amplitudes = np.sqrt(vertical) * rng.choice([-1, 1], vertical.shape)
        groups = self._groups(lengths, apart, (1, 2))
        return _probed(lambda fields: self._horizontal.forward(fields, lengths[1:]), amplitudes, groups)


def _probed(smooth: Smoothing, amplitudes: np.ndarray, groups: Mapping[int, np.ndarray]) -> np.ndarray:
    """Return the sum of squares of each row of an operator, whose columns of one group do not overlap."""
    lines = [
        [np.flatnonzero(groups[axis] == group) for group in np.unique(groups[axis])] if axis in groups else [range(n)]
        for axis, n in enumerate(amplitudes.shape)
    ]
    total, remaining = np.zeros(amplitudes.shape), itertools.product(*lines)
    while batch := list(itertools.islice(remaining, 1 + _BATCH_NUMBERS // amplitudes.size)):
        probes = np.zeros((len(batch), *amplitudes.shape))
        for probe, places in zip(probes, batch, strict=True):
            probe[np.ix_(*places)] = amplitudes[np.ix_(*places)]
        smoothed = smooth(probes)
        total += np.einsum("i...,i...->...", smoothed, smoothed)
    return total


def _by_low_rank(
    smooth: Smoothing, transposed: Smoothing, shape: tuple[int, ...], tolerance: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the same sums from an orthonormal basis of each level's rows, which grows until it adds too little."""
    total, basis, cells = np.zeros(shape), list[np.ndarray](), shape[1] * shape[2]
    for count in range(0, cells, _BLOCK):
        noise = rng.normal(size=(min(_BLOCK, cells - count), *shape))
        block = transposed(noise)
        # Once a level's rows are all found, the trace of noise keeps its block apart from the basis.
        block = (block + 1e-6 * np.abs(block).max() * noise).reshape(len(noise), shape[0], cells).swapaxes(0, 1)
        for earlier in basis:
            block -= (block @ earlier.mT) @ earlier
        basis.append(np.linalg.qr(block.mT).Q.mT)
        added = (smooth(basis[-1].swapaxes(0, 1).reshape(noise.shape)) ** 2).sum(axis=0)
        total += added
        blocks_to_fall_by_e = 1 - len(basis) / np.log(tolerance)
        if (added * blocks_to_fall_by_e <= tolerance * total).all():
            break
    return total
