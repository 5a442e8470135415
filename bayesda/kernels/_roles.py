"""Which values of a graph need more care than fast arithmetic takes.

Fused multiply-adds and reciprocals let one expression round in two ways. That is harmless until the value is compared,
rounded or cast, or meets the edge of a function's domain.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.shape import Shape, Shape_i

from bayesda.kernels._graphs import inner_outputs, operation_name
from bayesda.kernels._markers import Seed

_COMPARING = {"LT", "GT", "LE", "GE", "EQ", "NEQ", "Sign", "Argmax", "ArgSortOp", "SearchsortedOp"}
_ROUNDING = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv", "Mod"}
_CHOOSING = {"Maximum", "Minimum", "Max", "Min", "Clip", "Abs", "SortOp"}  # their derivatives compare
_WITH_AN_EDGE = {"Sqrt", "Log", "Log2", "Log10", "Log1p", "Log1mexp", "ArcSin", "ArcCos", "ArcCosh", "ArcTanh"}
_TRANSFORMS = {"RFFTOp", "IRFFTOp", "Orthonormal"}
_LONG_SUM = 32  # products; reading the sum back from main memory is faster than making them


def is_costly(node: Apply) -> bool:
    """Whether the result is better stored than computed again."""
    if operation_name(node.op) == "Dot":
        return (node.inputs[0].type.shape[-1] or node.inputs[1].type.shape[-2] or 0) >= _LONG_SUM
    return operation_name(node.op) in _TRANSFORMS


def compares(node: Apply) -> bool:
    return operation_name(node.op) in _COMPARING


def jumps(node: Apply) -> bool:
    """Whether a change in an input's last digit can change the result by a whole unit."""
    name = operation_name(node.op)
    if name == "Cast":
        return node.inputs[0].dtype.startswith("float") and node.outputs[0].dtype != "float64"
    return compares(node) or name in _ROUNDING


def chooses(node: Apply) -> bool:
    return operation_name(node.op) in _CHOOSING or operation_name(node.op) == "Switch"


def has_an_edge(node: Apply) -> bool:
    """Whether the function's domain ends, with an infinite slope, at a point that an input may well reach."""
    name = operation_name(node.op)
    if name == "Pow":
        exponent = node.inputs[1]
        while exponent.owner is not None and operation_name(exponent.owner.op) in ("DimShuffle", "Opaque"):
            exponent = exponent.owner.inputs[0]
        return not hasattr(exponent, "data") or bool((exponent.data % 1 != 0).any())
    return name in _WITH_AN_EDGE


def shows_rounding(node: Apply) -> bool:
    return jumps(node) or has_an_edge(node) or operation_name(node.op) in _CHOOSING


def all_nodes(outputs: Sequence[Variable]) -> Iterable[Apply]:
    """The nodes of a graph, and of the graphs inside them."""
    for node in toposort(outputs):
        yield node
        yield from all_nodes(inner_outputs(node.op))


def value_inputs(node: Apply) -> list[Variable]:
    """The inputs whose values matter, and not their shapes alone."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    return node.inputs[1:] if operation_name(node.op) == "Second" else node.inputs


def moved_by(sources: Iterable[Variable], nodes: Iterable[Apply]) -> set[Variable]:
    """Return the sources and all that their values, and not their shapes alone, reach. `nodes` are in order."""
    moved = set(sources)
    for node in nodes:
        if not moved.isdisjoint(value_inputs(node)):
            moved.update(node.outputs)
    return moved


def depends_on(outputs: Sequence[Variable], symbol: Variable) -> bool:
    return not moved_by([symbol], toposort(outputs)).isdisjoint(outputs)


def first_reached(outputs: Sequence[Variable], wanted: Collection[Variable]) -> set[Variable]:
    """Those of `wanted` whose values reach `outputs` without passing through another of them."""
    reached = set(outputs)
    for node in reversed(list(toposort(outputs, blockers=wanted))):
        if not reached.isdisjoint(node.outputs):
            reached.update(value_inputs(node))
    return reached.intersection(wanted)


def feeding(
    nodes: Sequence[Apply],
    test: Callable[[Apply], bool],
    original: Callable[[Variable], Variable],
    start: Iterable[Any],
) -> set[Variable]:
    """`start`, the inputs of the nodes that pass `test`, and all that these are computed from. `nodes` are in order."""
    found = set(map(original, start))
    for node in reversed(nodes):
        if not found.isdisjoint(node.outputs) or test(node) or any(map(test, all_nodes(inner_outputs(node.op)))):
            found.update(map(original, value_inputs(node)))
    return found


def derivatives(
    nodes: Sequence[Apply], original: Callable[[Variable], Variable], start: Iterable[Any]
) -> set[Variable]:
    """`start`, the seeds, and all that is computed from them."""
    found = set(start)
    for node in nodes:
        if isinstance(node.op, Seed) or not found.isdisjoint(map(original, value_inputs(node))):
            found.update(node.outputs)
    return found
