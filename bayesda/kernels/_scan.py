"""The rule for `pytensor.scan`: its inner graph is compiled once, and a driver repeats it. Its gradient is a scan too.

Each carried output is a record with a row for each step, after those that it starts from. A step writes its own row,
and reads others at fixed distances before it, which PyTensor calls taps.
"""

import math
from collections.abc import Sequence
from typing import Any

from pytensor.graph import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType

from bayesda.errors import InputError
from bayesda.kernels import _arrays as arrays
from bayesda.kernels._abi import OK, record_type
from bayesda.kernels._arrays import Array
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import at, driver, driver_kernel, invoke, record_at
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._rules import NoRule, rule
from bayesda.kernels._scan_reverse import is_plain_scan
from bayesda.kernels._work import seconds_of

_RECORD = record_type(body=int, steps=int)
_STEPS_A_POLL = 64
_MOST_RECORDED = 5e7  # numbers; PyTensor keeps only the rows that are read, which may be far fewer


@driver
def _repeat(self: Any, work: Any, given: Any, records: Any) -> int:
    s, status = record_at(self, _RECORD), OK
    for step in range(s.steps):
        work[0] = step
        status = invoke(s.body, (at(work, 1), work, given, records)) or (OK if step % _STEPS_A_POLL else poll())
        if status:
            break
    return status


def _row(record: Array, step: Array, ahead: int) -> Array:
    size = math.prod(record.shape[1:])
    return arrays.window(record, ahead * size, record.shape[1:], (step * size).at(()))


def _joined(procedure: Procedure, values: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Copy arrays end to end. Return the whole, and its parts."""
    whole = procedure.temporary((sum(value.size for value in values),))
    parts = arrays.parts(whole, [value.shape for value in values])
    for part, value in zip(parts, values, strict=True):
        procedure.assign(part, value)
    return whole, parts


def _is_known(variable: Variable, graph: Any) -> bool:
    """Numbers may change with the data, but a whole number may be a shape or an index."""
    return graph.is_constant(variable) or (
        "float" not in getattr(variable, "dtype", "") and graph.can_be_known(variable)
    )


@rule(Scan)
def _loop(op: Scan, node: Apply, graph: Any) -> list[Array]:
    if any(isinstance(variable.type, RandomType) for variable in node.inputs):
        raise InputError(
            "A scan in the model draws random numbers. If it reads a variable of the model, pass that in its "
            "non_sequences; if it adds noise, declare the noise as a variable, and pass it in sequences."
        )
    info, steps, inner = op.info, int(graph.static(node.inputs[0])), op.inner_inputs
    reads = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    if info.as_while or steps < 1 or not is_plain_scan(node):
        raise NoRule
    sequences = [graph.array(variable) for variable in op.outer_seqs(node.inputs)]
    carried = [graph.array(variable) for variable in node.inputs[1 + info.n_seqs :][: len(reads)]]
    lengths = [int(graph.static(variable)) for variable in op.outer_nitsot(node.inputs)]
    needed = [steps - min(read) for read in reads]
    present = [own.shape[0] for own in (*carried, *sequences)] + lengths
    if any(have < need for have, need in zip(present, needed + [steps] * len(present), strict=False)):
        raise NoRule
    if sum(own.size for own in carried) > _MOST_RECORDED:
        raise NoRule
    shared = dict(zip(op.inner_non_seqs(inner), op.outer_non_seqs(node.inputs), strict=True))
    known = {own: graph.static(outer) for own, outer in shared.items() if _is_known(outer, graph)}
    given = sequences + [graph.array(outer) for own, outer in shared.items() if own not in known]

    body = Procedure()
    step, inputs = body.argument(()), body.argument_in_parts([own.shape for own in given])
    records = body.argument_in_parts([own.shape for own in carried])
    rows = [_row(own, step, 0) for own in inputs[: len(sequences)]]
    rows += [_row(own, step, tap - min(read)) for own, read in zip(records, reads, strict=True) for tap in read]
    symbols = dict(zip((own for own in inner if own not in known), rows + inputs[len(sequences) :], strict=True))
    results = graph.inner(body, symbols, known, node).evaluate(op.inner_outputs)
    results = [body.store(arrays.elementwise(lambda value: value, result)) for result in results]  # before any write

    fresh = results[len(results) - len(lengths) :]
    carried += [arrays.full((length, *own.shape), 0) for length, own in zip(lengths, fresh, strict=True)]
    memory = body.arguments[-1]
    memory.size = sum(own.size for own in carried)
    records = arrays.parts(arrays.stored(memory, (memory.size,)), [own.shape for own in carried])
    for record, depth, result in zip(records, [-min(read) for read in reads] + [0] * len(fresh), results, strict=True):
        body.assign(_row(record, step, depth), result)

    def kernel() -> Any:
        compiled = compile_procedure(body)
        return driver_kernel(_repeat, _RECORD, 1 + compiled.work_size, body=compiled, steps=steps)

    whole, outputs = _joined(graph.procedure, carried)
    graph.procedure.call(
        kernel, [_joined(graph.procedure, given)[0]], [whole], seconds=lambda: steps * seconds_of(body)
    )
    graph.procedure.fallbacks += body.fallbacks
    return outputs
