"""An order for a procedure's loops that keeps large fields in the cache, and that threads can share.

Each pass through a loop's row counter is put in a band. Bands run in order, and the loops of a band run in their
written order. A pass goes in the last band of those that it must follow, so any stencil, edge or periodic wrap gives
the same result as before.

Neighbouring bands make up a part. A pass that follows passes of only one part belongs to it, so parts can run at once.
What follows two neighbours is their seam. The seams then run at once, and whatever is left runs last. The order
depends on the sizes alone, never on the number of threads, so the result is the same to the last bit.
"""

import collections
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from bayesda.kernels._inlining import inlined
from bayesda.kernels._procedure import Call, Loop, Procedure
from bayesda.kernels._shadow import Shadow, reads_its_target

# In numbers: the memory that a procedure may touch and still fit a core's cache, and what one band should touch.
_FITS, _BAND = 300_000, 15_000
_SHORT_AXIS = 8  # such as the variables of a stacked state; the next axis is cut instead
_MOST_BANDS = 64  # a field that would need more comes from main memory, which streams best in long runs
_SHORTEST_RUN = 400  # numbers in a row that a band takes from each level
_LEAST_FOR_A_THREAD = 1_000_000  # numbers written; less would not repay starting one
_ROWS_A_PART, _MOST_PARTS, _LARGEST_SEAM = 20, 8, 0.4


@dataclass(frozen=True)
class Tiled:
    """The stages run in turn. Each is a list of parts that may run at once, and a part is a range of the order."""

    procedure: Procedure
    stages: list[list[range]]


def _row_axis(loop: Loop, by_columns: bool) -> int | None:
    """`by_columns` if the first axis is summed or swept along, so that a band must hold whole columns."""
    axes = [len(loop.shape) - 2] if by_columns and len(loop.shape) > 2 else range(len(loop.shape))
    return next((axis for axis in axes if loop.shape[axis] > _SHORT_AXIS and axis != loop.swept), None)


def _with_a_cut(loop: Loop, axis: int | None) -> Loop:
    """The passes of the cut counter may run apart and in any order."""
    is_bound = loop.target.args or (loop.swept is None and reads_its_target(loop))
    return loop if is_bound or axis not in loop.lengths else replace(loop, cut=axis)


def _places(loop: Loop, axis: int | None, count: int) -> np.ndarray:
    """The band in which each pass lies, by its row; -1 for a loop that has no rows."""
    if axis is None or (loop.cut is None and axis in loop.lengths):
        return np.array([-1])
    return np.array(loop.block[axis]) * count // loop.shape[axis]


def _rows(flat: Procedure, loops: dict[int, tuple[Loop, int | None]], count: int, parts: int) -> np.ndarray:
    """Rows of (part, band, loop's number, start, stop), in order.

    Part -1 comes before all. The seams between neighbours are numbered on from `parts`, and the rest is ``2 * parts``.
    """
    shadow, rows = Shadow(flat, [loop for loop, _ in loops.values()], orders_sums=parts > 1), []
    for number, (loop, axis) in loops.items():
        first, last = shadow.follow(loop, _places(loop, axis, count))
        lowest, highest = first * parts // count, last * parts // count
        part = np.select([last < 0, highest == lowest, highest == lowest + 1], [-1, lowest, parts + lowest], 2 * parts)
        starts = np.flatnonzero(np.diff(last, prepend=-2) | np.diff(part, prepend=-2))
        stops = np.append(starts[1:], last.size)
        rows.append(np.column_stack([part[starts], last[starts], np.full(starts.size, number), starts, stops]))
    table = np.concatenate(rows)
    return table[np.lexsort(table[:, 2::-1].T)]


def _ordered(flat: Procedure, loops: dict[int, tuple[Loop, int | None]], count: int) -> tuple[np.ndarray, int]:
    """In as many parts as pay; and that number."""
    sizes = {number: math.prod(loop.lengths.values()) for number, (loop, _) in loops.items()}
    work_by_rows = collections.Counter[int]()
    for number, (loop, axis) in loops.items():
        work_by_rows[0 if axis is None else loop.shape[axis]] += sizes[number]
    most = 1 if work_by_rows.total() < _LEAST_FOR_A_THREAD else work_by_rows.most_common(1)[0][0] // _ROWS_A_PART
    for parts in sorted({2 ** int(math.log2(np.clip(most, 1, limit))) for limit in (2, _MOST_PARTS)} - {1})[::-1]:
        table = _rows(flat, loops, max(count, parts) // parts * parts, parts)
        alone = 0.0
        for _, _, number, start, stop in table[
            (table[:, 0] < 0) | (table[:, 0] >= (parts if parts == 2 else 2 * parts))
        ]:
            loop = loops[number][0]
            alone += sizes[number] * (1 if loop.cut is None else (stop - start) / loop.lengths[loop.cut])
        if alone < _LARGEST_SEAM * sum(sizes.values()):
            return table, parts
    return _rows(flat, loops, count, 1), 1


def _most_touched(procedure: Procedure) -> int:
    """Bound the memory that a procedure would touch with its calls inlined, which is quicker than inlining them."""
    roots = {buffer.root for statement in procedure.statements for buffer in statement.buffers}
    callees = collections.Counter(
        s.callee for s in procedure.statements if isinstance(s, Call) and isinstance(s.callee, Procedure)
    )
    return sum(root.size for root in roots) + sum(count * _most_touched(own) for own, count in callees.items())


def tiled(procedure: Procedure) -> Tiled | None:
    """None if the procedure is small. The loops between two calls of other kernels are tiled together."""
    if _most_touched(procedure) <= _FITS or (flat := inlined(procedure)) is None:
        return None
    roots = {buffer.root for statement in flat.statements for buffer in statement.buffers}
    touched = flat.placement[1] + sum(root.size for root in roots if root not in flat.placement[0])
    if touched <= _FITS:
        return None
    statements, count = list(flat.statements), min(math.ceil(touched / _BAND), _MOST_BANDS)
    levels = [math.prod(s.shape[1:]) for s in statements if isinstance(s, Loop) and len(s.shape) > 2 and s.swept == 0]
    by_columns = bool(levels)
    count = min(count, math.ceil(max(levels) / _SHORTEST_RUN)) if by_columns else count
    axes = {number: _row_axis(s, by_columns) for number, s in enumerate(statements) if isinstance(s, Loop)}
    loops = {n: (_with_a_cut(s, axes[n]), axes[n]) for n, s in enumerate(statements) if isinstance(s, Loop)}
    tables, stages, done = [], [], 0
    for are_loops, numbers in itertools.groupby(range(len(statements)), loops.__contains__):
        if are_loops:
            table, parts = _ordered(flat, {number: loops[number] for number in numbers}, count)
        else:
            table, parts = np.array([(-1, 0, number, 0, 0) for number in numbers]), 1
        bounds = (done + np.searchsorted(table[:, 0], np.arange(-1, 2 * parts + 2))).tolist()
        first, *middle, rest = itertools.starmap(range, itertools.pairwise(bounds))
        in_turn = [first], middle[:parts], middle[parts:], [rest]
        stages += [[part for part in stage if part] for stage in in_turn if any(stage)]
        tables.append(table[:, 2:])
        done += len(table)
    statements = [loops[number][0] if number in loops else own for number, own in enumerate(statements)]
    return Tiled(Procedure(flat.arguments, statements, np.concatenate(tables), stack_size=0), stages)
