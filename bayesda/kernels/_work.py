"""The work of a procedure, counted from its loops, as seconds on a usual core.

Budgets rest on it and not on a clock, so that a seed gives the same result on every machine.
"""

import math
from collections.abc import Sequence

from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from bayesda.kernels import _scalars as scalars
from bayesda.kernels._graphs import inner_outputs
from bayesda.kernels._procedure import Call, Loop, Procedure

GRADIENT_OVER_VALUE = 3.0
_ADDITION = 1.5e-10  # in a loop, some of which run in vectors
_PASS = 3  # additions that a loop's loads and its store are worth
_MULTIPLICATION_BY_BLAS = 1e-10
_CALL, _NUMBER_OF_A_CALL = 5e-8, 1e-9  # of a kernel of which nothing more is known
_NODE_IN_PYTENSOR = 2e-8  # for each number of its result


def _of_a_loop(loop: Loop) -> float:
    return _ADDITION * math.prod(loop.lengths.values()) * (_PASS + scalars.cost(loop.value))


def _of_a_call(call: Call) -> float:
    if isinstance(call.callee, Procedure):
        return seconds_of(call.callee)
    if call.repeat_while is not None:  # it handles a rare case
        return 0.0
    passing = _CALL + _NUMBER_OF_A_CALL * sum(buffer.size for buffer in call.buffers)
    return passing + (call.seconds() if call.seconds else 0.0)


def seconds_of(procedure: Procedure) -> float:
    return sum(_of_a_loop(own) if isinstance(own, Loop) else _of_a_call(own) for own in procedure.statements)


def seconds_in_blas(multiplications: float) -> float:
    return _MULTIPLICATION_BY_BLAS * multiplications


def seconds_in_pytensor(outputs: Sequence[Variable], size: int) -> float:
    """Return the time of a graph that has no rule here, whose largest array has `size` numbers."""
    nodes = list(toposort(outputs))
    inner = sum(len(list(toposort(inner_outputs(node.op)))) for node in nodes)
    return _NODE_IN_PYTENSOR * size * (len(nodes) + inner)
