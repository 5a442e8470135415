"""Which elements of one argument of a procedure each element of another depends on, read from its loops."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from bayesda.errors import InputError
from bayesda.kernels._arrays import Buffer
from bayesda.kernels._procedure import Call, Loop, Procedure
from bayesda.kernels._scalars import Expr

_MOST_ENTRIES = 10**8


def _incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns = (np.ravel(part) for part in np.broadcast_arrays(rows, columns))
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape)


def _places(access: Expr, counters: Mapping[int, np.ndarray]) -> np.ndarray | None:
    """Where in its root buffer a load reads in each pass; None if that is known only at run time."""
    address = access.data
    if address.buffer.start is None:
        return None
    places = np.asarray(address.buffer.start + address.offset + sum(counters[k] * step for k, step in address.strides))
    for shift in access.args:
        if shift.op == "literal":
            places = places + int(shift.data)
        elif shift.op == "load" and shift.data.buffer.data is not None and (at := _places(shift, counters)) is not None:
            places = places + shift.data.buffer.data[at].astype(int)
        else:
            return None
    return places


def _whole(buffer: Buffer) -> np.ndarray:
    return np.arange(buffer.root.size) if buffer.start is None else buffer.start + np.arange(buffer.size)


class _Dependence:
    """For each buffer that depends on the source: a matrix with a row for each of its numbers."""

    def __init__(self, source: Buffer) -> None:
        self.size = source.size
        self.rows = {source: sparse.eye_array(source.size, dtype=bool, format="csr")}

    def _add(self, target: Buffer, links: sparse.csr_array, rows: sparse.csr_array) -> None:
        """Nothing is ever taken away, so a number that is overwritten may keep a dependence that it has lost."""
        if np.minimum(links @ np.diff(rows.indptr).astype(float), self.size).sum() > _MOST_ENTRIES:
            raise InputError(
                f"Nearly every one of the {self.size} unknowns acts on every other, so the Jacobian would not fit in "
                "memory. If a sum or a mean couples them, make that an unknown with an equation of its own."
            )
        self.rows[target] = links @ rows + self.rows[target] if target in self.rows else links @ rows

    def _add_all(self, target: Buffer, places: np.ndarray, source: Buffer) -> None:
        if source.root in self.rows:
            union = _incidence(np.array(0), _whole(source), (1, source.root.size)) @ self.rows[source.root]
            self._add(target, _incidence(places, np.array(0), (target.size, 1)), union)

    def follow_loop(self, loop: Loop) -> None:
        counters = dict(zip(loop.lengths, np.indices(tuple(loop.lengths.values()), sparse=True), strict=True))
        target, places = loop.written[0].root, _places(loop.target, counters)
        for load in loop.value.walk():
            if load.op != "load" or load is loop.target or (source := load.data.buffer.root) not in self.rows:
                continue
            read = _places(load, counters)
            if places is None or read is None or source is target:  # the last is a running sum
                self._add_all(target, _whole(loop.written[0]) if places is None else places, load.data.buffer)
            else:
                self._add(target, _incidence(places, read, (target.size, source.size)), self.rows[source])

    def follow_call(self, call: Call) -> None:
        for written in call.written:
            for read in call.buffers:
                self._add_all(written.root, _whole(written), read)


def sparsity(procedure: Procedure, source: Buffer, result: Buffer) -> sparse.csr_array:
    """A pattern that holds every dependence. What comes out of a call is taken to depend on all that went in."""
    dependence = _Dependence(source)
    for statement in procedure.statements:
        if isinstance(statement, Loop):
            dependence.follow_loop(statement)
        else:
            dependence.follow_call(statement)
    return dependence.rows.get(result, sparse.csr_array((result.size, source.size), dtype=bool))
