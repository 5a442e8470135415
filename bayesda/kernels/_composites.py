"""Rules for ops that stand for a graph of simpler ones."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply
from pytensor.graph.replace import vectorize_graph
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor import special

from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._rules import batched_rule, existing, reduced, rule


@batched_rule(OpFromGraph)
def _inlined(op: Any, node: Apply, graph: Any) -> list[Array]:
    if node.op is op or not node.op.batch_ndim(node):
        return graph.inline(node, op.inner_inputs, op.inner_outputs)
    stacked = [variable.type() for variable in node.inputs]
    outputs = vectorize_graph(list(op.inner_outputs), dict(zip(op.inner_inputs, stacked, strict=True)))
    return graph.inline(node, stacked, outputs)


@rule(*existing(special, "Softmax", "LogSoftmax"))
def _softmax(op: Any, node: Apply, graph: Any) -> list[Array]:
    x = node.inputs[0].type()
    shifted = x - x.max(op.axis, keepdims=True)
    weights = pt.exp(shifted)
    total = weights.sum(op.axis, keepdims=True)
    return graph.inline(node, [x], [weights / total if isinstance(op, special.Softmax) else shifted - pt.log(total)])


@rule(*existing(special, "SoftmaxGrad"))
def _softmax_gradient(op: Any, node: Apply, graph: Any) -> list[Array]:
    cotangent, shares = (variable.type() for variable in node.inputs)
    weighted = cotangent * shares
    return graph.inline(node, [cotangent, shares], [weighted - shares * weighted.sum(op.axis, keepdims=True)])


@rule(ScalarLoop)
def _series(op: Any, node: Apply, graph: Any) -> list[Array]:
    """A series or a continued fraction, as in the derivatives of the incomplete gamma and beta functions.

    All elements take each term together, and one that has finished keeps its state.
    """
    procedure, operands = graph.procedure, [graph.array(variable) for variable in node.inputs]
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    carried = len(op.outputs) - op.is_while
    steps, *inputs = (arrays.broadcast(operand, shape) for operand in operands)
    nothing_to_do = arrays.elementwise(scalars.at_least, arrays.full((), 0), steps)
    starts = [*inputs[:carried], nothing_to_do, steps, arrays.full((), 1)]
    states = [procedure.temporary(start.shape) for start in starts]
    for state, start in zip(states, starts, strict=True):
        procedure.assign(state, start)
    procedure.call(_term(op, shape, carried, graph), inputs[carried:], states, repeat_while=states[-1])
    return states[: len(op.outputs)]


def _term(op: Any, shape: tuple[int, ...], carried: int, graph: Any) -> Procedure:
    """``(constants..., states..., done, steps_left, any_running)``"""
    body, zero = Procedure(), arrays.full((), 0)
    constants = [body.argument(shape) for _ in op.inputs[carried:]]
    *states, done, steps_left = (body.argument(shape) for _ in range(carried + 2))
    any_running = body.argument(())
    running = body.store(arrays.elementwise(scalars.less, zero, steps_left))
    results = type(graph)(body, dict(zip(op.inputs, [*states, *constants], strict=True))).evaluate(op.outputs)
    pairs = list(zip([*states, done], results, strict=False))
    updates = [body.store(arrays.elementwise(scalars.select, running, new, old)) for old, new in pairs]
    for (state, _), update in zip(pairs, updates, strict=True):
        body.assign(state, update)
    remaining = body.store(arrays.elementwise(scalars.select, done, zero, steps_left - running))
    body.assign(steps_left, remaining)
    unfinished = arrays.elementwise(scalars.less, zero, remaining)
    body.assign(any_running, reduced(body, unfinished, range(len(shape)), scalars.add, 0))
    return body
