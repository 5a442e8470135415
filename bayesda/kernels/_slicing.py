"""Slices of a procedure: for each of many sets of results, only the passes of its loops that those need."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayesda.kernels._arrays import Buffer
from bayesda.kernels._procedure import Call, Loop, Procedure
from bayesda.kernels._sparsity import incidence, places_of, whole_of


def spans(starts: np.ndarray, stops: np.ndarray, length: int) -> sparse.csr_array:
    """Return a row for each range, which is true within it."""
    counts = stops - starts
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts - starts, counts)
    return incidence(np.arange(counts.size).repeat(counts), within, (counts.size, length))


def extents(rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the range that holds each row's entries, which is empty if it has none."""
    rows = sparse.csr_array(rows).sorted_indices()
    is_used, columns = np.diff(rows.indptr) > 0, np.append(rows.indices, 0).astype(np.int64)
    return columns[rows.indptr[:-1]] * is_used, (columns[rows.indptr[1:] - 1] + 1) * is_used


def _links(statement: Loop) -> tuple[int | None, sparse.csr_array, list[tuple[Buffer, sparse.csr_array]]]:
    """Return a loop's outer counter, with what each value of that writes, and what it reads in each buffer."""
    counters = dict(zip(statement.lengths, np.indices(tuple(statement.lengths.values()), sparse=True), strict=True))
    cut = None if statement.swept is not None else next(iter(counters), None)
    passes, count = (np.array(0), 1) if cut is None else (counters[cut], statement.lengths[cut])
    found = []
    for access in [statement.target, *(own for own in statement.value.walk() + statement.target.walk()[:-1])]:
        if access.op == "load" and (buffer := access.data.buffer).root.data is None:
            places = places_of(access, counters)
            pairs = (passes.reshape(-1, 1), whole_of(buffer)) if places is None else (passes, places)
            found.append((buffer.root, incidence(*pairs, (count, buffer.root.size))))
    return cut, found[0][1], found[1:]


def sliced(procedure: Procedure, result: Buffer, wanted: sparse.csr_array) -> tuple[Procedure, np.ndarray, float]:
    """Slice it once for each row of `wanted`, which marks numbers of an argument.

    Return a procedure with an `order`, where each slice's rows of that begin, and how many passes they make in all. A
    slice may spoil the results that it is not for.
    """
    needed, statements, table, passes = {result: wanted}, list[Loop | Call](), [], 0.0
    for number, statement in reversed(list(enumerate(procedure.statements))):
        if isinstance(statement, Loop):
            cut, writes, reads = _links(statement)
            statements.append(replace(statement, cut=cut))
            written = [(statement.written[0].root, writes)]
        else:
            statements.append(statement)
            written, reads = (
                [(own.root, incidence(np.array(0), whole_of(own), (1, own.root.size))) for own in buffers]
                for buffers in (statement.written, statement.buffers)
            )
        if not (uses := [needed[root] @ places.T for root, places in written if root in needed]):
            continue
        starts, stops = extents(sum(uses[1:], uses[0]))
        run, used = spans(starts, stops, uses[0].shape[1]), np.flatnonzero(stops)
        table.append(np.column_stack([used, np.full(used.size, number), starts[used], stops[used]]))
        for root, places in reads:
            passes += (reached := run @ places).nnz
            needed[root] = needed[root] + reached if root in needed else reached
    rows = np.concatenate(table)
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    bounds = rows[:, 0].searchsorted(np.arange(wanted.shape[0] + 1))
    return Procedure(procedure.arguments, statements[::-1], rows[:, 1:], stack_size=0), bounds, passes
