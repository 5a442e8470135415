"""Which elements of one argument of a procedure each element of another depends on, read from its loops."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from bayesda.errors import InputError
from bayesda.kernels._arrays import Buffer
from bayesda.kernels._procedure import Call, Loop, Procedure
from bayesda.kernels._scalars import Expr

_MOST_ENTRIES = 10**8
_COMPARISONS = ("oge", "olt", "ogt", "oeq", "une")


class TooDense(InputError):
    pass


def _loads(value: Expr, smooth: bool) -> list[Expr]:
    """Return all; or those that can move a value smoothly, which what is only compared cannot."""
    comparisons = {part for part in value.walk() if smooth and part.op in _COMPARISONS}
    return [] if value in comparisons else [part for part in value.walk(comparisons) if part.op == "load"]


def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns = (np.ravel(part) for part in np.broadcast_arrays(rows, columns))
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape)


def places_of(access: Expr, counters: Mapping[int, np.ndarray]) -> np.ndarray | None:
    """Where in its root buffer a load reads in each pass; None if that is known only at run time."""
    address = access.data
    if address.buffer.start is None:
        return None
    places = np.asarray(address.buffer.start + address.offset + sum(counters[k] * step for k, step in address.strides))
    for shift in access.args:
        if shift.op == "literal":
            places = places + int(shift.data)
        elif (
            shift.op == "load" and shift.data.buffer.data is not None and (at := places_of(shift, counters)) is not None
        ):
            places = places + shift.data.buffer.data[at].astype(int)
        else:
            return None
    return places


def whole_of(buffer: Buffer) -> np.ndarray:
    return np.arange(buffer.root.size) if buffer.start is None else buffer.start + np.arange(buffer.size)


class _Dependence:
    """For each buffer that depends on the source: a matrix with a row for each of its numbers."""

    def __init__(self, source: Buffer, places: np.ndarray, most_entries: int) -> None:
        self.size, self._most_entries = source.size, most_entries
        self.rows = {source: incidence(places, places, (source.size, source.size))}

    def _require_room(self, links: sparse.csr_array, rows: sparse.csr_array) -> None:
        if np.minimum(links @ np.diff(rows.indptr).astype(float), self.size).sum() > self._most_entries:
            raise TooDense(
                f"Nearly every one of the {self.size} unknowns acts on every other, so the Jacobian would not fit in "
                "memory. If a sum or a mean couples them, make that an unknown with an equation of its own."
            )

    def _add(self, target: Buffer, links: sparse.csr_array, rows: sparse.csr_array) -> None:
        """Nothing is ever taken away, so a number that is overwritten may keep a dependence that it has lost."""
        self._require_room(links, rows)
        self.rows[target] = links @ rows + self.rows[target] if target in self.rows else links @ rows

    def _add_all(self, target: Buffer, places: np.ndarray, source: Buffer) -> None:
        if source.root in self.rows:
            union = incidence(np.array(0), whole_of(source), (1, source.root.size)) @ self.rows[source.root]
            self._add(target, incidence(places, np.array(0), (target.size, 1)), union)

    def follow_loop(self, loop: Loop, smooth: bool) -> None:
        counters = dict(zip(loop.lengths, np.indices(tuple(loop.lengths.values()), sparse=True), strict=True))
        target, places = loop.written[0].root, places_of(loop.target, counters)
        for load in _loads(loop.value, smooth):
            if load is loop.target or (source := load.data.buffer.root) not in self.rows:
                continue
            read = places_of(load, counters)
            if places is None or read is None or source is target:  # the last is a running sum
                self._add_all(target, whole_of(loop.written[0]) if places is None else places, load.data.buffer)
            else:
                self._add(target, incidence(places, read, (target.size, source.size)), self.rows[source])

    def _follow_members(self, call: Call, owners: Sequence[sparse.csr_array | None]) -> None:
        count, reads = max(own.shape[1] for own in owners if own is not None), len(call.buffers) - len(call.written)
        writes, known = [], sparse.csr_array((count, self.size), dtype=bool)
        for number, (buffer, own) in enumerate(zip(call.buffers, owners, strict=True)):
            if own is None:
                continue
            in_root = incidence(whole_of(buffer), np.arange(buffer.size), (buffer.root.size, buffer.size)) @ own
            if number >= reads:
                writes.append((buffer.root, in_root))
            elif buffer.root in self.rows:
                known += in_root.T @ self.rows[buffer.root]
        everyone, last = np.arange(count), np.array(count - 1)
        pairs = (everyone, everyone), (everyone, last), (last, everyone)
        links = sum(incidence(written, read, (count, count)) for written, read in pairs)
        self._require_room(links, known)
        for target, places in writes:
            self._add(target, places, sparse.csr_array(links @ known))

    def follow_call(self, call: Call) -> None:
        if (owners := call.owners and call.owners()) is not None:
            self._follow_members(call, owners)
            return
        for written in call.written:
            for read in call.buffers:
                self._add_all(written.root, whole_of(written), read)


def sparsity(
    procedure: Procedure,
    source: Buffer,
    result: Buffer,
    places: np.ndarray | None = None,
    most_entries: int = _MOST_ENTRIES,
    smooth: bool = True,
) -> sparse.csr_array:
    """Return a pattern that holds every dependence on these places of the source, or on all.

    What comes out of a call is taken to depend on all that went in, unless its numbers have `owners`. Jumps count
    only if it is not `smooth`.
    """
    dependence = _Dependence(source, np.arange(source.size) if places is None else places, most_entries)
    for statement in procedure.statements:
        if isinstance(statement, Loop):
            dependence.follow_loop(statement, smooth)
        else:
            dependence.follow_call(statement)
    return dependence.rows.get(result, sparse.csr_array((result.size, source.size), dtype=bool))
