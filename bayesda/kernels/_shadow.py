"""Which earlier passes a pass of a loop must follow, found from a shadow of the memory.

Each number that a procedure writes has two spans of bands in the shadow: of the passes on which its value rests, and
of those that have touched it at all. A pass follows the first span of all it reads, and the second of all it writes.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from bayesda.kernels._arrays import Buffer
from bayesda.kernels._procedure import Loop, Procedure
from bayesda.kernels._scalars import Expr

_WRITTEN, _TOUCHED = 0, 1
# A span is held as (1 + its last band, _TOP - its first), so that zeros are an empty span and a maximum joins two.
_TOP = 100


def _reads(loop: Loop) -> list[Expr]:
    """The distinct loads of a loop, but for that of the total which a sum adds to."""
    inputs = [loop.value.args[1] if loop.is_sum else loop.value, *loop.target.args]
    loads = [part for expr in inputs for part in expr.walk() if part.op == "load"]
    return list({(load.data, load.args): load for load in loads}.values())


def _overlap(first: Buffer, second: Buffer) -> bool:
    if first.root is not second.root or first.start is None or second.start is None:
        return first.root is second.root
    return first.start < second.start + second.size and second.start < first.start + first.size


def reads_its_target(loop: Loop) -> bool:
    return any(_overlap(load.data.buffer, loop.written[0]) for load in _reads(loop))


def _start_without_shifts(buffer: Buffer) -> int:
    return 0 if buffer.parent is None else buffer.offset + _start_without_shifts(buffer.parent)


class Shadow:
    """Sums that nothing reads, such as the parameters' gradients, are left in any order unless it `orders_sums`."""

    def __init__(self, procedure: Procedure, loops: list[Loop], orders_sums: bool) -> None:
        self._offsets, self._orders_sums = procedure.placement[0], orders_sums
        ordered = {load.data.buffer.root for loop in loops for load in _reads(loop)}
        ordered |= {loop.written[0].root for loop in loops if not loop.is_sum}
        written = {loop.written[0].root for loop in loops}
        self._totals = written - ordered
        self._roots = written if orders_sums else written & ordered
        sizes = {root: root.size for root in self._roots if root not in self._offsets} | {None: procedure.placement[1]}
        self._spans = {root: np.zeros((2, 2, size), np.int8) for root, size in sizes.items()}  # None is the work space

    def _view(self, access: Expr, loop: Loop) -> np.ndarray | None:
        """What a load or a store reaches, with the axes (written or touched, end of the span, pass, ...)."""
        buffer, root = access.data.buffer, access.data.buffer.root
        memory = self._spans.get(None if root in self._offsets else root)
        if memory is None:
            return None
        # A forcing's gradient is shifted at run time, but by the same amount throughout a step.
        place = _start_without_shifts(buffer) if root in self._totals else buffer.start
        start = self._offsets.get(root, 0)
        if access.args or place is None:
            return memory[..., None, start : start + root.size]
        strides: dict[Any, int] = defaultdict(int)
        for counter, stride in access.data.strides:
            strides[counter] += stride
        counters: list[Any] = [loop.cut, *(counter for counter in strides if counter != loop.cut)]
        shape = [loop.lengths[counter] if strides[counter] else 1 for counter in counters]
        first = memory[..., start + place + access.data.offset :]
        return as_strided(first, (2, 2, *shape), (*memory.strides[:2], *(strides[c] for c in counters)))

    def follow(self, loop: Loop, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mark a loop's passes, and return the first and the last band that each follows.

        One that follows nothing takes its band from `places`, where -1 is before all bands.
        """
        reads = [view for load in _reads(loop) if (view := self._view(load, loop)) is not None]
        writes = [view for view in [self._view(loop.target, loop)] if view is not None]
        span = np.zeros((2, places.size), np.int8)
        for earlier in [view[_WRITTEN] for view in reads] + [view[_TOUCHED] for view in writes]:
            np.maximum(span, earlier.max(axis=tuple(range(2, earlier.ndim))), out=span)
        is_free = (span[0] == 0) & (places >= 0)
        span[:, is_free] = 1 + places[is_free], _TOP - places[is_free]
        if self._orders_sums and writes and writes[0].shape[2] < places.size:  # all its passes add to one total
            span[:] = span.max(axis=1, keepdims=True)
        for marks in [view[_TOUCHED:] for view in reads] + writes:
            own = span if marks.shape[2] == places.size else span.max(axis=1, keepdims=True)
            np.maximum(marks, own.reshape(2, -1, *[1] * (marks.ndim - 3)), out=marks)
        return _TOP - span[1].astype(int), span[0].astype(int) - 1
