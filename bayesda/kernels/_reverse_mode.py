"""Reverse-mode differentiation of a graph, by each op's own rule.

PyTensor's `grad` gives the same derivative. But it recurses, applies each rule afresh, and makes a whole vector for
each element that is read, so on a model of many scalars it takes seconds. Here a rule is applied once for each kind of
node, and its graph is copied for the others.
"""

import collections
import functools
from collections.abc import Hashable, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, NullTypeGradError
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from bayesda._compat import op_pullback
from bayesda.kernels._scan_reverse import is_plain_scan, scan_cotangents

# The rules of these depend on the types of the operands, and on the values of those that are whole numbers.
_COPIED = (Elemwise, DimShuffle, CAReduce, Reshape, SpecifyShape, Subtensor)
_SCALAR = pt.TensorType("float64", ())
_READ = pt.dvector()[0].owner.op
_ZERO = pt.constant(0.0, dtype="float64")
_DENSELY_READ = 0.25  # the share of a vector's length in single reads, from which its cotangent is one list


def _node(op: Op, inputs: Sequence[Variable], like: pt.TensorType) -> Variable:
    """Apply an op whose result's type is known, which spares most of the time."""
    return Apply(op, list(inputs), [like.make_variable()]).outputs[0]


def _sum(terms: Sequence[Variable]) -> Variable:
    return functools.reduce(lambda a, b: _node(pt.add, [a, b], a.type) if a.type == b.type else a + b, terms)


def _is_real(variable: Variable) -> bool:
    return str(getattr(variable.type, "dtype", "")).startswith(("float", "complex"))


def _element_read(node: Apply) -> int | None:
    """Return the index, if the node reads one known element of a vector of known length."""
    if node.op != _READ or not isinstance(node.inputs[1], Constant) or node.outputs[0].type != _SCALAR:
        return None
    (length,), index = node.inputs[0].type.shape, int(node.inputs[1].data)
    return index % length if length and -length <= index < length else None


class _Rule:
    """An op's cotangents in terms of stand-ins for a node's operands, its result and that result's cotangent."""

    def __init__(self, node: Apply, cotangent: Variable) -> None:
        operands = [v if _is_built_in(node, v) else v.type() for v in node.inputs]
        self._stand_ins = [*operands, _node(node.op, operands, node.outputs[0].type), cotangent.type()]
        self._results = op_pullback(node.op, operands, self._stand_ins[-2:-1], self._stand_ins[-1:])
        self._nodes = [list(toposort([result], blockers=self._stand_ins)) for result in self._results]

    def copy(self, node: Apply, cotangent: Variable, wanted: Sequence[int]) -> dict[int, Variable]:
        new = dict(zip(self._stand_ins, [*node.inputs, node.outputs[0], cotangent], strict=True))
        for own in (own for operand in wanted for own in self._nodes[operand] if own.outputs[0] not in new):
            outputs = [output.type.make_variable() for output in own.outputs]
            Apply(own.op, [new.get(variable, variable) for variable in own.inputs], outputs)
            new.update(zip(own.outputs, outputs, strict=True))
        return {operand: new.get(self._results[operand], self._results[operand]) for operand in wanted}


def _is_built_in(node: Apply, operand: Variable) -> bool:
    return isinstance(operand, Constant) and not isinstance(node.op, Elemwise) and operand is not node.inputs[0]


