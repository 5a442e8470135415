"""Rules for indexing, searching and sorting. An index that is known only at run time is checked there."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import basic, extra_ops, math as tensor_math, subtensor
from pytensor.tensor.sort import ArgSortOp

from bayesda._compat import numpy_index
from bayesda.errors import IndexOutOfRange, NumericalError
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._callbacks import python_kernel
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._rules import NoRule, batched_rule, existing, reduced, rule
from bayesda.kernels._scalars import Expr

_LARGEST_INTEGER = 2.0**63
_LONGEST_RANKING = 128  # above it, comparing every pair costs more than a call to NumPy


@dataclass(frozen=True)
class _Unknown:
    """An index that is not a constant."""

    variable: Variable
    values: Array


def _index(op: Any, variables: Sequence[Any], graph: Any) -> tuple[Any, ...]:
    values = []
    for variable in variables:
        try:
            value = graph.static(variable)
            values.append(value.item() if getattr(value, "ndim", None) == 0 else value)
        except NoRule:
            if "int" not in getattr(variable, "dtype", ""):  # a mask or a slice, whose length depends on values
                raise
            values.append(_Unknown(variable, graph.array(variable)))
    index = numpy_index(op, values)
    if any(isinstance(end, _Unknown) for s in index if isinstance(s, slice) for end in (s.start, s.stop, s.step)):
        raise NoRule
    return index


def _is_known(index: tuple[Any, ...]) -> bool:
    return not any(isinstance(entry, _Unknown) for entry in index)


def _flat_offsets(shape: Sequence[int], index: tuple[Any, ...]) -> np.ndarray:
    grids = zip(np.indices(shape, sparse=True), arrays.strides_of(tuple(shape)), strict=True)
    return np.asarray(sum(np.broadcast_to(grid * stride, shape)[index] for grid, stride in grids))


def _checked(procedure: Procedure, index: _Unknown, axis: int, length: int) -> Array:
    """The index counted from the start. One that is out of range raises, and one that overflowed rejects the point."""
    values = procedure.store(index.values)
    sources = list(dict.fromkeys(v.name for v in ancestors([index.variable]) if v.name and v.owner is None))

    def report(found: np.ndarray) -> list[Any]:
        if not (np.abs(found) < _LARGEST_INTEGER).all():
            raise NumericalError("an index is not finite")
        wrong = found[(found < -length) | (found >= length)]
        origin = f" It comes from {', '.join(sources)}." if sources else ""
        raise IndexOutOfRange(
            f"Index {wrong.flat[0]:.0f} is out of bounds for axis {axis} with size {length}.{origin} "
            f"Count from 0, or keep it in range with pm.math.clip(index, 0, {length - 1})."
        )

    size = scalars.literal(length)

    def inside(i: Expr) -> Expr:
        return scalars.multiply(scalars.at_least(i, scalars.negate(size)), scalars.less(i, size))

    def from_the_start(i: Expr) -> Expr:
        wrapped = scalars.select(scalars.less(i, scalars.ZERO), scalars.add(i, size), i)
        return scalars.select(inside(i), wrapped, scalars.ZERO)

    result = procedure.store(arrays.elementwise(from_the_start, values))
    outside = arrays.elementwise(lambda i: scalars.subtract(scalars.ONE, inside(i)), values)
    flag = procedure.store(reduced(procedure, outside, range(len(values.shape)), scalars.add, 0))
    reporter = functools.partial(python_kernel, report, [values.shape], [()])
    procedure.call(reporter, [values], [flag], repeat_while=flag, guards=[result])
    return result


def _offsets(procedure: Procedure, shape: Sequence[int], index: tuple[Any, ...]) -> Array:
    """For each element that `index` takes from an array of `shape`, its flat offset there."""
    if _is_known(index):
        return arrays.constant(_flat_offsets(shape, index))
    stand_ins = tuple(np.zeros(e.values.shape, int) if isinstance(e, _Unknown) else e for e in index)
    known = _flat_offsets(shape, stand_ins)
    # NumPy puts the axes of the index arrays where those stand, or first if a slice comes between them.
    places = [place for place, entry in enumerate(index) if entry is not None and not isinstance(entry, slice)]
    first = places[0] if places[-1] - places[0] == len(places) - 1 else 0
    behind = known.ndim - first - max(1 if _is_mask(stand_ins[p]) else np.ndim(stand_ins[p]) for p in places)
    offsets, strides, axis = arrays.constant(known), arrays.strides_of(tuple(shape)), 0
    for entry in index:
        if isinstance(entry, _Unknown):
            checked = _checked(procedure, entry, axis, shape[axis])
            aligned = arrays.transposed(checked, [*range(len(checked.shape)), *"x" * behind])
            offsets = offsets + aligned * strides[axis]
        axis += 0 if entry is None else np.ndim(entry) if _is_mask(entry) else 1
    return offsets


def _is_mask(entry: Any) -> bool:
    return getattr(entry, "dtype", None) == np.bool_


def _stack_axes(node: Apply) -> int:
    return node.op.batch_ndim(node) if hasattr(node.op, "core_op") else 0


def _is_stacked(node: Apply) -> bool:
    """Whether the op takes one element of each of a stack of vectors."""
    if not _stack_axes(node) or "Advanced" in type(node.op.core_op).__name__:
        return False
    if node.inputs[0].ndim != _stack_axes(node) + 1:
        raise NoRule
    return True


def _index_of_all(op: Any, node: Apply, variables: Sequence[Variable], graph: Any) -> tuple[Any, ...]:
    """Give the index. In a stack, all must share one made of known arrays, as in a Cholesky factor's gradient."""
    index, axes = _index(op, variables, graph), _stack_axes(node)
    if axes and not all(isinstance(own, np.ndarray) and (own == own[(0,) * axes]).all() for own in index):
        raise NoRule
    return (*[slice(None)] * axes, *(own[(0,) * axes] for own in index)) if axes else index


