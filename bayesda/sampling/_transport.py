"""Coordinates in which a hierarchy is close to a standard Gaussian, in its neck as well as in its mouth.

The lower level v has a standard prior, and the data are taken as Gaussian in it. With the upper level δ away from its
mode, a block of v has the precision A = I + D Q D and the mean A⁻¹ b, where

    D = exp(E δ),    b = exp(E (c ∘ δ)) ∘ (b₀ + B δ).

That is exact for effects with an unknown centre and spread, seen through a linear model with unknown noise. Then
v = L⁻ᵀ (L⁻¹ b + z) with A = L Lᵀ. Where the data are strong this is the centred form, and where they are weak the
non-centred one. Any error in it costs only speed.
"""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bayesda.density._target import Target
from bayesda.kernels._abi import Kernel, record_type
from bayesda.kernels._drivers import array_at, at, copy, driver, driver_kernel, fill, invoke, record_at, records_at
from bayesda.kernels._layout import Layout
from bayesda.variational._conditional import Product


@dataclass(frozen=True)
class Basis:
    """Either `places` in the flat vector, a row for each block and padded with `size`; or `vectors`, one a block."""

    size: int
    places: np.ndarray
    vectors: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.vectors), 1) if self.places.size == 0 else self.places.shape

    def gather(self, flat: np.ndarray) -> np.ndarray:
        return np.append(flat, 0.0)[self.places] if self.places.size else (self.vectors @ flat)[:, None]

    def scatter(self, blocks: np.ndarray) -> np.ndarray:
        """The transpose of `gather`."""
        if not self.places.size:
            return blocks[:, 0] @ self.vectors
        flat = np.zeros(self.size + 1)
        flat[self.places] = blocks
        return flat[:-1]

    def measure(self, product: Product, widths: np.ndarray) -> np.ndarray:
        """The Hessian's blocks, by differences on the scale of `widths`, which has the basis's shape."""
        if not self.places.size:
            pairs = zip(self.vectors, widths[:, 0], strict=True)
            return np.array([vector @ product(width * vector) / width for vector, width in pairs]).reshape(-1, 1, 1)
        identity = np.eye(self.shape[1])
        columns = [self.gather(product(self.scatter(widths * unit))) for unit in identity]
        blocks = np.stack(columns, axis=2) / widths[:, None, :] + identity * (self.places == self.size)[:, None]
        return (blocks + blocks.mT) / 2


@dataclass(frozen=True)
class Transport:
    """Arrays have the block first, then the element within it, and the upper unknown last."""

    mean: np.ndarray  # the mode
    upper: np.ndarray
    root: np.ndarray  # δ = root @ z[upper]
    places: np.ndarray  # with `vectors`, as in `Basis`
    vectors: np.ndarray
    data_precision: np.ndarray  # Q
    pull: np.ndarray  # b₀
    pull_slopes: np.ndarray  # B
    exponents: np.ndarray  # E
    pull_powers: np.ndarray  # c
    outside: np.ndarray  # the mode's part outside the basis
    outside_slopes: np.ndarray  # its slope along each upper unknown, as rows

    def _blocks_at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """δ, L and b."""
        delta = (x - self.mean)[self.upper]
        sizes, pull_sizes = (
            np.exp((self.exponents @ d).clip(-_LARGEST, _LARGEST)) for d in (delta, self.pull_powers * delta)
        )
        precision = np.eye(sizes.shape[1]) + sizes[:, :, None] * self.data_precision * sizes[:, None, :]
        return delta, np.linalg.cholesky(precision), pull_sizes * (self.pull + self.pull_slopes @ delta)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        (delta, factor, pull), basis = self._blocks_at(x), Basis(x.size, self.places, self.vectors)
        z = x - self.outside - delta @ self.outside_slopes
        own = basis.gather(z)
        z += basis.scatter((factor.mT @ own[..., None] - np.linalg.solve(factor, pull[..., None]))[..., 0] - own)
        z[self.upper] = np.linalg.solve(self.root, delta)
        return z

    def log_volume_at(self, x: np.ndarray) -> float:
        return np.linalg.slogdet(self.root)[1] - np.log(np.einsum("mii->mi", self._blocks_at(x)[1])).sum()

    def colour(self, z: np.ndarray) -> np.ndarray:
        rows = np.array(z, float, order="C", ndmin=2)
        for row in rows:
            self._colouring(row.copy(), row)
        return rows.reshape(z.shape)

    @functools.cached_property
    def _colouring(self) -> Kernel:
        return self._kernel(_colour, None)

    def _kernel(self, function: Any, inner: Target | None) -> Kernel:
        (count, width), n, k = self.pull.shape, self.mean.size, self.upper.size
        vectors = dict.fromkeys(("pull_sizes", "pull", "centre", "own", "moved"), count * width)
        work = _WORK.place(
            x=n,
            result=1 + n,
            delta=k,
            delta_bar=k,
            **vectors,
            precision=count * width**2,
            factors=count * width**2,
            spare=2 * width + 2 * width**2,
            inner=inner.kernel.work_size if inner else 0,
        )
        arrays = {field.name: np.ascontiguousarray(getattr(self, field.name)) for field in fields(self)}
        sizes = {"size": n, "uppers": k, "count": count, "width": width, "rank": len(self.vectors)}
        target = {"inner": inner.kernel, "has_gradient": inner.has_gradient} if inner else {}
        return driver_kernel(function, _RECORD, int(work["end"]), **arrays, **sizes, **target, work=work)

    def whitened(self, target: Target) -> Target:
        return replace(target, kernel=self._kernel(_transported, target))

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


