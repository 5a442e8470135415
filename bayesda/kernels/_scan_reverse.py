"""The reverse sweep of a scan, as another scan of the plain kind.

PyTensor's own is of a kind whose derivative is wrong before its release 3, and a tangent needs that derivative.
"""

from collections.abc import Callable, Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.scan.op import Scan

from bayesda._compat import inner_graph

Pullback = Callable[[Sequence[Variable], Sequence[Variable], Sequence[Variable]], list[Variable]]


def is_plain_scan(node: Apply) -> bool:
    """Say whether it is a scan that only reads earlier rows of its outputs, and updates nothing else."""
    if not isinstance(node.op, Scan):
        return False
    info = node.op.info
    return not info.n_mit_mot and len(node.outputs) == info.n_mit_sot + info.n_sit_sot + info.n_nit_sot


def scan_cotangents(
    node: Apply, cotangents: Sequence[Variable | None], wanted: Sequence[int], pullback: Pullback
) -> dict[int, Variable]:
    """Return those of the `wanted` operands, by their numbers.

    The sweep carries what later steps have added to the rows that are still to come, and the sums for shared operands.
    """
    op, count = node.op, node.op.info.n_seqs
    taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    depths = [-min(own) for own in taps] + [0] * op.info.n_nit_sot
    steps = node.outputs[0].shape[0] - depths[0] if op.info.as_while else node.inputs[0]
    shared = op.outer_non_seqs(node.inputs)
    first_shared = len(node.inputs) - len(shared)
    bars = [
        pt.zeros_like(y, "float64") if bar is None else bar.astype("float64")
        for y, bar in zip(node.outputs, cotangents, strict=True)
    ]
    rows = [sequence[:steps] for sequence in node.inputs[1 : 1 + count]]
    rows += [y[tap - min(own) :][:steps] for y, own in zip(node.outputs, taps, strict=False) for tap in own]
    row_bars = [bar[depth:][:steps] for bar, depth in zip(bars, depths, strict=True)]
    moved, summed = [i for i in wanted if 1 <= i <= count], [i for i in wanted if i >= first_shared]

    inputs, results = inner_graph(op)
    real, results = [own for own in inputs if "float" in getattr(own, "dtype", "")], results[: len(bars)]
    seeds = [own.type.clone(dtype="float64")() for own in results]
    derivatives = pullback(results, real, seeds)

    def step_back(*arguments: Variable) -> list[Variable]:
        given = iter(arguments)
        read, results_bar, pending, sums, constant = (
            [next(given) for _ in part] for part in (rows, row_bars, taps, summed, shared)
        )
        results_bar[: len(taps)] = [bar + own[-1] for bar, own in zip(results_bar, pending, strict=False)]
        pairs = zip(inputs + seeds, read + constant + results_bar, strict=True)
        values = graph_replace(derivatives, {own: own.type.filter_variable(new) for own, new in pairs}, strict=False)
        found, tapped, shifted = dict(zip(real, values, strict=True)), iter(inputs[count:]), []
        for own, waiting in zip(taps, pending, strict=True):
            earlier = pt.set_subtensor(pt.zeros_like(waiting)[1:], waiting[:-1])
            for tap in own:
                earlier = pt.inc_subtensor(earlier[tap], found.get(next(tapped), 0.0))
            shifted.append(earlier)
        sums = [total + found[inputs[i - len(node.inputs)]] for total, i in zip(sums, summed, strict=True)]
        return shifted + sums + [found[inputs[i - 1]] for i in moved]

    starts = [pt.zeros_like(bar[:depth]) for bar, depth in zip(bars[: len(taps)], depths, strict=False)]
    starts += [pt.zeros_like(node.inputs[i], "float64") for i in summed]
    swept = pytensor.scan(
        step_back,
        sequences=[own[::-1] for own in rows + row_bars],
        outputs_info=starts + [None] * len(moved),
        non_sequences=shared,
        n_steps=steps,
        return_updates=False,
    )
    ends = iter(swept if isinstance(swept, list) else [swept])
    leading = {1 + count + k: next(ends)[-1] + bars[k][: depths[k]] for k in range(len(taps))}
    totals = {i: next(ends)[-1] for i in summed}
    leading |= {i: next(ends)[::-1] for i in moved}
    for i in set(leading).intersection(wanted):
        totals[i] = pt.set_subtensor(pt.zeros_like(node.inputs[i], "float64")[: leading[i].shape[0]], leading[i])
    return totals