def _over_the_stack(array: Array, node: Apply, graph: Any) -> Array:
    if not (axes := _stack_axes(node)):
        return array
    stack = np.broadcast_shapes(*(graph.array(variable).shape[:axes] for variable in node.inputs))
    return arrays.broadcast(array, (*stack, *array.shape[axes:]))


def _row_offsets(op: Any, shape: Sequence[int], variables: Sequence[Variable], graph: Any) -> Array:
    """Of one element in each row of a stack of vectors, which is how a vectorised `pt.interp` reads its table."""
    *rows, length = shape
    if len(variables) != 1 or numpy_index(op, [0]) != (0,) or variables[0].ndim != len(rows):
        raise NoRule
    index = _checked(graph.procedure, _Unknown(variables[0], graph.array(variables[0])), 0, length)
    return arrays.constant(length * np.arange(math.prod(rows)).reshape(rows)) + index


@batched_rule(subtensor.Subtensor, *existing(subtensor, "AdvancedSubtensor", "AdvancedSubtensor1"))
def _read(op: Any, node: Apply, graph: Any) -> list[Array]:
    source = graph.array(node.inputs[0])
    if _is_stacked(node):
        return [arrays.gathered(graph.procedure.store(source), _row_offsets(op, source.shape, node.inputs[1:], graph))]
    index, source = _index_of_all(op, node, node.inputs[1:], graph), _over_the_stack(source, node, graph)
    if isinstance(op, subtensor.Subtensor) and _is_known(index):
        return [arrays.sliced(source, index)]
    offsets = _offsets(graph.procedure, source.shape, index)
    return [arrays.gathered(graph.procedure.store(source), offsets)]


@batched_rule(subtensor.IncSubtensor, *existing(subtensor, "AdvancedIncSubtensor", "AdvancedIncSubtensor1"))
def _written(op: Any, node: Apply, graph: Any) -> list[Array]:
    base, patch = graph.array(node.inputs[0]), graph.array(node.inputs[1])
    combine = None if op.set_instead_of_inc else scalars.add
    if _is_stacked(node):
        rows = np.broadcast_shapes(base.shape[:-1], *(graph.array(variable).shape for variable in node.inputs[1:]))
        base = arrays.broadcast(base, (*rows, base.shape[-1]))
    index = () if _is_stacked(node) else _index_of_all(op, node, node.inputs[2:], graph)
    if index and (axes := _stack_axes(node)):
        base = _over_the_stack(base, node, graph)
        lacking = np.broadcast_to(0, base.shape)[index].ndim - len(patch.shape)
        patch = arrays.transposed(patch, [*range(axes), *"x" * lacking, *range(axes, len(patch.shape))])
    result = graph.procedure.temporary(base.shape)
    if _is_stacked(node):
        target = arrays.gathered(result, _row_offsets(op, base.shape, node.inputs[2:], graph))
    elif isinstance(op, subtensor.IncSubtensor) and _is_known(index):
        chosen = arrays.selections(base.shape, index)
        if all(isinstance(c, int) or c.step == 1 for c in chosen):
            return [arrays.patched(base, chosen, patch, op.set_instead_of_inc)]
        target = arrays.sliced(result, index)
    else:
        offsets = _offsets(graph.procedure, base.shape, index)
        target = arrays.gathered(result, offsets)
        if combine is not None and getattr(op, "ignore_duplicates", False):  # NumPy's x[i] += y
            patch, combine = arrays.gathered(graph.procedure.store(base), offsets) + patch, None
    graph.procedure.assign(result, base)
    graph.procedure.assign(target, patch, combine)
    return [result]


