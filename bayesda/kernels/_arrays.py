"""Lazy arrays: rules that give an element's expression from its index, so that operations fuse.

Slices and transposes only change the index. A concatenation chooses between its parts; where a loop's range
straddles two of them it raises `Straddle`, and the loop is cut in two. A stencil thus becomes one
branch-free loop over the interior and thin loops along the edges.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesda.kernels import _scalars as scalars
from bayesda.kernels._abi import Shape
from bayesda.kernels._scalars import Expr

FIXED = -1


class Index(NamedTuple):
    """The positions ``start + step * i`` along one axis, for i below `length` in loop number `loop`."""

    start: int
    loop: int = FIXED
    step: int = 0
    length: int = 1

    def scaled(self, step: int, start: int) -> "Index":
        return Index(start + step * self.start, self.loop, step * self.step, self.length)

    def below(self, bound: int) -> bool:
        """Whether all positions lie below `bound`; raises `Straddle` if only some do."""
        first = self.start < bound
        if first == (self.start + self.step * (self.length - 1) < bound):
            return first
        taken = -((self.start - bound) // self.step) if first else (self.start - bound) // -self.step + 1
        raise Straddle(self.loop, taken)


class Straddle(Exception):
    """The first `length` passes through `loop` need another expression than the rest."""

    def __init__(self, loop: int, length: int) -> None:
        self.loop, self.length = loop, length


Position = tuple[Index, ...]


@dataclass(eq=False)
class Buffer:
    """Contiguous memory: an argument, a temporary, constant `data`, or a window into `parent`."""

    size: int
    data: np.ndarray | None = None
    parent: "Buffer | None" = None
    offset: int = 0
    shift: Expr | None = None  # a further offset, known only at run time, from an argument that is not written

    @property
    def root(self) -> "Buffer":
        return self if self.parent is None else self.parent.root

    @property
    def start(self) -> int | None:
        """The offset in `root`, unless it is known only at run time."""
        before = 0 if self.parent is None else self.parent.start
        return None if before is None or self.shift is not None else before + self.offset


class Address(NamedTuple):
    """Where a load reads: `offset` plus each loop's counter times its stride."""

    buffer: Buffer
    offset: int
    strides: tuple[tuple[int, int], ...]