_LARGEST = 14.0  # of a logarithm in D; beyond it I would be lost in rounding beside a singular D Q D
_WORK = Layout(
    "x",
    "result",
    "delta",
    "delta_bar",
    "pull_sizes",
    "pull",
    "centre",
    "own",
    "moved",
    "precision",
    "factors",
    "spare",
    "inner",
)
_RECORD = record_type(
    **{field.name: int for field in fields(Transport)},
    **dict.fromkeys(("inner", "has_gradient", "size", "uppers", "count", "width", "rank"), int),
    work=_WORK.dtype,
)


@driver
def _gather(s: Any, flat: Any, blocks: Any) -> None:
    places, vectors = records_at(s.places, s.count * s.width, np.int64), at(s.vectors, 0)
    for i in range(s.count * s.width):
        blocks[i] = 0.0 if s.rank or places[i] == s.size else flat[places[i]]
        for j in range(s.size if s.rank else 0):
            blocks[i] += vectors[i * s.size + j] * flat[j]


@driver
def _add_scattered(s: Any, blocks: Any, flat: Any) -> None:
    places, vectors = records_at(s.places, s.count * s.width, np.int64), at(s.vectors, 0)
    for i in range(s.count * s.width):
        if not s.rank and places[i] < s.size:
            flat[places[i]] += blocks[i]
        for j in range(s.size if s.rank else 0):
            flat[j] += vectors[i * s.size + j] * blocks[i]


@driver
def _matrix(s: Any, memory: Any, block: int) -> Any:
    return array_at(at(memory, block * s.width**2), (s.width, s.width))


@driver
def _solve(factor: Any, b: Any, stride: int) -> None:
    """In place. A factor holds the reciprocals of its diagonal."""
    for i in range(len(factor)):
        rest = b[i * stride]
        for j in range(i):
            rest -= factor[i, j] * b[j * stride]
        b[i * stride] = rest * factor[i, i]


@driver
def _solve_transposed(factor: Any, b: Any, stride: int) -> None:
    for i in range(len(factor) - 1, -1, -1):
        rest = b[i * stride]
        for j in range(i + 1, len(factor)):
            rest -= factor[j, i] * b[j * stride]
        b[i * stride] = rest * factor[i, i]