class _Sweep:
    def __init__(self, nodes: Sequence[Apply]) -> None:
        self.terms: dict[Variable, list[Variable]] = collections.defaultdict(list)
        self._by_element: dict[Variable, list[list[Variable]]] = {}
        self._rules: dict[Hashable, _Rule] = {}
        self._reads = collections.Counter(node.inputs[0] for node in nodes if _element_read(node) is not None)

    def total(self, variable: Variable) -> Variable | None:
        """Return the cotangent of a variable, once all its readers have been passed."""
        if (elements := self._by_element.pop(variable, None)) is not None:
            listed = [_sum(terms) if terms else _ZERO for terms in elements]
            self.terms[variable].append(_node(MakeVector("float64"), listed, variable.type))
        if not self.terms.get(variable):
            return None
        total = _sum(self.terms[variable])
        self.terms[variable] = [total if total.dtype == variable.dtype else total.astype(variable.dtype)]
        return self.terms[variable][0]

    def pass_back(self, node: Apply, wanted: Sequence[int]) -> None:
        cotangents = [self.total(output) for output in node.outputs]
        if not any(cotangent is not None for cotangent in cotangents):
            return
        vector, index = node.inputs[0], _element_read(node)
        if index is not None and self._reads[vector] >= _DENSELY_READ * vector.type.shape[0]:
            if vector not in self._by_element:
                self._by_element[vector] = [[] for _ in range(vector.type.shape[0])]
            self._by_element[vector][index].append(cotangents[0])
            return
        for operand, term in self._by_the_rule(node, cotangents, wanted).items():
            if isinstance(term.type, NullType):
                raise NullTypeGradError(term.type.why_null)
            if not isinstance(term.type, DisconnectedType):
                self.terms[node.inputs[operand]].append(term)

    def _by_the_rule(
        self, node: Apply, cotangents: list[Variable | None], wanted: Sequence[int]
    ) -> dict[int, Variable]:
        if is_plain_scan(node):
            return scan_cotangents(node, cotangents, wanted, cotangents_of)
        first = cotangents[0]
        if first is not None and isinstance(node.op, MakeVector) and first.dtype == "float64":
            if first.owner is not None and isinstance(first.owner.op, MakeVector):
                return {i: first.owner.inputs[i] for i in wanted if first.owner.inputs[i] is not _ZERO}
            return {i: _node(_READ, [first, ps.ScalarConstant(ps.int64, i)], _SCALAR) for i in wanted}
        if first is not None and len(cotangents) == 1 and isinstance(node.op, _COPIED):
            key = node.op, first.type, *(v.signature() if _is_built_in(node, v) else v.type for v in node.inputs)
            if key not in self._rules:
                self._rules[key] = _Rule(node, first)
            return self._rules[key].copy(node, first, wanted)
        given = [DisconnectedType()() if cotangent is None else cotangent for cotangent in cotangents]
        terms = op_pullback(node.op, node.inputs, node.outputs, given)
        return {operand: terms[operand] for operand in wanted}


def _connections(node: Apply, active: set[Variable]) -> dict[int, list[bool]]:
    """For each operand that depends on the unknowns, say which results depend on it."""
    reached = [i for i, operand in enumerate(node.inputs) if operand in active]
    pattern = node.op.connection_pattern(node) if reached and hasattr(node.op, "connection_pattern") else None
    real = [_is_real(output) for output in node.outputs] if reached else []
    found = {i: real if pattern is None else [a and b for a, b in zip(real, pattern[i], strict=True)] for i in reached}
    return {i: links for i, links in found.items() if any(links)}


def cotangents_of(outputs: Sequence[Variable], wrt: Sequence[Variable], given: Sequence[Variable]) -> list[Variable]:
    """Return the transposed Jacobian of `outputs` times `given`. Whole numbers and truth values have no derivative."""
    active, wanted = set(wrt), dict[Apply, list[int]]()
    for node in toposort(outputs):
        if links := _connections(node, active):
            wanted[node] = list(links)
            active.update(output for i, output in enumerate(node.outputs) if any(own[i] for own in links.values()))
    sweep = _Sweep(list(wanted))
    for output, cotangent in zip(outputs, given, strict=True):
        fits = cotangent.type.shape == output.type.shape
        sweep.terms[output] += [cotangent if fits else pt.second(output, cotangent)] if output in active else []
    for node in reversed(wanted):
        sweep.pass_back(node, wanted[node])
    return [pt.zeros_like(variable) if (total := sweep.total(variable)) is None else total for variable in wrt]