@rule(basic.ExtractDiag)
def _diagonal(op: Any, node: Apply, graph: Any) -> list[Array]:
    value = graph.array(node.inputs[0])
    shape = np.broadcast_to(0, value.shape).diagonal(op.offset, op.axis1, op.axis2).shape
    starts = {op.axis1: max(0, -op.offset), op.axis2: max(0, op.offset)}

    def source(position: arrays.Position) -> list[arrays.Index]:
        others = iter(position)
        return [position[-1].scaled(1, starts[a]) if a in starts else next(others) for a in range(len(value.shape))]

    return [arrays.rearranged(value, shape, source)]


@batched_rule(extra_ops.SearchsortedOp)
def _searched(op: Any, node: Apply, graph: Any) -> list[Array]:
    """Bisection, with every halving written out."""
    if len(node.inputs) > 2:
        raise NoRule
    table, wanted = (graph.procedure.store(graph.array(variable)) for variable in node.inputs)
    *batch, length = table.shape
    extra_axes = [1] * (len(wanted.shape) - len(batch))
    row_starts = arrays.constant(length * np.arange(math.prod(batch)).reshape((*batch, *extra_axes)))
    stays = scalars.less if op.side == "right" else lambda value, entry: scalars.at_least(entry, value)
    count = arrays.full(np.broadcast_shapes(row_starts.shape, wanted.shape), 0)
    for power in reversed(range(length.bit_length())):
        trial = arrays.elementwise(scalars.minimum, count + arrays.full((), 2**power), arrays.full((), length))
        entry = arrays.gathered(table, row_starts + trial - arrays.full((), 1))
        count = arrays.elementwise(scalars.select, arrays.elementwise(stays, wanted, entry), count, trial)
    return [graph.procedure.store(count)]


@rule(tensor_math.Argmax)
def _first_largest(op: Any, node: Apply, graph: Any) -> list[Array]:
    procedure, value = graph.procedure, graph.procedure.store(graph.array(node.inputs[0]))
    every = range(len(value.shape))
    axes = list(every if op.axis is None else sorted(axis % len(every) for axis in op.axis))
    kept = [axis for axis in every if axis not in axes]
    largest = procedure.store(reduced(procedure, value, axes, scalars.maximum, -np.inf))
    largest = arrays.transposed(largest, [kept.index(axis) if axis in kept else "x" for axis in every])
    lengths = [1 if axis in kept else value.shape[axis] for axis in every]
    places = arrays.constant(np.arange(math.prod(lengths)).reshape(lengths))

    def place_if_largest(element: Expr, top: Expr, place: Expr) -> Expr:
        is_top = scalars.add(scalars.at_least(element, top), scalars.is_nan(element))
        return scalars.select(is_top, place, scalars.literal(np.inf))

    candidates = arrays.elementwise(place_if_largest, value, largest, places)
    return [reduced(procedure, candidates, axes, scalars.minimum, np.inf)]


def _ranking(length: int) -> Procedure:
    """``(values, order, flag)``: each element's rank is the number of others that come before it."""
    procedure, places = Procedure(), arrays.constant(np.arange(length))
    values, order, flag = procedure.argument((length,)), procedure.argument((length,)), procedure.argument(())

    def precedes(other: Expr, own: Expr, other_place: Expr, own_place: Expr) -> Expr:
        not_after = scalars.select(scalars.is_nan(own), scalars.ONE, scalars.at_least(own, other))
        is_number = scalars.subtract(scalars.ONE, scalars.is_nan(other))
        before = scalars.select(scalars.is_nan(own), is_number, scalars.less(other, own))
        return scalars.select(scalars.less(other_place, own_place), not_after, before)

    own, own_places = arrays.transposed(values, [0, "x"]), arrays.transposed(places, [0, "x"])
    ranks = reduced(procedure, arrays.elementwise(precedes, values, own, places, own_places), [1], scalars.add, 0)
    procedure.assign(arrays.gathered(order, ranks), places)
    procedure.assign(flag, arrays.full((), 0))
    return procedure


@rule(ArgSortOp)
def _sorting_order(op: Any, node: Apply, graph: Any) -> list[Array]:
    """`pt.interp` sorts its knots, which are nearly always in order already, so that is tested first."""
    procedure, values = graph.procedure, graph.array(node.inputs[0])
    if len(values.shape) != 1 or not values.size:
        raise NoRule
    values, order, flag = procedure.store(values), procedure.temporary(values.shape), procedure.temporary(())
    procedure.assign(order, arrays.constant(np.arange(values.size)))
    in_order = arrays.elementwise(scalars.at_least, *(arrays.sliced(values, [s]) for s in (slice(1, None), slice(-1))))
    procedure.assign(flag, arrays.full((), values.size - 1) - reduced(procedure, in_order, [0], scalars.add, 0))
    by_numpy = functools.partial(
        python_kernel, lambda x: (np.argsort(x, kind="stable"), 0), [values.shape], [values.shape, ()]
    )
    sorter = _ranking(values.size) if values.size <= _LONGEST_RANKING else by_numpy
    procedure.call(sorter, [values], [order, flag], repeat_while=flag)
    return [order]