class Array:
    """A shape and a rule for the element at a position; `buffer` is set if it lies whole in memory."""

    def __init__(
        self,
        shape: Sequence[int],
        rule: Callable[[Position], Expr],
        sources: Sequence["Array"] = (),
        buffer: Buffer | None = None,
    ) -> None:
        self.shape, self.buffer = tuple(int(length) for length in shape), buffer
        self.size = math.prod(self.shape)
        self.depth: int = 1 + max((source.depth for source in sources), default=0)
        self.uniform: float | None = None
        self._rule = rule
        self._elements: dict[Position, Expr] = {}

    def at(self, position: Position) -> Expr:
        if position not in self._elements:
            self._elements[position] = self._rule(position)
        return self._elements[position]

    def cost(self) -> int:
        """The work of computing one element from the middle."""
        middle = tuple(Index(length // 2, axis, 1) for axis, length in enumerate(self.shape))
        return scalars.cost(self.at(middle)) if self.size else 0

    def __add__(self, other: "Array") -> "Array":
        return elementwise(scalars.add, self, other)

    def __sub__(self, other: "Array") -> "Array":
        return elementwise(scalars.subtract, self, other)

    def __mul__(self, other: "Array | float") -> "Array":
        return elementwise(scalars.multiply, self, other if isinstance(other, Array) else full((), other))


def strides_of(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def stored(buffer: Buffer, shape: Sequence[int]) -> Array:
    """The contents of `buffer`, in C order."""
    strides = strides_of(tuple(shape))

    def load(position: Position) -> Expr:
        pairs = list(zip(position, strides, strict=True))
        offset = sum(index.start * stride for index, stride in pairs)
        moving = tuple((index.loop, index.step * stride) for index, stride in pairs if index.loop != FIXED)
        if buffer.data is not None and not moving:
            return scalars.literal(buffer.data[offset])
        return Expr("load", data=Address(buffer, offset, moving))

    return Array(shape, load, buffer=buffer)


def window(array: Array, offset: int, shape: Sequence[int], shift: Expr | None = None) -> Array:
    """Part of a stored array, `offset` (plus `shift`) numbers from its start."""
    assert array.buffer is not None
    return stored(Buffer(math.prod(shape), parent=array.buffer, offset=offset, shift=shift), shape)


def parts(array: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Windows that lie end to end in a stored array."""
    starts = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [window(array, start, shape) for start, shape in zip(starts, shapes, strict=False)]


def full(shape: Sequence[int], value: float) -> Array:
    element = scalars.literal(value)
    array = Array(shape, lambda _position: element)
    array.uniform = element.data
    return array


def constant(value: np.ndarray) -> Array:
    """Known numbers, stored once along any axis on which they do not vary."""
    core = np.asarray(value)
    for axis in range(core.ndim):
        first = core[(slice(None),) * axis + (slice(1),)]
        if core.strides[axis] == 0 or (core == first).all():
            core = first
    if core.size <= 1:
        return full(np.shape(value), core.item() if core.size else 0)
    data = np.array(core, dtype=np.float64, order="C").ravel()
    return broadcast(stored(Buffer(data.size, data), core.shape), np.shape(value))


def rearranged(array: Array, shape: Sequence[int], source: Callable[[Position], Sequence[Index]]) -> Array:
    """An array whose element at a position is that of `array` at ``source(position)``."""
    if array.uniform is not None:
        return full(shape, array.uniform)
    return Array(shape, lambda position: array.at(tuple(source(position))), [array])


def broadcast(array: Array, shape: Sequence[int]) -> Array:
    if array.shape == tuple(shape):
        return array
    np.broadcast_to(np.broadcast_to(0, array.shape), shape)  # raises if the shapes do not fit
    skipped = len(shape) - len(array.shape)
    return rearranged(
        array,
        shape,
        lambda position: [
            Index(0) if length == 1 else index for index, length in zip(position[skipped:], array.shape, strict=True)
        ],
    )


def transposed(array: Array, order: Sequence[int | str]) -> Array:
    """Axes in a new order; "x" adds an axis of length one, and one left out must have length one."""
    order = list(order)
    shape = [array.shape[axis] if isinstance(axis, int) else 1 for axis in order]
    kept = [axis for axis in order if isinstance(axis, int)]
    if array.buffer is not None and kept == sorted(kept):
        return stored(array.buffer, shape)
    places = [order.index(axis) if axis in order else None for axis in range(len(array.shape))]
    return rearranged(array, shape, lambda position: [Index(0) if p is None else position[p] for p in places])


def selections(shape: Shape, index: Sequence[slice | int]) -> list[range | int]:
    """A basic NumPy index, as the position or the range of positions that it takes on each axis."""
    padded = [*index, *[slice(None)] * (len(shape) - len(index))]
    np.broadcast_to(0, shape)[tuple(padded)]  # raises NumPy's own message if out of bounds
    return [range(length)[entry] for length, entry in zip(shape, padded, strict=True)]


def sliced(array: Array, index: Sequence[slice | int]) -> Array:
    chosen = selections(array.shape, index)

    def source(position: Position) -> list[Index]:
        free = iter(position)
        return [next(free).scaled(c.step, c.start) if isinstance(c, range) else Index(c) for c in chosen]

    return rearranged(array, [len(c) for c in chosen if isinstance(c, range)], source)


def common_shape(operands: Sequence[Array]) -> Shape:
    shapes = {operand.shape for operand in operands}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def elementwise(function: Callable[..., Expr], *operands: Array) -> Array:
    shape = common_shape(operands)
    spread = [broadcast(operand, shape) for operand in operands]
    return Array(shape, lambda position: function(*[operand.at(position) for operand in spread]), spread)


def concatenated(parts: Sequence[Array], axis: int) -> Array:
    shape = list(parts[0].shape)
    if len({part.shape[:axis] + part.shape[axis + 1 :] for part in parts}) > 1:
        raise ValueError(f"cannot join shapes {[part.shape for part in parts]} along axis {axis}")
    shape[axis] = sum(part.shape[axis] for part in parts)

    ends = list(itertools.accumulate(part.shape[axis] for part in parts))

    def choose(position: Position) -> Expr:
        number = bisect.bisect_right(ends, position[axis].start)
        part = parts[number]
        index = position[axis].scaled(1, part.shape[axis] - ends[number])
        index.below(part.shape[axis] if index.step > 0 else 0)  # raises if the range goes on into another part
        return part.at((*position[:axis], index, *position[axis + 1 :]))

    return Array(shape, choose, parts)


def patched(base: Array, chosen: Sequence[range | int], patch: Array, replace: bool) -> Array:
    """`base` with `patch` set on, or added to, a block of it with unit steps."""
    patch = broadcast(patch, [len(c) for c in chosen if isinstance(c, range)])
    bounds = [(c.start, c.start + len(c)) if isinstance(c, range) else (c, c + 1) for c in chosen]

    def choose(position: Position) -> Expr:
        pairs = zip(position, bounds, strict=True)
        if any(index.below(start) or not index.below(stop) for index, (start, stop) in pairs):
            return base.at(position)
        inside = [i.scaled(1, -c.start) for i, c in zip(position, chosen, strict=True) if isinstance(c, range)]
        element = patch.at(tuple(inside))
        return element if replace else scalars.add(base.at(position), element)

    return Array(base.shape, choose, [base, patch])


def gathered(array: Array, offsets: Array) -> Array:
    """The elements of a stored array at the given flat offsets."""
    assert array.buffer is not None
    start = Address(array.buffer, 0, ())
    return Array(offsets.shape, lambda position: Expr("load", (offsets.at(position),), start), [offsets])
