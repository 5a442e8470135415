"""Running a procedure's loops together, a band of rows at a time, so that large fields stay in the cache.

Each pass through a loop's outer counter is put in a band. Bands run in order, and the loops of a band run in their
written order. A shadow of the memory holds, for each number, the last band that wrote it and that read it. A pass goes
in no band before those that it must follow, so any stencil, edge or periodic wrap gives the same result as before.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from bayesda.kernels._arrays import Buffer
from bayesda.kernels._inlining import inlined
from bayesda.kernels._procedure import Loop, Procedure
from bayesda.kernels._scalars import Expr

# In numbers: the memory that a procedure may touch and still fit a core's cache, and what one band should touch.
_FITS, _BAND = 300_000, 15_000
_SHORT_AXIS = 8  # such as the variables of a stacked state; the next axis is cut instead
_LEAST_WORK = 64  # for each band; a loop with less is an edge, which runs as soon as it may
_MOST_BANDS = 64  # a field that would need more comes from main memory, which streams best in long runs


class _Shadow:
    """For the memory that a procedure writes: the last band to have written each number, and to have touched it."""

    def __init__(self, procedure: Procedure, loops: list[Loop]) -> None:
        self._offsets, work = procedure.placement
        self._bands: dict[Buffer | None, np.ndarray] = {None: np.zeros((2, work), np.int8)}  # None is the work space
        # Sums that nothing reads here, such as the parameters' gradients, may be added to in any order.
        ordered = {load.data.buffer.root for loop in loops for load in _reads(loop)}
        ordered |= {loop.written[0].root for loop in loops if not loop.is_sum}
        roots = {loop.written[0].root for loop in loops} & ordered
        self._bands |= {root: np.zeros((2, root.size), np.int8) for root in roots if root not in self._offsets}

    def views(self, access: Expr, loop: Loop) -> np.ndarray | None:
        """What a load or a store reaches, with the axes (written or touched, pass, ...)."""
        buffer, root = access.data.buffer, access.data.buffer.root
        memory = self._bands.get(None if root in self._offsets else root)
        if memory is None:
            return None
        start = self._offsets.get(root, 0)
        if access.args or buffer.start is None:  # the place is known only at run time
            return memory[:, None, start : start + root.size]
        strides: dict[Any, int] = defaultdict(int)
        for counter, stride in access.data.strides:
            strides[counter] += stride
        counters: list[Any] = [loop.cut, *(counter for counter in strides if counter != loop.cut)]
        shape = [loop.lengths[counter] if strides[counter] else 1 for counter in counters]
        first = memory[:, start + buffer.start + access.data.offset :]
        return as_strided(first, (2, *shape), (memory.strides[0], *(strides[c] * memory.itemsize for c in counters)))


def _reads(loop: Loop) -> list[Expr]:
    """The loads of a loop, but for that of the total which a sum adds to."""
    inputs = [loop.value.args[1] if loop.is_sum else loop.value, *loop.target.args]
    return [part for expr in inputs for part in expr.walk() if part.op == "load"]


def _overlap(first: Buffer, second: Buffer) -> bool:
    if first.root is not second.root or first.start is None or second.start is None:
        return first.root is second.root
    return first.start < second.start + second.size and second.start < first.start + first.size


def _cut_counter(loop: Loop) -> int | None:
    """The counter whose passes may run apart and in any order; none for a running sum or a scatter."""
    if loop.target.args or any(_overlap(load.data.buffer, loop.written[0]) for load in _reads(loop)):
        return None
    return next((counter for counter, length in loop.lengths.items() if length > _SHORT_AXIS), None)


def _assign_bands(loop: Loop, shadow: _Shadow, count: int) -> np.ndarray:
    """The earliest band for each pass, which is then marked in the shadow."""
    reads = [view for load in _reads(loop) if (view := shadow.views(load, loop)) is not None]
    writes = [view for view in [shadow.views(loop.target, loop)] if view is not None]
    bands = np.zeros(1 if loop.cut is None else loop.lengths[loop.cut], np.int8)
    for earlier in [view[0] for view in reads] + [view[1] for view in writes]:
        np.maximum(bands, earlier.max(axis=tuple(range(1, earlier.ndim))), out=bands)
    if not bands.any() and math.prod(loop.lengths.values()) >= _LEAST_WORK * count:
        bands[:] = np.arange(bands.size) * count // bands.size  # a loop that waits for nothing sets the pace
    for marks in [view[1:] for view in reads] + writes:
        own = bands if marks.shape[1] == bands.size else bands.max(keepdims=True)
        np.maximum(marks, own.reshape(-1, *[1] * (marks.ndim - 2)), out=marks)
    return bands


def tiled(procedure: Procedure) -> Procedure:
    """A procedure with the same results; the same one, if it is small or calls other kernels."""
    flat = inlined(procedure)
    if flat is None:
        return procedure
    roots = {buffer.root for statement in flat.statements for buffer in statement.buffers}
    touched = flat.work_size + sum(root.size for root in roots if root not in flat.placement[0])
    if touched <= _FITS:
        return procedure
    loops = [replace(loop, cut=_cut_counter(loop)) for loop in flat.statements if isinstance(loop, Loop)]
    shadow, count, rows = _Shadow(flat, loops), min(math.ceil(touched / _BAND), _MOST_BANDS), []
    for number, loop in enumerate(loops):
        bands = _assign_bands(loop, shadow, count)
        edges = np.flatnonzero(np.diff(bands, prepend=-1, append=-1))
        rows.append(np.column_stack([bands[edges[:-1]], np.full(edges.size - 1, number), edges[:-1], edges[1:]]))
    table = np.concatenate(rows)
    return Procedure(flat.arguments, loops, table[np.argsort(table[:, 0], kind="stable"), 1:])
