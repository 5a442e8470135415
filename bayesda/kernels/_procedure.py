"""A procedure: loops and calls in sequence, over arguments and temporaries."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._abi import Kernel, Shape
from bayesda.kernels._arrays import Array, Buffer, Index, Straddle
from bayesda.kernels._scalars import Expr

Combine = Callable[[Expr, Expr], Expr]
# For each array of a call, the independent members that use each number, with a last column for what all share. One
# that adds no dependence has None, and so has the whole if there are no members.
Owners = Callable[[], Sequence[sparse.csr_array | None] | None]

# Temporaries up to this size go on the stack, from where LLVM lifts them into registers.
STACK_SIZE = 64
# LLVM's time grows as the square of a function's length, so a long procedure becomes several. The length counts a
# scalar statement as one.
_LONGEST_CHAPTER, _LENGTH_OF_OTHERS = 400, 4


@dataclass
class Loop:
    """``target = value`` over nested counters; with `accumulates`, `value` includes the old `target`."""

    shape: Shape
    block: tuple[range, ...]  # the part of that shape which it covers; each axis of several places has a counter
    target: Expr
    value: Expr
    accumulates: bool
    cut: int | None = None  # the counter that runs over only part of its range at a time
    swept: int | None = None  # the one axis along which an element needs those before it

    @functools.cached_property
    def lengths(self) -> dict[int, int]:
        return {axis: len(span) for axis, span in enumerate(self.block) if len(span) > 1}

    @property
    def is_sum(self) -> bool:
        return self.accumulates and self.value.op == "fadd" and self.value.args[0] is self.target

    @functools.cached_property
    def buffers(self) -> list[Buffer]:
        parts = self.value.walk() + self.target.walk()
        return list(dict.fromkeys(part.data.buffer for part in parts if part.op == "load"))

    @property
    def written(self) -> list[Buffer]:
        return [self.target.data.buffer]


@dataclass
class Call:
    """A call to another procedure, or to a kernel that is built only if the call is kept."""

    callee: "Procedure | Callable[[], Kernel]"
    buffers: list[Buffer]
    written: list[Buffer]
    repeat_while: Buffer | None = None  # the call is made for as long as this number is not zero, or until it fails
    seconds: Callable[[], float] | None = None  # of a kernel that does more than pass over its arrays
    owners: Owners | None = None

    @functools.cached_property
    def target(self) -> "Procedure | Kernel":
        return self.callee if isinstance(self.callee, Procedure) else self.callee()


class Procedure:
    """Collects statements; `compile_procedure` turns them into a kernel.

    They run in order, unless there is an `order`: rows of a statement's number, and the start and stop of its cut
    counter. Its kernel then takes one more argument, the first and the end of the rows to run, as two integers.
    """

    def __init__(
        self,
        arguments: Sequence[Buffer] = (),
        statements: Sequence[Loop | Call] = (),
        order: np.ndarray | None = None,
        stack_size: int = STACK_SIZE,
    ) -> None:
        self.arguments, self._statements, self.order = list(arguments), list(statements), order
        self.fallbacks: list[str] = []
        self._stack_size = stack_size
        self._strict, self._strict_forms = False, dict[Expr, Expr]()

    @contextmanager
    def rounding(self, strict: bool) -> Iterator[None]:
        """If `strict`, what is stored meanwhile is rounded as written."""
        before, self._strict = self._strict, strict
        try:
            yield
        finally:
            self._strict = before

    def strict(self, value: Array) -> Array:
        """`value`, rounded as written wherever it comes to be computed."""
        if value.buffer is not None or value.uniform is not None:
            return value
        result = Array(value.shape, lambda position: scalars.strict(value.at(position), self._strict_forms))
        result.depth = value.depth
        return result

    def argument(self, shape: Sequence[int]) -> Array:
        """Declare the next argument. Memory that is written must not overlap another argument."""
        self.arguments.append(Buffer(math.prod(shape)))
        return arrays.stored(self.arguments[-1], shape)

    def argument_in_parts(self, shapes: Sequence[Shape]) -> list[Array]:
        """Declare the next argument, which holds several arrays end to end."""
        return arrays.parts(self.argument((sum(map(math.prod, shapes)),)), shapes)

    @staticmethod
    def temporary(shape: Sequence[int]) -> Array:
        return arrays.stored(Buffer(math.prod(shape)), shape)

    def store(self, value: Array) -> Array:
        """`value` in contiguous memory, computed here if it is not there already."""
        if value.buffer is not None:
            return value
        target = self.temporary(value.shape)
        self.assign(target, value)
        return target

    def reshape(self, value: Array, shape: Shape) -> Array:
        if value.uniform is not None:
            return arrays.full(shape, value.uniform)
        axes = [axis for axis, length in enumerate(value.shape) if length != 1]
        if [value.shape[axis] for axis in axes] == [length for length in shape if length != 1]:
            return arrays.transposed(value, ["x" if length == 1 else axes.pop(0) for length in shape])
        buffer = self.store(value).buffer
        assert buffer is not None
        return arrays.stored(buffer, shape)

    def assign(self, target: Array, value: Array, combine: Combine | None = None) -> None:
        """Write `value` to a view of memory, or fold it in; folding into a broadcast view is a reduction."""
        value = arrays.broadcast(value, target.shape)
        blocks = [tuple(range(length) for length in target.shape)] if target.size else []
        while blocks:
            block = blocks.pop()
            position = tuple(
                Index(span.start, axis, 1, len(span)) if len(span) > 1 else Index(span.start)
                for axis, span in enumerate(block)
            )
            try:
                place, element = target.at(position), value.at(position)
            except Straddle as cut:
                span = block[cut.loop]
                for part in (span[cut.length :], span[: cut.length]):
                    blocks.append((*block[: cut.loop], part, *block[cut.loop + 1 :]))
                continue
            if combine is scalars.add and element.equals(0):
                continue
            result = element if combine is None else combine(place, element)
            if self._strict:
                place, result = (scalars.strict(expr, self._strict_forms) for expr in (place, result))
            self._statements.append(Loop(target.shape, block, place, result, combine is not None))

    def recur(self, target: Array, value: Array, axis: int) -> None:
        """Like `assign`, where `value` reads what was written to the same memory earlier along `axis`."""
        first = len(self._statements)
        self.assign(target, value)
        for loop in self._statements[first:]:
            assert isinstance(loop, Loop)
            loop.swept = axis

    def deliver(self, target: Array, value: Array) -> None:
        """Like `assign` to a stored array, but a temporary is moved there, so that nothing is copied."""
        source = value.buffer
        if source is None or source.parent is not None or source.data is not None or source in self.arguments:
            self.assign(target, value)
        else:
            source.parent = target.buffer

    def call(
        self,
        callee: "Procedure | Callable[[], Kernel]",
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        repeat_while: Array | None = None,
        guards: Sequence[Array] = (),
        seconds: Callable[[], float] | None = None,
        owners: Owners | None = None,
    ) -> None:
        """Call with `inputs` and then `outputs`, which must be stored arrays.

        `repeat_while` is one of the outputs. The call is kept if an output, or an array that it `guards`, is used.
        """
        read = [buffer for value in inputs if (buffer := self.store(value).buffer) is not None]
        written = [value.buffer for value in outputs if value.buffer is not None]
        assert len(written) == len(outputs)
        guarded = [value.buffer for value in guards if value.buffer is not None]
        flag = None if repeat_while is None else repeat_while.buffer
        self._statements.append(Call(callee, read + written, written + guarded, flag, seconds, owners))

    @functools.cached_property
    def statements(self) -> list[Loop | Call]:
        """The statements on which the arguments' final values depend."""
        needed, kept = set(self.arguments), []
        for statement in reversed(self._statements):
            if any(buffer.root in needed for buffer in statement.written):
                needed.update(buffer.root for buffer in statement.buffers)
                kept.append(statement)
        return kept[::-1]

    @functools.cached_property
    def chapters(self) -> list[list[Loop | Call]]:
        """The statements, in runs of about equal length that each become a function."""
        lengths = [1 if isinstance(s, Loop) and not s.lengths else _LENGTH_OF_OTHERS for s in self.statements]
        count = 1 if self.order is not None else max(1, round(sum(lengths) / _LONGEST_CHAPTER))
        chapters: list[list[Loop | Call]] = [[] for _ in range(count)]
        total = sum(lengths)
        for statement, end in zip(self.statements, itertools.accumulate(lengths), strict=True):
            chapters[(end - 1) * count // total].append(statement)
        return chapters

    @functools.cached_property
    def _shared_by_chapters(self) -> set[Buffer]:
        roots = ({buffer.root for statement in own for buffer in statement.buffers} for own in self.chapters)
        return {root for root, count in collections.Counter(itertools.chain(*roots)).items() if count > 1}

    def _temporaries(self, statement: Loop | Call) -> Iterator[Buffer]:
        for root in dict.fromkeys(buffer.root for buffer in statement.buffers):
            is_in_work = root.size > self._stack_size or root in self._shared_by_chapters
            if root.data is None and is_in_work and root not in self.arguments:
                yield root

    @functools.cached_property
    def placement(self) -> tuple[dict[Buffer, int], int]:
        """Offsets of temporaries in the work space, reused once they are dead; and the size of them all."""
        last_use = {b: step for step, s in enumerate(self.statements) for b in self._temporaries(s)}
        offsets: dict[Buffer, int] = {}
        free: list[tuple[int, int]] = []
        slots: dict[Buffer, tuple[int, int]] = {}
        end = 0
        for step, statement in enumerate(self.statements):
            for buffer in self._temporaries(statement):
                if buffer in offsets:
                    continue
                # A scalar is read by every row, so in used memory it would make all rows wait for one another.
                reusable = free if buffer.size > STACK_SIZE else []
                slot = min((slot for slot in reusable if slot[0] >= buffer.size), default=None)
                if slot is None:
                    # The padding keeps equal-sized fields from sharing cache sets.
                    room = (buffer.size + 47) // 8 * 8 if buffer.size > self._stack_size else buffer.size
                    slot, end = (buffer.size, end), end + room
                else:
                    free.remove(slot)
                slots[buffer], offsets[buffer] = slot, slot[1]
            free += [
                slots[buffer]
                for buffer in self._temporaries(statement)
                if last_use[buffer] == step and buffer.size > STACK_SIZE
            ]
        return offsets, end

    @functools.cached_property
    def work_size(self) -> int:
        """The temporaries, followed by the work space of the most demanding callee."""
        callees = [s.target.work_size for s in self.statements if isinstance(s, Call)]
        return self.placement[1] + max(callees, default=0)
