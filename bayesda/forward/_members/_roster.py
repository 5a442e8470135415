"""Who the members are: their times, and where their inputs lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.errors import InputError
from bayesda.forward._arguments import as_members
from bayesda.kernels._abi import record_type
from bayesda.kernels._drivers import at, driver, records_at

# A member's input is its state and then its parameters. Number k of it is u[start[k] + member * stride[k]].
SOURCE = np.dtype([("start", np.int64), ("stride", np.int64)])
INPUTS = record_type(sources=int, count=int)


def sources(shapes: Sequence[Sequence[int]]) -> np.ndarray:
    """For pieces of these shapes, laid end to end. A vector is shared, and a matrix has a row for each member."""
    parts, start = [], 0
    for shape in shapes:
        parts.append(np.zeros(shape[-1], SOURCE))
        parts[-1]["start"], parts[-1]["stride"] = start + np.arange(shape[-1]), shape[-1] * (len(shape) - 1)
        start += int(np.prod(shape))
    return np.concatenate(parts)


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
class Member:
    number: int
    t0: float
    times: np.ndarray  # in order
    rows: np.ndarray  # of the result, for those times


@dataclass(frozen=True)
class Roster:
    """A population's setting holds each member's t0, the times, whose they are, and each member's known event times."""

    members: list[Member]  # those that have any output
    event_times: np.ndarray
    outputs: int

    @classmethod
    def read(cls, setting: np.ndarray, count: int, events_each: int) -> "Roster":
        outputs = (setting.size - count * (1 + events_each)) // 2
        t0, times, owners, event_times = np.split(setting, np.cumsum([count, outputs, outputs]))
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
        by_member = np.split(np.lexsort((times, owners)), np.cumsum(np.bincount(owners, minlength=count))[:-1])
        members = [Member(i, t0[i], times[rows], rows) for i, rows in enumerate(by_member) if rows.size]
        return cls(members, event_times.reshape(count, events_each), outputs)