@driver
def _prepare_block(s: Any, work: Any, block: int) -> float:
    """Form b, D Q D and L. Returns the logarithm of the block's volume."""
    delta, powers, sizes, first = at(work, s.work.delta), at(s.pull_powers, 0), at(work, s.work.spare), block * s.width
    for i in range(first, first + s.width):
        log_size, log_pull_size, pull = 0.0, 0.0, at(s.pull, 0)[i]
        for k in range(s.uppers):
            growth = at(s.exponents, i * s.uppers)[k] * delta[k]
            log_size, log_pull_size = log_size + growth, log_pull_size + powers[k] * growth
            pull += at(s.pull_slopes, i * s.uppers)[k] * delta[k]
        sizes[i - first] = np.exp(min(max(log_size, -_LARGEST), _LARGEST))
        work[s.work.pull_sizes + i] = np.exp(min(max(log_pull_size, -_LARGEST), _LARGEST))
        work[s.work.pull + i] = work[s.work.pull_sizes + i] * pull
    given, scaled = _matrix(s, s.data_precision, block), _matrix(s, at(work, s.work.precision), block)
    factor, volume = _matrix(s, at(work, s.work.factors), block), 1.0
    for i in range(s.width):
        for j in range(i + 1):
            rest = scaled[i, j] = scaled[j, i] = sizes[i] * given[i, j] * sizes[j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = 1 / np.sqrt(1 + rest) if i == j else rest * factor[j, j]
        volume *= factor[i, i]
    return np.log(volume)


@driver
def _forward(s: Any, work: Any, z: Any, x: Any) -> float:
    upper, root = records_at(s.upper, s.uppers, np.int64), array_at(at(s.root, 0), (s.uppers, s.uppers))
    delta, centre, own, moved = (
        at(work, s.work.delta),
        at(work, s.work.centre),
        at(work, s.work.own),
        at(work, s.work.moved),
    )
    for i in range(s.size):
        x[i] = z[i] + at(s.outside, 0)[i]
    for k in range(s.uppers):
        delta[k] = 0.0
        for j in range(s.uppers):
            delta[k] += root[k, j] * z[upper[j]]
        for i in range(s.size if s.rank else 0):
            x[i] += at(s.outside_slopes, k * s.size)[i] * delta[k]
    _gather(s, z, own)
    log_volume = 0.0
    for block in range(s.count):
        log_volume += _prepare_block(s, work, block)
        factor, first = _matrix(s, at(work, s.work.factors), block), block * s.width
        copy(at(centre, first), at(work, s.work.pull + first), s.width)
        _solve(factor, at(centre, first), 1)
        for i in range(first, first + s.width):
            moved[i] = centre[i] + own[i]
        _solve_transposed(factor, at(moved, first), 1)
        for i in range(first, first + s.width):
            moved[i] -= own[i]
    _add_scattered(s, moved, x)
    for k in range(s.uppers):
        x[upper[k]] = at(s.mean, 0)[upper[k]] + delta[k]
    return log_volume


@driver
def _block_adjoint(s: Any, work: Any, block: int) -> None:
    """`moved` goes from v̄ to z̄ - v̄, and δ̄ is added to.

    With w = L⁻¹ v̄ and y = L⁻¹ b, the cotangent of A is the symmetric part of -L⁻ᵀ P L⁻¹, where P is the lower triangle
    of (y + z) wᵀ + w yᵀ + I with its diagonal halved. The I is from the volume.
    """
    n, first, factor = s.width, block * s.width, _matrix(s, at(work, s.work.factors), block)
    moved, centre, own = at(work, s.work.moved + first), at(work, s.work.centre + first), at(work, s.work.own + first)
    w, pull_bar, memory = at(work, s.work.spare), at(work, s.work.spare + n), at(work, s.work.spare + 2 * n)
    copy(w, moved, n)
    _solve(factor, w, 1)
    copy(pull_bar, w, n)
    _solve_transposed(factor, pull_bar, 1)
    both = _matrix(s, memory, 0)  # P + Pᵀ
    for i in range(n):
        moved[i] = w[i] - moved[i]
        for j in range(i + 1):
            both[i, j] = both[j, i] = (centre[i] + own[i]) * w[j] + w[i] * centre[j] + (i == j)
    for i in range(n):
        _solve_transposed(factor, at(memory, i), n)
    scaled, delta_bar, powers = (
        _matrix(s, at(work, s.work.precision), block),
        at(work, s.work.delta_bar),
        at(s.pull_powers, 0),
    )
    for i in range(n):
        _solve_transposed(factor, at(memory, i * n), 1)
        log_size_bar, row = 0.0, (first + i) * s.uppers
        for j in range(n):
            log_size_bar -= both[i, j] * scaled[i, j]
        log_pull_size_bar = pull_bar[i] * work[s.work.pull + first + i]
        slope_bar = pull_bar[i] * work[s.work.pull_sizes + first + i]
        for k in range(s.uppers):
            delta_bar[k] += at(s.exponents, row)[k] * (log_size_bar + powers[k] * log_pull_size_bar)
            delta_bar[k] += at(s.pull_slopes, row)[k] * slope_bar


@driver
def _adjoint(s: Any, work: Any, x_bar: Any, z_bar: Any) -> None:
    upper, root = records_at(s.upper, s.uppers, np.int64), array_at(at(s.root, 0), (s.uppers, s.uppers))
    delta_bar = at(work, s.work.delta_bar)
    for k in range(s.uppers):
        delta_bar[k] = x_bar[upper[k]]
        for i in range(s.size if s.rank else 0):
            delta_bar[k] += at(s.outside_slopes, k * s.size)[i] * x_bar[i]
    _gather(s, x_bar, at(work, s.work.moved))
    for block in range(s.count):
        _block_adjoint(s, work, block)
    copy(z_bar, x_bar, s.size)
    _add_scattered(s, at(work, s.work.moved), z_bar)
    for j in range(s.uppers):
        z_bar[upper[j]] = 0.0
        for k in range(s.uppers):
            z_bar[upper[j]] += root[k, j] * delta_bar[k]


@driver
def _colour(self: Any, work: Any, z: Any, x: Any) -> int:
    _forward(record_at(self, _RECORD), work, z, x)
    return 0


@driver
def _transported(self: Any, work: Any, z: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    x, inner_result = at(work, s.work.x), at(work, s.work.result)
    log_volume = _forward(s, work, z, x)
    status = invoke(s.inner, (at(work, s.work.inner), x, inner_result))
    result[0] = inner_result[0] + log_volume if status == 0 and log_volume > -np.inf else -np.inf
    if s.has_gradient and status:
        fill(at(result, 1), np.nan, s.size)
    elif s.has_gradient:
        _adjoint(s, work, at(inner_result, 1), at(result, 1))
    return status
