"""Rewriting a graph so that far tails stay finite, without touching arithmetic whose last digit shows."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import optdb
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.basic import topo_constant_folding

from bayesda._compat import allow_a_zero_mean, inner_graph, lower_named_dimensions
from bayesda.kernels._complex import in_real_numbers
from bayesda.kernels._graphs import graph_lock, operation_name
from bayesda.kernels._linear_algebra import LogAbsDeterminant
from bayesda.kernels._markers import Opaque
from bayesda.kernels._ops import SolverOp
from bayesda.kernels._roles import all_nodes, compares, jumps, value_inputs
from bayesda.kernels._scalars import LIBRARY

_ARITHMETIC = {"Add", "Sub", "Mul", "TrueDiv", "Pow", "Sqr", "Sqrt", "Reciprocal"}
_TRANSCENDENTAL = {*LIBRARY, "Sigmoid", "Softplus", "Log1mexp"}
_LOGARITHMS = {"Log", "Log1p", "Log1mexp"}
_DEEPEST_UNCUT = 5  # steps; the time to multiply them out doubles with each

# PyTensor leaves these to a stage that comes after the gradient, and whose other rewrites make ops with no gradient.
_LATE_REWRITES = [
    "local_mul_specialize",
    "local_add_neg_to_sub",
    "local_exp_log",
    "local_exp_log_nan_switch",
    "local_log1p",
    "local_log_add_exp",
    "local_log_erfc",
    "local_log_sqrt",
    "local_mul_exp_to_exp_add",
    "local_1msigmoid",
    "logsigm_to_softplus",
    "log1msigm_to_softplus",
    "log1p_neg_sigmoid",
]


def _made_by(variable: Variable, *names: str) -> bool:
    return variable.owner is not None and operation_name(variable.owner.op) in names


def mark_comparisons(outputs: Sequence[Variable], as_written: bool) -> None:
    """Say, of those not yet marked, whether their operands must be computed as written. Copies keep the mark.

    A distribution's own tests must not be, since its formula counts on PyTensor's simplifications in the tails.
    """
    for node in toposort(outputs):
        if compares(node) and not hasattr(node.tag, "as_written"):
            node.tag.as_written = as_written


def _compared_arithmetic(graph: FunctionGraph) -> list[Apply]:
    """The arithmetic that feeds a comparison or a rounding, and that NumPy would repeat to the last digit."""
    nodes = graph.toposort()
    inexact: set[Variable] = set()
    for node in nodes:
        passed_on = not isinstance(node.op, SolverOp) and not inexact.isdisjoint(value_inputs(node))
        if passed_on or operation_name(node.op) in _TRANSCENDENTAL:
            inexact.update(node.outputs)
    compared, found = set[Variable](), []
    for node in reversed(nodes):
        is_compared = not compared.isdisjoint(node.outputs)
        if (jumps(node) and getattr(node.tag, "as_written", True)) or (
            is_compared and not isinstance(node.op, SolverOp)
        ):
            compared.update(value_inputs(node))
        if is_compared and operation_name(node.op) in _ARITHMETIC and node.outputs[0] not in inexact:
            found.append(node)
    return [node for node in found if isinstance(node.op, Elemwise) and node.outputs[0].dtype.startswith("float")]


def _hide_compared_arithmetic(graph: FunctionGraph) -> None:
    """PyTensor would turn x / 49 into x * (1 / 49), whose floor is off by one."""
    for node in _compared_arithmetic(graph):
        hidden = node.clone_with_new_inputs([Opaque()(operand) for operand in node.inputs])
        graph.replace(node.outputs[0], Opaque()(hidden.outputs[0]))


@node_rewriter([Elemwise])
def _logarithm_of_a_branch(_graph: Any, node: Apply) -> list[Variable] | None:
    """A test of the support, or of a parameter, stands between a logarithm and the function that it undoes."""
    if operation_name(node.op) not in _LOGARITHMS or not _made_by(node.inputs[0], "Switch"):
        return None
    condition, *branches = node.inputs[0].owner.inputs
    if not any(isinstance(branch, Constant) for branch in branches):
        return None
    return [pt.switch(condition, *(node.op(branch.astype(node.inputs[0].dtype)) for branch in branches))]


@node_rewriter([Elemwise])
def _complement_of_a_complement(_graph: Any, node: Apply) -> list[Variable] | None:
    if operation_name(node.op) != "Log1mexp" or not _made_by(node.inputs[0], "Log1mexp"):
        return None
    (x,) = node.inputs[0].owner.inputs
    return [pt.switch(x <= 0, x, np.nan).astype(node.outputs[0].dtype)]


@node_rewriter([Elemwise])
def _logarithm_of_a_determinant(_graph: Any, node: Apply) -> list[Variable] | None:
    """The determinant of a large matrix overflows long before its logarithm does."""
    if operation_name(node.op) != "Log":
        return None
    unsigned = _made_by(node.inputs[0], "Abs")
    determinant = node.inputs[0].owner.inputs[0] if unsigned else node.inputs[0]
    if not _made_by(determinant, "Det"):
        return None
    sign, logarithm = LogAbsDeterminant()(determinant.owner.inputs[0])
    return [(logarithm if unsigned else pt.switch(sign < 0, np.nan, logarithm)).astype(node.outputs[0].dtype)]


@node_rewriter([Scan])
def _inside_a_scan(_graph: Any, node: Apply) -> list[Variable] | None:
    inputs, written = inner_graph(node.op)
    if not may_overflow(written):
        return None
    outputs = [old.type.filter_variable(new) for old, new in zip(written, stabilised(written), strict=True)]
    return (
        Scan(inputs, outputs, node.op.info, truncate_gradient=node.op.truncate_gradient).make_node(*node.inputs).outputs
    )


def with_recurrences_cut(outputs: Sequence[Variable]) -> list[Variable]:
    """Hide each step of an unrolled recurrence from the next. PyTensor would multiply them all out."""
    nodes = list(toposort(outputs))
    readers = collections.Counter(variable for node in nodes for variable in node.inputs)
    depths, steps = dict[Variable, int](), set[Apply]()  # how many shared sums lie one behind another, up to here
    for node in nodes:
        known = [depths.get(v, 0) for v in node.inputs if v in depths or not (v.owner or isinstance(v, Constant))]
        is_sum = operation_name(node.op) in ("Add", "Sub") and isinstance(node.op, Elemwise)
        if known and is_sum and readers[node.outputs[0]] > 1 and node.outputs[0].dtype.startswith("float"):
            steps.add(node)
        depths |= dict.fromkeys(node.outputs if known else (), max(known, default=0) + (node in steps))
    if max(depths.values(), default=0) <= _DEEPEST_UNCUT:
        return list(outputs)
    new: dict[Variable, Variable] = {}
    for node in nodes:
        if node in steps or any(variable in new for variable in node.inputs):
            inputs = [new.get(variable, variable) for variable in node.inputs]
            if operation_name(node.op) in _LOGARITHMS and node.inputs[0].owner in steps:
                inputs = inputs[0].owner.inputs  # it may need to see the sum
            copies = node.clone_with_new_inputs(inputs).outputs
            new |= dict(zip(node.outputs, [Opaque()(copies[0])] if node in steps else copies, strict=True))
    return [new.get(output, output) for output in outputs]


def may_overflow(outputs: Sequence[Variable]) -> bool:
    """Whether the graph has a logarithm, or a quotient of exponentials, that `stabilised` might mend."""
    names = {operation_name(node.op) for node in all_nodes(outputs)}
    return bool(names & _LOGARITHMS) or {"Exp", "TrueDiv"} <= names


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """Simplified graphs of the same inputs, in which a distribution's invalid parameter gives -inf."""
    with graph_lock, pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        outputs = with_recurrences_cut(in_real_numbers(outputs))
        graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
        lower_named_dimensions(graph)
        allow_a_zero_mean(graph)
        topo_constant_folding.rewrite(graph)
        _hide_compared_arithmetic(graph)
        in2out(local_check_parameter_to_ninf_switch, _logarithm_of_a_determinant).rewrite(graph)
        in2out(_inside_a_scan, ignore_newtrees=True).rewrite(graph)
        rewrite_pregrad(graph)
        if may_overflow(graph.outputs):
            in2out(_logarithm_of_a_branch, _complement_of_a_complement, ignore_newtrees=False).rewrite(graph)
            optdb["specialize"].query(RewriteDatabaseQuery(include=_LATE_REWRITES)).rewrite(graph)
        return list(graph.outputs)
