"""Who the members are: their times, and where their inputs lie."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.errors import InputError
from bayesda.forward._arguments import as_members
from bayesda.forward._schedule import Outputs, by_run, check_times, starts_of
from bayesda.forward._trace import Trace
from bayesda.kernels._abi import Shape, record_type
from bayesda.kernels._drivers import at, driver, records_at

# A member's input is its state and then its parameters. Number k of it is u[start[k] + member * stride[k]].
SOURCE = np.dtype([("start", np.int64), ("stride", np.int64)])
INPUTS = record_type(sources=int, count=int)
# After those come the times and the rows of its own events, each a stretch of u.
STRETCH = np.dtype([("start", np.int64), ("length", np.int64)])


@dataclass(frozen=True)
class Inputs:
    """The layout of a population's input u.

    It begins with pieces of `shapes`: a vector is shared, and a matrix has a row for each member. The first holds the
    initial states. Then, for each event whose times belong to members, come those times and any rows, in the order of
    the members. `own_counts` has a row for each member, and a column for each such event.
    """

    trace: Trace
    shapes: Sequence[Shape]
    own_counts: np.ndarray

    @property
    def sources(self) -> np.ndarray:
        parts, start = [], 0
        for shape in self.shapes:
            parts.append(np.zeros(shape[-1], SOURCE))
            parts[-1]["start"], parts[-1]["stride"] = start + np.arange(shape[-1]), shape[-1] * (len(shape) - 1)
            start += math.prod(shape)
        return np.concatenate(parts)

    @property
    def stretches(self) -> np.ndarray:
        """For each member and each of its own events: where its times lie, and where its rows."""
        widths = [(1, self.trace.size * (e.new_state is None)) for e in self.trace.events if e.by_member]
        lengths = (self.own_counts[:, :, None] * np.array(widths, int).reshape(-1, 2)).reshape(len(self.own_counts), -1)
        table, first = np.zeros(lengths.shape, STRETCH), sum(map(math.prod, self.shapes))
        table["start"], table["length"] = first + starts_of(lengths.T.ravel()).reshape(lengths.T.shape).T, lengths
        return table

    @property
    def owners(self) -> np.ndarray:
        """The member of each number, or -1 if they share it."""
        everyone = np.arange(len(self.own_counts))
        pieces = [everyone.repeat(shape[-1]) if len(shape) > 1 else np.full(shape, -1) for shape in self.shapes]
        return np.concatenate([*pieces, *(everyone.repeat(lengths) for lengths in self.stretches["length"].T)])

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes)) + int(self.stretches["length"].sum())

    @property
    def known_times(self) -> list[int]:
        """How many times the setting holds of each event."""
        totals = iter(self.own_counts.sum(axis=0))
        counts = [int(next(totals)) if event.by_member else event.count for event in self.trace.events]
        return [0 if event.moving else count for event, count in zip(self.trace.events, counts, strict=True)]


@driver
def gather(inputs: Any, u: Any, member: int, own: Any, stride: int) -> None:
    for k, source in enumerate(records_at(inputs.sources, inputs.count, SOURCE)):
        own[k * stride] = at(u, source.start)[member * source.stride]


@driver
def scatter(inputs: Any, own_bar: Any, stride: int, member: int, u_bar: Any) -> None:
    """The adjoint of `gather`."""
    for k, source in enumerate(records_at(inputs.sources, inputs.count, SOURCE)):
        at(u_bar, source.start)[member * source.stride] += own_bar[k * stride]


@dataclass(frozen=True)
class Roster:
    """A population's setting holds each member's t0, the times, whose they are, and each event's known times."""

    numbers: np.ndarray  # of the members that have any output; only they are run
    outputs: Outputs
    rows: np.ndarray  # of the result, for those outputs
    event_times: list[np.ndarray]

    @classmethod
    def read(cls, setting: np.ndarray, inputs: Inputs) -> "Roster":
        count, known = len(inputs.own_counts), inputs.known_times
        outputs = (setting.size - count - sum(known)) // 2
        t0, times, owners, *event_times = np.split(setting, np.cumsum([count, outputs, outputs, *known])[:-1])
        owners = as_members(owners, "member")
        if outputs == 0:
            raise InputError("times is empty. Give at least one time at which a member's state is wanted.")
        if owners.max() >= count:
            raise InputError(
                f"member names member {owners.max()}, but x0 has {count} along its first axis. Count them from 0."
            )
        if (early := np.flatnonzero(times < t0[owners])).size:
            owner = owners[early[0]]
            raise InputError(
                f"Time {times[early[0]]:.15g} of member {owner} is before t0 = {t0[owner]:.15g}, and a system runs "
                "only forwards. Set t0 to the earliest time or before it, or drop the earlier observations."
            )
        check_times(t0.min(), np.array([times.min(), times.max()]))
        rows, counts = np.argsort(by_run(owners, times), kind="stable"), np.bincount(owners)
        numbers = np.flatnonzero(counts)
        return cls(numbers, Outputs(t0[numbers], times[rows], counts[numbers]), rows, event_times)

    def split(self, count: int, multiple: int) -> list["Roster"]:
        """Divide the members into at most `count` like parts, each a multiple of some number but the last."""
        length, parts = multiple * math.ceil(self.numbers.size / (count * multiple)), []
        outputs, ends = self.outputs, np.append(0, self.outputs.counts.cumsum())
        for first in range(0, self.numbers.size, length):
            own, rows = slice(first, first + length), slice(ends[first], ends[min(first + length, self.numbers.size)])
            wanted = Outputs(outputs.t0[own], outputs.times[rows], outputs.counts[own])
            parts.append(Roster(self.numbers[own], wanted, self.rows[rows], self.event_times))
        return parts
